"""The compiled side of every backend: prepare for (J, h), then apply phi functions to panels."""

from typing import NamedTuple

import numpy as np

from msll_large._native.callback import address_of, call, count_work
from msll_large._native.jit import deferred, inlined, kernel, subroutine
from msll_large._native.lanes import LANES, filled, largest, load, store
from msll_large._typing import Array, Indices
from msll_large.expm._arnoldi import MAX_SUBSTEPS, SHIFT, Arnoldi, arnoldi
from msll_large.expm._bounds import spectral_bounds
from msll_large.expm._chebyshev import chebyshev
from msll_large.expm._columnwise import chebyshev_by_columns
from msll_large.expm._matrix import Matrix
from msll_large.expm._resolvent import Factor, factorize
from msll_large.expm._series import (
    MAX_CHEBYSHEV_DEGREE,
    TAYLOR_REACH,
    Series,
    chebyshev_length,
    taylor,
)
from msll_large.expm._strips import map_spectrum, take_values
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
from msll_large.expm._van_loan import column_of, groups_of, matmul, square, top_row

# Backends, and the methods among which they choose at each step.
VAN_LOAN, KRYLOV, RATIONAL, PLUG_IN = range(4)
TAYLOR, DENSE, CHEBYSHEV, ARNOLDI, INVERTED, PYTHON = range(6)
# What `prepare` returns.
READY, TOO_LONG, WANTS_FACTOR = range(3)
# Entries of Action.state; HELD starts the fractions whose dense top rows are at hand.
STEP, RADIUS, ABSCISSA, METHOD, BREAK_EVEN, CHEBYSHEV_PAUSE, ORDERS, DEGREE, HELD = range(9)
# Entries of Action.counts; USES starts the preparations by each method.
PRODUCTS, USES = range(2)
STATE_SIZE, COUNTS_SIZE = HELD + MAX_OUTPUTS, USES + 6

_MAX_CHEBYSHEV_ABSCISSA = 25.0
_LEAST_CHEBYSHEV_REACH = 1.0
_ARNOLDI_MARGIN = 0.03
_MAX_REACH = 1e300  # of |hJ|
_DENSE_WORK = 10  # times n^3: the squarings of a step's top rows, in lanes


class Action(NamedTuple):
    backend: int
    matrix: Matrix
    strips: int  # 0, or the address of the same matrix in that form
    series: Series
    arnoldi: Arnoldi
    factor: Factor
    dense: Array  # three scratch matrices, then a top row for each fraction held
    scales: Array  # (2, n) scratch
    state: Array
    counts: Indices
    plug_in: int  # a callback (source address, out address, terms address)
    request: Array  # for the plug-in: number of terms, lead, scale, stride


@inlined
def allow_interrupt(action: Action, work: int) -> None:
    """Count a caller's own multiply-adds toward the next check for Ctrl-C, which raises."""
    count_work(action.series.work_meter, work)


@inlined
def measure(action: Action, h: float) -> float:
    """Take note of a new matrix, and return a bound on its spectral radius (0 if unknown)."""
    radius = abscissa = 0.0
    if action.strips:
        take_values(action.strips, action.matrix.values, action.series.team)
    if not action.matrix.product:
        radius, abscissa = spectral_bounds(action.matrix, action.strips, 1.0 / h, action.scales)
    if action.strips:
        map_spectrum(action.strips, radius)
    action.state[RADIUS], action.state[ABSCISSA] = radius, abscissa
    return radius


@inlined
def _method(action: Action, h: float) -> int:
    state = action.state
    reach = h * state[RADIUS]
    if action.backend == PLUG_IN:
        return PYTHON
    if action.matrix.product:
        # Its radius is an estimate at best. Chebyshev's series notices a poor one; Taylor's not.
        state[CHEBYSHEV_PAUSE] -= 1
        suits = state[CHEBYSHEV_PAUSE] < 0 and reach > _LEAST_CHEBYSHEV_REACH
        return CHEBYSHEV if suits and chebyshev_length(reach) <= MAX_CHEBYSHEV_DEGREE else ARNOLDI
    if reach <= TAYLOR_REACH:
        return TAYLOR
    if action.backend == VAN_LOAN:
        return DENSE
    if action.backend == RATIONAL or reach > state[BREAK_EVEN]:
        return INVERTED
    state[CHEBYSHEV_PAUSE] -= 1
    suits = state[CHEBYSHEV_PAUSE] < 0 and h * state[ABSCISSA] < _MAX_CHEBYSHEV_ABSCISSA
    factored = len(action.factor.order) > 0
    if factored and state[ABSCISSA] > 0.25 * state[RADIUS]:  # far from normal, or badly scaled
        return INVERTED
    if suits and chebyshev_length(reach) <= MAX_CHEBYSHEV_DEGREE:
        return CHEBYSHEV
    # Arnoldi's method costs several times Chebyshev's, so a factor pays much sooner.
    return INVERTED if factored and 20 * reach > state[BREAK_EVEN] else ARNOLDI


