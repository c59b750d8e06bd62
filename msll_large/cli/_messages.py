"""The library's errors and warnings, in the terms of the command line."""

import ast
import linecache
import re
import shlex
import sys
import sysconfig
import traceback
from pathlib import Path
from typing import Any

_QUOTED = r"""(?:'(?:[^'\\]|\\.)*'|"(?:[^"\\]|\\.)*")"""
_READER_KEYWORDS = (
    "time|experiment|variable|value|columns|ignore|missing|skip_rows|header|delimiter|decimal|"
    "thousands|encoding|sheet|time_unit|date_order|doses|conditions|sigma|censored|x0|t0"
)
_SINGULAR_FLAGS = {"columns": "--column", "doses": "--dose", "conditions": "--condition"}
_LITERAL = (
    rf"{_QUOTED}|\[(?:{_QUOTED}|[\d, ]+)\]|"
    rf"\{{{_QUOTED}: (?:{_QUOTED}|None|\d+)\}}|False|-?\d+"
)
# A quoted cell or heading is matched first, so that it stays as the user wrote it.
_READER_OPTION = re.compile(rf"(?<!\w){_QUOTED}|(?<!\S)({_READER_KEYWORDS})=({_LITERAL})?")
# Phrases, since p0 and x0 are also the default names of a parameter and a state.
_FIT_PHRASES = (
    (r"^p0(?= has| lacks| must| names)|(?<=another )p0|(?<=from )p0", "--start"),
    (r"\bso p0 must\b", "so --start must"),
    (r"^(x0|t0|guess|sigma|noise|bounds|intervals|backend|scheme|solver|threads|[ra]?tol|seed)"
     r"(?= must| is | = | \(| has | of |, as )", r"--\1"),
    (r"\b(backend|scheme|solver|noise)='(\w+)'", r"--\1 \2"),
    (r"\b(fixed|log|local)=(?=[.,]? |\.?$)", r"--\1"),
    (r"^(time|date)_(unit|order)(?= must)", r"--\1-\2"),
    (r"^interpolation(?= must| names)", "--interpolation"),
    (r"\bincrements=True|^increments(?= must| names)", "--increments"),
    (r"(?<=Give as )t0", "--t0"),
    (r"\bmax_iter( =)?", "--max-iter"),
    (r"\bmodel_error\b", "--model-error"),
    (r"Give x0, hold parameters with --fixed, or add .*", "Give --x0, or hold some with --fixed."),
    (r"go on from result\.p", "--start from these estimates"),
)  # fmt: skip
_MAX_FRAMES = 4


def with_flags(text: str) -> str:
    """A message of `fit` or `simulate`, naming flags instead of keywords."""
    for pattern, replacement in _FIT_PHRASES:
        text = re.sub(pattern, replacement, text)
    return text


def _reader_flag(match: re.Match[str]) -> str:
    keyword, literal = match.groups()
    if keyword is None:
        return match[0]
    flag = _SINGULAR_FLAGS.get(keyword, "--" + keyword.replace("_", "-"))
    if literal is None:
        return flag
    value = ast.literal_eval(literal)
    if value is False:
        return "--pool"
    if isinstance(value, dict):
        ((name, heading),) = value.items()
        if keyword == "columns":
            heading = "" if heading is None else "HEADING"
        value = f"{name}={heading}"
    text = ",".join(map(str, value)) if isinstance(value, list) else str(value)
    word = f"'{text}'" if text in (",", ".") else shlex.quote(text)
    return f"{flag}{'=' if text.startswith('-') else ' '}{word}"


def _reworded(problem: BaseException | str) -> str:
    from msll_large.io._tables import TableError, TableWarning

    if isinstance(problem, TableError | TableWarning):
        return _READER_OPTION.sub(_reader_flag, str(problem))
    return with_flags(str(problem))


class WarningLog:
    """Prints warnings, and keeps their `texts` for the JSON, since a script reads only that."""

    def __init__(self) -> None:
        self.texts: list[str] = []

    def show(self, message: Warning | str, *where: Any, **options: Any) -> None:
        """Stands in for `warnings.showwarning`."""
        self.texts.append(_reworded(message))
        print(f"msll: warning: {self.texts[-1]}", file=sys.stderr)


def explain(error: BaseException, model_path: str | None) -> str | None:
    """What to tell the user about their mistake; None if the fault is ours."""
    if isinstance(error, SyntaxError):
        place = place_in_file(error.filename or str(model_path), error.lineno, "")
        return f"{type(error).__name__}: {error.msg}{place}"
    if places := _users_lines(error, model_path):
        if isinstance(error, SystemExit):
            return f'the model file exits; put that under if __name__ == "__main__"{places}'
        return f"{type(error).__name__}: {error}{places}"
    if isinstance(error, OSError) and error.filename is not None:
        return f"{error.filename}: {error.strerror}"
    if isinstance(error, MemoryError):
        return f"out of memory. {error}".strip()
    if isinstance(error, ValueError | OSError | ImportError):
        return _reworded(error) + _users_lines(error.__cause__, model_path)
    return None


def _users_lines(error: BaseException | None, model_path: str | None) -> str:
    """The lines of the model file, and of the user's modules, through which the error passed."""
    if error is None:
        return ""
    folders = [sysconfig.get_path(name) for name in ("stdlib", "purelib", "platlib")]
    libraries = (*folders, str(Path(__file__).parents[1]), "<")
    frames = [
        frame
        for frame in traceback.extract_tb(error.__traceback__)
        if frame.filename == model_path or not _is_library(frame.filename, libraries)
    ]
    places = [place_in_file(frame.filename, frame.lineno, frame.name) for frame in frames]
    return "".join(places[-_MAX_FRAMES:])


def _is_library(filename: str, libraries: tuple[str, ...]) -> bool:
    is_installed = "site-packages" in filename or "dist-packages" in filename
    return is_installed or filename.startswith(libraries) or not Path(filename).is_file()


def place_in_file(filename: str, line: int | None, function: str) -> str:
    if not line:
        return f"\n  {filename}"
    linecache.checkcache(filename)
    inside = "" if function in ("", "<module>") else f", in {function}"
    return f"\n  {filename}, line {line}{inside}\n    {linecache.getline(filename, line).strip()}"
