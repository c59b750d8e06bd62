"""A seeded sample of the SBML test suite. benchmarks/sbml_suite.py runs all of it."""

import numpy as np
import pytest

pytest.importorskip("petab")
from benchmarks import sbml_suite

CASES_FOR_EACH_TAG = 4
SUPPORTED = [
    "Reaction",
    "0D-Compartment",
    "AlgebraicRule",
    "AssignedVariableStoichiometry",
    "comp:ReplacedElement",
    "comp:TimeConversionFactor",
    "ConversionFactors",
    "CSymbolRateOf",
    "EventIsNotPersistent",
    "EventNoDelay",
    "EventPriority",
    "EventT0Firing",
    "EventUsesAssignmentTimeValues",
    "EventWithDelay",
    "FunctionDefinition",
    "L3v2MathML",
    "LocalParameters",
    "NoMathML",
    "NonConstantCompartment",
    "UncommonMathML",
]
REFUSED = {
    "CSymbolDelay": "delay",
    "FastReaction": "fast reactions",
}
# The archive lacks the files that external model definitions name.
NOT_RUN = {*REFUSED, "RandomEventExecution", "comp:ExternalModelDefinition"}


@pytest.fixture(scope="module")
def sample(data_dir):
    """For each tag, the files of a few cases that have nothing else that is refused."""
    archive, random = data_dir / "sbml_suite.tar.xz", np.random.default_rng(0)
    tags, chosen = sbml_suite.read_tags(archive), {}
    for tag in (*SUPPORTED, *REFUSED):
        cases = [case for case, own in tags.items() if tag in own and own & NOT_RUN <= {tag}]
        chosen[tag] = random.choice(cases, CASES_FOR_EACH_TAG, replace=False).tolist()
    files = sbml_suite.read_cases(archive, [case for cases in chosen.values() for case in cases])
    return {tag: {case: files[case] for case in cases} for tag, cases in chosen.items()}


@pytest.mark.parametrize("tag", SUPPORTED)
def test_cases_pass(sample, tmp_path, tag):
    for case, files in sample[tag].items():
        line = sbml_suite.run(files, tmp_path)
        assert line["result"] == "passed", (case, line["message"])


@pytest.mark.parametrize(("tag", "reason"), REFUSED.items())
def test_cases_are_refused_by_name(sample, tmp_path, tag, reason):
    for case, files in sample[tag].items():
        assert sbml_suite.label(sbml_suite.run(files, tmp_path)) == f"refused: {reason}", case


def test_the_results_of_another_model_count_as_wrong(sample, tmp_path):
    files = next(iter(sample["Reaction"].values()))
    changed = files["sbml"].replace(b"<times/>", b"<times/> <cn> 1.1 </cn>")
    assert sbml_suite.run(files | {"sbml": changed}, tmp_path)["result"] == "wrong"
