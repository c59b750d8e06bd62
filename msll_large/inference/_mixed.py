"""Mixed effects by first-order conditional estimation, in Lindstrom and Bates's alternation.

One half is an ordinary fit by multiple shooting, in which the random parameters are local and the
population is their prior. The other half (`_laplace`) linearises the model at that fit, and finds
the population's mean and spread, and the size of the noise, by maximum likelihood.
"""

import math
import warnings
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import scipy.sparse as sp

from msll_large import _checks
from msll_large._executors import SharedSweeps
from msll_large._progress import Progress
from msll_large._typing import Array, Indices
from msll_large.inference._laplace import LinearMixedModel, Marginal, Weighed, pseudoinverse
from msll_large.inference._mixed_result import MixedResult
from msll_large.inference._study import read_options
from msll_large.integrate._integrator import IntegrationError
from msll_large.model._model import Model, ModelError
from msll_large.problem._experiment import Experiment
from msll_large.problem._setup import Setup
from msll_large.shooting import _diagnosis, _start
from msll_large.shooting._conclusion import reported_sigma
from msll_large.shooting._diagnosis import FitWarning
from msll_large.shooting._iterate import Stop
from msll_large.shooting._linearise import Evaluator
from msll_large.shooting._problem import Point, Problem
from msll_large.shooting._region import State
from msll_large.shooting._search import Search, first_rtol
from msll_large.shooting._solution import WarmStart, resume_at

_MAX_ALTERNATIONS = 100
_LEAST_SPREAD = 1e-3  # as a share of what one subject's data resolve; it stands for zero
_LEAST_NOISE = 1e6  # times a fit's least sigma: a millionth of the data, for data without noise
_NOISE_STEP = 0.7  # the most that log sigma moves on one linearisation
_SPREAD_STEP = 6.0  # and log(1 + (spread / resolution)^2)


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
        alternation = _Alternation(setup.changed(local=local), chosen, executor)
        result = alternation.run(shown)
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


class _Population:
    """The subjects' prior, on the scale of the search. It takes the place of `Problem.priors`."""

    def __init__(self, problem: Problem, random: Indices) -> None:
        self._others, self._random = problem.priors, random
        self.count = random.size + (self._others.count if self._others else 0)
        self.mean = problem.start[random[0]]
        #: At first so wide that each subject follows its own data.
        self.spread = np.where(
            problem.unknowns.is_log[random[0]] | (self.mean == 0), 1.0, np.abs(self.mean)
        )

    def __call__(self, u: Array) -> tuple[Array, sp.csr_array]:
        random = self._random
        residuals = ((u[random] - self.mean) / self.spread).ravel()
        arrays = np.tile(1 / self.spread, len(random)), random.ravel(), np.arange(random.size + 1)
        jacobian = sp.csr_array(arrays, shape=(random.size, len(u)))
        if self._others is None:
            return residuals, jacobian
        more, by_u = self._others(u)
        return np.concatenate([residuals, more]), sp.vstack([jacobian, by_u], format="csr")


