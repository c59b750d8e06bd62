"""The result of a mixed-effects fit."""

import math
import textwrap
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from msll_large import _checks
from msll_large._typing import Array, Indices
from msll_large.inference._alternation import Outcome
from msll_large.inference._laplace import pseudoinverse
from msll_large.inference._study import read_level
from msll_large.model._complex import RealForm
from msll_large.results._assembly import fitted_and_residuals, parameters_at, reported_sigma
from msll_large.results._complex import complex_fields
from msll_large.results._report import describe_sigma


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
    #: That of negative binomial counts; None for other noise.
    k: float | None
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
            name: f"{value:10.4g}" + (" (log scale)" if name in self.log else "")
            for name, value in zip(self.random, self.random_sd, strict=True)
        }
        lines = [*textwrap.wrap(self.message, 100), ""]
        lines.append(f"{'':{width}}  {'estimate':>12}  {'std. error':>10}  {'random sd':>10}")
        for name, value, error in zip(self.param_names, self.p, self.stderr, strict=True):
            row = f"{name:{width}}  {value:12.6g}  {error:10.3g}  {spreads.get(name, '')}"
            lines.append(row.rstrip())
        lines += [
            "",
            f"{len(self.subjects)} subjects; sigma {describe_sigma(self.sigma)}"
            + ("" if self.k is None else f"; k {self.k:.4g}"),
            f"log likelihood {self.loglik:.7g}; AIC {self.aic:.7g}; BIC {self.bic:.7g}",
        ]
        for warning in self.warnings:
            lines += textwrap.wrap(f"Warning: {warning}", 100)
        return "\n".join(lines)

    def __repr__(self) -> str:
        values = _checks.listed([f"{name}={value:.6g}" for name, value in self.params.items()])
        return f"MixedResult({self.status}, {values})"


def mixed_result(outcome: Outcome, chosen: Indices) -> MixedResult:
    """`chosen` are the random parameters."""
    objective, point, population = outcome.objective, outcome.point, outcome.population
    setup, unknowns, names = objective.setup, objective.unknowns, objective.setup.model.params
    random, deviance = population.members, outcome.marginal.deviance
    typical = point.u.copy()
    typical[random] = population.mean
    p, subjects, estimated, local = parameters_at(objective, point)
    p[chosen] = unknowns.natural(typical)[random[0]]

    indices = np.concatenate([random[0], outcome.shared])
    owners = np.array([np.argwhere(unknowns.of_parameter == i)[0, 1] for i in indices])
    inverse, undetermined = pseudoinverse(outcome.marginal.information)
    slopes, cov = unknowns.slopes(typical)[indices], np.zeros((len(p), len(p)))
    cov[np.ix_(owners, owners)] = inverse * np.outer(slopes, slopes)
    lost = owners[undetermined.astype(bool)]
    unknown = np.r_[np.setdiff1d(local, chosen), lost]
    cov[unknown] = cov[:, unknown] = np.nan
    cov[lost, lost] = np.inf

    doubts = []
    at_bound = (point.u <= unknowns.bounds[0]) | (point.u >= unknowns.bounds[1])
    if held := [names[j] for j in chosen[at_bound[random].any(axis=0)]]:
        doubts.append(
            f"Some subjects have {_checks.listed(held)} at a bound, where the approximation does "
            "not hold. Widen the bounds, or use log= to keep a parameter positive."
        )
    if len(lost):
        doubts.append(f"The data do not determine {_checks.listed([names[j] for j in lost])}.")

    free = unknowns.count - random.size + 2 * len(chosen) + outcome.noise_scales
    fitted, residuals = fitted_and_residuals(objective, point)
    result = MixedResult(
        param_names=names,
        p=p,
        stderr=np.sqrt(cov.diagonal()),
        cov=cov,
        random=tuple(names[j] for j in chosen),
        random_sd=population.spread,
        log=tuple(names[j] for j in estimated[setup.log[estimated]]),
        subjects=subjects,
        random_effects=point.u[random] - population.mean,
        x0=[piece.inputs.x0 for piece in point.pieces],
        fitted=fitted,
        residuals=residuals,
        sigma=reported_sigma(objective, point, point.noise),
        k=next((each.describe()["k"] for each in point.noise if each.shape_parameters()), None),
        loglik=-deviance / 2,
        aic=deviance + 2 * free,
        bic=deviance + math.log(objective.data_count) * free,
        success=outcome.status == "converged",
        status=outcome.status,
        message=outcome.message,
        warnings=doubts,
        iterations=outcome.iterations,
    )
    if isinstance(setup.model, RealForm):
        return replace(result, **complex_fields(vars(result), setup.model.complexity))
    return result
