"""From named columns to the arrays of each experiment."""

import re
from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Literal, TypedDict

import numpy as np

from msll_large._typing import Array, Indices
from msll_large.io._cells import Column, NumberReader, as_cell, as_label
from msll_large.io._grid import Grid, listing
from msll_large.io._layout import ColumnPool, assign_outputs
from msll_large.io._names import key


@dataclass(frozen=True, eq=False)
class Table:
    """One experiment: `z[i, j]` is output `outputs[j]` at time `t[i]`, or NaN if not measured.

    `name` is its label in the experiment column, or None if there is no such column.
    """

    name: str | None
    t: Array
    z: Array
    outputs: tuple[str, ...]


class TableOptions(TypedDict, total=False):
    """The options that files and frames share. Each is detected when absent or None.

    Attributes
    ----------
    time, experiment
        The headings of these columns. `experiment=False` pools all rows.
    variable, value
        In the long layout, the headings of the output names and of the measurements.
    columns
        For an output, its name in the table, or None if it was not measured.
    ignore
        Headings to leave out, or in the long layout also output names.
    missing
        Further texts or numbers that stand for no measurement.
    decimal, thousands
        The marks in numbers that are stored as text. `thousands=""` allows no grouping.
    skip_rows
        Rows to leave out, by the numbers that messages use.
    """

    time: str | None
    experiment: str | Literal[False] | None
    variable: str | None
    value: str | None
    columns: Mapping[str, str | None] | None
    ignore: Sequence[str] | None
    missing: Sequence[str | float] | None
    decimal: str | None
    thousands: str | None
    skip_rows: Sequence[int] | None


def as_list(values: Any) -> list[Any]:
    """An option's values, of which a single one may come without brackets."""
    if isinstance(values, Iterable) and not isinstance(values, str):
        return list(values)
    return [] if values is None else [values]


def expected_headings(outputs: Sequence[str] | None, options: TableOptions) -> list[str]:
    """The names under which the table should hold the outputs."""
    renamed = options.get("columns") or {}
    return [h for name in outputs or () if (h := renamed.get(name, name)) is not None]


def assemble_tables(
    grid: Grid, columns: list[Column], outputs: Sequence[str] | None, options: TableOptions
) -> list[Table]:
    """Give each column its role, read the numbers, and divide the rows among the experiments."""
    ignored = {key(name) for name in as_list(options.get("ignore"))}
    columns = [column for column in columns if key(column.name) not in ignored]
    pool = ColumnPool(grid, columns, expected_headings(outputs, options))
    labels = pool.take_experiment(options.get("experiment"))
    heading = options.get("time")
    time = pool.take_time() if heading is None else pool.take("time", heading)
    long_pair = pool.take_long_pair(options.get("variable"), options.get("value"))
    renamed = options.get("columns") or {}

    slots = None
    sources: Sequence[Column | None]
    if long_pair is None:
        outputs, sources = _wide_sources(pool, outputs, renamed)
    else:
        outputs, slots = _long_slots(grid, long_pair[0], outputs, renamed, ignored)
        sources = [long_pair[1]]
    t, z = _read_numbers(grid, time, sources, options)
    # A row with neither a time nor a measurement holds nothing to lose.
    is_kept = ~(np.isnan(t) & np.isnan(z).all(axis=1))
    if slots is not None:
        is_kept &= slots >= 0
    for index in np.flatnonzero(is_kept & np.isnan(t))[:1]:
        raise grid.error(
            "the time is missing; fill it in, or leave the row out with skip_rows=",
            time.rows[index],
            time.name,
        )
    if np.isnan(z[is_kept]).all():
        raise grid.error(f"there are no measurements of {listing(outputs)}")
    measured = zip(sources, z.T, strict=True)
    if empty := [column.name for column, values in measured if column and np.isnan(values).all()]:
        grid.warn(f"there are no values under {listing(empty)}; the fit will do without them")

    tables = []
    for name, rows in _experiments(grid, labels, np.flatnonzero(is_kept)).items():
        if slots is None:
            tables.append(Table(name, t[rows], z[rows], tuple(outputs)))
        else:
            widened = _widen(t[rows], slots[rows], z[rows, 0], len(outputs))
            tables.append(Table(name, *widened, tuple(outputs)))
    if options.get("experiment") is None and labels is None:
        _warn_if_pooled(pool, tables[0].t)
    _warn_if_garbled(grid, [table.name for table in tables if table.name])
    return tables


def _wide_sources(
    pool: ColumnPool, outputs: Sequence[str] | None, renamed: Mapping[str, str | None]
) -> tuple[Sequence[str], list[Column | None]]:
    """The outputs, and the column of each."""
    grid, columns = pool.grid, pool.remaining
    # An unnamed first column is an index, unless the whole table is unnamed.
    columns = [c for c in columns if c.name != "column 1" or c.name in renamed.values()]
    numeric = [index for index, column in enumerate(columns) if column.is_numeric()]
    if outputs is None:
        outputs = list(dict.fromkeys(columns[index].name for index in numeric))
        if not outputs:
            raise grid.error("there is no column of numbers beside the time; try delimiter=")
        _warn_if_garbled(grid, outputs)
    positions = assign_outputs(grid, outputs, renamed, [c.name for c in columns], numeric)
    sources = [None if position is None else columns[position] for position in positions]
    used = set(sources)
    pool.remaining = [column for column in columns if column not in used]

    taken = {key(column.name) for column in sources if column is not None}
    for column in pool.remaining:
        # "conc 2", or "conc.1" from pandas, is more likely a replicate than something else.
        if key(re.sub(r"[\s_.]+\d+$", "", column.name)) in taken:
            grid.warn(
                "this column is not used, though it is named like an output; put replicates in "
                f"further rows, or pass ignore=[{column.name!r}] to confirm",
                column=column.name,
            )
    return outputs, sources


