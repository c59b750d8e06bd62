"""A start from fits to ever longer openings of the record, each by single shooting.

Where a model jumps, as a relaxation oscillator does, a gap is no smooth function of its node, and
multiple shooting is lost. But each window brings the next almost into phase. The few samples that
then lie on the wrong side of a jump pull the wrong way, so they are given Student's loss. A wide
prior keeps near their start the parameters that a short window cannot tell.
"""

import contextlib
import math

import numpy as np

from msll_large._typing import Array
from msll_large.fitting._single_shooting import RoughFit, SingleShooting
from msll_large.integrate.flow import IntegrationError
from msll_large.problem._experiment import Experiment
from msll_large.problem._inputs import Noise
from msll_large.shooting._objective import Objective
from msll_large.shooting._priors import NormalPrior


def _sample_times(experiment: Experiment) -> Array:
    return np.unique(experiment.t[~np.isnan(experiment._table).all(axis=1)])


def opening_of(experiment: Experiment, times: int) -> Experiment:
    """Its first so many sample times."""
    return experiment._up_to(_sample_times(experiment)[:times][-1])


def grown_estimate(whole: Objective) -> Array:
    """The unknowns that fit the longest window which could be integrated."""
    policy, unknowns, u = whole.policy, whole.unknowns, whole.start
    robust = [_with_student_loss(each) for each in whole.setup.experiments]
    sized = np.flatnonzero(unknowns.is_log | (unknowns.is_linear_parameter & (u != 0)))
    prior = NormalPrior(sized, u[sized], np.where(unknowns.is_log, 1.0, np.abs(u))[sized])
    most, times = max(len(shot.data.times) for shot in whole.shots), policy.first_window
    while times < policy.window_growth * most:
        setup = whole.setup.changed(
            data=[opening_of(each, times) for each in robust], constraints=(), model_error=None,
            rtol=whole.setup.rtol or policy.window_rtol, tol=policy.window_tol,
            max_iter=policy.window_iterations,
        )  # fmt: skip
        window = Objective(setup, whole.engine).starting_from(u)
        if window.freedom >= 0:
            with contextlib.suppress(IntegrationError):
                shooting = SingleShooting(window.given(prior, window.noise))
                fitted = shooting.rough_fit(window.first_accuracy)
                u = _best_nearby(whole, shooting, fitted) if times >= most else fitted.last.u
        times = math.ceil(policy.window_growth * times)
    return u


def _best_nearby(whole: Objective, robust: SingleShooting, fitted: RoughFit) -> Array:
    """Student's loss may leave a sample on the wrong side of a jump, and no slope leads across. So
    of some draws from within the estimate's errors, this takes the best by the true loss.
    """
    policy, u, random = whole.policy, fitted.last.u, np.random.default_rng(0)
    linearization = robust.linearize(fitted.last)
    factor = linearization.covariance(np.zeros(len(u), bool), np.zeros(0, int)).factor
    assert factor is not None
    normal = random.standard_normal((policy.window_draws, factor.shape[1]))
    moves = policy.window_spread * fitted.noise * normal @ factor.T
    shooting, costs = SingleShooting(whole), []
    candidates = [whole.unknowns.clip(each) for each in (u, *(u + moves), *(u - moves))]
    for candidate in candidates:
        costs.append(math.inf)
        with contextlib.suppress(IntegrationError):
            costs[-1] = shooting(candidate, fitted.last.accuracy).cost
    return candidates[int(np.argmin(costs))]


def _with_student_loss(experiment: Experiment) -> Experiment:
    if experiment.noise._is_of_counts:
        return experiment
    sigma = experiment.sigma if experiment.noise.covariance is None else "per_output"
    return experiment._replace(noise=Noise(experiment.noise.kind, loss="student"), sigma=sigma)
