"""Radau IIA (Hairer and Wanner 1996, IV.8) with up to seven stages, for M Z' = R(t, Z).

A column's stages lie in the lanes of one panel. So one pass of the tape evaluates all stages, and
one sparse elimination serves all shifts: order 13 costs what order 3 would. With U the increments
of the stages and A^-1 = T Lambda T^-1, Newton's method works on W = T^-1 U:

    (Lambda / h M - J) dW = T^-1 R(Z + T W) - Lambda / h M W.

The state is solved first. The sensitivities then obey linear equations with the stages' own
Jacobians, and go through the same iteration one by one.
"""

import functools
from typing import NamedTuple

import numpy as np
from numpy.polynomial import legendre

from msll_large._native.boxes import BoxKind
from msll_large._native.jit import deferred, inlined, subroutine
from msll_large._native.lanes import (
    LANES,
    aligned_zeros,
    filled,
    lane,
    largest,
    load,
    part_of,
    store,
    with_lane,
)
from msll_large._native.pairs import PAIRS, complex_product
from msll_large._native.runs import copy, per_column, set_zero
from msll_large._typing import Array, Indices
from msll_large.expm._terms import Row
from msll_large.integrate._norm import Norm
from msll_large.integrate._stepper import ERROR, NEXT, SPARE, F, Stepper, Z, block, model_time
from msll_large.integrate.schemes._pencil import (
    Pencil,
    Structure,
    factorize,
    mass_times,
    new_pencil,
    solve,
    solve_real,
)
from msll_large.model._abreast import (
    Abreast,
    abreast,
    evaluate_abreast,
    row_abreast,
    take_parameters,
)
from msll_large.model._program import Pattern, Program

# The rows of a tableau. From the increments, SLOPE gives h Z' at the step's start, MIDDLE the
# increment at its middle, and LAST_TERM the size of the polynomial's last Chebyshev term. MEAN
# takes a mean over the step, and WEIGHTS are barycentric. Then come the columns of T and of T^-1.
NODES, SHIFTS, ONES, SLOPE, MIDDLE, LAST_TERM, MEAN, WEIGHTS, TO_STAGES = range(9)
FROM_STAGES = TO_STAGES + LANES
# The panels of Collocation.work.
W, INCREMENTS, POINTS, RESIDUAL, FORCING = range(5)
panel = part_of(5)

_MAX_ITERATIONS = 14
_NEWTON_SHARE = 0.02  # of a step's tolerance
_ROUNDOFF = 3e-13  # of an increment, which T magnifies
_DIVERGING = 0.7
_GOOD_CONTRACTION = 0.15  # beyond it, longer steps would only take more iterations
_SAME_STEP = 1e-6


