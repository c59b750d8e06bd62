"""Step control: the size and the scheme of each step, up to the next stop."""

import math

import numpy as np

from msll_large._native.callback import call
from msll_large._native.jit import inlined, subroutine
from msll_large._native.lanes import lane, largest, load
from msll_large._native.runs import add_scaled, copy
from msll_large._typing import Array
from msll_large.expm import _action
from msll_large.expm._action import Action
from msll_large.integrate import _stepper as s
from msll_large.integrate._schemes import lldp45, note_states, rosenbrock
from msll_large.integrate._stepper import Stepper, block
from msll_large.model._program import FREEZE

DONE, NOT_FINITE, STEP_TOO_SMALL, TOO_MANY_STEPS, WANTS_FACTOR = range(5)

_SAFETY, _MIN_FACTOR, _MAX_FACTOR = 0.9, 0.2, 6.0
_STRETCH = 1.08  # a step may grow by this much to reach a stop
_STIFF = 2.5  # the |hJ| from which lldp45 is held back by stability
_SUSPECT = 0.3  # the |hJ| from which stiffness may already be what limits its accuracy
_PATIENCE = 16  # steps to stay with lldp45 before exprb43 is tried (again)
_MAX_REJECTIONS = 50
_STAGES = 6  # the most evaluations of the model in a step


@inlined
def _linearize(stepper: Stepper, action: Action) -> bool:
    """Find F and freeze J at the present point. After lldp45 they are at hand already."""
    program, rates = stepper.program, block(stepper.work, s.F)
    if stepper.clock[s.FRESH]:
        copy(rates, block(stepper.work, s.RATE))
    elif not s.rate(stepper, 0.0, block(stepper.work, s.Z), rates):
        return False
    stepper.clock[s.FRESH] = False
    if program.product:
        call(program.callback, FREEZE, 0, 0)
    for entry in range(np.uint64(len(action.matrix.values))):
        action.matrix.values[entry] = program.slots[program.by_state.slots[entry]]
    check = 0.0 * load(rates, 0)
    for row in range(len(rates)):
        check += 0.0 * load(rates, row)
    return largest(check) == 0.0


@inlined
def _first_step(stepper: Stepper, distance: float, radius: float) -> float:
    """A share of the time in which the state or a perturbation changes by its size."""
    state, rates = block(stepper.work, s.Z), block(stepper.work, s.F)
    size = speed = 0.0
    for i in range(stepper.sizes.shape[1]):
        size = max(size, abs(lane(load(state, i), 0)))
        speed = max(speed, abs(lane(load(rates, i), 0)))
    h = 2.0 / radius
    if size > 0.0 and speed > 0.0:
        h = min(h, max(size / speed, 1e-6 * distance))
    h = min(stepper.settings[s.MAX_STEP], stepper.settings[s.SAFE_SHARE] * h)
    return max(h, 1e-12 * abs(stepper.clock[s.TIME]))


@inlined
def _leaves_rest(stepper: Stepper, h: float) -> bool:
    """From zero with zero speed, the state rises as a power of h, and its relative error does not
    fall with h. But a step this short is negligible beside what follows.
    """
    state, rates = block(stepper.work, s.Z), block(stepper.work, s.F)
    if h > 0.1 * math.sqrt(stepper.settings[s.RTOL]) * stepper.settings[s.MAX_STEP]:
        return False
    for i in range(stepper.sizes.shape[1]):
        if state[i, 0] != 0.0 or abs(rates[i, 0]) > 1e-90:
            return False
    return True


@inlined
def _scheme_for(stepper: Stepper, action: Action, reach: float) -> int:
    if stepper.scheme != s.AUTO:
        return stepper.scheme
    if action.matrix.product or (reach > _STIFF and stepper.clock[s.PATIENCE] <= 0):
        return s.EXPRB43
    return s.LLDP45


@inlined
def _sensitivity_rtol(stepper: Stepper, scheme: int) -> float:
    if scheme == s.EXPRB43:  # the estimate is of order 2, and the solution of order 3
        return stepper.settings[s.SENSITIVITY_RTOL] ** 0.75
    return stepper.settings[s.SENSITIVITY_RTOL]


@inlined
def _last_within(stops: Array, start: float, reach: float) -> float:
    """The last of the stops within reach; or else the first."""
    count = 1
    while count < len(stops) and stops[count] - start <= reach:
        count += 1
    return stops[count - 1]


