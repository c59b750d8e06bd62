"""Convolutions, and the other functions that are linear in one array.

The matrix of such a function is found by calling it, so that every mode and option means what it
does in NumPy or SciPy. A short stencil goes on the tape. Anything wider stays one operation.
"""

import importlib
import math
from collections.abc import Callable
from typing import Any

import numpy as np

from msll_large._typing import Array
from msll_large.model import _sparsity
from msll_large.model._operators import Columnwise, Convolution
from msll_large.model._registry import RULES, rule
from msll_large.model._symbols import COMPLEX, constant, find_tape, known, lift_all, symbol
from msll_large.model._tape import Untraceable
from msll_large.model.rules._products import along_last_axis
from msll_large.model.rules._reductions import by_parts

_MAX_STENCIL = 50  # weights
_MAX_DIRECT_PRODUCTS = 2_000_000  # beyond this, a convolution is cheaper by Fourier transforms
_MAX_FORMED = 1024  # entries of an array, for a wide filter to be a product by its matrix


def linear(function: Callable[[Array], Any], x: Any) -> Any:
    """`function(x)`, for a real function that is linear but for a constant term."""
    offset = np.array(function(np.zeros(x.shape)))
    if offset.dtype != float:
        raise Untraceable(f"it filters to values of type {offset.dtype}")

    def homogeneous(flat: Array) -> Array:
        return np.ravel(function(flat.reshape(x.shape).copy()) - offset)

    matrix = _sparsity.sparse_matrix_of(homogeneous, x.size, _MAX_STENCIL)
    if matrix is None and x.size <= _MAX_FORMED:
        matrix = np.column_stack([homogeneous(unit) for unit in np.eye(x.size)])
    if matrix is not None:
        result = along_last_axis(matrix, x.ravel())
    else:
        operator, tape = Columnwise(homogeneous, (x.size,)), x.tape
        result = by_parts(
            lambda part: symbol(tape, tape.operate(operator, part.ids, offset.size)), x
        )
    return result.reshape(offset.shape) + offset


def _snapshot(value: Any) -> Any:
    value = constant(value)
    return np.array(value) if isinstance(value, np.ndarray) else value


def _linear_in(name: str, position: int = 0) -> Callable[..., Any]:
    """The rule of a library function that is linear in the argument at `position`."""

    def record_call(*args: Any, **options: Any) -> Any:
        module, _, attribute = name.rpartition(".")
        original = getattr(importlib.import_module(module), attribute)
        if {"output", "zi"} & options.keys() or len(args) <= position:
            raise Untraceable(f"it passes an array for {name} to write into")
        (x,) = lift_all(args[position])
        before, after = (
            list(map(_snapshot, part)) for part in (args[:position], args[position + 1 :])
        )
        options = {key: _snapshot(value) for key, value in options.items()}
        if x.dtype.kind in "bi":
            raise Untraceable("it filters integers")
        return linear(lambda values: original(*before, values, *after, **options), x)

    return record_call


def _by_shifts(a: Any, kernel: Any) -> Any:
    """The full convolution, as a sum of shifted copies of `a`."""
    padded = np.pad(a, [(size - 1, size - 1) for size in kernel.shape])
    windows = np.lib.stride_tricks.sliding_window_view(padded, kernel.shape)
    return np.tensordot(windows, np.flip(kernel).copy(), kernel.ndim)


