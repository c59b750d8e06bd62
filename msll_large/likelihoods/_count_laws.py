"""The negative binomial distribution by its mean m and its k. With k infinite it is Poisson's."""

import math

import numpy as np

from msll_large._typing import Array

_LEAST_PROBABILITY = 1e-250  # a tail under this is summed as a geometric series


def variance(mean: Array, k: float) -> Array:
    return mean + mean * mean / k


def deviance(count: Array, mean: Array, k: float) -> Array:
    """Twice the log probability that is lost against a mean equal to the count, which is > 0."""
    excess = count - mean if math.isinf(k) else (count + k) * np.log1p((count - mean) / (mean + k))
    return np.maximum(2 * (count * np.log(count / mean) - excess), 0.0)


def log_probability(count: Array, mean: Array, k: float) -> Array:
    from scipy.special import betaln, gammaln, xlogy

    if math.isinf(k):
        return np.asarray(xlogy(count, mean) - mean - gammaln(count + 1))
    ways = -betaln(count + 1, k) - np.log(count + k)
    return np.asarray(ways + xlogy(count, mean / (mean + k)) - k * np.log1p(mean / k))


def split(most: Array, mean: Array, k: float) -> tuple[Array, Array]:
    """The probabilities of a count up to `most`, and of a larger one."""
    from scipy.special import betainc, gammainc, gammaincc

    shape = np.maximum(most, 0) + 1
    if math.isinf(k):
        below, above = gammaincc(shape, mean), gammainc(shape, mean)
    else:
        above = betainc(shape, k, mean / (mean + k))
        below = np.where(above < 0.5, 1 - above, betainc(k, shape, k / (mean + k)))
    return np.where(most < 0, 0.0, below), np.where(most < 0, 1.0, above)


def tail(limit: Array, sides: Array, mean: Array, k: float) -> tuple[Array, Array]:
    """The log probability of a count under (side -1) or over (+1) a limit, and its slope by m."""
    most = np.where(sides < 0, np.ceil(limit) - 1, np.floor(limit))
    below, above = split(most, mean, k)
    own, other = np.where(sides < 0, below, above), np.where(sides < 0, above, below)
    edge = np.maximum(most, 0)
    at_edge, growth = log_probability(edge, mean, k), (1 + edge / k) / (1 + mean / k)
    rise = growth * mean / (edge + 1)  # from the edge's probability to the next
    fall = np.where(edge > 0, 1 / rise, 0.0)
    series = np.where(sides < 0, -np.log1p(-fall), np.log(rise) - np.log1p(-rise))
    logs = np.where(other < 0.5, np.log1p(-other), np.log(own))
    logs = np.where(own > _LEAST_PROBABILITY, logs, at_edge + series)
    return logs, np.where(most < 0, 0.0, sides * growth * np.exp(at_edge - logs))


def draw(mean: Array, k: float, random: np.random.Generator) -> Array:
    rates = mean if math.isinf(k) else random.gamma(k, mean / k)
    return np.asarray(random.poisson(rates), float)
