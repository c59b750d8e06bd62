"""The estimate's covariance, with the noise at its unbiased estimate."""

import math

import numpy as np

from msll_large._typing import Array, Indices
from msll_large.likelihoods._noise import NoiseModel
from msll_large.linalg._vectors import squared
from msll_large.shooting._objective import Objective
from msll_large.shooting._point import Point
from msll_large.shooting._problem import ShootingProblem


class Uncertainty:
    def __init__(self, problem: ShootingProblem, point: Point, active: Indices | None) -> None:
        """`active` are the constraints that bind at the `point`."""
        self.problem, self._unknowns = problem, problem.objective.unknowns
        #: The noise at its maximum-likelihood estimate.
        self.likeliest_noise = point.noise.estimate(point.errors)
        self.log_likelihood = self.likeliest_noise.log_density(point.errors)
        self.at_bound = (point.u <= self._unknowns.bounds[0]) | (
            point.u >= self._unknowns.bounds[1]
        )
        self.active: Indices = np.zeros(0, int) if active is None else active
        #: Reweighted for the covariance.
        self.point = point
        unspent = int(np.count_nonzero(self.at_bound)) + len(self.active)
        self._analyse(unspent)
        if self.covariance.unspent != unspent:
            self._analyse(self.covariance.unspent)

    def _analyse(self, unspent: int) -> None:
        """`unspent` unknowns are held, or undetermined, and so use no degree of freedom."""
        problem, objective = self.problem, self.problem.objective
        self.estimated = self._unknowns.count - unspent
        jumps = _spent_on_jumps(objective, self.point, self.likeliest_noise)
        idle = round(
            sum(
                self.likeliest_noise.of(e).uninformative(e, errors)
                for e, errors in enumerate(self.point.errors)
            )
        )
        count = objective.data_count - idle
        self.freedom = min(objective.freedom - idle + unspent - jumps, count)
        inflation = math.sqrt(count / self.freedom) if self.freedom > 0 else 1.0
        noise = NoiseModel(
            each.with_scale(inflation * each.parameters.scale) if each.learns_scale else each
            for each in self.likeliest_noise
        )
        point = self.point.reweighted(noise, information=True)
        self.point = problem.with_conditioning(problem.rescaled(point))
        linearization = problem.linearize(self.point, objective.setup.gap_weights, 0.0, True)
        self.effects = linearization.norms
        self.covariance = linearization.covariance(self.at_bound, self.active)

    @property
    def is_complete(self) -> bool:
        """Whether every entry is at hand, at no further cost."""
        return self.covariance.factor is not None

    def of_unknowns(self, indices: Indices) -> Array:
        """On their natural scale; infinite for undetermined ones."""
        slopes = self._unknowns.slopes(self.point.u)[indices]
        matrix = self.covariance.among(indices) * (slopes[:, None] * slopes)
        if self.freedom <= 0 and self.point.noise.learns_scale:
            matrix[:] = np.nan  # no degree of freedom is left to tell the noise
        if (lost := self.covariance.undetermined[indices]).any():
            matrix[lost] = matrix[:, lost] = np.nan
            matrix[lost, lost] = np.inf
        return matrix

    def of_parameters(self, chosen: Indices) -> Array:
        """A local parameter counts as its mean over the experiments."""
        where = self._unknowns.of_parameter[:, chosen]
        searched = where >= 0
        if len(where) == 1 and searched.all():
            return self.of_unknowns(where[0])
        indices = np.unique(where[searched])
        covariance = self.of_unknowns(indices)
        shares, (e, j) = np.zeros((len(chosen), len(indices))), np.nonzero(searched)
        np.add.at(shares, (j, indices.searchsorted(where[e, j])), 1 / searched.sum(axis=0)[j])
        matrix = shares @ np.where(np.isfinite(covariance), covariance, 0.0) @ shares.T
        for lost in np.flatnonzero(shares @ ~np.isfinite(covariance.diagonal())):
            matrix[lost] = matrix[:, lost] = np.nan
            matrix[lost, lost] = covariance.diagonal()[shares[lost] > 0].sum()
        return matrix


def _spent_on_jumps(objective: Objective, point: Point, noise: NoiseModel) -> float:
    """Degrees of freedom that allowed jumps use up: about the trace of a local-level smoother."""
    setup, total = objective.setup, 0.0
    if setup.model_error is None:
        return total
    for e, piece in enumerate(point.pieces):
        weights, count = noise.of(e).weights(e), len(piece.nodes)
        information: Array | float = squared(weights) / piece.nodes.size  # on each node value
        if setup.model._observed is None:
            information = len(weights) / piece.nodes.size * point.gap_units**2
        total += (count - 1) * float(np.sum((1 + 4 / (information * setup.model_error**2)) ** -0.5))
    return total
