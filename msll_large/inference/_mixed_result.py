"""The result of a mixed-effects fit."""

import textwrap
from dataclasses import dataclass
from typing import Any

import numpy as np

from msll_large import _checks
from msll_large._typing import Array
from msll_large.inference._study import read_level
from msll_large.results._report import _sigma


@dataclass(eq=False, repr=False, kw_only=True)
class MixedResult:
    """Population estimates, the spread between subjects, and each subject's own estimates.

    Arrays over parameters are in the model's order and on the natural scale. Lists have one entry
    for each subject.
    """

    param_names: tuple[str, ...]
    #: The fixed effects. For a random parameter in `log` this is the population's median.
    p: Array
    #: Zero where fixed or at a bound, infinite where undetermined, NaN for a local parameter.
    stderr: Array
    cov: Array
    random: tuple[str, ...]
    #: In the order of `random`; of the logarithm for a parameter in `log`.
    random_sd: Array
    log: tuple[str, ...]
    #: (subjects, parameters): each subject's most probable values, given the population.
    subjects: Array
    #: (subjects, random): their departures from the fixed effects, on the scale of `random_sd`.
    random_effects: Array
    x0: list[Array]
    fitted: list[Array]
    residuals: list[Array]
    #: The residual standard deviation, in the form that `FitResult.sigma` has.
    sigma: Any
    #: The marginal log likelihood, by Laplace's approximation; without priors.
    loglik: float
    aic: float
    bic: float
    success: bool
    status: str
    message: str
    warnings: list[str]
    iterations: int

    @property
    def params(self) -> dict[str, float]:
        """{name: fixed effect}"""
        return dict(zip(self.param_names, self.p.tolist(), strict=True))

    def confint(self, level: float = 0.95) -> Array:
        """Normal intervals of the fixed effects, on the log scale for parameters in `log`."""
        from scipy.special import ndtri

        reach = ndtri((1 + read_level(level)) / 2) * self.stderr[:, None] * [-1.0, 1.0]
        p, is_log = self.p[:, None], np.isin(self.param_names, self.log)[:, None]
        with np.errstate(all="ignore"):
            return np.where(is_log, p * np.exp(reach / p), p + reach)

    def summary(self) -> str:
        """A readable report."""
        width = max(map(len, self.param_names))
        spreads = {
            name: f"{value:10.4g}" + " (log scale)" * (name in self.log)
            for name, value in zip(self.random, self.random_sd, strict=True)
        }
        lines = [*textwrap.wrap(self.message, 100), ""]
        lines.append(f"{'':{width}}  {'estimate':>12}  {'std. error':>10}  {'random sd':>10}")
        for name, value, error in zip(self.param_names, self.p, self.stderr, strict=True):
            row = f"{name:{width}}  {value:12.6g}  {error:10.3g}  {spreads.get(name, '')}"
            lines.append(row.rstrip())
        lines += [
            "",
            f"{len(self.subjects)} subjects; sigma {_sigma(self.sigma)}",
            f"log likelihood {self.loglik:.7g}; AIC {self.aic:.7g}; BIC {self.bic:.7g}",
        ]
        for warning in self.warnings:
            lines += textwrap.wrap(f"Warning: {warning}", 100)
        return "\n".join(lines)

    def __repr__(self) -> str:
        values = _checks.listed([f"{name}={value:.6g}" for name, value in self.params.items()])
        return f"MixedResult({self.status}, {values})"
