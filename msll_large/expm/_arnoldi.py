"""Phi functions by Arnoldi's method, adaptive in dimension and substep.

Time runs from 0 to 1 for A = h J. Each lane has a Krylov space of its own, and one product
serves them all. The space is that of A, or, for shift-and-invert, of (I - SHIFT A)^-1, whose
dimension does not grow with the norm of A (van den Eshof and Hochbruck 2006).

When the basis is full the time is cut into substeps. As T^k phi_k(TA) v is the integral of
(T - s)^(k-1) / (k-1)! exp(sA) v over s, a substep from s to s + tau adds to it

    sum over j = 1..k of (T - s - tau)^(k-j) / (k-j)!  tau^j phi_j(tau A) w,    w = exp(sA) v,

so one space, that of w, serves every term.
"""

import math
from typing import NamedTuple

import numpy as np

from msll_large._native.callback import count_work
from msll_large._native.jit import deferred, inlined, subroutine
from msll_large._native.lanes import (
    LANES,
    filled,
    lane,
    lane_count,
    load,
    root,
    store,
    with_lane,
)
from msll_large._native.runs import (
    inner,
    load_run,
    per_column,
    run_length,
    set_scaled,
    store_run,
    zero_run,
)
from msll_large._typing import Array, Indices
from msll_large.expm._matrix import Matrix, multiply
from msll_large.expm._resolvent import Factor, solve
from msll_large.expm._series import Series, coefficient_row, combine
from msll_large.expm._terms import (
    INVERSE_FACTORIAL,
    MAX_OUTPUTS,
    Row,
    Terms,
    clear,
    highest_order,
    output_count,
    source_unit,
    weight_of,
)
from msll_large.expm._van_loan import column_of, groups_of, top_row

SHIFT = 0.12
MAX_SUBSTEPS = 20_000
_BREAKDOWN = 1e-14
_ROUNDOFF = 4e-16
_MAX_MIXING_ERROR = 1e-5  # allowed even where the tolerance is tighter
_PROJECTION_WORK = 4  # times m^3: some thirty products of m-by-m matrices, in lanes
_NEXT = MAX_OUTPUTS  # the output that carries w to the next substep


class Arnoldi(NamedTuple):
    hessenberg: Array  # row j * (capacity + 1) + i holds entry (i, j) of every lane
    dimensions: Indices  # where each lane broke down; the capacity if it has not
    scratch: Array  # four small dense matrices
    capacity: int
    window: int  # how many earlier vectors a new one is made orthogonal to


@inlined
def _normalise(space: Arnoldi, panel: Array, norm: Row, floor: Row, dimension: int) -> None:
    """Scale to unit length. A lane whose norm is at its floor has broken down, and is zeroed."""
    inverse = 1.0 / norm
    for index in range(lane_count(panel)):
        if lane(norm, index) <= lane(floor, index):
            inverse = with_lane(inverse, index, 0.0)
            space.dimensions[index] = min(space.dimensions[index], dimension)
    set_scaled(panel, inverse, panel)


@subroutine
def _orthogonalise(space: Arnoldi, panels: Array, size: int, j: int, window: int) -> None:
    """Modified Gram-Schmidt on panel j + 1. Each pass subtracts one vector and finds the next."""
    new, column = panels[(j + 1) * size : (j + 2) * size], j * (space.capacity + 1)
    first = max(0, j + 1 - window)
    clear(space.hessenberg, column, first)
    dot, removed = inner(new, panels[first * size :]), filled(panels, 0.0)
    for i in range(first, j + 1):
        store(space.hessenberg, column + i, dot)
        removed += dot * dot
        total = zero_run()
        for row in range(0, size, run_length(panels)):
            left = size - row
            rest = load_run(new, row, left) - dot * load_run(panels, i * size + row, left)
            store_run(new, row, left, rest)
            total += rest * load_run(panels, (i + 1) * size + row, left)  # at the last, its square
        dot = per_column(panels, total)
    store(space.hessenberg, column + j + 1, root(dot))
    floor = _BREAKDOWN * root(removed) + 0.0 * removed  # NaN on overflow, which is no breakdown
    _normalise(space, new, root(dot), floor, j + 1)


@subroutine
def _undo_shift(scratch: Array, m: int) -> None:
    """Replace H in scratch[0] by (I - H^-1) / SHIFT, through Gauss-Jordan elimination."""
    left, right = scratch[0], scratch[1]
    pitch, own = left.shape[1] // LANES, groups_of(m)
    for i in range(m):
        clear(right, i * pitch, own)
        right[i, i] = 1.0
    for k in range(m):
        swap = k + 1 < m and abs(left[k + 1, k]) > abs(left[k, k])  # H is Hessenberg
        inverse = 1.0 / left[k + swap, k]
        for side in (left, right):
            for at in range(k * pitch, k * pitch + own):
                pivot_row = load(side, at + swap * pitch)
                store(side, at + swap * pitch, load(side, at))
                store(side, at, inverse * pivot_row)
        for i in range(min(k + 2, m)):
            multiplier = 0.0 if i == k else left[i, k]
            for side in (left, right):
                for group in range(own):
                    at = i * pitch + group
                    store(side, at, load(side, at) - multiplier * load(side, k * pitch + group))
    for i in range(m):
        for at in range(i * pitch, i * pitch + own):
            store(left, at, load(right, at) * (-1 / SHIFT))
        left[i, i] += 1 / SHIFT


