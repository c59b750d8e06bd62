"""From the syntax trees of libsbml (the model) and of petab (the tables' formulas) to nodes."""

import functools
import itertools
import math
from collections.abc import Callable, Sequence
from typing import Any

import libsbml
from petab.v1.math import sympify_petab

from msll_large.io.petab._graph import Graph, Node

Scope = Callable[[str], Node]

_DIRECT = {"divide": "divide", "power": "power", "abs": "absolute", "ln": "log"} | {
    name: name
    for name in (
        *("floor", "exp", "sin", "cos", "tan", "sinh", "cosh", "tanh"),
        *("arcsin", "arccos", "arctan"),
    )
}
_FOLDED = {"plus": "add", "times": "multiply", "min": "minimum", "max": "maximum"}
_RECIPROCALS = {
    "sec": "cos", "csc": "sin", "cot": "tan", "sech": "cosh", "csch": "sinh", "coth": "tanh",
}  # fmt: skip
_RELATIONS = {"lt": "less", "leq": "less_equal", "eq": "equal"}
_MIRRORED = {"gt": "lt", "geq": "leq"}
_CONSTANTS = {"pi": math.pi, "exponentiale": math.e, "true": 1.0, "false": 0.0}
_AVOGADRO = 6.02214179e23  # as SBML level 3 fixes it

_SBML_NAMES = {
    libsbml.AST_PLUS: "plus",
    libsbml.AST_MINUS: "minus",
    libsbml.AST_TIMES: "times",
    libsbml.AST_DIVIDE: "divide",
    libsbml.AST_POWER: "power",
    libsbml.AST_FUNCTION_DELAY: "delay",  # the names of these two are the author's choice
    libsbml.AST_FUNCTION_RATE_OF: "rateOf",
}
_SYMPY_NAMES = {
    "Add": "plus", "Mul": "times", "Pow": "power", "log": "ln",
    "StrictLessThan": "lt", "LessThan": "leq", "StrictGreaterThan": "gt", "GreaterThan": "geq",
    "Equality": "eq", "Unequality": "neq", "BooleanTrue": "true", "BooleanFalse": "false",
    "ITE": "piecewise",
} | {
    f"a{name}": f"arc{name}" for name in (*_RECIPROCALS, *_RECIPROCALS.values())
}  # fmt: skip


def call(graph: Graph, name: str, arguments: Sequence[Node]) -> Node:
    """The function that MathML calls `name`, in the graph's few operations."""
    apply, zero, one = graph.apply, graph.zero, graph.one

    def inner(function: str, *operands: Node) -> Node:
        return call(graph, function, operands)

    match name, arguments:
        case _, [] if name in _CONSTANTS:
            return graph.number(_CONSTANTS[name])
        case (("divide" | "power"), [a, b]):
            return apply(name, a, b)
        case _, [a] if name in _DIRECT and name not in ("divide", "power"):
            return apply(_DIRECT[name], a)
        case _ if name in _FOLDED:
            return graph.fold(_FOLDED[name], arguments, one if name == "times" else zero)
        case "minus", [a]:
            return apply("subtract", zero, a)
        case "minus", [a, b]:
            return apply("subtract", a, b)
        case "root", [degree, a]:
            return apply("power", a, apply("divide", one, degree))
        case "log", [base, a]:
            return apply("divide", apply("log", a), apply("log", base))
        case "ceiling", [a]:
            return inner("minus", apply("floor", inner("minus", a)))
        case "sign", [a]:
            return inner("minus", inner("gt", a, zero), inner("lt", a, zero))
        case "quotient", [a, b]:  # rounds towards zero
            ratio = apply("divide", a, b)
            return inner("times", inner("sign", ratio), apply("floor", inner("abs", ratio)))
        case "rem", [a, b]:
            return inner("minus", a, inner("times", b, inner("quotient", a, b)))
        case "piecewise", _:
            result = arguments[-1] if len(arguments) % 2 else graph.number(math.nan)
            for value, condition in reversed(list(zip(arguments[::2], arguments[1::2]))):  # noqa: B905
                result = apply("where", condition, value, result)
            return result
        case _ if name in _RELATIONS:
            pairs = itertools.pairwise(arguments)
            return graph.fold("multiply", (apply(_RELATIONS[name], *pair) for pair in pairs), one)
        case _ if name in _MIRRORED:
            return inner(_MIRRORED[name], *reversed(arguments))
        case "neq", [a, b]:
            return inner("not", inner("eq", a, b))
        case "not", [a]:
            return apply("where", a, zero, one)
        case "and", _:
            return functools.reduce(lambda a, b: apply("where", b, a, zero), arguments, one)
        case "or", _:
            return functools.reduce(lambda a, b: apply("where", b, one, a), arguments, zero)
        case "xor", _:
            return functools.reduce(
                lambda a, b: apply("where", b, inner("not", a), a), arguments, zero
            )
        case "implies", [a, b]:
            return inner("or", inner("not", a), b)
        case _, [a] if name in _RECIPROCALS:
            return apply("divide", one, apply(_RECIPROCALS[name], a))
        case _, [a] if name.startswith("arc") and name[3:] in _RECIPROCALS:
            return inner("arc" + _RECIPROCALS[name[3:]], apply("divide", one, a))
        case (("arcsinh" | "arccosh"), [a]):
            square = apply("add" if name == "arcsinh" else "subtract", inner("times", a, a), one)
            return apply("log", apply("add", a, inner("root", graph.number(2), square)))
        case "arctanh", [a]:
            ratio = apply("divide", apply("add", one, a), apply("subtract", one, a))
            return apply("multiply", graph.number(0.5), apply("log", ratio))
    raise ValueError(f"the function {name!r} with {len(arguments)} arguments is not supported")


