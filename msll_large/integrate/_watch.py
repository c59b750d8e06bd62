"""Watching guards during a sweep, and cutting steps short where one crosses its bounds.

A *guard* is a smooth function of (t, x, p) that must stay between two bounds for the model to
keep its present form. Each is sampled at four points of a step. A step that passes a crossing is
taken again, aimed at it, until it lands there. Python then carries out the jump (see _switching).

An *edge* is the argument of a root or a power. It is only looked at after each step.
"""

from typing import NamedTuple

import numpy as np

from msll_large._native.boxes import BoxKind
from msll_large._native.callback import call
from msll_large._native.jit import deferred, inlined, subroutine
from msll_large._native.lanes import LANES
from msll_large._typing import Array, Mask
from msll_large.integrate._stepper import NEXT, Stepper, Z, block, model_time
from msll_large.model._program import DERIVATIVES, Program, evaluate, set_parameters
from msll_large.model._served import blank_program

# Requests to Python: an interval starts; the state or p was changed from outside; the guards with
# a finite fraction cross now, after a step or before one; so many cross within the step that they
# might be blended; an edge is under its bound.
START, RESUME, ARRIVE, CROSS, BLEND, EDGE = range(6)
# What `inspect` says of a trial. After JUMPED the point has changed, and F is to be found again.
ACCEPT, RETRY, JUMPED, FAILED = range(4)
# Entries of Watch.state. RESOLVED is a step over which the guards were seen to be nearly straight.
# BLENDABLE is the step that the latest blend would have allowed, or 0. AIMS counts retries,
# and is -1 after a step that had some.
RESOLVED, TRIAL, BLENDABLE, AIMS, IS_DUE = range(5)
#: Relative to the time: a crossing so near to a stop is at that stop.
FEW_ULPS = 8e-15

_EARLY = 0.191  # no simple fraction, so that no periodic guard hides behind the samples
_TO_SLOPE = 0.5 / (
    _EARLY * (_EARLY - 0.5) * (_EARLY - 1)
)  # from the cubic term there, at the start
_ROUGH = 0.06  # a cubic term of this share of the change; t^3 itself has 0.05
_GRID, _BISECTIONS = 16, 50
_CLEARANCE = 3.0  # times a guard's bend
_GROWTH = 3.0
_FIRST_SHARE, _LEAST_SHARE = 1e-3, 1e-6  # of the longest step
_TIME_SHARE = 1e-3  # of rtol times a step: how well a crossing is located
_NOISE, _ROUNDING = 1e-10, 2e-15  # of a guard's values, and of its terms
_CAUTION = 2.0
_NEAR = 0.05  # of a step
_MANY = 8  # distinct crossings in one step, from which blending is considered


class Watch(NamedTuple):
    """Guards are numbered thus: those of events, those found in the trace, and the edges."""

    events: Program
    traced: Program
    located: int  # the number of guards before the edges
    asks_python: bool  # whether Python has work to do at each start
    callback: int  # (request, 0, 0)
    p: Array  # with the modes
    lower: Array
    upper: Array  # for an edge, its first lower bound
    slides: Mask
    values: Array  # (4, guards): at the step's start, early in it, at its middle and at its end
    rounding: Array  # by how much that of the states may move each
    fractions: Array  # of the step, at which each crosses; infinite if it does not
    directions: Array  # -1 through the lower bound, 1 through the upper
    point: Array
    state: Array


def _example() -> Watch:
    program, vector, table = blank_program(0, 0, 0), np.zeros(0), np.zeros((0, LANES))
    return Watch(
        program, program, 0, False, 0, vector, vector, vector, vector > 0, table, vector, vector,
        vector, table, vector,
    )  # fmt: skip


BOXES = BoxKind(_example())
_open = BOXES.open


@subroutine
def _sample(watch: Watch, stepper: Stepper, offset: float, point: Array, row: int) -> bool:
    at, t = 0, model_time(stepper.clock, offset)
    for program in (watch.events, watch.traced):
        if len(program.values) and not evaluate(program, t, point, stepper.size, DERIVATIVES):
            return False
        for i, slot in enumerate(program.values):
            watch.values[row, at], pattern, terms = program.slots[slot], program.by_state, 0.0
            for entry in range(
                pattern.indptr[i], pattern.indptr[i + 1] if row == 3 else pattern.indptr[i]
            ):
                terms += abs(program.slots[pattern.slots[entry]] * point[pattern.indices[entry], 0])
            if row == 3:
                watch.rounding[at] = _ROUNDING * terms
            at += 1
    return True


