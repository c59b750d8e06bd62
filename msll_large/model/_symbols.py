"""Stand-ins for numbers and arrays, which record on a tape what NumPy code does to them.

A `Vector` holds an array of node indices. Slicing, rolling and joining only rearrange those, and
cost nothing when the tape runs. A complex entry packs two nodes into one index, the imaginary
part in the upper half. As node 0 is the constant zero, a real index is a complex one too.

What each NumPy function does to symbols is looked up by name, in tables that `rules` fills.
"""

import functools
import sys
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from msll_large.model import _opcodes as op
from msll_large.model._registry import RULES, call_by_rule, public_name
from msll_large.model._tape import MINUS_ONE, ONE, ZERO, Ids, Tape, Untraceable

# The kinds of number, in NumPy's order of promotion. On the tape, all are floats.
BOOL, INT, FLOAT, COMPLEX = range(4)
DTYPES = tuple(map(np.dtype, (bool, int, float, complex)))
_KINDS = {"b": BOOL, "i": INT, "u": INT, "f": FLOAT, "O": FLOAT, "c": COMPLEX}
_PYTHON_KINDS: dict[type, int] = {bool: BOOL, int: INT, float: FLOAT, complex: COMPLEX}
HALF = 32  # bits of an index
_REAL_OFFSET = 0 if sys.byteorder == "little" else 4


def find_tape(value: Any) -> Tape | None:
    """The tape of the first symbol in `value`, which may be nested."""
    if isinstance(value, Symbol | Deferred):
        return value.tape
    if isinstance(value, np.ndarray):
        value = value.ravel().tolist() if value.dtype.hasobject else ()
    elif isinstance(value, dict):
        value = list(value.values())
    if isinstance(value, list | tuple):
        for item in value:
            if (tape := find_tape(item)) is not None:
                return tape
    return None


def symbol(tape: Tape, ids: Ids, kind: int = FLOAT) -> Any:
    if isinstance(ids, np.ndarray) and ids.ndim:
        return Vector(tape, ids, kind)
    return Scalar(tape, int(ids), kind)


def lift(tape: Tape, value: Any) -> Any:
    """`value` as a symbol: a number, an array, or a nest of lists that may hold symbols."""
    if isinstance(value, Symbol):
        if value.tape is not tape:
            raise tape.refusal("it keeps values from one call to the next")
        return value
    kind = _PYTHON_KINDS.get(type(value))
    if kind is not None and kind != COMPLEX:
        return Scalar(tape, tape.constant(float(value)), kind, is_python=True)
    if isinstance(value, Deferred):
        raise tape.refusal(f"it uses {value.description} as an array")
    if find_tape(value) is not None:
        items = value.tolist() if isinstance(value, np.ndarray) else value
        if isinstance(items, Symbol):
            return items
        parts = [lift(tape, item) for item in items]
        ids = np.array([part.ids for part in parts], np.int64)
        return Vector(tape, ids, max(part.kind for part in parts))
    numbers = np.asarray(value)
    kind = _KINDS.get(numbers.dtype.kind)
    if kind is None or value is None or np.ma.isMaskedArray(value):
        raise tape.refusal(f"it computes with a {type(value).__name__} of {numbers.dtype}")
    if kind == COMPLEX:
        return join_parts(lift(tape, numbers.real), lift(tape, numbers.imag))
    if not numbers.ndim:
        return Scalar(tape, tape.constant(float(numbers)), kind)
    return Vector(tape, tape.constants(numbers.astype(float)), kind)


def lift_all(*values: Any) -> list[Any]:
    """All as symbols. At least one holds a symbol."""
    tape = find_tape(values)
    if tape is None:
        raise Untraceable("it passes a traced value where a constant is needed")
    return [lift(tape, value) for value in values]


def join_parts(real: Any, imaginary: Any) -> Any:
    real, imaginary = lift_all(real, imaginary)
    return symbol(real.tape, real.ids + (np.int64(1) << HALF) * imaginary.ids, COMPLEX)


def known(value: Any) -> Any:
    """`value` as plain numbers if nothing in it depends on t, x or p, else None."""
    tape = find_tape(value)
    if tape is None:
        return value
    value = lift(tape, value)
    if value.kind == COMPLEX:
        real, imaginary = known(value.real), known(value.imag)
        return None if real is None or imaginary is None else real + 1j * imaginary
    numbers = tape.constant_values(value.ids)
    return None if numbers is None else np.asarray(numbers, value.dtype)[()]


def constant(value: Any) -> Any:
    """The same, for an argument that must not depend on t, x or p."""
    numbers = known(value)
    if numbers is None and value is not None:
        raise Untraceable("it passes a traced value where a constant is needed")
    return numbers


