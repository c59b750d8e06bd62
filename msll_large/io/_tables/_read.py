"""The two ways in: a file, and a data frame."""

import os
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any, Unpack

import numpy as np

from msll_large.io._tables._assemble import Table, assemble_tables
from msll_large.io._tables._body import body_rows, split_columns
from msll_large.io._tables._cells import as_cell
from msll_large.io._tables._column import Column
from msll_large.io._tables._grid import Grid, Row, TableError, check_size, listing
from msll_large.io._tables._header import find_header, is_comment, uncommented
from msll_large.io._tables._options import Request, TableOptions, as_list, checked_request
from msll_large.io._tables._outputs import has_default_names
from msll_large.io._tables._text import read_text
from msll_large.io._tables._workbook import read_workbook

_ZIP_SIGNATURE = b"PK\x03\x04"
_BLOCK_BYTES = 2**16


def read_table(
    path: str | os.PathLike[str],
    outputs: Sequence[str] | None = None,
    states: Sequence[str] | None = None,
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
    it is NaN, with a warning. Columns beyond the outputs are left out. `states` are those of
    the model, which the compartments of a dosing table refer to.

    `delimiter` is one character, with " " for any whitespace. `sheet` is a name, or a position
    from 0. `header` is the row of the headings, from 1, or 0 if there are none: then the columns
    are the time and the outputs, in order. See `TableOptions` for the rest.

    Raises `TableError`, a ValueError, naming the row, the column and the option that settles it.
    """
    source = os.fspath(path)
    request = checked_request(source, outputs, states, options)
    known = request.headings
    known += [name for name in (options.get("time"), options.get("value")) if name]
    grid = _without_skipped_rows(_read_grid(source, known, delimiter, encoding, sheet), options)
    if next(grid.rows(), None) is None:
        raise grid.error("is empty")

    headings = find_header(grid.rows(), known) if header is None else _row_numbered(grid, header)
    columns = split_columns(grid, headings, body_rows(grid, headings))
    if headings is None:
        columns = _named_by_position(grid, columns, request, is_requested=header == 0)
    return assemble_tables(grid, columns, request)


def read_frame(
    frame: Any,
    outputs: Sequence[str] | None = None,
    states: Sequence[str] | None = None,
    **options: Unpack[TableOptions],
) -> list[Table]:
    """Read a pandas DataFrame, or a dict of columns, as `read_table` reads a file.

    An index counts as a column if it has a name or holds times.
    Messages count the rows from 0, like `iloc`.
    """
    source = "the frame"
    request = checked_request(source, outputs, states, options)
    if not (isinstance(frame, Mapping) or hasattr(frame, "columns")):
        raise TableError(
            f"frame must be a pandas DataFrame or a dict of columns, not {type(frame).__name__}"
        )
    series = _named_series(frame)
    shapes = {np.shape(values) for _, values in series}
    if len(shapes) != 1 or len(next(iter(shapes))) != 1:
        raise TableError(
            f"{source}: needs one-dimensional columns of one length, but has {sorted(shapes)}"
        )

    def scan() -> Iterator[Row]:
        records = enumerate(zip(*(map(as_cell, values) for _, values in series), strict=True))
        return (Row(number, list(cells)) for number, cells in records if set(cells) != {""})

    grid = _without_skipped_rows(Grid(source, scan), options)
    headings = Row(-1, [as_cell(name) for name, _ in series])
    return assemble_tables(grid, split_columns(grid, headings, grid.rows()), request)


def _named_series(frame: Any) -> list[tuple[object, Any]]:
    """The frame's columns, after the levels of its index that have a name or hold times."""
    series = []
    for level, name in enumerate(frame.index.names if hasattr(frame, "index") else ()):
        values = frame.index.get_level_values(level)
        holds_times = values.dtype.kind in "mM" or hasattr(values, "to_timestamp")
        if name not in frame.columns and (name is not None or holds_times):
            series.append(("" if name is None else name, values))
    return series + [(name, values) for name, values in frame.items()]


def _read_grid(
    source: str,
    known: Sequence[str],
    delimiter: str | None,
    encoding: str | None,
    sheet: str | int | None,
) -> Grid:
    data = _read_bytes(source)
    if data.startswith(_ZIP_SIGNATURE):
        return read_workbook(source, data, known, sheet)
    if sheet is not None:
        raise TableError(f"{source}: sheet={sheet!r} was given, but this is not an xlsx workbook")
    return read_text(source, data, known, delimiter, encoding)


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
    return replace(grid, skipped=frozenset(as_list(options.get("skip_rows"))))


def _row_numbered(grid: Grid, header: int) -> Row | None:
    if header == 0:
        return None
    rows = grid.rows()
    for row in rows:
        if row.number == header:
            below = next((each for each in rows if not is_comment(each)), row)
            return uncommented(row, len(below.cells))
    raise grid.error(f"header={header!r} must be the number of a row with headings, or 0 for none")


def _named_by_position(
    grid: Grid,
    columns: list[Column],
    request: Request,
    is_requested: bool,
) -> list[Column]:
    """Headings for a table that has none, unless the options refer to "column 2" and the like."""
    outputs, options = request.outputs, request.options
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
    pairs = zip(columns, ["time", *names], strict=True)
    return [replace(column, name=name, is_headed=True) for column, name in pairs]
