"""Step control: trials, each accepted or rejected by its error, up to the next stop."""

import numpy as np

from msll_large._native.callback import call
from msll_large._native.jit import inlined, subroutine
from msll_large._native.runs import add_scaled
from msll_large._typing import Array
from msll_large.expm import _action
from msll_large.expm._action import Action
from msll_large.integrate._futile import NONE_EXEMPT, exempt_futile
from msll_large.integrate._norm import error_norms, set_weights
from msll_large.integrate._planning import (
    next_proposal,
    plan_trial,
    probe_stiffness,
    propose_after_failure,
    propose_first,
)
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

_MAX_REJECTIONS = 50
_WILD_ERROR = 1e3
_MAX_STAGES = 6  # evaluations of the model in a step
_LEAST_OF_TIME = 1e-15  # the shortest step
_MAX_FIXED_REACH = 1e13  # beyond, a Krylov method's error exceeds the state, and none would see it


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
    propose_first(stepper, distance, radius)
    rtol = stepper.norm.tolerances.sensitivity_rtol
    _weigh_ahead(
        stepper, min(stepper.clock.proposal, distance) / stepper.control.inertia, True, rtol
    )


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
        distance = stops[0] - clock.time
        if not _linearize(stepper, action):
            return NOT_FINITE
        radius = _measure(stepper, action, distance)
        if not radius < np.inf:
            return NOT_FINITE
        if not clock.proposal:
            _begin(stepper, distance, radius)
        explicit_proposal = probe_stiffness(stepper, distance, radius)

        h, end, scheme, verdict = 0.0, 0.0, AUTO, ACCEPT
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
            scheme, h, end, is_capped = plan_trial(stepper, action, stops, radius, not rejections)
            status = _prepare(stepper, action, scheme, h)
            if status == _action.WANTS_FACTOR:
                return WANTS_FACTOR
            state_error = sensitivity_error = np.inf
            if status == _action.READY:
                state_error, sensitivity_error = _errors_of_step(
                    stepper, action, scheme, h, distance, not rejections
                )
            error = max(state_error, sensitivity_error)
            uses_backend = PROPERTIES[scheme].highest_phi > 0
            if fixed:
                is_lost = action.backend != _action.VAN_LOAN and h * radius > _MAX_FIXED_REACH
                if error == np.inf or (is_lost and uses_backend):
                    return NOT_FINITE
            elif error > 1.0:
                counts.rejected_steps += 1
                wanted = next_proposal(stepper, scheme, h, error, rejections)
                if error >= _WILD_ERROR:  # such a trial is to leave no trace in the weights
                    ahead = wanted / _WILD_ERROR / stepper.control.inertia
                    _weigh_ahead(stepper, ahead, False, _sensitivity_rtol(stepper, scheme))
                propose_after_failure(stepper, scheme, wanted, radius, explicit_proposal)
                continue
            elif not is_capped:
                wanted = next_proposal(stepper, scheme, h, error, rejections)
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
        _accept(stepper, scheme, end, steps)
        _count(stepper, scheme, state_error, sensitivity_error)
        if stepper.watch and not arrive(stepper):
            return NOT_FINITE
    return DONE
