"""One initial value problem, as `simulate` and `lyapunov` pose it."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from msll_large import _checks
from msll_large._limits import available_cores
from msll_large._typing import Array
from msll_large.expm._backends import Backend, resolve_backend
from msll_large.integrate._accuracy import Accuracy
from msll_large.integrate._flow import Flow
from msll_large.integrate._outcome import IntegrationError
from msll_large.integrate._schedule import build_schedule, stretch_starts
from msll_large.integrate._sweep import FOLLOW
from msll_large.integrate._system import Equations, System
from msll_large.integrate._task import Method, Path, Task
from msll_large.integrate.schemes._table import SCHEMES
from msll_large.model._function import Point
from msll_large.model._model import Model, ModelError


def checked_start(model: Model, x0: ArrayLike, p: Any) -> tuple[Array, Array]:
    if not isinstance(model, Model):
        raise ValueError(f"model must be a Model, not {type(model).__name__}")
    p = model._parameter_values(p, "p")
    given = model._in_state_order(x0, "x0")
    state = np.atleast_1d(_checks.real_array(given, "x0", allow_nan=model._mass is not None))
    if state.shape != (len(model.states),):
        raise ValueError(f"x0 must hold {len(model.states)} values, but has shape {state.shape}")
    if model._mass is not None:
        _checks.real_array(state[~model._is_algebraic], "x0, but for the algebraic states,")
        state = model._with_algebraic_guesses(0.0, state, p)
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
        equations = Equations(model.rhs, model.jac, model.sparsity, model._mass, model._events)
        system = System(equations, start, active, method)
        self._breakpoints = np.concatenate([given, system.dynamics.switch_times(self._p)])
        self.policy, self.flow = system.policy, Flow(system, None, columns, method)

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
