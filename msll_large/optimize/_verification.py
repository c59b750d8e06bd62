"""What the integration's error does to the estimates and to their standard errors.

No tolerance can promise that: errors add up over many steps, and the model magnifies them. So it
is estimated, in the cheaper of two ways.

- The sum of the steps' own error estimates, magnified as the unknowns' effects are, with a margin.
  That is free, and settles it where the integration is far more accurate than it needs to be.
- Two linearisations, of which the later is r times finer. Their Gauss-Newton steps lead to optima
  that differ by about r - 1 times the error of the finer one (Richardson). What else the earlier
  step left undone only adds to that difference. The search tightens its tolerance anyway, so
  this is often free too. If not, one more point is made finer for the purpose: a *check*.
"""

import math
from typing import Generic

import numpy as np

from msll_large._typing import Array
from msll_large.optimize._interfaces import ErrorLevel, P, Precision, Problem, Step
from msll_large.optimize._iterate import Baseline, ErrorEffects, Evidence, Finding, Iterate
from msll_large.optimize._settings import Settings
from msll_large.optimize._subproblem import Refused, Subproblem, Taken, linearized

_UNDETERMINED = 1.0  # an error, in scales, whose own accuracy matters to no one


class Verification(Generic[P]):
    def __init__(self, problem: Problem[P], settings: Settings) -> None:
        self._problem, self._settings, self._policy = problem, settings, settings.policy

    def accepts(self, effects: ErrorEffects) -> bool:
        policy, settings = self._policy, self._settings
        shift_is_small = effects.shift <= max(policy.allowed_shift, settings.tol)
        return not settings.verifies or (
            shift_is_small and effects.error_change <= policy.allowed_error_change
        )

    def effects(self, iterate: Iterate[P], subproblem: Subproblem) -> ErrorEffects:
        """At the iterate's point, by the best of what is known."""
        point, evidence = iterate.point, iterate.evidence
        values, derivatives = self._problem.error_levels(point)
        value_margin, derivative_margin = self._policy.local_error_margins
        # A step's error acts on the data much as a like relative change of some unknown does.
        sizes = np.where(self._settings.is_log, 1.0, np.abs(point.u))
        effect = np.maximum.reduce(subproblem.linearization.norms * sizes, initial=point.data_norm)
        return ErrorEffects(
            min(
                value_margin * values.bound * float(effect) / subproblem.noise,
                self._scaled(evidence.on_estimates, values),
            ),
            min(
                derivative_margin * derivatives.bound,
                self._scaled(evidence.on_error_bars, derivatives),
            ),
        )

    def before(self, iterate: Iterate[P], subproblem: Subproblem, step: Step) -> Iterate[P]:
        """Ready for a step: with a baseline, if the next point will be finer or should be."""
        policy, length = self._policy, subproblem.length(step)
        if not self._settings.verifies or length > policy.comparable_length:
            return iterate._replace(evidence=Evidence(checks=iterate.evidence.checks))
        if iterate.point.rtol >= policy.least_refinement * iterate.precision.rtol:
            return self._with_baseline(iterate, subproblem, step, iterate.precision, 0)
        # What a slow search leaves undone would drown the difference that a check looks for.
        is_fast = length < policy.checking_contraction * iterate.progress.last_length < math.inf
        is_near = length < policy.checking_length and is_fast and not step.restricted
        if is_near and self._settings.is_accurate(iterate.point, iterate.precision):
            needs_check = not self.accepts(self.effects(iterate, subproblem))
            if needs_check and (finer := self._finer(iterate)) is not None:
                return self._with_baseline(iterate, subproblem, step, finer, 1)
        return iterate

    def after(
        self, iterate: Iterate[P], subproblem: Subproblem, step: Step, taken: Taken | Refused
    ) -> Iterate[P]:
        """The baseline's distance, less what the point has covered of it, or plus a detour."""
        baseline = iterate.evidence.baseline
        if baseline is None or isinstance(taken, Refused):
            return iterate
        covered = taken.length if taken.step is step else -taken.length
        baseline = baseline._replace(distance=abs(baseline.distance - covered))
        return iterate._replace(evidence=iterate.evidence._replace(baseline=baseline))

    def compared(self, iterate: Iterate[P], subproblem: Subproblem, step: Step) -> Iterate[P]:
        """With what a comparison with the baseline shows, if there is one."""
        evidence, baseline = iterate.evidence, iterate.evidence.baseline
        if baseline is None:
            return iterate
        levels = self._problem.error_levels(iterate.point)
        differences = self._differences(baseline, subproblem, step)
        findings, least = [], self._policy.least_refinement
        for old, coarse, fine, difference in zip(
            evidence[:2], baseline.levels, levels, differences, strict=True
        ):
            # Where the Jacobian jumps, as in upwinding, only short steps notice their errors, so
            # the estimates need not fall. The errors themselves fall at least with the step.
            assured = least if fine.steps >= least * coarse.steps else 0.0
            effect, ratio = self._scaled(old, fine), self._refinement(coarse, fine, assured)
            if ratio >= least:
                effect = (
                    difference / (ratio - 1)
                    if evidence.checks
                    else min(effect, difference / (ratio - 1))
                )
            findings.append(Finding(effect, fine.estimated, fine.tolerance))
        return iterate._replace(evidence=Evidence(findings[0], findings[1], None, evidence.checks))

    def check(self, iterate: Iterate[P], subproblem: Subproblem, step: Step) -> Iterate[P] | None:
        """The same point, finer, for the search to go on from. None if it may not be finer."""
        if (finer := self._finer(iterate)) is None:
            return None
        point = self._problem.move(iterate.point, step, 0.0, finer, False)
        if point is None:
            return None
        return self._with_baseline(iterate, subproblem, step, finer, 1)._replace(point=point)

    def measure(self, iterate: Iterate[P], subproblem: Subproblem, step: Step) -> ErrorEffects:
        """The effects at a point that has to stay as it is, from a finer one beside it."""
        problem, known = self._problem, self.effects(iterate, subproblem)
        baseline = self._baseline(iterate, subproblem, step)
        point = problem.move(
            iterate.point, step, 0.0, problem.finer(iterate.point, iterate.precision), False
        )
        if point is None:
            return known
        finer = linearized(
            problem,
            self._settings,
            iterate._replace(point=point),
            subproblem.gap_weights,
            0.0,
            True,
        )[1]
        shift, error_change = self._differences(baseline, finer, finer.undamped_step())
        # Both steps may be long where the search has stalled. Their lengths then differ by less.
        shift = (
            abs(shift - 2 * baseline.distance) if baseline.distance > self._settings.tol else shift
        )
        return ErrorEffects(min(shift, known.shift), min(error_change, known.error_change))

    def _finer(self, iterate: Iterate[P]) -> Precision | None:
        """The precision of a check, which also becomes the final one."""
        settings, point = self._settings, iterate.point
        if settings.given_rtol or iterate.evidence.checks >= self._policy.max_checks:
            return None
        finer = self._problem.finer(point, iterate.precision)
        if point.rtol < self._policy.least_refinement * settings.tightest_rtol:
            return None
        rtol = max(finer.rtol, settings.tightest_rtol)
        tightening = finer.tightening * min(rtol / settings.final_rtol(point, finer), 1.0)
        return finer._replace(rtol=rtol, tightening=tightening)

    def _with_baseline(
        self,
        iterate: Iterate[P],
        subproblem: Subproblem,
        step: Step,
        precision: Precision,
        checks: int,
    ) -> Iterate[P]:
        evidence = iterate.evidence._replace(
            baseline=self._baseline(iterate, subproblem, step),
            checks=iterate.evidence.checks + checks,
        )
        return iterate._replace(precision=precision, evidence=evidence)

    def _baseline(self, iterate: Iterate[P], subproblem: Subproblem, step: Step) -> Baseline:
        levels = self._problem.error_levels(iterate.point)
        return Baseline(levels, _undamped_length(subproblem, step), _error_bars(subproblem))

    def _differences(self, baseline: Baseline, subproblem: Subproblem, step: Step) -> ErrorEffects:
        """At most how far apart the two optima are; and how their standard errors differ."""
        new, old = _error_bars(subproblem), baseline.error_bars
        determined = np.minimum(new, old) < _UNDETERMINED * subproblem.scales.natural
        change = float(np.maximum.reduce(np.abs(old / new - 1), initial=0.0, where=determined))
        return ErrorEffects(
            baseline.distance + _undamped_length(subproblem, step),
            change if change < self._policy.comparable_change else math.inf,
        )

    def _refinement(
        self, coarse: ErrorLevel | Finding, fine: ErrorLevel, assured: float = 0.0
    ) -> float:
        ratio = max(coarse.estimated / fine.estimated, assured)
        if coarse.tolerance and fine.tolerance:
            ratio = min(ratio, coarse.tolerance / fine.tolerance)
        return min(ratio, self._policy.most_refinement)

    def _scaled(self, finding: Finding, level: ErrorLevel) -> float:
        return finding.effect / self._refinement(finding, level)


def _undamped_length(subproblem: Subproblem, step: Step) -> float:
    exact = subproblem.linearization.honours_radius and step.restricted
    return subproblem.length(subproblem.undamped_step() if exact else step)


def _error_bars(subproblem: Subproblem) -> Array:
    return subproblem.noise * subproblem.linearization.error_bars(subproblem.scales.least_damping)
