"""How much wider intervals must be for Laplace noise, or for an estimated correlation time.

Under Laplace noise the estimates approach their Fisher bound slowly: the variance of the median of
n data exceeds it by a share of about 2 sqrt(2 / (pi n)). For n we take the data for each unknown.

A fit takes up the slow part of correlated noise, so the likeliest time is too short; and it is
uncertain. The restricted likelihood (Patterson and Thompson 1971) is free of the first fault.
Averaged over it, the estimates' log variance has a mean, which scales the intervals, and a
variance, which gives them fewer degrees of freedom (Satterthwaite 1946).
"""

import math

import numpy as np

from msll_large._typing import Array
from msll_large.likelihoods._base import Likelihood
from msll_large.likelihoods._noise import NoiseModel
from msll_large.results._uncertainty import Uncertainty

_GRID = np.arange(-3.0, 6.0)  # standard errors from the likeliest log time
_UNCORRELATED = 100.0  # correlation times


def widening(uncertainty: Uncertainty) -> dict[str, float]:
    """Entries for `stats`; none if the plain intervals will do."""
    return _for_correlation_time(uncertainty) or _for_laplace_noise(uncertainty)


def _for_laplace_noise(uncertainty: Uncertainty) -> dict[str, float]:
    noise, count = uncertainty.point.noise, uncertainty.problem.objective.data_count
    share = sum(each.count for each in noise if each.description.loss == "laplace") / count
    if not share or not uncertainty.freedom > 0:
        return {}
    excess = 2 * math.sqrt(2 / math.pi * uncertainty.estimated / count)
    return {
        "interval_scale": math.sqrt(1 + share * excess),
        "interval_dof": uncertainty.freedom if noise.learns_scale else math.inf,
    }


def _for_correlation_time(uncertainty: Uncertainty) -> dict[str, float]:
    noise, factor = uncertainty.point.noise, uncertainty.covariance.factor
    timed = [
        (each, each.parameters.time) for each in noise if each.learns_time and each.parameters.time
    ]
    if not timed or factor is None or not factor.shape[1] or not uncertainty.freedom > 1:
        return {}
    shift, variance = 0.0, 2 / uncertainty.freedom if noise.learns_scale else 0.0
    for likelihood, time in timed:
        times = time * np.exp(_GRID * _error_of_log_time(likelihood, time))
        deviances, logs = np.transpose(
            [_at(uncertainty, factor, likelihood, each) for each in times]
        )
        weights = np.exp(0.5 * (deviances.min() - deviances))
        logs -= logs[_GRID == 0]
        mean = np.average(logs, weights=weights)
        shift += mean
        variance += np.average((logs - mean) ** 2, weights=weights)
    if not math.isfinite(shift + variance):
        return {}
    return {"interval_scale": math.exp(shift / 2), "interval_dof": 2 / max(variance, 1e-12)}


def _error_of_log_time(likelihood: Likelihood, time: float) -> float:
    information = 1.0
    for data in likelihood.data.values():
        earlier, later = data.predecessors
        lags = np.minimum((data.t[later] - data.t[earlier]) / time, _UNCORRELATED)
        information += float(np.sum(lags**2 / np.expm1(2 * lags)))
    return information**-0.5


def _at(
    uncertainty: Uncertainty, factor: Array, likelihood: Likelihood, time: float
) -> tuple[float, float]:
    """At one time: the restricted deviance with its prior, and the mean log variance."""
    problem, changed = (
        uncertainty.problem,
        likelihood.with_parameters(likelihood.parameters._replace(time=time)),
    )
    noise = NoiseModel(changed if each is likelihood else each for each in uncertainty.point.noise)
    point = uncertainty.point.reweighted(noise, information=True)
    matrix = problem.linearize(point, problem.objective.setup.gap_weights, 0.0, True).triangle()
    triangle = np.linalg.qr(np.column_stack([matrix[:, :-1] @ factor, matrix[:, -1]]), "r")
    logs = np.log(np.diagonal(triangle) ** 2)
    deviance = logs[:-1].sum() - 2 * point.log_likelihood - point.squares
    # Jeffreys' prior: long times, which a record cannot tell apart, count less.
    deviance += 2 * math.log(_error_of_log_time(likelihood, time))
    if likelihood.learns_scale:
        return deviance + uncertainty.freedom * logs[-1], logs[-1] - logs[:-1].mean()
    return deviance + math.exp(logs[-1]), -logs[:-1].mean()
