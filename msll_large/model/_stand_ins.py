"""What takes the place of builtins, of `math` and of constant arrays while a function is traced."""

import builtins
import functools
import math
from collections.abc import Callable
from typing import Any

import numpy as np

from msll_large.model._registry import RULES
from msll_large.model._symbols import (
    BOOL,
    DTYPES,
    FLOAT,
    INT,
    Scalar,
    Symbol,
    Vector,
    find_tape,
    join_parts,
    lift_all,
)
from msll_large.model._tape import Untraceable, WritesConstant
from msll_large.model.rules._elementwise import REAL
from msll_large.model.rules._indexing import get_item


class Table(np.ndarray):
    """A view of a constant array that can be indexed by traced values."""

    def __getitem__(self, key: Any) -> Any:
        if type(key) is not int and find_tape(key) is not None:
            return get_item(np.asarray(self), key)
        return super().__getitem__(key)

    def __setitem__(self, key: Any, value: Any) -> None:
        if not self.dtype.hasobject and (tape := find_tape([key, value])) is not None:
            tape.refusal("it writes traced values into an array of plain numbers")
            raise WritesConstant(self)
        super().__setitem__(key, value)

    def __array_wrap__(self, array: Any, context: Any = None, return_scalar: bool = False) -> Any:
        return array[()] if return_scalar else array

    def searchsorted(self, v: Any, side: Any = "left") -> Any:  # type: ignore[override]
        return np.searchsorted(np.asarray(self), v, side)

    def dot(self, b: Any) -> Any:  # type: ignore[override]
        return np.dot(np.asarray(self), b)


class ListTable(list[Any]):
    """The same for a list."""

    def __getitem__(self, key: Any) -> Any:
        return get_item(list(self), key) if isinstance(key, Symbol) else super().__getitem__(key)


def _python_number(value: Any, kind: int) -> Scalar:
    (value,) = lift_all(value)
    if value.size != 1:
        raise value.tape.refusal("it takes an array for a number")
    return Scalar(value.tape, value.reshape(()).astype(DTYPES[kind]).ids, kind, is_python=True)


class _NumberType(type):
    """Stands in for `float` or `int`: as a conversion, as a dtype, and in `isinstance`."""

    original: type

    def __call__(cls, *args: Any, **options: Any) -> Any:
        if args and isinstance(args[0], Symbol):
            return _python_number(args[0], DTYPES.index(np.dtype(cls.original)))
        return cls.original(*args, **options)

    def __instancecheck__(cls, value: Any) -> bool:
        return isinstance(value, cls.original)

    def __eq__(cls, other: object) -> bool:
        return other is cls or other is cls.original

    def __hash__(cls) -> int:
        return hash(cls.original)


def _isinstance(value: Any, classes: Any) -> bool:
    if isinstance(value, Vector):
        value = np.zeros(0)
    elif isinstance(value, Scalar):
        sample = np.zeros((), value.dtype)
        value = sample.item() if value.is_python else sample[()]
    return isinstance(value, classes)


def _extreme(original: Any, replaces: Callable[[Any, Any], Any]) -> Callable[..., Any]:
    def either(best: Any, other: Any) -> Any:
        if isinstance(best, Symbol) or isinstance(other, Symbol):
            return np.where(replaces(other, best), other, best)
        return original(best, other)

    def extreme(*args: Any, **options: Any) -> Any:
        items = list(args if len(args) > 1 else args[0])
        if options or find_tape(items) is None:
            return original(items, **options)
        return functools.reduce(either, items)

    return extreme


def _sum(items: Any, start: Any = 0) -> Any:
    return start + items.sum(axis=0) if isinstance(items, Vector) else sum(items, start)


def _complex(*parts: Any) -> Any:
    if find_tape(parts) is None:
        return complex(*parts)
    return join_parts(*parts) if len(parts) == 2 else parts[0].astype(complex)


class _ComplexType(_NumberType):
    def __call__(cls, *args: Any) -> Any:
        return _complex(*args)


def _number_type(original: type, metaclass: type = _NumberType) -> type:
    return metaclass(
        original.__name__, (original,), {"original": original, "dtype": np.dtype(original)}
    )


BUILTINS = vars(builtins) | {
    "max": _extreme(max, lambda other, best: other > best),
    "min": _extreme(min, lambda other, best: other < best),
    "sum": _sum,
    "isinstance": _isinstance,
    "float": _number_type(float),
    "int": _number_type(int),
    "complex": _number_type(complex, _ComplexType),
}

# The functions of `math` that raise where NumPy's give NaN or infinity.
_RAISING = {"exp", "exp2", "expm1", "log", "log2", "log10", "log1p", "sqrt", "pow", "asin", "acos",
            "acosh", "atanh", "sinh", "cosh", "gamma", "lgamma", "fmod"}  # fmt: skip
_UFUNC_NAMES = {
    "asin": "arcsin", "acos": "arccos", "atan": "arctan", "atan2": "arctan2", "asinh": "arcsinh",
    "acosh": "arccosh", "atanh": "arctanh", "pow": "power", "lgamma": "gammaln",
}  # fmt: skip
_MATH_KINDS = {
    "floor": INT,
    "ceil": INT,
    "trunc": INT,
    "isnan": BOOL,
    "isinf": BOOL,
    "isfinite": BOOL,
}


def _math_rule(name: str) -> Callable[..., Any]:
    elementwise = REAL[_UFUNC_NAMES.get(name, name)]

    def record_call(*args: Any) -> Any:
        numbers = [_python_number(each, FLOAT) for each in lift_all(*args)]
        tape = numbers[0].tape
        if name in _RAISING:
            tape.refuse_in_try(f"calls math.{name}")
        numbers = [Scalar(tape, each.ids) for each in numbers]
        if name == "log" and len(numbers) == 2:
            result = elementwise(numbers[0]) / elementwise(numbers[1])
        elif name == "hypot":
            result = functools.reduce(elementwise, numbers, 0.0 * numbers[0])
        else:
            result = elementwise(*numbers)
        return Scalar(tape, result.ids, _MATH_KINDS.get(name, FLOAT), is_python=True)

    return record_call


for _name in set(dir(math)) - {"remainder"}:
    if _UFUNC_NAMES.get(_name, _name) in REAL:
        RULES[f"math.{_name}"] = _math_rule(_name)
RULES["math.fsum"], RULES["math.prod"] = _sum, math.prod
for _name in "exp", "sqrt", "sin", "cos":
    RULES[f"cmath.{_name}"] = lambda z, name=_name: getattr(np, name)(z.astype(complex))
RULES["cmath.phase"] = np.angle


class Joiner:
    """Stands in for `np.r_` and `np.c_`."""

    def __init__(self, original: Any) -> None:
        self._original = original

    def __getitem__(self, key: Any) -> Any:
        parts = key if isinstance(key, tuple) else (key,)
        if find_tape(parts) is None:
            return self._original[key]
        if any(isinstance(part, str) for part in parts):
            raise Untraceable("it passes a directive to np.r_ or np.c_")
        symbols = lift_all(*(np.r_[part] if isinstance(part, slice) else part for part in parts))
        ids = self._original[tuple(np.asarray(each.ids, np.int64) for each in symbols)]
        return Vector(symbols[0].tape, ids, max(each.kind for each in symbols))
