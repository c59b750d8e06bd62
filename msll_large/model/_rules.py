"""What NumPy's functions record on a tape, and the derivative of each recorded operation."""

import functools
import math
from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.sparse as sp

from msll_large.model import _tape as op
from msll_large.model._symbols import FUNCTIONS, UFUNCS, Symbol, find_tape, ids_of, record, symbol
from msll_large.model._tape import Tape, Untraceable

_MAX_KNOTS = 64


def _unary(operation: int) -> Callable[[Any], Any]:
    return functools.partial(record, operation)


select, sqrt, exp, log, sin, cos, floor, finite = (
    functools.partial(record, operation)
    for operation in (op.SELECT, op.SQRT, op.EXP, op.LOG, op.SIN, op.COS, op.FLOOR, op.FINITE)
)


def _power(base: Any, exponent: Any) -> Any:
    if isinstance(exponent, int | float | np.number):
        if exponent == 0.5:
            return sqrt(base)
        if exponent == 1:
            return +base
        if exponent in range(2, 9):
            return functools.reduce(lambda a, b: a * b, [base] * int(exponent))
    return record(op.POWER, base, exponent)


def _sign(x: Any) -> Any:
    return (x > 0.0) - (x < 0.0)


def _lifted(*values: Any) -> tuple[Tape, list[Any]]:
    tape = find_tape(values)
    assert tape is not None
    return tape, [np.asarray(ids_of(tape, value)) for value in values]


def _matmul(left: Any, right: Any) -> Any:
    if sp.issparse(right) or (isinstance(right, np.ndarray) and right.ndim == 2):
        return _matmul(right.T, left.T).T
    if sp.issparse(left) or (
        isinstance(left, np.ndarray) and left.ndim == 2 and left.dtype != object
    ):
        tape, (ids,) = _lifted(right)
        matrix = sp.csr_array(left)  # so the zeros of a dense matrix cost nothing
        if matrix.shape[1] != len(ids) or ids.ndim > 2:
            raise Untraceable("it multiplies arrays whose shapes do not match")
        weights = ids_of(tape, matrix.data)
        columns = [
            tape.sums_of_products(matrix.indptr, weights, column[matrix.indices])
            for column in np.atleast_2d(ids.T)
        ]
        return symbol(tape, np.transpose(columns).reshape(-1, *ids.shape[1:]))
    tape, (a, b) = _lifted(left, right)
    if max(a.ndim, b.ndim) > 2 or a.shape[-1] != len(b):
        raise Untraceable("it multiplies stacks of matrices")
    return _contract(tape, a[..., None, :] if b.ndim == 2 else a, b.T)


def _contract(tape: Tape, a: Any, b: Any) -> Any:
    """The sums of a * b along the last axis."""
    a, b = np.broadcast_arrays(a, b)
    indptr = a.shape[-1] * np.arange(math.prod(a.shape[:-1]) + 1)
    return symbol(tape, tape.sums_of_products(indptr, a.ravel(), b.ravel()).reshape(a.shape[:-1]))


def _sum(x: Any, axis: int | None = None, keepdims: bool = False) -> Any:
    ids = np.ravel(x.ids) if axis is None else np.moveaxis(x.ids, axis, -1)
    total = _contract(x.tape, ids, x.tape.one)
    shape = np.zeros(x.shape).sum(axis, keepdims=keepdims).shape
    return symbol(x.tape, np.reshape(total.ids, shape))


def _mean(x: Any, axis: int | None = None, keepdims: bool = False) -> Any:
    return _sum(x, axis, keepdims) / (x.size if axis is None else x.shape[axis])


def _diff(x: Any, n: int = 1, axis: int = -1) -> Any:
    for _ in range(n):
        ids = np.moveaxis(x.ids, axis, 0)
        upper, lower = (symbol(x.tape, np.moveaxis(part, 0, axis)) for part in (ids[1:], ids[:-1]))
        x = upper - lower
    return x


def _pad(x: Any, pad_width: Any, mode: str = "constant", constant_values: Any = 0.0) -> Any:
    if mode == "constant":
        fill = ids_of(x.tape, constant_values)
        return symbol(x.tape, np.pad(x.ids, pad_width, constant_values=fill))
    if mode not in ("edge", "wrap", "reflect", "symmetric"):
        raise Untraceable(f"it pads with mode {mode!r}")
    return symbol(x.tape, np.pad(x.ids, pad_width, mode))  # type: ignore[call-overload]


