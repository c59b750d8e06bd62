"""The sparsity of a function that can only be called, and a colouring of its columns."""

from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.sparse as sp

from msll_large._native.jit import allocating_kernel
from msll_large._typing import Array, Indices, Mask

MAX_COLOURS = 400
MAX_ROW_ENTRIES = MAX_COLOURS // 2
_ROUNDOFF = 1e-14  # of a linear function's largest value; running sums leave this much behind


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


def _pattern(rows: Indices, columns: Indices, shape: tuple[int, int]) -> sp.csr_array:
    return sp.csr_array((np.ones(len(rows), bool), (rows, columns)), shape=shape)


def bisect(
    changed: Callable[[Mask], Mask], shape: tuple[int, int], most: int = MAX_ROW_ENTRIES
) -> sp.csr_array | None:
    """Which outputs depend on which variables; None if one depends on more than `most`.

    `changed(chosen)` says which outputs respond to the chosen variables. Blocks of variables are
    halved in turn. The halves that a row may depend on are coloured and probed a colour at a
    time, so the probes number O(colours log n).
    """
    outputs, count = shape
    rows, blocks = np.arange(outputs), np.zeros(outputs, int)
    for shift in reversed(range(max(1, (count - 1).bit_length()))):
        rows, blocks = np.repeat(rows, 2), (2 * blocks[:, None] + [0, 1]).ravel()
        block_count = ((count - 1) >> shift) + 1
        rows, blocks = rows[blocks < block_count], blocks[blocks < block_count]
        colours = colour(_pattern(rows, blocks, (outputs, block_count)))
        of_variable = colours[np.arange(count) >> shift]
        responses = np.array([changed(of_variable == c) for c in range(colours.max() + 1)])
        keep = responses[colours[blocks], rows]
        rows, blocks = rows[keep], blocks[keep]
        if np.bincount(rows, minlength=1).max() > most:
            return None
    return _pattern(rows, blocks, shape)


def detect(function: Callable[[Array], Array], point: Array, sizes: Array) -> sp.csr_array | None:
    """The pattern of a function's Jacobian; None if it is too full to colour.

    The probes start from a generic point near the given one, and reach far both ways, so that no
    entry hides behind a zero or a nearby threshold. `function` returns NaN where it fails.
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

    return bisect(changed, (len(reference), count), MAX_ROW_ENTRIES // 2)


def _filled(linear: Callable[[Array], Array], pattern: Any, colours: Indices) -> sp.csr_array:
    responses = np.array([linear(1.0 * (colours == c)) for c in range(colours.max() + 1)])
    rows, columns = pattern.nonzero()
    matrix = sp.csr_array((responses[colours[columns], rows], (rows, columns)), pattern.shape)
    matrix.eliminate_zeros()
    return matrix


def sparse_matrix_of(linear: Callable[[Array], Array], size: int, most: int) -> sp.csr_array | None:
    """The matrix of a linear function; None if a row has more than `most` entries."""
    weights = np.random.default_rng(0).uniform(0.5, 1, size)
    whole = linear(weights)
    noise = _ROUNDOFF * np.abs(whole).max(initial=0.0)
    pattern = bisect(lambda chosen: abs(linear(weights * chosen)) > noise, (len(whole), size), most)
    return None if pattern is None else _filled(linear, pattern, colour(pattern))


def banded_matrix_of(linear: Callable[[Array], Array], size: int, reach: int) -> sp.csr_array:
    """The matrix of a linear function whose entries lie within `reach` of the diagonal."""
    offsets = range(-min(reach, size - 1), min(reach, size - 1) + 1)
    pattern = sp.diags_array([1.0] * len(offsets), offsets=offsets, shape=(size, size))
    return _filled(linear, pattern, np.arange(size) % len(offsets))
