"""A problem's files, of PEtab version 1 or 2, read and each checked by itself."""

import warnings
from collections.abc import Collection
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import pandas as pd
import petab.v1 as petab
import yaml

from msll_large import _checks
from msll_large.io.petab._document import read_document
from msll_large.io.petab._errors import within

Row = dict[str, Any]

# For each version and table, the columns that it must have.
_COLUMNS = {
    1: {
        "parameter": ("parameterId",),
        "condition": ("conditionId",),
        "observable": ("observableId",),
        "measurement": ("observableId", "simulationConditionId", "time", "measurement"),
    },
    2: {
        "parameter": ("parameterId", "estimate"),
        "condition": ("conditionId", "targetId", "targetValue"),
        "observable": ("observableId",),
        "measurement": ("observableId", "experimentId", "time", "measurement"),
        "experiment": ("experimentId", "time", "conditionId"),
        "mapping": ("petabEntityId", "modelEntityId"),
    },
}
_OPTIONAL_IN_VERSION_2 = ("condition", "experiment", "mapping")
# Columns that version 2 no longer has, and what takes their place. To ignore one would be wrong.
_RETIRED = {
    "objectivePriorType": "priorDistribution",
    "observableTransformation": "noiseDistribution",
    "preequilibrationConditionId": "the experiment table",
}
_ID_COLUMNS = (
    *("parameterId", "conditionId", "observableId", "experimentId", "targetId"),
    *("simulationConditionId", "preequilibrationConditionId", "petabEntityId", "modelEntityId"),
)
_NUMERIC_COLUMNS = ("time", "measurement", "lowerBound", "upperBound", "nominalValue")
# R and others write these words in an empty cell, but they are also valid ids.
_WORDS_FOR_EMPTY = {"NA", "NULL", "null", "None"}
_SIGNS_FOR_EMPTY = {"", "nan", "NaN", "-nan", "-NaN", "N/A", "n/a", "#N/A", "#NA", "<NA>"}


@dataclass(frozen=True)
class Files:
    """The tables are DataFrames. Those of parameters and observables are indexed by id."""

    version: int
    document: Any  # of libsbml
    parameters: pd.DataFrame
    observables: pd.DataFrame
    measurements: pd.DataFrame
    conditions: pd.DataFrame  # in version 1, indexed by id
    experiments: pd.DataFrame
    aliases: dict[str, str]  # {the model's id: PEtab's}


def load(path: Path) -> Files:
    """Whatever is wrong with the files' contents is a ValueError."""
    try:
        description = yaml.safe_load(path.read_text(encoding="utf-8"))
    except (yaml.YAMLError, UnicodeDecodeError) as error:
        raise ValueError(f"it is not a YAML file: {error}") from None
    version = _version(description)
    names = _names_in_version_1(description) if version == 1 else _names_in_version_2(description)
    paths = {key: _paths(key, names[key], path.parent, version) for key in names}
    model_key = next(iter(paths))
    if len(paths[model_key]) > 1:
        raise ValueError("problems with several models are not supported")
    document = read_document(paths.pop(model_key)[0])
    try:
        # How pandas is used, here and by petab, is nothing that our users could change.
        with warnings.catch_warnings(action="ignore", category=DeprecationWarning):
            tables = _read_tables(paths, _COLUMNS[version], document.getModel())
            if version == 2:
                _check_version_2(tables, *description["model_files"])
            return _checked(version, document, tables)
    except (AssertionError, KeyError, NotImplementedError, OverflowError) as error:  # petab's
        raise ValueError(str(error.args[0]) if error.args else repr(error)) from None


def _version(description: Any) -> int:
    if not isinstance(description, dict) or "format_version" not in description:
        raise ValueError("it has no format_version; give the problem's YAML file")
    version = str(description["format_version"])
    if version.partition(".")[0] not in ("1", "2"):
        raise ValueError(f"PEtab version {version} is not supported, only 1 and 2")
    if description.get("extensions"):
        raise ValueError(f"PEtab extensions are not supported: {list(description['extensions'])}")
    return int(version[0])


def _names_in_version_1(description: Row) -> Row:
    """What the description gives under each key for files, the model's first."""
    problems = description.get("problems")
    if not isinstance(problems, list) or len(problems) != 1 or not isinstance(problems[0], dict):
        raise ValueError("problems must list exactly one problem")
    keys = "sbml_files", "condition_files", "observable_files", "measurement_files"
    parameters = description.get("parameter_file")
    return {key: problems[0].get(key) for key in keys} | {
        "parameter_file": [parameters] if isinstance(parameters, str) else parameters
    }


def _names_in_version_2(description: Row) -> Row:
    models = description.get("model_files")
    if not isinstance(models, dict) or not all(isinstance(m, dict) for m in models.values()):
        raise ValueError("in version 2, model_files must give each model's location and language")
    for model in models.values():
        if model.get("language") != "sbml":
            raise ValueError(f"the model language {model.get('language')!r} is not supported")
    return {"model_files": [model.get("location") for model in models.values()]} | {
        f"{kind}_files": description.get(f"{kind}_files") for kind in _COLUMNS[2]
    }


