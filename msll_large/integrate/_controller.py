"""Step control: the size and the scheme of each step, up to the next stop.

The *reach* of a step is |hJ|. Under "auto", steps are by lldp45 until their reach is more than that
is stable for, and beyond by exprb43 or radau, whichever is cheaper (see _choice).
"""

import math

import numpy as np

from msll_large._native.callback import call
from msll_large._native.jit import inlined, subroutine
from msll_large._native.lanes import LANES, lane, load
from msll_large._native.runs import add_scaled
from msll_large._typing import Array
from msll_large.expm import _action
from msll_large.expm._action import Action
from msll_large.expm._series import TAYLOR_REACH
from msll_large.integrate._futile import NONE_EXEMPT, exempt_futile
from msll_large.integrate._norm import error_norms, set_weights
from msll_large.integrate._stepper import (
    ERROR,
    NEXT,
    RATE,
    F,
    Stepper,
    Z,
    block,
    copy_block,
    evaluation_work,
    freeze_entries,
    is_finite,
    rate,
)
from msll_large.integrate._units import choose_units
from msll_large.integrate._watch import ACCEPT, FAILED, JUMPED, arrive, inspect
from msll_large.integrate.schemes import _table
from msll_large.integrate.schemes._table import AUTO, ETDRK4, EXPRB43, LLDP45, PROPERTIES, RADAU
from msll_large.model._program import FREEZE

DONE, NOT_FINITE, STEP_TOO_SMALL, TOO_MANY_STEPS, WANTS_FACTOR = range(5)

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
_MAX_REJECTIONS = 50
_WILD_ERROR = 1e3
_MAX_STAGES = 6  # evaluations of the model in a step
# The shortest steps: the first as a share of the way to the next stop, and of the time; and any.
_FIRST_OF_DISTANCE, _FIRST_OF_TIME, _LEAST_OF_TIME = 1e-6, 1e-12, 1e-15
_MAX_FIXED_REACH = 1e13  # beyond, a Krylov method's error exceeds the state, and none would see it
_ROUNDING = 1 + 1e-9
_AFTER_DIVERGENCE = 0.35  # the factor for a step whose iteration has failed
_KEPT_GROWTH = 2.0  # a step that could grow by less stays, if that saves a factorisation
_MAX_COUNTED_REACH = 1e18


@inlined
def _linearize(stepper: Stepper, action: Action) -> bool:
    """Find F and freeze J at the present point."""
    program, rates = stepper.program, block(stepper.work, F)
    stepper.clock.continues = stepper.clock.has_rate
    if stepper.clock.has_rate:
        copy_block(stepper, F, RATE)
    elif not rate(stepper, 0.0, block(stepper.work, Z), rates):
        return False
    stepper.clock.has_rate = stepper.clock.has_units = False
    if program.product and stepper.scheme != ETDRK4 and call(program.callback, FREEZE, 0, 0):
        return False
    freeze_entries(stepper, action)
    if len(stepper.units) and not stepper.clock.collocation:
        if not stepper.clock.proposal:  # the peaks are not known yet
            _weigh_ahead(stepper, 0.0, True, 1.0)
        stepper.clock.has_units = choose_units(stepper.norm, action.matrix, stepper.units)
    return is_finite(stepper, rates)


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
def _prepare(stepper: Stepper, action: Action, scheme: int, h: float) -> int:
    """lldp45 keeps its order with any matrix for J. A product by an operator costs as much as an
    evaluation, so "auto" takes zero for it, which leaves the plain Dormand-Prince pair.
    """
    if not PROPERTIES[scheme].highest_phi:
        return _action.READY
    if action.matrix.product and stepper.scheme == AUTO and scheme == LLDP45:
        return _action.prepare_as_zero(action, h)
    return _action.prepare(action, h, PROPERTIES[scheme].highest_phi)


@inlined
def _sensitivity_rtol(stepper: Stepper, scheme: int) -> float:
    rtol, power = stepper.norm.tolerances.sensitivity_rtol, PROPERTIES[scheme].sensitivity_power
    return rtol if power == 1.0 else rtol**power