@inlined
def _project(space: Arnoldi, index: int, m: int, inverted: bool) -> float:
    """Put one lane's projection of A into scratch[0], and return its norm."""
    small = space.scratch[0]
    for i in range(m):
        clear(small, i * (small.shape[1] // LANES), groups_of(m))
        for j in range(max(i - 1, 0), m):
            small[i, j] = lane(load(space.hessenberg, j * (space.capacity + 1) + i), index)
    if inverted:
        _undo_shift(space.scratch, m)
    norm = 0.0
    for i in range(m):
        total = 0.0
        for j in range(m):
            total += abs(small[i, j])
        if not total <= norm:
            norm = total
    return norm


@inlined
def _phi(row: Array, m: int, order: int, i: int) -> float:
    """Entry i of phi_order(tau H) e_1."""
    return row[i, column_of(order, m, 1)] + (order == 0 and i == 0)


@inlined
def _residual(space: Arnoldi, m: int, tau: float, order: int, inverted: bool) -> float:
    """The error of tau^order phi_order, per unit of the entry below H: the integrated residual."""
    small, row = space.scratch[0], space.scratch[3]
    now, integrated = _phi(row, m, order + 2, m - 1), _phi(row, m, order + 1, m - 1)
    if not inverted:
        return tau ** (order + 1) * max(abs(integrated), abs(now))
    now = _phi(row, m, order, m - 1)
    for j in range(m):  # the last row of H^-1 = I - SHIFT * small
        now -= SHIFT * small[m - 1, j] * _phi(row, m, order, j)
        integrated -= SHIFT * small[m - 1, j] * _phi(row, m, order + 1, j)
    return tau**order * (abs(now) + abs(integrated) * tau / SHIFT)


@inlined
def _has_lost_slow_modes(row: Array, m: int, norm: float, tolerance: float) -> bool:
    """Whether roundoff has spoilt the result, which the residual does not show.

    A projection mixes fast modes with slow ones, and so keeps the slow rates only to roundoff
    times its norm. That matters as far as slow modes are present, which phi_1 measures.
    """
    allowed = max(tolerance, _MAX_MIXING_ERROR)
    if _ROUNDOFF * norm <= allowed:
        return False
    slow = 0.0
    for j in range(m):
        slow += _phi(row, m, 1, j) ** 2
    return not _ROUNDOFF * norm * np.sqrt(slow) <= allowed


@inlined
def _add(series: Series, j: int, output: int, index: int, value: float) -> None:
    row = load(series.coefficients, coefficient_row(j, output))
    row = with_lane(row, index, lane(row, index) + value)
    store(series.coefficients, coefficient_row(j, output), row)


@subroutine
def _substep(
    space: Arnoldi,
    series: Series,
    count: int,
    inverted: bool,
    start: float,
    stop: float,
    terms: Terms,
    lead: bool,
    length: Row,
    allowed: Row,
    tolerance: Row,
) -> float:
    """Find the outputs' coefficients over [start, stop]. Returns error over tolerance.

    `length` is the norm of w. The exponential itself is held to `tolerance` relative to its
    result, which may have decayed; the higher orders to the absolute error `allowed`.
    With shift-and-invert, a lane that has converged keeps its coefficients and retires, as a
    larger space may bring it a spurious Ritz value.
    """
    tau, end, row = stop - start, terms[-1].fraction, space.scratch[3]
    lowest = terms[0].order
    for term in terms:
        lowest = min(lowest, term.order)
    judged = lowest if stop == end else 0
    orders = max(highest_order(terms), judged + 2)
    if not inverted:
        clear(series.coefficients, 0, coefficient_row(count, 0))
    worst = 0.0
    for index in range(lane_count(series.panels)):
        m = min(count, space.dimensions[index])
        if m == 0 or lane(length, index) == 0.0:
            continue
        count_work(series.work_meter, _PROJECTION_WORK * m**3)
        norm = _project(space, index, m, inverted)
        band = m if inverted else max(space.window - 1, 1)
        top_row(space.scratch, m, band, tau, norm if norm < 1e200 else 0.0, orders, 1, row)
        result = 0.0
        for j in range(m):
            result += _phi(row, m, 0, j) ** 2
        below = lane(load(space.hessenberg, (m - 1) * (space.capacity + 1) + m), index)
        error = 0.0
        if m < space.dimensions[index]:  # after a breakdown the projection is exact
            error = below * _residual(space, m, tau, judged, inverted) * end / tau
        if lowest == 0:
            error = (error + _ROUNDOFF) / (lane(tolerance, index) * np.sqrt(result))
        else:
            error *= lane(length / allowed, index) / INVERSE_FACTORIAL[judged]
        if not (error < np.inf and result < np.inf and norm < 1e200):
            error = np.inf
        if _has_lost_slow_modes(row, m, norm * end, lane(tolerance, index)):
            error = np.inf
        worst = max(worst, error)
        if error > 1.0:
            if inverted:
                continue
            return error
        if inverted:
            space.dimensions[index] = 0
        for j in range(m):
            _add(series, j, _NEXT, index, _phi(row, m, 0, j))

        held = stop
        for position in range(len(terms) - 1, -1, -1):
            term = terms[position]
            if term.fraction <= start or (term.order == 0 and term.fraction > stop):
                continue
            if term.fraction < held:
                held = term.fraction
                top_row(space.scratch, m, band, held - start, norm, orders, 1, row)
            weight = lane(weight_of(term, series.panels, lead) * length, index)
            for k in range(min(term.order, 1), term.order + 1):
                share = weight * INVERSE_FACTORIAL[term.order - k] / term.fraction**term.order
                share *= (term.fraction - held) ** (term.order - k) * (held - start) ** k
                for j in range(m if share else 0):
                    _add(series, j, term.output, index, share * _phi(row, m, k, j))
    return worst


@inlined
def _growth(m: int, error: float, tested: int, former: float, effort: float) -> int:
    """How many vectors to add before the next test, which was `former` at dimension `tested`.

    Tests and surplus products are to cost alike, unless the errors' trend says that fewer do.
    """
    count = min(math.sqrt(m * (m**3 + 500) / (2 * effort)), m / 2)
    if error < former < np.inf:
        count = min(count, 0.9 + (m - tested) * math.log(error) / math.log(former / error))
    return max(int(count), 1)


@deferred(int, "Arnoldi's method")
def arnoldi(
    space: Arnoldi,
    series: Series,
    matrix: Matrix,
    factor: Factor,
    inverted: bool,
    substeps: int,
    h: float,
    source: Array,
    terms: Terms,
    lead: bool,
    scale: float,
    tolerance: Row,
    out: Array,
    stride: int,
) -> int:
    """Evaluate the terms, within so many substeps. Returns the products, negated on failure."""
    size, panels, outputs = len(source), series.panels, output_count(terms)
    window = space.capacity if inverted else space.window
    effort = (len(factor.values) if inverted else len(matrix.values)) + 8 * size
    w, zero = panels[:size], filled(panels, 0.0)
    unit = source_unit(scale)
    scale /= unit
    set_scaled(w, unit, source)
    for output in range(outputs):
        clear(out, output * stride, size)
    allowed = tolerance * root(inner(w, w))
    length = zero + 1.0
    clear(series.coefficients, 0, coefficient_row(space.capacity, 0))
    start, end, reach, products = 0.0, terms[-1].fraction, np.inf, 1
    for _ in range(substeps):
        for index in range(len(space.dimensions)):
            space.dimensions[index] = space.capacity + 1
        norm = root(inner(w, w))
        length *= norm
        _normalise(space, w, norm, zero, 0)

        # Grow the space until it serves, testing as often as a test's cost warrants. Once it is
        # full, shorten the substep instead.
        stop = end if start + reach >= end else start + reach
        m, goal, error = 0, 4 - 2 * inverted if stop == end else space.capacity, np.inf
        tested, former = 0, 0.0
        for _ in range(space.capacity + 60):
            alive = 0
            for index in range(lane_count(panels)):
                alive = max(alive, min(space.dimensions[index], space.capacity))
            if m < min(goal, alive):
                count_work(series.work_meter, effort + 2 * min(m, window) * size)
                old, new = (
                    panels[m * size : (m + 1) * size],
                    panels[(m + 1) * size : (m + 2) * size],
                )
                if inverted:
                    solve(factor, old, new)
                else:
                    multiply(matrix, h, old, new)
                _orthogonalise(space, panels, size, m, window)
                m += 1
                products += 1
                continue
            error = _substep(
                space, series, m, inverted, start, stop, terms, lead, length, allowed, tolerance
            )
            if error <= 1.0:
                break
            if m < alive:
                goal = m + _growth(m, error, tested, former, effort)
                tested, former = m, error
            elif inverted:
                return -products
            else:
                stop = start + (stop - start) * min(max(0.9 * error ** (-4.0 / (m + 4)), 0.1), 0.9)
        if not (error <= 1.0 and stop > start):
            return -products

        for row in range(0, size, run_length(panels)):
            for output in range(outputs):
                at, left = output * stride + row, size - row
                total = scale * combine(series, m, output, row, size)
                store_run(out, at, left, load_run(out, at, left) + total)
            if stop < end:
                store_run(w, row, size - row, combine(series, m, _NEXT, row, size))
        if stop == end:
            return products
        reach = (stop - start) * min(0.95 * (error + 1e-30) ** (-2.0 / (m + 2)), 3.0)
        start = stop
    return -products
