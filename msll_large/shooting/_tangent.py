"""One experiment's Jacobian as an operator: tangent sweeps forwards, adjoint sweeps back."""

from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.sparse as sp

from msll_large._memory import usable_memory
from msll_large._typing import Array, Indices
from msll_large.integrate._integrator import Accuracy, new_task
from msll_large.integrate._linear_flow import Frames, LinearFlow
from msll_large.integrate._schedule import KEPT, STRETCH
from msll_large.integrate._sweep import SEPARATE
from msll_large.shooting._shot import Piece, Shot

_MAX_HELD = 2**30  # bytes of frames; intervals beyond that are recorded again at each sweep
_THREADED_ENTRIES = 1e5  # in an interval's frames


@dataclass
class _Event:
    """A stop at which something happens, and the steps before it."""

    first: int
    last: int
    doses: Indices
    rows: slice | None = None  # of the samples, flattened
    by_state: Any = None
    by_parameter: Any = None


class Tangent:
    """Directions are a step of p, of x0 and, unless the intervals are `joined`, of each node."""

    def __init__(
        self, shot: Shot, piece: Piece, accuracy: Accuracy, flows: list[LinearFlow]
    ) -> None:
        self._shot, self._piece, self._accuracy, self._flows = shot, piece, accuracy, flows
        self._p = shot.engine.extend(piece.inputs.p)
        self._grid = np.union1d(shot.schedule.times, piece.step_times)
        self._held: dict[int, tuple[Frames, list[_Event]]] = {}
        room = min(_MAX_HELD, usable_memory() // 4)
        for k in range(len(piece.nodes)):
            frames, events = self._record(k)
            room -= frames.by_state.nbytes + frames.by_parameter.nbytes
            if room < 0:
                break
            self._held[k] = frames, events
        whole = len(self._held) == len(piece.nodes)
        self._threads = len(flows) if whole and frames.by_state.size > _THREADED_ENTRIES else 1

    def _record(self, k: int) -> tuple[Frames, list[_Event]]:
        """Integrate the interval again, through the ends and the middles of its steps."""
        shot, inputs, dynamics = self._shot, self._piece.inputs, self._shot.engine.dynamics
        left, right = np.append(shot.node_times, shot.end)[k : k + 2]
        grid = self._grid[(self._grid >= left) & (self._grid <= right)]
        middles = 0.5 * (grid[:-1] + grid[1:])
        kept = np.union1d(grid, middles)
        schedule = shot.schedule_for(kept[:0], kept)
        task = new_task(SEPARATE, self._p, self._piece.nodes, np.zeros((shot.size, 8)))
        task = task._replace(jump_states=shot.dose_states, jumps=inputs.doses[:, None].copy())
        integrator = shot.engine.integrator(shot.observer, 1)
        record = integrator.run(
            schedule, task, np.zeros((len(self._p), 8)), self._accuracy, first=k, last=k + 1
        )
        stops = schedule.times.searchsorted(grid)
        states = record.kept[schedule.events[stops, KEPT], :, 0]
        is_last = k == len(shot.node_times) - 1
        states[-1] = record.ends[k, :, 0]
        stretches = schedule.events[stops, STRETCH]

        def parameters(stretch: int) -> Array:
            p = self._p.copy()
            p[schedule.input_indices] = schedule.input_values[stretch]
            return p

        values: list[tuple[Array, Array]] = []

        def frame(t: float, x: Array, stretch: int) -> int:
            values.append(
                dynamics.entries(
                    float(np.clip(t, *schedule.stretches[stretch])), x, parameters(stretch)
                )
            )
            return len(values) - 1

        events, points, done = [], np.zeros((len(middles), 3), np.int64), 0
        for i, t in enumerate(grid):
            doses = np.flatnonzero(shot.dose_times == t) if i or not k else np.zeros(0, int)
            if i:
                before = states[i].copy()
                np.subtract.at(before, shot.dose_states[doses], inputs.doses[doses])
                middle = record.kept[kept.searchsorted(middles[i - 1]), :, 0]
                points[i - 1, 1:] = (
                    frame(middles[i - 1], middle, stretches[i - 1]),
                    frame(t, before, stretches[i - 1]),
                )
            if i < len(middles):
                smooth = i and not len(doses) and stretches[i] == stretches[i - 1]
                points[i, 0] = points[i - 1, 2] if smooth else frame(t, states[i], stretches[i])
            sample, outputs = int(shot.data.times.searchsorted(t)), shot.observer.outputs
            sampled = t in shot.data.times[sample : sample + 1] and (is_last or i < len(middles))
            if sampled or len(doses) or i == len(middles):
                events.append(_Event(done, i, doses))
                done = i
            if sampled:
                _, events[-1].by_state, events[-1].by_parameter = shot.observer.linearize(
                    t, states[i], parameters(stretches[i])
                )
                events[-1].rows = slice(sample * outputs, (sample + 1) * outputs)
        by_state, by_parameter = (
            map(np.array, zip(*values, strict=True)) if values else np.zeros((2, 0, 0))
        )
        return Frames(by_state, by_parameter, points, np.diff(grid)), events

    def _each(self, work: Any, joined: bool, backwards: bool = False) -> None:
        """work(k, thread) for every interval: in order if they are joined, else on threads."""
        count, threads = len(self._piece.nodes), 1 if joined else self._threads

        def share(thread: int) -> None:
            for k in range(thread, count, threads)[:: -1 if backwards else 1]:
                work(k, thread)

        if threads == 1:
            share(0)
        else:
            with ThreadPoolExecutor(threads) as pool:
                list(pool.map(share, range(threads)))

    def forward(self, v: Array, nodes: Array, joined: bool) -> tuple[Array, Array]:
        """The change of the samples, and of each interval's end.

        `nodes` holds the steps of the nodes. If `joined`, each end is added to the next of them.
        """
        shot, inputs = self._shot, self._piece.inputs
        p = np.zeros(len(self._p))
        p[shot.searched] = inputs.slopes * v
        doses = np.zeros(0) if inputs.dose_slopes is None else inputs.dose_slopes @ v
        samples, ends = np.zeros(len(shot.data.times) * shot.observer.outputs), np.empty_like(nodes)

        def work(k: int, thread: int) -> None:
            frames, events = self._held.get(k) or self._record(k)
            if joined and k:
                nodes[k] += ends[k - 1]
            y = ends[k]
            y[:] = nodes[k]
            for event in events:
                self._flows[thread].travel(frames, event.first, event.last, False, y, p)
                if len(event.doses):
                    np.add.at(y, shot.dose_states[event.doses], doses[event.doses])
                if event.rows:
                    samples[event.rows] = event.by_state @ y
                    if event.by_parameter.nnz:
                        samples[event.rows] += event.by_parameter @ p

        self._each(work, joined)
        return samples, ends

    def backward(self, samples: Array, ends: Array, joined: bool) -> tuple[Array, Array]:
        """The transpose of `forward`: loads on v, and on the nodes. Overwrites `ends`."""
        shot, inputs = self._shot, self._piece.inputs
        p, doses = np.zeros((len(ends), len(self._p))), np.zeros(len(shot.dose_times))

        def work(k: int, thread: int) -> None:
            frames, events = self._held.get(k) or self._record(k)
            y = ends[k]
            if joined and k + 1 < len(ends):
                y += ends[k + 1]
            for event in reversed(events):
                if event.rows:
                    y += _transposed_product(event.by_state, samples[event.rows])
                    if event.by_parameter.nnz:
                        p[k] += _transposed_product(event.by_parameter, samples[event.rows])
                doses[event.doses] = y[shot.dose_states[event.doses]]
                self._flows[thread].travel(frames, event.first, event.last, True, y, p[k])

        self._each(work, joined, backwards=True)
        v = inputs.slopes * p.sum(axis=0)[shot.searched]
        return v if inputs.dose_slopes is None else v + doses @ inputs.dose_slopes, ends


def _transposed_product(matrix: Any, vector: Array) -> Array:
    if not sp.issparse(matrix):
        raise ValueError("solver='matrix_free' needs an observe that is traceable or sparse")
    weights = matrix.data * np.repeat(vector, np.diff(matrix.indptr))
    return np.bincount(matrix.indices, weights, matrix.shape[1]).astype(float, copy=False)
