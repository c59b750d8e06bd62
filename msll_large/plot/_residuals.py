"""Residuals on a scale on which they should look standard normal.

A count or a censored value says only that its error lies in some range. It is shown as a random
draw from that range (Dunn and Smyth 1996), as small counts would otherwise lie on a few curves.
"""

import math

import numpy as np
from scipy.special import log_ndtr, ndtri, ndtri_exp

from msll_large._typing import Array
from msll_large.likelihoods import _count_laws as laws
from msll_large.plot._series import Series
from msll_large.results._result import FitResult

_LEAST_PROBABILITY = 1e-15


def standardised(result: FitResult, series: Series) -> Array:
    """Over the noise's standard deviation, or for a robust loss its scale; zero where both are."""
    noise = next((each for each in result.noise if series.e in each["experiments"]), None)
    sigma = np.asarray(result.sigma[series.e] if isinstance(result.sigma, list) else result.sigma)
    sigma = sigma.reshape(series.z.shape) if sigma.size == series.z.size else sigma
    if noise is not None and noise["kind"] == "proportional":
        sigma = sigma * np.abs(series.fitted)
    shares = np.random.default_rng(series.e).random(series.z.shape)
    with np.errstate(all="ignore"):
        plain = np.where(series.residuals == 0, 0.0, series.residuals / sigma)
        if noise is not None and noise["kind"] in ("poisson", "negative_binomial"):
            return _of_counts(series, noise.get("k", math.inf), shares)
        if not series.censored.any():
            return plain
        sides = series.censored
        drawn = -sides * ndtri_exp(np.log(shares) + log_ndtr(-sides * plain))
        return np.where(sides, drawn, plain)


def _of_counts(series: Series, k: float, shares: Array) -> Array:
    z, sides, means = series.z, series.censored, np.maximum(series.fitted, _LEAST_PROBABILITY)
    least = np.where(sides < 0, 0, np.where(sides > 0, np.floor(z) + 1, z))
    most = np.where(sides < 0, np.ceil(z) - 1, z)
    low = laws.split(least - 1, means, k)[0]
    high = np.where(sides > 0, 1.0, laws.split(most, means, k)[0])
    drawn = np.clip(low + shares * (high - low), _LEAST_PROBABILITY, 1 - _LEAST_PROBABILITY)
    return np.asarray(ndtri(drawn))