@inlined
def _weigh_ahead(stepper: Stepper, h: float, accepted: bool, sensitivity_rtol: float) -> None:
    """Set the weights from an Euler step, where there is no trial to set them from."""
    state, ahead = block(stepper.work, Z), block(stepper.work, NEXT)
    add_scaled(ahead, state, h, block(stepper.work, F))
    set_weights(stepper.norm, state, ahead, accepted, sensitivity_rtol)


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
def _errors_of_step(
    stepper: Stepper, action: Action, scheme: int, h: float, distance: float, is_first: bool
) -> tuple[float, float]:
    """Try a step, for which the backend is prepared. Returns the error norms of the state and of
    the sensitivities; infinite if it failed.
    """
    if not _table.step(scheme, stepper, action, h, not is_first):
        return np.inf, np.inf
    work, sensitivity_rtol = stepper.work, _sensitivity_rtol(stepper, scheme)
    set_weights(stepper.norm, block(work, Z), block(work, NEXT), is_first, sensitivity_rtol)
    state, sensitivities = error_norms(stepper.norm, block(work, ERROR))
    if 1.0 < max(state, sensitivities) < np.inf:
        least = exempt_futile(stepper, h, distance)
        if least != NONE_EXEMPT:
            state, sensitivities = error_norms(stepper.norm, block(work, ERROR))
            set_weights(stepper.norm, block(work, Z), block(work, NEXT), False, sensitivity_rtol)
            return max(state, least), max(sensitivities, least)
    return state, sensitivities


@inlined
def _next_proposal(stepper: Stepper, scheme: int, h: float, error: float, rejections: int) -> float:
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
def _probe_stiffness(stepper: Stepper, distance: float, radius: float) -> float:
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
def _measure(stepper: Stepper, action: Action, distance: float) -> float:
    """A bound on the spectral radius of what limits an explicit step."""
    control, clock = stepper.control, stepper.clock
    if stepper.scheme == ETDRK4:
        return control.radius
    radius = _action.measure(
        action, min(control.fixed_step or clock.proposal or distance, distance)
    )
    if stepper.program.product:  # estimated when J was frozen
        radius = action.state[_action.RADIUS] = stepper.program.slots[-1]
    return radius / control.inertia


@inlined
def _begin(stepper: Stepper, distance: float, radius: float) -> None:
    """At a start, or after a jump."""
    clock, fixed = stepper.clock, stepper.control.fixed_step
    clock.patience = 0 if fixed else _FIRST_PATIENCE
    clock.proposal = fixed or _first_step(stepper, distance, radius)
    clock.factored_step, clock.break_even = 0.0, np.inf
    rtol = stepper.norm.tolerances.sensitivity_rtol
    _weigh_ahead(stepper, min(clock.proposal, distance) / stepper.control.inertia, True, rtol)


@inlined
def _count(stepper: Stepper, scheme: int, state_error: float, sensitivity_error: float) -> None:
    counts = stepper.counts
    counts.steps += 1
    counts.state_errors += state_error * stepper.norm.tolerances.rtol
    # An estimate of too low an order is converted as its tolerance was.
    estimate = sensitivity_error * _sensitivity_rtol(stepper, scheme)
    power = PROPERTIES[scheme].sensitivity_power
    counts.sensitivity_errors += estimate if power == 1.0 else estimate ** (1.0 / power)
    if scheme >= EXPRB43:
        counts.stiff_steps += 1
    if scheme == RADAU:
        counts.radau_steps += 1
    if scheme == ETDRK4:
        counts.etdrk4_steps += 1


@inlined
def _accept(stepper: Stepper, scheme: int, end: float, steps: Array) -> None:
    after, row = block(stepper.work, NEXT), stepper.counts.steps
    if row < len(steps):
        steps[row, 0] = end
        for i in range(stepper.size):
            steps[row, 1 + i] = stepper.middle[i]
            steps[row, 1 + stepper.size + i] = after[i, 0]
    copy_block(stepper, Z, NEXT)
    stepper.clock.time = end
    stepper.clock.has_rate = PROPERTIES[scheme].leaves_rate
    stepper.clock.patience -= 1


