"""A problem's formulas as one graph of operations, and the functions that evaluate parts of it.

Model text only ever selects among the operations of `_OPERATIONS`; it is never run as Python.
Equal subexpressions are one node, and whatever involves numbers alone is folded.
"""

import enum
import functools
import operator
from collections.abc import Callable, Iterable, Sequence
from typing import Any

import numpy as np

Node = int

_OPERATIONS: dict[str, Callable[..., Any]] = {
    "add": operator.add,
    "subtract": operator.sub,
    "multiply": operator.mul,
    # Truth is a number, as in SBML; NumPy's booleans cannot be subtracted.
    "less": lambda a, b: 1.0 * (a < b),
    "less_equal": lambda a, b: 1.0 * (a <= b),
    "equal": lambda a, b: 1.0 * (a == b),
    **{
        name: getattr(np, name)
        for name in (
            *("divide", "power", "where", "minimum", "maximum", "absolute", "floor", "exp", "log"),
            *("sin", "cos", "tan", "arcsin", "arccos", "arctan", "sinh", "cosh", "tanh"),
        )
    },
}
_COMPARISONS = ("less", "less_equal", "equal")
_LEAVES = ("number", "t", "x", "p")


class Varies(enum.IntFlag):
    """How a node changes along a trajectory."""

    NOT = 0
    WITH_TIME = 1
    WITH_STATE = 2
    IN_STEPS = 4  # through the outcome of a comparison


