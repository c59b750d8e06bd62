"""A sweep's derivatives as an operator: the Jacobians along its path, applied either way."""

import numpy as np

from msll_large._memory import usable_memory
from msll_large._native.callback import Callback, array_at
from msll_large._threads import share
from msll_large._typing import Array
from msll_large.integrate._accuracy import Accuracy
from msll_large.integrate._flow import Flow
from msll_large.integrate._jacobians import JacobianSampler
from msll_large.integrate._jump import AFTER_SAMPLES, Jump, Saltation
from msll_large.integrate._linear_sweep import LinearInterval, mark_mild
from msll_large.integrate._schedule import NONE, Schedule, Stops
from msll_large.integrate._task import Task
from msll_large.model._function import Point

_MAX_HELD = 2**30  # bytes of Jacobians; intervals beyond that are recorded again at each sweep
_THREADED_BYTES = 4e6  # of all Jacobians; a sweep through fewer is too short to repay a thread
_LOOSEST_PHI, _PHI_SHARE = 1e-6, 4e-3  # the latter of the sensitivities' tolerance
_MAX_REPEATS = 3
_FIRST_ROOM = 64  # steps


class _Crossings:
    """The jumps of one interval, as its kernel asks for them."""

    def __init__(self, stops: int, size: int, parameters: int) -> None:
        self.crossed = crossed = np.zeros((stops, AFTER_SAMPLES + 1), bool)
        self._saltations: dict[int, list[Saltation]] = {}
        saltations, phases = self._saltations, crossed.shape[1]

        def cross(code: int, y_address: int, p_address: int) -> None:
            y = array_at(y_address, size)
            p = array_at(p_address, parameters) if parameters else np.zeros(0)
            index, transposed = divmod(code, 2)
            for each in saltations[index][:: -1 if transposed else 1]:
                y[:] = each.pull(y, p) if transposed else each(y, p)

        self.callback, self._phases = Callback(cross), phases

    def add(self, stop: int, jump: Jump) -> None:
        if jump.saltations:
            self.crossed[stop, jump.phase] = True
            self._saltations.setdefault(stop * self._phases + jump.phase, []).extend(
                jump.saltations
            )


