"""Carrying a sweep across switches and events, which the kernel has located (see _watch).

Where many cells switch within one step, stopping for each would make a large model crawl. They are
then *blended*: each holds, for that step, the mean of its level over it. That is a switch to a
fraction at the step's start and one to the full level at its end, each with its own jump of the
sensitivities. The step is kept short enough for the error of that to meet the tolerance.
"""

from collections import deque
from typing import Any

import numpy as np
import scipy.sparse as sp

from msll_large._native.callback import Callback
from msll_large._native.lanes import LANES, aligned_zeros
from msll_large._typing import Array, Indices
from msll_large.integrate import _watch
from msll_large.integrate._crossing import Site
from msll_large.integrate._jump import (
    AFTER_DOSES,
    AFTER_SAMPLES,
    ON_ARRIVAL,
    Jump,
    Linear,
    Saltation,
)
from msll_large.integrate._modes import Modes
from msll_large.integrate._outcome import IntegrationError
from msll_large.integrate._schedule import Schedule
from msll_large.integrate._stepper import Stepper
from msll_large.integrate._sweep import Course
from msll_large.integrate._system import System
from msll_large.integrate._watch import Watch
from msll_large.model._domain import complaint
from msll_large.model._program import own_copy
from msll_large.model._served import blank_program

_PHASES = {
    _watch.START: AFTER_DOSES, _watch.RESUME: AFTER_DOSES, _watch.ARRIVE: ON_ARRIVAL,
    _watch.CROSS: AFTER_SAMPLES, _watch.BLEND: AFTER_SAMPLES, _watch.EDGE: ON_ARRIVAL,
}  # fmt: skip
_MAX_SEPARATE = 8  # surfaces that are crossed at one time, each by itself
_WINDOW, _MAX_RATE = 100, 1e6  # so many switches in a row must not come at this rate for a sweep
_BLOCK, _PILING, _ZENO = 4, 0.8, 1e-6  # switches; the shrinking of their span; its share of a sweep
_EDGE_MARGIN = 100.0  # tolerances by which an argument may be negative
_SAFETY, _LEAST_FACTOR = 0.8, 0.1


