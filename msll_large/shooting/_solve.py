"""From a checked setup to a result: the searches that a fit tries, and what it reports on the way."""

import contextlib
import copy
import logging
import math
import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from msll_large._typing import Array
from msll_large.integrate._integrator import IntegrationError
from msll_large.shooting import _start
from msll_large.shooting._natural import NaturalSearch
from msll_large.shooting._problem import Job, Problem, is_single
from msll_large.shooting._result import FitResult
from msll_large.shooting._search import Search, State, Stop, first_rtol
from msll_large.shooting._setup import Setup
from msll_large.shooting._solution import WarmStart, conclude, resume_at, unstarted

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
    map_jobs: Callable[[list[Job]], list[Any]] | None = None,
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
        result = _Run(problem, observers).result(warm, resume)
    result.stats |= {"setup_seconds": prepared - started, "seconds": time.perf_counter() - started}
    return result


def _require_enough_data(problem: Problem) -> None:
    setup, unknowns = problem.setup, problem.unknowns
    equalities = any(constraint.kind == "eq" for constraint in setup.constraints)
    if problem.freedom < 0 and not equalities:
        states = int(unknowns.is_state.sum())
        raise ValueError(
            f"too few data: z holds {problem.data_count} values for {unknowns.count} unknowns "
            f"({unknowns.count - states} parameters and {states} initial states). Give x0, hold "
            "parameters with fixed=, or add priors= or x0_prior=."
        )


class _Run:
    def __init__(self, problem: Problem, observers: Sequence[Observer]) -> None:
        self._problem, self._observers = problem, observers
        self._intervals = problem.setup.options.intervals
        self._natural = problem.setup.options.damping == "natural"
        self._history: list[dict[str, Any]] = []
        self._trail: list[tuple[Array, list[Array], list[Array]]] = []

    def result(self, warm: WarmStart | None, resume: Snapshot | None) -> FitResult:
        try:
            if resume:
                search = self._resume(resume)
            else:
                search = resume_at(self._problem, warm) if warm else self._begin()
                self._history.append(_entry(search, 0.0, 0.0))
        except IntegrationError as error:
            return unstarted(self._problem, error)
        self._remember(search)
        return conclude(search, search.run(self._report), self._history, self._trail)

    def _search(self, point: Any, state: State) -> Search:
        return (NaturalSearch if self._natural else Search)(self._problem, point, state)

    def _begin(self) -> Search:
        problem = self._problem
        state = State(rtol=first_rtol(problem))
        accuracy = problem.accuracy(state.rtol)
        if is_single(self._intervals) and not self._natural:
            with contextlib.suppress(IntegrationError):
                return self._search(_start.first_point(problem, 1, accuracy), state)
            self._intervals = "auto"  # one interval blows up: split it
        return self._search(_start.first_point(problem, self._intervals, accuracy), state)

    def _resume(self, snapshot: Snapshot) -> Search:
        problem = self._problem
        self._intervals, self._history = snapshot.intervals, list(snapshot.history)
        problem.choose_layout(snapshot.intervals)
        _start.place(problem, snapshot.node_times)
        for noise, saved in zip(problem.noises, snapshot.noises, strict=True):
            noise.scale, noise.correlation, noise.time = saved
        nodes = [each.copy() for each in snapshot.nodes]
        point = problem.evaluate(snapshot.u, nodes, problem.accuracy(snapshot.rtol))
        search = self._search(point, copy.deepcopy(snapshot.state))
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

    def _remember(self, search: Search) -> None:
        """Keep the iterates of a small problem, so that they can be drawn."""
        if not self._problem.is_large:
            times = [shot.node_times for shot in self._problem.shots]
            self._trail.append((search.point.u, times, search.point.nodes))

    def _report(self, search: Search, step: float, fraction: float) -> None:
        entry = _entry(search, step, fraction)
        self._history.append(entry)
        self._remember(search)
        _logger.debug("%s", entry)
        answers = [observer(entry, lambda: self._snapshot(search)) for observer in self._observers]
        if any(answer is True or answer is np.True_ for answer in answers):
            raise Stop("stopped")


def _entry(search: Search, step: float, fraction: float) -> dict[str, Any]:
    state, point, relaxed = search.state, search.point, search.state.stage < len(search.relaxation)
    errors = [piece.errors.rows[:, 0] for piece in point.pieces]
    return {
        "iteration": state.iterations,
        "p": point.pieces[0].inputs.p.copy(),
        "ssr": sum(float(error @ error) for error in errors),
        "max_gap": point.max_gap,
        "gap_weight": search.relaxation[state.stage] if relaxed else math.inf,
        "step": step,
        "fraction": fraction,
        "damping": state.damping,
        "rtol": point.accuracy.rtol,
    }
