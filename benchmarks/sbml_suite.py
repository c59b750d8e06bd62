"""Run the time courses of the SBML test suite, each wrapped in a PEtab problem.

    python benchmarks/sbml_suite.py DATA/sbml_suite.tar.xz [CASE ...] [--tag TAG] > results.jsonl

It prints a JSON line for each case, and the counts to stderr. The exit code is 1 if a case is
wrong or crashes. Expected values that are INF or NaN cannot be PEtab measurements, so they are
compared with the model's outputs themselves.
"""

import argparse
import collections
import json
import re
import sys
import tarfile
import tempfile
import time
import warnings
from pathlib import Path, PurePosixPath

import libsbml
import numpy as np

import msll_large as ms

FIXED_FILES = {
    "problem.yaml": "format_version: 1\nparameter_file: p.tsv\nproblems:\n- {sbml_files: [m.xml], "
    "condition_files: [c.tsv], observable_files: [o.tsv], measurement_files: [z.tsv]}\n",
    "c.tsv": "conditionId\nc\n",
    "p.tsv": "parameterId\tparameterScale\tlowerBound\tupperBound\tnominalValue\testimate\n"
    "noise_\tlin\t0.1\t10\t1\t1\n",
}
RESERVED_IN_PETAB = ("inf", "nan", "true", "false")
#: What a refusal's message holds, for each reason that is counted by itself.
REASONS = {
    "delay": "'delay'",
    "fast reactions": "fast reactions",
    "algebraic rules": "SBML algebraic rules",
    "events in a random order": "random order",
    "too many pending events": "pending more often",
    "submodels that cannot be flattened": "cannot be flattened",
    "a value is missing": "has no value",
}


def read_members(archive, is_wanted):
    """{case: {kind: bytes}} for the files that `is_wanted(case, kind)` picks.

    A kind is "sbml", "settings", "results" or "tags".
    """
    cases = collections.defaultdict(dict)
    with tarfile.open(archive) as members:
        for member in members:
            name = re.match(r"(\d{5})-([a-z]+)", PurePosixPath(member.name).name)
            if name and is_wanted(*name.groups()):
                cases[name[1]][name[2]] = members.extractfile(member).read()
    return dict(sorted(cases.items()))


def read_tags(archive):
    files = read_members(archive, lambda case, kind: kind == "tags")
    return {case: set(re.split(r"[,\s]+", each["tags"].decode())) for case, each in files.items()}


def read_cases(archive, names):
    names = set(names)
    return read_members(archive, lambda case, kind: case in names)


def flat_copy(source):
    """The document with its submodels flattened, to look species up in."""
    document = libsbml.readSBMLFromString(source.decode())
    if document.isPackageEnabled("comp"):
        options = libsbml.ConversionProperties()
        options.addOption("flatten comp", True)
        document.convert(options)
    return document


def add_alias(model, name):
    alias, tree = f"alias_{name}", libsbml.ASTNode(libsbml.AST_NAME)
    tree.setName(name)
    parameter, rule = model.createParameter(), model.createAssignmentRule()
    parameter.setId(alias)
    parameter.setConstant(False)
    rule.setVariable(alias)
    rule.setMath(tree)
    return alias


def observable(model, name, settings):
    """The formula for a column of the results, in the amount or concentration that it asks for."""
    if name.lower() in RESERVED_IN_PETAB:
        return add_alias(model, name)
    species = model.getSpecies(name)
    if species is None:
        return name
    compartment = model.getCompartment(species.getCompartment())
    is_point = model.getLevel() < 3 and compartment.getSpatialDimensions() == 0
    if species.getHasOnlySubstanceUnits() or is_point:
        return f"{name} / {compartment.getId()}" if name in settings["concentration"] else name
    return f"{name} * {compartment.getId()}" if name in settings["amount"] else name


def write_model(source, settings, folder):
    """The model's file, unchanged unless it needs an alias, and an observable for each column."""
    document = flat_copy(source)
    formulas = [observable(document.getModel(), name, settings) for name in settings["variables"]]
    if any(each.startswith("alias_") for each in formulas):
        source = libsbml.writeSBMLToString(document).encode()
    (folder / "m.xml").write_bytes(source)
    (folder / "o.tsv").write_text(
        "observableId\tobservableFormula\tnoiseFormula\n"
        + "".join(f"y{j}_\t{formula}\tnoise_\n" for j, formula in enumerate(formulas))
    )


