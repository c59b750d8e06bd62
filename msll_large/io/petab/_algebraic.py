"""Algebraic rules: solved exactly, one after another, or else checked for the integrator."""

from collections.abc import Mapping

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import maximum_bipartite_matching

from msll_large import _checks
from msll_large.io.petab._graph import Graph, Node


def solve_in_turn(
    graph: Graph, residuals: Mapping[str, Node], unknowns: Mapping[str, Node]
) -> dict[str, Node]:
    """The value of each unknown at which all residuals are zero. Both are given by name.

    A residual is solved once it holds a single unknown, and is linear in it. Raises ValueError
    if any remains.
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
        raise ValueError(f"these SBML algebraic rules cannot be solved in turn: {rules}")
    return {name: solutions[leaf] for name, leaf in unknowns.items()}


def require_index_one(
    graph: Graph, residuals: Mapping[str, Node], unknowns: Mapping[str, Node]
) -> None:
    """Each residual must have an unknown of its own, and each unknown a residual."""
    holds = np.zeros((len(residuals), len(unknowns)), bool)
    for row, residual in zip(holds, residuals.values(), strict=True):
        row[:] = np.isin(list(unknowns.values()), graph.needed_by([residual]))
    partners = maximum_bipartite_matching(sp.csr_array(holds), perm_type="column")
    if spare := [f"0 = {text}" for text, at in zip(residuals, partners, strict=True) if at < 0]:
        raise ValueError(
            "SBML algebraic rules must each hold a variable that nothing else determines. The "
            f"model is overdetermined, or its index is over 1, by: {_checks.listed(spare)}"
        )
    if len(unknowns) > len(residuals):
        raise ValueError(
            f"the SBML algebraic rules are too few to determine {_checks.listed(list(unknowns))}. "
            "Declare constant those that are"
        )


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
