"""Stored results: `FitResult.save` and `load`.

Beside the result's fields a file holds the experiments and options, as far as they are numbers.
Given the model again, that is enough to predict and to run studies.
"""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np

from msll_large._typing import Array
from msll_large.expm._backends import available_backends
from msll_large.io import _archive
from msll_large.io._identity import data_digest, differences, model_identity
from msll_large.io._records import from_record, to_record
from msll_large.model._complex import Complexity, RealForm
from msll_large.model._model import Model
from msll_large.problem._complex import SplitExperiment
from msll_large.problem._experiment import Experiment
from msll_large.problem._fingerprint import fingerprint
from msll_large.problem._inputs import Noise, Signal, SteadyState
from msll_large.problem._setup import Options, Setup
from msll_large.results._result import FitResult
from msll_large.results._solution import Estimate, Solution
from msll_large.results._uncertainty import Uncertainty

_KIND = "result"
_EXPERIMENT = ("t0", "x0", "sigma", "guess", "doses", "breakpoints", "x0_prior")
_NOISE = ("kind", "covariance", "correlation_time", "loss")


def save(result: FitResult, path: _archive.Path) -> None:
    """Write `result` to exactly `path`, atomically."""
    path, record = _archive.checked_path(path, "path"), to_record(result)
    problem = result._stored_problem
    if problem is None and result._solution is not None:
        problem = _describe(result._solution) | {
            key: record[key] for key in ("estimates", "active")
        }
    _archive.write(path, _KIND, {"fields": record["fields"], "problem": problem})


def load(
    path: _archive.Path,
    model: Model | None = None,
    data: Experiment | Sequence[Experiment] | None = None,
) -> FitResult:
    """Read a result that `FitResult.save` wrote. Nothing in the file is executed.

    A file holds no functions. For `predict`, `band` and the studies give the `model`, and also
    the `data` if the experiments hold functions, such as `x0(p)`. Raises ValueError if these
    are not the ones that were fitted, or if the file is damaged or from a newer release.
    """
    path = _archive.checked_path(path, "path")
    if model is None and data is not None:
        raise ValueError("data is of use only together with model")
    contents = _archive.read(path, _KIND)
    with _archive.damage_reported(path, _KIND):
        result, problem = from_record(contents), contents["problem"]
    if model is None or problem is None:
        return result._attach(None, problem)
    setup = _setup(path, result, problem, *_as_stored(result, model, data))
    estimate = Estimate(problem["estimates"], result._trajectory(), problem["active"])
    kind = Solution if problem["whole"] else _Predictions
    return result._attach(kind(setup, estimate), problem)


class RestatedModel(Model):
    """A reader's model, which earlier releases stated in another way. Their files need that."""

    #: Reads the model and its experiments again, in the earlier way.
    earlier_form: Callable[[], tuple[Model, list[Experiment]]] | None = None
    #: A digest of the experiments that were read with it.
    data_digest: str | None = None


def _as_stored(result: FitResult, model: Model, data: Any) -> tuple[Model, Any]:
    if not isinstance(model, RestatedModel) or model.earlier_form is None:
        return model, data
    is_own = data is None or data_digest(np.atleast_1d(data).tolist()) == model.data_digest
    if model.params == result.param_names or not is_own:
        return model, data
    return model.earlier_form()


class _Predictions(Solution):
    """The solution of a problem whose constraints or priors were functions, and so are lost."""

    def uncertainty(self, exactly: bool = False) -> Uncertainty:
        raise self._refusal()

    def _refusal(self) -> ValueError:
        return ValueError(
            "this needs the fit's constraints or its function priors, which a stored result does "
            "not hold: call fit again with them, from p0=result.params"
        )


def fitted_setup(result: Any) -> Setup:
    """The whole problem that `result` solved, with its estimates as p0."""
    if not isinstance(result, FitResult):
        raise ValueError(f"result must be a FitResult, not {type(result).__name__}")
    if not result.success:
        raise ValueError(f"this needs a fit that converged, but its status is {result.status!r}")
    solution = result._live()
    if isinstance(solution, _Predictions):
        raise solution._refusal()
    solution.require_same_functions()
    return solution.setup


