"""An experiment's measurements in the order in which an integration meets them."""

from functools import cached_property

import numpy as np

from msll_large._typing import Array, Indices
from msll_large.problem._experiment import Experiment


class Data:
    """An experiment's measured values, as flat arrays sorted by time and then by output."""

    def __init__(self, experiment: Experiment) -> None:
        table, order = experiment._table, experiment.t.argsort(kind="stable")
        self.outputs = table.shape[1]
        row, self.output = np.nonzero(~np.isnan(table[order]))
        self.row = order[row]  # in the user's table
        self.t, self.measured = experiment.t[self.row], table[self.row, self.output]
        opens = np.concatenate([[True], self.t[1:] > self.t[:-1]])
        self.times, self.time_index = self.t[opens], opens.cumsum() - 1
        self.logarithmic = experiment.noise.kind == "lognormal"
        self.z = np.log(self.measured) if self.logarithmic else self.measured
        self.sigma = np.ones(len(self.z))
        if isinstance(experiment.sigma, np.ndarray):
            sigma = experiment.sigma
            sigma = sigma.reshape(table.shape) if sigma.size == table.size else sigma
            self.sigma = np.broadcast_to(sigma, table.shape)[self.row, self.output]
        self.shape = experiment.z.shape
        #: Whether each output is measured exactly once at each time.
        self.is_table = len(self.z) == table.size == len(self.times) * self.outputs

    @cached_property
    def deviations(self) -> Array:
        """The data, less the mean of their output."""
        means = np.bincount(self.output, self.z) / np.maximum(np.bincount(self.output), 1)
        return self.z - means[self.output]

    def as_table(self, values: Array) -> Array:
        table = np.full((self.shape[0], self.outputs), np.nan)
        table[self.row, self.output] = values
        return table.reshape(self.shape)

    def fitted(self, errors: Array) -> Array:
        return self.as_table(np.exp(self.z + errors) if self.logarithmic else self.z + errors)

    def predecessors(self) -> tuple[Indices, Indices]:
        """Pairs of data (earlier, later) that follow each other in one output."""
        order = self.output.argsort(kind="stable")
        same = self.output[order[1:]] == self.output[order[:-1]]
        return order[:-1][same], order[1:][same]
