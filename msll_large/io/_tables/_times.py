"""Reading the times of a table, and refusing those that cannot be what they were taken for."""

import re
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from msll_large import _dates
from msll_large._dates import Kind, TimeError, Times
from msll_large._typing import Array, Indices
from msll_large.io._tables._column import Column
from msll_large.io._tables._grid import Grid
from msll_large.io._tables._names import Likeness, is_date_heading, time_likeness, unit_in_heading
from msll_large.io._tables._numbers import NumberReader
from msll_large.io._tables._options import TableOptions
from msll_large.io._tables._time_source import MIDNIGHT, TimeSource, holds_clock

_DEFAULT_UNIT = "day"
_TWO_FIELDS = re.compile(r"\d+:\d\d")


class _Texts:
    """The times as text, with "" for a missing one. It can be iterated more than once."""

    def __init__(self, source: TimeSource, reader: NumberReader) -> None:
        self._source, self._reader = source, reader

    def __iter__(self) -> Iterator[str]:
        column, clock = self._source.column, self._source.clock
        if clock is not None:
            for date, time in zip(self._filled(column), self._filled(clock), strict=True):
                yield f"{date.removesuffix(MIDNIGHT)} {time}" if date and time else ""
        elif self._source.kind is Kind.SPAN:
            is_stopwatch = _counts_minutes(column.name)
            for text in self._filled(column):
                if is_stopwatch and _TWO_FIELDS.fullmatch(text):
                    text += ".0"  # With a fraction, two fields are minutes and seconds.
                yield "0 s" if text == "0" else text
        else:
            yield from self._filled(column)

    def _filled(self, column: Column) -> Iterator[str]:
        return ("" if self._reader.is_missing(text) else text for text in column.labels())


def _counts_minutes(heading: str) -> bool:
    is_minutes = unit_in_heading(heading) == _dates.UNITS["minute"]
    return is_minutes or re.search(r"(?<![:\w])m(m|in)?:s", heading.lower()) is not None


def read_time(
    grid: Grid, source: TimeSource, reader: NumberReader, options: TableOptions
) -> tuple[Array, Any]:
    """The time of each row, with NaN where it is missing; and the option t0 on the same scale."""
    column, unit, t0 = source.column, options.get("time_unit"), options.get("t0")
    if source.kind is None:
        t = reader.read(column)
        stated = unit_in_heading(column.name)
        is_in_doubt = stated is not None or is_date_heading(column.name)
        if unit is not None and is_in_doubt and stated != _dates.unit_length(unit):
            grid.warn(
                "plain numbers are taken as they are, since time_unit= converts only dates and "
                "time spans",
                column=column.name,
            )
        return t, t0

    times = _read_dates(grid, source, reader, options.get("date_order"))
    length = _dates.unit_length(unit or _DEFAULT_UNIT)
    try:
        start = _read_t0(t0, options.get("date_order"))
        origin = times.earliest() if start is None or start.kind is Kind.SPAN else start
        elapsed = times.elapsed(origin, length)
        t0 = t0 if start is None else float(start.elapsed(origin, length)[0])
    except TimeError as error:
        raise grid.error(f"with t0={str(t0)!r}, {error}") from None
    return elapsed, t0


def _read_dates(grid: Grid, source: TimeSource, reader: NumberReader, order: str | None) -> Times:
    column = source.column
    if source.numbering is not None:
        return Times(Kind.DATE, *np.divmod(source.numbering.seconds(reader.read(column)), 1.0))
    try:
        return _dates.read_texts(_Texts(source, reader), order)
    except TimeError as error:
        raise grid.error(str(error), column.rows[error.index], column.name) from None


def _read_t0(t0: Any, date_order: str | None) -> Times | None:
    if isinstance(t0, str):
        return _dates.read_texts([t0], date_order)
    return _dates.read_array(t0)