def _describe(solution: Solution) -> dict[str, Any]:
    setup = solution.setup
    model, options, priors = setup.model, setup.options, setup.priors
    named = {
        name: [model.params[j] for j in np.flatnonzero(getattr(setup, name))]
        for name in ("fixed", "log", "local")
    }
    normal = zip(*priors, strict=True) if isinstance(priors, tuple) else ()
    intervals = options.intervals
    experiments = [_describe_experiment(each) for each in setup.experiments]
    return {
        "identity": model_identity(setup, solution.fingerprint),
        "experiments": None if None in experiments else experiments,
        "whole": not setup.constraints and not callable(priors),
        "bounds": setup.bounds,
        "state_bounds": setup.state_bounds if np.isfinite(setup.state_bounds).any() else None,
        "options": named
        | {
            "backend": options.backend if isinstance(options.backend, str) else "auto",
            "scheme": options.scheme,
            "solver": options.solver,
            "intervals": np.asarray(intervals, float) if np.ndim(intervals) else intervals,
            "priors": {model.params[j]: (mean, deviation) for j, mean, deviation in normal},
            "model_error": setup.model_error,
            "damping": options.damping,
            "rtol": setup.rtol,
            "atol": setup.atol,
            "tol": setup.tol,
            "max_iter": options.max_iter,
        },
    }


def _describe_experiment(experiment: Experiment) -> dict[str, Any] | None:
    """Its keywords as plain data, or None if one of them holds a function."""
    keywords = {name: getattr(experiment, name) for name in _EXPERIMENT}
    keywords["name"] = None if experiment.name is None else str(experiment.name)
    keywords["noise"] = {name: getattr(experiment.noise, name) for name in _NOISE}
    if experiment.noise.k is not None:
        keywords["noise"]["k"] = experiment.noise.k
    for name in "increments", "censored":
        if getattr(experiment, name) is not None:
            keywords[name] = getattr(experiment, name)
    keywords["conditions"] = {
        name: (value.t, value.values, value.kind) if isinstance(value, Signal) else value
        for name, value in experiment.conditions.items()
    }
    if callable(experiment.guess):  # the stored nodes take its place
        keywords["guess"] = None
    if isinstance(experiment.x0, SteadyState):
        keywords["x0"] = _describe_steady_state(experiment.x0)
    return None if _holds_function(keywords) else keywords


def _describe_steady_state(steady: SteadyState) -> dict[str, Any]:
    start = steady.start
    if isinstance(start, SteadyState):
        start = _describe_steady_state(start)
    elif not callable(start):
        start = np.asarray(start, float)
    return {"start": start, "conditions": steady.conditions, "then": steady.then}


def _initial_state(x0: Any) -> Any:
    if not isinstance(x0, dict):
        return x0
    return SteadyState(**x0 | {"start": _initial_state(x0["start"])})


def _holds_function(value: Any) -> bool:
    if isinstance(value, Mapping | list | tuple):
        return any(map(_holds_function, value.values() if isinstance(value, Mapping) else value))
    return callable(value)


def _experiment(kind: type[Experiment], t: Array, z: Array, keywords: dict[str, Any]) -> Experiment:
    rebuilt: dict[str, Any] = {
        "x0": _initial_state(keywords["x0"]),
        "noise": Noise(**keywords["noise"]),
        "conditions": {
            name: Signal(*value) if isinstance(value, tuple) else value
            for name, value in keywords["conditions"].items()
        },
    }
    return kind(t, z, **keywords | rebuilt)


def _setup(path: str, result: FitResult, problem: dict[str, Any], model: Model, data: Any) -> Setup:
    if not isinstance(model, Model):
        raise ValueError(f"model must be a Model, not {type(model).__name__}")
    if (model.states, model.params) != (result.state_names, result.param_names):
        raise ValueError(f"{path} was fitted with other states or parameters than {model!r} has")
    several, estimates = isinstance(result.t, list), problem["estimates"]
    if data is None:
        if problem["experiments"] is None:
            raise ValueError(
                f"the experiments of {path} hold functions, which a file cannot: give data= too"
            )
        if "complex" in result.stats:  # The stored experiments are those of the real form.
            model = RealForm(model, Complexity(**result.stats["complex"]))
        kind = SplitExperiment if np.iscomplexobj(np.ravel(result.z[0])) else Experiment
        parts = zip(*map(result._per_experiment, ("t", "z")), problem["experiments"], strict=True)
        data = [_experiment(kind, *each) for each in parts]
    data = list(data) if isinstance(data, Sequence) else [data]
    if len(data) != len(estimates):
        raise ValueError(f"{path} was fitted to {len(estimates)} experiments, not {len(data)}")

    options = dict(problem["options"])
    bounds = dict(zip(model.params, problem["bounds"].T, strict=True))
    if problem["state_bounds"] is not None:
        bounds = (
            dict(zip(result._real.state_names, problem["state_bounds"].T, strict=True)) | bounds
        )
    if options["backend"] not in available_backends():  # all compute the same thing
        options["backend"] = "auto"
    start = np.clip(result.p, *problem["bounds"])
    setup = Setup(model, data if several else data[0], start, Options(**options, bounds=bounds))
    setup = setup.at(estimates)
    if differing := differences(problem["identity"], model_identity(setup, fingerprint(setup))):
        raise ValueError(f"{path} was fitted to a different problem, in its {', '.join(differing)}")
    return setup
