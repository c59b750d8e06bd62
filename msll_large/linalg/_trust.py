"""The trust-region problem that is left when the nodes are eliminated.

Its unknowns come in *groups*, one for each experiment's own, and last those that all share. A row
involves one group and the shared unknowns, and is stored as just those entries. The triangular
factor keeps that form, so the work is linear in the number of groups.
"""

import math

import numpy as np

from msll_large._native.jit import inlined, kernel, subroutine
from msll_large._native.lanes import LANES, padded, store
from msll_large._typing import Array, Indices
from msll_large.linalg._householder import triangularize

_MAX_SOLVES = 12
_SLACK = 0.1  # of the radius


@inlined
def _sizes(starts: Indices, group: int) -> tuple[int, int]:
    """How many own unknowns a group's rows involve, and how many with the shared ones."""
    own = starts[group + 1] - starts[group] if group < len(starts) - 2 else 0
    return own, own + starts[-1] - starts[-2]


@inlined
def _unknown(starts: Indices, group: int, own: int, column: int) -> int:
    return starts[group] + column if column < own else starts[-2] + column - own


@subroutine
def _factor(
    rows: Array, edges: Indices, starts: Indices, damping: Array, out: Array,
    work: Array, members: Indices, vector: Array,
) -> None:  # fmt: skip
    """The triangle of the rows and the damping, with a last row that holds only the residual."""
    shared, first_shared = starts[-1] - starts[-2], starts[-2]
    for i in range(first_shared, len(out)):
        for c in range(shared + 1):
            out[i, c] = 0.0
    for group in range(len(starts) - 1):
        own, width = _sizes(starts, group)
        given, damped = edges[group + 1] - edges[group], starts[group + 1] - starts[group]
        used = max(given + damped + shared + 1, width + 1)
        for at in range(used * work.shape[1] // LANES):
            store(work, at, 0.0)
        for i in range(given):
            row = rows[edges[group] + i]
            work[i, width] = row[0]
            for c in range(width):
                work[i, c] = row[1 + c]
        for j in range(damped):
            work[given + j, j] = damping[starts[group] + j]
        for i in range(shared + 1):  # what the groups so far say of the shared unknowns
            work[given + damped + i, width] = out[first_shared + i, 0]
            for c in range(i, shared):
                work[given + damped + i, own + c] = out[first_shared + i, 1 + c]
        triangularize(work, used, width + 1, members, vector)
        for i in range(width + 1):
            row, skipped = out[_unknown(starts, group, own, i)], 0 if i < own else own
            row[0] = work[i, width]
            for c in range(skipped, width):
                row[1 + c - skipped] = work[i, c]


@kernel
def _compress(
    rows: Array, edges: Indices, starts: Indices, base: Array,
    work: Array, members: Indices, vectors: Array, norms: Array, slopes: Array,
) -> None:  # fmt: skip
    """`norms` and `slopes` start as zeros."""
    _factor(rows, edges, starts, norms, base, work, members, vectors[0])
    for group in range(len(starts) - 1):
        own, width = _sizes(starts, group)
        for i in range(starts[group], starts[group + 1]):
            for c in range(i - starts[group], width):
                j = _unknown(starts, group, own, c)
                norms[j] += base[i, 1 + c] ** 2
                slopes[j] += base[i, 1 + c] * base[i, 0]
    for j in range(len(norms)):
        norms[j] = math.sqrt(norms[j])


@inlined
def _back_substitute(factor: Array, starts: Indices, held: Array, x: Array) -> None:
    for group in range(len(starts) - 2, -1, -1):
        own, width = _sizes(starts, group)
        for i in range(starts[group + 1] - 1, starts[group] - 1, -1):
            diagonal, total = i - starts[group], factor[i, 0]
            for c in range(diagonal + 1, width):
                total += factor[i, 1 + c] * x[_unknown(starts, group, own, c)]
            x[i] = 0.0 if held[i] else -total / factor[i, 1 + diagonal]


@inlined
def _inverse_norm(factor: Array, starts: Indices, load: Array) -> float:
    """The squared norm of R'^-1 load. Overwrites `load`."""
    squares = 0.0
    for group in range(len(starts) - 1):
        own, width = _sizes(starts, group)
        for i in range(starts[group], starts[group + 1]):
            diagonal = i - starts[group]
            if load[i] == 0.0:
                continue
            value = load[i] / factor[i, 1 + diagonal]
            squares += value * value
            for c in range(diagonal + 1, width):
                load[_unknown(starts, group, own, c)] -= factor[i, 1 + c] * value
    return squares


@kernel
def _solve(
    base: Array, starts: Indices, slopes: Array, least: Array, scales: Array, radius: float,
    room: Array, factor: Array, work: Array, members: Indices, vectors: Array, x: Array,
) -> tuple[float, bool, bool]:  # fmt: skip
    """More's iteration on the damping. Variables that press against their bounds are held."""
    count, damping, held, load = len(x), vectors[1], vectors[2], vectors[3]
    for j in range(count):
        presses = (room[0, j] >= 0 and slopes[j] > 0) or (room[1, j] <= 0 and slopes[j] < 0)
        held[j] = 1e100 if presses else 0.0
    weight = moved = 0.0
    for turn in range(_MAX_SOLVES):
        for j in range(count):
            damping[j] = math.sqrt(least[j] ** 2 + weight / scales[j] ** 2) + held[j]
        _factor(base, starts, starts, damping, factor, work, members, vectors[0])
        _back_substitute(factor, starts, held, x)
        moved = 0.0
        for j in range(count):
            moved += (x[j] / scales[j]) ** 2
        moved = math.sqrt(moved)
        if not moved > (1 + _SLACK) * radius or turn == _MAX_SOLVES - 1:
            break
        for j in range(count):  # Newton's method on 1 / moved rises to the root from below
            load[j] = x[j] / scales[j] ** 2 / moved
        weight += (moved / radius - 1) / _inverse_norm(factor, starts, load)
    inside = True
    for j in range(count):
        inside &= room[0, j] <= x[j] <= room[1, j]
        damping[j] = math.sqrt(least[j] ** 2 + weight / scales[j] ** 2)
    return moved, weight > 0, inside


@kernel
def _variances(
    base: Array, starts: Indices, damping: Array, factor: Array, work: Array, members: Indices,
    vectors: Array, variances: Array,
) -> None:  # fmt: skip
    _factor(base, starts, starts, damping, factor, work, members, vectors[0])
    load = vectors[3]
    for j in range(len(variances)):
        for i in range(len(variances)):
            load[i] = 1.0 if i == j else 0.0
        variances[j] = _inverse_norm(factor, starts, load)


@kernel
def _expand(factor: Array, starts: Indices, dense: Array) -> None:
    for group in range(len(starts) - 1):
        own, width = _sizes(starts, group)
        for i in range(starts[group], starts[group + 1]):
            dense[i, -1] = factor[i, 0]
            for c in range(i - starts[group], width):
                dense[i, _unknown(starts, group, own, c)] = factor[i, 1 + c]
    dense[-1, -1] = factor[-1, 0]


class TrustProblem:
    """Least squares, factored once.

    Group g has the unknowns from starts[g] and the `rows` from edges[g], each up to the next
    group's. A row is [residual, slopes by the group's unknowns, slopes by the last group's].
    """

    def __init__(self, rows: Array, edges: Indices, starts: Indices) -> None:
        self._starts, count, width = starts, starts.item(-1), rows.shape[1]
        height = len(rows) + 3 * width  # enough for any group in _factor
        self._base, self._damped = np.zeros((count + 1, width)), np.zeros((count + 1, width))
        self._scratch = (
            np.empty((height, padded(width))),
            np.empty(height, np.int64),
            np.empty((4, max(height, count))),
        )
        #: `norms` are those of the columns.
        self.norms, self._slopes = np.zeros(count), np.zeros(count)
        _compress(rows, edges, starts, self._base, *self._scratch, self.norms, self._slopes)

    def solve(
        self, damping: Array, scales: Array, radius: float, room: Array
    ) -> tuple[Array, float, bool, bool]:
        """Minimise with the added cost |damping x|^2, within |x / scales| <= radius.

        Returns x, |x / scales|, whether the radius binds, and whether x is between room[0] and
        room[1]. If it is not, `damped_triangle` gives the problem to solve under those bounds.
        """
        x = np.empty(len(self.norms))
        return x, *_solve(
            self._base, self._starts, self._slopes, damping, scales, radius, room, self._damped,
            *self._scratch, x,
        )  # fmt: skip

    def variances(self, damping: Array) -> Array:
        """The diagonal of the inverse of the normal matrix, with the added cost |damping x|^2."""
        variances = np.empty(len(self.norms))
        _variances(self._base, self._starts, damping, self._damped, *self._scratch, variances)
        return variances

    def triangle(self) -> Array:
        """The dense triangle [[R, r], [0, the least residual]]."""
        return self._dense(self._base)

    def damped_triangle(self) -> Array:
        """[R, r] with the damping that the last `solve` found."""
        count = len(self.norms)
        damping, room = self._scratch[2][1, :count].copy(), np.full((2, count), [[-1.0], [1.0]])
        self.solve(damping, np.ones(count), math.inf, room)  # again, with nothing held
        return self._dense(self._damped)[:-1]

    def _dense(self, factor: Array) -> Array:
        dense = np.zeros((len(factor), len(factor)))
        _expand(factor, self._starts, dense)
        return dense
