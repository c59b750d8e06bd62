"""The Gauss-Newton step by a direct solver: eliminate the nodes, solve for u, recover the nodes."""

import math
from dataclasses import dataclass

import numpy as np

from msll_large._typing import Array, Indices, Mask
from msll_large.linalg._block_qr import BlockQR
from msll_large.linalg._blocks import Blocks, Elimination, changes
from msll_large.linalg._condense import Condensed, condense
from msll_large.linalg._lsei import InfeasibleError, lsei
from msll_large.linalg._sparse import SparseElimination
from msll_large.linalg._trust import TrustProblem
from msll_large.linalg._vectors import dot, product, squared
from msll_large.shooting._problem import Point, Problem
from msll_large.shooting._shot import BLOCKS

_ELASTIC_WEIGHT = 1e4  # on constraints that cannot all be met, in units of the data's errors
_CANCELLED = 1e-7
_RIGID = 1e-5  # a node that yields less than this to a constraint is held by exact continuity


@dataclass
class Step:
    """A step, with what it does to the linearised cost: 2 a slope + a^2 curvature at length a.

    Gaps that have weights count among the residuals. Exact ones it closes in full.
    """

    u: Array
    nodes: list[Array]
    slope: float
    curvature: float
    moved: float  # the length of u, in scales
    restricted: bool  # by a trust radius
    unmet: Array | None = None  # the constraints' values after it, if they cannot all be met
    multipliers: Array | None = None
    active: Indices | None = None
    exact: bool = True  # False if an iterative solver ran out of iterations


