"""An SBML file as one flat, valid model. What would not be simulated faithfully is refused."""

import warnings
from pathlib import Path
from typing import Any

import libsbml

from msll_large import _checks

# Of libsbml's checks, these two bear on a model's meaning. Each stops those that come after it.
_CHECKS = (libsbml.LIBSBML_CAT_IDENTIFIER_CONSISTENCY, libsbml.LIBSBML_CAT_GENERAL_CONSISTENCY)
_OTHER_CHECKS = (
    libsbml.LIBSBML_CAT_MATHML_CONSISTENCY,
    libsbml.LIBSBML_CAT_UNITS_CONSISTENCY,
    libsbml.LIBSBML_CAT_SBO_CONSISTENCY,
    libsbml.LIBSBML_CAT_OVERDETERMINED_MODEL,
    libsbml.LIBSBML_CAT_MODELING_PRACTICE,
)
_MOST_FILES = 1000  # a file that includes itself may do so under ever longer paths


def read_document(path: Path) -> Any:
    """The libsbml document, with its submodels flattened."""
    document = libsbml.readSBML(str(path))
    _raise_first(_errors(document))
    if document.getModel() is None:
        raise ValueError("the SBML file holds no model")
    if document.isPackageEnabled("comp"):
        _flatten(document)
    _refuse_unsupported(document)
    _validate(document)
    if document.getModel().getNumConstraints():
        warnings.warn("the SBML model's constraints are not checked", stacklevel=2)
    return document


def _errors(document: Any) -> list[Any]:
    logged = map(document.getError, range(document.getNumErrors()))
    return [each for each in logged if each.getSeverity() >= libsbml.LIBSBML_SEV_ERROR]


def _text(error: Any) -> str:
    return " ".join(error.getMessage().split())


def _raise_first(errors: list[Any]) -> None:
    if errors:
        line = errors[0].getLine()
        raise ValueError(f"the SBML file is not valid, at line {line}: {_text(errors[0])}")


def _flatten(document: Any) -> None:
    for check in _OTHER_CHECKS:
        document.setConsistencyChecks(check, False)
    options = libsbml.ConversionProperties()
    options.addOption("flatten comp", True)
    # Validation is what finds references that lead nowhere, or in a circle.
    has_parts = document.getModel().getPlugin("comp").getNumSubmodels() > 0
    options.addOption("performValidation", has_parts)
    if has_parts:
        _refuse_empty_laws(document)
    if document.convert(options) != libsbml.LIBSBML_OPERATION_SUCCESS:
        errors = [
            e for e in _errors(document) if e.getErrorId() != libsbml.CompModelFlatteningFailed
        ]
        causes = " ".join(map(_text, (errors or _errors(document))[:2]))
        raise ValueError(f"the SBML model's submodels cannot be flattened: {causes}")


def _refuse_empty_laws(document: Any) -> None:
    """libsbml crashes where flattening would rescale a kinetic law that has no formula."""
    pending, seen = [document], {document.getLocationURI()}
    while pending and len(seen) <= _MOST_FILES:
        current = pending.pop()
        plugin = current.getPlugin("comp")
        if plugin is None:
            continue
        external = [
            each.getReferencedModel() for each in plugin.getListOfExternalModelDefinitions()
        ]
        for model in filter(
            None, (current.getModel(), *plugin.getListOfModelDefinitions(), *external)
        ):
            for reaction in model.getListOfReactions():
                if reaction.isSetKineticLaw() and not reaction.getKineticLaw().isSetMath():
                    raise ValueError(
                        f"the kinetic law of {reaction.getId()!r}, in the model "
                        f"{model.getId()!r}, has no formula"
                    )
            source = model.getSBMLDocument()
            if source.getLocationURI() not in seen:
                seen.add(source.getLocationURI())
                pending.append(source)


def _refuse_unsupported(document: Any) -> None:
    model = document.getModel()
    packages = [document.getPlugin(i).getPackageName() for i in range(document.getNumPlugins())]
    unsupported = {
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


def _validate(document: Any) -> None:
    """Have libsbml check the model's structure. Its formulas are checked as they are translated.

    They are left out here, as they may use ids of the parameter table, and as libsbml's search for
    circles among them takes cubic time.
    """
    skeleton = document.clone()
    model = skeleton.getModel()
    laws = [each.getKineticLaw() for each in model.getListOfReactions() if each.isSetKineticLaw()]
    zero = libsbml.parseL3Formula("0")
    for element in (*model.getListOfRules(), *model.getListOfInitialAssignments(), *laws):
        element.setMath(zero)
    for event in model.getListOfEvents():
        for part in (event.getDelay(), event.getPriority(), *event.getListOfEventAssignments()):
            if part is not None:
                part.setMath(zero)
        if event.isSetTrigger():
            event.getTrigger().setMath(libsbml.parseL3Formula("true"))
    for function in model.getListOfFunctionDefinitions():
        function.setMath(libsbml.parseL3Formula("lambda(x, x)"))
    for chosen in _CHECKS:
        for check in (*_CHECKS, *_OTHER_CHECKS):
            skeleton.setConsistencyChecks(check, check == chosen)
        skeleton.getErrorLog().clearLog()
        skeleton.checkConsistency()
        _raise_first([error for error in _errors(skeleton) if not _is_harmless(error)])


def _is_harmless(error: Any) -> bool:
    """Units are never converted, and a conversion factor is used as it is, constant or not."""
    is_about_units = "unit" in error.getShortMessage().lower()
    return is_about_units or error.getErrorId() == libsbml.ConversionFactorMustConstant
