"""What every scheme works with: the blocks, the clock, and the frozen linear part.

A block Z = [y, Y] holds the state in its lead column and sensitivities in the others. It obeys

    Z' = R(t, Z) = [f(t, y), f_x Y + f_p P],

where P seeds the parameter directions. Over one step, J = f_x is frozen at the step's start,
F = R(t, Z), and what the linear part leaves out is the remainder D(U) = R(U) - F - J (U - Z).
The sensitivities share J with the state, so they need no second derivatives.
"""

from typing import Any, NamedTuple

import numpy as np

from msll_large._native.jit import deferred, inlined, subroutine
from msll_large._native.lanes import (
    LANES,
    filled,
    has_nan,
    lane,
    largest,
    load,
    part_of,
    store,
    with_lane,
)
from msll_large._native.runs import copy
from msll_large._native.team import in_parts
from msll_large._typing import Array, Indices
from msll_large.expm._action import Action, apply, is_taken_as_zero
from msll_large.expm._matrix import Matrix, four_products, multiply, row_product
from msll_large.expm._terms import Row, Terms, output_count
from msll_large.integrate._norm import Norm, column_norms
from msll_large.integrate._units import from_units, to_units
from msll_large.model._program import Program, push_forward

# The blocks of Stepper.work. PHI starts five outputs of the backend, and STAGES six remainders.
Z, F, NEXT, ERROR, RATE, SPARE, IN_UNITS, PHI = range(8)
STAGES = PHI + 5
BLOCKS = STAGES + 6
block = part_of(BLOCKS)

CLOCK = np.dtype(
    [
        ("time", "f8"),
        ("proposal", "f8"),  # the next step size; 0 where it has to be found afresh
        ("earliest", "f8"),  # the model is called only from then
        ("latest", "f8"),  # to then
        ("steps_left", "f8"),
        ("patience", "i8"),  # steps to take by the explicit scheme before the stiff one is tried
        ("interval", "i8"),
        ("longest", "f8"),  # the most that guards allow the next trial
        ("until", "f8"),  # a time that no step may pass, since guards are blended up to it
        ("radau_from", "f8"),  # the reach from which stiff steps are by radau
        ("radau_cost", "f8"),  # of one of its steps, in explicit ones
        ("break_even", "f8"),  # the step from which it so pays without any stiffness
        ("collocation", "i8"),  # the address of its workspace, or 0 if that was not asked for yet
        ("factored_step", "f8"),  # that for which its factors can be used again, or 0
        ("passes", "f8"),  # the length of its trial, if that passes samples; else 0
        ("newton_growth", "f8"),  # by how much its iteration lets the step grow
        ("continues", "?"),  # whether the last step ended here, with no jump since
        ("has_rate", "?"),  # whether RATE holds R at the present point
        ("has_units", "?"),  # whether the backend's matrix is in Stepper.units
    ],
    align=True,
)
COUNTS = np.dtype(
    [
        ("steps", "i8"),
        ("rejected_steps", "i8"),
        ("stiff_steps", "i8"),
        ("radau_steps", "i8"),
        ("etdrk4_steps", "i8"),
        ("rhs_evaluations", "i8"),
        # The sums of the accepted steps' estimated errors, each relative like its tolerance.
        ("state_errors", "f8"),
        ("sensitivity_errors", "f8"),
    ]
)
Record = Any  # one element of an array of such a type, which kernels change in place

_LOOSEST_BACKEND = 0.1  # relative to a column, however small that is
_TIGHTEST_BACKEND = 1e-14
_LEAST_NORM = 1e-3
# With many panels the state's errors disturb every column's J, and its digits cost little.
_MANY_PANELS, _FINER_STATE = 3, 1e-5


class Control(NamedTuple):
    backend_share: float  # of a step's tolerance, for the error of the phi functions
    fixed_step: float  # 0 for adaptive steps
    max_step: float
    safe_share: float  # a step of so many times 2 / |J| should meet the tolerance
    radius: float  # for etdrk4: that of the Jacobian without the linear part
    inertia: float  # the size of the mass matrix


class Stepper(NamedTuple):
    program: Program
    work: Array  # BLOCKS blocks, each a stack of `panels` panels
    seeds: Array  # P, as a stack of panels
    p: Array
    size: int  # the number of states, and of a panel's rows
    panels: int
    scheme: int
    control: Control
    norm: Norm
    units: Array  # see _units; empty if the backend needs none
    middle: Array  # the state at the middle of the latest trial, where that is needed
    clock: Record
    counts: Record
    consider_radau: int  # a callback (reach, 0, 0) that sets the clock's entries for radau
    modes: int  # the address of etdrk4's workspace, or 0
    watch: int  # that of the guards, or 0; see _watch
    locates: bool  # whether steps are cut short at some of them


@inlined
def model_time(clock: Record, offset: float) -> float:
    """Just inside the present stretch, so that a step sees only its own side of a jump."""
    return min(max(clock.time + offset, clock.earliest), clock.latest)


@inlined
def evaluation_work(program: Program, panels: int) -> int:
    """About how many multiply-adds it takes to evaluate a program on a block, and to use that."""
    entries = len(program.by_state.slots) + len(program.by_parameter.slots)
    return 4 * len(program.slots) + panels * (entries + 8 * len(program.values))


