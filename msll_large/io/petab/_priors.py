"""Prior distributions: their ranges, their quantiles, and the residuals that stand for them."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import stats

from msll_large._typing import Array

_LAWS = {
    "normal": stats.norm,
    "laplace": stats.laplace,
    "cauchy": stats.cauchy,
    "gamma": lambda shape, scale: stats.gamma(shape, scale=scale),
    "rayleigh": stats.rayleigh,
}
_KINK = 1e-4  # a Laplace prior is rounded within this share of its scale, to have a derivative
_NEAR_MODE = 1e-4  # within this, a series takes the place of a quotient that tends to 0 / 0
# A density that only falls has no mode at which a residual could be zero, so half its square is
# lifted by this. The curvature that Gauss-Newton then wrongly sees shrinks as the lift grows.
_LIFT = 50.0


@dataclass(frozen=True)
class Prior:
    """A distribution of a parameter, or of its natural logarithm."""

    family: str  # "uniform", or one of _LAWS
    first: float  # the location, the lower end, or gamma's shape
    second: float  # the scale, or the upper end
    is_log: bool = False
    is_density_of_log: bool = False  # if not, it is the parameter's own, with the factor 1 / p

    def __post_init__(self) -> None:
        least = self.first if self.family == "uniform" else 0.0
        if not self.second > least or (self.family == "gamma" and not self.first > 0):
            raise ValueError("its prior has no width")

    def support(self) -> tuple[float, float]:
        if self.family == "uniform":
            return self._natural(self.first), self._natural(self.second)
        return 0.0 if self.family in ("gamma", "rayleigh") else -math.inf, math.inf

    def _natural(self, value: Any) -> Any:
        return np.exp(value) if self.is_log else value

    def quantiles(self, shares: Array, lower: float, upper: float) -> Array:
        """Of the distribution cut off at the bounds."""
        with np.errstate(divide="ignore"):
            ends = np.log(np.maximum([lower, upper], 0.0)) if self.is_log else [lower, upper]
        if self.family == "uniform":
            left, right = max(ends[0], self.first), min(ends[1], self.second)
            if not 0 <= right - left < math.inf:
                raise ValueError("starting points need finite bounds that meet the prior's range")
            values = left + shares * (right - left)
        else:
            law = _LAWS[self.family](self.first, self.second)
            left, right = law.cdf(ends)
            values = law.ppf(left + shares * (right - left))
        return np.clip(self._natural(values), lower, upper)

    @property
    def _is_tilted(self) -> bool:
        return self.is_log and not self.is_density_of_log

    @property
    def is_flat(self) -> bool:
        return self.family == "uniform" and not self._is_tilted

    @property
    def only_falls(self) -> bool:
        """Whether the density is greatest at the lower bound, wherever that is."""
        if self.family == "gamma":
            return self.first <= 1
        is_wide = self.family == "uniform" or (self.family == "laplace" and self.second >= 1)
        return is_wide and self._is_tilted

    def _distance(self, value: Any) -> Any:
        return ((np.log(value) if self.is_log else value) - self.first) / self.second

    def fall(self, value: Any) -> Any:
        """Minus the log of a density that only falls, but for a constant."""
        if self.family == "gamma":
            power = (1 - self.first) * np.log(value) if self.first < 1 else 0.0
            return value / self.second + power
        if self.family == "uniform":
            return np.log(value)
        return np.log(value) + np.sqrt(self._distance(value) ** 2 + _KINK**2)

    def residual(self, value: Any) -> Any:
        """For a density with a mode: half its square is minus the log density, and a constant."""
        if self.family == "gamma":
            power = self.first - 1
            return math.sqrt(power) * _gamma_residual(value / (power * self.second))
        if self.family == "rayleigh":
            return math.sqrt(0.5) * _gamma_residual((value / self.second) ** 2)
        distance, tilt = self._distance(value), self.second if self._is_tilted else 0.0
        if self.family == "normal":
            return distance + tilt
        if self.family == "cauchy":
            square = distance * distance + _NEAR_MODE**2
            return distance * np.sqrt(2 * np.log1p(square) / square)
        slope = np.where(distance > 0, 1 + tilt, 1 - tilt)
        return distance * np.sqrt(2 * slope / np.sqrt(distance * distance + _KINK**2))


def _gamma_residual(ratio: Any) -> Any:
    """The root of 2 (ratio - 1 - log ratio), with the sign of ratio - 1."""
    excess = ratio - 1.0
    far = np.sign(excess) * np.sqrt(2 * (excess - np.log(ratio)))
    return np.where(np.absolute(excess) < _NEAR_MODE, excess - excess * excess / 3, far)


class PriorResiduals:
    """The `priors` of a fit, from each prior's index in p and its lower bound. It pickles."""

    def __init__(self, priors: Sequence[tuple[int, Prior, float]]) -> None:
        self._priors = priors

    def __call__(self, p: Any) -> list[Any]:
        with np.errstate(all="ignore"):
            return [
                np.sqrt(2 * (prior.fall(p[index]) - prior.fall(lower) + _LIFT))
                if prior.only_falls
                else prior.residual(p[index])
                for index, prior, lower in self._priors
            ]
