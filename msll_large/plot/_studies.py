"""Pictures of studies: likelihood profiles, and the waterfall of a multistart."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from msll_large.plot import _canvas
from msll_large.plot._canvas import BLUE, FAINT, INK, RED
from msll_large.results._result import FitResult

_HEADROOM = 3.0  # times a profile's threshold


def plot_profiles(profiles: Any) -> Any:
    """Draw what `profile` returned, or a list of those, and return the figure.

    Each panel shows the fall of the log likelihood, the threshold, and the interval under it.
    """
    if isinstance(profiles, Mapping):
        profiles = list(profiles.values())
    listed = [profiles] if hasattr(profiles, "interval") else profiles
    if not (
        isinstance(listed, Sequence) and listed and all(hasattr(p, "interval") for p in listed)
    ):
        raise ValueError("profiles must be what profile() returns, or a list of those")
    _canvas.check_panels(len(listed))
    figure, panels = _canvas.panel_grid(len(listed))
    for panel, profile in zip(panels, listed, strict=True):
        _draw_profile(panel, profile)
    figure.supylabel("fall of the log likelihood", fontsize="medium")
    return figure


def _draw_profile(panel: Any, profile: Any) -> None:
    values, peak = profile.values, np.interp(profile.estimate, profile.values, profile.loglik)
    fall, threshold = peak - profile.loglik, peak - profile.threshold
    if values[0] > 0 and values[-1] > 100 * values[0]:
        panel.set_xscale("log")
    panel.plot(values, fall, ".-", color=BLUE)
    panel.axhline(threshold, color=RED, linestyle="--", linewidth=1)
    panel.axvline(profile.estimate, color=FAINT, linewidth=1, zorder=0)
    ends = np.where(np.isfinite(profile.interval), profile.interval, values[[0, -1]])
    panel.axvspan(*ends, color=BLUE, alpha=0.1, linewidth=0)
    top = np.clip(fall.max(), threshold, _HEADROOM * threshold)
    panel.set_ylim(min(fall.min(), 0.0) - 0.05 * top, 1.1 * top)
    lower, upper = map(_end, profile.interval)
    panel.set_title(f"{100 * profile.level:g}%: {lower} to {upper}", fontsize="medium")
    panel.set_xlabel(_canvas.short(profile.name), **_canvas.LITERAL)


def _end(value: float) -> str:
    return "open" if np.isinf(value) else "not found" if np.isnan(value) else f"{value:.4g}"


def plot_multistart(results: Sequence[FitResult]) -> Any:
    """Draw the waterfall of what `multistart` returned, and return the figure.

    The starts are sorted by likelihood. A plateau is an optimum that several of them found.
    """
    if not (
        isinstance(results, Sequence)
        and len(results)
        and all(isinstance(each, FitResult) and "optimum" in each.stats for each in results)
    ):
        raise ValueError("results must be the list of fits that multistart() returns")
    loglik = np.array([each.stats["log_posterior"] for each in results])
    converged = np.array([each.success for each in results])
    scored = np.isfinite(loglik)
    # A start that has not converged may owe a high likelihood to its open gaps.
    reference = scored & converged if (scored & converged).any() else scored
    order = np.flatnonzero(scored)[np.lexsort((-loglik[scored], ~converged[scored]))]
    fall, converged = loglik[reference].max(initial=-np.inf) - loglik[order], converged[order]
    ranks = np.arange(1, len(order) + 1)
    best = np.array([results[i].stats["optimum"] == 0 for i in order], bool)

    figure, axes = _canvas.new_figure(1, 1, (7.0, 3.6))
    panel = axes[0, 0]
    panel.plot(ranks[converged], fall[converged], color=FAINT, linewidth=1)
    size = 6 if len(results) <= 60 else 3
    for group, marker, colour, label in (
        (best, "o", BLUE, "best optimum"),
        (converged & ~best, "o", INK, "other optima"),
        (~converged, "x", RED, "not converged"),
    ):
        if group.any():
            panel.plot(ranks[group], fall[group], marker, color=colour, ms=size, label=label)
    panel.set_yscale("symlog", linthresh=1)
    panel.set_ylim(min(2 * fall.min(initial=0.0), -0.2), max(2 * fall.max(initial=0.0), 1.0))
    panel.set(xlabel="start, by rank", ylabel="log likelihood below the best")
    panel.set_xlim(0.5, len(results) + 0.5)
    panel.xaxis.get_major_locator().set_params(integer=True)
    if len(order):
        figure.legend(frameon=False, fontsize="small", loc="outside right upper")
    failed = len(results) - len(order)
    found = f"{best.sum()} of {len(results)} starts found the best optimum"
    _canvas.title(figure, [found, f"{failed} failed outright" if failed else ""])
    return figure
