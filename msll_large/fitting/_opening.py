"""A better start for a large fit, from the opening of its record.

A field with few sensors has its nodes from a simulation, which a wrong p soon puts out of phase.
Over the opening it is still in phase, so a fit there needs few iterations, and each is cheap.
"""

import contextlib
from typing import NamedTuple

import numpy as np

from msll_large._policy import Policy
from msll_large._typing import Array
from msll_large.integrate.flow import IntegrationError
from msll_large.linalg._vectors import squared
from msll_large.optimize._gauss_newton import GaussNewton
from msll_large.optimize._iterate import cold_start
from msll_large.problem._experiment import Experiment
from msll_large.problem._setup import Intervals
from msll_large.shooting import _start
from msll_large.shooting._mesh import is_single
from msll_large.shooting._objective import Objective
from msll_large.shooting._point import Point
from msll_large.shooting._problem import ShootingProblem
from msll_large.shooting.jacobian._choice import explicit_jacobian


class _Opening(NamedTuple):
    estimate: Array
    misfit_of_start: float  # over the opening


def first_point(problem: ShootingProblem, intervals: Intervals) -> Point:
    """As in `_start`; but at the opening's estimate, if that fits the whole record better."""
    objective, accuracy, better = problem.objective, problem.objective.first_accuracy, None
    if _may_help(problem, intervals):
        with contextlib.suppress(IntegrationError, np.linalg.LinAlgError):
            if opening := _fit_opening(objective):
                meshes = _start.first_meshes(problem, intervals)
                better = problem.evaluate(opening.estimate, meshes, None, accuracy)
                if _misfit(objective, better) < opening.misfit_of_start:
                    return better
    if better is None:
        return _start.first_point(problem, intervals)
    with contextlib.suppress(IntegrationError):
        given = problem.evaluate(objective.start, better.meshes, None, accuracy)
        return given if given.cost <= better.cost else better
    return better


def _may_help(problem: ShootingProblem, intervals: Intervals) -> bool:
    objective, setup = problem.objective, problem.objective.setup
    plain = not (setup.constraints or objective.noise_matters or setup.options.damping == "natural")
    simulated = problem.simulation_is_free and not problem.jacobian.starts_from_data
    searches = setup.max_iter > 0 and not is_single(intervals)
    return objective.policy.is_large and plain and simulated and searches


def _fit_opening(whole: Objective) -> _Opening | None:
    policy, accuracy = whole.policy, whole.first_accuracy
    parts = [_cut(policy, experiment) for experiment in whole.setup.experiments]
    if None in parts:
        return None
    setup = whole.setup.changed(
        data=parts, intervals=1, rtol=accuracy.rtol, tol=policy.opening_tol,
        max_iter=policy.opening_iterations,
    )  # fmt: skip
    objective = Objective(setup, whole.engine).starting_from(whole.start)
    if objective.freedom < policy.opening_data_per_unknown * objective.unknowns.count:
        return None
    problem = ShootingProblem(explicit_jacobian(objective))
    first = problem.rescaled(
        problem.evaluate(whole.start, _start.first_meshes(problem, 1), None, accuracy)
    )
    settings = problem.settings(first)
    last = (
        GaussNewton(problem, settings)
        .run(cold_start(first, policy, policy.usual_stage), lambda _: False)
        .point
    )
    if not _misfit(objective, first) > policy.opening_improvement * _misfit(objective, last):
        return None
    return _Opening(_drawn_back(problem, last, settings.noise(last)), _misfit(objective, first))


def _cut(policy: Policy, experiment: Experiment) -> Experiment | None:
    times = np.unique(experiment.t[~np.isnan(experiment._table).all(axis=1)])
    if len(times) < policy.opening_times:
        return None
    early, sigma = experiment.t < times[len(times) // policy.opening_parts], experiment.sigma
    if isinstance(sigma, np.ndarray) and sigma.size == experiment.z.size:
        sigma = sigma.reshape(experiment.z.shape)[early]
    return experiment._replace(t=experiment.t[early], z=experiment.z[early], sigma=sigma)


def _misfit(objective: Objective, point: Point) -> float:
    pairs = zip(objective.shots, point.errors, strict=True)
    return sum(squared(errors.values / shot.data.sigma) for shot, errors in pairs)


def _drawn_back(problem: ShootingProblem, point: Point, noise: float) -> Array:
    """The estimate, with what the opening cannot tell left near the start."""
    unknowns, start, u = problem.objective.unknowns, problem.objective.start, point.u
    sizes = np.where(unknowns.is_log, 1.0, np.where(start, np.abs(start), np.abs(u)))
    slopes = problem.linearize(point, None, 0.0, False).triangle()[:-1, :-1] * sizes / noise
    back = np.divide(start - u, sizes, out=np.zeros(len(u)), where=sizes > 0)
    move = np.linalg.lstsq(np.vstack([slopes, np.eye(len(u))]), np.r_[np.zeros(len(u)), back])[0]
    return unknowns.clip(u + sizes * move)
