"""Indices and masks that are themselves traced: lookups in tables, and interpolation."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from msll_large.model import _opcodes as op
from msll_large.model._registry import RULES, rule
from msll_large.model._symbols import (
    BOOL,
    COMPLEX,
    INT,
    Scalar,
    Symbol,
    constant,
    find_tape,
    join_parts,
    known,
    lift,
    lift_all,
    record,
    symbol,
)
from msll_large.model._tape import Untraceable
from msll_large.model.rules._deferred import Selection

_MAX_COMPARISONS = 200_000  # to choose among traced entries, which takes one for each


def _consult(operation: int, argument: Any, table: Any) -> Any:
    tape = argument.tape
    first, last = tape.table(np.ascontiguousarray(table, float).ravel())
    return record(operation, argument, Scalar(tape, first), Scalar(tape, last))


def take_rows(array: Any, index: Any) -> Any:
    """array[index], for traced indices from 0 on. One that is out of range gives NaN."""
    tape, numbers = index.tape, known(array)
    shape = np.shape(array if numbers is None else numbers)
    index = index[(..., *[None] * (len(shape) - 1))]
    if numbers is None:
        array = lift(tape, array)
        if array.size * index.size > _MAX_COMPARISONS:
            raise tape.refusal("it indexes a long traced array by traced values")
        result: Any = np.where(index == 0, array[0], np.nan)
        for position in range(1, len(array)):
            result = np.where(index == position, array[position], result)
        return symbol(tape, result.ids, array.kind)
    numbers, width = np.asarray(numbers), math.prod(shape[1:])
    place = index if len(shape) == 1 else width * index + np.arange(width).reshape(shape[1:])
    kind = lift(tape, numbers.flat[0]).kind
    real = _consult(op.LOOKUP, place, numbers.real)
    if kind == COMPLEX:
        return join_parts(real, _consult(op.LOOKUP, place, numbers.imag))
    return symbol(tape, real.ids, kind)


def _indexed(array: Any, index: Any) -> Any:
    """array[index], for traced integers that may count from the end."""
    tape = index.tape
    if index.kind > INT:
        raise tape.refusal("it indexes by a number that is no integer")
    rows = tape.rows(np.asarray(index.ids))
    if np.all(rows[..., 0] == op.SELECT):  # as in upwinding: one of two known neighbours
        condition, first, second = (symbol(tape, rows[..., k], INT) for k in (1, 2, 3))
        if known(first) is not None and known(second) is not None:
            array = lift(tape, array)
            condition = condition[(..., *[None] * (array.ndim - 1))]
            return np.where(condition, array[known(first)], array[known(second)])
    tape.refuse_in_try("looks up a table")
    return take_rows(array, np.where(np.sign(index) < 0, index + len(array), index))


def _settled(key: Any) -> Any:
    """A key with its constant symbols as plain numbers."""
    if isinstance(key, tuple):
        return tuple(map(_settled, key))
    tape = find_tape(key)
    if tape is None:
        return key
    numbers = known(key)
    return lift(tape, key) if numbers is None else numbers


@rule("getitem")
def get_item(array: Any, key: Any) -> Any:
    key = _settled(key)
    parts = key if isinstance(key, tuple) else (key,)
    traced = [axis for axis, part in enumerate(parts) if isinstance(part, Symbol)]
    if not traced:
        return array[key]
    axis, index = traced[0], parts[traced[0]]
    if not isinstance(array, Symbol):
        array = lift(index.tape, array) if find_tape(array) else np.asarray(array)
    if index.kind == BOOL and len(parts) == 1 and index.ndim and index.shape == array.shape:
        return Selection(lift(index.tape, array).copy(), index.copy())
    others = [part for part in parts if part is not index]
    is_basic = all(isinstance(part, int | np.integer | slice) for part in others)
    if index.kind == BOOL or len(traced) > 1 or not is_basic or (index.ndim and axis):
        raise index.tape.refusal("it indexes by traced values in a way that is not traced")
    rest = array[(*parts[:axis], slice(None), *parts[axis + 1 :])]
    position = sum(isinstance(part, slice) for part in parts[:axis])
    return _indexed(np.moveaxis(rest, position, 0), index)


@rule("setitem")
def _set_item(array: Any, key: Any, value: Any) -> None:
    key = _settled(key)
    if find_tape(key) is None:
        array[key] = value
    elif isinstance(key, Symbol) and key.kind == BOOL and np.shape(key) == array.shape:
        array[...] = np.where(key, Selection(array, key).spread(value), array)  # type: ignore[arg-type]
    elif isinstance(key, Scalar) and key.kind == INT and array.ndim == 1:
        places = np.arange(len(array))
        array[...] = np.where((key == places) | (key == places - len(array)), value, array)
    else:
        raise array.tape.refusal("it assigns to entries that are chosen by traced values")


@rule("numpy.take", "method.take")
def _take(array: Any, indices: Any, axis: int | None = None, *, mode: Any = "raise") -> Any:
    if known(indices) is not None:
        (x,) = lift_all(array)
        return x.like(np.take(x.ids, known(indices), axis, mode=mode))
    if axis not in (None, 0) or mode != "raise":
        raise Untraceable("it takes entries at traced indices along another axis than the first")
    return _indexed(np.ravel(array) if axis is None else array, lift_all(indices)[0])


@rule("numpy.searchsorted", "method.searchsorted")
def search(knots: Any, v: Any, side: str = "left") -> Any:
    numbers, x = known(knots), lift_all(v, knots[0])[0]
    if numbers is None:
        knots = lift(x.tape, knots)
        return np.sum(x[..., None] > knots if side == "left" else x[..., None] >= knots, axis=-1)
    numbers = np.asarray(numbers, float)
    if side == "left":
        count = len(numbers) - _consult(op.SEARCH, -1.0 * x, -numbers[::-1])
    else:
        count = _consult(op.SEARCH, x, numbers)
    return symbol(x.tape, count.ids, INT)


@rule("numpy.digitize")
def _digitize(x: Any, bins: Any, right: bool = False) -> Any:
    if (np.diff(constant(bins)) < 0).any():
        raise Untraceable("it sorts into falling bins")
    return search(bins, x, "left" if right else "right")


def _piece(knots: Any, x: Any, side: str = "right") -> Any:
    """Which piece between the knots holds x. The outer ones extend without end."""
    return np.clip(search(knots, x, side) - 1, 0, len(knots) - 2)


@rule("numpy.interp")
def _interp(
    x: Any, xp: Any, fp: Any, left: Any = None, right: Any = None, period: Any = None
) -> Any:
    tape = find_tape([x, xp, fp, left, right])
    assert tape is not None
    x = lift(tape, x)
    xp, fp = (lift(tape, v) if known(v) is None else np.asarray(known(v)) for v in (xp, fp))
    if period is not None:
        order = np.argsort(constant(xp) % period)
        x, xp, fp = x % period, (constant(xp) % period)[order], fp[order]
        xp = np.concatenate([xp[-1:] - period, xp, xp[:1] + period])
        fp = np.concatenate([fp[-1:], fp, fp[:1]])
    # A flat piece is added at each end.
    starts = np.concatenate([xp[:1], xp])
    below, above = (fp[0] if left is None else left), (fp[-1] if right is None else right)
    values = np.append(np.append(below, fp[:-1]), above)
    slopes = np.concatenate([[0.0], np.diff(fp) / np.diff(xp), [0.0]])
    places = known(x)
    if places is not None and known(xp) is not None:
        piece = np.searchsorted(xp, places, "right")
        result = values[piece] + slopes[piece] * (x - starts[piece])
    else:
        piece = search(xp, x, "right")
        offset = x - take_rows(starts, piece)
        result = take_rows(values, piece) + take_rows(slopes, piece) * offset
    return result if right is None else np.where(x == xp[-1], fp[-1], result)


def _piecewise_polynomial(spline: Any, x: Any) -> Any:
    (x,), knots = lift_all(x), spline.x
    if spline.axis != 0 or knots[0] > knots[-1]:
        raise Untraceable("it interpolates along another axis than the first")
    if spline.extrapolate == "periodic":
        x = knots[0] + (x - knots[0]) % (knots[-1] - knots[0])
    piece, widen = _piece(knots, x), (..., *[None] * (spline.c.ndim - 2))
    offset, result = (x - take_rows(knots, piece))[widen], take_rows(spline.c[0], piece)
    for coefficients in spline.c[1:]:
        result = result * offset + take_rows(coefficients, piece)
    if spline.extrapolate:
        return result
    return np.where(((x >= knots[0]) & (x <= knots[-1]))[widen], result, np.nan)


def _interp1d(table: Any, x: Any) -> Any:
    (x,), knots, values = lift_all(x), table.x, table.y
    if values.ndim != 1 or table._kind not in ("linear", "previous"):
        raise Untraceable("it interpolates in a way that is not traced")
    if table.bounds_error:
        x.tape.refuse_in_try("interpolates")
    if table._kind == "previous":
        result = take_rows(np.append(np.nan, values), search(knots, x, "right"))
    else:
        piece = _piece(knots, x, "left")
        slope = take_rows(np.diff(values) / np.diff(knots), piece)
        result = take_rows(values, piece) + slope * (x - take_rows(knots, piece))
    fill = table.fill_value
    if isinstance(fill, str):  # "extrapolate"
        return result
    below, above = fill if isinstance(fill, tuple) else (fill, fill)
    return np.where(x < knots[0], below, np.where(x > knots[-1], above, result))


def _bisecting(side: str) -> Callable[[Any, Any], Any]:
    return lambda knots, x: search(knots, x, side)


# The rule of an object that is called, or of a method, gets the object first.
for _name in (
    "PPoly",
    "CubicSpline",
    "CubicHermiteSpline",
    "PchipInterpolator",
    "Akima1DInterpolator",
):
    RULES[f"scipy.interpolate.{_name}"] = _piecewise_polynomial
RULES["scipy.interpolate.interp1d"] = _interp1d
RULES["_bisect.bisect_left"] = _bisecting("left")
RULES["_bisect.bisect_right"] = _bisecting("right")
