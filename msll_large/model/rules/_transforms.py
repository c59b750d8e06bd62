"""Fourier, cosine and sine transforms.

Every Fourier transform is written in terms of the two real ones. A complex transform takes two
of those, but most models transform a real field or keep a real part, and then one falls away.
"""

import functools
import importlib
import math
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.lib.array_utils import normalize_axis_tuple

from msll_large.model._fourier import RealFourier
from msll_large.model._operators import Columnwise, Operator
from msll_large.model._registry import RULES
from msll_large.model._symbols import COMPLEX, join_parts, lift_all, symbol
from msll_large.model._tape import Transform, Untraceable
from msll_large.model.rules._products import along_last_axis
from msll_large.model.rules._reductions import by_parts

_MAX_EXPANDED = 16  # points; up to here a transform is written out on the tape
_MAX_DENSE_LENGTH = 1024  # up to here a cosine or sine transform is a product by its matrix


def _apply(operator: Operator, x: Any) -> Any:
    return symbol(x.tape, x.tape.operate(operator, x.ids, operator.shape[0]))


def _real_fourier(x: Any, shape: tuple[int, ...], inverse: bool, stack: tuple[int, ...]) -> Any:
    if math.prod(shape) > _MAX_EXPANDED:
        return _apply(RealFourier(math.prod(stack), shape, inverse), x)
    matrix = RealFourier(1, shape, inverse).formed()
    return along_last_axis(matrix, x.reshape(math.prod(stack), -1))


def _half_spectrum(x: Any, count: int) -> Any:
    """rfftn of a real array over its last `count` axes."""
    stack, shape = x.shape[: x.ndim - count], x.shape[x.ndim - count :]
    pairs = _real_fourier(x, shape, False, stack).reshape(*x.shape[:-1], -1, 2)
    return join_parts(pairs[..., 0], pairs[..., 1])


def _field(half: Any, shape: tuple[int, ...]) -> Any:
    """irfftn over the last axes, to this shape and without scaling."""
    stack, pairs = half.shape[: half.ndim - len(shape)], np.stack([half.real, half.imag], axis=-1)
    return _real_fourier(pairs, shape, True, stack).reshape(*stack, *shape)


def _negated_frequencies(z: Any, axes: range) -> Any:
    return np.roll(np.flip(z, tuple(axes)), 1, tuple(axes)) if axes else z


