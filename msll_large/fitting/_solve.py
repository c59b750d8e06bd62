"""From a checked setup to a result: the searches that a fit tries, and what they report."""

import contextlib
import logging
import time
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from msll_large._typing import Array
from msll_large.fitting import _opening
from msll_large.fitting._snapshot import Snapshot
from msll_large.integrate.flow import Failure, IntegrationError
from msll_large.optimize._gauss_newton import GaussNewton
from msll_large.optimize._iterate import Iterate, Move, cold_start, warm_start
from msll_large.problem._setup import Intervals, Setup
from msll_large.results._assembly import Conclusion, conclude, failed_result, result_of, statistics
from msll_large.results._result import FitResult
from msll_large.results._solution import TrailEntry
from msll_large.shooting._mesh import is_single
from msll_large.shooting._objective import Objective
from msll_large.shooting._point import Point
from msll_large.shooting._problem import ShootingProblem
from msll_large.shooting._start import WarmStart, resume
from msll_large.shooting._sweeps import Sweeper, sweep_here
from msll_large.shooting.jacobian._choice import choose_jacobian

_AT_ZERO = 1e-12
_logger = logging.getLogger("msll_large")

# Gets each entry of the history; and during the first attempt, a function that takes a snapshot.
# Later attempts compete with the first one's result, so they are redone from its end. True stops.
Observer = Callable[[dict[str, Any], Callable[[], Snapshot] | None], Any]


class Solved(NamedTuple):
    result: FitResult
    is_settled: bool  # whether it converged, with residuals that look like the noise


def solve(
    setup: Setup,
    *,
    warm: WarmStart | None = None,
    snapshot: Snapshot | None = None,
    observers: Sequence[Observer] = (),
    sweeper: Sweeper = sweep_here,
) -> Solved:
    """`fit` without its warnings. `warm` gives nodes near the solution, and makes one attempt."""
    started = time.perf_counter()
    with np.errstate(all="ignore"):
        objective = Objective(setup)
        _require_enough_data(objective)
        prepared = time.perf_counter()
        solved = _Fit(objective, sweeper, observers).run(warm, snapshot)
    times = {"setup_seconds": prepared - started, "seconds": time.perf_counter() - started}
    solved.result.stats.update(times)
    return solved


def _require_enough_data(objective: Objective) -> None:
    unknowns, learns_sigma = objective.unknowns, objective.noise.learns_scale
    equalities = any(constraint.kind == "eq" for constraint in objective.setup.constraints)
    boxed = np.isfinite(unknowns.bounds).all() and not learns_sigma  # the surplus is undetermined
    if objective.freedom < (1 if learns_sigma else 0) and not (equalities or boxed):
        states = int(unknowns.is_state.sum())
        raise ValueError(
            f"too few data: z holds {objective.data_count} values for {unknowns.count} unknowns "
            f"({unknowns.count - states} parameters and {states} initial states)"
            f"{' and sigma' if learns_sigma else ''}. Give x0, hold "
            "parameters with fixed=, or add priors= or x0_prior=."
        )


class _Start(NamedTuple):
    """Where an attempt begins."""

    objective: Objective
    intervals: Intervals
    stage: int


class _Attempt(NamedTuple):
    problem: ShootingProblem
    iterate: Iterate[Point]
    intervals: Intervals


