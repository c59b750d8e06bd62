"""Chebyshev's series on a grid, with each column of a panel as a vector of its own.

So each column stops at its own degree, takes its own precision, and can go to its own thread. The
lead column is always in double precision, which keeps a state's conserved totals to roundoff.
The others are in single precision where its roundoff is well under their tolerance.
"""

import numpy as np

from msll_large._native.callback import WORK_PER_CHECK, count_work
from msll_large._native.eights import spaced, store_vectors, transposed
from msll_large._native.jit import deferred, inlined, subroutine
from msll_large._native.lanes import LANES, filled, lane, load, magnitude, store
from msll_large._native.team import in_parts
from msll_large._native.tiles import (
    flush_subnormals,
    load_eight,
    restore_mode,
    store_eight,
)
from msll_large._typing import Array
from msll_large.expm._chebyshev import PURPOSE, has_converged, is_lost, tabulate
from msll_large.expm._series import Series
from msll_large.expm._strips import (
    SLICE,
    SOURCE,
    SUMS,
    Strips,
    open_strips,
    vector_at,
)
from msll_large.expm._terms import Row, Terms, output_count
from msll_large.expm._wavefront import LEAST_BURST, NORMAL_GROWTH, extend

_ZERO, _RUNNING, _DONE, _FAILED = range(4)
# Rounding the weights moves the spectrum by a share of its radius, and each pass adds its own
# error. The sum is taken as this, times the growth, times the reach plus the second number.
_SINGLE_ROUNDOFF, _LEAST_ROUNDOFF_REACH = float(np.finfo(np.float32).eps), 16.0
# A source is scaled to this 1-norm, which leaves room for its squares and for its faint tails.
_SCALED_NORM, _LEAST_NORM = 2.0**40, 1e-280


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
            work += LEAST_BURST * _pass_work(grid)
            if column.is_single:
                vectors, weights = grid.singles, grid.single_weights
                trend = extend(grid, series, vectors, weights, index, length, outputs)
            else:
                trend = extend(grid, series, grid.doubles, grid.weights, index, length, outputs)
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
        column.is_single = may_round and _suits_single(column.tolerance, reach, NORMAL_GROWTH)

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
