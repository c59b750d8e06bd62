"""Linear least squares with equality and inequality constraints: checks, scaling and the result."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike
from scipy.linalg import blas
from scipy.sparse import issparse

from msll_large._typing import Array, Indices
from msll_large.linalg._lsei_face import Face, Polyhedron, largest_entries
from msll_large.linalg._lsei_feasible import (
    InfeasibleError,
    constraint_scales,
    essential_equalities,
    feasible_point,
    simple_bounds,
)
from msll_large.linalg._lsei_search import FaceSearch

__all__ = ["InfeasibleError", "LseiResult", "lsei"]


@dataclass(frozen=True, eq=False)
class LseiResult:
    """The solution of `lsei`.

    Attributes
    ----------
    x
        The minimiser.
    residual_norm
        `|Ax - b|`.
    equality_multipliers, inequality_multipliers
        lam and mu >= 0, one for each row of C and of G, with A'(Ax - b) = C'lam + G'mu.
        A redundant row gets 0.
    active
        The rows of G held as equalities, in rising order. They are independent of each other and
        of C, so a row that merely repeats them is left out, although it has no slack either.
    rank
        The numerical rank of A stacked on C. It is len(x) if these two alone determine x.
    iterations
        The number of equality-constrained problems solved.
    """

    x: Array
    residual_norm: float
    equality_multipliers: Array
    inequality_multipliers: Array
    active: Indices
    rank: int
    iterations: int


def lsei(
    A: ArrayLike,
    b: ArrayLike,
    C: ArrayLike | None = None,
    d: ArrayLike | None = None,
    G: ArrayLike | None = None,
    h: ArrayLike | None = None,
) -> LseiResult:
    """Minimise `|Ax - b|` subject to Cx = d and Gx >= h.

    Equalities are removed by orthogonal elimination and inequalities by an active-set method.
    Any matrix may be rank deficient or have no rows; a sparse one is made dense. A row of G with
    one entry is a simple bound, which x meets exactly.

    Ranks are decided after scaling, so they depend neither on the units of x nor on those of the
    constraints: a tiny column of A counts in full, and only a zero column is ignored. Where the
    minimiser is not unique, x is the one of least Euclidean norm on the final face, unless
    reaching it across columns of very different sizes would cost the residual four digits.

    Raises
    ------
    InfeasibleError
        If no x meets the constraints. It lists rows that contradict each other.
    ValueError
        If an argument has the wrong shape, or an entry that is not a finite real number.
    """
    A, b = _checked_system("A", A, "b", b, None)
    C, d = _checked_system("C", C, "d", d, A.shape[1])
    G, h = _checked_system("G", G, "h", h, A.shape[1])

    equalities = essential_equalities(C, d)
    inequalities = _nonzero_inequalities(G, h)
    scales = _variable_scales(A, C, G)
    polyhedron = Polyhedron(
        C[equalities] / scales, d[equalities], G[inequalities] / scales, h[inequalities]
    )
    search = FaceSearch(A / scales, b, polyhedron)
    try:
        scaled_x, face, rank, lam, mu = _solve(search, scales)
    except InfeasibleError as error:
        raise InfeasibleError(
            equalities[list(error.equalities)], inequalities[list(error.inequalities)]
        ) from None

    x = scaled_x / scales
    equality_multipliers, inequality_multipliers = np.zeros(len(d)), np.zeros(len(h))
    equality_multipliers[equalities] = lam / polyhedron.equality_sizes
    inequality_multipliers[inequalities] = np.maximum(mu, 0.0) / polyhedron.inequality_sizes
    return LseiResult(
        x=x,
        residual_norm=float(blas.dnrm2(A @ x - b)) if len(b) else 0.0,
        equality_multipliers=equality_multipliers,
        inequality_multipliers=inequality_multipliers,
        active=inequalities[sorted(face.working)],
        rank=rank,
        iterations=search.iterations,
    )


def _solve(search: FaceSearch, scales: Array) -> tuple[Array, Face, int, Array, Array]:
    """The scaled problem's minimiser, its face, the rank, and the two kinds of multipliers."""
    polyhedron = search.polyhedron
    equalities = Face(polyhedron, [])
    if not equalities.independent:
        raise np.linalg.LinAlgError(
            "the rows of C are too nearly dependent to solve, yet too different to count as "
            "repeats; remove the rows that follow from the others"
        )
    optimum = relaxed = search.minimise_on(equalities)
    rank = len(polyhedron.d) + relaxed.rank
    if len(polyhedron.violated(relaxed.x)):
        guess = search.guess(relaxed)
        if guess is not None:
            optimum = search.descend(guess.x, guess)
        else:
            start, iterations = feasible_point(polyhedron, *simple_bounds(polyhedron))
            search.iterations += iterations
            optimum = search.descend(start, relaxed)
    x, face = search.shorten(optimum, scales)
    if ((polyhedron.G @ x < polyhedron.h) & polyhedron.is_bound).any():
        x = np.clip(x, *simple_bounds(polyhedron))
    return x, face, rank, *search.multipliers(optimum)


