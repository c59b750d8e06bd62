"""Laplace errors, whose likeliest fit is that of least absolute deviations.

The loss 2 |r| has a kink, and at the optimum several residuals sit on it. The search follows the
optima of 2 sqrt(r^2 + w^2) as the width w shrinks. Reweighted least squares would crawl there, and
Newton's method overshoot. So each datum's slope is kept as a dual variable, and the curvature is
that of the primal-dual method of Chan, Golub and Mulet (1999).
"""

import math
from collections.abc import Mapping
from typing import Self

import numpy as np

from msll_large._typing import Array
from msll_large.likelihoods._errors import Errors
from msll_large.likelihoods._independent import IndependentErrors, Terms
from msll_large.likelihoods._rows import Rows
from msll_large.problem._data import Data
from msll_large.problem._experiment import Experiment

_SHRINKING = 0.1
_CENTRED = 0.05  # a slope, left at a kink, at which the width shrinks
#: The last width, in sigmas and in mean errors. Each unknown may leave so much loglik ungained.
_LAST_WIDTH = 1.01e-4
_LEAST_MEAN_ERROR = 1e-3  # in sigmas


class LaplaceErrors(IndependentErrors):
    """`smoothing` is the width, in mean errors. For each experiment, `memory` has three rows: the
    standardised errors at the latest update, their duals, and their widths.
    """

    def __init__(self, experiment: Experiment, data: Mapping[int, Data]) -> None:
        super().__init__(experiment, data)
        self.parameters = self.parameters._replace(smoothing=1.0)
        self._place = {e: index for index, e in enumerate(data)}

    @property
    def keeps_proportions(self) -> bool:
        return False

    @property
    def _is_sharpest(self) -> bool:
        smoothing, memory = self.parameters.smoothing, self.parameters.memory
        return memory is not None and max(smoothing, memory[0][2, 0]) < _LAST_WIDTH

    def _rows(self, e: int, errors: Errors, information: bool) -> Rows:
        """A residual that should leave a narrow kink does so by steps that are short at first.
        The search measures steps against `squares`, so that shrinks with the width; but not at the
        last, which only polishes, and where so fine a measure would see the integration's error.
        """
        rows, smoothing = super()._rows(e, errors, information), self.parameters.smoothing
        if information or not smoothing or self._is_sharpest:
            return rows
        return rows._replace(squares=math.sqrt(smoothing) * rows.squares)

    def _terms(self, e: int, standardised: Array, information: bool) -> Terms:
        smoothing, memory = self.parameters.smoothing, self.parameters.memory
        if information or not smoothing:
            sizes = np.abs(standardised)
            return Terms(2 * sizes, np.sign(standardised), np.ones(len(sizes)), sizes)
        duals, widths = (0.0, smoothing) if memory is None else memory[self._place[e]][1:]
        rounded = np.hypot(standardised, widths)
        slopes = standardised / rounded
        gains = np.sqrt(np.maximum(1 - duals * slopes, smoothing) / rounded)
        return Terms(2 * rounded, slopes / gains, gains, slopes * standardised)

    def _likeliest_scale(self, values: Mapping[int, Array]) -> Array:
        return np.maximum(self._means({e: np.abs(r) for e, r in values.items()}), self.least_scale)

    def estimate(self, errors: Mapping[int, Errors]) -> Self:
        return super().estimate(errors).unsmoothed()

    def updated(self, errors: Mapping[int, Errors]) -> Self:
        """With each dual where the linearised equation dual * sqrt(r^2 + w^2) = r has put it."""
        scaled, before = super().estimate(errors), self.parameters.memory
        latest = [errors[e].values * scaled._precisions(e, errors[e]) for e in self.data]
        sizes = [np.abs(errors[e].misfits) * scaled._precisions(e, errors[e]) for e in self.data]
        mean = max(float(np.concatenate(sizes).mean()), _LEAST_MEAN_ERROR)
        memory, width = [], self.parameters.smoothing * mean
        for index, r in enumerate(latest):
            duals = np.zeros(len(r))
            if before is not None:
                old, old_duals, widths = before[index]
                rounded = np.hypot(old, widths)
                duals = (old + (1 - old_duals * old / rounded) * (r - old)) / rounded
            memory.append(np.array([r, np.clip(duals, -1.0, 1.0), np.full(len(r), width)]))
        return scaled.with_parameters(scaled.parameters._replace(memory=memory))

    def sharpened(self, errors: Mapping[int, Errors], step_length: float) -> Self | None:
        smoothing, memory = self.parameters.smoothing, self.parameters.memory
        if memory is None or self._is_sharpest or step_length > _CENTRED * smoothing**0.25:
            return None
        narrower = [np.array([r, duals, _SHRINKING * widths]) for r, duals, widths in memory]
        return self.with_parameters(
            self.parameters._replace(smoothing=_SHRINKING * smoothing, memory=narrower)
        )
