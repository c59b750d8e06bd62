"""Chebyshev's series on a grid, with each column of a panel as a vector of its own.

So each column stops at its own degree, takes its own precision, and can go to its own thread. The
lead column is always in double precision, which keeps a state's conserved totals to roundoff.
The others are in single precision where its roundoff is well under their tolerance.

A column's series grows by *bursts* of several passes. Those run as a wavefront: each follows
the one before at a fixed lag, while the rows are still in the cache.
"""

import numpy as np

from msll_large._native.callback import WORK_PER_CHECK, count_work
from msll_large._native.eights import spaced, store_vectors, transposed
from msll_large._native.jit import deferred, inlined, subroutine
from msll_large._native.lanes import LANES, filled, lane, load, magnitude, store
from msll_large._native.team import in_parts
from msll_large._native.tiles import (
    filled_tile,
    flush_subnormals,
    load_eight,
    load_tile,
    restore_mode,
    store_eight,
    store_tile,
    tile_length,
    tile_sum,
)
from msll_large._typing import Array
from msll_large.expm._chebyshev import PURPOSE, growth_of, has_converged, is_lost, tabulate
from msll_large.expm._series import Series, coefficient_row
from msll_large.expm._strips import (
    MAX_BURST,
    SEGMENT,
    SLICE,
    SOURCE,
    SUMS,
    TERMS,
    Strips,
    open_strips,
    padded_rows,
    vector_at,
)
from msll_large.expm._terms import Row, Terms, output_count

