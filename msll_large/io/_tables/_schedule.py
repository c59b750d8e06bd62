"""The order of doses and samples that share a time.

In a fit, a sample at the very time of a dose sees the state after it. A table can also put the
sample first, as it does with a trough level. Such a dose is then given an instant later: late
enough for the integration to tell the two apart, and far too soon for the state to change.
"""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from msll_large._typing import Array, Indices, Mask
from msll_large.problem._inputs import Dose

#: An instant is this share of the record's length; but at least so many units in the last place
#: of its times, which is more where they count from a distant origin.
_INSTANT, _LEAST_ULPS = 1e-12, 16


class DoseRow(NamedTuple):
    """A dose as a row states it, to be followed by `repeats` more, each `interval` later."""

    state: str | int
    amount: float
    duration: float | None
    repeats: int
    interval: float


def schedule_doses(
    t: Array, rows: Indices, is_sample: Mask, given: Mapping[int, Sequence[DoseRow]]
) -> tuple[list[Dose], Array]:
    """The doses of the experiment with these rows, and the times of its samples.

    A sample precedes the doses in later rows, and repeats of earlier doses, as in NONMEM.
    """
    times = t[rows]
    instant = float(
        max(_INSTANT * (np.ptp(times) or 1.0), _LEAST_ULPS * np.spacing(np.abs(times).max()))
    )
    dose_times = [t[row] for row in rows.tolist() if row in given]
    latest: dict[float, float] = {}  # For a time in the table, how far it has been put off.
    sampled: set[float] = set()  # The times at which the last event so far was a sample.
    doses, repeated = [], []
    for index in np.flatnonzero(np.isin(times, dose_times)):
        row, time = int(rows[index]), float(times[index])
        if row in given and time in sampled:
            latest[time] = latest.get(time, time) + instant
            sampled.remove(time)
        times[index] = latest.get(time, time)
        for dose in given.get(row, ()):
            doses.append(Dose(float(times[index]), dose.state, dose.amount, dose.duration))
            repeated += [(time + k * dose.interval, dose) for k in range(1, dose.repeats + 1)]
        if is_sample[row]:
            sampled.add(time)

    samples = np.sort(times[is_sample[rows]])
    for time, dose in repeated:
        # The sum of the intervals may miss a sample's time by a rounding error.
        first, last = samples.searchsorted([time - instant / 2, time + instant / 2])
        after = float(samples[last - 1]) + instant if last > first else time
        doses.append(Dose(after, dose.state, dose.amount, dose.duration))
    return doses, times[is_sample[rows]]