def _paths(key: str, names: Any, folder: Path, version: int) -> list[Path]:
    if not names:
        if version == 2 and key.removesuffix("_files") in _OPTIONAL_IN_VERSION_2:
            return []
        raise ValueError(f"it names no {key}")
    if not isinstance(names, list):
        raise ValueError(f"{key} must be a list")
    paths = [folder / str(name) for name in names]
    for path in paths:
        if not path.is_file():
            raise FileNotFoundError(f"{path}, named in {key}, does not exist")
    return paths


def _read_tables(
    paths: dict[str, list[Path]], columns: dict[str, tuple[str, ...]], model: Any
) -> dict[str, pd.DataFrame]:
    """Each kind's files as one table. A word like NA is an empty cell, unless it is an id."""
    files = {key.partition("_")[0]: each for key, each in paths.items()}
    ids = {word for word in _WORDS_FOR_EMPTY if model.getElementBySId(word) is not None}
    for kind in files.keys() - {"measurement"}:
        for path in files[kind]:
            ids.update(_read_table(path, columns[kind], ())[columns[kind][0]])
    tables = {}
    for kind, each in files.items():
        parts = [_read_table(path, columns[kind], _WORDS_FOR_EMPTY - ids) for path in each]
        tables[kind] = pd.concat(parts or [pd.DataFrame(columns=columns[kind])], ignore_index=True)
    return tables


def _read_table(path: Path, required: tuple[str, ...], empty: Collection[str]) -> pd.DataFrame:
    with within(path.name):
        header = pd.read_csv(path, sep="\t", nrows=0).columns
        for column in required:
            if column not in header:
                raise ValueError(
                    f"the column {column!r} is missing. Split at tabs, the first line holds "
                    f"{_checks.listed([repr(each) for each in header])}"
                )
        blanks = {
            column: [
                *_SIGNS_FOR_EMPTY,
                *(_WORDS_FOR_EMPTY if column in _NUMERIC_COLUMNS else empty),
            ]
            for column in header
        }
        table = pd.read_csv(
            path,
            sep="\t",
            dtype={column: str for column in _ID_COLUMNS if column in header},
            index_col=False,  # or a tab at the end of each row would shift the columns
            float_precision="round_trip",
            keep_default_na=False,
            na_values=blanks,
        )
        table = table.dropna(how="all")  # a spreadsheet's empty rows
        for index in table.index[table[required[0]].isna()]:
            raise ValueError(f"row {index + 1} has no {required[0]}")
    return table


def _check_version_2(tables: dict[str, pd.DataFrame], model_id: str) -> None:
    for table in tables.values():
        for column in _RETIRED.keys() & set(table):
            if (table[column].dropna() != "lin").any():  # petab's converter may leave "lin"
                raise ValueError(f"PEtab version 2 has no {column}; use {_RETIRED[column]}")
    for name in tables["measurement"].get("modelId", ()):
        if not petab.is_empty(name) and name != model_id:
            raise ValueError(f"the measurement table's modelId {name!r} is not {model_id!r}")


def _checked(version: int, document: Any, tables: dict[str, pd.DataFrame]) -> Files:
    """What the tables say of each other is checked as they are translated."""
    measurements = petab.get_measurement_df(tables["measurement"])
    conditions = tables["condition"]
    if measurements.empty:
        raise ValueError("the measurement table is empty")
    parameters = petab.get_parameter_df(tables["parameter"])
    observables = petab.get_observable_df(tables["observable"])
    petab.assert_unique_observable_ids(observables)
    if version == 2:
        petab.check_ids(parameters.index, kind="parameter")
        petab.check_ids(observables.index, kind="observable")
        experiments, aliases = tables["experiment"], _aliases(tables["mapping"])
    else:
        conditions = petab.get_condition_df(conditions)
        petab.check_condition_df(conditions)
        petab.check_measurement_df(measurements)
        petab.check_parameter_df(parameters)
        petab.assert_measurement_conditions_present_in_condition_table(measurements, conditions)
        experiments, aliases = pd.DataFrame(), {}
    return Files(
        version, document, parameters, observables, measurements, conditions, experiments, aliases
    )


def _aliases(mapping: pd.DataFrame) -> dict[str, str]:
    """A row that names no entity of the model, or gives it its own id, only annotates."""
    aliases: dict[str, str] = {}
    for row in mapping.to_dict("records"):
        alias, name = cell(row, "petabEntityId"), cell(row, "modelEntityId")
        if name not in (None, alias):
            if name in aliases or "." not in name:
                raise ValueError(
                    f"the mapping table calls {name!r} {alias!r}, but it may only give one name "
                    "each to local parameters, written as reaction.parameter"
                )
            aliases[name] = alias
    return aliases


def cell(row: Row, column: str, default: Any = None) -> Any:
    """An entry of a table, or `default` where it or its column is empty."""
    value = row.get(column)
    value = value.strip() if isinstance(value, str) else value
    return default if petab.is_empty(value) else value


def number(row: Row, column: str, default: float | None = None) -> float:
    value = cell(row, column, default)
    try:
        return float(value)
    except (TypeError, ValueError):
        found = "empty" if value is None else repr(value)
        raise ValueError(f"{column} must be a number, but is {found}") from None


def entries(row: Row, column: str) -> tuple[float | str, ...]:
    """The numbers and ids in a cell, between semicolons."""
    value = cell(row, column)
    return () if value is None else tuple(petab.split_parameter_replacement_list(value))
