"""The compiled loop over intervals and stops."""

from typing import NamedTuple

from msll_large._native.jit import inlined, kernel, with_fixed_types
from msll_large._native.lanes import LANES
from msll_large._native.runs import copy
from msll_large._typing import Array, Indices
from msll_large.expm._action import CHEBYSHEV_PAUSE, PLUG_IN, Action, allow_interrupt
from msll_large.expm._terms import clear
from msll_large.integrate import _stepper as s
from msll_large.integrate._control import DONE, NOT_FINITE, advance
from msll_large.integrate._schedule import BARRIER, JUMPS, KEPT, SAMPLE, STRETCH, Schedule
from msll_large.integrate._schemes import interpolate
from msll_large.integrate._stepper import Stepper
from msll_large.model._program import Program, push_forward, set_parameters

# How an interval starts.
# SEPARATE: from its node, with the starting sensitivities.
# CHAINED: from its node, with the sensitivities carried over. Column 1 gathers the gaps, which
#     makes this the paper's condensing, run forwards.
# FOLLOW: where the last one ended, which is written to its node.
SEPARATE, CHAINED, FOLLOW = range(3)


class Task(NamedTuple):
    mode: int
    p: Array
    nodes: Array  # (intervals, d)
    start: Array  # the first block, but for its lead column
    jump_states: Indices
    jumps: Array  # (jumps, columns): added to a row of the block
    pulled: Indices  # states that are set to `targets` at each sample, where those are not NaN
    targets: Array


class Record(NamedTuple):
    """Values in column 0 and sensitivities after it. A sample at a node opens the new interval."""

    samples: Array  # (samples, outputs, columns)
    kept: Array  # (kept, d, columns)
    ends: Array  # (intervals, d, columns)
    path: Array  # for each step: its last time, then the states at its middle and at its end


@inlined
def _export(block: Array, out: Array) -> None:
    rows, columns = out.shape
    for first in range(0, columns, LANES):
        for row in range(rows):
            source, target = block[first // LANES * rows + row], out[row, first:]
            for column in range(min(LANES, columns - first)):
                target[column] = source[column]


@inlined
def _enter_stretch(
    stepper: Stepper, observer: Program, schedule: Schedule, p: Array, stretch: int, force: bool
) -> None:
    stepper.clock[s.EARLIEST] = schedule.stretches[stretch, 0]
    stepper.clock[s.LATEST] = schedule.stretches[stretch, 1]
    stepper.clock[s.FRESH] = False
    for j in range(len(schedule.input_indices)):
        p[schedule.input_indices[j]] = schedule.input_values[stretch, j]
    if force or len(schedule.input_indices):
        set_parameters(stepper.program, stepper.sizes.shape[1], p)
        set_parameters(observer, stepper.sizes.shape[1], p)


@inlined
def _start_interval(stepper: Stepper, action: Action, task: Task, k: int, anew: bool) -> None:
    state, size = s.block(stepper.work, s.Z), stepper.sizes.shape[1]
    if anew:
        copy(state, task.start)
        clear(stepper.sizes[0], 0, size)
        for group in range(stepper.groups):
            clear(stepper.columns, 3 * group, 2)
        stepper.clock[s.PROPOSAL] = action.state[CHEBYSHEV_PAUSE] = 0
    if anew or task.mode == CHAINED:
        for i in range(size):
            if not anew:
                state[i, 1] += state[i, 0] - task.nodes[k, i]
            state[i, 0] = task.nodes[k, i]


@inlined
def _may_pass_samples(stepper: Stepper, action: Action, task: Task, record: Record) -> bool:
    """Not under a forcing, of which close samples keep the steps from missing a part."""
    explicit = stepper.scheme == s.AUTO or stepper.scheme == s.LLDP45
    series = stepper.groups == 1 and action.backend != PLUG_IN and not action.matrix.product
    held = len(stepper.program.drift) + len(task.pulled) + len(record.path)
    return explicit and series and not held and not stepper.settings[s.FIXED_STEP]


@with_fixed_types
@kernel
def sweep(
    stepper: Stepper,
    action: Action,
    observer: Program,
    observed: Array,
    schedule: Schedule,
    task: Task,
    record: Record,
    first: int,
    last: int,
) -> int:
    """Integrate the intervals from `first` up to `last`. Overwrites `observed` and task.p."""
    state, size, clock = s.block(stepper.work, s.Z), stepper.sizes.shape[1], stepper.clock
    events, may_pass = schedule.events, _may_pass_samples(stepper, action, task, record)
    for k in range(first, last):
        stepper.counts[s.FAILED_INTERVAL] = k
        opening, closing = schedule.edges[k], schedule.edges[k + 1]
        clock[s.TIME] = schedule.times[opening]
        _start_interval(stepper, action, task, k, k == first or task.mode == SEPARATE)
        for stop in range(opening, closing + 1):
            furthest = events[stop, BARRIER] if may_pass else stop
            status = advance(stepper, action, schedule.times[stop : furthest + 1], record.path)
            if status != DONE:
                return status
            stretch = events[stop, STRETCH]
            if stop == opening or stretch != events[stop - 1, STRETCH]:
                force = k == first and stop == opening
                _enter_stretch(stepper, observer, schedule, task.p, stretch, force)
            if stop == 0 or stop > opening:  # a jump at a node belongs to the interval before
                for jump in range(events[stop - 1, JUMPS] if stop else 0, events[stop, JUMPS]):
                    for column in range(task.jumps.shape[1]):
                        row = column // LANES * size + task.jump_states[jump]
                        state[row, column % LANES] += task.jumps[jump, column]
                    clock[s.FRESH] = clock[s.PROPOSAL] = 0
            if stop == closing and closing < len(events) - 1:
                break

            sample = events[stop, SAMPLE]
            for j in range(len(task.pulled) if sample >= 0 else 0):
                if task.targets[sample, j] == task.targets[sample, j]:
                    state[task.pulled[j], 0] = task.targets[sample, j]
                    clock[s.FRESH] = False
            if stop == opening and task.mode == FOLLOW and k > first:
                for i in range(size):
                    task.nodes[k, i] = state[i, 0]
            if sample >= 0:
                allow_interrupt(action, s.evaluation_work(observer, stepper.groups))
                t, seen = schedule.times[stop], state
                if t < clock[s.TIME]:
                    seen = s.block(stepper.work, s.ERROR)
                    interpolate(stepper, action, clock[s.TIME] - t, seen)
                if not push_forward(observer, t, seen, stepper.seeds, stepper.groups, observed):
                    return NOT_FINITE
                _export(observed, record.samples[sample])
            if events[stop, KEPT] >= 0:
                _export(state, record.kept[events[stop, KEPT]])
        _export(state, record.ends[k])
    return DONE
