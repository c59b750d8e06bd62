"""The errors of a step that no shorter step would cure.

- From zero, a state may rise as any power of h, and its relative error, or that of its
  sensitivities, then does not fall with h. But once the step is negligible beside what follows,
  so is that error.
- A state can be no more exact than the rounding of the time allows.
"""

import math

from msll_large._native.jit import inlined, subroutine
from msll_large.integrate._stepper import ERROR, NEXT, F, Stepper, Z, block

NONE_EXEMPT = -1.0
_AT_REST = 1e-90
_TELLING, _GRAINY = 0.1, 1e-6  # of a tolerance, and of a step
_ROUGH = 0.3  # of its rise: an error that leaves a state its order of magnitude
_RESTING_SHARE = 1e-3  # of rtol times the longest step: negligible, even beside states that move
_TIME_ROUNDING, _MOST_TIME_ROUNDING = 4e-15, 1e-3


@inlined
def _is_resting(stepper: Stepper, i: int) -> bool:
    work = stepper.work
    return bool(block(work, Z)[i, 0] == 0.0 and not abs(block(work, F)[i, 0]) > _AT_REST)


@subroutine
def exempt_futile(stepper: Stepper, h: float, distance: float) -> float:
    """`distance` is that to the next stop. Takes the weights of such states away, and returns the
    least that the step's error is to count as, or NONE_EXEMPT.
    """
    norm, state, after = stepper.norm, block(stepper.work, Z), block(stepper.work, NEXT)
    resting, rtol = 0, norm.tolerances.rtol
    for i in range(stepper.size):
        resting += _is_resting(stepper, i)
    share = 0.1 * math.sqrt(rtol) if resting == stepper.size else _RESTING_SHARE * rtol
    is_negligible, least = h <= share * min(stepper.control.max_step, distance), NONE_EXEMPT
    of_time = min(_TIME_ROUNDING * abs(stepper.clock.time) / h, _MOST_TIME_ROUNDING)
    is_grainy = of_time > _GRAINY and len(stepper.program.drift) > 0  # for the sensitivities too
    for i in range(stepper.size):
        error = abs(block(stepper.work, ERROR)[i, 0])
        is_rough = state[i, 0] == 0.0 and error <= _ROUGH * abs(after[i, 0])
        if is_negligible and (is_rough or _is_resting(stepper, i)):
            least = 1.0
        elif error <= of_time * abs(after[i, 0] - state[i, 0]) and (
            error * norm.weights[i] > _TELLING or is_grainy
        ):
            least = max(least, 0.0)
        else:
            continue
        norm.weights[i] = norm.sensitivity_weights[i] = 0.0
    return least
