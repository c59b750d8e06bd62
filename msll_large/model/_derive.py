"""From a function to a program that also yields its sparse Jacobian.

The function is traced on a tape, each output is differentiated in reverse mode, and the result
is cut down to the nodes that are used, with those that depend on p alone moved to the front.
The sparsity is structural, so no entry is lost for happening to be zero somewhere.
"""

import threading
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from msll_large._native.jit import allocating_kernel
from msll_large._typing import Indices, Mask
from msll_large.model import _tape as op
from msll_large.model._program import Pattern, Program
from msll_large.model._rebind import Rebinder
from msll_large.model._rules import PARTIALS, select
from msll_large.model._symbols import Scalar, Vector, ids_of
from msll_large.model._tape import Tape, Untraceable

_MAX_PATHS = 64
_MAX_DENSE_ENTRIES = 4_000_000  # beyond this, and 64 to a row, a Jacobian is left as an operator
_CACHED_NODES, _CACHED_TAPES = 50_000, 64


class Derived(NamedTuple):
    program: Program
    switches: Indices  # slots that t is compared with


# Keyed by the whole tape, constants included, so a changed closure can never find a stale entry.
_cache: dict[tuple[bytes, ...], Derived] = {}
_cache_lock = threading.Lock()


def trace(function: Callable[..., Any], states: int, parameters: int, rebind: bool) -> Vector:
    """Record `function(t, x, p)`, running it once for each way through its `if`s."""
    tape = Tape(1 + states + parameters)
    function = Rebinder(tape)(function) if rebind else function
    paths = 0

    def explore(script: list[bool]) -> Vector:
        nonlocal paths
        paths += 1
        if paths > _MAX_PATHS:
            raise Untraceable("it has too many branches")
        tape.script, tape.decisions = script, []
        x, p = np.arange(1, 1 + states), np.arange(1 + states, tape.inputs)
        returned = function(Scalar(tape, 0), Vector(tape, x), Vector(tape, p))
        result, decisions = Vector(tape, np.array(ids_of(tape, returned)).ravel()), tape.decisions
        for turn in reversed(range(len(script), len(decisions))):
            other = explore([answer for _, answer in decisions[:turn]] + [False])
            differs = result.ids != other.ids
            condition = Scalar(tape, decisions[turn][0])
            result[differs] = select(condition, result[differs], other[differs])
        return result

    return explore([])


def compile_trace(outputs: Vector, states: int, active: Mask) -> Derived:
    """The program of a trace, differentiated by t, x and the active entries of p."""
    tape = outputs.tape
    if tape.size > _CACHED_NODES:
        return _derive(outputs, states, active)
    key = tuple(a.tobytes() for a in (tape.rows(), tape.constant_values(), outputs.ids, active))
    with _cache_lock:
        known = _cache.get(key)
    program, switches = known or _derive(outputs, states, active)
    with _cache_lock:
        if len(_cache) >= _CACHED_TAPES:
            _cache.clear()
        _cache[key] = Derived(program, switches)
    return Derived(program._replace(slots=program.slots.copy()), switches)


def _partials(tape: Tape) -> Indices:
    rows = tape.rows()
    partials = np.full((len(rows), 3), tape.zero, np.int32)
    for operation in PARTIALS.keys() & set(np.flatnonzero(np.bincount(rows[:, 0])).tolist()):
        nodes = np.flatnonzero(rows[:, 0] == operation)
        y, a, b = Vector(tape, nodes), Vector(tape, rows[nodes, 1]), Vector(tape, rows[nodes, 2])
        for operand, partial in enumerate(PARTIALS[operation](y, a, b)):
            partials[nodes, operand] = ids_of(tape, partial)
    return partials


