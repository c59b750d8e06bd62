"""Fits from many starting points, ranked, and grouped by the optimum that they reach."""

import dataclasses
import functools
import math
import warnings
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any

import numpy as np

from msll_large import _checks
from msll_large._executors import for_workers
from msll_large._interrupts import reraise_interrupt
from msll_large._typing import Array
from msll_large.fitting._solve import solve
from msll_large.inference._study import (
    Outcome,
    Study,
    describe_error,
    log_posterior,
    read_options,
    read_seed,
)
from msll_large.io._archive import Path
from msll_large.io._identity import digest, problem_identity
from msll_large.io._records import from_record, to_record
from msll_large.model._model import Model, ModelError
from msll_large.problem._experiment import Experiment
from msll_large.problem._setup import Options, Setup
from msll_large.results._assembly import failed_result
from msll_large.results._diagnosis import FitWarning
from msll_large.results._result import FitResult

# Two fits share an optimum if they differ by less than this in estimates and likelihood,
_SAME_STDERRS, _SAME_LOGLIK = 0.3, 0.5
_SAME_DIGITS = 1e-5  # or, for data without noise, by less than this share of every estimate.
_LISTED_OPTIMA = 10


class Multistart(list[FitResult]):
    """One FitResult for each start: those that converged, best first, and then the others.

    Each has in its `stats` the index of its `start`, its `p0`, the `log_posterior` by which it is
    ranked, and the index of its `optimum` in `optima` (None if it did not converge).
    """

    @property
    def optima(self) -> list[list[FitResult]]:
        """The converged fits, in one list for each distinct optimum; best first."""
        groups: dict[int, list[FitResult]] = {}
        for result in self:
            if result.success:
                groups.setdefault(result.stats["optimum"], []).append(result)
        return list(groups.values())

    def summary(self) -> str:
        """A readable report."""
        optima = self.optima
        lines = [
            f"{sum(map(len, optima))} of {len(self)} starts converged; optima: {len(optima)}.",
            "",
            f"{'starts':>6}  {'log likelihood':>14}  estimates",
        ]
        for best, *others in optima[:_LISTED_OPTIMA]:
            values = [f"{n}={v:.5g}" for n, v in zip(best.param_names, best.p, strict=True)]
            lines.append(f"{1 + len(others):6}  {best.loglik:14.7g}  {_checks.listed(values)}")
        if len(optima) > _LISTED_OPTIMA:
            lines.append(f"... and {len(optima) - _LISTED_OPTIMA} more")
        failures = [result.status for result in self if not result.success]
        lines += [f"{failures.count(word):6}  {word}" for word in sorted(set(failures))]
        return "\n".join(lines)


def multistart(
    model: Model,
    data: Experiment | Sequence[Experiment],
    bounds: Any,
    starts: int | Iterable[Any],
    *,
    p0: Sequence[float] | Array | Mapping[str, Any] | None = None,
    sampling: str = "latin_hypercube",
    seed: int | np.random.Generator | None = 0,
    executor: Any = None,
    checkpoint: Path | None = None,
    progress: bool | None = None,
    callback: Callable[[dict[str, Any]], Any] | None = None,
    **options: Any,
) -> Multistart:
    """Fit from many starting points, and return a list of the results, best first.

    A start that fails is recorded, and the study goes on. `options` are those of `fit`.

    Parameters
    ----------
    bounds
        As in `fit`. They hold in every fit, and the starts are drawn between them: uniformly, or
        for a parameter named in `log`, uniformly in its logarithm.
    starts
        How many to draw; or the points themselves, each a sequence or a dict like `p0`.
    p0
        Values for the parameters that are not drawn: those fixed, and those without two bounds.
    sampling
        "latin_hypercube" or "sobol".
    executor
        A `concurrent.futures` executor or a Dask client. The results do not depend on it.
    checkpoint
        A file that keeps the finished fits. The same call again does only the rest.
    callback
        As in `fit`; it is called where the fit runs.
    """
    settings = read_options(options | {"bounds": bounds}, "multistart")
    _checks.choice(sampling, "sampling", ("latin_hypercube", "sobol"))
    if callback is not None and not callable(callback):
        raise ValueError(f"callback must be a function of one history entry, not {callback!r}")
    known = _known_values(model, p0)
    points: list[Any]
    if np.iterable(starts) and not isinstance(starts, str):
        points = [known | dict(each) if isinstance(each, Mapping) else each for each in starts]
        described = {}
        if not points or not all(isinstance(p, dict) or np.ndim(p) == 1 for p in points):
            raise ValueError("starts must be a count, or a list of points: sequences or dicts")
    else:
        count, seed = _checks.count(starts, "starts"), read_seed(seed, checkpoint, "multistart")
        points = _draw(model, data, settings, known, count, sampling, seed)
        described = {"seed": seed, "sampling": sampling, "starts": count, "p0": digest(known)}
    setup = Setup(model, data, points[0], settings)
    rows = [setup.changed(p0=point).start for point in points]

    def identity() -> dict[str, Any]:
        if not described:
            return problem_identity(setup) | {"starts": digest(rows)}
        # Drawn points differ in their last digits between machines, and must not enter a digest.
        rounded = setup.at(rows[0].astype(np.float32).astype(float))
        return problem_identity(rounded) | described

    work = functools.partial(_fit_from, for_workers(setup, executor), callback)
    with Study(
        "multistart", work, setup, identity,
        total=len(rows), executor=executor, checkpoint=checkpoint, progress=progress,
    ) as study:  # fmt: skip
        outcomes = study.run({str(index): row for index, row in enumerate(rows)})
    results = _ranked(setup, rows, outcomes)
    if not results[0].success:
        text = f"None of the {len(rows)} starts converged. The first: {results[0].message}"
        warnings.warn(text, FitWarning, stacklevel=2)
    return results


