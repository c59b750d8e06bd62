"""Where a model's rates jump or bend, put in the form in which the integrator stops there.

The integrator finds a breakpoint wherever t itself is compared with a value that depends on the
parameters alone. It locates no other switch, and carries no sensitivity across a moving one.
"""

import warnings
from typing import NamedTuple

from msll_large.io.petab._graph import Graph, Node, Varies

_INEQUALITIES = ("less", "less_equal")
_KINKS = ("absolute", "minimum", "maximum")


class Switched(NamedTuple):
    rates: list[Node]
    timing: list[str]  # the parameters that say when a rate jumps


def expose_switches(graph: Graph, rates: list[Node]) -> Switched:
    """Refuses jumps at times that cannot be solved for, and warns of other switches like that."""
    rewriter = _Rewriter(graph)
    rates = graph.rewrite(rates, rewriter)
    if rewriter.switches_on_state:
        warnings.warn(
            "the model's rates switch on a state (by piecewise or rounding). A short pulse may be "
            "stepped over, and gradients and fits are right only if the rates are continuous.",
            stacklevel=2,
        )
    if rewriter.bends_unseen:
        warnings.warn(
            "the model's rates take the abs, min or max of a function that is not linear in time. "
            "A short pulse that is written so may be stepped over.",
            stacklevel=2,
        )
    return Switched(rates, graph.parameters_in(rewriter.jumps))


class _Rewriter:
    """A rule for `Graph.rewrite`, which notes what it meets."""

    def __init__(self, graph: Graph) -> None:
        self._graph = graph
        self.jumps: list[Node] = []  # conditions in time across which a rate may jump
        self.switches_on_state = False
        self.bends_unseen = False
        self._sign_changes: dict[Node, Node] = {}  # for an abs in time, where it is zero

    def __call__(self, node: Node, operands: list[Node]) -> Node | None:
        graph = self._graph
        operation, varies = graph.operation(node), Varies.NOT
        for each in operands:
            varies |= graph.varies[each]
        if operation in (*_INEQUALITIES, "floor"):
            return self._jump(operation, operands, varies)
        if operation in _KINKS and varies == Varies.WITH_TIME:
            return self._kink(operation, operands)
        if operation == "divide" and operands[1] in self._sign_changes:  # as in u / abs(u)
            self.jumps.append(self._sign_changes[operands[1]])
        return None

    def _jump(self, operation: str, operands: list[Node], varies: Varies) -> Node | None:
        if varies & Varies.WITH_STATE:
            self.switches_on_state = True
            return None
        if not varies & Varies.WITH_TIME:
            return None
        is_solvable = operation != "floor" and varies == Varies.WITH_TIME
        condition = self._solved_for_time(operation, *operands) if is_solvable else None
        if condition is None:
            raise ValueError(
                "a piecewise condition that is not linear in time, or a floor, ceiling, "
                "quotient or rem of time, is not supported in the model's rates"
            )
        self.jumps.append(condition)
        return condition

    def _kink(self, operation: str, operands: list[Node]) -> Node | None:
        graph = self._graph
        left = operands[0]
        right = graph.apply("subtract", graph.zero, left) if len(operands) == 1 else operands[1]
        is_less = self._solved_for_time("less", left, right)
        if is_less is None:
            self.bends_unseen = True
            return None
        if operation == "minimum":
            return graph.apply("where", is_less, left, right)
        node = graph.apply("where", is_less, right, left)
        if operation == "absolute":
            self._sign_changes[node] = is_less
        return node

    def _solved_for_time(self, comparison: str, left: Node, right: Node) -> Node | None:
        """`a t + b < 0` as a comparison of t itself."""
        graph, apply = self._graph, self._graph.apply
        if [each for each in (left, right) if graph.varies[each]] == [graph.time]:
            return apply(comparison, left, right)
        line = graph.line(apply("subtract", left, right), graph.time)
        if line is None:
            return None
        root = graph.zero_of(line)
        rising = apply("less", graph.zero, line.slope)
        falling = apply("less", line.slope, graph.zero)
        before, after = apply(comparison, graph.time, root), apply(comparison, root, graph.time)
        level = apply(comparison, line.offset, graph.zero)
        return apply("where", rising, before, apply("where", falling, after, level))
