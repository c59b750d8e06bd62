"""How far a step may go: the unknowns' scales, a trust radius, and Levenberg-Marquardt damping.

A direct solver finds the damping that fits the radius cheaply, so with exact continuity the
radius rules. Where the nodes are damped too, or the solver is iterative, each value of the
damping costs a new solve, and it is adapted itself.
"""

import math
from typing import NamedTuple

import numpy as np

from msll_large._native.jit import kernel
from msll_large._typing import Array, Mask
from msll_large.optimize._interfaces import Linearization, Point, Step
from msll_large.optimize._settings import Settings

_SCALE_DECAY = 0.3  # the least share of a scale that is left after an iteration
_TELLING_SHARE = 0.1  # of the misfit; a change that moves the residuals so much matters
_NEXT_TO_ZERO = 1e-4  # of an unknown's natural scale
_HUGE = 1e150
# A step of one scale costs at least these shares of the noise, on a linear and on a log scale. On
# a log scale there is next to no cost, as a faint slope is what leads off a plateau.
_LINEAR_RESISTANCE, _LOG_RESISTANCE = 1e-2, 1e-10
_LEAST_DAMPING = 1e-12


class Scales(NamedTuple):
    natural: Array  # as the scales would be if no step had failed
    least_damping: Array  # keeps still what the data cannot tell


class Region(NamedTuple):
    damping: float  # the cost of a step of one scale, as a share of the sum of squares
    radius: float = 0.0  # in scales; 0 until the first step
    penalty: float = 0.0  # on the violation, in the merit function
    scales: Array | None = None
    scale_limits: Array | None = None
    simulates: bool = False  # whether the nodes now follow from a simulation at every step
    nonlinearity: float = math.inf  # the paper's w; see _natural
    crawls: int = 0  # natural steps of the least fraction, since a longer one from a feasible point
    curvature: Array | None = None  # what Gauss-Newton leaves out; see _secant
    # The latest step, the gradient before it and the change expected of that, to be learnt from.
    secant: Array | None = None

    def rescaled(
        self, settings: Settings, point: Point, linearization: Linearization, noise: float
    ) -> tuple["Region", Scales]:
        """An unknown's scale is its size. If it is too small to matter yet, its scale is the change
        that would, as far as failed steps have not limited that.
        """
        u, policy = point.u, settings.policy
        scales = np.abs(u) if self.scales is None else self.scales.copy()
        limits = np.full(len(u), np.inf) if self.scale_limits is None else self.scale_limits
        found = Scales(np.empty(len(u)), np.empty(len(u)))
        _rescale(
            u, linearization.norms, settings.is_log, math.sqrt(point.squares) + noise,
            policy.max_effect * point.data_norm, policy.rank_threshold, noise, limits, scales,
            *found,
        )  # fmt: skip
        if linearization.least_scales is not None:
            scales = np.maximum(scales, linearization.least_scales)
        return self._replace(scales=scales, scale_limits=limits), found

    def after_good_step(self, step: Step, first_try: bool) -> "Region":
        growth, relief = (2.0, 0.1) if first_try else (1.5, 0.3)
        return self._replace(
            radius=max(self.radius, growth * step.scaled_norm),
            damping=relief * self.damping,
            scale_limits=None if self.scale_limits is None else 3 * self.scale_limits,
        )

    def after_poor_step(self, step: Step, squares: float) -> "Region":
        return self._shrunk(step, squares, radius_share=0.5, damping_share=0.3)

    def after_failed_step(self, step: Step, point: Point, is_log: Mask) -> "Region":
        """The scales that exceed their unknowns are distrusted too."""
        assert self.scales is not None
        limits = np.maximum(np.abs(point.u), 0.1 * self.scales)
        shrunk = self._shrunk(step, point.squares, radius_share=0.25, damping_share=1.0)
        return shrunk._replace(scale_limits=limits, scales=np.where(is_log, 1.0, limits))

    def restarted(self, radius: float, most_damping: float) -> "Region":
        damping = min(self.damping, most_damping)
        return self._replace(radius=radius, damping=damping, curvature=None, secant=None)

    def _shrunk(
        self, step: Step, squares: float, radius_share: float, damping_share: float
    ) -> "Region":
        """The damping rises to a share of that which would halve the step: at least threefold,
        and at most about a thousandfold.
        """
        halving = step.curvature / (step.scaled_norm**2 * squares + 1e-300)
        wanted = min(damping_share * halving, 1e3 * self.damping + 1e-4)
        return self._replace(
            radius=radius_share * step.scaled_norm or self.radius,
            damping=max(3 * self.damping, wanted, _LEAST_DAMPING),
        )


@kernel
def _rescale(
    u: Array, norms: Array, is_log: Mask, misfit: float, max_effect: float, rank_threshold: float,
    noise: float, limits: Array, scales: Array, natural: Array, least_damping: Array,
) -> None:  # fmt: skip
    for j in range(len(u)):
        size = max(abs(u[j]), _SCALE_DECAY * min(scales[j], limits[j]))
        telling = _TELLING_SHARE * misfit / norms[j]
        natural[j] = max(size, telling if telling < _HUGE else 0.0) or 1.0
        # One that matters little may also be saturating, and would run off to infinity.
        next_to_zero = abs(u[j]) < min(_NEXT_TO_ZERO * natural[j], 1.0)
        ceiling = np.inf if next_to_zero else 2 * size
        scales[j] = max(size, min(natural[j], limits[j], ceiling)) or 1.0
        if is_log[j]:
            natural[j] = scales[j] = 1.0
        resistance = _LOG_RESISTANCE if is_log[j] else _LINEAR_RESISTANCE
        unresolved = rank_threshold * min(norms[j], max_effect / natural[j])
        least_damping[j] = max(unresolved, resistance * noise / natural[j])