@subroutine
def _ask(watch: Watch, stepper: Stepper, request: int) -> bool:
    """Python may change the block, the modes and the bounds."""
    if (watch.asks_python or request == EDGE) and call(watch.callback, request, 0, 0):
        return False
    given = len(stepper.p)
    set_parameters(stepper.program, stepper.size, watch.p)
    set_parameters(
        watch.traced, stepper.size, watch.p[: len(watch.p) if len(watch.traced.values) else 0]
    )
    set_parameters(watch.events, stepper.size, watch.p[: given if len(watch.events.values) else 0])
    stepper.clock.has_rate = False
    stepper.clock.factored_step = 0.0
    watch.state[IS_DUE] = watch.state[AIMS] = 0.0
    return _sample(watch, stepper, 0.0, block(stepper.work, Z), 0)


@deferred(bool, "the location of switches and events")
def restart(stepper: Stepper, request: int) -> bool:
    """At a START, or to RESUME."""
    watch = _open(stepper.watch)
    for j, value in enumerate(stepper.p):
        watch.p[j] = value
    if not _ask(watch, stepper, request):
        return False
    for i in range(watch.located, len(watch.lower)):
        watch.lower[i] = watch.upper[i] = min(0.0, watch.values[0, i])
    watch.state[BLENDABLE] = 0.0
    if request == START and watch.located and not stepper.control.fixed_step:
        stepper.clock.longest = _FIRST_SHARE * stepper.control.max_step
        watch.state[RESOLVED] = stepper.clock.longest / _GROWTH
    return True


@inlined
def _parabola(start: float, middle: float, end: float, at: float) -> float:
    return start + at * (end - start + (1.0 - at) * (4.0 * middle - 2.0 * (start + end)))


@subroutine
def _first_root(start: float, early: float, middle: float, end: float) -> float:
    """The first fraction at which the cubic through these turns negative; infinite if none."""
    cubic = (early - _parabola(start, middle, end, _EARLY)) / (
        _EARLY * (_EARLY - 0.5) * (_EARLY - 1)
    )
    low, high = 0.0, np.inf
    for turn in range(_GRID + _BISECTIONS):
        if high == np.inf and turn >= _GRID:
            break
        at = (turn + 1) / _GRID if high == np.inf else 0.5 * (low + high)
        value = _parabola(start, middle, end, at) + cubic * at * (at - 0.5) * (at - 1.0)
        if (end if at == 1.0 else value) < 0.0:
            high = at
        else:
            low = at
    return min(high, _EARLY) if early < 0.0 else high


@inlined
def _judge(watch: Watch, i: int) -> bool:
    """Set a guard's fraction, which may be a little over 1. False if it is not resolved."""
    g0, early, middle, g1 = (
        watch.values[0, i],
        watch.values[1, i],
        watch.values[2, i],
        watch.values[3, i],
    )
    on_parabola = _parabola(g0, middle, g1, _EARLY)
    if watch.slides[i]:  # an interpolated state is too rough for its thin layer
        early = on_parabola
    bend = abs(middle - 0.5 * (g0 + g1)) + 4.0 * abs(early - on_parabola)
    is_monotonic = (g0 <= early <= middle <= g1) or (g0 >= early >= middle >= g1)
    watch.fractions[i], is_resolved = np.inf, True
    for side in (-1.0, 1.0):
        # After a jump it may lie a little beyond. Only going further is a crossing.
        bound = max(watch.upper[i], g0) if side > 0.0 else min(watch.lower[i], g0)
        d0, d1 = side * (bound - g0), side * (bound - g1)
        d_early, d_middle = side * (bound - early), side * (bound - middle)
        nearest, fraction = min(d0, d_early, d_middle, d1), np.inf
        if not nearest < np.inf or not bend < np.inf:  # no bound, or in a branch that is not taken
            continue
        fall = d0 - 4.0 * d_middle + 3.0 * d1  # the slope at the end
        if nearest <= _CLEARANCE * bend:
            fraction = _first_root(d0, d_early, d_middle, d1)
            # It is clear if it comes nearest at one end of the step, and not by a turn.
            rise = 4.0 * d_middle - 3.0 * d0 - d1 + _TO_SLOPE * side * (on_parabola - early)
            is_clear = (
                fall <= 0.5 * (d1 - d0) if d1 < d0 else rise >= -_ROUGH * (d1 - d0) * (d0 == 0.0)
            )
            is_clear &= is_monotonic and abs(early - on_parabola) <= _ROUGH * abs(d1 - d0)
            is_clear |= bend <= _NOISE * abs(g0) + _CLEARANCE * watch.rounding[i]
            is_resolved &= is_clear or fraction < np.inf
        if (
            fraction < np.inf
            and watch.state[AIMS]
            and max(d0, d_early, d_middle) <= watch.rounding[i]
        ):
            fraction = 0.0  # no aim can come nearer
        if fraction == np.inf and d1 < d_middle and d1 < -_NEAR * fall:
            fraction = 1.0 - d1 / fall
        if fraction < watch.fractions[i]:
            watch.fractions[i], watch.directions[i] = fraction, side
    return is_resolved


