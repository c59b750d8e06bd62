"""Stand-ins for numbers and arrays, which record on a tape what NumPy code does to them.

A `Vector` holds an array of node indices. Slicing, rolling and joining only rearrange those,
and cost nothing when the tape runs.
"""

import functools
import math
import sys
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import scipy.sparse as sp

from msll_large.model import _tape as op
from msll_large.model._tape import Ids, Tape, Untraceable

# Filled by _rules: what each ufunc (by name) and each NumPy function does to symbols.
UFUNCS: dict[str, Callable[..., Any]] = {}
FUNCTIONS: dict[Any, Callable[..., Any]] = {}


def find_tape(value: Any) -> Tape | None:
    """The tape of the first symbol in `value`, which may be nested."""
    if isinstance(value, Symbol):
        return value.tape
    if isinstance(value, np.ndarray) and value.dtype == object:
        value = value.ravel().tolist()
    if isinstance(value, list | tuple):
        for item in value:
            if (tape := find_tape(item)) is not None:
                return tape
    return None


def ids_of(tape: Tape, value: Any) -> Ids:
    if isinstance(value, Symbol):
        if value.tape is not tape:
            raise Untraceable("it keeps values from one call to the next")
        return value.ids
    if isinstance(value, float | int):
        return tape.constant(float(value))
    if find_tape(value) is not None:
        value = value.tolist() if isinstance(value, np.ndarray) else value
        if isinstance(value, Symbol):
            return value.ids
        return np.array([ids_of(tape, item) for item in value])
    numbers = np.asarray(value)
    if numbers.dtype.kind not in "biufO":
        raise Untraceable(f"it computes with values of type {numbers.dtype}")
    return tape.constants(numbers.astype(float)) if numbers.ndim else tape.constant(float(numbers))


def symbol(tape: Tape, ids: Ids) -> Any:
    if isinstance(ids, np.ndarray) and ids.ndim:
        return Vector(tape, ids)
    return Scalar(tape, int(ids))


def record(operation: int, a: Any, b: Any = 0.0, c: Any = 0.0) -> Any:
    """Append one operation, element by element. At least one operand is a symbol."""
    tape = a.tape if isinstance(a, Symbol) else find_tape((b, c, a))
    assert tape is not None
    i, j, k = ids_of(tape, a), ids_of(tape, b), ids_of(tape, c)
    if type(i) is type(j) is type(k) is int:
        return Scalar(tape, tape.node(operation, i, j, k))
    return symbol(tape, tape.nodes(operation, i, j, k))


def _binary(name: str, swap: bool = False) -> Callable[[Any, Any], Any]:
    def method(self: Any, other: Any) -> Any:
        if sp.issparse(other) and name == "multiply" and isinstance(self, Scalar):
            return Combination([(self, other)])
        if isinstance(other, Combination):
            return NotImplemented
        if isinstance(other, sp.spmatrix | np.matrix) and name == "multiply":
            return UFUNCS["matmul"](*((other, self) if swap else (self, other)))
        return UFUNCS[name](other, self) if swap else UFUNCS[name](self, other)

    return method


class Symbol:
    __slots__ = ("ids", "tape")
    dtype = np.dtype(float)

    def __init__(self, tape: Tape, ids: Ids) -> None:
        self.tape, self.ids = tape, ids

    __add__, __radd__ = _binary("add"), _binary("add", True)
    __sub__, __rsub__ = _binary("subtract"), _binary("subtract", True)
    __mul__, __rmul__ = _binary("multiply"), _binary("multiply", True)
    __truediv__, __rtruediv__ = _binary("divide"), _binary("divide", True)
    __floordiv__, __mod__ = _binary("floor_divide"), _binary("remainder")
    __pow__, __rpow__ = _binary("power"), _binary("power", True)
    __matmul__, __rmatmul__ = _binary("matmul"), _binary("matmul", True)
    __lt__, __gt__ = _binary("less"), _binary("greater")
    __le__, __ge__ = _binary("less_equal"), _binary("greater_equal")
    __eq__, __ne__ = _binary("equal"), _binary("not_equal")
    __and__ = __rand__ = _binary("logical_and")
    __or__ = __ror__ = _binary("logical_or")

    def __neg__(self) -> Any:
        return record(op.FMA, self, -1.0)

    def __pos__(self) -> Any:
        return self * 1.0

    def __abs__(self) -> Any:
        return record(op.ABS, self)

    def __invert__(self) -> Any:
        return self == 0.0

    def __bool__(self) -> bool:
        if np.size(self.ids) != 1:
            raise Untraceable("it takes the truth value of an array")
        return self.tape.decide(int(np.ravel(self.ids)[0]))

    def __repr__(self) -> str:
        return "<a value being traced by msll_large>"

    def __format__(self, specification: str) -> str:
        return repr(self)

    def __array_ufunc__(self, ufunc: Any, method: str, *args: Any, **options: Any) -> Any:
        out = options.pop("out", None)
        if method == "outer" and ufunc.__name__ in UFUNCS:
            left, right = (symbol(self.tape, ids_of(self.tape, each)) for each in args)
            args = left[(..., *[None] * np.ndim(right.ids))], right
        elif method != "__call__" or ufunc.__name__ not in UFUNCS or options:
            raise Untraceable(f"it calls {ufunc.__name__}.{method}")
        lifted = (a if sp.issparse(a) or np.isscalar(a) else self._lift(a) for a in args)
        result = UFUNCS[ufunc.__name__](*(args if ufunc.__name__ == "matmul" else lifted))
        if out is None:
            return result
        out[0][...] = result
        return out[0]

    def _lift(self, value: Any) -> Any:
        return symbol(self.tape, ids_of(self.tape, value))

    def __array_function__(self, function: Any, types: Any, args: Any, options: Any) -> Any:
        if function in FUNCTIONS:
            return FUNCTIONS[function](*args, **options)
        # NumPy's own code, run on arrays of Scalars, records whatever it does.
        result = function._implementation(*_as_objects(args), **options)
        return self._lift(result) if isinstance(result, np.ndarray) else result

    def __getattr__(self, name: str) -> Any:
        """Methods that are NumPy functions: x.sum(), and the x.exp() of object arrays."""
        if name in UFUNCS:
            return functools.partial(UFUNCS[name], self)
        if getattr(np, name, None) in FUNCTIONS and hasattr(np.ndarray, name):
            return functools.partial(FUNCTIONS[getattr(np, name)], self)
        raise AttributeError(f"'{name}' cannot be traced")


