"""Reductions, scans, differences and scatters, over any axes."""

import functools
import math
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.lib.array_utils import normalize_axis_index, normalize_axis_tuple

from msll_large._typing import Indices
from msll_large.model._registry import RULES, rule
from msll_large.model._symbols import BOOL, COMPLEX, INT, Vector, constant, join_parts, lift_all
from msll_large.model._tape import ONE, Untraceable

_MAX_SORTED = 32  # entries; sorting takes their number squared in comparisons


def by_parts(linear: Callable[[Any], Any], x: Any) -> Any:
    """A real linear function, of a real or complex array."""
    return join_parts(linear(x.real), linear(x.imag)) if x.kind == COMPLEX else linear(x)


def _counted(x: Any, dtype: Any = None) -> Any:
    """Booleans are summed as integers."""
    (x,) = lift_all(x)
    return x.astype(dtype) if dtype is not None else x.astype(int) if x.kind == BOOL else x


def _segment_sums(x: Any, indptr: Indices) -> Any:
    def real_sums(part: Any) -> Any:
        return part.like(part.tape.sums_of_products(indptr, part.ids.ravel(), ONE))

    return by_parts(real_sums, x)


def _reduce(on_rows: Callable[[Any], Any], x: Any, axis: Any, keepdims: bool) -> Any:
    """`on_rows` reduces the rows of a matrix."""
    (x,) = lift_all(x)
    axes = normalize_axis_tuple(range(x.ndim) if axis is None else axis, x.ndim)
    kept = [i for i in range(x.ndim) if i not in axes]
    shape = [x.shape[i] for i in kept]
    length = math.prod(x.shape[i] for i in axes)
    result = on_rows(x.transpose((*kept, *axes)).reshape(math.prod(shape), length))
    if keepdims:
        shape = [1 if i in axes else size for i, size in enumerate(x.shape)]
    return result.reshape(shape).copy()


def _pairwise(combine: Callable[[Any, Any], Any], rows: Any) -> Any:
    """Reduce by halves, which keeps the order of the operands."""
    while rows.shape[1] > 1:
        paired = rows.shape[1] // 2 * 2
        combined = combine(rows[:, 0:paired:2], rows[:, 1:paired:2])
        rows = np.concatenate([combined, rows[:, paired:]], axis=1)
    return rows[:, 0]


@rule("numpy.sum", "method.sum")
def _sum(
    x: Any, axis: Any = None, dtype: Any = None, *, keepdims: bool = False, where: Any = True
) -> Any:
    def on_rows(rows: Any) -> Any:
        return _segment_sums(rows, rows.shape[1] * np.arange(len(rows) + 1))

    x = x if where is True else np.where(where, x, 0)
    return _reduce(on_rows, _counted(x, dtype), axis, keepdims)


@rule("numpy.prod", "method.prod")
def _prod(x: Any, axis: Any = None, dtype: Any = None, *, keepdims: bool = False) -> Any:
    def on_rows(rows: Any) -> Any:
        # Most factors are often x ** 0, as in mass action.
        is_factor = rows.ids != ONE
        counts = is_factor.sum(axis=1)
        factors = np.full((len(rows), max(counts.max(initial=0), 1)), ONE)
        factors[np.arange(factors.shape[1]) < counts[:, None]] = rows.ids[is_factor]
        return _pairwise(np.multiply, rows.like(factors))

    return _reduce(on_rows, _counted(x, dtype), axis, keepdims)


def _extreme(combine: Callable[[Any, Any], Any]) -> Callable[..., Any]:
    def reduction(x: Any, axis: Any = None, *, keepdims: bool = False, initial: Any = None) -> Any:
        result = _reduce(functools.partial(_pairwise, combine), x, axis, keepdims)
        return result if initial is None else combine(result, initial)

    return reduction


_max = rule("numpy.max", "numpy.amax", "method.max")(_extreme(np.maximum))
_min = rule("numpy.min", "numpy.amin", "method.min")(_extreme(np.minimum))


def _position_of(extreme: Callable[..., Any]) -> Callable[..., Any]:
    def position(x: Any, axis: int | None = None) -> Any:
        (x,) = lift_all(x)
        x = x.ravel() if axis is None else np.moveaxis(x, axis, -1)
        is_extreme = x == extreme(x, -1, keepdims=True)
        return _min(np.where(is_extreme, np.arange(x.shape[-1]), x.shape[-1]), -1)

    return position


rule("numpy.argmax", "method.argmax")(_position_of(_max))
rule("numpy.argmin", "method.argmin")(_position_of(_min))