def _interp(x: Any, xp: Any, fp: Any) -> Any:
    if find_tape(xp) or len(xp) > _MAX_KNOTS:
        raise Untraceable("it interpolates in a long table; see Signal for sampled inputs")
    value = fp[0] + 0.0 * x
    for left, right, low, high in zip(xp[:-1], xp[1:], fp[:-1], fp[1:], strict=True):
        if right > left:
            value = select(x >= left, low + (high - low) / (right - left) * (x - left), value)
    return select(x >= xp[-1], fp[-1], value)


def maximum(a: Any, b: Any) -> Any:
    return select(record(op.LESS, a, b), b, a)


def minimum(a: Any, b: Any) -> Any:
    return select(record(op.LESS, b, a), b, a)


def _clip(x: Any, a_min: Any = None, a_max: Any = None, *, min: Any = None, max: Any = None) -> Any:
    for limit, bound in (maximum, a_min), (maximum, min), (minimum, a_max), (minimum, max):
        x = x if bound is None else limit(x, bound)
    return x


def _rearranging(function: Any) -> Callable[..., Any]:
    def rule(first: Any, *args: Any, **options: Any) -> Any:
        tape, (ids,) = _lifted(first)
        result = function(ids, *args, **options)
        if isinstance(result, list | tuple):
            return [symbol(tape, part) for part in result]
        return symbol(tape, result)

    return rule


def _joining(function: Any) -> Callable[..., Any]:
    def rule(parts: Any, *args: Any, **options: Any) -> Any:
        tape, ids = _lifted(*parts)
        return symbol(tape, function(ids, *args, **options))

    return rule


def _like(value: float) -> Callable[..., Any]:
    return lambda x, dtype=None: symbol(x.tape, np.full(x.shape, x.tape.constant(value)))


UFUNCS.update(
    add=lambda a, b: record(op.FMA, a, 1.0, b),
    subtract=lambda a, b: record(op.FMA, b, -1.0, a),
    multiply=lambda a, b: record(op.FMA, a, b),
    divide=lambda a, b: record(op.DIVIDE, a, b),
    floor_divide=lambda a, b: floor(a / b),
    remainder=lambda a, b: a - b * floor(a / b),
    negative=lambda x: -x,
    positive=lambda x: +x,
    conjugate=lambda x: +x,
    reciprocal=lambda x: 1.0 / x,
    square=lambda x: x * x,
    power=_power,
    float_power=_power,
    matmul=_matmul,
    less=lambda a, b: record(op.LESS, a, b),
    greater=lambda a, b: record(op.LESS, b, a),
    less_equal=lambda a, b: record(op.LESS_EQUAL, a, b),
    greater_equal=lambda a, b: record(op.LESS_EQUAL, b, a),
    equal=lambda a, b: record(op.EQUAL, a, b),
    not_equal=lambda a, b: 1.0 - record(op.EQUAL, a, b),
    logical_and=lambda a, b: select(a, b != 0.0, 0.0),
    logical_or=lambda a, b: select(a, 1.0, b != 0.0),
    logical_not=lambda x: x == 0.0,
    maximum=maximum,
    minimum=minimum,
    fmax=maximum,
    fmin=minimum,
    absolute=abs,
    fabs=abs,
    sign=_sign,
    heaviside=lambda x, middle: select(x == 0.0, middle, x > 0.0),
    floor=floor,
    ceil=lambda x: -floor(-x),
    sqrt=sqrt,
    cbrt=lambda x: _sign(x) * abs(x) ** (1 / 3),
    hypot=lambda a, b: sqrt(a * a + b * b),
    exp=exp,
    exp2=lambda x: 2.0**x,
    expm1=_unary(op.EXPM1),
    expit=lambda x: 0.5 + 0.5 * record(op.TANH, 0.5 * x),
    log=log,
    log2=lambda x: log(x) / math.log(2),
    log10=lambda x: log(x) / math.log(10),
    log1p=_unary(op.LOG1P),
    sin=sin,
    cos=cos,
    tan=lambda x: sin(x) / cos(x),
    arctan=_unary(op.ARCTAN),
    arctan2=lambda a, b: record(op.ARCTAN2, a, b),
    arcsin=lambda x: record(op.ARCTAN2, x, sqrt((1.0 - x) * (1.0 + x))),
    arccos=lambda x: record(op.ARCTAN2, sqrt((1.0 - x) * (1.0 + x)), x),
    sinh=lambda x: 0.5 * (record(op.EXPM1, x) - record(op.EXPM1, -x)),
    cosh=lambda x: 0.5 * (exp(x) + exp(-x)),
    tanh=_unary(op.TANH),
    erf=_unary(op.ERF),
)
UFUNCS.update(bitwise_and=UFUNCS["logical_and"], bitwise_or=UFUNCS["logical_or"])