def _known_values(model: Model, p0: Any) -> dict[str, Any]:
    if not isinstance(model, Model):
        raise ValueError(f"model must be a Model(rhs, states, params), not {type(model).__name__}")
    if p0 is None or isinstance(p0, Mapping):
        return dict(p0 or {})
    return dict(zip(model.params, model._parameter_values(p0, "p0"), strict=True))


def _draw(
    model: Model,
    data: Any,
    options: Options,
    known: dict[str, Any],
    count: int,
    sampling: str,
    seed: int,
) -> list[dict[str, Any]]:
    # With everything fixed, a setup reads the bounds without minding where p0 lies.
    held = dataclasses.replace(options, fixed=model.params)
    setup = Setup(model, data, np.ones(len(model.params)), held)
    fixed, needed = setup._mask(options.fixed, "fixed"), ~setup.given.all(axis=0)
    lower, upper = setup.bounds
    drawn = needed & ~fixed & np.isfinite(upper - lower) & ((lower > 0) | ~setup.log)
    for j in np.flatnonzero(needed & ~drawn):
        if model.params[j] not in known:
            kind = "finite positive" if setup.log[j] else "finite"
            why = "is fixed" if fixed[j] else f"lacks two {kind} bounds to be drawn between"
            raise ValueError(f"{model.params[j]!r} {why}, so p0 must give its value")
    if not drawn.any():
        raise ValueError("no parameter has two finite bounds, so all starts would be the same")

    is_log, ends = setup.log[drawn], setup.bounds[:, drawn]
    ends[:, is_log] = np.log(ends[:, is_log])
    values = ends[0] + _unit_points(count, len(is_log), sampling, seed) * (ends[1] - ends[0])
    values[:, is_log] = np.exp(values[:, is_log])
    names = [model.params[j] for j in np.flatnonzero(drawn)]
    values = np.clip(values, lower[drawn], upper[drawn])
    return [known | dict(zip(names, row, strict=True)) for row in values]


def _unit_points(count: int, dimension: int, sampling: str, seed: int) -> Array:
    random = np.random.default_rng(seed)
    if sampling == "sobol":
        from scipy.stats import qmc

        return qmc.Sobol(dimension, seed=random).random_base2((count - 1).bit_length())[:count]
    strata = random.random((count, dimension)).argsort(axis=0)
    return (strata + random.random((count, dimension))) / count


def _fit_from(setup: Setup, callback: Any, start: Array) -> Outcome:
    observers = [] if callback is None else [lambda entry, snapshot: callback(entry)]
    try:
        result = solve(setup.at(start), observers=observers, rescales=False).result
        score = log_posterior(result)
    except Exception as error:
        reraise_interrupt(error)
        by_start = isinstance(error, ModelError | ArithmeticError)
        return {"status": "error", "message": describe_error(error), "by_start": by_start}
    return {"status": result.status, "log_posterior": score} | to_record(result)


def _ranked(setup: Setup, rows: list[Array], outcomes: list[Outcome]) -> Multistart:
    if all(each["status"] == "error" and not each["by_start"] for each in outcomes):
        raise ValueError(f"every start raised an error, the first {outcomes[0]['message']}")
    # All results share one trace, made now, and so keep the model that they were fitted with.
    converged = [each for each in outcomes if each["status"] == "converged"]
    sibling = from_record(converged[0], setup)._solution if converged else None
    results = []
    for index, (row, outcome) in enumerate(zip(rows, outcomes, strict=True)):
        if outcome["status"] == "error":
            message = f"The fit from this start raised {outcome['message']}"
            result = failed_result(setup.at(row), "error", message)
        else:
            result = from_record(outcome, setup, sibling)
        score = outcome.get("log_posterior", -math.inf)
        result.stats = result.stats | {
            "start": index,
            "p0": row[0],
            "log_posterior": -math.inf if math.isnan(score) else score,
            "optimum": None,
        }
        results.append(result)
    results.sort(key=lambda result: (not result.success, -result.stats["log_posterior"]))
    leaders: list[FitResult] = []
    for result in (each for each in results if each.success):
        shared = (k for k, leader in enumerate(leaders) if _same_optimum(leader, result))
        result.stats["optimum"] = next(shared, len(leaders))
        if result.stats["optimum"] == len(leaders):
            leaders.append(result)
    return Multistart(results)


def _same_optimum(best: FitResult, other: FitResult) -> bool:
    distance, size = np.abs(best.p - other.p), np.abs(best.p)
    errors = np.where(np.isnan(best.stderr), 0.03 * size, np.fmax(best.stderr, other.stderr))
    equal = distance <= _SAME_DIGITS * size
    if best.stats["log_posterior"] - other.stats["log_posterior"] > _SAME_LOGLIK:
        starts = np.array(best.x0), np.array(other.x0)
        near = np.abs(starts[0] - starts[1]).max() <= _SAME_DIGITS * np.abs(starts[0]).max()
        return bool(equal.all() and near)
    return bool((equal | (distance <= _SAME_STDERRS * errors)).all())