def record(operation: int, a: Any, b: Any = 0.0, c: Any = 0.0) -> Any:
    """Append one operation on real numbers, element by element."""
    a, b, c = lift_all(a, b, c)
    if type(a) is type(b) is type(c) is Scalar:
        return Scalar(a.tape, a.tape.node(operation, a.ids, b.ids, c.ids))
    return Vector(a.tape, a.tape.nodes(operation, a.ids, b.ids, c.ids))


class Deferred:
    """A traced object that is no array, and does its own arithmetic with symbols."""

    tape: Tape
    description: str


def _operator(name: str, swap: bool = False) -> Callable[[Any, Any], Any]:
    def method(self: Any, other: Any) -> Any:
        if isinstance(other, Deferred) or other is None or isinstance(other, str):
            return NotImplemented
        return RULES["operator"](name, *((other, self) if swap else (self, other)))

    return method


def _arithmetic(name: str, row: Callable[[int, int], Any], swap: bool = False) -> Any:
    """An operator with a short cut for two real numbers, of which loops make very many."""
    general = _operator(name, swap)

    def method(self: Any, other: Any) -> Any:
        tape, cls = self.tape, type(other)
        if self.kind != FLOAT or tape.catching:
            return general(self, other)
        if cls is Scalar and other.kind != COMPLEX and other.tape is tape:
            node, is_python = other.ids, other.is_python
        elif cls is float or cls is int:
            node, is_python = tape.constant(float(other)), True
        else:
            return general(self, other)
        result = tape.node(*(row(node, self.ids) if swap else row(self.ids, node)))
        return Scalar(tape, result, FLOAT, is_python and self.is_python)

    return method


def _both_ways(make: Callable[..., Any], *args: Any) -> tuple[Any, Any]:
    return make(*args), make(*args, swap=True)


class Symbol:
    """`is_python` marks what would be a Python number, since True + True is 2 only for those."""

    __slots__ = ("ids", "is_python", "kind", "tape")

    def __init__(self, tape: Tape, ids: Ids, kind: int = FLOAT, is_python: bool = False) -> None:
        self.tape = tape
        self.ids = ids
        self.kind = kind
        self.is_python = is_python

    def like(self, ids: Ids) -> Any:
        """A symbol of the same kind, with other nodes."""
        return symbol(self.tape, ids, self.kind)

    @property
    def dtype(self) -> np.dtype[Any]:
        return DTYPES[self.kind]

    @property
    def T(self) -> Any:
        return self.like(np.transpose(self.ids))

    def _part(self, offset: int) -> Any:
        return symbol(self.tape, np.asarray(self.ids, np.int64).getfield(np.int32, offset))

    @property
    def real(self) -> Any:
        return self._part(_REAL_OFFSET) if self.kind == COMPLEX else self

    @property
    def imag(self) -> Any:
        return self._part(4 - _REAL_OFFSET) if self.kind == COMPLEX else self.like(0 * self.ids)

    __add__, __radd__ = _both_ways(_operator, "add")
    __sub__, __rsub__ = _both_ways(_operator, "subtract")
    __mul__, __rmul__ = _both_ways(_operator, "multiply")
    __truediv__, __rtruediv__ = _both_ways(_operator, "divide")
    __floordiv__, __rfloordiv__ = _both_ways(_operator, "floor_divide")
    __mod__, __rmod__ = _both_ways(_operator, "remainder")
    __pow__, __rpow__ = _both_ways(_operator, "power")
    __matmul__, __rmatmul__ = _both_ways(_operator, "matmul")
    __and__, __rand__ = _both_ways(_operator, "bitwise_and")
    __or__, __ror__ = _both_ways(_operator, "bitwise_or")
    __xor__, __rxor__ = _both_ways(_operator, "bitwise_xor")
    __lt__, __gt__ = _both_ways(_operator, "less")
    __le__, __ge__ = _both_ways(_operator, "less_equal")
    __eq__, __ne__ = _operator("equal"), _operator("not_equal")

    def __neg__(self) -> Any:
        return RULES["operator"]("negative", self)

    def __pos__(self) -> Any:
        return RULES["operator"]("positive", self)

    def __abs__(self) -> Any:
        return RULES["operator"]("absolute", self)

    def __invert__(self) -> Any:
        return RULES["operator"]("invert", self)

    def __getitem__(self, key: Any) -> Any:
        if type(key) is int:
            return self.like(self.ids[key])
        if find_tape(key) is not None:
            return RULES["getitem"](self, key)
        return self.like(np.asarray(self.ids)[key])

    def __bool__(self) -> bool:
        if np.size(self.ids) != 1:
            raise self.tape.refusal("it takes the truth value of an array")
        truth = self != 0 if self.kind == COMPLEX else self
        value = known(truth)
        return self.tape.decide(int(np.ravel(truth.ids)[0])) if value is None else bool(value)

    def __float__(self) -> float:
        value = known(self)
        if value is None:
            raise self.tape.refusal("it needs a plain number in place of a traced one")
        return float(value)

    def __int__(self) -> int:
        return int(float(self))

    def __index__(self) -> int:
        if self.kind != INT or np.ndim(self.ids) or known(self) is None:
            raise self.tape.refusal("it needs a plain integer in place of a traced value")
        return int(self)

    def __repr__(self) -> str:
        return "<a value being traced by msll_large>"

    def __format__(self, specification: str) -> str:
        return repr(self)

    def __deepcopy__(self, memo: Any = None) -> Any:
        return self.like(np.array(self.ids))

    __copy__ = __deepcopy__

    def __array_ufunc__(self, ufunc: Any, method: str, *args: Any, **options: Any) -> Any:
        if any(isinstance(each, Deferred) for each in args):
            return NotImplemented
        return RULES["ufunc"](self.tape, ufunc, method, args, options)

    def __array_function__(self, function: Any, types: Any, args: Any, options: Any) -> Any:
        return call_by_rule(self.tape, public_name(function), function, args, options)

    def __getattr__(self, name: str) -> Any:
        """The methods of arrays, and the x.exp() by which NumPy treats arrays of objects."""
        if f"method.{name}" in RULES:
            return functools.partial(RULES[f"method.{name}"], self)
        if not name.startswith("_") and hasattr(np.ndarray, name):
            self.tape.refusal(f"it uses .{name} of an array")
        raise AttributeError(f"'.{name}' of an array cannot be traced")