@inlined
def prepare(action: Action, h: float, orders: int) -> int:
    """Get ready for phi functions up to `orders`, of fractions of h times the measured matrix."""
    if not h * action.state[RADIUS] < _MAX_REACH:
        return TOO_LONG
    method, matrix, meter = _method(action, h), action.matrix, action.series.work_meter
    action.state[STEP], action.state[METHOD], action.state[ORDERS] = h, method, orders
    if method == DENSE:
        clear(action.state, HELD, MAX_OUTPUTS)
        dense = action.dense[0]
        count_work(meter, _DENSE_WORK * len(dense) ** 3)
        for row in range(len(dense)):
            clear(dense, row * (dense.shape[1] // LANES), groups_of(len(dense)))
            for entry in range(matrix.indptr[row], matrix.indptr[row + 1]):
                dense[row, matrix.indices[entry]] += matrix.values[entry]
    elif method == INVERTED:
        if not len(action.factor.order):
            return WANTS_FACTOR
        if not factorize(action.factor, matrix, SHIFT * h, action.scales[0], meter):
            return TOO_LONG
    action.counts[USES + method] += 1
    return READY


@inlined
def prepare_as_zero(action: Action, h: float) -> int:
    """Get ready to take zero for an operator, by Taylor's series of degree 0."""
    action.state[STEP], action.state[METHOD] = h, TAYLOR
    return READY


@inlined
def is_taken_as_zero(action: Action) -> bool:
    return action.matrix.product != 0 and action.state[METHOD] == TAYLOR


@subroutine
def _held_row(dense: Array, state: Array, fraction: float) -> int:
    """The index in `dense` of the top row for a fraction of the step, computed on first use."""
    size, orders = dense.shape[1], int(state[ORDERS])
    width, slot = LANES * groups_of(size), 0
    while slot < MAX_OUTPUTS - 1 and state[HELD + slot] != 0.0 and state[HELD + slot] != fraction:
        slot += 1
    if state[HELD + slot] != fraction:
        row = dense[3 + slot]
        if slot and 2.0 * state[HELD + slot - 1] == fraction:
            for at in range(row.size // LANES):
                store(row, at, load(dense[2 + slot], at))
            square(row, size, orders, width, dense[2])
        else:
            top_row(dense, size, size, fraction * state[STEP], state[RADIUS], orders, width, row)
        state[HELD + slot] = fraction
    return 3 + slot


@deferred(bool, "dense matrix exponentials")
def _apply_dense(
    dense: Array, state: Array, product: Array, meter: Indices, source: Array, terms: Terms,
    lead: bool, scale: float, out: Array, stride: int,
) -> bool:  # fmt: skip
    size = len(source)
    for output in range(output_count(terms)):
        clear(out, output * stride, size)
    fraction, order = 0.0, 0
    for term in terms:
        if term.fraction != fraction or term.order != order:
            fraction, order = term.fraction, term.order
            row = dense[_held_row(dense, state, fraction)]
            offset = column_of(order, size, LANES * groups_of(size))
            count_work(meter, size * size)
            matmul(row, offset, size, size, source, product, 1, 1)
        weight = scale * weight_of(term, source, lead)
        for i in range(size):
            value = load(product, i) + load(source, i) if order == 0 else load(product, i)
            at = term.output * stride + i
            store(out, at, load(out, at) + weight * value)
    return True


@deferred(int, "exponentials of sparse matrices")
def _apply_sparse(
    action: Action, source: Array, terms: Terms, lead: bool, scale: float, tolerance: Row,
    out: Array, stride: int,
) -> int:  # fmt: skip
    """By Chebyshev's series or Arnoldi's method. Returns the products, negated on failure."""
    state, series, matrix = action.state, action.series, action.matrix
    h, radius = state[STEP], state[RADIUS]
    if state[METHOD] == CHEBYSHEV:
        if action.strips:
            products = chebyshev_by_columns(
                action.strips, series, h * radius, source, terms, lead, scale, tolerance, out,
                stride,
            )  # fmt: skip
        else:
            products = chebyshev(
                series, matrix, h, radius, source, terms, lead, scale, tolerance, out, stride
            )
        if products >= 0:
            return products
        action.counts[PRODUCTS] -= products  # the spectrum is too far from the real axis
        state[METHOD], state[CHEBYSHEV_PAUSE] = ARNOLDI, 16
    # Its errors are rough, unlike a series', and a stiff scheme magnifies them.
    tolerance = _ARNOLDI_MARGIN * tolerance + 1e-13
    # Substeps far shorter than the norm explains are a sign that a shorter step is needed.
    substeps = 10 + int(min(h * radius / 4, MAX_SUBSTEPS)) if radius else MAX_SUBSTEPS
    return arnoldi(
        action.arnoldi, series, matrix, action.factor, state[METHOD] == INVERTED, substeps, h,
        source, terms, lead, scale, tolerance, out, stride,
    )  # fmt: skip


@subroutine
def apply(
    action: Action,
    source: Array,
    terms: Terms,
    lead: bool,
    scale: float,
    tolerance: Row,
    out: Array,
    stride: int,
) -> bool:
    """Evaluate the terms (see _terms) on a panel; output i starts at row i * stride of `out`.

    Each column's error stays under its `tolerance` times its norm. False if that failed.
    """
    state, series, matrix = action.state, action.series, action.matrix
    method, h, radius = state[METHOD], state[STEP], state[RADIUS]
    products = 0
    if method == TAYLOR:
        least = 1.0 / largest(1.0 / tolerance)
        products = taylor(series, matrix, h, radius, source, terms, lead, scale, least, out, stride)
        state[DEGREE] = products
    elif method == DENSE:
        _apply_dense(
            action.dense, state, series.panels, series.work_meter, source, terms, lead, scale, out,
            stride,
        )  # fmt: skip
    elif method == PYTHON:
        request = action.request
        request[0], request[1], request[2], request[3] = len(terms), lead, scale, stride
        return not call(action.plug_in, address_of(source), address_of(out), address_of(terms))
    else:
        products = _apply_sparse(action, source, terms, lead, scale, tolerance, out, stride)
    action.counts[PRODUCTS] += abs(products)
    return products >= 0


@inlined
def integral_again(action: Action, fraction: float, row: int, size: int) -> Row:
    """A row of s phi_1(s J) at s = fraction h, on the panel that Taylor's series last served.

    That call's scale must have been h.
    """
    panels, total = action.series.panels, filled(action.series.panels, 0.0)
    for j in range(int(action.state[DEGREE]), -1, -1):
        total = fraction * (total + load(INVERSE_FACTORIAL, j + 1) * load(panels, j * size + row))
    return action.state[STEP] / source_unit(action.state[STEP]) * total


@kernel
def apply_once(
    action: Action, h: float, source: Array, terms: Terms, tolerance: float, out: Array
) -> bool:
    """Prepare unless that is done, and apply: the way in from Python."""
    orders = max(terms[0].order, 4)
    stale = action.state[STEP] != h or action.state[ORDERS] < orders
    if stale and (not measure(action, h) < np.inf or prepare(action, h, orders) != READY):
        action.state[STEP] = 0.0
        return False
    return apply(action, source, terms, False, 1.0, filled(source, tolerance), out, len(source))


@kernel
def arnoldi_once(
    action: Action, h: float, source: Array, terms: Terms, tolerance: float, out: Array
) -> bool:
    """Like `apply_once`, by Arnoldi's method alone, whose error is relative to the result."""
    products = arnoldi(
        action.arnoldi, action.series, action.matrix, action.factor, False, MAX_SUBSTEPS, h,
        source, terms, False, 1.0, filled(source, tolerance), out, len(source),
    )  # fmt: skip
    action.counts[PRODUCTS] += abs(products)
    return products >= 0
