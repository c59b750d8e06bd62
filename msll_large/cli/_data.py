"""From data files and flags to experiments."""

import warnings
from argparse import Namespace
from pathlib import Path
from typing import Any

from msll_large import _checks, _dates
from msll_large.cli import _values
from msll_large.cli._model_file import ModelFile
from msll_large.io._tables import TableError, TableWarning
from msll_large.model._model import Model
from msll_large.problem._experiment import Experiment
from msll_large.problem._inputs import Noise

_PASSED_ON = (
    *("time", "time_unit", "date_order", "variable", "value"),
    *("header", "decimal", "thousands", "encoding", "censored"),
)
_DELIMITERS = {"tab": "\t", "\\t": "\t", "space": " "}
#: The flags that describe data files, as attributes of the parsed arguments.
DATA_FLAGS = (
    *_PASSED_ON,
    *("experiment", "pool", "column", "ignore", "missing", "skip_rows", "delimiter", "sheet"),
    *("x0", "t0", "guess", "sigma", "noise", "condition", "interpolation", "dose"),
    *("loss", "noise_k", "increments"),
)


def read_experiments(args: Namespace, source: ModelFile) -> list[Experiment]:
    """One experiment for each file, or for each label in a file's column of experiments."""
    model = source.model
    options = _reader_options(args) | {
        "t0": _initial_time(args.t0),
        "guess": source.state(args.guess, "--guess"),
        "sigma": _sigma(_values.items(args.sigma), model),
        "noise": _noise(args),
        "increments": args.increments and ("" in args.increments or _values.items(args.increments)),
        "conditions": _conditions(args.condition, model),
        "interpolation": _interpolation(_values.items(args.interpolation), model),
        "doses": _doses(args.dose, model),
    }
    if args.x0:
        options["x0"] = source.state(args.x0, "--x0", takes_headings=True)
    experiments = []
    for path in args.data:
        # Many scripts begin by silencing all warnings, but these say how the data were read.
        with warnings.catch_warnings(action="always", category=TableWarning):
            found = _read_file(path, model, args.sheet, options)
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


def _noise(args: Namespace) -> Noise:
    kind = (args.noise or "normal").replace("-", "_")
    if args.noise_k is not None and kind != "negative_binomial":
        raise ValueError("--noise-k needs --noise negative_binomial")
    return Noise(kind, loss=args.loss or "squared", k=args.noise_k)


def _sigma(given: list[str], model: Model) -> Any:
    if not given:
        return None
    if given in (["per_output"], ["per-output"]):
        return "per_output"
    if len(given) == 1 and "=" not in given[0]:
        return _values.number_or_heading(given[0], "--sigma")
    if model.outputs is None:
        return [_values.finite(item, "--sigma") for item in given]
    texts = _values.by_name(given, "--sigma", "an output", model.outputs)
    values = {name: _values.number_or_heading(text, "--sigma") for name, text in texts.items()}
    ordered = _values.in_order(values, "--sigma", model.outputs)
    return values if any(isinstance(value, str) for value in ordered) else ordered


def _initial_time(text: str | None) -> float | str | None:
    if text is None or (_dates.kind_of(text) and not text.isdecimal()):
        return text
    return _values.finite(text, "--t0 (unless a date)")


def _conditions(texts: list[str], model: Model) -> dict[str, float | str]:
    """A bare name stands for the column of that name."""
    given = [item if "=" in item else f"{item}={item}" for item in _values.items(texts)]
    found = _values.by_name(given, "--condition", "a parameter", model.params)
    return {name: _values.number_or_heading(text, "--condition") for name, text in found.items()}


def _interpolation(given: list[str], model: Model) -> str | dict[str, str] | None:
    if len(given) == 1 and "=" not in given[0]:
        return given[0]
    return _values.by_name(given, "--interpolation", "a parameter", model.params) or None


def _doses(texts: list[str], model: Model) -> dict[str, str | int] | None:
    given = _values.items(texts)
    if not all("=" in item for item in given):
        raise ValueError(f"--dose needs STATE=HEADING, not {','.join(given)!r}")
    found = _values.by_name(given, "--dose", "a state", model.states)
    return {state: int(text) if text.isdecimal() else text for state, text in found.items()} or None
