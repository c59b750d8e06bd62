"""A finished search, as far as it needs the model: predictions, bands, and a start for others."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from msll_large import _checks
from msll_large._typing import Array, Indices
from msll_large.integrate._integrator import IntegrationError
from msll_large.integrate._schedule import NO_TIMES
from msll_large.model._model import ModelError
from msll_large.problem._setup import Setup
from msll_large.results._result import FitResult
from msll_large.shooting import _start
from msll_large.shooting._problem import Problem
from msll_large.shooting._region import State
from msll_large.shooting._search import Search
from msll_large.shooting._uncertainty import Uncertainty


@dataclass
class WarmStart:
    """Values from which a search of the same or a neighbouring problem can start."""

    x0: list[Array]
    node_times: list[Array]
    nodes: list[Array]
    rtol: float


def warm_start(result: FitResult) -> WarmStart:
    x0, times, nodes = (
        each if isinstance(each, list) else [each]
        for each in (result.x0, result.node_times, result.nodes)
    )
    return WarmStart(x0, times, nodes, result.stats["rtol"])


def resume_at(problem: Problem, warm: WarmStart) -> Search:
    """A search in its last stage, at the problem's p0 and the given nodes."""
    problem.choose_layout(max(map(len, warm.node_times)))
    _start.place(problem, warm.node_times)
    u = problem.unknowns.encode(problem.setup.start, warm.x0)
    point = problem.evaluate(u, [nodes.copy() for nodes in warm.nodes], problem.accuracy(warm.rtol))
    return Search(problem, point, State(stage=99, rtol=warm.rtol, damping=1e-7))


class Solution:
    """Holds the setup and the estimate as plain data, and the integrators only when needed."""

    def __init__(
        self, setup: Setup, warm: WarmStart, active: Indices | None = None, at: Array | None = None
    ) -> None:
        """The estimate is `at`, a row for each experiment; or else `setup.p0`."""
        self._setup, self._warm, self._active, self._at = setup, warm, active, at
        #: (u, node times, nodes) for each entry of the history; empty for a large problem.
        self.trail: list[Any] = []
        self.misfits: list[str] = []  # why the residuals do not look like the noise
        self.posterior = -math.inf  # the log of likelihood times prior

    @cached_property
    def setup(self) -> Setup:
        """With the estimate as its p0."""
        return self._setup if self._at is None else self._setup.at(self._at)

    def portable(self) -> "Solution":
        return Solution(self.setup, self._warm, self._active)

    @cached_property
    def search(self) -> Search:
        with np.errstate(all="ignore"):
            return resume_at(Problem(self.setup), self._warm)

    @cached_property
    def uncertainty(self) -> Uncertainty:
        with np.errstate(all="ignore"):
            return Uncertainty(self.search, self._active)

    def parameter_covariance(self, chosen: Indices) -> Array:
        """A local parameter counts as its mean over the experiments."""
        where = self.search.problem.unknowns.of_parameter[:, chosen]
        indices = np.unique(where[where >= 0])
        covariance = self.uncertainty.covariance(indices)
        if len(where) == 1 and (where >= 0).all() and np.array_equal(where[0], indices):
            return covariance
        shares = np.zeros((len(chosen), len(indices)))
        e, j = np.nonzero(where >= 0)
        np.add.at(shares, (j, indices.searchsorted(where[e, j])), 1 / (where >= 0).sum(axis=0)[j])
        matrix = shares @ np.where(np.isfinite(covariance), covariance, 0.0) @ shares.T
        for lost in np.flatnonzero(shares @ ~np.isfinite(np.diag(covariance))):
            matrix[lost], matrix[:, lost] = np.nan, np.nan
            matrix[lost, lost] = np.diag(covariance)[shares[lost] > 0].sum()
        return matrix

    def pieces(self, iteration: int, e: int, points: int) -> list[tuple[Array, Array]]:
        """For each interval of an iterate in `trail`: times, and the outputs there."""
        u, node_times, nodes = self.trail[iteration]
        problem = self.search.problem
        shot, accuracy = problem.shots[e], problem.accuracy(1e-5)
        edges, placed = np.append(node_times[e], shot.end), shot.node_times
        times = np.linspace(edges[:-1], edges[1:] - 1e-9 * np.diff(edges), points, axis=1)
        shot.place(node_times[e])
        try:
            schedule = shot.schedule_for(times.ravel(), NO_TIMES)
            samples = shot.sweep(shot.inputs(u, accuracy), nodes[e], accuracy, schedule).samples
        finally:
            shot.place(placed)
        return list(
            zip(times, samples[:, : shot.data.outputs, 0].reshape(*times.shape, -1), strict=True)
        )

    def predict(self, t: Any, experiment: int | None, states: bool, quantile: float | None) -> Any:
        count = len(self.setup.experiments)
        if experiment is None and not self.setup.single:
            return [self.predict(t, e, states, quantile) for e in range(count)]
        if experiment not in (None, *range(count)):
            raise ValueError(f"experiment must be an index under {count}, not {experiment!r}")
        e, asked = experiment or 0, _checks.real_array(t, "t")
        if quantile is not None and self.search.point.extrapolated:  # as for a loaded result
            del self.search, self.uncertainty
        problem, point = self.search.problem, self.search.point
        shot, piece = problem.shots[e], point.pieces[e]
        times, order = np.unique(asked.ravel(), return_inverse=True)
        if not len(times) or times[0] < shot.experiment.t0:
            raise ValueError(f"t must hold times from t0 = {shot.experiment.t0} on")
        schedule = shot.schedule_for(*((NO_TIMES, times) if states else (times, NO_TIMES)))
        try:
            with np.errstate(all="ignore"):
                record = shot.sweep(
                    piece.inputs, piece.nodes, problem.accuracy(point.accuracy.rtol), schedule
                )
        except IntegrationError as error:
            error.experiment = e
            raise ModelError(
                f"the prediction failed: {problem.describe(error)}"
            ) from error.__cause__
        blocks = record.kept if states else record.samples[:, : shot.data.outputs]
        shape = asked.shape + ((shot.size,) if states else shot.data.shape[1:])
        values = blocks[order, :, 0].reshape(shape)
        if quantile is None:
            return values
        reach = quantile * np.sqrt(self.uncertainty.variances(e, blocks, times))[order].reshape(
            shape
        )
        return values - reach, values + reach
