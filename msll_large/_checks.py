"""Checks and conversions of user input, shared by the public entry points."""

import difflib
import numbers
import sys
import traceback
import warnings
from collections.abc import Collection, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from msll_large._typing import Array

_LISTED = 12


def real_array(
    value: Any, name: str, *, allow_nan: bool = False, allow_inf: bool = False, copy: bool = True
) -> Array:
    """`value` as contiguous float64. Masked entries become NaN."""
    try:
        if isinstance(value, np.ma.MaskedArray):
            value = np.ma.filled(value.astype(float), np.nan)
        elif hasattr(value, "to_numpy") and hasattr(value, "isna"):
            value = value.to_numpy(na_value=np.nan)
        array = np.asarray(value)
        if array.dtype.kind in "mM":
            raise TypeError(f"its type is {array.dtype}; give the time since the start instead")
        if array.dtype.kind == "c":
            raise TypeError(f"its type is {array.dtype}")
        array = np.array(array, np.float64, order="C", copy=copy or None)
    except (TypeError, ValueError) as error:
        raise ValueError(f"{name} must hold real numbers: {error}") from None
    if not np.isfinite(array).all():
        bad = (np.isnan(array) & (not allow_nan)) | (np.isinf(array) & (not allow_inf))
        if bad.any():
            raise ValueError(f"{name} must be finite, but {first_entry(name, array, bad)}")
    return array


def number_array(value: Any, name: str, allow_nan: bool = False, allow_inf: bool = False) -> Array:
    """Like `real_array`, but complex numbers stay complex."""
    try:
        is_complex = np.iscomplexobj(np.asarray(value))
    except (TypeError, ValueError):  # `real_array` says what is wrong
        is_complex = False
    if not is_complex:
        return real_array(value, name, allow_nan=allow_nan, allow_inf=allow_inf)
    array = np.array(np.ma.filled(np.ma.asarray(value), np.nan), complex, order="C")
    for part in array.real, array.imag:
        real_array(part, name, allow_nan=allow_nan, allow_inf=allow_inf, copy=False)
    return array


def first_entry(name: str, array: Array, bad: Any) -> str:
    """Words for the first entry that `bad` marks, such as "sigma[1] is 0.0"."""
    index = tuple(int(i) for i in np.argwhere(bad)[0])
    return f"{name}{list(index) if index else ''} is {array[index]}"


def number(value: Any, name: str) -> float:
    array = real_array(value, name)
    if array.ndim:
        raise ValueError(f"{name} must be one number; its shape is {array.shape}")
    return float(array)


def describe_exception(error: BaseException) -> str:
    """Its type and text, with the innermost line that is the user's."""
    libraries = str(Path(__file__).parent), str(Path(np.__file__).parents[1]), "<"
    frames = traceback.extract_tb(error.__traceback__)
    own = [frame for frame in frames if not frame.filename.startswith(libraries)]
    place = f" ({Path(own[-1].filename).name}, line {own[-1].lineno})" if own else ""
    return f"{type(error).__name__}: {error}{place}"


def warn(text: str, category: type[Warning] = UserWarning) -> None:
    """Warn, pointing at the user's call."""
    package = __name__.partition(".")[0] + "."
    frame, level = sys._getframe(), 1
    while frame.f_back and frame.f_globals.get("__name__", "").startswith((package, "functools")):
        frame, level = frame.f_back, level + 1
    warnings.warn(text, category, stacklevel=level)


def positive(value: Any, name: str) -> float:
    if (
        isinstance(value, bool)
        or not isinstance(value, numbers.Real)
        or not 0 < float(value) < np.inf
    ):
        raise ValueError(f"{name} must be a positive number, not {value!r}")
    return float(value)


def count(value: Any, name: str, least: int = 1) -> int:
    if isinstance(value, bool) or not isinstance(value, numbers.Integral) or int(value) < least:
        raise ValueError(f"{name} must be a whole number, {least} or more, not {value!r}")
    return int(value)


def choice(value: Any, name: str, allowed: Collection[str]) -> str:
    if not isinstance(value, str) or value not in allowed:
        raise ValueError(f"{name} must be one of {list(allowed)}, not {value!r}")
    return value


def listed(names: Sequence[str]) -> str:
    rest = f", ... ({len(names)} in all)" if len(names) > _LISTED else ""
    return ", ".join(names[:_LISTED]) + rest


def unknown_name(name: Any, argument: str, kind: str, known: Sequence[str]) -> ValueError:
    close = difflib.get_close_matches(str(name), known[:1000], 1)
    hint = f" Did you mean {close[0]!r}?" if close else ""
    return ValueError(f"{argument} names {name!r}, which is not {kind}: {listed(known)}.{hint}")
