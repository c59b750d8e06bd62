"""An SBML model as an ODE: its states, their rates, and the value of every symbol.

A state is the quantity that the species' id stands for in formulas: a concentration, or an
amount if it has only substance units. Where a rule resizes the compartment, it is the amount.
"""

import contextlib
import math
import warnings
from collections.abc import Callable, Iterator
from typing import Any

import libsbml

from msll_large import _checks
from msll_large.io.petab._graph import Graph, Node
from msll_large.io.petab._math import Scope, from_sbml

# Gets a symbol and a function for its initial value in the model; returns the value to use.
Override = Callable[[str, Callable[[], Node]], Node]


@contextlib.contextmanager
def within(place: str) -> Iterator[None]:
    """Say in a ValueError where it arose."""
    try:
        yield
    except ValueError as error:
        raise ValueError(f"in {place}: {error}") from None


def check_document(document: Any) -> None:
    """Refuse an invalid file, and by name whatever would not be simulated faithfully."""
    for i in range(document.getNumErrors()):
        error = document.getError(i)
        if error.getSeverity() >= libsbml.LIBSBML_SEV_ERROR:
            text = " ".join(error.getMessage().split())
            raise ValueError(f"the SBML file is not valid, at line {error.getLine()}: {text}")
    model = document.getModel()
    if model is None:
        raise ValueError("the SBML file holds no model")
    packages = [document.getPlugin(i).getPackageName() for i in range(document.getNumPlugins())]
    unsupported = {
        "events": [
            each.getId() or f"number {i + 1}" for i, each in enumerate(model.getListOfEvents())
        ],
        "algebraic rules": [
            f"0 = {libsbml.formulaToL3String(rule.getMath())}"
            for rule in model.getListOfRules()
            if rule.isAlgebraic()
        ],
        "fast reactions": [each.getId() for each in model.getListOfReactions() if each.getFast()],
        "packages": [
            name
            for name in packages
            if document.getLevel() > 2
            and name != "l3v2extendedmath"
            and document.getPackageRequired(name)
        ],
    }
    for kind, names in unsupported.items():
        if names:
            raise ValueError(f"SBML {kind} are not supported: {_checks.listed(names)}")
    if model.getNumConstraints():
        warnings.warn("the SBML model's constraints are not checked", stacklevel=2)


