"""The observable table: each observable's value and standard deviation, as nodes."""

import math
import re
from collections.abc import Callable, Collection, Mapping
from typing import Any, NamedTuple

from msll_large import _checks
from msll_large.io.petab._design import Design
from msll_large.io.petab._errors import within
from msll_large.io.petab._files import Files, Row, cell, entries
from msll_large.io.petab._graph import Graph, Node
from msll_large.io.petab._math import from_sympy, parse

# Normal errors of log10 y are lognormal ones of y, with a standard deviation ln 10 times larger.
_SIGMA_FACTORS = {"lin": 1.0, "log": 1.0, "log10": math.log(10)}
# Version 2 says by the distribution what version 1 says by the transformation.
_TRANSFORMATIONS = {"normal": "lin", "log-normal": "log", "laplace": "lin", "log-laplace": "log"}
_KINDS = ("observable", "noise")


class Filling(NamedTuple):
    """What a measurement gives for its observable's placeholders: numbers and ids."""

    observable: tuple[float | str, ...]
    noise: tuple[float | str, ...]


class _Observable(NamedTuple):
    value: Any  # sympy's tree
    sigma: Any
    transformation: str
    placeholders: tuple[list[str], ...]  # for each of _KINDS


class Observables:
    """An observable is read when a measurement first needs it."""

    def __init__(self, graph: Graph, design: Design, files: Files, ids: Collection[str]) -> None:
        """`ids` are those that the model and the other tables define."""
        self._graph, self._design, self._ids = graph, design, ids
        self._version = files.version
        self._rows: dict[str, Row] = files.observables.to_dict("index")
        self._read: dict[str, _Observable] = {}
        self._nodes: dict[tuple[str, Filling], tuple[Node, Node]] = {}

    def is_log(self, name: str) -> bool:
        return self._observable(name).transformation != "lin"

    def loss(self, name: str) -> str:
        """As `Noise` calls it. PEtab's sigma of Laplace noise is its scale, as ours is."""
        distribution = cell(self._rows[name], "noiseDistribution", "normal")
        return "laplace" if distribution.endswith("laplace") else "squared"

    def nodes(self, name: str, filling: Filling) -> tuple[Node, Node]:
        """The value and the standard deviation."""
        if name not in self._rows:
            raise _checks.unknown_name(name, "it", "an observable", list(self._rows))
        if (name, filling) not in self._nodes:
            with within(f"the observable {name!r}"):
                self._nodes[name, filling] = self._fill(name, filling)
        return self._nodes[name, filling]

    def _fill(self, name: str, filling: Filling) -> tuple[Node, Node]:
        graph, observable = self._graph, self._observable(name)
        local: dict[str, Node] = {}
        for kind, wanted, given in zip(_KINDS, observable.placeholders, filling, strict=True):
            if len(wanted) != len(given):
                raise ValueError(f"it takes {len(wanted)} {kind}Parameters, but gets {len(given)}")
            local |= dict(zip(wanted, map(self._entry, given), strict=True))
        value = from_sympy(graph, observable.value, self._scope(local, (name,)))
        if name not in self._ids:  # the noise may be in terms of the observable
            local[name] = value
        sigma = from_sympy(graph, observable.sigma, self._scope(local, (name,)))
        if (number := graph.value(sigma)) is not None and not 0 < number < math.inf:
            raise ValueError(f"the noise's standard deviation is {number}, but must be positive")
        factor = graph.number(_SIGMA_FACTORS[observable.transformation])
        return value, graph.apply("multiply", sigma, factor)

    def _entry(self, entry: float | str) -> Node:
        if isinstance(entry, str):
            return self._design.placeholder(entry)
        if math.isnan(entry):
            raise ValueError("one of its placeholders is given NaN")
        return self._graph.number(entry)

    def _scope(self, local: Mapping[str, Node], callers: tuple[str, ...]) -> Callable[[str], Node]:
        """`callers` are the observables whose formulas have led here."""

        def scope(name: str) -> Node:
            if name in local:
                return local[name]
            if name == "time" and name not in self._ids:
                return self._graph.time
            if name in self._ids or name not in self._rows:
                return self._design.now.value(name)
            if name in callers:
                raise ValueError(f"{name!r} is defined in terms of itself")
            with within(f"the observable {name!r}"):
                inner = self._scope({}, (*callers, name))
                return from_sympy(self._graph, self._observable(name).value, inner)

        return scope

    def _observable(self, name: str) -> _Observable:
        if name not in self._read:
            row = self._rows[name]
            value, sigma = _tree(row, "observableFormula"), _tree(row, "noiseFormula")
            if self._version == 1:
                symbols = {symbol.name for symbol in value.free_symbols | sigma.free_symbols}
                placeholders = tuple(_numbered(kind, name, symbols) for kind in _KINDS)
            else:
                placeholders = tuple(_declared(kind, row, self._ids) for kind in _KINDS)
            self._read[name] = _Observable(value, sigma, self._transformation(row), placeholders)
        return self._read[name]

    def _transformation(self, row: Row) -> str:
        distribution = cell(row, "noiseDistribution", "normal")
        if distribution not in (_TRANSFORMATIONS if self._version == 2 else ["normal", "laplace"]):
            raise ValueError(f"the noiseDistribution {distribution!r} is not supported")
        if self._version == 2:
            return _TRANSFORMATIONS[distribution]
        transformation = cell(row, "observableTransformation", "lin")
        return _checks.choice(transformation, "observableTransformation", _SIGMA_FACTORS)


def _tree(row: Row, column: str) -> Any:
    formula = cell(row, column)
    if formula is None:
        raise ValueError(f"it has no {column}")
    return parse(formula)


def _numbered(kind: str, observable: str, symbols: set[str]) -> list[str]:
    """The placeholders of version 1, which are known by their names."""
    pattern = rf"{kind}Parameter([1-9]\d{{0,3}})_{re.escape(observable)}"
    matches = filter(None, (re.fullmatch(pattern, symbol) for symbol in symbols))
    count = max((int(match[1]) for match in matches), default=0)
    return [f"{kind}Parameter{i + 1}_{observable}" for i in range(count)]


def _declared(kind: str, row: Row, ids: Collection[str]) -> list[str]:
    """The placeholders of version 2."""
    names = entries(row, f"{kind}Placeholders")
    for name in names:
        if not isinstance(name, str) or name in ids or names.count(name) > 1:
            raise ValueError(f"the placeholder {name!r} must be an id that nothing else has")
    return list(map(str, names))
