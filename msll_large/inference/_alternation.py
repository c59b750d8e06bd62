"""Mixed effects by first-order conditional estimation, in Lindstrom and Bates's alternation.

One half is an ordinary fit by multiple shooting, in which the random parameters are local and the
population is their prior. The other half (`_laplace`) linearises the model at that fit, and finds
the population's mean and spread, and the size of the noise, by maximum likelihood.
"""

import math
from typing import NamedTuple

import numpy as np

from msll_large._progress import Progress
from msll_large._typing import Array, Indices
from msll_large.fitting._single_shooting import SingleShooting
from msll_large.inference._laplace import LinearMixedModel, Marginal, Weighed
from msll_large.integrate.flow import IntegrationError
from msll_large.likelihoods._noise import NoiseModel
from msll_large.model._model import ModelError
from msll_large.optimize._gauss_newton import GaussNewton
from msll_large.optimize._iterate import Ending, cold_start, warm_start
from msll_large.problem._setup import Setup
from msll_large.results import _diagnosis
from msll_large.shooting._objective import Objective
from msll_large.shooting._point import Point
from msll_large.shooting._priors import NormalPrior
from msll_large.shooting._problem import ShootingProblem
from msll_large.shooting._start import WarmStart, first_point, resume
from msll_large.shooting._sweeps import Sweeper
from msll_large.shooting.jacobian._choice import choose_jacobian

_MAX_ALTERNATIONS = 100
_TOLERATED_FAILURES = 3  # of the subjects' fit, while the population is still a guess
_CONVERGED = 10.0  # times tol squared: a deviance that is not worth gaining
_LEAST_SPREAD = 1e-3  # as a share of what one subject's data resolve; it stands for zero
_LEAST_NOISE = 1e6  # times a fit's least sigma: a millionth of the data, for data without noise
_NOISE_STEP = 0.7  # the most that log sigma moves on one linearisation
_SPREAD_STEP = 6.0  # and log(1 + (spread / resolution)^2)
_MEAN_STEP = 3.0  # spreads, beyond half the mean's size
# The alternation can swing to and fro. If the gain then stays over a share of the last, moves are
# halved, down to a least share; otherwise they recover by a factor.
_SWINGING_GAIN, _LEAST_SHARE, _RECOVERY = 0.25, 0.05, 1.3


class Population(NamedTuple):
    """On the scale of the search, u[members[i]] is normal for subject i."""

    members: Indices
    mean: Array
    spread: Array

    @property
    def prior(self) -> NormalPrior:
        mean, spread = (np.tile(each, len(self.members)) for each in (self.mean, self.spread))
        return NormalPrior(self.members.ravel(), mean, spread)


class Outcome(NamedTuple):
    objective: Objective
    point: Point
    population: Population
    marginal: Marginal
    shared: Indices  # see LinearMixedModel
    noise_scales: int  # how many were estimated
    status: str
    message: str
    iterations: int


class _Subjects(NamedTuple):
    """The fit of the subjects, given the population."""

    point: Point
    tol: float
    status: str
    message: str


