"""Measurements that are limits: written as "<0.1", or marked in a column of their own."""

from dataclasses import replace
from typing import Any

import numpy as np

from msll_large._typing import Array, Mask
from msll_large.io._tables._cells import INCLUSIVE, LIMIT_SIGN, split_limit
from msll_large.io._tables._column import Cells, Column
from msll_large.io._tables._layout import ColumnPool
from msll_large.io._tables._names import bare_key
from msll_large.io._tables._numbers import NumberReader
from msll_large.io._tables._options import Request

#: In these columns of pharmacometrics, 1 means below the limit, and -1 above.
_FLAG_HEADINGS = ("cens", "blq", "bql", "bloq")
_LIMIT_HEADINGS = ("lloq", "loq")


class Limits:
    """The columns that mark censored values, taken from the pool."""

    def __init__(self, pool: ColumnPool, request: Request) -> None:
        self._grid, heading = pool.grid, request.options.get("censored")
        self._flags: Column | None = None
        if isinstance(heading, str):
            self._flags = pool.take("censored", heading)
        elif heading is None:
            self._flags = pool.take_only("censored", pool.headed(_FLAG_HEADINGS))
        self._limits = self._other_ends = None
        if self._flags is not None:
            self._limits = pool.take_only("ignore", pool.headed(_LIMIT_HEADINGS))
            self._other_ends = pool.take_only("ignore", pool.headed(["limit"]))

    @property
    def columns(self) -> list[Column]:
        return [each for each in (self._flags, self._limits) if each is not None]

    def require_one_source(self, values: list[Column]) -> None:
        if self._flags is not None and len(values) > 1:
            raise self._grid.error(
                "this column marks censored values, but not of which output; write each limit in "
                f"its output's column, as in <0.1, and pass ignore=[{self._flags.name!r}]",
                column=self._flags.name,
            )

    def read(self, reader: NumberReader, column: Column, is_sample: Mask) -> tuple[Array, Any]:
        """The column's numbers, and their sides as `split_limit` has them."""
        sides = np.zeros(len(column.cells), np.int8)
        if column.cells.may_contain(LIMIT_SIGN):
            pairs = [
                (0, cell)
                if isinstance(cell, str) and reader.is_missing(cell)
                else split_limit(cell)
                for cell in column.cells
            ]
            sides[:] = [side for side, _ in pairs]
            column = replace(column, cells=Cells(cell for _, cell in pairs))
        values = reader.read(column)
        if self._flags is not None:
            self._apply_flags(self._flags, reader, values, sides, is_sample)
        return values, np.where(np.isnan(values), 0, sides)

    def _apply_flags(
        self, flags: Column, reader: NumberReader, values: Array, sides: Any, is_sample: Mask
    ) -> None:
        marks = np.nan_to_num(reader.read(flags.blank_outside(is_sample)))
        self._refuse(flags, ~np.isin(marks, (-1, 0, 1)), "a mark of censoring must be -1, 0 or 1")
        is_conventional = bare_key(flags.name) in _FLAG_HEADINGS
        marks = -marks if is_conventional else marks
        self._refuse(flags, marks * sides < 0, "this mark contradicts the sign before the value")
        is_new = (marks != 0) & (sides == 0)
        sides[is_new] = marks[is_new]
        if self._limits is not None:
            limits = reader.read(self._limits.blank_outside(is_new & (marks < 0)))
            np.copyto(values, limits, where=~np.isnan(limits))
        self._refuse(
            flags,
            is_new & (np.isnan(values) | ((values == 0) & (marks < 0) & is_conventional)),
            "this sample is marked as censored, but its limit is not given; write the limit as its "
            "value, or in a column LLOQ",
        )
        if self._other_ends is not None:
            ends = reader.read(self._other_ends.blank_outside(marks != 0))
            self._refuse(
                self._other_ends,
                ~np.isnan(ends),
                "this gives a censored value a second limit, which cannot be fitted; pass "
                f"ignore=[{self._other_ends.name!r}] to leave that side open",
            )

    def _refuse(self, column: Column, is_wrong: Mask, problem: str) -> None:
        for index in np.flatnonzero(is_wrong)[:1]:
            raise self._grid.error(problem, column.rows[index], column.name)


def strict_limits(z: Array, sides: Array, are_counts: bool) -> tuple[Array, Array]:
    """z and censored, as `Experiment` takes them. A count of at most 4 is one below 5."""
    if are_counts:
        z = np.where(sides == -INCLUSIVE, np.floor(z) + 1, z)
        z = np.where(sides == INCLUSIVE, np.ceil(z) - 1, z)
    return z, np.sign(sides)
