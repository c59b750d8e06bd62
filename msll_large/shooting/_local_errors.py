"""What the steps' own error estimates say of a point's accuracy."""

import math

from msll_large._policy import Policy
from msll_large.optimize._interfaces import ErrorLevel
from msll_large.shooting._point import Point

# Of a tolerance: errors so far under it are none, as where the model is linear.
_NEGLIGIBLE = 1e-4
_USUAL_SHARE = 0.3  # of its tolerance, which a step uses if nothing else keeps it short


def error_levels(policy: Policy, point: Point) -> tuple[ErrorLevel, ErrorLevel]:
    """Of the states, and of the sensitivities."""
    state, sensitivities, steps = _sums(point)
    rtol, sensitivity_rtol = point.accuracy.rtol, point.accuracy.sensitivity_rtol
    unseen = policy.backend_share(rtol) * steps
    # In a relaxation jump, sensitivities swell and shrink again by orders of magnitude, and their
    # errors stay.
    may_swell = any(piece.work.stiff_steps for piece in point.pieces)
    bound = math.inf if may_swell else sensitivities + unseen * sensitivity_rtol
    return (
        ErrorLevel(state + _NEGLIGIBLE * steps * rtol, rtol, state + unseen * rtol, steps),
        ErrorLevel(sensitivities + _NEGLIGIBLE * steps * sensitivity_rtol, None, bound, steps),
    )


def finer_tolerances(policy: Policy, point: Point) -> tuple[float, float]:
    """For the states and the sensitivities. They are under the errors that were reached, since a
    tolerance changes nothing where close samples, or the other one, keep the steps short.
    """
    state, sensitivities, steps = _sums(point)

    def under(tolerance: float, errors: float) -> float:
        reached = errors / (_USUAL_SHARE * steps)
        binding = min(reached, tolerance) if reached > _NEGLIGIBLE * tolerance else tolerance
        return binding / policy.check_refinement

    return under(point.rtol, state), under(point.accuracy.sensitivity_rtol, sensitivities)


def _sums(point: Point) -> tuple[float, float, int]:
    """The summed errors and the number of steps, each of the experiment that has most."""
    state = max(piece.local_errors.state for piece in point.pieces)
    # ll2 estimates none for the sensitivities, whose order is half that of the states.
    sensitivities = max(piece.local_errors.sensitivities for piece in point.pieces) or state**0.5
    return state, sensitivities, max(1, *(piece.work.steps for piece in point.pieces))