class Alternation:
    """The *variances* are one vector: log(1 + (spread / resolution)^2), whose slope does not vanish
    where a spread does; and then the logarithm of each scale of the noise. Left to the subjects'
    fit, those scales would come out too small, as each subject fits part of its noise.
    """

    def __init__(self, setup: Setup, chosen: Indices, sweeper: Sweeper) -> None:
        """`chosen` are the random parameters, which `setup` has as local ones."""
        self._objective = objective = Objective(setup)
        self._chosen, self._sweeper = chosen, sweeper
        self._members = objective.unknowns.of_parameter[:, chosen]
        if objective.freedom + self._members.size < 1:
            raise ValueError("too few data: z holds no more values than there are fixed effects")
        self._single = SingleShooting(objective, sweeper)
        # For each scale of the noise: the likelihood that has it, and the outputs that share it.
        self._scales = [
            (each, outputs) for each in objective.noise for outputs in each.scale_groups
        ]

    def run(self, progress: Progress) -> Outcome:
        mean = self._objective.start[self._members[0]]
        # At first so wide that each subject follows its own data.
        unitless = self._objective.unknowns.is_log[self._members[0]] | (mean == 0)
        population = Population(self._members, mean, np.where(unitless, 1.0, np.abs(mean)))
        log_scales = np.log([each.parameters.scale[outputs[0]] for each, outputs in self._scales])
        point, share = None, 1.0
        last_gain, last_heading = math.inf, np.zeros(1)
        for iteration in range(1, _MAX_ALTERNATIONS + 1):
            subjects = self._fit_subjects(population, self._noise(log_scales), point)
            point = subjects.point
            linear = self._linearize(point)
            weighed = linear.weigh(point.noise)
            now = linear.marginal(weighed, population.mean, population.spread)
            progress.update(f"log likelihood {-now.deviance / 2:.7g}")
            resolution = self._resolution(linear, weighed)
            start = np.concatenate([np.log1p((population.spread / resolution) ** 2), log_scales])
            best, gain = self._likeliest(linear, weighed, population.mean, start, now)
            # The gain is the squared length of the step that is left, in standard errors.
            converged = gain < _CONVERGED * subjects.tol**2
            failed = subjects.status != "converged" and iteration > _TOLERATED_FAILURES
            if converged or failed or iteration == _MAX_ALTERNATIONS:
                break
            heading = np.r_[best - start, now.step[: len(mean)] / (population.spread + resolution)]
            swings = (heading * last_heading).sum() < 0 and gain > _SWINGING_GAIN * last_gain
            share = max(share / 2, _LEAST_SHARE) if swings else min(_RECOVERY * share, 1.0)
            last_gain, last_heading = gain, heading
            variances = start + share * (best - start)
            log_scales = variances[len(mean) :]
            population = self._moved(population, linear, resolution, variances, share)

        status, message = "converged", f"Converged in {iteration} iterations."
        if subjects.status != "converged":
            status, message = subjects.status, f"The fit of the subjects failed. {subjects.message}"
        elif not converged:
            status = "max_iter"
            message = f"Not converged in {iteration} iterations. Try fewer random parameters."
        return Outcome(
            self._objective, subjects.point, population, now, linear.shared, len(self._scales),
            status, message, iteration,
        )  # fmt: skip

    def _noise(self, log_scales: Array) -> NoiseModel:
        scales = {each: each.parameters.scale.copy() for each in self._objective.noise}
        for (likelihood, outputs), value in zip(self._scales, np.exp(log_scales), strict=True):
            scales[likelihood][outputs] = value
        return NoiseModel(each.fixed_at(scale) for each, scale in scales.items())

    def _fit_subjects(
        self, population: Population, noise: NoiseModel, previous: Point | None
    ) -> _Subjects:
        objective = self._objective.given(population.prior, noise)
        policy, intervals = objective.policy, objective.setup.options.intervals
        try:
            if previous is None:
                problem = ShootingProblem(choose_jacobian(objective, intervals), self._sweeper)
                first = cold_start(
                    problem.rescaled(first_point(problem, intervals)), policy, policy.usual_stage
                )
            else:
                problem, point = resume(
                    objective, previous.u, WarmStart.at(previous, "auto"), self._sweeper
                )
                first = warm_start(point, policy)
        except IntegrationError as error:
            text = objective.describe(error.failure)
            raise ModelError(
                f"the model cannot be integrated from p0, in {text}"
            ) from error.__cause__
        settings = problem.settings(first.point)
        last = GaussNewton(problem, settings).run(first)
        ending = last.ending or Ending("stalled")
        message = _diagnosis.message(problem, last.point, ending, last.progress.iterations)
        return _Subjects(last.point, settings.tol, ending.status, message)

    def _linearize(self, point: Point) -> LinearMixedModel:
        try:
            whole = self._single(point.u, point.accuracy)
        except IntegrationError as error:
            text = self._objective.describe(error.failure)
            raise ModelError(
                f"the fitted model cannot be integrated in one piece, in {text}"
            ) from error.__cause__
        return LinearMixedModel(self._objective, self._single, whole, self._members)

    def _resolution(self, linear: LinearMixedModel, weighed: Weighed) -> Array:
        resolution = linear.resolution(weighed)
        if not np.isfinite(resolution).all():
            name = self._objective.setup.model.params[
                self._chosen[np.argmin(np.isfinite(resolution))]
            ]
            raise ValueError(f"the outputs do not depend on {name}, so it cannot be random")
        return resolution

    def _likeliest(
        self, linear: LinearMixedModel, weighed: Weighed, mean: Array, start: Array, now: Marginal
    ) -> tuple[Array, float]:
        """The best variances near `start`, and the deviance that they gain."""
        from scipy.optimize import minimize

        count, resolution = len(mean), linear.resolution(weighed)
        known = {start[count:].tobytes(): weighed}

        def deviance(variances: Array) -> float:
            if (key := variances[count:].tobytes()) not in known:
                known[key] = linear.weigh(self._noise(variances[count:]))
            found = linear.marginal(
                known[key], mean, resolution * np.sqrt(np.expm1(variances[:count]))
            )
            return found.deviance - found.gain - now.deviance

        reach = np.r_[np.full(count, _SPREAD_STEP), np.full(len(self._scales), _NOISE_STEP)]
        floors = [_LEAST_SPREAD**2] * count + [
            np.log(_LEAST_NOISE * each.least_scale[outputs].max()) for each, outputs in self._scales
        ]
        bounds = np.maximum([start - reach, start + reach], floors).T
        options = {"eps": 1e-6, "ftol": 1e-9, "gtol": 1e-4, "maxiter": 50}
        found = minimize(deviance, start, method="L-BFGS-B", bounds=bounds, options=options)
        return found.x, -float(found.fun)

    def _moved(
        self,
        population: Population,
        linear: LinearMixedModel,
        resolution: Array,
        variances: Array,
        share: float,
    ) -> Population:
        """With those variances, and a share of the way to the mean that is best for them."""
        unknowns, first, mean = self._objective.unknowns, self._members[0], population.mean
        spread = resolution * np.sqrt(np.expm1(variances[: len(mean)]))
        weighed = linear.weigh(self._noise(variances[len(mean) :]))
        step = linear.marginal(weighed, mean, spread).step[: len(mean)]
        size = np.where(unknowns.is_log[first], 1.0, 0.5 * np.abs(mean))
        limit = size + _MEAN_STEP * (spread + resolution)
        moved = mean + share * np.clip(step, -limit, limit)
        return Population(self._members, np.clip(moved, *unknowns.bounds[:, first]), spread)
