"""Radau IIA (Hairer and Wanner 1996, IV.8) with seven stages, for M Z' = R(t, Z).

A column's stages lie in the lanes of one panel. So one pass of the tape evaluates all stages, and
one sparse elimination serves all shifts: order 13 costs what order 3 would. With U the increments
of the stages and A^-1 = T Lambda T^-1, Newton's method works on W = T^-1 U:

    (Lambda / h M - J) dW = T^-1 R(Z + T W) - Lambda / h M W.

The state is solved first. The sensitivities then obey linear equations with the stages' own
Jacobians, and go through the same iteration, eight at a time (see _native.squares).
"""

from typing import Any, NamedTuple

import numpy as np

from msll_large._native.boxes import BoxKind
from msll_large._native.jit import deferred, inlined, subroutine
from msll_large._native.lanes import (
    LANES,
    aligned_zeros,
    lane,
    largest,
    load,
    root,
    store,
    with_lane,
)
from msll_large._native.pairs import complex_product
from msll_large._native.runs import copy, per_column, zero_run
from msll_large._native.squares import fetch, put, repeated, summed, times, transformed, zero_for
from msll_large._typing import Array, Indices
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
from msll_large.integrate.schemes._radau_tableau import (
    FROM_STAGES,
    LAST_TERM,
    MEAN,
    MIDDLE,
    NODES,
    ONES,
    SHIFTS,
    SLOPE,
    STAGES,
    TABLEAU,
    TO_STAGES,
    WEIGHTS,
)
from msll_large.model._abreast import Abreast, abreast, evaluate_abreast, take_parameters
from msll_large.model._program import Pattern, Program

_MAX_ITERATIONS = 14
_NEWTON_SHARE = 0.02  # of a step's tolerance
_ROUNDOFF = 3e-13  # of an increment, which T magnifies
_DIVERGING = 0.7
_GOOD_CONTRACTION = 0.15  # beyond it, longer steps would only take more iterations
_SAME_STEP = 1e-6
_GO_ON = -1.0


class Iteration(NamedTuple):
    """Each holds a row for each state, or a square."""

    w: Array
    increments: Array
    residual: Array
    given: Array  # the state's stages; or the sensitivities' rates at zero increments


class Collocation(NamedTuple):
    has_columns: bool
    reuses: bool  # whether a factorisation costs so much that it is worth keeping
    tableau: Array
    model: Abreast
    pencil: Pencil
    state: Iteration
    panel: Iteration
    scratch: Array  # of squares
    jacobian: Array  # the entries that were factorised
    kept: Array  # each panel's increments, from the latest step that passed samples


