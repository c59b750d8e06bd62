"""From the text of flags to numbers, names and bounds."""

import math
import re
from collections.abc import Sequence
from typing import TypeVar

from msll_large import _checks

T = TypeVar("T")
_SEPARATOR = re.compile(r",(?![^\[(]*[\])])")  # but not the comma in k[1,2]


def items(texts: Sequence[str]) -> list[str]:
    """The comma-separated items of every use of a flag."""
    return [item.strip() for text in texts for item in _SEPARATOR.split(text)]


def number(text: str, flag: str) -> float:
    try:
        value = float(text.replace("\N{MINUS SIGN}", "-"))
    except ValueError:
        raise ValueError(f"{flag} needs a number, not {text!r}") from None
    return value


def finite(text: str, flag: str) -> float:
    if not math.isfinite(value := number(text, flag)):
        raise ValueError(f"{flag} needs a finite number, not {text!r}")
    return value


def number_or_heading(text: str, flag: str) -> float | str:
    try:
        number(text, flag)
    except ValueError:
        return text
    return finite(text, flag)


def whole(text: str, flag: str) -> int:
    try:
        return int(text)
    except ValueError:
        raise ValueError(f"{flag} needs a whole number, not {text!r}") from None


def known_names(given: Sequence[str], flag: str, kind: str, known: Sequence[str]) -> list[str]:
    allowed = set(known)
    for name in given:
        if name not in allowed:
            raise _checks.unknown_name(name, flag, kind, known)
    return list(given)


def by_name(given: Sequence[str], flag: str, kind: str, known: Sequence[str]) -> dict[str, str]:
    """Items that are all NAME=VALUE, or else one bare value for each of the `known` names."""
    bare = [item for item in given if "=" not in item]
    if bare and len(bare) < len(given):
        raise ValueError(
            f"{flag} has the item {bare[0]!r} without a name. Write NAME=VALUE throughout, "
            "with a point as the decimal mark."
        )
    if bare:
        if len(bare) != len(known):
            raise ValueError(
                f"{flag} needs NAME=VALUE, or {len(known)} values in order "
                f"({_checks.listed(known)}), but got {_checks.listed(bare)}"
            )
        return dict(zip(known, bare, strict=True))
    found: dict[str, str] = {}
    for item in given:
        name, _, value = (part.strip() for part in item.rpartition("="))
        if name in found:
            raise ValueError(f"{flag} gives {name!r} twice")
        found[name] = value
    known_names(list(found), flag, kind, known)
    return found


def numbers_by_name(
    given: Sequence[str], flag: str, kind: str, known: Sequence[str]
) -> dict[str, float]:
    texts = by_name(given, flag, kind, known)
    return {name: finite(text, f"{flag} {name}") for name, text in texts.items()}


def in_order(values: dict[str, T], flag: str, names: Sequence[str]) -> list[T]:
    """One value for each name."""
    if missing := [name for name in names if name not in values]:
        raise ValueError(
            f"{flag} lacks a value for {_checks.listed(missing)}: add {flag} {missing[0]}=VALUE"
        )
    return [values[name] for name in names]


def bounds(texts: Sequence[str], known: Sequence[str]) -> dict[str, tuple[float, float]]:
    given, found = items(texts), {}
    for item in given:
        if not re.fullmatch(r".+=[^:=]*:[^:=]*", item):
            raise ValueError(
                f"--bounds needs NAME=LOW:HIGH, as in a=0:10 or a=0:, not {','.join(given)!r}"
            )
    for name, text in by_name(given, "--bounds", "a parameter or a state", known).items():
        lower, upper = (side.strip() for side in text.split(":"))
        flag = f"--bounds {name}"
        found[name] = number(lower or "-inf", flag), number(upper or "inf", flag)
        if not found[name][0] <= found[name][1]:
            raise ValueError(f"{flag}={text} must have its lower limit first")
    return found


def intervals(text: str) -> str | int | list[float]:
    if text == "auto":
        return text
    if "," in text:
        return [finite(item, "--intervals") for item in items([text])]
    return _checks.count(whole(text, "--intervals"), "--intervals")
