"""Making, converting and rearranging arrays; and the element-wise functions that are no ufuncs."""

import functools
from collections.abc import Callable
from typing import Any

import numpy as np

from msll_large.model._registry import RULES, rule
from msll_large.model._symbols import (
    BOOL,
    COMPLEX,
    DTYPES,
    FLOAT,
    INT,
    Symbol,
    as_objects,
    constant,
    find_tape,
    join_parts,
    lift,
    lift_all,
    symbol,
)
from msll_large.model._tape import Tape, Untraceable
from msll_large.model.rules._elementwise import arctan2, select, trunc

_SINC_SERIES_BELOW = 1e-2


def kind_of(dtype: Any) -> int:
    dtype = np.dtype(dtype)
    if dtype.kind == "i" and dtype.itemsize >= 4:
        return INT
    if dtype not in DTYPES:
        raise Untraceable(f"it converts to {dtype}")
    return DTYPES.index(dtype)


@rule("method.astype", "numpy.astype")
def _astype(x: Any, dtype: Any, *, copy: bool = True) -> Any:
    kind = kind_of(dtype)
    if kind == x.kind and not copy:
        return x
    if kind < x.kind:
        x = x != 0 if kind == BOOL else trunc(x.real) if kind == INT else x.real
    return symbol(x.tape, np.array(x.ids, np.int64), kind)


@rule("method.view")
def _view(x: Any, dtype: Any) -> Any:
    """Between pairs of real numbers and complex ones. It is a copy, and so may not be written."""
    kinds = x.kind, kind_of(dtype)
    if kinds == (FLOAT, COMPLEX):
        result = join_parts(x[..., 0::2], x[..., 1::2])
    elif kinds == (COMPLEX, FLOAT):
        result = np.stack([x.real, x.imag], axis=-1).reshape(*x.shape[:-1], -1)
    else:
        raise x.tape.refusal(f"it views values of type {x.dtype} as {np.dtype(dtype)}")
    result.ids.flags.writeable = False
    return result


def _converting(copies: bool) -> Callable[..., Any]:
    def convert(value: Any, dtype: Any = None, *, copy: Any = copies, ndmin: int = 0) -> Any:
        (x,) = lift_all(value)
        x = x.like(np.array(x.ids, ndmin=ndmin, copy=copy or None))
        return x if dtype in (None, object) else x.astype(dtype, copy=False)

    return convert


rule("numpy.array")(_converting(copies=True))
rule("numpy.asarray", "numpy.asanyarray")(_converting(copies=False))


@rule("numpy.ascontiguousarray")
def _contiguous(value: Any, dtype: Any = None) -> Any:
    x = RULES["numpy.asarray"](value, dtype)
    return x.like(np.ascontiguousarray(x.ids))


def filled(tape: Tape, shape: Any, value: Any, dtype: Any = None, order: Any = "C") -> Any:
    entry = lift(tape, value)
    entry = entry if dtype is None else entry.astype(dtype)
    return entry.like(np.full(shape, entry.ids, np.int64, order))


@rule("numpy.full")
def _full(shape: Any, fill_value: Any, dtype: Any = None) -> Any:
    return filled(lift_all(fill_value)[0].tape, shape, fill_value, dtype)


@rule("numpy.full_like")
def _full_like(x: Any, fill_value: Any, dtype: Any = None, *, shape: Any = None) -> Any:
    x, _ = lift_all(x, fill_value)
    dtype = x.dtype if dtype is None else dtype
    return filled(x.tape, x.shape if shape is None else shape, fill_value, dtype)


def _filled_like(value: float) -> Callable[..., Any]:
    return lambda x, dtype=None, shape=None: _full_like(x, value, dtype, shape=shape)


rule("numpy.zeros_like", "numpy.empty_like")(_filled_like(0.0))
rule("numpy.ones_like")(_filled_like(1.0))


def _rearranging(function: Callable[..., Any]) -> Callable[..., Any]:
    """The rule of a function that only moves entries about, or sets some to zero."""

    def rearrange(first: Any, *args: Any, **options: Any) -> Any:
        if find_tape([args, options]) or "out" in options:
            raise Untraceable("it rearranges an array by traced values")
        (x,) = lift_all(first)
        result = function(np.asarray(x.ids), *args, **options)
        if isinstance(result, list | tuple):
            return type(result)(map(x.like, result))
        return x.like(result)

    return rearrange


def _joining(function: Callable[..., Any]) -> Callable[..., Any]:
    def join(parts: Any, axis: Any = ...) -> Any:
        parts = lift_all(*parts)
        ids = function([part.ids for part in parts], **({} if axis is ... else {"axis": axis}))
        return symbol(parts[0].tape, ids.astype(np.int64), max(part.kind for part in parts))

    return join