def collocation(program: Program, structure: Structure, columns: int, reuses: bool) -> Collocation:
    size, panels = len(structure.states), -(-columns // LANES)
    scratch, *squares = aligned_zeros(5, size, LANES, LANES)
    return Collocation(
        columns > 1, reuses, TABLEAU, abreast(program), new_pencil(structure),
        Iteration(*aligned_zeros(4, size, LANES)), Iteration(*squares), scratch,
        np.zeros(len(structure.of_jacobian)), aligned_zeros(panels * size, LANES, LANES),
    )  # fmt: skip


def _example() -> Collocation:
    none, values = np.zeros(0, np.uint32), np.zeros(0)
    rows, squares, pattern = (
        np.zeros((0, LANES)),
        np.zeros((0, LANES, LANES)),
        Pattern(none, none, none),
    )
    model = Abreast(rows, none.reshape(0, 5), 0, none, none, pattern, pattern)
    pencil = Pencil(Structure._make([*[none] * 9, values]), rows, rows)
    state, panel = Iteration._make([rows] * 4), Iteration._make([squares] * 4)
    return Collocation(False, False, rows, model, pencil, state, panel, squares, values, squares)


BOXES = BoxKind(_example())
_open = BOXES.open


@inlined
def _clear(iteration: Iteration) -> None:
    for i in range(len(iteration.w)):
        put(iteration.w, i, zero_for(iteration.w))
        put(iteration.increments, i, zero_for(iteration.w))


@inlined
def _correct(own: Collocation, iteration: Iteration, scratch: Array, h: float) -> None:
    """One step of Newton's method. `residual` comes with the rates, and leaves with the change."""
    w, increments, residual, _ = iteration
    shifts = load(own.tableau, SHIFTS) / h
    for i in range(len(w)):
        inertia = complex_product(shifts, mass_times(own.pencil.structure, i, w))
        put(residual, i, transformed(own.tableau, FROM_STAGES, fetch(residual, i)) - inertia)
    solve(own.pencil, residual, scratch)
    for i in range(len(w)):
        put(w, i, fetch(w, i) + fetch(residual, i))
        put(residual, i, transformed(own.tableau, TO_STAGES, fetch(residual, i)))
        put(increments, i, fetch(increments, i) + fetch(residual, i))


@inlined
def _verdict(turn: int, second: float, before: float, length: float) -> float:
    """From the lengths of Newton's steps, in tolerances: _GO_ON; or the rate of contraction, which
    is infinite if it fails. The first step solves the linear part, and says little of the rate.
    """
    contraction = (length / second) ** (1.0 / (turn - 1)) if turn > 1 else 0.0
    if length <= _NEWTON_SHARE:
        return min(contraction, _GOOD_CONTRACTION)
    latest = max(contraction, length / before)
    if turn > 1 and latest < _DIVERGING and length * latest <= _NEWTON_SHARE * (1.0 - latest):
        return contraction
    return _GO_ON if length < np.inf and (turn <= 2 or contraction <= _DIVERGING) else np.inf


@subroutine
def evaluate_stages(own: Collocation, stepper: Stepper, h: float, derivatives: bool) -> bool:
    points, moments = own.state.given, zero_run()
    for i in range(stepper.size):
        store(points, i, block(stepper.work, Z)[i, 0] + load(own.state.increments, i))
    for k in range(LANES):
        moments = with_lane(moments, k, model_time(stepper.clock, own.tableau[NODES, k] * h))
    stepper.counts.rhs_evaluations += STAGES
    return evaluate_abreast(own.model, stepper.program, moments, points, STAGES, derivatives)


@subroutine
def solve_state(own: Collocation, stepper: Stepper, h: float) -> float:
    """Returns as `_verdict`."""
    state, norm = own.state, stepper.norm
    rtol, second, length = max(norm.tolerances.rtol, _ROUNDOFF / _NEWTON_SHARE), 0.0, 0.0
    _clear(state)
    for turn in range(_MAX_ITERATIONS):
        if not evaluate_stages(own, stepper, h, False):
            break
        for i in range(stepper.size):
            store(state.residual, i, load(own.model.slots, own.model.values[i]))
        _correct(own, state, own.pencil.work, h)
        squares = zero_run()
        for i in range(stepper.size):
            # A state that has been zero so far is measured against its own increment.
            change, increment = load(state.residual, i), rtol * load(state.increments, i)
            allowed = 1.0 / load(norm.weights, i) ** 2 + largest(increment * increment)
            squares += change * change * (1.0 / allowed)
        before = length
        length = np.sqrt(largest(squares))
        second = length if turn == 1 else second
        verdict = _verdict(turn, second, before, length)
        if verdict != _GO_ON:
            return verdict
    return np.inf


@inlined
def _load_forcing(own: Collocation, stepper: Stepper, panel: int) -> Any:
    """f_x Y + f_p P at the stages, for Y at the step's start. Returns its squared sizes."""
    model, start = own.model, block(stepper.work, Z)[panel * stepper.size :]
    seeds = stepper.seeds[panel * (len(stepper.seeds) // stepper.panels) :]
    counted = with_lane(zero_run() + 1.0, 0, 1.0 if panel else 0.0)  # all but the state
    squares = load(stepper.norm.column_floors, panel) * load(stepper.norm.column_floors, panel)
    for i in range(stepper.size):
        total = zero_for(own.scratch)
        for pattern, columns in ((model.by_state, start), (model.by_parameter, seeds)):
            for entry in range(pattern.indptr[i], pattern.indptr[i + 1]):
                known = repeated(load(columns, pattern.indices[entry]))
                total += times(load(model.slots, pattern.slots[entry]), known)
        put(own.panel.given, i, total * repeated(counted))
        weighted = load(stepper.norm.sensitivity_weights, i) * load(start, i)
        squares += weighted * weighted
    return squares


@subroutine
def _solve_panel(own: Collocation, stepper: Stepper, h: float, panel: int) -> float:
    """For its sensitivities. Returns as `_verdict`."""
    iteration, pattern, norm = own.panel, own.model.by_state, stepper.norm
    rtol, second, length = (
        max(norm.tolerances.sensitivity_rtol, _ROUNDOFF / _NEWTON_SHARE),
        0.0,
        0.0,
    )
    at_start = _load_forcing(own, stepper, panel)
    for turn in range(_MAX_ITERATIONS):
        for i in range(stepper.size):
            total = fetch(iteration.given, i)
            for entry in range(
                pattern.indptr[i], pattern.indptr[i + 1] if turn else pattern.indptr[i]
            ):
                known = fetch(iteration.increments, pattern.indices[entry])
                total += times(load(own.model.slots, pattern.slots[entry]), known)
            put(iteration.residual, i, total)
        _correct(own, iteration, own.scratch, h)
        changes, sizes = zero_run(), at_start
        for i in range(stepper.size):
            unit = load(norm.sensitivity_weights, i) ** 2 / LANES
            change, increment = fetch(iteration.residual, i), fetch(iteration.increments, i)
            changes += unit * summed(change * change)
            sizes += unit * summed(increment * increment)
        before = length
        length = largest(root(changes / sizes)) / rtol
        second = length if turn == 1 else second
        verdict = _verdict(turn, second, before, length)
        if verdict != _GO_ON:
            return verdict
    return np.inf


@inlined
def _finish_panel(own: Collocation, stepper: Stepper, h: float, panel: int) -> None:
    """Fill its part of NEXT, and that of SPARE with the polynomial's slope at the start."""
    increments, work, first = own.panel.increments, stepper.work, panel * stepper.size
    slope = load(own.tableau, SLOPE) / h
    for i in range(stepper.size):
        for k in range(0 if panel else LANES):
            increments[i, k, 0] = own.state.increments[i, k]
        rise = load(increments[i], STAGES - 1)
        store(block(work, NEXT), first + i, load(block(work, Z), first + i) + rise)
        store(block(work, SPARE), first + i, summed(times(slope, fetch(increments, i))))
        if stepper.clock.passes:
            put(own.kept, first + i, fetch(increments, i))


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
    error = block(stepper.work, ERROR)
    for row in range(len(error)):
        term = summed(times(load(own.tableau, LAST_TERM), fetch(own.kept, row)))
        store(error, row, root(load(error, row) * load(error, row) + term * term))


@deferred(bool, "the implicit scheme for stiff models")
def dense_output(stepper: Stepper, back: float, out: Array) -> bool:
    """The block at the time `back` before the end of the step just taken, which is now in Z."""
    own, share = _open(stepper.clock.collocation), 1.0 - back / stepper.clock.passes
    weights = load(own.tableau, WEIGHTS)
    for k in range(STAGES):
        product = share * lane(weights, k)
        for other in range(STAGES):
            product *= 1.0 if other == k else share - own.tableau[NODES, other]
        weights = with_lane(weights, k, product - 1.0 if k == STAGES - 1 else product)
    for row in range(len(out)):
        store(
            out,
            row,
            load(block(stepper.work, Z), row) + summed(times(weights, fetch(own.kept, row))),
        )
    return True


@deferred(bool, "the implicit scheme for stiff models")
def step(stepper: Stepper, jacobian: Array, meter: Indices, h: float, is_retry: bool) -> bool:
    """From Z and F to NEXT and ERROR, and the state's middle to `Stepper.middle`.

    `jacobian` holds J's entries at the start. False if Newton's method failed.
    """
    own, clock = _open(stepper.clock.collocation), stepper.clock
    is_kept, contraction = abs(clock.factored_step - h) < _SAME_STEP * h, np.inf
    for attempt in range(0 if is_kept else 1, 2):
        if attempt:
            copy(own.jacobian, jacobian)
            refresh(own, stepper, h, False, meter)
        contraction = solve_state(own, stepper, h)
        if contraction < np.inf:
            break
    if contraction == np.inf or (own.has_columns and not evaluate_stages(own, stepper, h, True)):
        return False
    for i in range(stepper.size):
        rise = load(own.tableau, MIDDLE) * load(own.state.increments, i)
        stepper.middle[i] = block(stepper.work, Z)[i, 0] + per_column(own.jacobian, rise)

    if own.has_columns and not own.reuses:
        refresh(own, stepper, h, True, meter)
    for panel in range(stepper.panels):
        if own.has_columns:
            _clear(own.panel)
            contraction = max(contraction, _solve_panel(own, stepper, h, panel))
        if contraction == np.inf:
            break
        _finish_panel(own, stepper, h, panel)
    if contraction > 0.5 * _GOOD_CONTRACTION:
        clock.factored_step = 0.0
    if contraction == np.inf:
        return False
    _estimate_error(own, stepper, h, is_retry)
    if clock.passes:
        _bound_interpolation(own, stepper)
    clock.newton_growth = max(_GOOD_CONTRACTION / (contraction + 1e-30), _DIVERGING)
    return True
