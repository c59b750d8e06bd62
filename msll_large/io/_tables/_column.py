"""A column of cells, kept in little more memory than the file took."""

import itertools
import re
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from msll_large import _dates
from msll_large._typing import Indices, Mask
from msll_large.io._tables._cells import as_label, is_censored, is_missing, is_number
from msll_large.io._tables._grid import Cell

_SEPARATOR = "\0"
_ZERO_FRACTION = re.compile(r"(?<=\d)[.,]0+$")
_BLOCK_LENGTH = 8192
_SAMPLE_LENGTH = 21  # The cells that decide whether a column holds dates.


class Cells:
    """Cells in blocks. A block of text is one string, since a string for each cell would take
    some fifteen times the cell's size.
    """

    def __init__(self, cells: Iterable[Cell] = ()) -> None:
        self._blocks: list[str | Sequence[Cell]] = []
        self._length = 0
        for block in in_blocks(cells):
            self.extend(block)

    def extend(self, block: Sequence[Cell]) -> None:
        self._length += len(block)
        try:
            text = _SEPARATOR.join(block)  # type: ignore[arg-type]
        except TypeError:  # It holds numbers.
            self._blocks.append(block)
        else:
            self._blocks.append(text if text.count(_SEPARATOR) == len(block) - 1 else block)

    def __len__(self) -> int:
        return self._length

    def __iter__(self) -> Iterator[Cell]:
        return itertools.chain.from_iterable(
            block.split(_SEPARATOR) if isinstance(block, str) else block for block in self._blocks
        )

    def at(self, index: int) -> Cell:
        """One cell, for a message: it takes a walk down the column."""
        return next(itertools.islice(self, index, None))

    def may_contain(self, pattern: re.Pattern[str]) -> bool:
        """A quick test, which is False only if the pattern is in no cell."""
        return any(not isinstance(block, str) or pattern.search(block) for block in self._blocks)


def in_blocks(cells: Iterable[Cell]) -> Iterator[list[Cell]]:
    remaining = iter(cells)
    while block := list(itertools.islice(remaining, _BLOCK_LENGTH)):
        yield block


@dataclass(frozen=True, eq=False)
class Column:
    """A heading, and the cells below it with their row numbers.

    A column that lacks a heading is named "column 1", and so on.
    """

    name: str
    cells: Cells
    rows: Indices
    is_headed: bool = True

    @cached_property
    def is_numeric(self) -> bool:
        """One number is enough, so that a mistyped cell is reported instead of hiding a column."""
        has_number = any(is_number(cell) or is_censored(cell) for cell in self.cells)
        return has_number or all(map(is_missing, self.cells))

    @cached_property
    def sample(self) -> list[str]:
        """The first few cells that hold something."""
        filled = (as_label(cell) for cell in self.cells if not is_missing(cell))
        return list(itertools.islice(filled, _SAMPLE_LENGTH))

    @cached_property
    def time_kind(self) -> _dates.Kind | None:
        """Whether it holds dates or time spans, by most of its sample. Numbers are neither."""
        kinds = [None if is_number(text) else _dates.kind_of(text) for text in self.sample]
        found = [kind for kind in kinds if kind is not None]
        return found[0] if found and 2 * len(found) >= len(kinds) else None

    def labels(self) -> Iterator[str]:
        return map(as_label, self.cells)

    def select(self, is_kept: Mask) -> "Column":
        """Only these rows."""
        cells = Cells(itertools.compress(self.cells, is_kept))
        return replace(self, cells=cells, rows=self.rows[is_kept])

    def blank_outside(self, is_kept: Mask) -> "Column":
        """All rows, with empty cells in the others."""
        pairs = zip(self.cells, is_kept, strict=True)
        return replace(self, cells=Cells(cell if keeps else "" for cell, keeps in pairs))

    def as_whole_numbers(self) -> "Column":
        """With 1 for "1.0", which is how pandas writes the codes in a column that has gaps."""
        return replace(self, cells=Cells(_ZERO_FRACTION.sub("", text) for text in self.labels()))

    def codes(self) -> tuple[list[str], Indices]:
        """The distinct labels in order of first appearance, and each row's position among them."""
        position: dict[str, int] = {}
        codes = (position.setdefault(label, len(position)) for label in self.labels())
        found = np.fromiter(codes, np.int64, len(self.cells))
        return list(position), found
