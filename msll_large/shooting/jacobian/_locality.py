"""Transfer matrices as sparse ones, for models in which influence is local.

During one interval a state moves only those within some *reach* of it, in hops on the graph of the
model's Jacobian. So states that are far apart can share a tangent sweep (Curtis, Powell and Reid
1974), and the sweeps number the same however large the model is.
"""

import math
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from msll_large._memory import usable_memory
from msll_large._threads import share
from msll_large._typing import Array, Indices
from msll_large.expm._resolvent import graph_of
from msll_large.integrate.flow import Recording, jacobian_matrix
from msll_large.linalg._patches import Cover, Restricted, cover, padded_rows, within
from msll_large.model._sparsity import colour
from msll_large.shooting._shot import Piece, Shot

_SCOUTS = 3
_TAIL = 1e-8  # of a column's squared norm, left beyond the reach
# Of a state outside a patch, as the patch sees it. At zero, errors would be reflected at its edge.
_OUTSIDE_VARIANCE = 0.3
_MAX_BALL = 400  # states; the sweeps number as many, and a patch costs the cube of twice that
_FOR_VARIANCES = 1.5, 2.5  # the reach and the overlap of patches, in multiples of the usual reach
_PATCH_BYTES = 12  # for each entry of a patch's matrix, in each interval


class Locality(NamedTuple):
    reach: int
    colours: Indices  # of the states; no two of one colour reach the same state
    sources: Indices  # (d + 1, colours): the state of each colour that reaches a state, or d
    patches: Cover

    def home_of(self, shot: Shot) -> Indices:
        """For each output, a state that it reads; d if it reads none, or some beyond the reach."""
        reads, size = shot.observer.program.by_state, len(self.colours)
        counts, states = np.diff(reads.indptr).astype(int), reads.indices.astype(int)
        homes = np.where(counts, np.append(states, size)[reads.indptr[:-1]], size)
        outputs = np.arange(len(homes)).repeat(counts)
        homes[outputs[self.sources[homes[outputs], self.colours[states]] != states]] = size
        return homes

    def covers_outputs(self, shot: Shot) -> bool:
        reads_states = np.diff(shot.observer.program.by_state.indptr) > 0
        return bool((self.home_of(shot)[reads_states] < len(self.colours)).all())

    def colours_reaching(self, targets: Indices, states: Indices) -> Indices:
        """For each patch's `targets` and `states`: the state's colour if it reaches the target, and
        otherwise one more than the last colour.
        """
        colours = np.append(self.colours, 0)[states][:, None, :]
        reaches = self.sources[targets[:, :, None], colours] == states[:, None, :]
        return np.where(
            reaches & (states < len(self.colours))[:, None, :], colours, self.sources.shape[1]
        )


def find_locality(
    shot: Shot, piece: Piece, recording: Recording, sizes: Array, known: Locality | None
) -> Locality | None:
    """None if the patches would be too large. A `known` one is kept if it reaches far enough."""
    graph = _graph(shot)
    reach = _reach(shot, piece, recording, sizes, graph)
    if known is not None and reach <= known.reach + 1:
        return known
    return _locality(graph, reach, reach, len(piece.nodes))


def widened(locality: Locality, shot: Shot, piece: Piece) -> Locality | None:
    """With patches that overlap enough to give variances. A preconditioner's would leave standard
    errors up to half too large; these have them to a few percent.
    """
    reach, overlap = (math.ceil(each * locality.reach) for each in _FOR_VARIANCES)
    return _locality(_graph(shot), reach, overlap, len(piece.nodes))


def _graph(shot: Shot) -> sp.csr_array:
    return sp.csr_array(graph_of(jacobian_matrix(shot.engine.dynamics.program)))


def _locality(graph: sp.csr_array, reach: int, overlap: int, intervals: int) -> Locality | None:
    """Patches extend `overlap` hops beyond their cores."""
    size = graph.shape[0]
    balls, margins = (within(graph, hops, _MAX_BALL * size) for hops in (reach, overlap))
    if balls is None or margins is None:
        return None
    patches = cover(graph, margins)
    entries = intervals * patches.states.size * patches.states.shape[1]
    if _PATCH_BYTES * entries > usable_memory() / 2:
        return None
    colours = colour(balls)
    sources = np.full((size + 1, colours.max() + 1), size)
    sources[np.arange(size).repeat(np.diff(balls.indptr)), colours[balls.indices]] = balls.indices
    return Locality(reach, colours, sources, patches)


