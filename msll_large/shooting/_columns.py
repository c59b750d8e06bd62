"""The derivatives that a sweep integrates, and leaving out those that stay zero."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from msll_large._native.lanes import padded
from msll_large._typing import Array, Mask
from msll_large.integrate.flow import Path, Task

NO_COLUMNS = slice(0, 0)


class Columns(NamedTuple):
    """Which derivatives a sweep integrates beside the state, which is in column 0.

    An experiment's *variables* are its searched parameters, and then its free initial states.
    """

    mode: int  # how each interval starts; see Task
    start: Array  # (d, width): the derivatives of the state at that start
    directions: Array  # (searched parameters, width): those of the parameters
    seeds: Array  # the same for all of p, if none is searched on a log scale
    by_gaps: slice = NO_COLUMNS  # what closing the gaps so far would do
    by_node: slice = NO_COLUMNS  # by the node of the interval
    by_variables: slice = NO_COLUMNS  # by the first so many variables
    recorded_steps: int = 0  # the most steps that a sweep keeps; see Path
    pulls_origin: bool = False  # whether the transposed derivatives of x0 will do
    scheme: str = ""  # in place of the one that the user chose

    @property
    def width(self) -> int:
        return self.start.shape[1]

    @property
    def has_node(self) -> bool:
        return self.by_node != NO_COLUMNS


def run_narrowed(run: Callable[[Task], Path], columns: Columns, task: Task, acting: Mask) -> Path:
    """`run` on only the columns that start from something, or are of `acting` parameters."""
    moves = np.asarray(task.start.any(axis=0) | task.seeds[acting].any(axis=0))
    moves[0] = moves[columns.by_gaps] = True
    if len(task.jumps):
        moves |= task.jumps.any(axis=0)
    kept = np.argsort(~moves, kind="stable")[: padded(int(moves.sum()))]
    start, seeds = (np.ascontiguousarray(each[:, kept]) for each in (task.start, task.seeds))
    jumps = np.ascontiguousarray(task.jumps[:, kept]) if len(task.jumps) else task.jumps
    path = run(task._replace(start=start, seeds=seeds, jumps=jumps))
    wide = [np.zeros((*each.shape[:2], columns.width)) for each in path[:3]]
    for whole, part in zip(wide, path[:3], strict=True):
        whole[..., kept] = part
    return path._replace(samples=wide[0], kept=wide[1], ends=wide[2])