class DirectSystem:
    """The linearised problem at a point. Gaps count with `weights`; without, they must vanish."""

    def __init__(
        self,
        problem: Problem,
        point: Point,
        solver: str,
        weights: Array | None,
        node_damping: float,
    ) -> None:
        self._problem, self._point, self._weights = problem, point, weights
        self.blocks: list[Blocks | None] = []
        self.eliminations = [
            self._eliminate(e, solver, node_damping) for e in range(len(point.pieces))
        ]
        self.reduced = TrustProblem(*self._grouped_rows(), problem.unknowns.starts)
        #: Each unknown's effect on the residuals.
        self.norms = self.reduced.norms
        self.constraint_rows: Array | None = None

    def _eliminate(self, e: int, solver: str, node_damping: float) -> Elimination:
        problem, shot = self._problem, self._problem.shots[e]
        piece, rows = self._point.pieces[e], self._point.rows[e]
        origin = shot.origin_matrix(piece.inputs)
        if shot.layout != BLOCKS:  # the integrator has done the condensing
            self.blocks.append(None)
            matrix, maps = (
                rows.rows[:, 1:].copy(),
                np.empty((len(piece.nodes), shot.size, shot.width - 1)),
            )
            matrix[:, 0] += rows.rows[:, 0]
            maps[0, :, 0], maps[0, :, 1:], maps[1:] = 0.0, origin, piece.ends[:-1, :, 1:]
            maps[1:, :, 0] += piece.gaps
            return Condensed(matrix if rows.mixing is None else rows.mixing @ matrix, maps)
        ends = piece.ends.copy()
        ends[:-1, :, 0] = piece.gaps
        edges = shot.edges * (len(rows.rows) // len(shot.data.z))
        blocks = Blocks(rows.rows, edges, ends, origin, rows.mixing)
        self.blocks.append(blocks)
        if len(ends) == 1 or (solver == "condensed" and self._weights is None):
            return condense(blocks)
        weights = problem.node_weights(piece, self._weights)
        damping = math.sqrt(node_damping / len(ends)) / problem.state_sizes
        if solver == "sparse" or rows.mixing is not None:
            return SparseElimination(blocks, weights, damping, 1 / problem.gap_units)
        return BlockQR(blocks, weights, damping)

    def _grouped_rows(self) -> tuple[Array, Indices]:
        """The experiments' rows and the priors', as TrustProblem takes them."""
        unknowns, prior = self._problem.unknowns, self._point.prior
        parts = [each.matrix for each in self.eliminations]
        if len(parts) == 1 and prior is None:
            return parts[0], np.array([0, len(parts[0]), len(parts[0])])
        count = sum(map(len, parts))
        rows = np.zeros((count + (len(prior[0]) if prior else 0), 1 + unknowns.group_width))
        groups, top = np.zeros(len(rows), int), 0
        for e, (part, places) in enumerate(zip(parts, unknowns.places, strict=True)):
            rows[top : top + len(part), places], groups[top : top + len(part)] = part, e
            top += len(part)
        if prior:  # each of its rows is on one experiment's unknowns, or on shared ones
            entries, starts = prior[1].tocoo(), unknowns.starts
            group = starts[:-1].searchsorted(entries.col, "right") - 1
            rows[count:, 0], groups[count + entries.row] = prior[0], group
            rows[count + entries.row, 1 + entries.col - starts[group]] = entries.data
            order = groups.argsort(kind="stable")
            rows, groups = rows[order], groups[order]
        return rows, groups.searchsorted(np.arange(len(unknowns.starts)))

    def _gather(self, parts: list[Array]) -> Array:
        """Stack rows on each experiment's [1, u] into rows on the whole [1, u]."""
        unknowns = self._problem.unknowns
        whole, top = np.zeros((sum(map(len, parts)), 1 + unknowns.count)), 0
        for part, columns in zip(parts, unknowns.columns, strict=True):
            whole[top : top + len(part), 0] = part[:, 0]
            whole[top : top + len(part), 1 + columns] = part[:, 1:]
            top += len(part)
        return whole

    def constrain(self) -> None:
        """Reduce the user's constraints to rows on [1, u, w].

        Where continuity leaves the nodes some freedom (jumps are allowed, or the past is
        forgotten in chaos), constraints may use it. Its coordinates w cost |w|^2, and move the
        nodes by `freedoms` @ w.
        """
        rows, reaches = [], []
        self.freedoms: list[Array] = []
        for linearised, elimination, piece in zip(
            self._point.constraints, self.eliminations, self._point.pieces, strict=True
        ):
            direct, loads = linearised.direct, linearised.loads
            freedom, reach = np.zeros((*piece.nodes.shape, 0)), np.zeros((len(direct), 0))
            terms = linearised.terms
            if loads is not None:
                maps = elimination.nodes(np.eye(direct.shape[1]))
                direct = direct + np.tensordot(loads, maps, ([0, 1], [0, 1]))
                terms = terms + np.tensordot(np.abs(loads), np.abs(maps), ([0, 1], [0, 1]))
            # A law that the model keeps anyway leaves a row of roundoff, not to be enforced.
            cancelled = np.abs(direct) <= _CANCELLED * terms
            direct = np.where(
                cancelled & np.all(cancelled[:, 1:], axis=1, keepdims=True), 0.0, direct
            )
            if loads is not None and not isinstance(elimination, Condensed):
                sizes = (
                    np.linalg.norm(loads / self._problem.gap_units[:, None], axis=(0, 1)) + 1e-300
                )
                response = elimination.respond(loads / sizes)
                values, vectors = np.linalg.eigh(
                    np.tensordot(loads / sizes, response, ([0, 1], [0, 1]))
                )
                kept = values > max(_RIGID**2, 1e-12 * values[-1])
                freedom = response @ (vectors[:, kept] / np.sqrt(values[kept]))
                reach = sizes[:, None] * vectors[:, kept] * np.sqrt(values[kept])
            rows.append(direct)
            reaches.append(reach)
            self.freedoms.append(freedom)
        from scipy.linalg import block_diag

        self.constraint_rows = np.hstack([self._gather(rows), block_diag(*reaches)])
        self.is_equality: Mask = np.concatenate(
            [each.is_equality for each in self._problem.constraints]
        )

    def constraint_units(self, scales: Array) -> Array:
        """For each constraint, the violation that is as hard to mend as one error in the data."""
        assert self.constraint_rows is not None
        stiffness = np.ones(self.constraint_rows.shape[1] - 1)
        stiffness[: len(scales)] = np.clip(
            self.norms, 1 / scales, 100 * self._problem.signal / scales
        )
        units = np.linalg.norm(self.constraint_rows[:, 1:] / stiffness, axis=1)
        return np.where(units > 0, units, 1.0)

    def step(
        self, damping: Array, scales: Array, radius: float, room: Array, precision: float
    ) -> Step:
        """The step, within `radius` scales, its `room` and the constraints, when each du also costs
        (damping du)^2.
        """
        unknowns, point = self._problem.unknowns, self._point
        du, moved, restricted, inside = self.reduced.solve(damping, scales, radius, room)
        if not moved < math.inf:
            raise np.linalg.LinAlgError("the linearised problem is not finite")
        step, free = Step(du, [], 0.0, 0.0, moved, restricted), du[:0]
        if self.constraint_rows is not None or not inside:
            free = self._solve_constrained(step, self.reduced.damped_triangle(), scales, room)
            step.moved = min(math.sqrt(squared(step.u / scales)), radius)
        for e, elimination in enumerate(self.eliminations):
            own = np.concatenate([[1.0], step.u[unknowns.columns[e]]])
            nodes, rows, blocks = (
                elimination.nodes(own[:, None])[:, :, 0],
                point.rows[e],
                self.blocks[e],
            )
            if len(free):
                count = self.freedoms[e].shape[2]
                nodes, free = nodes + self.freedoms[e] @ free[:count], free[count:]
            step.nodes.append(nodes)
            if blocks is None:
                change = product(elimination.matrix, own) - rows.residuals
            else:
                change, gaps = changes(blocks, nodes, own[1:])
                if self._weights is not None:
                    gaps *= self._weights
                    step.slope += dot(point.pieces[e].gaps * self._weights, gaps)
                    step.curvature += squared(gaps)
            step.slope += dot(rows.residuals, change)
            step.curvature += squared(change)
        if point.prior is not None:
            change = point.prior[1] @ step.u
            step.slope += dot(point.prior[0], change)
            step.curvature += squared(change)
        return step

    def _solve_constrained(self, step: Step, triangle: Array, scales: Array, room: Array) -> Array:
        """Put the constrained solution into `step`, and return the freedoms' coordinates."""
        count = len(step.u)
        rows = np.zeros((0, 1 + count)) if self.constraint_rows is None else self.constraint_rows
        equal = self.is_equality if len(rows) else np.zeros(0, bool)
        side, bounded = np.nonzero(np.isfinite(room))
        sign = 1.0 - 2.0 * side

        def solve(rows: Array) -> Array:
            width = max(rows.shape[1] - 1, 1)  # lsei wants an unknown, even if there is none
            rows = np.pad(rows, ((0, 0), (0, 1))) if rows.shape[1] == 1 else rows
            objective, target = np.eye(width), np.zeros(width)
            objective[:count, :count], target[:count] = triangle[:, :count], -triangle[:, count]
            limits = np.zeros((len(bounded), width))
            limits[np.arange(len(bounded)), bounded] = sign
            found = lsei(
                objective, target, rows[equal, 1:], -rows[equal, 0],
                np.vstack([rows[~equal, 1:], limits]),
                np.concatenate([-rows[~equal, 0], sign * room[side, bounded]]),
            )  # fmt: skip
            unequal = np.flatnonzero(~equal)
            step.u, step.multipliers = found.x[:count].copy(), np.zeros(len(rows))
            step.multipliers[equal] = found.equality_multipliers
            step.multipliers[unequal] = found.inequality_multipliers[: len(unequal)]
            active = np.asarray(found.active, int)
            step.active = np.sort(
                np.r_[np.flatnonzero(equal), unequal[active[active < len(unequal)]]]
            )
            met = active[active >= len(unequal)] - len(unequal)
            step.u[bounded[met]] = room[side[met], bounded[met]]
            return found.x

        try:
            return solve(rows)[count : rows.shape[1] - 1]
        except InfeasibleError:  # come as near as possible, with a costly slack for each constraint
            x = solve(np.hstack([rows, np.diag(self.constraint_units(scales) / _ELASTIC_WEIGHT)]))
            x = x[: rows.shape[1] - 1]
            step.unmet = rows[:, 0] + rows[:, 1:] @ x
            return x[count:]