def _through_objects(function: Any) -> Callable[..., Any]:
    """The rule of a function whose own code is right on arrays of Scalars."""

    def run(*args: Any, **options: Any) -> Any:
        tape = find_tape(args)
        if tape is None or "out" in options:
            raise Untraceable("it passes traced values by keyword")
        return lift(tape, function._implementation(*as_objects(args), **options))

    return run


for _name in (
    "copy", "ravel", "reshape", "roll", "flip", "fliplr", "flipud", "rot90", "tile", "repeat",
    "delete", "transpose", "swapaxes", "moveaxis", "rollaxis", "squeeze", "expand_dims",
    "broadcast_to", "split", "array_split", "hsplit", "vsplit", "diag", "diagflat", "diagonal",
    "triu", "tril", "resize", "matrix_transpose",
):  # fmt: skip
    RULES[f"numpy.{_name}"] = _rearranging(getattr(np, _name))
for _name in "fftshift", "ifftshift":
    rule(f"numpy.fft.{_name}", f"scipy.fft.{_name}")(_rearranging(getattr(np.fft, _name)))
rule("numpy.lib.stride_tricks.sliding_window_view")(
    _rearranging(np.lib.stride_tricks.sliding_window_view)
)
for _name in (
    "copy", "ravel", "reshape", "flatten", "transpose", "swapaxes", "squeeze", "repeat",
    "diagonal", "item",
):  # fmt: skip
    RULES[f"method.{_name}"] = _rearranging(getattr(np.ndarray, _name))
for _name in "concatenate", "stack", "hstack", "vstack", "dstack", "column_stack":
    RULES[f"numpy.{_name}"] = _joining(getattr(np, _name))
for _name in "polyval", "cross", "kron", "block", "ediff1d", "vander", "apply_along_axis":
    RULES[f"numpy.{_name}"] = _through_objects(getattr(np, _name))


def _polynomial(name: str) -> Callable[..., Any]:
    """The rule of an evaluation by Horner's or Clenshaw's method, which is plain arithmetic."""
    module, _, function = name.partition(".")

    def evaluate(x: Any, c: Any) -> Any:
        tape = lift_all(x, c)[0].tape
        original = getattr(getattr(np.polynomial, module), function)
        return lift(tape, original(lift(tape, x), as_objects(lift(tape, c))))

    return evaluate


for _name in "polynomial.polyval", "chebyshev.chebval", "legendre.legval":
    RULES[f"numpy.polynomial.{_name}"] = _polynomial(_name)


def _on_each(function: Callable[..., Any]) -> Callable[..., Any]:
    def rearrange(*arrays: Any, **options: Any) -> Any:
        symbols = lift_all(*arrays)
        results = function(*(each.ids for each in symbols), **options)
        if isinstance(results, np.ndarray):
            return symbols[0].like(results)
        return tuple(each.like(ids) for each, ids in zip(symbols, results, strict=True))

    return rearrange


for _name in "atleast_1d", "atleast_2d", "atleast_3d", "broadcast_arrays", "meshgrid":
    RULES[f"numpy.{_name}"] = _on_each(getattr(np, _name))


@rule("numpy.append")
def _append(first: Any, values: Any, axis: int | None = None) -> Any:
    return np.concatenate(lift_all(first, values), axis=axis)


@rule("numpy.insert")
def _insert(first: Any, obj: Any, values: Any, axis: int | None = None) -> Any:
    x, values = lift_all(first, values)
    return x.like(np.insert(x.ids, constant(obj), values.astype(x.dtype).ids, axis))


@rule("numpy.pad")
def _pad(array: Any, pad_width: Any, mode: Any = "constant", *, constant_values: Any = 0) -> Any:
    x, fill = lift_all(array, constant_values)
    if mode == "constant":
        return x.like(np.pad(x.ids, pad_width, constant_values=fill.astype(x.dtype).ids))
    if mode not in ("edge", "wrap", "reflect", "symmetric"):
        raise Untraceable(f"it pads with mode {mode!r}")
    return x.like(np.pad(x.ids, pad_width, mode))


@rule("numpy.linspace")
def _linspace(start: Any, stop: Any, num: int = 50, endpoint: bool = True) -> Any:
    return start + np.multiply.outer(np.linspace(0, 1, num, endpoint), stop - start)


