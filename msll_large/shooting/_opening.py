"""A better start for a large fit, from the opening of its record.

A field with few sensors has its nodes from a simulation, which a wrong p soon puts out of phase.
Over the opening it is still in phase, so a fit there needs few iterations, and each is cheap.
"""

import contextlib
from typing import Any

import numpy as np

from msll_large._typing import Array
from msll_large.integrate._integrator import Accuracy, IntegrationError
from msll_large.linalg._vectors import squared
from msll_large.problem._experiment import Experiment
from msll_large.shooting import _start
from msll_large.shooting._layout import is_single
from msll_large.shooting._problem import Point, Problem
from msll_large.shooting._region import State
from msll_large.shooting._search import Search
from msll_large.shooting._shot import CARRIED

_SHARE, _FEWEST_TIMES = 5, 3  # a fifth of the sample times
_ITERATIONS, _TOL = 8, 3.0
_GROSS = 4.0  # the factor by which p0 must misfit the opening, or else it is kept


def _cut(experiment: Experiment) -> Experiment | None:
    times = np.unique(experiment.t[~np.isnan(experiment._table).all(axis=1)])
    if len(times) < _SHARE * _FEWEST_TIMES:
        return None
    early, sigma = experiment.t < times[len(times) // _SHARE], experiment.sigma
    if isinstance(sigma, np.ndarray) and sigma.size == experiment.z.size:
        sigma = sigma.reshape(experiment.z.shape)[early]
    return experiment._replace(t=experiment.t[early], z=experiment.z[early], sigma=sigma)


def _misfit(problem: Problem, point: Point) -> float:
    pairs = zip(problem.shots, point.pieces, strict=True)
    return sum(squared(piece.errors.rows[:, 0] / shot.data.sigma) for shot, piece in pairs)


def _drawn_back(search: Search, start: Array) -> Array:
    """The estimate, with what the opening cannot tell left near the start."""
    unknowns, u = search.problem.unknowns, search.point.u
    sizes = np.where(unknowns.is_log, 1.0, np.where(start, np.abs(start), np.abs(u)))
    slopes = search.linearise(None).reduced.triangle()[:-1, :-1] * sizes / search.noise
    back = np.divide(start - u, sizes, out=np.zeros(len(u)), where=sizes > 0)
    move = np.linalg.lstsq(np.vstack([slopes, np.eye(len(u))]), np.r_[0 * u, back])[0]
    return unknowns.clip(u + sizes * move)


def _fit_opening(whole: Problem, accuracy: Accuracy) -> tuple[Array, float] | None:
    """A better u, and the misfit of p0 over the opening."""
    parts = [_cut(experiment) for experiment in whole.setup.experiments]
    if None in parts:
        return None
    options = {"intervals": 1, "rtol": accuracy.rtol, "tol": _TOL, "max_iter": _ITERATIONS}
    problem = Problem(whole.setup.changed(data=parts, **options), whole.engine)
    if problem.freedom < 3 * problem.unknowns.count:
        return None
    problem.start = whole.start
    problem.use_layout(CARRIED)
    _start.place(problem, [np.array([shot.experiment.t0]) for shot in problem.shots])
    first = _start.simulated(problem, whole.start, accuracy)
    search, before = Search(problem, first, State(rtol=accuracy.rtol)), _misfit(problem, first)
    search.run(lambda *_: None)
    if not before > _GROSS * _misfit(problem, search.point):
        return None
    return _drawn_back(search, whole.start), before


def first_point(problem: Problem, intervals: Any, accuracy: Accuracy) -> Point:
    """As in _start; but with the opening's estimate, if that fits the whole record better."""
    setup = problem.setup
    problem.choose_layout(intervals)
    plain = not (problem.constraints or problem.noise_matters or setup.options.damping == "natural")
    simulated = problem.layout == CARRIED and not _start.starts_from_data(problem)
    better = None
    if problem.is_large and plain and simulated and setup.max_iter and not is_single(intervals):
        with contextlib.suppress(IntegrationError, np.linalg.LinAlgError):
            if found := _fit_opening(problem, accuracy):
                _start.spread_nodes(problem, intervals)
                better = _start.simulated(problem, found[0], accuracy)
                if _misfit(problem, better) < found[1]:  # p0 does worse on the opening alone
                    return better
    if better is None:
        return _start.first_point(problem, intervals, accuracy)
    with contextlib.suppress(IntegrationError):
        given = _start.simulated(problem, problem.start, accuracy)
        return given if given.cost <= better.cost else better
    return better
