"""From columns to numbers: missing values, decimal marks and thousands separators."""

import functools
import math
import re
from collections.abc import Iterator, Sequence

import numpy as np

from msll_large import _dates
from msll_large._typing import Array, Indices
from msll_large.io._tables._cells import (
    MISSING,
    NOTATIONS,
    Notation,
    as_label,
    is_censored,
    is_number,
    split_limit,
)
from msll_large.io._tables._column import Column, in_blocks
from msll_large.io._tables._grid import Cell, Grid

_BELOW_A_LIMIT = re.compile(r"(?:< ?|b)l?l[oq][qdl]?|bql|n\.?d\.?", re.IGNORECASE)


class NumberReader:
    """Reads columns of one table, with one decimal mark for all of them."""

    def __init__(
        self,
        grid: Grid,
        columns: Sequence[Column],
        decimal: str | None,
        thousands: str | None,
        missing: Sequence[Cell],
    ) -> None:
        if decimal not in (None, ".", ","):
            raise grid.error(f"decimal must be '.' or ',', not {decimal!r}")
        if thousands not in (None, "", ".", ",", " ", "'", "_"):
            raise grid.error(
                f"thousands must be '', ',', '.', ' ', '_' or \"'\", not {thousands!r}"
            )
        if decimal is not None and decimal == thousands:
            raise grid.error(f"decimal and thousands are both {decimal!r}; they must differ")
        self._grid = grid
        self._missing = MISSING | {as_label(cell).casefold() for cell in missing}
        self._reason = ""
        if decimal is None and thousands in (".", ","):
            decimal = "," if thousands == "." else "."
        self._decimal = decimal or self._infer_decimal(columns, may_group=thousands is None)
        self._notation = (
            NOTATIONS[self._decimal] if thousands is None else Notation(self._decimal, thousands)
        )
        self._sentinels = [
            value
            for cell in missing
            if (value := self._notation.read(cell) if isinstance(cell, str) else cell) is not None
        ]

    def is_missing(self, text: str) -> bool:
        return text.casefold() in self._missing

    def read(self, column: Column) -> Array:
        """The column's numbers, with NaN where one is missing."""
        values, start = np.empty(len(column.cells)), 0
        for block in in_blocks(column.cells):
            part = slice(start, start + len(block))
            plain = self._read_plain(block)
            values[part] = (
                self._read_each(block, column.rows[part], column.name) if plain is None else plain
            )
            start = part.stop
        if self._sentinels:
            values[np.isin(values, self._sentinels)] = np.nan
        return values

    def _read_plain(self, cells: Sequence[Cell]) -> Array | None:
        """Nothing but plain numbers, which NumPy converts much faster."""
        # Python would take the label 1_2 for twelve.
        if self._decimal != "." or "_" in "".join(map(str, cells)):
            return None
        try:
            values = np.array(cells, dtype=np.float64)
        except ValueError:
            return None
        return values if np.isfinite(values).all() else None

    def _read_each(self, cells: Sequence[Cell], rows: Indices, heading: str) -> Array:
        values = np.empty(len(cells))
        for index, cell in enumerate(cells):
            if not isinstance(cell, str):
                value: float | None = cell
            elif self.is_missing(cell):
                value = math.nan
            else:
                value = self._notation.read(cell)
            if value is None or math.isinf(value):
                raise self._grid.error(self._complaint(cell), rows[index], heading)
            values[index] = value
        return values

    def _infer_decimal(self, columns: Sequence[Column], may_group: bool) -> str:
        """The mark under which alone some cell is a number. Raises if it matters and none is."""
        doubtful = None
        may_group_by_points = functools.cache(self._may_group_by_points)
        for text, row, column in _cells_with_marks(columns):
            marks = [mark for mark, form in NOTATIONS.items() if form.read(text) is not None]
            if len(marks) == 2 and not may_group:
                marks = ["," if "," in text else "."]
            if len(marks) == 1:
                self._reason = f", which {text!r} in row {row} implies"
                return marks[0]
            if marks and doubtful is None and ("," in text or may_group_by_points(column)):
                doubtful = text, row, column.name
        if doubtful is not None:
            text, row, name = doubtful
            mark = "," if "," in text else "."
            raise self._grid.error(
                f"{text!r} may mean {text.replace(mark, '.')} or {text.replace(mark, '')}; "
                f"pass decimal={mark!r} for the first, or thousands={mark!r} for the second",
                row,
                name,
            )
        return "."

    def _may_group_by_points(self, column: Column) -> bool:
        """Whether there is cause to doubt that 1.234 has its usual meaning."""
        if self._grid.delimiter == ";":  # The delimiter of the countries that write 1.234,5.
            return True
        # A format that pads 1.200 with zeros would not leave a bare 950 in the same column.
        is_padded = any("." in text and text.endswith("0") for text in _texts(column))
        return is_padded and any(
            text.isdecimal() and 0 < float(text) < 1000 for text in _texts(column)
        )

    def _complaint(self, cell: Cell) -> str:
        if isinstance(cell, str) and is_number(cell) and ("," in cell or "." in cell):
            return (
                f"{cell!r} is not a number with the decimal mark {self._decimal!r}{self._reason}; "
                "correct the cell, or pass decimal= and thousands="
            )
        if isinstance(cell, str) and cell.startswith("="):
            return f"the formula {cell!r} has no stored result; save the file from a spreadsheet"
        if isinstance(cell, str) and _dates.kind_of(cell):
            return (
                f"{cell!r} looks like a date or a time span, in a column of numbers; a spreadsheet "
                "may have converted it. Write it as a number"
            )
        if is_censored(cell):
            return f"{cell!r} is a limit, but only a measurement can be censored; write a number"
        if _BELOW_A_LIMIT.fullmatch(as_label(cell)):
            return (
                f"{cell!r} does not say what the limit is; write that, as in <0.1, or pass "
                f"missing=[{cell!r}] to leave it out, which can bias the estimates"
            )
        return (
            f"{cell!r} is not a finite number; correct it, leave the row out with skip_rows=, "
            f"or pass missing=[{as_label(cell)!r}] if it stands for no measurement"
        )


def _texts(column: Column) -> Iterator[str]:
    return (cell for cell in column.cells if isinstance(cell, str))


def _cells_with_marks(columns: Sequence[Column]) -> Iterator[tuple[str, int, Column]]:
    for column in columns:
        for row, cell in zip(column.rows, column.cells, strict=True):
            if isinstance(cell, str) and ("," in cell or "." in cell):
                yield as_label(split_limit(cell)[1]), row, column