class Scalar(Symbol):
    __slots__ = ()
    __iter__ = None
    shape, ndim, size = (), 0, 1
    __add__, __radd__ = _both_ways(_arithmetic, "add", lambda a, b: (op.FMA, a, ONE, b))
    __sub__, __rsub__ = _both_ways(_arithmetic, "subtract", lambda a, b: (op.FMA, b, MINUS_ONE, a))
    __mul__, __rmul__ = _both_ways(_arithmetic, "multiply", lambda a, b: (op.FMA, a, b, ZERO))
    __truediv__, __rtruediv__ = _both_ways(
        _arithmetic, "divide", lambda a, b: (op.DIVIDE, a, b, ZERO)
    )

    def __round__(self, digits: int | None = None) -> Any:
        if digits is not None:
            raise self.tape.refusal("it rounds to decimal digits")
        return Scalar(self.tape, RULES["operator"]("rint", self).ids, INT, is_python=True)


def _in_place(name: str) -> Callable[[Any, Any], Any]:
    def method(self: Any, other: Any) -> Any:
        self[...] = RULES["operator"](name, self, other)
        return self

    return method


class Vector(Symbol):
    __slots__ = ()
    shape = property(lambda self: self.ids.shape)
    ndim = property(lambda self: self.ids.ndim)
    size = property(lambda self: self.ids.size)
    __iadd__, __isub__ = _in_place("add"), _in_place("subtract")
    __imul__, __itruediv__ = _in_place("multiply"), _in_place("divide")
    __ifloordiv__, __imod__ = _in_place("floor_divide"), _in_place("remainder")
    __iand__, __ior__ = _in_place("bitwise_and"), _in_place("bitwise_or")
    __ipow__, __ixor__ = _in_place("power"), _in_place("bitwise_xor")
    __imatmul__ = _in_place("matmul")

    def __len__(self) -> int:
        return len(self.ids)

    def __iter__(self) -> Iterator[Any]:
        return map(self.like, self.ids)

    def __setitem__(self, key: Any, value: Any) -> None:
        if type(key) is not int and find_tape(key) is not None:
            RULES["setitem"](self, key, value)
            return
        value = lift(self.tape, value)
        if value.kind > self.kind:
            value = value.astype(self.dtype)
        if self.tape.journal is not None:
            self.tape.journal.append((self, key, self.like(np.array(self.ids[key]))))
        self.ids[key] = value.ids

    def __array__(self, dtype: Any = None, copy: Any = None) -> Any:
        # scipy.sparse hands a product back to its other operand only if that is no array.
        if sys._getframe(1).f_globals.get("__name__", "").startswith("scipy.sparse"):
            return np.empty((), object)
        return as_objects(self)


def as_objects(value: Any) -> Any:
    """With each Vector in `value` as an array of Scalars, on which NumPy's own code can run."""
    if isinstance(value, list | tuple):
        return type(value)(map(as_objects, value))
    if not isinstance(value, Symbol):
        return value
    scalars = (Scalar(value.tape, i, value.kind) for i in np.ravel(value.ids).tolist())
    return np.fromiter(scalars, object, np.size(value.ids)).reshape(np.shape(value.ids))
