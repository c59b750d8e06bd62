"""A finished tape as arrays, and the passes over it: what is used, and what can be merged."""

import numpy as np

from msll_large._native.jit import inlined, kernel
from msll_large._typing import Array, Indices, Mask
from msll_large.model import _opcodes as op
from msll_large.model._operators import Operator
from msll_large.model._program import apply_rare
from msll_large.model._tape import ONE, ZERO, Operation, Tape

_MAX_COLLISIONS = 12  # nodes of one hash that are compared; a twin that is missed only costs time


@kernel
def _mark_operands(rows: Indices, used: Mask, first: int, last: int) -> None:
    for k in range(last - 1, first - 1, -1):
        if used[k] and rows[k, 0] > op.LAST_LEAF:
            used[rows[k, 1]] = used[rows[k, 2]] = used[rows[k, 3]] = True


def used_nodes(rows: Indices, operations: list[Operation], *roots: Indices) -> Mask:
    """The nodes that the roots are computed from."""
    used, last = np.zeros(len(rows), bool), len(rows)
    for each in roots:
        used[each] = True
    for operation in reversed(operations):
        _mark_operands(rows, used, operation.first, last)
        last = operation.first
        if used[operation.results].any():
            used[operation.inputs] = True
    _mark_operands(rows, used, 0, last)
    return used


@kernel
def propagate(rows: Indices, levels: Indices) -> None:
    """Raise each node's level to the highest of its operands'."""
    for k in range(len(rows)):
        levels[k] = max(levels[k], levels[rows[k, 1]], levels[rows[k, 2]], levels[rows[k, 3]])


@inlined
def _shortcut(rows: Indices, values: Array, k: int) -> int:
    """An operand that node k is equal to, or else k. As in a sparse matrix, 0 x is 0 for any x."""
    operation, a, b, c = rows[k, 0], rows[k, 1], rows[k, 2], rows[k, 3]
    if operation == op.FMA or operation == op.CHAIN:
        if a == ZERO or b == ZERO:
            return c
        if c == ZERO and (a == ONE or b == ONE):
            return a if b == ONE else b
    elif operation == op.SELECT and (b == c or rows[a, 0] == op.CONSTANT):
        return b if values[a] != 0.0 else c
    elif operation == op.DIVIDE and b == ONE:
        return a
    return k


@inlined
def _fold(rows: Indices, values: Array, k: int) -> None:
    """Make node k a constant if its operands are."""
    for operand in range(1, 4):
        if rows[rows[k, operand], 0] != op.CONSTANT:
            return
    a, b, c = values[rows[k, 1]], values[rows[k, 2]], values[rows[k, 3]]
    values[k] = a * b + c
    if rows[k, 0] > op.CHAIN or values[k] != values[k]:
        values[k] = apply_rare(rows[k, 0], a, b, c)
    rows[k, 0] = op.CONSTANT
    rows[k, 1] = rows[k, 2] = rows[k, 3] = ZERO


@kernel
def _merge(
    rows: Indices, values: Array, bits: Indices, same: Indices, heads: Indices, links: Indices,
    first: int, last: int,
) -> None:  # fmt: skip
    """Point `same` from each node to the first that is equal to it, and the operands likewise.

    `heads` and `links` are a hash table with chains. Its hash is linear in the operands, so that
    the nodes of one array operation walk through it in order.
    """
    for k in range(first, last):
        if rows[k, 0] > op.LAST_LEAF:
            for operand in range(1, 4):
                rows[k, operand] = same[rows[k, operand]]
            same[k] = _shortcut(rows, values, k)
            if same[k] != k:
                continue
            _fold(rows, values, k)
        elif rows[k, 0] != op.CONSTANT:
            continue
        if rows[k, 0] == op.CONSTANT and (values[k] == 0.0 or values[k] == 1.0) and k > ONE:
            same[k] = ONE if values[k] == 1.0 else ZERO
            continue
        key = 7919 * rows[k, 0] + rows[k, 1] + 5 * rows[k, 2] + 11 * rows[k, 3]
        key = (key + bits[k] + (bits[k] >> 23) + (bits[k] >> 44)) & (len(heads) - 1)
        twin = heads[key]
        for _ in range(_MAX_COLLISIONS):
            if twin == ZERO:
                break
            if (
                rows[twin, 0] == rows[k, 0] and rows[twin, 1] == rows[k, 1]
                and rows[twin, 2] == rows[k, 2] and rows[twin, 3] == rows[k, 3]
                and bits[twin] == bits[k]
            ):  # fmt: skip
                same[k] = twin
                break
            twin = links[twin]
        if same[k] == k:
            links[k] = heads[key]
            heads[key] = k


class Graph:
    """A tape's rows, with each constant's value beside its row and not in it."""

    def __init__(self, tape: Tape) -> None:
        self.rows = tape.rows()
        self.values = tape.leaf_values(self.rows)
        self.rows[self.rows[:, 0] <= op.LAST_LEAF, 1] = ZERO
        self.operations = list(tape.operations)

    def drop(self, used: Mask) -> None:
        """Turn the operations that are not used into leaves. `used` covers the first nodes."""
        rows = self.rows[: len(used)]
        rows[~used & (rows[:, 0] > op.LAST_LEAF)] = op.RESULT, ZERO, ZERO, ZERO
        self.operations = [each for each in self.operations if used[each.results].any()]

    def extend(self, rows: Indices) -> None:
        """Take rows that begin with the present ones."""
        self.values = np.concatenate([self.values, np.zeros(len(rows) - len(self.rows))])
        self.rows = rows

    def merge(self, first: int = 0) -> Indices:
        """Fold constants and merge equal nodes, from `first` on. Returns what each node became."""
        size = len(self.rows)
        same = np.arange(size, dtype=np.int32)
        heads, links = np.zeros(1 << (size - first).bit_length(), np.int32), np.zeros_like(same)
        arrays = self.rows, self.values, self.values.view(np.int64), same, heads, links
        kept = [operation for operation in self.operations if operation.first < first]
        by_inputs: dict[bytes, list[Operation]] = {}
        for operation in self.operations[len(kept) :]:
            _merge(*arrays, first, operation.first)
            first = operation.first
            operation = operation._replace(inputs=same[operation.inputs])
            rivals = by_inputs.setdefault(operation.inputs.tobytes(), [])
            if isinstance(operation.action, Operator) and not operation.inputs.any():
                same[operation.results] = ZERO
            elif twins := [each for each in rivals if _are_same(each.action, operation.action)]:
                same[operation.results] = same[twins[0].results]
            else:
                rivals.append(operation)
                kept.append(operation)
        _merge(*arrays, first, size)
        self.operations = kept
        return same

    def levels(self, seeds: Indices) -> Indices:
        """For each node, the highest of the seeds of those that it is computed from."""
        propagate(self.rows, seeds)
        return seeds


def _are_same(first: Operator, second: Operator) -> bool:
    return type(first) is type(second) and first.signature() == second.signature()
