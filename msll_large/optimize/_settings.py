"""What stays fixed during a search, and the measures of progress that follow from it.

Lengths are statistical: a step of length 1 moves the fitted values by one standard deviation of
the noise, in norm, and so moves no estimate by more than its standard error.
"""

import math
from typing import NamedTuple

from msll_large._policy import Policy
from msll_large._typing import Array, Mask
from msll_large.optimize._interfaces import Point, Precision


class Settings(NamedTuple):
    policy: Policy
    start: Array
    bounds: Array  # (2, unknowns)
    is_log: Mask  # the unknowns that are logarithms
    is_signed: Mask  # those, such as rates, whose change of sign changes the problem's nature
    relaxation: tuple[float, ...]  # the gaps' weight in each relaxed stage; may be empty
    final_gap_weights: Array | None  # None for exact continuity
    verifies: bool  # whether to check what the integration's error does to the estimates
    natural: bool  # whether to damp as the paper does
    tol: float
    max_iter: int
    given_rtol: float | None
    tightest_rtol: float
    data_count: int
    freedom: float  # what the sum of squares is divided by, for the variance of the noise
    least_noise: float

    def noise(self, point: Point) -> float:
        """The standardised errors' deviation at a point; never under what can be resolved."""
        error = self.policy.global_error * (self.given_rtol or self.tightest_rtol)
        resolution = min(error / self.tol, self.policy.coarsest_resolution)
        return max(
            math.sqrt(point.squares / self.freedom), resolution * point.data_norm, self.least_noise
        )

    def final_rtol(self, point: Point, precision: Precision) -> float:
        """A tolerance at which the integration's error is well inside the statistical one."""
        if self.given_rtol:
            return self.given_rtol
        policy = self.policy
        rtol = policy.error_per_sigma * self.noise(point) / point.data_norm
        return max(min(rtol, policy.loosest_final_rtol) * precision.tightening, self.tightest_rtol)

    def is_accurate(self, point: Point, precision: Precision) -> bool:
        return point.rtol <= self.policy.final_rtol_slack * self.final_rtol(point, precision)

    def spurious_length(self, point: Point) -> float:
        """The length of the steps, up to 1, that a loose rtol of the user's causes by itself."""
        error = self.policy.global_error * (self.given_rtol or 0.0) * point.data_norm
        return min(error / self.noise(point), 1.0)

    def negligible_reduction(self, point: Point) -> float:
        factor, ceiling = self.policy.negligible_reduction
        return min(factor * self.tol**2, ceiling) * self.noise(point) ** 2
