"""A function of (t, x, p) with its sparse derivatives, as kernels see it.

Everything lives in `slots`: first t, x and p, then what the tape's interpreter, or a Python
callback, computes from them. The index arrays say where each result lands.
"""

from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from msll_large._native.callback import address_of, call
from msll_large._native.jit import inlined, kernel, subroutine
from msll_large._native.lanes import store
from msll_large._native.team import ALONE
from msll_large._typing import Array, Indices
from msll_large.model._interpreter import apply_rare as apply_rare
from msll_large.model._interpreter import interpret, interpret_in_runs, set_states
from msll_large.model._rows import Pattern, push_in_runs, push_rows, set_values

# Requests to a callback. The last slot carries one number: for DRIFT, a time span that may be
# sampled; after FREEZE, an estimate of the frozen Jacobian's spectral radius.
DERIVATIVES, DRIFT, FREEZE = range(3)


def pattern_matrix(pattern: Pattern, slots: Array, columns: int) -> sp.csr_array:
    arrays = slots[pattern.slots], pattern.indices.view("i4"), pattern.indptr.view("i4")
    return sp.csr_array(arrays, shape=(len(pattern.indptr) - 1, columns))


class Runs(NamedTuple):
    """Where a long program is regular; see _runs."""

    code: Indices  # see _interpreter
    stages: Indices
    rows: Indices  # see _rows
    terms: Indices


NO_RUNS = Runs(*[np.zeros((0, 0), np.int32)] * 4)


class Program(NamedTuple):
    code: Indices  # rows (operation, a, b, c), whose results fill the last len(code) slots
    static: int  # the first rows depend on p alone, and run only when it changes
    slots: Array
    values: Indices
    drift: Indices  # the derivative by t; empty if it is known to be zero
    by_state: Pattern
    by_parameter: Pattern
    callback: int  # 0, or a callback (request, 0, 0) that replaces the code
    # 0, or a callback (seeds, source, target), of addresses, that replaces both patterns. If
    # `seeds` is 0 it multiplies a panel by the frozen Jacobian. Else it does all of
    # `push_forward`, for as many groups as the last slot says.
    product: int
    runs: Runs = NO_RUNS
    team: int = ALONE  # that shares the runs; see _native.team


def own_copy(program: Program) -> Program:
    """With slots of its own, for one thread. One that Python serves cannot be copied."""
    return program if program.callback else program._replace(slots=program.slots.copy())


@subroutine
def set_parameters(program: Program, states: int, p: Array) -> None:
    for j in range(len(p)):
        program.slots[1 + states + j] = p[j]
    interpret(program.code, program.slots, 0, program.static)


@inlined
def evaluate(program: Program, t: float, block: Array, states: int, request: int) -> bool:
    """Fill the slots at time t, for the state in the lead column of `block`."""
    code, slots, runs = program.code, program.slots, program.runs
    store(slots, 0, t)
    if len(runs.code):
        return interpret_in_runs(runs.code, runs.stages, program.team, code, slots, block, states)
    set_states(0, states, slots, block)
    if program.callback:
        return not call(program.callback, request, 0, 0)
    interpret(code, slots, program.static, len(code))
    return True


@subroutine
def push_forward(
    program: Program, t: float, block: Array, seeds: Array, groups: int, out: Array
) -> bool:
    """out = [f, f_x Y + f_p P] for the block [x, Y] and the seeds [0, P], as stacks of panels."""
    states, parameters, rows = len(block) // groups, len(seeds) // groups, len(program.values)
    slots = program.slots
    if program.product:
        store(slots, 0, t)
        set_states(0, states, slots, block)
        store(slots, len(slots) - 1, float(groups))
        seeds_address = address_of(seeds) if parameters else 1
        return not call(program.product, seeds_address, address_of(block), address_of(out))
    if not evaluate(program, t, block, states, DERIVATIVES):
        return False
    patterns, runs = (program.by_state, program.by_parameter), program.runs
    for group in range(groups):
        panels = block[group * states :], seeds[group * parameters :], out[group * rows :]
        values = program.values[: rows if group == 0 else 0]
        if len(runs.rows):
            push_in_runs(runs.rows, runs.terms, program.team, patterns, slots, values, panels)
        else:
            push_rows(0, rows, patterns, slots, panels)
            set_values(0, rows, slots, values, panels[2])
    return True


@kernel
def run_tape(code: Indices, slots: Array, first: int, last: int) -> None:
    """Evaluate the rows from `first` up to `last` on what `slots` holds."""
    interpret(code, slots, first, last)
