"""A program at up to eight points at once, each in a lane.

The interpreter's time goes into reading its code, so eight points cost little more than one.
Programs that Python serves, and very long ones, are evaluated point by point instead.
"""

from typing import Any, NamedTuple

import numpy as np

from msll_large._native.jit import inlined, subroutine
from msll_large._native.lanes import (
    LANES,
    aligned_zeros,
    filled,
    lane,
    load,
    root,
    store,
    with_lane,
)
from msll_large._native.pairs import where_nonzero
from msll_large._typing import Array, Indices
from msll_large.model import _opcodes as op
from msll_large.model._graph import used_nodes
from msll_large.model._program import DERIVATIVES, Pattern, Program, apply_rare, evaluate

_MAX_SLOTS = 100_000  # more would no longer fit in a cache


class Abreast(NamedTuple):
    slots: Array  # a row of lanes for each
    # Rows (result, operation, a, b, c): those of the values, and then the others.
    code: Indices
    value_rows: int
    sources: Indices  # if not empty, there is no code, and these slots of the program are copied
    values: Indices
    by_state: Pattern
    by_parameter: Pattern


def runs_abreast(program: Program) -> bool:
    return not (
        program.callback
        or len(program.slots) > _MAX_SLOTS
        or (program.code[:, 0] >= op.LOOKUP).any()
    )


def abreast(program: Program) -> Abreast:
    """The program's Jacobian must be formed."""
    results = program.values, program.by_state.slots, program.by_parameter.slots
    if not runs_abreast(program):
        sources = np.concatenate(results)
        ends = np.cumsum([len(each) for each in results[:2]])
        values, by_state, by_parameter = np.split(np.arange(len(sources), dtype=np.uint32), ends)
        return Abreast(
            aligned_zeros(len(sources), LANES), np.zeros((0, 5), np.uint32), 0, sources, values,
            program.by_state._replace(slots=by_state),
            program.by_parameter._replace(slots=by_parameter),
        )  # fmt: skip
    count = len(program.slots)
    rows = np.zeros((count, 4), np.int32)
    rows[count - len(program.code) :] = program.code
    varying = np.arange(count - len(program.code) + program.static, count)
    of_values = used_nodes(rows, [], program.values)[varying]
    order = np.concatenate([varying[of_values], varying[~of_values]])
    return Abreast(
        aligned_zeros(count, LANES), np.column_stack([order, rows[order]]).astype(np.uint32),
        int(of_values.sum()), program.values[:0], program.values, program.by_state,
        program.by_parameter,
    )  # fmt: skip


@subroutine
def _interpret(code: Indices, slots: Array, first: int, last: int) -> None:
    for k in range(np.uint64(first), np.uint64(last)):
        operation = code[k, 1]
        a, b, c = load(slots, code[k, 2]), load(slots, code[k, 3]), load(slots, code[k, 4])
        result = a * b + c
        if operation == op.CHAIN:
            result = where_nonzero(a, where_nonzero(b, result, c), c)
        elif operation == op.DIVIDE:
            result = a / b
        elif operation == op.SELECT:
            result = where_nonzero(a, b, c)
        elif operation == op.SQRT:
            result = root(a)
        elif operation != op.FMA:
            for i in range(LANES):
                value = apply_rare(operation, lane(a, i), lane(b, i), lane(c, i))
                result = with_lane(result, i, value)
        store(slots, code[k, 0], result)


@inlined
def take_parameters(wide: Abreast, program: Program, states: int) -> None:
    """Copy all that depends on p alone."""
    for k in range(1 + states, len(wide.slots) - len(wide.code) if not len(wide.sources) else 0):
        store(wide.slots, k, filled(wide.slots, load(program.slots, k)))


@subroutine
def evaluate_abreast(
    wide: Abreast, program: Program, times: Any, points: Array, count: int, derivatives: bool
) -> bool:
    """At the first `count` lanes of `times` and `points`. Overwrites `points`."""
    if not len(wide.sources):
        store(wide.slots, 0, times)
        for i in range(len(points)):
            store(wide.slots, 1 + i, load(points, i))
        _interpret(wide.code, wide.slots, 0, len(wide.code) if derivatives else wide.value_rows)
        return True
    for k in range(count):
        for i in range(len(points)):
            points[i, 0] = points[i, k]
        if not evaluate(program, lane(times, k), points, len(points), DERIVATIVES):
            return False
        for at in range(len(wide.sources) if derivatives else len(wide.values)):
            wide.slots[at, k] = program.slots[wide.sources[at]]
    return True
