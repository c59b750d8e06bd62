"""The tape: a function as a flat list of scalar operations, with operations on arrays between.

Node k is the row (operation, a, b, c), whose operands are earlier nodes. The constants 0, 1 and
-1 come first, and then the inputs t, x and p.
"""

import math
from array import array
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from msll_large._typing import Array, Indices
from msll_large.model import _opcodes as op

ZERO, ONE, MINUS_ONE, TIME, FIRST_STATE = range(5)
MAX_NODES = 40_000_000
_MAX_DECISIONS = 32  # on one way through a function
_FEW_CONSTANTS = 16  # so few are looked up one by one, which keeps them unique
_SEARCH_DEPTH = 40  # how far back two nodes are compared, or a state is looked for

Ids = Any  # one node's index, or an array of them


class Untraceable(TypeError):
    """The function does something that a tape cannot record."""


class TooManyBranches(Untraceable):
    """There are too many ways through the function's `if`s to record each."""


class WritesConstant(Untraceable):
    """The function fills an array that was taken for a constant."""

    def __init__(self, array: Array) -> None:
        super().__init__("it writes traced values into an array of plain numbers")
        self.array = array


class Operation(NamedTuple):
    """An operation on whole arrays, whose results are the `count` nodes from `first` on."""

    action: Any  # an Operator or a Call
    inputs: Indices
    first: int
    length: int

    @property
    def results(self) -> slice:
        return slice(self.first, self.first + self.length)


class Transform(NamedTuple):
    """A note that the function transforms an array of this shape along axes of these lengths."""

    name: str  # "fft", or that of a cosine or sine transform in scipy.fft
    kind: int  # SciPy's `type`
    shape: tuple[int, ...]
    lengths: tuple[int, ...]


def _refuse_call(name: str, function: Any, args: Any, options: Any) -> Any:
    raise Untraceable(f"it calls {name}")


