"""Overlapping patches of states, each solved exactly over the whole record.

For node steps s_k and multipliers y_k, the linearised shooting problem is the saddle-point system

    H_k s_k + T_k' y_k - y_(k-1) = a_k        H: what the data say of a node
    T_k s_k - s_(k+1) - Q y_k    = b_k        T: a transfer matrix; Q: the variance of a gap

Where each state feels only its neighbours during an interval, the solution at a state depends
little on loads far from it. So the system is solved on each patch alone, and each state takes the
answer of the patch in whose core it lies: restricted additive Schwarz (Cai and Sarkis 1999). As a
preconditioner that needs the same few iterations however many states there are.

On a patch the system is that of a Kalman smoother. The filter's covariances C_k stay bounded under
chaos, and with Bryson and Frazier's backward pass (Bierman 1977) none has to be inverted.
"""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
from numpy.typing import NDArray

from msll_large._threads import share
from msll_large._typing import Array, Indices, Mask

Blocks = NDArray[np.float32]  # a matrix for each patch; a preconditioner needs no more digits
_CHUNK_BYTES = 2**20  # of one matrix for a chunk of patches, which so stay in the cache


class Cover(NamedTuple):
    """Each row is a patch, padded with the index d of a dummy state."""

    states: Indices
    is_core: Mask


def within(graph: sp.csr_array, hops: int, max_entries: float) -> sp.csr_array | None:
    """For each vertex, those so many hops from it or fewer. None if they are too many in all."""
    step = sp.csr_array(graph, dtype=bool) + sp.eye_array(graph.shape[0], dtype=bool, format="csr")
    balls = step
    for _ in range(hops - 1):
        balls = balls @ step
        if balls.nnz > max_entries:
            return None
    return balls


def cover(graph: sp.csr_array, balls: sp.csr_array) -> Cover:
    """Cores about a ball wide, each with the balls of its states around it."""
    from scipy.sparse.csgraph import dijkstra, reverse_cuthill_mckee

    size, centres = graph.shape[0], []
    is_near_centre = np.zeros(size, bool)
    for state in reverse_cuthill_mckee(graph, symmetric_mode=True).tolist():
        if not is_near_centre[state]:
            centres.append(state)
            is_near_centre[
                balls[balls.indices[balls.indptr[state] : balls.indptr[state + 1]]].indices
            ] = True
    nearest = dijkstra(graph, False, centres, True, unweighted=True, min_only=True)[2]
    core_of = np.unique(nearest, return_inverse=True)[1]

    def members(core_of: Indices) -> sp.csr_array:
        return sp.csr_array((np.ones(size, bool), (core_of, np.arange(size)))) @ balls

    # Small patches, such as those of isolated states, are packed together.
    sizes = np.diff(members(core_of).indptr)
    width, filled, packs = sizes.max(), 0, [0]
    for count in sizes.tolist():
        filled += count
        packs.append(packs[-1] + 1 if filled > width else packs[-1])
        filled = count if filled > width else filled
    core_of = np.array(packs[1:])[core_of]
    states = padded_rows(members(core_of), size)
    return Cover(states, np.append(core_of, -1)[states] == np.arange(len(states))[:, None])


def padded_rows(pattern: sp.csr_array, fill: int) -> Indices:
    """The columns in each row of a pattern."""
    counts = np.diff(pattern.indptr)
    rows = np.full((len(counts), max(counts.max(), 1)), fill)
    rows[np.arange(rows.shape[1]) < counts[:, None]] = pattern.indices
    return rows


class _Chunk(NamedTuple):
    """Some patches. Their matrices are stacked along the intervals."""

    cover: Cover
    transfers: Blocks
    hessians: Blocks
    covariances: Blocks
    variances: Array  # of the first node before any data, and then of each gap


# For a slice of the patches, interval by interval: T_k and H_k on each, and the variance that the
# states outside a patch add to each of its gaps.
Restricted = Iterator[tuple[Blocks, Blocks, Blocks]]
Restriction = Callable[[slice], Restricted]


