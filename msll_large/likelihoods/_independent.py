"""Independent errors: normal, or with a robust loss; of a constant size, or of a varying one."""

from collections.abc import Mapping
from typing import Self

import numpy as np

from msll_large._typing import Array
from msll_large.likelihoods._base import MAX_ESTIMATION_TURNS, Likelihood
from msll_large.likelihoods._errors import Errors
from msll_large.likelihoods._losses import LOSSES, Loss
from msll_large.likelihoods._rows import Rows
from msll_large.linalg._vectors import squared

_SCALE_PRECISION = 1e-9
_LOG_SIGMA_INFORMATION = 2.0  # of a normal datum


class IndependentErrors(Likelihood):
    """The standard deviations do not depend on the predictions."""

    @property
    def _loss(self) -> Loss:
        return LOSSES[self.description.loss]

    @property
    def _is_normal(self) -> bool:
        return self.description.loss == "squared"

    @property
    def keeps_proportions(self) -> bool:
        return not self.per_output and (self._is_normal or not self.learns_scale)

    def rows(self, e: int, errors: Errors, information: bool = False) -> Rows:
        weights = self.weights(e, errors)
        standardised = errors.values * weights
        if self._is_normal:
            squares = squared(standardised)
            return Rows(standardised, squares, squares, standardised, weights)
        slopes = self._loss.slope(standardised)
        gains = np.sqrt(self._loss.information if information else slopes)
        residuals = gains * standardised
        cost = float(self._loss.value(standardised).sum())
        return Rows(residuals, cost, float(slopes @ standardised**2), residuals, gains * weights)

    def log_density(self, e: int, errors: Errors) -> float:
        weights = self.weights(e, errors)
        loss = float(self._loss.value(errors.values * weights).sum())
        return -(0.5 * loss + self._log_normaliser(e, weights, self._loss.mass))

    def estimate(self, errors: Mapping[int, Errors]) -> Self:
        if not self.learns_scale:
            return self
        values = {
            e: each.values if each.spread is None else each.values / each.spread[:, 0]
            for e, each in errors.items()
        }
        if self._is_normal:
            return self.with_scale(self._scale_for({e: r * r for e, r in values.items()}))
        latest = self
        for _ in range(MAX_ESTIMATION_TURNS):  # reweighted, until the scale stays
            squares = {
                e: r * r * self._loss.slope(r * latest.weights(e)) for e, r in values.items()
            }
            before, latest = latest.parameters.scale, self.with_scale(self._scale_for(squares))
            if np.abs(latest.parameters.scale / before - 1).max() < _SCALE_PRECISION:
                break
        return latest

    def _draw_errors(self, e: int, t: Array, sigma: Array, random: np.random.Generator) -> Array:
        return sigma * self._loss.draw((len(t), self.outputs), random)


class VaryingErrors(IndependentErrors):
    """The standard deviations depend on the predictions: they are proportional to them, or sigma
    is a function. The cost gains the term 2 log sigma, and each datum a second row for it, by
    Fisher scoring.
    """

    @property
    def keeps_proportions(self) -> bool:
        return False

    def rows(self, e: int, errors: Errors, information: bool = False) -> Rows:
        assert errors.spread is not None
        first, spread = super().rows(e, errors, information), errors.spread[:, 0]
        standardised = errors.values * self.weights(e, errors)
        squares = self._loss.slope(standardised) * standardised**2
        curvature = np.full(len(squares), _LOG_SIGMA_INFORMATION)
        if not information:  # far from the optimum, the true curvature is much the larger
            output = self.data[e].output
            means = np.bincount(output, squares)[output] / np.bincount(output)[output]
            curvature = np.maximum(curvature, 1 + means)
        root = np.sqrt(curvature)
        residuals = np.column_stack([first.residuals, (1 - squares) / root]).ravel()
        cost = first.cost + 2 * float(np.log(np.abs(spread)).sum())
        return Rows(residuals, cost, first.squares, residuals, first.weights, root / spread)
