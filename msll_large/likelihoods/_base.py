"""What every kind of noise offers, and the scale that all of them have.

A likelihood is an immutable value. It covers the experiments that share one description of their
noise. What is estimated of that noise is not among the search's unknowns: between iterations,
`estimate` returns another likelihood, with those parameters at their likeliest values.

A likelihood that is hard to search, for a kink or a pole, starts out smoothed. The search then
has it `sharpened` whenever it is near the optimum, until nothing is left to sharpen.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple, Self

import numpy as np

from msll_large._typing import Array, Indices
from msll_large.likelihoods._errors import Errors
from msll_large.likelihoods._rows import Rows
from msll_large.problem._complex import SplitExperiment
from msll_large.problem._data import Data
from msll_large.problem._experiment import Experiment

#: Of any iteration for the noise's own parameters.
MAX_ESTIMATION_TURNS = 200
# The first guess of an estimated scale, and its least value, as shares of the data's size.
_FIRST_SCALE, _LEAST_SCALE = 0.1, 1e-12
_GRID_POINTS, _LOG_PRECISION = 12, 1e-7  # of a search for one parameter


class NoiseParameters(NamedTuple):
    scale: Array  # for each output; it multiplies the given sigma of each datum, or 1
    correlation: Array | None = None  # between the outputs
    time: float | None = None  # over which errors are correlated
    smoothing: float = 0.0  # zero for the true likelihood; its class says what else it means
    memory: list[Array] | None = None  # what a smoothed one keeps between iterations


class Likelihood(ABC):
    """`e` is always the index of an experiment among those of the whole fit."""

    def __init__(self, experiment: Experiment, data: Mapping[int, Data]) -> None:
        """`experiment` is any of those whose `data` it covers."""
        noise, sigma = experiment.noise, experiment.sigma
        self.data, self.description = data, noise
        self.outputs = experiment._table.shape[1]
        #: For each output, the first that has the same scale, if each is to have its own.
        self._owners = np.arange(self.outputs)
        if isinstance(experiment, SplitExperiment) and noise.covariance is None:
            self._owners %= self.outputs // 2
        self.count = sum(len(each.z) for each in data.values())
        self.per_output = isinstance(sigma, str) or isinstance(noise.covariance, str)
        self.learns_scale = self.per_output or (sigma is None and noise.covariance is None)
        self.parameters = NoiseParameters(np.ones(self.outputs))
        self.least_scale = np.zeros(self.outputs)
        #: Whether each error is a prediction less a datum, with a size that does not depend on it.
        self._is_plain = not (callable(sigma) or noise.kind == "proportional") and all(
            each.censored is None and each.is_increment is None for each in data.values()
        )
        self._weights: dict[int, Array] = {}
        if self.learns_scale:
            size = np.sqrt(self._means({e: each.z**2 for e, each in data.items()}))
            size = np.where((size > 0) & (noise.kind == "normal"), size, 1.0)
            self.parameters = NoiseParameters(_FIRST_SCALE * size)
            self.least_scale = _LEAST_SCALE * size

    def rows(self, e: int, errors: Errors, information: bool = False) -> Rows:
        """With `information`, derivatives are weighted as the covariance needs them."""
        rows = self._rows(e, errors, information)
        return rows if errors.increments is None else rows.on_sources(errors.increments)

    @abstractmethod
    def _rows(self, e: int, errors: Errors, information: bool) -> Rows:
        """The same, with weights on the errors themselves, also if they are increments."""

    @abstractmethod
    def log_density(self, e: int, errors: Errors) -> float: ...

    @abstractmethod
    def estimate(self, errors: Mapping[int, Errors]) -> Self:
        """The true likelihood, with the estimated parameters that are likeliest here."""

    def updated(self, errors: Mapping[int, Errors]) -> Self:
        """For the next iteration of a search: `estimate`, but as smooth as this one."""
        return self.estimate(errors)

    def sharpened(self, errors: Mapping[int, Errors], step_length: float) -> Self | None:
        """A less smoothed one, if it is due when the search's next step has this length."""
        return None

    def unsmoothed(self) -> Self:
        return self.with_parameters(self.parameters._replace(smoothing=0.0, memory=None))

    def uninformative(self, e: int, errors: Errors) -> float:
        """How many of the data say nothing, as those do that are censored beyond doubt."""
        return 0.0

    def _draw_errors(self, e: int, t: Array, sigma: Array, random: np.random.Generator) -> Array:
        """A table of errors, with a row for each of the times `t`."""
        raise NotImplementedError("only a likelihood with its own `draw` can do without errors")

    @property
    @abstractmethod
    def keeps_proportions(self) -> bool:
        """Whether the weights of the data keep their ratios, whatever the estimates."""

    @property
    def learns_time(self) -> bool:
        return False

    @property
    def parameter_count(self) -> int:
        """How many parameters are estimated."""
        return len(self.scale_groups)

    @property
    def scale_groups(self) -> list[Indices]:
        """For each scale that is estimated, the outputs that share it."""
        if not self.learns_scale:
            return []
        if not self.per_output:
            return [np.arange(self.outputs)]
        measured = np.unique(np.concatenate([each.output for each in self.data.values()]))
        stride = self._owners[-1] + 1
        return [
            np.arange(first, self.outputs, stride) for first in np.unique(self._owners[measured])
        ]

    def with_parameters(self, parameters: NoiseParameters) -> Self:
        changed = object.__new__(type(self))  # `copy` takes several times as long
        vars(changed).update(vars(self), parameters=parameters, _weights={})
        return changed

    def with_scale(self, scale: Array) -> Self:
        return self.with_parameters(self.parameters._replace(scale=scale))

    def fixed_at(self, scale: Array) -> Self:
        """With this scale as if it had been given."""
        fixed = self.with_scale(scale).unsmoothed()
        fixed.learns_scale = False
        return fixed

    def weights(self, e: int, errors: Errors | None = None) -> Array:
        """One over each datum's standard deviation; without `errors`, over its constant factor.

        They are for judging sizes, so a censored datum whose deviation may vanish has none.
        """
        weights = self._precisions(e, errors)
        if errors is None or errors.spread is None or errors.censored is None:
            return weights
        return np.where(errors.censored, 0.0, weights)

    def _precisions(self, e: int, errors: Errors | None) -> Array:
        if e not in self._weights:
            data = self.data[e]
            self._weights[e] = 1.0 / (self.parameters.scale[data.output] * data.sigma)
        if errors is None or errors.spread is None:
            return self._weights[e]
        return self._weights[e] / np.abs(errors.spread[:, 0])

    def draw(
        self, e: int, t: Array, fitted: Array, sigma: Array, random: np.random.Generator
    ) -> Array:
        """Data around `fitted`, which is shaped like z. `sigma` is as a result reports it."""
        table = len(t), self.outputs
        sigma = sigma.reshape(table) if sigma.size == fitted.size else sigma
        errors = self._draw_errors(e, t, sigma, random).reshape(fitted.shape)
        if self.description.kind == "normal":
            return fitted + errors
        return fitted * (np.exp(errors) if self.description.kind == "lognormal" else 1 + errors)

    def reported_sigma(self, e: int, given: Any, errors: Errors) -> float | Array:
        """An experiment's sigma, in the form in which it was `given`."""
        scale = self.parameters.scale
        if callable(given) and errors.spread is not None:
            return self.data[e].as_table(errors.spread[:, 0])
        if isinstance(given, np.ndarray):
            return given.copy() if given.ndim else float(given)
        if self.per_output or self.parameters.correlation is not None:
            return scale.copy()
        return float(scale[0])

    def describe(self) -> dict[str, Any]:
        """An entry of `FitResult.noise`."""
        scale, correlation, time, *_ = self.parameters
        return {
            "experiments": list(self.data),
            "kind": self.description.kind,
            "loss": self.description.loss,
            "estimated": self.learns_scale,
            "covariance": None if correlation is None else correlation * np.outer(scale, scale),
            "correlation_time": time,
        } | self.shape_parameters()

    def shape_parameters(self) -> dict[str, float]:
        """Further entries of `describe`, which only some kinds of noise have."""
        return {}

    def as_described(self, description: Mapping[str, Any]) -> Self:
        """With the correlations of an entry of `FitResult.noise`."""
        return self

    def _log_normaliser(self, e: int, weights: Array, mass: float) -> float:
        """Of the density of z itself, also where the errors are those of log z."""
        data = self.data[e]
        exact = slice(None) if data.censored is None else data.censored == 0
        z = data.z[exact]
        stretch = z.sum() if data.logarithmic else 0.0
        return float(len(z) * math.log(mass) - np.log(weights[exact]).sum() + stretch)

    def _scale_for(self, squares: Mapping[int, Array]) -> Array:
        return np.maximum(np.sqrt(self._means(squares)), self.least_scale)

    def _means(self, values: Mapping[int, Array]) -> Array:
        """The mean of per-datum values over each output, or over all if they share a scale."""
        if not self.per_output:
            return np.full(self.outputs, sum(each.sum() for each in values.values()) / self.count)
        output = self._owners[np.concatenate([self.data[e].output for e in values])]
        sums = np.bincount(output, np.concatenate(list(values.values())), self.outputs)
        counts = np.bincount(output, minlength=self.outputs)
        return np.where(counts, sums / np.maximum(counts, 1), 1.0)[self._owners]


def least_on_log_scale(function: Callable[[float], float], low: float, high: float) -> float:
    """Where a function of a positive number is least: near the best point of a grid."""
    from scipy.optimize import minimize_scalar

    def of_log(log: float) -> float:
        return function(math.exp(log))

    grid = np.linspace(math.log(low), math.log(high), _GRID_POINTS)
    best = int(np.clip(np.argmin([of_log(each) for each in grid]), 1, _GRID_POINTS - 2))
    bounds, options = grid[[best - 1, best + 1]], {"xatol": _LOG_PRECISION}
    return math.exp(minimize_scalar(of_log, bounds=bounds, options=options).x)
