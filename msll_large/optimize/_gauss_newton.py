"""The generalized Gauss-Newton method: the algorithm of the paper's section 2.

It departs from the paper in two ways. Continuity is relaxed before it is enforced (see _stages),
and the integration tolerance follows the steps down.
"""

import math
from collections.abc import Callable
from typing import Generic

import numpy as np

from msll_large.optimize import _stages
from msll_large.optimize._interfaces import P, Problem, Step
from msll_large.optimize._iterate import Ending, Iterate, Move
from msll_large.optimize._natural import NaturalDamping
from msll_large.optimize._settings import Settings
from msll_large.optimize._subproblem import Damping, Refused, Subproblem
from msll_large.optimize._termination import Termination
from msll_large.optimize._trust_region import TrustRegion
from msll_large.optimize._verification import Verification

# A turn of the loop may take no step, but only change the stage or the tolerance.
_TURNS_PER_ITERATION, _SPARE_TURNS = 4, 100


class GaussNewton(Generic[P]):
    def __init__(self, problem: Problem[P], settings: Settings) -> None:
        self._problem, self._settings = problem, settings
        damping = NaturalDamping if settings.natural else TrustRegion
        self._damping: Damping[P] = damping(problem, settings)
        self._termination = Termination(problem, settings)
        self._verification = Verification(problem, settings)

    def run(
        self, iterate: Iterate[P], report: Callable[[Iterate[P]], str | None] | None = None
    ) -> Iterate[P]:
        """The last iterate, with its `ending`.

        `report` hears of each step. If it returns a status, the search ends with that.
        """
        for _ in range(_TURNS_PER_ITERATION * self._settings.max_iter + _SPARE_TURNS):
            steps = iterate.progress.iterations
            relaxed = self.gap_weight(iterate) < math.inf
            try:
                iterate = self._relaxed_iteration(iterate) if relaxed else self._iteration(iterate)
            except (np.linalg.LinAlgError, OverflowError) as error:
                return iterate.ended(Ending("singular", str(error)))
            if iterate.progress.iterations > steps and report and (status := report(iterate)):
                return iterate.ended(Ending(status))
            if iterate.ending is not None:
                return iterate
        return iterate.ended(Ending("stalled"))

    def gap_weight(self, iterate: Iterate[P]) -> float:
        return _stages.stage_weight(self._settings, iterate.stage)

    def _iteration(self, iterate: Iterate[P]) -> Iterate[P]:
        settings, termination = self._settings, self._termination

        # Estimate the noise, linearise, and solve for the step.
        iterate = self._recalibrated(iterate)
        iterate, subproblem, step = self._damping.propose(iterate, settings.final_gap_weights, True)

        # Stop if the step is short enough, and the integration accurate enough.
        iterate = self._verification.compared(iterate, subproblem, step)
        if (decided := termination.review(iterate, subproblem, step)) is not None:
            return decided
        if iterate.progress.iterations >= settings.max_iter:
            return termination.give_up(iterate, subproblem, "max_iter")

        # Otherwise go as far along it as the linearisation holds.
        iterate = self._tightened(iterate, subproblem, step)
        iterate, taken = self._damping.take(iterate, subproblem, step)
        iterate = self._verification.after(iterate, subproblem, step, taken)
        if not isinstance(taken, Refused):
            move = Move(taken.length, taken.fraction, math.inf)
            return iterate._replace(progress=termination.progress_after(iterate, taken), move=move)
        if taken.is_final or termination.has_stalled(iterate):
            return termination.give_up(iterate, taken.subproblem, "stalled")
        return iterate._replace(progress=iterate.progress._replace(stalls=settings.policy.stalls))

    def _relaxed_iteration(self, iterate: Iterate[P]) -> Iterate[P]:
        problem, settings = self._problem, self._settings
        weights = _stages.gap_weights(settings, iterate)
        iterate, subproblem, step = self._damping.propose(iterate, weights, False)
        if _stages.is_settled(settings, iterate, weights, step):
            return _stages.advance(problem, settings, iterate, weights, 1)
        if iterate.progress.iterations >= settings.max_iter:
            return iterate.ended(Ending("max_iter"))

        iterate, taken = self._damping.take(iterate, subproblem, step)
        if isinstance(taken, Refused):
            return _stages.advance(problem, settings, iterate, weights, 1)
        iterate = iterate._replace(
            stage=iterate.stage._replace(iterations=iterate.stage.iterations + 1),
            progress=iterate.progress._replace(iterations=iterate.progress.iterations + 1),
            move=Move(taken.length, taken.fraction, self.gap_weight(iterate)),
        )
        stages = _stages.stages_to_advance(settings, iterate, weights, taken)
        return _stages.advance(problem, settings, iterate, weights, stages) if stages else iterate

    def _recalibrated(self, iterate: Iterate[P]) -> Iterate[P]:
        """With the noise estimates and scales of its point, and a note of the constraints met."""
        before, region, progress = iterate.point, iterate.region, iterate.progress
        moved_far = progress.last_length > self._settings.policy.crawling_length
        point = self._problem.recalibrate(before, moved_far)
        if point is not before:
            region = region._replace(penalty=region.penalty * (point.data_norm / before.data_norm))
        if point.shortfalls is not None:
            met = point.shortfalls == 0
            ever_met = met if progress.ever_met is None else met | progress.ever_met
            progress = progress._replace(ever_met=ever_met)
        return iterate._replace(point=point, region=region, progress=progress)

    def _tightened(self, iterate: Iterate[P], subproblem: Subproblem, step: Step) -> Iterate[P]:
        """With a tolerance at which the integration's error is small beside the step."""
        policy, point, precision = self._settings.policy, iterate.point, iterate.precision
        rtol = self._settings.final_rtol(point, precision)
        wanted = policy.error_per_step * math.sqrt(step.curvature) / point.data_norm
        if wanted > policy.final_rtol_reach * rtol:
            rtol = max(min(precision.rtol, wanted), rtol)
        iterate = iterate._replace(precision=precision._replace(rtol=rtol))
        return self._verification.before(iterate, subproblem, step)