class Graph:
    """Nodes are (operation, *operands), each after its operands. A leaf holds a value or index."""

    def __init__(self) -> None:
        self.nodes: list[tuple[Any, ...]] = []
        self.varies: list[Varies] = []
        self._known: dict[tuple[Any, ...], Node] = {}
        self.zero, self.one = self.number(0.0), self.number(1.0)
        self.time = self._intern(("t", 0), Varies.WITH_TIME)

    def _intern(self, entry: tuple[Any, ...], varies: Varies) -> Node:
        if entry not in self._known:
            self._known[entry] = len(self.nodes)
            self.nodes.append(entry)
            self.varies.append(varies)
        return self._known[entry]

    def number(self, value: float) -> Node:
        return self._intern(("number", float(value)), Varies.NOT)

    def state(self, index: int) -> Node:
        return self._intern(("x", index), Varies.WITH_STATE)

    def parameter(self, index: int) -> Node:
        return self._intern(("p", index), Varies.NOT)

    def value(self, node: Node) -> float | None:
        """The node's value, if it is a plain number."""
        entry = self.nodes[node]
        return entry[1] if entry[0] == "number" else None

    def operands(self, node: Node) -> tuple[Node, ...]:
        entry = self.nodes[node]
        return () if entry[0] in _LEAVES else entry[1:]

    def apply(self, operation: str, *operands: Node) -> Node:
        values = [self.value(each) for each in operands]
        if None not in values:
            with np.errstate(all="ignore"):
                return self.number(_OPERATIONS[operation](*values))
        simpler = self._simplify(operation, operands, values)
        if simpler is not None:
            return simpler
        varies = functools.reduce(operator.or_, (self.varies[each] for each in operands))
        if varies and operation in _COMPARISONS:
            varies = Varies.IN_STEPS
        return self._intern((operation, *operands), varies)

    def _simplify(
        self, operation: str, operands: Sequence[Node], values: list[float | None]
    ) -> Node | None:
        match operation, values:
            case ("add" | "subtract", [_, 0.0]) | ("multiply" | "divide" | "power", [_, 1.0]):
                return operands[0]
            case ("add", [0.0, _]) | ("multiply", [1.0, _]):
                return operands[1]
            case ("multiply", [0.0, _] | [_, 0.0]) | ("divide", [0.0, _]):
                return self.zero
            case "where", [truth, _, _] if truth is not None or operands[1] == operands[2]:
                return operands[1] if truth else operands[2]
            case "less" | "less_equal", _ if [n for n in operands if self.varies[n]] != [self.time]:
                return self._solved_for_time(operation, *operands)
        return None

    def fold(self, operation: str, operands: Iterable[Node], empty: Node) -> Node:
        """A binary operation over any number of operands."""
        items = list(operands)
        return functools.reduce(functools.partial(self.apply, operation), items or [empty])

    def _solved_for_time(self, comparison: str, left: Node, right: Node) -> Node | None:
        """`a t + b < 0` as a comparison of t itself, in which the integrator sees a breakpoint."""
        if self.varies[left] | self.varies[right] != Varies.WITH_TIME:
            return None
        line = self._line(self.apply("subtract", left, right))
        if line is None:
            return None
        slope, offset = line
        root = self.apply("divide", self.apply("subtract", self.zero, offset), slope)
        rising, falling = self.apply("less", self.zero, slope), self.apply("less", slope, self.zero)
        before, after = (
            self.apply(comparison, self.time, root),
            self.apply(comparison, root, self.time),
        )
        level = self.apply(comparison, offset, self.zero)
        return self.apply("where", rising, before, self.apply("where", falling, after, level))

    def _line(self, node: Node) -> tuple[Node, Node] | None:
        """The slope and offset of a node that is linear in t."""
        if not self.varies[node]:
            return self.zero, node
        if node == self.time:
            return self.one, self.zero
        operation = self.nodes[node][0]
        if operation not in ("add", "subtract", "multiply", "divide"):
            return None
        left, right = map(self._line, self.operands(node))
        if left is None or right is None:
            return None
        if operation == "multiply" and left[0] == self.zero:
            left, right = right, left
        if operation in ("multiply", "divide"):
            if right[0] != self.zero:
                return None
            right = right[1], right[1]
        return self.apply(operation, left[0], right[0]), self.apply(operation, left[1], right[1])

    def needed_by(self, outputs: Iterable[Node]) -> list[Node]:
        """These nodes and all beneath them, in an order of evaluation."""
        found, pending = set(), list(outputs)
        while pending:
            node = pending.pop()
            if node not in found:
                found.add(node)
                pending += self.operands(node)
        return sorted(found)

    def switches(self, outputs: Iterable[Node]) -> list[tuple[Node, ...]]:
        """The operands of each inequality or rounding by which these nodes may jump."""
        return [
            self.operands(node)
            for node in self.needed_by(outputs)
            if self.varies[node] and self.nodes[node][0] in ("less", "less_equal", "floor")
        ]

    def parameters_in(self, outputs: Iterable[Node]) -> set[int]:
        entries = (self.nodes[node] for node in self.needed_by(outputs))
        return {entry[1] for entry in entries if entry[0] == "p"}


class Formulas:
    """Some nodes as a function of (t, x, p), on numbers or on a tracer's symbols. It pickles."""

    def __init__(self, graph: Graph, outputs: Sequence[Node]) -> None:
        slots = {node: slot for slot, node in enumerate(graph.needed_by(outputs))}
        self._outputs = [slots[node] for node in outputs]
        self._steps = [
            (graph.nodes[node][0], [slots[each] for each in graph.operands(node)])
            if graph.operands(node)
            else graph.nodes[node]
            for node in slots
        ]

    def __call__(self, t: Any, x: Any, p: Any) -> list[Any]:
        inputs = {"t": [t], "x": x, "p": p}
        values: list[Any] = []
        with np.errstate(all="ignore"):  # the branch that a piecewise does not take may be NaN
            for operation, operands in self._steps:
                if operation == "number":
                    values.append(operands)
                elif operation in inputs:
                    values.append(inputs[operation][operands])
                else:
                    values.append(_OPERATIONS[operation](*[values[each] for each in operands]))
        return [values[slot] for slot in self._outputs]

    def of_parameters(self, p: Any) -> list[Any]:
        """For nodes that depend on p alone."""
        return self(0.0, (), p)

    def first_of_parameters(self, p: Any) -> Any:
        return self.of_parameters(p)[0]
