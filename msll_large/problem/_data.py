"""An experiment's measurements in the order in which an integration meets them."""

from functools import cached_property

import numpy as np

from msll_large._typing import Array, Indices, Mask
from msll_large.problem._experiment import Experiment


class Data:
    """An experiment's measured values, as flat arrays sorted by time and then by output."""

    def __init__(self, experiment: Experiment) -> None:
        table, order = experiment._table, experiment.t.argsort(kind="stable")
        self.outputs = table.shape[1]
        row, self.output = np.nonzero(_informative(experiment)[order])
        self.row = order[row]  # in the user's table
        self.t, self.measured = experiment.t[self.row], table[self.row, self.output]
        opens = np.concatenate([[True], self.t[1:] > self.t[:-1]])
        self.times, self.time_index = self.t[opens], opens.cumsum() - 1
        #: For each datum: -1 or 1 if the truth is below or above it, else 0. None if all are 0.
        self.censored: Array | None = None
        if experiment.censored is not None:
            self.censored = experiment.censored.reshape(table.shape)[self.row, self.output]
        #: Whether each datum is a change since an earlier sample. None if none is.
        self.is_increment: Mask | None = None
        #: What each datum says of its output's value: NaN for an increment.
        self.levels = self.measured
        if (is_increment := increment_outputs(experiment)[self.output]).any():
            self.is_increment = is_increment
            self.levels = np.where(is_increment, np.nan, self.measured)
            self.times = np.union1d(experiment.t0, self.times)
            self.time_index = self.times.searchsorted(self.t)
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
        self.is_table &= self.is_increment is None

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

    @cached_property
    def predecessors(self) -> tuple[Indices, Indices]:
        """Pairs of data (earlier, later) that follow each other in one output."""
        order = self.output.argsort(kind="stable")
        outputs = self.output[order]
        same = outputs[1:] == outputs[:-1]
        return order[:-1][same], order[1:][same]


def increment_outputs(experiment: Experiment) -> Mask:
    """For an experiment that is bound to its model."""
    chosen = np.full(experiment._table.shape[1], experiment.increments is True)
    if isinstance(experiment.increments, tuple):
        chosen[list(experiment.increments)] = True
    return chosen


def _informative(experiment: Experiment) -> Mask:
    """Which entries of the table are data. Two kinds of zero are none: an increment at t0; and
    under proportional noise one that precedes all other values, as a sample before a dose does.
    """
    table, t = experiment._table, experiment.t[:, None]
    measured = ~np.isnan(table)
    if experiment.increments is not None:
        at_start = measured & (t == experiment.t0) & increment_outputs(experiment)
        if table[at_start].any() or np.array_equal(at_start, measured):
            raise ValueError(
                f"z has an increment at t0 = {experiment.t0:g}, where nothing has changed yet. "
                "Give as t0 the time at which the first period began, or make that datum NaN."
            )
        measured &= ~at_start
    if experiment.noise.kind == "proportional" and (others := measured & (table != 0)).any():
        onset = np.where(others, t, np.inf).min(axis=0)
        is_exact = (
            True if experiment.censored is None else experiment.censored.reshape(table.shape) == 0
        )
        measured &= ~((table == 0) & (t <= onset) & is_exact)
    return measured
