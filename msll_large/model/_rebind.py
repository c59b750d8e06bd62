"""A copy of the user's function in which `np.zeros`, `math.exp` and the like accept symbols.

Those functions give their arguments no say, so the names are rebound instead: in a private copy
of the function's globals and closure, and of all that is reached through them. The user's
functions, modules and objects are not touched.
"""

import dis
import functools
import itertools
import operator
import sys
import types
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import scipy.sparse as sp

from msll_large._typing import Array
from msll_large.model import _branches
from msll_large.model._failures import raise_if_foreign
from msll_large.model._registry import RULES, call_by_rule, public_name
from msll_large.model._stand_ins import BUILTINS, Joiner, ListTable, Table
from msll_large.model._symbols import Symbol, find_tape, known, lift
from msll_large.model._tape import Tape, TooManyBranches, Untraceable, WritesConstant
from msll_large.model.rules._arrays import filled

LIBRARIES = frozenset({"numpy", "scipy", "pandas", "numba", *sys.stdlib_module_names}) - {
    "__main__"
}
# Modules whose functions compute with numbers. Those of the others only pass symbols on.
_NUMERICAL = {"numpy", "scipy", "math", "cmath", "_bisect"}
_FILLS: dict[Any, float] = {np.zeros: 0.0, np.empty: 0.0, np.ones: 1.0}
_FILLS |= {np.zeros_like: 0.0, np.empty_like: 0.0, np.ones_like: 1.0}
_STARTS = {np.array, np.copy, np.eye, np.full, np.full_like, *_FILLS}  # of an array to be filled
_PLAIN = {int, float, complex, bool, str, bytes, type(None), np.float64, np.int64, np.ufunc, slice}
_MAX_REBOUND_ITEMS = 1000  # of a container; the items of a longer one are taken as they are


@dataclass
class Lessons:
    """What earlier attempts to trace a function have shown that it needs."""

    opaque: list[Any] = field(default_factory=list)  # helpers that are recorded as calls
    buffers: list[Array] = field(default_factory=list)  # arrays that it fills
    merges_branches: bool = False  # whether both sides of an `if` run in one pass

    def is_opaque(self, function: Any) -> bool:
        return any(function is each for each in self.opaque)


class HelperFailed(BaseException):
    """One of the user's helpers cannot be traced. The next attempt may record it as a call."""

    def __init__(self, helper: Any, cause: Exception) -> None:
        super().__init__()
        self.helper, self.cause = helper, cause


@functools.lru_cache(maxsize=1024)
def _inspect(code: types.CodeType) -> tuple[frozenset[str], bool]:
    """The global names that the code may read, and whether it has an `except` clause."""
    names, catches = set(code.co_names), False
    if code.co_exceptiontable:
        steps = itertools.pairwise(each.opname for each in dis.get_instructions(code))
        catches = any(a == "PUSH_EXC_INFO" and b != "WITH_EXCEPT_START" for a, b in steps)
    for inner in code.co_consts:
        if isinstance(inner, types.CodeType):
            names |= _inspect(inner)[0]
            catches |= _inspect(inner)[1]
    return frozenset(names), catches


def _package(value: Any) -> str:
    return str(getattr(value, "__module__", None) or "").partition(".")[0]


