"""Linear operations on whole arrays, which a Jacobian keeps as factors.

Each acts on a panel: eight columns, of which the first may be the function's own values.
"""

import copy
import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import scipy.sparse as sp

from msll_large._native.jit import kernel
from msll_large._native.lanes import LANES, aligned_zeros, filled, load, store
from msll_large._typing import Array, Indices, Mask

_ABREAST = 8  # rows of a matrix that share one pass over a panel
_DENSE_COST, _SPARSE_COST = 0.25, 0.8  # nanoseconds for each entry
_CALL_COST, _CALL_COST_PER_ENTRY = 80_000, 80  # nanoseconds for a library call on each column


class Operator:
    """A subclass has `shape`, `cost` and `apply`; the rest has defaults."""

    shape: tuple[int, int]
    cost: float  # of `apply`, in nanoseconds, roughly

    def apply(self, source: Array, target: Array) -> None:
        """target = this times source. It may overwrite `source`."""
        raise NotImplementedError

    def evaluate(self, source: Array, target: Array) -> "Operator":
        """The same where column 0 holds values. Returns the derivative at those values."""
        self.apply(source, target)
        return self

    def derivative(self, slots: Array, inputs: Indices) -> "Operator":
        """At the values in those slots."""
        return self

    def transposed(self) -> "Operator":
        return Dense(self.formed().T, 1)

    def restricted(self, needed: Mask) -> "Operator":
        """An operator that may leave out the results that are not needed."""
        return self

    def signature(self) -> tuple[Any, ...]:
        """Equal for operators that are the same."""
        return (id(self),)

    def values(self, inputs: Array) -> Array:
        source, target = np.zeros((self.shape[1], LANES)), np.zeros((self.shape[0], LANES))
        source[:, 0] = inputs
        self.evaluate(source, target)
        return target[:, 0]

    def formed(self) -> Array:
        rows, columns = self.shape
        panels = np.zeros((-(-columns // LANES), rows, LANES))
        for group, panel in enumerate(panels):
            self.apply(np.eye(columns, LANES, -LANES * group), panel)
        return np.hstack(list(panels))[:, :columns]


@kernel
def _multiply(weights: Array, layout: Indices, source: Array, target: Array) -> None:
    """target = W source for each of a stack, where W[i, j] = weights[origin + i down + j across].

    W is zero unless lowest <= j - i <= highest. `weights` is padded for whole groups of rows.
    """
    count, rows, columns, origin, down, across, lowest, highest = layout
    for line in range(count):
        for i in range(0, rows, _ABREAST):
            s0 = s1 = s2 = s3 = s4 = s5 = s6 = s7 = filled(source, 0.0)
            for j in range(max(0, i + lowest), min(columns, i + _ABREAST + highest)):
                entry, at = load(source, line * columns + j), origin + i * down + j * across
                s0 += load(weights, at) * entry
                s1 += load(weights, at + down) * entry
                s2 += load(weights, at + 2 * down) * entry
                s3 += load(weights, at + 3 * down) * entry
                s4 += load(weights, at + 4 * down) * entry
                s5 += load(weights, at + 5 * down) * entry
                s6 += load(weights, at + 6 * down) * entry
                s7 += load(weights, at + 7 * down) * entry
            for row in range(i, min(rows, i + _ABREAST)):
                store(target, line * rows + row, s0)
                s0, s1, s2, s3, s4, s5, s6 = s1, s2, s3, s4, s5, s6, s7


class Dense(Operator):
    """One matrix, times each of `count` vectors that follow each other."""

    def __init__(self, matrix: Array, count: int) -> None:
        rows, columns = matrix.shape
        self.shape = count * rows, count * columns
        self.cost = _DENSE_COST * count * rows * columns
        self._weights = np.zeros((rows + _ABREAST) * columns)
        self._matrix = self._weights[: rows * columns].reshape(rows, columns)
        self._matrix[...] = matrix
        self._count = count
        self._layout = np.array([count, rows, columns, 0, columns, 1, -rows, columns])

    def apply(self, source: Array, target: Array) -> None:
        _multiply(self._weights, self._layout, source, target)

    def transposed(self) -> Operator:
        return Dense(self._matrix.T, self._count)

    def signature(self) -> tuple[Any, ...]:
        return self._count, self._matrix.tobytes()


class _Toeplitz(Operator):
    """The matrix with weights[i - j + shift] at (i, j). Only `wanted` rows are computed."""

    def __init__(self, weights: Array, shape: tuple[int, int], shift: int, wanted: range) -> None:
        self.shape, self._shift, self._wanted = shape, shift, wanted
        self.cost = _DENSE_COST * len(wanted) * min(len(weights), shape[1])
        self._weights = np.zeros(len(weights) + 2 * _ABREAST)
        self._weights[_ABREAST:-_ABREAST] = weights
        highest = shift + wanted.start
        lowest = highest - len(weights) + 1
        self._layout = np.array(
            [1, len(wanted), shape[1], _ABREAST + highest, 1, -1, lowest, highest]
        )

    def apply(self, source: Array, target: Array) -> None:
        _multiply(self._weights, self._layout, source, target[self._wanted.start :])

    def transposed(self) -> Operator:
        weights, (rows, columns) = self._weights[_ABREAST:-_ABREAST], self.shape
        shift = len(weights) - 1 - self._shift
        return _Toeplitz(weights[::-1], (columns, rows), shift, range(columns))


class _SideBySide(Operator):
    """[A B], or its transpose."""

    def __init__(self, first: Operator, second: Operator, stacked: bool = False) -> None:
        self._parts, self._stacked, self.cost = (first, second), stacked, first.cost + second.cost
        (rows, columns), (more_rows, more_columns) = first.shape, second.shape
        self.shape = (rows + more_rows, columns) if stacked else (rows, columns + more_columns)

    def apply(self, source: Array, target: Array) -> None:
        (first, second), (rows, columns) = self._parts, self._parts[0].shape
        if self._stacked:
            first.apply(source.copy(), target[:rows])
            second.apply(source, target[rows:])
            return
        target[:] = 0.0
        addend = np.zeros_like(target)
        first.apply(source[:columns], target)
        second.apply(source[columns:], addend)
        target += addend

    def transposed(self) -> Operator:
        first, second = self._parts
        return _SideBySide(first.transposed(), second.transposed(), not self._stacked)


class Convolution(Operator):
    """The full convolution of an array with constant `weights`, with itself, or with another.

    `lengths` are those of the one or two arrays, which follow each other.
    """

    def __init__(self, lengths: Sequence[int], weights: Array | None = None) -> None:
        other = lengths[-1] if weights is None else len(weights)
        self.shape = lengths[0] + other - 1, sum(lengths)
        self.cost = _DENSE_COST * sum(lengths) * other
        self._lengths, self._weights, self._wanted = lengths, weights, range(self.shape[0])

    def _by(self, weights: Array, length: int) -> Operator:
        return _Toeplitz(weights, (self.shape[0], length), 0, self._wanted)

    def _derivative(self, values: Array) -> Operator:
        length = self._lengths[0]
        if self._weights is not None:
            return self._by(self._weights, length)
        if len(self._lengths) == 1:
            return self._by(2.0 * values, length)
        first, second = (
            self._by(values[length:], length),
            self._by(values[:length], self._lengths[1]),
        )
        return _SideBySide(first, second)

    def derivative(self, slots: Array, inputs: Indices) -> Operator:
        return self._derivative(slots[inputs])

    def evaluate(self, source: Array, target: Array) -> Operator:
        derivative = self._derivative(source[:, 0])
        derivative.apply(source, target)
        if self._weights is None:  # a quadratic form's derivative along its argument is twice it
            target[:, 0] *= 0.5
        return derivative

    def restricted(self, needed: Mask) -> Operator:
        narrow, rows = copy.copy(self), np.flatnonzero(needed)
        narrow._wanted = range(rows[0], rows[-1] + 1)
        return narrow if self._weights is None else narrow._by(self._weights, self._lengths[0])

    def signature(self) -> tuple[Any, ...]:
        return tuple(self._lengths), None if self._weights is None else self._weights.tobytes()


@kernel
def _substitute(
    order: Indices, indptr: Indices, indices: Indices, weights: Array, scales: Array, panel: Array
) -> None:
    """For each row of `order` in turn: panel[row] = scale panel[row] + weights . panel."""
    for k in range(len(order)):
        entry, end = np.int64(indptr[k]), np.int64(indptr[k + 1])
        s0 = scales[k] * load(panel, order[k])
        s1 = s2 = s3 = filled(panel, 0.0)
        while entry + 4 <= end:
            s0 += load(weights, entry) * load(panel, indices[np.uint64(entry)])
            s1 += load(weights, entry + 1) * load(panel, indices[np.uint64(entry + 1)])
            s2 += load(weights, entry + 2) * load(panel, indices[np.uint64(entry + 2)])
            s3 += load(weights, entry + 3) * load(panel, indices[np.uint64(entry + 3)])
            entry += 4
        for rest in range(entry, end):
            s1 += load(weights, rest) * load(panel, indices[np.uint64(rest)])
        store(panel, order[k], (s0 + s1) + (s2 + s3))


class Substitution(Operator):
    """The inverse of the product of a lower and an upper triangular sparse matrix."""

    def __init__(self, lower: Any, upper: Any) -> None:
        self._factors, size = (lower, upper), lower.shape[0]
        forwards, backwards = np.arange(size), np.arange(size)[::-1]
        scales = 1.0 / np.concatenate([lower.diagonal(), upper.diagonal()[::-1]])
        rest = sp.tril(lower, -1, "csr"), sp.triu(upper, 1, "csr")[backwards]
        rows = sp.csr_array(sp.diags_array(-scales) @ sp.vstack(rest, format="csr"))
        rows.sort_indices()
        order = np.append(forwards, backwards).astype(np.uint32)
        self._arrays = (
            order,
            rows.indptr.astype(np.uint32),
            rows.indices.astype(np.uint32),
            rows.data,
            scales,
        )
        self.shape, self.cost = (size, size), _SPARSE_COST * rows.nnz

    def apply(self, source: Array, target: Array) -> None:
        target[:] = source
        _substitute(*self._arrays, target)

    def transposed(self) -> "Substitution":
        return Substitution(self._factors[1].T, self._factors[0].T)

    def signature(self) -> tuple[Any, ...]:
        return tuple(each.tobytes() for each in self._arrays)


class Columnwise(Operator):
    """A linear function of arrays of one shape, called on each column that is not zero."""

    def __init__(self, function: Callable[[Array], Array], shape: tuple[int, ...]) -> None:
        self._function, self._argument_shape = function, shape
        self.shape = function(np.zeros(shape)).size, math.prod(shape)
        self.cost = _CALL_COST + _CALL_COST_PER_ENTRY * self.shape[1]

    def apply(self, source: Array, target: Array) -> None:
        columns, results = source.T.copy(), aligned_zeros(LANES, self.shape[0])
        for k in np.flatnonzero(columns.any(axis=1)):
            results[k] = self._function(columns[k].reshape(self._argument_shape)).ravel()
        target[:] = results.T
