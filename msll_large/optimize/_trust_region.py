"""The default damping: steps within a trust region, judged by a merit function."""

from __future__ import annotations  # or those of `attempt` are evaluated at each trial

import math
from typing import Generic, cast

import numpy as np

from msll_large._typing import Array
from msll_large.optimize import _secant
from msll_large.optimize._interfaces import DirectModel, P, Problem, Step
from msll_large.optimize._iterate import Iterate
from msll_large.optimize._merit import Merit, Prediction, StepQuality
from msll_large.optimize._region import Region
from msll_large.optimize._settings import Settings
from msll_large.optimize._subproblem import Refused, Subproblem, Taken, linearized

_FALL_SLACK = 1.1  # as a solver's, in meeting a radius
_ROUNDOFF_REDUCTION = 1e-12  # of the noise's variance
_LEAST_REDUCTION = 1e-3  # of a negligible one; no shorter step is tried for less
_INCOMPARABLE = 100.0  # times the cost's error: a rise that a change of tolerance may explain
_COST_SHARE = 0.9  # of a predicted reduction; with less, the step is mainly one that closes gaps
_SMALL_VIOLATION = 0.01  # of the noise
_LARGE_VIOLATION = 0.1  # of a step's length
_FAILURES_BEFORE_SIMULATING = 2