def tangent(
    shot: Shot,
    piece: Piece,
    recording: Recording,
    start: Array,
    thread: int | None = None,
    joined: bool = False,
) -> tuple[Array, Array]:
    """The changes of the samples and of the intervals' ends, when every node moves by `start`."""
    p, doses = np.zeros(len(shot.engine.extend(shot.start))), np.zeros(len(piece.inputs.doses))
    return recording.forward(p, doses, np.tile(start, (len(piece.nodes), 1)), joined, thread)


def _reach(
    shot: Shot, piece: Piece, recording: Recording, sizes: Array, graph: sp.csr_array
) -> int:
    from scipy.sparse.csgraph import dijkstra

    energy = np.zeros(shot.size + 1)
    for scout in np.random.default_rng(0).integers(shot.size, size=_SCOUTS):
        ends = tangent(shot, piece, recording, np.where(np.arange(shot.size) == scout, sizes, 0.0))[
            1
        ]
        hops = np.minimum(dijkstra(graph, False, scout, unweighted=True), shot.size).astype(int)
        energy += np.bincount(hops, np.square(ends / sizes).sum(axis=0), len(energy))
    beyond = energy[::-1].cumsum()[::-1]
    return max(int(np.count_nonzero(beyond > _TAIL * beyond[0])) - 1, 1)


class SparseTransfers:
    """One experiment's T_k, and its weighted samples' derivatives by the nodes, for each colour.

    States are measured in `sizes`.
    """

    def __init__(
        self,
        locality: Locality,
        shot: Shot,
        piece: Piece,
        recording: Recording,
        sizes: Array,
        sample_weights: Array,
    ) -> None:
        self._locality, size, colours = locality, shot.size, locality.sources.shape[1]
        times, outputs = len(shot.data.times), shot.observer.outputs
        self._first_samples = np.append(shot.data.times.searchsorted(piece.mesh.node_times), times)
        self._homes = locality.home_of(shot)
        # Each has one more colour and one more row, of zeros, for entries that are out of reach.
        self._ends = np.zeros((len(piece.nodes), colours + 1, size + 1), np.float32)
        self._samples = np.zeros((times, colours + 1, outputs + 1), np.float32)

        def sweep(c: int, thread: int) -> None:
            start = np.where(locality.colours == c, sizes, 0.0)
            samples, ends = tangent(shot, piece, recording, start, thread)
            self._ends[:, c, :-1] = ends / sizes
            self._samples[:, c, :-1] = (samples * sample_weights).reshape(times, outputs)

        share(sweep, range(colours), recording.threads)
        self._row_squares = np.einsum("kci,kci->ki", self._ends, self._ends)
        arrays = np.ones(outputs, bool), (self._homes, np.arange(outputs))
        self._outputs_at = sp.csr_array(arrays, (size + 1, outputs))[:-1]

    def restricted(self, chosen: slice, damping: float) -> Restricted:
        """For each interval: T_k, and H_k with `damping` on its diagonal, on the chosen patches."""
        locality, size, count = self._locality, len(self._locality.colours), len(self._homes)
        states = locality.patches.states[chosen]
        patch, place = np.nonzero(states < size)
        members = sp.csr_array(
            (np.ones(len(patch), bool), (patch, states[patch, place])), (len(states), size)
        )
        outputs = padded_rows(members @ self._outputs_at, count)
        homes = np.append(self._homes, size)[outputs]
        in_ends = locality.colours_reaching(states, states) * (size + 1) + states[:, :, None]
        in_samples = locality.colours_reaching(homes, states) * (count + 1) + outputs[:, :, None]
        diagonal = (damping * np.eye(states.shape[1])).astype(np.float32)
        for k, ends in enumerate(self._ends):
            hessian = np.tile(diagonal, (len(states), 1, 1))
            for samples in self._samples[self._first_samples[k] : self._first_samples[k + 1]]:
                rows = samples.take(in_samples)
                hessian += rows.mT @ rows
            transfer = ends.take(in_ends)
            outside = self._row_squares[k, states] - np.square(transfer).sum(axis=2)
            yield transfer, hessian, _OUTSIDE_VARIANCE * np.maximum(outside, 0.0)
