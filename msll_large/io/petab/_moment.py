"""What the symbols and formulas of an SBML model stand for at one time, as nodes."""

import functools
from collections.abc import Callable, Mapping
from typing import NamedTuple

from msll_large.io.petab._algebraic import solve_in_turn
from msll_large.io.petab._components import Components, EventDefinition
from msll_large.io.petab._errors import within
from msll_large.io.petab._graph import Graph, Node
from msll_large.io.petab._math import Formula, from_sbml

# Gives the value, in a moment, of a symbol that no formula determines at all times.
Source = Callable[["Moment", str], Node]
_Key = tuple[str, str]  # "value" or "rate", and an id


class Rule(NamedTuple):
    """An `EventDefinition`, with nodes for its formulas."""

    name: str
    trigger: Node
    starts_true: bool
    is_persistent: bool
    is_early: bool
    delay: Node | None
    priority: Node | None
    values: dict[str, Node]

    def formulas(self) -> list[Node]:
        optional = (each for each in (self.delay, self.priority) if each is not None)
        return [self.trigger, *optional, *self.values.values()]

    def mapped(self, function: Callable[[Node], Node]) -> "Rule":
        return self._replace(
            trigger=function(self.trigger),
            delay=None if self.delay is None else function(self.delay),
            priority=None if self.priority is None else function(self.priority),
            values={name: function(value) for name, value in self.values.items()},
        )


class Moment:
    """The model at the start, or at time t: the node for each symbol's value, and for its rate."""

    def __init__(
        self,
        graph: Graph,
        components: Components,
        time: Node,
        source: Source,
        given: Mapping[str, Node],
        solves: bool = True,
    ) -> None:
        """`given` are values that take the place of any other. Unless it `solves` the algebraic
        rules, their variables come from the source too.
        """
        self._solves = solves
        self._graph, self._components, self._source = graph, components, source
        self.time = time
        self._given = given
        self._found: dict[_Key, Node | ValueError] = {
            ("value", name): node for name, node in given.items()
        }
        self._missing: list[_Key] | None = None  # a list while a definition is being tried

    def value(self, name: str) -> Node:
        return self._look_up(("value", name))

    def formula(self, formula: Formula) -> Node:
        return from_sbml(self._graph, formula, self._components.functions, self)

    def state_rate(self, name: str) -> Node:
        """Like `rate`, but that of its amount if the species dilutes."""
        return self._look_up(("rate", name))

    def rate(self, name: str) -> Node:
        """SBML's rateOf."""
        components, apply = self._components, self._graph.apply
        if components.is_derived(name):
            raise ValueError(f"rateOf({name}) is not valid, as a formula determines {name!r}")
        if name not in components:
            self.value(name)  # raises unless a table defines it
        rate = self.state_rate(name)
        if not components.dilutes(name):
            return rate
        compartment = components.species[name].compartment
        dilution = apply("multiply", self.value(name), self.rate(compartment))
        return apply("divide", apply("subtract", rate, dilution), self.value(compartment))

    def _look_up(self, key: _Key) -> Node:
        if key not in self._found:
            if self._missing is not None:
                self._missing.append(key)
                return self._graph.unknown("")
            self._resolve(key)
        found = self._found[key]
        if isinstance(found, ValueError):
            raise found.with_traceback(None)
        return found

    def _resolve(self, wanted: _Key) -> None:
        """Define a key after all that it needs, without recursion, as chains of rules are long.

        A first try at a definition only lists what it lacks. The second then finds all of that.
        """
        pending, waiting = [wanted], set()
        while pending:
            key = pending[-1]
            if key in self._found:
                waiting.discard(pending.pop())
                continue
            waiting.add(key)
            outcome, missing = self._try(key)
            if not missing:
                self._found[key] = outcome
            elif waiting.isdisjoint(missing):
                pending += missing
            else:
                self._found[key] = ValueError(f"{key[1]!r} is defined in terms of itself")

    def _try(self, key: _Key) -> tuple[Node | ValueError, list[_Key]]:
        missing: list[_Key] = []
        self._missing = missing
        kind, name = key
        try:
            return (self._value(name) if kind == "value" else self._state_rate(name)), missing
        except ValueError as error:
            return error, missing
        finally:
            self._missing = None

    def _value(self, name: str) -> Node:
        components = self._components
        if name in components.assigned:
            with within(f"the assignment rule for {name!r}"):
                return self.formula(components.assigned[name])
        if name in components.laws:
            with within(f"the kinetic law of {name!r}"):
                return self.formula(components.laws[name])
        if name in components.solved and self._solves:
            return self.solutions[name]
        return self._source(self, name)

    @functools.cached_property
    def solutions(self) -> dict[str, Node]:
        """The values of the symbols that algebraic rules determine."""
        graph, components = self._graph, self._components
        unknowns = {name: graph.unknown(name) for name in components.solved}
        unsolved = Moment(graph, components, self.time, self._source, {**self._given, **unknowns})
        return solve_in_turn(graph, unsolved.residuals(), unknowns)

    def residuals(self) -> dict[str, Node]:
        """Those of the algebraic rules, by their text."""
        residuals = {}
        for text, formula in self._components.algebraic.items():
            with within(f"the algebraic rule 0 = {text}"):
                residuals[text] = self.formula(formula)
        return residuals

    def rule(self, event: EventDefinition) -> Rule:
        with within(f"the event {event.name!r}"):
            return Rule(
                event.name,
                self.formula(event.trigger),
                event.starts_true,
                event.is_persistent,
                event.is_early,
                self.formula(event.delay) if event.delay else None,
                self.formula(event.priority) if event.priority else None,
                {name: self.formula(formula) for name, formula in event.assignments.items()},
            )

    def _state_rate(self, name: str) -> Node:
        graph, components = self._graph, self._components
        if name in components.driven:
            with within(f"the rate rule for {name!r}"):
                return self.formula(components.driven[name])
        rate = graph.zero
        if not components.participations.get(name):
            return rate
        for reaction, operation, stoichiometry in components.participations[name]:
            with within(f"the stoichiometry of {name!r} in {reaction!r}"):
                count = self.formula(stoichiometry)
            flow = graph.apply("multiply", count, self.value(reaction))
            rate = graph.apply(operation, rate, flow)
        species = components.species[name]
        if species.conversion_factor:
            rate = graph.apply("multiply", rate, self.value(species.conversion_factor))
        if species.is_concentration and not components.dilutes(name):
            rate = graph.apply("divide", rate, self.value(species.compartment))
        return rate
