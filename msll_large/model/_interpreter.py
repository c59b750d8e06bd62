"""The interpreter of a tape's code: row by row, or eight like rows at a time.

The second needs two tables from _runs. A *step* leads from one row's operand to the next row's.

    runs:   (first row, end, operation or BY_ROWS, then the first slot and the step of a, b and c)
    stages: (first run, end, whether those runs are independent of each other)
"""

import math
from typing import Any

import numpy as np

from msll_large._native.eights import as_lanes, looked_up, spaced
from msll_large._native.jit import deferred, inlined, subroutine
from msll_large._native.lanes import LANES, has_nan, lane, load, store
from msll_large._native.runs import zero_run
from msll_large._native.team import ALONE, in_parts
from msll_large._native.tiles import load_eight, store_eight
from msll_large._typing import Array, Indices
from msll_large.model import _opcodes as op

SCATTERED = -1  # in place of a step, where there is none
BY_ROWS = -1  # in place of what a run needs to go in lanes
PURPOSE = "the evaluation of large models"

_signed: Any = np.int64
_DIGAMMA_SERIES_FROM = 12.0  # from here on, five terms of the asymptotic series reach roundoff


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


@inlined
def _operands(code: Indices, slots: Array, row: int, operand: int, first: int, step: int) -> Any:
    """Of eight rows from this one on. `first` is what the slot would be in row 0."""
    if step == 1:
        return load_eight(slots, first + row)
    if step == 0:
        return as_lanes(spaced(slots, first, 0))
    return as_lanes(looked_up(slots, code, 4 * row + operand, 4))


@subroutine
def interpret_runs(first: int, end: int, runs: Indices, code: Indices, slots: Array) -> None:
    offset = len(slots) - len(code)
    for run in runs[first:end]:
        start, stop, operation = run[0], run[1], run[2]
        a_step, b_step, c_step = run[4], run[6], run[8]
        a0, b0, c0 = run[3] - a_step * start, run[5] - b_step * start, run[7] - c_step * start
        total = zero_run()
        for block in range(start, start if operation == BY_ROWS else stop, LANES):
            row = min(block, stop - LANES)  # the last block overlaps the one before
            a = _operands(code, slots, row, 1, a0, a_step)
            b = _operands(code, slots, row, 2, b0, b_step)
            if operation == op.DIVIDE:
                result = a / b
            else:
                result = a * b + _operands(code, slots, row, 3, c0, c_step)
            store_eight(slots, offset + row, result)
            total += result
        if operation == BY_ROWS or has_nan(total):  # CHAIN has its own rule for NaN
            interpret(code, slots, start, stop)


@inlined
def set_states(first: int, end: int, slots: Array, block: Array) -> None:
    for i in range(first, end):
        store(slots, 1 + i, lane(load(block, i), 0))


@deferred(bool, PURPOSE)
def interpret_in_runs(
    runs: Indices, stages: Indices, team: int, code: Indices, slots: Array, block: Array,
    states: int,
) -> bool:  # fmt: skip
    """Evaluate the varying rows, for the state in the lead column of `block`."""
    in_parts(team, set_states, states, LANES, (slots, block))
    for stage in stages:
        own = runs[stage[0] : stage[1]]
        in_parts(team if stage[2] else ALONE, interpret_runs, len(own), 1, (own, code, slots))
    return True
