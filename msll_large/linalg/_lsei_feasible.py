"""A first point that meets linear constraints, or the rows that rule one out.

The objective plays no part, so the variables are scaled here by the constraints alone.
"""

from collections.abc import Iterable

import numpy as np

from msll_large._typing import Array, Indices
from msll_large.linalg._lsei_face import (
    EPS,
    Face,
    Polyhedron,
    balanced,
    balancing_scales,
    independent_rows,
)
from msll_large.linalg._lsei_search import FaceSearch

# Constraints that disagree by less than this share of their terms are taken to agree.
_CONFLICT_TOLERANCE = 1e-10
# A row with less than this share of the largest multiplier has no part in a conflict.
_NEGLIGIBLE_WEIGHT = 1e-9
_ROWS_IN_MESSAGE = 10


class InfeasibleError(ValueError):
    """No x meets the constraints. `equalities` and `inequalities` index the rows in conflict."""

    def __init__(self, equalities: Iterable[int] = (), inequalities: Iterable[int] = ()) -> None:
        self.equalities = tuple(sorted(map(int, equalities)))
        self.inequalities = tuple(sorted(map(int, inequalities)))
        super().__init__(self.equalities, self.inequalities)

    def __str__(self) -> str:
        parts = []
        for rows, system in (self.equalities, "Cx = d"), (self.inequalities, "Gx >= h"):
            listed = ", ".join(map(str, rows[:_ROWS_IN_MESSAGE]))
            if len(rows) > _ROWS_IN_MESSAGE:
                listed += f" and {len(rows) - _ROWS_IN_MESSAGE} more"
            if rows:
                parts.append(f"{'rows' if len(rows) > 1 else 'row'} {listed} of {system}")
        return (
            f"the constraints are infeasible: no x satisfies {' together with '.join(parts)} "
            "(counting from 0); relax or remove one of these rows"
        )


def constraint_scales(C: Array, G: Array) -> Array:
    """Column sizes of the rows that tie variables together; 0 for a variable in none of them."""
    return balancing_scales(np.concatenate([C, G[(G != 0.0).sum(axis=1) > 1]]))


def essential_equalities(C: Array, d: Array) -> Indices:
    """Independent rows of Cx = d that imply the others. Raises if the others contradict them."""
    if len(d) == 0:
        return np.arange(0)
    kept = independent_rows(C)
    if len(kept) == len(d):
        return kept
    C = balanced(C)
    polyhedron = Polyhedron(C[kept], d[kept], C[:0], d[:0])
    face = Face(polyhedron, [])
    x = face.origin
    for row in np.setdiff1d(np.arange(len(d)), kept):
        weights = face.multipliers(C[row])[0]
        terms = np.abs(weights) @ (np.abs(polyhedron.C) @ np.abs(x)) + abs(d[row])
        rounding = 64 * EPS * np.abs(C[row]).sum() * np.abs(x).max()
        if abs(C[row] @ x - d[row]) > _CONFLICT_TOLERANCE * terms + rounding:
            involved = np.abs(weights) > _NEGLIGIBLE_WEIGHT * np.abs(weights).max(initial=0.0)
            raise InfeasibleError(equalities=[*kept[involved], row])
    return kept


def simple_bounds(polyhedron: Polyhedron) -> tuple[Array, Array]:
    """The tightest lower and upper bound on each variable. Raises if they cross."""
    rows = polyhedron.is_bound.nonzero()[0]
    variables = polyhedron.bounded_variable[rows]
    is_upper = polyhedron.G[rows, variables] < 0.0
    tightest = np.full((2, polyhedron.G.shape[1]), -np.inf)
    np.maximum.at(tightest, (is_upper.astype(np.intp), variables), polyhedron.h[rows])
    lower, upper = tightest[0], -tightest[1]
    for variable in (lower > upper).nonzero()[0]:
        if lower[variable] - upper[variable] > _CONFLICT_TOLERANCE * abs(lower[variable]):
            sides = (rows[(variables == variable) & (is_upper == side)] for side in (False, True))
            raise InfeasibleError(inequalities=[s[polyhedron.h[s].argmax()] for s in sides])
    return lower, upper


def feasible_point(polyhedron: Polyhedron, lower: Array, upper: Array) -> tuple[Array, int]:
    """A point of the polyhedron with these simple bounds, and the number of faces it took.

    The least s with Cx = d and Gx + s >= h is a problem of the same kind, with an obvious start.
    If s stays positive, the multipliers combine the rows into a contradiction (Farkas' lemma).
    """
    C, d, G, h = polyhedron.C, polyhedron.d, polyhedron.G, polyhedron.h
    x = np.clip(0.0, lower, upper)
    if np.array_equal(C @ x, d) and len(polyhedron.violated(x)) == 0:
        return x, 0

    scales = constraint_scales(C, G)
    # Clipping settles a variable that has nothing but bounds.
    rows = (scales[polyhedron.bounded_variable] > 0.0).nonzero()[0]
    scales[scales == 0.0] = 1.0
    scaled = Polyhedron(C / scales, d, G[rows] / scales, h[rows])
    relaxed = Polyhedron(
        np.column_stack([scaled.C, np.zeros(len(d))]),
        scaled.d,
        np.column_stack([scaled.G, np.ones(len(rows))]),
        scaled.h,
    )
    search = FaceSearch(np.eye(1, len(x) + 1, len(x)), np.zeros(1), relaxed)
    minimum = search.minimise_on(Face(relaxed, []))
    start = minimum.x.copy()
    start[-1] = (relaxed.h - relaxed.G @ start).max(initial=0.0)
    minimum = search.descend(start, minimum)

    point, shortfall = minimum.x[:-1], minimum.x[-1]
    if shortfall > 64 * EPS * np.abs(point).sum():
        lam, mu = map(np.abs, minimum.face.multipliers(search.A[0]))
        terms = (lam @ np.abs(scaled.C) + mu @ np.abs(scaled.G)) @ np.abs(point)
        if shortfall > _CONFLICT_TOLERANCE * (terms + mu @ np.abs(scaled.h)):
            least = _NEGLIGIBLE_WEIGHT * mu.max()
            raise InfeasibleError((lam > least).nonzero()[0], rows[mu > least])
    return np.clip(point / scales, lower, upper), search.iterations