@rule("numpy.where")
def where(condition: Any, first: Any, second: Any) -> Any:
    condition, first, second = lift_all(condition, first, second)
    kind = max(first.kind, second.kind)
    condition = condition != 0 if condition.kind == COMPLEX else condition
    if kind == COMPLEX:
        real = select(condition, first.real, second.real)
        return join_parts(real, select(condition, first.imag, second.imag))
    return symbol(first.tape, select(condition, first, second).ids, kind)


@rule("numpy.select")
def _select(condlist: Any, choicelist: Any, default: Any = 0) -> Any:
    result = lift_all(default, condlist[0], *choicelist)[0]
    for condition, choice in reversed(list(zip(condlist, choicelist, strict=True))):
        result = where(condition, choice, result)
    return result


@rule("numpy.clip", "method.clip")
def _clip(x: Any, a_min: Any = None, a_max: Any = None, *, min: Any = None, max: Any = None) -> Any:
    lower, upper = (min if a_min is None else a_min), (max if a_max is None else a_max)
    x = +lift_all(x, *(each for each in (lower, upper) if each is not None))[0]
    x = x if lower is None else np.maximum(x, lower)
    return x if upper is None else np.minimum(x, upper)


@rule("numpy.nan_to_num")
def _nan_to_num(x: Any, *, nan: Any = 0.0, posinf: Any = None, neginf: Any = None) -> Any:
    (x,), largest = lift_all(x), np.finfo(float).max
    x = where(x == np.inf, largest if posinf is None else posinf, x)
    x = where(x == -np.inf, -largest if neginf is None else neginf, x)
    return where(np.isnan(x), nan, x)


@rule("numpy.sinc")
def _sinc(x: Any) -> Any:
    angle = np.pi * lift_all(x)[0]
    square = angle * angle
    series = 1 - square / 6 * (1 - square / 20 * (1 - square / 42))
    return where(abs(angle) < _SINC_SERIES_BELOW, series, np.sin(angle) / angle)


@rule("numpy.angle")
def _angle(z: Any, deg: bool = False) -> Any:
    (z,) = lift_all(z)
    angle = arctan2(z.imag, z.real)
    return np.degrees(angle) if deg else angle


@rule("numpy.round", "numpy.around", "method.round")
def _round(x: Any, decimals: int = 0) -> Any:
    (x,) = lift_all(x)
    return (np.rint(x * 10.0**decimals) / 10.0**decimals).astype(x.dtype)


@rule("numpy.isclose")
def _isclose(a: Any, b: Any, rtol: Any = 1e-5, atol: Any = 1e-8) -> Any:
    a, b = lift_all(a, b)
    return (abs(a - b) <= atol + rtol * abs(b)) & np.isfinite(b) | (a == b)


@rule("numpy.copyto")
def _copyto(dst: Any, src: Any, *, where: Any = True) -> None:
    if not isinstance(dst, Symbol):
        raise Untraceable("it writes into a constant array")
    dst[...] = np.where(where, src, dst)


@rule("numpy.putmask")
def _putmask(a: Any, mask: Any, values: Any) -> None:
    _, mask, values = lift_all(a, mask, values)
    _copyto(a, np.resize(values, np.shape(a)), where=mask.reshape(np.shape(a)))


@rule("numpy.fill_diagonal")
def _fill_diagonal(a: Any, val: Any) -> None:
    if not isinstance(a, Symbol) or np.ndim(a) != 2:
        raise Untraceable("it writes into a constant array")
    diagonal = np.arange(min(a.ids.shape))
    a[diagonal, diagonal] = np.resize(val, len(diagonal))


RULES.update(
    {
        "numpy.shape": lambda x: lift_all(x)[0].shape,
        "numpy.ndim": lambda x: lift_all(x)[0].ndim,
        "numpy.size": lambda x, axis=None: np.size(lift_all(x)[0].ids, axis),
        "numpy.isscalar": lambda x: isinstance(x, Symbol) and not np.ndim(x),
        "numpy.iscomplexobj": lambda x: lift_all(x)[0].kind == COMPLEX,
        "numpy.isrealobj": lambda x: lift_all(x)[0].kind != COMPLEX,
        "numpy.real": lambda x: lift_all(x)[0].real,
        "numpy.imag": lambda x: lift_all(x)[0].imag,
        "numpy.fix": lambda x: np.trunc(*lift_all(x)),
        "numpy.allclose": lambda *args, **options: _isclose(*args, **options).all(),
        "scipy.special.softplus": functools.partial(np.logaddexp, 0.0),
        "method.fill": lambda x, value: x.__setitem__(..., value),
        "method.tolist": lambda x: as_objects(x).tolist(),
    }
)