_ZERO, _RUNNING, _DONE, _FAILED = range(4)
# Rounding the weights moves the spectrum by a share of its radius, and each pass adds its own
# error. The sum is taken as this, times the growth, times the reach plus the second number.
_SINGLE_ROUNDOFF, _LEAST_ROUNDOFF_REACH = float(np.finfo(np.float32).eps), 16.0
# A source is scaled to this 1-norm, which leaves room for its squares and for its faint tails.
_SCALED_NORM, _LEAST_NORM = 2.0**40, 1e-280
_CACHE_BYTES, _VECTORS_IN_USE = 600_000, 7  # the second counts the weights that vary
_LEAST_BURST = 5
_NORMAL_GROWTH = 1.25**0.5  # the most that `growth_of` gives if the spectrum is in the interval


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
def _burst(
    grid: Strips, vectors: Array, weights: Array, column: int, start: int, stop: int, outputs: int
) -> tuple[float, float]:
    """Go from degree `start` to `stop`. Returns the squared norms of T_(stop-3) and T_stop.

    Every third pass adds the three latest terms to the sums.
    """
    passes, segments, earlier, latest = stop - start, len(grid.order), 0.0, 0.0
    for front in range(segments + (passes - 1) * grid.lag):
        for turn in range(1, passes + 1):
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
    cached_rows = _CACHE_BYTES // (_VECTORS_IN_USE * vectors.itemsize)
    if padded_rows(grid) <= cached_rows:
        return MAX_BURST
    passes = min(max(cached_rows // (grid.lag * SEGMENT * SLICE) - 1, _LEAST_BURST), MAX_BURST)
    return passes - (passes + 1) % 3


@subroutine
def _extend(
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
    while stop < last and tail[stop] * max(column.growth, _NORMAL_GROWTH) > column.tolerance:
        stop += 1
    _set_shares(grid, series, index, start, stop, length, outputs)
    earlier, latest = _burst(grid, vectors, weights, index, start, stop, outputs)
    before = growth_of(earlier, column.squares) if stop - start > 3 else column.growth
    column.degree, column.growth = stop, growth_of(latest, column.squares)
    return column.growth / max(before, 1.0)


@inlined
def _suits_single(tolerance: float, reach: float, growth: float) -> bool:
    return _SINGLE_ROUNDOFF * (reach + _LEAST_ROUNDOFF_REACH) * growth <= tolerance


@subroutine
def _run_columns(
    first: int, end: int, address: int, series: Series, reach: float, length: int, outputs: int
) -> None:
    """Take each column to its end, or as far as is due between two checks for interrupts."""
    grid, tail, mode = open_strips(address), series.scalars[1], flush_subnormals()
    for index in range(first, end):
        column, work = grid.columns[index], 0
        while column.status == _RUNNING and work < WORK_PER_CHECK:
            work += _LEAST_BURST * _pass_work(grid)
            if column.is_single:
                vectors, weights = grid.singles, grid.single_weights
                trend = _extend(grid, series, vectors, weights, index, length, outputs)
            else:
                trend = _extend(grid, series, grid.doubles, grid.weights, index, length, outputs)
            if column.is_single and not _suits_single(column.tolerance, reach, column.growth):
                column.is_single, column.degree = False, 0
            elif is_lost(column.growth, column.growth / column.tolerance):
                column.status = _FAILED
            elif has_converged(tail[column.degree], column.growth / column.tolerance, trend):
                column.status = _DONE
    restore_mode(mode)


@inlined
def _pass_work(grid: Strips) -> int:
    return len(grid.strips) * SLICE // LANES


@subroutine
def _split(first: int, end: int, address: int, source: Array) -> Row:
    """Copy rows of the source to the columns' vectors. Returns their part of the 1-norms."""
    grid, norms, size = open_strips(address), filled(source, 0.0), len(source)
    if source.ndim == 1:
        for row in range(first, end):
            norms += magnitude(load(source, row))
            store(grid.doubles, vector_at(grid, SOURCE, 0) + row, load(source, row))
    else:
        for block in range(first, end, LANES):
            for row in range(block, min(block + LANES, end)):
                norms += magnitude(load(source, row))
            at = min(block, size - LANES)  # the last block overlaps the one before
            columns = transposed(spaced(source, at, 1))
            first_column = vector_at(grid, SOURCE, 0) + at
            store_vectors(grid.doubles, first_column, grid.pitch, len(grid.columns), columns)
    return norms


@inlined
def _sums(grid: Strips, index: int, output: int, row: int, scale: float) -> Row:
    """Eight rows of a column's result."""
    if index >= len(grid.columns) or grid.columns[index].status == _ZERO:
        return filled(grid.shares, 0.0)
    at, column = vector_at(grid, SUMS + output, index) + row, grid.columns[index]
    sums = load_eight(grid.singles, at) if column.is_single else load_eight(grid.doubles, at)
    return (scale * column.unit) * sums


@subroutine
def _join(
    first: int, end: int, address: int, size: int, outputs: int, scale: float, out: Array,
    stride: int,
) -> None:  # fmt: skip
    """The reverse of `_split`, for each output."""
    grid = open_strips(address)
    for output in range(outputs):
        for block in range(first, end, LANES):
            at = min(block, size - LANES)
            if out.ndim == 1:
                store_eight(out, output * stride + at, _sums(grid, 0, output, at, scale))
            else:
                rows = transposed((
                    _sums(grid, 0, output, at, scale), _sums(grid, 1, output, at, scale),
                    _sums(grid, 2, output, at, scale), _sums(grid, 3, output, at, scale),
                    _sums(grid, 4, output, at, scale), _sums(grid, 5, output, at, scale),
                    _sums(grid, 6, output, at, scale), _sums(grid, 7, output, at, scale),
                ))  # fmt: skip
                store_vectors(out, LANES * (output * stride + at), LANES, LANES, rows)


@deferred(int, PURPOSE)
def chebyshev_by_columns(
    address: int, series: Series, reach: float, source: Array, terms: Terms, lead: bool,
    scale: float, tolerance: Row, out: Array, stride: int,
) -> int:  # fmt: skip
    """Like `chebyshev`, for the strips at this address, which `map_spectrum` has prepared."""
    grid, size, outputs = open_strips(address), len(source), output_count(terms)
    length = tabulate(series, reach, terms, lead, 1.0)
    norms = in_parts(series.team, _split, size, SLICE, (address, source))
    for index in range(len(grid.columns)):
        column, norm = grid.columns[index], lane(norms, index)
        column.status = _ZERO if norm == 0.0 else _RUNNING
        column.degree, column.tolerance = 0, lane(tolerance, index)
        column.unit = max(norm, _LEAST_NORM) / _SCALED_NORM
        # A single vector may serve an iteration, which needs one linear map and its transpose.
        may_round = source.ndim > 1 and not (lead and index == 0)
        column.is_single = may_round and _suits_single(column.tolerance, reach, _NORMAL_GROWTH)

    degree, running = 0, 1
    while running:  # each round adds to the degree of every running column, up to `length`
        job = address, series, reach, length, outputs
        in_parts(series.team, _run_columns, len(grid.columns), 1, job)
        running = 0
        for column in grid.columns:
            if column.status == _FAILED:
                return -max(degree, column.degree)
            degree = max(degree, column.degree)
            running += column.status == _RUNNING
        count_work(series.work_meter, degree * len(grid.columns) * _pass_work(grid))
    in_parts(series.team, _join, size, SLICE, (address, size, outputs, scale, out, stride))
    return degree
