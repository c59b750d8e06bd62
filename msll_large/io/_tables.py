"""Measurements from a user's file or data frame, as arrays for each experiment."""

import os
from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any, Unpack

import numpy as np

from msll_large.io._assemble import Table, TableOptions, as_list, assemble_tables, expected_headings
from msll_large.io._cells import Column, as_cell
from msll_large.io._grid import Grid, Row, TableError, TableWarning, check_size, listing
from msll_large.io._header import body_rows, find_header, split_columns, uncommented
from msll_large.io._layout import has_default_names
from msll_large.io._text import read_text
from msll_large.io._workbook import read_workbook

__all__ = ["Table", "TableError", "TableOptions", "TableWarning", "read_frame", "read_table"]

_ZIP_SIGNATURE = b"PK\x03\x04"
_BLOCK_BYTES = 2**16


def read_table(
    path: str | os.PathLike[str],
    outputs: Sequence[str] | None = None,
    *,
    delimiter: str | None = None,
    encoding: str | None = None,
    sheet: str | int | None = None,
    header: int | None = None,
    **options: Unpack[TableOptions],
) -> list[Table]:
    """Read a CSV, TSV, whitespace or xlsx file, wide or long, into one `Table` an experiment.

    `outputs` are the names to look for; None takes every other numeric column. An output that is
    not found is an error if some column is left over, as one of them may be misspelt; otherwise
    it is NaN, with a warning. Columns beyond the outputs are left out.

    `delimiter` is one character, with " " for any whitespace. `sheet` is a name, or a position
    from 0. `header` is the row of the headings, from 1, or 0 if there are none: then the columns
    are the time and the outputs, in order. See `TableOptions` for the rest.

    Raises `TableError`, a ValueError, naming the row, the column and the option that settles it.
    """
    source = os.fspath(path)
    outputs = _checked_request(source, outputs, options)
    known = expected_headings(outputs, options)
    known += [name for name in (options.get("time"), options.get("value")) if name]
    data = _read_bytes(source)
    if data.startswith(_ZIP_SIGNATURE):
        grid = read_workbook(source, data, known, sheet)
    elif sheet is not None:
        raise TableError(f"{source}: sheet={sheet!r} was given, but this is not an xlsx workbook")
    else:
        grid = read_text(source, data, known, delimiter, encoding)
    grid = _without_skipped_rows(grid, options)
    if not grid.rows:
        raise grid.error("is empty")

    headings = find_header(grid.rows, known) if header is None else _row_numbered(grid, header)
    columns = split_columns(grid, headings, body_rows(grid, headings))
    if headings is None:
        columns = _named_by_position(grid, columns, outputs, options, is_requested=header == 0)
    return assemble_tables(grid, columns, outputs, options)


def read_frame(
    frame: Any, outputs: Sequence[str] | None = None, **options: Unpack[TableOptions]
) -> list[Table]:
    """Read a pandas DataFrame, or a dict of columns, as `read_table` reads a file.

    A named index counts as a column. Messages count the rows from 0, like `iloc`.
    """
    source = "the frame"
    outputs = _checked_request(source, outputs, options)
    if not (isinstance(frame, Mapping) or hasattr(frame, "columns")):
        raise TableError(
            f"frame must be a pandas DataFrame or a dict of columns, not {type(frame).__name__}"
        )
    levels = enumerate(frame.index.names) if hasattr(frame, "index") else ()
    series = [
        (name, frame.index.get_level_values(level))
        for level, name in levels
        if name is not None and name not in frame.columns
    ]
    series += frame.items()
    shapes = {np.shape(values) for _, values in series}
    if len(shapes) != 1 or len(next(iter(shapes))) != 1:
        raise TableError(
            f"{source}: needs one-dimensional columns of one length, but has {sorted(shapes)}"
        )
    records = enumerate(zip(*(map(as_cell, values) for _, values in series), strict=True))
    rows = [Row(number, list(cells)) for number, cells in records if set(cells) != {""}]
    grid = _without_skipped_rows(Grid(source, rows), options)
    headings = Row(-1, [as_cell(name) for name, _ in series])
    return assemble_tables(grid, split_columns(grid, headings, grid.rows), outputs, options)


def _checked_request(
    source: str, outputs: Sequence[str] | None, options: TableOptions
) -> tuple[str, ...] | None:
    if unknown := options.keys() - TableOptions.__annotations__.keys():
        raise TableError(
            f"{source}: unknown option {listing(sorted(unknown))}; the options are "
            f"{', '.join(TableOptions.__annotations__)}, and for a file delimiter, encoding, "
            "sheet and header"
        )
    names = None if outputs is None else tuple(as_list(outputs))
    if names is not None and not 0 < len(names) == len(set(names)):
        raise TableError(f"{source}: outputs must be one or more distinct names, not {names}")
    if strangers := [name for name in options.get("columns") or () if name not in (names or ())]:
        raise TableError(
            f"{source}: the keys of columns= must be outputs, but {listing(strangers)} "
            f"is not among them ({listing(names or ()) or 'none were given'})"
        )
    return names


def _read_bytes(source: str) -> bytes:
    data = bytearray()
    with Path(source).expanduser().open("rb") as file:
        check_size(source, os.fstat(file.fileno()).st_size)
        # A read reserves all that it is asked for, and a pipe does not know its size beforehand.
        while block := file.read(_BLOCK_BYTES):
            data += block
            check_size(source, len(data))
    return bytes(data)


def _without_skipped_rows(grid: Grid, options: TableOptions) -> Grid:
    skipped = set(as_list(options.get("skip_rows")))
    return replace(grid, rows=[row for row in grid.rows if row.number not in skipped])


def _row_numbered(grid: Grid, header: int) -> Row | None:
    if header == 0:
        return None
    for row in grid.rows:
        if row.number == header:
            return uncommented(row, len(grid.rows[-1].cells))
    raise grid.error(f"header={header!r} must be the number of a row with headings, or 0 for none")


def _named_by_position(
    grid: Grid,
    columns: list[Column],
    outputs: Sequence[str] | None,
    options: TableOptions,
    is_requested: bool,
) -> list[Column]:
    """Headings for a table that has none, unless the options refer to "column 2" and the like."""
    if options.get("time") is not None or options.get("columns"):
        return columns
    names = [column.name for column in columns[1:]] if outputs is None else outputs
    if len(names) != len(columns) - 1 or not names:
        raise grid.error(
            f"found no headings, and {len(columns)} columns where the time and "
            f"{len(names) or 'some'} outputs were expected; add headings, or pass header= or "
            "delimiter="
        )
    if not (is_requested or outputs is None or len(names) == 1 or has_default_names(names)):
        raise grid.error(
            "found no headings; give their row with header=, or pass header=0 if the columns "
            f"are the time and then {listing(names)}"
        )
    return [replace(c, name=name) for c, name in zip(columns, ["time", *names], strict=True)]
