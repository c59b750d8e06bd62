"""How much wider intervals must be where the noise's correlation time was estimated.

A fit takes up the slow part of the noise, so the likeliest time is too short; and it is
uncertain. The restricted likelihood (Patterson and Thompson 1971) is free of the first fault.
Averaged over it, the estimates' log variance has a mean, which scales the intervals, and a
variance, which gives them fewer degrees of freedom (Satterthwaite 1946).
"""

import math

import numpy as np

from msll_large._typing import Array
from msll_large.shooting._noise import NoiseModel
from msll_large.shooting._search import Search

_GRID = np.arange(-3.0, 6.0)  # standard errors from the likeliest log time
_CENTRE = 3


def _spread_of_log_time(noise: NoiseModel, time: float) -> float:
    information = 1.0
    for data in noise.data.values():
        earlier, later = data.predecessors()
        lags = np.minimum((data.t[later] - data.t[earlier]) / time, 100.0)
        information += float(np.sum(lags**2 / np.expm1(2 * lags)))
    return information**-0.5


def _at(search: Search, noise: NoiseModel, factor: Array, freedom: float) -> tuple[float, float]:
    """With the noise as it now is: the restricted deviance, and the mean log variance."""
    problem = search.problem
    point = problem.weigh(search.point, information=True)
    matrix = search.linearise(search.last_weights).reduced.triangle()
    triangle = np.linalg.qr(np.column_stack([matrix[:, :-1] @ factor, matrix[:, -1]]), "r")
    logs = np.log(np.diagonal(triangle) ** 2)
    deviance = logs[:-1].sum() - 2 * problem.log_likelihood(point) - point.squares
    if noise.learns_scale:
        return deviance + freedom * logs[-1], logs[-1] - logs[:-1].mean()
    return deviance + math.exp(logs[-1]), -logs[:-1].mean()


def widening(search: Search, factor: Array, freedom: float) -> dict[str, float]:
    """`factor` @ `factor`.T is the covariance of u. Empty if no time was estimated."""
    problem, system = search.problem, search.system
    timed = [(each, each.time) for each in problem.noises if each.learns_time and each.time]
    if not timed or not factor.shape[1] or not freedom > 1:
        return {}
    shift, variance = 0.0, 2 / freedom * any(each.learns_scale for each in problem.noises)
    try:
        for noise, time in timed:
            found = []
            for trial in time * np.exp(_GRID * _spread_of_log_time(noise, time)):
                noise.time = trial
                deviance, log = _at(search, noise, factor, freedom)
                # Jeffreys' prior: long times, which a record cannot tell apart, count less.
                found.append((deviance + 2 * math.log(_spread_of_log_time(noise, trial)), log))
            noise.time, (deviances, logs) = time, np.array(found).T
            weights, logs = np.exp(0.5 * (deviances.min() - deviances)), logs - logs[_CENTRE]
            mean = np.average(logs, weights=weights)
            shift, variance = (
                shift + mean,
                variance + np.average((logs - mean) ** 2, weights=weights),
            )
    finally:
        for noise, time in timed:
            noise.time = time
        problem.weigh(search.point, information=True)
        search.system = system
    if not math.isfinite(shift + variance):
        return {}
    return {"interval_scale": math.exp(shift / 2), "interval_dof": 2 / max(variance, 1e-12)}
