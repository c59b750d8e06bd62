"""An experiment's initial state and doses as functions of the parameters, with derivatives."""

from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.sparse as sp

from msll_large import _checks
from msll_large._native.lanes import to_panels
from msll_large._typing import Array, Indices
from msll_large.integrate._integrator import Accuracy, IntegrationError, new_task
from msll_large.integrate._schedule import build_schedule, stretch_starts
from msll_large.integrate._sweep import FOLLOW
from msll_large.model._function import first_call
from msll_large.problem._experiment import Experiment
from msll_large.problem._inputs import SteadyState
from msll_large.problem._setup import Setup
from msll_large.shooting._engine import Engine

_DECADES = 16
_STEPS_TO_SETTLE = 20_000


def amounts(setup: Setup, items: list[Any], argument: str) -> Callable[[Array], Any]:
    """One function of p for a list of numbers, parameter names and functions of p."""
    indices = {
        item: setup.parameter_index(item, argument) for item in items if isinstance(item, str)
    }

    def evaluate(p: Array) -> list[Any]:
        return [p[indices[i]] if isinstance(i, str) else i(p) if callable(i) else i for i in items]

    return evaluate


def declared_state(setup: Setup, experiment: Experiment, p: Array) -> Array:
    """What the experiment says of x0, with NaN for the rest; for a steady state, its start."""
    size, x0 = len(setup.model.states), experiment.x0
    if x0 is None or isinstance(x0, np.ndarray):
        return np.full(size, np.nan) if x0 is None else x0.copy()
    while isinstance(x0, SteadyState):
        x0 = x0.start
    with np.errstate(all="ignore"):
        values = _checks.real_array(
            first_call(x0, "x0(p)", p.copy()) if callable(x0) else x0,
            "x0(p0)" if callable(x0) else "x0",
        ).ravel()
    if len(values) != size:
        raise ValueError(f"x0 must give {size} values, one for each state, not {len(values)}")
    return values


class Origin:
    """x0 from the parameters and the free initial states. `searched` are indices into p."""

    def __init__(
        self, setup: Setup, engine: Engine, experiment: Experiment, p: Array, searched: Indices
    ) -> None:
        self._searched, start = searched, experiment.x0
        self._known = declared_state(setup, experiment, p)
        self._free = np.isnan(self._known).nonzero()[0]
        self._settlings: list[_Settling] = []
        while isinstance(start, SteadyState):
            self._settlings.insert(0, _Settling(setup, engine, start, p, searched))
            start = start.start
        self._function = engine.of_parameters(start, "x0", p) if callable(start) else None

    def __call__(self, p: Array, free: Array, accuracy: Accuracy) -> tuple[Array, Any]:
        """x0, and its derivative by the searched parameters: None, or a sparse matrix."""
        x0, slopes = self._known.copy(), None
        x0[self._free] = free
        if self._function is not None:
            first = self._settlings[0] if self._settlings else None
            x0, _, by_p = self._function.linearize(0.0, x0[:0], first.under(p) if first else p)
            slopes = by_p[:, self._searched]
            slopes = sp.csr_array(slopes * first.varies) if first else slopes
        for index, settling in enumerate(self._settlings):
            after = self._settlings[index + 1 :]
            x0, slopes = settling(p, x0, slopes, accuracy, after[0] if after else None)
        return x0, slopes


class _Settling:
    """One SteadyState: coming to rest under its conditions, then its resets."""

    def __init__(
        self, setup: Setup, engine: Engine, steady: SteadyState, p: Array, searched: Indices
    ) -> None:
        self._engine, self._searched = engine, searched
        self._reset = [setup.model._state_index(name, "then") for name in steady.then]
        self._resets = engine.of_parameters(
            amounts(setup, list(steady.then.values()), "then"), "then", p
        )
        self._held = [setup.parameter_index(name, "conditions") for name in steady.conditions]
        self._held_at = _checks.real_array(list(steady.conditions.values()), "conditions")
        self.varies = ~np.isin(searched, self._held)

    def under(self, p: Array) -> Array:
        held = p.copy()
        held[self._held] = self._held_at
        return held

    def __call__(
        self, p: Array, x: Array, slopes: Any, accuracy: Accuracy, following: "_Settling | None"
    ) -> tuple[Array, sp.csr_array]:
        """The resets see the conditions of what follows: a further settling, or the experiment."""
        block = self._settle(self.under(p), x, slopes, accuracy)
        if self._reset:
            seen = following.under(p) if following else p
            block[self._reset, 0], _, by_p = self._resets.linearize(0.0, x[:0], seen)
            block[self._reset, 1:] = by_p[:, self._searched].toarray() * (
                following.varies if following else 1
            )
        return block[:, 0].copy(), sp.csr_array(block[:, 1:])

    def _settle(self, p: Array, x: Array, slopes: Any, accuracy: Accuracy) -> Array:
        """Integrate a decade of time after another, until state and sensitivities are at rest.

        Unlike Newton's method this finds the stable state, and keeps conserved totals.
        """
        count, extended = len(self._searched), self._engine.extend(p)
        block = np.zeros((len(x), 1 + count))
        block[:, 0] = x
        if slopes is not None:
            block[:, 1:] = slopes.toarray()
        seeds = np.zeros((len(extended), 1 + count))
        seeds[self._searched, 1 + np.arange(count)] = self.varies
        integrator = self._engine.integrator(None, 1 + count)
        rates, jacobian, _ = self._engine.dynamics.linearize(0.0, x, extended)
        speed = np.abs(jacobian.data).max(initial=0.0) if sp.issparse(jacobian) else 0.0
        speed = speed or np.abs(rates).max() / (np.abs(x).max() or 1.0)
        t, end = 0.0, 10.0 / speed if 1e-100 < speed < np.inf else 1.0
        switches = self._engine.dynamics.switch_times(extended)
        end = max(end, 2 * switches.max(initial=0.0))  # rest before the last switch is no rest
        accuracy = accuracy._replace(max_steps=_STEPS_TO_SETTLE)
        units = np.concatenate([[1.0], np.where(p == 0, 1.0, np.abs(p))[self._searched]])
        peaks, previous = np.abs(x), 0.0
        for _ in range(_DECADES):
            starts = stretch_starts(t, end, switches)
            task = new_task(FOLLOW, extended, block[None, :, 0].copy(), to_panels(block))
            try:
                after = integrator.run(
                    build_schedule(starts[:1], end, starts), task, to_panels(seeds), accuracy
                ).ends[0]
            except IntegrationError as error:
                raise IntegrationError(
                    f"on the way to the steady state, {error.cause}",
                    -1,
                    error.time,
                    error.state,
                    error.value,
                ) from error.__cause__
            peaks = np.maximum(peaks, np.abs(after[:, 0]))
            sizes = np.abs(after[:, 0]) + 1e-3 * peaks + 1e-9 * peaks.max() + 1e-300
            moved = np.abs(after - block) * units / (sizes[:, None] + np.abs(after) * units)
            change = max(moved[:, 0].max() / accuracy.rtol, moved.max() / accuracy.sensitivity_rtol)
            block, t, end = after, end, 10 * end
            if change <= 1.0 and (change <= previous or moved.max() < 1e-13):  # not still waking up
                return block
            previous = change
        state = int(moved[:, 0].argmax())
        raise IntegrationError("the model reaches no steady state", -1, t, state, block[state, 0])
