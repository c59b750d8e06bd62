"""Phi functions by Chebyshev's series, where the spectrum lies near the negative real axis.

That is so in diffusion. The degree grows only as the square root of the norm, and the series keeps
two panels where Arnoldi's method keeps a whole basis. It converges everywhere, as the function is
entire, but off the interval its terms grow and cancel. So the growth is measured: it weighs the
tail, and too much of it ends the attempt.

Here the series runs on whole panels, for any matrix or operator. For grids, see _columnwise.
"""

from typing import Any

import numpy as np

from msll_large._native.callback import count_work
from msll_large._native.jit import deferred, inlined, subroutine
from msll_large._native.lanes import filled, largest, load, root, store
from msll_large._native.team import in_parts
from msll_large._typing import Array
from msll_large.expm._matrix import Matrix, four_products, multiply, product_work, row_product
from msll_large.expm._series import Series, chebyshev_length, coefficient_row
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

PURPOSE = "Chebyshev's series for stiff systems"
_PANELS = 2 + MAX_OUTPUTS
_MAX_GROWTH = 1e5
_ROUNDOFF = float(np.finfo(np.float64).eps)


@inlined
def _expand_exponential(reach: float, values: Array, length: int) -> None:
    """Chebyshev coefficients of exp(reach (x - 1) / 2) on [-1, 1], with the first one doubled.

    They are Bessel functions, found by Miller's recurrence.
    """
    gain, start = 4.0 / reach, min(length, chebyshev_length(reach))
    for k in range(start, length):
        values[k] = 0.0
    above, here, total = 0.0, 1e-200, 0.0
    for k in range(start - 1, -1, -1):
        values[k] = here
        total += here if k else 0.5 * here
        above, here = here, above + gain * k * here
    for k in range(start):
        values[k] /= total


@inlined
def _raise_order(reach: float, values: Array, length: int) -> None:
    """From those of one phi function to the next's. To divide by x - 1 is to recur backwards."""
    above = here = 0.0
    for k in range(length - 1, -1, -1):
        below = 2.0 * (values[k] + here) - above
        values[k] = (2.0 / reach) * here
        above, here = here, below


@subroutine
def tabulate(series: Series, reach: float, terms: Terms, lead: bool, scale: float) -> int:
    """Fill in the coefficients for [-reach, 0], and the tail after each. Returns their number."""
    values, tail, length = series.scalars[0], series.scalars[1], chebyshev_length(reach)
    clear(series.coefficients, 0, coefficient_row(length, 0))
    clear(tail, 0, length)
    fraction, order = 0.0, 0
    for term in terms:
        if term.fraction != fraction or term.order < order:
            fraction, order = term.fraction, 0
            _expand_exponential(fraction * reach, values, length)
        while order < term.order:
            _raise_order(fraction * reach, values, length)
            order += 1
        weight, rest = scale * weight_of(term, series.panels, lead), 0.0
        for k in range(length - 1, -1, -1):
            at, value = coefficient_row(k, term.output), values[k] if k else 0.5 * values[0]
            store(series.coefficients, at, load(series.coefficients, at) + value * weight)
            tail[k] = max(tail[k], rest / INVERSE_FACTORIAL[order])
            rest += value
    return length


@inlined
def growth_of(squares: Row, source_squares: Row) -> Row:
    """Of a term. A term's norm may pass near zero, so this keeps a floor."""
    return root(squares / source_squares + 0.25)


@inlined
def is_lost(growth: float, growth_per_tolerance: float) -> bool:
    return not growth < _MAX_GROWTH or _ROUNDOFF * growth_per_tolerance > 1.0


@inlined
def has_converged(tail: float, growth_per_tolerance: float, trend: float) -> bool:
    """`trend` is the factor by which the growth rose in the last three passes."""
    return tail * growth_per_tolerance * max(1.0, trend) <= 1.0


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


@inlined
def _recur(
    series: Series, matrix: Matrix, first: int, end: int, k: int, outputs: int, gain: float
) -> Row:
    """One pass of the recurrence, on a run of rows. Returns its share of the squared norm.

    Every third pass adds the three latest terms to the outputs, while they are in the cache.
    """
    panels, size = series.panels, len(matrix.indptr) - 1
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
            product = load(panels, _PANELS * size + row)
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


@subroutine
def _recur_segments(
    first: int, end: int, series: Series, matrix: Matrix, k: int, outputs: int, gain: float
) -> Row:
    squares, segments = filled(series.panels, 0.0), series.segments
    for at in range(first, end):
        squares += _recur(series, matrix, segments[at, 0], segments[at, 1], k, outputs, gain)
    return squares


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


@deferred(int, PURPOSE)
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
    """Evaluate the terms on [-radius, 0]. Returns the number of products, negated on failure."""
    size, panels, outputs = len(source), series.panels, output_count(terms)
    unit = source_unit(scale)
    length = tabulate(series, h * radius, terms, lead, scale / unit)
    initial = filled(panels, 1e-300)
    for row in range(size):
        entries = unit * load(source, row)
        store(panels, row, entries)
        initial += entries * entries
    before = 1.0
    for k in range(1, length):
        count_work(series.work_meter, product_work(matrix))
        if matrix.product:  # into the first free panel
            spare = panels[_PANELS * size : (_PANELS + 1) * size]
            multiply(matrix, 1.0, panels[(k - 1) % 2 * size :], spare)
        job = series, matrix, k, outputs, 2.0 / radius
        squares = in_parts(series.team, _recur_segments, len(series.segments), 1, job)
        if k % 3 == 2:
            growth = growth_of(squares, initial)
            worst, strictest = largest(growth), largest(growth / tolerance)
            if is_lost(worst, strictest):
                return -k
            if has_converged(series.scalars[1, k], strictest, worst / before):
                _finish(series, k, length, size, outputs, out, stride)
                return k
            before = max(worst, 1.0)
    return -length
