"""A sparse LU factorisation of I - gamma J, analysed once and refreshed at every step.

Pivots stay on the diagonal, so the pattern is fixed. That is sound for the near-dissipative
matrices of stiff problems. Where it is not, the factorisation says so, and a shorter step
restores diagonal dominance.
"""

from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from msll_large._native.callback import count_work
from msll_large._native.jit import allocating_kernel, deferred, inlined
from msll_large._native.lanes import load, store
from msll_large._typing import Array, Indices
from msll_large.expm._matrix import Matrix

NARROW_BAND = 12
_MAX_CANCELLATION = 1e7


class Factor(NamedTuple):
    order: Indices  # the rows of J, in the order of elimination
    indptr: Indices
    indices: Indices  # L's entries, the diagonal, then U's; in J's numbering
    diagonal: Indices
    values: Array  # the diagonal is held inverted
    work: Array


_EMPTY = np.zeros(0, np.uint32)
NO_FACTOR = Factor(_EMPTY, _EMPTY, _EMPTY, _EMPTY, np.zeros(0), np.zeros(0))


def graph_of(matrix: Matrix) -> sp.csr_array:
    size = len(matrix.indptr) - 1
    arrays = np.ones(len(matrix.indices)), matrix.indices.astype(int), matrix.indptr.astype(int)
    pattern = sp.csr_array(arrays, shape=(size, size))
    return (pattern + pattern.T).tocsr()


def banded_order(graph: sp.csr_array) -> tuple[Indices, int]:
    """The reverse Cuthill-McKee order and its half bandwidth."""
    from scipy.sparse.csgraph import reverse_cuthill_mckee

    order = reverse_cuthill_mckee(graph, symmetric_mode=True)
    rank, entries = np.argsort(order), graph.tocoo()
    return order, int(np.abs(rank[entries.row] - rank[entries.col]).max(initial=0))


def analyse(matrix: Matrix) -> Factor:
    """Choose an order (banded if narrow, else minimum degree) and find its fill."""
    from scipy.sparse.linalg import splu

    graph = graph_of(matrix)
    size = graph.shape[0]
    order, bandwidth = banded_order(graph)
    if bandwidth > NARROW_BAND:
        dominant = (sp.diags_array(graph.sum(axis=1) + 1.0) - graph / 2).tocsc()
        trial = splu(dominant, "MMD_AT_PLUS_A", 0.0, options={"SymmetricMode": True})
        order = np.argsort(trial.perm_c)
    graph = graph[order][:, order].tocsr()
    indptr, indices = _lower_fill(graph.indptr.astype(np.int64), graph.indices.astype(np.int64))
    lower = sp.csr_array((np.ones(len(indices), bool), indices, indptr), shape=graph.shape)
    full = (lower + lower.T + sp.eye_array(size, dtype=bool)).tocsr()
    full.sort_indices()
    structure = order, full.indptr, order[full.indices], full.indptr[:-1] + np.diff(indptr)
    order, indptr, indices, diagonal = (part.astype(np.uint32) for part in structure)
    return Factor(order, indptr, indices, diagonal, np.zeros(full.nnz), np.zeros(size))


@allocating_kernel
def _lower_fill(indptr: Indices, indices: Indices) -> tuple[Indices, Indices]:
    """The strict pattern of L: row i holds the elimination tree's paths from its entries to i."""
    size = len(indptr) - 1
    starts = np.zeros(size + 1, np.int64)
    columns = np.empty(0, np.int64)
    for recording in range(2):
        parent, seen = np.full(size, -1), np.full(size, -1)
        count = 0
        for row in range(size):
            for entry in range(indptr[row], indptr[row + 1]):
                node = indices[entry]
                while node < row and seen[node] != row:
                    seen[node] = row
                    if recording:
                        columns[count] = node
                    count += 1
                    if parent[node] < 0:
                        parent[node] = row
                    node = parent[node]
            starts[row + 1] = count
        if not recording:
            columns = np.empty(count, np.int64)
    return starts, columns


@deferred(bool, "sparse factorisations")
def factorize(factor: Factor, matrix: Matrix, gamma: float, rank: Array, meter: Indices) -> bool:
    """Factor I - gamma J row by row. False if a pivot cannot be trusted."""
    work, values, indices = factor.work, factor.values, factor.indices
    for i in range(len(factor.order)):
        row = factor.order[i]
        rank[row] = i
        length = factor.indptr[i + 1] - factor.indptr[i]
        count_work(meter, int(0.25 * length * length) + 1)
        for entry in range(factor.indptr[i], factor.indptr[i + 1]):
            work[indices[entry]] = 0.0
        for entry in range(matrix.indptr[row], matrix.indptr[row + 1]):
            work[matrix.indices[entry]] -= gamma * matrix.values[entry]
        work[row] += 1.0
        original = 1.0 + abs(work[row])
        for entry in range(factor.indptr[i], factor.diagonal[i]):
            k = int(rank[indices[entry]])
            multiplier = work[indices[entry]] * values[factor.diagonal[k]]
            values[entry] = multiplier
            if multiplier != 0.0:
                for other in range(np.uint32(factor.diagonal[k] + 1), factor.indptr[k + 1]):
                    work[indices[other]] -= multiplier * values[other]
        pivot = abs(work[row])
        if not 1 / _MAX_CANCELLATION < pivot < original * _MAX_CANCELLATION:
            return False
        for entry in range(factor.diagonal[i], factor.indptr[i + 1]):
            values[entry] = work[indices[entry]]
        values[factor.diagonal[i]] = 1.0 / work[row]
    return True


@inlined
def solve(factor: Factor, source: Array, target: Array) -> None:
    """target = (I - gamma J)^-1 source."""
    values, indices = factor.values, factor.indices
    for i in range(len(factor.order)):
        total = load(source, factor.order[i])
        for entry in range(factor.indptr[i], factor.diagonal[i]):
            total -= values[entry] * load(target, indices[entry])
        store(target, factor.order[i], total)
    for i in range(len(factor.order) - 1, -1, -1):
        total = load(target, factor.order[i])
        for entry in range(np.uint32(factor.diagonal[i] + 1), factor.indptr[i + 1]):
            total -= values[entry] * load(target, indices[entry])
        store(target, factor.order[i], total * values[factor.diagonal[i]])
