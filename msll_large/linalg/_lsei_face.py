"""Least squares on one face of a polyhedron, by orthogonal elimination.

On a face the equalities and a working set of inequalities hold exactly. Working bounds fix their
variables. The other rows E are factored as E' = [Y Z] [R; 0]: the constraints set the part of x
along Y, and the part along Z solves an unconstrained problem in AZ (the method of Lawson and
Hanson). LAPACK is called directly because SciPy's wrappers cost more than the arithmetic here.
"""

from collections.abc import Sequence

import numpy as np
from scipy.linalg import lapack

from msll_large._typing import Array, Indices

EPS = float(np.finfo(np.float64).eps)
# A constraint this close to the span of the others, after equilibration, is redundant.
_DEPENDENCE_TOLERANCE = 1e-12
# Above this pivot, rows are independent under any scaling that matters.
_SAFE_PIVOT = 1e-6
# Ill-conditioned constraints raise the rank tolerance for AZ, but never beyond this.
_LARGEST_RANK_TOLERANCE = 1e-10
# The fit to the logarithms leaves a common factor free; the ridge settles it.
_LOG_FIT_RIDGE = 1e-6
_LARGEST_LOG_SCALE = 150.0
_BALANCING_SWEEPS = 4
_BLOCK_SIZE = 32


def largest_entries(matrix: Array, axis: int) -> Array:
    """The largest magnitudes along `axis`, with 1 for a line of zeros, so they can divide."""
    sizes: Array = np.abs(matrix).max(axis=axis, initial=0.0)
    sizes[sizes == 0.0] = 1.0
    return sizes


def solve_upper(triangle: Array, right: Array, *, transposed: bool = False) -> Array:
    """Solve with the upper triangle of a square matrix, which may be empty."""
    if right.size == 0:
        return np.zeros(right.shape)
    solution: Array = lapack.dtrtrs(triangle, right, trans=int(transposed))[0]
    return solution


class PivotedQR:
    """The factorisation matrix[:, order] = QR, with the magnitudes of R's diagonal in `pivots`."""

    def __init__(self, matrix: Array) -> None:
        self.packed, self._tau = matrix, np.zeros(0)
        self.order: Indices = np.arange(matrix.shape[1])
        if matrix.size:
            workspace = _BLOCK_SIZE * (matrix.shape[1] + 1)
            self.packed, order, self._tau, _, _ = lapack.dgeqp3(matrix, lwork=workspace)
            self.order = order - 1
        self.pivots: Array = np.abs(self.packed.diagonal())

    def rank(self, tolerance: float) -> int:
        """The number of pivots above an absolute tolerance."""
        return int(np.count_nonzero(self.pivots > tolerance))

    def apply_q(self, block: Array, *, transposed: bool = False) -> Array:
        """Q or Q' times a two-dimensional block."""
        if self._tau.size == 0:
            return block
        reflectors = self.packed[:, : self._tau.size]
        workspace = _BLOCK_SIZE * max(block.shape[1], 1)
        mode = "T" if transposed else "N"
        product: Array = lapack.dormqr("L", mode, reflectors, self._tau, block, workspace)[0]
        return product


def balancing_scales(rows: Array) -> Array:
    """Column divisors that even out a matrix whose rows may be rescaled; 0 for a zero column."""
    present = rows != 0.0
    if not present.any():
        return np.zeros(rows.shape[1])
    # A least-squares fit to the logarithms undoes any change of units (Curtis and Reid) ...
    logs = np.log(np.abs(rows), where=present, out=np.zeros(rows.shape))
    shares = present / np.maximum(present.sum(axis=1), 1)[:, None]
    laplacian = np.diag(present.sum(axis=0) + _LOG_FIT_RIDGE) - present.T @ shares
    scales: Array = np.linalg.solve(laplacian, logs.sum(axis=0) - logs.sum(axis=1) @ shares)
    scales = np.exp(np.clip(scales, -_LARGEST_LOG_SCALE, _LARGEST_LOG_SCALE))
    # ... but is swayed by negligible entries, which evening out the sums (Sinkhorn) is not.
    magnitudes = np.abs(rows[present.any(axis=1)])
    is_used = present.any(axis=0)
    magnitudes = magnitudes[:, is_used] / largest_entries(magnitudes, 1)[:, None]
    for _ in range(_BALANCING_SWEEPS):
        scales[is_used] = (1.0 / (magnitudes @ (1.0 / scales[is_used]))) @ magnitudes
        scales /= scales[is_used].max()
    return np.where(is_used, scales, 0.0)