class PatchSolver:
    def __init__(
        self,
        patches: Cover,
        restrict: Restriction,
        intervals: int,
        first_variances: Array,
        gap_variances: Array,
        threads: int,
    ) -> None:
        """`first_variances` are those of s_0 before any data, and zero where that is known."""
        count, width = patches.states.shape
        step = max(1, _CHUNK_BYTES // (8 * width * width))
        self._size, self._threads = len(first_variances), threads
        self._chunks: dict[int, _Chunk] = {}

        def factor(first: int, thread: int) -> None:
            own = slice(first, first + step)
            part = Cover(patches.states[own], patches.is_core[own])
            variances = (
                np.append(each, 0.0)[part.states] for each in (first_variances, gap_variances)
            )
            self._chunks[first] = _filter(part, restrict(own), intervals, *variances)

        self._firsts = range(0, count, step)
        share(factor, self._firsts, threads)

    def __call__(self, a: Array, b: Array) -> tuple[Array, Array]:
        """s and y, for loads of shapes (intervals, d, columns) and (intervals - 1, d, columns)."""
        unit = max(np.abs(a).max(), np.abs(b).max(initial=0.0)) or 1.0
        padding = (0, 0), (0, 1), (0, 0)
        on_nodes, on_gaps = (np.pad((each / unit).astype(np.float32), padding) for each in (a, b))
        s, y = np.empty_like(a), np.empty_like(b)

        def solve(first: int, thread: int) -> None:
            chunk = self._chunks[first]
            states, is_core = chunk.cover
            found = _smooth(chunk, on_nodes[:, states], on_gaps[:, states])
            for whole, part in zip((s, y), found, strict=True):
                whole[:, states[is_core]] = part[:, is_core]

        share(solve, self._firsts, self._threads)
        return unit * s, unit * y

    def node_covariances(self) -> Iterator[tuple[Cover, int, Array]]:
        """For each chunk of patches and each interval: the covariance of its node."""
        for chunk in self._chunks.values():
            # The subtraction below cancels more digits than the stored covariances have.
            covariances = np.empty(chunk.covariances.shape)
            _propagate(chunk, covariances)
            information = np.zeros(covariances.shape[1:])  # about a node, from the later intervals
            for k in reversed(range(len(covariances))):
                T, H = chunk.transfers[k].astype(float), chunk.hessians[k].astype(float)
                C = covariances[k]
                later = T.mT @ information @ T
                yield chunk.cover, k, C - C @ later @ C
                kept = np.eye(C.shape[1]) - C @ H
                information = H @ kept + kept.mT @ later @ kept


def _filter(
    patches: Cover,
    blocks: Restricted,
    intervals: int,
    first_variances: Array,
    gap_variances: Array,
) -> _Chunk:
    count, width = patches.states.shape
    transfers, hessians, covariances = np.empty((3, intervals, count, width, width), np.float32)
    variances = np.empty((intervals + 1, count, width))
    variances[0] = first_variances
    for k, (transfer, hessian, from_outside) in enumerate(blocks):
        transfers[k], hessians[k] = transfer, hessian
        variances[k + 1] = gap_variances + from_outside
    chunk = _Chunk(patches, transfers, hessians, covariances, variances)
    _propagate(chunk, covariances)
    return chunk


def _propagate(chunk: _Chunk, covariances: Array | Blocks) -> None:
    """Fill in the filter's covariances, which are worked out in double precision."""
    identity = np.eye(covariances.shape[-1])
    prior = identity * chunk.variances[0][:, None]
    for k in range(len(covariances)):
        covariance = np.linalg.solve(identity + prior @ chunk.hessians[k].astype(float), prior)
        covariances[k] = covariance = 0.5 * (covariance + covariance.mT)
        transfer = chunk.transfers[k].astype(float)
        prior = transfer @ covariance @ transfer.mT + identity * chunk.variances[k + 1][:, None]


def _smooth(chunk: _Chunk, a: Blocks, b: Blocks) -> tuple[Blocks, Blocks]:
    """With s_k = m_k - C_k T_k' y_k: the means m forwards, and then y and s backwards."""
    _, T, H, C, _ = chunk
    s, y = np.empty_like(a), np.empty_like(b)
    s[0] = C[0] @ a[0]
    for k in range(1, len(a)):
        predicted = T[k - 1] @ s[k - 1] - b[k - 1]
        s[k] = predicted + C[k] @ (a[k] - H[k] @ predicted)
    pull = np.zeros_like(a[0])
    for k in reversed(range(len(a))):
        s[k] -= C[k] @ pull
        if k:
            y[k - 1] = H[k] @ s[k] + pull - a[k]
            pull = T[k - 1].mT @ y[k - 1]
    return s, y
