"""What can be told of each node of a tape: what it depends on, and whether it jumps."""

import numpy as np

from msll_large._native.jit import inlined, kernel
from msll_large._typing import Array, Indices, Mask
from msll_large.model import _opcodes as op
from msll_large.model._graph import Graph
from msll_large.model._program import apply_rare
from msll_large.model._tape import FIRST_STATE, MINUS_ONE, ONE, TIME, ZERO

# The bits of a node's traits. The first three say what it depends on.
OF_TIME, OF_STATES, OF_SEARCHED, BOOLEAN, NOT_NEGATIVE = (1 << bit for bit in range(5))
_DEPENDENCE = OF_TIME | OF_STATES | OF_SEARCHED
_NOBODY = -1
_MAX_ROUNDS = 4  # of comparisons that share a node
_EQUAL = 1e-9


@inlined
def _is_boolean(rows: Indices, traits: Indices, k: int) -> bool:
    operation, a, b, c = rows[k, 0], rows[k, 1], rows[k, 2], rows[k, 3]
    if op.LESS <= operation <= op.EQUAL:
        return True
    if operation == op.SELECT:
        return bool(traits[b] & traits[c] & BOOLEAN)
    if operation == op.FMA and b == MINUS_ONE:
        return bool(traits[a] & BOOLEAN) and c == ONE
    is_product = operation == op.FMA and c == ZERO
    is_extreme = op.MAXIMUM <= operation <= op.MINIMUM
    return (is_product or is_extreme) and bool(traits[a] & traits[b] & BOOLEAN)


@inlined
def _is_not_negative(rows: Indices, traits: Indices, k: int) -> bool:
    operation, a, b, c = rows[k, 0], rows[k, 1], rows[k, 2], rows[k, 3]
    if operation == op.FMA:
        return bool((a == b or traits[a] & traits[b] & NOT_NEGATIVE) and traits[c] & NOT_NEGATIVE)
    if operation == op.MAXIMUM:
        return bool((traits[a] | traits[b]) & NOT_NEGATIVE)
    if operation == op.DIVIDE:
        return bool(traits[a] & traits[b] & NOT_NEGATIVE)
    return operation == op.ABS or operation == op.EXP or operation == op.SQRT


@kernel
def _propagate(rows: Indices, values: Array, traits: Indices, first: int, last: int) -> None:
    for k in range(first, last):
        if rows[k, 0] > op.LAST_LEAF:
            traits[k] = (traits[rows[k, 1]] | traits[rows[k, 2]] | traits[rows[k, 3]]) & _DEPENDENCE
            if _is_boolean(rows, traits, k):
                traits[k] |= BOOLEAN | NOT_NEGATIVE
            elif _is_not_negative(rows, traits, k):
                traits[k] |= NOT_NEGATIVE
        elif rows[k, 0] == op.CONSTANT and values[k] >= 0.0:
            traits[k] = NOT_NEGATIVE | (BOOLEAN if k <= ONE else 0)


def traits_of(graph: Graph, states: int, active: Mask) -> Indices:
    traits, first = np.zeros(len(graph.rows), np.int32), 0
    traits[TIME], traits[FIRST_STATE : FIRST_STATE + states] = OF_TIME, OF_STATES
    traits[FIRST_STATE + states + np.flatnonzero(active)] = OF_SEARCHED
    for operation in graph.operations:
        _propagate(graph.rows, graph.values, traits, first, operation.first)
        traits[operation.results] = np.bitwise_or.reduce(traits[operation.inputs]) & _DEPENDENCE
        first = operation.first
    _propagate(graph.rows, graph.values, traits, first, len(traits))
    return traits


@inlined
def _differ(a: float, b: float) -> bool:
    return not abs(a - b) <= _EQUAL * (abs(a) + abs(b) + _EQUAL)


@kernel
def _find_jumps(
    rows: Indices, used: Mask, twins: Indices, values: Array, owners: Indices, jumps: Mask
) -> None:
    """Follow the effect of flipping each comparison, and mark those whose effect spreads.

    `values` has four columns: a point, the same with all comparisons flipped, and then both again
    with each node set to its twin's value. An effect ends at a node that it changes only at first,
    or at a product in which it cancels.
    """
    for k in range(len(rows)):
        operation = rows[k, 0]
        is_comparison = op.LESS <= operation <= op.LESS_EQUAL
        is_computed = used[k] and op.LAST_LEAF < operation < op.LOOKUP
        for column in range(4 if is_computed else 0):
            a, b = values[rows[k, 1], column], values[rows[k, 2], column]
            c = values[rows[k, 3], column]
            values[k, column] = (
                a * b + c if operation <= op.CHAIN else apply_rare(operation, a, b, c)
            )
            if is_comparison and column % 2:
                values[k, column] = 1.0 - values[k, column - 1]
        if twins[k] != _NOBODY:
            values[k, 2] = values[k, 3] = values[k, 4]
        if not used[k] or operation <= op.LAST_LEAF:
            continue
        # These may hide an effect at this point, and show it at another.
        gates = (
            op.LESS <= operation <= op.MINIMUM or operation >= op.LOOKUP or operation == op.FLOOR
        )
        for operand in range(1, 4):
            owner = owners[rows[k, operand]]
            gates |= operation == op.SELECT and operand == 1 and owner == _NOBODY
            if owner != _NOBODY and (gates or (owners[k] != _NOBODY and owners[k] != owner)):
                jumps[owner] = True
                jumps[max(owners[k], 0)] = True
            elif owner != _NOBODY:
                owners[k] = owner
        is_even = operation == op.FMA and rows[k, 3] == ZERO and abs(values[k, 0]) > _EQUAL
        if (is_even or _differ(values[k, 0], values[k, 1])) and not _differ(
            values[k, 2], values[k, 3]
        ):
            owners[k] = _NOBODY
        if is_comparison:
            owners[k] = k


def are_kinks(graph: Graph, used: Mask, outputs: Indices, tested: Indices, moved: Indices) -> Mask:
    """Whether the function is continuous where each of these comparisons changes, as it is in
    `where(x > 0, x, 0)`. Each is made an equality by setting its operand `moved`. No, if in doubt.
    """
    rows, size = graph.rows, len(graph.rows)
    a, b = rows[tested, 1], rows[tested, 2]
    others = np.where(moved == a, b, a)
    is_constant = (rows[:, 0] == op.CONSTANT) | (rows[:, 0] == op.ENTRY)
    point = np.where(is_constant, graph.values, np.random.default_rng(0).uniform(0.5, 1.5, size))
    values = np.repeat(point[:, None], 5, axis=1)
    read = np.concatenate([outputs, *(each.inputs for each in graph.operations)])

    def jumps_with(twins: Indices) -> Mask:
        owners, jumps = np.full(size, _NOBODY), np.zeros(size, bool)
        values[:, :4] = values[:, :1]
        _find_jumps(rows, used, twins, values, owners, jumps)
        jumps[np.maximum(owners[read], 0)] = True
        return jumps

    jumps_with(np.full(size, _NOBODY))  # for the values of `others`
    kinks, waiting = np.zeros(len(tested), bool), np.arange(len(tested))
    for _ in range(_MAX_ROUNDS):
        if not len(waiting):
            break
        firsts = np.unique(moved[waiting], return_index=True)[1]
        now, waiting = waiting[firsts], np.delete(waiting, firsts)
        twins = np.full(size, _NOBODY)
        twins[moved[now]] = others[now]
        values[moved[now], 4] = values[others[now], 0]
        kinks[now] = ~jumps_with(twins)[tested[now]] & (values[a[now], 2] == values[b[now], 2])
    return kinks
