"""`fit_mixed`: a population of subjects, some of whose parameters vary among them."""

import warnings
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from msll_large import _checks
from msll_large._executors import SharedSweeps
from msll_large._progress import Progress
from msll_large._typing import Array, Indices
from msll_large.inference._alternation import Alternation
from msll_large.inference._mixed_result import MixedResult, mixed_result
from msll_large.inference._study import read_options
from msll_large.model._model import Model
from msll_large.problem._experiment import Experiment
from msll_large.problem._setup import Setup
from msll_large.results._diagnosis import FitWarning
from msll_large.shooting._sweeps import sweep_here


def fit_mixed(
    model: Model,
    data: Sequence[Experiment],
    p0: Sequence[float] | Array | Mapping[str, Any],
    random: Sequence[str],
    *,
    executor: Any = None,
    progress: bool | None = None,
    **options: Any,
) -> MixedResult:
    """Fit a population: one experiment for each subject, whose `random` parameters vary.

    Each of those is normal among the subjects, independently of the others; or log-normal if it
    is named in `log`. `options` are those of `fit`, but for `constraints`, `model_error` and
    `damping`. An `executor` integrates the subjects. A fit that does not converge returns with
    `success=False`, and warns.
    """
    settings = read_options(options, "fit_mixed", ("constraints", "model_error", "damping"))
    names = (random,) if isinstance(random, str) else tuple(random) if np.iterable(random) else ()
    setup = Setup(model, data, p0, settings)
    chosen = np.array([setup.parameter_index(name, "random") for name in names], int)
    _check(setup, names, chosen)
    local = [*names, *(model.params[j] for j in np.flatnonzero(setup.local))]
    with np.errstate(all="ignore"), Progress("fit_mixed", None, progress) as shown:
        setup = setup.changed(local=local)
        sweeper = sweep_here if executor is None else SharedSweeps(executor, setup)
        result = mixed_result(Alternation(setup, chosen, sweeper).run(shown), chosen)
    for text in result.warnings if result.success else [result.message]:
        warnings.warn(text, FitWarning, stacklevel=2)
    return result


def _check(setup: Setup, names: tuple[str, ...], chosen: Indices) -> None:
    if not names or len(set(names)) < len(names):
        raise ValueError(f"random must name one or more parameters, each once, not {list(names)}")
    if len(setup.experiments) < 2:
        raise ValueError("data must be a list of two or more experiments, one for each subject")
    if callable(setup.priors):
        raise ValueError("in fit_mixed, priors must be a dict, not a function")
    has_prior = setup._mask(list(setup.options.priors or ()), "priors")
    clashes: dict[str, Any] = {"fixed": setup.fixed, "local": setup.local, "priors": has_prior}
    clashes["conditions"] = setup.given.any(axis=0)
    for argument, mask in clashes.items():
        if both := [name for name, j in zip(names, chosen, strict=True) if mask[j]]:
            raise ValueError(f"{_checks.listed(both)} cannot be in both random and {argument}")
    for experiment in setup.experiments:
        noise = experiment.noise
        learned = isinstance(noise.covariance, str) or isinstance(noise.correlation_time, str)
        if learned or noise.loss != "squared":
            raise ValueError(
                "fit_mixed needs the squared loss, and a noise whose covariance and "
                "correlation_time, if it has any, are given as numbers"
            )
