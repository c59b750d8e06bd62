"""The norm in which a step's error is measured: 1 is the tolerance.

Without `atol`, a state that nears zero is measured against its own peak, and one that has never
left zero against its typical size, or else the largest state: no tolerance then depends on units.
A sensitivity is measured against the norm of its column.
"""

from typing import NamedTuple

import numpy as np

from msll_large._native.jit import inlined, subroutine
from msll_large._native.lanes import LANES, filled, lane, largest, load, root, store, with_lane
from msll_large._typing import Array
from msll_large.expm._terms import Row, clear, source_unit

LEAST_COLUMN = 1e-10
_TINY = 1e-100  # the size of a state that is all zero; the square of a weight stays finite
_SENSITIVITY_FLOOR = 1e-3  # of a state's typical size: the least unit of its sensitivities
_COLUMN_PEAK_SHARE = 1e-6


class Tolerances(NamedTuple):
    rtol: float
    sensitivity_rtol: float
    peak_share: float
    floor: float


class Norm(NamedTuple):
    tolerances: Tolerances
    # For each state.
    atol: Array  # empty if it follows the states' sizes
    typical: Array  # 0 where unknown
    peaks: Array
    weights: Array
    sensitivity_weights: Array
    # For each panel, a row with an entry for each column.
    column_floors: Array  # the norms under which their digits no longer count
    column_peaks: Array
    column_weights: Array


def new_norm(size: int, panels: int) -> Norm:
    typical, peaks, weights, sensitivity_weights = np.zeros((4, size))
    floors, column_peaks, column_weights = np.full((3, panels, LANES), LEAST_COLUMN)
    return Norm(
        Tolerances(0.0, 0.0, 0.0, 0.0), np.zeros(0), typical, peaks, weights, sensitivity_weights,
        floors, column_peaks, column_weights,
    )  # fmt: skip


@inlined
def forget_peaks(norm: Norm) -> None:
    clear(norm.peaks, 0, len(norm.peaks))
    clear(norm.column_peaks, 0, len(norm.column_peaks))


@inlined
def column_norms(norm: Norm, values: Array, panel: int, scale: float) -> Row:
    """For one panel of a block: each column's root mean square times `scale`, in tolerances."""
    size, unit = len(norm.weights), source_unit(scale)
    columns, total = load(norm.column_weights, panel), filled(values, 0.0)
    for i in range(size):
        weights = load(norm.sensitivity_weights, i) * columns
        if panel == 0:
            weights = with_lane(weights, 0, load(norm.weights, i))
        entries = weights * (unit * load(values, panel * size + i))
        total += entries * entries
    return scale / unit * root(total / size)


@inlined
def error_norm(norm: Norm, error: Array) -> float:
    """That of the worst column; infinite if one is not finite."""
    worst = 0.0
    for panel in range(len(norm.column_weights)):
        found = largest(column_norms(norm, error, panel, 1.0))
        if not found <= worst:
            worst = found if found < np.inf else np.inf
    return worst


@subroutine
def set_weights(
    norm: Norm, now: Array, after: Array, accepted: bool, sensitivity_rtol: float
) -> None:
    """Weigh errors by the larger of two blocks. If `accepted`, `now` counts for the peaks."""
    peaks, size, (rtol, _, peak_share, floor) = norm.peaks, len(norm.peaks), norm.tolerances
    top = _TINY
    for i in range(size):
        if accepted:
            store(peaks, i, max(load(peaks, i), abs(lane(load(now, i), 0))))
        top = max(top, load(peaks, i), abs(lane(load(after, i), 0)))
    for i in range(size):
        here = max(abs(lane(load(now, i), 0)), abs(lane(load(after, i), 0)))
        peak, typical = max(load(peaks, i), here), load(norm.typical, i) or top
        atol = (
            load(norm.atol, i) if len(norm.atol) else rtol * (peak_share * peak + floor * typical)
        )
        store(norm.weights, i, 1.0 / (rtol * here + atol))
        unit = peak + _SENSITIVITY_FLOOR * typical if typical > _TINY else 1.0
        store(norm.sensitivity_weights, i, 1.0 / unit)
    for panel in range(len(norm.column_weights)):
        old = new = filled(now, 0.0)
        for i in range(size):
            a = load(norm.sensitivity_weights, i) * load(now, panel * size + i)
            b = load(norm.sensitivity_weights, i) * load(after, panel * size + i)
            old += a * a
            new += b * b
        old, new = root(old / size), root(new / size)
        peak_norms = load(norm.column_peaks, panel)
        if accepted:  # the larger of the two
            peak_norms = 0.5 * (peak_norms + old + root((peak_norms - old) * (peak_norms - old)))
            store(norm.column_peaks, panel, peak_norms)
        sizes = (
            0.5 * (old + new) + _COLUMN_PEAK_SHARE * peak_norms + load(norm.column_floors, panel)
        )
        store(norm.column_weights, panel, 1.0 / (sensitivity_rtol * sizes))
