"""A sweep by radau, run backwards: the transposed derivatives of its samples."""

import numpy as np

from msll_large._native.lanes import LANES
from msll_large._typing import Array
from msll_large.integrate._flow import Flow
from msll_large.integrate._schedule import NONE, Schedule
from msll_large.integrate._task import Task


class Adjoint:
    """Of the flow's latest run, which had one interval, no switches, and took these `steps`.

    It has the `backward` of a `Recording`, and raises LinAlgError where that fails.
    """

    def __init__(self, flow: Flow, schedule: Schedule, task: Task, steps: Array) -> None:
        self._flow, self._schedule, self._task, self._steps = flow, schedule, task, steps

    def backward(self, samples: Array, ends: Array, joined: bool) -> tuple[Array, Array, Array]:
        flow, schedule, task, size = self._flow, self._schedule, self._task, ends.shape[1]
        times = np.append(schedule.times[0], self._steps[:, 0])
        states = [task.nodes[0], *self._steps[:, 1 + size :]]
        places = schedule.times.searchsorted(times, "right") - 1
        samples, p, y = samples.reshape(schedule.samples, -1), task.p.copy(), ends[0]
        on_p, on_jumps = np.zeros((len(p), LANES)), np.zeros(len(task.jumps))
        for i in reversed(range(len(times))):
            sample, _, stretch, first_jump, end_jump, _ = schedule.stops.item(places[i])
            is_stop, x = times[i] == schedule.times[places[i]], states[i].copy()
            given = slice(first_jump, end_jump if is_stop else first_jump)
            if given.stop > given.start:
                np.add.at(x, task.jump_states[given], task.jumps[given, 0])
            p[schedule.input_indices] = schedule.input_values[stretch]
            if i + 1 < len(times):
                flow.pull_step(times[i], times[i + 1], schedule.stretches[stretch], x, p, y, on_p)
            if is_stop and sample != NONE:
                _, by_state, by_p = flow.observer.jacobians(times[i], x, p)
                y += by_state.T @ samples[sample]
                on_p[:, 0] += by_p.T @ samples[sample]
            on_jumps[given] = y[task.jump_states[given]]
        return on_p.sum(axis=1), on_jumps, ends
