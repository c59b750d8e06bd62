"""The merit function by which a trial step is judged.

It is the cost, with the gaps among the residuals if they have weights, plus v (penalty + v) for
the violation v of the constraints and of exact continuity. With a large enough penalty its
minimum is the constrained one.
"""

import math
from typing import NamedTuple

import numpy as np

from msll_large._policy import Policy
from msll_large._typing import Array
from msll_large.linalg._vectors import dot
from msll_large.optimize._interfaces import Point, Step
from msll_large.optimize._subproblem import Subproblem

_ROUNDOFF = 1e-13  # of a sum of squares


class Prediction(NamedTuple):
    """The reductions that the linearised problem predicts."""

    cost: float
    merit: float
    penalty: float  # about the least that makes the step a descent


class Merit:
    """For trials along one step from the subproblem's point."""

    def __init__(self, subproblem: Subproblem, step: Step) -> None:
        self._subproblem, self._step = subproblem, step
        self._gap_units: Array | None = None
        if subproblem.gap_weights is None and subproblem.point.gap_count:
            self._gap_units = _gap_units_after(subproblem.point, step)
        #: That of the point.
        self.violation = self._violation_at(subproblem.point)

    def _violation_at(self, point: Point) -> float:
        """How far constraints and exact gaps are from being met, in errors of the data."""
        subproblem, settings = self._subproblem, self._subproblem.settings
        if not subproblem.is_final:
            return 0.0
        squares = subproblem.violation(point.shortfalls) ** 2
        if self._gap_units is not None:
            gaps = dot(point.gap_squares, self._gap_units**2)
            squares += gaps * settings.policy.gap_merit * settings.data_count / point.gap_count
        return math.sqrt(squares)

    def predict(self, fraction: float, penalty: float) -> Prediction:
        step, before = self._step, self.violation
        mended = fraction * (before - min(self._subproblem.violation(step.shortfalls), before))
        cost = -fraction * (2 * step.slope + fraction * step.curvature)
        if mended > 0:
            needed = (0.5 * fraction * step.curvature - cost) / mended - (2 * before - mended)
            penalty = max(2 * needed, 0.5 * penalty, 0.0)
        return Prediction(cost, cost + mended * (penalty + 2 * before - mended), penalty)

    def reduction(self, trial: Point, penalty: float) -> float:
        point, weights = self._subproblem.point, self._subproblem.gap_weights
        before, after = self.violation, self._violation_at(trial)
        reduction = point.cost - trial.cost + (before - after) * (penalty + before + after)
        if weights is not None:
            reduction += dot(point.gap_squares - trial.gap_squares, weights * weights)
        return reduction

    @property
    def error(self) -> float:
        """By how much the integration's error may change the cost."""
        point, noise = self._subproblem.point, self._subproblem.noise
        return 2 * noise * point.rtol * point.data_norm + _ROUNDOFF * abs(point.cost)


def _gap_units_after(point: Point, step: Step) -> Array:
    """A state that the step awakens has a new size, against which its gaps are to count."""
    sizes, moves = point.node_sizes, np.abs(np.concatenate(step.nodes)).max(axis=0)
    return point.gap_units * sizes / np.maximum(sizes, np.minimum(moves, sizes.max()))


class StepQuality(NamedTuple):
    actual_reduction: float
    predicted_reduction: float
    #: What the actual reduction may fall short by, where it is lost in the integration's error.
    allowance: float

    def is_acceptable(self, policy: Policy) -> bool:
        least = policy.acceptable_ratio * self.predicted_reduction - self.allowance
        return self.actual_reduction > least

    def is_poor(self, policy: Policy) -> bool:
        return self.actual_reduction < policy.fair_ratio * self.predicted_reduction

    def is_good(self, policy: Policy) -> bool:
        well_predicted = self.actual_reduction > policy.good_ratio * self.predicted_reduction
        return well_predicted or self.allowance > 0
