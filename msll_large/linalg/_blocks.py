"""The linearised shooting problem of one experiment, and what its solvers have in common.

The unknowns are the steps s_k of the nodes and the step u of the experiment's own variables,
whose first q entries, v, are parameters. With z_k = [1, s_k, v],

    residuals in interval k:   rows[edges[k] : edges[k + 1]] @ z_k
    gap after interval k:      ends[k] @ z_k - s_(k+1)
    first node:                s_0 = origin @ u

A solver eliminates s_1, s_2, ... and leaves a small problem in u. Gaps either vanish, or count
as residuals with given weights.
"""

from typing import NamedTuple, Protocol

import numpy as np
import scipy.sparse as sp

from msll_large._native.jit import kernel
from msll_large._typing import Array, Indices

# Exact continuity, as a weight relative to the data's. It leaves gaps of 1e-14, relatively.
EXACT = 1e7


class Blocks(NamedTuple):
    rows: Array
    edges: Indices
    ends: Array  # the last interval has no gap
    origin: Array
    mixing: sp.csr_array | None = None  # multiplies the residuals from the left


class Elimination(Protocol):
    matrix: Array  # the least cost that the nodes allow is |matrix @ [1, u]|^2

    def nodes(self, columns: Array) -> Array:
        """The best node steps (intervals, d, c) for each of c columns [1, u], or [0, u]."""

    def respond(self, loads: Array) -> Array:
        """H^-1 loads, for the Hessian H of the cost by the nodes; shaped like `nodes`."""


@kernel
def _changes(
    rows: Array, edges: Indices, ends: Array, nodes: Array, v: Array, residuals: Array, gaps: Array
) -> None:
    count, size = nodes.shape
    for k in range(count):
        gap_rows = size if k < count - 1 else 0
        for i in range(edges[k], edges[k + 1] + gap_rows):
            inside = i < edges[k + 1]
            row = rows[i] if inside else ends[k, i - edges[k + 1]]
            total = 0.0
            for j in range(size):
                total += row[1 + j] * nodes[k, j]
            for j in range(len(row) - 1 - size):
                total += row[1 + size + j] * v[j]
            if inside:
                residuals[i] = total
            else:
                gaps[k, i - edges[k + 1]] = total - nodes[k + 1, i - edges[k + 1]]


def changes(blocks: Blocks, nodes: Array, u: Array) -> tuple[Array, Array]:
    """What a step adds to the residuals and to the gaps."""
    residuals, gaps = np.empty(len(blocks.rows)), np.empty((len(nodes) - 1, nodes.shape[1]))
    _changes(blocks.rows, blocks.edges, blocks.ends, nodes, u, residuals, gaps)
    return residuals if blocks.mixing is None else blocks.mixing @ residuals, gaps


@kernel
def _amplification(ends: Array, sizes: Array, probe: Array) -> float:
    worst, size = 1.0, sizes.shape[1]
    for k in range(len(ends) - 1):
        old, new = probe[k % 2], probe[1 - k % 2]
        for i in range(size):
            old[i] += sizes[max(k - 1, 0), i] * np.cos(1.0 + i * i + 2.4 * k * k)
        for i in range(size):
            new[i] = 0.0
            for j in range(size):
                new[i] += ends[k, i, 1 + j] * old[j]
            worst = max(worst, abs(new[i]) / sizes[k, i])
        if worst > 1e100:
            break
    return worst


def amplification(ends: Array, sizes: Array) -> float:
    """How far products of transfer matrices magnify errors, given the states' sizes at each end."""
    sizes = (
        np.ascontiguousarray(np.broadcast_to(sizes, ends.shape[:2])) if sizes.ndim == 1 else sizes
    )
    return _amplification(ends, np.require(sizes, requirements="W"), np.zeros((2, ends.shape[1])))
