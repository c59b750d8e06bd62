"""The linearised problem of one iteration, and what a damping strategy does with it."""

import math
from typing import NamedTuple, Protocol

import numpy as np

from msll_large._typing import Array
from msll_large.linalg._vectors import squared
from msll_large.optimize._interfaces import Linearization, P, Point, Problem, Step
from msll_large.optimize._iterate import Iterate
from msll_large.optimize._region import Scales
from msll_large.optimize._settings import Settings


class Subproblem(NamedTuple):
    settings: Settings
    point: Point
    noise: float  # see Settings.noise
    gap_weights: Array | None  # None for exact continuity
    is_final: bool  # False in a relaxed stage, where the constraints are left out
    linearization: Linearization
    scales: Scales

    def solve(
        self,
        scales: Array,
        damping: Array | None = None,
        radius: float = math.inf,
        room: Array | None = None,
    ) -> Step:
        """The step within `radius` scales, and the bounds, when du also costs (damping du)^2."""
        settings, least = self.settings, self.scales.least_damping
        return self.linearization.step(
            least if damping is None else np.hypot(least, damping),
            scales,
            radius,
            settings.bounds - self.point.u if room is None else room,
            settings.policy.linear_precision * settings.tol * self.noise,
        )

    def undamped_step(self) -> Step:
        return self.solve(self.scales.natural)

    def length(self, step: Step) -> float:
        return math.sqrt(step.curvature) / self.noise

    def in_data_units(self, shortfalls: Array) -> Array:
        return shortfalls / self.linearization.constraint_units(self.scales.natural)

    def violation(self, shortfalls: Array | None) -> float:
        """How far the constraints are from being met, in errors of the data."""
        return 0.0 if shortfalls is None else math.sqrt(squared(self.in_data_units(shortfalls)))


def linearized(
    problem: Problem[P],
    settings: Settings,
    iterate: Iterate[P],
    gap_weights: Array | None,
    node_damping: float,
    is_final: bool,
) -> tuple[Iterate[P], Subproblem]:
    """The subproblem at an iterate, and the iterate with its scales brought up to date."""
    point = iterate.point
    noise = settings.noise(point)
    linearization = problem.linearize(point, gap_weights, node_damping, is_final)
    region, scales = iterate.region.rescaled(settings, point, linearization, noise)
    subproblem = Subproblem(settings, point, noise, gap_weights, is_final, linearization, scales)
    return iterate._replace(region=region), subproblem


class Taken(NamedTuple):
    """A step that was accepted."""

    step: Step
    fraction: float
    length: float
    predicted_reduction: float
    actual_reduction: float


class Refused(NamedTuple):
    """No step gains anything."""

    subproblem: Subproblem
    is_final: bool  # whether more accuracy or a fresh trust region could not help either


class Damping(Protocol[P]):
    """A strategy that keeps steps short enough for the linearisation to hold."""

    def propose(
        self, iterate: Iterate[P], gap_weights: Array | None, is_final: bool
    ) -> tuple[Iterate[P], Subproblem, Step]: ...

    def take(
        self, iterate: Iterate[P], subproblem: Subproblem, step: Step
    ) -> tuple[Iterate[P], Taken | Refused]:
        """Move by the step, or by a shorter one."""
