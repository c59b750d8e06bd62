"""What step control knows of each scheme, and the way to its step."""

import numpy as np

from msll_large._native.jit import inlined
from msll_large._typing import Array
from msll_large.expm._action import Action
from msll_large.integrate._stepper import NEXT, F, Stepper, Z, block, phi
from msll_large.integrate.schemes import _lldp45, _rosenbrock
from msll_large.integrate.schemes._rosenbrock import HALF

LL2, LLDP45, EXPRB43, AUTO = range(4)
SCHEMES = {"auto": AUTO, "ll2": LL2, "lldp45": LLDP45, "exprb43": EXPRB43}

#: A row for each scheme, by its number.
PROPERTIES = np.array(
    [
        (3, 4, 1.0, False, False),
        (5, 1, 1.0, True, False),
        # Its estimate for the sensitivities is of order 2, and its solution of order 3.
        (4, 4, 0.75, False, True),
    ],
    np.dtype(
        [
            ("error_power", "i8"),  # the error estimate goes with this power of the step
            ("highest_phi", "i8"),
            ("sensitivity_power", "f8"),  # of their tolerance, which their estimate is held to
            ("leaves_rate", "?"),  # whether RATE then holds R at the step's end
            ("leaves_half", "?"),  # whether HALF_LINEAR then holds the first half's linear part
        ],
        align=True,
    ),
)


@inlined
def step(scheme: int, stepper: Stepper, action: Action, h: float) -> bool:
    """From Z and F to NEXT and ERROR. False if the model or the backend failed."""
    if scheme == LLDP45:
        return _lldp45.step(stepper, action, h)
    if scheme == EXPRB43:
        return _rosenbrock.exprb43_step(stepper, action, h)
    return _rosenbrock.ll2_step(stepper, action, h)


@inlined
def middle_and_end(scheme: int, stepper: Stepper, action: Action, h: float, out: Array) -> bool:
    """The states at the middle and at the end of the step just taken, one after the other."""
    work, size, half = stepper.work, stepper.size, _rosenbrock.HALF_LINEAR
    if not PROPERTIES[scheme].leaves_half and not phi(
        stepper, action, h, block(work, F), HALF, half
    ):
        return False
    for i in range(size):
        if scheme == LLDP45:
            rest = _lldp45.remainder_at_middle(stepper, h, i)
        else:
            rest = _rosenbrock.remainder_at_middle(stepper, i)
        out[i] = block(work, Z)[i, 0] + block(work, half)[i, 0] + rest
        out[size + i] = block(work, NEXT)[i, 0]
    return True
