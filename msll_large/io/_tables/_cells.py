"""What a single cell holds: a number in some notation, a label, or nothing."""

import math
import numbers
import re
import unicodedata
from decimal import Decimal

import numpy as np

from msll_large.io._tables._grid import Cell

# "ND" and "<0.1" are absent on purpose: below the detection limit is not the same as unmeasured.
MISSING = frozenset(
    {"", "-", "--", "---", "\N{EN DASH}", "\N{EM DASH}", ".", "..", "?", "\\n", "missing"}
    | {"na", "n/a", "n.a.", "#n/a", "#na", "<na>", "nan", "-nan", "nat", "null", "none"}
)
PADDING = " \t\r\n\N{NO-BREAK SPACE}\N{ZERO WIDTH SPACE}\N{ZERO WIDTH NO-BREAK SPACE}"
_PLAIN_MARKS = str.maketrans(
    {"\N{MINUS SIGN}": "-", "\N{EN DASH}": "-", "\N{RIGHT SINGLE QUOTATION MARK}": "'"}
)
INCLUSIVE = 2
_LIMIT_SIGNS = {
    **dict.fromkeys(("<=", "\N{LESS-THAN OR EQUAL TO}"), -INCLUSIVE),
    **dict.fromkeys((">=", "\N{GREATER-THAN OR EQUAL TO}"), INCLUSIVE),
    **dict.fromkeys(("<", "\N{FULLWIDTH LESS-THAN SIGN}"), -1),
    **dict.fromkeys((">", "\N{FULLWIDTH GREATER-THAN SIGN}"), 1),
}
LIMIT_SIGN = re.compile("|".join(_LIMIT_SIGNS))


def as_cell(value: object) -> Cell:
    """Whatever a spreadsheet or a frame holds, as a cell."""
    if isinstance(value, str):
        return value.strip().strip(PADDING)
    if isinstance(value, numbers.Real | Decimal) and not isinstance(value, bool | np.timedelta64):
        return "" if math.isnan(value) else float(value)
    text = str(value)
    return "" if text in ("None", "<NA>", "NaT") else text


def as_label(cell: Cell) -> str:
    """A cell as a name, the way a spreadsheet shows it: 1, not 1.0."""
    return cell if isinstance(cell, str) else repr(cell).removesuffix(".0")


class Notation:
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


NOTATIONS = {".": Notation(".", ", '"), ",": Notation(",", ". '")}


def is_number(cell: Cell) -> bool:
    """Whether the cell is a number under either decimal mark."""
    return not isinstance(cell, str) or any(
        notation.read(cell) is not None for notation in NOTATIONS.values()
    )


def is_missing(cell: Cell) -> bool:
    """Whether the cell is empty or a usual spelling of "missing"."""
    return isinstance(cell, str) and cell.casefold() in MISSING


def is_censored(cell: Cell) -> bool:
    """Whether the cell gives a limit in place of a value, as "<0.1" does."""
    return split_limit(cell)[0] != 0


def split_limit(cell: Cell) -> tuple[int, Cell]:
    """The side of a limit on which the truth lies, and the limit; or else 0 and the cell.

    The side is -1 for below and 1 for above, times INCLUSIVE if the truth may equal the limit.
    """
    if isinstance(cell, str) and (sign := LIMIT_SIGN.match(cell)):
        limit = cell[sign.end() :].strip(PADDING)
        if is_number(limit):
            return _LIMIT_SIGNS[sign[0]], limit
    return 0, cell
