"""Deciding which output each measurement belongs to, in the wide and the long layout."""

import re
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from msll_large._typing import Array, Indices, Mask
from msll_large.io._tables._column import Column
from msll_large.io._tables._grid import Grid, listing
from msll_large.io._tables._layout import ColumnPool
from msll_large.io._tables._names import key, match_names
from msll_large.io._tables._options import Request

LEFT_OUT = -1


@dataclass(frozen=True)
class Measurements:
    """Where the outputs' values are.

    In the wide layout `sources` has a column for each output, or None if it was not measured. In
    the long layout it has one column, and `slots` gives each row's output, or LEFT_OUT.
    """

    outputs: tuple[str, ...]
    sources: Sequence[Column | None]
    slots: Indices | None = None

    def as_table(self, t: Array, rows: Indices, values: Array) -> tuple[Array, Array]:
        """The times, and a column for each output, from the times and `values` of `rows`.

        Long rows are gathered by time. A second measurement of an output there starts another row.
        """
        if self.slots is None:
            return t, values
        repeats: Counter[tuple[float, int]] = Counter()
        row_of: dict[tuple[float, int], int] = {}
        targets = np.empty(len(rows), np.int64)
        for index, (time, slot) in enumerate(zip(t, self.slots[rows], strict=True)):
            targets[index] = row_of.setdefault((time, repeats[time, slot]), len(row_of))
            repeats[time, slot] += 1
        table = np.full((len(row_of), len(self.outputs)), np.nan)
        table[targets, self.slots[rows]] = values[:, 0]
        return np.array([time for time, _ in row_of]), table


def wide_measurements(
    pool: ColumnPool, outputs: Sequence[str] | None, renamed: Mapping[str, str | None]
) -> Measurements:
    """Take the outputs' columns from the pool."""
    grid = pool.grid
    # An unnamed first column is an index, unless the whole table is unnamed.
    columns = [c for c in pool.remaining if c.name != "column 1" or c.name in renamed.values()]
    numeric = [index for index, column in enumerate(columns) if column.is_numeric]
    if outputs is None:
        outputs = list(dict.fromkeys(columns[index].name for index in numeric))
        if not outputs:
            raise grid.error("there is no column of numbers beside the time; try delimiter=")
        grid.warn_if_garbled(outputs)
    positions = _assign_outputs(grid, outputs, renamed, [c.name for c in columns], numeric)
    sources = [None if position is None else columns[position] for position in positions]
    used = set(sources)
    pool.remaining = [column for column in columns if column not in used]

    taken = {key(column.name) for column in sources if column is not None}
    for column in pool.remaining:
        # "conc 2", or "conc.1" from pandas, is more likely a replicate than something else.
        if key(re.sub(r"[\s_.]+\d+$", "", column.name)) in taken:
            grid.warn(
                "this column is not used, though it is named like an output; put replicates in "
                f"further rows, or pass ignore=[{column.name!r}] to confirm",
                column=column.name,
            )
    return Measurements(tuple(outputs), sources)


def long_measurements(
    grid: Grid, variables: Column, values: Column, is_sample: Mask, request: Request
) -> Measurements:
    """`variables` names the output of each of the `values`, in the rows that are samples."""
    names, codes = variables.codes()
    if "" in names:
        refuse_unnamed(grid, variables, is_sample & (codes == names.index("")))
    renamed, ignored = request.renamed, request.ignored
    sampled = [names[code] for code in np.unique(codes[is_sample])]
    offered = [name for name in sampled if key(name) not in ignored]
    outputs = request.outputs
    if outputs is None:
        outputs = tuple(offered)
        grid.warn_if_garbled(outputs)

    spelling = _spellings(offered, [renamed.get(output, output) or "" for output in outputs])
    distinct = list(dict.fromkeys(spelling.values()))
    positions = _assign_outputs(grid, outputs, renamed, distinct)
    slot = {distinct[p]: index for index, p in enumerate(positions) if p is not None}
    if unused := [name for name in offered if spelling[name] not in slot]:
        grid.warn(
            f"the rows of {listing(unused)} are left out, as no output has that name; "
            f"correct it, or pass ignore=[{unused[0]!r}] to confirm",
            variables.rows[np.argmax(is_sample & (codes == names.index(unused[0])))],
            variables.name,
        )
    slots = np.array([slot.get(spelling.get(name, ""), LEFT_OUT) for name in names])[codes]
    return Measurements(outputs, [values], np.where(is_sample, slots, LEFT_OUT))


def refuse_unnamed(grid: Grid, column: Column, is_unnamed: Mask) -> None:
    if is_unnamed.any():
        raise grid.error(
            "the name is missing; write it in every row, or leave the row out with skip_rows=",
            column.rows[np.argmax(is_unnamed)],
            column.name,
        )


def _spellings(names: Sequence[str], headings: Sequence[str]) -> dict[str, str]:
    """For each name, the one heading that it is a spelling of, or else itself.

    Rows may spell one output in several ways, so each spelling is matched by itself.
    """
    alike: dict[str, list[str]] = {}
    for heading in headings:
        alike.setdefault(key(heading), []).append(heading)
    found = {name: alike.get(key(name), []) for name in names}
    return {name: each[0] if len(each) == 1 else name for name, each in found.items()}


def has_default_names(outputs: Sequence[str]) -> bool:
    """Whether these are the names that a model makes up when it is given only counts."""
    return all(re.fullmatch(r"[xy]\d+", name) for name in outputs)


def _assign_outputs(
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