@subroutine
def advance(stepper: Stepper, action: Action, stops: Array, steps: Array) -> int:
    """Take steps until stops[0], noting each in `steps` (see Path) while that has room.

    The last may go on to one of the other `stops`, which dense output then serves.
    """
    clock, counts, fixed = stepper.clock, stepper.counts, stepper.control.fixed_step
    while clock.time < stops[0]:
        target, distance = stops[0], stops[0] - clock.time
        if not _linearize(stepper, action):
            return NOT_FINITE
        radius = _measure(stepper, action, distance)
        if not radius < np.inf:
            return NOT_FINITE
        if not clock.proposal:
            _begin(stepper, distance, radius)
        explicit_proposal = _probe_stiffness(stepper, distance, radius)

        h, scheme, verdict = 0.0, AUTO, ACCEPT
        state_error = sensitivity_error = 0.0
        for rejections in range(_MAX_REJECTIONS + 2):
            _action.allow_interrupt(
                action, _MAX_STAGES * evaluation_work(stepper.program, stepper.panels)
            )
            clock.steps_left -= 1
            if clock.steps_left < 0:
                return TOO_MANY_STEPS
            if rejections > _MAX_REJECTIONS or clock.proposal < _LEAST_OF_TIME * abs(clock.time):
                return STEP_TOO_SMALL
            target = _target(stepper, stops, _passing_reach(stepper, action, radius))
            distance = target - clock.time
            h = _step_size(stepper, distance, not rejections)
            is_capped = clock.longest < h
            h = clock.longest if is_capped else h
            scheme, clock.passes = _scheme_for(stepper, action, h, h * radius), 0.0
            is_plain = scheme == LLDP45 and stepper.scheme == AUTO and stepper.program.product
            if is_plain and not fixed and h * radius > _OPERATOR_STABLE:
                h = min(h, distance / np.ceil(distance * radius / _OPERATOR_STABLE))
                clock.proposal = min(clock.proposal, _OPERATOR_STABLE / radius)
            if scheme == RADAU and h == distance and _target(stepper, stops, np.inf) > stops[0]:
                target = _target(stepper, stops, np.inf)
                h = distance = clock.passes = target - clock.time
            status = _prepare(stepper, action, scheme, h)
            if status == _action.WANTS_FACTOR:
                return WANTS_FACTOR
            state_error = sensitivity_error = np.inf
            if status == _action.READY:
                state_error, sensitivity_error = _errors_of_step(
                    stepper, action, scheme, h, stops[0] - clock.time, not rejections
                )
            error = max(state_error, sensitivity_error)
            uses_backend = PROPERTIES[scheme].highest_phi > 0
            if fixed:
                is_lost = action.backend != _action.VAN_LOAN and h * radius > _MAX_FIXED_REACH
                if error == np.inf or (is_lost and uses_backend):
                    return NOT_FINITE
            elif error > 1.0:
                counts.rejected_steps += 1
                wanted = _next_proposal(stepper, scheme, h, error, rejections)
                if error >= _WILD_ERROR:  # such a trial is to leave no trace in the weights
                    ahead = wanted / _WILD_ERROR / stepper.control.inertia
                    _weigh_ahead(stepper, ahead, False, _sensitivity_rtol(stepper, scheme))
                is_short = wanted * radius < _stiff_reach(stepper) and wanted < clock.break_even
                if scheme >= EXPRB43 and is_short:
                    clock.patience, clock.break_even = _PATIENCE, np.inf
                    clock.patience *= _OPERATOR_PATIENCE if stepper.program.product else 1
                    wanted = explicit_proposal or wanted
                clock.proposal = min(wanted, stepper.control.max_step)
                continue
            elif not is_capped:
                wanted = _next_proposal(stepper, scheme, h, error, rejections)
                clock.proposal = min(wanted, stepper.control.max_step)

            needs_middle = uses_backend and (stepper.locates or counts.steps < len(steps))
            if needs_middle and not _table.find_middle(scheme, stepper, action, h):
                return NOT_FINITE
            verdict = inspect(stepper, h) if stepper.watch else ACCEPT
            if verdict == FAILED:
                return NOT_FINITE
            if verdict == ACCEPT or verdict == JUMPED:  # noqa: SIM109
                break
        if verdict == JUMPED:
            continue
        _accept(stepper, scheme, target if h == distance else clock.time + h, steps)
        _count(stepper, scheme, state_error, sensitivity_error)
        if stepper.watch and not arrive(stepper):
            return NOT_FINITE
    return DONE
