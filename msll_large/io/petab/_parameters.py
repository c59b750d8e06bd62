"""The parameter table: scales, bounds, priors and starting points."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import stats

from msll_large._typing import Array
from msll_large.io.petab._files import cell, entries
from msll_large.io.petab._sbml import within

_LOG_UNITS = {"log": 1.0, "log10": math.log(10)}  # of each scale, in natural logarithms
_FAMILIES = {"normal": stats.norm, "laplace": stats.laplace}
_KINK = 1e-4  # a Laplace prior is rounded within this share of its scale, to have a derivative


@dataclass(frozen=True)
class Prior:
    """A distribution of a parameter, or of its natural logarithm."""

    family: str
    is_log: bool
    first: float  # the location, or the lower end
    second: float  # the scale, or the upper end
    is_density_of_log: bool  # if not, the density is the parameter's own, with the factor 1 / p

    def support(self) -> tuple[float, float]:
        if self.family != "uniform":
            return -math.inf, math.inf
        return self._natural(self.first), self._natural(self.second)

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
            law = _FAMILIES[self.family](self.first, self.second)
            left, right = law.cdf(ends)
            values = law.ppf(left + shares * (right - left))
        return np.clip(self._natural(values), lower, upper)

    def residual(self, value: Any) -> Any:
        """Half its square is minus the log density, but for a constant."""
        distance = ((np.log(value) if self.is_log else value) - self.first) / self.second
        tilt = self.second if self.is_log and not self.is_density_of_log else 0.0
        if self.family == "normal":
            return distance + tilt
        slope = np.where(distance > 0, 1 + tilt, 1 - tilt)
        return distance * np.sqrt(2 * slope / np.sqrt(distance * distance + _KINK**2))


def _read_prior(row: dict[str, Any], purpose: str) -> Prior | None:
    kind = cell(row, f"{purpose}PriorType", "parameterScaleUniform")
    values = entries(row, f"{purpose}PriorParameters")
    if kind == "parameterScaleUniform" and not values:
        return None
    if len(values) != 2 or any(isinstance(value, str) for value in values):
        raise ValueError(f"{purpose}PriorParameters must be two numbers")
    on_scale = kind.startswith("parameterScale")
    family = kind.removeprefix("parameterScale").removeprefix("log").lower()
    unit = _LOG_UNITS.get(row["parameterScale"] if on_scale else kind[:3])
    first, second = (float(value) * (unit or 1.0) for value in values)
    if family not in ("uniform", *_FAMILIES):
        raise ValueError(f"the prior {kind!r} is not supported")
    if not second > (first if family == "uniform" else 0.0):
        raise ValueError(f"the prior {kind!r} has no width with the parameters {values}")
    if (purpose, kind) == ("objective", "logLaplace") and second >= 1:
        raise ValueError("a logLaplace prior with a scale of 1 or more has no mode")
    return Prior(family, unit is not None, first, second, on_scale)


class Parameters:
    """The estimated parameters come first, as they do in the model's."""

    def __init__(self, table: Any) -> None:
        rows = table.to_dict("index")
        self.estimated = tuple(name for name, row in rows.items() if int(row["estimate"]))
        self.names = self.estimated + tuple(name for name in rows if name not in self.estimated)
        self.nominal = {n: float(cell(rows[n], "nominalValue", math.nan)) for n in self.names}
        self.log = tuple(n for n in self.estimated if rows[n]["parameterScale"] in _LOG_UNITS)
        self.bounds: dict[str, tuple[float, float]] = {}
        self.start_priors: dict[str, Prior] = {}
        self.priors: dict[int, Prior] = {}
        for index, name in enumerate(self.estimated):
            with within(f"the parameter table's row {name!r}"):
                self._read_row(index, name, rows[name])

    def _read_row(self, index: int, name: str, row: dict[str, Any]) -> None:
        lower, upper = float(row["lowerBound"]), float(row["upperBound"])
        if prior := _read_prior(row, "objective"):
            least, most = prior.support()
            lower, upper = max(lower, least), min(upper, most)
            if lower > upper:
                raise ValueError("the range of its prior lies outside its bounds")
            if prior.family != "uniform":
                self.priors[index] = prior
        self.bounds[name] = lower, upper
        if prior := _read_prior(row, "initialization"):
            self.start_priors[name] = prior

    def prior_residuals(self, p: Any) -> list[Any]:
        return [prior.residual(p[index]) for index, prior in self.priors.items()]

    def quantiles(self, name: str, shares: Array, bounds: tuple[float, float]) -> Array:
        """Of the distribution from which a parameter starts."""
        flat = Prior("uniform", name in self.log, -math.inf, math.inf, True)
        with within(f"the parameter {name!r}"):
            return self.start_priors.get(name, flat).quantiles(shares, *bounds)
