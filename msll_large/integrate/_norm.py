"""The norm in which a step's error is measured: 1 is the tolerance.

Without `atol`, a state that nears zero is measured against its own peak, and against the largest
of its kind (see _kinds). One that has never left zero is measured against its typical size, or
else the largest state. So no tolerance depends on units. A sensitivity is measured against the
norm of its column.

The norm of a column e is sqrt(sum e^4 / sum e^2), times a constant. That is a root mean square in
which each state counts as far as it takes part. Unlike the plain one it is not diluted by states
that are at rest, and unlike the maximum it does not grow with their number.
"""

from typing import NamedTuple

import numpy as np

from msll_large._native.jit import inlined, subroutine
from msll_large._native.lanes import LANES, filled, lane, largest, load, root, store, with_lane
from msll_large._native.team import ALONE, in_parts
from msll_large._typing import Array, Indices
from msll_large.expm._terms import Row, clear

LEAST_COLUMN = 1e-10
_TINY = 1e-100  # the size of a state that is all zero; the square of a weight stays finite
_SENSITIVITY_FLOOR = 1e-3  # of a state's typical size: the least unit of its sensitivities
_KIND_FLOOR = 10.0  # the same, in multiples of the state's own floor from its kind
_COLUMN_PEAK_SHARE = 1e-6
_TO_ROOT_MEAN_SQUARE = 0.7  # about, where a few states take part
_NOT_ZERO = 1e-300


class Tolerances(NamedTuple):
    rtol: float
    sensitivity_rtol: float
    peak_share: float
    floor: float
    kind_share: float


class Norm(NamedTuple):
    tolerances: Tolerances
    # For each state.
    atol: Array  # empty if it follows the states' sizes
    typical: Array  # 0 where unknown
    kinds: Indices  # empty if they were not looked for
    peaks: Array
    weights: Array
    sensitivity_weights: Array
    kind_peaks: Array
    # For each panel, a row with an entry for each column.
    column_floors: Array  # the norms under which their digits no longer count
    column_peaks: Array
    column_weights: Array
    team: int  # that shares the states; see _native.team


def new_norm(size: int, panels: int, kinds: Indices, team: int = ALONE) -> Norm:
    typical, peaks, weights, sensitivity_weights = np.zeros((4, size))
    floors, column_peaks, column_weights = np.full((3, panels, LANES), LEAST_COLUMN)
    return Norm(
        Tolerances(0.0, 0.0, 0.0, 0.0, 0.0), np.zeros(0), typical, kinds, peaks, weights,
        sensitivity_weights, np.zeros(int(kinds.max(initial=-1)) + 1), floors, column_peaks,
        column_weights, team,
    )  # fmt: skip


@inlined
def forget_peaks(norm: Norm) -> None:
    clear(norm.peaks, 0, len(norm.peaks))
    clear(norm.column_peaks, 0, len(norm.column_peaks))


@inlined
def _from_powers(squares: Row, fourth_powers: Row) -> Row:
    return _TO_ROOT_MEAN_SQUARE * root(fourth_powers / (squares + _NOT_ZERO))


@inlined
def _weighted_powers(
    first: int, end: int, values: Array, weights: Array, sensitivity_weights: Array, columns: Row,
    scale: float, lead: bool,
) -> tuple[Row, Row]:  # fmt: skip
    """The sums of squares and of fourth powers."""
    squares = fourth_powers = filled(values, 0.0)
    for i in range(first, end):
        row = load(sensitivity_weights, i) * columns
        if lead:
            row = with_lane(row, 0, load(weights, i))
        entries = row * (scale * load(values, i))
        square = entries * entries
        squares += square
        fourth_powers += square * square
    return squares, fourth_powers


@subroutine
def column_norms(norm: Norm, values: Array, panel: int, scale: float) -> Row:
    """For one panel of a block: each column's norm times `scale`, in tolerances."""
    size = len(norm.weights)
    columns = load(norm.column_weights, panel)
    job = values[panel * size :], norm.weights, norm.sensitivity_weights, columns, scale, panel == 0
    return _from_powers(*in_parts(norm.team, _weighted_powers, size, LANES, job))


