"""Comparing the names in a table with the names that a model or this reader expects."""

import re
import unicodedata
from collections import defaultdict
from collections.abc import Sequence

_UNIT_IN_BRACKETS = re.compile(r"\s*(\([^()]*\)|\[[^\[\]]*\])\s*$")
_TIME_WORDS = ("time", "times", "timepoint", "zeit", "temps", "tiempo", "tempo", "tijd")
_TIME_SPANS = ("year", "month", "week", "day", "hour", "minute", "second")
_TIME_UNITS = frozenset(
    {*_TIME_SPANS, *(span + "s" for span in _TIME_SPANS)}
    | {"y", "yr", "d", "h", "hr", "hrs", "min", "s", "sec", "ms"}
)


def key(name: str) -> str:
    """A name without its letter case, spaces and underscores."""
    return re.sub(r"[\s_]+", "", unicodedata.normalize("NFKC", name).casefold())


def bare_key(name: str) -> str:
    """The key of a name without a closing unit, as in "conc (mg/L)"."""
    return key(_UNIT_IN_BRACKETS.sub("", name))


def is_time_unit(text: str) -> bool:
    """Whether the text is a unit of time, bracketed or not."""
    return key(text).strip("()[]") in _TIME_UNITS


def time_likeness(name: str) -> int:
    """How surely a heading stands for time; 0 if it does not."""
    word = bare_key(name)
    parts = re.split(r"[\s_./]+", name.strip())
    has_unit = len(parts) > 1 and is_time_unit(parts[-1])
    if word in _TIME_WORDS or (has_unit and key(parts[0]) in (*_TIME_WORDS, "t")):
        return 4
    if word == "t":
        return 3 if name.startswith("t") else 2  # A capital T is often a temperature.
    return int(word.removesuffix("s") in _TIME_SPANS)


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
