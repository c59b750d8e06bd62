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
_NO_WEIGHTS = np.zeros(0)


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
    rows: Array, edges: Indices, ends: Array, nodes: Array, v: Array, weights: Array,
    residuals: Array,
) -> tuple[float, float]:  # fmt: skip
    count, size = nodes.shape
    slope = curvature = 0.0
    for k in range(count):
        gap_rows = len(weights) if k < count - 1 else 0
        for i in range(edges[k], edges[k + 1] + gap_rows):
            state = i - edges[k + 1]
            row = rows[i] if state < 0 else ends[k, state]
            total = 0.0
            for j in range(size):
                total += row[1 + j] * nodes[k, j]
            for j in range(len(row) - 1 - size):
                total += row[1 + size + j] * v[j]
            if state < 0:
                residuals[i] = total
            else:
                change = weights[state] * (total - nodes[k + 1, state])
                slope += weights[state] * row[0] * change
                curvature += change * change
    return slope, curvature


def changes(
    blocks: Blocks, nodes: Array, u: Array, gap_weights: Array | None = None
) -> tuple[Array, float, float]:
    """What a step adds to the residuals. Then, for the weighted gaps g and what it adds to them,
    c: the products g'c and c'c.
    """
    residuals = np.empty(len(blocks.rows))
    weights = _NO_WEIGHTS if gap_weights is None else gap_weights
    products = _changes(blocks.rows, blocks.edges, blocks.ends, nodes, u, weights, residuals)
    return residuals if blocks.mixing is None else blocks.mixing @ residuals, *products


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
    return _amplification(ends, sizes, np.zeros((2, ends.shape[1])))


@kernel
def _largest_transfers(ends: Array, sizes: Array, largest: Array) -> None:
    for k in range(len(ends)):
        for i in range(len(sizes)):
            peak = 0.0
            for j in range(len(sizes)):
                peak = max(peak, abs(ends[k, i, 1 + j]) * sizes[j])
            largest[k] = max(largest[k], peak / sizes[i])


def largest_transfers(ends: Array, sizes: Array) -> Array:
    """The largest entry of each transfer matrix, with the states measured in their `sizes`."""
    largest = np.zeros(len(ends))
    _largest_transfers(ends, sizes, largest)
    return largest
