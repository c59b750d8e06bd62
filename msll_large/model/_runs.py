"""A long tape as *runs*: rows of code, or of a Jacobian, that are alike and so go abreast.

A grid repeats one formula in every cell, however the user wrote it. So the nodes are sorted by
their level, and then by a signature of what they compute. Most operands of neighbouring rows are
then neighbours too, or one and the same. The code stays valid for the plain interpreter.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np

from msll_large._native.jit import inlined, kernel
from msll_large._native.lanes import LANES
from msll_large._typing import Indices, Mask
from msll_large.model import _opcodes as op
from msll_large.model._interpreter import BY_ROWS, SCATTERED
from msll_large.model._program import Pattern, Program, Runs

_LEAST_ROWS = 3000  # of code; a shorter tape is not worth the compiling
_LONGEST_RUN = 512  # rows, so that threads can share the runs evenly
_LEAST_SHARED_LEVEL = 4000  # rows; a narrower level is over before threads have met
# A constant that is read this rarely, per state, belongs to a cell and not to the formula.
_READERS_PER_STATE = 1 / 16
_NO_ANCHOR = -1
_NO_BARRIER = np.zeros(1, int)
_signed: Any = np.int64
_MIXER = 0x9E3779B97F4A7C15 - 2**64  # 2^64 over the golden ratio


@inlined
def _mix(signature: int, value: int) -> int:
    product = np.uint64(signature + value) * np.uint64(_MIXER)
    return _signed(product ^ (product >> np.uint64(29)))


@kernel
def _classify(
    code: Indices, first: int, varies: Mask, is_common: Mask, floors: Indices, table: Indices,
    classes: Indices, anchors: Indices, levels: Indices, signatures: Indices,
) -> int:  # fmt: skip
    """Number the classes of like rows, whose results start at the slot `first`; return how many.

    A row's anchor is a given slot that `varies`, on which it depends. Its signature holds the
    distances between its operands' anchors, which tell a cell's neighbours apart. Its level is at
    least its floor. `levels` and `signatures` are by class.
    """
    count = 0
    for k in range(len(code)):
        signature, anchor, level = _signed(code[k, 0]), _NO_ANCHOR, _signed(floors[k])
        for operand in range(1, 4):
            slot, own = _signed(code[k, operand]), _NO_ANCHOR
            if slot >= first:
                kind, own = 2 * _signed(classes[slot - first]) + 2, anchors[slot - first]
                level = max(level, levels[classes[slot - first]] + 1)
            elif varies[slot]:
                kind, own = 0, slot
            else:
                kind = 2 * slot + 1 if is_common[slot] else -1
            anchor = own if anchor == _NO_ANCHOR else anchor
            signature = _mix(_mix(signature, kind), 0 if own == _NO_ANCHOR else own - anchor)
        at = signature & (len(table) - 1)
        while table[at] and (
            signatures[table[at] - 1] != signature or levels[table[at] - 1] != level
        ):  # the table is never more than half full
            at = (at + 1) & (len(table) - 1)
        if not table[at]:
            signatures[count], levels[count] = signature, level
            count += 1
            table[at] = count
        classes[k], anchors[k] = table[at] - 1, anchor
    return count


@kernel
def _place(
    code: Indices, first: int, classes: Indices, places: Indices, slot: Indices, out: Indices
) -> None:
    """Put each row at the next of its class's `places`, and note its new `slot`."""
    for k in range(len(code)):
        at = places[classes[k]]
        places[classes[k]] += 1
        slot[first + k], out[at, 0] = first + at, code[k, 0]
        for operand in range(1, 4):
            out[at, operand] = slot[code[k, operand]]


