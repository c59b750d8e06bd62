"""Phi functions by polynomials known in advance, which need no inner products.

Taylor's series serves where h J is small. Chebyshev's serves where the spectrum lies near the
negative real axis, as in diffusion: its degree grows only as the square root of the norm, and
it keeps two panels where Arnoldi's method keeps a whole basis.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from msll_large._native import team
from msll_large._native.callback import count_work
from msll_large._native.jit import inlined, kernel, subroutine
from msll_large._native.lanes import filled, largest, load, root, store
from msll_large._native.runs import load_run, run_length, set_scaled, store_run, zero_run
from msll_large._typing import Array, Indices
from msll_large.expm._matrix import Matrix, four_products, multiply, product_work, row_product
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
CHEBYSHEV_PANELS = 2 + MAX_OUTPUTS
_MAX_GROWTH = 1e5
_MAX_COUNTED_REACH = 1e12  # far beyond the longest series, and far from overflowing an integer


class Series(NamedTuple):
    panels: Array  # a stack of panels, which Arnoldi's method uses for its basis
    coefficients: Array  # row j * (MAX_OUTPUTS + 1) + i weighs panel j in output i
    scalars: Array  # (3, terms of the longest series)
    squares: Array  # each chunk's share of a squared norm
    job: Array  # degree, outputs and 2 / radius of the Chebyshev pass being run
    board: Indices  # see _native.team
    segments: Indices  # (first, end) of runs of rows, from multiples of four; neighbours adjacent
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
        multiply(matrix, h, panels[j * size :], panels[(j + 1) * size : (j + 2) * size])

    clear(series.coefficients, 0, coefficient_row(degree + 1, 0))
    for term in terms:
        weight = scale * weight_of(term, panels, lead)
        for j in range(degree + 1):
            at = coefficient_row(j, term.output)
            share = load(INVERSE_FACTORIAL, j + term.order) * weight
            store(series.coefficients, at, load(series.coefficients, at) + share)
            weight *= term.fraction
    outputs = output_count(terms)
    for row in range(0, size, run_length(panels)):
        for output in range(outputs):
            total = combine(series, degree + 1, output, row, size)
            store_run(out, output * stride + row, size - row, total)
    return degree


@inlined
def chebyshev_length(reach: float) -> int:
    """Terms after which the series of exp on [-reach, 0] is far below roundoff."""
    return int(math.sqrt(50.0 * min(reach, _MAX_COUNTED_REACH))) + 24


@inlined
def _expand(reach: float, order: int, values: Array, length: int) -> None:
    """Chebyshev coefficients of phi_order(reach (x - 1) / 2) on [-1, 1].

    Those of exp are Bessel functions, found by Miller's recurrence. Each further order divides
    by (x - 1), which is a backward recurrence of positive terms.
    """
    half, start = 0.5 * reach, min(length, chebyshev_length(reach))
    for k in range(start, length):
        values[k] = 0.0
    above, here, total = 0.0, 1e-200, 0.0
    for k in range(start - 1, -1, -1):
        values[k] = here
        total += here if k else 0.5 * here
        above, here = here, above + 2.0 * k / half * here
    for k in range(start):
        values[k] /= total
    for _ in range(order):
        above = here = 0.0
        for k in range(start - 1, -1, -1):
            below = 2.0 * (values[k] + here) - above
            values[k] = here / half
            above, here = here, below
    values[0] *= 0.5


@inlined
def _next_term(panels: Array, old: int, new: int, product: Row, gain: float) -> Row:
    """In one row, put T_k = 2 (I + gain J) T_(k-1) - T_(k-2) over T_(k-2), and return that."""
    former = load(panels, new)
    store(panels, new, 2.0 * (gain * product + load(panels, old)) - former)
    return former


@inlined
def _add_terms(panels: Array, at: int, old: int, new: int, former: Row, weights: Any) -> None:
    total = load(panels, at) + weights[0] * former
    store(panels, at, total + weights[1] * load(panels, old) + weights[2] * load(panels, new))


@inlined
def _weights_of(series: Series, k: int, output: int) -> tuple[Row, Row, Row]:
    table = series.coefficients
    first, second = (
        load(table, coefficient_row(k - 2, output)),
        load(table, coefficient_row(k - 1, output)),
    )
    return first, second, load(table, coefficient_row(k, output))


@subroutine
def _recur(series: Series, matrix: Matrix, first: int, end: int) -> Row:
    """One pass of the recurrence, on a run of rows. Returns its share of the squared norm.

    Every third pass adds the three latest terms to the outputs, while they are in the cache.
    """
    panels, size = series.panels, len(matrix.indptr) - 1
    k, outputs, gain = int(series.job[0]), int(series.job[1]), series.job[2]
    old, new, squares = (k - 1) % 2 * size, k % 2 * size, filled(panels, 0.0)
    abreast = first if matrix.product else end - (end - first) % 4
    if k == 1:  # T_1 has no factor 2: half of the general rule, with T_(-1) = 0
        clear(panels, new + first, end - first)
        for output in range(outputs):
            clear(panels, (2 + output) * size + first, end - first)
    if k % 3 != 2:
        for row in range(first, abreast, 4):
            s0, s1, s2, s3 = four_products(matrix, row, panels, old)
            _next_term(panels, old + row, new + row, s0, gain)
            _next_term(panels, old + row + 1, new + row + 1, s1, gain)
            _next_term(panels, old + row + 2, new + row + 2, s2, gain)
            _next_term(panels, old + row + 3, new + row + 3, s3, gain)
    else:
        for row in range(first, abreast, 4):
            i, j = old + row, new + row
            s0, s1, s2, s3 = four_products(matrix, row, panels, old)
            s0, s1 = _next_term(panels, i, j, s0, gain), _next_term(panels, i + 1, j + 1, s1, gain)
            s2, s3 = (
                _next_term(panels, i + 2, j + 2, s2, gain),
                _next_term(panels, i + 3, j + 3, s3, gain),
            )
            for newest in range(j, j + 4):
                squares += load(panels, newest) * load(panels, newest)
            for output in range(outputs):
                at, weights = (2 + output) * size + row, _weights_of(series, k, output)
                _add_terms(panels, at, i, j, s0, weights)
                _add_terms(panels, at + 1, i + 1, j + 1, s1, weights)
                _add_terms(panels, at + 2, i + 2, j + 2, s2, weights)
                _add_terms(panels, at + 3, i + 3, j + 3, s3, weights)
    for row in range(abreast, end):
        if matrix.product:
            product = load(panels, CHEBYSHEV_PANELS * size + row)
        else:
            product = row_product(matrix, row, panels, old)
        former = _next_term(panels, old + row, new + row, product, gain)
        squares += load(panels, new + row) * load(panels, new + row)
        for output in range(outputs if k % 3 == 2 else 0):
            at, weights = (2 + output) * size + row, _weights_of(series, k, output)
            _add_terms(panels, at, old + row, new + row, former, weights)
    for row in range(new + first, new + end if k == 1 else 0):
        store(panels, row, 0.5 * load(panels, row))
    return squares


@inlined
def _share(series: Series, matrix: Matrix, job: int, member: int) -> None:
    chunks, done, segments = team.chunk_count(series.board), 0, series.segments
    for turn in range(chunks):
        chunk = team.claim(series.board, job, member, turn)
        if chunk >= 0:
            squares = filled(series.panels, 0.0)
            for at in range(len(segments) * chunk // chunks, len(segments) * (chunk + 1) // chunks):
                squares += _recur(series, matrix, segments[at, 0], segments[at, 1])
            store(series.squares, chunk, squares)
            done += 1
    team.report(series.board, done)


@kernel
def serve(series: Series, matrix: Matrix, member: int) -> None:
    """A helper thread's life: take part in each Chebyshev pass until dismissed."""
    job = team.await_job(series.board, 0)
    while job != team.DISMISSED:
        _share(series, matrix, job, member)
        job = team.await_job(series.board, job)


