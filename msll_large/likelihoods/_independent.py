"""Independent errors: normal, or with a robust loss; of a constant size, or of a varying one.

Where the standard deviations depend on the predictions, because they are proportional to them or
sigma is a function, the cost gains the term 2 log sigma. Each datum then has a second row for it,
by Fisher scoring. A censored datum has the probability of the tail beyond its limit.
"""

from collections.abc import Mapping
from typing import NamedTuple, Self

import numpy as np

from msll_large._typing import Array, Indices
from msll_large.likelihoods._base import MAX_ESTIMATION_TURNS, Likelihood
from msll_large.likelihoods._errors import Errors
from msll_large.likelihoods._losses import LOSSES, Loss
from msll_large.likelihoods._rows import Rows
from msll_large.linalg._vectors import squared

_SCALE_PRECISION = 1e-9
_BISECTIONS, _SCALE_RANGE = 40, 1e30  # together they give that precision
_FARTHEST = 1e8  # standard deviations beyond a limit, where a tail's probability is surely 1
_MOST_CURVATURE = 2.0  # of any tail; more is roundoff
_TINY = np.finfo(float).tiny


class Terms(NamedTuple):
    """Each datum's part of the cost, as a function of its standardised error r.

    It is modelled as a square: half its slope is gain * residual, half its curvature gain ** 2.
    """

    losses: Array
    residuals: Array
    gains: Array
    pulls: Array  # r times half the slope: r squared, for a normal datum


