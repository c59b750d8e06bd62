"""Chebyshev's recurrence on one column of a grid, in either precision.

A series grows by *bursts* of several passes. Those run as a wavefront: each follows the one before
at a fixed lag, while the rows are still in the cache.
"""

import numpy as np

from msll_large._native.jit import inlined, subroutine
from msll_large._native.lanes import LANES, lane, load
from msll_large._native.tiles import (
    filled_tile,
    load_eight,
    load_tile,
    prefetch_tile,
    store_eight,
    store_tile,
    tile_length,
    tile_sum,
)
from msll_large._typing import Array
from msll_large.expm._chebyshev import growth_of
from msll_large.expm._series import Series, coefficient_row
from msll_large.expm._strips import (
    MAX_BURST,
    SEGMENT,
    SLICE,
    SOURCE,
    SUMS,
    TERMS,
    Strips,
    padded_rows,
    vector_at,
)

_CACHE_BYTES, _VECTORS_IN_USE = 600_000, 7  # the second counts the weights that vary
LEAST_BURST = 5
_LOOKAHEAD = 2  # segments
NORMAL_GROWTH = 1.25**0.5  # the most that `growth_of` gives if the spectrum is in the interval


@inlined
def _pass(
    grid: Strips, vectors: Array, weights: Array, column: int, segment: int, k: int, turn: int,
    fresh: int, outputs: int,
) -> None:  # fmt: skip
    """Put T_k over T_(k-2) in a segment's rows, and add the `fresh` latest terms to the sums.

    It is the pass number `turn` of its burst.
    """
    old, new = vector_at(grid, TERMS + (k - 1) % 2, column), vector_at(grid, TERMS + k % 2, column)
    zero, shares = filled_tile(vectors, 0.0), grid.shares[column]
    for at in range(SEGMENT * segment, min(SEGMENT * (segment + 1), len(grid.indptr) - 1)):
        first, end = grid.indptr[np.uint64(at)], grid.indptr[np.uint64(at + 1)]
        uniform = grid.uniform[np.uint64(at)]
        for part in range(0, SLICE, tile_length(vectors)):
            row = SLICE * at + part
            former = load_tile(vectors, new + row) if k > 1 else zero
            term = zero - former
            for strip in range(np.uint64(first), np.uint64(uniform)):
                entries = load_tile(vectors, old + part + grid.strips[strip, 1])
                term += load_tile(weights, part + grid.strips[strip, 0]) * entries
            for strip in range(np.uint64(uniform), np.uint64(end)):
                entries = load_tile(vectors, old + part + grid.strips[strip, 1])
                term += weights[np.uint64(grid.strips[strip, 0])] * entries
            if k == 1:  # T_1 has no factor 2
                term *= 0.5
            store_tile(vectors, new + row, term)
            for output in range(outputs if fresh else 0):
                place = vector_at(grid, SUMS + output, column) + row
                total = load_tile(vectors, place) if k > 2 else zero
                total += shares[turn, output] * term
                if fresh > 1:
                    total += shares[turn - 1, output] * load_tile(vectors, old + row)
                if fresh > 2:
                    total += shares[turn - 2, output] * former
                store_tile(vectors, place, total)


@inlined
def _fetch_ahead(
    grid: Strips, vectors: Array, weights: Array, column: int, segment: int, turn: int
) -> None:
    """No processor foresees the front's jumps. So each pass asks for a part of what it needs."""
    for at in range(SEGMENT * segment, min(SEGMENT * (segment + 1), len(grid.indptr) - 1)):
        for part in range(0, SLICE, tile_length(vectors)):
            if turn > 1:
                row = SLICE * at + part
                prefetch_tile(vectors, vector_at(grid, TERMS + turn - 2, column) + row)
                continue
            for strip in range(grid.indptr[at], grid.uniform[at]):
                prefetch_tile(weights, part + grid.strips[strip, 0])


@inlined
def _squares(vectors: Array, first: int, end: int) -> float:
    total = filled_tile(vectors, 0.0)
    for at in range(first, end, tile_length(vectors)):
        total += load_tile(vectors, at) * load_tile(vectors, at)
    return tile_sum(total)


