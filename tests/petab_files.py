"""Small PEtab problems for the tests, written from a few lines each."""

import libsbml

DESCRIPTION = """format_version: 1
parameter_file: parameters.tsv
problems:
- sbml_files: [model.xml]
  condition_files: [conditions.tsv]
  observable_files: [observables.tsv]
  measurement_files: [measurements.tsv]
"""
DESCRIPTION_2 = """format_version: 2.0.0
model_files: {model: {location: model.xml, language: sbml}}
parameter_files: [parameters.tsv]
condition_files: [conditions.tsv]
experiment_files: [experiments.tsv]
observable_files: [observables.tsv]
measurement_files: [measurements.tsv]
mapping_files: [mapping.tsv]
"""
PARAMETERS = "parameterId parameterScale lowerBound upperBound nominalValue estimate"
OBSERVABLES = "observableId observableFormula noiseFormula"
MEASUREMENTS = "observableId simulationConditionId time measurement"
PARAMETERS_2 = "parameterId lowerBound upperBound nominalValue estimate"
CONDITIONS_2 = "conditionId targetId targetValue"
EXPERIMENTS_2 = "experimentId time conditionId"
MEASUREMENTS_2 = "observableId experimentId time measurement"


def formula(text):
    tree = libsbml.parseL3Formula(text)
    assert tree is not None, libsbml.getLastParseL3Error()
    return tree


class Sbml:
    """Begins as A' = -k A with A(0) = 2 and k = 0.5, in a compartment of size 3."""

    def __init__(self, law="cell * k * A", level=(3, 2)):
        self.document = libsbml.SBMLDocument(*level)
        self.model = self.document.createModel()
        cell = self.model.createCompartment()
        cell.setId("cell"), cell.setSize(3.0), cell.setConstant(False)
        self.species("A").setInitialConcentration(2.0)
        self.parameter("k", 0.5)
        self.decay = self.reaction("decay", law, {"A": 1}, {})

    def species(self, name, substance_only=False, boundary=False):
        species = self.model.createSpecies()
        species.setId(name), species.setCompartment("cell"), species.setConstant(False)
        species.setHasOnlySubstanceUnits(substance_only), species.setBoundaryCondition(boundary)
        return species

    def parameter(self, name, value=None):
        parameter = self.model.createParameter()
        parameter.setId(name), parameter.setConstant(False)
        if value is not None:
            parameter.setValue(value)
        return self

    def reaction(self, name, law, reactants, products):
        reaction = self.model.createReaction()
        reaction.setId(name), reaction.setReversible(False), reaction.setFast(False)
        for create, side in (
            (reaction.createReactant, reactants),
            (reaction.createProduct, products),
        ):
            for species, count in side.items():
                reference = create()
                reference.setSpecies(species), reference.setStoichiometry(count)
                reference.setConstant(True)
        reaction.createKineticLaw().setMath(formula(law))
        return reaction

    def rule(self, kind, name, text):
        """`kind` is "AssignmentRule", "RateRule", "AlgebraicRule" or "InitialAssignment"."""
        rule = getattr(self.model, "create" + kind)()
        (rule.setSymbol if kind == "InitialAssignment" else rule.setVariable)(name)
        rule.setMath(formula(text))
        return self

    def event(
        self, trigger, *, delay=None, priority=None, starts_true=True, persists=True, early=True,
        **assignments,
    ):  # fmt: skip
        """The events are called e1, e2, ..."""
        event = self.model.createEvent()
        event.setId(f"e{self.model.getNumEvents()}"), event.setUseValuesFromTriggerTime(early)
        when = event.createTrigger()
        when.setMath(formula(trigger))
        when.setInitialValue(starts_true), when.setPersistent(persists)
        for text, create in (delay, event.createDelay), (priority, event.createPriority):
            if text is not None:
                create().setMath(formula(text))
        for name, text in assignments.items():
            assignment = event.createEventAssignment()
            assignment.setVariable(name), assignment.setMath(formula(text))
        return self

    def function(self, name, text):
        definition = self.model.createFunctionDefinition()
        definition.setId(name), definition.setMath(formula(text))
        return self


def write_problem(folder, sbml=None, **tables):
    """A table is a list of lines, with spaces between the cells and "-" for an empty one."""
    defaults = {
        "parameters": [PARAMETERS, "k log10 0.01 100 0.5 1"],
        "conditions": ["conditionId", "c"],
        "observables": [OBSERVABLES, "y A 0.1"],
        "measurements": [MEASUREMENTS, "y c 0 2.1", "y c 1 1.1", "y c 2 0.8"],
    }
    return _write(folder, DESCRIPTION, sbml, defaults | tables)


def write_problem_2(folder, sbml=None, **tables):
    """The same problem, in PEtab version 2."""
    defaults = {
        "parameters": [PARAMETERS_2, "k 0.01 100 0.5 true"],
        "conditions": [CONDITIONS_2],
        "experiments": [EXPERIMENTS_2, "e 0 -"],
        "observables": [OBSERVABLES, "y A 0.1"],
        "measurements": [MEASUREMENTS_2, "y e 0 2.1", "y e 1 1.1", "y e 2 0.8"],
        "mapping": ["petabEntityId modelEntityId"],
    }
    return _write(folder, DESCRIPTION_2, sbml, defaults | tables)


def _write(folder, description, sbml, tables):
    for name, lines in tables.items():
        rows = ("\t".join("" if cell == "-" else cell for cell in line.split()) for line in lines)
        (folder / f"{name}.tsv").write_text("\n".join(rows) + "\n")
    (folder / "model.xml").write_text(libsbml.writeSBMLToString((sbml or Sbml()).document))
    (folder / "problem.yaml").write_text(description)
    return folder / "problem.yaml"
