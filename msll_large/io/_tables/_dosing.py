"""Doses from a table, and the event records of pharmacometrics (ID, TIME, AMT, EVID, DV, ...).

In that layout a row is either a dose or a sample, and the rows of a subject happen in their order.
Every column that would change their meaning is either honoured or refused by name.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from msll_large._typing import Array, Indices, Mask
from msll_large.io._tables._cells import as_label, is_missing, is_number
from msll_large.io._tables._column import Column
from msll_large.io._tables._compartments import Compartments
from msll_large.io._tables._infusions import Infusions
from msll_large.io._tables._inputs import Read
from msll_large.io._tables._layout import ColumnPool
from msll_large.io._tables._names import bare_key, match_names, unit_in_heading
from msll_large.io._tables._options import Request, as_list
from msll_large.io._tables._schedule import DoseRow

_AMOUNT_HEADINGS = ("amt", "amount")
#: The columns that are honoured, each with the keys of its other headings.
_ROLES = {
    "EVID": ("evid",),
    "MDV": ("mdv",),
    "ADDL": ("addl",),
    "II": ("ii",),
    "CMT": ("cmt",),
    "ADM": ("adm",),
    "DVID": ("dvid", "ytype"),
}
_CODED_ROLES = ("CMT", "ADM", "DVID")
_DATE_HEADINGS = ("date", "dat1", "dat2", "dat3")
_SAMPLE, _DOSE, _OTHER, _RESET, _RESET_AND_DOSE = range(5)  # The values of EVID.
_MOST_REPEATS = 100_000


@dataclass(frozen=True)
class Events:
    """What the rows of a table are. `doses` has the indices of their rows for keys."""

    is_sample: Mask
    doses: dict[int, list[DoseRow]]
    is_reset: Mask

    @classmethod
    def only_samples(cls, rows: int) -> "Events":
        return cls(np.ones(rows, bool), {}, np.zeros(rows, bool))


def has_doses(pool: ColumnPool, request: Request) -> bool:
    """Whether doses are to be read from the table."""
    if isinstance(request.options.get("doses"), Mapping) and request.options["doses"]:
        return True
    has_amounts = bool(pool.headed(_AMOUNT_HEADINGS))
    return has_amounts and _is_event_table(pool) and not _is_dosed_by_hand(pool, request)


def find_dosing(pool: ColumnPool, request: Request) -> "Dosing | None":
    """Take the columns that describe doses from the pool, if they are to be read."""
    if has_doses(pool, request):
        return Dosing(pool, request, _is_event_table(pool))
    amounts = pool.headed(_AMOUNT_HEADINGS if _is_event_table(pool) else ["amt"])
    for column in pool.headed(["evid", "mdv"]) if not amounts else ():
        pool.grid.warn(
            "this column is read only beside one of doses, so every row is taken as a sample; name "
            f"that column with doses=, or pass ignore=[{column.name!r}] to confirm",
            column=column.name,
        )
    for column in amounts:
        state = request.states[0] if request.states else "state"
        pool.grid.warn(
            f"this column is not read as doses; pass doses={{{state!r}: {column.name!r}}} if "
            f"it should be, or ignore=[{column.name!r}] to confirm",
            column=column.name,
        )
    return None


def _is_event_table(pool: ColumnPool) -> bool:
    keys = {bare_key(column.name) for column in pool.remaining}
    return not keys.isdisjoint({"dv", "evid", "mdv"})


def _is_dosed_by_hand(pool: ColumnPool, request: Request) -> bool:
    """Whether the caller reads it as a plain table, and gives doses or a charged state.

    The table's doses would then count twice.
    """
    x0, doses = request.options.get("x0"), as_list(request.options.get("doses"))
    is_charged = any(
        value != 0 for value in as_list(x0.values() if isinstance(x0, Mapping) else x0)
    )
    is_plain = not pool.headed(["dv"])  # An output claims DV, or there is no such column.
    return is_plain and (is_charged or bool(doses))


class Dosing:
    """The columns that describe doses, taken from the pool."""

    def __init__(self, pool: ColumnPool, request: Request, is_event_table: bool) -> None:
        self._grid = pool.grid
        #: Whether this is the layout of pharmacometrics, and not just a column of doses.
        self.is_event_table = is_event_table
        given = request.options.get("doses")
        targets = given if isinstance(given, Mapping) else {}
        #: Each column of amounts, with its state, or None if that depends on the row.
        self._amounts: list[tuple[Column, Any]] = [
            (pool.borrow("doses=", heading), state)
            for state, heading in targets.items()
            if isinstance(heading, str)
        ]
        if len(self._amounts) not in (0, len(targets)) or not (self._amounts or is_event_table):
            raise self._grid.error(
                "doses= must give a heading for each state; or else, in a table with AMT and CMT, "
                "the number of each state's compartment"
            )
        if not self._amounts:
            column = pool.take_only("doses", pool.headed(_AMOUNT_HEADINGS))
            assert column is not None
            self._amounts = [(column, None)]

        self._roles = {
            role: column.as_whole_numbers() if role in _CODED_ROLES else column
            for role, keys in _ROLES.items()
            if (column := pool.take_only("ignore", pool.headed(keys))) is not None
        }
        numbering = self._roles.get("ADM") or self._roles.get("CMT")
        self._compartments = Compartments(self._grid, numbering, request.states, targets)
        self._infusions, self._steady_states = Infusions(pool), pool.headed(["ss"])
        pool.remaining = [c for c in pool.remaining if c not in self._steady_states]
        if is_event_table:
            self._drop_comment_flags(pool)

    def _drop_comment_flags(self, pool: ColumnPool) -> None:
        """A first column C flags the rows that NONMEM is usually told to ignore."""
        first = pool.remaining[0]
        flags = list(first.labels()) if first.name == "C" else ["0"]
        if not all(flag == "C" or is_missing(flag) for flag in flags):
            return
        if "C" in flags:
            rows = first.rows[np.array(flags) == "C"].tolist()
            raise self._grid.error(
                f"'C' marks a row as a comment; leave it out with skip_rows={rows}, or pass "
                "ignore=['C'] to keep it",
                rows[0],
            )
        pool.remaining.remove(first)

    @property
    def numeric_columns(self) -> list[Column]:
        counts = [
            self._roles[role] for role in ("EVID", "MDV", "ADDL", "II") if role in self._roles
        ]
        return [column for column, _ in self._amounts] + counts + self._infusions.columns

    def refuse_other_units(self, seconds: float | None) -> None:
        """Rates, durations and intervals must be in the unit of the times, which has so many."""
        spans = [*self._infusions.columns, *filter(None, [self._roles.get("II")])]
        for column in spans if seconds is not None else ():
            if unit_in_heading(column.name) not in (None, seconds):
                raise self._grid.error(
                    "this column is in another unit of time than the times are; convert it",
                    column=column.name,
                )

    def refuse_separate_dates(self, pool: ColumnPool, time: Column) -> None:
        """Beside DATE, a number in TIME is the hour of that day, and not the time elapsed."""
        for column in pool.headed(_DATE_HEADINGS) if self.is_event_table else ():
            raise self._grid.error(
                f"dates are read only with clock times such as 14:30 in {time.name!r}; if that "
                f"already counts from the start, pass ignore=[{column.name!r}]",
                column=column.name,
            )

    def output_names(self, is_sample: Mask, headings: list[str]) -> Column | None:
        """The column that says which output a sample is of, if the samples need one."""
        for role in "DVID", "CMT":
            if role in self._roles:
                names = sorted(set(self._roles[role].select(is_sample).labels()))
                if len(names) > 1 or any(match_names(headings, names)):
                    return self._roles[role]
        return None

    def read_events(self, read: Read, inputs: Sequence[Column]) -> Events:
        """`inputs` are the columns that other options name, such as a condition "rate"."""
        amounts = np.column_stack([np.nan_to_num(read(column)) for column, _ in self._amounts])
        has_amount = (amounts != 0).any(axis=1)
        kinds = self._event_kinds(read, has_amount)
        is_sample = kinds == _SAMPLE
        if not self.is_event_table:
            is_sample[:] = True  # A row may hold both a dose and measurements.
        is_sample &= self._numbers(read, "MDV") == 0
        durations = self._durations(read, amounts, inputs)

        repeats, intervals = self._repeats(read, has_amount)
        doses: dict[int, list[DoseRow]] = {}
        for index, (column, state) in enumerate(self._amounts):
            rows = np.flatnonzero(amounts[:, index])
            targets = self._compartments.states_of(column, state, rows)
            for row, target in zip(rows.tolist(), targets, strict=True):
                dose = DoseRow(
                    target, float(amounts[row, index]), float(durations[row, index]) or None,
                    int(repeats[row]), float(intervals[row]),
                )  # fmt: skip
                doses.setdefault(row, []).append(dose)
        return Events(is_sample, doses, kinds >= _RESET)

    def _numbers(self, read: Read, role: str) -> Array:
        """The values of an optional column, in which an empty cell is zero."""
        if role not in self._roles:
            return np.zeros(len(self._amounts[0][0].cells))
        return np.nan_to_num(read(self._roles[role]))

    def _refuse(self, column: Column, is_wrong: Mask, problem: str) -> None:
        for index in np.flatnonzero(is_wrong)[:1]:
            raise self._grid.error(problem, column.rows[index], column.name)

    def _event_kinds(self, read: Read, has_amount: Mask) -> Array:
        if "EVID" not in self._roles:
            return np.where(has_amount, _DOSE, _SAMPLE)
        column, kinds = self._roles["EVID"], self._numbers(read, "EVID")
        self._refuse(
            column,
            ~np.isin(kinds, range(_RESET_AND_DOSE + 1)),
            "only the events 0 (a sample), 1 (a dose), 2 (other) and, in a subject's first row, "
            "3 and 4 (a reset) can be read",
        )
        is_dose = np.isin(kinds, (_DOSE, _RESET_AND_DOSE))
        self._refuse(
            column, has_amount & ~is_dose, "this row has an amount, but is not marked as a dose (1)"
        )
        is_empty = np.all([np.isnan(read(amounts)) for amounts, _ in self._amounts], axis=0)
        self._refuse(column, is_dose & is_empty, "this dose has no amount; write 0 for a placebo")
        return kinds

    def _durations(self, read: Read, amounts: Array, inputs: Sequence[Column]) -> Array:
        """Of the doses, which have a column of `amounts` for each state."""
        is_dose = (amounts != 0).any(axis=1)
        for column in self._steady_states:
            if self.is_event_table or column not in inputs:
                self._refuse(
                    column,
                    np.nan_to_num(read(column.blank_outside(is_dose))) != 0,
                    "this describes dosing at a steady state, which cannot be fitted from a table; "
                    f"if the column means something else, pass ignore=[{column.name!r}]",
                )
        if self.is_event_table or bare_key(self._amounts[0][0].name) == "amt":
            return np.column_stack([self._infusions.durations(read, each) for each in amounts.T])
        self._infusions.refuse_any(read, is_dose, inputs)
        return np.zeros(amounts.shape)

    def _repeats(self, read: Read, is_dose: Mask) -> tuple[Array, Array]:
        """How many additional doses follow that of each row, and at what interval."""
        repeats, intervals = self._numbers(read, "ADDL"), self._numbers(read, "II")
        if "ADDL" in self._roles:
            column = self._roles["ADDL"]
            is_count = (repeats >= 0) & (repeats <= _MOST_REPEATS) & (repeats % 1 == 0)
            problem = f"the number of additional doses must be whole, from 0 to {_MOST_REPEATS}"
            self._refuse(column, is_dose & ~is_count, problem)
            problem = "additional doses need a positive interval in the column II"
            self._refuse(column, is_dose & (repeats > 0) & (intervals <= 0), problem)
        return repeats, intervals

    def check_subject(self, events: Events, time: Column, t: Array, rows: Indices) -> None:
        """Refuse the rows of one experiment if they are not a single course of events."""
        grid, amounts = self._grid, self._amounts[0][0]
        for row in rows[1:][events.is_reset[rows[1:]]][:1]:
            raise grid.error(
                "a reset within a subject cannot be read; give each occasion its own ID, or name "
                "a column that tells them apart with experiment=",
                time.rows[row],
                self._roles["EVID"].name,
            )
        if self.is_event_table:
            for step in np.flatnonzero(np.diff(t[rows]) < 0)[:1]:
                raise grid.error(
                    "the time goes back, but a subject's doses and samples must be in the order "
                    "in which they happened; sort them, or give each subject its own ID",
                    time.rows[rows[step + 1]],
                    time.name,
                )
            return
        given: set[tuple[float, DoseRow]] = set()
        for row in rows.tolist():
            for dose in events.doses.get(row, ()):
                if (t[row], dose) in given:
                    raise grid.error(
                        "an earlier row has the same dose at the same time; write each dose once",
                        amounts.rows[row],
                        amounts.name,
                    )
                given.add((t[row], dose))

    def warn_if_measured(self, events: Events, values: Column) -> None:
        """A dose's row holds no sample, so a value there is lost, unless MDV disowns it."""
        if "MDV" in self._roles:
            return
        for row, cell in enumerate(values.cells):
            is_dose = row in events.doses and not events.is_sample[row]
            if is_dose and is_number(cell) and as_label(cell).strip("0.,"):
                self._grid.warn(
                    "a value in the row of a dose is left out; if it was measured, give it a row "
                    "of its own before or after the dose",
                    values.rows[row],
                    values.name,
                )
                return

    def warn_if_constant(self, events: Events, experiments: list[Indices]) -> None:
        """A column that repeats a subject's one dose in every row is not a list of doses."""

        def is_constant(rows: Indices) -> bool:
            first = events.doses.get(int(rows[0]))
            return all(events.doses.get(row) == first for row in rows.tolist())

        if events.doses and not self.is_event_table and all(map(is_constant, experiments)):
            column, state = self._amounts[0]
            self._grid.warn(
                "every row is taken as a further dose, though the amount never changes; for one "
                f"dose at the start, pass x0={{{state!r}: {column.name!r}}} instead",
                column=column.name,
            )
