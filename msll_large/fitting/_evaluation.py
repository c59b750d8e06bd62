"""Predictions, the likelihood and its gradient at given parameters, without a search."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from msll_large._typing import Array
from msll_large.integrate.flow import Accuracy, IntegrationError
from msll_large.linalg._vectors import squared
from msll_large.model._model import ModelError
from msll_large.optimize._gauss_newton import GaussNewton
from msll_large.optimize._iterate import cold_start
from msll_large.problem._setup import Setup
from msll_large.results._assembly import fitted_and_residuals
from msll_large.shooting._mesh import single_interval
from msll_large.shooting._objective import Objective
from msll_large.shooting._point import Point
from msll_large.shooting._problem import ShootingProblem
from msll_large.shooting._sweeps import Sweeper, sweep_here
from msll_large.shooting.jacobian._base import Linearization
from msll_large.shooting.jacobian._choice import explicit_jacobian


class RoughFit(NamedTuple):
    first: Point
    last: Point
    noise: float  # at the last; see Settings


class SingleShooting:
    """Each experiment in one piece, with explicit derivatives by its variables."""

    def __init__(self, objective: Objective, sweeper: Sweeper = sweep_here) -> None:
        self._problem = ShootingProblem(explicit_jacobian(objective), sweeper)
        self._meshes = [single_interval(shot) for shot in objective.shots]

    def __call__(self, u: Array, accuracy: Accuracy) -> Point:
        """Raises IntegrationError."""
        return self._problem.evaluate(u, self._meshes, None, accuracy)

    def linearize(self, point: Point) -> Linearization:
        return self._problem.linearize(point, None, 0.0, False)

    def rough_fit(self, accuracy: Accuracy) -> RoughFit:
        """One search from the objective's start, whose accuracy is not checked."""
        problem, policy = self._problem, self._problem.objective.policy
        first = problem.rescaled(self(problem.objective.start, accuracy))
        settings = problem.settings(first)._replace(verifies=False)
        last = (
            GaussNewton(problem, settings).run(cold_start(first, policy, policy.usual_stage)).point
        )
        return RoughFit(first, last, settings.noise(last))

    def jacobians(self, point: Point) -> list[Array]:
        """For each experiment: its weighted residuals, then their derivatives by its variables."""
        found = []
        for columns, piece, rows in zip(
            self._problem.jacobian.columns, point.pieces, point.rows, strict=True
        ):
            weighted = rows.mixed(rows.with_derivatives(piece.errors))
            found.append(np.column_stack([rows.residuals, weighted[:, columns.by_variables]]))
        return found


@dataclass
class Evaluation:
    fitted: list[Array]  # for each experiment, shaped like z
    loglik: float  # without priors; what is estimated of the noise is at its likeliest value
    gradient: Array  # of loglik by the unknowns, on the scale of the search
    squares: float  # the sum of the squared standardised errors


def evaluate(setup: Setup, rtol: float) -> Evaluation:
    """At the setup's p0. Raises ModelError if the model cannot be integrated."""
    with np.errstate(all="ignore"):
        objective = Objective(setup)
        shooting = SingleShooting(objective)
        try:
            point = shooting(objective.start, objective.accuracy(rtol))
        except IntegrationError as error:
            raise ModelError(
                f"the model failed: {objective.describe(error.failure)}"
            ) from error.__cause__
        point = point.reweighted(point.noise.estimate(point.errors))
        gradient = np.zeros(len(point.u))
        for rows, variables in zip(
            shooting.jacobians(point), objective.unknowns.variables, strict=True
        ):
            gradient[variables] -= rows[:, 0] @ rows[:, 1:]
        fitted = fitted_and_residuals(objective, point)[0]
        squares = sum(
            squared(errors.misfits * point.noise.of(e).weights(e, errors))
            for e, errors in enumerate(point.errors)
        )
        return Evaluation(fitted, point.log_likelihood, gradient, squares)
