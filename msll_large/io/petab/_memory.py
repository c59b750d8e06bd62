"""States that only events change, and what one event does to all states."""

from collections.abc import Mapping

from msll_large.io.petab._graph import Graph, Node


def is_set(graph: Graph, flag: Node) -> Node:
    """A flag is 0 or 1, but a shooting node that has not converged may hold anything."""
    return graph.less(graph.number(0.5), flag)


def holds(graph: Graph, counter: Node, count: int) -> Node:
    """Whether a counter stands at that whole number."""
    distance = graph.apply("absolute", graph.apply("subtract", counter, graph.number(count)))
    return graph.less(distance, graph.number(0.5))


class Update:
    """Assignments to states, one after another. Every new value is in terms of the old states."""

    def __init__(self, graph: Graph) -> None:
        self._graph = graph
        self._values: dict[Node, Node] = {}

    def read(self, node: Node) -> Node:
        """Its value after the assignments so far."""
        return self._graph.substitute(node, self._values)

    def write(self, state: Node, value: Node, condition: Node | None = None) -> None:
        if condition is not None:
            value = self._graph.where(condition, value, self._values.get(state, state))
        self._values[state] = value

    def write_all(self, values: Mapping[Node, Node], condition: Node) -> None:
        for state, value in values.items():
            self.write(state, value, condition)