class System:
    """`symbol` and `initial` give the nodes for an id: at time t, and at the start."""

    def __init__(self, graph: Graph, model: Any, override: Override) -> None:
        self._graph, self._model, self._override = graph, model, override
        rules = list(model.getListOfRules())
        self.assigned = {r.getVariable(): r.getMath() for r in rules if r.isAssignment()}
        self._driven = {r.getVariable(): r.getMath() for r in rules if r.isRate()}
        self._initialised = {
            each.getSymbol(): each.getMath() for each in model.getListOfInitialAssignments()
        }
        self._species = {each.getId(): each for each in model.getListOfSpecies()}
        self._reactions = {each.getId(): each for each in model.getListOfReactions()}
        self._declared = {
            each.getId(): each.getValue() if each.isSetValue() else math.nan
            for each in model.getListOfParameters()
        }
        for each in model.getListOfCompartments():
            self._declared[each.getId()] = each.getSize() if each.isSetSize() else math.nan
        for reaction in self._reactions.values():
            for _, reference in _participants(reaction):
                if reference.isSetId():
                    self._declared[reference.getId()] = reference.getStoichiometry()
        self.states = [name for name in self._species if name not in self.assigned]
        self.states += [name for name in self._driven if name not in self._species]
        if not self.states:
            raise ValueError("the SBML model has no species or rate rules, and so no ODE")
        self._index = {name: i for i, name in enumerate(self.states)}
        self._nodes: dict[tuple[str, bool], Node | None] = {}

    def __contains__(self, name: str) -> bool:
        return name in self._declared or name in self._species or name in self._reactions

    def symbol(self, name: str) -> Node:
        return self._resolve(name, False)

    def initial(self, name: str) -> Node:
        return self._resolve(name, True)

    def initial_state(self) -> list[Node]:
        return [
            self._graph.apply("multiply", self.initial(name), self._volume(name, True))
            for name in self.states
        ]

    def holds_amount(self, name: str) -> bool:
        """Whether the state is an amount although the id stands for a concentration."""
        if not self._is_concentration(name) or name in self._driven:
            return False
        compartment = self._species[name].getCompartment()
        return compartment in self.assigned or compartment in self._driven

    def rates(self) -> list[Node]:
        graph = self._graph
        flows = dict.fromkeys(self._species, graph.zero)
        for name, reaction in self._reactions.items():
            for operation, reference in _participants(reaction):
                species = reference.getSpecies()
                if species not in flows:
                    raise ValueError(f"the reaction {name!r} names the unknown species {species!r}")
                flow = graph.apply("multiply", self._stoichiometry(reference), self.symbol(name))
                flows[species] = graph.apply(operation, flows[species], flow)
        return [self._rate(name, flows) for name in self.states]

    def _rate(self, name: str, flows: dict[str, Node]) -> Node:
        graph = self._graph
        if name in self._driven:
            with within(f"the rate rule for {name!r}"):
                return self._formula(self._driven[name], False)
        species, rate = self._species[name], flows[name]
        if species.getBoundaryCondition() or species.getConstant():
            return graph.zero
        if factor := species.getConversionFactor() or self._model.getConversionFactor():
            rate = graph.apply("multiply", rate, self.symbol(factor))
        if self._is_concentration(name) and not self.holds_amount(name):
            rate = graph.apply("divide", rate, self.symbol(species.getCompartment()))
        return rate

    def _stoichiometry(self, reference: Any) -> Node:
        if reference.isSetStoichiometryMath():
            return self._formula(reference.getStoichiometryMath().getMath(), False)
        if reference.isSetId():
            return self.symbol(reference.getId())
        return self._given(
            reference.getStoichiometry() / reference.getDenominator(),
            f"the stoichiometry of {reference.getSpecies()!r}",
        )

    def _is_concentration(self, name: str) -> bool:
        species = self._species.get(name)
        if species is None or species.getHasOnlySubstanceUnits():
            return False
        compartment = self._model.getCompartment(species.getCompartment())
        return compartment is None or compartment.getSpatialDimensionsAsDouble() != 0

    def _volume(self, name: str, at_start: bool) -> Node:
        """The state over the value of its id."""
        if not self.holds_amount(name):
            return self._graph.one
        return self._resolve(self._species[name].getCompartment(), at_start)

    def _resolve(self, name: str, at_start: bool) -> Node:
        key = name, at_start
        if key not in self._nodes:
            self._nodes[key] = None
            self._nodes[key] = self._define(name, at_start)
        node = self._nodes[key]
        if node is None:
            raise ValueError(f"{name!r} is defined in terms of itself")
        return node

    def _define(self, name: str, at_start: bool) -> Node:
        if name in self.assigned:
            with within(f"the assignment rule for {name!r}"):
                return self._formula(self.assigned[name], at_start)
        if name in self._reactions:
            with within(f"the kinetic law of {name!r}"):
                return self._kinetic_law(self._reactions[name].getKineticLaw(), at_start)
        if at_start:
            return self._override(name, lambda: self._model_initial(name))
        if name in self._index:
            state = self._graph.state(self._index[name])
            return self._graph.apply("divide", state, self._volume(name, False))
        return self.initial(name)

    def _model_initial(self, name: str) -> Node:
        if name in self._initialised:
            with within(f"the initial assignment to {name!r}"):
                return self._formula(self._initialised[name], True)
        if name in self._declared:
            return self._given(self._declared[name], repr(name))
        if name not in self._species:
            raise ValueError(f"{name!r} is neither in the model nor in the parameter table")
        species = self._species[name]
        is_amount = species.isSetInitialAmount()
        value = species.getInitialAmount() if is_amount else species.getInitialConcentration()
        is_set = is_amount or species.isSetInitialConcentration()
        node = self._given(value if is_set else math.nan, f"the species {name!r}")
        if is_amount != self._is_concentration(name):
            return node
        size = self.initial(species.getCompartment())
        return self._graph.apply("divide" if is_amount else "multiply", node, size)

    def _given(self, value: float, what: str) -> Node:
        if math.isnan(value):
            raise ValueError(f"{what} has no value")
        return self._graph.number(value)

    def _kinetic_law(self, law: Any, at_start: bool) -> Node:
        if law is None:
            raise ValueError("it is missing")
        local = {
            each.getId(): each.getValue() if each.isSetValue() else math.nan
            for each in map(law.getParameter, range(law.getNumParameters()))
        }

        def scope(name: str) -> Node:
            if name in local:
                return self._given(local[name], f"the local parameter {name!r}")
            return self._resolve(name, at_start)

        return self._formula(law.getMath(), at_start, scope)

    def _formula(self, tree: Any, at_start: bool, scope: Scope | None = None) -> Node:
        graph = self._graph
        scope = scope or (self.initial if at_start else self.symbol)
        return from_sbml(graph, self._model, tree, scope, graph.zero if at_start else graph.time)


def _participants(reaction: Any) -> list[tuple[str, Any]]:
    return [("subtract", each) for each in reaction.getListOfReactants()] + [
        ("add", each) for each in reaction.getListOfProducts()
    ]
