"""The cells of a file or frame before they are given a meaning, and the reader's complaints."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

from msll_large import _checks

# Stripped text, a number that a spreadsheet or frame already held as one, or "" for nothing.
Cell = str | float

MAX_BYTES = 200_000_000
_NAMES_IN_MESSAGE = 12


class TableError(ValueError):
    """A table cannot be read, or could be read in more than one way."""


class TableWarning(UserWarning):
    """A table was read, on an assumption that the user should check."""


class Row(NamedTuple):
    """The cells of one row, with the number under which the user will find it."""

    number: int
    cells: list[Cell]


@dataclass(frozen=True)
class Grid:
    """The non-empty rows of a source. Only text has a `delimiter`; " " means any whitespace.

    The rows are not kept: `scan` goes through the source anew at each call.
    """

    source: str
    scan: Callable[[], Iterable[Row]]
    delimiter: str | None = None
    encoding_is_guessed: bool = False
    skipped: frozenset[int] = frozenset()

    def rows(self) -> Iterator[Row]:
        """The rows that the user did not ask to skip."""
        return (row for row in self.scan() if row.number not in self.skipped)

    def error(self, problem: str, row: int | None = None, column: str | None = None) -> TableError:
        """An error that says where the problem is."""
        return TableError(f"{self._place(row, column)}: {problem}")

    def warn(self, problem: str, row: int | None = None, column: str | None = None) -> None:
        """Warn, pointing at the user's call."""
        _checks.warn(f"{self._place(row, column)}: {problem}", TableWarning)

    def warn_if_garbled(self, names: Sequence[str]) -> None:
        """Warn if names that reach the result depend on a guessed code page."""
        if self.encoding_is_guessed and (doubtful := [n for n in names if not n.isascii()]):
            self.warn(
                f"is not UTF-8, so {listing(doubtful)} was read as cp1252; pass encoding= to "
                "confirm or correct that"
            )

    def _place(self, row: int | None, column: str | None) -> str:
        place = self.source if row is None else f"{self.source}, row {row}"
        return place if column is None else f"{place}, column {column!r}"


def check_size(source: str, size: int) -> None:
    """Refuse a source whose cells would not fit in an ordinary machine's memory."""
    if size > MAX_BYTES:
        raise TableError(
            f"{source}: holds {size / 1e6:.0f} MB, above the limit of {MAX_BYTES / 1e6:.0f} MB; "
            "load it yourself and pass the arrays to Experiment(t, z)"
        )


def listing(names: Iterable[str]) -> str:
    """Names for a message, cut short if there are many."""
    quoted = [repr(name) for name in names]
    rest = len(quoted) - _NAMES_IN_MESSAGE
    return ", ".join(quoted[:_NAMES_IN_MESSAGE]) + (f" and {rest} more" if rest > 0 else "")
