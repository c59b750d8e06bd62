"""The columns that await a role, and the roles that headings give."""

from collections.abc import Collection, Sequence
from typing import Literal

from msll_large.io._tables._column import Column
from msll_large.io._tables._grid import Grid, listing
from msll_large.io._tables._names import bare_key, match_names

_EXPERIMENT_HEADINGS = ("experiment", "experimentid", "subject", "subjectid")
_VARIABLE_HEADINGS = ("variable", "output", "observable", "observableid", "species", "state")
_VALUE_HEADINGS = ("value", "measurement", "observation", "dv")


class ColumnPool:
    """The columns that have no role yet. `reserved` are the headings that outputs will claim."""

    def __init__(self, grid: Grid, columns: Sequence[Column], reserved: Sequence[str]) -> None:
        self.grid = grid
        self._columns = columns
        # Text without a heading only names the rows.
        self.remaining = [c for c in columns if c.is_headed or c.is_numeric or c.time_kind]
        self.headings = [column.name for column in columns]
        self.reserved = reserved

    def take(self, option: str, heading: str) -> Column:
        """The column that an option names."""
        [found] = match_names([heading], [column.name for column in self.remaining])
        if len(found) != 1:
            problem = "fits more than one" if found else "is not a free one"
            raise self.grid.error(
                f"{option}={heading!r} {problem} of the columns {listing(self.headings)}"
            )
        return self.remaining.pop(found[0])

    def borrow(self, option: str, heading: str) -> Column:
        """The column that an option names, which may have another role as well."""
        [found] = match_names([heading], self.headings)
        if len(found) != 1:
            problem = "fits more than one" if found else "is not one"
            raise self.grid.error(
                f"{option} names {heading!r}, which {problem} of the columns "
                f"{listing(self.headings)}"
            )
        column = self._columns[found[0]]
        if column in self.spare():
            self.remaining.remove(column)
        return column

    def headed(self, keys: Collection[str]) -> list[Column]:
        """The spare columns whose headings, less any unit, have one of these keys."""
        return [column for column in self.spare() if bare_key(column.name) in keys]

    def take_experiment(self, heading: str | Literal[False] | None) -> Column | None:
        """The column of experiment labels, if there is one."""
        if heading is False:
            for column in self.headed(_EXPERIMENT_HEADINGS):
                self.remaining.remove(column)
            return None
        if heading is not None:
            return self.take("experiment", heading)
        return self.take_only("experiment", self.headed(_EXPERIMENT_HEADINGS))

    def take_long_pair(
        self, variable: str | None, value: str | None
    ) -> tuple[Column, Column] | None:
        """The columns of output names and of values, or None if the layout is wide."""
        is_requested = variable is not None or value is not None
        if not is_requested and len(self.spare()) < len(self.remaining):
            return None
        names = None if variable is None else self.take("variable", variable)
        values = None if value is None else self.take("value", value)
        names = names or self.take_only("variable", self._naming_outputs())
        if names is None:
            if is_requested:
                raise self.grid.error("name the column that holds output names with variable=")
            return None
        numeric = [column for column in self.remaining if column.is_numeric]
        headed = [column for column in numeric if bare_key(column.name) in _VALUE_HEADINGS]
        values = values or self.take_only("value", headed or numeric)
        if values is None:
            raise self.grid.error("name the column that holds the measurements with value=")
        return names, values

    def _naming_outputs(self) -> list[Column]:
        texts = [column for column in self.remaining if not column.is_numeric]
        naming = [c for c in texts if any(match_names(self.reserved, sorted(set(c.labels()))))]
        return naming or [c for c in texts if bare_key(c.name) in _VARIABLE_HEADINGS]

    def spare(self) -> list[Column]:
        """The remaining columns that no output will claim."""
        found = match_names(self.reserved, [column.name for column in self.remaining])
        claimed = {position for positions in found for position in positions}
        return [column for i, column in enumerate(self.remaining) if i not in claimed]

    def take_only(self, option: str, candidates: Sequence[Column]) -> Column | None:
        """The one candidate, or None if there is none. `option` chooses among several."""
        if len(candidates) > 1:
            raise self.grid.error(
                f"any of {listing(column.name for column in candidates)} could be the {option} "
                f"column; choose one with {option}="
            )
        if not candidates:
            return None
        self.remaining.remove(candidates[0])
        return candidates[0]
