"""Coming to rest under given conditions, with the sensitivities of the state that is reached."""

import numpy as np
import scipy.sparse as sp

from msll_large import _checks
from msll_large._typing import Array, Indices
from msll_large.integrate.flow import (
    FOLLOW,
    Accuracy,
    IntegrationError,
    Task,
    build_schedule,
    stretch_starts,
)
from msll_large.problem._inputs import SteadyState
from msll_large.problem._setup import Setup
from msll_large.shooting._engine import Engine

_MAX_DECADES = 16
_STEPS_PER_DECADE = 20_000
_FIRST_SPAN = 10.0  # in the fastest time scale
# A state's change is measured against itself, and these shares of its peak and of the largest.
_PEAK_SHARE, _FLOOR = 1e-3, 1e-9
_ROUNDOFF = 1e-13


class Settling:
    """One SteadyState: coming to rest under its conditions, and then its resets."""

    def __init__(
        self, setup: Setup, engine: Engine, steady: SteadyState, p: Array, searched: Indices
    ) -> None:
        self._engine, self._searched = engine, searched
        self._reset = [setup.model._state_index(name, "then") for name in steady.then]
        self._resets = engine.amounts(list(steady.then.values()), "then", p)
        self._held = [setup.parameter_index(name, "conditions") for name in steady.conditions]
        self._held_at = _checks.real_array(list(steady.conditions.values()), "conditions")
        #: The derivative of `parameters` for each searched one: 0 if a condition replaces it.
        self.slopes = np.where(np.isin(searched, self._held), 0.0, 1.0)

    def parameters(self, p: Array) -> Array:
        """p under the conditions."""
        held = p.copy()
        held[self._held] = self._held_at
        return held

    def __call__(
        self,
        p: Array,
        x: Array,
        slopes: sp.csr_array | None,
        accuracy: Accuracy,
        following: "Settling | None",
    ) -> tuple[Array, sp.csr_array]:
        """The resets see the conditions of what follows: a further settling, or the experiment."""
        block = np.zeros((len(x), 1 + len(self._searched)))
        block[:, 0] = x
        if slopes is not None:
            block[:, 1:] = slopes.toarray()
        block = self._settle(self.parameters(p), block, accuracy)
        if self._reset:
            seen = following.parameters(p) if following else p
            block[self._reset, 0], _, by_p = self._resets.linearize(0.0, x[:0], seen)
            by_searched = by_p[:, self._searched].toarray()
            block[self._reset, 1:] = by_searched * following.slopes if following else by_searched
        return block[:, 0].copy(), sp.csr_array(block[:, 1:])

    def _first_span(self, x: Array, extended: Array) -> float:
        rates, jacobian, _ = self._engine.dynamics.linearize(0.0, x, extended)
        speed = np.abs(jacobian.data).max(initial=0.0) if sp.issparse(jacobian) else 0.0
        speed = speed or np.abs(rates).max() / (np.abs(x).max() or 1.0)
        return float(_FIRST_SPAN / speed) if 1e-100 < speed < np.inf else 1.0

    def _settle(self, p: Array, block: Array, accuracy: Accuracy) -> Array:
        """Integrate a decade of time after another, until state and sensitivities are at rest.

        Unlike Newton's method this finds the stable state, and keeps conserved totals.
        """
        count, extended = len(self._searched), self._engine.extend(p)
        seeds = np.zeros((len(extended), 1 + count))
        seeds[self._searched, 1 + np.arange(count)] = self.slopes
        switches = self._engine.dynamics.switch_times(extended)
        # Rest before the last switch is no rest.
        end = max(self._first_span(block[:, 0], extended), 2 * switches.max(initial=0.0))
        flow, accuracy = (
            self._engine.flow(None, 1 + count),
            accuracy._replace(max_steps=_STEPS_PER_DECADE),
        )
        units = np.concatenate([[1.0], np.where(p == 0, 1.0, np.abs(p))[self._searched]])
        peaks = np.abs(block[:, 0])
        t = previous = 0.0
        for _ in range(_MAX_DECADES):
            starts = stretch_starts(t, end, switches)
            task = Task(FOLLOW, extended, block[None, :, 0].copy(), block, seeds)
            try:
                after = flow.run(build_schedule(starts[:1], end, starts), task, accuracy).ends[0]
            except IntegrationError as error:
                cause = f"on the way to the steady state, {error.failure.cause}"
                raise error.changed(cause=cause, interval=None) from error.__cause__
            peaks = np.maximum(peaks, np.abs(after[:, 0]))
            sizes = np.abs(after[:, 0]) + _PEAK_SHARE * peaks + _FLOOR * peaks.max() + 1e-300
            moved = np.abs(after - block) * units / (sizes[:, None] + np.abs(after) * units)
            change = max(moved[:, 0].max() / accuracy.rtol, moved.max() / accuracy.sensitivity_rtol)
            waking_up = change > previous and moved.max() >= _ROUNDOFF
            if change <= 1.0 and not waking_up:
                return after
            block, previous = after, change
            t, end = end, 10 * end
        state = int(moved[:, 0].argmax())
        raise IntegrationError.because(
            "the model reaches no steady state", time=t, state=state, value=block[state, 0]
        )
