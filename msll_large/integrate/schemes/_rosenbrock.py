"""A step of a block by the exponential Rosenbrock schemes, which no stiffness limits.

ll2 (the paper, section 3.1) is the linear part alone: Z + h phi_1(hJ) F, and a further term if f
depends on t. It has order 2, and 1 for the sensitivities. exprb43 adds two remainders to it.
"""

import numpy as np

from msll_large._native.jit import inlined, subroutine
from msll_large._native.lanes import filled, lane, load, store, with_lane
from msll_large._native.runs import add_scaled
from msll_large._native.team import in_parts
from msll_large._typing import Array
from msll_large.expm._action import Action
from msll_large.expm._terms import Terms, clear, term_table
from msll_large.integrate._stepper import (
    ERROR,
    NEXT,
    PHI,
    SPARE,
    STAGES,
    F,
    Stepper,
    Z,
    block,
    model_time,
    phi,
    remainder,
)
from msll_large.integrate.schemes import _exprb43
from msll_large.model._program import DRIFT, evaluate

# Terms are (output, fraction, order, the state's weight, the sensitivities' weight).
WHOLE = term_table((0, 1.0, 1, 1, 1))
HALF = term_table((0, 0.5, 1, 0.5, 0.5))
WHOLE_AND_HALF = term_table((0, 1.0, 1, 1, 1), (1, 0.5, 1, 0.5, 0.5))
_WHOLE_DRIFT = term_table((0, 1.0, 2, 1, 0))
_WHOLE_AND_HALF_DRIFT = term_table((0, 1.0, 2, 1, 0), (1, 0.5, 2, 0.25, 0))
_LL2_ERROR = term_table((0, 1.0, 3, 2, 0))
# As attributes of a module, numba would take them for another type, and compile `phi` again.
_OF_MIDDLE, _OF_LAST = _exprb43.OF_MIDDLE, _exprb43.OF_LAST

#: The blocks that hold the linear part over the whole step, and over its first half.
WHOLE_LINEAR, HALF_LINEAR = PHI, PHI + 1
# Blocks are used again as soon as they are free, which keeps more of a large step in the cache.
_FROM_MIDDLE, _FROM_LAST = STAGES, ERROR  # three outputs, and two
_FAILED, _AUTONOMOUS, _DRIFTING = range(3)


@inlined
def _load_drift(stepper: Stepper, h: float) -> int:
    """Put h df/dt in the lead column of SPARE, unless that is zero."""
    program, drift = stepper.program, block(stepper.work, SPARE)
    if not len(program.drift):
        return _AUTONOMOUS
    if program.callback:
        program.slots[-1] = h
    t = model_time(stepper.clock, 0.0)
    if not evaluate(program, t, block(stepper.work, Z), stepper.size, DRIFT):
        return _FAILED
    clear(drift, 0, len(drift))
    found = _AUTONOMOUS
    for i in range(stepper.size):
        value = h * program.slots[program.drift[i]]
        if 0.0 < abs(value) < np.inf:
            drift[i, 0] = value
            found = _DRIFTING
    return found


@subroutine
def _linear_part(stepper: Stepper, action: Action, h: float, terms: Terms, of_drift: Terms) -> int:
    work, drift = stepper.work, _load_drift(stepper, h)
    if drift == _FAILED or not phi(stepper, action, h, block(work, F), terms, PHI):
        return _FAILED
    if drift == _DRIFTING:
        if not phi(stepper, action, h, block(work, SPARE), of_drift, STAGES):
            return _FAILED
        for output in range(len(terms)):
            linear = block(work, PHI + output)
            add_scaled(linear, linear, 1.0, block(work, STAGES + output))
    return drift


@inlined
def _add_increment(first: int, end: int, work: Array, increment: Array, more: Array) -> None:
    start, after = block(work, Z), block(work, NEXT)
    for row in range(first, end):
        if len(more):
            store(increment, row, load(increment, row) + load(more, row))
        store(after, row, load(start, row) + load(increment, row))


@subroutine
def _stage(
    stepper: Stepper, action: Action, h: float, fraction: float, increment: Array, more: Array,
    drift: int, rest: Array,
) -> bool:  # fmt: skip
    """Put Z + increment in NEXT, and its remainder, without the drift's part, in `rest`.

    First `more` is added to the increment, unless it is empty. `rest` may be NEXT itself.
    """
    work, drifts = stepper.work, block(stepper.work, SPARE)
    in_parts(stepper.program.team, _add_increment, len(rest), 1, (work, increment, more))
    if not remainder(stepper, action, fraction * h, increment, rest):
        return False
    if drift == _DRIFTING:
        for i in range(stepper.size):
            store(rest, i, load(rest, i) - fraction * load(drifts, i))
    return True


@subroutine
def ll2_step(stepper: Stepper, action: Action, h: float) -> bool:
    work, size = stepper.work, stepper.size
    drift = _linear_part(stepper, action, h, WHOLE, _WHOLE_DRIFT)
    linear, rest = block(work, WHOLE_LINEAR), block(work, STAGES)
    if drift == _FAILED or not _stage(stepper, action, h, 1.0, linear, work[:0], drift, rest):
        return False
    clear(rest, size, len(rest) - size)  # only the state's error is estimated
    for i in range(size):
        store(rest, i, with_lane(filled(rest, 0.0), 0, lane(load(rest, i), 0)))
    return phi(stepper, action, h, rest, _LL2_ERROR, ERROR)


@inlined
def _conclude(first: int, end: int, work: Array) -> None:
    """Sum up NEXT and ERROR."""
    start, linear, rows = block(work, Z), block(work, WHOLE_LINEAR), len(block(work, Z))
    for row in range(first, end):
        middle, last = _FROM_MIDDLE * rows + row, _FROM_LAST * rows + row
        embedded = load(work, middle) + load(work, last)
        error = load(work, middle + rows) + load(work, last + rows)
        store(work, ERROR * rows + row, error)
        store(work, NEXT * rows + row, load(start, row) + (load(linear, row) + embedded + error))


@subroutine
def exprb43_step(stepper: Stepper, action: Action, h: float) -> bool:
    work = stepper.work
    linear, rest = block(work, WHOLE_LINEAR), block(work, NEXT)
    drift = _linear_part(stepper, action, h, WHOLE_AND_HALF, _WHOLE_AND_HALF_DRIFT)
    half = block(work, HALF_LINEAR)
    if drift == _FAILED or not _stage(stepper, action, h, 0.5, half, work[:0], drift, rest):
        return False
    if not phi(stepper, action, h, rest, _OF_MIDDLE, _FROM_MIDDLE):
        return False
    if not _stage(stepper, action, h, 1.0, block(work, _FROM_MIDDLE + 2), linear, drift, rest):
        return False
    if not phi(stepper, action, h, rest, _OF_LAST, _FROM_LAST):
        return False
    in_parts(stepper.program.team, _conclude, len(rest), 1, (work,))
    return True


@inlined
def remainder_at_middle(stepper: Stepper, i: int) -> float:
    """What the linear part leaves out of state i, taken as a cubic that starts flat."""
    work = stepper.work
    return (block(work, NEXT)[i, 0] - block(work, Z)[i, 0] - block(work, WHOLE_LINEAR)[i, 0]) / 8