def balanced(rows: Array) -> Array:
    """`rows` with its columns divided by their balancing scales."""
    scales = balancing_scales(rows)
    return rows / np.where(scales > 0.0, scales, 1.0)


def independent_rows(rows: Array) -> Indices:
    """A largest independent set of rows, whatever their units and those of the variables."""
    factors = PivotedQR(rows.T / largest_entries(rows, 1))
    if factors.rank(_SAFE_PIVOT) < len(rows):
        rows = balanced(rows)
        factors = PivotedQR(rows.T / largest_entries(rows, 1))
    return np.sort(factors.order[: factors.rank(_DEPENDENCE_TOLERANCE)])


class Polyhedron:
    """The set Cx = d, Gx >= h. The rows of C are independent, and no row is zero."""

    def __init__(self, C: Array, d: Array, G: Array, h: Array) -> None:
        self.equality_sizes = largest_entries(C, 1)
        self.inequality_sizes = largest_entries(G, 1)
        self.C, self.d = C / self.equality_sizes[:, None], d / self.equality_sizes
        self.G, self.h = G / self.inequality_sizes[:, None], h / self.inequality_sizes
        self._magnitudes = np.abs(self.G)
        self.is_bound = (G != 0.0).sum(axis=1) == 1
        self.bounded_variable = self._magnitudes.argmax(axis=1)

    def violated(self, x: Array) -> Indices:
        """The inequalities that x breaks by more than the rounding error of evaluating them."""
        rounding = 16 * EPS * (self._magnitudes @ np.abs(x))
        return (self.G @ x + rounding < self.h).nonzero()[0]


