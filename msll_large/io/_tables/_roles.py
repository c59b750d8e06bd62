"""Giving each column of a table its role, and reading the measurements."""

import functools
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from msll_large._dates import unit_length
from msll_large._typing import Mask
from msll_large.io._tables._cells import as_cell
from msll_large.io._tables._column import Column
from msll_large.io._tables._dosing import Dosing, Events, find_dosing, has_doses
from msll_large.io._tables._grid import Grid
from msll_large.io._tables._inputs import InputColumns, Read
from msll_large.io._tables._layout import ColumnPool
from msll_large.io._tables._limits import Limits
from msll_large.io._tables._names import key, unit_in_heading
from msll_large.io._tables._numbers import NumberReader
from msll_large.io._tables._options import Request, as_list
from msll_large.io._tables._outputs import Measurements, long_measurements, wide_measurements
from msll_large.io._tables._time_source import TimeSource, find_time
from msll_large.io._tables._totals import refuse_labelled_totals


@dataclass(frozen=True)
class Roles:
    """What each column is for. `labels` are those of the experiments."""

    labels: Column | None
    time: TimeSource
    measurements: Measurements
    inputs: InputColumns
    limits: Limits
    dosing: Dosing | None
    events: Events
    unused: Sequence[Column]
    reader: NumberReader
    #: `reader.read`, but each column only once.
    read: Read


def assign_roles(grid: Grid, columns: Sequence[Column], request: Request) -> Roles:
    """Columns that an option or a heading speaks for are taken first, and the rest by content."""
    options = request.options
    columns = _without_ignored(grid, columns, request)
    pool = ColumnPool(grid, columns, request.headings)
    labels = _take_labels(pool, request)
    dosing = find_dosing(pool, request)
    inputs = InputColumns(pool, request)
    limits = Limits(pool, request)
    time = find_time(pool, labels, options)
    if dosing is not None and time.kind is None:
        dosing.refuse_separate_dates(pool, time.column)
        dosing.refuse_other_units(unit_in_heading(time.column.name))
    elif dosing is not None:
        dosing.refuse_other_units(unit_length(options.get("time_unit") or "day"))

    long_pair = pool.take_long_pair(options.get("variable"), options.get("value"))
    wide = None
    if long_pair is not None:
        values = [long_pair[1]]
    elif dosing is not None and dosing.is_event_table and pool.headed(["dv"]):
        values = pool.headed(["dv"])
    else:
        wide = wide_measurements(pool, request.outputs, request.renamed)
        values = [column for column in wide.sources if column is not None]

    limits.require_one_source(values)
    before_values = columns[: columns.index(values[0]) if values else 0]
    naming = [*filter(None, [labels]), *before_values, time.column]
    variables = long_pair[:1] if long_pair else ()
    refuse_labelled_totals(grid, [c for c in naming if c not in variables], labels)

    numeric = [*values, *inputs.columns, *limits.columns]
    numeric += dosing.numeric_columns if dosing else []
    reader = NumberReader(
        grid,
        [time.column, *numeric] if time.kind is None or time.numbering else numeric,
        options.get("decimal"),
        options.get("thousands"),
        [as_cell(value) for value in as_list(options.get("missing"))],
    )
    read = functools.cache(reader.read)
    events = Events.only_samples(len(time.column.rows))
    if dosing is not None:
        events = dosing.read_events(read, inputs.columns)

    if long_pair is not None:
        measurements = long_measurements(grid, *long_pair, events.is_sample, request)
    elif dosing is not None and (names := dosing.output_names(events.is_sample, request.headings)):
        if len(values) > 1:
            raise grid.error(
                "this column tells the outputs apart, and so do the headings; leave it out with "
                f"ignore=[{names.name!r}]",
                column=names.name,
            )
        measurements = long_measurements(grid, names, values[0], events.is_sample, request)
    else:
        measurements = wide or _single_output(pool, values[0], request)
    return Roles(
        labels, time, measurements, inputs, limits, dosing, events, pool.remaining, reader, read
    )


def _without_ignored(grid: Grid, columns: Sequence[Column], request: Request) -> list[Column]:
    """Less the ignored columns, and the rows of ignored experiments."""
    ignored = request.ignored
    kept = [column for column in columns if key(column.name) not in ignored]
    others = ignored - {key(column.name) for column in columns}
    labels = _take_labels(ColumnPool(grid, kept, request.headings), request) if others else None
    if labels is None:
        return kept
    names, codes = labels.codes()
    is_kept: Mask = np.array([key(name) not in others for name in names])[codes]
    return kept if is_kept.all() else [column.select(is_kept) for column in kept]


def _take_labels(pool: ColumnPool, request: Request) -> Column | None:
    heading = request.options.get("experiment")
    if heading is None and has_doses(pool, request) and pool.headed(["id"]):
        subjects = pool.take_only("experiment", pool.headed(["id"]))
        return subjects and subjects.as_whole_numbers()
    return pool.take_experiment(heading)


def _single_output(pool: ColumnPool, values: Column, request: Request) -> Measurements:
    """In a dosing table DV is the model's one output, and the other columns are covariates."""
    spare, renamed = pool.spare(), request.renamed
    pool.remaining = [c for c in pool.remaining if c is values or c not in spare]
    measured = [name for name in request.outputs or () if renamed.get(name, name) is not None]
    if len(measured) == 1:
        renamed = {measured[0]: values.name} | renamed
    return wide_measurements(pool, request.outputs, renamed)