@inlined
def _set_shares(
    grid: Strips, series: Series, column: int, start: int, stop: int, length: int, outputs: int
) -> None:
    """Each burst leaves a whole polynomial, with the dropped coefficients lumped on its last term.

    That makes it exact at zero, so slow modes and conserved totals get no bias.
    """
    shares = grid.shares[column]
    for output in range(outputs):
        later = 0.0
        for k in range(length - 1, start - 1, -1):
            own = lane(load(series.coefficients, coefficient_row(k, output)), column)
            if k == stop:
                shares[k - start, output] = own + later
            elif k < stop:  # the last burst's lump is taken back
                shares[k - start, output] = -later if k == start and k else own
            later += own


@inlined
def _cached_rows(vectors: Array) -> int:
    return _CACHE_BYTES // (_VECTORS_IN_USE * vectors.itemsize)


@inlined
def _burst(
    grid: Strips, vectors: Array, weights: Array, column: int, start: int, stop: int, outputs: int
) -> tuple[float, float]:
    """Go from degree `start` to `stop`. Returns the squared norms of T_(stop-3) and T_stop.

    Every third pass adds the three latest terms to the sums.
    """
    passes, segments, earlier, latest = stop - start, len(grid.order), 0.0, 0.0
    is_large = padded_rows(grid) > _cached_rows(vectors)
    for front in range(segments + (passes - 1) * grid.lag):
        for turn in range(1, passes + 1):
            if turn <= SUMS + outputs and front + _LOOKAHEAD < segments and is_large:
                _fetch_ahead(grid, vectors, weights, column, grid.order[front + _LOOKAHEAD], turn)
            position = front - (turn - 1) * grid.lag
            if not 0 <= position < segments:
                continue
            segment, k = grid.order[np.uint64(position)], start + turn
            fresh = turn % 3 + 1 if turn % 3 == 2 or k == stop else 0
            _pass(grid, vectors, weights, column, segment, k, turn, fresh, outputs)
            if k == stop or k == stop - 3:
                at, row = vector_at(grid, TERMS + k % 2, column), SEGMENT * SLICE * segment
                end = min(row + SEGMENT * SLICE, padded_rows(grid))
                if k == stop:
                    latest += _squares(vectors, at + row, at + end)
                else:
                    earlier += _squares(vectors, at + row, at + end)
    return earlier, latest


@inlined
def _longest_burst(grid: Strips, vectors: Array) -> int:
    cached_rows = _cached_rows(vectors)
    if padded_rows(grid) <= cached_rows:
        return MAX_BURST
    passes = min(max(cached_rows // (grid.lag * SEGMENT * SLICE) - 1, LEAST_BURST), MAX_BURST)
    return passes - (passes + 1) % 3


@subroutine
def extend(
    grid: Strips, series: Series, vectors: Array, weights: Array, index: int, length: int,
    outputs: int,
) -> float:  # fmt: skip
    """Add a burst to a column's series. Returns by how much its last passes raised the growth."""
    column, tail = grid.columns[index], series.scalars[1]
    start = column.degree
    if start == 0:
        source, first = vector_at(grid, SOURCE, index), vector_at(grid, TERMS, index)
        scale = 1.0 / column.unit
        for row in range(0, padded_rows(grid), LANES):
            store_eight(vectors, first + row, scale * load_eight(grid.doubles, source + row))
        column.squares, column.growth = _squares(vectors, first, first + padded_rows(grid)), 1.0
    stop, last = min(start + 2, length - 1), min(start + _longest_burst(grid, vectors), length - 1)
    while stop < last and tail[stop] * max(column.growth, NORMAL_GROWTH) > column.tolerance:
        stop += 1
    _set_shares(grid, series, index, start, stop, length, outputs)
    earlier, latest = _burst(grid, vectors, weights, index, start, stop, outputs)
    before = growth_of(earlier, column.squares) if stop - start > 3 else column.growth
    column.degree, column.growth = stop, growth_of(latest, column.squares)
    if not column.growth < np.inf:  # absent entries multiply by zero whatever is left here
        for vector in range(TERMS, SUMS):
            first = vector_at(grid, vector, index)
            vectors[first : first + padded_rows(grid)] = 0.0
    return column.growth / max(before, 1.0)
