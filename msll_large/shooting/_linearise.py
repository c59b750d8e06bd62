"""Predictions, likelihood and their derivatives at given parameters, without a search."""

from dataclasses import dataclass

import numpy as np

from msll_large._typing import Array, Indices
from msll_large.integrate._integrator import IntegrationError
from msll_large.model._model import ModelError
from msll_large.problem._setup import Setup
from msll_large.shooting import _start
from msll_large.shooting._problem import Problem
from msll_large.shooting._shot import CARRIED


@dataclass
class Linearisation:
    """Lists have one entry for each experiment, and one row for each of its measured values."""

    errors: list[Array]  # model less data; of the logarithms under lognormal noise
    jacobians: list[Array]  # by the experiment's unknowns, which are u[columns[e]]
    columns: list[Indices]
    fitted: list[Array]  # shaped like z
    loglik: float  # without priors; what is estimated of the noise is at its likeliest value
    gradient: Array  # of loglik by u
    squares: float  # the sum of the squared standardised errors


class Evaluator:
    """Single shooting at any u. `problem.unknowns` says what u holds; `problem.start` is p0."""

    def __init__(self, setup: Setup) -> None:
        with np.errstate(all="ignore"):
            self.problem = Problem(setup)
        self.problem.use_layout(CARRIED)
        _start.place(self.problem, [np.array([each.t0]) for each in setup.experiments])

    def __call__(self, u: Array, rtol: float = 1e-8) -> Linearisation:
        """Raises ModelError if the model cannot be integrated."""
        problem = self.problem
        nodes = [np.empty((1, problem.size)) for _ in problem.shots]
        with np.errstate(all="ignore"):
            try:
                point = problem.evaluate(u, nodes, problem.accuracy(rtol))
            except IntegrationError as error:
                raise ModelError(
                    f"the model failed: {problem.describe(error)}"
                ) from error.__cause__
            problem.update_noise(point)
            problem.weigh(point)
        gradient = np.zeros(len(u))
        for rows, columns in zip(point.rows, problem.unknowns.columns, strict=True):
            loads = rows.residuals if rows.mixing is None else rows.residuals @ rows.mixing
            gradient[columns] -= loads @ rows.rows[:, 2:]
        errors = [piece.errors.rows[:, 0] for piece in point.pieces]
        return Linearisation(
            errors,
            [piece.errors.rows[:, 2:] for piece in point.pieces],
            problem.unknowns.columns,
            [shot.data.fitted(each) for shot, each in zip(problem.shots, errors, strict=True)],
            problem.log_likelihood(point),
            gradient,
            point.squares,
        )
