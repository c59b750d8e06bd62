"""A step of a block by the exponential Rosenbrock schemes, which no stiffness limits.

ll2 (the paper, section 3.1) is the linear part alone: Z + h phi_1(hJ) F, and a further term if f
depends on t. It has order 2, and 1 for the sensitivities. exprb43 adds two remainders to it.
"""

import numpy as np

from msll_large._native.jit import inlined, subroutine
from msll_large._native.lanes import filled, lane, load, store, with_lane
from msll_large._native.runs import add_scaled, copy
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
_FROM_MIDDLE, _FROM_LAST, _REMAINDER = STAGES, PHI + 2, STAGES + 3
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


@subroutine
def _stage(
    stepper: Stepper, action: Action, h: float, fraction: float, increment: Array, drift: int
) -> bool:
    """Put Z + increment in NEXT, and its remainder, without the drift's part, in _REMAINDER."""
    work = stepper.work
    rest, drifts = block(work, _REMAINDER), block(work, SPARE)
    add_scaled(block(work, NEXT), block(work, Z), 1.0, increment)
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
    if drift == _FAILED or not _stage(stepper, action, h, 1.0, block(work, WHOLE_LINEAR), drift):
        return False
    rest = block(work, _REMAINDER)  # only the state's error is estimated
    clear(rest, size, len(rest) - size)
    for i in range(size):
        store(rest, i, with_lane(filled(rest, 0.0), 0, lane(load(rest, i), 0)))
    if not phi(stepper, action, h, rest, _LL2_ERROR, _FROM_LAST):
        return False
    copy(block(work, ERROR), block(work, _FROM_LAST))
    return True


@subroutine
def exprb43_step(stepper: Stepper, action: Action, h: float) -> bool:
    work = stepper.work
    linear, rest = block(work, WHOLE_LINEAR), block(work, _REMAINDER)
    drift = _linear_part(stepper, action, h, WHOLE_AND_HALF, _WHOLE_AND_HALF_DRIFT)
    if drift == _FAILED or not _stage(stepper, action, h, 0.5, block(work, HALF_LINEAR), drift):
        return False
    if not phi(stepper, action, h, rest, _OF_MIDDLE, _FROM_MIDDLE):
        return False
    increment = block(work, _FROM_MIDDLE + 2)
    add_scaled(increment, increment, 1.0, linear)
    if not _stage(stepper, action, h, 1.0, increment, drift):
        return False
    if not phi(stepper, action, h, rest, _OF_LAST, _FROM_LAST):
        return False

    start, after, error = block(work, Z), block(work, NEXT), block(work, ERROR)
    add_scaled(error, block(work, _FROM_MIDDLE + 1), 1.0, block(work, _FROM_LAST + 1))
    rows = len(start)
    for row in range(rows):
        embedded = load(work, _FROM_MIDDLE * rows + row) + load(work, _FROM_LAST * rows + row)
        store(after, row, load(start, row) + (load(linear, row) + embedded + load(error, row)))
    return True


@inlined
def remainder_at_middle(stepper: Stepper, i: int) -> float:
    """What the linear part leaves out of state i, taken as a cubic that starts flat."""
    work = stepper.work
    return (block(work, NEXT)[i, 0] - block(work, Z)[i, 0] - block(work, WHOLE_LINEAR)[i, 0]) / 8