def _variable_scales(A: Array, C: Array, G: Array) -> Array:
    """Powers of two, which divide without rounding, near the norms of the columns of A."""
    scales = largest_entries(A, 0)  # Dividing by these first keeps the squares in range.
    unit = A / scales
    scales *= np.sqrt(np.einsum("ij,ij->j", unit, unit))
    if not scales.all():
        # A variable absent from A takes its size from those that the constraints tie it to.
        tied = constraint_scales(C, G)
        in_both = (scales > 0.0) & (tied > 0.0)
        ratio = np.median(scales[in_both] / tied[in_both]) if in_both.any() else 1.0
        scales = np.where(scales > 0.0, scales, ratio * tied)
    powers: Array = np.ldexp(1.0, np.frexp(scales)[1])  # 1 for a variable that is nowhere.
    return powers


def _nonzero_inequalities(G: Array, h: Array) -> Indices:
    """The rows of G that involve x. Raises if another one reads 0 >= h with h positive."""
    involves_x = G.any(axis=1)
    impossible = ((h > 0.0) & ~involves_x).nonzero()[0]
    if len(impossible):
        raise InfeasibleError(inequalities=impossible[:1])
    return np.flatnonzero(involves_x)


def _checked_system(
    name: str,
    matrix: ArrayLike | None,
    vector_name: str,
    vector: ArrayLike | None,
    columns: int | None,
) -> tuple[Array, Array]:
    """A matrix and its right-hand side as float arrays; `columns` is None for the objective."""
    if matrix is None and vector is None and columns is not None:
        return np.zeros((0, columns)), np.zeros(0)
    if matrix is None or vector is None:
        absent = name if matrix is None else vector_name
        raise ValueError(f"{absent} is None, but {name} and {vector_name} must be given together")
    rows, values = _finite_array(name, matrix), _finite_array(vector_name, vector)
    if columns is not None and rows.shape == (0,):
        rows = rows.reshape(0, columns)
    if rows.ndim != 2 or rows.shape[1] == 0:
        raise ValueError(
            f"{name} must be two-dimensional with at least one column, but has shape {rows.shape}"
        )
    if columns is not None and rows.shape[1] != columns:
        raise ValueError(f"{name} must have {columns} columns, like A, but has shape {rows.shape}")
    if values.shape != (len(rows),):
        raise ValueError(
            f"{vector_name} must have shape ({len(rows)},), one entry for each row of {name}, "
            f"but has shape {values.shape}"
        )
    return rows, values


def _finite_array(name: str, value: ArrayLike) -> Array:
    try:
        array = np.asarray(value.toarray() if issparse(value) else value)  # type: ignore[union-attr]
        if array.dtype.kind == "c":
            raise TypeError("it is complex")
        array = array.astype(np.float64, copy=False)
    except (TypeError, ValueError) as error:
        raise ValueError(f"{name} must be an array of real numbers: {error}") from None
    if not np.isfinite(array).all():
        index = np.argwhere(~np.isfinite(np.atleast_1d(array)))[0].tolist()
        found = np.atleast_1d(array)[tuple(index)]
        raise ValueError(f"{name} must be finite, but {name}{index} is {found}")
    return array
