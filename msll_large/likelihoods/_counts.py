"""Counts, whose means are the predictions: Poisson, or negative binomial.

The cost is the deviance, and the rows are those of Fisher scoring. A prediction may be zero, or by
the integration's error negative, so the mean is a smooth positive part of it. A search begins with
that rounded more widely, and the counts rounded alike, which forgives a start that predicts none.
An estimated k is held meanwhile, lest it take the misfit for noise.
"""

import math
from collections.abc import Mapping
from typing import Any, Self

import numpy as np

from msll_large._typing import Array
from msll_large.likelihoods import _count_laws as laws
from msll_large.likelihoods._base import Likelihood, NoiseParameters, least_on_log_scale
from msll_large.likelihoods._errors import Errors
from msll_large.likelihoods._rows import Rows
from msll_large.problem._data import Data
from msll_large.problem._experiment import Experiment

_WIDTH = 1e-6  # of the rounding, in counts
# At first it is so many counts, and this share of the output's mean count. Much more would hide the
# small counts, and so could lead from a good start to another optimum.
_FIRST_WIDTH, _FIRST_SHARE = 0.1, 1e-3
_FIRST_K, _K_RANGE = 10.0, (1e-3, 1e10)
_LEAST_SCALE = 1e-11
_SHARPENING_LENGTH = 1.0
_FAR_UNDER = 0.9  # of its count; nearer, a mean's curvature is the Fisher information
_TINY = np.finfo(float).tiny


class Counts(Likelihood):
    """The scale is 1 / sqrt(k): the noise of large counts, relative to their mean."""

    def __init__(self, experiment: Experiment, data: Mapping[int, Data]) -> None:
        super().__init__(experiment, data)
        noise = experiment.noise
        self.learns_scale = noise.kind == "negative_binomial" and noise.k is None
        k = math.inf if noise.kind == "poisson" else noise.k or _FIRST_K
        self.parameters = NoiseParameters(np.full(self.outputs, k**-0.5), smoothing=1.0)
        self.least_scale = np.full(self.outputs, _LEAST_SCALE)
        self._usual = {e: 1 + np.abs(each.z - each.deviations) for e, each in data.items()}

    @property
    def _k(self) -> float:
        scale = float(self.parameters.scale[0])
        return scale**-2 if scale else math.inf

    @property
    def keeps_proportions(self) -> bool:
        return False

    def _means_of(self, e: int, errors: Errors) -> Array:
        return _positive_part(errors.values + self.data[e].z, _WIDTH)[0]

    def weights(self, e: int, errors: Errors | None = None) -> Array:
        sizes = self._usual[e] if errors is None else np.maximum(self.data[e].z, 1.0)
        return laws.variance(sizes, self._k) ** -0.5

    def _rows(self, e: int, errors: Errors, information: bool) -> Rows:
        data, k = self.data[e], self._k
        width = (
            _FIRST_WIDTH + _FIRST_SHARE * self._usual[e] if self.parameters.smoothing else _WIDTH
        )
        means, slopes = _positive_part(errors.values + data.z, width)
        counts = _positive_part(data.z, width)[0]
        losses, curvatures = laws.deviance(counts, means, k), 1 / laws.variance(means, k)
        scores = (means - counts) * curvatures
        if not information:  # so that no step promises more than the whole deviance
            as_square = scores**2 / np.maximum(losses, _TINY)
            is_far = means < _FAR_UNDER * counts
            curvatures = np.where(is_far, np.maximum(curvatures, as_square), curvatures)
        if data.censored is not None:
            at = data.censored != 0
            limits = np.where(counts > data.z + 0.5, np.rint(counts), data.z)
            limits = np.where(data.z < 0, data.z, limits)
            losses[at], scores[at], curvatures[at] = _tail_terms(
                limits[at], data.censored[at], means[at], k
            )
        gains, cost = np.sqrt(curvatures), float(losses.sum())
        residuals = scores / np.maximum(gains, _TINY)
        return Rows(residuals, cost, cost, residuals, gains * slopes)

    def _log_probability(self, e: int, means: Array, k: float) -> float:
        data = self.data[e]
        if data.censored is None:
            return float(laws.log_probability(data.z, means, k).sum())
        at = data.censored != 0
        tails = laws.tail(data.z[at], data.censored[at], means[at], k)[0]
        return float(laws.log_probability(data.z[~at], means[~at], k).sum() + tails.sum())

    def log_density(self, e: int, errors: Errors) -> float:
        return self._log_probability(e, self._means_of(e, errors), self._k)

    def estimate(self, errors: Mapping[int, Errors]) -> Self:
        if not self.learns_scale:
            return self.unsmoothed()
        means = {e: self._means_of(e, each) for e, each in errors.items()}
        k = least_on_log_scale(
            lambda k: -sum(self._log_probability(e, each, k) for e, each in means.items()),
            *_K_RANGE,
        )
        return self.with_scale(np.full(self.outputs, k**-0.5)).unsmoothed()

    def updated(self, errors: Mapping[int, Errors]) -> Self:
        return self if self.parameters.smoothing else self.estimate(errors)

    def sharpened(self, errors: Mapping[int, Errors], step_length: float) -> Self | None:
        is_due = self.parameters.smoothing and step_length < _SHARPENING_LENGTH
        return self.estimate(errors) if is_due else None

    def draw(
        self, e: int, t: Array, fitted: Array, sigma: Array, random: np.random.Generator
    ) -> Array:
        counts = laws.draw(np.where(fitted > 0, fitted, 0.0), self._k, random)
        return np.where(np.isnan(fitted), np.nan, counts)

    def reported_sigma(self, e: int, given: Any, errors: Errors) -> Array:
        return self.data[e].as_table(np.sqrt(laws.variance(self._means_of(e, errors), self._k)))

    def shape_parameters(self) -> dict[str, float]:
        if self.description.kind == "poisson":
            return {}
        return {"k": self.description.k or self._k}

    def as_described(self, description: Mapping[str, Any]) -> Self:
        scale = description.get("k", math.inf) ** -0.5
        return self.with_scale(np.full(self.outputs, scale)).unsmoothed()


def _positive_part(values: Array, width: Array | float) -> tuple[Array, Array]:
    """The root m of m (m - value) = width^2, and its slope by the value."""
    root = np.hypot(values, 2 * width)
    larger = 0.5 * (root + np.abs(values))
    part = np.where(values > 0, larger, width * width / larger)
    return part, part / root


def _tail_terms(limits: Array, sides: Array, means: Array, k: float) -> tuple[Array, Array, Array]:
    """The losses of censored counts, and half their slopes and curvatures by the means.

    The curvature is the information in whether a count is censored; or if that is less, that of the
    loss as a square.
    """
    logs, slopes = laws.tail(limits, sides, means, k)
    logs = np.minimum(logs, -_TINY)
    odds = np.exp(logs) / -np.expm1(logs)
    return -2 * logs, -slopes, slopes * (slopes * np.maximum(odds, -0.5 / logs))
