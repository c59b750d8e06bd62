"""The user's model file, and the states that flags take from it."""

import inspect
import math
import sys
import types
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from msll_large import _checks
from msll_large.cli import _values
from msll_large.cli._messages import place_in_file
from msll_large.model._model import Model

_MODULE = "_msll_model_file"
_DATA_SUFFIXES = (".csv", ".tsv", ".xlsx", ".txt", ".dat")


class ModelFile:
    """Runs the file as Python would, except that its `__name__` is not "__main__"."""

    def __init__(self, path: str) -> None:
        if Path(path).suffix.lower() in _DATA_SUFFIXES:
            raise ValueError(f"{path} looks like data; the model's Python file comes first")
        # Compiled from source each time: cached bytecode can miss an edit within the second.
        code = compile(Path(path).read_bytes(), path, "exec")
        module = sys.modules[_MODULE] = types.ModuleType(_MODULE)
        module.__file__ = path
        sys.path.insert(0, str(Path(path).resolve().parent))
        exec(code, vars(module))
        self._path, self._names = path, vars(module)
        self.model = self._find_model()

    def _find_model(self) -> Model:
        found = {name: each for name, each in self._names.items() if isinstance(each, Model)}
        if "model" in found or len(found) == 1:
            return found.get("model") or next(iter(found.values()))
        detail = ""
        if found:
            detail = f"; choose among {_checks.listed(list(found))}"
        elif "model" in self._names:
            detail = f"; its 'model' is of type {type(self._names['model']).__name__}"
        raise ValueError(f"{self._path} must define model = ms.Model(rhs, states, params){detail}")

    def state(self, texts: Sequence[str], flag: str, takes_headings: bool = False) -> Any:
        """None, what the file defines under the given name, or numbers with NaN for the unknown.

        With `takes_headings`, a dict by state if some value is not a number.
        """
        given = _values.items(texts)
        if not given:
            return None
        if len(given) == 1 and given[0].isidentifier() and given[0].lower() not in ("nan", "inf"):
            if self._names.get(given[0]) is None:
                raise ValueError(
                    f"{flag} needs numbers, NAME=VALUE, or a name that {self._path} defines, "
                    f"not {given[0]!r}"
                )
            _check_arguments(self._names[given[0]], flag, "p" if flag == "--x0" else "t")
            return self._names[given[0]]
        known = _values.by_name(given, flag, "a state", self.model.states)
        values: dict[str, float | str] = dict.fromkeys(self.model.states, math.nan)
        for name, text in known.items():
            try:
                values[name] = _values.number(text, f"{flag} {name}")
            except ValueError:
                if not takes_headings:
                    raise
                values[name] = text
        has_heading = any(isinstance(value, str) for value in values.values())
        return values if has_heading else list(values.values())


def _check_arguments(function: Any, role: str, *arguments: str) -> None:
    """A call with the wrong number of arguments fails outside the user's code, so has no line."""
    if not inspect.isfunction(function):
        return
    try:
        inspect.signature(function, follow_wrapped=False).bind(*arguments)
    except TypeError:
        code = function.__code__
        raise ValueError(
            f"the function for {role} must take the arguments ({', '.join(arguments)})"
            + place_in_file(code.co_filename, code.co_firstlineno, "")
        ) from None
