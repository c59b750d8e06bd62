"""Single shooting with explicit derivatives, as studies and the first steps of a fit use it."""

from typing import NamedTuple

import numpy as np

from msll_large._typing import Array
from msll_large.integrate.flow import Accuracy
from msll_large.optimize._gauss_newton import GaussNewton
from msll_large.optimize._iterate import cold_start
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
