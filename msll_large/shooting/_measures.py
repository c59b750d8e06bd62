"""Measuring states and gaps. A search does so at each point, where NumPy's calls would cost many
times their work.
"""

import math

from msll_large._native.jit import kernel
from msll_large._typing import Array


@kernel
def spreads(states: Array, known: Array, per_level: float, per_known: float, out: Array) -> None:
    """Each state's standard deviation, but at least shares of its level and of its known size."""
    for i in range(len(out)):
        mean = square = 0.0
        for k in range(len(states)):
            mean += states[k, i]
            square += states[k, i] * states[k, i]
        mean /= len(states)
        square /= len(states)
        variance = max(square - mean * mean, per_level * per_level * square)
        out[i] = max(math.sqrt(variance), per_known * known[i])


@kernel
def replace_negligible(sizes: Array, known: Array, negligible: float) -> None:
    """By the mean size. A state with a known size is negligible only if it is zero."""
    total = 0.0
    for i in range(len(sizes)):
        total += sizes[i]
    typical = total / len(sizes) if total else 1.0
    for i in range(len(sizes)):
        if not sizes[i] > (0.0 if known[i] else negligible * typical):
            sizes[i] = typical


@kernel
def sizes_at_ends(nodes: Array, ends: Array, ranges: Array, least: float, sizes: Array) -> None:
    """`sizes` start as the largest doses."""
    for k in range(len(nodes)):
        later = min(k + 1, len(nodes) - 1)
        for i in range(len(ranges)):
            near = max(sizes[k, i], abs(nodes[k, i]), abs(ends[k, i, 0]), abs(ends[later, i, 0]))
            sizes[k, i] = min(near, ranges[i]) + least * ranges[i]


@kernel
def add_squares(gaps: Array, squares: Array) -> float:
    """To the sums for each state. Returns the widest gap."""
    widest = 0.0
    for k in range(len(gaps)):
        for i in range(len(squares)):
            squares[i] += gaps[k, i] * gaps[k, i]
            widest = max(widest, abs(gaps[k, i]))
    return widest
