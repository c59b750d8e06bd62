"""What an SBML model declares, as plain data: its symbols, and what determines each."""

import graphlib
import math
from collections.abc import Collection, Mapping
from typing import Any, NamedTuple

import libsbml

from msll_large.io.petab._math import Definition, Formula, Term, read_formula


class Species(NamedTuple):
    compartment: str
    is_concentration: bool  # what its id stands for in formulas
    initial: float | None
    initial_is_amount: bool
    conversion_factor: str  # an id, or ""


class Participation(NamedTuple):
    """A species' part in a reaction."""

    reaction: str
    operation: str  # "add" for a product, "subtract" for a reactant
    stoichiometry: Formula


class EventDefinition(NamedTuple):
    """A delay or a priority that it lacks is an empty formula."""

    name: str
    trigger: Formula
    starts_true: bool  # what the trigger is taken to have been before the start
    is_persistent: bool  # whether it is still executed once the trigger is false again
    is_early: bool  # whether its values are worked out when it is triggered
    delay: Formula
    priority: Formula
    assignments: dict[str, Formula]


class Components:
    """A local parameter is a symbol too, with the id "reaction.parameter" or its alias.

    Whatever lacks its formula counts as absent, as level 3 version 2 says.
    """

    def __init__(self, model: Any, listed: Collection[str], aliases: Mapping[str, str]) -> None:
        """`listed` are the parameter table's ids. `aliases` is {"reaction.parameter": id}."""
        rules = [each for each in model.getListOfRules() if each.isSetMath()]
        self.assigned = {r.getVariable(): _formula(r) for r in rules if r.isAssignment()}
        self.driven = {r.getVariable(): _formula(r) for r in rules if r.isRate()}
        #: The expressions that are zero, by their text.
        self.algebraic = {
            libsbml.formulaToL3String(r.getMath()): _formula(r) for r in rules if r.isAlgebraic()
        }
        self.initialised = {
            each.getSymbol(): _formula(each)
            for each in model.getListOfInitialAssignments()
            if each.isSetMath()
        }
        events = (_event(each, i + 1) for i, each in enumerate(model.getListOfEvents()))
        self.events = [each for each in events if each.trigger and each.assignments]
        #: The ids that events assign to.
        self.stepped = {name: None for each in self.events for name in each.assignments}
        self.functions = {
            each.getId(): _definition(each) for each in model.getListOfFunctionDefinitions()
        }
        _refuse_recursion(self.functions)
        #: The values of parameters, sizes and stoichiometries; None where the file gives none.
        self.declared = {each.getId(): _value(each) for each in model.getListOfParameters()}
        for each in model.getListOfCompartments():
            self.declared[each.getId()] = each.getSize() if each.isSetSize() else None
        self.species = {each.getId(): self._read_species(each) for each in model.getListOfSpecies()}
        self.laws: dict[str, Formula] = {}
        #: For each species, the reactions that change it.
        self.participations: dict[str, list[Participation]] = {name: [] for name in self.species}
        for reaction in model.getListOfReactions():
            self._read_law(reaction, aliases)
            self._read_participants(reaction)
        self.solved = self._algebraic_variables(model, listed)

    def __contains__(self, name: str) -> bool:
        return name in self.declared or name in self.species or name in self.laws

    def is_derived(self, name: str) -> bool:
        """Whether a formula gives its value at all times, so that nothing can set it."""
        return name in self.assigned or name in self.solved or name in self.laws

    def is_constant(self, name: str) -> bool:
        """Whether nothing in the model changes it."""
        reacts = bool(self.participations.get(name))
        return not (reacts or self._is_set(name) or self.dilutes(name))

    def _is_set(self, name: str) -> bool:
        return name in self.driven or name in self.stepped or self.is_derived(name)

    def dilutes(self, name: str) -> bool:
        """Whether it is a concentration that follows the changing size of its compartment."""
        species = self.species.get(name)
        if species is None or not species.is_concentration:
            return False
        if name in self.driven or self.is_derived(name):
            return False
        return self._is_set(species.compartment)

    def _read_species(self, species: Any) -> Species:
        model, home = species.getModel(), species.getCompartment()
        compartment = model.getCompartment(home)
        # A point has no size in level 2. In level 3 it may have one, like any compartment.
        has_size = (
            self.declared[home] is not None
            or home in self.initialised
            or home in self.assigned
            or compartment.getSpatialDimensionsAsDouble() != 0
        )
        initial = species.getInitialConcentration() if species.isSetInitialConcentration() else None
        return Species(
            home,
            has_size and not species.getHasOnlySubstanceUnits(),
            species.getInitialAmount() if species.isSetInitialAmount() else initial,
            species.isSetInitialAmount(),
            species.getConversionFactor() or model.getConversionFactor(),
        )

    def _read_law(self, reaction: Any, aliases: Mapping[str, str]) -> None:
        law, renamed = reaction.getKineticLaw(), {}
        for i in range(0 if law is None else law.getNumParameters()):
            parameter = law.getParameter(i)
            name = f"{reaction.getId()}.{parameter.getId()}"
            renamed[parameter.getId()] = name = aliases.get(name, name)
            if name in self.declared or name in self.species:
                raise ValueError(f"the alias {name!r} of a local parameter is an id in the model")
            self.declared[name] = _value(parameter)
        self.laws[reaction.getId()] = tuple(
            term._replace(name=renamed.get(term.name, term.name)) if term.kind == "symbol" else term
            for term in _formula(law)
        )

    def _read_participants(self, reaction: Any) -> None:
        sides = {"subtract": reaction.getListOfReactants(), "add": reaction.getListOfProducts()}
        for operation, references in sides.items():
            for reference in references:
                stoichiometry = self._read_stoichiometry(reference)
                species = reaction.getModel().getSpecies(reference.getSpecies())
                if not species.getBoundaryCondition():
                    part = Participation(reaction.getId(), operation, stoichiometry)
                    self.participations[species.getId()].append(part)

    def _read_stoichiometry(self, reference: Any) -> Formula:
        if reference.isSetStoichiometryMath():
            return _formula(reference.getStoichiometryMath())
        value = reference.getStoichiometry() / reference.getDenominator()
        if not reference.isSetId():
            return () if math.isnan(value) else (Term("number", number=value),)
        self.declared[reference.getId()] = None if math.isnan(value) else value
        return (Term("symbol", reference.getId()),)

    def _algebraic_variables(self, model: Any, listed: Collection[str]) -> dict[str, None]:
        """The symbols in algebraic rules that may vary, and that nothing else determines."""
        terms = (term for formula in self.algebraic.values() for term in formula)
        return {
            name: None
            for name in dict.fromkeys(term.name for term in terms if term.kind == "symbol")
            if (name in self.declared or name in self.species)
            and not (name in self.assigned or name in self.driven or name in listed)
            and not (self.participations.get(name) or name in self.stepped)
            and not _is_declared_constant(model, name)
        }


