"""An SBML model as an ODE: its states, their rates, and the value of every symbol.

A state is the quantity that the species' id stands for in formulas: a concentration, or an
amount if it has only substance units. Where the compartment is resized, it is the amount.
"""

import contextlib
import functools
import math
from collections.abc import Callable, Collection, Mapping
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from msll_large.io.petab._algebraic import require_index_one, solve_in_turn
from msll_large.io.petab._components import Components, EventDefinition
from msll_large.io.petab._errors import Unavailable, within
from msll_large.io.petab._graph import Formulas, Graph, Node
from msll_large.io.petab._math import Formula, from_sbml

#: The state of a model that has no ODE, as a `Model` needs one. It is no valid id.
IDLE = "no.state"

# Gives the value, in a moment, of a symbol that no formula determines at all times.
Source = Callable[["Moment", str], Node]
# Gets that, and a function for the symbol's initial value in the model; returns the value to use.
Override = Callable[["Moment", str, Callable[[], Node]], Node]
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


class System:
    """`start` is the initial time. Of the constants that experiments change on their way, `inputs`
    stay constants, and those that are `stepped` become states.
    """

    def __init__(
        self,
        graph: Graph,
        components: Components,
        override: Override,
        start: Node,
        inputs: Collection[str] = (),
        stepped: Collection[str] = (),
    ) -> None:
        self._graph, self._components, self._override = graph, components, override
        names = [*components.species, *components.driven, *components.stepped, *stepped]
        states = [
            name
            for name in dict.fromkeys(names)
            if not components.is_derived(name) and name not in inputs
        ]
        self.states = {name: graph.state(i) for i, name in enumerate(states)}
        self._added: dict[str, float] = {}  # the initial values of states that are no symbols
        self._is_implicit = False  # whether the algebraic rules are left to the integrator
        self.initial = Moment(graph, components, start, self._initial_value, {})
        try:
            self.moment(graph.time, {name: graph.unknown(name) for name in inputs}).solutions  # noqa: B018
        except ValueError:
            self._is_implicit = True
            self.initial = Moment(graph, components, start, self._initial_value, {}, solves=False)
            for name in components.solved:
                self.states[name] = graph.state(len(self.states))
        if not self.states:
            self.add_state(IDLE, 1.0)

    def add_state(self, name: str, initial: float = 0.0) -> Node:
        """One with zero rate. The name must be no valid id."""
        self._added[name] = initial
        return self.states.setdefault(name, self._graph.state(len(self.states)))

    def moment(self, time: Node, inputs: Mapping[str, Node]) -> Moment:
        """The model along a trajectory. Constants not in `inputs` keep their initial values."""
        graph, components = self._graph, self._components
        return Moment(graph, components, time, self._running_value, inputs, not self._is_implicit)

    @functools.cached_property
    def x0(self) -> Callable[..., Any]:
        """A function of p. No state may be added once it is made."""
        return Formulas(self._graph, list(map(self._initial_state, self.states))).of_parameters

    def _initial_state(self, name: str) -> Node:
        graph, initial = self._graph, self.initial
        if name in self._added:
            return graph.number(self._added[name])
        if name not in self._components.solved:
            return graph.apply("multiply", initial.value(name), self._volume(initial, name))
        try:
            return self._initial_in_model(initial, name)  # a guess
        except Unavailable:
            return graph.number(math.nan)

    def rates(self, now: Moment) -> list[Node]:
        """Also refuses what is invalid in the formulas that the rates do not need."""
        components, residuals = self._components, {}
        if self._is_implicit:
            unknowns, rules = {n: self.states[n] for n in components.solved}, now.residuals()
            require_index_one(self._graph, rules, unknowns)
            residuals = dict(zip(unknowns, rules.values(), strict=True))
        rates = [residuals[n] if n in residuals else now.state_rate(n) for n in self.states]
        for moment, names in (
            (now, [*components.assigned, *components.laws]),
            (self.initial, list(components.initialised)),
        ):
            for name in names:
                with contextlib.suppress(Unavailable):
                    moment.value(name)
        return rates

    def mass(self) -> sp.dia_array | None:
        if not self._is_implicit:
            return None
        is_algebraic = [name in self._components.solved for name in self.states]
        return sp.diags_array(np.where(is_algebraic, 0.0, 1.0))

    def flowing(self, now: Moment) -> list[Node]:
        """The states that vary between events."""
        return [
            state
            for name, state in self.states.items()
            if name in self._components.solved or now.state_rate(name) != self._graph.zero
        ]

    def rules(self, now: Moment) -> list[Rule]:
        return list(map(now.rule, self._components.events))

    def assigned(
        self, now: Moment, values: Mapping[str, Node], keeps_concentrations: bool = False
    ) -> dict[Node, Node]:
        """The states that change, and their new values, when these symbols are set at once.

        Where that resizes a compartment, SBML keeps the amounts in it, and PEtab the
        concentrations. A concentration that is set along with it counts as before the resizing.
        """
        graph, components = self._graph, self._components
        changed = {
            self.states[name]: graph.apply("multiply", value, self._volume(now, name))
            for name, value in values.items()
        }
        direct = dict(changed)
        for name, species in components.species.items():
            if not species.is_concentration or components.is_derived(name):
                continue
            if components.is_constant(species.compartment) and species.compartment not in values:
                continue
            state, before = self.states[name], now.value(species.compartment)
            after = graph.substitute(before, direct)
            if after != before and keeps_concentrations == components.dilutes(name):
                ratio = (after, before) if keeps_concentrations else (before, after)
                scale = graph.apply("divide", *ratio)
                changed[state] = graph.apply("multiply", direct.get(state, state), scale)
        return changed

    def _volume(self, moment: Moment, name: str) -> Node:
        """The state over the value of its id."""
        if not self._components.dilutes(name):
            return self._graph.one
        return moment.value(self._components.species[name].compartment)

    def _running_value(self, moment: Moment, name: str) -> Node:
        if name not in self.states:
            return self.initial.value(name)
        return self._graph.apply("divide", self.states[name], self._volume(moment, name))

    def _initial_value(self, moment: Moment, name: str) -> Node:
        if name in self._components.solved:
            raise Unavailable(
                f"an initial value depends on {name!r}, which is supported only where the SBML "
                "algebraic rules can be solved in turn, each being linear in one variable"
            )
        return self._override(moment, name, lambda: self._initial_in_model(moment, name))

    def _initial_in_model(self, moment: Moment, name: str) -> Node:
        graph, components = self._graph, self._components
        if name in components.initialised:
            with within(f"the initial assignment to {name!r}"):
                return moment.formula(components.initialised[name])
        if name in components.declared:
            return self._given(components.declared[name], repr(name))
        if name not in components.species:
            raise ValueError(f"{name!r} is neither in the model nor in the parameter table")
        species = components.species[name]
        node = self._given(species.initial, f"the species {name!r}")
        if species.initial_is_amount != species.is_concentration:
            return node
        operation = "divide" if species.initial_is_amount else "multiply"
        return graph.apply(operation, node, moment.value(species.compartment))

    def _given(self, value: float | None, what: str) -> Node:
        if value is None:
            raise Unavailable(f"{what} has no value")
        return self._graph.number(value)