def _full_spectrum(x: Any, count: int) -> Any:
    half = _half_spectrum(x, count)
    mirrored = _negated_frequencies(half, range(-count, -1))[..., (x.shape[-1] - 1) // 2 : 0 : -1]
    return np.concatenate([half, np.conjugate(mirrored)], axis=-1)


def _forward(z: Any, count: int) -> Any:
    spectrum = _full_spectrum(z.real, count)
    return spectrum + 1j * _full_spectrum(z.imag, count) if z.kind == COMPLEX else spectrum


def _backward(z: Any, count: int) -> Any:
    shape, kept = z.shape[z.ndim - count :], z.shape[-1] // 2 + 1
    mirrored = np.conjugate(_negated_frequencies(z, range(-count, 0))[..., :kept])
    half = z[..., :kept]
    real, imaginary = _field(half + mirrored, shape), _field(1j * (mirrored - half), shape)
    return join_parts(real, imaginary)  # twice the transform


def _resized(x: Any, shape: tuple[int, ...]) -> Any:
    """Cut, or padded with zeros, along the last axes."""
    x = x[(..., *map(slice, shape))]
    shape = (*x.shape[: x.ndim - len(shape)], *shape)
    return np.pad(x, [(0, new - old) for old, new in zip(x.shape, shape, strict=True)])


def fourier(x: Any, sizes: Any, axes: Any, norm: Any, *, real: bool, inverse: bool) -> Any:
    (x,) = lift_all(x)
    axes = range(-(x.ndim if sizes is None else len(sizes)), 0) if axes is None else axes
    axes = normalize_axis_tuple(axes, x.ndim)
    last = range(-len(axes), 0)
    given_shape, x = list(x.shape), np.moveaxis(x, axes, last)
    shape = x.shape[-len(axes) :]
    if sizes is not None:
        shape = tuple(old if new == -1 else int(new) for old, new in zip(shape, sizes, strict=True))
    elif real and inverse:
        shape = (*shape[:-1], 2 * (shape[-1] - 1))
    for axis, length in zip(axes, shape, strict=True):
        given_shape[axis] = length
    x.tape.transforms.append(Transform("fft", 0, tuple(given_shape), tuple(shape)))
    exponent = {"backward": 0.0, None: 0.0, "ortho": 0.5, "forward": 1.0}[norm]
    scale = math.prod(shape) ** -(1 - exponent if inverse else exponent)
    if real and inverse:
        result = scale * _field(_resized(x, (*shape[:-1], shape[-1] // 2 + 1)), shape)
    elif inverse:
        twice = _backward(_resized(x, shape), len(axes))
        result = join_parts(0.5 * scale * twice.real, 0.5 * scale * twice.imag)
    elif real and x.kind == COMPLEX:
        raise Untraceable("it takes the real transform of complex numbers")
    else:
        result = (_half_spectrum if real else _forward)(_resized(x, shape), len(axes))
        result = result if scale == 1 else scale * result
    return np.moveaxis(result, last, axes)


def _register_fourier(prefix: str, real: bool, inverse: bool) -> None:
    transform = functools.partial(fourier, real=real, inverse=inverse)

    def along_one(x: Any, n: Any = None, axis: int = -1, norm: Any = None, **hints: Any) -> Any:
        _check_hints(hints)
        return transform(x, None if n is None else [n], [axis], norm)

    def along_several(
        default: Any, x: Any, s: Any = None, axes: Any = ..., norm: Any = None, **hints: Any
    ) -> Any:
        _check_hints(hints)
        return transform(x, s, default if axes is ... else axes, norm)

    # The real transforms of scipy.fftpack have another layout.
    for module in "numpy.fft", "scipy.fft", *([] if real else ["scipy.fftpack"]):
        RULES[f"{module}.{prefix}fft"] = along_one
        RULES[f"{module}.{prefix}fft2"] = functools.partial(along_several, (-2, -1))
        RULES[f"{module}.{prefix}fftn"] = functools.partial(along_several, None)


def _check_hints(hints: dict[str, Any]) -> None:
    if hints.keys() - {"workers", "overwrite_x"}:
        raise Untraceable(f"it passes {', '.join(hints)} to a transform")


def _along_axis(transform: Callable[[Any], Any], x: Any, axis: int) -> Any:
    """A real linear function of the lines of an array, which is given for its last axis."""
    lines = np.moveaxis(x, axis, -1)
    if lines.shape[-1] <= _MAX_DENSE_LENGTH:
        result = along_last_axis(transform(np.eye(lines.shape[-1])).T, lines)
    else:
        operator = Columnwise(transform, lines.shape)
        result = by_parts(lambda part: _apply(operator, part), lines).reshape(*lines.shape[:-1], -1)
    return np.moveaxis(result, -1, axis)


def _register_trigonometric(module: str, name: str) -> None:
    def along_one(
        x: Any, type: int = 2, n: Any = None, axis: int = -1, norm: Any = None, **hints: Any
    ) -> Any:
        _check_hints(hints)
        original = getattr(importlib.import_module(module), name)
        (x,) = lift_all(x)
        x.tape.transforms.append(Transform(name, type, x.shape, (x.shape[axis],)))
        return _along_axis(lambda lines: original(lines, type, n, -1, norm), x, axis)

    def along_several(
        x: Any, type: int = 2, *, axes: Any = None, norm: Any = None, **hints: Any
    ) -> Any:
        for axis in range(np.ndim(x)) if axes is None else np.atleast_1d(axes):
            x = along_one(x, type, None, axis, norm, **hints)
        return x

    RULES[f"{module}.{name}"], RULES[f"{module}.{name}n"] = along_one, along_several


_register_fourier("", real=False, inverse=False)
_register_fourier("i", real=False, inverse=True)
_register_fourier("r", real=True, inverse=False)
_register_fourier("ir", real=True, inverse=True)
for _module in "scipy.fft", "scipy.fftpack":
    for _name in "dct", "idct", "dst", "idst":
        _register_trigonometric(_module, _name)