@inlined
def rate(stepper: Stepper, offset: float, point: Array, out: Array) -> bool:
    """out = R(point), at `offset` into the step. False if the model failed."""
    stepper.counts.rhs_evaluations += 1
    t = model_time(stepper.clock, offset)
    return push_forward(stepper.program, t, point, stepper.seeds, stepper.panels, out)


@inlined
def _gather(first: int, end: int, values: Array, slots: Array, places: Indices) -> None:
    for entry in range(np.uint64(first), np.uint64(end)):
        values[entry] = slots[places[entry]]


@inlined
def freeze_entries(stepper: Stepper, action: Action) -> None:
    """Give the backend the Jacobian of the latest `rate`."""
    program, values = stepper.program, action.matrix.values
    job = values, program.slots, program.by_state.slots
    in_parts(program.team, _gather, len(values), LANES, job)


@inlined
def _times_zero(first: int, end: int, values: Array) -> Row:
    total = filled(values, 0.0)
    for row in range(first, end):
        total += 0.0 * load(values, row)
    return total


@inlined
def is_finite(stepper: Stepper, values: Array) -> bool:
    return not has_nan(in_parts(stepper.program.team, _times_zero, len(values), 1, (values,)))


@inlined
def _copy_rows(first: int, end: int, target: Array, source: Array) -> None:
    copy(target[first:], source[first:end])


@inlined
def copy_block(stepper: Stepper, target: int, source: int) -> None:
    job = block(stepper.work, target), block(stepper.work, source)
    in_parts(stepper.program.team, _copy_rows, len(job[0]), 1, job)


@subroutine
def _subtract_linear(
    first: int, end: int, matrix: Matrix, linear: Array, rates: Array, start: Array, out: Array
) -> None:
    """out = rates - start - matrix @ linear, in the rows of a panel from a multiple of four on."""
    abreast = end - (end - first) % 4
    for row in range(first, abreast, 4):
        s0, s1, s2, s3 = four_products(matrix, row, linear, 0)
        store(out, row, load(rates, row) - load(start, row) - s0)
        store(out, row + 1, load(rates, row + 1) - load(start, row + 1) - s1)
        store(out, row + 2, load(rates, row + 2) - load(start, row + 2) - s2)
        store(out, row + 3, load(rates, row + 3) - load(start, row + 3) - s3)
    for row in range(abreast, end):
        store(out, row, load(rates, row) - load(start, row) - row_product(matrix, row, linear, 0))


@deferred(bool, "steps with an operator, or in other units")
def _subtract_in_units(
    matrix: Matrix, units: Array, spare: Array, linear: Array, rates: Array, start: Array,
    out: Array,
) -> bool:  # fmt: skip
    """The same for a whole panel, if the matrix is an operator or has `units`."""
    if len(units):
        to_units(units, linear, spare)
    multiply(matrix, 1.0, spare if len(units) else linear, out)
    from_units(units, out)
    for row in range(len(out)):
        store(out, row, load(rates, row) - load(start, row) - load(out, row))
    return True


@subroutine
def remainder(stepper: Stepper, action: Action, offset: float, linear: Array, out: Array) -> bool:
    """out = R(NEXT) - F - J linear, at `offset` into the step. R(NEXT) stays in RATE."""
    work, size, matrix = stepper.work, stepper.size, action.matrix
    rates, start = block(work, RATE), block(work, F)
    if not rate(stepper, offset, block(work, NEXT), rates):
        return False
    if is_taken_as_zero(action):
        for row in range(len(out)):
            store(out, row, load(rates, row) - load(start, row))
        return True
    for first in range(0, len(out), size):
        panels = linear[first:], rates[first:], start[first:], out[first : first + size]
        if matrix.product or stepper.clock.has_units:
            units = stepper.units[: size if stepper.clock.has_units else 0]
            _subtract_in_units(matrix, units, block(work, IN_UNITS), *panels)
        else:
            in_parts(stepper.program.team, _subtract_linear, size, LANES, (matrix,) + panels)  # noqa: RUF005
    return True


@subroutine
def phi(
    stepper: Stepper, action: Action, h: float, source: Array, terms: Terms, first_out: int
) -> bool:
    """h times the terms, on each panel of a block, into the blocks from `first_out` on."""
    size, rows, share = stepper.size, len(source), stepper.control.backend_share
    for panel in range(stepper.panels):
        norms = column_norms(stepper.norm, source, panel, h)
        if not largest(norms) < np.inf:
            return False
        tolerance = share / (norms + max(share / _LOOSEST_BACKEND, _LEAST_NORM))
        if panel == 0 and stepper.panels >= _MANY_PANELS:
            tolerance = with_lane(tolerance, 0, _FINER_STATE * lane(tolerance, 0))
        tolerance += _TIGHTEST_BACKEND
        own = source[panel * size : (panel + 1) * size]
        out = stepper.work[first_out * rows + panel * size :]
        if stepper.clock.has_units:
            to_units(stepper.units, own, block(stepper.work, IN_UNITS))
            own = block(stepper.work, IN_UNITS)[:size]
        if not apply(action, own, terms, panel == 0, h, tolerance, out, rows):
            return False
        if stepper.clock.has_units:
            for output in range(output_count(terms)):
                from_units(stepper.units, out[output * rows :])
    return True
