"""Coming to rest under given conditions, with the sensitivities of the state that is reached.

The state is integrated for a decade of time after another, which finds the stable steady state and
keeps conserved totals. Newton's method finishes it where it can (see _equilibrium). Otherwise the
sensitivities are integrated too, until nothing moves.
"""

from collections.abc import Iterator

import numpy as np
import scipy.sparse as sp

from msll_large._typing import Array, Indices
from msll_large.integrate.flow import (
    FOLLOW,
    Accuracy,
    IntegrationError,
    Task,
    build_schedule,
    stretch_starts,
)
from msll_large.model._acting import may_drift
from msll_large.shooting._engine import Engine
from msll_large.shooting._equilibrium import Equilibrium, Finisher
from msll_large.shooting._invariants import invariants_of

_MAX_DECADES = 24
_STEPS_PER_DECADE = 20_000
_FIRST_SPAN = 10.0  # in the fastest time scale
_MAX_STRETCHES = 20
_LOOSEST_RTOL = 1e-5  # on the way to Newton's method, which then gives all digits
_PEAK_SHARE = 1e-3  # a state's change is measured against itself, and this share of its peak,
_COUPLED_SHARE = 1e-6  # and this share of the states that feed it
_DRIFT = 100 * np.finfo(float).eps  # of a state in the fastest time scale, by roundoff alone
_MOST_DRIFT = 1e-7
_QUIET_DECADES = 3
_FUTURE = np.geomspace(1, 1e12, 97)  # times the present, at which inputs are looked for