def _derive(outputs: Vector, states: int, active: Mask) -> Derived:
    tape, values = outputs.tape, outputs.ids.astype(np.int64)
    partials = _partials(tape)
    variables = np.concatenate([np.ones(1 + states, bool), active])
    most_entries = max(_MAX_DENSE_ENTRIES, 64 * len(values), len(partials))
    room = len(partials)
    while True:  # the room grows to its limit
        rows = np.zeros((tape.size + min(4 * room, op.MAX_NODES), 4), np.int32)
        rows[: tape.size] = tape.rows()
        entries = np.zeros((room, 3), np.int32)
        size, count = _reverse(rows, tape.size, partials, variables, values, tape.zero, entries)
        if size >= 0:
            break
        if room == most_entries:
            raise Untraceable("its Jacobian is large and dense")
        room = min(4 * room, most_entries)
    output, variable, node = entries[:count].T
    by_time = variable == 0
    drift = np.full(len(values) if by_time.any() else 0, tape.zero)
    drift[output[by_time]] = node[by_time]

    rows, used = rows[:size], np.zeros(size, bool)
    used[values] = used[node] = used[tape.zero] = used[: tape.inputs] = True
    stage = _classify(rows, used, states)
    order = np.flatnonzero(used)
    order = order[np.argsort(stage[order], kind="stable")]
    slot = np.zeros(size, np.uint32)
    slot[order] = np.arange(len(order))
    first, static = np.searchsorted(stage[order], [_STATIC, _VARYING]).tolist()
    code = rows[order[first:]].astype(np.uint32)
    code[:, 1:] = slot[code[:, 1:]]

    def pattern(start: int, stop: int) -> Pattern:
        chosen = np.flatnonzero((variable >= start) & (variable < stop))
        chosen = chosen[
            np.argsort(output[chosen] * np.int64(stop) + variable[chosen], kind="stable")
        ]
        indptr = np.searchsorted(output[chosen], np.arange(len(values) + 1))
        columns = variable[chosen] - start
        return Pattern(indptr.astype(np.uint32), columns.astype(np.uint32), slot[node[chosen]])

    by_state, by_parameter = pattern(1, 1 + states), pattern(1 + states, tape.inputs)
    slots = np.zeros(len(order))
    slots[tape.inputs : first] = tape.constant_values()[rows[order[tape.inputs : first], 1]]
    program = Program(
        code, static - first, slots, slot[values], slot[drift], by_state, by_parameter, 0, 0
    )
    compared = code[(code[:, 0] == op.LESS) | (code[:, 0] == op.LESS_EQUAL), 1:3]
    others = compared[(compared == 0).any(axis=1)].max(axis=1, initial=0)
    return Derived(program, np.unique(others[(others > states) & (others < static)]))


_GIVEN, _FIXED, _STATIC, _VARYING = range(4)


@allocating_kernel
def _classify(rows: Indices, used: Mask, states: int) -> Indices:
    """Extend `used` to all operands, and say when each node is to be computed."""
    stage = np.zeros(len(rows), np.int8)
    for k in range(len(rows) - 1, -1, -1):
        if used[k] and rows[k, 0] > op.CONSTANT:
            used[rows[k, 1]] = used[rows[k, 2]] = used[rows[k, 3]] = True
    for k in range(len(rows)):
        if rows[k, 0] == op.CONSTANT:
            stage[k] = _FIXED
        elif rows[k, 0] != op.INPUT:
            stage[k] = _STATIC
            for operand in range(1, 4):
                if rows[k, operand] <= states or stage[rows[k, operand]] == _VARYING:
                    stage[k] = _VARYING
    return stage


@allocating_kernel
def _reverse(
    rows: Indices,
    size: int,
    partials: Indices,
    variables: Mask,
    outputs: Indices,
    zero: int,
    entries: Indices,
) -> tuple[int, int]:
    """Append the nodes of every derivative to `rows`, and list (output, variable, node).

    Returns the new size and the number of entries, or -1 where there is no room.
    """
    traced, one, count = len(partials), zero + 1, 0
    varies = np.zeros(traced, np.int8)
    for k in range(traced):
        if k < len(variables):
            varies[k] = variables[k]
        for operand in range(3):
            if partials[k, operand] != zero and varies[rows[k, operand + 1]]:
                varies[k] = 1
    visitor, adjoint = np.zeros(traced, np.int32), np.zeros(traced, np.int32)
    stack, postorder = np.zeros(traced, np.int32), np.zeros(traced, np.int32)
    next_operand = np.zeros(traced, np.int32)
    for output in range(len(outputs)):
        root = outputs[output]
        depth, found = np.int64(varies[root]), 0
        stack[0], next_operand[root] = root, 0
        while depth:  # depth first through what this output depends on
            k = stack[depth - 1]
            operand = next_operand[k]
            next_operand[k] += 1
            if operand == 3:
                postorder[found], adjoint[k] = k, zero
                found += 1
                depth -= 1
            elif partials[k, operand] != zero:
                child = rows[k, operand + 1]
                if varies[child] and visitor[child] != output + 1:
                    visitor[child], next_operand[child], stack[depth] = output + 1, 0, child
                    depth += 1
        if size + 3 * found > len(rows) or count + min(found, len(variables)) > len(entries):
            return -1, -1
        adjoint[root] = one
        for position in range(found - 1, -1, -1):
            k = postorder[position]
            if k < len(variables):
                entries[count, 0], entries[count, 1], entries[count, 2] = output, k, adjoint[k]
                count += 1
            for operand in range(3):
                partial, child = partials[k, operand], rows[k, operand + 1]
                if partial == zero or not varies[child]:
                    continue
                if adjoint[child] == zero and (partial == one or adjoint[k] == one):
                    adjoint[child] = adjoint[k] if partial == one else partial
                else:
                    rows[size, 0], rows[size, 1] = op.CHAIN, adjoint[k]
                    rows[size, 2], rows[size, 3] = partial, adjoint[child]
                    adjoint[child] = size
                    size += 1
    return size, count
