"""From an xlsx workbook to rows of cells."""

import io
import itertools
import warnings
import zipfile
from collections.abc import Sequence
from typing import Any

from msll_large._extras import require
from msll_large.io._tables._cells import as_cell, is_number
from msll_large.io._tables._grid import Cell, Grid, Row, TableError, check_size, listing
from msll_large.io._tables._header import find_header

# Longer runs of empty columns are closed up, so that a stray cell does not widen every row.
_WIDEST_GAP = 32


def read_workbook(source: str, data: bytes, known: Sequence[str], sheet: str | int | None) -> Grid:
    """The cells of the chosen sheet, or of the only one that holds a table."""
    sheets = _load(source, data, sheet)
    if len(sheets) > 1:
        tables = [title for title, rows in sheets.items() if _holds_table(rows, known)]
        if len(tables) != 1:
            raise TableError(
                f"{source}: choose one of the sheets {listing(tables or sheets)} with sheet="
            )
        sheets = {tables[0]: sheets[tables[0]]}
    title, rows = next(iter(sheets.items()), ("", []))
    return Grid(f"{source}, sheet {title!r}", lambda: rows)


def _holds_table(rows: Sequence[Row], known: Sequence[str]) -> bool:
    return find_header(rows, known) is not None or any(
        sum(map(is_number, row.cells)) >= 2 for row in rows
    )


def _load(source: str, data: bytes, sheet: str | int | None) -> dict[str, list[Row]]:
    openpyxl = require("openpyxl", "tables")
    try:
        with zipfile.ZipFile(io.BytesIO(data)) as archive:
            check_size(source, sum(member.file_size for member in archive.infolist()))
        with warnings.catch_warnings():
            # Its warnings are about styles and extensions, which do not bear on the values.
            warnings.filterwarnings("ignore", module="openpyxl")
            # A formula that was never calculated has no value, and must not pass for a gap.
            values, formulas = (
                openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=data_only)
                for data_only in (True, False)
            )
            titles = _chosen_titles(source, [page.title for page in values.worksheets], sheet)
            return {title: _rows(values[title], formulas[title]) for title in titles}
    except TableError:
        raise
    except Exception as error:  # A damaged workbook fails in the zip, XML or openpyxl layer.
        raise TableError(
            f"{source}: cannot be read as an xlsx workbook ({error}); save it again as xlsx or CSV"
        ) from error


def _chosen_titles(source: str, titles: list[str], sheet: str | int | None) -> list[str]:
    if sheet is None:
        return titles
    if isinstance(sheet, str):
        chosen = [title for title in titles if title.casefold() == sheet.casefold()]
    else:
        chosen = titles[sheet : sheet + 1]
    if not chosen:
        raise TableError(
            f"{source}: sheet={sheet!r} is not one of {listing(titles)}, "
            "nor a position among them counted from 0"
        )
    return chosen


def _rows(values: Any, formulas: Any) -> list[Row]:
    for page in values, formulas:
        page.reset_dimensions()  # Some programs record a wrong extent, which would hide rows.
    filled: dict[int, dict[int, Cell]] = {}
    for number, (shown, typed) in enumerate(zip(values.rows, formulas.values, strict=True), 1):
        used = [index for index, content in enumerate(typed) if content is not None]
        cells = {index: _cell(shown[index], typed[index]) for index in used}
        if cells := {index: cell for index, cell in cells.items() if cell != ""}:
            filled[number] = cells
    columns = _without_wide_gaps(sorted(set().union(*filled.values())))
    return [Row(number, [cells.get(i, "") for i in columns]) for number, cells in filled.items()]


def _cell(shown: Any, typed: object) -> Cell:
    # A formula that gave the empty text has no value either, but it has the type "str".
    return as_cell(typed if shown.value is None and shown.data_type != "str" else shown.value)


def _without_wide_gaps(used: Sequence[int]) -> list[int]:
    """The columns in use, with the empty ones before and between them."""
    columns: list[int] = []
    for before, index in itertools.pairwise([-1, *used]):
        columns += range(max(before + 1, index - _WIDEST_GAP), index + 1)
    return columns
