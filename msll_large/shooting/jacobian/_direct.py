"""The Gauss-Newton step by a direct solver: eliminate the nodes, solve for u, recover the nodes."""

import copy
import math
from collections.abc import Sequence

import numpy as np

from msll_large._typing import Array, Indices, Mask
from msll_large.linalg._block_qr import stacked_triangle
from msll_large.linalg._trust import TrustProblem
from msll_large.linalg._vectors import dot, squared
from msll_large.optimize._interfaces import Step
from msll_large.shooting._objective import Objective
from msll_large.shooting._point import Point
from msll_large.shooting.jacobian._constrained import ReducedConstraints, solve_constrained
from msll_large.shooting.jacobian._covariance import DenseCovariance
from msll_large.shooting.jacobian._reduction import Reduction

_LAPACK_PAYS = 32  # columns
_ONE = np.ones(1)


def _compressed(matrix: Array) -> Array:
    """A tall matrix as its triangle, which has the same least-squares problem."""
    count, width = matrix.shape
    if width < _LAPACK_PAYS or count < 2 * width:
        return matrix
    # The residuals go last, so that the triangle of the other columns is theirs alone.
    triangle = stacked_triangle(np.zeros((width, width), order="F"), np.roll(matrix, -1, axis=1))
    return np.ascontiguousarray(np.roll(triangle, 1, axis=1))


class DirectLinearization:
    """The linearised problem at a point, given each experiment with its nodes eliminated."""

    least_scales = None
    honours_radius = True

    def __init__(
        self, objective: Objective, point: Point, reductions: Sequence[Reduction], constrained: bool
    ) -> None:
        self._objective, self._point, self._reductions = objective, point, reductions
        self._rows, self._edges = self._grouped_rows()
        self._reduced = TrustProblem(self._rows, self._edges, objective.unknowns.starts)
        self._added_rows: Array | None = None
        self.norms = self._reduced.norms
        self._constraints = None
        if constrained and point.constraints:
            self._constraints = ReducedConstraints(objective, point, reductions, self.norms)

    def _grouped_rows(self) -> tuple[Array, Indices]:
        """The experiments' rows and the priors', as TrustProblem takes them."""
        unknowns, prior = self._objective.unknowns, self._point.prior
        parts = [_compressed(each.elimination.matrix) for each in self._reductions]
        if len(parts) == 1 and prior is None:
            return parts[0], np.array([0, len(parts[0]), len(parts[0])])
        count = sum(map(len, parts))
        rows = np.zeros((count + (len(prior.residuals) if prior else 0), 1 + unknowns.group_width))
        groups, top = np.zeros(len(rows), int), 0
        for e, (part, places) in enumerate(zip(parts, unknowns.places, strict=True)):
            rows[top : top + len(part), places] = part
            groups[top : top + len(part)] = e
            top += len(part)
        if prior:  # each of its rows is on one experiment's unknowns, or on shared ones
            entries, starts = prior.jacobian.tocoo(), unknowns.starts
            group = starts[:-1].searchsorted(entries.col, "right") - 1
            groups[count + entries.row] = group
            rows[count:, 0] = prior.residuals
            rows[count + entries.row, 1 + entries.col - starts[group]] = entries.data
            order = groups.argsort(kind="stable")
            rows, groups = rows[order], groups[order]
        return rows, groups.searchsorted(np.arange(len(unknowns.starts)))

    @property
    def _common_group(self) -> int:
        """A lone experiment's unknowns all count as its own."""
        return 0 if len(self._reductions) == 1 else len(self._reductions)

    @property
    def first_common(self) -> int:
        return int(self._objective.unknowns.starts[self._common_group])

    def gradient(self, du: Array) -> Array:
        gradient = np.zeros(len(du))
        for reduction, own in zip(
            self._reductions, self._objective.unknowns.variables, strict=True
        ):
            residuals, slopes = np.hsplit(reduction.elimination.matrix, [1])
            gradient[own] += (residuals[:, 0] + slopes @ du[own]) @ slopes
        if (prior := self._point.prior) is not None:
            gradient += prior.jacobian.T @ (prior.residuals + prior.jacobian @ du)
        return gradient

    def with_rows(self, rows: Array) -> "DirectLinearization":
        group, edges = self._common_group, self._edges.copy()
        padded = np.zeros((len(rows), self._rows.shape[1]))
        padded[:, 1 : 1 + rows.shape[1]] = rows
        stacked = np.concatenate([self._rows[: edges[group]], padded, self._rows[edges[group] :]])
        edges[group + 1 :] += len(rows)
        other = copy.copy(self)
        other._reduced = TrustProblem(stacked, edges, self._objective.unknowns.starts)
        other._added_rows = rows
        return other

    def step(
        self, damping: Array, scales: Array, radius: float, room: Array, precision: float
    ) -> Step:
        du, scaled_norm, restricted, inside = self._reduced.solve(damping, scales, radius, room)
        if not scaled_norm < math.inf:
            raise np.linalg.LinAlgError("the linearised problem is not finite")
        if inside and self._constraints is None:
            return Step(du, *self._effect(du, ()), scaled_norm, restricted)
        found = solve_constrained(self._reduced.damped_triangle(), self._constraints, scales, room)
        return Step(
            found.du,
            *self._effect(found.du, found.node_moves),
            min(math.sqrt(squared(found.du / scales)), radius),
            restricted,
            found.shortfalls,
            found.multipliers,
            found.active,
        )

    def _effect(self, du: Array, extra_moves: Sequence[Array]) -> tuple[list[Array], float, float]:
        """The nodes' steps, and the slope and the curvature of the cost along the whole step."""
        all_moves, slope, curvature = [], 0.0, 0.0
        for e, reduction in enumerate(self._reductions):
            own = np.concatenate([_ONE, du[self._objective.unknowns.variables[e]]])
            moves = reduction.elimination.nodes(own[:, None])[:, :, 0]
            if extra_moves:
                moves = moves + extra_moves[e]
            all_moves.append(moves)
            own_slope, own_curvature = reduction.effect(own, moves)
            slope += own_slope
            curvature += own_curvature
        if (prior := self._point.prior) is not None:
            change = prior.jacobian @ du
            slope += dot(prior.residuals, change)
            curvature += squared(change)
        if self._added_rows is not None:
            curvature += squared(self._added_rows @ du[self.first_common :])
        return all_moves, slope, curvature

    def error_bars(self, damping: Array) -> Array:
        return np.sqrt(self._reduced.variances(damping))

    def constraint_units(self, scales: Array) -> Array:
        assert self._constraints is not None
        return self._constraints.units(scales)

    def triangle(self) -> Array:
        return self._reduced.triangle()

    def covariance(self, at_bound: Mask, active: Indices) -> DenseCovariance:
        return DenseCovariance(
            self._objective, self._point, self._reductions, self._reduced, self._constraints,
            at_bound, active,
        )  # fmt: skip