class Relaxation:
    """The way to rest at one extended p. `moving` are its entries that have sensitivities."""

    def __init__(self, engine: Engine, p: Array, moving: Indices, accuracy: Accuracy) -> None:
        self._engine, self._system, self._p, self._moving = engine, engine.system, p, moving
        self._accuracy = accuracy._replace(max_steps=_STEPS_PER_DECADE)
        self._switches = engine.dynamics.switch_times(p)
        known = np.append(p, np.zeros(engine.dynamics.modes))
        known[moving] = np.nan
        self._may_drift = may_drift(engine.dynamics.program, engine.dynamics.states, known)

    def _speeds(self, t: float, x: Array, peaks: Array) -> tuple[float, Array]:
        """The fastest rate, and the size against which each state is measured."""
        rates, jacobian, _ = self._system.dynamics.jacobians(t, x, self._p)
        inertia = 1.0 if self._system.mass is None else self._system.mass.inertia
        sizes = np.abs(x) + _PEAK_SHARE * peaks + np.finfo(float).tiny
        if not (sp.issparse(jacobian) or isinstance(jacobian, np.ndarray)):
            return float(np.abs(rates).max() / sizes.max()), sizes + _COUPLED_SHARE * peaks.max()
        entries = abs(jacobian)
        if not (speed := float(entries.max())):
            return float(np.abs(rates).max() / (peaks.max() or 1.0)) / inertia, sizes
        return speed / inertia, sizes + _COUPLED_SHARE * (entries @ peaks) / speed

    def _decades(
        self, block: Array, seeds: Array, accuracy: Accuracy
    ) -> Iterator[tuple[float, Array, Array]]:
        """The time, the block and the states' peaks after each. Raises if there are too many."""
        flow, peaks = self._engine.flow(None, block.shape[1]), np.abs(block[:, 0])
        speed = self._speeds(0.0, block[:, 0], peaks)[0]
        t, end = 0.0, _FIRST_SPAN / speed if 1e-100 < speed < np.inf else 1.0
        end = max(end, 2 * self._switches.max(initial=0.0))  # rest before the last is no rest
        for _ in range(_MAX_DECADES):
            starts = stretch_starts(t, end, self._switches)
            task = Task(FOLLOW, self._p, block[None, :, 0].copy(), block, seeds)
            try:
                path = flow.run(build_schedule(starts[:1], end, starts), task, accuracy)
            except IntegrationError as error:
                cause = f"on the way to the steady state, {error.failure.cause}"
                raise error.changed(cause=cause, interval=None) from error.__cause__
            before, block = block, path.ends[0]
            peaks = np.maximum(peaks, np.abs(block[:, 0]))
            yield end, block, peaks
            t, end = end, 10 * end
        state = int(np.argmax(np.abs(block - before)[:, 0] / (peaks + np.finfo(float).tiny)))
        raise IntegrationError.because(
            "the model reaches no steady state", time=t, state=state, value=block[state, 0]
        )

    def _finisher(self, x: Array) -> Finisher | None:
        """Not where inputs or events may change the conserved totals unseen."""
        system, program = self._system, self._system.dynamics.program
        times = np.append(0.0, np.nextafter(self._switches[self._switches > 0], np.inf))
        if system.is_switched or self._may_drift or program.product or len(times) > _MAX_STRETCHES:
            return None

        def make() -> Finisher | None:
            found = invariants_of(system.dynamics, times, x, self._p, self._moving)
            return None if found is None else Finisher(system, found)

        others = np.delete(self._p, self._moving)
        return system.remembered((self._moving.tobytes(), others.tobytes(), times.tobytes()), make)

    def _has_inputs_ahead(self, t: float, x: Array, sizes: Array) -> bool:
        system, p = self._system, self._p
        if not (system.is_switched or self._may_drift):
            return False
        signs = [
            each for each in (system.dynamics.guards, system.events and system.events.when) if each
        ]
        rates, sides = system.dynamics.values(t, x, p), [each.values(t, x, p) > 0 for each in signs]
        for later in t * _FUTURE[1:]:
            change = np.abs(system.dynamics.values(later, x, p) - rates)
            if (change * t > self._accuracy.rtol * sizes).any() or any(
                ((each.values(later, x, p) > 0) != now).any()
                for each, now in zip(signs, sides, strict=True)
            ):
                return True
        return False

    def _until_quiet(
        self, block: Array, seeds: Array, accuracy: Accuracy, finisher: Finisher | None
    ) -> tuple[Array, Equilibrium | None]:
        """In a lull, a slow change is small but grows with each decade. So at rest, every change
        must have been small and falling for several decades, or be mere roundoff.
        """
        units = np.append(1.0, np.where(self._p == 0, 1.0, np.abs(self._p)) @ seeds[:, 1:])
        units[units == 0] = 1.0
        allowed = np.append(accuracy.rtol, np.full(len(units) - 1, accuracy.sensitivity_rtol))
        quiet, earlier = 0, np.inf
        for t, after, peaks in self._decades(block, seeds, accuracy):
            speed, sizes = self._speeds(t, after[:, 0], peaks)
            if finisher and (found := finisher(t, after[:, 0], self._p, sizes)):
                return after, found
            moved = np.abs(after - block) * units / (sizes[:, None] + np.abs(after) * units)
            is_noise = moved <= min(_DRIFT * (1 + speed * t), _MOST_DRIFT)
            is_quiet = ((moved <= allowed) & (moved < earlier)) | is_noise
            quiet = quiet + 1 if is_quiet.all() else 0
            if quiet and is_noise.all():
                quiet += _QUIET_DECADES // 2
            if quiet >= _QUIET_DECADES and not self._has_inputs_ahead(t, after[:, 0], sizes):
                break
            block, earlier = after, moved
        return after, None

    def by_newton(self, x: Array) -> Equilibrium | None:
        if (finisher := self._finisher(x)) is None:
            return None
        rough = self._accuracy._replace(rtol=max(self._accuracy.rtol, _LOOSEST_RTOL))
        return self._until_quiet(x[:, None], np.zeros((len(self._p), 1)), rough, finisher)[1]

    def by_integration(self, x: Array, slopes: Array, seeds: Array) -> Array:
        """The state at rest and its derivatives, from those of x and p."""
        seeds = np.column_stack([np.zeros(len(seeds)), seeds])
        return self._until_quiet(np.column_stack([x, slopes]), seeds, self._accuracy, None)[0]