def _sorted(
    program: Program, states: int, barriers: Indices, results: Sequence[slice] = ()
) -> tuple[Program, Indices, Indices]:
    """The program with its varying rows sorted, where among those each level starts, and each
    slot's new place. No row moves across the `barriers`, which count from the first varying one.
    """
    code = program.code[program.static :]
    first = len(program.slots) - len(code)
    operands = code[:, 1:]
    readers = np.bincount(operands[operands < first], minlength=first)
    is_common = readers >= max(LANES, _READERS_PER_STATE * states)
    table = np.zeros(2 << len(code).bit_length(), np.int32)
    classes, anchors, levels = np.zeros((3, len(code)), np.int32)
    signatures = np.zeros(len(code), np.int64)
    varies = np.zeros(first, bool)
    for each in slice(1, 1 + states), *results:
        varies[each] = True
    floors = np.repeat(barriers, np.diff(barriers, append=len(code))).astype(np.int32)
    count = _classify(
        code, first, varies, is_common, floors, table, classes, anchors, levels, signatures
    )

    order, sizes = levels[:count].argsort(kind="stable"), np.bincount(classes)
    places = np.empty(count, np.int64)
    places[order] = sizes[order].cumsum() - sizes[order]
    level_starts = places[order][np.diff(levels[order], prepend=-1) > 0]
    slot, out = np.arange(len(program.slots), dtype=np.uint32), np.empty_like(program.code)
    out[: program.static] = program.code[: program.static]
    _place(code, first, classes, places, slot, out[program.static :])
    by_state, by_parameter = (
        each._replace(slots=slot[each.slots]) for each in (program.by_state, program.by_parameter)
    )
    program = program._replace(code=out, values=slot[program.values], drift=slot[program.drift])
    return program._replace(by_state=by_state, by_parameter=by_parameter), level_starts, slot


@kernel
def _find_steps(code: Indices, steps: Indices, opens: Mask) -> None:
    """Mark where an operand stays, or goes to the next slot, for eight rows or more."""
    for operand in range(3):
        first = 0
        while first < len(code) - 1:
            step, end = _signed(code[first + 1, 1 + operand]) - code[first, 1 + operand], first + 1
            while (
                0 <= step <= 1
                and end < len(code)
                and code[end, 1 + operand] == code[end - 1, 1 + operand] + step
            ):
                end += 1
            if end - first < LANES:
                first += 1
                continue
            opens[first] = opens[end] = True
            for k in range(first, end):
                steps[k, operand] = step
            first = end


def _code_runs(
    program: Program, level_starts: Indices, barriers: Indices
) -> tuple[Indices, Indices]:
    """The tables `code` and `stages` of Runs."""
    code = program.code[program.static :]
    steps, opens = np.full((len(code), 3), SCATTERED, np.int8), np.zeros(len(code) + 1, bool)
    _find_steps(code, steps, opens)
    operations = np.maximum(code[:, 0], op.CHAIN)  # FMA differs only where the result is NaN
    opens[1:-1] |= operations[1:] != operations[:-1]
    opens[::_LONGEST_RUN] = opens[level_starts] = opens[-1] = True
    edges = np.flatnonzero(opens)
    starts = edges[:-1]
    in_lanes = (np.diff(edges) >= LANES) & (operations[starts] <= op.DIVIDE)

    is_wide = np.diff(level_starts, append=len(code)) >= _LEAST_SHARED_LEVEL
    opens_stage = is_wide | np.r_[True, is_wide[:-1]]
    stage_starts = level_starts[opens_stage]
    # Neighbours that are left to the plain interpreter become one run.
    kept = in_lanes | np.r_[True, in_lanes[:-1]] | (starts % _LONGEST_RUN == 0)
    kept[np.searchsorted(starts, np.r_[stage_starts, barriers])] = True
    starts, in_lanes = starts[kept], in_lanes[kept]
    rows = program.static + np.column_stack([starts, np.r_[starts[1:], len(code)]])
    firsts = np.searchsorted(starts, stage_starts)
    operands = np.stack([code[starts, 1:], steps[starts]], axis=2).reshape(-1, 6)
    return (
        np.column_stack([rows, np.where(in_lanes, code[starts, 0].astype(int), BY_ROWS), operands]),
        np.column_stack([firsts, np.r_[firsts[1:], len(starts)], is_wide[opens_stage]]),
    )


