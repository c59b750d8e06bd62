"""An SBML model as an ODE: its states, their rates, and the value of every symbol.

A state is the quantity that the species' id stands for in formulas: a concentration, or an
amount if it has only substance units. Where the compartment is resized, it is the amount.
"""

import contextlib
import functools
import math
from collections.abc import Callable, Collection, Mapping
from typing import Any

import numpy as np
import scipy.sparse as sp

from msll_large.io.petab._algebraic import require_index_one
from msll_large.io.petab._components import Components
from msll_large.io.petab._errors import Unavailable, within
from msll_large.io.petab._graph import Formulas, Graph, Node
from msll_large.io.petab._moment import Moment, Rule

#: The state of a model that has no ODE, as a `Model` needs one. It is no valid id.
IDLE = "no.state"

# Gets a moment, an id, and a function for its initial value in the model; returns the value to use.
Override = Callable[[Moment, str, Callable[[], Node]], Node]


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

        Where that resizes a compartment, SBML keeps the amounts in it, also that of a concentration
        which is set along with it. PEtab keeps the concentrations, unless a rule gives the size.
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
            is_untouched = name not in values and species.compartment not in values
            if is_untouched and (
                keeps_concentrations or components.is_constant(species.compartment)
            ):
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
