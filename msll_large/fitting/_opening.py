"""A better start for a large fit, from the opening of its record.

A field with few sensors has its nodes from a simulation, which a wrong p soon puts out of phase.
Over the opening it is still in phase, so a fit there needs few iterations, and each is cheap.
"""

import contextlib
from typing import NamedTuple

import numpy as np

from msll_large._typing import Array
from msll_large.fitting._single_shooting import SingleShooting
from msll_large.fitting._windows import opening_of
from msll_large.integrate.flow import IntegrationError
from msll_large.linalg._vectors import squared
from msll_large.problem._setup import Intervals
from msll_large.shooting import _start
from msll_large.shooting._mesh import is_single
from msll_large.shooting._objective import Objective
from msll_large.shooting._point import Point
from msll_large.shooting._problem import ShootingProblem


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
    return plain and simulated and searches


def _fit_opening(whole: Objective) -> _Opening | None:
    policy, accuracy = whole.policy, whole.first_accuracy
    counts = [len(shot.data.times) for shot in whole.shots]
    if min(counts) < policy.opening_times:
        return None
    parts = [
        opening_of(shot.experiment, counts[shot.index] // policy.opening_parts)
        for shot in whole.shots
    ]
    setup = whole.setup.changed(
        data=parts, intervals=1, rtol=accuracy.rtol, tol=policy.opening_tol,
        max_iter=policy.opening_iterations,
    )  # fmt: skip
    objective = Objective(setup, whole.engine).starting_from(whole.start)
    if objective.freedom < policy.opening_data_per_unknown * objective.unknowns.count:
        return None
    shooting = SingleShooting(objective)
    first, last, noise = shooting.rough_fit(accuracy)
    if not _misfit(objective, first) > policy.opening_improvement * _misfit(objective, last):
        return None
    slopes = shooting.linearize(last).triangle()[:-1, :-1] / noise
    return _Opening(_drawn_back(objective, last.u, slopes), _misfit(objective, first))


def _misfit(objective: Objective, point: Point) -> float:
    pairs = zip(objective.shots, point.errors, strict=True)
    return sum(squared(errors.values / shot.data.sigma) for shot, errors in pairs)


def _drawn_back(objective: Objective, u: Array, slopes: Array) -> Array:
    """The estimate, with what the opening cannot tell left near the start."""
    unknowns, start = objective.unknowns, objective.start
    sizes = np.where(unknowns.is_log, 1.0, np.where(start, np.abs(start), np.abs(u)))
    back = np.divide(start - u, sizes, out=np.zeros(len(u)), where=sizes > 0)
    move = np.linalg.lstsq(
        np.vstack([slopes * sizes, np.eye(len(u))]), np.r_[np.zeros(len(u)), back]
    )[0]
    return unknowns.clip(u + sizes * move)
