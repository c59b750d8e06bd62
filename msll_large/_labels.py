"""Values that carry names: dicts, named tuples, record arrays, and pandas frames and series."""

import re
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from msll_large import _checks
from msll_large._typing import Array, Indices

ABSENT = -1


class Labels(NamedTuple):
    """The names along an array's last axis. Only a dict's keys cannot be taken by position."""

    names: tuple[str, ...]
    is_ordered: bool = True


def split_labels(value: Any, argument: str) -> tuple[Any, Labels | None]:
    """Something that converts to an array, and the names of its entries or columns, if any."""
    if isinstance(value, Mapping):
        return _stacked(list(value.values()), argument), Labels(tuple(map(str, value)), False)
    if isinstance(value, np.ndarray):
        if value.dtype.names is None:
            return value, None
        fields = value.dtype.names
        return _stacked([value[name] for name in fields], argument), Labels(fields)
    for attribute in "columns", "_fields", "index":
        names = getattr(value, attribute, None)
        if names is not None and not callable(names):
            has_text = any(isinstance(name, str) for name in names)
            return value, Labels(tuple(map(str, names))) if has_text else None
    return value, None


def _stacked(columns: Sequence[Any], argument: str) -> Array:
    arrays = [_checks.number_array(c, argument, allow_nan=True, allow_inf=True) for c in columns]
    shapes = sorted({array.shape for array in arrays})
    if len(set(shapes) - {()}) > 1:
        raise ValueError(f"the entries of {argument} must have one length, not the shapes {shapes}")
    return np.stack(np.broadcast_arrays(*arrays), axis=-1) if arrays else np.zeros(0)


def positions(
    labels: Labels | None, names: Sequence[str], argument: str, kind: str
) -> Indices | None:
    """For each of `names` the position of its label, or ABSENT; None if they go by position.

    Labels go by name if each is one of the names, or if each name is among them. Labels of another
    vocabulary go by position, unless one of them is a name that belongs elsewhere.
    """
    if labels is None or labels.names == tuple(names):
        return None
    given, known = labels.names, set(names)
    where = {label: index for index, label in enumerate(given)}
    strangers = [label for label in given if label not in known]
    if strangers and not labels.is_ordered:
        raise _checks.unknown_name(strangers[0], argument, kind, names)
    shared = [label for label in given if label in known]
    if len(set(shared)) < len(shared) or len(known) < len(names):
        by_name = False  # A name that comes twice does not say which is which.
    else:
        by_name = not strangers or len(shared) == len(names)
    if by_name:
        return np.array([where.get(name, ABSENT) for name in names])

    # Labels x1, x2 share a name with the default x0, x1 only because they count from one.
    if all(re.fullmatch(r"[xyp]\d+", name) for name in names):
        return None
    misplaced = [
        label
        for index, label in enumerate(given)
        if label in known and (len(given) != len(names) or names[index] != label)
    ]
    if misplaced:
        raise ValueError(
            f"{argument} is labelled {_checks.listed(given)}, which fits the model's "
            f"{_checks.listed(names)} neither by name nor, because of {misplaced[0]!r}, by "
            "position. Use the model's names throughout, or pass a plain array in their order."
        )
    folded, wanted = [each.casefold() for each in given], [each.casefold() for each in names]
    if folded != wanted and sorted(folded) == sorted(wanted):
        _checks.warn(
            f"{argument} is taken by position, as {_checks.listed(names)}: its labels "
            f"{_checks.listed(given)} differ from those in case. Rename them to go by name."
        )
    return None


def arranged(values: Array, order: Indices, fill: float = np.nan) -> Array:
    """The entries or columns at these positions, with `fill` for those that are ABSENT."""
    filler = np.full((*values.shape[:-1], 1), fill)
    return np.concatenate([values, filler], axis=-1)[..., order]


def require_all(order: Indices, names: Sequence[str], argument: str) -> None:
    if lacking := [name for name, index in zip(names, order, strict=True) if index == ABSENT]:
        raise ValueError(f"{argument} lacks a value for {_checks.listed(lacking)}")
