"""From data files and flags to experiments."""

import warnings
from argparse import Namespace
from pathlib import Path
from typing import Any

from msll_large import _checks
from msll_large.cli import _values
from msll_large.cli._model_file import ModelFile
from msll_large.io._grid import TableError, TableWarning
from msll_large.model._model import Model
from msll_large.problem._experiment import Experiment

_PASSED_ON = ("time", "variable", "value", "header", "decimal", "thousands", "encoding")
_DELIMITERS = {"tab": "\t", "\\t": "\t", "space": " "}
#: The flags that describe data files, as attributes of the parsed arguments.
DATA_FLAGS = (
    *_PASSED_ON,
    *("experiment", "pool", "column", "ignore", "missing", "skip_rows", "delimiter", "sheet"),
    *("x0", "t0", "guess", "sigma", "noise"),
)


def read_experiments(args: Namespace, source: ModelFile) -> list[Experiment]:
    """One experiment for each file, or for each label in a file's column of experiments."""
    options = _reader_options(args) | {
        "t0": args.t0,
        "x0": source.state(args.x0, "--x0"),
        "guess": source.state(args.guess, "--guess"),
        "sigma": _sigma(_values.items(args.sigma), source.model),
        "noise": args.noise,
    }
    experiments = []
    for path in args.data:
        # Many scripts begin by silencing all warnings, but these say how the data were read.
        with warnings.catch_warnings(action="always", category=TableWarning):
            found = _read_file(path, source.model, args.sheet, options)
        for experiment in found if isinstance(found, list) else [found]:
            if experiment.name is None:
                experiment.name = Path(path).name
            elif len(args.data) > 1:
                experiment.name = f"{Path(path).name}: {experiment.name}"
            experiments.append(experiment)
    return experiments


def _read_file(
    path: str, model: Model, sheet: str | None, options: dict[str, Any]
) -> Experiment | list[Experiment]:
    try:
        return Experiment.from_file(path, model, sheet=sheet, **options)
    except TableError as error:
        # A number is a position only where no sheet has it for a name.
        if sheet is None or not sheet.isdecimal() or f"sheet={sheet!r} is not" not in str(error):
            raise
    return Experiment.from_file(path, model, sheet=int(sheet), **options)


def _reader_options(args: Namespace) -> dict[str, Any]:
    if args.pool and args.experiment is not None:
        raise ValueError("give either --pool or --experiment, not both")
    rows = [_values.whole(row, "--skip-rows") for row in _values.items(args.skip_rows)]
    columns = {}
    for text in args.column:
        output, sign, heading = text.partition("=")
        if not sign:
            raise ValueError(f"--column needs OUTPUT=HEADING, not {text!r}")
        columns[output.strip()] = heading.strip() or None
    return {name: getattr(args, name) for name in _PASSED_ON} | {
        "experiment": False if args.pool else args.experiment,
        "columns": columns,
        "ignore": args.ignore,
        "missing": args.missing,
        "skip_rows": [_checks.count(row, "--skip-rows") for row in rows],
        "delimiter": _DELIMITERS.get(args.delimiter, args.delimiter),
    }


def _sigma(given: list[str], model: Model) -> Any:
    if not given:
        return None
    if given in (["per_output"], ["per-output"]):
        return "per_output"
    if len(given) == 1 and "=" not in given[0]:
        return _values.finite(given[0], "--sigma (unless per_output)")
    if model.outputs is None:
        return [_values.finite(item, "--sigma") for item in given]
    values = _values.numbers_by_name(given, "--sigma", "an output", model.outputs)
    return _values.in_order(values, "--sigma", model.outputs)
