"""All that happens to a switched model at one point. See _jump for the formulas."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from msll_large._typing import Array, Indices
from msll_large.integrate._jump import Linear, Matrix, Saltation
from msll_large.integrate._modes import Modes
from msll_large.integrate._outcome import IntegrationError
from msll_large.integrate._stepper import Stepper
from msll_large.integrate._system import System
from msll_large.integrate._watch import FEW_ULPS, Watch

_MAX_NESTING = 64  # of conditions within conditions
_MAX_CASCADE = 1000  # events that set each other off at one time
_SAME_SURFACE = 1e-7
# The width of a sliding layer, relative to its guard's size: a share of rtol, and the least.
_LAYER_SHARE, _THINNEST_LAYER = 0.01, 1e-10
_ROUNDOFF = 1e-12


class Guards(NamedTuple):
    values: Array
    speeds: Array  # along the trajectory
    by_state: Matrix
    by_parameter: Matrix


class Site:
    """It changes the modes and bounds of the `Watch`, its own `x`, and adds to `saltations`."""

    def __init__(
        self, system: System, watch: Watch, modes: Modes, stepper: Stepper, t: float, x: Array,
        span: float,
    ) -> None:  # fmt: skip
        self._system, self._watch, self._modes, self._stepper = system, watch, modes, stepper
        self.t, self.x, self._span = t, x, span
        self._p, self._given = watch.p, stepper.p
        self._events = 0 if system.events is None else len(system.events.then)
        self._velocity: Array | None = None
        self.saltations: list[Saltation] = []
        self.has_jumped = False

    def velocity(self) -> Array:
        if self._velocity is None:
            self._velocity = self._system.velocity(self.t, self.x, self._p)
        return self._velocity

    def guards(self, which: Indices) -> Guards:
        """These must all be of events, or none."""
        function, p = self._system.dynamics.guards, self._p
        if self._system.events is not None and len(which) and which[0] < self._events:
            function, p = self._system.events.when, self._given
        else:
            which = which - self._events
        assert function is not None
        values, by_state, by_p = function.jacobians(self.t, self.x, p)
        speeds = function.drift(self.t, self.x, p, self._span)[which]
        by_state = by_state[which]
        return Guards(values[which], speeds + by_state @ self.velocity(), by_state, by_p[which])

    def _traced_values(self, t: float | None = None) -> Array:
        guards = self._system.dynamics.guards
        count, t = len(self._modes.levels), self.t if t is None else t
        return guards.values(t, self.x, self._p)[:count] if guards and count else np.zeros(0)

    def _set_side(self, event: int, side: float) -> None:
        self._watch.lower[event], self._watch.upper[event] = (
            (0, np.inf) if side > 0 else (-np.inf, 0)
        )

    def start(self, is_first: bool) -> None:
        """At a node. At the first, an event whose `when` leaves zero in its direction acts."""
        modes, events = self._modes, self._system.events
        if len(modes.levels):
            self._p[len(self._given)] = 0.0  # so that the model's own conditions decide
            # The interval before has taken any switch that is within rounding of the node.
            later = self.t + (0.0 if is_first else FEW_ULPS * abs(self.t))
            modes.follow(np.arange(len(modes.levels)), self._traced_values(later))
            self._p[len(self._given)] = 1.0
        self._finish(self._settle(self._traced_values(), []), None, None)
        if events is None:
            return
        guards = self.guards(np.arange(self._events))
        # The model is called a little inside its stretch, also where that begins at 0.
        rounding = FEW_ULPS * abs(self.t) + 2 * abs(self.t - float(self._stepper.clock["time"]))
        is_zero = np.abs(guards.values) <= rounding * np.abs(guards.speeds)
        is_armed = is_zero & (events.directions != 0) & (is_first | (guards.speeds == 0))
        sides = np.where(
            is_armed, -events.directions, np.where(is_zero, guards.speeds, guards.values)
        )
        for event, side in enumerate(sides):
            self._set_side(event, side)
        self._watch.directions[: self._events] = events.directions
        for event in np.flatnonzero(is_armed & (guards.speeds * events.directions > 0)).tolist():
            self.cross(np.array([event]))

    def resume(self) -> None:
        """After a dose, or a change of the inputs."""
        before = self._watch.values[0]
        resets = self._settle(before[self._events : self._watch.located], [])
        self._cascade(before[: self._events], [], resets, None)
        self._finish(resets, None, None)

    def surfaces(self, crossing: Indices) -> list[Indices]:
        """The guards in groups whose crossing times move together."""
        if len(crossing) == 1:
            return [crossing]
        keys = []
        for part in np.split(crossing, [crossing.searchsorted(self._events)]):
            if len(part):
                guards = self.guards(part)
                y, p = (np.cos(np.arange(each) ** 2.0) for each in (len(self.x), len(self._given)))
                keys.append(Linear(guards.by_state, guards.by_parameter)(y, p) / guards.speeds)
        delays = np.nan_to_num(np.concatenate(keys))
        order = delays.argsort(kind="stable")
        apart = np.diff(delays[order]) > _SAME_SURFACE * np.abs(delays[order[1:]])
        groups = [np.sort(each) for each in np.split(crossing[order], np.flatnonzero(apart) + 1)]
        return sorted(groups, key=lambda group: group[0])

    def cross(self, surface: Indices) -> None:
        """Guards that reach their bounds together."""
        watch, modes = self._watch, self._modes
        events, traced = np.split(surface, [surface.searchsorted(self._events)])
        lead, direction = self.guards(surface[:1]), watch.directions[surface[0]]
        speed, before = lead.speeds[0], self.velocity()
        if self.has_jumped and not self._is_still_due(surface[0], lead, direction):
            return
        moves = speed * direction > 0 and not watch.slides[surface[0]]
        delays = Linear(lead.by_state / -speed, lead.by_parameter / -speed) if moves else None

        values = self._traced_values()
        whens = self._whens()
        if len(traced):
            self._switch(traced - self._events, self.guards(traced) if len(surface) > 1 else lead)
        resets = self._settle(values, [])
        due = [(int(event), watch.directions[event]) for event in events]
        carried = self._cascade(whens, due, resets, before)
        self._finish(resets, carried, delays)
        self.has_jumped |= (
            bool(resets) or bool(modes.slides.any()) or not np.array_equal(before, self.velocity())
        )

    def _is_still_due(self, guard: int, lead: Guards, direction: float) -> bool:
        """Another switch at this time may have moved it, or turned it round."""
        was = self._watch.values[0, guard]
        return bool(lead.speeds[0] * direction >= 0 and _are_near(lead.values[0], was))

    def cross_together(self, crossing: Indices, shift: Callable[..., None]) -> None:
        """Many surfaces. `shift(site, which, changes, guards)` adds the sensitivities' jump."""
        modes, which, guards = self._modes, crossing - self._events, self.guards(crossing)
        values, before = self._traced_values(), modes.levels[which]
        self._switch(which, guards)
        shift(
            self, which, modes.levels[which] + modes.gains[which] * guards.values - before, guards
        )
        self._settle(values, [])
        self.has_jumped = True

    def _switch(self, which: Indices, guards: Guards) -> None:
        """Take the next levels; or slide, where those would push a guard back."""
        modes, directions = self._modes, self._watch.directions[self._events + which]
        before, slid, velocity = modes.levels[which], modes.slides[which], self.velocity()
        modes.hold(which, modes.across(which, directions))
        self._velocity = None
        if self._system.is_singular or not abs(guards.by_state).sum():
            return
        after = guards.speeds + guards.by_state @ (self.velocity() - velocity)
        slides = (after * directions < 0) & (guards.speeds * directions >= 0) & ~slid
        if slides.any():
            norm, share = self._stepper.norm, guards.speeds / (guards.speeds - after)
            sizes = abs(guards.by_state) @ np.maximum(norm.peaks, np.abs(self.x))
            sizes = np.where(sizes > 0, sizes, _LAYER_SHARE * self._span * np.abs(after))
            widths = sizes * max(_LAYER_SHARE * norm.tolerances.rtol, _THINNEST_LAYER)
            parts = before + share * directions, before - (directions < 0), guards.values, widths
            modes.slide(which[slides], *(each[slides] for each in parts))
            self._velocity = None

    def _settle(self, before: Array, resets: list[Any]) -> list[Any]:
        """Let guards that have been moved out of their bounds take their own levels, and meet the
        algebraic equations. `before` holds the guards' values until now. Returns `resets`.
        """
        modes, mass = self._modes, self._system.mass
        for _ in range(_MAX_NESTING):
            if mass is not None and mass.is_singular:
                self.x, projection = mass.consistent(self.t, self.x, self._p)
                self._velocity = None
                resets.append(projection)
            values = self._traced_values()
            is_outside = (values <= modes.lower) | (values >= modes.upper)  # a bound may be open
            moved = np.flatnonzero(is_outside & ~_are_near(values, before))
            if not len(moved):
                return resets
            modes.follow(moved, values[moved])
            before, self._velocity = values, None
        raise IntegrationError.because("the conditions in rhs contradict each other there")

    def _whens(self) -> Array:
        events = self._system.events
        return np.zeros(0) if events is None else events.when.values(self.t, self.x, self._given)

    def _cascade(
        self, before: Array, due: list[tuple[int, float]], resets: list[Any], carried: Array | None
    ) -> Array | None:
        """Act on the events that are due, and on those that a jump carries across zero.

        `carried` is the derivative of the state by the time of all this, if that is needed.
        """
        events, watch = self._system.events, self._watch
        if events is None:
            return carried
        for _ in range(_MAX_CASCADE):
            values, own = self._whens(), slice(self._events)
            is_outside = (values < watch.lower[own]) | (values > watch.upper[own])
            for event in np.flatnonzero(is_outside & ~_are_near(values, before)).tolist():
                if all(event != other for other, _ in due):
                    due.append((event, np.sign(values[event])))
            if not due:
                return carried
            (event, direction), before = due.pop(0), values.copy()
            if events.directions[event] * direction < 0:
                self._set_side(event, direction)
                continue
            if event in events.breaches:
                raise IntegrationError.because(events.breaches[event])
            then, traced = events.then[event], self._traced_values()
            drift = then.drift(self.t, self.x, self._given, self._span)
            self.x, by_state, by_p = then.jacobians(self.t, self.x, self._given)
            if not np.isfinite(self.x).all():
                raise IntegrationError.because(f"then(t, x, p) of event {event} is not finite")
            self._velocity = None
            resets.append(Linear(by_state, by_p))
            carried = None if carried is None else by_state @ carried + drift
            self._settle(traced, resets)
            after = self.guards(np.array([event]))
            was_on_zero = _are_near(values[event], watch.values[0, event])
            stays = was_on_zero and abs(after.values[0]) <= 2 * abs(values[event])
            goes_on = after.speeds[0] * direction > 0
            self._set_side(
                event,
                (direction if goes_on else -direction) if stays else after.values[0] or -direction,
            )
            before[event] = after.values[0]
        raise IntegrationError.because("events set each other off without end (a cascade)")

    def _finish(self, resets: list[Any], carried: Array | None, delays: Linear | None) -> None:
        if delays is None or carried is None:
            if resets:
                self.saltations.append(Saltation(resets, None, None))
            return
        self.saltations.append(Saltation(resets, (carried - self.velocity())[:, None], delays))


def _are_near(values: Any, before: Any) -> Any:
    return (values == before) | (np.abs(values - before) <= _ROUNDOFF * np.abs(before))
