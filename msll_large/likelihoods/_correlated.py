"""Normal errors that are correlated between outputs, in time, or both.

In time, an output's errors at s and t have the correlation exp(-|t - s| / tau): AR(1), on uneven
times. They count as white until the first `estimate`, since early residuals are mostly misfit.
"""

import math
from collections.abc import Mapping
from typing import Any, NamedTuple, Self

import numpy as np
import scipy.sparse as sp

from msll_large._typing import Array, Indices
from msll_large.likelihoods._base import (
    MAX_ESTIMATION_TURNS,
    Likelihood,
    NoiseParameters,
    least_on_log_scale,
)
from msll_large.likelihoods._errors import Errors
from msll_large.likelihoods._losses import Squared
from msll_large.likelihoods._rows import Rows
from msll_large.linalg._vectors import squared
from msll_large.problem._data import Data
from msll_large.problem._experiment import Experiment

# Correlation times are sought from this share of the usual spacing to this many whole records.
_SHORTEST_TIME, _LONGEST_TIME = 1 / 50, 10.0
_COVARIANCE_PRECISION = 1e-8
_RIDGE = 1e-10  # keeps an estimated covariance positive definite


class _Pattern(NamedTuple):
    """Outputs that are measured together, and their data: a row for each such time."""

    outputs: Indices
    data: Indices


class _Decorrelation(NamedTuple):
    matrix: sp.csr_array | None
    log_determinant: float  # of the correlation that it removes


_NONE = _Decorrelation(None, 0.0)


class CorrelatedErrors(Likelihood):
    def __init__(self, experiment: Experiment, data: Mapping[int, Data]) -> None:
        super().__init__(experiment, data)
        covariance = experiment.noise.covariance
        self._learns_correlation = isinstance(covariance, str)
        self._patterns = {} if covariance is None else {e: _patterns(d) for e, d in data.items()}
        if self._learns_correlation:
            self.parameters = self.parameters._replace(correlation=np.eye(self.outputs))
        elif covariance is not None:
            self.parameters = _split(covariance, None)

    @property
    def learns_time(self) -> bool:
        return self.description.correlation_time == "estimate"

    @property
    def keeps_proportions(self) -> bool:
        return self.description.correlation_time is None and not self.per_output and self._is_plain

    @property
    def parameter_count(self) -> int:
        scales = super().parameter_count
        pairs = scales * (scales - 1) // 2 if self._learns_correlation else 0
        return scales + pairs + int(self.learns_time)

    def fixed_at(self, scale: Array) -> Self:
        parameters = self.parameters._replace(scale=scale, time=self._given_time)
        return super().fixed_at(scale).with_parameters(parameters)

    def as_described(self, description: Mapping[str, Any]) -> Self:
        covariance, time = description["covariance"], description["correlation_time"]
        if covariance is None:
            return self.with_parameters(self.parameters._replace(time=time))
        return self.with_parameters(_split(covariance, time))

    @property
    def _given_time(self) -> float | None:
        time = self.description.correlation_time
        return None if isinstance(time, str) else time

    def _rows(self, e: int, errors: Errors, information: bool) -> Rows:
        return self._decorrelated(e, errors)[0]

    def log_density(self, e: int, errors: Errors) -> float:
        rows, log_determinant = self._decorrelated(e, errors)
        normaliser = self._log_normaliser(e, rows.weights, Squared.mass)
        return -(0.5 * (rows.squares + log_determinant) + normaliser)

    def _decorrelated(self, e: int, errors: Errors) -> tuple[Rows, float]:
        weights, time = self.weights(e), self.parameters.time
        across, along = self._across_outputs(e), _along_time(self.data[e], time)
        unmixed = _applied(across, errors.values * weights)
        residuals = _applied(along, unmixed)
        squares = squared(residuals)
        rows = Rows(
            residuals, squares, squares, unmixed, weights, None, across.matrix, along.matrix
        )
        return rows, across.log_determinant + along.log_determinant

    def _across_outputs(self, e: int) -> _Decorrelation:
        correlation = self.parameters.correlation
        if correlation is None:
            return _NONE
        parts, log_determinant = [], 0.0
        for outputs, data in self._patterns[e]:
            whitener = np.linalg.inv(np.linalg.cholesky(correlation[np.ix_(outputs, outputs)]))
            log_determinant -= 2 * len(data) * np.log(whitener.diagonal()).sum()
            parts.append(np.broadcast_arrays(whitener, data[:, :, None], data[:, None, :]))
        entries, rows, columns = (
            np.concatenate(each, axis=None) for each in zip(*parts, strict=True)
        )
        return _Decorrelation(sp.csr_array((entries, (rows, columns))), log_determinant)

    def estimate(self, errors: Mapping[int, Errors]) -> Self:
        time = self._likeliest_time(errors) if self.learns_time else self._given_time
        parameters = self.parameters._replace(time=time)
        if self.learns_scale:
            white = {
                e: _applied(_along_time(self.data[e], time), each.values)
                for e, each in errors.items()
            }
            if self._learns_correlation:
                parameters = _split(self._likeliest_covariance(white), time)
            else:
                scale = self._scale_for({e: r * r for e, r in white.items()})
                parameters = parameters._replace(scale=scale)
        return self.with_parameters(parameters)

    def _likeliest_time(self, errors: Mapping[int, Errors]) -> float:
        standardised = {e: self._decorrelated(e, each)[0].unmixed for e, each in errors.items()}

        def deviance(time: float) -> float:
            squares = log_determinant = 0.0
            for e, residuals in standardised.items():
                along = _along_time(self.data[e], time)
                squares += np.square(_applied(along, residuals)).sum()
                log_determinant += along.log_determinant
            misfit = self.count * math.log(squares + 1e-300) if self.learns_scale else squares
            return log_determinant + misfit

        spacings = np.concatenate([np.diff(each.times) for each in self.data.values()])
        ends = _SHORTEST_TIME * np.median(spacings), _LONGEST_TIME * spacings.sum()
        return least_on_log_scale(deviance, *ends)

    def _likeliest_covariance(self, errors: Mapping[int, Array]) -> Array:
        """Expectation-maximisation, which takes one turn if no output is missing."""
        covariance = self.describe()["covariance"]
        for _ in range(MAX_ESTIMATION_TURNS):
            total, times = np.zeros_like(covariance), 0
            for e, values in errors.items():
                for outputs, data in self._patterns[e]:
                    gain = np.linalg.solve(
                        covariance[np.ix_(outputs, outputs)], covariance[outputs]
                    )
                    completed = values[data] @ gain
                    total += completed.T @ completed
                    total += len(data) * (covariance - gain.T @ covariance[outputs])
                    times += len(data)
            before, covariance = covariance, total / times
            covariance += np.diag(_RIDGE * covariance.diagonal() + self.least_scale**2)
            scale = np.sqrt(covariance.diagonal())
            if np.abs((covariance - before) / np.outer(scale, scale)).max() < _COVARIANCE_PRECISION:
                break
        return covariance

    def _draw_errors(self, e: int, t: Array, sigma: Array, random: np.random.Generator) -> Array:
        errors, time = random.standard_normal((len(t), self.outputs)), self.parameters.time
        if time is not None:
            order = t.argsort(kind="stable")
            memories = np.exp(-np.diff(t[order]) / time)
            for earlier, later, memory in zip(order, order[1:], memories, strict=False):
                errors[later] = memory * errors[earlier] + math.sqrt(1 - memory**2) * errors[later]
        covariance = self.describe()["covariance"]
        return sigma * errors if covariance is None else errors @ np.linalg.cholesky(covariance).T


