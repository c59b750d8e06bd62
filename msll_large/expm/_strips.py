"""The matrix of a grid as short diagonal strips, for products with one column at a time.

The rows are cut into *slices*. Within a slice, the entries of one diagonal form a *strip*, with
zeros where it has none, as at a boundary. A strip times a vector needs no indices and fills every
lane. Strips whose entries are known to be equal share their weights, so a constant stencil takes
next to no memory. Nothing here depends on the grid's dimensions, boundaries or number of fields.
"""

from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from msll_large._native.boxes import BoxKind
from msll_large._native.jit import deferred, inlined, subroutine
from msll_large._native.lanes import LANES, aligned_zeros, larger, load, magnitude, store
from msll_large._native.team import in_parts
from msll_large._native.tiles import (
    filled_tile,
    load_eight,
    load_tile,
    store_eight,
    store_tile,
    tile_length,
    tile_max,
    tile_sum,
)
from msll_large._typing import Array, Indices, Mask
from msll_large.expm._resolvent import banded_order
from msll_large.expm._terms import MAX_OUTPUTS

SLICE = 64  # rows: a tile in single precision, or two in double
SEGMENT = 4  # slices that a pass takes together
MAX_BURST = 32  # passes that run as one wavefront
# The vectors of a column. TERMS starts two terms of a recurrence, and SUMS the outputs.
SOURCE, TERMS, SUMS = 0, 1, 3

_LEAST_ROWS = 256
_LEAST_FILL = 0.4  # of the strips; emptier ones are no faster than rows times panels
_ABSENT = -1
_PURPOSE = "products with the Jacobians of grids"

#: How far a column's series has got; see _columnwise.
COLUMN = np.dtype(
    [
        ("status", "i8"),
        ("degree", "i8"),
        ("tolerance", "f8"),
        ("unit", "f8"),  # the source was divided by it
        ("squares", "f8"),  # the source's squared norm after that
        ("growth", "f8"),  # of the latest term
        ("is_single", "?"),
    ],
    align=True,
)


class Strips(NamedTuple):
    indptr: Indices  # each slice's rows of `strips`, of which the first is on the main diagonal
    uniform: Indices  # from which of those rows on each strip has a single weight
    strips: Indices  # (where its weights start, its first row's column)
    places: Indices  # of each weight among the matrix's values
    diagonal_weights: int  # so many come first
    weights: Array
    single_weights: Array
    # The segments, in an order in which none is coupled to one that is more than `lag` away.
    order: Indices
    lag: int
    # All vectors, `pitch` apart, with a slice of zeros before and after each; see `vector_at`.
    doubles: Array
    singles: Array
    pitch: int
    columns: Any  # an array of COLUMN
    shares: Array  # (column, pass of a burst, output): how much of each term goes into each sum


def _new_strips(
    indptr: Indices, uniform: Indices, strips: Indices, places: Indices, diagonal_weights: int,
    order: Indices, lag: int, columns: int,
) -> Strips:  # fmt: skip
    pitch = SLICE * (len(indptr) + 1 | 1)  # odd, so that the columns use different cache sets
    length = (SUMS + MAX_OUTPUTS) * columns * pitch
    return Strips(
        indptr.astype(np.int64), uniform.astype(np.int64), np.ascontiguousarray(strips, np.int32),
        places.astype(np.int32).ravel(), diagonal_weights, aligned_zeros(places.size),
        aligned_zeros(places.size, dtype=np.float32), order.astype(np.int64), lag,
        aligned_zeros(length), aligned_zeros(length, dtype=np.float32), pitch,
        np.zeros(columns, COLUMN), np.zeros((columns, MAX_BURST + 1, MAX_OUTPUTS)),
    )  # fmt: skip


_NONE = np.zeros(0, np.int64)
STRIPS = BoxKind(_new_strips(_NONE, _NONE, _NONE.reshape(0, 2), _NONE, 0, _NONE, 0, 0))
open_strips = STRIPS.open


