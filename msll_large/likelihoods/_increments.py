"""Data that are changes of an output from one sample to the next.

The two samples may lie in different shooting intervals, so their derivatives are by different
nodes and cannot be subtracted at once. Solvers are given the *sources* instead, each of which
belongs to one interval, and a matrix that mixes them into the residuals. The sources are:

1. a constant for each residual, which carries its value;
2. the outputs at t0;
3. for each datum, the output at its time, followed by its sigma if that is a function.
"""

from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from msll_large._typing import Array, Indices
from msll_large.problem._data import Data


class Increments(NamedTuple):
    errors: Array
    #: The derivatives of the errors and of their standard deviations, by the sources.
    by_error: sp.csr_array
    by_spread: sp.csr_array | None
    leading: int  # sources that come before those of the first datum
    per_datum: int


class Differencing:
    """For one experiment. Its arguments say where the samples hold each datum's output and sigma,
    and how many residuals a datum has.
    """

    def __init__(
        self, data: Data, measured: Indices, spreads: Indices | None, residuals: int
    ) -> None:
        assert data.is_increment is not None
        count, outputs = len(measured), np.unique(data.output[data.is_increment])
        own = measured[:, None] if spreads is None else np.column_stack([measured, spreads])
        self._constants, self._per_datum = residuals * count, own.shape[1]
        self._leading = self._constants + len(outputs)
        self._samples = np.concatenate([outputs, own.ravel()])  # t0 is the first sample time
        places = self._leading + self._per_datum * np.arange(count)
        earlier = _earlier_data(data)
        at_start = self._constants + outputs.searchsorted(data.output)
        before = np.where(earlier >= 0, places[earlier], at_start)

        def picking(rows: Indices, columns: Indices) -> sp.csr_array:
            shape = count, self._constants + len(self._samples)
            return sp.csr_array((np.ones(len(rows)), (rows, columns)), shape)

        every, changes = np.arange(count), np.flatnonzero(data.is_increment)
        self.to_predictions = picking(every, places) - picking(changes, before[changes])
        self._to_spreads = self.to_predictions if spreads is None else picking(every, places + 1)

    def sources(self, samples: Array) -> Array:
        rows = np.zeros((self._constants + len(self._samples), samples.shape[1]))
        rows[self._constants :] = samples[self._samples]
        return rows

    def selection(self, samples: int) -> sp.csr_array:
        """The derivatives of the sources by so many samples."""
        rows = self._constants + np.arange(len(self._samples))
        return sp.csr_array((np.ones(len(rows)), (rows, self._samples)), (rows[-1] + 1, samples))

    def increments(self, errors: Array, spread: Array | None) -> Increments:
        """Each argument has a value, and its slope by the datum's own prediction or sigma."""
        by_error = sp.csr_array(self.to_predictions * errors[:, 1:])
        by_spread = None if spread is None else sp.csr_array(self._to_spreads * spread[:, 1:])
        return Increments(errors[:, 0].copy(), by_error, by_spread, self._leading, self._per_datum)


def _earlier_data(data: Data) -> Indices:
    """For each datum, one of the same output at its previous time; or -1 if there is none."""
    order = data.output.argsort(kind="stable")
    output, time = data.output[order], data.time_index[order]
    is_new = np.r_[True, (output[1:] > output[:-1]) | (time[1:] > time[:-1])]
    before = np.maximum.accumulate(np.where(is_new, np.arange(len(order)), 0)) - 1
    earlier = np.empty(len(order), int)
    earlier[order] = np.where((before >= 0) & (output[before] == output), order[before], -1)
    return earlier