def _long_slots(
    grid: Grid,
    variables: Column,
    outputs: Sequence[str] | None,
    renamed: Mapping[str, str | None],
    ignored: set[str],
) -> tuple[Sequence[str], Indices]:
    """The outputs, and for each row the position of its output, or -1 if it is left out."""
    names = [_label(grid, variables, index) for index in range(len(variables.cells))]
    offered = [name for name in dict.fromkeys(names) if key(name) not in ignored]
    if outputs is None:
        outputs = offered
        _warn_if_garbled(grid, outputs)
    headings = [renamed.get(output, output) or "" for output in outputs]
    # Rows may spell one output in several ways, so each spelling is matched by itself.
    spelling = {name: _closest(name, headings) for name in offered}
    distinct = list(dict.fromkeys(spelling.values()))
    positions = assign_outputs(grid, outputs, renamed, distinct)
    slot = {distinct[p]: index for index, p in enumerate(positions) if p is not None}
    if unused := [name for name in offered if spelling[name] not in slot]:
        grid.warn(
            f"the rows of {listing(unused)} are left out, as no output has that name; "
            f"correct it, or pass ignore=[{unused[0]!r}] to confirm",
            variables.rows[names.index(unused[0])],
            variables.name,
        )
    return outputs, np.array([slot.get(spelling.get(name, ""), -1) for name in names])


def _closest(name: str, headings: Sequence[str]) -> str:
    """The one heading that `name` is a spelling of, or else `name`."""
    if name in headings:
        return name
    alike = [heading for heading in headings if key(heading) == key(name)]
    return alike[0] if len(alike) == 1 else name


def _read_numbers(
    grid: Grid, time: Column, sources: Sequence[Column | None], options: TableOptions
) -> tuple[Array, Array]:
    reader = NumberReader(
        grid,
        [time, *filter(None, sources)],
        options.get("decimal"),
        options.get("thousands"),
        [as_cell(value) for value in as_list(options.get("missing"))],
    )
    t = reader.read(time)
    z = np.full((len(t), len(sources)), np.nan)
    for index, column in enumerate(sources):
        if column is not None:
            z[:, index] = reader.read(column)
    return t, z


def _label(grid: Grid, column: Column, index: int) -> str:
    label = as_label(column.cells[index])
    if not label:
        raise grid.error(
            "the name is missing; write it in every row, or leave the row out with skip_rows=",
            column.rows[index],
            column.name,
        )
    return label


def _experiments(grid: Grid, labels: Column | None, rows: Indices) -> dict[str | None, list[int]]:
    """The rows of each experiment, in order of first appearance."""
    groups: dict[str | None, list[int]] = {}
    for row in rows.tolist():
        groups.setdefault(None if labels is None else _label(grid, labels, row), []).append(row)
    spellings = Counter(key(name) for name in groups if name)
    if labels and (alike := [name for name in groups if name and spellings[key(name)] > 1]):
        grid.warn(
            f"{listing(alike)} differ only in case or spacing, but count as separate experiments",
            column=labels.name,
        )
    return groups


def _widen(t: Array, slots: Indices, values: Array, width: int) -> tuple[Array, Array]:
    """Gather long rows by time. A second measurement of an output there starts another row."""
    repeats: Counter[tuple[float, int]] = Counter()
    row_of: dict[tuple[float, int], int] = {}
    rows = []
    for time, slot in zip(t.tolist(), slots.tolist(), strict=True):
        rows.append(row_of.setdefault((time, repeats[time, slot]), len(row_of)))
        repeats[time, slot] += 1
    z = np.full((len(row_of), width), np.nan)
    z[rows, slots] = values
    return np.array([time for time, _ in row_of]), z


def _warn_if_pooled(pool: ColumnPool, t: Array) -> None:
    """Repeated times beside an unused column of few values suggest several experiments."""
    if len(np.unique(t)) == len(t):
        return
    for column in pool.remaining:
        if "" not in column.cells and 1 < len(set(column.cells)) <= len(column.cells) / 2:
            pool.grid.warn(
                "times repeat, and all rows are taken as one experiment; pass "
                f"experiment={column.name!r} to separate them, or experiment=False to confirm"
            )
            return


def _warn_if_garbled(grid: Grid, names: Sequence[str]) -> None:
    if grid.encoding_is_guessed and (doubtful := [name for name in names if not name.isascii()]):
        grid.warn(
            f"is not UTF-8, so {listing(doubtful)} was read as cp1252; pass encoding= to confirm "
            "or correct that"
        )
