"""One step of each scheme: from Z and F to NEXT and ERROR. The notation is that of _stepper.

With u(s) = s phi_1(s J) F, the exact solution of the frozen linear problem:

- ll2 (the paper, section 3.1) takes Z + u(h). Order 2; 1 for the sensitivities.
- lldp45 (Jimenez, Sotolongo and Sanchez-Bornot 2014) integrates the remainder by the
  Dormand-Prince pair. Order 5 for both, from one exponential, but only for mild problems.
- exprb43 (Hochbruck, Ostermann and Schweitzer 2009) integrates it by further phi functions, and
  keeps its step however stiff the problem. Order 4; 3 for the sensitivities.

Each returns False if the model or the backend failed.
"""

import numpy as np

from msll_large._native.jit import inlined, subroutine
from msll_large._native.lanes import filled, lane, load, store, with_lane
from msll_large._native.runs import add_scaled, copy
from msll_large._typing import Array
from msll_large.expm._action import STEP, Action, integral_again
from msll_large.expm._terms import clear, term_table
from msll_large.integrate._stepper import (
    ERROR,
    EXPRB43,
    LLDP45,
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
from msll_large.model._program import DRIFT, evaluate

DP_NODES = np.array([1 / 5, 3 / 10, 4 / 5, 8 / 9, 1, 1])
# Stages 2 to 7 on the remainders k2 to k6; k1 is zero. The last row is the solution.
DP_MATRIX = np.array(
    [
        [0, 0, 0, 0, 0],
        [9 / 40, 0, 0, 0, 0],
        [-56 / 15, 32 / 9, 0, 0, 0],
        [-25360 / 2187, 64448 / 6561, -212 / 729, 0, 0],
        [-355 / 33, 46732 / 5247, 49 / 176, -5103 / 18656, 0],
        [0, 500 / 1113, 125 / 192, -2187 / 6784, 11 / 84],
    ]
)
DP_ERROR = np.array([0, -71 / 16695, 71 / 1920, -17253 / 339200, 22 / 525, -1 / 40])
# Shampine's (1986) quartic within the step, less Hermite's cubic, on the remainders k3 to k7.
DP_BULGE = np.array(
    [
        87487479700 / 32700410799,
        -10690763975 / 1880347072,
        701980252875 / 199316789632,
        -1453857185 / 822651844,
        69997945 / 29380423,
    ]
)
_DP_LINEAR = term_table(*[(i, c, 1, c, c) for i, c in enumerate(DP_NODES[:5])])

# Terms are (output, fraction, order, the state's weight, the sensitivities' weight).
_END = term_table((0, 1.0, 1, 1, 1))
_HALF = term_table((0, 0.5, 1, 0.5, 0.5))
_END_DRIFT = term_table((0, 1.0, 2, 1, 0))
_LL2_ERROR = term_table((0, 1.0, 3, 2, 0))
_BOTH = term_table((0, 1.0, 1, 1, 1), (1, 0.5, 1, 0.5, 0.5))
_BOTH_DRIFT = term_table((0, 1.0, 2, 1, 0), (1, 0.5, 2, 0.25, 0))
# The state's remainder starts as s^2, and is interpolated by s^2 and s^3. That of the
# sensitivities starts as s, as J leaves out their coupling to the state, and is interpolated by
# s and s^2. In both the highest term is the error estimate. Outputs: the solution without that
# term, the term, and what the middle remainder adds to the last stage.
_MIDDLE = term_table(
    (2, 1.0, 1, 1, 0), (2, 1.0, 2, 0, 2), (1, 1.0, 2, 0, 4),
    (0, 1.0, 3, 16, 0), (1, 1.0, 3, 0, -8), (1, 1.0, 4, -48, 0),
)  # fmt: skip
_LAST = term_table(
    (0, 1.0, 2, 0, 1), (1, 1.0, 2, 0, -2), (0, 1.0, 3, -2, 0), (1, 1.0, 3, 0, 4), (1, 1.0, 4, 12, 0)
)


@subroutine
def lldp45(stepper: Stepper, action: Action, h: float) -> bool:
    work = stepper.work
    start, stage, error = block(work, Z), block(work, NEXT), block(work, ERROR)
    rows = len(start)
    if not phi(stepper, action, h, block(work, F), _DP_LINEAR, PHI):
        return False
    for j in range(6):
        linear = block(work, PHI + min(j, 4))
        for row in range(rows):
            total = filled(work, 0.0)
            for i in range(j):
                total += load(DP_MATRIX[j], i) * load(work, (STAGES + i) * rows + row)
            store(stage, row, load(start, row) + (load(linear, row) + h * total))
        if not remainder(stepper, action, DP_NODES[j] * h, linear, block(work, STAGES + j)):
            return False
    for row in range(rows):
        total = filled(work, 0.0)
        for i in range(1, 6):
            total += DP_ERROR[i] * load(work, (STAGES + i) * rows + row)
        store(error, row, h * total)
    return True


@subroutine
def interpolate(stepper: Stepper, action: Action, back: float, out: Array) -> None:
    """The block at the time `back` before the end of the step just taken.

    That must have been by lldp45 and Taylor's series, on a single panel.
    """
    work, rows, h = stepper.work, len(out), action.state[STEP]
    share = 1.0 - back / h
    rise, bulge = share**2 * (3.0 - 2.0 * share), (share * (1.0 - share)) ** 2
    for row in range(rows):
        rest = (share**2 * (share - 1.0) + bulge * DP_BULGE[4]) * load(
            work, (STAGES + 5) * rows + row
        )
        for i in range(4):
            weight = (rise - 1.0) * DP_MATRIX[5, 1 + i] + bulge * DP_BULGE[i]
            rest += weight * load(work, (STAGES + 1 + i) * rows + row)
        linear = integral_again(action, share, row, rows) - load(work, (PHI + 4) * rows + row)
        store(out, row, load(work, Z * rows + row) + (linear + h * rest))


@inlined
def _load_drift(stepper: Stepper, h: float) -> int:
    """Put h df/dt in the lead column of SPARE. Returns 1 if it is not zero, -1 on failure."""
    program, drift = stepper.program, block(stepper.work, SPARE)
    if not len(program.drift):
        return 0
    if program.callback:
        program.slots[-1] = h
    t = model_time(stepper.clock, 0.0)
    if not evaluate(program, t, block(stepper.work, Z), len(program.drift), DRIFT):
        return -1
    clear(drift, 0, len(drift))
    found = 0
    for i in range(len(program.drift)):
        value = h * program.slots[program.drift[i]]
        if 0.0 < abs(value) < np.inf:
            drift[i, 0], found = value, 1
    return found


@subroutine
def rosenbrock(stepper: Stepper, action: Action, h: float, fourth_order: bool) -> bool:
    """exprb43, or ll2, which is its linear part."""
    work, size = stepper.work, stepper.sizes.shape[1]
    start, stage, error = block(work, Z), block(work, NEXT), block(work, ERROR)
    end, middle, rest = block(work, PHI), block(work, PHI + 1), block(work, STAGES + 3)
    drift, drifts = block(work, SPARE), _load_drift(stepper, h)
    if drifts < 0 or not phi(
        stepper, action, h, block(work, F), _BOTH if fourth_order else _END, PHI
    ):
        return False
    if drifts:
        if not phi(stepper, action, h, drift, _BOTH_DRIFT if fourth_order else _END_DRIFT, STAGES):
            return False
        for output in range(1 + fourth_order):
            linear = block(work, PHI + output)
            add_scaled(linear, linear, 1.0, block(work, STAGES + output))

    for last in range(1 - fourth_order, 2):
        fraction = 1.0 if last else 0.5
        increment = middle if fourth_order else end
        if last and fourth_order:
            increment = block(work, STAGES + 2)
            add_scaled(increment, increment, 1.0, end)
        add_scaled(stage, start, 1.0, increment)
        if not remainder(stepper, action, fraction * h, increment, rest):
            return False
        for i in range(size * drifts):
            store(rest, i, load(rest, i) - fraction * load(drift, i))
        if not fourth_order:  # only the state's error is estimated
            clear(rest, size, len(rest) - size)
            for i in range(size):
                store(rest, i, with_lane(filled(rest, 0.0), 0, lane(load(rest, i), 0)))
        terms = (_LAST if last else _MIDDLE) if fourth_order else _LL2_ERROR
        if not phi(stepper, action, h, rest, terms, PHI + 2 if last else STAGES):
            return False

    if not fourth_order:
        copy(error, block(work, PHI + 2))
        return True
    add_scaled(error, block(work, STAGES + 1), 1.0, block(work, PHI + 3))
    rows = len(start)
    for row in range(rows):
        lower = load(work, STAGES * rows + row) + load(work, (PHI + 2) * rows + row)
        store(stage, row, load(start, row) + (load(end, row) + lower + load(error, row)))
    return True


@inlined
def note_states(stepper: Stepper, action: Action, h: float, scheme: int, out: Array) -> bool:
    """The states at the middle and at the end of the step just taken, one after the other.

    What the linear part leaves out is a cubic that starts flat; lldp45 knows its last slope too.
    """
    work, size = stepper.work, stepper.sizes.shape[1]
    if scheme != EXPRB43 and not phi(stepper, action, h, block(work, F), _HALF, PHI + 1):
        return False
    start, after, half = block(work, Z), block(work, NEXT), block(work, PHI + 1)
    whole, slope = block(work, PHI + 4 * (scheme == LLDP45)), block(work, STAGES + 5)
    for i in range(size):
        rest = after[i, 0] - start[i, 0] - whole[i, 0]
        rest = rest / 2 - h * slope[i, 0] / 8 if scheme == LLDP45 else rest / 8
        out[i], out[size + i] = start[i, 0] + half[i, 0] + rest, after[i, 0]
    return True
