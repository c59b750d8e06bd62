"""Algebraic rules that can be solved exactly, one after another."""

from collections.abc import Mapping

from msll_large import _checks
from msll_large.io.petab._graph import Graph, Node


def solve_in_turn(
    graph: Graph, residuals: Mapping[str, Node], unknowns: Mapping[str, Node]
) -> dict[str, Node]:
    """The value of each unknown at which all residuals are zero. Both are given by name.

    A residual is solved once it holds a single unknown, and is linear in it. Whatever remains
    would need a solver for differential-algebraic equations, and is refused.
    """
    solutions: dict[Node, Node] = {}
    leaves = set(unknowns.values())
    left = {text: leaves.intersection(graph.needed_by([node])) for text, node in residuals.items()}
    for _ in residuals:
        for text, held in left.items():
            solution = _solve(graph, residuals[text], held.difference(solutions), solutions)
            if solution is not None:
                solutions |= solution
                del left[text]
                break
        else:
            break
    if left or len(solutions) < len(unknowns):
        rules = _checks.listed([f"0 = {text}" for text in left or residuals])
        raise ValueError(
            "SBML algebraic rules are supported only where each in turn is linear in one "
            f"variable that nothing else determines. These are not: {rules}"
        )
    return {name: solutions[leaf] for name, leaf in unknowns.items()}


def _solve(
    graph: Graph, residual: Node, unknowns: set[Node], known: Mapping[Node, Node]
) -> dict[Node, Node] | None:
    if len(unknowns) != 1:
        return None
    (unknown,) = unknowns
    line = graph.line(graph.substitute(residual, known), unknown)
    if line is None or line.slope == graph.zero:
        return None
    return {unknown: graph.zero_of(line)}