@inlined
def _finish(
    series: Series, k: int, length: int, size: int, outputs: int, out: Array, stride: int
) -> None:
    """Copy out the sums, with the dropped coefficients lumped on T_k.

    That makes the polynomial exact at zero, so slow modes and conserved totals get no bias.
    """
    panels = series.panels
    for output in range(outputs):
        dropped = filled(panels, 0.0)
        for j in range(k + 1, length):
            dropped += load(series.coefficients, coefficient_row(j, output))
        for row in range(size):
            total = load(panels, (2 + output) * size + row)
            store(out, output * stride + row, total + dropped * load(panels, k % 2 * size + row))


@subroutine
def chebyshev(
    series: Series,
    matrix: Matrix,
    h: float,
    radius: float,
    source: Array,
    terms: Terms,
    lead: bool,
    scale: float,
    tolerance: Row,
    out: Array,
    stride: int,
) -> int:
    """Evaluate the terms on [-radius, 0], and return the number of products.

    The series of an entire function converges everywhere, but off the interval its terms grow
    and cancel. So the growth is measured: it weighs the tail, and too much of it ends the
    attempt, with the count negated.
    """
    size, panels, outputs = len(source), series.panels, output_count(terms)
    length = chebyshev_length(h * radius)
    unit = source_unit(scale)
    scale /= unit
    values, tail = series.scalars[0], series.scalars[1]
    clear(series.coefficients, 0, coefficient_row(length, 0))
    clear(tail, 0, length)
    for term in terms:
        _expand(term.fraction * h * radius, term.order, values, length)
        weight = scale * weight_of(term, panels, lead)
        rest = 0.0
        for k in range(length - 1, -1, -1):
            at = coefficient_row(k, term.output)
            store(series.coefficients, at, load(series.coefficients, at) + values[k] * weight)
            tail[k] = max(tail[k], rest / INVERSE_FACTORIAL[term.order])
            rest += values[k]

    initial = filled(panels, 1e-300)
    for row in range(size):
        entries = unit * load(source, row)
        store(panels, row, entries)
        initial += entries * entries
    series.job[1], series.job[2] = outputs, 2.0 / radius
    before = 1.0
    for k in range(1, length):
        count_work(series.work_meter, product_work(matrix))
        series.job[0] = k
        if matrix.product:  # into the first free panel
            spare = panels[CHEBYSHEV_PANELS * size : (CHEBYSHEV_PANELS + 1) * size]
            multiply(matrix, 1.0, panels[(k - 1) % 2 * size :], spare)
        job = team.post(series.board)
        _share(series, matrix, job, 0)
        team.await_chunks(series.board, job)
        if k % 3 == 2:
            squares = filled(panels, 0.0)
            for chunk in range(team.chunk_count(series.board)):
                squares += load(series.squares, chunk)
            growth = root(squares / initial + 0.25)
            worst = largest(growth)
            if (
                not worst < _MAX_GROWTH
                or largest(growth / tolerance) > 1 / np.finfo(np.float64).eps
            ):
                return -k
            if tail[k] * largest(growth / tolerance) * max(1.0, worst / before) <= 1.0:
                _finish(series, k, length, size, outputs, out, stride)
                return k
            before = max(worst, 1.0)
    return -length
