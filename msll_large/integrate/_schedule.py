"""The stops of an integration, and what happens at each: the one list of its events.

No step crosses a stop, unless that is a sample and nothing else. A *stretch* is the time between
two breakpoints. At a stop, in this order: the next stretch begins, jumps (doses) are added, and
samples are taken. At a node the jumps belong to the interval before, and the samples to the next.
"""

from typing import Any, NamedTuple

import numpy as np

from msll_large._typing import Array, Indices

NO_TIMES = np.zeros(0)
NONE = -1
STOP = np.dtype(
    [
        ("sample", "i8"),  # which one it fills, or NONE
        ("kept", "i8"),  # the same for the blocks that are kept
        ("stretch", "i8"),  # that which follows it
        ("first_jump", "i8"),
        ("end_jump", "i8"),
        ("barrier", "i8"),  # the first stop from it on that is more than a sample
    ]
)
Stops = Any  # an array of STOP

_INWARD = np.array([1.0, -1.0])
_FEW_ULPS = 2e-15


class Interval(NamedTuple):
    number: int
    start: float
    end: float


class Schedule(NamedTuple):
    times: Array
    stops: Stops
    edges: Indices  # the stops at which intervals start, and then the last stop
    stretches: Array  # the first and last time at which the model may be called in each
    input_indices: Indices  # the entries of p that change from stretch to stretch
    input_values: Array  # (stretches, inputs)
    samples: int
    kept: int

    def interval(self, number: int) -> Interval:
        start, end = self.times[self.edges[number : number + 2]].tolist()
        return Interval(number, start, end)

    def filled_by(self, intervals: range, field: str) -> Indices:
        """The samples, or the kept blocks, that those intervals fill."""
        is_last = intervals.stop == len(self.edges) - 1
        last = None if is_last else self.edges[intervals.stop]
        filled = self.stops[field][self.edges[intervals.start] : last]
        return filled[filled != NONE]


def stretch_starts(start: float, end: float, breakpoints: Array) -> Array:
    inner = breakpoints[(breakpoints > start) & (breakpoints <= end)]
    return np.concatenate([[start], np.unique(inner)]) if len(inner) else np.array([start])


def build_schedule(
    nodes: Array,
    end: float,
    starts: Array,
    samples: Array = NO_TIMES,
    kept: Array = NO_TIMES,
    jumps: Array = NO_TIMES,
    inputs: tuple[Indices, Array] | None = None,
) -> Schedule:
    """All times are sorted, and but for `jumps` distinct. `starts` is from `stretch_starts`."""
    barriers = np.concatenate([nodes, starts, kept, jumps, [end]])
    barriers.sort()
    times = np.unique(np.concatenate([barriers, samples]))
    stops = np.empty(len(times), STOP)
    stops["sample"] = stops["kept"] = NONE
    stops["sample"][times.searchsorted(samples)] = np.arange(len(samples))
    stops["kept"][times.searchsorted(kept)] = np.arange(len(kept))
    stops["stretch"] = starts.searchsorted(times, "right") - 1
    stops["first_jump"] = jumps.searchsorted(times)
    stops["end_jump"] = jumps.searchsorted(times, "right")
    stops["barrier"] = times.searchsorted(barriers[barriers.searchsorted(times)])

    stretches = np.empty((len(starts), 2))
    stretches[:, 0] = starts
    stretches[:-1, 1] = starts[1:]
    stretches[-1, 1] = end
    lengths = stretches[:, 1:] - stretches[:, :1]
    stretches += _INWARD * np.minimum(_FEW_ULPS * np.abs(stretches) + 1e-100, 0.25 * lengths)
    indices, values = inputs or (np.zeros(0, np.int64), np.zeros((len(starts), 0)))
    edges = times.searchsorted(np.concatenate([nodes, [end]]))
    return Schedule(times, stops, edges, stretches, indices, values, len(samples), len(kept))
