"""No Jacobian at all, for thousands of unknowns: only its products, along a recorded path."""

import math

import numpy as np

from msll_large._native.lanes import LANES
from msll_large._typing import Array
from msll_large.integrate.flow import SEPARATE, Recording
from msll_large.shooting._objective import Objective
from msll_large.shooting._point import Point
from msll_large.shooting._shot import Columns, Piece, Shot
from msll_large.shooting.jacobian._base import Jacobian
from msll_large.shooting.jacobian._iterative import IterativeLinearization
from msll_large.shooting.jacobian._preconditioners import Chain
from msll_large.shooting.jacobian._products import Products

_PATH_BYTES = 2**27  # the steps of a longer path are found again, interval by interval


class MatrixFreeJacobian(Jacobian):
    uses_columns = False

    def __init__(self, objective: Objective) -> None:
        super().__init__(objective)
        self.evens_sizes = objective.policy.is_large  # uneven weights of gaps slow its solver
        # What is kept of the latest point, which may be linearised again with other weights.
        self._recorded: list[Piece] = []
        self._recordings: list[Recording] = []
        self._chain: Chain | None = None

    def _columns_of(self, shot: Shot) -> Columns:
        """Derivatives in a few random directions, there only to be seen by step control: half of
        them by the parameters, and half by the nodes.
        """
        random, half = np.random.default_rng(0), LANES // 2
        sizes = np.abs(shot.start[shot.searched])
        sizes = np.where(shot.is_log | (sizes == 0), 1.0, sizes)
        directions = random.standard_normal((len(sizes), LANES)) * sizes[:, None]
        directions[:, 0] = directions[:, half:] = 0.0
        start = np.zeros((shot.size, LANES))
        if len(shot.free):
            start[:, half:] = random.standard_normal((shot.size, half))
        steps = _PATH_BYTES // (8 * (1 + 2 * shot.size))
        return Columns(SEPARATE, start, directions, shot.seeds(directions), recorded_steps=steps)

    @property
    def relaxation(self) -> tuple[float, ...]:
        policy = self.objective.policy
        return policy.relaxation[: policy.iterative_stages]

    @property
    def starts_from_data(self) -> bool:
        """With x0 known and exact continuity, the relaxed stages would be most of the cost."""
        objective = self.objective
        has_nodes = objective.unknowns.is_state.any() or objective.setup.model_error is not None
        return self._is_guessed or bool(self._is_well_measured and has_nodes)

    def solver(self, point: Point) -> str:
        return "matrix_free"

    def default_tol(self, tol: float, point: Point) -> float:
        """Each of many unknowns has a small share in a step."""
        policy, values = self.objective.policy, sum(nodes.size for nodes in point.nodes)
        shared = policy.iterative_tol_per_value * math.sqrt(values)
        return min(max(tol, shared), policy.loosest_iterative_tol)

    def linearize(
        self, point: Point, gap_weights: Array | None, node_damping: float, constrained: bool
    ) -> IterativeLinearization:
        if point.pieces is not self._recorded:
            self._record(point)
        products = Products(self.objective, point, self._recordings, gap_weights)
        chain = None
        if not any(products.node_counts):  # at one point, only the noise's scale can differ
            chain = self._chain = self._chain or Chain.find(self.objective, point, products)
        return IterativeLinearization(self.objective, point, products, node_damping, chain)

    def _record(self, point: Point) -> None:
        for recording in self._recordings:
            recording.release()  # its memory is needed for the next
        self._recorded, self._recordings, self._chain = [], [], None
        for shot, columns, piece in zip(
            self.objective.shots, self.columns, point.pieces, strict=True
        ):
            task = shot.task(columns, piece.inputs, piece.nodes)
            self._recordings.append(
                Recording(
                    shot.flow(columns), piece.mesh.schedule, task, point.accuracy, piece.steps,
                    point.node_sizes,
                )
            )  # fmt: skip
        self._recorded = point.pieces

    def advice(self, point: Point) -> str:
        if self.objective.setup.model_error is None:
            return "Over a long chaotic record, a matrix-free fit needs model_error."
        return ""