class _Fit:
    """Searches; and where that ends badly, searches again from other starts."""

    def __init__(
        self, objective: Objective, sweeper: Sweeper, observers: Sequence[Observer]
    ) -> None:
        self._objective, self._sweeper, self._observers = objective, sweeper, observers
        self._setup, self._policy = objective.setup, objective.policy
        self._natural = objective.setup.options.damping == "natural"
        self._history: list[dict[str, Any]] = []
        self._trail: list[TrailEntry] = []
        self._conclusions: list[Conclusion] = []

    def run(self, warm: WarmStart | None, snapshot: Snapshot | None) -> Solved:
        try:
            first = self._first_attempt(warm, snapshot)
        except IntegrationError as error:
            return Solved(self._unstarted(error.failure), False)
        self._search(first)
        for start in () if warm else self._further_starts(first):
            with contextlib.suppress(IntegrationError):
                self._search(self._begin(start))
        best, stats = self._best, {"attempts": len(self._conclusions)}
        result = result_of(best, self._history, self._trail, stats)
        return Solved(result, best.converged and not best.misfits)

    @property
    def _best(self) -> Conclusion:
        """Convergence first, then the likelihood; rounded, so that a tie goes to the earliest."""
        return max(
            self._conclusions, key=lambda each: (each.converged, round(each.log_posterior, 2))
        )

    def _first_attempt(self, warm: WarmStart | None, snapshot: Snapshot | None) -> _Attempt:
        objective, intervals = self._objective, self._setup.options.intervals
        if snapshot is not None:
            self._history = list(snapshot.history)
            return _Attempt(*snapshot.resume(objective, self._sweeper), snapshot.intervals)
        if warm is not None:
            u = objective.unknowns.encode(self._setup.start, warm.x0)
            problem, point = resume(objective, u, warm, self._sweeper)
            return _Attempt(problem, warm_start(point, self._policy), intervals)
        start = _Start(objective, intervals, self._policy.usual_stage)
        if is_single(intervals) and not self._natural:
            with contextlib.suppress(IntegrationError):
                return self._begin(start)
            start = start._replace(intervals="auto")  # one interval blows up: split it
        return self._begin(start)

    def _begin(self, start: _Start) -> _Attempt:
        problem = ShootingProblem(choose_jacobian(start.objective, start.intervals), self._sweeper)
        point = problem.rescaled(_opening.first_point(problem, start.intervals))
        iterate = cold_start(point, self._policy, start.stage, max(len(self._history) - 1, 0))
        return _Attempt(problem, iterate, start.intervals)

    def _search(self, attempt: _Attempt) -> None:
        problem, first, intervals = attempt
        search = GaussNewton(problem, problem.settings(first.point))
        if not self._history:
            self._record(first._replace(move=Move(0.0, 0.0, search.gap_weight(first))))

        def report(iterate: Iterate[Point]) -> bool:
            entry = self._record(iterate)
            _logger.debug("%s", entry)

            def snapshot() -> Snapshot:
                return Snapshot.of(iterate, intervals, self._history)

            answers = [
                each(entry, None if self._conclusions else snapshot) for each in self._observers
            ]
            return any(answer is True or answer is np.True_ for answer in answers)

        self._conclusions.append(conclude(problem, search.run(first, report)))

    def _record(self, iterate: Iterate[Point]) -> dict[str, Any]:
        point, move = iterate.point, iterate.move
        assert move is not None
        entry = {
            "iteration": iterate.progress.iterations,
            "p": point.pieces[0].inputs.p.copy(),
            "ssr": point.ssr,
            "max_gap": point.max_gap,
            "gap_weight": move.gap_weight,
            "step": move.length,
            "fraction": move.fraction,
            "damping": iterate.region.damping,
            "rtol": point.rtol,
        }
        self._history.append(entry)
        if not self._policy.is_large:
            self._trail.append(TrailEntry(point.u, point.node_times, point.nodes))
        return entry

    def _further_starts(self, first: _Attempt) -> Iterator[_Start]:
        """Each is made only when those before it have been tried."""
        objective, intervals = self._objective, first.intervals
        retries = first.problem.jacobian.repays_retries and not (
            self._natural or self._policy.is_large
        )

        # Nodes that were led astray while p was still far off are the usual cause of failure. So
        # they start from the data again, with the p of the first stage and continuity looser still.
        estimate = self._conclusions[0].iterate.stage.first_estimate
        if retries and self._is_unsettled() and estimate is not None:
            u = np.where(objective.unknowns.is_state, objective.start, estimate)
            yield _Start(objective.starting_from(u), intervals, 0)

        # The last resort, if the intervals are ours to choose, is single shooting.
        if retries and self._is_unsettled() and isinstance(self._setup.options.intervals, str):
            intervals = 1
            yield _Start(objective, intervals, 0)

        if (nudged := self._nudged_off_zero()) is not None:
            yield _Start(objective.starting_from(nudged), intervals, self._policy.usual_stage)

    def _is_unsettled(self) -> bool:
        best = self._best
        if len(self._history) > self._setup.max_iter or best.ending.status in (
            "stopped",
            "infeasible",
        ):
            return False
        return not best.converged or bool(best.misfits)

    def _nudged_off_zero(self) -> Array | None:
        """A parameter without effect at zero, as in p^2 or a b, may be at a saddle."""
        best, unknowns, nudge = self._best, self._objective.unknowns, self._policy.nudge
        if best.ending.status not in ("converged", "flat"):
            return None
        u, uncertainty = best.iterate.point.u, best.uncertainty
        dormant = uncertainty.covariance.undetermined | (
            uncertainty.at_bound & (uncertainty.effects == 0)
        )
        dormant &= (np.abs(u) < _AT_ZERO) & ~unknowns.is_log
        if not dormant.any():
            return None
        return unknowns.clip(np.where(dormant, np.where(unknowns.bounds[1] > 0, nudge, -nudge), u))

    def _unstarted(self, failure: Failure) -> FitResult:
        objective, options, work = self._objective, self._setup.options, self._objective.work
        return failed_result(
            self._setup,
            "integration_failed",
            f"The model cannot be integrated from p0: {objective.describe(failure)}. Try another "
            "p0, more intervals, or a guess for the states.",
            noise=[each.describe() for each in objective.noise],
            dof=objective.freedom,
            backend=work.backend,
            scheme=work.scheme(options.scheme),
            solver=options.solver,
            stats=statistics(objective, len(objective.shots), np.nan),
        )
