"""From the syntax trees of libsbml (the model) and of petab (the tables' formulas) to nodes."""

import functools
import itertools
import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple, Protocol

import libsbml
from petab.v1.math import sympify_petab

from msll_large.io.petab._errors import Unavailable, within
from msll_large.io.petab._graph import Graph, Node

_UNARY = {"abs": "absolute", "ln": "log"} | {
    name: name
    for name in (
        *("floor", "exp", "sin", "cos", "tan", "sinh", "cosh", "tanh"),
        *("arcsin", "arccos", "arctan", "arcsinh", "arccosh", "arctanh", "factorial"),
    )
}
_BINARY = {"divide": "divide", "power": "power", "root": "root", "log": "logarithm"}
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
    libsbml.AST_FUNCTION_DELAY: "delay",  # its name is the author's choice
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
        case "root", [degree, a] if graph.value(degree) == 2:
            return apply("sqrt", a)
        case _, [a, b] if name in _BINARY:
            return apply(_BINARY[name], a, b)
        case _, [a] if name in _UNARY:
            return apply(_UNARY[name], a)
        case _ if name in _FOLDED:
            return graph.fold(_FOLDED[name], arguments, one if name == "times" else zero)
        case "minus", [a]:
            return apply("subtract", zero, a)
        case "minus", [a, b]:
            return apply("subtract", a, b)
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
        case "delay", _:
            raise Unavailable("the function 'delay' is not supported")
    raise ValueError(f"the function {name!r} with {len(arguments)} arguments is not supported")


class Term(NamedTuple):
    """A step of a formula in postfix order. It takes the last `arity` values, and leaves one."""

    kind: str  # "number", "symbol", "time", "rateOf", "builtin", or "defined" by the model
    name: str = ""
    arity: int = 0
    number: float = math.nan


Formula = tuple[Term, ...]


class Definition(NamedTuple):
    """A function that the model defines."""

    arguments: tuple[str, ...]
    body: Formula


class Scope(Protocol):
    """What the names in a model's formula stand for."""

    @property
    def time(self) -> Node: ...

    def value(self, name: str) -> Node: ...

    def rate(self, name: str) -> Node: ...


def read_formula(tree: Any) -> Formula:
    """A libsbml tree, or () for none. It is walked without recursion, as a long sum is deep."""
    terms, pending = [], [] if tree is None else [tree]
    while pending:
        item = pending.pop()
        terms.append(_read_term(item))
        pending += map(item.getChild, range(item.getNumChildren()))
    return tuple(reversed(terms))


def _read_term(item: Any) -> Term:
    kind, arity = item.getType(), item.getNumChildren()
    if kind == libsbml.AST_NAME:
        return Term("symbol", item.getName())
    if kind == libsbml.AST_NAME_TIME:
        return Term("time")
    if kind == libsbml.AST_NAME_AVOGADRO:
        return Term("number", number=_AVOGADRO)
    if kind == libsbml.AST_REAL_E and math.isfinite(item.getMantissa()):
        # libsbml would multiply by a power of ten, and so round twice.
        digits, _, exponent = repr(item.getMantissa()).partition("e")
        return Term("number", number=float(f"{digits}e{int(exponent or 0) + item.getExponent()}"))
    if item.isNumber():
        return Term("number", number=item.getValue())
    if kind == libsbml.AST_FUNCTION_RATE_OF:
        return Term("rateOf", arity=arity)
    if kind == libsbml.AST_FUNCTION:
        return Term("defined", item.getName(), arity)
    return Term("builtin", _SBML_NAMES.get(kind) or str(item.getName()), arity)


class _Value(NamedTuple):
    node: Node
    symbol: str | None = None  # if it is a bare id, which is all that rateOf takes


def from_sbml(
    graph: Graph, formula: Formula, functions: Mapping[str, Definition], scope: Scope
) -> Node:
    if not formula:
        raise Unavailable("it has no formula")
    stack: list[_Value] = []
    for term in formula:
        first = len(stack) - term.arity
        arguments = stack[first:]
        match term.kind:
            case "number":
                node = graph.number(term.number)
            case "symbol":
                node = scope.value(term.name)
            case "time":
                node = scope.time
            case "rateOf":
                node = _rate_of(arguments, scope)
            case "builtin":
                node = call(graph, term.name, [each.node for each in arguments])
            case _:
                definition = functions.get(term.name)
                if definition is None or len(definition.arguments) != term.arity:
                    raise ValueError(
                        f"no function {term.name!r} with {term.arity} arguments is defined"
                    )
                bound = dict(zip(definition.arguments, arguments, strict=True))
                with within(f"the function {term.name!r}"):
                    node = from_sbml(graph, definition.body, functions, _Call(bound, scope))
        stack[first:] = [_Value(node, term.name if term.kind == "symbol" else None)]
    return stack[0].node


def _rate_of(arguments: Sequence[_Value], scope: Scope) -> Node:
    if len(arguments) != 1 or arguments[0].symbol is None:
        raise ValueError("rateOf takes one id, and no expression")
    return scope.rate(arguments[0].symbol)


class _Call:
    """The scope within a defined function."""

    def __init__(self, arguments: Mapping[str, _Value], caller: Scope) -> None:
        self._arguments, self._caller = arguments, caller
        self.time = caller.time

    def _argument(self, name: str) -> _Value:
        if name not in self._arguments:
            raise ValueError(f"{name!r} is not one of its arguments")
        return self._arguments[name]

    def value(self, name: str) -> Node:
        return self._argument(name).node

    def rate(self, name: str) -> Node:
        return _rate_of([self._argument(name)], self._caller)


def parse(formula: Any) -> Any:
    """A table's formula, read by PEtab's own grammar."""
    try:
        return sympify_petab(formula)
    except (AssertionError, TypeError) as error:
        raise ValueError(f"{formula!r} is not a formula: {error}") from None
    except ZeroDivisionError:
        raise ValueError(f"{formula!r} divides by zero") from None


def from_sympy(graph: Graph, tree: Any, scope: Callable[[str], Node]) -> Node:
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