def from_sbml(graph: Graph, model: Any, tree: Any, scope: Scope, time: Node) -> Node:
    """A libsbml tree. It is walked without recursion, as a long sum is a deep tree."""
    if tree is None:
        raise ValueError("it has no formula")
    order, pending = [], [tree]
    while pending:
        order.append(item := pending.pop())
        pending += map(item.getChild, range(item.getNumChildren()))
    results: list[Node] = []
    for item in reversed(order):
        kind, first = item.getType(), len(results) - item.getNumChildren()
        arguments = results[first:]
        if kind == libsbml.AST_NAME:
            node = scope(item.getName())
        elif kind == libsbml.AST_NAME_TIME:
            node = time
        elif kind == libsbml.AST_NAME_AVOGADRO:
            node = graph.number(_AVOGADRO)
        elif item.isNumber():
            node = graph.number(item.getValue())
        elif kind == libsbml.AST_FUNCTION:
            node = _defined_function(graph, model, item.getName(), arguments, time)
        else:
            node = call(graph, _SBML_NAMES.get(kind) or str(item.getName()), arguments)
        results[first:] = [node]
    return results[0]


def _defined_function(
    graph: Graph, model: Any, name: str, arguments: list[Node], time: Node
) -> Node:
    definition = model.getFunctionDefinition(name)
    if definition is None or definition.getNumArguments() != len(arguments):
        raise ValueError(f"no function {name!r} with {len(arguments)} arguments is defined")
    bound = {definition.getArgument(i).getName(): node for i, node in enumerate(arguments)}

    def scope(symbol: str) -> Node:
        if symbol not in bound:
            raise ValueError(f"the function {name!r} uses {symbol!r}, which is not its argument")
        return bound[symbol]

    return from_sbml(graph, model, definition.getBody(), scope, time)


def parse(formula: Any) -> Any:
    """A table's formula, read by PEtab's own grammar."""
    try:
        return sympify_petab(formula)
    except (AssertionError, TypeError) as error:
        raise ValueError(f"{formula!r} is not a formula: {error}") from None


def from_sympy(graph: Graph, tree: Any, scope: Scope) -> Node:
    if tree.is_Symbol:
        return scope(tree.name)
    if tree.is_Number or tree.is_NumberSymbol:
        return graph.number(float(tree))
    name, parts = type(tree).__name__, tree.args
    if name == "Piecewise":
        parts = [part for pair in parts for part in pair.args]
    elif name == "ITE":
        parts = parts[1], parts[0], parts[2]
    arguments = [from_sympy(graph, part, scope) for part in parts]
    if name == "Pow" and graph.value(arguments[1]) == -1:
        return graph.apply("divide", graph.one, arguments[0])
    return call(graph, _SYMPY_NAMES.get(name, name.lower()), arguments)
