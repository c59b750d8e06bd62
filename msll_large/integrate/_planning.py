"""The size and the scheme of each step.

The *reach* of a step is |hJ|. Under "auto", steps are by lldp45 until their reach is more than that
is stable for, and beyond by exprb43 or radau, whichever is cheaper (see _choice).
"""

import math

import numpy as np

from msll_large._native.callback import call
from msll_large._native.jit import inlined
from msll_large._native.lanes import LANES, lane, load
from msll_large._typing import Array
from msll_large.expm import _action
from msll_large.expm._action import Action
from msll_large.expm._series import TAYLOR_REACH
from msll_large.integrate._stepper import (
    F,
    Stepper,
    Z,
    block,
)
from msll_large.integrate.schemes._table import AUTO, ETDRK4, EXPRB43, LLDP45, PROPERTIES, RADAU

_SAFETY, _MIN_FACTOR, _MAX_FACTOR = 0.9, 0.2, 6.0
_MAX_SPECTRAL_FACTOR = 2.0  # the error of etdrk4 may rise abruptly, as its stability ends
_STRETCH = 1.08  # a step may grow by this much to reach a stop
_CUT_SHORT = 0.3  # of its proposal: a step so shortened by a stop says little of the next
_STIFF = 2.5  # the reach from which lldp45 is held back by stability
# A product by an operator costs an evaluation, so a stiff step pays only from this reach on. Under
# it, explicit steps keep within the second, and wait so many times longer for another try.
_OPERATOR_STIFF, _OPERATOR_STABLE, _OPERATOR_PATIENCE = 14.0, 3.5, 4
_SUSPECT = 0.3  # the reach from which stiffness may already be what limits its accuracy
_FIRST_PATIENCE, _PATIENCE = 3, 16  # steps to stay with lldp45 before a stiff one is tried (again)
_MANY_STEPS = 50  # to the next stop; from there on, high order may pay without any stiffness
_ROUNDING = 1 + 1e-9
_AFTER_DIVERGENCE = 0.35  # the factor for a step whose iteration has failed
_KEPT_GROWTH = 2.0  # a step that could grow by less stays, if that saves a factorisation
_MAX_COUNTED_REACH = 1e18
# The shortest first step, as a share of the way to the next stop, and of the time.
_FIRST_OF_DISTANCE, _FIRST_OF_TIME = 1e-6, 1e-12


@inlined
def _first_step(stepper: Stepper, distance: float, radius: float) -> float:
    """A share of the time in which the state or a perturbation changes by its size."""
    state, rates = block(stepper.work, Z), block(stepper.work, F)
    size = speed = 0.0
    for i in range(stepper.size):
        size = max(size, abs(lane(load(state, i), 0)))
        speed = max(speed, abs(lane(load(rates, i), 0)))
    h = 2.0 / radius
    if size > 0.0 and speed > 0.0:
        moving = max(stepper.control.inertia * size / speed, _FIRST_OF_DISTANCE * distance)
        h = moving if stepper.scheme == RADAU else min(h, moving)
    h = min(stepper.control.max_step, stepper.control.safe_share * h)
    return max(h, _FIRST_OF_TIME * abs(stepper.clock.time))


@inlined
def _stiff_reach(stepper: Stepper) -> float:
    return _OPERATOR_STIFF if stepper.program.product and not stepper.control.fixed_step else _STIFF


@inlined
def _scheme_for(stepper: Stepper, action: Action, h: float, reach: float) -> int:
    clock = stepper.clock
    if stepper.scheme != AUTO:
        return stepper.scheme
    if action.matrix.product and action.backend == _action.PLUG_IN:
        return EXPRB43
    # Beyond Taylor's series, an explicit step would need dense exponentials.
    is_dear = reach > TAYLOR_REACH and action.backend == _action.VAN_LOAN and stepper.size > LANES
    is_due = clock.patience <= 0 and (reach > _stiff_reach(stepper) or h > clock.break_even)
    if not (is_due or is_dear):
        return LLDP45
    if reach > clock.radau_from and not clock.collocation:
        clock.radau_from = np.inf  # which stays if Python fails
        call(stepper.consider_radau, int(min(reach + 1.0, _MAX_COUNTED_REACH)), 0, 0)
    is_ready = clock.collocation and not clock.has_units
    if is_ready and reach > clock.radau_from:
        return RADAU
    return EXPRB43 if is_due and reach > _STIFF else LLDP45


@inlined
def _passing_reach(stepper: Stepper, action: Action, radius: float) -> float:
    """How far an explicit step may go past samples: 0 unless it is by Taylor's series."""
    explicit = stepper.scheme == AUTO or (stepper.scheme == LLDP45 and not action.matrix.product)
    if not explicit or stepper.panels > 1 or action.backend == _action.PLUG_IN:
        return 0.0
    # A datum may weigh a state that has decayed far more than the error norm does.
    return 0.99 * _STIFF * stepper.control.safe_share / radius


