"""Derivatives by the unknowns alone, carried from interval to interval.

One more column gathers the effect of the gaps, so the sweep itself does the paper's condensing.
No d-by-d matrix is formed, but continuity cannot be relaxed, and chaos costs digits.
"""

import numpy as np

from msll_large._typing import Array
from msll_large.integrate.flow import CHAINED
from msll_large.likelihoods._rows import Rows
from msll_large.linalg._condense import Condensed
from msll_large.linalg._vectors import dot, product, squared
from msll_large.shooting._columns import Columns
from msll_large.shooting._point import Point
from msll_large.shooting._shot import Piece, Shot
from msll_large.shooting.jacobian._base import Jacobian
from msll_large.shooting.jacobian._direct import DirectLinearization

#: The column that gathers the gaps, and those of the derivatives by the experiment's variables.
GAPS, VARIABLES = 1, slice(2, None)


class CarriedJacobian(Jacobian):
    simulation_is_free = True
    repays_retries = True

    def _columns_of(self, shot: Shot) -> Columns:
        first, count = VARIABLES.start, len(shot.searched)
        start = np.zeros((shot.size, first + len(shot.variables)))
        start[shot.free, first + count + np.arange(len(shot.free))] = 1.0
        directions = np.eye(count, start.shape[1], first)
        return Columns(
            CHAINED, start, directions, shot.seeds(directions),
            by_gaps=slice(GAPS, GAPS + 1), by_variables=VARIABLES,
        )  # fmt: skip

    @property
    def relaxation(self) -> tuple[float, ...]:
        return ()

    def solver(self, point: Point) -> str:
        chosen = self.objective.setup.options.solver
        return "condensed" if chosen == "auto" else chosen

    def linearize(
        self, point: Point, gap_weights: Array | None, node_damping: float, constrained: bool
    ) -> DirectLinearization:
        parts = zip(self.objective.shots, point.pieces, point.rows, strict=True)
        reductions = [_Reduction(*each) for each in parts]
        return DirectLinearization(self.objective, point, reductions, constrained)

    def predict_errors(self, e: int, piece: Piece, du: Array, moves: Array) -> Array:
        rows = piece.errors.rows.copy()
        rows[:, 0] += rows[:, GAPS] + product(rows[:, VARIABLES], du)
        rows[:, GAPS] = 0.0
        return rows

    def gap_effect(self, point: Point) -> float:
        total, column = 0.0, slice(GAPS, GAPS + 1)
        for rows, (errors, spread, *_) in zip(point.rows, point.errors, strict=True):
            change = rows.weigh(errors[:, column], None if spread is None else spread[:, column])
            total += squared(rows.mixed(change))
        return total


class _Reduction:
    """See `Reduction`."""

    is_rigid = True

    def __init__(self, shot: Shot, piece: Piece, rows: Rows) -> None:
        self._residuals = rows.residuals
        matrix = np.ascontiguousarray(rows.with_derivatives(piece.errors)[:, GAPS:])
        matrix[:, 0] += rows.unmixed
        maps = np.empty((len(piece.nodes), shot.size, matrix.shape[1]))
        maps[0, :, 0] = 0.0
        maps[0, :, 1:] = shot.origin_matrix(piece.inputs)
        maps[1:] = piece.ends[:-1, :, GAPS:]
        maps[1:, :, 0] += piece.gaps
        self.elimination = Condensed(rows.mixed(matrix), maps)

    def effect(self, own: Array, moves: Array) -> tuple[float, float]:
        change = product(self.elimination.matrix, own) - self._residuals
        return dot(self._residuals, change), squared(change)

    def by_variables(self, blocks: Array, times: Array) -> Array:
        return blocks.reshape(-1, blocks.shape[2])[:, VARIABLES]

    def by_nodes(self, blocks: Array, times: Array, moves: Array) -> tuple[Array, Array]:
        entries = blocks.shape[0] * blocks.shape[1]
        return np.zeros(entries), np.zeros((entries, moves.shape[2]))