class Rebinder:
    def __init__(self, tape: Tape, lessons: Lessons) -> None:
        self._tape, self._lessons = tape, lessons
        self._copies: dict[int, tuple[Any, Any]] = {}  # by id: the value, and its stand-in
        self._originals: dict[int, Any] = {}
        self._builtins = BUILTINS | {"__import__": lambda *args: self(__import__(*args))}
        self.met_except = False

    def __call__(self, value: Any) -> Any:
        """`value`, or what stands in for it while tracing."""
        if type(value) in _PLAIN:
            return value
        if id(value) not in self._copies:
            self._copies[id(value)] = value, value  # until it is done, in case it holds itself
            self._remember(value, self._stand_in(value))
        return self._copies[id(value)][1]

    def _remember(self, value: Any, stand_in: Any) -> None:
        self._copies[id(value)] = value, stand_in
        self._originals[id(stand_in)] = value

    def original(self, value: Any) -> Any:
        """What a call back into Python gets in place of `value`."""
        if isinstance(value, _Proxy) and find_tape(vars(value)) is not None:
            raise Untraceable("it passes on an object that holds traced values")
        if isinstance(value, np.ndarray):
            return np.array(value, subok=not isinstance(value, Table))
        if isinstance(value, types.FunctionType) and id(value) not in self._originals:
            if value.__globals__.get("__builtins__") is self._builtins:
                raise Untraceable("it passes on a function that was made while tracing")
        elif type(value) in (tuple, list) and id(value) not in self._originals:
            return type(value)(map(self.original, value))
        return self._originals.get(id(value), value)

    def _stand_in(self, value: Any) -> Any:
        cls = type(value)
        if cls is np.ndarray:
            is_buffer = any(np.may_share_memory(value, each) for each in self._lessons.buffers)
            return lift(self._tape, value) if is_buffer else value.view(Table)
        if cls in (list, tuple, dict):
            return self._container(value)
        if isinstance(value, type | Symbol) or sp.issparse(value):
            return value
        if isinstance(value, types.ModuleType):
            return _Proxy(value, self)
        if value is np.r_ or value is np.c_:
            return Joiner(value)
        if isinstance(value, functools.partial):
            return functools.partial(self(value.func), *self(value.args), **self(value.keywords))
        if _package(cls) == "numba" and hasattr(value, "py_func"):
            return self._helper(value.py_func, value)
        if isinstance(value, types.FunctionType) and _package(value) not in LIBRARIES:
            return self._helper(value, value)
        if isinstance(value, types.MethodType) and _package(value) not in LIBRARIES:
            return types.MethodType(self(value.__func__), self(value.__self__))
        if cls.__name__ == "_lru_cache_wrapper":
            return self(value.__wrapped__)
        name = public_name(value) if callable(value) and hasattr(value, "__name__") else ""
        if name in RULES or name.partition(".")[0] in _NUMERICAL:
            return functools.partial(self._call_library, name, value)
        is_users = _package(cls) not in LIBRARIES and not _has_library_base(cls)
        if is_users or _package(cls) == "scipy" or cls.__name__ in ("SimpleNamespace", "SuperLU"):
            return _Proxy(value, self)
        return value

    def _container(self, value: Any) -> Any:
        if len(value) > _MAX_REBOUND_ITEMS:
            return ListTable(value) if type(value) is list else value
        if type(value) is dict:
            return {key: self(item) for key, item in value.items()}
        return (ListTable if type(value) is list else tuple)(map(self, value))

    def _call_library(self, name: str, function: Any, /, *args: Any, **options: Any) -> Any:
        if find_tape([args, options]) is None:
            return self._constant_call(function, args, options)
        if (
            name.startswith("scipy")
            and not find_tape(options)
            and not find_tape(plain := _plain(args))
        ):
            return self._constant_call(function, plain, options)
        owner = getattr(function, "__self__", None)
        if name in RULES and owner is not None and not isinstance(owner, types.ModuleType):
            return call_by_rule(
                self._tape, name, type(owner).__dict__[function.__name__], (owner, *args), options
            )
        return call_by_rule(self._tape, name, function, args, options)

    def _constant_call(self, function: Any, args: Any, options: Any) -> Any:
        """An array that is made to be filled is a symbol from the start."""
        unwrapped = (
            self._originals[id(each)] if isinstance(each, _Proxy) else each for each in args
        )
        result = function(*unwrapped, **options)
        is_array = type(result) in (np.ndarray, Table)
        if not is_array:
            return self(result) if _package(type(result)) == "scipy" or callable(result) else result
        is_blank = function in _FILLS
        if (is_blank or function in (np.full, np.full_like)) and result.dtype in (float, complex):
            value = _FILLS[function] if is_blank else np.asarray(result)
            order = "F" if np.isfortran(result) else "C"
            return filled(self._tape, result.shape, value, result.dtype, order)
        may_be_filled = self._lessons.buffers and function in _STARTS and result.flags.owndata
        return lift(self._tape, result) if may_be_filled else result.view(Table)

    def call_object(self, target: Any, args: Any, options: Any) -> Any:
        """A library's object that is called like a function, such as a spline."""
        if find_tape([args, options]) is None:
            return target(*args, **options)
        name = public_name(type(target))
        return call_by_rule(self._tape, name, type(target).__call__, (target, *args), options)

    def _helper(self, function: types.FunctionType, original: Any) -> Callable[..., Any]:
        """`original` is what is called if `function` cannot be traced."""
        tape = self._tape
        if self._lessons.is_opaque(original):
            return functools.partial(self._call_library, public_name(function), original)
        names, catches = _inspect(function.__code__)
        self.met_except |= catches

        def helper(*args: Any, **options: Any) -> Any:
            tape.catching += catches
            try:
                result = copy(*args, **options)
                if tape.swallowed is not None:
                    raise tape.swallowed
            except (TooManyBranches, WritesConstant):
                raise
            except Exception as error:
                raise_if_foreign(error)
                if tape.catching > catches and not isinstance(error, Untraceable):
                    raise  # the caller may be meant to catch it
                raise HelperFailed(original, error) from None
            finally:
                tape.catching -= catches
            return result

        self._remember(original, helper)  # before its own helpers, which may call it back
        helper.__dict__.update(vars(function))
        copy = self._copy(function, names)
        return helper

    def _copy(self, function: types.FunctionType, names: frozenset[str]) -> types.FunctionType:
        scope: dict[str, Any] = {"__builtins__": self._builtins, "__name__": function.__module__}
        scope["__package__"] = function.__globals__.get("__package__")
        for name in names & function.__globals__.keys():
            scope[name] = self(function.__globals__[name])
        code = function.__code__
        cells = {
            name: types.CellType(self(cell.cell_contents))
            for name, cell in zip(code.co_freevars, function.__closure__ or (), strict=True)
        }
        if self._lessons.merges_branches:
            code = _branches.merged(function)
            scope[_branches.RUNTIME] = _branches.Runtime(self._tape)
        closure = tuple(cells[name] for name in code.co_freevars)
        copy = types.FunctionType(code, scope, None, self(function.__defaults__), closure)
        copy.__kwdefaults__ = self(function.__kwdefaults__)
        return copy


