"""No Jacobian at all, for thousands of unknowns: only its products, along a recorded path."""

import functools
import math

import numpy as np
import scipy.sparse as sp

from msll_large._typing import Array
from msll_large.integrate.flow import Recording
from msll_large.shooting._columns import Columns
from msll_large.shooting._objective import Objective
from msll_large.shooting._point import Point
from msll_large.shooting._shot import Piece, Shot
from msll_large.shooting.jacobian._base import Jacobian
from msll_large.shooting.jacobian._conjugate import ConjugateSolver
from msll_large.shooting.jacobian._iterative import IterativeLinearization, IterativeSolver
from msll_large.shooting.jacobian._locality import Locality, find_locality, tangent, widened
from msll_large.shooting.jacobian._preconditioners import Chain, Diagonal
from msll_large.shooting.jacobian._products import Products, probe_columns, record
from msll_large.shooting.jacobian._saddle import Multipliers, Patches, Regularisation, SaddleSolver


class MatrixFreeJacobian(Jacobian):
    def __init__(self, objective: Objective, always_relaxes: bool = True) -> None:
        super().__init__(objective)
        self._always_relaxes = always_relaxes
        # What is kept of the latest point, which may be linearised again with other weights.
        self._recorded: list[Piece] = []
        self._recordings: list[Recording] = []
        self._chain: Chain | None = None
        # These outlast a point, as long as they suit the next.
        self._localities: list[Locality] = []
        self._patches: Patches | None = None
        self._multipliers = Multipliers()

    def _columns_of(self, shot: Shot) -> Columns:
        return probe_columns(shot)

    @property
    def relaxation(self) -> tuple[float, ...]:
        policy = self.objective.policy
        return policy.relaxation[: policy.iterative_stages]

    @property
    def starts_from_data(self) -> bool:
        """With x0 known and exact continuity, the relaxed stages would be most of the cost."""
        objective = self.objective
        has_nodes = objective.unknowns.is_state.any() or objective.setup.model_error is not None
        return self._is_guessed or bool(
            self._is_well_measured and (has_nodes or self._always_relaxes)
        )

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
        objective, solver = self.objective, self._saddle_solver(point, gap_weights)
        if solver is None:
            products = Products(objective, point, self._recorded_at(point), gap_weights)
            diagonal, chain = Diagonal(objective, point, products), None
            if not any(products.node_counts):  # at one point, only the noise's scale can differ
                chain = self._chain = self._chain or Chain.find(objective, point, products)
            solver = ConjugateSolver(products, chain or diagonal)
        else:
            diagonal = Diagonal(objective, point, solver.products)
        patches = functools.partial(
            self._patches_for_variances, point, solver.products, gap_weights
        )
        return IterativeLinearization(
            objective, point, solver, diagonal.squares, node_damping, patches
        )

    def _saddle_solver(self, point: Point, gap_weights: Array | None) -> IterativeSolver | None:
        """Where gaps are so tight, or errors grow so much, that conjugate gradients crawl."""
        objective, policy = self.objective, self.objective.policy
        if gap_weights is None:
            # With x0 known the unknowns are few, and conjugate gradients end after as many steps.
            grows = point.scaling.amplification > policy.patch_amplification
            crawls = grows and bool(objective.unknowns.is_state.any())
        else:
            crawls = float(np.mean(np.square(gap_weights / point.gap_units))) > policy.patch_weight
        if not (crawls and point.gap_count and self._is_local(point)):
            return None
        products = Products(objective, point, self._recorded_at(point), point.gap_units)
        patches = functools.partial(self._patches_at, point, products)
        return SaddleSolver(objective, point, products, gap_weights, patches, self._multipliers)

    def _is_local(self, point: Point) -> bool:
        objective, known = self.objective, dict(enumerate(self._localities))
        parameters = np.count_nonzero(~objective.unknowns.is_state)
        if parameters > objective.policy.bordering_parameters or objective.has_operators:
            return False
        parts = zip(objective.shots, point.pieces, self._recorded_at(point), strict=True)
        found = [
            find_locality(*each, point.node_sizes, known.get(e)) for e, each in enumerate(parts)
        ]
        self._localities = [each for each in found if each is not None] if all(found) else []
        return bool(self._localities)

    def _patches_at(
        self, point: Point, products: Products, regularisation: Regularisation
    ) -> Patches:
        if self._patches is None or not self._patches.suit(point, regularisation):
            self._release_patches()
            self._patches = Patches(
                self.objective, point, self._localities, self._recorded_at(point),
                products.sample_weights(), regularisation,
            )  # fmt: skip
        return self._patches

    def _release_patches(self) -> None:
        """Their memory is needed for the next."""
        if self._patches is not None:
            self._patches.release()

    def _patches_for_variances(
        self,
        point: Point,
        products: Products,
        gap_weights: Array | None,
        stiffness: Array,
        prior: sp.csr_array,
        at_any_cost: bool,
    ) -> Patches | None:
        """Only if they leave out nothing that the data say."""
        independent = all(rows.mixing is None and rows.whitening is None for rows in point.rows)
        if not (independent and (at_any_cost or self._patches) and self._is_local(point)):
            return None
        if not all(map(Locality.covers_outputs, self._localities, self.objective.shots)):
            return None
        wide = list(map(widened, self._localities, self.objective.shots, point.pieces))
        if not all(wide):
            return None
        self._release_patches()
        normal = sp.csr_array(prior.T @ prior)
        regularisation = Regularisation.of(self.objective, point, stiffness, normal, gap_weights)
        return Patches(
            self.objective, point, [each for each in wide if each], self._recorded_at(point),
            products.sample_weights(), regularisation,
        )  # fmt: skip

    def amplification(self, point: Point) -> float:
        """Of a random error at each node, through the rest of the record."""
        sizes, worst = point.node_sizes, 1.0
        signs = np.random.default_rng(0).choice([-1.0, 1.0], len(sizes))
        for each in zip(self.objective.shots, point.pieces, self._recorded_at(point), strict=True):
            ends = tangent(*each, signs * sizes, joined=True)[1]
            worst = max(worst, float(np.nan_to_num(np.abs(ends / sizes).max(), nan=np.inf)))
        return worst

    def _recorded_at(self, point: Point) -> list[Recording]:
        if point.pieces is not self._recorded:
            self._record(point)
        return self._recordings

    def _record(self, point: Point) -> None:
        for recording in self._recordings:
            recording.release()  # its memory is needed for the next
        self._recorded, self._recordings, self._chain = [], [], None
        for shot, columns, piece in zip(
            self.objective.shots, self.columns, point.pieces, strict=True
        ):
            self._recordings.append(record(shot, columns, piece, point.accuracy, point.node_sizes))
        self._recorded = point.pieces

    def advice(self, point: Point) -> str:
        unsolved = point.scaling.ill_conditioned and not self._localities
        if unsolved and self.objective.setup.model_error is None:
            return "Errors grow fast and far here: use solver='block_qr', or give model_error."
        return ""
