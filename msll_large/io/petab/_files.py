"""A problem's files, read and checked by the petab package."""

import warnings
from pathlib import Path
from typing import Any

import libsbml
import petab.v1 as petab
import yaml

from msll_large.io.petab._sbml import check_document


def load(path: Path) -> Any:
    """The `petab.v1.Problem`. Whatever is wrong with the files' contents is a ValueError."""
    try:
        description = yaml.safe_load(path.read_text(encoding="utf-8"))
    except (yaml.YAMLError, UnicodeDecodeError) as error:
        raise ValueError(f"it is not a YAML file: {error}") from None
    _check_description(description, path.parent)
    # petab would not say what is wrong with a model that it cannot load.
    check_document(libsbml.readSBML(str(path.parent / description["problems"][0]["sbml_files"][0])))
    try:
        # Its use of pandas is nothing that our users could change.
        with warnings.catch_warnings(action="ignore", category=DeprecationWarning):
            files = petab.Problem.from_yaml(description, base_path=str(path.parent))
            _check_tables(files)
    except (AssertionError, KeyError, NotImplementedError) as error:  # how petab reports faults
        raise ValueError(str(error.args[0]) if error.args else repr(error)) from None
    return files


def _check_description(description: Any, folder: Path) -> None:
    if not isinstance(description, dict) or "format_version" not in description:
        raise ValueError("it has no format_version; give the problem's YAML file")
    if str(description["format_version"]).partition(".")[0] != "1":
        raise ValueError(f"PEtab version {description['format_version']} is not supported, only 1")
    if description.get("extensions"):
        raise ValueError(f"PEtab extensions are not supported: {list(description['extensions'])}")
    problems = description.get("problems")
    if not isinstance(problems, list) or len(problems) != 1 or not isinstance(problems[0], dict):
        raise ValueError("problems must list exactly one problem")
    problem = problems[0]
    problem.pop("visualization_files", None)  # of no use here, so they need not be valid
    kinds = "sbml_files", "condition_files", "observable_files", "measurement_files"
    listed = {kind: problem.get(kind) for kind in kinds}
    for kind, names in (listed | {"parameter_file": description.get("parameter_file")}).items():
        if not names:
            raise ValueError(f"it names no {kind}")
        if kind in listed and not isinstance(names, list):
            raise ValueError(f"{kind} must be a list")
        for name in names if isinstance(names, list) else [names]:
            if not (folder / str(name)).is_file():
                raise FileNotFoundError(f"{folder / str(name)}, named in {kind}, does not exist")


def _check_tables(files: Any) -> None:
    """Each table by itself. What they say of each other is checked as they are translated."""
    if files.measurement_df.empty:
        raise ValueError("the measurement table is empty")
    petab.check_condition_df(files.condition_df)
    petab.check_measurement_df(files.measurement_df)
    petab.check_parameter_df(files.parameter_df)
    petab.assert_unique_observable_ids(files.observable_df)
    petab.assert_measurement_conditions_present_in_condition_table(
        files.measurement_df, files.condition_df
    )


def cell(row: dict[str, Any], column: str, default: Any = None) -> Any:
    """An entry of a table, or `default` where it or its column is empty."""
    value = row.get(column)
    value = value.strip() if isinstance(value, str) else value
    return default if petab.is_empty(value) else value


def entries(row: dict[str, Any], column: str) -> tuple[float | str, ...]:
    """The numbers and ids in a cell, between semicolons."""
    value = cell(row, column)
    return () if value is None else tuple(petab.split_parameter_replacement_list(value))