class Tape:
    """With `prefers_operators`, a product by a large dense matrix is kept as one operation."""

    def __init__(self, states: int, parameters: int, prefers_operators: bool = False) -> None:
        self.states, self.prefers_operators = states, prefers_operators
        self._rows, self._constants = array("i"), array("d")
        self._known: dict[float, int] = {}
        self._tables: dict[bytes, tuple[int, int]] = {}
        self.size = 0
        for value in 0.0, 1.0, -1.0:
            self.constant(value)
        self.size += 1 + states + parameters
        self._rows.frombytes(bytes(16 * (1 + states + parameters)))
        self.end_of_inputs = self.size
        self.operations: list[Operation] = []
        self.transforms: list[Transform] = []
        self.decisions: list[tuple[int, bool]] = []  # the `if`s met on the way being traced
        self.script: list[bool] = []  # how the first of them are to be answered
        # Inside an `if` whose sides are both being run: (array, key, old value) of each write.
        self.journal: list[tuple[Any, Any, Any]] | None = None
        self.catching = 0  # how many of the running functions have an `except` clause
        self.swallowed: Untraceable | None = None  # a refusal that one of those may have caught
        # Records a call for which there is no rule: (name, function, args, options) to result.
        self.isolate: Callable[[str, Any, Any, Any], Any] = _refuse_call

    def refusal(self, reason: str) -> Untraceable:
        """The exception to raise. It is remembered in case the function catches it."""
        error = Untraceable(reason)
        if self.catching and self.swallowed is None:
            self.swallowed = error
        return error

    def refuse_in_try(self, what: str) -> None:
        """A tape yields NaN where Python raises, so it would never take the `except` branch."""
        if self.catching:
            raise self.refusal(f"it {what} in a function that catches exceptions")

    def constant(self, value: float) -> int:
        node = self._known.get(value)
        if node is None:
            node = self._known[value] = self.node(op.CONSTANT, len(self._constants), ZERO, ZERO)
            self._constants.append(value)
        return node

    def constants(self, values: Array) -> Indices:
        distinct, which = np.unique(values, return_inverse=True)
        if len(distinct) <= _FEW_CONSTANTS:
            ids: Indices = np.array([self.constant(value) for value in distinct.tolist()], np.int64)
        else:
            ids = self._leaves(op.CONSTANT, distinct)
            ids[distinct == 0.0] = ZERO
        return ids[which].reshape(values.shape)

    def table(self, values: Array) -> tuple[int, int]:
        """The first and the last node of a table that holds these values."""
        key = values.tobytes()
        if key not in self._tables:
            ids = self._leaves(op.ENTRY, values)
            self._tables[key] = int(ids[0]), int(ids[-1])
        return self._tables[key]

    def _leaves(self, operation: int, values: Array) -> Indices:
        ids = self.nodes(operation, len(self._constants) + np.arange(len(values)), ZERO, ZERO)
        self._constants.frombytes(values.tobytes())
        return ids

    def node(self, operation: int, a: int, b: int, c: int) -> int:
        self._rows.extend((operation, a, b, c))
        self.size += 1
        return self.size - 1

    def reserve(self, count: int) -> None:
        """Refuse so many more nodes, if they are too many, before memory is taken for them."""
        if self.size + count > MAX_NODES:
            raise self.refusal(f"it takes more than {MAX_NODES:,} scalar operations")

    def nodes(self, operation: int, a: Ids, b: Ids, c: Ids) -> Indices:
        shape = np.broadcast(a, b, c).shape
        count = math.prod(shape)
        self.reserve(count)
        rows = np.empty((*shape, 4), np.intc)
        rows[..., 0] = operation
        rows[..., 1] = a
        rows[..., 2] = b
        rows[..., 3] = c
        self._rows.frombytes(rows.tobytes())
        self.size += count
        return np.arange(self.size - count, self.size).reshape(shape)

    def running_sums(self, starts: Indices, a: Ids, b: Ids) -> Indices:
        """The partial sums of the flat a * b, which begin anew at each of `starts`."""
        previous = self.size - 1 + np.arange(len(a))
        previous[starts] = ZERO
        return self.nodes(op.FMA, a, b, previous)

    def sums_of_products(self, indptr: Indices, a: Ids, b: Ids) -> Indices:
        """For each segment of `indptr`, the node of the sum of a * b over it."""
        filled = indptr[1:] > indptr[:-1]
        sums = np.full(len(filled), ZERO)
        sums[filled] = self.running_sums(indptr[:-1][filled], a, b)[indptr[1:][filled] - 1]
        return sums

    def operate(self, action: Any, inputs: Ids, count: int) -> Indices:
        """Record an operation on whole arrays, and return the nodes of its `count` results."""
        self.operations.append(Operation(action, np.array(inputs).ravel(), self.size, count))
        return self.nodes(op.RESULT, np.zeros(count, np.intc), ZERO, ZERO)

    def decide(self, condition: int) -> bool:
        """Answer an `if` on a traced value, as the script for this way says."""
        for node, answer in self.decisions:
            if node == condition:
                return answer
        if len(self.decisions) >= _MAX_DECISIONS:
            raise TooManyBranches("it has too many branches")
        turn = len(self.decisions)
        answer = self.script[turn] if turn < len(self.script) else True
        self.decisions.append((condition, answer))
        return answer

    def rows(self, ids: Ids = slice(None)) -> Indices:
        """A copy of the rows of these nodes."""
        return np.frombuffer(self._rows, np.intc).reshape(-1, 4)[ids].copy()

    def operation_codes(self) -> Indices:
        return np.frombuffer(self._rows, np.intc)[::4].copy()

    def take_over(self, rows: Indices, values: Array, operations: list[Operation]) -> None:
        """Replace all nodes, of which the first must be like its own. `values` are the leaves'."""
        rows = rows.astype(np.intc)
        holds = (rows[:, 0] == op.CONSTANT) | (rows[:, 0] == op.ENTRY)
        rows[holds, 1] = np.arange(holds.sum())
        self._rows, self._constants = (
            array("i", rows.tobytes()),
            array("d", values[holds].tobytes()),
        )
        self.size, self.operations = len(rows), operations

    def leaf_values(self, rows: Indices) -> Array:
        """For each of these rows its constant, or zero."""
        holds = (rows[..., 0] == op.CONSTANT) | (rows[..., 0] == op.ENTRY)
        return np.frombuffer(self._constants)[np.where(holds, rows[..., 1], ZERO)]

    def constant_values(self, ids: Ids) -> Any:
        """The values of these nodes if all are constants, else None."""
        if isinstance(ids, int):
            is_constant = self._rows[4 * ids] == op.CONSTANT
            return self._constants[self._rows[4 * ids + 1]] if is_constant else None
        if ids.size and self._rows[4 * int(ids.flat[0])] != op.CONSTANT:
            return None
        rows = self.rows(ids)
        return self.leaf_values(rows) if (rows[..., 0] == op.CONSTANT).all() else None

    def fingerprint(self) -> tuple[bytes, bytes]:
        return self._rows.tobytes(), self._constants.tobytes()

    def are_equal(self, first: Indices, second: Indices) -> bool:
        """Whether two arrays of nodes are evidently computed in the same way."""
        pairs = np.column_stack([first.ravel(), second.ravel()])
        for _ in range(_SEARCH_DEPTH):
            pairs = np.unique(pairs[pairs[:, 0] != pairs[:, 1]], axis=0)
            if not len(pairs):
                return True
            left, right = self.rows(pairs[:, 0]), self.rows(pairs[:, 1])
            inner = left[:, 0] > op.LAST_LEAF
            comparable = (left[:, 0] == right[:, 0]) & (inner | (left[:, 0] == op.CONSTANT))
            if not (comparable & (self.leaf_values(left) == self.leaf_values(right))).all():
                return False
            pairs = np.column_stack([left[inner, 1:].ravel(), right[inner, 1:].ravel()])
        return False

    def may_depend_on_states(self, ids: Indices) -> bool:
        front = ids.ravel()
        for _ in range(_SEARCH_DEPTH):
            rows = self.rows(front)
            is_state = (front >= FIRST_STATE) & (front < FIRST_STATE + self.states)
            if is_state.any() or (rows[:, 0] == op.RESULT).any():
                return True
            front = np.unique(rows[rows[:, 0] > op.LAST_LEAF, 1:])
            if not len(front):
                return False
        return True