class Recording:
    """A direction is a change of p, of the jumps and of each interval's start.

    If the intervals are `joined`, each one's end is added to the next one's start.
    """

    def __init__(
        self,
        flow: Flow,
        schedule: Schedule,
        task: Task,
        accuracy: Accuracy,
        steps: Array,
        sizes: Array,
    ) -> None:
        """Of the sweep that took those `steps` (see Path). `sizes` are the states'."""
        if not flow.observer.form_jacobian():
            raise ValueError("solver='matrix_free' needs an observe that is traceable or sparse")
        self._flow, self._schedule, self._task = flow, schedule, task
        # Only a run of our own tells of the switches.
        self._accuracy, self._steps = accuracy, steps[:0] if flow.system.is_switched else steps
        self._crossings: dict[int, _Crossings] = {}
        self._dynamics, self._sweepers = flow.linear_sweepers()
        self._observer = JacobianSampler(flow.observer)
        self._count = len(task.nodes)
        self._step_counts = [_FIRST_ROOM if flow.system.is_switched else 1] * self._count
        # A plug-in backend is to take every step.
        signs = np.random.default_rng(0).choice([-1.0, 1.0], len(sizes))
        self._probe = signs * sizes if isinstance(flow.method.backend, str) else None
        taken = np.concatenate([[0], np.cumsum(schedule.stops["sample"] != NONE)])
        # Where each interval's samples start, and where the last one's end.
        self._first_samples = np.append(taken[schedule.edges[:-1]], schedule.samples)

        self._held: list[LinearInterval] = []
        room, used = min(_MAX_HELD, usable_memory() // 4), 0
        for k in range(self._count):
            interval = self._linearize(k)
            used += sum(jacobians.values.nbytes for jacobians in interval[:4])
            if used > room:
                break
            self._held.append(interval)
        is_worth_threads = _THREADED_BYTES < used <= room and not flow.system.is_switched
        self.threads = len(self._sweepers) if is_worth_threads else 1

    def release(self) -> None:
        """Give up the memory. A later sweep would record its intervals again."""
        self._held = []
        self.threads = 1

    def forward(
        self, p: Array, jumps: Array, starts: Array, joined: bool, thread: int | None = None
    ) -> tuple[Array, Array]:
        """The change of the samples, and of each interval's end. If `joined`, it updates `starts`.

        A caller that has threads of its own says which `thread` this is.
        """
        samples = np.empty((self._schedule.samples, self._flow.observer.outputs))
        ends = np.empty_like(starts)

        def work(k: int, thread: int) -> None:
            if joined and k:
                starts[k] += ends[k - 1]
            ends[k] = starts[k]
            self._sweep(k, thread, False, ends[k], p, jumps, samples)

        if thread is None:
            share(work, range(self._count), 1 if joined else self.threads)
        else:
            for k in range(self._count):
                work(k, thread)
        return samples.ravel(), ends

    def backward(self, samples: Array, ends: Array, joined: bool) -> tuple[Array, Array, Array]:
        """The transpose of `forward`: loads on p, the jumps and the starts. Overwrites `ends`."""
        samples = samples.reshape(self._schedule.samples, -1)
        p, jumps = np.zeros((self._count, len(self._task.p))), np.zeros(len(self._task.jumps))

        def work(k: int, thread: int) -> None:
            if joined and k + 1 < len(ends):
                ends[k] += ends[k + 1]
            own = p[k].copy()  # not on a cache line with another thread's
            self._sweep(k, thread, True, ends[k], own, jumps, samples)
            p[k] = own

        share(work, range(self._count)[::-1], 1 if joined else self.threads)
        return p.sum(axis=0), jumps, ends

    def _sweep(
        self,
        k: int,
        thread: int,
        transposed: bool,
        y: Array,
        p: Array,
        jumps: Array,
        samples: Array,
    ) -> None:
        interval = self._held[k] if k < len(self._held) else self._linearize(k)
        own = samples[self._first_samples[k] : self._first_samples[k + 1]]
        self._sweepers[thread].run(interval, transposed, y, p, jumps, own)
        if (error := self._crossings[k].callback.take_error()) is not None:
            raise error

    def _steps_of(self, k: int) -> tuple[Array, tuple[Jump, ...]]:
        """From the sweep, if that had room for all its steps; else by integrating again."""
        if len(self._steps):
            first, end = self._steps[:, 0].searchsorted(self._schedule.interval(k)[1:], "right")
            return self._steps[first:end], ()
        for _ in range(_MAX_REPEATS):  # the first run counts the steps
            path = self._flow.run(
                self._schedule, self._task, self._accuracy, self._step_counts[k], range(k, k + 1)
            )
            self._step_counts[k] = max(path.work.steps, 1)
            if len(path.steps) == path.work.steps:
                return path.steps, path.crossings
        raise np.linalg.LinAlgError("an interval's steps could not be repeated")

    def _stops_at(self, k: int, times: Array) -> Stops:
        """The schedule's stops at the ends of interval k's steps, and idle ones between them."""
        schedule = self._schedule
        latest = schedule.times.searchsorted(times, "right") - 1
        stops, idle = schedule.stops[latest], schedule.times[latest] != times
        stops["sample"][idle] = NONE
        stops["first_jump"][idle] = stops["end_jump"][idle]
        if k > 0:
            stops["first_jump"][0] = stops["end_jump"][0]
        if k < self._count - 1:
            stops["sample"][-1] = NONE
        stops["sample"][stops["sample"] != NONE] -= self._first_samples[k]
        return stops

    def _parameters(self, stretch: int) -> Array:
        schedule, p = self._schedule, self._task.p
        if len(schedule.input_indices):
            p = p.copy()
            p[schedule.input_indices] = schedule.input_values[stretch]
        return p

    def _within(self, stretch: int, t: float, x: Array, modes: Array) -> Point:
        earliest, latest = self._schedule.stretches[stretch]
        p = self._parameters(stretch)
        return min(max(t, earliest), latest), x, np.append(p, modes) if len(modes) else p

    def _linearize(self, k: int) -> LinearInterval:
        task, (steps, log), size = self._task, self._steps_of(k), self._task.nodes.shape[1]
        times = np.append(self._schedule.interval(k).start, steps[:, 0])
        stops = self._stops_at(k, times)
        stretches = stops["stretch"].tolist()
        middles, arrivals = steps[:, 1 : 1 + size], [task.nodes[k], *steps[:, 1 + size :]]
        departures = list(arrivals)
        for i in np.flatnonzero(stops["end_jump"] > stops["first_jump"]).tolist():
            given = slice(stops["first_jump"][i], stops["end_jump"][i])
            departures[i] = arrivals[i].copy()
            np.add.at(departures[i], task.jump_states[given], task.jumps[given, 0])
        crossings = self._crossings[k] = _Crossings(len(times), size, len(task.p))
        seen, changes = list(departures), {}
        for jump in log:
            i = int(times.searchsorted(jump.time, "right")) - 1
            crossings.add(i, jump)
            departures[i], changes[i] = jump.state, jump.modes
            if jump.phase != AFTER_SAMPLES:
                seen[i] = jump.state

        along: list[Point] = []
        points = np.empty((len(steps), 3), np.int64)
        modes = np.eye(1, self._flow.dynamics.modes)[0]  # just the flag, where there are only edges
        for i, stretch in enumerate(stretches[:-1]):
            modes = changes.get(i, modes)
            continues = i and departures[i] is arrivals[i] and stretch == stretches[i - 1]
            if not continues:
                along.append(self._within(stretch, times[i], departures[i], modes))
            points[i] = len(along) - 1 + np.arange(3)
            along.append(self._within(stretch, 0.5 * (times[i] + times[i + 1]), middles[i], modes))
            along.append(self._within(stretch, times[i + 1], arrivals[i + 1], modes))
        sampled = np.flatnonzero(stops["sample"] != NONE)
        samples = [(times[i], seen[i], self._parameters(stretches[i])) for i in sampled]
        interval = LinearInterval(
            *self._dynamics(along), *self._observer(samples),
            points, np.diff(times), np.zeros(len(steps), bool), stops, task.jump_states,
            min(_LOOSEST_PHI, _PHI_SHARE * self._accuracy.sensitivity_rtol),
            crossings.crossed, crossings.callback.address,
        )  # fmt: skip
        if self._probe is not None:
            mark_mild(interval, self._probe, self._accuracy.sensitivity_rtol, np.empty((2, size)))
        return interval
