"""Conditions that are linear in time, in the form that costs the integrator least.

It locates any switch of the rates. But where t itself is compared with a value that no fit
moves, it knows the time beforehand, and simply ends a step there.
"""

from collections.abc import Collection

from msll_large.io.petab._graph import Graph, Node, Varies

_INEQUALITIES = ("less", "less_equal")


def solve_for_time(graph: Graph, rates: list[Node], inputs: Collection[str]) -> list[Node]:
    """`inputs` are the parameters that change on the way, and so set no time beforehand."""

    def rule(node: Node, operands: list[Node]) -> Node | None:
        comparison = graph.operation(node)
        if comparison not in _INEQUALITIES or graph.varies[node] != Varies.WITH_TIME:
            return None
        left, right = operands
        if set(graph.parameters_in(operands)).intersection(inputs):
            return graph.apply(comparison, graph.apply("subtract", left, right), graph.zero)
        return _solved(graph, comparison, left, right)

    return graph.rewrite(rates, rule)


def _solved(graph: Graph, comparison: str, left: Node, right: Node) -> Node | None:
    """`a t + b < 0` as a comparison of t itself."""
    if [each for each in (left, right) if graph.varies[each]] == [graph.time]:
        return None
    line = graph.line(graph.apply("subtract", left, right), graph.time)
    if line is None:
        return None
    root = graph.zero_of(line)
    rising, falling = graph.less(graph.zero, line.slope), graph.less(line.slope, graph.zero)
    before = graph.apply(comparison, graph.time, root)
    after = graph.apply(comparison, root, graph.time)
    level = graph.apply(comparison, line.offset, graph.zero)
    return graph.where(rising, before, graph.where(falling, after, level))
