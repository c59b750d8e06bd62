"""`fit`: the front door to `fitting`, with progress, checkpoints and executors."""

import functools
import os
import warnings
from collections.abc import Callable, Mapping, Sequence
from typing import Any

from msll_large._progress import Progress
from msll_large._typing import Array
from msll_large.expm._backends import Backend
from msll_large.fitting._snapshot import Snapshot
from msll_large.fitting._solve import Observer, Solved, solve
from msll_large.model._function import Function
from msll_large.model._model import Model
from msll_large.problem._experiment import Experiment
from msll_large.problem._inputs import Constraint
from msll_large.problem._setup import Options, Setup
from msll_large.results._diagnosis import FitWarning
from msll_large.results._result import FitResult
from msll_large.shooting._sweeps import Sweeper, sweep_here


def fit(
    model: Model,
    data: Experiment | Sequence[Experiment],
    p0: Sequence[float] | Array | Mapping[str, Any],
    *,
    backend: str | Backend = "auto",
    scheme: str = "auto",
    solver: str = "auto",
    intervals: str | int | Sequence[float] | Array = "auto",
    bounds: Any = None,
    constraints: Constraint | Sequence[Constraint] = (),
    fixed: Sequence[str] = (),
    log: Sequence[str] = (),
    local: Sequence[str] = (),
    priors: Mapping[str, tuple[float, float]] | Callable[[Array], Any] | None = None,
    model_error: float | Sequence[float] | Array | None = None,
    damping: str = "auto",
    rtol: float | None = None,
    atol: float | Sequence[float] | Array | None = None,
    tol: float | None = None,
    max_iter: int | None = None,
    threads: int | None = None,
    progress: bool | None = None,
    callback: Callable[[dict[str, Any]], Any] | None = None,
    checkpoint: str | os.PathLike[str] | None = None,
    executor: Any = None,
) -> FitResult:
    """Estimate the parameters of `model` from `data`, starting at `p0` (a sequence or a dict).

    A fit that does not converge returns with `success=False`, and warns. Bad input raises
    ValueError.

    Parameters
    ----------
    backend
        "auto", "van_loan", "pade", "krylov", "rational", a registered name, or a backend object.
    scheme
        "auto", "lldp45", "exprb43", "radau", "etdrk4" or "ll2".
    solver
        "auto", "condensed", "block_qr", "sparse" or "matrix_free".
    intervals
        "auto", a count (1 is single shooting), or the node times.
    bounds
        (lower, upper) as in SciPy, or {name: (lower, upper)}. A state's name bounds its
        estimated initial value.
    constraints
        A `Constraint` or a list of them.
    fixed, log, local
        Names of parameters that are held at `p0`; searched on a log scale; or separate for each
        experiment.
    priors
        {name: (mean, standard deviation)}, or a function of p that returns residuals with a
        standard normal distribution.
    model_error
        None for exact continuity, or the standard deviation of a jump at a node, for all
        states or for each.
    damping
        "auto" relaxes continuity first. "natural" is the paper's plain iteration.
    rtol, atol
        Tolerances of the integration. By default they tighten as the fit converges, until
        a check finds the integration's error well inside the statistical one.
    tol
        The fit has converged when a further step would move no estimate by more than this many
        standard errors: by default 0.001, up to 0.03 for a costly model, and more where many
        experiments or the many unknowns of a matrix-free fit share the step.
    max_iter
        The most iterations, over all attempts; by default, 300 for each.
    threads
        The most threads to use; by default one for each core.
    progress
        Show each iteration. None does so for long fits, on a terminal or in a notebook.
    callback
        Called with each entry of `history`. Returning True stops the fit.
    checkpoint
        A file to which the search is saved as it goes, and from which it resumes. Only
        `max_iter` and `threads` may differ on resuming; a converged result is returned at once.
    executor
        A `concurrent.futures` executor or a Dask client on which to integrate the experiments,
        or their intervals.
    """
    if callback is not None and not callable(callback):
        raise ValueError(f"callback must be a function of one history entry, not {callback!r}")
    options = Options(
        backend, scheme, solver, intervals, bounds, constraints, fixed, log, local, priors,
        model_error, damping, rtol, atol, tol, max_iter, threads,
    )  # fmt: skip
    setup = Setup(model, data, p0, options)
    with Progress("fit", None, progress) as shown:
        observers: list[Observer] = [lambda entry, snapshot: shown.update(_describe(entry))]
        run = functools.partial(_solve_on, executor, setup, shown)
        if callback is not None:
            observers.append(lambda entry, snapshot: callback(entry))
        if checkpoint is None:
            result = run(observers, None).result
        else:
            result = _solve_and_keep(checkpoint, run, setup, observers)
    for text in result.warnings if result.success else [result.message]:
        warnings.warn(text, FitWarning, stacklevel=2)
    return result


def _describe(entry: dict[str, Any]) -> str:
    return f"sum of squares {entry['ssr']:.6g}, largest gap {entry['max_gap']:.2g}"


def _cause_of_slowness(dynamics: Function) -> str:
    if not dynamics.calls_user_code:
        return ""
    return f"slow, as {dynamics.statistics()['derivatives_reason']}"


def _solve_on(
    executor: Any,
    setup: Setup,
    shown: Progress,
    observers: list[Observer],
    snapshot: Snapshot | None,
) -> Solved:
    sweeper: Sweeper = sweep_here
    if executor is not None:
        from msll_large._executors import SharedSweeps

        sweeper = SharedSweeps(executor, setup)

    def traced(dynamics: Function) -> None:
        shown.explain_if_slow(functools.partial(_cause_of_slowness, dynamics))

    return solve(setup, snapshot=snapshot, observers=observers, sweeper=sweeper, traced=traced)


def _solve_and_keep(
    path: str | os.PathLike[str],
    run: Callable[[list[Observer], Snapshot | None], Solved],
    setup: Setup,
    observers: list[Observer],
) -> FitResult:
    from msll_large.io._checkpoint import FitCheckpoint

    with FitCheckpoint(path, setup) as kept:
        if kept.result is not None:
            return kept.result
        # The checkpoint comes first, so that an iteration is kept even if the callback raises.
        solved = run([kept.observe, *observers], kept.snapshot)
        if solved.is_settled:  # no other attempt is to come
            kept.finish(solved.result)
        return solved.result
