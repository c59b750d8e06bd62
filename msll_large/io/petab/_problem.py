"""`read_petab`, and the problem that it returns."""

import functools
import math
import os
import threading
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any, TypeVar

import numpy as np

from msll_large import _checks
from msll_large._extras import require
from msll_large._typing import Array, Indices
from msll_large.fitting._evaluator import Evaluation, Evaluator
from msll_large.integrate.flow import relative_tolerance
from msll_large.io._checkpoint import DifferentProblem
from msll_large.io._identity import data_digest
from msll_large.model._model import Model
from msll_large.problem._experiment import Experiment
from msll_large.problem._setup import Options, Setup
from msll_large.results._result import FitResult

_Found = TypeVar("_Found")


def read_petab(yaml_path: str | os.PathLike[str]) -> "PetabProblem":
    """Read a PEtab problem, of version 1 or 2, with an SBML model. It needs the `petab` extra.

    Files that are faulty, or that use what is not supported (see docs/petab.md), raise ValueError.
    """
    return PetabProblem(yaml_path)


def _earlier_form(path: Path) -> tuple[Model, list[Experiment]]:
    problem = PetabProblem(path, _is_compact=False)
    return problem.model, problem.experiments


class PetabProblem:
    """A PEtab problem as a model and its experiments, with its bounds, scales and priors.

    Parameters are on their natural scale throughout. Where a method takes `p`, that is None (the
    nominal values), a dict of changes to them, an array ordered like `estimated`, or a result.

    Attributes
    ----------
    model, experiments
        What `fit` and the studies take. The model's parameters are those of the parameter
        table, the estimated ones first, and then those that the experiments' conditions set.
    estimated
        The ids of the parameters to estimate.
    nominal
        {id: nominal value} for the whole parameter table; NaN where there is none.
    bounds
        {id: (lower, upper)} for the estimated parameters.
    """

    def __init__(self, yaml_path: str | os.PathLike[str], *, _is_compact: bool = True) -> None:
        for module in "libsbml", "petab.v1":
            require(module, "petab")
        from msll_large.io.petab._files import load
        from msll_large.io.petab._parameters import Parameters
        from msll_large.io.petab._translate import Translation

        try:
            files = load(Path(yaml_path))
            self._parameters = Parameters(files)
            translation = Translation(files, self._parameters, _is_compact)
        except ValueError as error:
            raise ValueError(f"{yaml_path}: {error}") from None
        except RecursionError:
            raise ValueError(f"{yaml_path}: formulas are nested too deeply") from None
        self._earlier_form = None
        if translation.is_compacted:
            self._earlier_form = functools.partial(_earlier_form, Path(yaml_path).resolve())
            translation.model.earlier_form = self._earlier_form
            translation.model.data_digest = data_digest(translation.experiments)
        self.model: Model = translation.model
        self.experiments: list[Experiment] = translation.experiments
        self.estimated: tuple[str, ...] = self._parameters.estimated
        self.nominal: dict[str, float] = self._parameters.nominal
        self.bounds: dict[str, tuple[float, float]] = self._parameters.bounds
        self._placements = translation.placements
        self._latest: tuple[list[str], dict[str, float], Evaluator] | None = None
        self._lock = threading.Lock()
        self._parameter_table, self._measurement_table = files.parameters, files.measurements

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_latest": None, "_lock": None}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state, _lock=threading.Lock())

    def __repr__(self) -> str:
        return (
            f"PetabProblem({len(self.model.states)} states, {len(self.estimated)} estimated "
            f"parameters, {len(self.experiments)} experiments, {len(self._measurement_table)} "
            "measurements)"
        )

    def loglik(self, p: Any = None, *, rtol: float = 1e-8) -> float:
        """PEtab's log-likelihood, without priors. Raises ModelError if the integration fails."""
        return self._evaluate(self._values(p), rtol).loglik

    def chi2(self, p: Any = None, *, rtol: float = 1e-8) -> float:
        """The sum of the squared errors, each over its standard deviation."""
        return self._evaluate(self._values(p), rtol).squares

    def gradient(self, p: Any = None, *, rtol: float = 1e-8) -> Array:
        """The derivatives of `loglik` by the `estimated` parameters."""
        with self._lock:
            evaluator, u, order = self._prepared(self._values(p))
            slopes = evaluator.objective.unknowns.slopes(u)
            found = evaluator.gradient(u, relative_tolerance(rtol)) / slopes
        return np.append(found, 0.0)[order]

    def simulate(self, p: Any = None, *, rtol: float = 1e-8) -> Any:
        """The simulation table, a DataFrame: the measurement table with the model's values."""
        values = np.empty(len(self._measurement_table))
        fitted = self._evaluate(self._values(p), rtol).fitted
        for (rows, where), table in zip(self._placements, fitted, strict=True):
            values[rows] = table[where]
        simulated = self._measurement_table.assign(measurement=values)
        return simulated.rename(columns={"measurement": "simulation"})

    def fit(self, p0: Any = None, **options: Any) -> FitResult:
        """Maximise the likelihood, times the priors. `options` are those of `msll_large.fit`.

        `fixed` holds further parameters, and `bounds` replaces the bounds of those it names. A
        nominal value starts within its bounds; a missing one, in the middle of its range.
        """
        from msll_large._fit import fit

        options = self._options(options)
        return self._resumable(functools.partial(fit, p0=self._start(p0, options), **options))

    def multistart(self, starts: Any, *, seed: Any = 0, **options: Any) -> list[FitResult]:
        """Fits from many starts, best first. `options` are those of `msll_large.multistart`.

        `starts` is a list of points, each like `p`, or a count of them to draw: from the
        initialization priors, else evenly within the bounds on each parameter's scale.
        """
        from msll_large.inference import multistart
        from msll_large.inference._study import read_seed

        options = self._options(options)
        if isinstance(starts, str) or not np.iterable(starts):
            seed = read_seed(seed, options.get("checkpoint"), "multistart")
            starts = self._draw(_checks.count(starts, "starts"), seed, options)
        points = [self._start(each, options) for each in starts]
        bounds = options.pop("bounds")
        return self._resumable(
            lambda model, data: multistart(model, data, bounds, points, **options)
        )

    def _resumable(self, work: Callable[[Model, list[Experiment]], _Found]) -> _Found:
        """The work on this problem; in its earlier form, if its checkpoint was begun in that."""
        try:
            return work(self.model, self.experiments)
        except DifferentProblem:
            if self._earlier_form is None:
                raise
        return work(*self._earlier_form())

    def write(self, result: Any, folder: str | os.PathLike[str]) -> None:
        """Write parameters.tsv, with the estimates as nominal values, and simulations.tsv."""
        values, simulated = self._values(result), self.simulate(result)
        table = self._parameter_table.assign(nominalValue=self._parameter_table.index.map(values))
        Path(folder).mkdir(parents=True, exist_ok=True)
        table.to_csv(Path(folder, "parameters.tsv"), sep="\t")
        simulated.to_csv(Path(folder, "simulations.tsv"), sep="\t", index=False)

    def _changes(self, p: Any) -> dict[str, float]:
        if isinstance(p, FitResult):
            count = len(p.param_names) if self._earlier_form else None  # it has fewer parameters
            if tuple(p.param_names) != self.model.params[:count] or self.nominal.keys() - set(
                p.param_names
            ):
                raise ValueError("the result is not one of this problem: its parameters differ")
            p = {name: value for name, value in p.params.items() if name in self.nominal}
        if p is None or hasattr(p, "keys"):
            changes = {} if p is None else dict(p)
        else:
            array = _checks.real_array(p, "p")
            if array.shape != (len(self.estimated),):
                raise ValueError(
                    f"p must be a dict, or hold {len(self.estimated)} values "
                    f"({_checks.listed(self.estimated)}), but has shape {array.shape}"
                )
            return dict(zip(self.estimated, array.tolist(), strict=True))
        for name, value in changes.items():
            if name not in self.nominal:
                raise _checks.unknown_name(name, "p", "in the parameter table", list(self.nominal))
            is_plain = isinstance(value, float) and math.isfinite(value)
            if not is_plain and _checks.real_array(value, f"p[{name!r}]").ndim:
                raise ValueError(f"p[{name!r}] must be one number")
        return {name: float(value) for name, value in changes.items()}

    def _values(self, p: Any) -> dict[str, float]:
        values = self.nominal | self._changes(p)
        if missing := [name for name, value in values.items() if math.isnan(value)]:
            raise ValueError(f"{_checks.listed(missing)}: no nominal value; give one in p")
        return values

    def _prepared(self, values: dict[str, float]) -> tuple[Evaluator, Array, Indices]:
        """Also the unknowns, and the place among them of each estimated parameter; or -1."""
        # The scale of a sensitivity matters to the control of its error.
        log = [name for name in self._parameters.log if values[name] > 0]
        estimates = np.array([values[name] for name in self.estimated])
        held = dict(list(values.items())[len(self.estimated) :])
        if self._latest is None or self._latest[:2] != (log, held):
            setup = Setup(self.model, self.experiments, values, Options(fixed=list(held), log=log))
            self._latest = log, held, Evaluator(setup)
        unknowns = self._latest[2].objective.unknowns
        order, u = unknowns.of_parameter.max(axis=0)[: len(estimates)], np.empty(unknowns.count)
        u[order[order >= 0]] = estimates[order >= 0]
        return self._latest[2], np.log(u, out=u, where=unknowns.is_log), order

    def _evaluate(self, values: dict[str, float], rtol: float) -> Evaluation:
        with self._lock:
            evaluator, u, _ = self._prepared(values)
            return evaluator.value(u, relative_tolerance(rtol))

    def _options(self, given: dict[str, Any]) -> dict[str, Any]:
        """The keywords of a fit: the tables', under the caller's."""
        fixed, bounds = given.get("fixed") or (), given.get("bounds") or {}
        if isinstance(fixed, Mapping) or not isinstance(bounds, Mapping):
            raise ValueError("fixed must be a list of ids, and bounds a dict {id: (lower, upper)}")
        fixed = [fixed] if isinstance(fixed, str) else list(fixed)
        parameters = self._parameters
        defaults = {
            "log": parameters.log,
            # Few of these models' states are measured, so nodes have no data to start from.
            "intervals": 1,
            "max_iter": 1000,
        }
        held = [*parameters.names[len(self.estimated) :], *fixed]
        options = defaults | given | {"fixed": held, "bounds": self.bounds | dict(bounds)}
        if "priors" not in options:
            options["priors"] = parameters.prior_residuals(self._ranges(options))
        return options

    def _ranges(self, options: dict[str, Any]) -> dict[str, tuple[float, float]]:
        """The bounds of the parameters that are searched."""
        ranges = {}
        for name in self.estimated:
            if name not in options["fixed"]:
                lower, upper = options["bounds"][name]
                ranges[name] = (
                    -math.inf if lower is None else lower,
                    math.inf if upper is None else upper,
                )
        return ranges

    def _start(self, p0: Any, options: dict[str, Any]) -> dict[str, float]:
        start = self._changes(p0)
        for name, bounds in self._ranges(options).items():
            if name not in start:
                value = self.nominal[name]
                if math.isnan(value):
                    value = self._parameters.quantiles(name, np.array([0.5]), bounds)[0]
                start[name] = min(max(value, bounds[0]), bounds[1])
        return self._values(start)

    def _draw(self, count: int, seed: Any, options: dict[str, Any]) -> list[dict[str, float]]:
        """A Latin hypercube: one start in each of a parameter's `count` equally likely bins."""
        random, columns = np.random.default_rng(seed), {}
        for name, bounds in self._ranges(options).items():
            shares = (random.permutation(count) + random.random(count)) / count
            columns[name] = self._parameters.quantiles(name, shares, bounds)
        return [{name: column[k] for name, column in columns.items()} for k in range(count)]
