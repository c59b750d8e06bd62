"""From the rows below the header to columns, in one pass that keeps no row."""

import itertools
from collections.abc import Iterable, Iterator, Sequence

import numpy as np

from msll_large import _dates
from msll_large.io._tables._cells import as_label, is_number
from msll_large.io._tables._column import Cells, Column
from msll_large.io._tables._grid import Cell, Grid, Row
from msll_large.io._tables._header import is_comment, is_units_row, may_be_data

_CELLS_AT_ONCE = 20_000
_FEWEST_ROWS_AT_ONCE = 8


def body_rows(grid: Grid, header: Row | None) -> Iterator[Row]:
    """The rows below the header, less its units and repeats, and less comments and footnotes."""
    if header is None:
        plain = (row for row in grid.rows() if not is_comment(row))
        return _without_footnotes(grid, itertools.dropwhile(_is_note, plain))
    rows = _without_comments(grid, header)
    first = [row for row in itertools.islice(rows, 1) if not is_units_row(header, row)]
    return _without_footnotes(grid, itertools.chain(first, rows))


def _is_note(row: Row) -> bool:
    first = as_label(row.cells[0])
    return not (first[:1].isdigit() or any(map(is_number, row.cells)) or _dates.kind_of(first))


def _without_comments(grid: Grid, header: Row) -> Iterator[Row]:
    """Drop comments, unless the mark is part of the labels in the first column."""

    def below() -> Iterator[Row]:
        return (r for r in grid.rows() if r.number > header.number and r.cells != header.cells)

    if all(map(is_comment, below())):
        yield from filter(may_be_data, below())
        return
    doubtful, begins_with_numbers = None, False
    for row in below():
        if not is_comment(row):
            begins_with_numbers = begins_with_numbers or is_number(row.cells[0])
            yield row
        elif doubtful is None and may_be_data(row):
            doubtful = row
    if doubtful is not None and not begins_with_numbers:
        grid.warn(
            f"rows that begin like {doubtful.cells[0]!r} are taken for comments; remove the # "
            "if they are data, or put a space after it to confirm",
            doubtful.number,
        )


def _without_footnotes(grid: Grid, rows: Iterator[Row]) -> Iterator[Row]:
    """A line of text is held back, until more data show that it did not close the table."""
    yield from itertools.islice(rows, 1)
    notes: list[Row] = []
    for row in rows:
        if not any(row.cells[1:]) and _is_note(row):
            notes.append(row)
        else:
            yield from notes
            notes.clear()
            yield row
    for note in notes:
        grid.warn(
            f"{note.cells[0]!r} is taken for a note below the table; "
            f"pass skip_rows=[{note.number}] to confirm",
            note.number,
        )


def split_columns(grid: Grid, header: Row | None, rows: Iterator[Row]) -> list[Column]:
    """The columns that have a heading, and any before them, which may be an index."""
    first = next(rows, None)
    if first is None:
        raise grid.error("there are no rows of data")
    names = [as_label(cell) for cell in header.cells] if header else [""] * len(first.cells)
    headed = [index for index, name in enumerate(names) if name]
    width = headed[-1] + 1 if headed else len(names)
    leading = range(headed[0] if headed else width)
    cells = {index: Cells() for index in [*leading, *headed]}

    rows = _with_widths_checked(grid, itertools.chain([first], rows), width)
    numbers = []
    while block := list(itertools.islice(rows, _CELLS_AT_ONCE // width + _FEWEST_ROWS_AT_ONCE)):
        numbers.append(np.array([row.number for row in block]))
        across = list(itertools.zip_longest(*(row.cells for row in block), fillvalue=""))
        across += [("",) * len(block)] * (width - len(across))
        for index, part in enumerate(across):
            if index in cells:
                cells[index].extend(part)
            else:
                _refuse_numbers(grid, index, part, block)

    row_numbers = np.concatenate(numbers)
    return [
        Column(names[index] or _default_name(index), column, row_numbers, bool(names[index]))
        for index, column in cells.items()
        if header is None or names[index] or any(cell != "" for cell in column)
    ]


def _default_name(index: int) -> str:
    return f"column {index + 1}"


def _refuse_numbers(grid: Grid, index: int, cells: Sequence[Cell], rows: Sequence[Row]) -> None:
    """A column without a heading may hold notes, but a number there has lost its place."""
    for cell, row in zip(cells, rows, strict=True):
        if cell != "" and is_number(cell):
            raise grid.error(
                "there is a number in a column that has no heading; add one, or, if a comma "
                "has split a number in two, put the number in quotes. If the table itself "
                "was misread, pass delimiter= or header=",
                row.number,
                _default_name(index),
            )


def _with_widths_checked(grid: Grid, rows: Iterable[Row], width: int) -> Iterator[Row]:
    first_short, short_rows = None, 0
    for row in rows:
        if grid.delimiter == " " and len(row.cells) != width:
            raise grid.error(
                f"there are {len(row.cells)} cells for {width} columns, and spaces do not show "
                "which is which; write NA for a missing value, put names with spaces in "
                "quotes, or pass delimiter=, header= or skip_rows=",
                row.number,
            )
        if grid.delimiter and len(row.cells) < width:
            first_short = first_short or row
            short_rows += 1
        yield row
    if first_short is not None:
        grid.warn(
            f"there are {len(first_short.cells)} cells for {width} columns ({short_rows} such rows "
            "in all); the last columns are taken as missing. Write NA there to confirm",
            first_short.number,
        )
