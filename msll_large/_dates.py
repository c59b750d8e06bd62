"""Dates, time stamps and time spans, and their conversion to the model's time.

Text is read by patterns that leave nothing to a locale. Where the digits of a date could be day
and month in either order, a whole column is read in each order, and only one may succeed.
"""

import datetime
import enum
import re
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from msll_large._typing import Array

_DAY = 86_400
_YEAR = 365.25 * _DAY
_UNIT_SPELLINGS = (
    (_YEAR, "year years yr y"),
    (_YEAR / 12, "month months"),
    (7 * _DAY, "week weeks wk w"),
    (_DAY, "day days d"),
    (3600, "hour hours hr hrs h"),
    (60, "minute minutes min mins"),
    (1, "second seconds sec secs s"),
    (1e-3, "millisecond milliseconds ms"),
    (1e-6, "microsecond microseconds us"),
    (1e-9, "nanosecond nanoseconds ns"),
)
#: The length of each unit of time, in seconds.
UNITS = {word: float(length) for length, words in _UNIT_SPELLINGS for word in words.split()}
DATE_ORDERS = ("dmy", "mdy", "ymd")

_MONTH_NAMES = (
    *("january", "february", "march", "april", "may", "june", "july", "august"),
    *("september", "october", "november", "december"),
)
_MONTHS = {name[:size]: n for n, name in enumerate(_MONTH_NAMES, 1) for size in (3, 4, None)}
_CENTURY_PIVOT = 69  # As in POSIX: the year 68 is 2068, and 69 is 1969.
_EPOCH = datetime.date(1970, 1, 1).toordinal()

_CLOCK = (
    r"(?P<hour>\d+):(?P<minute>[0-5]\d)(?::(?P<second>[0-5]\d))?(?P<fraction>[.,]\d+)?"
    r"(?: ?(?P<half>[ap])\.?m\.?)?"
)
_ZONE = r"(?P<zone>z|utc|gmt|(?:utc|gmt)?(?P<sign>[-+])(?P<ahead>\d\d?)(?::?(?P<minutes>\d\d))?)"
_DATES = (
    r"(?P<y>\d{4})(?P<mark>[-/.])(?P<m>\d\d?)(?P=mark)(?P<d>\d\d?)",
    r"(?P<a>\d\d?)(?P<mark>[-/.]) ?(?P<b>\d\d?)(?P=mark) ?(?P<c>\d{4}|\d\d)",
    r"(?P<d>\d\d?)(?:st|nd|rd|th|\.)?[-/ ]?(?P<name>[a-z]{3,9})[.,]?[-/ ]?(?P<y>\d{4}|\d\d)",
    r"(?P<name>[a-z]{3,9})\.?[-/ ](?P<d>\d\d?)(?:st|nd|rd|th)?(?:, ?|[-/ ])(?P<y>\d{4})",
    r"(?P<y>\d{4})[-/ ](?P<name>[a-z]{3,9})[-/ ](?P<d>\d\d?)",
    r"(?P<y>(?:19|20)\d\d)(?P<m>\d\d)(?P<d>\d\d)",
    r"(?P<y>\d{4})-?w(?P<week>\d\d?)(?:-(?P<d>[1-7]))?",
    r"(?P<y>\d{4})[-/](?P<m>\d\d)",
    r"(?P<name>[a-z]{3,9})\.?[-/ ](?P<y>\d{4})",
)
_WEEKDAY = r"(?:(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*\.?,? )?"
_STAMPS = [re.compile(rf"{_WEEKDAY}{date}(?:(?:[t:_]|,? ){_CLOCK} ?{_ZONE}?)?") for date in _DATES]
_CLOCK_SPAN = re.compile(rf"(?:(?P<days>-?\d+) days?,? \+?|(?P<minus>-))?{_CLOCK}")
_AMOUNT = re.compile(r"(\d+(?:\.\d+)?) ?([a-z]+)")
_WORDED_SPAN = re.compile(rf"-?(?:{_AMOUNT.pattern},? ?)+")
_ISO_SPAN = re.compile(
    r"p(?=.*\d)(?:(?P<w>\d+)w)?(?:(?P<d>\d+)d)?"
    r"(?:t(?:(?P<h>\d+)h)?(?:(?P<min>\d+)m)?(?:(?P<s>\d+(?:\.\d+)?)s)?)?"
)
_LONGEST_TEXT = 64


