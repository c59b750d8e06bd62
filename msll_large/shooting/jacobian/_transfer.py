"""The paper's Jacobian: each interval's derivatives by its own node, and by the parameters.

The transfer matrices cost d columns. In return the intervals are independent, continuity can be
relaxed, and chaos costs no digits.
"""

import math

import numpy as np

from msll_large._typing import Array, Indices
from msll_large.integrate.flow import SEPARATE
from msll_large.linalg._block_qr import BlockQR
from msll_large.linalg._blocks import (
    EXACT,
    Blocks,
    Elimination,
    amplification,
    changes,
    largest_transfers,
)
from msll_large.linalg._condense import condense, substitute
from msll_large.linalg._sparse import SparseElimination
from msll_large.linalg._vectors import dot, squared
from msll_large.shooting._columns import Columns
from msll_large.shooting._objective import Objective
from msll_large.shooting._point import Point
from msll_large.shooting._scaling import local_sizes
from msll_large.shooting._shot import Piece, Shot
from msll_large.shooting.jacobian._base import Jacobian
from msll_large.shooting.jacobian._direct import DirectLinearization

_LEAST_LOCAL_SIZE = 1e-5  # of a state's range; it bounds the weight of an exact gap


class TransferJacobian(Jacobian):
    repays_retries = True

    def _columns_of(self, shot: Shot) -> Columns:
        size, count = shot.size, len(shot.searched)
        width = 1 + size + count
        directions = np.eye(count, width, 1 + size)
        return Columns(
            SEPARATE, np.eye(size, width, 1), directions, shot.seeds(directions),
            by_node=slice(1, 1 + size), by_variables=slice(1 + size, width),
        )  # fmt: skip

    @property
    def relaxation(self) -> tuple[float, ...]:
        return self.objective.policy.relaxation

    @property
    def starts_from_data(self) -> bool:
        return True

    def solver(self, point: Point) -> str:
        setup = self.objective.setup
        if setup.options.solver != "auto":
            return setup.options.solver
        if not point.scaling.ill_conditioned and setup.model_error is None:
            return "condensed"
        return "block_qr" if all(rows.mixing is None for rows in point.rows) else "sparse"

    def linearize(
        self, point: Point, gap_weights: Array | None, node_damping: float, constrained: bool
    ) -> DirectLinearization:
        objective, solver = self.objective, self.solver(point)
        reductions = [
            _Reduction(objective, point, e, solver, gap_weights, node_damping)
            for e in range(len(point.pieces))
        ]
        return DirectLinearization(objective, point, reductions, constrained)

    def predict_errors(self, e: int, piece: Piece, du: Array, moves: Array) -> Array:
        rows, origin = piece.errors.rows.copy(), self.objective.shots[e].origin_matrix(piece.inputs)
        rows[:, 0] += changes(Blocks(rows, piece.mesh.first_data, piece.ends, origin), moves, du)[0]
        return rows

    def amplification(self, point: Point) -> float:
        policy = self.objective.policy
        return max(
            amplification(piece.ends, local_sizes(policy, point.scaling, piece))
            for piece in point.pieces
        )

    def overgrown(self, point: Point, e: int) -> Indices:
        growth = largest_transfers(point.pieces[e].ends, point.node_sizes)
        return (growth > self.objective.policy.max_growth).nonzero()[0]

    def require_digits(self, point: Point) -> None:
        objective = self.objective
        condenses = self.solver(point) == "condensed" and objective.setup.model_error is None
        if condenses and point.scaling.amplification > objective.policy.hopeless_amplification:
            raise np.linalg.LinAlgError("condensing has lost every digit")

    def advice(self, point: Point) -> str:
        if point.scaling.ill_conditioned and self.solver(point) == "condensed":
            return "Perturbations grow so much that condensing loses digits: use solver='block_qr'."
        return ""


class _Reduction:
    """See `Reduction`. Gaps count with `gap_weights`; with None they must vanish."""

    def __init__(
        self,
        objective: Objective,
        point: Point,
        e: int,
        solver: str,
        gap_weights: Array | None,
        node_damping: float,
    ) -> None:
        self._policy, self._scaling = objective.policy, point.scaling
        self._piece = piece = point.pieces[e]
        self._rows = rows = point.rows[e]
        self._gap_weights = gap_weights
        ends = piece.ends.copy()
        ends[:-1, :, 0] = piece.gaps
        self._blocks = blocks = Blocks(
            rows.with_derivatives(piece.errors),
            rows.edges(piece.mesh.first_data),
            ends,
            objective.shots[e].origin_matrix(piece.inputs),
            rows.mixing,
        )
        self.is_rigid = len(ends) == 1 or (solver == "condensed" and gap_weights is None)
        self.elimination: Elimination
        if self.is_rigid:
            self.elimination = condense(blocks)
            return
        damping = math.sqrt(node_damping / len(ends)) / point.node_sizes
        if solver == "sparse" or rows.mixing is not None:
            sizes = 1 / point.gap_units
            self.elimination = SparseElimination(blocks, self._weights(), damping, sizes)
        else:
            self.elimination = BlockQR(blocks, self._weights(), damping)

    def _weights(self) -> Array:
        """Of the gaps, with exact continuity as a very large one."""
        if self._gap_weights is not None:
            return self._gap_weights
        sizes, gap_units = self._scaling.state_sizes, self._scaling.gap_units
        local = local_sizes(self._policy, self._scaling, self._piece)
        return (EXACT * gap_units * sizes) / np.maximum(local, _LEAST_LOCAL_SIZE * sizes)

    def effect(self, own: Array, moves: Array) -> tuple[float, float]:
        change, slope, curvature = changes(self._blocks, moves, own[1:], self._gap_weights)
        return slope + dot(self._rows.residuals, change), curvature + squared(change)

    def by_variables(self, blocks: Array, times: Array) -> Array:
        firsts = np.append(times.searchsorted(self._piece.mesh.node_times), len(times))
        maps = self.elimination.nodes(np.eye(1 + self._blocks.origin.shape[1]))
        return substitute(blocks.reshape(-1, blocks.shape[2]), firsts * blocks.shape[1], maps)[
            :, 1:
        ]

    def by_nodes(self, blocks: Array, times: Array, moves: Array) -> tuple[Array, Array]:
        size, intervals = len(self._blocks.origin), self._piece.mesh.interval_at(times)
        elimination, slopes = self.elimination, blocks[:, :, 1 : 1 + size]
        if not isinstance(elimination, BlockQR):
            elimination = BlockQR(self._blocks, self._weights(), np.zeros(size))
        variances = ((slopes @ elimination.node_covariances()[intervals]) * slopes).sum(axis=2)
        if not moves.size:
            return variances.ravel(), np.zeros((variances.size, 0))
        return variances.ravel(), (slopes @ moves[intervals]).reshape(variances.size, -1)
