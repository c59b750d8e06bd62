"""Householder QR for the small matrices of shooting, where LAPACK's overhead would dominate."""

import math

import numpy as np

from msll_large._native.jit import subroutine
from msll_large._native.lanes import LANES, filled, load, store
from msll_large._typing import Array, Indices


@subroutine
def triangularize(a: Array, rows: int, columns: int, members: Indices, vector: Array) -> None:
    """Put the triangle R of the first `rows` of `a`, which is padded to whole lanes, at their top.
    What is left in the rows under R means nothing.

    The largest entry is swapped into the pivot, which keeps rows of very different weight
    accurate (Powell and Reid 1969). Rows that are zero there are skipped, so block structure
    costs only what it holds. `members` and `vector` are scratch.
    """
    pitch = a.shape[1] // LANES
    for j in range(min(columns, rows)):
        count, squares, pivot, peak = 0, 0.0, 0, 0.0
        for i in range(j, rows):
            entry = load(a[i], j)
            if entry != 0.0 or i == j:
                members[np.uint64(count)] = i * pitch
                store(vector, count, entry)
                squares += entry * entry
                if abs(entry) > peak:
                    pivot, peak = count, abs(entry)
                count += 1
        if count > 1 and squares != 0.0:
            head = load(vector, pivot)
            store(vector, pivot, load(vector, 0))
            diagonal = -math.copysign(math.sqrt(squares), head)
            store(vector, 0, head - diagonal)
            gain = 1.0 / (diagonal * (diagonal - head))
            for group in range(j // LANES, pitch):
                top, other = j * pitch + group, members[np.uint64(pivot)] + group
                first = load(a, other)
                store(a, other, load(a, top))
                store(a, top, first)
                dot = waiting = filled(a, 0.0)  # two sums in turn, so that additions overlap
                for k in range(np.uint64(count)):
                    dot, waiting = waiting, dot + vector[k] * load(a, members[k] + group)
                dot = gain * (dot + waiting)
                for k in range(np.uint64(count)):
                    store(a, members[k] + group, load(a, members[k] + group) - vector[k] * dot)
            store(a[j], j, diagonal)
        for c in range(j):
            store(a[j], c, 0.0)
