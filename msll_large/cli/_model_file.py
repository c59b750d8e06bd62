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
        for role in "rhs", "observe", "jac":
            _check_arguments(getattr(self.model, role), role, "t", "x", "p")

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

    def state(self, texts: Sequence[str], flag: str) -> Any:
        """None, what the file defines under the given name, or numbers with NaN for the unknown."""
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
        return [
            _values.number(known[name], f"{flag} {name}") if name in known else math.nan
            for name in self.model.states
        ]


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
