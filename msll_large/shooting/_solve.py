"""From a checked setup to a result: the searches that a fit tries, and what they report."""

import contextlib
import copy
import logging
import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from msll_large._typing import Array
from msll_large.integrate._integrator import IntegrationError
from msll_large.linalg._vectors import squared
from msll_large.problem._setup import Setup
from msll_large.results._result import FitResult
from msll_large.shooting import _opening, _start
from msll_large.shooting._conclusion import WORK_COUNTS, conclude, unstarted
from msll_large.shooting._iterate import Stop
from msll_large.shooting._layout import is_single
from msll_large.shooting._problem import Job, Problem
from msll_large.shooting._region import State
from msll_large.shooting._search import Search, first_rtol
from msll_large.shooting._shot import BLOCKS
from msll_large.shooting._solution import WarmStart, resume_at

_NUDGE = 0.03
_logger = logging.getLogger("msll_large")


@dataclass
class Snapshot:
    """A search between two iterations, as numbers and arrays. It resumes as if unbroken."""

    intervals: Any  # as the search was begun
    state: State
    u: Array
    node_times: list[Array]
    nodes: list[Array]
    rtol: float
    noises: list[tuple[Array, Array | None, float | None]]
    calibration: tuple[Array, Array, float]
    history: list[dict[str, Any]]


# Gets each entry of the history, and a function that takes a snapshot. True stops the fit.
Observer = Callable[[dict[str, Any], Callable[[], Snapshot]], Any]


def solve(
    setup: Setup,
    *,
    warm: WarmStart | None = None,
    resume: Snapshot | None = None,
    observers: Sequence[Observer] = (),
    map_jobs: Callable[[Problem, list[Job]], list[Any]] | None = None,
) -> FitResult:
    """`fit` without its warnings.

    `warm` gives nodes near the solution, and skips the relaxed stages. `map_jobs` runs
    `Problem.run_job` elsewhere, for each experiment.
    """
    started = time.perf_counter()
    with np.errstate(all="ignore"):
        problem = Problem(setup)
        problem.map_jobs = map_jobs
        _require_enough_data(problem)
        prepared = time.perf_counter()
        result = _Run(problem, observers).best_result(warm, resume)
    result.stats |= {"setup_seconds": prepared - started, "seconds": time.perf_counter() - started}
    return result


def _require_enough_data(problem: Problem) -> None:
    setup, unknowns = problem.setup, problem.unknowns
    equalities = any(constraint.kind == "eq" for constraint in setup.constraints)
    learned = any(noise.learns_scale for noise in problem.noises)
    boxed = np.isfinite(unknowns.bounds).all() and not learned  # the surplus is undetermined
    if problem.freedom < learned and not (equalities or boxed):
        states = int(unknowns.is_state.sum())
        raise ValueError(
            f"too few data: z holds {problem.data_count} values for {unknowns.count} unknowns "
            f"({unknowns.count - states} parameters and {states} initial states)"
            f"{' and sigma' * learned}. Give x0, hold "
            "parameters with fixed=, or add priors= or x0_prior=."
        )


