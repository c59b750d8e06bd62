"""A finished search, as far as it needs the model: predictions, bands and the covariance."""

import threading
from typing import Any, NamedTuple, Self

import numpy as np

from msll_large import _checks
from msll_large._typing import Array, Indices
from msll_large.integrate.flow import NO_TIMES, IntegrationError
from msll_large.model._model import ModelError
from msll_large.problem._fingerprint import Fingerprint, changed_parts, fingerprint
from msll_large.problem._setup import Setup
from msll_large.results._uncertainty import Uncertainty
from msll_large.shooting._engine import Engine
from msll_large.shooting._objective import Objective
from msll_large.shooting._point import Point
from msll_large.shooting._problem import ShootingProblem
from msll_large.shooting._start import WarmStart, resume

_DRAWING_RTOL = 1e-5
_JUST_BEFORE = 1e-9  # of an interval's length


class Estimate(NamedTuple):
    """The outcome of a search, as plain data."""

    parameters: Array  # a row for each experiment
    trajectory: WarmStart
    active: Indices | None  # the constraints that bind


class TrailEntry(NamedTuple):
    """An iterate, kept so that it can be drawn."""

    u: Array
    node_times: list[Array]
    nodes: list[Array]


class Solution:
    """Safe to use from several threads, whose calls take turns.

    It keeps the traced functions of the fit. Where it has to call the user's own, because they
    could not be traced or because it was unpickled or loaded, it first checks that they are the
    same as when it was made.
    """

    def __init__(
        self,
        setup: Setup,
        estimate: Estimate,
        uncertainty: Uncertainty | None = None,
        trail: list[TrailEntry] | None = None,
        functions: Fingerprint | None = None,
    ) -> None:
        #: With the estimate as its p0.
        self.setup, self.estimate = setup.at(estimate.parameters), estimate
        self.fingerprint = functions or fingerprint(self.setup)
        #: One for each entry of the history; empty for a large problem.
        self.trail = trail or []
        self._uncertainty = uncertainty
        self._fitted = None if uncertainty is None else (uncertainty.problem, uncertainty.point)
        self._engine = None if uncertainty is None else uncertainty.problem.objective.engine
        self._lock = threading.RLock()

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (self.setup, self.estimate, None, None, self.fingerprint)

    def sibling(self, setup: Setup, estimate: Estimate) -> Self:
        """A solution from another start, which shares this one's traced functions."""
        sibling = type(self)(setup, estimate)
        with self._lock, np.errstate(all="ignore"):
            sibling._engine, sibling._lock = self._traced(), self._lock
        return sibling

    def require_same_functions(self) -> None:
        if changed := changed_parts(self.setup, self.fingerprint):
            raise ValueError(
                f"since this result was fitted, its {' and '.join(changed)} changed: a function "
                "gives other values, as when a global that it reads has changed. Set that "
                "back, or fit again."
            )

    def _traced(self) -> Engine:
        if self._engine is None:
            self._evaluated()
        assert self._engine is not None
        return self._engine

    def _evaluated(self, exactly: bool = False) -> tuple[ShootingProblem, Point]:
        """The problem and its point. With `exactly`, not one whose last step was only linear."""
        if self._engine is None or self._engine.calls_user_code:
            self.require_same_functions()
        if self._fitted is None or (exactly and self._fitted[1].extrapolated):
            warm = self.estimate.trajectory
            objective = Objective(self.setup, self._engine, warm.x0)
            self._engine, self._uncertainty = objective.engine, None
            try:
                self._fitted = resume(objective, objective.start, warm)
            except IntegrationError as error:
                text = objective.describe(error.failure)
                raise ModelError(
                    f"the fitted model cannot be integrated: {text}"
                ) from error.__cause__
        return self._fitted

    def uncertainty(self, exactly: bool = False) -> Uncertainty:
        with self._lock, np.errstate(all="ignore"):
            problem, point = self._evaluated(exactly)
            if self._uncertainty is None:
                self._uncertainty = Uncertainty(problem, point, self.estimate.active)
            return self._uncertainty

    def parameter_covariance(self, chosen: Indices) -> Array:
        with self._lock, np.errstate(all="ignore"):
            return self.uncertainty().of_parameters(chosen)

    def prior_squares(self) -> float:
        with self._lock, np.errstate(all="ignore"):
            return self._evaluated()[1].prior_squares

    def pieces(self, iteration: int, e: int, points: int) -> list[tuple[Array, Array]]:
        """For each interval of an iterate in `trail`: times, and the outputs there."""
        u, node_times, nodes = self.trail[iteration]
        with self._lock:
            problem, _ = self._evaluated()
            shot, accuracy = problem.objective.shots[e], problem.objective.accuracy(_DRAWING_RTOL)
            edges = np.append(node_times[e], shot.end)
            times = np.linspace(
                edges[:-1], edges[1:] - _JUST_BEFORE * np.diff(edges), points, axis=1
            )
            path = shot.sweep(
                problem.jacobian.columns[e], shot.inputs(u, accuracy), nodes[e],
                shot.schedule(node_times[e], times.ravel(), NO_TIMES), accuracy,
            )  # fmt: skip
        outputs = path.samples[:, : shot.data.outputs, 0].reshape(*times.shape, -1)
        return list(zip(times, outputs, strict=True))

    def predict(self, t: Any, experiment: int | None, states: bool, quantile: float | None) -> Any:
        """With a `quantile`, the ends of a band so many standard errors wide on each side."""
        count = len(self.setup.experiments)
        if experiment is None and not self.setup.single:
            return [self.predict(t, e, states, quantile) for e in range(count)]
        if experiment not in (None, *range(count)):
            raise ValueError(f"experiment must be an index under {count}, not {experiment!r}")
        e, asked = experiment or 0, _checks.real_array(t, "t")
        times, order = np.unique(asked.ravel(), return_inverse=True)
        given = self.setup.experiments[e]
        if not len(times) or times[0] < given.t0:
            raise ValueError(f"t must hold times from t0 = {given.t0} on")
        shape = asked.shape + ((len(self.setup.model.states),) if states else given.z.shape[1:])
        with self._lock, np.errstate(all="ignore"):
            blocks = self._sweep(e, times, states, exactly=quantile is not None)
            values = blocks[order, :, 0].reshape(shape)
            if quantile is None:
                return values
            variances = self.uncertainty().covariance.variances(e, blocks, times, states)
        reach = quantile * np.sqrt(variances)[order].reshape(shape)
        return values - reach, values + reach

    def _sweep(self, e: int, times: Array, states: bool, exactly: bool) -> Array:
        problem, point = self._evaluated(exactly)
        objective, piece = problem.objective, point.pieces[e]
        shot, stops = objective.shots[e], (NO_TIMES, times) if states else (times, NO_TIMES)
        try:
            path = shot.sweep(
                problem.jacobian.columns[e], piece.inputs, piece.nodes,
                shot.schedule(piece.mesh.node_times, *stops), objective.accuracy(point.rtol),
            )  # fmt: skip
        except IntegrationError as error:
            text = objective.describe(error.failure._replace(experiment=e))
            raise ModelError(f"the prediction failed: {text}") from error.__cause__
        return path.kept if states else path.samples[:, : shot.data.outputs]
