"""Predictions less data, on the scale on which the noise is additive."""

import math
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from msll_large._typing import Array
from msll_large.problem._data import Data
from msll_large.problem._experiment import Experiment


class Errors(NamedTuple):
    """Each array has a row for each datum: a value, and then its derivatives."""

    rows: Array
    spread: Array | None  # the standard deviation, where that depends on the prediction

    @property
    def values(self) -> Array:
        return self.rows[:, 0]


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
        in_order = bool((self._measured[1:] > self._measured[:-1]).all())
        self._measures_all = in_order and len(self._measured) == self._samples

    def __call__(self, samples: Array) -> Errors:
        """Takes over `samples`, which has a row for each: a value, and then its derivatives."""
        data, spread = self._data, None
        rows = samples if self._measures_all else samples[self._measured]
        if self._has_sigmas:
            spread = samples[self._measured + data.outputs]
        elif self._is_proportional:
            spread = rows.copy()
        if data.logarithmic:
            rows[:, 1:] /= rows[:, :1]
            rows[:, 0] = np.log(rows[:, 0])
        rows[:, 0] -= data.z
        _require_finite(
            rows, "is not finite, or not positive" if data.logarithmic else "is not finite"
        )
        if spread is not None:
            logs = np.log(np.abs(spread[:, :1]) if self._is_proportional else spread[:, :1])
            _require_finite(spread + logs, "has a standard deviation that is not positive")
        return Errors(rows, spread)

    def derivatives(self, errors: Errors) -> tuple[sp.csr_array, sp.csr_array]:
        """Of the errors and of their standard deviations, by the samples."""
        data, count = self._data, len(self._measured)
        shape, starts = (count, self._samples), np.arange(count + 1)
        slopes = np.exp(-(errors.values + data.z)) if data.logarithmic else np.ones(count)
        spreads = self._measured + data.outputs if self._has_sigmas else self._measured
        return (
            sp.csr_array((slopes, self._measured, starts), shape),
            sp.csr_array((np.ones(count), spreads, starts), shape),
        )


def _require_finite(rows: Array, complaint: str) -> None:
    if not math.isfinite(np.add.reduce(rows, None)):
        raise ImpossiblePrediction(int(np.argmin(np.isfinite(rows).all(axis=1))), complaint)