class Kind(enum.Enum):
    """What a time is measured from. Times of different kinds cannot be compared."""

    DATE = "a date without a time zone"
    ZONED = "a date with a time zone"
    SPAN = "a time span"


class TimeError(ValueError):
    """The entry at `index` cannot be read as a time."""

    def __init__(self, problem: str, index: int = 0) -> None:
        super().__init__(problem)
        self.index = index


@dataclass(frozen=True, eq=False)
class Times:
    """Seconds since 1970, or the seconds of spans, with NaN for the missing.

    Whole seconds are kept apart from their fractions, so that differences lose no digits.
    """

    kind: Kind
    whole: Array
    fraction: Array

    def earliest(self) -> "Times":
        first = np.lexsort((self.fraction, self.whole))[:1]  # NaN sorts last.
        return Times(self.kind, self.whole[first], self.fraction[first])

    def elapsed(self, origin: "Times | None", unit: float) -> Array:
        """Dates since `origin`, or the length of spans, in a unit of so many seconds."""
        if self.kind is Kind.SPAN:
            return (self.whole + self.fraction) / unit
        if origin is None:
            raise TimeError("a date has no first date to count from; give it as a number")
        if origin.kind is not self.kind:
            raise TimeError(f"{self.kind.value} cannot be counted from {origin.kind.value}")
        return ((self.whole - origin.whole) + (self.fraction - origin.fraction)) / unit


def unit_length(time_unit: object) -> float:
    """The seconds in the unit of time that the user named."""
    if not isinstance(time_unit, str) or time_unit.lower() not in UNITS:
        names = [words.split()[0] for _, words in _UNIT_SPELLINGS]
        raise ValueError(f"time_unit must be one of {names}, not {time_unit!r}")
    return UNITS[time_unit.lower()]


def kind_of(text: str) -> Kind | None:
    """The kind of time that the text is written as, if any. It need not be a day that exists."""
    text = _normalised(text)
    if len(text) > _LONGEST_TEXT:
        return None
    if stamp := _match_stamp(text):
        return Kind.ZONED if stamp["zone"] else Kind.DATE
    return None if _span(text) is None else Kind.SPAN


def read_array(value: Any) -> Times | None:
    """Dates or spans of NumPy, pandas or Python, or as text; None if `value` holds no such."""
    try:
        array: NDArray[Any] = np.asarray(value).ravel()
    except (TypeError, ValueError):
        return None
    if array.dtype.kind in "mM":
        return _from_numpy(array)
    if array.dtype.kind not in "OU" or not len(array):
        return None
    first = str(array[0])
    if first.isdigit() or kind_of(first) is None:
        return None
    return read_texts([str(each) for each in array], None)


def _from_numpy(array: NDArray[Any]) -> Times:
    kind, second = Kind.SPAN, np.timedelta64(1, "s")
    if array.dtype.kind == "M":
        kind, array = Kind.DATE, array - np.datetime64(0, "s")
    elif np.datetime_data(array.dtype)[0] == "generic":
        raise TimeError("a timedelta64 needs a unit")
    elif np.datetime_data(array.dtype)[0] in ("Y", "M"):  # These have only a mean length.
        array = array.astype("timedelta64[s]")
    whole = array.astype("timedelta64[s]")
    return Times(kind, whole / second, (array - whole) / second)


