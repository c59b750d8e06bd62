"""Constraints and bounds in the problem that is left when the nodes are eliminated.

Where continuity leaves the nodes some freedom (jumps are allowed, or the past is forgotten in
chaos), constraints may use it. The coordinates w of that freedom cost |w|^2, and join the unknowns.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from msll_large._typing import Array, Indices, Mask
from msll_large.linalg._lsei import InfeasibleError, lsei
from msll_large.shooting._constraints import ConstraintRows, shortfalls
from msll_large.shooting._objective import Objective
from msll_large.shooting._point import Point
from msll_large.shooting.jacobian._reduction import Reduction

_ELASTIC_WEIGHT = 1e4  # on constraints that cannot all be met, in units of the data's errors
_CANCELLED = 1e-7  # of its terms: an entry that is only roundoff
_RIGID = 1e-5  # a node that yields less than this to a constraint is held by exact continuity
_RANK = 1e-12


class ReducedConstraints:
    """The constraints as `rows` on [1, du, w]. Experiment e's nodes move by freedoms[e] @ its w."""

    def __init__(
        self, objective: Objective, point: Point, reductions: Sequence[Reduction], norms: Array
    ) -> None:
        from scipy.linalg import block_diag

        self.is_equality = point.is_equality
        self._norms, self._max_effect = norms, objective.policy.max_effect * point.data_norm
        self.freedoms, by_unknowns, by_freedoms = [], [], []
        for e, (given, reduction) in enumerate(zip(point.constraints, reductions, strict=True)):
            own = _on_variables(given, reduction)
            rows = np.zeros((len(own), 1 + objective.unknowns.count))
            rows[:, np.r_[0, 1 + objective.unknowns.variables[e]]] = own
            freedom, slopes = np.zeros((*point.pieces[e].nodes.shape, 0)), np.zeros((len(own), 0))
            if given.loads is not None and not reduction.is_rigid:
                freedom, slopes = _freedom(given.loads, reduction, point.gap_units)
            by_unknowns.append(rows)
            by_freedoms.append(slopes)
            self.freedoms.append(freedom)
        self.rows: Array = np.hstack([np.vstack(by_unknowns), block_diag(*by_freedoms)])

    def units(self, scales: Array) -> Array:
        """For each constraint, the violation that is as hard to mend as one error in the data."""
        stiffness = np.ones(self.rows.shape[1] - 1)
        stiffness[: len(scales)] = np.clip(self._norms, 1 / scales, self._max_effect / scales)
        units = np.hypot.reduce(self.rows[:, 1:] / stiffness, axis=1, initial=0.0)
        return np.where(units > 0, units, 1.0)

    def split(self, w: Array) -> list[Array]:
        """The rows of `w` that belong to each experiment."""
        return np.split(w, np.cumsum([each.shape[2] for each in self.freedoms])[:-1])


def _on_variables(given: ConstraintRows, reduction: Reduction) -> Array:
    rows, terms = given.direct, given.terms
    if given.loads is not None:
        maps = reduction.elimination.nodes(np.eye(rows.shape[1]))
        rows = rows + np.tensordot(given.loads, maps, ([0, 1], [0, 1]))
        terms = terms + np.tensordot(np.abs(given.loads), np.abs(maps), ([0, 1], [0, 1]))
    # A law that the model keeps anyway leaves a row of roundoff, not to be enforced.
    cancelled = np.abs(rows) <= _CANCELLED * terms
    return np.where(cancelled & cancelled[:, 1:].all(axis=1, keepdims=True), 0.0, rows)


def _freedom(loads: Array, reduction: Reduction, gap_units: Array) -> tuple[Array, Array]:
    """The cheapest moves of the nodes that change the constraints, and those changes."""
    sizes = np.linalg.norm(loads / gap_units[:, None], axis=(0, 1)) + 1e-300
    response = reduction.elimination.respond(loads / sizes)
    values, vectors = np.linalg.eigh(np.tensordot(loads / sizes, response, ([0, 1], [0, 1])))
    kept = values > max(_RIGID**2, _RANK * values[-1])
    roots, vectors = np.sqrt(values[kept]), vectors[:, kept]
    return response @ (vectors / roots), sizes[:, None] * vectors * roots


class ConstrainedStep(NamedTuple):
    du: Array
    node_moves: list[Array]  # beyond those that follow from du; empty without constraints
    shortfalls: Array | None
    multipliers: Array
    active: Indices


def solve_constrained(
    triangle: Array, constraints: ReducedConstraints | None, scales: Array, room: Array
) -> ConstrainedStep:
    """Minimise |triangle @ [du, 1]|^2 + |w|^2 under the constraints, and with du in its room."""
    count = len(scales)
    if constraints is None:
        x, multipliers, active = _solve(triangle, np.zeros((0, 1 + count)), np.zeros(0, bool), room)
        return ConstrainedStep(x[:count], [], None, multipliers, active)
    rows, is_equality, missed = constraints.rows, constraints.is_equality, None
    try:
        x, multipliers, active = _solve(triangle, rows, is_equality, room)
    except InfeasibleError:  # come as near as possible, with a costly slack for each constraint
        slacks = np.diag(constraints.units(scales) / _ELASTIC_WEIGHT)
        x, multipliers, active = _solve(triangle, np.hstack([rows, slacks]), is_equality, room)
        missed = shortfalls(rows[:, 0] + rows[:, 1:] @ x[: rows.shape[1] - 1], is_equality)
    parts = constraints.split(x[count : rows.shape[1] - 1])
    moves = [freedom @ w for freedom, w in zip(constraints.freedoms, parts, strict=True)]
    return ConstrainedStep(x[:count], moves, missed, multipliers, active)


def _solve(
    triangle: Array, rows: Array, is_equality: Mask, room: Array
) -> tuple[Array, Array, Indices]:
    """The solution, the rows' multipliers, and which rows are active."""
    count = room.shape[1]
    if not (np.isfinite(rows).all() and np.isfinite(triangle).all()):
        raise np.linalg.LinAlgError("the linearised problem is not finite")
    if rows.shape[1] == 1:  # lsei wants an unknown, even if there is none
        rows = np.pad(rows, ((0, 0), (0, 1)))
    width = rows.shape[1] - 1
    matrix, target = np.eye(width), np.zeros(width)
    matrix[:count, :count] = triangle[:, :count]
    target[:count] = -triangle[:, count]
    side, bounded = np.nonzero(np.isfinite(room))
    sign = 1.0 - 2.0 * side
    limits = np.zeros((len(bounded), width))
    limits[np.arange(len(bounded)), bounded] = sign
    equalities, inequalities = np.flatnonzero(is_equality), np.flatnonzero(~is_equality)
    found = lsei(
        matrix, target, rows[equalities, 1:], -rows[equalities, 0],
        np.vstack([rows[inequalities, 1:], limits]),
        np.concatenate([-rows[inequalities, 0], sign * room[side, bounded]]),
    )  # fmt: skip
    multipliers = np.zeros(len(rows))
    multipliers[equalities] = found.equality_multipliers
    multipliers[inequalities] = found.inequality_multipliers[: len(inequalities)]
    active, x = np.asarray(found.active, int), found.x.copy()
    reached = active[active >= len(inequalities)] - len(inequalities)
    x[bounded[reached]] = room[side[reached], bounded[reached]]  # exactly
    binding = inequalities[active[active < len(inequalities)]]
    return x, multipliers, np.sort(np.concatenate([equalities, binding]))