class IndependentErrors(Likelihood):
    @property
    def _loss(self) -> Loss:
        return LOSSES[self.description.loss]

    @property
    def _is_normal(self) -> bool:
        return self.description.loss == "squared"

    @property
    def keeps_proportions(self) -> bool:
        has_one_scale = not self.per_output and (self._is_normal or not self.learns_scale)
        return has_one_scale and self._is_plain

    def _rows(self, e: int, errors: Errors, information: bool) -> Rows:
        weights, censored = self._precisions(e, errors), errors.censored
        standardised = errors.values * weights
        if self._is_normal and censored is None and errors.spread is None:
            squares = squared(standardised)
            return Rows(standardised, squares, squares, standardised, weights)
        terms = self._terms(e, standardised, information)
        sizes = terms.pulls
        if censored is not None:
            tails = self._tail_terms(standardised, censored)
            terms = Terms(*np.where(censored, tails, terms))
            sizes = np.where(censored, tails.losses, sizes)
        residuals, cost = terms.residuals, float(terms.losses.sum())
        rows = Rows(residuals, cost, float(sizes.sum()), residuals, terms.gains * weights)
        if errors.spread is None:
            return rows
        return self._with_spread_rows(e, errors, rows, terms.pulls, information)

    def _terms(self, e: int, standardised: Array, information: bool) -> Terms:
        """By reweighted least squares."""
        loss, slopes = self._loss, self._loss.slope(standardised)
        gains = np.sqrt(np.full(len(slopes), loss.information) if information else slopes)
        pulls = slopes * standardised**2
        return Terms(loss.value(standardised), gains * standardised, gains, pulls)

    def _tail_terms(self, standardised: Array, sides: Array) -> Terms:
        """With Newton's curvature; or if that is less, with that of the loss as a square."""
        beyond = np.minimum(sides * standardised, _FARTHEST)
        log_probability, hazard = self._loss.tail(beyond)
        losses = -2 * log_probability
        newton = hazard + self._loss.slope(beyond) * beyond
        rate = np.minimum(newton, _MOST_CURVATURE / np.maximum(hazard, _TINY))
        rate = np.maximum(np.maximum(rate, hazard / np.maximum(losses, _TINY)), _TINY)
        residuals = -sides * np.sqrt(hazard / rate)
        return Terms(losses, residuals, np.sqrt(hazard * rate), -hazard * beyond)

    def _with_spread_rows(
        self, e: int, errors: Errors, first: Rows, pulls: Array, information: bool
    ) -> Rows:
        assert errors.spread is not None
        spread, least = errors.spread[:, 0], self._loss.scale_information
        is_exact = np.ones(len(spread), bool) if errors.censored is None else errors.censored == 0
        curvature = np.full(len(spread), least)
        if not information:  # far from the optimum, the true curvature is much the larger
            output = self.data[e].output
            sums = np.bincount(output, np.where(is_exact, pulls, 1.0))
            curvature = np.maximum(least, least - 1 + sums[output] / np.bincount(output)[output])
        root = np.sqrt(curvature)
        second = np.where(is_exact, (1 - pulls) / root, 0.0)
        residuals = np.column_stack([first.residuals, second]).ravel()
        cross_weights = None
        if errors.censored is not None:  # its one term depends on the ratio of error and spread
            cross_weights = np.where(is_exact, 0.0, -first.weights * errors.values / spread)
        return first._replace(
            residuals=residuals,
            unmixed=residuals,
            cost=first.cost + 2 * float(np.log(np.abs(spread[is_exact])).sum()),
            spread_weights=np.where(is_exact, root / spread, 0.0),
            cross_weights=cross_weights,
        )

    def log_density(self, e: int, errors: Errors) -> float:
        weights, censored = self._precisions(e, errors), errors.censored
        standardised = errors.values * weights
        losses = self._loss.value(standardised)
        if censored is not None:
            losses = np.where(censored, self._tail_terms(standardised, censored).losses, losses)
        return -(0.5 * float(losses.sum()) + self._log_normaliser(e, weights, self._loss.mass))

    def uninformative(self, e: int, errors: Errors) -> float:
        if errors.censored is None:
            return 0.0
        standardised = errors.values * self._precisions(e, errors)
        gains = self._tail_terms(standardised, errors.censored).gains[errors.censored != 0]
        return float(np.maximum(1 - gains**2, 0.0).sum())

    def estimate(self, errors: Mapping[int, Errors]) -> Self:
        if not self.learns_scale:
            return self
        values = {
            e: each.values if each.spread is None else each.values / np.abs(each.spread[:, 0])
            for e, each in errors.items()
        }
        if any(each.censored is not None for each in errors.values()):
            return self.with_scale(self._scale_under_censoring(values))
        return self.with_scale(self._likeliest_scale(values))

    def _likeliest_scale(self, values: Mapping[int, Array]) -> Array:
        if self._is_normal:
            return self._scale_for({e: r * r for e, r in values.items()})
        latest = self
        for _ in range(MAX_ESTIMATION_TURNS):  # reweighted, until the scale stays
            squares = {
                e: r * r * self._loss.slope(r * latest.weights(e)) for e, r in values.items()
            }
            before, latest = latest.parameters.scale, self.with_scale(self._scale_for(squares))
            if np.abs(latest.parameters.scale / before - 1).max() < _SCALE_PRECISION:
                break
        return latest.parameters.scale

    def _scale_under_censoring(self, values: Mapping[int, Array]) -> Array:
        """Where the slope by each log scale vanishes. Expectation-maximisation would crawl if most
        data are censored, so this bisects. A scale without an exact datum stays as it is.
        """
        parts = [self.data[e] for e in values]
        errors = np.concatenate(list(values.values()))
        sides = np.concatenate([0 * d.z if d.censored is None else d.censored for d in parts])
        outputs: Indices = np.concatenate([each.output for each in parts])
        if not self.per_output:
            outputs = np.zeros_like(outputs)
        is_exact, count = sides == 0, self.outputs
        exact, of_exact = errors[is_exact], outputs[is_exact]
        margins, of_margins = (sides * errors)[~is_exact], outputs[~is_exact]
        low, high = np.log(self.least_scale), np.log(_SCALE_RANGE * self.least_scale)
        for _ in range(_BISECTIONS):
            middle = 0.5 * (low + high)
            scale = np.exp(middle)
            r, beyond = exact / scale[of_exact], np.minimum(margins / scale[of_margins], _FARTHEST)
            slopes = np.bincount(of_exact, self._loss.slope(r) * r * r - 1, count)
            rises = slopes > np.bincount(of_margins, self._loss.tail(beyond)[1] * beyond, count)
            low, high = np.where(rises, middle, low), np.where(rises, high, middle)
        is_known = np.bincount(of_exact, minlength=count) > 0
        scale = np.where(is_known, np.exp(0.5 * (low + high)), self.parameters.scale)
        return scale if self.per_output else np.full(count, scale[0])

    def _draw_errors(self, e: int, t: Array, sigma: Array, random: np.random.Generator) -> Array:
        return sigma * self._loss.draw((len(t), self.outputs), random)