def check_time(
    grid: Grid,
    source: TimeSource,
    t: Array,
    series: Sequence[Indices],
    reader: NumberReader,
    options: TableOptions,
) -> None:
    """Refuse times that cannot be what they were taken for.

    `series` are the rows of each experiment, or in the long layout of each output in each.
    """
    column = source.column
    if source.is_guessed:
        _check_guess(grid, source, t, series)
    if holds_clock(column):
        _check_clock(grid, column, t, series, options)
    if source.rival is not None:
        _compare_with_rival(grid, source, t, series, reader, options)
    if source.kind is not None and options.get("time_unit") is None:
        grid.warn(
            f"the {'time spans' if source.kind is Kind.SPAN else 'dates'} are counted in days; "
            "pass time_unit='day' to confirm, or name the unit of time that the model uses",
            column=column.name,
        )


def _first_step_back(t: Array, series: Sequence[Indices]) -> int | None:
    """The first row whose time is less than that of the row before it."""
    for rows in series:
        for step in np.flatnonzero(np.diff(t[rows]) < 0)[:1]:
            return int(rows[step + 1])
    return None


def _check_guess(grid: Grid, source: TimeSource, t: Array, series: Sequence[Indices]) -> None:
    column = source.column
    step_back = _first_step_back(t, series)
    if source.kind is Kind.DATE and _first_step_back(-t, series) is None:
        step_back = None  # Newest first.
    if step_back is not None or not any(np.ptp(t[rows]) for rows in series):
        raise grid.error(
            "no heading says time, and this column does not increase as times do; name the column "
            f"of times, as in time={column.name!r}",
            None if step_back is None else column.rows[step_back],
            column.name,
        )
    grid.warn(
        f"no heading says time, so this column is taken for it; pass time={column.name!r} "
        "to confirm",
        column=column.name,
    )


def _check_clock(
    grid: Grid, column: Column, t: Array, series: Sequence[Indices], options: TableOptions
) -> None:
    """Times like 23:30 have no date to tell the days apart, nor a sign of what they count."""
    unit = _dates.unit_length(options.get("time_unit") or _DEFAULT_UNIT)
    is_within_a_day = np.nanmax(t) * unit < _dates.UNITS["day"]
    if is_within_a_day and (index := _first_step_back(t, series)) is not None:
        raise grid.error(
            f"the clock goes back to {column.cells.at(index)!r}, perhaps on another day; add a "
            "column of dates, or count the hours on past 24:00, or sort the rows",
            column.rows[index],
            column.name,
        )
    says_which = _counts_minutes(column.name) or re.search(r"\bh", column.name.lower())
    is_short_unit = unit <= _dates.UNITS["minute"]
    if is_short_unit and not says_which and all(map(_TWO_FIELDS.fullmatch, column.sample)):
        grid.warn(
            f"{column.sample[-1]!r} is read as hours and minutes; add (hh:mm) to the heading to "
            "confirm, or (mm:ss) for minutes and seconds",
            column=column.name,
        )


def _compare_with_rival(
    grid: Grid,
    source: TimeSource,
    t: Array,
    series: Sequence[Indices],
    reader: NumberReader,
    options: TableOptions,
) -> None:
    """Beside dates, a column "day" may count within the month, and "hour" within the day."""
    column, rival = source.column, source.rival
    assert rival is not None
    try:
        if source.kind is not None:
            other = reader.read(rival)
        else:
            dates = TimeSource(rival, Kind.DATE)
            other = _read_dates(grid, dates, reader, options.get("date_order")).whole
    except ValueError:
        return  # What cannot be read is no evidence, and is not otherwise needed.

    for rows in series:
        rows = rows[~np.isnan(other[rows])]
        rows = rows[np.lexsort((other[rows], t[rows]))]
        steps, other_steps = np.diff(t[rows]), np.diff(other[rows])
        is_hidden = (steps == 0) & (other_steps != 0)
        if source.kind is not None and is_hidden.any():
            raise grid.error(
                f"the same date comes with several values of {rival.name!r}; write the two as one "
                f"time stamp, or pass ignore=[{rival.name!r}] if they are replicates",
                column=column.name,
            )
        if source.kind is None and (is_hidden | (other_steps < 0)).any():
            problem = (
                f"this column is not in step with the dates in {rival.name!r}; pass "
                f"time={rival.name!r} for those, or time={column.name!r} to confirm"
            )
            if time_likeness(column.name) == Likeness.UNIT:
                raise grid.error(problem, column=column.name)
            grid.warn(problem, column=column.name)
            return
