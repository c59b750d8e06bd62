"""The parametric bootstrap: refits to data drawn from the fitted model and its noise."""

import functools
import warnings
from dataclasses import dataclass
from typing import Any

import numpy as np

from msll_large import _checks
from msll_large._executors import for_workers
from msll_large._interrupts import reraise_interrupt
from msll_large._typing import Array
from msll_large.fitting._solve import solve
from msll_large.inference._study import Outcome, Study, describe_error, read_level, read_seed
from msll_large.io._archive import Path
from msll_large.io._identity import problem_identity
from msll_large.io._results import fitted_setup
from msll_large.likelihoods._noise import NoiseModel
from msll_large.problem._data import Data
from msll_large.problem._experiment import Experiment
from msll_large.problem._setup import Setup
from msll_large.results._diagnosis import FitWarning
from msll_large.results._result import FitResult
from msll_large.shooting._start import WarmStart


@dataclass(eq=False, repr=False, kw_only=True)
class Bootstrap:
    """The estimates from each refit that converged. Arrays are in the model's order."""

    param_names: tuple[str, ...]
    #: The original estimates.
    p: Array
    #: One row for each refit. A local parameter appears as its mean over the experiments.
    samples: Array
    #: {name: (refits, experiments)}, for the local parameters.
    local: dict[str, Array]
    #: Infinite where the data do not determine a parameter: refits would merely leave it be.
    stderr: Array
    #: How many refits did not converge, and are left out.
    failed: int

    def confint(self, level: float = 0.95) -> Array:
        """Percentile intervals, one row (lower, upper) for each parameter."""
        tail = (1 - read_level(level)) / 2
        if not len(self.samples):
            return np.full((len(self.p), 2), np.nan)
        ends = np.quantile(self.samples, [tail, 1 - tail], axis=0).T
        return np.where(np.isinf(self.stderr)[:, None], [-np.inf, np.inf], ends)

    def summary(self) -> str:
        """A readable report."""
        width = max(map(len, self.param_names), default=0)
        lines = [
            f"{len(self.samples)} refits converged, and {self.failed} did not.",
            "",
            f"{'':{width}}  {'estimate':>12}  {'std. error':>10}  {'95% interval':>25}",
        ]
        rows = zip(self.param_names, self.p, self.stderr, self.confint(), strict=True)
        for name, value, error, (lower, upper) in rows:
            lines.append(
                f"{name:{width}}  {value:12.6g}  {error:10.3g}  {lower:12.5g} {upper:12.5g}"
            )
        return "\n".join(lines)

    def __repr__(self) -> str:
        return f"Bootstrap({len(self.samples)} samples of {_checks.listed(self.param_names)})"


def bootstrap(
    result: FitResult,
    samples: int,
    *,
    seed: int | np.random.Generator | None = 0,
    executor: Any = None,
    checkpoint: Path | None = None,
    progress: bool | None = None,
) -> Bootstrap:
    """Refit `samples` data sets, drawn from the fitted model with the fitted noise.

    The noise has the kind, size, correlations and tails that the experiments describe; missing
    data stay missing, and values beyond a limit are censored. `executor` and `checkpoint` are as
    in `multistart`. A checkpoint may be resumed with more `samples`.
    """
    setup = fitted_setup(result)
    count, seed = _checks.count(samples, "samples", 2), read_seed(seed, checkpoint, "bootstrap")
    if setup.model_error is not None:
        raise ValueError(
            "bootstrap cannot draw the jumps that model_error allows, and would give errors that "
            "are too small; use profile"
        )
    source = DataSource(result)
    work = functools.partial(
        _refit, for_workers(setup, executor), result._trajectory(), source, seed
    )
    with Study(
        "bootstrap", work, setup, lambda: problem_identity(setup) | {"seed": seed},
        total=count, executor=executor, checkpoint=checkpoint, progress=progress,
    ) as study:  # fmt: skip
        outcomes = study.run({str(index): index for index in range(count)})

    good = [outcome for outcome in outcomes if outcome["status"] == "converged"]
    if len(good) < count:
        first = next(outcome for outcome in outcomes if outcome["status"] != "converged")
        warnings.warn(
            f"{count - len(good)} of {count} refits did not converge and are left out, so the "
            f"spread may be too small. The first: {first['message']}",
            FitWarning,
            stacklevel=2,
        )
    values = np.array([outcome["p"] for outcome in good]).reshape(len(good), len(result.p))
    spread = (values - result.p).std(axis=0, ddof=1) if len(good) > 1 else np.nan * result.p
    return Bootstrap(
        param_names=result.param_names,
        p=result.p.copy(),
        samples=values,
        local={name: np.array([one["local"][name] for one in good]) for name in result.local},
        stderr=np.where(np.isinf(result.stderr), np.inf, spread),
        failed=count - len(good),
    )


class DataSource:
    """Draws data from a fitted model, with the fitted noise."""

    def __init__(self, result: FitResult) -> None:
        result = result._real
        experiments = result._live().setup.experiments
        self._times, self._fitted = result._per_experiment("t"), result._per_experiment("fitted")
        sigmas = (
            result.sigma if isinstance(result.sigma, list) else [result.sigma] * len(experiments)
        )
        self._sigmas = [np.asarray(sigma) for sigma in sigmas]
        noise = NoiseModel.describing(experiments, [Data(each) for each in experiments])
        pairs = zip(noise, result.noise, strict=True)
        self._noise = NoiseModel(each.as_described(description) for each, description in pairs)

    def draw(self, e: int, random: np.random.Generator) -> Array:
        """Shaped like the z of experiment e, and missing where that is."""
        return self._noise.of(e).draw(e, self._times[e], self._fitted[e], self._sigmas[e], random)


def _measured(experiment: Experiment, values: Array) -> Experiment:
    """The experiment with these values as its data, censored at its limits."""
    if experiment.censored is None:
        return experiment._replace(z=values)
    censored = np.zeros(values.shape)
    for side in -1, 1:
        limits = _limits(experiment, side).reshape(values.shape)
        beyond = side * (values - limits) > 0
        values, censored = np.where(beyond, limits, values), np.where(beyond, side, censored)
    return experiment._replace(z=values, censored=censored)


def _limits(experiment: Experiment, side: int) -> Array:
    """For each datum, the limit of its output's nearest datum that is censored on this side; but
    NaN if the datum itself lies beyond that, and so had no such limit.
    """
    assert experiment.censored is not None
    t, table = experiment.t, experiment._table
    is_censored = experiment.censored.reshape(table.shape) == side
    limits, order = np.full(table.shape, np.nan), t.argsort(kind="stable")
    for output in np.flatnonzero(is_censored.any(axis=0)):
        rows = order[is_censored[order, output]]
        nearest = np.rint(np.interp(t, t[rows], np.arange(len(rows)))).astype(int)
        limits[:, output] = table[rows[nearest], output]
    return np.where(is_censored, table, np.where(side * (table - limits) > 0, np.nan, limits))


def _refit(setup: Setup, warm: WarmStart, source: DataSource, seed: int, index: int) -> Outcome:
    random = np.random.default_rng([seed, index])  # the same wherever and whenever it runs
    try:
        data = [_measured(each, source.draw(e, random)) for e, each in enumerate(setup.experiments)]
        drawn = setup.changed(data=data[0] if setup.single else data)
        result = solve(drawn, warm=warm).result
        if not result.success:
            result = solve(drawn).result
    except Exception as error:
        reraise_interrupt(error)
        return {"status": "error", "message": describe_error(error)}
    return {
        "status": result.status,
        "message": result.message,
        "p": result.p,
        "local": result.local,
    }