def _as_objects(value: Any) -> Any:
    if isinstance(value, list | tuple):
        return type(value)(map(_as_objects, value))
    if not isinstance(value, Symbol):
        return value
    objects = np.empty(np.size(value.ids), object)
    objects[:] = [Scalar(value.tape, i) for i in np.ravel(value.ids).tolist()]
    return objects.reshape(np.shape(value.ids))


class Scalar(Symbol):
    __slots__ = ()
    shape, ndim, size = (), 0, 1


def _in_place(name: str) -> Callable[[Any, Any], Any]:
    def method(self: Any, other: Any) -> Any:
        self[...] = UFUNCS[name](self, other)
        return self

    return method


class Vector(Symbol):
    __slots__ = ()
    shape = property(lambda self: self.ids.shape)
    ndim = property(lambda self: self.ids.ndim)
    size = property(lambda self: self.ids.size)
    T = property(lambda self: Vector(self.tape, self.ids.T))
    __iadd__, __isub__ = _in_place("add"), _in_place("subtract")
    __imul__, __itruediv__ = _in_place("multiply"), _in_place("divide")
    __ipow__ = _in_place("power")

    def __len__(self) -> int:
        return len(self.ids)

    def __iter__(self) -> Iterator[Any]:
        return (symbol(self.tape, ids) for ids in self.ids)

    def __getitem__(self, key: Any) -> Any:
        return symbol(self.tape, self.ids[key])

    def __setitem__(self, key: Any, value: Any) -> None:
        if isinstance(key, Vector) and not np.ndim(ids_of(self.tape, value)):  # x[x < 0] = 0
            key, value = ..., record(op.SELECT, key, value, self)
        self.ids[key] = ids_of(self.tape, value)

    def __array__(self, dtype: Any = None, copy: Any = None) -> Any:
        # scipy.sparse hands a product back to its other operand only if that is no array.
        if sys._getframe(1).f_globals.get("__name__", "").startswith("scipy.sparse"):
            return np.empty((), object)
        return _as_objects(self)

    def reshape(self, *shape: Any, **options: Any) -> Any:
        return symbol(self.tape, self.ids.reshape(*shape, **options))

    def transpose(self, *axes: Any) -> Any:
        return Vector(self.tape, self.ids.transpose(*axes))

    def flatten(self, order: str = "C") -> Any:
        return Vector(self.tape, self.ids.flatten(order))

    def astype(self, dtype: Any, copy: bool = True) -> Any:
        if np.dtype(dtype) != float:
            raise Untraceable(f"it converts to {np.dtype(dtype)}")
        return Vector(self.tape, self.ids.copy()) if copy else self

    def fill(self, value: Any) -> None:
        self[...] = value

    def tolist(self) -> list[Any]:
        return [item.tolist() if isinstance(item, Vector) else item for item in self]


class Combination:
    """Sparse matrices with traced weights, as in `p[0] * laplacian @ x`, awaiting their vector."""

    __array_ufunc__ = None

    def __init__(self, terms: list[tuple[Any, Any]]) -> None:
        self.terms = terms

    def __mul__(self, factor: Any) -> Any:
        if math.prod(np.shape(factor)) != 1:
            raise Untraceable("it multiplies a weighted sparse matrix by an array")
        return Combination([(weight * factor, matrix) for weight, matrix in self.terms])

    __rmul__ = __mul__

    def __truediv__(self, divisor: Any) -> Any:
        return self * (1.0 / divisor)

    def __neg__(self) -> Any:
        return self * -1.0

    def __add__(self, other: Any) -> Any:
        return Combination(self.terms + getattr(other, "terms", [(1.0, other)]))

    __radd__ = __add__

    def __sub__(self, other: Any) -> Any:
        return self + -other

    def __matmul__(self, vector: Any) -> Any:
        return sum(weight * (matrix @ vector) for weight, matrix in self.terms)

    dot = __matmul__