def _by_transforms(a: Any, b: Any, shape: list[int]) -> Any:
    from scipy.fft import next_fast_len

    sizes, axes = [2 * next_fast_len(-(-size // 2), True) for size in shape], range(len(shape))
    spectrum = np.fft.rfftn(a, sizes, axes) * np.fft.rfftn(b, sizes, axes)
    return np.fft.irfftn(spectrum, sizes, axes)[tuple(map(slice, shape))]


def _full_convolution(a: Any, b: Any) -> Any:
    """Of two arrays, of which one at least is a symbol."""
    a, b = (a, b) if a.size >= b.size else (b, a)
    shape = [m + n - 1 for m, n in zip(a.shape, b.shape, strict=True)]
    if b.size <= _MAX_STENCIL:
        return _by_shifts(a, b)
    if np.iscomplexobj(a):
        return _full_convolution(a.real, b) + 1j * _full_convolution(a.imag, b)
    if np.iscomplexobj(b):
        return _full_convolution(a, b.real) + 1j * _full_convolution(a, b.imag)
    if a.ndim > 1 or a.size * b.size > _MAX_DIRECT_PRODUCTS:
        return _by_transforms(a, b, shape)
    if known(a) is not None or known(b) is not None:
        weights, x = (known(a), b) if known(b) is None else (known(b), a)
        (x,) = lift_all(x)
        operator, inputs = Convolution([len(x)], np.array(weights, float)), x.ids
    elif np.array_equal(a.ids, b.ids):
        x, operator, inputs = a, Convolution([len(a)]), a.ids
    else:
        x, operator, inputs = a, Convolution([len(a), len(b)]), np.append(a.ids, b.ids)
    return symbol(x.tape, x.tape.operate(operator, inputs, shape[0]))


def _arrays(*values: Any) -> list[Any]:
    arrays = [lift_all(each)[0] if find_tape(each) else np.asarray(each) for each in values]
    if all(each.dtype.kind in "biu" for each in arrays):
        raise Untraceable("it convolves integers")
    return [np.atleast_1d(each) for each in arrays]


def _middle(full: Any, shape: Any, round_up: bool = False) -> Any:
    excess = (old - new for old, new in zip(full.shape, shape, strict=True))
    starts = (math.ceil(each / 2) if round_up else each // 2 for each in excess)
    return full[tuple(slice(i, i + size) for i, size in zip(starts, shape, strict=True))]


@rule("scipy.signal.convolve", "scipy.signal.fftconvolve", "scipy.signal.oaconvolve")
def _signal_convolve(in1: Any, in2: Any, mode: str = "full", *, method: str = "auto") -> Any:
    a, b = _arrays(in1, in2)
    full, valid = _full_convolution(a, b), np.abs(np.subtract(a.shape, b.shape)) + 1
    return _middle(full, {"full": full.shape, "same": a.shape, "valid": valid}[mode])


@rule("scipy.signal.correlate")
def _signal_correlate(in1: Any, in2: Any, mode: str = "full", *, method: str = "auto") -> Any:
    a, b = _arrays(in1, in2)
    return _signal_convolve(a, np.conjugate(np.flip(b)), mode)


@rule("numpy.convolve")
def _convolve(a: Any, v: Any, mode: str = "full") -> Any:
    a, v = _arrays(a, v)
    return _signal_convolve(*((a, v) if len(a) >= len(v) else (v, a)), mode)


@rule("numpy.correlate")
def _correlate(a: Any, v: Any, mode: str = "valid") -> Any:
    a, v = _arrays(a, v)
    if mode == "same" and len(a) < len(v):
        return _middle(_convolve(a, np.conjugate(v[::-1])), v.shape, round_up=True)
    return _convolve(a, np.conjugate(v[::-1]), mode)


@rule("numpy.gradient")
def _gradient(f: Any, *spacings: Any, axis: Any = None, edge_order: Any = 1) -> Any:
    f = 1.0 * lift_all(f, *spacings)[0]
    axes = range(f.ndim) if axis is None else np.atleast_1d(axis)
    steps = spacings if len(spacings) == len(axes) else (spacings or (1.0,)) * len(axes)

    def along(axis: int, step: Any) -> Any:
        grid, divisor = (constant(step), 1.0) if np.ndim(step) else (1.0, step)
        lines = np.moveaxis(f, axis, -1)
        matrix = _sparsity.banded_matrix_of(
            lambda line: np.gradient(line, grid, edge_order=edge_order), lines.shape[-1], reach=2
        )
        return np.moveaxis(along_last_axis(matrix, lines), -1, axis) / divisor

    slopes = tuple(along(*each) for each in zip(axes, steps, strict=True))
    return slopes if len(slopes) > 1 else slopes[0]


def _bilinear(name: str) -> Callable[..., Any]:
    """The rule of a filter whose weights may be traced too, if they are few."""
    by_input = _linear_in(name)

    def record_call(x: Any, weights: Any, *args: Any, **options: Any) -> Any:
        if known(weights) is not None:
            return by_input(x, weights, *args, **options)
        x, weights = lift_all(x, weights)
        adds_constant = options.get("cval") or options.get("fillvalue") or len(args) > 2
        if weights.size > _MAX_STENCIL or weights.kind == COMPLEX or adds_constant:
            raise Untraceable("it filters by many traced weights")
        units = np.eye(weights.size).reshape(-1, *weights.shape)
        pairs = zip(weights.ravel(), units, strict=True)
        return sum(weight * by_input(x, unit, *args, **options) for weight, unit in pairs)

    return record_call


for _name in (
    "ndimage.convolve", "ndimage.correlate", "ndimage.convolve1d", "ndimage.correlate1d",
    "signal.convolve2d", "signal.correlate2d",
):  # fmt: skip
    RULES[f"scipy.{_name}"] = _bilinear(f"scipy.{_name}")
for _name in (
    "ndimage.laplace", "ndimage.sobel", "ndimage.prewitt", "ndimage.gaussian_filter",
    "ndimage.gaussian_filter1d", "ndimage.gaussian_laplace", "ndimage.uniform_filter",
    "ndimage.uniform_filter1d", "signal.savgol_filter", "signal.detrend", "fftpack.diff",
    "fftpack.hilbert", "fftpack.rfft", "fftpack.irfft", "integrate.simpson",
):  # fmt: skip
    RULES[f"scipy.{_name}"] = _linear_in(f"scipy.{_name}")
for _name, _position in ("lfilter", 2), ("filtfilt", 2), ("sosfilt", 1):
    RULES[f"scipy.signal.{_name}"] = _linear_in(f"scipy.signal.{_name}", _position)
