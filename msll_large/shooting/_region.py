"""How far a step may go: the unknowns' scales, a trust radius, and Levenberg-Marquardt damping.

A direct solver finds the damping that fits the radius cheaply, so with exact continuity the
radius rules. Where the nodes are damped too, or the solver is iterative, each value of the
damping costs a new solve, and it is adapted itself.
"""

import math
from dataclasses import dataclass

import numpy as np

from msll_large._native.jit import kernel
from msll_large._typing import Array, Mask

USUAL_STAGE = 2  # see _search.RELAXATION
FIRST_DAMPING = 1e-3
RANK_THRESHOLD = 1e-6
MAX_LOG_RADIUS = 8.0


@dataclass
class State:
    """What a search remembers beside its point: plain data, so that it can be stored."""

    attempt: int = 0
    stage: int = USUAL_STAGE
    stage_iterations: int = 0
    iterations: int = 0
    damping: float = FIRST_DAMPING  # the cost of a step of one scale, as a share of the squares
    radius: float = 0.0  # in scales; 0 until the first step
    penalty: float = 0.0
    rtol: float = 1e-3
    tightening: float = 1.0  # of the final rtol, after noise was seen in the steps
    fineness: float = 1.0  # the same for the sensitivities' tolerance
    last_length: float = math.inf
    last_promise: float = math.inf  # the gain predicted of the last step
    stalls: int = 0  # steps in a row that gained next to nothing
    ill_conditioned: bool = False
    continuous: bool = False  # whether nodes now follow from a simulation, as in single shooting
    relaxed_u: Array | None = None  # at the end of the first stage
    scales: Array | None = None
    scale_limits: Array | None = None


@kernel
def _rescale(
    u: Array, norms: Array, is_log: Mask, misfit: float, signal: float, variance: float,
    limits: Array, scales: Array, natural: Array, floor: Array,
) -> None:  # fmt: skip
    for j in range(len(u)):
        size = max(abs(u[j]), 0.3 * min(scales[j], limits[j]))
        telling = 0.1 * misfit / norms[j]
        natural[j] = max(size, telling if telling < 1e150 else 0.0) or 1.0
        # One that matters little may also be saturating, and would run off to infinity.
        next_to_zero = abs(u[j]) < min(1e-4 * natural[j], 1.0)
        scales[j] = (
            max(size, min(natural[j], limits[j], np.inf if next_to_zero else 2 * size)) or 1.0
        )
        if is_log[j]:
            natural[j] = scales[j] = 1.0
        least = RANK_THRESHOLD * min(norms[j], 100 * signal / natural[j])
        floor[j] = max(least, (1e-10 if is_log[j] else 1e-2) * math.sqrt(variance) / natural[j])


def rescale(
    state: State,
    u: Array,
    norms: Array,
    is_log: Mask,
    misfit: float,
    signal: float,
    variance: float,
) -> tuple[Array, Array]:
    """Update the scales; return them as they would be without limits, and the least damping.

    An unknown's scale is its size; or, if it is too small to matter yet, the change that would,
    as far as failed steps have not limited that. The least damping keeps still what the data
    cannot tell. On a log scale there is next to none, as a faint slope leads off a plateau.
    """
    if state.scales is None or state.scale_limits is None:
        state.scales, state.scale_limits = np.abs(u), np.full(len(u), np.inf)
    natural, floor = np.empty(len(u)), np.empty(len(u))
    _rescale(
        u, norms, is_log, misfit, signal, variance, state.scale_limits, state.scales, natural, floor
    )
    return natural, floor


def shrink(state: State, moved: float, halving: float, failed: bool) -> None:
    """After a poor step of `moved` scales, whose length the damping `halving` would halve."""
    state.radius = moved / (4.0 if failed else 2.0) or state.radius
    wanted = min(halving * (1.0 if failed else 0.3), 1e3 * state.damping + 1e-4)
    state.damping = max(3 * state.damping, wanted, 1e-12)


def limit_scales(state: State, u: Array, is_log: Mask) -> None:
    """After a failed step, distrust the scales that exceed their unknowns."""
    assert state.scales is not None
    state.scale_limits = np.maximum(np.abs(u), 0.1 * state.scales)
    state.scales = np.where(is_log, 1.0, state.scale_limits)


def widen(state: State, moved: float, after_failure: bool) -> None:
    state.radius = max(state.radius, (1.5 if after_failure else 2.0) * moved)
    state.damping *= 0.3 if after_failure else 0.1
    if state.scale_limits is not None:
        state.scale_limits *= 3
