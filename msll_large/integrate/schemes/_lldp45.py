"""lldp45 (Jimenez, Sotolongo and Sanchez-Bornot 2014). The notation is that of _stepper.

It takes u(s) = s phi_1(s J) F, the exact solution of the frozen linear problem, and integrates the
remainder by the Dormand-Prince pair. That has order 5 for the state and the sensitivities, from
one exponential, but is stable only on mild problems.
"""

import numpy as np

from msll_large._native.jit import inlined, subroutine
from msll_large._native.lanes import filled, load, store
from msll_large._typing import Array
from msll_large.expm._action import STEP, Action, integral_again
from msll_large.expm._terms import term_table
from msll_large.integrate._stepper import (
    ERROR,
    NEXT,
    PHI,
    STAGES,
    F,
    Stepper,
    Z,
    block,
    phi,
    remainder,
)

_NODES = np.array([1 / 5, 3 / 10, 4 / 5, 8 / 9, 1, 1])
# Stages 2 to 7 on the remainders k2 to k6; k1 is zero. The last row is the solution.
_MATRIX = np.array(
    [
        [0, 0, 0, 0, 0],
        [9 / 40, 0, 0, 0, 0],
        [-56 / 15, 32 / 9, 0, 0, 0],
        [-25360 / 2187, 64448 / 6561, -212 / 729, 0, 0],
        [-355 / 33, 46732 / 5247, 49 / 176, -5103 / 18656, 0],
        [0, 500 / 1113, 125 / 192, -2187 / 6784, 11 / 84],
    ]
)
_ERROR = np.array([0, -71 / 16695, 71 / 1920, -17253 / 339200, 22 / 525, -1 / 40])
# Shampine's (1986) quartic within the step, less Hermite's cubic, on the remainders k3 to k7.
_BULGE = np.array(
    [
        87487479700 / 32700410799,
        -10690763975 / 1880347072,
        701980252875 / 199316789632,
        -1453857185 / 822651844,
        69997945 / 29380423,
    ]
)
_LINEAR = term_table(*[(i, c, 1, c, c) for i, c in enumerate(_NODES[:5])])

# The blocks that hold u(h), and the remainder at the step's end.
_WHOLE_LINEAR, _LAST_REMAINDER = PHI + 4, STAGES + 5


@subroutine
def step(stepper: Stepper, action: Action, h: float) -> bool:
    work = stepper.work
    start, stage, error = block(work, Z), block(work, NEXT), block(work, ERROR)
    rows = len(start)
    if not phi(stepper, action, h, block(work, F), _LINEAR, PHI):
        return False
    for j in range(6):
        linear = block(work, min(PHI + j, _WHOLE_LINEAR))
        for row in range(rows):
            total = filled(work, 0.0)
            for i in range(j):
                total += load(_MATRIX[j], i) * load(work, (STAGES + i) * rows + row)
            store(stage, row, load(start, row) + (load(linear, row) + h * total))
        if not remainder(stepper, action, _NODES[j] * h, linear, block(work, STAGES + j)):
            return False
    for row in range(rows):
        total = filled(work, 0.0)
        for i in range(1, 6):
            total += _ERROR[i] * load(work, (STAGES + i) * rows + row)
        store(error, row, h * total)
    return True


@subroutine
def dense_output(stepper: Stepper, action: Action, back: float, out: Array) -> None:
    """The block at the time `back` before the end of the step just taken, which is now in Z.

    That step must have been by Taylor's series, on a single panel.
    """
    work, rows, h = stepper.work, len(out), action.state[STEP]
    share = 1.0 - back / h
    rise, bulge = share**2 * (3.0 - 2.0 * share), (share * (1.0 - share)) ** 2
    last_weight = share**2 * (share - 1.0) + bulge * _BULGE[4]
    for row in range(rows):
        rest = last_weight * load(work, _LAST_REMAINDER * rows + row)
        for i in range(4):
            weight = (rise - 1.0) * _MATRIX[5, 1 + i] + bulge * _BULGE[i]
            rest += weight * load(work, (STAGES + 1 + i) * rows + row)
        unit = load(stepper.units, row) if stepper.clock.has_units else 1.0
        linear = unit * integral_again(action, share, row, rows) - load(
            work, _WHOLE_LINEAR * rows + row
        )
        store(out, row, load(work, Z * rows + row) + (linear + h * rest))


@inlined
def remainder_at_middle(stepper: Stepper, h: float, i: int) -> float:
    """What the linear part leaves out of state i: a cubic with known slopes at both ends."""
    work = stepper.work
    whole = block(work, NEXT)[i, 0] - block(work, Z)[i, 0] - block(work, _WHOLE_LINEAR)[i, 0]
    return whole / 2 - h * block(work, _LAST_REMAINDER)[i, 0] / 8