@subroutine
def advance(stepper: Stepper, action: Action, stops: Array, path: Array) -> int:
    """Take steps until stops[0], noting each in `path` (see Record) while that has room.

    The last may go on to one of the other `stops`, if `_schemes.interpolate` can serve it.
    """
    clock, settings, counts = stepper.clock, stepper.settings, stepper.counts
    state, after = block(stepper.work, s.Z), block(stepper.work, s.NEXT)
    fixed = settings[s.FIXED_STEP]
    while clock[s.TIME] < stops[0]:
        stop, distance = stops[0], stops[0] - clock[s.TIME]
        if not _linearize(stepper, action):
            return NOT_FINITE
        radius = _action.measure(action, min(fixed or clock[s.PROPOSAL] or distance, distance))
        if not radius < np.inf:
            return NOT_FINITE
        if not clock[s.PROPOSAL]:
            clock[s.PATIENCE] = 0 if fixed else 3
            clock[s.PROPOSAL] = fixed or _first_step(stepper, distance, radius)
            add_scaled(after, state, min(clock[s.PROPOSAL], distance), block(stepper.work, s.F))
            s.set_weights(stepper, True, settings[s.SENSITIVITY_RTOL])

        retreat, reach = 0.0, clock[s.PROPOSAL] * radius
        may_probe = stepper.scheme == s.AUTO and not fixed and clock[s.PATIENCE] <= 0
        if may_probe and _SUSPECT < reach < _STIFF and distance * radius > 2 * _STIFF:
            retreat, clock[s.PROPOSAL] = clock[s.PROPOSAL], 2 * _STIFF / radius

        h, error, scheme, rejections = 0.0, np.inf, s.AUTO, 0
        while not error <= 1.0:
            _action.allow_interrupt(
                action, s.evaluation_work(stepper.program, stepper.groups) * _STAGES
            )
            proposal = clock[s.PROPOSAL]
            clock[s.STEPS_LEFT] -= 1
            if clock[s.STEPS_LEFT] < 0:
                return TOO_MANY_STEPS
            if rejections > _MAX_REJECTIONS or proposal < 1e-15 * abs(clock[s.TIME]):
                return STEP_TOO_SMALL
            # A datum may weigh a state that has decayed far more than the error norm does.
            safe = 0.99 * _STIFF * settings[s.SAFE_SHARE] / radius
            stop = _last_within(stops, clock[s.TIME], min(proposal, safe))
            distance = stop - clock[s.TIME]
            if fixed:
                h = distance if distance < fixed * (1 + 1e-9) else fixed
            else:
                h = distance / np.ceil(distance / (proposal * (1.0 if rejections else _STRETCH)))
            scheme = _scheme_for(stepper, action, h * radius)
            status = _action.prepare(action, h, 1 if scheme == s.LLDP45 else 4)
            if status == _action.WANTS_FACTOR:
                return WANTS_FACTOR
            error = np.inf
            if status == _action.READY and (
                lldp45(stepper, action, h)
                if scheme == s.LLDP45
                else rosenbrock(stepper, action, h, scheme == s.EXPRB43)
            ):
                s.set_weights(stepper, not rejections, _sensitivity_rtol(stepper, scheme))
                error = s.error_norm(stepper)
            if 1.0 < error < np.inf and _leaves_rest(stepper, h):
                error = 1.0
            if fixed:
                if error == np.inf:
                    return NOT_FINITE
                break

            order = 5 if scheme == s.LLDP45 else 4 if scheme == s.EXPRB43 else 3
            wanted = h * max(_SAFETY * math.pow(error + 1e-30, -1.0 / order), _MIN_FACTOR)
            if error <= 1.0:
                wanted = min(wanted, h if rejections else max(_MAX_FACTOR * h, proposal))
                if h < 0.3 * proposal:  # cut short by a stop, which says little of the next step
                    wanted = max(wanted, proposal)
            else:
                rejections += 1
                counts[s.REJECTED] += 1
                if not error < 1e3:  # a wild trial is to leave no trace in the weights
                    add_scaled(after, state, 1e-3 * wanted, block(stepper.work, s.F))
                    s.set_weights(stepper, False, _sensitivity_rtol(stepper, scheme))
                if scheme == s.EXPRB43 and wanted * radius < _STIFF:
                    clock[s.PATIENCE], wanted = _PATIENCE, retreat or wanted
            clock[s.PROPOSAL] = min(wanted, settings[s.MAX_STEP])

        end = stop if h == distance else clock[s.TIME] + h
        if counts[s.LOGGED] < len(path):
            path[counts[s.LOGGED], 0] = end
            if not note_states(stepper, action, h, scheme, path[counts[s.LOGGED], 1:]):
                return NOT_FINITE
        copy(state, after)
        clock[s.TIME] = end
        clock[s.FRESH] = scheme == s.LLDP45
        clock[s.PATIENCE] -= 1
        counts[scheme] += 1
        counts[s.LOGGED] += 1
    return DONE
