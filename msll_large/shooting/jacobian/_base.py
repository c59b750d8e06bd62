"""What every form of the Jacobian offers."""

from abc import ABC, abstractmethod
from typing import Protocol

import numpy as np
import scipy.sparse as sp

from msll_large._typing import Array, Indices, Mask
from msll_large.optimize import _interfaces
from msll_large.shooting._columns import Columns
from msll_large.shooting._objective import Objective
from msll_large.shooting._point import Point
from msll_large.shooting._shot import Piece, Shot


class Covariance(Protocol):
    """Of the unknowns, on the scale of the search."""

    #: covariance = factor @ factor.T, in the directions that are determined. None where the
    #: entries are found only on demand, each column by a linear solve.
    factor: Array | None
    #: Directions in which u can move without effect, and the same in units of each one's effect.
    null_steps: Array
    null_shares: Array
    #: Known only for the unknowns whose entries have been found.
    undetermined: Mask
    #: The directions that are held or undetermined, and so use up no degree of freedom.
    unspent: int

    def among(self, indices: Indices) -> Array: ...

    def errors_of(self, slopes: sp.csr_array, indices: Indices) -> Array:
        """The standard errors of quantities with these slopes by those unknowns."""

    def initial_errors(self, e: int) -> Array | None:
        """Of all of experiment e's x0, if there is no `factor` but they are cheap to find."""

    def variances(self, e: int, blocks: Array, times: Array, of_states: bool) -> Array:
        """Of the outputs or the states at the sorted `times`, of which `blocks` is a sweep."""


class Linearization(_interfaces.Linearization, Protocol):
    def covariance(self, at_bound: Mask, active: Indices) -> Covariance:
        """With the unknowns that are `at_bound` held, and the `active` constraints."""

    def triangle(self) -> Array:
        """[[R, r], [0, the least residual]] for the unknowns, if the covariance has a `factor`."""


class Jacobian(ABC):
    """A choice of the columns that sweeps integrate, and of the linear algebra that uses them."""

    #: Whether a sweep that simulates the nodes gives the derivatives too.
    simulation_is_free = False
    #: Whether a search that ends badly is worth repeating from other starts.
    repays_retries = False

    def __init__(self, objective: Objective) -> None:
        self.objective = objective
        self.columns = [self._columns_of(shot) for shot in objective.shots]

    @abstractmethod
    def _columns_of(self, shot: Shot) -> Columns: ...

    @abstractmethod
    def linearize(
        self, point: Point, gap_weights: Array | None, node_damping: float, constrained: bool
    ) -> Linearization: ...

    @abstractmethod
    def solver(self, point: Point) -> str:
        """The name, as `solver=` has it, of what solves the final steps."""

    @property
    @abstractmethod
    def relaxation(self) -> tuple[float, ...]:
        """The relaxed stages that it can solve."""

    @property
    def starts_from_data(self) -> bool:
        """A few sensors on a large field cannot place its nodes; a simulation then does better."""
        return self.nodes_are_known

    @property
    def nodes_are_known(self) -> bool:
        """Whether the data or a guess say roughly where the states are."""
        return self._is_guessed or self._is_well_measured

    @property
    def _is_guessed(self) -> bool:
        return any(each.guess is not None for each in self.objective.setup.experiments)

    @property
    def _is_well_measured(self) -> bool:
        objective, observed = self.objective, self.objective.setup.model._observed
        return (
            observed is not None
            and len(observed) >= objective.policy.well_measured * objective.size
        )

    def default_tol(self, tol: float, point: Point) -> float:
        """The `tol` that suits this solver, given the one that suits the problem."""
        return tol

    def predict_errors(self, e: int, piece: Piece, du: Array, moves: Array) -> Array | None:
        """`piece.errors.rows` after a step of its variables and nodes, if the columns tell."""
        return None

    def amplification(self, point: Point) -> float | None:
        """By how much the record magnifies errors, if the columns tell."""
        return None

    def overgrown(self, point: Point, e: int) -> Indices:
        """The intervals across which a perturbation is seen to grow too much."""
        return np.zeros(0, int)

    def gap_effect(self, point: Point) -> float:
        """See `optimize`."""
        return 0.0

    def require_digits(self, point: Point) -> None:
        """Raise LinAlgError if a step from this point would be all roundoff."""
        return

    def advice(self, point: Point) -> str:
        """What to try after a search has failed, if this form may be the cause."""
        return ""
