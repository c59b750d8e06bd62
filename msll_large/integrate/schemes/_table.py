"""What step control knows of each scheme, and the way to its step."""

import numpy as np

from msll_large._native.jit import deferred, inlined
from msll_large.expm._action import Action
from msll_large.integrate._stepper import F, Stepper, Z, block, phi
from msll_large.integrate.schemes import _lldp45, _rosenbrock
from msll_large.integrate.schemes._etdrk4 import step as etdrk4_step
from msll_large.integrate.schemes._radau import step as radau_step
from msll_large.integrate.schemes._rosenbrock import HALF

LL2, LLDP45, EXPRB43, RADAU, ETDRK4, AUTO = range(6)
SCHEMES = {
    "auto": AUTO, "ll2": LL2, "lldp45": LLDP45, "exprb43": EXPRB43, "radau": RADAU,
    "etdrk4": ETDRK4,
}  # fmt: skip

#: A row for each scheme, by its number.
PROPERTIES = np.array(
    [
        (3, 4, 1.0, False, False),
        (5, 1, 1.0, True, False),
        # Its estimate for the sensitivities is of order 2, and its solution of order 3.
        (4, 4, 0.75, False, True),
        (8, 0, 1.0, False, False),
        (4, 0, 1.0, True, False),
    ],
    np.dtype(
        [
            ("error_power", "i8"),  # the error estimate goes with this power of the step
            ("highest_phi", "i8"),  # 0 if it uses no backend
            ("sensitivity_power", "f8"),  # of their tolerance, which their estimate is held to
            ("leaves_rate", "?"),  # whether RATE then holds R at the step's end
            ("leaves_half", "?"),  # whether HALF_LINEAR then holds the first half's linear part
        ],
        align=True,
    ),
)


@deferred(bool, "the exponential Rosenbrock schemes")
def rosenbrock_step(scheme: int, stepper: Stepper, action: Action, h: float) -> bool:
    if scheme == EXPRB43:
        return _rosenbrock.exprb43_step(stepper, action, h)
    return _rosenbrock.ll2_step(stepper, action, h)


@inlined
def step(scheme: int, stepper: Stepper, action: Action, h: float, is_retry: bool) -> bool:
    """From Z and F to NEXT and ERROR. False if the model, the backend or an iteration failed."""
    if scheme == LLDP45:
        return _lldp45.step(stepper, action, h)
    if scheme == RADAU:
        return radau_step(stepper, action.matrix.values, action.series.work_meter, h, is_retry)
    if scheme == ETDRK4:
        return etdrk4_step(stepper, h, is_retry)
    return rosenbrock_step(scheme, stepper, action, h)


@deferred(bool, "the interpolation of steps")
def find_middle(scheme: int, stepper: Stepper, action: Action, h: float) -> bool:
    """Fill `Stepper.middle` for the step just taken, by a scheme that uses a backend."""
    work, half = stepper.work, _rosenbrock.HALF_LINEAR
    if not PROPERTIES[scheme].leaves_half and not phi(
        stepper, action, h, block(work, F), HALF, half
    ):
        return False
    for i in range(stepper.size):
        if scheme == LLDP45:
            rest = _lldp45.remainder_at_middle(stepper, h, i)
        else:
            rest = _rosenbrock.remainder_at_middle(stepper, i)
        stepper.middle[i] = block(work, Z)[i, 0] + block(work, half)[i, 0] + rest
    return True
