"""Real Fourier transforms of a panel, with its eight columns in the lanes.

A complex entry takes two rows of a panel: its real part, then its imaginary part. The complex
transform is Stockham's, which needs no reordering. A real line of 2 h points is read as h complex
ones, whose transform is then untangled into the h + 1 frequencies.
"""

import math
from typing import Any

import numpy as np

from msll_large._native.jit import inlined, kernel, subroutine
from msll_large._native.lanes import LANES, aligned_zeros, filled, load, store
from msll_large._typing import Array, Indices
from msll_large.model._operators import Operator

_LARGEST_RADIX = 61  # a pass takes work in proportion to its radix; larger primes go to SciPy
_COST, _SCIPY_COST = 0.6, 6.0  # nanoseconds for each point and binary digit of their number

# The columns of a plan, which has a row for each axis. It transforms OUTER * INNER lines of
# LENGTH entries, with the roots of unity from ROOTS on, in PASSES passes.
_OUTER, _LENGTH, _INNER, _SOURCE_PITCH, _TARGET_PITCH, _ROOTS, _PASSES, _RADICES = range(8)


@inlined
def _turned(panel: Array, at: int, roots: Array, k: int) -> tuple[Any, Any]:
    """The entry whose first row is `at`, times the k-th root."""
    real, imaginary = load(panel, at), load(panel, at + 1)
    cosine, sine = load(roots, 2 * k), load(roots, 2 * k + 1)
    return real * cosine - imaginary * sine, real * sine + imaginary * cosine


@inlined
def _put(panel: Array, at: int, real: Any, imaginary: Any) -> None:
    store(panel, at, real)
    store(panel, at + 1, imaginary)


