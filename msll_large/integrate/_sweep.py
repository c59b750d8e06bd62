"""The compiled loop over intervals and stops."""

from typing import NamedTuple

import numpy as np

from msll_large._native.jit import inlined, kernel, with_fixed_types
from msll_large._native.lanes import LANES
from msll_large._native.runs import copy
from msll_large._typing import Array, Indices
from msll_large.expm._action import CHEBYSHEV_PAUSE, Action, allow_interrupt
from msll_large.integrate._controller import DONE, NOT_FINITE, advance
from msll_large.integrate._norm import forget_peaks
from msll_large.integrate._schedule import NONE, Schedule
from msll_large.integrate._stepper import ERROR, Record, Stepper, Z, block, evaluation_work
from msll_large.integrate._watch import RESUME, START, restart
from msll_large.integrate.schemes import _lldp45
from msll_large.integrate.schemes._radau import dense_output as radau_output
from msll_large.model._program import Program, push_forward, set_parameters

# How an interval starts.
# SEPARATE: from its node, with the starting sensitivities.
# CHAINED: from its node, with the sensitivities carried over. Column 1 gathers the gaps, which
#     makes this the paper's condensing, run forwards.
# FOLLOW: where the last one ended, which is written to its node.
SEPARATE, CHAINED, FOLLOW = range(3)


class Course(NamedTuple):
    """A `Task`, as the kernel takes it."""

    mode: int
    p: Array
    nodes: Array
    start: Array  # a stack of panels
    seeds: Array  # the same; those of the stepper go on with its modes
    jump_states: Indices
    jumps: Array
    nudged: Indices
    targets: Array


class Outputs(NamedTuple):
    """See `Path`."""

    samples: Array
    kept: Array
    ends: Array
    steps: Array


@inlined
def _export(panels: Array, out: Array) -> None:
    rows, columns = out.shape
    for first in range(0, columns, LANES):
        for row in range(rows):
            source, target = panels[first // LANES * rows + row], out[row, first:]
            for column in range(min(LANES, columns - first)):
                target[column] = source[column]


@inlined
def _start_interval(stepper: Stepper, action: Action, course: Course, k: int, anew: bool) -> None:
    state = block(stepper.work, Z)
    if anew:
        copy(state, course.start)
        forget_peaks(stepper.norm)
        stepper.clock.proposal = 0.0
        action.state[CHEBYSHEV_PAUSE] = 0
    stepper.clock.longest = stepper.clock.until = stepper.clock.break_even = np.inf
    stepper.clock.passes = 0.0
    if anew or course.mode == CHAINED:
        for i in range(stepper.size):
            if not anew:
                state[i, 1] += state[i, 0] - course.nodes[k, i]
            state[i, 0] = course.nodes[k, i]


@inlined
def _enter_stretch(
    stepper: Stepper, observer: Program, schedule: Schedule, stretch: int, is_first: bool
) -> None:
    p = stepper.p
    stepper.clock.earliest = schedule.stretches[stretch, 0]
    stepper.clock.latest = schedule.stretches[stretch, 1]
    stepper.clock.has_rate = False
    stepper.clock.factored_step = 0.0
    for j in range(len(schedule.input_indices)):
        p[schedule.input_indices[j]] = schedule.input_values[stretch, j]
    if is_first or len(schedule.input_indices):
        set_parameters(stepper.program, stepper.size, p)
        set_parameters(observer, stepper.size, p)


@inlined
def _jump(stepper: Stepper, course: Course, stop: Record) -> None:
    state = block(stepper.work, Z)
    for jump in range(stop.first_jump, stop.end_jump):
        for column in range(course.jumps.shape[1]):
            row = column // LANES * stepper.size + course.jump_states[jump]
            state[row, column % LANES] += course.jumps[jump, column]
        stepper.clock.has_rate = False
        stepper.clock.proposal = 0.0


@inlined
def _nudge(stepper: Stepper, course: Course, sample: int) -> None:
    for j in range(len(course.nudged)):
        target = course.targets[sample, j]
        if target == target:
            block(stepper.work, Z)[course.nudged[j], 0] = target
            stepper.clock.has_rate = False


@inlined
def _observe(
    stepper: Stepper, action: Action, observer: Program, seeds: Array, t: float, observed: Array
) -> bool:
    allow_interrupt(action, evaluation_work(observer, stepper.panels))
    seen = block(stepper.work, Z)
    if t < stepper.clock.time:
        seen = block(stepper.work, ERROR)
        if stepper.clock.passes:
            radau_output(stepper, stepper.clock.time - t, seen)
        else:
            _lldp45.dense_output(stepper, action, stepper.clock.time - t, seen)
    return push_forward(observer, t, seen, seeds, stepper.panels, observed)


@inlined
def _may_pass_samples(stepper: Stepper, course: Course, outputs: Outputs) -> bool:
    """Not under a forcing, of which close samples keep the steps from missing a part."""
    needs_stops = len(stepper.program.drift) or len(course.nudged) or len(outputs.steps)
    return not (needs_stops or stepper.locates or stepper.control.fixed_step)


@with_fixed_types
@kernel
def sweep(
    stepper: Stepper,
    action: Action,
    observer: Program,
    observed: Array,
    schedule: Schedule,
    course: Course,
    outputs: Outputs,
    first: int,
    last: int,
) -> int:
    """Integrate the intervals from `first` up to `last`. Overwrites `observed`, and inputs in p."""
    state, stops = block(stepper.work, Z), schedule.stops
    may_pass = _may_pass_samples(stepper, course, outputs)
    for k in range(first, last):
        opening, closing = schedule.edges[k], schedule.edges[k + 1]
        stepper.clock.interval = k
        stepper.clock.time = schedule.times[opening]
        _start_interval(stepper, action, course, k, k == first or course.mode == SEPARATE)
        for at in range(opening, closing + 1):
            stop = stops[at]
            furthest = stop.barrier if may_pass else at
            status = advance(stepper, action, schedule.times[at : furthest + 1], outputs.steps)
            if status != DONE:
                return status
            is_new = at == opening or stop.stretch != stops[at - 1].stretch
            if is_new:
                _enter_stretch(
                    stepper, observer, schedule, stop.stretch, k == first and at == opening
                )
            is_dosed = (at == 0 or at > opening) and stop.end_jump > stop.first_jump
            if is_dosed:
                _jump(stepper, course, stop)
            request = START if at == opening else RESUME
            if stepper.watch and (is_new or is_dosed) and not restart(stepper, request):
                return NOT_FINITE
            if at == closing and closing < len(stops) - 1:
                break

            if stop.sample != NONE:
                _nudge(stepper, course, stop.sample)
                if stepper.watch and len(course.nudged) and not restart(stepper, START):
                    return NOT_FINITE
                if not _observe(
                    stepper, action, observer, course.seeds, schedule.times[at], observed
                ):
                    return NOT_FINITE
                _export(observed, outputs.samples[stop.sample])
            if stop.kept != NONE:
                _export(state, outputs.kept[stop.kept])
            if at == opening and course.mode == FOLLOW and k > first:
                for i in range(stepper.size):
                    course.nodes[k, i] = state[i, 0]
        _export(state, outputs.ends[k])
    return DONE
