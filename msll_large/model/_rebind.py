"""A copy of the user's function in which `np.zeros`, `math.exp` and the like accept symbols.

Those functions give their arguments no say, so the names are rebound instead: in a private
copy of the function's globals and closure. The user's function and modules are not touched.
"""

import builtins
import functools
import math
import types
from collections.abc import Callable
from typing import Any

import numpy as np

from msll_large.model._rules import maximum, minimum
from msll_large.model._symbols import UFUNCS, Symbol, find_tape, ids_of, symbol
from msll_large.model._tape import Tape

_MATH_ALIASES = {"asin": "arcsin", "acos": "arccos", "atan": "arctan", "atan2": "arctan2"}
_LIBRARIES = ("numpy", "scipy", "pandas", "numba", "functools")


def _on_symbols(original: Any, rule: Any) -> Callable[..., Any]:
    def stand_in(*args: Any, **options: Any) -> Any:
        return (rule if find_tape(args) else original)(*args, **options)

    return stand_in


def _converting(original: Any) -> Callable[..., Any]:
    def rule(value: Any, dtype: Any = None) -> Any:
        if isinstance(value, Symbol) and original is not np.array:
            return value
        tape = find_tape(value)
        assert tape is not None
        return symbol(tape, np.array(ids_of(tape, value)))

    return _on_symbols(original, rule)


def _extreme(original: Any, pairwise: Any) -> Callable[..., Any]:
    def rule(*args: Any) -> Any:
        either = _on_symbols(original, pairwise)
        return functools.reduce(either, args if len(args) > 1 else args[0])

    return _on_symbols(original, rule)


_STAND_INS: dict[Any, Any] = {
    getattr(math, name): _on_symbols(getattr(math, name), UFUNCS[_MATH_ALIASES.get(name, name)])
    for name in dir(math)
    if _MATH_ALIASES.get(name, name) in UFUNCS and name not in ("remainder", "log")
}
_STAND_INS[math.pow] = _on_symbols(math.pow, UFUNCS["power"])
_STAND_INS[math.log] = _on_symbols(math.log, lambda x: UFUNCS["log"](x))
_STAND_INS |= {f: _converting(f) for f in (np.array, np.asarray, np.ascontiguousarray)}
_BUILTINS = vars(builtins) | {"max": _extreme(max, maximum), "min": _extreme(min, minimum)}
_FILLS = {np.zeros: 0.0, np.empty: 0.0, np.ones: 1.0}


class Rebinder:
    def __init__(self, tape: Tape) -> None:
        self._tape = tape
        self._copies: dict[Any, Any] = {}

    def __call__(self, value: Any) -> Any:
        """`value`, or what stands in for it while tracing."""
        if value is np or value is math:
            return _Module(value, self)
        if isinstance(value, types.BuiltinFunctionType | types.FunctionType):
            if value in _FILLS:
                return functools.partial(self._allocate, value)
            if value in _STAND_INS:
                return _STAND_INS[value]
        if isinstance(value, types.FunctionType):
            return self._copy(value)
        if isinstance(value, types.MethodType):
            return types.MethodType(self(value.__func__), value.__self__)
        if isinstance(value, functools.partial):
            return functools.partial(self(value.func), *value.args, **value.keywords)
        if type(value).__module__.startswith("numba") and hasattr(value, "py_func"):
            return self(value.py_func)
        return value

    def _allocate(self, original: Any, shape: Any, dtype: Any = float) -> Any:
        if np.dtype(dtype) != float:
            return original(shape, dtype)
        return symbol(self._tape, np.full(shape, self._tape.constant(_FILLS[original])))

    def _copy(self, function: types.FunctionType) -> Any:
        if (function.__module__ or "").partition(".")[0] in _LIBRARIES:
            return function
        if function not in self._copies:
            cells = tuple(types.CellType() for _ in function.__closure__ or ())
            scope: dict[str, Any] = {"__builtins__": _BUILTINS, "__name__": function.__module__}
            copy = types.FunctionType(function.__code__, scope, None, function.__defaults__, cells)
            copy.__kwdefaults__ = function.__kwdefaults__
            self._copies[function] = copy  # before its helpers, which may call it back
            for name in _global_names(function.__code__) & function.__globals__.keys():
                scope[name] = self(function.__globals__[name])
            for cell, original in zip(cells, function.__closure__ or (), strict=True):
                cell.cell_contents = self(original.cell_contents)
        return self._copies[function]


def _global_names(code: types.CodeType) -> set[str]:
    inner = (_global_names(c) for c in code.co_consts if isinstance(c, types.CodeType))
    return set(code.co_names).union(*inner)


class _Module:
    def __init__(self, module: types.ModuleType, rebind: Rebinder) -> None:
        self._module, self._rebind = module, rebind

    def __getattr__(self, name: str) -> Any:
        return self._rebind(getattr(self._module, name))