@inlined
def _target(stepper: Stepper, stops: Array, limit: float) -> float:
    """The last of the stops within the limit and the proposed step; or else the first."""
    furthest, count = min(stepper.clock.proposal, limit), 1
    while count < len(stops) and stops[count] - stepper.clock.time <= furthest:
        count += 1
    return min(stops[count - 1], stepper.clock.until)


@inlined
def _step_size(stepper: Stepper, distance: float, may_stretch: bool) -> float:
    """Near the proposal, such that equal steps cover the distance."""
    fixed, proposal = stepper.control.fixed_step, stepper.clock.proposal
    if fixed:
        return distance if distance < _ROUNDING * fixed else fixed
    return distance / np.ceil(distance / (_STRETCH * proposal if may_stretch else proposal))


@inlined
def next_proposal(stepper: Stepper, scheme: int, h: float, error: float, rejections: int) -> float:
    proposal, clock = stepper.clock.proposal, stepper.clock
    factor = _SAFETY * math.pow(error + 1e-30, -1.0 / PROPERTIES[scheme].error_power)
    if scheme == RADAU:
        factor = min(factor, clock.newton_growth) if error < np.inf else _AFTER_DIVERGENCE
        if clock.factored_step and error <= 1.0 and factor < _KEPT_GROWTH:
            factor = 1.0
    wanted = h * max(factor, _MIN_FACTOR)
    if not error <= 1.0:
        return wanted
    most = _MAX_SPECTRAL_FACTOR if scheme == ETDRK4 else _MAX_FACTOR
    wanted = min(wanted, h if rejections else max(most * h, proposal))
    return max(wanted, proposal) if h < _CUT_SHORT * proposal else wanted


@inlined
def probe_stiffness(stepper: Stepper, distance: float, radius: float) -> float:
    """Now and then, try a long implicit step for explicit ones. Returns the one replaced, or 0."""
    clock, proposal = stepper.clock, stepper.clock.proposal
    is_due = stepper.scheme == AUTO and not stepper.control.fixed_step and clock.patience <= 0
    stiff = _stiff_reach(stepper)
    if not is_due or proposal * radius >= stiff or proposal > clock.break_even:
        return 0.0
    if proposal * radius > _SUSPECT and distance * radius > min(2 * stiff, stiff + _STIFF):
        clock.proposal = 2 * stiff / radius
    break_even = clock.radau_cost * proposal
    if distance > _MANY_STEPS * proposal and break_even * radius > clock.radau_from:
        clock.break_even = break_even
        clock.proposal = max(clock.proposal, 2 * break_even)
    return proposal if clock.proposal > proposal else 0.0


@inlined
def propose_first(stepper: Stepper, distance: float, radius: float) -> None:
    clock, fixed = stepper.clock, stepper.control.fixed_step
    clock.patience = 0 if fixed else _FIRST_PATIENCE
    clock.proposal = fixed or _first_step(stepper, distance, radius)
    clock.factored_step, clock.break_even = 0.0, np.inf


@inlined
def propose_after_failure(
    stepper: Stepper, scheme: int, wanted: float, radius: float, explicit: float
) -> None:
    """A stiff step that would no longer pay gives way to `explicit`, if one was set aside."""
    clock = stepper.clock
    if scheme >= EXPRB43 and wanted * radius < _stiff_reach(stepper) and wanted < clock.break_even:
        clock.patience = _PATIENCE * (_OPERATOR_PATIENCE if stepper.program.product else 1)
        clock.break_even, wanted = np.inf, explicit or wanted
    clock.proposal = min(wanted, stepper.control.max_step)


@inlined
def plan_trial(
    stepper: Stepper, action: Action, stops: Array, radius: float, is_first: bool
) -> tuple[int, float, float, bool]:
    """Its scheme, length and end, and whether a guard has cut it short."""
    clock = stepper.clock
    target = _target(stepper, stops, _passing_reach(stepper, action, radius))
    distance = target - clock.time
    h = _step_size(stepper, distance, is_first)
    is_capped = clock.longest < h
    h = clock.longest if is_capped else h
    scheme, clock.passes = _scheme_for(stepper, action, h, h * radius), 0.0
    is_plain = scheme == LLDP45 and stepper.scheme == AUTO and stepper.program.product
    if is_plain and not stepper.control.fixed_step and h * radius > _OPERATOR_STABLE:
        h = min(h, distance / np.ceil(distance * radius / _OPERATOR_STABLE))
        clock.proposal = min(clock.proposal, _OPERATOR_STABLE / radius)
    if scheme == RADAU and h == distance and _target(stepper, stops, np.inf) > stops[0]:
        target = _target(stepper, stops, np.inf)
        h = distance = clock.passes = target - clock.time
    return scheme, h, target if h == distance else clock.time + h, is_capped
