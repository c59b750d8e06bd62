"""From predictions to weighted residual rows, and the likelihood behind them.

The cost is -2 log likelihood, but for a constant. Rows are [residual, its derivatives], such
that their gradient is the cost's and their normal matrix is the Fisher information (or, for a
robust loss, the reweighted one). Noise parameters that are estimated are not among the
unknowns: they are set to their maximum-likelihood values between iterations.
"""

import math
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from msll_large._typing import Array, Indices
from msll_large.linalg._vectors import squared
from msll_large.problem._data import Data
from msll_large.problem._experiment import Experiment

_HUBER, _STUDENT = 1.345, 4.0
_HUBER_CORE = math.sqrt(2 * math.pi) * math.erf(_HUBER / math.sqrt(2))
_HUBER_MASS = _HUBER_CORE + 2 * math.exp(-(_HUBER**2) / 2) / _HUBER
_STUDENT_MASS = (
    math.sqrt(_STUDENT * math.pi) * math.gamma(_STUDENT / 2) / math.gamma(_STUDENT / 2 + 0.5)
)
# For each loss, the integral of exp(-loss / 2), and the Fisher information of a datum.
_MASS = {"squared": math.sqrt(2 * math.pi), "huber": _HUBER_MASS, "student": _STUDENT_MASS}
_INFORMATION = {"huber": _HUBER_CORE / _HUBER_MASS, "student": (_STUDENT + 1) / (_STUDENT + 3)}
_RESCALINGS = 200


class Errors(NamedTuple):
    """Prediction less datum, with derivatives; and the same for a sigma that varies."""

    rows: Array
    spread: Array | None


@dataclass
class Rows:
    rows: Array  # with a varying sigma, two to a datum
    mixing: sp.csr_array | None  # decorrelates in time; still to be applied to `rows`
    residuals: Array  # mixing @ rows[:, 0]
    cost: float
    squares: float  # of the standardised errors alone


def _loss(name: str, r: Array) -> tuple[Array, Array]:
    """The loss of standardised errors, and its slope by their square."""
    if name == "huber":
        capped = np.minimum(np.abs(r), _HUBER)
        return capped * (2 * np.abs(r) - capped), _HUBER / np.maximum(np.abs(r), _HUBER)
    if name == "student":
        return (_STUDENT + 1) * np.log1p(r * r / _STUDENT), (_STUDENT + 1) / (_STUDENT + r * r)
    return r * r, np.ones(len(r))


def _autoregression(data: Data, time: float) -> tuple[sp.csr_array, float]:
    """The matrix that turns AR(1) errors into white ones, and the log determinant it removes."""
    earlier, later = data.predecessors()
    decay = (data.t[earlier] - data.t[later]) / time
    gain, every = np.ones(len(data.z)), np.arange(len(data.z))
    gain[later] = (-np.expm1(2 * decay)) ** -0.5
    entries = (
        np.r_[gain, -np.exp(decay) * gain[later]],
        (np.r_[every, later], np.r_[every, earlier]),
    )
    return sp.csr_array(entries), -2 * float(np.log(gain).sum())


def _patterns(data: Data) -> list[tuple[Indices, Indices]]:
    """For each set of outputs measured together: those outputs, and their data, a row a time."""
    positions = np.full((data.shape[0], data.outputs), -1)
    positions[data.row, data.output] = np.arange(len(data.z))
    kinds, kind = np.unique(positions >= 0, axis=0, return_inverse=True)
    return [(np.flatnonzero(k), positions[kind == i][:, k]) for i, k in enumerate(kinds) if k.any()]


