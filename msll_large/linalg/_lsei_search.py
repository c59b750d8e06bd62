"""The search for the face of a polyhedron on which |Ax - b| is least.

It is a primal active-set method, after Stoer: walk toward the minimum on the current face, take
up the first inequality in the way, and at the minimum release one whose multiplier is negative.
Each change costs a factorisation, so the search starts from the face that the dual problem
suggests. That is nearly always the last one.
"""

import math

import numpy as np
from scipy.optimize import nnls

from msll_large._typing import Array
from msll_large.linalg._lsei_face import (
    EPS,
    Face,
    FaceMinimum,
    PivotedQR,
    Polyhedron,
    largest_entries,
    solve_upper,
)

# Makes a rank-deficient problem strictly convex, for the guess only.
_GUESS_RIDGE = 1e-6
# Entries of a flat direction below this share of its largest are rounding error.
_FLAT_NOISE = 1e-12
# Shortening x in the caller's units may lengthen it in ours, which costs digits of the residual.
_LARGEST_GROWTH = 1e4


class FaceSearch:
    """Minimises |Ax - b| over a polyhedron. The columns of A are zero or of about unit norm."""

    def __init__(self, A: Array, b: Array, polyhedron: Polyhedron) -> None:
        rows, size = A.shape
        self._rank_tolerance = 16 * EPS * (size + math.sqrt(rows))
        if rows > 4 * size and len(polyhedron.h):
            # Every face sees a tall A only through its triangular factor.
            factors = PivotedQR(A)
            b = factors.apply_q(b[:, None], transposed=True)[:size, 0]
            A = np.empty((size, size))
            A[:, factors.order] = np.triu(factors.packed[:size])
        self.A, self.b, self.polyhedron = A, b, polyhedron
        self.iterations = 0

    def minimise_on(self, face: Face) -> FaceMinimum:
        """The minimum on one face, regardless of the other inequalities."""
        self.iterations += 1
        return FaceMinimum(self.A, self.b, face, self._rank_tolerance)

    def multipliers(self, minimum: FaceMinimum) -> tuple[Array, Array]:
        """The multipliers of the polyhedron's equalities and inequalities."""
        return minimum.face.multipliers((self.A @ minimum.x - self.b) @ self.A)

    def guess(self, relaxed: FaceMinimum) -> FaceMinimum | None:
        """A feasible minimum on a likely face, given the minimum under the equalities alone.

        With AZ = QR and x = relaxed.x + Z R^-1 u, the problem is to find the shortest feasible u.
        Its dual is non-negative least squares (Lawson and Hanson), whose support is the active
        set. R^-1 amplifies rounding error, so nothing but that support is kept.
        """
        face, factors, G = relaxed.face, relaxed.factors, self.polyhedron.G
        if face.dimension == 0:
            return None
        if relaxed.rank < face.dimension:
            ridge = _GUESS_RIDGE * np.eye(face.dimension)
            factors = PivotedQR(np.concatenate([face.restrict(self.A), ridge]))
        normals = solve_upper(
            factors.packed[: face.dimension], face.restrict(G).T[factors.order], transposed=True
        )
        sizes = largest_entries(normals, 0)
        distances = (self.polyhedron.h - G @ relaxed.x) / sizes
        farthest = distances.max()
        if not farthest > EPS**2 * -distances.min():
            return None
        dual = np.concatenate([normals / sizes, distances[None] / farthest])
        last = np.zeros(len(dual))
        last[-1] = 1.0
        try:
            weights = nnls(dual, last)[0]
        except (RuntimeError, ValueError):  # Its iteration limit, or overflow in the transform.
            return None
        likely = Face(self.polyhedron, weights.nonzero()[0].tolist())
        if not likely.independent:
            return None
        minimum = self.minimise_on(likely)
        violated = set(self.polyhedron.violated(minimum.x).tolist())
        return minimum if violated.issubset(likely.working) else None

    def descend(self, x: Array, minimum: FaceMinimum) -> FaceMinimum:
        """The optimum, from a feasible x on the face of `minimum`."""
        released: dict[frozenset[int], list[int]] = {}
        cycling = False
        limit = 100 + 50 * (len(x) + len(self.polyhedron.h))
        for _ in range(limit):
            obstacle = self._first_obstacle(x, minimum.x, minimum.face)
            if obstacle is not None:
                x, face = obstacle
                minimum = self.minimise_on(face)
                continue
            x, working = minimum.x, minimum.face.working
            mu = self.multipliers(minimum)[1]
            if not cycling and frozenset(working) in released:
                # Bland's rule, the lowest index first, is slow but leaves any degenerate vertex.
                cycling = True
                released.clear()
            # Under that rule, only a multiplier that is rounding error can lead back to its face.
            tried = released.setdefault(frozenset(working), [])
            mu[tried] = 0.0
            noise = 4 * EPS * (np.abs(self.b).sum() + np.abs(self.A @ x).sum())
            negative = (mu < -noise).nonzero()[0]
            if len(negative) == 0:
                return minimum
            leaving = int(negative[0] if cycling else mu.argmin())
            tried.append(leaving)
            face = Face(self.polyhedron, [row for row in working if row != leaving])
            if face.independent:
                minimum = self.minimise_on(face)
        raise np.linalg.LinAlgError(
            f"lsei found no optimal active set in {limit} changes; "
            "look for rows of C and G that are nearly, but not exactly, dependent"
        )

    def shorten(self, minimum: FaceMinimum, scales: Array) -> tuple[Array, Face]:
        """Move an optimum, with Ax unchanged, to the least |x / scales| on its final face."""
        x = minimum.x
        for _ in range(len(x)):
            if minimum.rank == minimum.face.dimension:
                break
            target = _shortest_point(x, minimum.flat_directions(), scales)
            if not np.abs(target).max() <= _LARGEST_GROWTH * np.abs(x).max():
                break
            obstacle = self._first_obstacle(x, target, minimum.face)
            if obstacle is None:
                return target, minimum.face
            x, face = obstacle
            minimum = self.minimise_on(face)
        return x, minimum.face

    def _first_obstacle(self, x: Array, target: Array, face: Face) -> tuple[Array, Face] | None:
        """Where the way from x to `target` leaves the polyhedron, and the smaller face there."""
        polyhedron = self.polyhedron
        violated = polyhedron.violated(target)
        if len(violated) == 0:
            return None
        G, h = polyhedron.G[violated], polyhedron.h[violated]
        room = np.maximum(G @ x - h, 0.0)
        fractions = room / (room + np.maximum(h - G @ target, np.finfo(np.float64).tiny))
        for position in np.argsort(fractions, kind="stable"):
            row = int(violated[position])
            if row in face.working:
                continue
            smaller = Face(polyhedron, [*face.working, row])
            # A dependent row is constant on the face. As x meets it, this is rounding error.
            if smaller.independent:
                return x + fractions[position] * (target - x), smaller
        return None


def _shortest_point(x: Array, directions: Array, scales: Array) -> Array:
    """The point of x + span(directions) with the least |point / scales|."""
    count = directions.shape[1]
    # In echelon form, an entry that should be zero shows as tiny. Left in, it would pass for a
    # way to shrink a variable that is large in the caller's units.
    echelon = PivotedQR(directions.T)
    basis = np.empty_like(directions)
    basis[echelon.order[:count]] = np.eye(count)
    basis[echelon.order[count:]] = solve_upper(
        echelon.packed[:, :count], echelon.packed[:, count:]
    ).T
    basis[np.abs(basis) < _FLAT_NOISE] = 0.0
    moving = np.flatnonzero(basis.any(axis=1))
    moving = moving[np.argsort(scales[moving])]
    factors = PivotedQR(basis[moving] / scales[moving, None])
    right = factors.apply_q((x / scales)[moving, None], transposed=True)[:count, 0]
    shortest: Array = x - basis[:, factors.order] @ solve_upper(factors.packed[:count], right)
    return shortest
