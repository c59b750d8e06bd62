"""The searches that a fit tries, one after another, until one ends well."""

import contextlib
from collections.abc import Callable, Iterator
from functools import partial
from typing import NamedTuple

import numpy as np

from msll_large._typing import Array, Mask
from msll_large.fitting import _opening
from msll_large.fitting._rescaling import rescaled_starts, with_signs_kept
from msll_large.fitting._windows import grown_estimate
from msll_large.integrate.flow import IntegrationError
from msll_large.optimize._gauss_newton import GaussNewton
from msll_large.optimize._iterate import Iterate, cold_start, warm_start
from msll_large.problem._setup import Intervals
from msll_large.results import _diagnosis
from msll_large.results._assembly import Conclusion
from msll_large.shooting._mesh import is_single
from msll_large.shooting._objective import Objective
from msll_large.shooting._point import Point
from msll_large.shooting._problem import ShootingProblem
from msll_large.shooting._start import first_meshes
from msll_large.shooting._sweeps import Sweeper
from msll_large.shooting.jacobian._base import Jacobian
from msll_large.shooting.jacobian._choice import choose_jacobian, stronger_jacobian

_AT_ZERO = 1e-12


class Attempt(NamedTuple):
    problem: ShootingProblem
    iterate: Iterate[Point]
    intervals: Intervals


def best_of(conclusions: list[Conclusion]) -> Conclusion:
    """A worthy optimum first, then any, then the likelihood; rounded, so that a tie goes to the
    earliest.
    """
    if len(conclusions) == 1:
        return conclusions[0]
    return max(
        conclusions,
        key=lambda each: (
            each.converged and not each.is_worthless,
            each.converged,
            round(each.log_posterior, 2),
        ),
    )


