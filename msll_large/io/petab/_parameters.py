"""The parameter table: scales, bounds, priors and starting points."""

import math
from collections.abc import Mapping

import numpy as np

from msll_large import _checks
from msll_large._typing import Array
from msll_large.io.petab._errors import within
from msll_large.io.petab._files import Files, Row, cell, entries, number
from msll_large.io.petab._priors import Prior, PriorResiduals

_LOG_UNITS = {"log": 1.0, "log10": math.log(10)}  # of each scale, in natural logarithms
_TRUTHS = {"true": True, "false": False, "1": True, "0": False, "1.0": True, "0.0": False}
# Version 2 has no scales. Positive bounds that are this many times apart get a logarithmic one.
_LOG_SPAN = 100.0

Bounds = tuple[float, float]


def _numbers(row: Row, column: str) -> list[float]:
    values = entries(row, column)
    if any(isinstance(value, str) or math.isnan(value) for value in values):
        raise ValueError(f"{column} must be numbers")
    return [float(value) for value in values]


def _prior_of_version_1(row: Row, purpose: str) -> Prior | None:
    kind = cell(row, f"{purpose}PriorType", "parameterScaleUniform")
    values = _numbers(row, f"{purpose}PriorParameters")
    if kind == "parameterScaleUniform" and not values:
        return None
    if len(values) != 2:
        raise ValueError(f"{purpose}PriorParameters must be two numbers")
    on_scale = kind.startswith("parameterScale")
    family = kind.removeprefix("parameterScale").removeprefix("log").lower()
    if family not in ("uniform", "normal", "laplace"):
        raise ValueError(f"the prior {kind!r} is not supported")
    unit = _LOG_UNITS.get(row["parameterScale"] if on_scale else kind[:3])
    first, second = (value * (unit or 1.0) for value in values)
    return Prior(family, first, second, unit is not None, on_scale)


def _prior_of_version_2(row: Row) -> Prior | None:
    kind, values = cell(row, "priorDistribution"), _numbers(row, "priorParameters")
    match kind, values:
        case ((None | "uniform"), []):
            return None
        case (("uniform" | "normal" | "laplace" | "cauchy" | "gamma"), [first, second]):
            return Prior(kind, first, second)
        case (("log-normal" | "log-laplace"), [location, scale]):
            return Prior(kind.removeprefix("log-"), location, scale, is_log=True)
        case "log-uniform", [lower, upper] if min(lower, upper) > 0:
            return Prior("uniform", math.log(lower), math.log(upper), is_log=True)
        case "chisquare", [degrees]:
            return Prior("gamma", degrees / 2, 2.0)
        case "exponential", [scale]:
            return Prior("gamma", 1.0, scale)
        case "rayleigh", [scale]:
            return Prior("rayleigh", 0.0, scale)
    raise ValueError(f"there is no priorDistribution {kind!r} with the priorParameters {values}")


class Parameters:
    """The estimated parameters come first, as they do in the model's."""

    def __init__(self, files: Files) -> None:
        self._version = files.version
        self.bounds: dict[str, Bounds] = {}
        self._log: list[str] = []
        self._priors: dict[str, Prior] = {}
        self._start_priors: dict[str, Prior] = {}
        nominal = {}
        for name, row in files.parameters.to_dict("index").items():
            with within(f"the parameter table's row {name!r}"):
                nominal[name] = number(row, "nominalValue", math.nan)
                truth = _checks.choice(str(cell(row, "estimate")).lower(), "estimate", _TRUTHS)
                if _TRUTHS[truth]:
                    self._read_estimated(name, row)
        self.estimated = tuple(self.bounds)
        self.names = self.estimated + tuple(name for name in nominal if name not in self.bounds)
        self.nominal = {name: nominal[name] for name in self.names}
        self.log = tuple(self._log)

    def _read_estimated(self, name: str, row: Row) -> None:
        lower, upper = number(row, "lowerBound", math.nan), number(row, "upperBound", math.nan)
        if self._version == 1:
            prior = _prior_of_version_1(row, "objective")
            start = _prior_of_version_1(row, "initialization")
            is_log = row["parameterScale"] in _LOG_UNITS
        else:
            if not lower <= upper:
                raise ValueError("it needs a lowerBound, and an upperBound that is not below that")
            prior = start = _prior_of_version_2(row)
            is_log = lower > 0 and upper >= _LOG_SPAN * lower
        if prior:
            least, most = prior.support()
            lower, upper = max(lower, least), min(upper, most)
            if lower > upper:
                raise ValueError("the range of its prior lies outside its bounds")
            if not prior.is_flat:
                self._priors[name] = prior
        self.bounds[name] = lower, upper
        if start:
            self._start_priors[name] = start
        if is_log:
            self._log.append(name)

    def prior_residuals(self, searched: Mapping[str, Bounds]) -> PriorResiduals | None:
        """The `priors` of a fit that searches these parameters, within these bounds."""
        priors = []
        for name, prior in self._priors.items():
            if prior.only_falls and name not in searched:
                continue  # a constant, which may be infinite
            lower = searched.get(name, self.bounds[name])[0]
            with np.errstate(all="ignore"):
                if prior.only_falls and not np.isfinite(prior.fall(lower)):
                    raise ValueError(
                        f"the prior of {name!r} has no mode, as it rises all the way to 0. Give "
                        "it a positive lower bound, or name it in fixed=."
                    )
            priors.append((self.estimated.index(name), prior, lower))
        return PriorResiduals(priors) if priors else None

    def quantiles(self, name: str, shares: Array, bounds: Bounds) -> Array:
        """Of the distribution from which a parameter starts."""
        flat = Prior("uniform", -math.inf, math.inf, name in self.log, True)
        with within(f"the parameter {name!r}"):
            return self._start_priors.get(name, flat).quantiles(shares, *bounds)
