"""One experiment's Jacobian as an operator: tangent sweeps forwards, adjoint sweeps back."""

import numpy as np

from msll_large._memory import usable_memory
from msll_large._threads import share
from msll_large._typing import Array
from msll_large.integrate._integrator import Accuracy
from msll_large.integrate._linear_flow import Leg, LinearFlow
from msll_large.shooting._recording import Recorder
from msll_large.shooting._shot import Piece, Shot

_MAX_HELD = 2**30  # bytes of frames; intervals beyond that are recorded again at each sweep
_THREADED_BYTES = 4e6  # of all frames; a sweep through fewer is too short to repay a thread


class Tangent:
    """Directions are a step of p, of x0 and, unless the intervals are `joined`, of each node."""

    def __init__(
        self,
        shot: Shot,
        piece: Piece,
        accuracy: Accuracy,
        sizes: Array | None,
        flows: list[LinearFlow],
    ) -> None:
        self._shot, self._inputs, self._flows = shot, piece.inputs, flows
        self._record = Recorder(shot, piece, accuracy, sizes, flows[0].camera)
        self._count = len(piece.nodes)
        self._parameters = len(shot.engine.extend(piece.inputs.p))
        self._held: list[Leg] = []
        room, used = min(_MAX_HELD, usable_memory() // 4), 0
        for k in range(self._count):
            leg = self._record(k)
            used += sum(frames.values.nbytes for frames in leg[:4])
            if used > room:
                break
            self._held.append(leg)
        self.threads = len(flows) if _THREADED_BYTES < used <= room else 1

    def _travel(
        self, k: int, thread: int, transposed: bool,
        y: Array, p: Array, doses: Array, samples: Array,
    ) -> None:  # fmt: skip
        leg, edges = self._held[k] if k < len(self._held) else self._record(k), self._record.samples
        own = samples.reshape(-1, self._shot.observer.outputs)[edges[k] : edges[k + 1]]
        self._flows[thread].travel(leg, transposed, y, p, doses, own)

    def forward(
        self, v: Array, nodes: Array, joined: bool, thread: int | None = None
    ) -> tuple[Array, Array]:
        """The change of the samples, and of each interval's end.

        `nodes` holds the steps of the nodes. If `joined`, each end is added to the next of them.
        A caller that has threads of its own says which `thread` this is.
        """
        shot, inputs = self._shot, self._inputs
        p = np.zeros(self._parameters)
        p[shot.searched] = inputs.slopes * v
        doses = np.zeros(0) if inputs.dose_slopes is None else inputs.dose_slopes @ v
        samples, ends = np.empty(len(shot.data.times) * shot.observer.outputs), np.empty_like(nodes)

        def work(k: int, thread: int) -> None:
            if joined and k:
                nodes[k] += ends[k - 1]
            ends[k] = nodes[k]
            self._travel(k, thread, False, ends[k], p, doses, samples)

        if thread is None:
            share(work, range(self._count), 1 if joined else self.threads)
        else:
            for k in range(self._count):
                work(k, thread)
        return samples, ends

    def backward(self, samples: Array, ends: Array, joined: bool) -> tuple[Array, Array]:
        """The transpose of `forward`: loads on v, and on the nodes. Overwrites `ends`."""
        shot, inputs = self._shot, self._inputs
        p, doses = np.zeros((len(ends), self._parameters)), np.zeros(len(shot.dose_times))

        def work(k: int, thread: int) -> None:
            if joined and k + 1 < len(ends):
                ends[k] += ends[k + 1]
            own = p[k].copy()  # not on a cache line with another thread's
            self._travel(k, thread, True, ends[k], own, doses, samples)
            p[k] = own

        share(work, range(self._count)[::-1], 1 if joined else self.threads)
        v = inputs.slopes * p.sum(axis=0)[shot.searched]
        return v if inputs.dose_slopes is None else v + doses @ inputs.dose_slopes, ends