@rule("numpy.mean", "method.mean")
def _mean(x: Any, axis: Any = None, *, keepdims: bool = False) -> Any:
    total = _sum(x, axis, keepdims=keepdims)
    return total / (lift_all(x)[0].size // max(total.size, 1))


@rule("numpy.average")
def _average(x: Any, axis: int | None = None, weights: Any = None) -> Any:
    if weights is None:
        return _mean(x, axis)
    x, weights = lift_all(x, weights)
    if weights.shape != x.shape and axis is not None:
        return np.moveaxis(x, axis, -1) @ weights / _sum(weights)
    return _sum(x * weights, axis) / _sum(weights, axis)


def _squared_size(x: Any) -> Any:
    return x.real * x.real + x.imag * x.imag if x.kind == COMPLEX else 1.0 * x * x


@rule("numpy.var", "method.var")
def _var(x: Any, axis: Any = None, *, ddof: int = 0, keepdims: bool = False) -> Any:
    (x,) = lift_all(x)
    total = _sum(_squared_size(x - _mean(x, axis, keepdims=True)), axis, keepdims=keepdims)
    return total / (x.size // total.size - ddof)


@rule("numpy.linalg.norm", "scipy.linalg.norm")
def _norm(x: Any, ord: Any = None, axis: Any = None, keepdims: bool = False) -> Any:
    (x,) = lift_all(x)
    of_vectors = isinstance(axis, int) or (axis is None and x.ndim == 1)
    if ord in (None, "fro") or (of_vectors and ord == 2):
        return np.sqrt(_sum(_squared_size(x), axis, keepdims=keepdims))
    if not (of_vectors and ord > 0):
        raise Untraceable(f"it takes a norm of order {ord}")
    if ord == np.inf:
        return _max(abs(x), axis, keepdims=keepdims)
    return _sum(abs(x) ** ord, axis, keepdims=keepdims) ** (1 / ord)


@rule("scipy.special.logsumexp")
def _logsumexp(x: Any, axis: Any = None, *, keepdims: bool = False) -> Any:
    (x,) = lift_all(x)
    total = _sum(np.exp(x - _max(x, axis, keepdims=True)), axis, keepdims=keepdims)
    return np.log(total) + _max(x, axis, keepdims=keepdims)


def _scan(on_rows: Callable[[Any], Any], x: Any, axis: int | None) -> Any:
    x, axis = (x.ravel(), 0) if axis is None else (x, axis)
    lines = np.moveaxis(x, axis, -1)
    return np.moveaxis(on_rows(lines.reshape(-1, lines.shape[-1])).reshape(lines.shape), -1, axis)


@rule("numpy.cumsum", "method.cumsum")
def _cumsum(x: Any, axis: int | None = None, dtype: Any = None) -> Any:
    def real_sums(rows: Any) -> Any:
        starts = np.arange(0, rows.size, rows.shape[1])
        return rows.like(rows.tape.running_sums(starts, rows.ids.ravel(), ONE))

    return _scan(functools.partial(by_parts, real_sums), _counted(x, dtype), axis)


def _accumulate(combine: Callable[[Any, Any], Any], x: Any, axis: int | None = 0) -> Any:
    def on_rows(rows: Any) -> Any:
        columns = [rows[:, 0]]
        for j in range(1, rows.shape[1]):
            columns.append(combine(columns[-1], rows[:, j]))
        return np.stack(columns, axis=1)

    return _scan(on_rows, lift_all(x)[0], axis)


@rule("numpy.sort")
def _sort(x: Any, axis: int | None = -1) -> Any:
    def on_rows(rows: Any) -> Any:
        """By exchanges between neighbours, odd and even in turn."""
        rows, length = rows.copy(), rows.shape[1]
        if length > _MAX_SORTED:
            raise Untraceable(f"it sorts more than {_MAX_SORTED} entries")
        for turn in range(length):
            left, right = rows[:, turn % 2 : length - 1 : 2], rows[:, turn % 2 + 1 :: 2]
            swap = right < left
            left[...], right[...] = np.where(swap, right, left), np.where(swap, left, right)
        return rows

    return _scan(on_rows, lift_all(x)[0], axis)


@rule("numpy.median")
def _median(x: Any, axis: int | None = None) -> Any:
    ordered = np.moveaxis(_sort(x, axis), axis or 0, 0)
    return 0.5 * (ordered[(len(ordered) - 1) // 2] + ordered[len(ordered) // 2])


@rule("numpy.nansum")
def _nansum(x: Any, axis: Any = None) -> Any:
    (x,) = lift_all(x)
    return _sum(np.where(np.isnan(x), 0, x), axis)


@rule("numpy.diff")
def _diff(x: Any, n: int = 1, axis: int = -1, prepend: Any = None, append: Any = None) -> Any:
    parts = lift_all(*(each for each in (prepend, x, append) if each is not None))
    x = parts[0 if prepend is None else 1]
    if n == 0:
        return x
    edge = list(x.shape)
    edge[axis] = 1
    x = np.concatenate([each if each.ndim else np.broadcast_to(each, edge) for each in parts], axis)
    x = np.moveaxis(x, axis, 0)
    for _ in range(n):
        x = x[1:] != x[:-1] if x.kind == BOOL else x[1:] - x[:-1]
    return np.moveaxis(x, 0, axis)


def _trapezoids(y: Any, x: Any, dx: Any, axis: int) -> Any:
    """The areas, along the last axis."""
    y = np.moveaxis(lift_all(y, dx, 0 if x is None else x)[0], axis, -1)
    if x is not None:
        dx = np.diff(x if np.ndim(x) == 1 else np.moveaxis(x, axis, -1))
    return dx * (y[..., 1:] + y[..., :-1]) / 2.0


@rule("numpy.trapezoid", "numpy.trapz", "scipy.integrate.trapezoid")
def _trapezoid(y: Any, x: Any = None, dx: Any = 1.0, axis: int = -1) -> Any:
    return _sum(_trapezoids(y, x, dx, axis), -1)


@rule("scipy.integrate.cumulative_trapezoid")
def _running_trapezoid(
    y: Any, x: Any = None, dx: Any = 1.0, axis: int = -1, initial: Any = None
) -> Any:
    sums = _cumsum(_trapezoids(y, x, dx, axis), -1)
    if initial is not None:  # which can only be 0
        sums = np.concatenate([np.zeros((*sums.shape[:-1], 1)), sums], axis=-1)
    return np.moveaxis(sums, -1, normalize_axis_index(axis, sums.ndim))


def _scattered(places: Indices, values: Any, length: int) -> Any:
    """For each of range(length), the sum of the values that go there."""
    order = np.argsort(places, kind="stable")
    return _segment_sums(values[order], np.searchsorted(places[order], np.arange(length + 1)))


@rule("numpy.bincount")
def _bincount(x: Any, weights: Any = None, minlength: int = 0) -> Any:
    places = np.asarray(constant(x))
    length = len(np.bincount(places, minlength=minlength))
    return _scattered(places, lift_all(weights)[0].astype(float), length)


@rule("numpy.add.at")
def _add_at(target: Any, key: Any, values: Any) -> None:
    if not isinstance(target, Vector) or target.kind <= INT:
        raise Untraceable("it writes into a constant array")
    key = tuple(map(constant, key)) if isinstance(key, tuple) else constant(key)
    places = np.arange(target.size).reshape(target.shape)[key]
    values = np.broadcast_to(lift_all(values, target)[0], np.shape(places)).ravel()
    target += _scattered(np.ravel(places), values, target.size).reshape(target.shape)


@rule("numpy.add.reduceat")
def _add_segments(x: Any, indices: Any) -> Any:
    x, starts = _counted(x), np.asarray(constant(indices))
    if x.ndim != 1 or (np.diff(starts) <= 0).any():
        raise Untraceable("it sums segments that are not in order")
    return _segment_sums(x[starts[0] :], np.append(starts, len(x)) - starts[0])


def _count_nonzero(x: Any, axis: Any = None, *, keepdims: bool = False) -> Any:
    return _sum(lift_all(x)[0] != 0, axis, keepdims=keepdims)


def _any(x: Any, axis: Any = None, *, keepdims: bool = False) -> Any:
    return _count_nonzero(x, axis, keepdims=keepdims) > 0


def _all(x: Any, axis: Any = None, *, keepdims: bool = False) -> Any:
    return _sum(lift_all(x)[0] == 0, axis, keepdims=keepdims) == 0


def _along_first_axis(reduction: Callable[..., Any]) -> Callable[..., Any]:
    return lambda x, axis=0, **options: reduction(x, axis, **options)


_FUNCTIONS_AND_METHODS: dict[str, Callable[..., Any]] = {
    "any": _any,
    "all": _all,
    "std": lambda *args, **options: np.sqrt(_var(*args, **options)),
    "cumprod": lambda x, axis=None: _accumulate(np.multiply, _counted(x), axis),
    "trace": lambda x, *args, **options: _sum(np.diagonal(x, *args, **options), -1),
}
for _name, _rule in _FUNCTIONS_AND_METHODS.items():
    rule(f"numpy.{_name}", f"method.{_name}")(_rule)
_UFUNC_METHODS: dict[str, Callable[..., Any]] = {
    "add.reduce": _sum,
    "multiply.reduce": _prod,
    "maximum.reduce": _max,
    "minimum.reduce": _min,
    "logical_or.reduce": _any,
    "logical_and.reduce": _all,
    "add.accumulate": _cumsum,
    "multiply.accumulate": RULES["numpy.cumprod"],
    "maximum.accumulate": functools.partial(_accumulate, np.maximum),
    "minimum.accumulate": functools.partial(_accumulate, np.minimum),
}
for _name, _rule in _UFUNC_METHODS.items():
    RULES[f"numpy.{_name}"] = _along_first_axis(_rule)
RULES.update(
    {
        "numpy.count_nonzero": _count_nonzero,
        "numpy.ptp": lambda x, axis=None: _max(x, axis) - _min(x, axis),
        "numpy.subtract.at": lambda target, key, values: _add_at(target, key, -1.0 * values),
        "scipy.special.softmax": lambda x, axis=None: np.exp(
            x - _logsumexp(x, axis, keepdims=True)
        ),
    }
)
