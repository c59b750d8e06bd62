"""From the path of an integration to the Jacobians along it, one interval at a time."""

import numpy as np

from msll_large._typing import Array
from msll_large.integrate._frames import Camera
from msll_large.integrate._integrator import Accuracy
from msll_large.integrate._linear_flow import END_DOSE, FIRST_DOSE, SAMPLE, Leg, mark_mild
from msll_large.integrate._schedule import STRETCH
from msll_large.integrate._sweep import SEPARATE
from msll_large.model._function import Point
from msll_large.shooting._shot import Piece, Shot


class Recorder:
    """With the states' `sizes`, steps may be marked as mild."""

    def __init__(
        self, shot: Shot, piece: Piece, accuracy: Accuracy, sizes: Array | None, dynamics: Camera
    ) -> None:
        if shot.observer.program.product:
            raise ValueError("solver='matrix_free' needs an observe that is traceable or sparse")
        self._shot, self._piece, self._accuracy = shot, piece, accuracy
        self._dynamics, self._observer = dynamics, Camera(shot.observer)
        self._edges = np.append(shot.node_times, shot.end)
        self._steps = [0] * len(piece.nodes)
        signs = np.random.default_rng(0).choice([-1.0, 1.0], shot.size)
        self._probe = None if sizes is None else signs * sizes
        #: Where each interval's samples start, and where the last one's end.
        self.samples = np.append(
            shot.data.times.searchsorted(shot.node_times), len(shot.data.times)
        )

    def _path(self, k: int) -> Array:
        """The interval's steps: from the sweep if it had room for all, else integrated again."""
        shot, piece = self._shot, self._piece
        if len(piece.path) == piece.steps:
            first, end = piece.path[:, 0].searchsorted(self._edges[k : k + 2], "right")
            return piece.path[first:end]
        task, seeds = shot.task(piece.inputs, piece.nodes, SEPARATE)
        for _ in range(3):  # the first run counts the steps
            path = shot.integrator.run(
                shot.schedule, task, seeds, self._accuracy, max(self._steps[k], 1), k, k + 1
            ).path
            self._steps[k] = shot.integrator.steps
            if len(path) == self._steps[k]:
                return path
        raise np.linalg.LinAlgError("an interval's steps could not be repeated")

    def __call__(self, k: int) -> Leg:
        shot, inputs, path = self._shot, self._piece.inputs, self._path(k)
        schedule, times = shot.schedule, np.append(self._edges[k], path[:, 0])
        stretches = schedule.events[schedule.times.searchsorted(times, "right") - 1, STRETCH]
        stops = np.empty((len(times), 3), np.int64)
        stops[:, FIRST_DOSE] = shot.dose_times.searchsorted(times)
        stops[:, END_DOSE] = shot.dose_times.searchsorted(times, "right")
        if k:  # a dose at a node belongs to the interval before
            stops[0, FIRST_DOSE] = stops[0, END_DOSE]
        sampled = times.searchsorted(shot.data.times[self.samples[k] : self.samples[k + 1]])
        stops[:, SAMPLE] = -1
        stops[sampled, SAMPLE] = np.arange(len(sampled))

        def parameters(stretch: int) -> Array:
            p = shot.engine.extend(inputs.p)
            if len(schedule.input_indices):
                p = p.copy()
                p[schedule.input_indices] = schedule.input_values[stretch]
            return p

        def within(stretch: int, t: float, x: Array) -> Point:
            earliest, latest = schedule.stretches[stretch]
            return min(max(t, earliest), latest), x, parameters(stretch)

        states, frames = [self._piece.nodes[k], *path[:, 1 + shot.size :]], []
        points = np.empty((len(path), 3), np.int64)
        for i, (t, stretch) in enumerate(zip(times, stretches, strict=True)):
            doses = slice(stops[i, FIRST_DOSE], stops[i, END_DOSE])
            if dosed := doses.stop > doses.start:
                states[i] = states[i].copy()
                np.add.at(states[i], shot.dose_states[doses], inputs.doses[doses])
            if i == len(path):
                break
            if not i or dosed or stretch != stretches[i - 1]:
                frames.append(within(stretch, t, states[i]))
            points[i] = len(frames) - 1 + np.arange(3)
            frames.append(within(stretch, 0.5 * (t + times[i + 1]), path[i, 1 : 1 + shot.size]))
            frames.append(within(stretch, times[i + 1], states[i + 1]))
        samples = [(times[i], states[i], parameters(stretches[i])) for i in sampled]
        leg = Leg(
            *self._dynamics(frames), *self._observer(samples),
            points, np.diff(times), np.zeros(len(path), bool), stops, shot.dose_states,
        )  # fmt: skip
        if self._probe is not None:
            mark_mild(leg, self._probe, self._accuracy.sensitivity_rtol, np.empty((2, shot.size)))
        return leg
