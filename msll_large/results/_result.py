"""The result of a fit."""

import os
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from msll_large import _checks
from msll_large._typing import Array
from msll_large.model._complex import Complexity
from msll_large.results._complex import complex_fields, complex_values
from msll_large.results._solution import Solution
from msll_large.shooting._start import WarmStart


@dataclass(eq=False, repr=False, kw_only=True)
class FitResult:
    """Estimates, their uncertainty, and how they were found.

    Fields marked (each) are lists, one entry for each experiment, if `data` was a list. Arrays
    over parameters are in the model's order and on the natural scale. With complex states or data,
    their fields are complex; so are errors and bands, each part being that of the same part.
    """

    param_names: tuple[str, ...]
    state_names: tuple[str, ...]
    output_names: tuple[str, ...]
    #: The estimates. A local parameter appears here as its mean over the experiments.
    p: Array
    #: Their standard errors. Zero where fixed or at a bound, infinite where undetermined, NaN
    #: where not computed.
    stderr: Array
    cov: Array  #: Their covariance.
    #: {name: one value for each experiment}, for the local parameters.
    local: dict[str, Array]
    local_stderr: dict[str, Array]
    x0: Any  #: (each) The initial state, as given or estimated.
    x0_stderr: Any  #: (each) The standard errors of x0.
    #: The noise's standard deviation, as given or estimated; a list if the experiments' differ.
    sigma: Any
    #: For each noise description: its kind and loss, whether sigma was estimated, the covariance
    #: between outputs, and the correlation time.
    noise: list[dict[str, Any]]
    #: The unweighted sum of squared residuals; of their logarithms under lognormal noise.
    ssr: float
    #: The log likelihood, with what is estimated of the noise at its most likely value.
    loglik: float
    aic: float
    bic: float
    dof: float
    t: Any  #: (each) The times of the data, in the order given.
    z: Any  #: (each) The data.
    fitted: Any  #: (each) The model's values, shaped and ordered like z.
    residuals: Any  #: (each) Data less model, shaped and ordered like z.
    success: bool  #: Whether the fit converged.
    status: str  #: "converged", or one word for why not.
    message: str  #: How the fit ended; after a failure, also what to try.
    warnings: list[str]  #: Reasons to doubt the result.
    iterations: int
    fixed: tuple[str, ...]
    log: tuple[str, ...]
    at_bound: tuple[str, ...]
    undetermined: tuple[str, ...]
    #: Relative changes that cancel: {"a": 1, "b": -1} says that only a b is determined.
    undetermined_combinations: list[dict[str, float]]
    #: {name: multiplier}. The multiplier is how fast -loglik rises as `fun`'s required value does.
    active_constraints: dict[str, float]
    node_times: Any  #: (each) The time at which each interval starts.
    nodes: Any  #: (each) The state from which each interval starts.
    gaps: Any  #: (each) The end of each interval less the next node.
    max_gap: float
    backend: str
    scheme: str
    solver: str
    #: One dict for each iteration, the start included.
    history: list[dict[str, Any]]
    stats: dict[str, Any]  #: Times, counts of work, and how `rhs` was differentiated.
    _solution: Solution | None = field(default=None, init=False)
    # What the file of a loaded result says of its problem, so that saving it again loses nothing.
    _stored_problem: dict[str, Any] | None = field(default=None, init=False)
    # If this result is complex, that of the model's real form. It is the one that is stored, drawn
    # and studied, and its stats say what is complex.
    _parts: "FitResult | None" = field(default=None, init=False)

    @property
    def _real(self) -> "FitResult":
        return self._parts or self

    def _as_posed(self) -> "FitResult":
        """This result of a real form with complex values; any other as it is."""
        if "complex" not in self.stats:
            return self
        posed = replace(self, **complex_fields(vars(self), Complexity(**self.stats["complex"])))
        posed._attach(self._solution, self._stored_problem)._parts = self
        return posed

    def _predicted(self, t: Any, experiment: int | None, states: bool, width: float | None) -> Any:
        values = self._live().predict(t, experiment, states, width)
        if self._parts is None:
            return values
        return complex_values(values, Complexity(**self.stats["complex"]), states)

    def _attach(
        self, solution: Solution | None, stored_problem: dict[str, Any] | None = None
    ) -> Self:
        self._solution, self._stored_problem = solution, stored_problem
        if self._parts is not None:
            self._parts._attach(solution, stored_problem)
        return self

    def _per_experiment(self, name: str) -> list[Any]:
        """A field marked (each) as a list, even if there is only one experiment; in real form."""
        value = getattr(self._real, name)
        return value if isinstance(value, list) else [value]

    def _trajectory(self) -> WarmStart:
        x0, times, nodes = map(self._per_experiment, ("x0", "node_times", "nodes"))
        return WarmStart(x0, times, nodes, self.stats["rtol"], self.solver)

    @property
    def params(self) -> dict[str, Any]:
        """{name: estimate}; for a local parameter, an array over the experiments."""
        return dict(zip(self.param_names, self.p.tolist(), strict=True)) | self.local

    @property
    def corr(self) -> Array:
        """The correlations of the estimates; NaN for those that are fixed or undetermined."""
        with np.errstate(all="ignore"):
            return self.cov / np.outer(self.stderr, self.stderr)

    def _quantile(self, level: float) -> float:
        from scipy.special import ndtri, stdtrit

        if not 0 < level < 1:
            raise ValueError(f"level must lie between 0 and 1, not {level}")
        if "interval_scale" in self.stats:
            quantile = stdtrit(self.stats["interval_dof"], (1 + level) / 2)
            return float(self.stats["interval_scale"] * quantile)
        estimated = any(noise["estimated"] for noise in self.noise)
        return float(stdtrit(self.dof, (1 + level) / 2) if estimated else ndtri((1 + level) / 2))

    def confint(self, level: float = 0.95) -> Array:
        """Linearised intervals, one row (lower, upper) for each parameter.

        They use Student's t if sigma was estimated, and the log scale for parameters in `log`.
        They are wider still for Laplace noise, or if the correlation time was estimated.
        """
        reach = self._quantile(level) * self.stderr[:, None] * [-1.0, 1.0]
        p, is_log = self.p[:, None], np.isin(self.param_names, self.log)[:, None]
        with np.errstate(all="ignore"):
            return np.where(is_log, p * np.exp(reach / p), p + reach)

    def _live(self) -> Solution:
        if self._solution is None:
            raise ValueError(
                "this needs the model, which a stored result does not hold: use "
                "load(path, model=model, data=data)"
            )
        return self._solution

    def predict(self, t: ArrayLike, *, experiment: int | None = None, states: bool = False) -> Any:
        """The fitted outputs at the times `t`, shaped like z; or with `states`, (len(t), d).

        Each time is reached from the node before it, so this holds over long chaotic records.
        If `data` was a list, so is the result, unless `experiment` picks one. An output whose data
        are increments is given as it is, and not as its changes.
        """
        return self._predicted(t, experiment, states, None)

    def band(
        self,
        t: ArrayLike,
        level: float = 0.95,
        *,
        experiment: int | None = None,
        states: bool = False,
    ) -> Any:
        """(lower, upper): a pointwise confidence band around `predict`, without the noise."""
        return self._predicted(t, experiment, states, self._quantile(level))

    def standard_errors(self, names: Sequence[str]) -> Array:
        """The errors of chosen parameters. A matrix-free fit computes the missing ones now."""
        names = [names] if isinstance(names, str) else names
        for name in names:
            if name not in self.param_names:
                raise _checks.unknown_name(name, "names", "a parameter", self.param_names)
        chosen = np.array([self.param_names.index(name) for name in names], int)
        missing = chosen[np.isnan(self.stderr[chosen])]
        if len(missing) and self.history:  # a fit that never started has none
            self.stderr[missing] = np.sqrt(np.diag(self._live().parameter_covariance(missing)))
        return self.stderr[chosen]

    def summary(self) -> str:
        """A readable report."""
        from msll_large.results._report import summarise

        return summarise(self)

    def __repr__(self) -> str:
        values = _checks.listed(
            [f"{name}={value:.6g}" for name, value in zip(self.param_names, self.p, strict=True)]
        )
        return f"FitResult({self.status}, {values})"

    def plot(self, kind: str = "fit", **options: Any) -> Any:
        """Draw the result with matplotlib, and return the figure. See `msll_large.plot`."""
        from msll_large.plot import plot_result

        return plot_result(self, kind, **options)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write everything but the model to one file, atomically. `load` reads it."""
        from msll_large.io._results import save

        save(self, path)

    def to_frame(self) -> Any:
        """The estimates as a pandas DataFrame."""
        from msll_large.io._export import to_frame

        return to_frame(self)

    def _repr_html_(self) -> str:
        from msll_large.io._export import to_html

        return to_html(self)