class _Run:
    def __init__(self, problem: Problem, observers: Sequence[Observer]) -> None:
        self._problem, self._observers = problem, observers
        self._intervals = problem.setup.options.intervals
        self._natural = problem.setup.options.damping == "natural"
        self._history: list[dict[str, Any]] = []
        self._trail: list[tuple[Array, list[Array], list[Array]]] = []

    def best_result(self, warm: WarmStart | None, resume: Snapshot | None) -> FitResult:
        """Search, and where that ends badly, search again from another start."""
        try:
            if resume:
                search = self._resume(resume)
            else:
                search = resume_at(self._problem, warm) if warm else self._begin(State())
                self._record(search, 0.0, 0.0, search.gap_weight)
        except IntegrationError as error:
            return unstarted(self._problem, error)
        results = [self._finish(search)]
        for attempt in () if warm else range(search.state.attempt + 1, 3):
            if self._is_settled(max(results, key=_merit)):
                break
            with contextlib.suppress(IntegrationError):
                if again := self._begin_again(attempt, search):
                    results.append(self._finish(again))
        with contextlib.suppress(IntegrationError):
            if not warm and (again := self._wake_dormant(max(results, key=_merit))):
                results.append(self._finish(again))
        best = max(results, key=_merit)
        best.iterations, best.stats["attempts"] = len(self._history) - 1, len(results)
        for key in WORK_COUNTS if len(results) > 1 else ():
            best.stats[key] = sum(result.stats[key] for result in results)
        return best

    def _finish(self, search: Search) -> FitResult:
        return conclude(search, search.run(self._report), self._history, self._trail)

    def _is_settled(self, result: FitResult) -> bool:
        """Whether no other start is worth trying. Large problems are left to the user."""
        if self._natural or self._problem.layout != BLOCKS or self._problem.is_large:
            return True
        spent = len(self._history) > self._problem.setup.max_iter
        return (
            spent
            or result.status in ("stopped", "infeasible")
            or (result.success and not result._solution.misfits)
        )

    def _begin(self, state: State) -> Search:
        problem = self._problem
        state.rtol = first_rtol(problem)
        accuracy = problem.accuracy(state.rtol)
        if is_single(self._intervals) and not self._natural and not state.attempt:
            with contextlib.suppress(IntegrationError):
                return Search(self._problem, _opening.first_point(problem, 1, accuracy), state)
            self._intervals = "auto"  # one interval blows up: split it
        return Search(
            self._problem, _opening.first_point(problem, self._intervals, accuracy), state
        )

    def _begin_again(self, attempt: int, first: Search) -> Search | None:
        """Nodes that were led astray while p was still far off are the usual cause of failure.

        So they start from the data again, now with the p of the first stage and with continuity
        looser still. The last resort, if the intervals are ours to choose, is single shooting.
        """
        setup, found = first.problem.setup, first.state.relaxed_u
        if attempt == 1 and found is not None:
            self._problem = Problem(setup)
            self._problem.start = np.where(
                first.problem.unknowns.is_state, self._problem.start, found
            )
        elif attempt == 2 and isinstance(setup.options.intervals, str):
            self._problem, self._intervals = Problem(setup), 1
        else:
            return None
        self._problem.map_jobs = first.problem.map_jobs
        return self._begin(State(attempt, stage=0, iterations=len(self._history) - 1))

    def _wake_dormant(self, result: FitResult) -> Search | None:
        """A parameter without effect at zero, as in p^2 or a b, may be at a saddle: nudge it."""
        search, uncertainty = result._solution.search, result._solution.uncertainty
        if result.status not in ("converged", "flat") or search.state.attempt == 3:
            return None
        u, unknowns = search.point.u, search.problem.unknowns
        dormant = uncertainty.undetermined | (uncertainty.at_bound & (search.system.norms == 0))
        dormant &= (np.abs(u) < 1e-12) & ~unknowns.is_log
        if not dormant.any():
            return None
        self._problem = Problem(search.problem.setup)
        self._problem.map_jobs = search.problem.map_jobs
        nudge = np.where(unknowns.bounds[1] > 0, _NUDGE, -_NUDGE)
        self._problem.start = unknowns.clip(np.where(dormant, nudge, u))
        return self._begin(State(3, iterations=len(self._history) - 1))

    def _resume(self, snapshot: Snapshot) -> Search:
        problem = self._problem
        self._intervals, self._history = snapshot.intervals, list(snapshot.history)
        problem.choose_layout(snapshot.intervals)
        _start.place(problem, snapshot.node_times)
        for noise, saved in zip(problem.noises, snapshot.noises, strict=True):
            noise.scale, noise.correlation, noise.time = saved
        nodes = [each.copy() for each in snapshot.nodes]
        point = problem.evaluate(
            snapshot.u, nodes, problem.accuracy(snapshot.rtol, fineness=snapshot.state.fineness)
        )
        search = Search(self._problem, point, copy.deepcopy(snapshot.state))
        problem.state_sizes, problem.gap_units, problem.signal = snapshot.calibration
        return search

    def _snapshot(self, search: Search) -> Snapshot:
        problem, point = self._problem, search.point
        return Snapshot(
            self._intervals,
            copy.deepcopy(search.state),
            point.u,
            [shot.node_times for shot in problem.shots],
            point.nodes,
            point.accuracy.rtol,
            [(noise.scale, noise.correlation, noise.time) for noise in problem.noises],
            (problem.state_sizes, problem.gap_units, problem.signal),
            list(self._history),
        )

    def _record(self, search: Search, step: float, fraction: float, gap_weight: float) -> None:
        self._history.append(_entry(search, step, fraction, gap_weight))
        if not self._problem.is_large:  # the iterates are kept so that they can be drawn
            times = [shot.node_times for shot in self._problem.shots]
            self._trail.append((search.point.u, times, search.point.nodes))

    def _report(self, search: Search, step: float, fraction: float, gap_weight: float) -> None:
        self._record(search, step, fraction, gap_weight)
        entry = self._history[-1]
        _logger.debug("%s", entry)
        answers = [observer(entry, lambda: self._snapshot(search)) for observer in self._observers]
        if any(answer is True or answer is np.True_ for answer in answers):
            raise Stop("stopped")


def _merit(result: FitResult) -> tuple[bool, float]:
    """Convergence first, then the likelihood; rounded, so that a tie goes to the first attempt."""
    return result.success, round(result._solution.posterior, 2)


def _entry(search: Search, step: float, fraction: float, gap_weight: float) -> dict[str, Any]:
    state, point = search.state, search.point
    errors = [piece.errors.rows[:, 0] for piece in point.pieces]
    return {
        "iteration": state.iterations,
        "p": point.pieces[0].inputs.p.copy(),
        "ssr": sum(squared(error) for error in errors),
        "max_gap": point.max_gap,
        "gap_weight": gap_weight,
        "step": step,
        "fraction": fraction,
        "damping": state.damping,
        "rtol": point.accuracy.rtol,
    }
