"""Whether data look like a running total, whose errors accumulate and so are not independent.

A total never falls. Data with independent errors do, wherever the curve rises by less than the
noise. So the sign of a total is a record without a fall, where the fit makes that unlikely.
"""

import math

import numpy as np

from msll_large._typing import Array
from msll_large.shooting._objective import Objective
from msll_large.shooting._point import Point

_LEAST_SAMPLES = 8
# The chance of no fall under which we speak up. Whole numbers are likely to be counts.
_CHANCE, _CHANCE_OF_COUNTS = 1e-4, 0.1


def running_totals(objective: Objective, point: Point) -> list[str]:
    """A warning for the first output that looks like one, or none."""
    series = sum(shot.data.outputs for shot in objective.shots)
    for shot, errors in zip(objective.shots, point.errors, strict=True):
        data = shot.data
        if len(data.times) < _LEAST_SAMPLES or shot.experiment.noise.correlation_time is not None:
            continue
        earlier, later = data.predecessors
        falls = (data.z[later] < data.z[earlier]) | np.isnan(data.levels[later])
        if data.censored is not None:
            falls |= data.censored[later] != 0
        pairs = np.bincount(data.output[later], minlength=data.outputs)
        never_falls = np.bincount(data.output[later], falls, data.outputs) == 0
        suspects = (never_falls & (pairs >= _LEAST_SAMPLES - 1)).nonzero()[0]
        if not len(suspects):
            continue
        sigma = 1 / point.noise.of(shot.index).weights(shot.index, errors)
        order = data.output.argsort(kind="stable")
        by_output = np.split(order, np.bincount(data.output, minlength=data.outputs).cumsum())
        for output in suspects:
            own = by_output[output]
            chance = _CHANCE if (data.measured[own] % 1).any() else _CHANCE_OF_COUNTS
            log_chance = _log_chance_of_no_fall(data.z[own], errors.values[own], sigma[own])
            if log_chance < math.log(chance / series):
                names = objective.setup.model.outputs
                return [_warning(f"y{output}" if names is None else names[output])]
    return []


def _log_chance_of_no_fall(z: Array, errors: Array, sigma: Array) -> float:
    from scipy.special import log_ndtr

    rises = np.diff(z)
    if not rises.any():
        return 0.0
    rounding = 0.0 if rises.all() else rises[rises > 0].min()  # which hides smaller falls
    margins = (np.diff(z + errors) + rounding) / np.hypot(sigma[1:], sigma[:-1])
    return float(log_ndtr(margins).sum())


def _warning(name: str) -> str:
    return (
        f"The data of {name!r} look like a running total: they never fall, as data with this much "
        "independent noise would. The errors of a total accumulate, so the standard errors are far "
        "too small. Fit its differences with increments=True; for counts, with noise='poisson' or "
        "'negative_binomial'."
    )
