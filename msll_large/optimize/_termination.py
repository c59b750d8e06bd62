"""When a search ends, and how."""

import math
from typing import Generic

import numpy as np

from msll_large._policy import Policy
from msll_large._typing import Array
from msll_large.optimize._interfaces import P, Point, Precision, Problem, Step
from msll_large.optimize._iterate import Ending, Evidence, Iterate, Move, Progress
from msll_large.optimize._settings import Settings
from msll_large.optimize._subproblem import Subproblem, Taken
from msll_large.optimize._verification import Verification

_SAME_LENGTH = 1.1


class Termination(Generic[P]):
    def __init__(self, problem: Problem[P], settings: Settings) -> None:
        self._problem, self._settings, self._policy = problem, settings, settings.policy
        self._verification = Verification(problem, settings)

    def has_stalled(self, iterate: Iterate[P]) -> bool:
        return iterate.progress.stalls >= self._policy.stalls

    def progress_after(self, iterate: Iterate[P], taken: Taken) -> Progress:
        """Small reductions are no stall if they grow (off a plateau) or fall fast (at the end)."""
        policy, before = self._policy, iterate.progress
        predicted, actual = taken.predicted_reduction, taken.actual_reduction
        sound = actual > policy.fair_ratio * predicted
        if actual >= self._settings.negligible_reduction(iterate.point) or (
            sound and predicted > before.last_prediction
        ):
            stalls = 0
        elif sound and predicted < policy.converging_reduction * before.last_prediction:
            stalls = before.stalls
        else:
            stalls = before.stalls + 1
        is_comparable = 0 < before.last_length < math.inf and not taken.step.restricted
        contraction = taken.length / before.last_length if is_comparable else math.inf
        return Progress(
            before.iterations + 1, taken.length, predicted, stalls, before.ever_met, contraction,
            before.gain + actual,
        )  # fmt: skip

    def review(self, iterate: Iterate[P], subproblem: Subproblem, step: Step) -> Iterate[P] | None:
        """None if the step is to be taken. Otherwise the last iterate, or the same one evaluated
        more accurately, or under a sharper cost.
        """
        is_short = subproblem.length(step) < self._policy.tested_length * self._settings.tol
        has_arrived = is_short or self.has_stalled(iterate)
        length = 0.0 if has_arrived else math.inf if step.restricted else subproblem.length(step)
        if (sharper := self._problem.sharpened(iterate.point, length)) is not None:
            progress = Progress(iterate.progress.iterations, ever_met=iterate.progress.ever_met)
            region = iterate.region.restarted(0.0, self._policy.warm_damping)
            return iterate._replace(
                point=sharper, region=region, progress=progress, evidence=Evidence()
            )
        decided = None
        if has_arrived:
            decided = self._test_convergence(iterate, subproblem, step)
        return decided or self._finish_linearly(iterate, subproblem, step)

    def give_up(self, iterate: Iterate[P], subproblem: Subproblem, status: str) -> Iterate[P]:
        """End as "stalled" or at "max_iter"; or as "infeasible", if constraints are the cause."""
        point, ever_met = iterate.point, iterate.progress.ever_met
        # A noise beyond the data's own size means only that the search has diverged.
        noise = min(subproblem.noise, point.data_norm)
        unmet = point.shortfalls
        if unmet is None or not subproblem.is_final or not subproblem.violation(unmet) > noise:
            return iterate.ended(Ending(status))
        if ever_met is not None and subproblem.violation(never := unmet * ~ever_met) > noise:
            unmet = never
        if status == "stalled" or iterate.progress.iterations >= self._policy.infeasible_iterations:
            status = "infeasible"
        return iterate.ended(Ending(status, unmet=self._worst(subproblem, unmet)))

    def _worst(self, subproblem: Subproblem, shortfalls: Array) -> Array:
        shares = np.abs(subproblem.in_data_units(shortfalls))
        return np.where(shares > self._policy.named_violation * shares.max(), shortfalls, 0.0)

    def _is_accurate(self, iterate: Iterate[P]) -> bool:
        return self._settings.is_accurate(iterate.point, iterate.precision)

    def _gaps_closed(self, point: P, slack: float) -> bool:
        allowed = self._settings.final_gap_weights is not None
        # A check may integrate far more finely than the estimates need the gaps closed.
        usual = min(
            self._settings.final_rtol(point, Precision(point.rtol)), Policy.loosest_final_rtol
        )
        return allowed or self._problem.gaps_closed(point, slack * max(usual / point.rtol, 1.0))

    def _test_convergence(
        self, iterate: Iterate[P], subproblem: Subproblem, step: Step
    ) -> Iterate[P] | None:
        """At an optimum the undamped step is short; or else steps have stopped gaining, and no
        unknown by itself has a slope. The second is for large residuals, whose curvature
        Gauss-Newton misjudges, and for optima at infinity.
        """
        point, stalled = iterate.point, self.has_stalled(iterate)
        if subproblem.gap_weights is not None:  # the nodes were damped
            linearization = self._problem.linearize(point, subproblem.gap_weights, 0.0, True)
            subproblem = subproblem._replace(linearization=linearization)
        was_damped = (
            subproblem.gap_weights is not None or not subproblem.linearization.honours_radius
        )
        if step.restricted or was_damped:
            step = subproblem.undamped_step()
        length, allowed = subproblem.length(step), self._settings.tol
        is_in_doubt = stalled and self._may_gain(iterate, subproblem, length)
        if stalled and length >= allowed:
            length, allowed = self._slope_length(subproblem), self._stalled_tol(subproblem)

        if self._is_accurate(iterate) and length < allowed and step.solved:
            violation = allowed * subproblem.noise
            if step.shortfalls is not None and subproblem.violation(step.shortfalls) > violation:
                unmet = self._worst(subproblem, step.shortfalls)
                return iterate.ended(Ending("infeasible", step=step, unmet=unmet))
            slack = self._policy.stalled_slack if stalled else 1.0
            if subproblem.violation(point.shortfalls) < violation and self._gaps_closed(
                point, slack
            ):
                verified = self._verified(iterate, subproblem, step)
                return self._resumed(iterate) if is_in_doubt and verified.ending else verified
        return self._after_stall(iterate, subproblem, step) if stalled else None

    def _may_gain(self, iterate: Iterate[P], subproblem: Subproblem, length: float) -> bool:
        """A trust region that has collapsed stalls a search along a narrow valley, where no single
        unknown has a slope either. So a stall stands only once a fresh region has gained nothing.
        """
        matters = max(self._policy.doubtful_length, self._settings.tol)
        return length > matters and iterate.progress.gain > (matters * subproblem.noise) ** 2

    def _resumed(self, iterate: Iterate[P]) -> Iterate[P]:
        policy = self._policy
        return iterate._replace(
            region=iterate.region.restarted(policy.radius_after_stall, policy.first_damping),
            progress=iterate.progress._replace(stalls=0, gain=0.0),
        )

    def _slope_length(self, subproblem: Subproblem) -> float:
        """The length of a step so damped that only each unknown's own slope counts."""
        scales, point = subproblem.scales.natural, subproblem.point
        cap = self._policy.max_effect * point.data_norm / scales
        damping = np.hypot(
            np.minimum(subproblem.linearization.norms, cap), subproblem.noise / scales
        )
        return subproblem.length(subproblem.solve(scales, damping))

    def _stalled_tol(self, subproblem: Subproblem) -> float:
        policy, settings, point = self._policy, self._settings, subproblem.point
        tol = max(
            policy.stalled_slack * settings.tol, policy.stalled_tol, settings.spurious_length(point)
        )
        error = policy.global_error * point.rtol * point.data_norm
        # Residuals that are only the integration's error have no true slope.
        return max(tol, error / subproblem.noise) if error**2 > point.squares else tol

    def _after_stall(self, iterate: Iterate[P], subproblem: Subproblem, step: Step) -> Iterate[P]:
        """Perhaps the integration's error is in the way: go on at a finer tolerance."""
        policy, accurate = self._policy, self._is_accurate(iterate)
        when_accurate, otherwise, least = policy.stall_tightening
        tightening = iterate.precision.tightening * (when_accurate if accurate else otherwise)
        precision = iterate.precision._replace(tightening=tightening)
        precision = precision._replace(rtol=self._settings.final_rtol(iterate.point, precision))
        point = None
        if tightening > least:
            point = self._problem.move(iterate.point, step, 0.0, precision, False)
        if point is None:
            return self.give_up(iterate, subproblem, "stalled")
        return iterate._replace(
            point=point,
            precision=precision,
            region=iterate.region.restarted(policy.radius_after_stall, policy.first_damping),
            progress=iterate.progress._replace(stalls=0 if accurate else policy.stalls),
        )

    def _verified(self, iterate: Iterate[P], subproblem: Subproblem, step: Step) -> Iterate[P]:
        """The end, if the integration is accurate enough; else the same point, more accurately."""
        verification = self._verification
        effects = verification.effects(iterate, subproblem)
        if not verification.accepts(effects):
            if (finer := verification.check(iterate, subproblem, step)) is not None:
                return finer
            effects = verification.measure(iterate, subproblem, step)
        return iterate.ended(Ending("converged", step=step, effects=effects))

    def _finish_linearly(
        self, iterate: Iterate[P], subproblem: Subproblem, step: Step
    ) -> Iterate[P] | None:
        """Spare the last evaluation. Where steps shrink so fast that the one after this would be
        well under `tol`, this one is applied to the linearised problem.
        """
        policy, tol, progress = self._policy, self._settings.tol, iterate.progress
        length = subproblem.length(step)
        if not 0 < progress.last_length < math.inf:
            return None
        contraction = length / progress.last_length
        if iterate.evidence.checks:
            # A finer integration has moved the optimum, so this step overstates what the last left.
            contraction = min(contraction, progress.last_contraction)
        is_short = length < min(policy.linear_step_tols * tol, policy.linear_step_length)
        is_last = is_short and 2 * contraction * max(length, tol) < tol
        if not (is_last and self._may_extrapolate(iterate, subproblem)):
            return None
        effects = self._verification.effects(iterate, subproblem)
        if not self._verification.accepts(effects):
            return None
        if step.restricted:
            step = subproblem.undamped_step()
        # The covariance will be that of the present point, which so has to be close.
        sizes = np.maximum(subproblem.scales.natural, self._problem.unknown_sizes(iterate.point))
        is_close = (np.abs(step.u) / sizes < policy.linear_step_share).all()
        if not (is_close and subproblem.length(step) < _SAME_LENGTH * length):
            return None
        # What a step leaves of the gaps goes with the square of its length.
        last = self._problem.extrapolate(iterate.point, step, 2 * contraction**2)
        if last is None or not self._gaps_closed(last, 1.0):
            return None
        return iterate._replace(
            point=last,
            progress=progress._replace(iterations=progress.iterations + 1),
            move=Move(length, 1.0, math.inf),
            ending=Ending("converged", step=step, effects=effects),
        )

    def _may_extrapolate(self, iterate: Iterate[P], subproblem: Subproblem) -> bool:
        point: Point = iterate.point
        progress = iterate.progress
        return (
            subproblem.linearization.honours_radius
            and subproblem.gap_weights is None
            and point.shortfalls is None
            and progress.iterations < self._settings.max_iter
            # The step onto a check shows no gain, since the cost itself has changed.
            and progress.stalls <= min(iterate.evidence.checks, 1)
            and self._is_accurate(iterate)
        )
