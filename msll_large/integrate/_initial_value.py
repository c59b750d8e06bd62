"""One initial value problem, as `simulate` and `lyapunov` pose it."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from msll_large import _checks
from msll_large._limits import available_cores
from msll_large._policy import policy_for
from msll_large._typing import Array
from msll_large.expm._backends import Backend, resolve_backend
from msll_large.integrate._accuracy import Accuracy
from msll_large.integrate._flow import Flow, Method, Path, Task, evaluation_cost
from msll_large.integrate._kinds import state_kinds
from msll_large.integrate._outcome import IntegrationError
from msll_large.integrate._schedule import build_schedule, stretch_starts
from msll_large.integrate._sweep import FOLLOW
from msll_large.integrate.schemes._table import SCHEMES
from msll_large.model._function import Function, Point
from msll_large.model._model import Model, ModelError


def checked_start(model: Model, x0: ArrayLike, p: Any) -> tuple[Array, Array]:
    if not isinstance(model, Model):
        raise ValueError(f"model must be a Model, not {type(model).__name__}")
    p = model._parameter_values(p, "p")
    state = np.atleast_1d(_checks.real_array(model._in_state_order(x0, "x0"), "x0"))
    if state.shape != (len(model.states),):
        raise ValueError(f"x0 must hold {len(model.states)} values, but has shape {state.shape}")
    return state, p


class InitialValueProblem:
    def __init__(
        self,
        model: Model,
        start: Point,
        breakpoints: ArrayLike,
        columns: int,
        by_p: bool,
        backend: str | Backend,
        scheme: str,
    ) -> None:
        """With `by_p`, some of the columns are derivatives by the parameters."""
        self._model, self._p, size = model, start[2], len(model.states)
        given = _checks.real_array(breakpoints, "breakpoints").ravel()
        method = Method(
            resolve_backend(backend, size),
            _checks.choice(scheme, "scheme", SCHEMES),
            available_cores(),
        )
        model._check_at(*start)
        active = np.full(len(self._p), by_p)
        dynamics = Function(model.rhs, "rhs", start, active, jac=model.jac, sparsity=model.sparsity)
        self._breakpoints = np.concatenate([given, dynamics.switch_times(self._p)])
        self.policy = policy = policy_for(evaluation_cost(dynamics))
        kinds = state_kinds(dynamics, start, method.backend, policy)
        self.flow = Flow(dynamics, None, columns, method, policy, kinds)

    def run(
        self, start: float, end: float, kept: Array, block: Array, seeds: Array, accuracy: Accuracy
    ) -> Path:
        """From the state and its derivatives in `block`. Raises ModelError."""
        starts = stretch_starts(start, end, self._breakpoints)
        task = Task(FOLLOW, self._p, block[None, :, 0].copy(), block, seeds)
        try:
            return self.flow.run(build_schedule(starts[:1], end, starts, kept=kept), task, accuracy)
        except IntegrationError as error:
            cause, time, state, value, *_ = error.failure
            raise ModelError(
                f"the integration stopped at {self._model._describe(time, self._p)}: {cause}. "
                f"The state {self._model.states[state or 0]!r} was {value:.6g}."
            ) from error.__cause__