def _plain(value: Any) -> Any:
    """With the symbols in it that are constant, such as those from `np.ones`, as arrays."""
    if isinstance(value, list | tuple) and find_tape(value):
        return (tuple if isinstance(value, tuple) else list)(map(_plain, value))
    return known(value) if isinstance(value, Symbol) and known(value) is not None else value


def _has_library_base(cls: type) -> bool:
    """Such as a named tuple or an enumeration, whose behaviour a proxy would lose."""
    plain = "object", "ABC", "Generic", "Protocol"
    return any(_package(base) in LIBRARIES and base.__name__ not in plain for base in cls.__mro__)


class _Proxy:
    """A module or an object whose attributes are rebound. What is assigned stays in the proxy."""

    __slots__ = ("__dict__", "__rebind", "__target")

    def __init__(self, target: Any, rebind: Rebinder) -> None:
        self.__target = target
        self.__rebind = rebind

    @property  # type: ignore[misc]
    def __class__(self) -> type:
        return type(self.__target)

    def __getattr__(self, name: str) -> Any:
        target, rebind = self.__target, self.__rebind
        attribute = getattr(type(target), name, None)
        if isinstance(attribute, property) and _package(attribute.fget) not in LIBRARIES:
            return rebind(attribute.fget)(self)
        value = vars(self)[name] = rebind(getattr(target, name))
        return value

    def __call__(self, *args: Any, **options: Any) -> Any:
        if _package(type(self.__target)) in LIBRARIES:
            return self.__rebind.call_object(self.__target, args, options)
        return self.__getattr__("__call__")(*args, **options)


def _forwarded(name: str) -> Callable[..., Any]:
    return lambda self, *args: self.__getattr__(name)(*args)


for _name in "getitem", "len", "iter", "contains", "matmul", "mul", "enter", "exit":
    setattr(_Proxy, f"__{_name}__", _forwarded(f"__{_name}__"))
_Proxy.__bool__ = lambda self: operator.truth(self._Proxy__target)  # type: ignore[attr-defined]
