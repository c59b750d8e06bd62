"""The small, dense trust-region problem that is left when the nodes are eliminated."""

import math

import numpy as np

from msll_large._native.jit import inlined, kernel
from msll_large._native.lanes import LANES, filled, load, padded, store
from msll_large._typing import Array, Indices
from msll_large.linalg._householder import triangularize

_MAX_SOLVES = 12
_SLACK = 0.1  # of the radius


@inlined
def _damp(base: Array, work: Array, damping: Array, members: Indices, vector: Array) -> None:
    count = len(damping)
    for at in range(2 * count * work.shape[1] // LANES):
        store(
            work, at, load(base, at) if at < count * work.shape[1] // LANES else filled(work, 0.0)
        )
    for j in range(count):
        work[count + j, j] = damping[j]
    triangularize(work, 2 * count, count + 1, members, vector)


@kernel
def _compress(matrix: Array, base: Array, members: Indices, vector: Array, norms: Array) -> None:
    count = len(norms)
    for i in range(len(matrix)):
        for j in range(count):
            base[i, j] = matrix[i, j + 1]
        base[i, count] = matrix[i, 0]
    triangularize(base, len(matrix), count + 1, members, vector)
    for j in range(count):
        total = 0.0
        for i in range(j + 1):
            total += base[i, j] * base[i, j]
        norms[j] = math.sqrt(total)


@kernel
def _solve(
    base: Array, least: Array, scales: Array, radius: float, room: Array,
    work: Array, members: Indices, vectors: Array, x: Array,
) -> tuple[float, bool, bool]:  # fmt: skip
    """More's iteration on the damping. Variables that press against their bounds are held."""
    count, damping, held, other = len(x), vectors[1, : len(x)], vectors[2], vectors[3]
    for j in range(count):
        slope = 0.0
        for i in range(j + 1):
            slope += base[i, j] * base[i, count]
        held[j] = (
            1e100 if (room[0, j] >= 0 and slope > 0) or (room[1, j] <= 0 and slope < 0) else 0.0
        )
    weight = moved = 0.0
    for turn in range(_MAX_SOLVES):
        for j in range(count):
            damping[j] = math.sqrt(least[j] ** 2 + weight / scales[j] ** 2) + held[j]
        _damp(base, work, damping, members, vectors[0])
        moved = bend = 0.0
        for j in range(count - 1, -1, -1):
            total = work[j, count]
            for k in range(j + 1, count):
                total += work[j, k] * x[k]
            x[j] = 0.0 if held[j] else -total / work[j, j]
            moved += (x[j] / scales[j]) ** 2
        moved = math.sqrt(moved)
        if not moved > (1 + _SLACK) * radius or turn == _MAX_SOLVES - 1:
            break
        for j in range(count):  # Newton's method on 1 / moved rises to the root from below
            total = x[j] / scales[j] ** 2 / moved
            for k in range(j):
                total -= work[k, j] * other[k]
            other[j] = total / work[j, j]
            bend += other[j] ** 2
        weight += (moved / radius - 1) / bend
    inside = True
    for j in range(count):
        inside &= room[0, j] <= x[j] <= room[1, j]
        damping[j] = math.sqrt(least[j] ** 2 + weight / scales[j] ** 2)
    return moved, weight > 0, inside


@kernel
def _triangle(base: Array, work: Array, members: Indices, vectors: Array, count: int) -> None:
    _damp(base, work, vectors[1, :count], members, vectors[0])


class TrustProblem:
    """Least squares on `matrix` @ [1, x], factored once."""

    def __init__(self, matrix: Array) -> None:
        self._count = count = matrix.shape[1] - 1
        rows, width = max(len(matrix), 2 * count + 1), padded(count + 1)
        self._base, self._work = (
            np.zeros((max(len(matrix), count + 1), width)),
            np.empty((2 * count + 1, width)),
        )
        self._members, self._vectors = np.empty(rows, np.int64), np.empty((4, rows))
        #: The norms of the columns.
        self.norms = np.empty(count)
        _compress(matrix, self._base, self._members, self._vectors[0], self.norms)

    @property
    def jacobian(self) -> Array:
        """A square matrix with the same normal matrix."""
        return self._base[: self._count, : self._count]

    def solve(
        self, damping: Array, scales: Array, radius: float, room: Array
    ) -> tuple[Array, float, bool, bool]:
        """Minimise with the added cost |damping x|^2, within |x / scales| <= radius.

        Returns x, |x / scales|, whether the radius binds, and whether x is between room[0] and
        room[1]. If it is not, `triangle` gives the problem to solve under those bounds.
        """
        x = np.empty(self._count)
        return x, *_solve(
            self._base, damping, scales, radius, room, self._work, self._members, self._vectors, x
        )

    def triangle(self) -> Array:
        """[R, r] of the problem with the damping that the last `solve` found."""
        _triangle(self._base, self._work, self._members, self._vectors, self._count)
        return self._work[: self._count, : self._count + 1]
