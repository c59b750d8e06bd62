"""What every scheme works with: the blocks, the frozen linear part, and the error norm.

A block Z = [y, Y] holds the state in its lead column and sensitivities in the others. It obeys

    Z' = R(t, Z) = [f(t, y), f_x Y + f_p P],

where P seeds the parameter directions. Over one step, J = f_x is frozen at the step's start,
F = R(t, Z), and what the linear part leaves out is the remainder D(U) = R(U) - F - J (U - Z).
The sensitivities share J with the state, so they need no second derivatives.
"""

from typing import NamedTuple

import numpy as np

from msll_large._native.jit import inlined, subroutine
from msll_large._native.lanes import filled, lane, largest, load, part_of, root, store, with_lane
from msll_large._typing import Array, Indices
from msll_large.expm._action import Action, apply
from msll_large.expm._matrix import multiply
from msll_large.expm._terms import Row, Terms, source_unit
from msll_large.model._program import Program, push_forward

AUTO, LL2, LLDP45, EXPRB43 = range(4)
SCHEMES = {"auto": AUTO, "ll2": LL2, "lldp45": LLDP45, "exprb43": EXPRB43}

# Blocks in Stepper.work. PHI starts five outputs of the backend, and STAGES six remainders.
Z, F, NEXT, ERROR, RATE, SPARE, PHI = range(7)
STAGES = PHI + 5
BLOCKS = STAGES + 6
# Entries of Stepper.settings. A step of SAFE_SHARE times 2 / |J| should meet the tolerance.
RTOL, SENSITIVITY_RTOL, PEAK_SHARE, FLOOR, BACKEND_SHARE, FIXED_STEP, MAX_STEP, SAFE_SHARE = range(
    8
)
# Entries of Stepper.clock. The model is called only from EARLIEST to LATEST.
TIME, PROPOSAL, EARLIEST, LATEST, FRESH, PATIENCE, STEPS_LEFT = range(7)
# Entries of Stepper.counts; accepted steps are counted at their scheme's number.
REJECTED, EVALUATIONS, LOGGED, FAILED_INTERVAL = 0, 4, 5, 6


_TINY = 1e-100  # the size of a state that is all zero; the square of a weight stays finite


class Stepper(NamedTuple):
    program: Program
    work: Array  # BLOCKS blocks, each a stack of `groups` panels
    seeds: Array  # P, as a stack of panels
    groups: int
    scheme: int
    settings: Array
    atol: Array  # for each state; empty if it follows the states' sizes
    # (4, d): each state's peak so far, its weight, its sensitivities' weight, and its typical
    # size, which is 0 where unknown.
    sizes: Array
    columns: Array  # three rows for each group: the columns' peak norms, weights and floors
    clock: Array
    counts: Indices


block = part_of(BLOCKS)


@inlined
def model_time(clock: Array, offset: float) -> float:
    """Just inside the present stretch, so that a step sees only its own side of a jump."""
    return min(max(clock[TIME] + offset, clock[EARLIEST]), clock[LATEST])


@inlined
def evaluation_work(program: Program, groups: int) -> int:
    """About how many multiply-adds it takes to evaluate a program on a block, and to use that."""
    entries = len(program.by_state.slots) + len(program.by_parameter.slots)
    return 4 * len(program.slots) + groups * (entries + 8 * len(program.values))


@inlined
def rate(stepper: Stepper, offset: float, point: Array, out: Array) -> bool:
    stepper.counts[EVALUATIONS] += 1
    t = model_time(stepper.clock, offset)
    return push_forward(stepper.program, t, point, stepper.seeds, stepper.groups, out)


@subroutine
def remainder(stepper: Stepper, action: Action, offset: float, linear: Array, out: Array) -> bool:
    """out = R(NEXT) - F - J linear, at `offset` into the step. R(NEXT) stays in RATE."""
    work, size = stepper.work, stepper.sizes.shape[1]
    rates, start = block(work, RATE), block(work, F)
    if not rate(stepper, offset, block(work, NEXT), rates):
        return False
    for first in range(0, len(out), size):
        multiply(action.matrix, 1.0, linear[first : first + size], out[first : first + size])
    for row in range(len(out)):
        store(out, row, load(rates, row) - load(start, row) - load(out, row))
    return True