@inlined
def _sample_step(watch: Watch, stepper: Stepper, h: float) -> bool:
    start, end = block(stepper.work, Z), block(stepper.work, NEXT)
    for row, at in ((1, _EARLY), (2, 0.5)):
        for i in range(stepper.size):
            watch.point[i, 0] = _parabola(start[i, 0], stepper.middle[i], end[i, 0], at)
        if not _sample(watch, stepper, at * h, watch.point, row):
            return False
    return True


@inlined
def _keep_crossings(watch: Watch, last: float) -> None:
    for i in range(watch.located):
        if watch.fractions[i] > last:
            watch.fractions[i] = np.inf


@deferred(int, "the location of switches and events")
def inspect(stepper: Stepper, h: float) -> int:
    """A verdict on a trial that met its tolerance. It also limits the next one."""
    watch, clock = _open(stepper.watch), stepper.clock
    if not _sample(watch, stepper, h, block(stepper.work, NEXT), 3):
        return FAILED
    if not watch.located:
        return ACCEPT
    if not _sample_step(watch, stepper, h):
        return FAILED
    precision = _TIME_SHARE * stepper.norm.tolerances.rtol * max(h, watch.state[RESOLVED])
    rounding = FEW_ULPS * abs(clock.time + h) / h
    slack = max(precision / h, rounding)
    is_resolved, first = True, np.inf
    for i in range(watch.located):
        is_resolved &= _judge(watch, i)
        first = min(first, watch.fractions[i])
    later = 0
    for i in range(watch.located):
        later += first + slack < watch.fractions[i] <= 1.0
    is_free = not stepper.control.fixed_step and h > _LEAST_SHARE * stepper.control.max_step

    if not is_resolved and is_free and first > slack:
        clock.longest = 0.5 * h
        watch.state[RESOLVED] = clock.longest / _GROWTH
        return RETRY
    if later >= _MANY:  # Python says how long a step may be, or that it has blended them
        clock.longest, watch.state[TRIAL] = 0.0, h
        if not _ask(watch, stepper, BLEND):
            return FAILED
        if clock.longest > max(first, slack) * h:
            return JUMPED
    if first <= slack and first < 0.5:
        _keep_crossings(watch, first + 2.0 * slack)
        clock.longest = _GROWTH * watch.state[RESOLVED] or np.inf
        return JUMPED if _ask(watch, stepper, CROSS) else FAILED
    if first < 1.0 - slack:
        # Where aims keep landing beyond, the next falls short. A short trial then finds the rest.
        aims = max(watch.state[AIMS], 0.0)
        clock.longest = h * max(1.0 - _CAUTION**aims * (1.0 - first), 0.5 * first)
        watch.state[AIMS] = aims + 1.0
        return JUMPED if later >= _MANY else RETRY

    watch.state[AIMS] = -1.0 if watch.state[AIMS] > 0.0 else 0.0
    if not stepper.control.fixed_step:
        watch.state[RESOLVED] = max(watch.state[RESOLVED], h)
    clock.longest = watch.state[BLENDABLE] or _GROWTH * watch.state[RESOLVED] or np.inf
    if clock.until == np.inf:
        watch.state[BLENDABLE] = 0.0
    if first <= 1.0 + rounding:
        _keep_crossings(watch, 1.0 + rounding if first > 1.0 - rounding else 1.0 + slack)
        watch.state[IS_DUE] = 1.0
    elif first < 1.0 + _NEAR and not stepper.control.fixed_step:  # a short trial locates it best
        clock.longest = min(clock.longest, 2.0 * (first - 1.0) * h)
    return ACCEPT


@deferred(bool, "the location of switches and events")
def arrive(stepper: Stepper) -> bool:
    """After a step has been accepted."""
    watch, is_outside = _open(stepper.watch), False
    for i in range(len(watch.lower)):
        watch.values[0, i] = watch.values[3, i]
        is_outside |= i >= watch.located and watch.values[0, i] < watch.lower[i]
    if not watch.state[IS_DUE]:
        _keep_crossings(watch, -1.0)
    is_due = watch.state[IS_DUE] or stepper.clock.time >= stepper.clock.until
    if is_due and not _ask(watch, stepper, ARRIVE):
        return False
    return not is_outside or _ask(watch, stepper, EDGE)
