"""Deciding which columns hold the time, the experiment and the outputs."""

import re
from collections.abc import Mapping, Sequence
from typing import Literal

from msll_large.io._cells import Column, as_label, is_number
from msll_large.io._grid import Grid, listing
from msll_large.io._names import bare_key, match_names, time_likeness

_EXPERIMENT_HEADINGS = ("experiment", "experimentid", "subject", "subjectid")
_VARIABLE_HEADINGS = ("variable", "output", "observable", "observableid", "species", "state")
_VALUE_HEADINGS = ("value", "measurement", "observation")


class ColumnPool:
    """The columns that have no role yet. `reserved` are the headings that outputs will claim."""

    def __init__(self, grid: Grid, columns: Sequence[Column], reserved: Sequence[str]) -> None:
        self.grid = grid
        self.remaining = list(columns)
        self._headings = [column.name for column in columns]
        self._reserved = reserved

    def take(self, option: str, heading: str) -> Column:
        """The column that an option names."""
        [found] = match_names([heading], [column.name for column in self.remaining])
        if len(found) != 1:
            problem = "fits more than one" if found else "is not a free one"
            raise self.grid.error(
                f"{option}={heading!r} {problem} of the columns {listing(self._headings)}"
            )
        return self.remaining.pop(found[0])

    def take_time(self) -> Column:
        """The column whose heading says time, or else the first."""
        spare = self._spare()
        # Beside an output "T", a lone column "t" is still the time.
        candidates = [c for c in spare if time_likeness(c.name)] or [
            column for column in self.remaining if column.name == "t" and "t" not in self._reserved
        ]
        numeric = [column for column in candidates if column.is_numeric()] or candidates
        surest = max((time_likeness(column.name) for column in numeric), default=0)
        column = self._take_only("time", [c for c in numeric if time_likeness(c.name) == surest])
        if column is not None:
            return column
        spare = [column for column in spare if column.is_numeric()]
        if not spare or not (len(spare) == 1 or spare[0] is self.remaining[0]):
            raise self.grid.error(
                f"none of the columns {listing(self._headings)} is headed as time; "
                "name it with time="
            )
        self.grid.warn(
            f"no heading says time, so this column is taken for it; pass time={spare[0].name!r} "
            "to confirm",
            column=spare[0].name,
        )
        self.remaining.remove(spare[0])
        return spare[0]

    def take_experiment(self, heading: str | Literal[False] | None) -> Column | None:
        """The column of experiment labels, if there is one."""
        if heading is False:
            self.remaining = [c for c in self.remaining if c not in self._headed_as_experiment()]
            return None
        if heading is not None:
            return self.take("experiment", heading)
        return self._take_only("experiment", self._headed_as_experiment())

    def take_long_pair(
        self, variable: str | None, value: str | None
    ) -> tuple[Column, Column] | None:
        """The columns of output names and of values, or None if the layout is wide."""
        is_requested = variable is not None or value is not None
        if not is_requested and len(self._spare()) < len(self.remaining):
            return None
        names = None if variable is None else self.take("variable", variable)
        values = None if value is None else self.take("value", value)
        names = names or self._take_only("variable", self._naming_outputs())
        if names is None:
            if is_requested:
                raise self.grid.error("name the column that holds output names with variable=")
            return None
        numeric = [column for column in self.remaining if column.is_numeric()]
        headed = [column for column in numeric if bare_key(column.name) in _VALUE_HEADINGS]
        values = values or self._take_only("value", headed or numeric)
        if values is None:
            raise self.grid.error("name the column that holds the measurements with value=")
        return names, values

    def _naming_outputs(self) -> list[Column]:
        texts = [column for column in self.remaining if not any(map(is_number, column.cells))]
        return [
            column
            for column in texts
            if any(match_names(self._reserved, sorted(set(map(as_label, column.cells)))))
        ] or [column for column in texts if bare_key(column.name) in _VARIABLE_HEADINGS]

    def _headed_as_experiment(self) -> list[Column]:
        return [c for c in self._spare() if bare_key(c.name) in _EXPERIMENT_HEADINGS]

    def _spare(self) -> list[Column]:
        found = match_names(self._reserved, [column.name for column in self.remaining])
        claimed = {position for positions in found for position in positions}
        return [column for i, column in enumerate(self.remaining) if i not in claimed]

    def _take_only(self, option: str, candidates: Sequence[Column]) -> Column | None:
        if len(candidates) > 1:
            raise self.grid.error(
                f"any of {listing(column.name for column in candidates)} could be the {option} "
                f"column; choose one with {option}="
            )
        if not candidates:
            return None
        self.remaining.remove(candidates[0])
        return candidates[0]


def has_default_names(outputs: Sequence[str]) -> bool:
    """Whether these are the names that a model makes up when it is given only counts."""
    return all(re.fullmatch(r"[xy]\d+", name) for name in outputs)


def assign_outputs(
    grid: Grid,
    outputs: Sequence[str],
    renamed: Mapping[str, str | None],
    offered: Sequence[str],
    numeric: Sequence[int] = (),
) -> list[int | None]:
    """For each output, the position of its name in `offered`, or None if it was not measured.

    `numeric` are the positions that default names may take in order.
    """
    wanted = {name: h for name in outputs if (h := renamed.get(name, name)) is not None}
    found = dict(zip(wanted, match_names(list(wanted.values()), offered), strict=True))
    absent = [name for name in wanted if not found[name]]
    if absent and not renamed and len(numeric) == len(outputs) and has_default_names(outputs):
        # Headings y1, y2 for the outputs y0, y1 share a name only because they count from one.
        counts_from_zero = all(name[1:] == str(index) for index, name in enumerate(outputs))
        if counts_from_zero or len(absent) == len(outputs):
            return list(numeric)

    for name, positions in found.items():
        if len(positions) > 1:
            raise grid.error(
                f"{listing(offered[i] for i in positions)} all fit the output {name!r}; give them "
                "different names and choose one with columns=, or put replicates in further rows"
            )
    claimed = {positions[0] for positions in found.values() if positions}
    unused = [name for index, name in enumerate(offered) if index not in claimed]
    if absent and (unused or not claimed or absent[0] in renamed):
        hint = ". The file is not UTF-8; encoding= may help" if grid.encoding_is_guessed else ""
        raise grid.error(
            f"nothing is named {listing(wanted[name] for name in absent)}; the unused names are "
            f"{listing(unused) or 'none'}. Pass columns={{{absent[0]!r}: 'its name in the table'}}"
            f", or columns={{{absent[0]!r}: None}} if it was not measured{hint}"
        )
    if absent:
        grid.warn(
            f"there are no data for {listing(absent)}, which the fit will treat as not measured; "
            f"pass columns={{{absent[0]!r}: None}} to confirm"
        )
    return [found[name][0] if found.get(name) else None for name in outputs]
