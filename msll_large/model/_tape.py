"""The tape: a function as a flat list of scalar operations.

Node k is the row (operation, a, b, c), whose operands are earlier nodes. The inputs t, x and p
come first. Sums, differences and products are all written as a * b + c, which keeps the
interpreter's one branch predictable.
"""

from array import array
from typing import Any

import numpy as np

from msll_large._typing import Array, Indices

(
    INPUT, CONSTANT,
    FMA,  # a * b + c
    CHAIN,  # the same, but zero times anything is zero: an unused branch may hold NaN
    DIVIDE, POWER, SELECT, LESS, LESS_EQUAL, EQUAL,
    FINITE,  # a, or zero in place of an infinity
    SQRT, EXP, LOG, EXPM1, LOG1P, SIN, COS, TANH, ARCTAN, ARCTAN2, ERF, ABS, FLOOR,
) = range(24)  # fmt: skip

MAX_NODES = 40_000_000
Ids = Any  # one node's index, or an array of them


class Untraceable(TypeError):
    """The function does something that a tape cannot record."""


class Tape:
    def __init__(self, inputs: int) -> None:
        self._rows = array("i", bytes(16 * inputs))
        self._constants = array("d")
        self._known: dict[float, int] = {}
        self.inputs = self.size = inputs
        self.zero, self.one, self.minus_one = map(self.constant, (0.0, 1.0, -1.0))
        self.decisions: list[tuple[int, bool]] = []  # the `if`s met on the path being traced
        self.script: list[bool] = []  # how the first of them are to be answered

    def constant(self, value: float) -> int:
        if value not in self._known:
            self._known[value] = self.node(CONSTANT, len(self._constants), 0, 0)
            self._constants.append(value)
        return self._known[value]

    def constants(self, values: Array) -> Indices:
        distinct, which = np.unique(values, return_inverse=True)
        if len(distinct) <= 16:
            ids = np.array([self.constant(value) for value in distinct.tolist()], int)
        else:
            ids = self.nodes(CONSTANT, len(self._constants) + np.arange(len(distinct)), 0, 0)
            self._constants.frombytes(distinct.tobytes())
        return ids[which].reshape(values.shape)

    def node(self, operation: int, a: int, b: int, c: int) -> int:
        self._rows.extend((operation, a, b, c))
        self.size += 1
        return self.size - 1

    def nodes(self, operation: int, a: Ids, b: Ids, c: Ids) -> Indices:
        shape = np.broadcast(a, b, c).shape
        count = int(np.prod(shape))
        if self.size + count > MAX_NODES:
            raise Untraceable(f"it takes more than {MAX_NODES:,} scalar operations")
        rows = np.empty((*shape, 4), np.intc)
        rows[..., 0], rows[..., 1], rows[..., 2], rows[..., 3] = operation, a, b, c
        self._rows.frombytes(rows.tobytes())
        self.size += count
        return np.arange(self.size - count, self.size).reshape(shape)

    def sums_of_products(self, indptr: Indices, a: Indices, b: Indices) -> Indices:
        """For each segment of `indptr`, the node of the sum of a * b over it."""
        filled = indptr[1:] > indptr[:-1]
        previous = self.size - 1 + np.arange(len(a))
        previous[indptr[:-1][filled]] = self.zero
        sums = np.full(len(filled), self.zero)
        sums[filled] = self.nodes(FMA, a, b, previous)[indptr[1:][filled] - 1]
        return sums

    def decide(self, condition: int) -> bool:
        """Answer an `if` on a traced value, as the script for this path says."""
        for node, answer in self.decisions:
            if node == condition:
                return answer
        if len(self.decisions) >= 32:
            raise Untraceable("it has too many branches")
        turn = len(self.decisions)
        answer = self.script[turn] if turn < len(self.script) else True
        self.decisions.append((condition, answer))
        return answer

    def rows(self) -> Indices:
        return np.array(self._rows, np.int32).reshape(-1, 4)

    def constant_values(self) -> Array:
        return np.array(self._constants)
