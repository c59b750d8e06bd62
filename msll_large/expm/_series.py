"""Phi functions by polynomials known in advance, which need no inner products.

Taylor's series serves where h J is small. For Chebyshev's, see _chebyshev.
"""

import math
from typing import NamedTuple

from msll_large._native.callback import count_work
from msll_large._native.jit import inlined, subroutine
from msll_large._native.lanes import LANES, load, store
from msll_large._native.runs import load_run, run_length, set_scaled, store_run, zero_run
from msll_large._native.team import in_parts
from msll_large._typing import Array, Indices
from msll_large.expm._matrix import Matrix, multiply_rows, product_work
from msll_large.expm._terms import (
    INVERSE_FACTORIAL,
    MAX_OUTPUTS,
    Row,
    Terms,
    clear,
    output_count,
    source_unit,
    weight_of,
)

TAYLOR_REACH = 4.0  # of |hJ|; cancellation costs a factor of exp(4) at most
MAX_TAYLOR_DEGREE = 36
MAX_CHEBYSHEV_DEGREE = 1200
_MAX_COUNTED_REACH = 1e12  # far beyond the longest series, and far from overflowing an integer


class Series(NamedTuple):
    panels: Array  # a stack of panels, which Arnoldi's method uses for its basis
    coefficients: Array  # row j * (MAX_OUTPUTS + 1) + i weighs panel j in output i
    scalars: Array  # (2, terms of the longest series)
    segments: Indices  # (first, end) of runs of rows, from multiples of four; neighbours adjacent
    team: int  # see _native.team
    work_meter: Indices  # see _native.callback


@inlined
def coefficient_row(panel: int, output: int) -> int:
    return panel * (MAX_OUTPUTS + 1) + output


@inlined
def combine(series: Series, count: int, output: int, row: int, size: int) -> Row:
    """One run of an output, from the first `count` panels."""
    total = zero_run()
    for j in range(count):
        weight = load(series.coefficients, coefficient_row(j, output))
        total += weight * load_run(series.panels, j * size + row, size - row)
    return total


@inlined
def _sum_terms(
    first: int, end: int, series: Series, count: int, outputs: int, size: int, out: Array,
    stride: int,
) -> None:  # fmt: skip
    for row in range(first, end, run_length(series.panels)):
        for output in range(outputs):
            total = combine(series, count, output, row, size)
            store_run(out, output * stride + row, size - row, total)


@subroutine
def taylor(
    series: Series,
    matrix: Matrix,
    h: float,
    radius: float,
    source: Array,
    terms: Terms,
    lead: bool,
    scale: float,
    tolerance: float,
    out: Array,
    stride: int,
) -> int:
    """Evaluate the terms, and return the number of products."""
    size, panels = len(source), series.panels
    degree, bound, lowest = 0, 1.0, terms[0].order
    for term in terms:
        lowest = min(lowest, term.order)
    while bound > tolerance and degree < MAX_TAYLOR_DEGREE:
        degree += 1
        bound *= h * radius / (degree + lowest)
    degree = 0 if matrix.product else max(degree - 1, 1)  # an operator is taken as zero

    count_work(series.work_meter, degree * product_work(matrix))
    unit = source_unit(scale)
    scale /= unit
    set_scaled(panels[:size], unit, source)
    for j in range(degree):
        job = matrix, h, panels[j * size :], panels[(j + 1) * size :]
        in_parts(series.team, multiply_rows, size, LANES, job)

    clear(series.coefficients, 0, coefficient_row(degree + 1, 0))
    for term in terms:
        weight = scale * weight_of(term, panels, lead)
        for j in range(degree + 1):
            at = coefficient_row(j, term.output)
            share = load(INVERSE_FACTORIAL, j + term.order) * weight
            store(series.coefficients, at, load(series.coefficients, at) + share)
            weight *= term.fraction
    sums = series, degree + 1, output_count(terms), size, out, stride
    in_parts(series.team, _sum_terms, size, LANES, sums)
    return degree


@inlined
def chebyshev_length(reach: float) -> int:
    """Terms after which the series of exp on [-reach, 0] is far below roundoff."""
    return int(math.sqrt(50.0 * min(reach, _MAX_COUNTED_REACH))) + 24
