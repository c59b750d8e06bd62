"""Where a traced function switches: at times that no step need cross, or in a flux limiter."""

import numpy as np

from msll_large._typing import Array, Indices, Mask
from msll_large.model import _opcodes as op
from msll_large.model._graph import Graph
from msll_large.model._program import Program
from msll_large.model._tape import MINUS_ONE, ONE, TIME

_MAX_KNOTS = 10_000  # a finer table is left to the step control, as a step for each would not pay
_LEAST_LIMITED_CELLS = 16
_GUARD_DEPTH = 3  # of the operations that keep a difference from zero
_KINKS = op.LESS, op.LESS_EQUAL, op.MAXIMUM, op.MINIMUM, op.ABS
_MAX_DEPTH = 6  # of the arithmetic between t and a lookup


def compared_with_time(program: Program, states: int) -> Indices:
    """The slots, known from p alone, that t is compared with, as in `if t < 5`."""
    code = program.code
    compared = code[(code[:, 0] == op.LESS) | (code[:, 0] == op.LESS_EQUAL), 1:3]
    others = compared[(compared == 0).any(axis=1)].max(axis=1, initial=0)
    first_varying = len(program.slots) - len(code) + program.static
    return np.unique(others[(others > states) & (others < first_varying)])


def _as_line(graph: Graph, node: int, depth: int = _MAX_DEPTH) -> tuple[float, float] | None:
    """The slope and the offset of a node that is a fixed straight line in t, where positive."""
    operation, *operands = graph.rows[node].tolist()
    if node == TIME:
        return 1.0, 0.0
    if operation == op.CONSTANT:
        return 0.0, graph.values[node]
    if operation not in (op.FMA, op.DIVIDE, op.ABS) or not depth:
        return None
    lines = []
    for operand in operands:
        if (line := _as_line(graph, operand, depth - 1)) is None:
            return None
        lines.append(line)
    (a_slope, a), (b_slope, b), (c_slope, c) = lines
    if operation == op.ABS:
        return a_slope, a
    if operation == op.DIVIDE:
        return None if b_slope or not b else (a_slope / b, a / b)
    return None if a_slope and b_slope else (a_slope * b + a * b_slope + c_slope, a * b + c)


def is_line_in_time(graph: Graph, node: int) -> bool:
    return _as_line(graph, node) is not None


def table_times(graph: Graph, used: Mask) -> Array:
    """The times at which t, or a straight line in t, reaches the next entry of a table."""
    operations = np.where(used, graph.rows[:, 0], op.CONSTANT)
    lookups = graph.rows[operations == op.LOOKUP]
    rounds = (operations == op.FLOOR) if len(lookups) else False
    longest = (lookups[:, 3] - lookups[:, 2]).max(initial=0) + 1
    times, room = [np.zeros(0)], _MAX_KNOTS
    for operation, argument, first, last in graph.rows[(operations == op.SEARCH) | rounds].tolist():
        count = last + 1 - first if operation == op.SEARCH else longest
        slope, offset = (count <= room and _as_line(graph, argument)) or (0.0, 0.0)
        if slope:
            is_search = operation == op.SEARCH
            knots = graph.values[first : last + 1] if is_search else np.arange(-count, count + 1)
            times.append((knots - offset) / slope)
            room -= count
    return np.unique(np.concatenate(times)) if len(times) > 1 else times[0]


def has_limiter(graph: Graph, used: Mask) -> bool:
    """Whether many ratios of two differences lead to kinks. `used` covers the values' nodes."""
    rows = graph.rows[: len(used)]
    operation, a, b, c = rows.T
    is_constant = operation == op.CONSTANT
    is_difference = (operation == op.FMA) & (b == MINUS_ONE) & ~is_constant[a] & ~is_constant[c]
    is_sum, is_choice = (operation == op.FMA) & (b == ONE), operation == op.SELECT
    for _ in range(_GUARD_DEPTH):
        is_difference |= is_sum & (is_difference[a] | is_difference[c])
        is_difference |= is_choice & (is_difference[b] | is_difference[c])
    is_ratio = used & (operation == op.DIVIDE) & is_difference[a] & is_difference[b]
    if is_ratio.sum() < _LEAST_LIMITED_CELLS:
        return False
    follows = graph.levels(np.pad(is_ratio, (0, len(graph.rows) - len(used))).astype(np.int32))
    return bool(follows[: len(used)][used & np.isin(operation, _KINKS)].any())