@inlined
def _follows(pattern: Pattern, first: int, row: int) -> bool:
    """Whether a row's columns are as far from the last row's as those of `first + 1` are."""
    indptr, indices = pattern.indptr, pattern.indices
    start, length = _signed(indptr[first]), _signed(indptr[first + 1]) - indptr[first]
    if _signed(indptr[row + 1]) - indptr[row] != length:
        return False
    for entry in range(start, start + length):
        step = _signed(indices[entry + length]) - indices[entry]
        if indices[entry + (row - first) * length] != indices[entry] + (row - first) * step:
            return False
    return True


@inlined
def _add_terms(pattern: Pattern, first: int, end: int, terms: Indices, count: int) -> int:
    start = _signed(pattern.indptr[first])
    length = pattern.indptr[first + 1] - start
    for entry in range(start, start + length):
        column, slot = _signed(pattern.indices[entry]), _signed(pattern.slots[entry])
        step = pattern.slots[entry + length] - slot
        for i in range(end - first):
            if step < 0 or pattern.slots[entry + i * length] != slot + i * step:
                step = SCATTERED
        terms[count, 0], terms[count, 1] = column, pattern.indices[entry + length] - column
        terms[count, 2], terms[count, 3] = entry if step == SCATTERED else slot, step
        count += 1
    return count


@kernel
def _find_row_runs(
    by_state: Pattern, by_parameter: Pattern, runs: Indices, terms: Indices
) -> tuple[int, int]:
    """Fill the tables `rows` and `terms` of Runs, and return their lengths."""
    rows, first, found, count = len(by_state.indptr) - 1, 0, 0, 0
    while first < rows:
        end = first + 1
        while (
            end < min(rows, first + _LONGEST_RUN)
            and _follows(by_state, first, end)
            and _follows(by_parameter, first, end)
        ):
            end += 1
        if end - first >= LANES:
            runs[found, 0], runs[found, 1], runs[found, 2] = first, end, count
            count = runs[found, 3] = _add_terms(by_state, first, end, terms, count)
            count = runs[found, 4] = _add_terms(by_parameter, first, end, terms, count)
            found += 1
        elif found and runs[found - 1, 2] == BY_ROWS and first % _LONGEST_RUN:
            end = runs[found - 1, 1] = first + 1
        else:
            end = first + 1
            runs[found, 0], runs[found, 1], runs[found, 2] = first, end, BY_ROWS
            found += 1
        first = end
    return found, count


def with_runs(program: Program, states: int) -> Program:
    """The same function, sorted and with its runs, if it is long. It must have no callback."""
    if len(program.code) - program.static < _LEAST_ROWS:
        return program
    program, level_starts, _ = _sorted(program, states, _NO_BARRIER)
    entries = len(program.by_state.slots) + len(program.by_parameter.slots)
    rows, terms = np.zeros((len(program.values), 5), int), np.zeros((entries // LANES, 4), int)
    found, count = _find_row_runs(program.by_state, program.by_parameter, rows, terms)
    tables = *_code_runs(program, level_starts, _NO_BARRIER), rows[:found], terms[:count]
    return program._replace(runs=Runs(*(np.array(each, np.int32, order="C") for each in tables)))


def in_stages(
    program: Program, states: int, ends: Sequence[int], results: Sequence[slice]
) -> tuple[Program, Indices, Indices]:
    """The same for a program that stops at the rows `ends` for operators to fill `results`.

    Returns the program, its table of runs, none of which crosses an end, and each slot's new place.
    """
    barriers = np.unique([program.static, *ends]) - program.static
    program, level_starts, moved = _sorted(program, states, barriers, results)
    runs, _ = _code_runs(program, level_starts, barriers)
    return program, np.array(runs, np.int32, order="C"), moved
