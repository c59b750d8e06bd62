"""A function of (t, x, p) with its sparse derivatives, as kernels see it.

Everything lives in `slots`: first t, x and p, then what the tape's interpreter, or a Python
callback, computes from them. The index arrays say where each result lands.
"""

import math
from typing import NamedTuple

import numpy as np

from msll_large._native.callback import address_of, call
from msll_large._native.jit import inlined, kernel, subroutine
from msll_large._native.lanes import filled, lane, load, store, with_lane
from msll_large._typing import Array, Indices
from msll_large.model import _tape as op

# Requests to a callback. For DRIFT, the last slot holds a time span that may be sampled.
DERIVATIVES, DRIFT, FREEZE = range(3)


class Pattern(NamedTuple):
    """A CSR matrix whose values are slots. All uint32."""

    indptr: Indices
    indices: Indices
    slots: Indices


class Program(NamedTuple):
    code: Indices  # rows (operation, a, b, c), whose results fill the last len(code) slots
    static: int  # the first rows depend on p alone, and run only when it changes
    slots: Array
    values: Indices
    drift: Indices  # the derivative by t; empty if it is known to be zero
    by_state: Pattern
    by_parameter: Pattern
    callback: int  # 0, or a callback (request, 0, 0) that replaces the code
    product: int  # 0, or a callback (current or frozen, source, target) that replaces by_state


@subroutine
def _rare(operation: int, a: float, b: float, c: float) -> float:
    if operation == op.DIVIDE:
        return a / b
    if operation <= op.CHAIN:
        return c if operation == op.CHAIN and (a == 0.0 or b == 0.0) else np.nan
    if operation == op.SELECT:
        return b if a != 0.0 else c
    if operation == op.LESS:
        return 1.0 if a < b else 0.0
    if operation == op.LESS_EQUAL:
        return 1.0 if a <= b else 0.0
    if operation == op.EQUAL:
        return 1.0 if a == b else 0.0
    if operation == op.FINITE:
        return 0.0 if abs(a) == np.inf else a
    if operation == op.POWER:
        return math.pow(a, b)
    if operation == op.SQRT:
        return math.sqrt(a)
    if operation == op.EXP:
        return math.exp(a)
    if operation == op.LOG:
        return math.log(a)
    if operation == op.EXPM1:
        return math.expm1(a)
    if operation == op.LOG1P:
        return math.log1p(a)
    if operation == op.SIN:
        return math.sin(a)
    if operation == op.COS:
        return math.cos(a)
    if operation == op.TANH:
        return math.tanh(a)
    if operation == op.ARCTAN:
        return math.atan(a)
    if operation == op.ARCTAN2:
        return math.atan2(a, b)
    if operation == op.ERF:
        return math.erf(a)
    return abs(a) if operation == op.ABS else np.floor(a)


@inlined
def _interpret(code: Indices, slots: Array, first: int, last: int) -> None:
    offset = len(slots) - len(code)
    for k in range(np.uint64(first), np.uint64(last)):
        operation, a, b, c = code[k, 0], slots[code[k, 1]], slots[code[k, 2]], slots[code[k, 3]]
        result = a * b + c
        if operation > op.CHAIN or result != result:
            result = _rare(operation, a, b, c)
        store(slots, offset + np.int64(k), result)


@subroutine
def set_parameters(program: Program, states: int, p: Array) -> None:
    for j in range(len(p)):
        program.slots[1 + states + j] = p[j]
    _interpret(program.code, program.slots, 0, program.static)


@inlined
def evaluate(program: Program, t: float, block: Array, states: int, request: int) -> bool:
    """Fill the slots at time t, for the state in the lead column of `block`."""
    store(program.slots, 0, t)
    for i in range(states):
        store(program.slots, 1 + i, lane(load(block, i), 0))
    if program.callback:
        return not call(program.callback, request, 0, 0)
    _interpret(program.code, program.slots, program.static, len(program.code))
    return True


@inlined
def row_times(pattern: Pattern, slots: Array, row: int, panels: Array, first: int) -> float:
    total = filled(panels, 0.0)
    entry, end = pattern.indptr[np.uint64(row)], pattern.indptr[np.uint64(row + 1)]
    while entry < end:
        total += slots[pattern.slots[entry]] * load(panels, first + pattern.indices[entry])
        entry = np.uint32(entry + np.uint32(1))
    return total


@subroutine
def push_forward(
    program: Program, t: float, block: Array, seeds: Array, groups: int, out: Array
) -> bool:
    """out = [f, f_x Y + f_p P] for the block [x, Y] and the seeds [0, P], as stacks of panels."""
    states, parameters, rows = len(block) // groups, len(seeds) // groups, len(program.values)
    if not evaluate(program, t, block, states, DERIVATIVES):
        return False
    slots = program.slots
    for group in range(groups):
        first = group * rows
        if program.product and call(
            program.product, 1, address_of(block[group * states :]), address_of(out[first:])
        ):
            return False
        for row in range(rows):
            total = row_times(program.by_state, slots, row, block, group * states)
            total += row_times(program.by_parameter, slots, row, seeds, group * parameters)
            if program.product:
                total += load(out, first + row)
            if group == 0:
                total = with_lane(total, 0, slots[program.values[np.uint64(row)]])
            store(out, first + row, total)
    return True


@kernel
def run_tape(code: Indices, slots: Array) -> None:
    """Evaluate a whole tape on the inputs in `slots`."""
    _interpret(code, slots, 0, len(code))