class TrustRegion(Generic[P]):
    def __init__(self, problem: Problem[P], settings: Settings) -> None:
        self._problem, self._settings, self._policy = problem, settings, settings.policy
        self._longest_step = settings.policy.longest_log_step if settings.is_log.any() else math.inf

    def propose(
        self, iterate: Iterate[P], gap_weights: Array | None, is_final: bool
    ) -> tuple[Iterate[P], Subproblem, Step]:
        damping = _node_damping(iterate, gap_weights)
        iterate, subproblem = linearized(
            self._problem, self._settings, iterate, gap_weights, damping, is_final
        )
        if iterate.region.secant is not None and (model := _direct_model(subproblem)):
            iterate = iterate._replace(region=_secant.learnt(iterate.region, model))
        return self._solve(iterate, subproblem)

    def _propose_again(
        self, iterate: Iterate[P], subproblem: Subproblem
    ) -> tuple[Iterate[P], Subproblem, Step]:
        """After a failed trial, with as much of the subproblem as still holds."""
        weights, is_final = subproblem.gap_weights, subproblem.is_final
        if iterate.point is not subproblem.point:
            return self.propose(iterate, weights, is_final)
        if weights is not None:
            damping = _node_damping(iterate, weights)
            linearization = self._problem.linearize(iterate.point, weights, damping, is_final)
            subproblem = subproblem._replace(linearization=linearization)
        return self._solve(iterate, subproblem)

    def _solve(
        self, iterate: Iterate[P], subproblem: Subproblem
    ) -> tuple[Iterate[P], Subproblem, Step]:
        region, point = iterate.region, iterate.point
        assert region.scales is not None
        if (model := _direct_model(subproblem)) is None:
            return iterate, subproblem, self._damped_step(region, subproblem)
        radius = min(region.radius or self._first_radius(iterate), self._longest_step)
        if radius != region.radius:
            iterate = iterate._replace(region=region._replace(radius=radius))
        steering = subproblem
        if region.curvature is not None:
            steering = subproblem._replace(linearization=_secant.curved(region, model))
        step = steering.solve(region.scales, None, radius)
        if (
            point.shortfalls is None
            and (room := self._room_keeping_signs(point.u, step)) is not None
        ):
            step = steering.solve(region.scales, None, radius, room)._replace(restricted=True)
        elif steering is not subproblem:
            step = step._replace(restricted=True)
        return iterate, subproblem, step

    def _first_radius(self, iterate: Iterate[P]) -> float:
        radius = math.sqrt(1 + (~self._settings.is_log).sum())
        near_optimum = iterate.stage.number > self._policy.usual_stage
        return self._policy.near_radius * radius if near_optimum else radius

    def _damped_step(self, region: Region, subproblem: Subproblem) -> Step:
        """Levenberg and Marquardt's step."""
        scales, point, longest_fall = region.scales, subproblem.point, self._policy.longest_fall
        assert scales is not None
        damping = math.sqrt(region.damping * point.squares) / scales
        step = subproblem.solve(scales, damping, self._longest_step / 2)
        if subproblem.is_final or not subproblem.linearization.honours_radius:
            return step
        # Far beyond zero a rate makes the model unstable, and the trial costly and misleading.
        rises = np.sign(point.u) * step.u / scales
        fall = -np.minimum.reduce(rises, initial=0.0, where=self._settings.is_signed)
        if fall > _FALL_SLACK * longest_fall:
            return subproblem.solve(scales, damping, step.scaled_norm * longest_fall / fall)
        return step

    def _room_keeping_signs(self, u: Array, step: Step) -> Array | None:
        """A negative rate or diffusivity makes a large trial very costly, and seldom better. So a
        parameter changes its sign only once it has come close to zero. None if the step does so.
        """
        settings, toward_zero = self._settings, -self._policy.most_shrinking * u
        falls = step.u * toward_zero > toward_zero**2
        if not falls.any():
            return None
        far = (u * settings.start > self._policy.near_zero * settings.start**2) & settings.is_signed
        if not (falls & far).any():
            return None
        room = settings.bounds - u
        room[0] = np.where(far & (u > 0), np.maximum(room[0], toward_zero), room[0])
        room[1] = np.where(far & (u < 0), np.minimum(room[1], toward_zero), room[1])
        return room

    def take(
        self, iterate: Iterate[P], subproblem: Subproblem, step: Step
    ) -> tuple[Iterate[P], Taken | Refused]:
        policy, fraction = self._policy, 1.0
        for failures in range(policy.max_trials):
            merit = Merit(subproblem, step)
            prediction = merit.predict(fraction, iterate.region.penalty)
            region = iterate.region._replace(penalty=prediction.penalty)
            trial, quality = self._try(
                iterate, subproblem, step, fraction, merit, prediction, failures
            )
            if trial is not None and quality.is_acceptable(policy):
                region = self._adapted(region, subproblem, step, quality, first_try=not failures)
                length = fraction * subproblem.length(step)
                region = self._learning(region, subproblem, trial, quality)
                taken = Taken(step, fraction, length, prediction.merit, quality.actual_reduction)
                return iterate._replace(point=trial, region=region), taken

            point = iterate.point
            tolerance_fell = iterate.precision.rtol < 0.5 * point.rtol
            if tolerance_fell and quality.actual_reduction > -_INCOMPARABLE * merit.error:
                point = self._again(iterate, step, simulate=False)
            elif failures == _FAILURES_BEFORE_SIMULATING and self._may_simulate(
                iterate, subproblem, merit
            ):
                region = region.after_poor_step(step, point.squares)
                point = self._again(iterate, step, simulate=True)
                region = region._replace(simulates=point is not iterate.point)
                fraction = 1.0
            elif self._is_exhausted(subproblem, prediction, fraction):
                iterate = iterate._replace(region=region)
                break
            else:
                region = region.after_failed_step(step, point, self._settings.is_log)
                if _gaps_are_to_blame(subproblem, step, merit, prediction, failures):
                    fraction *= 0.5
            iterate = iterate._replace(point=point, region=region)
            iterate, subproblem, step = self._propose_again(iterate, subproblem)
        violation = Merit(subproblem, step).violation
        return iterate, Refused(
            subproblem, violation > policy.hopeless_violation * subproblem.noise
        )

    def _try(
        self,
        iterate: Iterate[P],
        subproblem: Subproblem,
        step: Step,
        fraction: float,
        merit: Merit,
        prediction: Prediction,
        failures: int,
    ) -> tuple[P | None, StepQuality]:
        """The point after a fraction of the step, and how well that was predicted."""
        problem, policy, length = self._problem, self._policy, subproblem.length(step)

        def attempt(simulate: bool) -> tuple[P | None, float]:
            trial = problem.move(iterate.point, step, fraction, iterate.precision, simulate)
            if trial is None or self._hides_instability(subproblem, trial):
                return trial, -math.inf
            return trial, merit.reduction(trial, prediction.penalty)

        # Near the optimum of a stable system, a plain simulation closes the gaps exactly.
        near = not failures and max(length, merit.violation / subproblem.noise) < policy.near_length
        trial, reduction = attempt(
            problem.simulation_is_free and (iterate.region.simulates or near)
        )
        falls_short = trial is not None and reduction < policy.good_ratio * prediction.merit
        if falls_short and self._is_held_back_by_gaps(iterate, subproblem, step, merit):
            corrected, corrected_reduction = attempt(simulate=True)
            if corrected_reduction > reduction:
                trial, reduction = corrected, corrected_reduction

        # A reduction that is lost in the integration's error is trusted while steps shrink fast.
        shrinking = length < max(0.5 * iterate.progress.last_length, self._settings.tol)
        trusted = prediction.merit < merit.error and shrinking and not failures
        return trial, StepQuality(reduction, prediction.merit, merit.error if trusted else 0.0)

    def _adapted(
        self,
        region: Region,
        subproblem: Subproblem,
        step: Step,
        quality: StepQuality,
        first_try: bool,
    ) -> Region:
        in_roundoff = quality.predicted_reduction < _ROUNDOFF_REDUCTION * subproblem.noise**2
        if in_roundoff or quality.is_good(self._policy):
            return region.after_good_step(step, first_try)
        if quality.is_poor(self._policy):
            return region.after_poor_step(step, subproblem.point.squares)
        return region

    def _learning(
        self, region: Region, subproblem: Subproblem, trial: P, quality: StepQuality
    ) -> Region:
        """Gauss-Newton is left alone while it gains fast, and until it first mispredicts."""
        policy, point = self._policy, subproblem.point
        if quality.predicted_reduction > policy.slow_reduction * point.squares:
            return region._replace(curvature=None)
        model = _direct_model(subproblem)
        if model is None or (region.curvature is None and quality.is_good(policy)):
            return region
        return _secant.with_secant(region, model, trial.u - point.u)

    def _again(self, iterate: Iterate[P], step: Step, simulate: bool) -> P:
        """The iterate's point at the present tolerance, so that trials can be compared with it."""
        again = self._problem.move(iterate.point, step, 0.0, iterate.precision, simulate)
        return iterate.point if again is None else again

    def _hides_instability(self, subproblem: Subproblem, trial: P) -> bool:
        """Modest gaps may hide an instability that closing them would set off."""
        limit = self._policy.hidden_instability * subproblem.point.squares + subproblem.noise**2
        return not self._problem.gap_effect(trial) < limit

    def _is_held_back_by_gaps(
        self, iterate: Iterate[P], subproblem: Subproblem, step: Step, merit: Merit
    ) -> bool:
        """Along a bent valley, steps are held back by the gaps that they open. If the system is
        stable, a simulation closes those: a correction of second order.
        """
        point = iterate.point
        if subproblem.gap_weights is not None or not point.gap_count or not step.restricted:
            return False
        crawling = iterate.progress.last_length < self._policy.crawling_length
        continuous = merit.violation < _SMALL_VIOLATION * subproblem.noise
        return (crawling or continuous) and self._problem.is_stable(point)

    def _may_simulate(self, iterate: Iterate[P], subproblem: Subproblem, merit: Merit) -> bool:
        """Nodes that only linear steps have moved may be no states of the model at all."""
        untried = self._problem.simulation_is_free and not iterate.region.simulates
        return untried and merit.violation > subproblem.noise

    def _is_exhausted(
        self, subproblem: Subproblem, prediction: Prediction, fraction: float
    ) -> bool:
        least = _LEAST_REDUCTION * self._settings.negligible_reduction(subproblem.point)
        return not prediction.merit > least or fraction < self._policy.least_fraction


def _direct_model(subproblem: Subproblem) -> DirectModel | None:
    """The linearisation, if continuity is exact and the radius rules."""
    if subproblem.gap_weights is not None or not subproblem.linearization.honours_radius:
        return None
    return cast(DirectModel, subproblem.linearization)


def _node_damping(iterate: Iterate[P], gap_weights: Array | None) -> float:
    """The nodes are damped like the unknowns, unless continuity binds them."""
    return 0.0 if gap_weights is None else iterate.region.damping * iterate.point.squares


def _gaps_are_to_blame(
    subproblem: Subproblem, step: Step, merit: Merit, prediction: Prediction, failures: int
) -> bool:
    """A smaller radius shortens only the step of u. To close less of the gaps takes a fraction."""
    if prediction.cost < _COST_SHARE * prediction.merit:
        return True
    large = merit.violation > _LARGE_VIOLATION * subproblem.length(step) * subproblem.noise
    return large and failures > 1