FUNCTIONS.update(
    {
        np.shape: lambda x: x.shape,
        np.ndim: lambda x: x.ndim,
        np.size: lambda x: x.size,
        np.zeros_like: _like(0.0),
        np.empty_like: _like(0.0),
        np.ones_like: _like(1.0),
        np.full_like: lambda x, value: _like(0.0)(x) + value,
        np.sum: _sum,
        np.mean: _mean,
        np.dot: lambda a, b: _matmul(a, b) if np.ndim(a) and np.ndim(b) else a * b,
        np.diff: _diff,
        np.pad: _pad,
        np.interp: _interp,
        np.where: select,
        np.clip: _clip,
        np.max: lambda x: functools.reduce(maximum, np.ravel(x)),
        np.min: lambda x: functools.reduce(minimum, np.ravel(x)),
        np.any: lambda x: _sum(x != 0.0) > 0.0,
        np.all: lambda x: _sum(x == 0.0) == 0.0,
        np.linalg.norm: lambda x: sqrt(_sum(x * x)),
        np.append: lambda a, b: np.concatenate([np.ravel(a), np.ravel(b)]),
    }
)
for _function in np.concatenate, np.stack, np.hstack, np.vstack, np.column_stack:
    FUNCTIONS[_function] = _joining(_function)
for _name in [
    "copy",
    "ravel",
    "reshape",
    "roll",
    "flip",
    "tile",
    "repeat",
    "take",
    "delete",
    "transpose",
    "swapaxes",
    "moveaxis",
    "squeeze",
    "expand_dims",
    "broadcast_to",
    "atleast_1d",
    "atleast_2d",
    "split",
    "array_split",
]:
    FUNCTIONS[getattr(np, _name)] = _rearranging(getattr(np, _name))

# The partial derivatives of y = operation(a, b, c) by a, b and c; those left out are zero.
# The infinite slope of a root at zero counts as zero, so that a state may start there.
PARTIALS: dict[int, Callable[[Symbol, Symbol, Symbol], tuple[Any, ...]]] = {
    op.FMA: lambda y, a, b: (b, a, 1.0),
    op.DIVIDE: lambda y, a, b: (1.0 / b, -y / b),
    op.POWER: lambda y, a, b: (finite(b * a ** (b - 1.0)), record(op.CHAIN, y, log(a))),
    op.SELECT: lambda y, a, b: (0.0, a != 0.0, a == 0.0),
    op.SQRT: lambda y, a, b: (finite(0.5 / y),),
    op.EXP: lambda y, a, b: (y,),
    op.EXPM1: lambda y, a, b: (y + 1.0,),
    op.LOG: lambda y, a, b: (1.0 / a,),
    op.LOG1P: lambda y, a, b: (1.0 / (a + 1.0),),
    op.SIN: lambda y, a, b: (cos(a),),
    op.COS: lambda y, a, b: (-sin(a),),
    op.TANH: lambda y, a, b: (1.0 - y * y,),
    op.ARCTAN: lambda y, a, b: (1.0 / (a * a + 1.0),),
    op.ARCTAN2: lambda y, a, b: (b / (a * a + b * b), -a / (a * a + b * b)),
    op.ERF: lambda y, a, b: (2 / math.sqrt(math.pi) * exp(-(a * a)),),
    op.ABS: lambda y, a, b: (_sign(a),),
}
