"""Pictures for judging a fit: its residuals, its convergence and its correlations."""

from typing import Any

import numpy as np
from scipy.special import ndtri

from msll_large.plot import _canvas
from msll_large.plot._canvas import BLUE, COLOURS, FAINT, LITERAL, choose, dots, share, short
from msll_large.plot._residuals import standardised
from msll_large.plot._series import all_series
from msll_large.results._result import FitResult

_DENSE_CLOUD = 20_000  # points, above which their density is drawn
_QUANTILES = 1000
_MAX_CORRELATED, _MAX_LABELLED, _MAX_ANNOTATED = 300, 30, 10


def plot_residuals(result: FitResult, outputs: Any = None, experiments: Any = None) -> Any:
    everything, names = all_series(result), result.output_names
    columns = choose(outputs, names, "outputs", len(names))
    labels = [each.name for each in everything]
    chosen = [everything[e] for e in choose(experiments, labels, "experiments", len(labels))]
    residuals = np.vstack([standardised(result, each)[:, columns] for each in chosen])
    fitted = np.vstack([each.fitted[:, columns] for each in chosen])
    t = np.broadcast_to(np.concatenate([each.t for each in chosen])[:, None], fitted.shape)
    known = np.isfinite(residuals)
    if not known.any():
        raise ValueError(f"there are no residuals to draw. {result.message}")

    figure, axes = _canvas.new_figure(1, 3, (3.6, 3.0), sharey=True)
    by_time, by_value, by_quantile = axes[0]
    for panel, x, label in (by_time, t, "time"), (by_value, fitted, "fitted value"):
        if known.sum() > _DENSE_CLOUD:
            panel.hexbin(x[known], residuals[known], gridsize=40, bins="log", cmap="viridis_r")
        elif len(columns) > len(COLOURS):
            dots(panel, x[known], residuals[known], BLUE)
        else:
            keys = [dots(panel, x[:, k], residuals[:, k], COLOURS[k]) for k in range(len(columns))]
            if panel is by_time and len(names) > 1:
                shown = [names[j] for j in columns]
                _canvas.legend(figure, keys, shown, loc="outside right upper")
        panel.axhline(0, color=FAINT, linewidth=1, zorder=0)
        panel.set_xlabel(label)
    by_time.set_ylabel("residual / sigma")

    ordered = np.sort(residuals[known])
    quantiles = ndtri((np.arange(len(ordered)) + 0.5) / len(ordered))
    # Even steps in the quantile, not in the rank, keep the tails.
    steps = np.linspace(quantiles[0], quantiles[-1], _QUANTILES)
    kept = np.unique(quantiles.searchsorted(steps)) if len(ordered) > _QUANTILES else slice(None)
    by_quantile.axline((0, 0), slope=1, color=FAINT, linewidth=1, zorder=0)
    dots(by_quantile, quantiles[kept], ordered[kept])
    by_quantile.set_xlabel("normal quantile")
    notes = [share(len(columns), len(names), "outputs")]
    _canvas.title(figure, [*notes, share(len(chosen), len(labels), "experiments")], result)
    return figure


def _chosen_parameters(result: FitResult, params: Any, usable: Any, most: int) -> list[int]:
    if params is not None:
        return choose(params, result.param_names, "params", most)
    return np.flatnonzero(usable)[_canvas.evenly(int(usable.sum()), most)].tolist()


def plot_convergence(result: FitResult, params: Any = None) -> Any:
    if not result.history:
        raise ValueError(f"there are no iterations to draw. {result.message}")
    history = {
        key: np.array([entry[key] for entry in result.history], float)
        for key in ("iteration", "ssr", "max_gap", "p")
    }
    steps, estimated = history["iteration"], ~np.isin(result.param_names, result.fixed)
    chosen = _chosen_parameters(result, params, estimated, len(COLOURS))

    figure, axes = _canvas.new_figure(1, 3, (3.6, 3.0), sharex=True)
    misfit, gaps, paths = axes[0]
    for panel, key, label in (misfit, "ssr", "sum of squares"), (gaps, "max_gap", "largest gap"):
        values = history[key]
        if (values > 0).any():
            panel.set_yscale("log")
            values = np.where(values > 0, values, np.nan)
        panel.plot(steps, values, ".-", color=BLUE)
        panel.set_title(label, fontsize="medium")
    keys = []
    for k, j in enumerate(chosen):
        path = history["p"][:, j]
        relative = path / (np.abs(path).max() or 1.0)
        keys += paths.plot(steps, relative, ".-", color=COLOURS[k % len(COLOURS)])
    paths.set_title("parameters, over their largest size", fontsize="medium")
    paths.xaxis.get_major_locator().set_params(integer=True)
    if keys:
        names = [result.param_names[j] for j in chosen]
        _canvas.legend(figure, keys, names, loc="outside right upper")
    figure.supxlabel("iteration", fontsize="medium")
    _canvas.title(figure, [share(len(chosen), estimated.sum(), "parameters")], result)
    return figure


def plot_correlations(result: FitResult, params: Any = None) -> Any:
    usable = np.isfinite(result.stderr) & (result.stderr > 0)
    chosen = _chosen_parameters(result, params, usable, _MAX_CORRELATED)
    with np.errstate(all="ignore"):
        errors = result.stderr[chosen]
        matrix = result.cov[np.ix_(chosen, chosen)] / np.outer(errors, errors)
    if not np.isfinite(matrix).any():
        raise ValueError(
            "there are no correlations to draw: the parameters are fixed, at a bound or "
            "undetermined, or their covariance was not computed"
        )

    ticks = _canvas.evenly(len(chosen), _MAX_LABELLED)
    names = [short(result.param_names[chosen[k]]) for k in ticks]
    side = float(np.clip(2.5 + 0.4 * len(chosen), 3.6, 7.0)) + 0.08 * max(map(len, names))
    figure, axes = _canvas.new_figure(1, 1, (side + 1.2, side))
    panel = axes[0, 0]
    image = panel.imshow(matrix, cmap="RdBu_r", vmin=-1, vmax=1)
    figure.colorbar(image, label="correlation", shrink=0.8)
    crowded = len(ticks) * max(map(len, names)) > 40
    panel.set_xticks(ticks, names, rotation=90 if crowded else 0, **LITERAL)
    panel.set_yticks(ticks, names, **LITERAL)
    panel.spines[:].set_visible(False)
    if len(chosen) <= _MAX_ANNOTATED:
        for (i, j), value in np.ndenumerate(matrix):
            colour = "white" if abs(value) > 0.6 else _canvas.INK
            text = f"{value:.2f}" if np.isfinite(value) else ""
            panel.text(j, i, text, ha="center", va="center", color=colour, fontsize="small")
    _canvas.title(figure, [share(len(chosen), len(result.p), "parameters")], result)
    return figure