class Face:
    """The points where the equalities and the `working` inequalities hold exactly.

    Nothing but `independent` is meaningful when that is false. Otherwise `origin` is the shortest
    point of the face, and `dimension` the number of directions within it.
    """

    def __init__(self, polyhedron: Polyhedron, working: Sequence[int]) -> None:
        self.polyhedron = polyhedron
        self.working = list(working)
        indices = np.array(working, dtype=np.intp)
        is_bound = polyhedron.is_bound[indices]
        self._bounds, self._general = indices[is_bound], indices[~is_bound]
        self._fixed = polyhedron.bounded_variable[self._bounds]
        self._signs = polyhedron.G[self._bounds, self._fixed]

        size = polyhedron.G.shape[1]
        self.origin = np.zeros(size)
        self.origin[self._fixed] = self._signs * polyhedron.h[self._bounds]
        is_free = np.ones(size, dtype=bool)
        is_free[self._fixed] = False
        self._free = is_free.nonzero()[0]
        self._row_count = len(polyhedron.d) + len(self._general)
        self.dimension = len(self._free) - self._row_count
        self.independent = self.dimension >= 0 and len(self._free) + len(self._fixed) == size
        self.condition = 1.0
        if self.independent and self._row_count:
            self._eliminate_rows()

    def _eliminate_rows(self) -> None:
        polyhedron, count = self.polyhedron, self._row_count
        self._rows = np.concatenate([polyhedron.C, polyhedron.G[self._general]])
        values = np.concatenate([polyhedron.d, polyhedron.h[self._general]])
        rows = self._rows[:, self._free]
        self._row_sizes = largest_entries(rows, 1)
        rows /= self._row_sizes[:, None]
        # With its rows in falling order of size, Householder QR is accurate for the small ones too.
        by_size = np.argsort(-np.abs(rows).max(axis=0), kind="stable")
        self._free = self._free[by_size]
        factors = PivotedQR(rows.T[by_size])
        smallest = factors.pivots.min()
        if smallest == 0.0 or (smallest < _SAFE_PIVOT and len(independent_rows(rows)) < count):
            self.independent = False
            return
        self.condition = float(factors.pivots[0] / smallest)
        q = factors.apply_q(np.eye(len(self._free)))
        self._range, self._null = q[:, :count], q[:, count:]
        self._triangle, self._order = factors.packed[:count], factors.order
        missing = ((values - self._rows @ self.origin) / self._row_sizes)[self._order]
        self.origin[self._free] = self._range @ solve_upper(
            self._triangle, missing, transposed=True
        )

    def restrict(self, matrix: Array) -> Array:
        """matrix @ Z, where the orthonormal columns of Z span the directions within the face."""
        columns = matrix[:, self._free]
        return columns @ self._null if self._row_count else columns

    def expand(self, coordinates: Array) -> Array:
        """Z @ coordinates."""
        vectors = np.zeros((len(self.origin), *coordinates.shape[1:]))
        vectors[self._free] = self._null @ coordinates if self._row_count else coordinates
        return vectors

    def multipliers(self, gradient: Array) -> tuple[Array, Array]:
        """(lam, mu) with gradient = C'lam + G'mu, and mu zero outside the working set."""
        equality_count = len(self.polyhedron.d)
        of_rows = np.zeros(self._row_count)
        mu = np.zeros(len(self.polyhedron.h))
        if self._row_count:
            of_rows[self._order] = solve_upper(self._triangle, gradient[self._free] @ self._range)
            of_rows /= self._row_sizes
            mu[self._general] = of_rows[equality_count:]
            gradient = gradient - of_rows @ self._rows
        mu[self._bounds] = self._signs * gradient[self._fixed]
        return of_rows[:equality_count], mu


class FaceMinimum:
    """The shortest `x` that minimises |Ax - b| on a face; `rank` is that of A within the face.

    The columns of A must be zero or have about unit norm. The rank tolerance is absolute, since
    AZ may be nothing but rounding error.
    """

    def __init__(self, A: Array, b: Array, face: Face, rank_tolerance: float) -> None:
        self.face = face
        self.factors = factors = PivotedQR(face.restrict(A))
        tolerance = min(rank_tolerance * face.condition, _LARGEST_RANK_TOLERANCE)
        self.rank = rank = factors.rank(tolerance)
        right = factors.apply_q((b - A @ face.origin)[:, None], transposed=True)[:rank, 0]
        coordinates = np.zeros(face.dimension)
        if rank == face.dimension:
            coordinates[factors.order] = solve_upper(factors.packed[:rank], right)
        elif rank:
            # A second factorisation, from the right, completes the orthogonal decomposition.
            rows = PivotedQR(np.triu(factors.packed[:rank]).T)
            padded = np.zeros((face.dimension, 1))
            padded[:rank, 0] = solve_upper(rows.packed[:rank], right[rows.order], transposed=True)
            coordinates[factors.order] = rows.apply_q(padded)[:, 0]
        self.x: Array = face.origin + face.expand(coordinates)

    def flat_directions(self) -> Array:
        """A basis of the directions within the face that leave Ax unchanged."""
        rank, packed, order = self.rank, self.factors.packed, self.factors.order
        basis = np.zeros((self.face.dimension, self.face.dimension - rank))
        basis[order[:rank]] = -solve_upper(packed[:rank, :rank], packed[:rank, rank:])
        basis[order[rank:]] = np.eye(basis.shape[1])
        return self.face.expand(basis)
