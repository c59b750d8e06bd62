"""From a checked setup to a result: the searches that a fit tries, and what they report."""

import contextlib
import logging
import time
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from msll_large.fitting._attempts import Attempt, Attempts, best_of
from msll_large.fitting._snapshot import Snapshot
from msll_large.integrate.flow import Failure, IntegrationError
from msll_large.model._function import Function
from msll_large.optimize._gauss_newton import GaussNewton
from msll_large.optimize._iterate import Iterate, Move, warm_start
from msll_large.problem._setup import Setup
from msll_large.results._assembly import Conclusion, conclude, failed_result, result_of, statistics
from msll_large.results._result import FitResult
from msll_large.results._solution import TrailEntry
from msll_large.shooting._objective import Objective
from msll_large.shooting._point import Point
from msll_large.shooting._start import WarmStart, resume
from msll_large.shooting._sweeps import Sweeper, sweep_here

_CHECKED_NODES = 4  # in all experiments together, but at least one in each
_MAX_TRAIL_VALUES = 20_000  # in the nodes of an iterate that is kept for drawing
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
    rescales: bool = True,
    traced: Callable[[Function], None] | None = None,
) -> Solved:
    """`fit` without its warnings.

    `warm` gives nodes near the solution, and makes one attempt. `rescales` is as in `Attempts`.
    `traced` is told of the rhs, as soon as it is ready.
    """
    started = time.perf_counter()
    with np.errstate(all="ignore"):
        objective = Objective(setup)
        _require_enough_data(objective)
        if traced is not None:
            traced(objective.engine.dynamics)
        prepared = time.perf_counter()
        solved = _Fit(objective, sweeper, observers, rescales).run(warm, snapshot)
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


class _Fit:
    """Runs the attempts, and keeps one history of them all."""

    def __init__(
        self, objective: Objective, sweeper: Sweeper, observers: Sequence[Observer], rescales: bool
    ) -> None:
        self._objective, self._sweeper, self._observers = objective, sweeper, observers
        self._setup, self._attempts = objective.setup, Attempts(objective, sweeper, rescales)
        self._history: list[dict[str, Any]] = []
        self._trail: list[TrailEntry] = []
        self._conclusions: list[Conclusion] = []

    def run(self, warm: WarmStart | None, snapshot: Snapshot | None) -> Solved:
        try:
            first = self._first_attempt(warm, snapshot)
        except IntegrationError as error:
            return Solved(self._unstarted(error.failure), False)
        self._search(first, may_set_aside=warm is None)
        if not _traces_hold(self._objective, self._conclusions[0].iterate.point):
            self._conclusions, self._history, self._trail = [], [], []
            return self.run(warm, None)  # ends, as a function falls back to calls only once
        further = self._attempts.further(first, self._conclusions)
        while warm is None and self._may_go_on() and (make := next(further, None)):
            with contextlib.suppress(IntegrationError):
                self._search(make(), may_set_aside=False)
        best, stats = best_of(self._conclusions), {"attempts": len(self._conclusions)}
        result = result_of(best, self._history, self._trail, stats)
        return Solved(result, best.converged and not best.misfits)

    def _may_go_on(self) -> bool:
        """A `max_iter` that was given holds for all attempts together; the default, for each."""
        limit = self._setup.options.max_iter
        is_spent = limit is not None and len(self._history) > limit
        return not is_spent and self._conclusions[-1].ending.status != "stopped"

    def _first_attempt(self, warm: WarmStart | None, snapshot: Snapshot | None) -> Attempt:
        objective = self._objective
        if snapshot is not None:
            self._history = list(snapshot.history)
            return Attempt(*snapshot.resume(objective, self._sweeper), snapshot.intervals)
        if warm is None:
            return self._attempts.first()
        u = objective.unknowns.encode(self._setup.start, warm.x0)
        problem, point = resume(objective, u, warm, self._sweeper)
        return Attempt(problem, warm_start(point, objective.policy), self._setup.options.intervals)

    def _search(self, attempt: Attempt, may_set_aside: bool) -> None:
        problem, first, intervals = attempt
        settings = problem.settings(first.point)
        if self._conclusions:  # the iterations are numbered on
            spent = len(self._history) - 1
            first = first._replace(progress=first.progress._replace(iterations=spent))
            if self._setup.options.max_iter is None:
                settings = settings._replace(max_iter=spent + settings.max_iter)
        search = GaussNewton(problem, settings)
        if not self._history:
            self._record(first._replace(move=Move(0.0, 0.0, search.gap_weight(first))))

        def report(iterate: Iterate[Point]) -> str | None:
            entry = self._record(iterate)
            _logger.debug("%s", entry)
            snapshot = (
                None
                if self._conclusions
                else lambda: Snapshot.of(iterate, intervals, self._history)
            )
            answers = [observer(entry, snapshot) for observer in self._observers]
            if any(answer is True or answer is np.True_ for answer in answers):
                return "stopped"
            if (
                may_set_aside
                and iterate.ending is None
                and self._attempts.is_going_astray(attempt, iterate)
            ):
                return "astray"
            return None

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
        if sum(nodes.size for nodes in point.nodes) <= _MAX_TRAIL_VALUES:
            self._trail.append(TrailEntry(point.u, point.node_times, point.nodes))
        return entry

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


def _traces_hold(objective: Objective, point: Point) -> bool:
    """Whether traced functions agree with calls along the point's trajectory, and not only at its
    start. Any that does not is called from now on.
    """
    count = max(_CHECKED_NODES // len(point.pieces), 1)
    pairs = zip(objective.shots, point.pieces, strict=True)
    return all(shot.traces_hold(piece, count) for shot, piece in pairs)
