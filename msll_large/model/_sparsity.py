"""The sparsity of a function that can only be called, and a colouring of its columns."""

from collections.abc import Callable

import numpy as np
import scipy.sparse as sp

from msll_large._native.jit import allocating_kernel
from msll_large._typing import Array, Indices, Mask

MAX_COLOURS = 400


@allocating_kernel
def _greedy(indptr: Indices, indices: Indices, column_ptr: Indices, rows: Indices) -> Indices:
    count = len(column_ptr) - 1
    colours, taken_for = np.zeros(count, np.int64), np.zeros(count + 1, np.int64)
    for column in range(count):
        for entry in range(column_ptr[column], column_ptr[column + 1]):
            for other in range(indptr[rows[entry]], indptr[rows[entry] + 1]):
                if indices[other] < column:
                    taken_for[colours[indices[other]]] = column + 1
        while taken_for[colours[column]] == column + 1:
            colours[column] += 1
    return colours


def colour(pattern: sp.csr_array) -> Indices:
    """Colours for the columns, such that no two of one colour share a row."""
    if np.diff(pattern.indptr).max(initial=0) > min(pattern.shape[1] // 2, MAX_COLOURS):
        return np.arange(pattern.shape[1])
    columns = pattern.tocsc()
    arrays = pattern.indptr, pattern.indices, columns.indptr, columns.indices
    return _greedy(*(part.astype(np.int64) for part in arrays))


def detect(function: Callable[[Array], Array], point: Array, sizes: Array) -> sp.csr_array | None:
    """Which outputs depend on which variables; None if some depend on too many to colour.

    Blocks of variables are halved in turn. The halves that a row may depend on are coloured and
    probed a colour at a time, so the probes number O(colours log n). They start from a generic
    point near the given one, and reach far both ways, so that no entry hides behind a zero or a
    nearby threshold. `function` returns NaN where it fails.
    """
    count, random = len(point), np.random.default_rng(0)
    base = point + 1e-3 * sizes * random.uniform(0.5, 1, count)
    reference = function(base)
    if not np.isfinite(reference).all():
        base, reference = point, function(point)
    moves = [reach * sizes * random.uniform(0.5, 1, count) for reach in (1e-3, 3.0, -3.0)]

    def changed(chosen: Mask) -> Mask:
        near, *far = (function(base + move * chosen) for move in moves)
        rows = near != reference
        for values in far:
            rows |= np.isfinite(values) & (values != reference)
        return rows

    rows, blocks = np.arange(len(reference)), np.zeros(len(reference), int)
    for shift in reversed(range(max(1, (count - 1).bit_length()))):
        rows, blocks = np.repeat(rows, 2), (2 * blocks[:, None] + [0, 1]).ravel()
        shape = len(reference), ((count - 1) >> shift) + 1
        rows, blocks = rows[blocks < shape[1]], blocks[blocks < shape[1]]
        if np.bincount(rows, minlength=1).max() > MAX_COLOURS // 2:
            return None
        colours = colour(sp.csr_array((np.ones(len(rows), bool), (rows, blocks)), shape=shape))
        of_variable = colours[np.arange(count) >> shift]
        responses = np.array([changed(of_variable == c) for c in range(colours.max() + 1)])
        keep = responses[colours[blocks], rows]
        rows, blocks = rows[keep], blocks[keep]
    return sp.csr_array((np.ones(len(rows), bool), (rows, blocks)), shape=(len(reference), count))
