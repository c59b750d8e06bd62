"""Every experiment, integrated at some unknowns and nodes, and weighted by its noise."""

import math
from typing import NamedTuple

import numpy as np

from msll_large._typing import Array, Mask
from msll_large.integrate.flow import Accuracy
from msll_large.likelihoods._errors import Errors
from msll_large.likelihoods._noise import NoiseModel
from msll_large.likelihoods._rows import Rows
from msll_large.linalg._vectors import squared
from msll_large.shooting import _measures
from msll_large.shooting._constraints import ConstraintRows, shortfalls
from msll_large.shooting._priors import PriorRows
from msll_large.shooting._shot import Mesh, Piece


class Scaling(NamedTuple):
    """What makes the search independent of units; see _scaling."""

    state_sizes: Array
    gap_units: Array
    data_norm: float
    amplification: float = 1.0  # of errors, by the products of transfer matrices, where known
    ill_conditioned: bool = False  # whether that has ever been too large for condensing


class Point(NamedTuple):
    """An immutable value. It has what `optimize` asks of a point, which explains those members."""

    u: Array
    pieces: list[Piece]
    accuracy: Accuracy
    prior: PriorRows | None
    constraints: list[ConstraintRows]
    noise: NoiseModel
    scaling: Scaling
    rows: list[Rows]
    cost: float
    squares: float
    gap_squares: Array
    gap_count: int
    max_gap: float
    extrapolated: bool  # whether the derivatives are those of a point close by

    @classmethod
    def of(
        cls,
        u: Array,
        pieces: list[Piece],
        accuracy: Accuracy,
        prior: PriorRows | None,
        constraints: list[ConstraintRows],
        noise: NoiseModel,
        scaling: Scaling,
        extrapolated: bool = False,
    ) -> "Point":
        gap_squares, gap_count, max_gap = np.zeros(len(scaling.state_sizes)), 0, 0.0
        for piece in pieces:
            max_gap = max(_measures.add_squares(piece.gaps, gap_squares), max_gap)
            gap_count += piece.gaps.size
        return cls(
            u, pieces, accuracy, prior, constraints, noise, scaling,
            *_weighted(pieces, prior, noise, False), gap_squares, gap_count, max_gap, extrapolated,
        )  # fmt: skip

    def reweighted(self, noise: NoiseModel, information: bool = False) -> "Point":
        """With `information`, the derivatives are weighted as the covariance needs them."""
        rows, cost, squares = _weighted(self.pieces, self.prior, noise, information)
        return self._replace(noise=noise, rows=rows, cost=cost, squares=squares)

    @property
    def rtol(self) -> float:
        return self.accuracy.rtol

    @property
    def data_norm(self) -> float:
        return self.scaling.data_norm

    @property
    def node_sizes(self) -> Array:
        return self.scaling.state_sizes

    @property
    def gap_units(self) -> Array:
        return self.scaling.gap_units

    @property
    def is_equality(self) -> Mask:
        return np.concatenate([each.is_equality for each in self.constraints])

    @property
    def shortfalls(self) -> Array | None:
        if not self.constraints:
            return None
        return shortfalls(np.concatenate([c.values for c in self.constraints]), self.is_equality)

    @property
    def constraint_names(self) -> list[str]:
        return [name for each in self.constraints for name in each.names]

    @property
    def meshes(self) -> list[Mesh]:
        return [piece.mesh for piece in self.pieces]

    @property
    def node_times(self) -> list[Array]:
        return [piece.mesh.node_times for piece in self.pieces]

    @property
    def nodes(self) -> list[Array]:
        return [piece.nodes for piece in self.pieces]

    @property
    def errors(self) -> list[Errors]:
        return [piece.errors for piece in self.pieces]

    @property
    def ssr(self) -> float:
        """The unweighted sum of squared errors."""
        return math.fsum(squared(piece.errors.misfits) for piece in self.pieces)

    @property
    def log_likelihood(self) -> float:
        return self.noise.log_density(self.errors)

    @property
    def prior_squares(self) -> float:
        return 0.0 if self.prior is None else squared(self.prior.residuals)


def _weighted(
    pieces: list[Piece], prior: PriorRows | None, noise: NoiseModel, information: bool
) -> tuple[list[Rows], float, float]:
    all_rows = [noise.of(e).rows(e, piece.errors, information) for e, piece in enumerate(pieces)]
    cost = squares = 0.0
    for rows in all_rows:
        cost += rows.cost
        squares += rows.squares
    return all_rows, cost if prior is None else cost + squared(prior.residuals), squares