class NoiseModel:
    """The errors of the experiments that share one description of noise, and its estimates."""

    def __init__(self, experiment: Experiment, data: dict[int, Data]) -> None:
        noise, sigma = experiment.noise, experiment.sigma
        self.data, self.loss, self.kind = data, noise.loss, noise.kind
        self.outputs = experiment._table.shape[1]
        self.count = sum(len(each.z) for each in data.values())
        self._varies = callable(sigma) or noise.kind == "proportional"
        self.learns_correlation = isinstance(noise.covariance, str)
        self.learns_time = noise.correlation_time == "estimate"
        self.per_output = isinstance(sigma, str) or self.learns_correlation
        self.learns_scale = self.per_output or (sigma is None and noise.covariance is None)
        self.scale = np.ones(self.outputs)  # multiplies Data.sigma
        self.correlation: Array | None = np.eye(self.outputs) if self.learns_correlation else None
        self.time: float | None = None  # errors count as white until the first `update`
        self._given_time = (
            None if isinstance(noise.correlation_time, str) else noise.correlation_time
        )
        if isinstance(noise.covariance, np.ndarray):
            self.scale = np.sqrt(np.diag(noise.covariance))
            self.correlation = noise.covariance / np.outer(self.scale, self.scale)
        self._patterns = {
            e: _patterns(each) for e, each in data.items() if self.correlation is not None
        }
        self._least: Any = 0.0
        self._weights: dict[int, tuple[Array | None, Array]] = {}
        if self.learns_scale:
            self._guess_scale()

    @staticmethod
    def key(experiment: Experiment) -> Any:
        """Equal for experiments whose noise parameters are estimated together."""
        noise, sigma = experiment.noise, experiment.sigma
        matrix = (
            noise.covariance.tobytes()
            if isinstance(noise.covariance, np.ndarray)
            else noise.covariance
        )
        kind = sigma if isinstance(sigma, str) else type(sigma) if not callable(sigma) else callable
        return noise.kind, noise.loss, noise.correlation_time, matrix, kind

    @property
    def is_plain(self) -> bool:
        """Whether the weights keep their proportions, whatever the estimates."""
        timed = self.learns_time or self._given_time is not None
        moving = self.learns_scale and self.loss != "squared"
        return not (timed or moving or self.per_output or self._varies)

    @property
    def parameter_count(self) -> int:
        measured = (
            len(np.unique(np.concatenate([d.output for d in self.data.values()])))
            if self.per_output
            else 1
        )
        pairs = measured * (measured - 1) // 2 * self.learns_correlation
        return measured * self.learns_scale + pairs + self.learns_time

    def describe(self) -> dict[str, Any]:
        return {
            "experiments": list(self.data),
            "kind": self.kind,
            "loss": self.loss,
            "estimated": self.learns_scale,
            "covariance": None
            if self.correlation is None
            else self.correlation * np.outer(self.scale, self.scale),
            "correlation_time": self.time,
        }

    def _by_output(self, values: dict[int, Array]) -> Array:
        """The mean of per-datum values over each output, or over all if they share a scale."""
        if not self.per_output:
            return np.full(self.outputs, sum(each.sum() for each in values.values()) / self.count)
        output = np.concatenate([self.data[e].output for e in values])
        sums = np.bincount(output, np.concatenate(list(values.values())), self.outputs)
        counts = np.bincount(output, minlength=self.outputs)
        return np.where(counts, sums / np.maximum(counts, 1), 1.0)

    def _guess_scale(self) -> None:
        size = np.sqrt(self._by_output({e: each.z**2 for e, each in self.data.items()}))
        size = np.where((size > 0) & (self.kind == "normal"), size, 1.0)
        self.scale, self._least = 0.1 * size, 1e-12 * size

    def weights(self, e: int) -> Array:
        """Not to be changed: they are kept until `scale` is replaced."""
        scale, weights = self._weights.get(e, (None, self.scale))
        if scale is not self.scale:
            weights = 1.0 / (self.scale[self.data[e].output] * self.data[e].sigma)
            self._weights[e] = self.scale, weights
        return weights

    def _standardise(self, e: int, errors: Errors, columns: slice) -> tuple[Array, Array]:
        """Rows divided by sigma and decorrelated across outputs, and the weights used."""
        weights = self.weights(e)
        if errors.spread is not None:
            weights = weights / np.abs(errors.spread[:, 0])
        rows = errors.rows[:, columns] * weights[:, None]
        for where, whitener in self._whiteners(e):
            rows[where] = whitener @ rows[where]
        return rows, weights

    def _whiteners(self, e: int) -> list[tuple[Indices, Array]]:
        """For each set of outputs measured together: their data, and what decorrelates them."""
        if self.correlation is None:
            return []
        return [
            (where, np.linalg.inv(np.linalg.cholesky(self.correlation[np.ix_(outputs, outputs)])))
            for outputs, where in self._patterns[e]
        ]

    def _gains(
        self, e: int, residuals: Array, spread: Array | None, information: bool
    ) -> tuple[Array, Array, Array | None]:
        """The squares as the loss weighs them, and the factors on each datum's two rows."""
        slopes = _loss(self.loss, residuals)[1]
        squares = slopes * residuals**2
        gains = np.sqrt(
            np.full(len(slopes), _INFORMATION.get(self.loss, 1.0)) if information else slopes
        )
        if spread is None:
            return squares, gains, None
        # The term 2 log sigma enters by Fisher scoring. Far from the optimum its true curvature
        # is much larger than the expected 2, and is used instead.
        output = self.data[e].output
        mean = np.bincount(output, squares)[output] / np.bincount(output)[output]
        return squares, gains, np.sqrt(np.maximum(2.0, (1 + mean) * (not information)))

    def weigh(self, e: int, errors: Errors, information: bool = False) -> Rows:
        """With `information`, the derivatives are weighted as the covariance needs them."""
        rows, spread = self._standardise(e, errors, slice(None))[0], errors.spread
        mixing = None if self.time is None else _autoregression(self.data[e], self.time)[0]
        residuals = rows[:, 0].copy() if mixing is None else mixing @ rows[:, 0]
        if self.loss == "squared" and spread is None:
            cost = squared(residuals)
            return Rows(rows, mixing, residuals, cost, cost)
        cost = float(_loss(self.loss, residuals)[0].sum())
        squares, gains, root = self._gains(e, residuals, spread, information)
        rows *= gains[:, None]
        if spread is not None and root is not None:
            cost += 2 * float(np.log(np.abs(spread[:, 0])).sum())
            scoring = spread * (root / spread[:, 0])[:, None]
            scoring[:, 0] = (1 - squares) / root
            rows = np.stack([rows, scoring], axis=1).reshape(2 * len(rows), -1)
        return Rows(rows, None, rows[:, 0].copy(), cost, float(squares.sum()))

    def linear_map(
        self, e: int, errors: Errors, values: Any, spreads: Any, information: bool
    ) -> sp.csr_array:
        """What `weigh` does to derivatives, applied to sparse rows for the errors and for sigma."""
        rows, weights = self._standardise(e, errors, slice(1))
        values = sp.diags_array(weights) @ values
        for where, whitener in self._whiteners(e):
            same = np.setdiff1d(np.arange(len(weights)), where)
            places = np.broadcast_arrays(where[:, :, None], where[:, None, :], whitener)
            row, column, entry = (
                np.append(a, b) for a, b in zip(places, (same, same, 0 * same + 1), strict=True)
            )
            values = sp.csr_array((entry, (row, column))) @ values
        if self.time is not None:
            return sp.csr_array(_autoregression(self.data[e], self.time)[0] @ values)
        _, gains, root = self._gains(e, rows[:, 0], errors.spread, information)
        values = sp.diags_array(gains) @ values
        if errors.spread is None or root is None:
            return sp.csr_array(values)
        both = sp.vstack(
            [values, sp.diags_array(root / errors.spread[:, 0]) @ spreads], format="csr"
        )
        return sp.csr_array(both[np.arange(2 * len(gains)).reshape(2, -1).T.ravel()])

    def log_likelihood(self, e: int, errors: Errors) -> float:
        data = self.data[e]
        rows, weights = self._standardise(e, errors, slice(1))
        residuals, determinant = rows[:, 0], 0.0
        if self.time is not None:
            mixing, determinant = _autoregression(data, self.time)
            residuals = mixing @ residuals
        for where, whitener in self._whiteners(e):
            determinant -= 2 * len(where) * np.log(np.diag(whitener)).sum()
        jacobian = data.z.sum() if data.logarithmic else 0.0  # the density is that of z, not log z
        normaliser = len(data.z) * math.log(_MASS[self.loss]) - np.log(weights).sum() + jacobian
        return -float(0.5 * (_loss(self.loss, residuals)[0].sum() + determinant) + normaliser)

    def update(self, errors: dict[int, Errors]) -> None:
        """Set what is estimated to its maximum-likelihood value for these errors."""
        self.time = self._best_time(errors) if self.learns_time else self._given_time
        if not self.learns_scale:
            return
        white = {}
        for e, each in errors.items():
            white[e] = (
                each.rows[:, 0] if each.spread is None else each.rows[:, 0] / each.spread[:, 0]
            )
            if self.time is not None:
                white[e] = _autoregression(self.data[e], self.time)[0] @ white[e]
        if self.learns_correlation:
            self._update_covariance(white)
            return
        for _ in range(1 if self.loss == "squared" else _RESCALINGS):
            squares = {e: r * r for e, r in white.items()}
            if self.loss != "squared":
                squares = {
                    e: s * _loss(self.loss, white[e] * self.weights(e))[1]
                    for e, s in squares.items()
                }
            before, self.scale = (
                self.scale,
                np.maximum(np.sqrt(self._by_output(squares)), self._least),
            )
            if self.loss == "squared" or np.abs(self.scale / before - 1).max() < 1e-9:
                break

    def _best_time(self, errors: dict[int, Errors]) -> float:
        from scipy.optimize import minimize_scalar

        standard = {e: self._standardise(e, each, slice(1))[0][:, 0] for e, each in errors.items()}

        def deviance(log_time: float) -> float:
            squares = determinant = 0.0
            for e, residuals in standard.items():
                mixing, part = _autoregression(self.data[e], math.exp(log_time))
                squares, determinant = (
                    squares + np.square(mixing @ residuals).sum(),
                    determinant + part,
                )
            return determinant + (
                self.count * math.log(squares + 1e-300) if self.learns_scale else squares
            )

        spacings = np.concatenate([np.diff(each.times) for each in self.data.values()])
        grid = np.linspace(math.log(np.median(spacings) / 50), math.log(10 * spacings.sum()), 12)
        best = int(np.clip(np.argmin([deviance(each) for each in grid]), 1, 10))
        found = minimize_scalar(
            deviance, bounds=grid[[best - 1, best + 1]], options={"xatol": 1e-7}
        )
        return math.exp(found.x)

    def _update_covariance(self, errors: dict[int, Array]) -> None:
        """Expectation-maximisation, which takes one turn if no output is missing."""
        assert self.correlation is not None
        covariance = self.correlation * np.outer(self.scale, self.scale)
        for _ in range(_RESCALINGS):
            total, rows = np.zeros_like(covariance), 0
            for e, values in errors.items():
                for outputs, where in self._patterns[e]:
                    gain = np.linalg.solve(
                        covariance[np.ix_(outputs, outputs)], covariance[outputs]
                    )
                    completed = values[where] @ gain
                    total += completed.T @ completed
                    total += len(where) * (covariance - gain.T @ covariance[outputs])
                    rows += len(where)
            before, covariance = covariance, total / rows
            covariance += np.diag(1e-10 * np.diag(covariance) + self._least**2)
            self.scale = np.sqrt(np.diag(covariance))
            if np.abs((covariance - before) / np.outer(self.scale, self.scale)).max() < 1e-8:
                break
        self.correlation = covariance / np.outer(self.scale, self.scale)
