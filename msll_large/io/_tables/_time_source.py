"""Finding the column of times: numbers, dates or time spans."""

import re
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from msll_large import _dates
from msll_large._dates import Kind
from msll_large._typing import Array
from msll_large.io._tables._column import Column
from msll_large.io._tables._grid import listing
from msll_large.io._tables._layout import ColumnPool
from msll_large.io._tables._names import Likeness, is_date_heading, time_likeness, unit_in_heading
from msll_large.io._tables._options import TableOptions

_CLOCK = re.compile(r"(\d\d?):\d\d(:\d\d)?([.,]\d+)?( ?[ap]\.?m\.?)?", re.IGNORECASE)
_COMPACT_DATE = re.compile(r"(19|20)\d\d(0[1-9]|1[0-2])(0[1-9]|[12]\d|3[01])")
MIDNIGHT = " 00:00:00"  # What a spreadsheet adds to a bare date.


class _Numbering(NamedTuple):
    """Dates written as a count of `step` seconds, which is `at_1970` when that year begins."""

    step: float
    at_1970: float

    def seconds(self, counts: Array) -> Array:
        return (counts - self.at_1970) * self.step


# A spreadsheet's serial days, and Unix seconds and milliseconds. From 1980 to 2100 their values
# do not overlap.
_NUMBERINGS = (_Numbering(86_400, 25_569), _Numbering(1, 0), _Numbering(1e-3, 0))
_NUMBERED_YEARS = (10 * _dates.UNITS["year"], 130 * _dates.UNITS["year"])


@dataclass(frozen=True)
class TimeSource:
    """Where the times come from. `kind` is None for plain numbers."""

    column: Column
    kind: Kind | None
    #: The times of day, if `column` holds only the dates.
    clock: Column | None = None
    #: Another account of the time, which must not contradict `column`.
    rival: Column | None = None
    #: Whether neither a heading nor an option says that this is the time.
    is_guessed: bool = False
    #: How the dates are counted, if they are written as numbers.
    numbering: _Numbering | None = None


def find_time(pool: ColumnPool, labels: Column | None, options: TableOptions) -> TimeSource:
    """Take the time's column from the pool. `labels` are those of the experiments."""
    heading, has_unit = options.get("time"), options.get("time_unit") is not None
    column = None if heading is None else pool.take("time", heading)
    calendars = [c for c in pool.spare() if _holds_dates(c) and _varies_within(c, labels)]
    column = column or _headed_as_time(pool, has_unit, bool(calendars))
    calendars = [c for c in calendars if c is not column]
    calendars = [c for c in calendars if is_date_heading(c.name)] or calendars

    if has_unit and not calendars:
        for candidate in pool.spare() if column is None else [column]:
            if numbering := _numbering(candidate):
                pool.remaining = [c for c in pool.remaining if c is not candidate]
                return TimeSource(candidate, Kind.DATE, numbering=numbering)
    if column is None and calendars:
        column = pool.take_only("time", calendars)
        assert column is not None
        is_index = not column.is_headed
        return _dated(pool, column, is_guessed=not (is_date_heading(column.name) or is_index))
    if column is None:
        column = _first_candidate(pool)
        return TimeSource(column, column.time_kind, is_guessed=True)
    if _holds_dates(column, has_unit):
        return _dated(pool, column)
    if holds_clock(column) and (dates := pool.take_only("time", calendars)):
        return TimeSource(dates, Kind.DATE, clock=column)
    if column.time_kind is not None or heading is not None or len(calendars) != 1:
        return TimeSource(column, column.time_kind)
    return TimeSource(column, None, rival=calendars[0])


def _headed_as_time(pool: ColumnPool, has_unit: bool, has_dates: bool) -> Column | None:
    # Beside an output "T", a lone column "t" is still the time.
    candidates = [c for c in pool.spare() if time_likeness(c.name)] or [
        column for column in pool.remaining if column.name == "t" and "t" not in pool.reserved
    ]
    numeric = [column for column in candidates if column.is_numeric and not column.time_kind]
    dated = [column for column in candidates if column.time_kind]
    if has_unit and has_dates:
        # The unit asks for the dates, where a column "day" or "week" only numbers them.
        numeric = [column for column in numeric if time_likeness(column.name) > Likeness.UNIT]
    readable = (dated or numeric) if has_unit else (numeric or dated)
    if has_dates and not readable:  # A column "day" may also hold the names of weekdays.
        return None
    candidates = readable or candidates
    surest = max((time_likeness(column.name) for column in candidates), default=Likeness.NONE)
    return pool.take_only("time", [c for c in candidates if time_likeness(c.name) == surest])


def _first_candidate(pool: ColumnPool) -> Column:
    """The first column, or the only one that has no other use."""
    for column in pool.spare():
        if is_date_heading(column.name) and not (column.is_numeric or column.time_kind):
            raise pool.grid.error(
                f"{column.sample[0]!r} cannot be read as a date; write dates like 2024-03-31, or "
                "name another column with time=",
                column=column.name,
            )
    spare = [
        column for column in pool.spare() if column.is_numeric or column.time_kind is Kind.SPAN
    ]
    if not spare or not (len(spare) == 1 or spare[0] is pool.remaining[0]):
        raise pool.grid.error(
            f"none of the columns {listing(pool.headings)} is headed as time; name it with time="
        )
    pool.remaining.remove(spare[0])
    return spare[0]


def _dated(pool: ColumnPool, column: Column, is_guessed: bool = False) -> TimeSource:
    """Dates, with the column that gives their times of day if there is one."""
    timed = [c for c in pool.spare() if time_likeness(c.name) >= Likeness.UNIT]
    clock = None
    if all(":" not in text.removesuffix(MIDNIGHT) for text in column.sample):
        clocks = [c for c in pool.spare() if holds_clock(c)]
        clock = pool.take_only("time", [c for c in clocks if c in timed] or clocks)
    rivals = [c for c in timed if c.is_numeric and unit_in_heading(c.name)]
    rival = min(rivals, key=lambda c: unit_in_heading(c.name) or 0.0, default=None)
    return TimeSource(column, Kind.DATE, clock, rival, is_guessed)


def _holds_dates(column: Column, is_expected: bool = False) -> bool:
    """Eight digits such as 20240331 are a date only where one is expected."""
    if column.time_kind is not None:
        return column.time_kind is not Kind.SPAN
    is_compact = bool(column.sample) and all(map(_COMPACT_DATE.fullmatch, column.sample))
    return is_compact and (is_expected or is_date_heading(column.name))


def _numbering(column: Column) -> _Numbering | None:
    """How a column that is headed as dates counts them, if it holds such numbers."""
    if not is_date_heading(column.name) or _holds_dates(column) or not column.sample:
        return None
    if (whole := re.match(r"\d{1,15}(?=[.,]|$)", column.sample[0])) is None:
        return None
    count, (first, last) = np.array(int(whole[0])), _NUMBERED_YEARS
    return next((each for each in _NUMBERINGS if first < each.seconds(count) < last), None)


def holds_clock(column: Column) -> bool:
    return column.time_kind is Kind.SPAN and _CLOCK.fullmatch(column.sample[0]) is not None


def _varies_within(column: Column, labels: Column | None) -> bool:
    """Whether some experiment has two different cells. If not, the column only dates the runs."""
    first: dict[str, str] = {}
    names = labels.labels() if labels else ("" for _ in column.rows)
    pairs = zip(names, column.labels(), strict=True)
    return any(cell and first.setdefault(name, cell) != cell for name, cell in pairs)