def read_problem(folder, times, columns):
    (folder / "z.tsv").write_text(
        "observableId\tsimulationConditionId\tmeasurement\ttime\n"
        + "".join(f"y{j}_\tc\t0\t{t}\n" for t, j in zip(times, columns, strict=True))
    )
    return ms.read_petab(folder / "problem.yaml")


def simulate(folder, times, is_finite):
    """The table of results. Where it is not to be finite, the states are held at their start."""
    values = np.empty(is_finite.shape)
    rows, columns = np.nonzero(is_finite)
    if len(rows):
        values[rows, columns] = read_problem(folder, times[rows], columns).simulate().simulation
    for column in np.flatnonzero(~is_finite.all(axis=0)):
        problem = read_problem(folder, [0.0], [column])
        p = np.ones(len(problem.model.params))
        x0 = np.array(problem.experiments[0].x0(p))
        for row in np.flatnonzero(~is_finite[:, column]):
            values[row, column] = problem.model.observe(times[row], x0, p)[0]
    return values


def compare(files, folder):
    """None if the results are within the case's tolerances, else the first that is not."""
    pairs = (line.split(":") for line in files["settings"].decode().splitlines() if ":" in line)
    settings = {key: value.replace(",", " ").split() for key, value in pairs}
    table = np.genfromtxt(files["results"].splitlines(), delimiter=",", skip_header=1, ndmin=2)
    times, expected = table[:, 0], table[:, 1:]
    for name, text in FIXED_FILES.items():
        (folder / name).write_text(text)
    write_model(files["sbml"], settings, folder)
    ours = simulate(folder, times, np.isfinite(expected))
    rtol, atol = float(settings["relative"][0]), float(settings["absolute"][0])
    for i, j in np.argwhere(~np.isclose(ours, expected, rtol, atol, equal_nan=True)):
        name = settings["variables"][j]
        return f"{name} at t = {times[i]} is {ours[i, j]}, not {expected[i, j]}"
    return None


def run(files, folder):
    """One case's `result`: "passed", "refused", "failed" (to integrate), "wrong" or "crashed"."""
    start = time.process_time()
    with warnings.catch_warnings(record=True, action="always", category=UserWarning) as caught:
        try:
            message = compare(files, folder)
            result = "passed" if message is None else "wrong"
        except Exception as error:
            result = {ValueError: "refused", ms.ModelError: "failed"}.get(type(error), "crashed")
            message = str(error).removeprefix(f"{folder / 'problem.yaml'}: ") or repr(error)
    return {
        "result": result,
        "message": message,
        "warnings": sorted({str(each.message) for each in caught}),
        "cpu": round(time.process_time() - start, 3),
    }


def label(line):
    """Some events can be refused only once the integration meets them."""
    if line["result"] not in ("refused", "failed"):
        return line["result"]
    reasons = (f"refused: {why}" for why, text in REASONS.items() if text in line["message"])
    return next(reasons, "failed" if line["result"] == "failed" else "refused: another reason")


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("archive", type=Path)
    parser.add_argument("cases", nargs="*", help="such as 00001; by default all")
    parser.add_argument("--tag", action="append", help="only cases with one of these tags")
    args = parser.parse_args()
    tags = read_tags(args.archive)
    if unknown := sorted(set(args.cases) - tags.keys()):
        parser.error(f"the suite has no case {unknown[0]}")
    names = [name for name in args.cases or tags if not args.tag or tags[name] & set(args.tag)]
    counts = collections.Counter()
    with tempfile.TemporaryDirectory() as folder:
        for name, files in read_cases(args.archive, names).items():
            line = run(files, Path(folder))
            counts[label(line)] += 1
            print(json.dumps({"case": name} | line), flush=True)
    for name, count in sorted(counts.items()):
        print(f"{count:5} {name}", file=sys.stderr)
    return 1 if counts["wrong"] or counts["crashed"] else 0


if __name__ == "__main__":
    sys.exit(main())