@subroutine
def _pass(
    source: Array, step_in: int, target: Array, step_out: int,
    length: int, done: int, radix: int, roots: Array,
) -> None:  # fmt: skip
    """From transforms of `done` points to those of `done * radix`. The steps are in rows."""
    left = length // (done * radix)
    gap_in, gap_out = left * step_in, done * left * step_out
    if radix == 4:
        # The direction of the transform only decides which of two outputs is which.
        second = gap_out if load(roots, 2 * (length // 4) + 1) < 0.0 else 3 * gap_out
        for k in range(done):
            for j in range(left):
                at, to = (4 * k * left + j) * step_in, (k * left + j) * step_out
                ar, ai = load(source, at), load(source, at + 1)
                br, bi = _turned(source, at + gap_in, roots, k * left)
                cr, ci = _turned(source, at + 2 * gap_in, roots, 2 * k * left)
                dr, di = _turned(source, at + 3 * gap_in, roots, 3 * k * left)
                _put(target, to, (ar + cr) + (br + dr), (ai + ci) + (bi + di))
                _put(target, to + 2 * gap_out, (ar + cr) - (br + dr), (ai + ci) - (bi + di))
                _put(target, to + second, (ar - cr) + (bi - di), (ai - ci) - (br - dr))
                _put(
                    target, to + 4 * gap_out - second, (ar - cr) - (bi - di), (ai - ci) + (br - dr)
                )
        return
    for k in range(done):
        for j in range(left):
            at, to = (radix * k * left + j) * step_in, (k * left + j) * step_out
            for s in range(radix):
                real, imaginary = load(source, at), load(source, at + 1)
                root, advance = 0, (k + done * s) * left
                for q in range(1, radix):
                    root += advance if root + advance < length else advance - length
                    more_real, more_imaginary = _turned(source, at + q * gap_in, roots, root)
                    real += more_real
                    imaginary += more_imaginary
                _put(target, to + s * gap_out, real, imaginary)


@subroutine
def _transform(axis: Indices, roots: Array, source: Array, target: Array, scratch: Array) -> None:
    """Along one axis. `source` and `target` may be the same."""
    length, inner, passes = axis[_LENGTH], axis[_INNER], axis[_PASSES]
    for outer in range(axis[_OUTER]):
        for offset in range(inner):
            before, step_in, done = (
                source[2 * (outer * axis[_SOURCE_PITCH] + offset) :],
                2 * inner,
                1,
            )
            for turn in range(passes):
                after, step_out = scratch[turn % 2 * 2 * length :], 2
                if turn == passes - 1:
                    after, step_out = (
                        target[2 * (outer * axis[_TARGET_PITCH] + offset) :],
                        2 * inner,
                    )
                radix = axis[_RADICES + turn]
                _pass(before, step_in, after, step_out, length, done, radix, roots[axis[_ROOTS] :])
                before, step_in = after, step_out
                done *= radix


@subroutine
def _untangle(panel: Array, lines: int, half: int, roots: Array, inverse: bool) -> None:
    """Between the transform of a real line's pairs and its own, in place."""
    scale = 1.0 if inverse else 0.5
    for line in range(lines):
        first = 2 * line * (half + 1)
        last = first + 2 * half
        if inverse:  # a real line has no use for these
            store(panel, first + 1, filled(panel, 0.0))
            store(panel, last + 1, filled(panel, 0.0))
        else:
            _put(panel, last, load(panel, first), load(panel, first + 1))
        for k in range(half // 2 + 1):
            ar, ai = load(panel, first + 2 * k), load(panel, first + 2 * k + 1)
            br, bi = load(panel, last - 2 * k), load(panel, last - 2 * k + 1)
            cosine, sine = load(roots, 2 * k), load(roots, 2 * k + 1)
            odd_real = (ar - br) * cosine - (ai + bi) * sine
            odd_imaginary = (ar - br) * sine + (ai + bi) * cosine
            real, imaginary = ar + br, ai - bi
            _put(
                panel, first + 2 * k, scale * (real + odd_real), scale * (imaginary + odd_imaginary)
            )
            _put(
                panel, last - 2 * k, scale * (real - odd_real), scale * (odd_imaginary - imaginary)
            )


@kernel
def _real_transform(
    plan: Indices, roots: Array, inverse: bool, source: Array, target: Array, scratch: Array
) -> None:
    """Row 0 of the plan is the last axis. `roots` opens with those that untangle it."""
    spectrum = source if inverse else target
    for turn in range(len(plan)):
        row = len(plan) - 1 - turn if inverse else turn
        if row:
            _transform(plan[row], roots, spectrum, spectrum, scratch)
            continue
        if inverse:
            _untangle(spectrum, plan[0, _OUTER], plan[0, _LENGTH], roots, inverse)
        _transform(plan[0], roots, source, target, scratch)
        if not inverse:
            _untangle(spectrum, plan[0, _OUTER], plan[0, _LENGTH], roots, inverse)


def _radices(length: int) -> list[int] | None:
    """Two at least, so that no pass reads what it writes. None if a prime is too large."""
    radices = []
    for radix in 4, 2, *range(3, _LARGEST_RADIX + 1, 2):
        while length % radix == 0:
            radices.append(radix)
            length //= radix
    return radices + [1] * (2 - len(radices)) if length == 1 else None


def _plan(count: int, shape: tuple[int, ...], inverse: bool) -> tuple[Indices, Array] | None:
    if shape[-1] % 2:
        return None
    half, turn = shape[-1] // 2, 2j * np.pi if inverse else -2j * np.pi
    roots = [(1j if inverse else -1j) * np.exp(turn * np.arange(half // 2 + 1) / shape[-1])]
    pitches = (half + 1, half) if inverse else (half, half + 1)
    axes = [(count * math.prod(shape[:-1]), half, 1, *pitches)]
    for k, length in enumerate(shape[:-1]):
        inner = math.prod(shape[k + 1 : -1]) * (half + 1)
        axes.append((count * math.prod(shape[:k]), length, inner, length * inner, length * inner))
    plan = np.zeros((len(axes), _RADICES + max(shape).bit_length() + 2), np.int64)
    for row, axis in zip(plan, axes, strict=True):
        if (radices := _radices(axis[_LENGTH])) is None:
            return None
        row[: _RADICES + len(radices)] = *axis, 2 * sum(map(len, roots)), len(radices), *radices
        roots.append(np.exp(turn * np.arange(axis[_LENGTH]) / axis[_LENGTH]))
    return plan, np.concatenate(roots).view(float)


class RealFourier(Operator):
    """`rfftn` of each of `count` arrays of one shape; or `irfftn`, without its division."""

    def __init__(self, count: int, shape: tuple[int, ...], inverse: bool) -> None:
        self._count, self._inverse = count, inverse
        self._field, self._spectrum = shape, (*shape[:-1], shape[-1] // 2 + 1)
        points, frequencies = count * math.prod(shape), 2 * count * math.prod(self._spectrum)
        self.shape = (points, frequencies) if inverse else (frequencies, points)
        self._plan = _plan(count, shape, inverse)
        self._scratch = aligned_zeros(4 * max(self._spectrum), LANES)
        self.cost = (_COST if self._plan else _SCIPY_COST) * points * math.log2(math.prod(shape))

    def apply(self, source: Array, target: Array) -> None:
        if self._plan is not None:
            _real_transform(*self._plan, self._inverse, source, target, self._scratch)
            return
        import scipy.fft

        axes = tuple(range(1, 1 + len(self._field)))
        pairs = (source if self._inverse else target).reshape(self._count, *self._spectrum, 2, -1)
        if self._inverse:
            spectrum = pairs[..., 0, :] + 1j * pairs[..., 1, :]
            field = scipy.fft.irfftn(spectrum, self._field, axes, norm="forward")
            target[:] = field.reshape(-1, LANES)
        else:
            spectrum = scipy.fft.rfftn(source.reshape(self._count, *self._field, LANES), axes=axes)
            pairs[..., 0, :], pairs[..., 1, :] = spectrum.real, spectrum.imag

    def transposed(self) -> Operator:
        # The inverse counts each frequency twice that stands for its negative as well.
        multiplicity = np.ones((self._count, *self._spectrum, 2))
        multiplicity[..., 1 : (self._field[-1] + 1) // 2, :] = 2.0
        opposite = RealFourier(self._count, self._field, not self._inverse)
        if self._inverse:
            return _Weighted(opposite, 1.0, multiplicity.reshape(-1, 1))
        return _Weighted(opposite, 1.0 / multiplicity.reshape(-1, 1), 1.0)

    def signature(self) -> tuple[Any, ...]:
        return self._count, self._field, self._inverse


class _Weighted(Operator):
    def __init__(self, operator: Operator, before: Array | float, after: Array | float) -> None:
        self.shape, self.cost = operator.shape, operator.cost
        self._operator, self._before, self._after = operator, before, after

    def apply(self, source: Array, target: Array) -> None:
        source *= self._before
        self._operator.apply(source, target)
        target *= self._after