def find_strips(
    indptr: Indices, indices: Indices, labels: Indices | None, columns: int
) -> Strips | None:
    """For a CSR pattern, with room for so many columns; None if strips would not pay.

    Labels are not negative. Entries with the same one will always have the same value.
    """
    size, entries = len(indptr) - 1, len(indices)
    if size < _LEAST_ROWS or entries >= 2**31:
        return None
    slices, rows = -(-size // SLICE), np.arange(size).repeat(np.diff(indptr))
    # A key names a slice and a diagonal, and puts the main one first.
    keys = rows // SLICE * (2 * size) + (indices - rows) % (2 * size)
    keys = np.concatenate([keys, np.arange(slices) * (2 * size)])
    keys, strip_of = np.unique(keys, return_inverse=True)
    if entries < _LEAST_FILL * SLICE * len(keys):
        return None
    places = np.full((len(keys), SLICE), _ABSENT, np.int32)
    places[strip_of[:entries], rows % SLICE] = np.arange(entries)
    if np.count_nonzero(places != _ABSENT) < entries:  # some entry is given twice
        return None
    slice_of, offsets = np.divmod(keys, 2 * size)
    starts = SLICE * slice_of + np.where(offsets < size, offsets, offsets - 2 * size)

    named = np.where(places == _ABSENT, _ABSENT, places if labels is None else labels[places])
    twins = _twins(np.column_stack([named, offsets == 0]))
    is_uniform = (named == named[:, :1]).all(axis=1) & (offsets != 0)
    order = np.argsort(2 * slice_of + is_uniform, kind="stable")
    edges = np.searchsorted((2 * slice_of + is_uniform)[order], np.arange(2 * slices + 1))
    kept = np.flatnonzero(twins == np.arange(len(keys)))
    kept = kept[np.argsort(offsets[kept] != 0, kind="stable")]
    position = np.empty(len(keys), np.int64)
    position[kept] = SLICE * np.arange(len(kept))
    return _new_strips(
        edges[::2],
        edges[1::2],
        np.column_stack([position[twins], starts])[order],
        places[kept],
        SLICE * int(np.count_nonzero(offsets[kept] == 0)),
        *_segment_order(slice_of, starts, places != _ABSENT),
        columns,
    )


def _twins(rows: Indices) -> Indices:
    """For each row, the first that is equal to it."""
    records = rows.view(np.dtype((np.void, rows.strides[0]))).ravel()
    _, first, which = np.unique(records, return_index=True, return_inverse=True)
    return first[which]


def _segment_order(slice_of: Indices, starts: Indices, is_present: Mask) -> tuple[Indices, int]:
    """Models list one field after another. This order visits the fields of a place together."""
    count = int(slice_of[-1]) // SEGMENT + 1
    ends = is_present.argmax(axis=1), SLICE - 1 - is_present[:, ::-1].argmax(axis=1)
    read = (np.tile(starts, 2) + np.concatenate(ends)) // (SLICE * SEGMENT)
    coupled = sp.csr_array(
        (np.ones(len(read)), (np.tile(slice_of // SEGMENT, 2), read)), (count, count)
    )
    order, bandwidth = banded_order(coupled + coupled.T)
    rank = order.argsort()
    ascends = np.count_nonzero(np.diff(rank) > 0) >= count / 2  # as a processor prefetches
    return order if ascends else order[::-1], max(bandwidth, 1)


@inlined
def vector_at(grid: Strips, vector: int, column: int) -> int:
    return (vector * len(grid.columns) + column) * grid.pitch + SLICE


@inlined
def padded_rows(grid: Strips) -> int:
    return SLICE * (len(grid.indptr) - 1)


@subroutine
def _gather(first: int, end: int, places: Indices, values: Array, weights: Array) -> None:
    for i in range(first, end):
        place = places[np.uint64(i)]
        store(weights, i, 0.0 if place == _ABSENT else load(values, place))


@deferred(bool, _PURPOSE)
def take_values(address: int, values: Array, team: int) -> bool:
    grid = open_strips(address)
    in_parts(team, _gather, len(grid.places), SLICE, (grid.places, values, grid.weights))
    return True


@deferred(bool, _PURPOSE)
def strip_discs(address: int, turn: int, unit: float, shift: float, out: Array) -> bool:
    """A turn of `spectral_bounds`, in strips. The three results go to `out`."""
    grid = open_strips(address)
    vectors, weights = grid.doubles, grid.weights
    old, new = vector_at(grid, SUMS + turn % 2, 0), vector_at(grid, SUMS + 1 - turn % 2, 0)
    zero, one = filled_tile(vectors, 0.0), filled_tile(vectors, 1.0)
    reach, rightmost, check = zero, zero, zero
    for row in range(0, padded_rows(grid), tile_length(vectors)):
        first, end, part = grid.indptr[row // SLICE], grid.indptr[row // SLICE + 1], row % SLICE
        total = zero
        for strip in range(first, end):
            sizes = magnitude(load_tile(weights, grid.strips[strip, 0] + part))
            total += sizes * (
                load_tile(vectors, old + grid.strips[strip, 1] + part) if turn else one
            )
        own = load_tile(vectors, old + row) if turn else one
        store_tile(vectors, new + row, unit * (total + shift * own))
        if turn:
            total /= own
        diagonal = load_tile(weights, grid.strips[first, 0] + part)
        check += total
        reach = larger(reach, total)
        rightmost = larger(rightmost, total - magnitude(diagonal) + diagonal)
    out[0], out[1], out[2] = tile_max(reach), tile_max(rightmost), tile_sum(check)
    return True


@deferred(bool, _PURPOSE)
def map_spectrum(address: int, radius: float) -> bool:
    """Turn the weights of J into those of 2 (I + 2 J / radius), as Chebyshev's recurrence needs."""
    grid = open_strips(address)
    for at in range(0, len(grid.weights), LANES):
        weights = (4.0 / radius) * load_eight(grid.weights, at)
        if at < grid.diagonal_weights:
            weights += 2.0
        store_eight(grid.weights, at, weights)
        store_eight(grid.single_weights, at, weights)
    return True
