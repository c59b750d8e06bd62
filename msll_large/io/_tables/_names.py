"""Comparing the names in a table with the names that a model or this reader expects."""

import enum
import re
import unicodedata
from collections import defaultdict
from collections.abc import Sequence

from msll_large._dates import UNITS

_UNIT_IN_BRACKETS = re.compile(r"\s*(\([^()]*\)|\[[^\[\]]*\])\s*$")
_TIME_WORDS = ("time", "times", "timepoint", "zeit", "temps", "tiempo", "tempo", "tijd")
_DATE_WORDS = ("date", "dates", "datetime", "timestamp", "datum", "fecha")
_COUNTED_UNITS = ("year", "month", "week", "day", "hour", "minute", "second")


class Likeness(enum.IntEnum):
    """How surely a heading stands for time."""

    NONE = 0
    UNIT = 1  # "day", "hours"
    CAPITAL_T = 2  # often a temperature
    SMALL_T = 3
    WORD = 4  # "time", "t_s"


def key(name: str) -> str:
    """A name without its letter case, spaces and underscores."""
    return re.sub(r"[\s_]+", "", unicodedata.normalize("NFKC", name).casefold())


def bare_key(name: str) -> str:
    """The key of a name without a closing unit, as in "conc (mg/L)"."""
    return key(_UNIT_IN_BRACKETS.sub("", name))


def is_time_unit(text: str) -> bool:
    """Whether the text is a unit of time, bracketed or not."""
    return key(text).strip("()[]") in UNITS


def unit_in_heading(name: str) -> float | None:
    """The seconds in the unit of time that ends a heading, as in "time_h" or "Day"."""
    words = re.findall(r"[^\W_]+", name.casefold())
    return UNITS.get(words[-1]) if words else None


def is_date_heading(name: str) -> bool:
    """Whether a heading has a word for a date, as "Date" and "onset_date" do."""
    words = re.findall(r"[^\W_]+", name.casefold())
    return bare_key(name) in _DATE_WORDS or any(word in _DATE_WORDS for word in words)


def time_likeness(name: str) -> Likeness:
    word = bare_key(name)
    parts = re.split(r"[\s_./]+", name.strip())
    has_unit = len(parts) > 1 and is_time_unit(parts[-1])
    if word in _TIME_WORDS or (has_unit and key(parts[0]) in (*_TIME_WORDS, "t")):
        return Likeness.WORD
    if word == "t":
        return Likeness.SMALL_T if name.startswith("t") else Likeness.CAPITAL_T
    return Likeness.UNIT if word.removesuffix("s") in _COUNTED_UNITS else Likeness.NONE


def match_names(wanted: Sequence[str], offered: Sequence[str]) -> list[list[int]]:
    """For each wanted name, the positions of the offered names that fit it best.

    Closer spellings claim first, so that a model may have both "s" and "S". A name that is as
    close to two wanted names goes to neither.
    """
    found: list[list[int]] = [[] for _ in wanted]
    unclaimed = set(range(len(offered)))
    for of_wanted, of_offered in (str, str), (key, key), (key, bare_key):
        seekers = defaultdict(list)
        for index, name in enumerate(wanted):
            if not found[index]:
                seekers[of_wanted(name)].append(index)
        if not seekers:
            break
        for position in sorted(unclaimed):
            candidates = seekers.get(of_offered(offered[position]), [])
            if len(candidates) == 1:
                found[candidates[0]].append(position)
                unclaimed.remove(position)
    return found