@inlined
def error_norms(norm: Norm, error: Array) -> tuple[float, float]:
    """That of the state, and that of the worst sensitivity; infinite if one is not finite."""
    state = worst = 0.0
    for panel in range(len(norm.column_weights)):
        norms = column_norms(norm, error, panel, 1.0)
        if not largest(norms) < np.inf:
            return np.inf, np.inf
        if panel == 0:
            state = lane(norms, 0)
            norms = with_lane(norms, 0, 0.0)
        worst = max(worst, largest(norms))
    return state, worst


@inlined
def _note_sizes(first: int, end: int, norm: Norm, now: Array, after: Array, accepted: bool) -> None:
    """Leave each state's size in `weights`, and its peak in `sensitivity_weights`."""
    for i in range(first, end):
        old, new = abs(lane(load(now, i), 0)), abs(lane(load(after, i), 0))
        if accepted:
            store(norm.peaks, i, max(load(norm.peaks, i), old))
        store(norm.weights, i, max(old, new))
        store(norm.sensitivity_weights, i, max(load(norm.peaks, i), new))


@inlined
def _update_kind_peaks(norm: Norm) -> float:
    """From what `_note_sizes` has left. Returns the largest state of all."""
    clear(norm.kind_peaks, 0, len(norm.kind_peaks))
    top = _TINY
    for i in range(len(norm.peaks)):
        peak = load(norm.sensitivity_weights, i)
        if not len(norm.kinds):
            top = max(top, peak)
        elif peak > load(norm.kind_peaks, norm.kinds[np.uint64(i)]):
            store(norm.kind_peaks, norm.kinds[np.uint64(i)], peak)
            top = max(top, peak)
    return top


@inlined
def _weigh_states(first: int, end: int, norm: Norm, top: float) -> None:
    rtol, _, peak_share, floor, kind_share = norm.tolerances
    for i in range(first, end):
        here, of_kind = load(norm.weights, i), 0.0
        peak, typical = max(load(norm.peaks, i), here), load(norm.typical, i) or top
        if len(norm.kinds):
            of_kind = kind_share * load(norm.kind_peaks, norm.kinds[np.uint64(i)])
        atol = rtol * (peak_share * peak + floor * typical + of_kind)
        store(
            norm.weights, i, 1.0 / (rtol * here + (load(norm.atol, i) if len(norm.atol) else atol))
        )
        unit = peak + _SENSITIVITY_FLOOR * typical + _KIND_FLOOR * of_kind
        store(norm.sensitivity_weights, i, 1.0 / unit if typical > _TINY else 1.0)


@inlined
def _sensitivity_powers(
    first: int, end: int, weights: Array, now: Array, after: Array
) -> tuple[tuple[Row, Row], tuple[Row, Row]]:
    """The sums of squares and of fourth powers, for each of two panels."""
    old_squares = old_fourths = new_squares = new_fourths = filled(now, 0.0)
    for i in range(first, end):
        old, new = load(weights, i) * load(now, i), load(weights, i) * load(after, i)
        old, new = old * old, new * new
        old_squares += old
        old_fourths += old * old
        new_squares += new
        new_fourths += new * new
    return (old_squares, old_fourths), (new_squares, new_fourths)


@subroutine
def set_weights(
    norm: Norm, now: Array, after: Array, accepted: bool, sensitivity_rtol: float
) -> None:
    """Weigh errors by the larger of two blocks. If `accepted`, `now` counts for the peaks."""
    size = len(norm.peaks)
    in_parts(norm.team, _note_sizes, size, LANES, (norm, now, after, accepted))
    in_parts(norm.team, _weigh_states, size, LANES, (norm, _update_kind_peaks(norm)))
    for panel in range(len(norm.column_weights)):
        job = norm.sensitivity_weights, now[panel * size :], after[panel * size :]
        powers = in_parts(norm.team, _sensitivity_powers, size, LANES, job)
        old, new = _from_powers(*powers[0]), _from_powers(*powers[1])
        peaks = load(norm.column_peaks, panel)
        if accepted:  # the larger of the two
            peaks = 0.5 * (peaks + old + root((peaks - old) * (peaks - old)))
            store(norm.column_peaks, panel, peaks)
        sizes = 0.5 * (old + new) + _COLUMN_PEAK_SHARE * peaks + load(norm.column_floors, panel)
        store(norm.column_weights, panel, 1.0 / (sensitivity_rtol * sizes))
