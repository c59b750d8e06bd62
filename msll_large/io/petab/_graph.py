"""A problem's formulas as one graph of operations, and the functions that evaluate parts of it.

Model text only ever selects among the operations of `_OPERATIONS`; it is never run as Python.
Equal subexpressions are one node, and whatever involves numbers alone is folded.
"""

import enum
import functools
import operator
from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from msll_large.io.petab import _elementary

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
            *("sqrt", "sin", "cos", "tan", "arcsin", "arccos", "arctan", "sinh", "cosh", "tanh"),
            *("arcsinh", "arccosh", "arctanh"),
        )
    },
    **{name: getattr(_elementary, name) for name in ("logarithm", "root", "factorial")},
}
COMPARISONS = ("less", "less_equal", "equal")
_LEAVES = ("number", "t", "x", "p", "unknown")


class Varies(enum.IntFlag):
    """How a node changes along a trajectory."""

    NOT = 0
    WITH_TIME = 1
    WITH_STATE = 2


class Line(NamedTuple):
    slope: Node
    offset: Node


class Graph:
    """Nodes are (operation, *operands), each after its operands. A leaf holds a value or index."""

    def __init__(self) -> None:
        self.nodes: list[tuple[Any, ...]] = []
        self.varies: list[Varies] = []
        #: The index in p of each parameter, in the order in which they were first asked for.
        self.parameters: dict[str, int] = {}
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

    def parameter(self, name: str) -> Node:
        index = self.parameters.setdefault(name, len(self.parameters))
        return self._intern(("p", index), Varies.NOT)

    def unknown(self, name: str) -> Node:
        """A stand-in for a value that is still to be found. It cannot be evaluated."""
        return self._intern(("unknown", name), Varies.WITH_STATE)

    def value(self, node: Node) -> float | None:
        """The node's value, if it is a plain number."""
        entry = self.nodes[node]
        return entry[1] if entry[0] == "number" else None

    def operation(self, node: Node) -> str:
        return self.nodes[node][0]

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
        return None

    def fold(self, operation: str, operands: Iterable[Node], empty: Node) -> Node:
        """A binary operation over any number of operands."""
        items = list(operands)
        return functools.reduce(functools.partial(self.apply, operation), items or [empty])

    def where(self, condition: Node, chosen: Node, other: Node) -> Node:
        return self.apply("where", condition, chosen, other)

    def less(self, a: Node, b: Node) -> Node:
        return self.apply("less", a, b)

    # These three take and give truths: nodes that are 0 or 1.
    def negation(self, truth: Node) -> Node:
        return self.apply("subtract", self.one, truth)

    def all_of(self, truths: Iterable[Node]) -> Node:
        return self.fold("multiply", truths, self.one)

    def any_of(self, truths: Iterable[Node]) -> Node:
        return self.fold("maximum", (each for each in truths if each != self.zero), self.zero)

    def rewrite(
        self, outputs: Sequence[Node], rule: Callable[[Node, list[Node]], Node | None]
    ) -> list[Node]:
        """Rebuild from the leaves up. `rule` gets a node and its new operands; None keeps it."""
        new: dict[Node, Node] = {}
        for node in self.needed_by(outputs):
            operands = [new[each] for each in self.operands(node)]
            replacement = rule(node, operands)
            if replacement is None:
                is_same = tuple(operands) == self.operands(node)
                replacement = node if is_same else self.apply(self.operation(node), *operands)
            new[node] = replacement
        return [new[node] for node in outputs]

    def substitute(self, node: Node, replacements: Mapping[Node, Node]) -> Node:
        return self.rewrite([node], lambda each, _: replacements.get(each))[0]

    def line(self, node: Node, variable: Node) -> Line | None:
        """The node as slope * variable + offset, if it is linear in that leaf."""
        lines = {variable: Line(self.one, self.zero)}
        for each in self.needed_by([node]):
            operands = self.operands(each)
            if any(operand in lines for operand in operands):
                parts = [lines.get(operand, Line(self.zero, operand)) for operand in operands]
                line = self._combine_lines(self.operation(each), parts)
                if line is None:
                    return None
                lines[each] = line
        return lines.get(node, Line(self.zero, node))

    def _combine_lines(self, operation: str, parts: list[Line]) -> Line | None:
        slopes, offsets = [part.slope for part in parts], [part.offset for part in parts]
        match operation, [slope == self.zero for slope in slopes]:
            case "add" | "subtract", _:
                pass
            case "multiply" | "divide", [_, True]:
                slopes[1] = offsets[1]
            case ("multiply", [True, _]) | ("where", [True, _, _]):
                slopes[0] = offsets[0]
            case _:
                return None
        return Line(self.apply(operation, *slopes), self.apply(operation, *offsets))

    def zero_of(self, line: Line) -> Node:
        """The value of its variable at which a line is zero."""
        return self.apply("divide", self.apply("subtract", self.zero, line.offset), line.slope)

    def needed_by(self, outputs: Iterable[Node]) -> list[Node]:
        """These nodes and all beneath them, in an order of evaluation."""
        found, pending = set(), list(outputs)
        while pending:
            node = pending.pop()
            if node not in found:
                found.add(node)
                pending += self.operands(node)
        return sorted(found)

    def depends_on(self, node: Node, leaves: Collection[Node]) -> bool:
        return any(each in leaves for each in self.needed_by([node]))

    def states_in(self, outputs: Iterable[Node]) -> set[Node]:
        return {node for node in self.needed_by(outputs) if self.operation(node) == "x"}

    def parameters_in(self, outputs: Iterable[Node]) -> list[str]:
        entries = (self.nodes[node] for node in self.needed_by(outputs))
        indices = {entry[1] for entry in entries if entry[0] == "p"}
        return [name for name, index in self.parameters.items() if index in indices]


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
