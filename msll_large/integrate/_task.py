"""What a flow is asked to integrate, and what it gives back."""

from typing import NamedTuple

import numpy as np

from msll_large._typing import Array, Indices
from msll_large.expm._backends import Backend
from msll_large.integrate._jump import Jump
from msll_large.integrate._outcome import LocalErrors, Work

_NO_INDICES, _NO_ROWS = np.zeros(0, np.int64), np.zeros((0, 0))


class Method(NamedTuple):
    backend: str | Backend  # as `resolve_backend` returns it
    scheme: str
    threads: int


class Task(NamedTuple):
    """What to integrate. In `start`, `seeds` and `jumps`, column 0 belongs to the state itself.

    `start` and `seeds` must not be changed later: a flow that sees them again reuses its copies.
    """

    mode: int  # how each interval starts; see _sweep
    p: Array
    nodes: Array  # (intervals, d)
    start: Array  # (d, columns): the derivatives of the state where an interval starts anew
    seeds: Array  # (parameters, columns): the derivatives of p
    jump_states: Indices = _NO_INDICES
    jumps: Array = _NO_ROWS  # (jumps, columns): each is added to its state's row
    nudged: Indices = _NO_INDICES  # states that are set to `targets` at each sample, unless NaN
    targets: Array = _NO_ROWS

    def without_derivatives(self) -> "Task":
        jumps = np.zeros_like(self.jumps)
        jumps[:, :1] = self.jumps[:, :1]
        return self._replace(
            start=np.zeros_like(self.start), seeds=np.zeros_like(self.seeds), jumps=jumps
        )


class Path(NamedTuple):
    """Values in column 0, and derivatives after it."""

    samples: Array  # (samples, outputs, columns)
    kept: Array  # (kept, d, columns)
    ends: Array  # (intervals, d, columns)
    # For each step: its last time, then the states at its middle and at its end. Empty unless
    # there was room for all.
    steps: Array
    work: Work
    local_errors: LocalErrors
    crossings: tuple[Jump, ...] = ()  # only with `steps`
