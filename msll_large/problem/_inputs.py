"""Small descriptions that users attach to an experiment or a fit."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from msll_large import _checks
from msll_large._typing import Array

# A number, the name of a parameter, or a function of p.
Amount = float | str | Callable[[Array], float]
_COUNTS = ("poisson", "negative_binomial")


@dataclass(frozen=True, eq=False)
class Signal:
    """A sampled input, as the value of a condition. Outside its times it keeps its end values.

    `kind` is "hold" (each value lasts until the next time) or "linear". No step crosses a
    sample, so a noise path is integrated at its own resolution.
    """

    t: Any
    values: Any
    kind: str = "hold"

    def __post_init__(self) -> None:
        t, values = _checks.real_array(self.t, "t"), _checks.real_array(self.values, "values")
        _checks.choice(self.kind, "kind", ("hold", "linear"))
        if t.ndim != 1 or t.shape != values.shape or not len(t):
            raise ValueError(f"t and values must be lists of one length: {t.shape}, {values.shape}")
        if (np.diff(t) <= 0).any():
            raise ValueError("the times t of a Signal must increase")
        object.__setattr__(self, "t", t)
        object.__setattr__(self, "values", values)

    def _from(self, times: Array) -> tuple[Array, Array]:
        """The value and the slope just after each time."""
        index = self.t.searchsorted(times, "right")
        if self.kind == "hold":
            return self.values[np.maximum(index - 1, 0)], np.zeros(len(times))
        slopes = np.concatenate([[0.0], np.diff(self.values) / np.diff(self.t), [0.0]])
        return np.interp(times, self.t, self.values), slopes[index]


class _Bolus(NamedTuple):
    time: Any
    state: str | int
    amount: Amount


class _Lasting(NamedTuple):
    time: Any
    state: str | int
    amount: Amount
    duration: Amount


class Dose(_Bolus):
    """At `time`, add `amount` to a state; with a `duration`, at an even rate over that time.

    Each of the three is a number, a parameter's name, or a function of p. A measurement at the very
    time of a dose without duration sees the state after it. Such a dose is a tuple of three.
    """

    __slots__ = ()
    duration: Amount | None = None

    def __new__(
        cls, time: Any, state: str | int, amount: Amount, duration: Amount | None = None
    ) -> "Dose":
        if duration is None:
            return tuple.__new__(Dose, (time, state, amount))
        return tuple.__new__(_Infusion, (time, state, amount, duration))


class _Infusion(_Lasting, Dose):  # type: ignore[misc]
    __slots__ = ()


@dataclass(frozen=True, eq=False)
class SteadyState:
    """An initial state: the one in which the model comes to rest from `start`.

    `start` is an array, a function of p or a SteadyState, and sets any conserved totals.
    `conditions` replace the experiment's while the model settles. Afterwards the states named in
    `then` are reset, each to a number, a parameter's name, or a function of p.
    """

    start: Any
    conditions: Mapping[str, float] = field(default_factory=dict)
    then: Mapping[str, Any] = field(default_factory=dict)


@dataclass(frozen=True, eq=False)
class Noise:
    """The distribution of the measurement errors, whose size is the experiment's `sigma`.

    kind
        "normal"; "lognormal" (normal on the log scale); or "proportional" (normal, with the
        standard deviation sigma times the model's value). Counts take no sigma, and are "poisson"
        or "negative_binomial". "laplace" is short for "normal" with that loss.
    covariance
        A covariance matrix between the outputs, or "estimate". It takes the place of `sigma`.
    correlation_time
        A number tau, or "estimate": an output's errors at times s and t have the correlation
        exp(-abs(t - s) / tau). That is AR(1), on uneven times.
    loss
        "squared"; or, against outliers, "huber", "student" (t with 4 degrees of freedom) or
        "laplace" (the density exp(-abs(error) / sigma) / (2 sigma)).
    k
        A negative binomial count with the mean m has the variance m + m^2 / k. None estimates k.
    """

    kind: str = "normal"
    covariance: Any = None
    correlation_time: float | str | None = None
    loss: str = "squared"
    k: float | None = None

    @property
    def _is_of_counts(self) -> bool:
        return self.kind in _COUNTS

    def __post_init__(self) -> None:
        _checks.choice(
            self.kind, "noise", ("normal", "lognormal", "proportional", "laplace", *_COUNTS)
        )
        if self.kind == "laplace":
            _checks.choice(self.loss, "the loss of Laplace noise", ("squared", "laplace"))
            object.__setattr__(self, "kind", "normal")
            object.__setattr__(self, "loss", "laplace")
        _checks.choice(self.loss, "loss", ("squared", "huber", "student", "laplace"))
        if self._is_of_counts and self.loss != "squared":
            raise ValueError("counts take no loss; 'negative_binomial' allows for wider scatter")
        if self.k is not None:
            if self.kind != "negative_binomial":
                raise ValueError(f"k belongs to 'negative_binomial' noise, not {self.kind!r}")
            object.__setattr__(self, "k", _checks.positive(self.k, "k"))
        if self.correlation_time not in (None, "estimate"):
            _checks.positive(self.correlation_time, "correlation_time (unless 'estimate')")
        if isinstance(self.covariance, str):
            _checks.choice(self.covariance, "covariance (unless a matrix)", ("estimate",))
        elif self.covariance is not None:
            matrix = _checks.real_array(self.covariance, "covariance")
            square = matrix.ndim == 2 and matrix.shape == matrix.T.shape
            if not (
                square and np.allclose(matrix, matrix.T, atol=0) and _positive_definite(matrix)
            ):
                raise ValueError("covariance must be a symmetric, positive definite matrix")
            object.__setattr__(self, "covariance", matrix)
        correlated = self.covariance is not None or self.correlation_time is not None
        if correlated and (self.loss != "squared" or self.kind not in ("normal", "lognormal")):
            raise ValueError("correlated errors must be normal or lognormal, with the squared loss")


def _positive_definite(matrix: Array) -> bool:
    try:
        np.linalg.cholesky(matrix)
    except np.linalg.LinAlgError:
        return False
    return True


@dataclass(frozen=True, eq=False)
class Constraint:
    """fun(x, p) = 0, or >= 0 if `kind` is "ineq". It may return one value or several.

    `x` holds the states at the times `at`, with shape (len(at), d). With several experiments it
    holds in each, unless `experiment` gives the index of one. Results call it by its `name`.
    """

    fun: Callable[[Array, Array], Any]
    at: Any = ()
    kind: str = "eq"
    name: str | None = None
    experiment: int | None = None

    def __post_init__(self) -> None:
        if not callable(self.fun):
            raise ValueError(f"fun must be a function fun(x, p), not {self.fun!r}")
        _checks.choice(self.kind, "kind", ("eq", "ineq"))
        object.__setattr__(self, "at", _checks.real_array(self.at, "at").ravel())
