"""The Jacobian as an operator: tangent sweeps forwards, and adjoint sweeps back.

Its columns are u, followed by the nodes after the first if the gaps have weights; the intervals are
then independent. With exact continuity a product runs through the intervals in turn. Its rows are,
for each experiment, the residuals and then any weighted gaps.
"""

from collections.abc import Sequence

import numpy as np
import scipy.sparse as sp

from msll_large._native.lanes import LANES
from msll_large._threads import share
from msll_large._typing import Array, Indices
from msll_large.integrate.flow import SEPARATE, Accuracy, Recording
from msll_large.shooting._columns import Columns
from msll_large.shooting._objective import Objective
from msll_large.shooting._point import Point
from msll_large.shooting._shot import Piece, Shot

SparseVector = tuple[Indices, Array]  # the entries that are not zero

_PATH_BYTES = 2**27  # the steps of a longer path are found again, interval by interval


def probe_columns(shot: Shot) -> Columns:
    """Derivatives in a few random directions, there only to be seen by step control: half of
    them by the parameters, and half by the nodes.
    """
    random, half = np.random.default_rng(0), LANES // 2
    sizes = np.abs(shot.start[shot.searched])
    sizes = np.where(shot.is_log | (sizes == 0), 1.0, sizes)
    directions = random.standard_normal((len(sizes), LANES)) * sizes[:, None]
    directions[:, 0] = directions[:, half:] = 0.0
    start = np.zeros((shot.size, LANES))
    if len(shot.free):
        start[:, half:] = random.standard_normal((shot.size, half))
    steps = _PATH_BYTES // (8 * (1 + 2 * shot.size))
    return Columns(SEPARATE, start, directions, shot.seeds(directions), recorded_steps=steps)


def record(
    shot: Shot, columns: Columns, piece: Piece, accuracy: Accuracy, sizes: Array
) -> Recording:
    task = shot.task(columns, piece.inputs, piece.nodes)
    return Recording(shot.flow(columns), piece.mesh.schedule, task, accuracy, piece.steps, sizes)


class Products:
    def __init__(
        self,
        objective: Objective,
        point: Point,
        recordings: Sequence[Recording],
        gap_weights: Array | None,
    ) -> None:
        self._shots, self._pieces, self._recordings = objective.shots, point.pieces, recordings
        self._gap_weights, self._joined = gap_weights, gap_weights is None
        self._count = objective.unknowns.count
        #: For each experiment, from changes of its samples to changes of its residuals.
        self._sample_maps = [
            sp.csr_array(rows.mixed(rows.weigh(*shot.error_map.derivatives(piece.errors))))
            for shot, piece, rows in zip(self._shots, point.pieces, point.rows, strict=True)
        ]
        #: How many node values each experiment has among the columns.
        self.node_counts = [0 if self._joined else piece.gaps.size for piece in point.pieces]
        self.width = self._count + sum(self.node_counts)
        parts, is_gap = [], []
        for piece, rows in zip(point.pieces, point.rows, strict=True):
            parts.append(rows.residuals)
            is_gap.append(False)
            if gap_weights is not None:
                parts.append((piece.gaps * gap_weights).ravel())
                is_gap.append(True)
        lengths = [len(part) for part in parts]
        self._splits = np.cumsum(lengths)[:-1]
        self.residuals, self.is_gap = np.concatenate(parts), np.repeat(is_gap, lengths)

    def sample_weights(self) -> list[Array]:
        """For each experiment, how much each sample moves the residuals."""
        return [np.sqrt(each.power(2).sum(axis=0)) for each in self._sample_maps]

    def forward(
        self, x: Array, closing: bool = False, thread: int | None = None
    ) -> tuple[Array, list[Array]]:
        """The change of the rows, and the steps of all nodes. With `closing`, exact gaps close."""
        parts, all_moves, first = [], [], self._count
        for e, (shot, piece) in enumerate(zip(self._shots, self._pieces, strict=True)):
            inputs, (v, free) = piece.inputs, np.split(x[shot.variables], [len(shot.searched)])
            moves = np.zeros_like(piece.nodes)
            moves[0, shot.free] = free
            if inputs.x0_slopes is not None:
                moves[0] += inputs.x0_slopes @ v
            if not self._joined:
                moves[1:] = x[first : first + piece.gaps.size].reshape(piece.gaps.shape)
                first += piece.gaps.size
            elif closing:
                moves[1:] = piece.gaps
            p = shot.seeds((inputs.slopes * v)[:, None])[:, 0]
            doses = np.zeros(0) if inputs.dose_slopes is None else inputs.dose_slopes @ v
            samples, ends = self._recordings[e].forward(p, doses, moves, self._joined, thread)
            parts.append(self._sample_maps[e] @ samples)
            if self._gap_weights is not None:
                parts.append(((ends[:-1] - moves[1:]) * self._gap_weights).ravel())
            all_moves.append(moves)
        return np.concatenate(parts) if len(parts) > 1 else parts[0], all_moves

    def backward(self, loads: Array) -> Array:
        """The transpose of `forward`."""
        parts, on_u, on_later_nodes = iter(np.split(loads, self._splits)), np.zeros(self._count), []
        for e, (shot, piece) in enumerate(zip(self._shots, self._pieces, strict=True)):
            inputs = piece.inputs
            on_samples, on_ends = next(parts) @ self._sample_maps[e], np.zeros_like(piece.nodes)
            if self._gap_weights is not None:
                on_ends[:-1] = next(parts).reshape(piece.gaps.shape) * self._gap_weights
            on_gaps = on_ends[:-1].copy()
            on_p, on_doses, on_nodes = self._recordings[e].backward(
                on_samples, on_ends, self._joined
            )
            on_v = inputs.slopes * on_p[shot.searched]
            if inputs.dose_slopes is not None:
                on_v += on_doses @ inputs.dose_slopes
            if inputs.x0_slopes is not None:
                on_v += on_nodes[0] @ inputs.x0_slopes
            elif inputs.x0_pull is not None:
                on_v += inputs.slopes * inputs.x0_pull(on_nodes[0])
            on_u[shot.variables] += np.concatenate([on_v, on_nodes[0, shot.free]])
            if not self._joined:
                on_later_nodes.append((on_nodes[1:] - on_gaps).ravel())
        return np.concatenate([on_u, *on_later_nodes])

    def respond(self, steps: Sequence[SparseVector]) -> Array:
        """The change of the rows for each of many steps of u, which threads share."""
        responses = np.empty((len(steps), len(self.residuals)))

        def work(index: int, thread: int) -> None:
            x = np.zeros(self._count)
            x[steps[index][0]] = steps[index][1]
            responses[index] = self.forward(x, thread=thread)[0]

        share(work, range(len(steps)), min(each.threads for each in self._recordings))
        return responses