class Attempts:
    def __init__(self, objective: Objective, sweeper: Sweeper, rescales: bool) -> None:
        """Without `rescales`, no attempt strays far from the objective's start."""
        self._objective, self._sweeper, self._rescales = objective, sweeper, rescales
        self._policy, self._options = objective.policy, objective.setup.options
        self._natural = self._options.damping == "natural"

    def first(self) -> Attempt:
        """Raises IntegrationError."""
        objective, intervals = self._objective, self._options.intervals
        if is_single(intervals) and not self._natural:
            with contextlib.suppress(IntegrationError):
                return self._begin(choose_jacobian(objective, intervals), intervals)
            intervals = "auto"  # one interval blows up: split it
        return self._begin(choose_jacobian(objective, intervals), intervals)

    def _begin(self, jacobian: Jacobian, intervals: Intervals, stage: int | None = None) -> Attempt:
        problem = ShootingProblem(jacobian, self._sweeper)
        point = problem.rescaled(_opening.first_point(problem, intervals))
        stage = self._policy.usual_stage if stage is None else stage
        return Attempt(problem, cold_start(point, self._policy, stage), intervals)

    def _from(self, u: Array, intervals: Intervals, stage: int | None = None) -> Attempt:
        return self._begin(
            choose_jacobian(self._objective.starting_from(u), intervals), intervals, stage
        )

    def is_going_astray(self, attempt: Attempt, iterate: Iterate[Point]) -> bool:
        """Whether to set a cheap search aside for a stronger one, before it has ended."""
        policy = self._policy
        if iterate.progress.iterations != policy.cheap_iterations or attempt.problem.relaxes:
            return False
        is_far = _diagnosis.unexplained_share(self._objective, iterate.point) > policy.gross_misfit
        is_far = is_far and bool(
            _diagnosis.misfits(self._objective, iterate.point)
        )  # not just noise
        return is_far and self._stronger(attempt.problem.jacobian, attempt.intervals) is not None

    def _stronger(self, jacobian: Jacobian, intervals: Intervals) -> Jacobian | None:
        return None if self._natural else stronger_jacobian(jacobian, intervals)

    def further(
        self, first: Attempt, conclusions: list[Conclusion]
    ) -> Iterator[Callable[[], Attempt]]:
        """What makes each further attempt, or raises IntegrationError. The caller adds the
        conclusion of each to the list before it asks for the next.
        """
        objective, policy, intervals = self._objective, self._policy, first.intervals
        jacobian, ending = first.problem.jacobian, conclusions[0].ending

        def is_unsettled(least_misfit: float = policy.retried_misfit) -> bool:
            best = best_of(conclusions)
            if self._natural or best.ending.status == "infeasible":
                return False
            return not best.converged or (bool(best.misfits) and best.unexplained > least_misfit)

        # A form of the Jacobian that can relax continuity, where the first could not or failed to.
        while is_unsettled(policy.gross_misfit) and (
            stronger := self._stronger(jacobian, intervals)
        ):
            jacobian = stronger
            yield partial(self._begin, stronger, intervals)
        if ending.status == "astray" and is_unsettled():
            yield lambda: first._replace(iterate=conclusions[0].iterate._replace(ending=None))

        repays = first.problem.jacobian.repays_retries
        if repays and is_unsettled() and first.problem.relaxes and self._has_long_intervals(first):
            yield partial(self._from_more_nodes, intervals)

        # Nodes that were led astray while p was still far off are a common cause of failure. So
        # they start from the data again, with the p of the first stage and continuity looser still.
        estimate = conclusions[0].iterate.stage.first_estimate
        if repays and is_unsettled() and estimate is not None:
            u = np.where(objective.unknowns.is_state, objective.start, estimate)
            yield partial(self._from, u, intervals, stage=0)

        if repays and is_unsettled() and not is_single(self._options.intervals):
            yield self._from_windows

        best = best_of(conclusions)
        if repays and self._rescales and not self._natural and self._is_lost(best):
            suspects = _diagnosis.runaways(best.uncertainty) | self._flipped(best)
            for start in rescaled_starts(objective, suspects):
                yield partial(self._from_rescaled, start, intervals)
                if not self._is_lost(best_of(conclusions)):
                    break

        if (nudged := self._nudged_off_zero(best_of(conclusions))) is not None:
            yield partial(self._from, nudged, intervals)

    def _is_lost(self, best: Conclusion) -> bool:
        """Whether a fit is worthless, or is poor and has taken a parameter past zero."""
        if best.ending.status == "infeasible":
            return False
        has_flipped = bool(self._flipped(best).any())
        return best.is_worthless or (has_flipped and best.unexplained > self._policy.poor_misfit)

    def _flipped(self, conclusion: Conclusion) -> Mask:
        unknowns, start = self._objective.unknowns, self._objective.start
        return unknowns.is_linear_parameter & (start > 0) & (conclusion.iterate.point.u < 0)

    def _from_rescaled(self, start: Array, intervals: Intervals) -> Attempt:
        return self._from(with_signs_kept(self._objective, start), intervals)

    def _has_long_intervals(self, attempt: Attempt) -> bool:
        given, usual = attempt.iterate.point.meshes, first_meshes(attempt.problem, "auto")
        return any(
            1 < len(a.node_times) < len(b.node_times) / 2 for a, b in zip(given, usual, strict=True)
        )

    def _from_more_nodes(self, intervals: Intervals) -> Attempt:
        """Short intervals are nearly linear. Their optimum is then handed to the given ones."""
        problem, iterate, _ = self._from(self._objective.start, "auto")
        settings = problem.settings(iterate.point)._replace(
            verifies=False, tol=self._policy.window_tol, max_iter=self._policy.stage_iterations
        )
        point = GaussNewton(problem, settings).run(iterate).point
        point = problem.rescaled(problem.remeshed(point, first_meshes(problem, intervals)))
        return Attempt(problem, warm_start(point, self._policy), intervals)

    def _from_windows(self) -> Attempt:
        """By single shooting, if the intervals are ours to choose; else with simulated nodes."""
        intervals = 1 if isinstance(self._options.intervals, str) else self._options.intervals
        objective = self._objective
        problem = ShootingProblem(choose_jacobian(objective, intervals), self._sweeper)
        accuracy = objective.accuracy(objective.setup.rtol or self._policy.window_rtol)
        point = problem.evaluate(
            grown_estimate(objective), first_meshes(problem, intervals), None, accuracy
        )
        return Attempt(problem, warm_start(problem.rescaled(point), self._policy), intervals)

    def _nudged_off_zero(self, best: Conclusion) -> Array | None:
        """A parameter without effect at zero, as in p^2 or a b, may be at a saddle."""
        unknowns, nudge = self._objective.unknowns, self._policy.nudge
        u, uncertainty = best.iterate.point.u, best.uncertainty
        at_zero = np.abs(u) < _AT_ZERO
        if best.ending.status not in ("converged", "flat") or not at_zero.any():
            return None
        idle = uncertainty.covariance.undetermined | (
            uncertainty.at_bound & (uncertainty.effects == 0)
        )
        dormant = idle & at_zero & ~unknowns.is_log
        if not dormant.any():
            return None
        return unknowns.clip(np.where(dormant, np.where(unknowns.bounds[1] > 0, nudge, -nudge), u))