@inlined
def _weighted_norm(stepper: Stepper, values: Array, group: int, scale: float) -> Row:
    """Each column's root mean square times `scale`, in units of its tolerance."""
    sizes, size = stepper.sizes, stepper.sizes.shape[1]
    columns, total = load(stepper.columns, 3 * group + 1), filled(values, 0.0)
    unit = source_unit(scale)
    for i in range(size):
        weights = load(sizes[2], i) * columns
        if group == 0:
            weights = with_lane(weights, 0, load(sizes[1], i))
        entries = weights * (unit * load(values, group * size + i))
        total += entries * entries
    return scale / unit * root(total / size)


@subroutine
def phi(
    stepper: Stepper, action: Action, h: float, source: Array, terms: Terms, first_out: int
) -> bool:
    """h times the terms, on each panel of a block, into the blocks from `first_out` on."""
    size, rows = stepper.sizes.shape[1], len(source)
    share = stepper.settings[BACKEND_SHARE]
    for group in range(stepper.groups):
        norm = _weighted_norm(stepper, source, group, h)
        if not largest(norm) < np.inf:
            return False
        tolerance = share / (norm + max(10.0 * share, 1e-3))
        if group == 0 and stepper.groups > 2:
            # The state's errors disturb every column's J, and its digits now cost little.
            tolerance = with_lane(tolerance, 0, 1e-5 * lane(tolerance, 0))
        tolerance += 1e-14
        panel = source[group * size : (group + 1) * size]
        out = stepper.work[first_out * rows + group * size :]
        if not apply(action, panel, terms, group == 0, h, tolerance, out, rows):
            return False
    return True


@subroutine
def set_weights(stepper: Stepper, accepted: bool, sensitivity_rtol: float) -> None:
    """Weigh errors by the larger of Z and NEXT. If `accepted`, Z counts toward the peaks.

    Without `atol`, a state that nears zero is measured against its own peak, and one that has
    never left zero against its typical size, or else the largest state: no tolerance then depends
    on units. A sensitivity is measured against the norm of its column.
    """
    now, after = block(stepper.work, Z), block(stepper.work, NEXT)
    peaks, weights, column_weights = stepper.sizes[0], stepper.sizes[1], stepper.sizes[2]
    rtol, size, top = stepper.settings[RTOL], len(peaks), _TINY
    for i in range(size):
        if accepted:
            store(peaks, i, max(load(peaks, i), abs(lane(load(now, i), 0))))
        top = max(top, load(peaks, i), abs(lane(load(after, i), 0)))
    for i in range(size):
        here = max(abs(lane(load(now, i), 0)), abs(lane(load(after, i), 0)))
        peak = max(load(peaks, i), here)
        typical = load(stepper.sizes[3], i) or top
        atol = rtol * (stepper.settings[PEAK_SHARE] * peak + stepper.settings[FLOOR] * typical)
        store(weights, i, 1.0 / (rtol * here + (stepper.atol[i] if len(stepper.atol) else atol)))
        store(column_weights, i, 1.0 / (peak + 1e-3 * typical) if typical > _TINY else 1.0)
    for group in range(stepper.groups):
        old = new = filled(now, 0.0)
        for i in range(size):
            a = load(column_weights, i) * load(now, group * size + i)
            b = load(column_weights, i) * load(after, group * size + i)
            old += a * a
            new += b * b
        old, new = root(old / size), root(new / size)
        peak_norm = load(stepper.columns, 3 * group)
        if accepted:  # the larger of the two
            peak_norm = 0.5 * (peak_norm + old + root((peak_norm - old) * (peak_norm - old)))
            store(stepper.columns, 3 * group, peak_norm)
        norm = 0.5 * (old + new) + 1e-6 * peak_norm + load(stepper.columns, 3 * group + 2)
        store(stepper.columns, 3 * group + 1, 1.0 / (sensitivity_rtol * norm))


@inlined
def error_norm(stepper: Stepper) -> float:
    worst = 0.0
    for group in range(stepper.groups):
        norm = largest(_weighted_norm(stepper, block(stepper.work, ERROR), group, 1.0))
        if not norm <= worst:
            worst = norm if norm < np.inf else np.inf
    return worst
