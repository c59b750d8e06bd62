"""From cells to numbers: missing values, decimal marks and thousands separators."""

import math
import numbers
import re
import unicodedata
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from decimal import Decimal

import numpy as np

from msll_large._typing import Array
from msll_large.io._grid import Cell, Grid

# "ND" and "<0.1" are absent on purpose: below the detection limit is not the same as unmeasured.
MISSING = frozenset(
    {"", "-", "--", "---", "\N{EN DASH}", "\N{EM DASH}", ".", "..", "?", "\\n", "missing"}
    | {"na", "n/a", "n.a.", "#n/a", "#na", "<na>", "nan", "-nan", "nat", "null", "none"}
)
_PADDING = " \t\r\n\N{NO-BREAK SPACE}\N{ZERO WIDTH SPACE}\N{ZERO WIDTH NO-BREAK SPACE}"
_PLAIN_MARKS = str.maketrans(
    {"\N{MINUS SIGN}": "-", "\N{EN DASH}": "-", "\N{RIGHT SINGLE QUOTATION MARK}": "'"}
)
_DATE_OR_CLOCK = re.compile(r"\d+[-/.]\w+[-/.]\d+|\d+:\d\d")


def as_cell(value: object) -> Cell:
    """Whatever a spreadsheet or a frame holds, as a cell."""
    if isinstance(value, str):
        return value.strip().strip(_PADDING)
    if isinstance(value, numbers.Real | Decimal) and not isinstance(value, bool):
        return "" if math.isnan(value) else float(value)
    text = str(value)
    return "" if text in ("None", "<NA>", "NaT") else text


def as_label(cell: Cell) -> str:
    """A cell as a name, the way a spreadsheet shows it: 1, not 1.0."""
    return cell if isinstance(cell, str) else repr(cell).removesuffix(".0")


class _Notation:
    """One way of writing numbers. Digits may be grouped in threes by any one of `thousands`."""

    def __init__(self, decimal: str, thousands: str) -> None:
        point = re.escape(decimal)
        whole = r"\d+"
        if thousands:
            whole += rf"|[1-9]\d{{0,2}}([{re.escape(thousands)}])\d{{3}}(?:\1\d{{3}})*"
        # "1." is a number, but "1," is a number followed by a delimiter.
        fraction = rf"{point}\d*" if decimal == "." else rf"{point}\d+"
        self._pattern = re.compile(
            rf"[-+]?(?:(?:{whole})(?:{fraction})?|{point}\d+)(?:[eEdD][-+]?\d+)?"
        )
        self._to_python = str.maketrans(decimal + "dD", ".ee", thousands)

    def read(self, text: str) -> float | None:
        if not text.isascii():
            # Superscripts would turn into digits: 10 squared is not 102.
            if any(unicodedata.category(character) == "No" for character in text):
                return None
            text = unicodedata.normalize("NFKC", text).translate(_PLAIN_MARKS)
        return float(text.translate(self._to_python)) if self._pattern.fullmatch(text) else None


_NOTATIONS = {".": _Notation(".", ", '"), ",": _Notation(",", ". '")}


def is_number(cell: Cell) -> bool:
    """Whether the cell is a number under either decimal mark."""
    return not isinstance(cell, str) or any(
        notation.read(cell) is not None for notation in _NOTATIONS.values()
    )


def is_missing(cell: Cell) -> bool:
    """Whether the cell is empty or a usual spelling of "missing"."""
    return isinstance(cell, str) and cell.casefold() in MISSING


@dataclass(frozen=True, eq=False)
class Column:
    """A heading, and the cells below it with their row numbers."""

    name: str
    cells: Sequence[Cell]
    rows: Sequence[int]

    def is_numeric(self) -> bool:
        """One number is enough, so that a mistyped cell is reported instead of hiding a column."""
        return any(map(is_number, self.cells)) or all(map(is_missing, self.cells))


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
            _NOTATIONS[self._decimal] if thousands is None else _Notation(self._decimal, thousands)
        )
        self._sentinels = [
            value
            for cell in missing
            if (value := self._notation.read(cell) if isinstance(cell, str) else cell) is not None
        ]

    def read(self, column: Column) -> Array:
        """The column's numbers, with NaN where one is missing."""
        values = self._read_plain(column)
        if values is None:
            values = self._read_each(column)
        if self._sentinels:
            values[np.isin(values, self._sentinels)] = np.nan
        return values

    def _read_plain(self, column: Column) -> Array | None:
        """A column of nothing but plain numbers, which NumPy converts much faster."""
        # Python would take the label 1_2 for twelve.
        if self._decimal != "." or "_" in "".join(c for c in column.cells if isinstance(c, str)):
            return None
        try:
            values = np.array(column.cells, dtype=np.float64)
        except ValueError:
            return None
        return values if np.isfinite(values).all() else None

    def _read_each(self, column: Column) -> Array:
        values = np.empty(len(column.cells))
        for index, cell in enumerate(column.cells):
            if not isinstance(cell, str):
                value: float | None = cell
            elif cell.casefold() in self._missing:
                value = math.nan
            else:
                value = self._notation.read(cell)
            if value is None or math.isinf(value):
                raise self._grid.error(self._complaint(cell), column.rows[index], column.name)
            values[index] = value
        return values

    def _infer_decimal(self, columns: Sequence[Column], may_group: bool) -> str:
        """The mark under which alone some cell is a number. Raises if it matters and none is."""
        doubtful = None
        for text, row, column in _cells_with_marks(columns):
            marks = [mark for mark, form in _NOTATIONS.items() if form.read(text) is not None]
            if len(marks) == 2 and not may_group:
                marks = ["," if "," in text else "."]
            if len(marks) == 1:
                self._reason = f", which {text!r} in row {row} implies"
                return marks[0]
            if marks and doubtful is None and ("," in text or self._may_group_by_points(column)):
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
        texts = [cell for cell in column.cells if isinstance(cell, str)]
        is_padded = any("." in text and text.endswith("0") for text in texts)
        return is_padded and any(text.isdigit() and 0 < float(text) < 1000 for text in texts)

    def _complaint(self, cell: Cell) -> str:
        if isinstance(cell, str) and is_number(cell) and ("," in cell or "." in cell):
            return (
                f"{cell!r} is not a number with the decimal mark {self._decimal!r}{self._reason}; "
                "correct the cell, or pass decimal= and thousands="
            )
        if isinstance(cell, str) and cell.startswith("="):
            return f"the formula {cell!r} has no stored result; save the file from a spreadsheet"
        if isinstance(cell, str) and _DATE_OR_CLOCK.search(cell):
            return (
                f"{cell!r} looks like a date or a time of day; "
                "write it as a number, such as the hours since the start"
            )
        return (
            f"{cell!r} is not a finite number; correct it, leave the row out with skip_rows=, "
            f"or pass missing=[{as_label(cell)!r}] if it stands for no measurement"
        )


def _cells_with_marks(columns: Sequence[Column]) -> Iterator[tuple[str, int, Column]]:
    for column in columns:
        for row, cell in zip(column.rows, column.cells, strict=True):
            if isinstance(cell, str) and ("," in cell or "." in cell):
                yield cell, row, column
