"""Where the nodes go."""

import numpy as np

from msll_large._policy import Policy
from msll_large._typing import Array, Indices
from msll_large.problem._setup import Intervals
from msll_large.shooting._shot import Mesh, Shot

_NEAR_MIDDLE = 0.4  # of an interval's length


def is_single(intervals: Intervals) -> bool:
    return isinstance(intervals, int | np.integer) and int(intervals) == 1


def interval_count(policy: Policy, shot: Shot, intervals: Intervals, simulated: bool) -> int:
    """For "auto", a first number that may be refined: each interval needs data to hold its node.

    Nodes that are `simulated` gain nothing from being many.
    """
    if not isinstance(intervals, str):
        return int(intervals) if isinstance(intervals, int | np.integer) else len(intervals)
    count = max(1, len(shot.data.times) // policy.samples_per_interval)
    return min(count, policy.simulated_intervals) if simulated else count


def first_mesh(policy: Policy, shot: Shot, intervals: Intervals, simulated: bool) -> Mesh:
    if not np.ndim(intervals):
        return shot.mesh(_spread(shot, interval_count(policy, shot, intervals, simulated)))
    given, start = np.asarray(intervals, float), shot.experiment.t0
    return shot.mesh(np.concatenate([[start], given[(given > start) & (given < shot.end)]]))


def single_interval(shot: Shot) -> Mesh:
    return shot.mesh(np.array([shot.experiment.t0]))


def _spread(shot: Shot, count: int) -> Array:
    """Sample times, halfway between equal numbers of samples and equal spans of time apart."""
    start, end, times = shot.experiment.t0, shot.end, shot.data.times
    candidates = np.concatenate([[start], times[(times > start) & (times < end)], [end]])
    if count >= len(candidates):
        return np.unique(np.linspace(start, end, count + 1)[:-1])
    positions, nodes = np.arange(len(candidates)), np.arange(count)
    progress = positions / positions[-1] + (candidates - start) / (end - start or 1.0)
    places = np.rint(np.interp(2 * nodes / count, progress, positions)).astype(int)
    skipped = np.minimum(np.maximum.accumulate(places - nodes), positions[-1] - count)
    return candidates[skipped + nodes]  # no two are the same


def midpoints(shot: Shot, mesh: Mesh, intervals: Indices) -> Array:
    """A new node in each of the intervals, at a sample time if one is near the middle."""
    edges, times = mesh.edges, shot.data.times
    left, right = edges[intervals], edges[intervals + 1]
    middle = 0.5 * (left + right)
    nearest = times[np.rint(np.interp(middle, times, np.arange(len(times)))).astype(int)]
    chosen = np.where(np.abs(nearest - middle) < _NEAR_MIDDLE * (right - left), nearest, middle)
    return chosen[(chosen > left) & (chosen < right)]
