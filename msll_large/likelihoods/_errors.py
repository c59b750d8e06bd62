"""Predictions less data, on the scale on which the noise is additive."""

import math
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from msll_large._typing import Array
from msll_large.likelihoods._increments import Differencing, Increments
from msll_large.problem._data import Data
from msll_large.problem._experiment import Experiment

# Of its limit. Under this, a censored datum's prediction or standard deviation stands for zero.
_NEGLIGIBLE = 1e-30


class Errors(NamedTuple):
    """Each array has a row for each datum: a value, and then its derivatives.

    With `increments`, the `rows` are those that it describes, and `spread` has no derivatives.
    """

    rows: Array
    spread: Array | None  # the standard deviation, where that depends on the prediction
    censored: Array | None = None  # see Data
    increments: Increments | None = None

    @property
    def values(self) -> Array:
        return self.rows[:, 0] if self.increments is None else self.increments.errors

    @property
    def misfits(self) -> Array:
        """The values, but zero where a prediction is beyond the limit of a censored datum."""
        if self.censored is None:
            return self.values
        return np.where(self.censored * self.values > 0, 0.0, self.values)


class ImpossiblePrediction(ArithmeticError):
    """A prediction under which the datum with this index has no likelihood."""

    def __init__(self, datum: int, complaint: str) -> None:
        super().__init__(datum, complaint)
        self.datum, self.complaint = datum, complaint


class ErrorMap:
    """For one experiment. Its *samples* are the outputs at each sample time, each time's followed
    by their standard deviations if sigma is a function; all flattened into one list.
    """

    def __init__(self, experiment: Experiment, data: Data) -> None:
        self._data = data
        self._has_sigmas = callable(experiment.sigma)
        self._is_proportional = experiment.noise.kind == "proportional"
        per_time = 2 * data.outputs if self._has_sigmas else data.outputs
        self._samples = len(data.times) * per_time
        self._measured = data.time_index * per_time + data.output
        self._spreads = self._measured + data.outputs if self._has_sigmas else self._measured
        in_order = bool((self._measured[1:] > self._measured[:-1]).all())
        self._measures_all = in_order and len(self._measured) == self._samples
        self._differencing = None
        if data.is_increment is not None:
            spreads = self._spreads if self._has_sigmas else None
            varies = self._has_sigmas or self._is_proportional
            self._differencing = Differencing(data, self._measured, spreads, 2 if varies else 1)

    def __call__(self, samples: Array) -> Errors:
        """Takes over `samples`, which has a row for each: a value, and then its derivatives."""
        if self._differencing is not None:
            return self._of_increments(self._differencing, samples)
        rows = samples if self._measures_all else samples[self._measured]
        return self._of_predictions(rows, samples[self._spreads] if self._has_sigmas else None)

    def _of_increments(self, differencing: Differencing, samples: Array) -> Errors:
        sources, ones = differencing.sources(samples), np.ones(len(self._measured))
        # Each prediction and sigma is given the slope 1, which is by itself.
        predictions = np.column_stack([differencing.to_predictions @ sources[:, 0], ones])
        sigmas = np.column_stack([samples[self._spreads, 0], ones]) if self._has_sigmas else None
        rows, spread, censored, _ = self._of_predictions(predictions, sigmas)
        if not math.isfinite(np.add.reduce(sources, None)):
            _require_finite(samples[self._measured] + np.sum(samples[0]), "is not finite")
        increments = differencing.increments(rows, spread)
        return Errors(sources, None if spread is None else spread[:, :1], censored, increments)

    def _of_predictions(self, rows: Array, spread: Array | None) -> Errors:
        data = self._data
        if self._is_proportional:
            spread = rows.copy()
        if data.censored is not None:
            self._allow_zeros(rows, spread, data.censored)
        if data.logarithmic:
            rows[:, 1:] /= rows[:, :1]
            rows[:, 0] = np.log(rows[:, 0])
        rows[:, 0] -= data.z
        _require_finite(
            rows, "is not finite, or not positive" if data.logarithmic else "is not finite"
        )
        if spread is not None and self._is_proportional:
            _require_finite(
                spread + np.log(np.abs(spread[:, :1])),
                "is zero, so that proportional noise leaves it no standard deviation; if it must "
                "be, leave out that datum, or give sigma as a function with a constant part",
            )
        elif spread is not None:
            _require_finite(
                spread + np.log(spread[:, :1]), "has a standard deviation that is not positive"
            )
        return Errors(rows, spread, data.censored)

    def _allow_zeros(self, rows: Array, spread: Array | None, censored: Array) -> None:
        """A prediction of zero is surely under a limit of detection, whatever the noise."""
        least = _NEGLIGIBLE * np.abs(self._data.measured)
        for values in rows if self._data.logarithmic else None, spread:
            if values is not None:
                sizes = values[:, 0] if values is rows else np.abs(values[:, 0])
                is_zero = (censored < 0) & (sizes <= least)
                values[is_zero] = 0.0
                values[is_zero, 0] = least[is_zero]

    def derivatives(self, errors: Errors) -> tuple[sp.csr_array, sp.csr_array]:
        """Of the errors' rows and of their standard deviations, by the samples."""
        if self._differencing is not None:
            selection = self._differencing.selection(self._samples)
            return selection, selection
        data, count = self._data, len(self._measured)
        shape, starts = (count, self._samples), np.arange(count + 1)
        slopes = np.exp(-(errors.values + data.z)) if data.logarithmic else np.ones(count)
        if data.logarithmic and data.censored is not None:
            slopes[(data.censored < 0) & (errors.values < math.log(2 * _NEGLIGIBLE))] = 0.0
        return (
            sp.csr_array((slopes, self._measured, starts), shape),
            sp.csr_array((np.ones(count), self._spreads, starts), shape),
        )


def _require_finite(rows: Array, complaint: str) -> None:
    if not math.isfinite(np.add.reduce(rows, None)):
        raise ImpossiblePrediction(int(np.argmin(np.isfinite(rows).all(axis=1))), complaint)
