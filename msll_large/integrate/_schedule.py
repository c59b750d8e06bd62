"""The stops of an integration, and what happens at each.

No step crosses a stop, unless that is a sample and nothing else.
"""

from typing import NamedTuple

import numpy as np

from msll_large._typing import Array, Indices

NO_TIMES = np.zeros(0)
_INWARD = np.array([1.0, -1.0])


class Schedule(NamedTuple):
    times: Array
    edges: Indices  # the stops at which intervals start, then the last stop
    # For each stop: the sample and the kept block that it fills (or -1), the stretch that
    # follows it, the end of its jumps, and the first stop from it on that is more than a sample.
    # A stretch is the time between two breakpoints.
    events: Indices
    stretches: Array  # the first and last time at which the model may be called in each
    input_indices: Indices  # the entries of p that change from stretch to stretch
    input_values: Array  # (stretches, inputs)
    samples: int
    kept: int


SAMPLE, KEPT, STRETCH, JUMPS, BARRIER = range(5)


def stretch_starts(start: float, end: float, breakpoints: Array) -> Array:
    inner = breakpoints[(breakpoints > start) & (breakpoints < end)]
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
    events = np.full((len(times), 5), -1)
    events[:, BARRIER] = times.searchsorted(barriers[barriers.searchsorted(times)])
    events[times.searchsorted(samples), SAMPLE] = np.arange(len(samples))
    events[times.searchsorted(kept), KEPT] = np.arange(len(kept))
    events[:, STRETCH] = starts.searchsorted(times, "right") - 1
    events[:, JUMPS] = jumps.searchsorted(times, "right")
    stretches = np.empty((len(starts), 2))
    stretches[:, 0], stretches[:-1, 1], stretches[-1, 1] = starts, starts[1:], end
    lengths = stretches[:, 1:] - stretches[:, :1]
    stretches += _INWARD * np.minimum(2e-15 * np.abs(stretches) + 1e-100, 0.25 * lengths)
    indices, values = inputs or (np.zeros(0, np.int64), np.zeros((len(starts), 0)))
    edges = times.searchsorted(np.concatenate([nodes, [end]]))
    return Schedule(times, edges, events, stretches, indices, values, len(samples), len(kept))