class Switcher:
    """For one worker."""

    def __init__(self, system: System, stepper: Stepper, columns: int) -> None:
        self._system, dynamics, events = system, system.dynamics, system.events
        self._events = 0 if events is None else len(events.then)
        self._located = self._events + len(dynamics.staircases.operations)
        count, nothing = self._located + len(dynamics.staircases.edges), blank_program(0, 0, 0)
        self.callback = Callback(self._serve)
        lower, upper, rounding, fractions, directions = np.zeros((5, count))
        self._watch = Watch(
            events=nothing if events is None else own_copy(events.when.program),
            traced=nothing if dynamics.guards is None else own_copy(dynamics.guards.program),
            located=self._located,
            asks_python=system.is_switched or system.is_singular,
            callback=self.callback.address,
            p=np.zeros(dynamics.parameters + dynamics.modes),
            lower=lower,
            upper=upper,
            slides=np.zeros(count, bool),
            values=np.zeros((4, count)),
            rounding=rounding,
            fractions=fractions,
            directions=directions,
            point=aligned_zeros(stepper.size, LANES),
            state=np.zeros(_watch.IS_DUE + 1),
        )
        self._box = _watch.BOXES.box(self._watch)
        self._modes = Modes(self._watch, dynamics.staircases, self._events, dynamics.parameters)
        self._modes.all[:1] = 1.0
        self._block = stepper.work[: stepper.panels * stepper.size].reshape(
            stepper.panels, -1, LANES
        )
        self._seeds = np.zeros((stepper.panels, len(self._watch.p), LANES))
        self._stepper, self._has_columns = stepper, columns > 1
        self._recent: deque[float] = deque(maxlen=_WINDOW + 2 * self._located)
        self._latest: deque[tuple[float, int]] = deque(maxlen=3 * _BLOCK + 1)
        self._span, self._records = 0.0, False
        self.log: list[Jump] = []

    def watching(
        self, stepper: Stepper, schedule: Schedule, course: Course, records: bool
    ) -> Stepper:
        """The stepper for a sweep under this watch."""
        self._seeds[:, : len(stepper.p)] = course.seeds.reshape(
            stepper.panels, len(stepper.p), LANES
        )
        self._span, self._records = schedule.times.item(-1) - schedule.times.item(0), records
        self._recent.clear()
        self._latest.clear()
        self.log = []
        self._stepper = stepper._replace(
            seeds=self._seeds.reshape(-1, LANES), watch=self._box.address, locates=self._located > 0
        )
        return self._stepper

    def _serve(self, request: int, _: int, __: int) -> None:
        clock = self._stepper.clock
        t = min(max(float(clock["time"]), float(clock["earliest"])), float(clock["latest"]))
        with self._system.lock, np.errstate(all="ignore"):
            state = self._block[0, :, 0].copy()
            site = Site(self._system, self._watch, self._modes, self._stepper, t, state, self._span)
            if request == _watch.EDGE:
                self._examine_edges(site)
                return
            if request == _watch.START:
                site.start(is_first=clock["interval"] == 0)
            elif request == _watch.RESUME:
                site.resume()
            elif request == _watch.BLEND:
                self._blend(site)
            else:
                self._cross(site)
        if site.saltations and self._has_columns:
            columns, seeds = (
                np.hstack(list(self._block)),
                np.hstack(list(self._seeds))[: len(self._stepper.p)],
            )
            for saltation in site.saltations:
                columns = saltation(columns, seeds)
            self._block[:] = columns.reshape(len(state), -1, LANES).transpose(1, 0, 2)
        self._block[0, :, 0] = site.x
        if self._records:
            time, modes = float(clock["time"]), self._modes.all.copy()
            self.log.append(Jump(time, _PHASES[request], site.saltations, site.x, modes))

    def _cross(self, site: Site) -> None:
        watch, clock, modes = self._watch, self._stepper.clock, self._modes
        if clock["time"] >= clock["until"]:
            clock["until"] = np.inf
            blended = np.flatnonzero(modes.is_blended)
            before, guards = modes.levels[blended], site.guards(self._events + blended)
            levels = self._system.dynamics.staircases.levels_at(blended, guards.values)
            self._shift(site, blended, levels - before, guards)
            modes.hold(blended, levels)
        crossing = np.flatnonzero(np.isfinite(watch.fractions[: self._located]))
        if not len(crossing):
            return
        self._count_switch(float(clock["time"]), crossing)
        surfaces = site.surfaces(crossing)
        if len(surfaces) > _MAX_SEPARATE and self._are_blendable(crossing):
            site.cross_together(crossing, self._shift)
        else:
            for surface in surfaces:
                site.cross(surface)
        if site.has_jumped:
            clock["proposal"] = 0.0

    def _count_switch(self, t: float, crossing: Indices) -> None:
        recent = self._recent
        recent.append(t)
        rate = _MAX_RATE * (1 + self._located / _WINDOW)
        self._latest.append((t, int(crossing[0])))
        is_endless = (
            len(recent) == recent.maxlen and (t - recent[0]) * rate < len(recent) * self._span
        )
        if is_endless or self._piles_up(_BLOCK) or self._piles_up(_BLOCK // 2):
            what = f"event {crossing[0]}" if crossing[0] < self._events else "a condition in rhs"
            raise IntegrationError.because(
                f"{what} switches without end. That is chattering, or Zeno behaviour, as of a ball "
                "that bounces to rest. End the record sooner, or give the model a dead band or a "
                "state of rest"
            )

    def _piles_up(self, cycle: int) -> bool:
        """Whether a cycle of so many switches comes ever sooner, and will be too fast to follow."""
        if len(self._latest) < 3 * cycle + 1:
            return False
        times, guards = zip(*list(self._latest)[-3 * cycle - 1 :], strict=True)
        first, second, third = np.diff(times[::cycle])
        is_geometric = third < _PILING * second < _PILING**2 * first
        return bool(
            is_geometric and 0 < third < _ZENO * self._span and len(set(guards)) <= _BLOCK // 2
        )

    def _are_blendable(self, crossing: Indices) -> bool:
        traced, modes = crossing - self._events, self._modes
        if self._system.mass is not None or traced.min() < 0:
            return False
        return bool((modes.is_comparison[traced] & ~modes.slides[traced]).all())

    def _by_levels(self, site: Site, which: Indices) -> Any:
        """The derivative of the rates by those levels. A branch not taken may hold NaN."""
        matrix = self._system.dynamics.by_levels(site.t, site.x, self._watch.p)[:, which]
        matrix.data = np.nan_to_num(matrix.data, posinf=0.0, neginf=0.0)
        return matrix

    def _shift(self, site: Site, which: Indices, changes: Array, guards: Any) -> None:
        """The jump of the sensitivities when many levels change at once."""
        if self._has_columns or self._records:
            speeds = np.where(guards.speeds * changes > 0, guards.speeds, np.inf)
            kicks = self._by_levels(site, which) @ sp.diags_array(changes / speeds)
            site.saltations.append(
                Saltation([], kicks, Linear(guards.by_state, guards.by_parameter))
            )

    def _blend(self, site: Site) -> None:
        """Blend the guards that cross within the trial; or else say how long a step may be."""
        watch, clock, modes = self._watch, self._stepper.clock, self._modes
        crossing, h = (
            np.flatnonzero(watch.fractions[: self._located] <= 1.0),
            watch.state[_watch.TRIAL],
        )
        if not self._are_blendable(crossing):
            return
        which, fractions = crossing - self._events, watch.fractions[crossing]
        until = clock["until"] if clock["until"] < np.inf else clock["time"] + h
        span = until - clock["time"]
        directions, before = watch.directions[crossing], fractions * h / span
        changes = directions * (1 - before)

        # A push that is spread over the step, less the true one, has this first moment.
        by_levels, dynamics = self._by_levels(site, which), self._system.dynamics
        moment = by_levels @ (directions * before * (1 - before) * span / 2)
        rates, jacobian, _ = dynamics.jacobians(site.t, site.x, watch.p)
        error = np.minimum(np.abs(jacobian @ moment) * span, np.abs(moment).max())
        trial = watch.p.copy()
        trial[dynamics.parameters + 1 + which] += changes
        error += span * np.abs(dynamics.values(site.t, site.x, trial) - rates - by_levels @ changes)
        squares = (error * self._stepper.norm.weights) ** 2
        excess = np.sqrt(squares @ squares / (squares.sum() + np.finfo(float).tiny))
        if excess <= 1.0:
            self._shift(site, which, changes, site.guards(crossing))
            modes.blend(which, modes.levels[which] + changes)
            clock["until"], clock["longest"] = until, np.inf
            # A blend's error is of second order in the step, and its derivatives' of first.
            counts, error = self._stepper.counts, excess * self._stepper.norm.tolerances.rtol
            counts["state_errors"] += error
            counts["sensitivity_errors"] = max(counts["sensitivity_errors"], np.sqrt(error))
        else:
            factor = max(_SAFETY / np.sqrt(excess), _LEAST_FACTOR) if excess < np.inf else 0.0
            clock["longest"] = factor * h
        if excess < np.inf:
            watch.state[_watch.BLENDABLE] = h * _SAFETY / np.sqrt(excess + _LEAST_FACTOR)

    def _examine_edges(self, site: Site) -> None:
        """An argument may be negative by the integration's error, or where it is not used."""
        watch, dynamics = self._watch, self._system.dynamics
        outside = self._located + np.flatnonzero((watch.values[0] < watch.lower)[self._located :])
        guards = site.guards(outside)
        margins = _EDGE_MARGIN * (abs(guards.by_state) @ (1 / self._stepper.norm.weights))
        margins += (
            self._stepper.norm.tolerances.rtol
            * self._stepper.clock["proposal"]
            * np.abs(guards.speeds)
        )
        is_beyond = guards.values < watch.upper[outside] - margins
        is_lost = is_beyond & (guards.speeds < 0)
        if (
            is_lost.any()
            and not np.isfinite(dynamics.values(site.t, site.x, self._stepper.p)).all()
        ):
            edge = outside[is_lost][0] - self._located
            raise IntegrationError.because(complaint(dynamics.staircases.edges[edge]))
        watch.lower[outside] = np.where(
            is_beyond, 2 * guards.values, watch.upper[outside] - margins
        )