class _Alternation:
    def __init__(self, setup: Setup, chosen: Indices, executor: Any) -> None:
        self._setup, self._chosen = setup, chosen
        self._problem = problem = Problem(setup)
        self._single = Evaluator(setup).problem  # by single shooting, for the linearisations
        self._single.noises, self._single.noise_of = problem.noises, problem.noise_of
        if executor is not None:
            problem.map_jobs = self._single.map_jobs = SharedSweeps(executor, setup)
        self._random = problem.unknowns.of_parameter[:, chosen]
        self._population = _Population(problem, self._random)
        problem.priors = self._population  # type: ignore[assignment]
        problem.freedom += self._random.size
        if problem.freedom < 1:
            raise ValueError("too few data: z holds no more values than there are fixed effects")
        # Left to a search, sigma would come out too small, as each subject fits part of its noise.
        self._scales: list[tuple[Any, Any]] = []  # a noise, and the outputs that share one scale
        for noise in problem.noises:
            noise.time = noise._given_time
            if noise.learns_scale:
                measured = np.unique(np.concatenate([d.output for d in noise.data.values()]))
                self._scales += [(noise, i) for i in (measured if noise.per_output else [...])]
                noise.learns_scale = False

    def run(self, progress: Progress) -> MixedResult:
        point, relaxation, last_gain, last_heading = None, 1.0, math.inf, 0.0
        for iteration in range(1, _MAX_ALTERNATIONS + 1):
            search, stop = self._fit_subjects(point)
            point = search.point
            linear = self._linearise(point)
            weighed = linear.weigh()
            now = linear.marginal(weighed, self._population.mean, self._population.spread)
            progress.update(f"log likelihood {-now.deviance / 2:.7g}")
            start, best, gain = self._likeliest(linear, weighed, now)
            # The gain is the squared length of the step that is left, in standard errors.
            if gain < 10 * search.tol**2 or iteration == _MAX_ALTERNATIONS:
                break
            if stop.status != "converged" and iteration > 3:
                break
            # The alternation can swing to and fro; shorter moves then settle it.
            spread = self._population.spread + linear.resolution(weighed)
            heading: Any = np.r_[best - start, now.step[: len(spread)] / spread]
            swings = (heading * last_heading).sum() < 0 and gain > 0.25 * last_gain
            relaxation = max(relaxation / 2, 0.05) if swings else min(1.3 * relaxation, 1.0)
            last_gain, last_heading = gain, heading
            self._move(linear, weighed, start + relaxation * (best - start), relaxation)
        if stop.status != "converged":
            message = f"The fit of the subjects failed. {_diagnosis.message(search, stop)}"
        elif gain < 10 * search.tol**2:
            message = f"Converged in {iteration} iterations."
        else:
            stop = Stop("max_iter")
            message = f"Not converged in {iteration} iterations. Try fewer random parameters."
        return self._result(search, linear, now, stop.status, message, iteration)

    def _fit_subjects(self, previous: Point | None) -> tuple[Search, Stop]:
        problem = self._problem
        try:
            if previous is None:
                state = State(rtol=first_rtol(problem))
                intervals = self._setup.options.intervals
                problem.choose_layout(intervals)
                point = _start.first_point(problem, intervals, problem.accuracy(state.rtol))
                search = Search(problem, point, state)
            else:
                inputs = [piece.inputs for piece in previous.pieces]
                problem.setup = self._setup.at(np.array([each.p for each in inputs]))
                x0, times = [each.x0 for each in inputs], [s.node_times for s in problem.shots]
                warm = WarmStart(x0, times, previous.nodes, previous.accuracy.rtol)
                search = resume_at(problem, warm)
        except IntegrationError as error:
            raise ModelError(
                f"the model cannot be integrated from p0, in {problem.describe(error)}"
            ) from error.__cause__
        return search, search.run(lambda *report: None)

    def _linearise(self, point: Point) -> LinearMixedModel:
        single = self._single
        nodes = [np.empty((1, single.size)) for _ in single.shots]
        try:
            whole = single.evaluate(point.u, nodes, point.accuracy)
        except IntegrationError as error:
            raise ModelError(
                f"the fitted model cannot be integrated in one piece, in {single.describe(error)}"
            ) from error.__cause__
        return LinearMixedModel(single, whole, self._random)

    # The variances, as one vector: log(1 + (spread / resolution)^2), whose slope does not vanish
    # where a spread does; and then the logarithm of each scale of the noise.

    def _likeliest(
        self, linear: LinearMixedModel, weighed: Weighed, now: Marginal
    ) -> tuple[Array, Array, float]:
        """The variances as they are and at their best, and the deviance that is to be gained."""
        from scipy.optimize import minimize

        population, count = self._population, len(self._chosen)
        resolution = self._resolution(linear, weighed)
        logs = np.log([noise.scale[outputs].flat[0] for noise, outputs in self._scales])
        start = np.concatenate([np.log1p((population.spread / resolution) ** 2), logs])
        known = {logs.tobytes(): weighed}

        def deviance(variances: Array) -> float:
            if (key := variances[count:].tobytes()) not in known:
                self._set_noise(variances[count:])
                known[key] = linear.weigh()
            spread = resolution * np.sqrt(np.expm1(variances[:count]))
            found = linear.marginal(known[key], population.mean, spread)
            return found.deviance - found.gain - now.deviance

        reach = np.r_[np.full(count, _SPREAD_STEP), np.full(len(logs), _NOISE_STEP)]
        bounds = np.column_stack([start - reach, start + reach])
        bounds[:count] = np.maximum(bounds[:count], _LEAST_SPREAD**2)
        for row, (noise, outputs) in zip(bounds[count:], self._scales, strict=True):
            row[:] = np.maximum(row, np.log(_LEAST_NOISE * noise._least[outputs].max()))
        settings = {"eps": 1e-6, "ftol": 1e-9, "gtol": 1e-4, "maxiter": 50}
        found = minimize(deviance, start, method="L-BFGS-B", bounds=bounds, options=settings)
        self._set_noise(logs)
        return start, found.x, -float(found.fun)

    def _resolution(self, linear: LinearMixedModel, weighed: Weighed) -> Array:
        resolution = linear.resolution(weighed)
        if not np.isfinite(resolution).all():
            name = self._setup.model.params[self._chosen[np.argmin(np.isfinite(resolution))]]
            raise ValueError(f"the outputs do not depend on {name}, so it cannot be random")
        return resolution

    def _set_noise(self, logs: Array) -> None:
        for (noise, outputs), value in zip(self._scales, np.exp(logs), strict=True):
            noise.scale = noise.scale.copy()
            noise.scale[outputs] = value

    def _move(
        self, linear: LinearMixedModel, weighed: Weighed, variances: Array, relaxation: float
    ) -> None:
        population, count = self._population, len(self._chosen)
        unknowns, first = self._problem.unknowns, self._random[0]
        self._set_noise(variances[count:])
        population.spread = linear.resolution(weighed) * np.sqrt(np.expm1(variances[:count]))
        step = linear.marginal(linear.weigh(), population.mean, population.spread).step[:count]
        size = np.where(unknowns.is_log[first], 1.0, 0.5 * np.abs(population.mean))
        limit = size + 3 * (population.spread + linear.resolution(weighed))
        moved = population.mean + relaxation * np.clip(step, -limit, limit)
        population.mean = np.clip(moved, *unknowns.bounds[:, first])

    def _doubts(self, u: Array) -> list[str]:
        bounds = self._problem.unknowns.bounds
        held = ((u <= bounds[0]) | (u >= bounds[1]))[self._random].any(axis=0)
        names = [self._setup.model.params[j] for j in self._chosen[held]]
        text = (
            f"Some subjects have {_checks.listed(names)} at a bound, where the approximation does "
            "not hold. Widen the bounds, or use log= to keep a parameter positive."
        )
        return [text] * bool(names)

    def _result(
        self,
        search: Search,
        linear: LinearMixedModel,
        marginal: Marginal,
        status: str,
        message: str,
        iterations: int,
    ) -> MixedResult:
        setup, problem, point = self._setup, self._problem, search.point
        unknowns, population, names = problem.unknowns, self._population, setup.model.params
        doubts, typical = self._doubts(point.u), point.u.copy()
        typical[self._random] = population.mean
        searched = unknowns.of_parameter >= 0
        subjects = np.array([piece.inputs.p for piece in point.pieces])
        p = subjects[searched.argmax(axis=0), np.arange(len(names))]
        local = np.setdiff1d(np.flatnonzero(setup.local & searched.any(axis=0)), self._chosen)
        p[local] = [subjects[searched[:, j], j].mean() for j in local]
        p[self._chosen] = unknowns.natural(typical)[self._random[0]]

        indices = np.concatenate([self._random[0], linear.shared])
        owners = np.array([np.argwhere(unknowns.of_parameter == i)[0, 1] for i in indices])
        inverse, undetermined = pseudoinverse(marginal.information)
        slopes, cov = unknowns.slopes(typical)[indices], np.zeros((len(p), len(p)))
        cov[np.ix_(owners, owners)] = inverse * np.outer(slopes, slopes)
        lost = owners[undetermined.astype(bool)]
        cov[np.r_[local, lost]] = cov[:, np.r_[local, lost]] = np.nan
        cov[lost, lost] = np.inf
        if len(lost):
            doubts.append(f"The data do not determine {_checks.listed([names[j] for j in lost])}.")

        free = unknowns.count - self._random.size + 2 * len(self._chosen) + len(self._scales)
        errors = [piece.errors.rows[:, 0] for piece in point.pieces]
        data = [shot.data for shot in problem.shots]
        return MixedResult(
            param_names=names,
            p=p,
            stderr=np.sqrt(cov.diagonal()),
            cov=cov,
            random=tuple(names[j] for j in self._chosen),
            random_sd=population.spread,
            log=tuple(names[j] for j in np.flatnonzero(setup.log & searched.any(axis=0))),
            subjects=subjects,
            random_effects=point.u[self._random] - population.mean,
            x0=[piece.inputs.x0 for piece in point.pieces],
            fitted=[d.fitted(r) for d, r in zip(data, errors, strict=True)],
            residuals=[d.as_table(-r) for d, r in zip(data, errors, strict=True)],
            sigma=reported_sigma(search),
            loglik=-marginal.deviance / 2,
            aic=marginal.deviance + 2 * free,
            bic=marginal.deviance + math.log(problem.data_count) * free,
            success=status == "converged",
            status=status,
            message=message,
            warnings=doubts,
            iterations=iterations,
        )
