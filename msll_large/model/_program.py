"""A function of (t, x, p) with its sparse derivatives, as kernels see it.

Everything lives in `slots`: first t, x and p, then what the tape's interpreter, or a Python
callback, computes from them. The index arrays say where each result lands.
"""

import math
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from msll_large._native.callback import address_of, call
from msll_large._native.jit import inlined, kernel, subroutine
from msll_large._native.lanes import filled, lane, load, store, with_lane
from msll_large._typing import Array, Indices
from msll_large.model import _opcodes as op

# Requests to a callback. The last slot carries one number: for DRIFT, a time span that may be
# sampled; after FREEZE, an estimate of the frozen Jacobian's spectral radius.
DERIVATIVES, DRIFT, FREEZE = range(3)

_signed: Any = np.int64
_DIGAMMA_SERIES_FROM = 12.0  # from here on, five terms of the asymptotic series reach roundoff


class Pattern(NamedTuple):
    """A CSR matrix whose values are slots. All uint32."""

    indptr: Indices
    indices: Indices
    slots: Indices


def pattern_matrix(pattern: Pattern, slots: Array, columns: int) -> sp.csr_array:
    arrays = slots[pattern.slots], pattern.indices.view("i4"), pattern.indptr.view("i4")
    return sp.csr_array(arrays, shape=(len(pattern.indptr) - 1, columns))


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


def own_copy(program: Program) -> Program:
    """With slots of its own, for one thread. One that Python serves cannot be copied."""
    return program if program.callback else program._replace(slots=program.slots.copy())


@inlined
def _digamma(x: float) -> float:
    total = 0.0
    if x <= 0.0:
        total = -math.pi / math.tan(math.pi * x)
        x = 1.0 - x
    while x < _DIGAMMA_SERIES_FROM:
        total -= 1.0 / x
        x += 1.0
    s = 1.0 / (x * x)
    series = s * (1 / 12 - s * (1 / 120 - s * (1 / 252 - s * (1 / 240 - s / 132))))
    return total + math.log(x) - 0.5 / x - series


@subroutine
def apply_rare(operation: int, a: float, b: float, c: float) -> float:
    """Any operation but those on tables. FMA and CHAIN come here only if a * b + c is NaN."""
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
    if operation == op.MAXIMUM:
        return b if a < b or b != b else a
    if operation == op.MINIMUM:
        return b if b < a or b != b else a
    if operation == op.FINITE:
        return 0.0 if abs(a) == np.inf else a
    if operation == op.TANGENT:
        return c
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
    if operation == op.ERFC:
        return math.erfc(a)
    if operation == op.LOG_GAMMA:
        return math.lgamma(a)
    if operation == op.DIGAMMA:
        return _digamma(a)
    return abs(a) if operation == op.ABS else np.floor(a)


@subroutine
def _consult_table(operation: int, a: float, slots: Array, row: Indices) -> float:
    first, last = _signed(row[2]), _signed(row[3])
    if operation == op.LOOKUP:
        return load(slots, first + int(a)) if 0.0 <= a <= last - first else np.nan
    low, high = first, last + 1
    while low < high:
        middle = (low + high) >> 1
        if load(slots, middle) > a:
            high = middle
        else:
            low = middle + 1
    return float(low - first)


@inlined
def interpret(code: Indices, slots: Array, first: int, last: int) -> None:
    offset = len(slots) - len(code)
    for k in range(np.uint64(first), np.uint64(last)):
        operation, a, b, c = code[k, 0], slots[code[k, 1]], slots[code[k, 2]], slots[code[k, 3]]
        result = a * b + c
        if operation > op.CHAIN or result != result:
            if operation < op.LOOKUP:
                result = apply_rare(operation, a, b, c)
            else:
                result = _consult_table(operation, a, slots, code[k])
        store(slots, offset + np.int64(k), result)


@subroutine
def set_parameters(program: Program, states: int, p: Array) -> None:
    for j in range(len(p)):
        program.slots[1 + states + j] = p[j]
    interpret(program.code, program.slots, 0, program.static)


@inlined
def _set_point(program: Program, t: float, block: Array, states: int) -> None:
    store(program.slots, 0, t)
    for i in range(states):
        store(program.slots, 1 + i, lane(load(block, i), 0))


@inlined
def evaluate(program: Program, t: float, block: Array, states: int, request: int) -> bool:
    """Fill the slots at time t, for the state in the lead column of `block`."""
    _set_point(program, t, block, states)
    if program.callback:
        return not call(program.callback, request, 0, 0)
    interpret(program.code, program.slots, program.static, len(program.code))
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
    slots = program.slots
    if program.product:
        _set_point(program, t, block, states)
        store(slots, len(slots) - 1, float(groups))
        seeds_address = address_of(seeds) if parameters else 1
        return not call(program.product, seeds_address, address_of(block), address_of(out))
    if not evaluate(program, t, block, states, DERIVATIVES):
        return False
    for group in range(groups):
        for row in range(rows):
            total = row_times(program.by_state, slots, row, block, group * states)
            total += row_times(program.by_parameter, slots, row, seeds, group * parameters)
            if group == 0:
                total = with_lane(total, 0, slots[program.values[np.uint64(row)]])
            store(out, group * rows + row, total)
    return True


@kernel
def run_tape(code: Indices, slots: Array, first: int, last: int) -> None:
    """Evaluate the rows from `first` up to `last` on what `slots` holds."""
    interpret(code, slots, first, last)