@functools.cache
def tableau(stages: int) -> Array:
    """For an odd number of stages. Lanes beyond the last stage repeat it."""
    nodes = (1 + np.sort(legendre.legroots([0] * (stages - 1) + [-1, 1]).real)) / 2
    nodes[-1] = 1.0
    # The derivative of the polynomial through zero and the increments, in barycentric form.
    points = np.append(0.0, nodes)
    distances = points[:, None] - points + np.eye(stages + 1)
    weights = 1 / distances.prod(axis=1)
    derivative = weights / weights[:, None] / distances - np.eye(stages + 1)
    derivative -= np.diag(derivative.sum(axis=1))
    at_middle = weights / (0.5 - points)

    shifts, vectors = np.linalg.eig(derivative[1:, 1:])
    chosen = np.argsort(shifts.imag)[stages // 2 :]  # the real one, and one of each pair
    shifts, vectors, count = shifts[chosen], vectors[:, chosen] / vectors[-1, chosen], len(chosen)
    used = np.concatenate([np.arange(count), PAIRS + np.arange(1, count)])
    to_stages = np.hstack([vectors.real, -vectors.imag[:, 1:]])  # U is the real part of V W

    table = aligned_zeros(FROM_STAGES + LANES, LANES)
    repeated = np.minimum(np.arange(LANES), stages - 1)
    shifts = shifts[np.minimum(np.arange(PAIRS), count - 1)]
    table[NODES] = nodes[repeated]
    table[SHIFTS] = np.concatenate([shifts.real, shifts.imag])
    table[ONES, :PAIRS] = 1.0
    table[SLOPE, :stages] = derivative[0, 1:]
    table[MIDDLE, :stages] = at_middle[1:] / at_middle.sum()
    table[LAST_TERM, :stages] = 2 * weights[1:] / 4**stages
    table[WEIGHTS, :stages] = weights[1:]
    table[MEAN, :stages] = np.linalg.inv(derivative[1:, 1:])[-1]
    table[TO_STAGES + used] = to_stages[repeated].T
    table[FROM_STAGES : FROM_STAGES + stages, used] = np.linalg.inv(to_stages).T
    return table


class Collocation(NamedTuple):
    stages: int
    columns: int
    reuses: bool  # whether a factorisation costs so much that it is worth keeping
    tableau: Array
    model: Abreast
    pencil: Pencil
    work: Array
    jacobian: Array  # the entries that were factorised
    kept: Array  # each column's increments, from the latest step that passed samples


def collocation(
    program: Program, structure: Structure, stages: int, columns: int, reuses: bool
) -> Collocation:
    work = aligned_zeros((FORCING + 1) * len(structure.states), LANES)
    return Collocation(
        stages, columns, reuses, tableau(stages), abreast(program), new_pencil(structure), work,
        np.zeros(len(structure.of_jacobian)), aligned_zeros(columns * len(structure.states), LANES),
    )  # fmt: skip


def _example() -> Collocation:
    none, rows, values = np.zeros(0, np.uint32), np.zeros((0, LANES)), np.zeros(0)
    pattern = Pattern(none, none, none)
    model = Abreast(rows, none.reshape(0, 5), 0, none, none, pattern, pattern)
    structure = Structure(none, none, none, none, none, none, none, none, none, values)
    return Collocation(0, 0, False, rows, model, Pencil(structure, rows, rows), rows, values, rows)


BOXES = BoxKind(_example())
_open = BOXES.open


@inlined
def transformed(table: Array, first: int, row: Row) -> Row:
    """`row` times the matrix whose columns start at `first`."""
    low = lane(row, 0) * load(table, first) + lane(row, 1) * load(table, first + 1)
    low = low + lane(row, 2) * load(table, first + 2) + lane(row, 3) * load(table, first + 3)
    high = lane(row, 4) * load(table, first + 4) + lane(row, 5) * load(table, first + 5)
    high = high + lane(row, 6) * load(table, first + 6) + lane(row, 7) * load(table, first + 7)
    return low + high


@inlined
def _place_stages(own: Collocation, start: Array, column: int) -> None:
    points, increments = panel(own.work, POINTS), panel(own.work, INCREMENTS)
    first, at = column // LANES * len(points), column % LANES
    for i in range(len(points)):
        store(points, i, start[first + i, at] + load(increments, i))


@subroutine
def evaluate_stages(own: Collocation, stepper: Stepper, h: float, derivatives: bool) -> bool:
    _place_stages(own, block(stepper.work, Z), 0)
    times = filled(own.work, 0.0)
    for k in range(LANES):
        times = with_lane(times, k, model_time(stepper.clock, own.tableau[NODES, k] * h))
    stepper.counts.rhs_evaluations += own.stages
    points = panel(own.work, POINTS)
    return evaluate_abreast(own.model, stepper.program, times, points, own.stages, derivatives)


@subroutine
def _correct(own: Collocation, norm: Norm, h: float, column: int, size: float) -> float:
    """One step of Newton's method, from the rates in RESIDUAL. Returns its length, in tolerances.

    `size` is that of a sensitivity's column so far, in the units of its weights.
    """
    w, increments = panel(own.work, W), panel(own.work, INCREMENTS)
    residual, shifts = panel(own.work, RESIDUAL), load(own.tableau, SHIFTS) / h
    for i in range(len(w)):
        inertia = complex_product(shifts, mass_times(own.pencil.structure, i, w))
        store(residual, i, transformed(own.tableau, FROM_STAGES, load(residual, i)) - inertia)
    solve(own.pencil, residual)
    rtol = norm.tolerances.sensitivity_rtol if column else norm.tolerances.rtol
    rtol = max(rtol, _ROUNDOFF / _NEWTON_SHARE)
    changes = sizes = filled(w, 0.0)
    for i in range(len(w)):
        store(w, i, load(w, i) + load(residual, i))
        change = transformed(own.tableau, TO_STAGES, load(residual, i))
        increment = load(increments, i) + change
        store(increments, i, increment)
        change, increment = change * change, increment * increment
        # A state that has been zero so far is measured against its own increment.
        if column:
            unit = load(norm.sensitivity_weights, i) ** 2
            changes += unit * change
            sizes += unit * increment
        else:
            allowed = 1.0 / load(norm.weights, i) ** 2 + rtol * rtol * largest(increment)
            changes += change / allowed
    if column:
        return np.sqrt(largest(changes) / (size * size + largest(sizes))) / rtol
    return np.sqrt(largest(changes))


@inlined
def _load_forcing(own: Collocation, stepper: Stepper, column: int) -> float:
    """Put f_x Y + f_p P at the stages in FORCING, for Y at the step's start. Returns the size of
    that column, or 0 if it is zero and stays so.
    """
    forcing, points, model = panel(own.work, FORCING), panel(own.work, POINTS), own.model
    first, at = column // LANES * (len(stepper.seeds) // stepper.panels), column % LANES
    _place_stages(own, block(stepper.work, Z), column)
    squares, moves = 0.0, filled(points, 0.0)
    for i in range(len(forcing)):
        total, pattern = row_abreast(model.by_state, model.slots, i, points), model.by_parameter
        for entry in range(pattern.indptr[i], pattern.indptr[i + 1]):
            seed = stepper.seeds[first + pattern.indices[entry], at]
            total += seed * load(model.slots, pattern.slots[entry])
        store(forcing, i, total)
        moves += total * total
        squares += (load(stepper.norm.sensitivity_weights, i) * points[i, 0]) ** 2
    if largest(moves) == 0.0:
        return 0.0
    return np.sqrt(squares) + stepper.norm.column_floors[column // LANES, at]


@subroutine
def solve_column(own: Collocation, stepper: Stepper, h: float, column: int) -> float:
    """Fill INCREMENTS. Returns the iteration's rate of contraction; infinite if it failed."""
    increments, rates = panel(own.work, INCREMENTS), panel(own.work, RESIDUAL)
    forcing, model = panel(own.work, FORCING), own.model
    set_zero(panel(own.work, W))
    set_zero(increments)
    size = _load_forcing(own, stepper, column) if column else 1.0
    if size == 0.0:
        return 0.0
    first = length = contraction = 0.0
    for turn in range(_MAX_ITERATIONS):
        if column:
            for i in range(len(rates)):
                moved = row_abreast(model.by_state, model.slots, i, increments)
                store(rates, i, load(forcing, i) + moved)
        elif evaluate_stages(own, stepper, h, False):
            for i in range(len(rates)):
                store(rates, i, load(model.slots, model.values[i]))
        else:
            return np.inf
        before, length = length, _correct(own, stepper.norm, h, column, size)
        if turn <= 1:  # the first step solves the linear part, and says little of the rate
            first = length
        else:
            contraction = (length / first) ** (1.0 / (turn - 1))
        if length <= _NEWTON_SHARE:
            return min(contraction, _GOOD_CONTRACTION)
        if turn > 1:
            latest = max(contraction, length / before)
            if latest < _DIVERGING and length * latest <= _NEWTON_SHARE * (1.0 - latest):
                return contraction
        if not length < np.inf or (turn > 2 and contraction > _DIVERGING):
            break
    return np.inf


@inlined
def _finish_column(own: Collocation, stepper: Stepper, h: float, column: int) -> None:
    """Fill the column of NEXT, and that of SPARE with the polynomial's slope at the start."""
    increments, work = panel(own.work, INCREMENTS), stepper.work
    first, at = column // LANES * len(increments), column % LANES
    slope = load(own.tableau, SLOPE) / h
    if stepper.clock.passes:
        copy(own.kept[column * len(increments) :], increments)
    for i in range(len(increments)):
        block(work, NEXT)[first + i, at] = block(work, Z)[first + i, at] + increments[i, LANES - 1]
        block(work, SPARE)[first + i, at] = per_column(own.jacobian, slope * load(increments, i))


@subroutine
def refresh(own: Collocation, stepper: Stepper, h: float, of_stages: bool, meter: Indices) -> None:
    """Factorise, with the Jacobian at the step's start or with its mean over the stages."""
    program, model = stepper.program, own.model
    for entry in range(len(own.jacobian) if of_stages else 0):
        at_stages = load(model.slots, model.by_state.slots[entry]) * load(own.tableau, MEAN)
        own.jacobian[entry] = per_column(own.jacobian, at_stages)
    shifts = load(own.tableau, SHIFTS) / h
    factorize(own.pencil, shifts, load(own.tableau, ONES), own.jacobian, meter)
    stepper.clock.factored_step = h if own.reuses else 0.0
    take_parameters(model, program, stepper.size)


@inlined
def _estimate_error(own: Collocation, stepper: Stepper, h: float, is_retry: bool) -> None:
    """The defect at the step's start, filtered by (gamma / h M - J)^-1; on a retry, twice."""
    size, structure, work = stepper.size, own.pencil.structure, stepper.work
    for first in range(0, size * stepper.panels, size):
        error, spare = block(work, ERROR)[first:][:size], block(work, SPARE)[first:][:size]
        for i in range(size):
            store(error, i, load(block(work, F), first + i) - mass_times(structure, i, spare))
        solve_real(own.pencil, error)
        if is_retry:
            for i in range(size):
                store(spare, i, load(error, i))
            for i in range(size):
                store(error, i, own.tableau[SHIFTS, 0] / h * mass_times(structure, i, spare))
            solve_real(own.pencil, error)


@inlined
def _bound_interpolation(own: Collocation, stepper: Stepper) -> None:
    """The filter hides how well the polynomial follows a stiff state within the step."""
    error, size = block(stepper.work, ERROR), stepper.size
    for column in range(own.columns):
        first, at = column // LANES * size, column % LANES
        for i in range(size):
            term = load(own.tableau, LAST_TERM) * load(own.kept, column * size + i)
            error[first + i, at] = abs(error[first + i, at]) + abs(per_column(own.jacobian, term))


@deferred(bool, "the implicit scheme for stiff models")
def dense_output(stepper: Stepper, back: float, out: Array) -> bool:
    """The block at the time `back` before the end of the step just taken, which is now in Z."""
    own, size, share = (
        _open(stepper.clock.collocation),
        stepper.size,
        1.0 - back / stepper.clock.passes,
    )
    weights = load(own.tableau, WEIGHTS)
    for k in range(own.stages):
        product = share * lane(weights, k)
        for other in range(own.stages):
            product *= 1.0 if other == k else share - own.tableau[NODES, other]
        weights = with_lane(weights, k, product - (k == own.stages - 1))
    copy(out, block(stepper.work, Z))
    for column in range(own.columns):
        first, at = column // LANES * size, column % LANES
        for i in range(size):
            out[first + i, at] += per_column(
                own.jacobian, weights * load(own.kept, column * size + i)
            )
    return True


@deferred(bool, "the implicit scheme for stiff models")
def step(stepper: Stepper, jacobian: Array, meter: Indices, h: float, is_retry: bool) -> bool:
    """From Z and F to NEXT and ERROR, and the state's middle to `Stepper.middle`.

    `jacobian` holds J's entries at the start. False if Newton's method failed.
    """
    own, clock = _open(stepper.clock.collocation), stepper.clock
    is_kept = abs(clock.factored_step - h) < _SAME_STEP * h
    contraction = np.inf
    for attempt in range(0 if is_kept else 1, 2):
        if attempt:
            copy(own.jacobian, jacobian)
            refresh(own, stepper, h, False, meter)
        contraction = solve_column(own, stepper, h, 0)
        if contraction < np.inf:
            break
    if not contraction < np.inf:
        return False
    set_zero(block(stepper.work, NEXT))
    set_zero(block(stepper.work, SPARE))
    _finish_column(own, stepper, h, 0)
    for i in range(len(stepper.middle)):
        rise = load(own.tableau, MIDDLE) * load(panel(own.work, INCREMENTS), i)
        stepper.middle[i] = block(stepper.work, Z)[i, 0] + per_column(own.jacobian, rise)

    if own.columns > 1:
        if not evaluate_stages(own, stepper, h, True):
            return False
        if not own.reuses:
            refresh(own, stepper, h, True, meter)
    for column in range(1, own.columns):
        contraction = max(contraction, solve_column(own, stepper, h, column))
        if not contraction < np.inf:
            clock.factored_step = 0.0
            return False
        _finish_column(own, stepper, h, column)
    _estimate_error(own, stepper, h, is_retry)
    if clock.passes:
        _bound_interpolation(own, stepper)
    if contraction > 0.5 * _GOOD_CONTRACTION:
        clock.factored_step = 0.0
    clock.newton_growth = max(_GOOD_CONTRACTION / (contraction + 1e-30), _DIVERGING)
    return True