def read_texts(texts: Iterable[str], date_order: str | None) -> Times:
    """Times of one kind, with "" for a missing one. `texts` may be iterated several times."""
    if date_order is not None:
        return _read_in_order(texts, date_order)
    readings, failures = {}, []
    for order in _possible_orders(texts):
        try:
            readings[order] = _read_in_order(texts, order)
        except TimeError as error:
            failures.append(error)
    if not readings:
        raise max(failures, key=lambda error: error.index)  # That order came furthest.
    (order, times), *others = readings.items()
    for other, rival in others:
        for index in np.flatnonzero(np.abs(times.whole - rival.whole) > 0)[:1]:
            text = next(text for i, text in enumerate(texts) if i == index)
            days = [np.datetime64(int(each.whole[index] // _DAY), "D") for each in (times, rival)]
            raise TimeError(
                f"{text!r} may mean {days[0]} or {days[1]}; pass date_order={order!r} for the "
                f"first, or date_order={other!r} for the second",
                index,
            )
    return times


def _possible_orders(texts: Iterable[str]) -> tuple[str, ...]:
    """The orders of day, month and year that the first date of three bare numbers allows."""
    for text in texts:
        if stamp := _STAMPS[1].fullmatch(_normalised(text)):
            if stamp["mark"] == ".":  # Those who write points put the day first.
                return ("dmy",)
            return DATE_ORDERS if len(stamp["c"]) == 2 else ("dmy", "mdy")
    return ("ymd",)


def _read_in_order(texts: Iterable[str], order: str) -> Times:
    kinds: list[Kind] = []

    def seconds(index: int, text: str) -> tuple[float, float]:
        if not text:
            return np.nan, np.nan
        try:
            kind, whole, fraction = _read_one(_normalised(text), order)
        except ValueError as error:
            raise TimeError(f"{text!r} is not a date or a time span ({error})", index) from None
        if not kinds:
            kinds.append(kind)
        elif kind is not kinds[0]:
            raise TimeError(f"{text!r} is {kind.value}, but the first is {kinds[0].value}", index)
        return whole, fraction

    pairs: NDArray[Any] = np.fromiter(
        (seconds(*each) for each in enumerate(texts)), np.dtype((float, 2))
    )
    return Times(kinds[0] if kinds else Kind.SPAN, pairs[:, 0], pairs[:, 1])


def _normalised(text: str) -> str:
    return " ".join(text.lower().split())


def _match_stamp(text: str) -> dict[str, Any] | None:
    for pattern in _STAMPS:
        if match := pattern.fullmatch(text):
            fields = match.groupdict()
            if "name" not in fields or fields["name"] in _MONTHS:
                return fields
    return None


def _read_one(text: str, order: str) -> tuple[Kind, float, float]:
    if len(text) <= _LONGEST_TEXT:
        if stamp := _match_stamp(text):
            return _read_stamp(stamp, order)
        if (span := _span(text)) is not None:
            return Kind.SPAN, span, 0.0
    raise ValueError("write it like 2024-03-31 14:30, 1:30:00 or 90 min")


def _read_stamp(stamp: dict[str, Any], order: str) -> tuple[Kind, float, float]:
    if "a" in stamp:
        stamp |= dict(zip(order, (stamp["a"], stamp["b"], stamp["c"]), strict=True))
    year, day = int(stamp["y"]), int(stamp.get("d") or 1)
    if len(stamp["y"]) <= 2:
        year += 2000 if year < _CENTURY_PIVOT else 1900
    if "week" in stamp:
        date = datetime.date.fromisocalendar(year, int(stamp["week"]), day)
    else:
        date = datetime.date(year, _MONTHS.get(stamp.get("name", "")) or int(stamp["m"]), day)
    whole = (date.toordinal() - _EPOCH) * _DAY
    if stamp["hour"] is None:
        return Kind.DATE, whole, 0.0
    clock, fraction = _read_clock(stamp)
    if clock > _DAY or (fraction and stamp["second"] is None):
        raise ValueError("no day has that time")
    if stamp["sign"]:
        ahead = 3600 * int(stamp["ahead"]) + 60 * int(stamp["minutes"] or 0)
        clock -= ahead if stamp["sign"] == "+" else -ahead
    return Kind.ZONED if stamp["zone"] else Kind.DATE, whole + clock, fraction


def _read_clock(clock: dict[str, Any]) -> tuple[int, float]:
    hour = int(clock["hour"])
    if clock["half"]:
        hour = hour % 12 + (12 if clock["half"] == "p" else 0)
    fraction = float(clock["fraction"].replace(",", ".")) if clock["fraction"] else 0.0
    return 3600 * hour + 60 * int(clock["minute"]) + int(clock["second"] or 0), fraction


def _span(text: str) -> float | None:
    """The seconds in 1:30:00, "1 day, 2:00:00", "1 h 30 min" or PT90M."""
    if clock := _CLOCK_SPAN.fullmatch(text):
        whole, fraction = _read_clock(clock.groupdict())
        if clock["fraction"] and clock["second"] is None:  # A stopwatch's minutes and seconds.
            whole //= 60
        length = int(clock["days"] or 0) * _DAY + whole + fraction
        return -length if clock["minus"] else length
    if iso := _ISO_SPAN.fullmatch(text):
        return sum(float(amount) * UNITS[unit] for unit, amount in iso.groupdict("0").items())
    if _WORDED_SPAN.fullmatch(text):
        amounts = _AMOUNT.findall(text)
        if all(unit in UNITS for _, unit in amounts):
            length = sum(float(amount) * UNITS[unit] for amount, unit in amounts)
            return -length if text.startswith("-") else length
    return None