def _split(covariance: Array, time: float | None) -> NoiseParameters:
    scale = np.sqrt(covariance.diagonal())
    return NoiseParameters(scale, covariance / np.outer(scale, scale), time)


def _applied(decorrelation: _Decorrelation, values: Array) -> Array:
    return values if decorrelation.matrix is None else decorrelation.matrix @ values


def _along_time(data: Data, time: float | None) -> _Decorrelation:
    """What turns AR(1) errors into white ones."""
    if time is None:
        return _NONE
    earlier, later = data.predecessors
    log_memory = (data.t[earlier] - data.t[later]) / time
    gain, every = np.ones(len(data.z)), np.arange(len(data.z))
    gain[later] = (-np.expm1(2 * log_memory)) ** -0.5
    entries = np.r_[gain, -np.exp(log_memory) * gain[later]]
    matrix = sp.csr_array((entries, (np.r_[every, later], np.r_[every, earlier])))
    return _Decorrelation(matrix, -2 * float(np.log(gain).sum()))


def _patterns(data: Data) -> list[_Pattern]:
    positions = np.full((data.shape[0], data.outputs), -1)
    positions[data.row, data.output] = np.arange(len(data.z))
    kinds, kind = np.unique(positions >= 0, axis=0, return_inverse=True)
    kind = kind.ravel()  # NumPy 2.0.0 returns a column
    return [
        _Pattern(np.flatnonzero(measured), positions[kind == i][:, measured])
        for i, measured in enumerate(kinds)
        if measured.any()
    ]
