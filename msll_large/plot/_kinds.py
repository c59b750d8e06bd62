"""The pictures of one result, by name."""

import inspect
from collections.abc import Callable
from typing import Any

from msll_large import _checks
from msll_large.plot._curves import plot_fit, plot_shooting
from msll_large.plot._diagnostics import plot_convergence, plot_correlations, plot_residuals
from msll_large.plot._maps import plot_space_time
from msll_large.results._result import FitResult

KINDS: dict[str, Callable[..., Any]] = {
    "fit": plot_fit,
    "shooting": plot_shooting,
    "residuals": plot_residuals,
    "convergence": plot_convergence,
    "correlations": plot_correlations,
    "space_time": plot_space_time,
}


def plot_result(result: FitResult, kind: str = "fit", **options: Any) -> Any:
    """Draw a result, and return the matplotlib figure. `result.plot(kind, ...)` is the same.

    Where there are too many outputs, experiments or parameters to read, an even selection is
    drawn, and the title says so. The options choose others, by name or index. A complex state
    or output "h" is drawn as "h.real" and "h.imag".

    Parameters
    ----------
    kind
        "fit": data, curve and confidence band. Options `outputs`, `experiments`, `states` (draw
        these states instead; True for all) and `level` (None for no band).
        "shooting": the pieces closing up. Options `outputs`, `experiment` and `iterations`.
        "residuals": against time, the fitted value and normal quantiles. Options `outputs` and
        `experiments`.
        "convergence": misfit, gaps and parameters by iteration. Option `params`.
        "correlations": of the estimates. Option `params`.
        "space_time": maps of data, fit and residuals. Options `experiment` and `states`.
    """
    if not isinstance(result, FitResult):
        raise ValueError(f"result must be a FitResult, not {type(result).__name__}")
    draw = KINDS[_checks.choice(kind, "kind", KINDS)]
    allowed = list(inspect.signature(draw).parameters)[1:]
    for name in options.keys() - allowed:
        raise _checks.unknown_name(name, "the call", f"an option of kind={kind!r}", allowed)
    return draw(result._real, **options)