def _is_declared_constant(model: Any, name: str) -> bool:
    element = model.getParameter(name) or model.getSpecies(name) or model.getElementBySId(name)
    return bool(element.getConstant())


def _refuse_recursion(functions: Mapping[str, Definition]) -> None:
    calls = {
        name: [term.name for term in definition.body if term.kind == "defined"]
        for name, definition in functions.items()
    }
    try:
        graphlib.TopologicalSorter(calls).prepare()
    except graphlib.CycleError as error:
        raise ValueError(f"the function {error.args[1][0]!r} calls itself") from None


def _formula(element: Any) -> Formula:
    return () if element is None else read_formula(element.getMath())


def _event(event: Any, number: int) -> EventDefinition:
    trigger, assignments = event.getTrigger(), event.getListOfEventAssignments()
    return EventDefinition(
        event.getId() or f"event.{number}",
        _formula(trigger),
        trigger is None or trigger.getInitialValue(),
        trigger is None or trigger.getPersistent(),
        event.getUseValuesFromTriggerTime(),
        _formula(event.getDelay()),
        _formula(event.getPriority()),
        {each.getVariable(): _formula(each) for each in assignments if each.isSetMath()},
    )


def _value(parameter: Any) -> float | None:
    return parameter.getValue() if parameter.isSetValue() else None


def _definition(function: Any) -> Definition:
    arguments = (function.getArgument(i).getName() for i in range(function.getNumArguments()))
    return Definition(tuple(arguments), read_formula(function.getBody()))
