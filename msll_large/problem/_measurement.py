"""Checks of how an experiment was measured: its noise, its increments and its limits."""

import numbers
from collections.abc import Sequence
from typing import Any

import numpy as np

from msll_large import _checks
from msll_large._labels import Labels, arranged, positions
from msll_large._typing import Array
from msll_large.problem._inputs import Noise


def read_increments(increments: Any, outputs: int) -> bool | tuple[str | int, ...] | None:
    if increments is None or isinstance(increments, bool | np.bool_):
        return True if increments else None
    is_one = isinstance(increments, str) or not np.iterable(increments)
    items = [increments] if is_one else list(increments)
    for item in items:
        is_index = isinstance(item, numbers.Integral) and not isinstance(item, bool)
        if not isinstance(item, str) and not (is_index and -outputs <= item < outputs):
            raise ValueError(
                f"increments must be True, or hold the names of outputs or indices under "
                f"{outputs}, not {item!r}"
            )
    return tuple(str(i) if isinstance(i, str) else int(i) % outputs for i in items) or None


def output_indices(increments: Sequence[str | int], names: Sequence[str]) -> tuple[int, ...]:
    for item in increments:
        if isinstance(item, str) and item not in names:
            raise _checks.unknown_name(item, "increments", "an output", names)
    return tuple(sorted({names.index(i) if isinstance(i, str) else i for i in increments}))


def read_censored(
    sides: Any, labels: Labels | None, z: Array, z_labels: Labels | None
) -> Array | None:
    """Shaped and ordered like z; None if no datum is censored."""
    if getattr(sides, "dtype", np.asarray(sides).dtype).kind == "b" and np.any(sides):
        raise ValueError(
            "censored must say on which side the truth lies: -1 for below the value in z and 1 "
            "for above, not True. For a limit of detection, use np.where(below, -1, 0)."
        )
    values = _checks.real_array(sides, "censored", allow_nan=True)
    if labels is not None and z_labels is not None:
        order = positions(labels, z_labels.names, "censored", "a column of z")
        values = values if order is None else arranged(values, order, fill=0.0)
    elif labels is not None and len(labels.names) > 1 and not labels.is_ordered:
        raise ValueError("censored is a dict, so z must have named columns too")
    if values.shape not in (z.shape, z.reshape(len(z), -1).shape) and not (
        values.shape == (len(z),) and z.size == len(z)
    ):
        raise ValueError(f"censored must be shaped like z {z.shape}; its shape is {values.shape}")
    values = np.where(np.isnan(values), 0.0, values).reshape(z.shape)
    if (bad := ~np.isin(values, (-1, 0, 1))).any():
        entry = _checks.first_entry("censored", values, bad)
        raise ValueError(f"censored must hold -1, 0 and 1, but {entry}")
    if (bad := (values != 0) & np.isnan(z)).any():
        raise ValueError(
            f"z must hold the limit of a censored value, but {_checks.first_entry('z', z, bad)}"
        )
    return values if values.any() else None


def check_noise(noise: Noise, t: Array, z: Array, sigma: Any, censored: Array | None) -> None:
    measured = ~np.isnan(z.reshape(len(t), -1))
    outputs = measured.shape[1]
    if np.iscomplexobj(z) and (noise.kind != "normal" or censored is not None):
        raise ValueError("complex data need normal or Laplace noise, and cannot be censored")
    if noise._is_of_counts:
        _check_counts(noise, z, sigma, np.zeros(z.shape) if censored is None else censored)
    if noise.kind == "lognormal" and (z <= 0).any():
        entry = _checks.first_entry("z", z, z <= 0)
        raise ValueError(f"noise='lognormal' needs positive data, but {entry}")
    if noise.covariance is not None and sigma is not None:
        raise ValueError("give either sigma or the noise's covariance, not both")
    if isinstance(noise.covariance, np.ndarray) and len(noise.covariance) != outputs:
        raise ValueError(f"covariance must be {outputs} by {outputs}, as z has so many outputs")
    if callable(sigma) and (noise.kind == "proportional" or noise.correlation_time):
        raise ValueError("a function sigma needs independent normal or lognormal errors")
    is_correlated = noise.covariance is not None or noise.correlation_time is not None
    if censored is not None and is_correlated:
        raise ValueError("censored values need independent errors, without correlations")
    if noise.correlation_time is not None:
        if any(len(np.unique(t[column])) < column.sum() for column in measured.T):
            raise ValueError("with correlation_time, an output's times must not repeat")
        if noise.covariance is not None and (measured.any(axis=1) > measured.all(axis=1)).any():
            raise ValueError("with both covariance and correlation_time, rows of z must be whole")


def _check_counts(noise: Noise, z: Array, sigma: Any, censored: Array) -> None:
    if sigma is not None:
        raise ValueError(
            f"noise={noise.kind!r} takes no sigma, as the variance of a count follows from its "
            "mean. For a wider scatter, use Noise('negative_binomial'), with k if that is known."
        )
    if (bad := (censored == 0) & ((z < 0) | (z % 1 > 0))).any():
        raise ValueError(
            f"noise={noise.kind!r} needs counts, which are whole numbers from 0 on, but "
            f"{_checks.first_entry('z', z, bad)}"
        )
    if (bad := (censored < 0) & (z <= 0)).any():
        entry = _checks.first_entry("z", z, bad)
        raise ValueError(f"no count is below 0, but {entry} and censored is -1 there")
