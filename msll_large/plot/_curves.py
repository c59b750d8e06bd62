"""Curves over time: the fit with its band, and the shooting pieces."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from msll_large._typing import Array
from msll_large.model._model import ModelError
from msll_large.plot import _canvas
from msll_large.plot._canvas import BLUE, LITERAL, MAX_PANELS, RED, choose, dots, share, short
from msll_large.plot._series import Series, all_series, curve_times, one_series
from msll_large.results._result import FitResult

_SHOOTING_OUTPUTS, _SHOOTING_ITERATES = 3, 4
_PIECE_POINTS = 8  # at least


class _Curve(NamedTuple):
    t: Array
    values: Array  # (times, outputs or states)
    band: Array | None = None  # (2, times, outputs or states)
    is_smooth: bool = True


def _curve(result: FitResult, series: Series, states: bool, level: float | None) -> _Curve:
    """The prediction; without a model that integrates, the values that the result holds."""
    if result._solution is not None:
        times = curve_times(series, len(result.state_names if states else result.output_names))
        try:
            values = result.predict(times, experiment=series.e, states=states)
        except ModelError:
            if result.success:
                raise
        else:
            band = _band(result, times, series.e, states, level)
            return _Curve(times, values.reshape(len(times), -1), band)
    if states:
        return _Curve(series.node_times, series.nodes, is_smooth=False)
    return _at_the_data(series)


def _at_the_data(series: Series) -> _Curve:
    order = series.t.argsort()
    return _Curve(series.t[order], series.fitted[order], is_smooth=False)


def _band(result: FitResult, t: Array, e: int, states: bool, level: float | None) -> Array | None:
    if level is None or not result.success:
        return None
    result._quantile(level)  # A bad level is the user's mistake, unlike what follows.
    try:
        band = np.reshape(result.band(t, level, experiment=e, states=states), (2, len(t), -1))
    except ValueError:  # A matrix-free fit has none, nor a stored one that has lost its priors.
        return None
    return np.where(np.isfinite(band), band, np.nan)


def plot_fit(
    result: FitResult,
    outputs: Any = None,
    experiments: Any = None,
    states: Any = False,
    level: float | None = 0.95,
) -> Any:
    everything, of_states = all_series(result), states is not False and states is not None
    if of_states and outputs is not None:
        raise ValueError("give either outputs or states, not both")
    names, things = (
        (result.state_names, "states") if of_states else (result.output_names, "outputs")
    )
    labels = [each.name for each in everything]
    rows = len(choose(experiments, labels, "experiments", 4))
    columns = choose(states if of_states else outputs, names, things, max(MAX_PANELS // rows, 1))
    chosen = choose(experiments, labels, "experiments", max(MAX_PANELS // len(columns), 1))
    _canvas.check_panels(len(chosen) * len(columns))
    curves = [_curve(result, everything[e], of_states, level) for e in chosen]

    if len(chosen) > 1 and 1 < len(columns) <= 4:
        figure, axes = _canvas.new_figure(len(chosen), len(columns), (3.4, 2.0))
        panels = list(axes.flat)
    else:
        figure, panels = _canvas.panel_grid(len(chosen) * len(columns))
    keys: dict[str, Any] = {}
    for e, curve in zip(chosen, curves, strict=True):
        series = everything[e]
        for j in columns:
            panel = panels.pop(0)
            if not of_states:
                keys |= _draw_data(panel, series, j)
            is_increment = j in series.increments and not of_states
            shown = _at_the_data(series) if is_increment else curve
            keys |= _draw_curve(panel, shown, j, level, of_states)
            heading = short(names[j])
            if len(everything) > 1:
                heading += f", {_canvas.experiment_label(series.name)}"
            panel.set_title(heading, fontsize="medium", **LITERAL)
    figure.supxlabel("time", fontsize="medium")
    _canvas.legend(figure, list(keys.values()), list(keys), loc="outside right upper")
    notes = [
        share(len(columns), len(names), things),
        share(len(chosen), len(labels), "experiments"),
    ]
    _canvas.title(figure, notes, result)
    return figure


def _draw_data(panel: Any, series: Series, j: int) -> dict[str, Any]:
    """Returns what it drew, by its name in the legend. A limit points to where the truth is."""
    t, z, sides = series.t, series.z[:, j], series.censored[:, j]
    drawn = {"data": dots(panel, t[sides == 0], z[sides == 0])}
    for side, marker, name in (-1, "v", "below a limit"), (1, "^", "above a limit"):
        if (sides == side).any():
            drawn[name] = dots(panel, t[sides == side], z[sides == side], RED, marker)
    return drawn


def _draw_curve(
    panel: Any, curve: _Curve, j: int, level: float | None, of_states: bool
) -> dict[str, Any]:
    """Returns what it drew, by its name in the legend."""
    known = np.isfinite(curve.values[:, j])
    t, values = curve.t[known], curve.values[known, j]
    if not curve.is_smooth:
        line = panel.plot(t, values, ".-", color=BLUE, linewidth=0.8, markersize=3)[0]
        return {"fit, at the nodes" if of_states else "fit, at the data": line}
    drawn = {"fit": panel.plot(t, values, color=BLUE, linewidth=1.4)[0]}
    if curve.band is not None and np.isfinite(curve.band[:, :, j]).any():
        drawn[f"{100 * (level or 0):g}% band"] = panel.fill_between(
            curve.t, *curve.band[:, :, j], color=BLUE, alpha=0.2, linewidth=0
        )
    return drawn


def plot_shooting(
    result: FitResult, outputs: Any = None, experiment: int | str = 0, iterations: Any = None
) -> Any:
    solution, (series, name) = result._live(), one_series(result, experiment)
    columns = choose(outputs, result.output_names, "outputs", _SHOOTING_OUTPUTS)
    # After a checkpoint the trail holds only the later iterates; for a large system, none.
    numbers = [entry["iteration"] for entry in result.history[-max(len(solution.trail), 1) :]]
    chosen = _iterates(numbers, iterations)
    _canvas.check_panels(len(columns) * len(chosen))
    width = len(result.output_names)
    points = max(len(curve_times(series, width)) // len(series.node_times), _PIECE_POINTS)
    with np.errstate(all="ignore"):
        iterates = [
            solution.pieces(i, series.e, points)
            if solution.trail
            else _final_pieces(result, series, points)
            for i in chosen
        ]

    size = (3.2 if len(chosen) > 1 else 7.0, 2.2)
    figure, axes = _canvas.new_figure(len(columns), len(chosen), size, sharex=True, sharey="row")
    for row, j in zip(axes, columns, strict=True):
        for panel, pieces in zip(row, iterates, strict=True):
            levels = _levels(series, j, start=pieces[0][1][0, j])
            data = dots(panel, series.t, levels, _canvas.FAINT)
            for first, colour in enumerate((BLUE, RED)):
                parts = [(*t, np.nan) for t, _ in pieces[first::2]]
                heights = [(*values[:, j], np.nan) for _, values in pieces[first::2]]
                panel.plot(np.ravel(parts), np.ravel(heights), color=colour, linewidth=1.3)
            nodes = dots(panel, *np.array([(t[0], values[0, j]) for t, values in pieces]).T)
        row[0].set_ylabel(short(result.output_names[j]), **LITERAL)
        _keep_data_in_view(row[0], levels)
    for panel, i in zip(axes[0], chosen, strict=True):
        gap = result.history[i - len(numbers)]["max_gap"]
        panel.set_title(f"iteration {numbers[i]}, gap {gap:.2g}", fontsize="medium")
    figure.supxlabel("time", fontsize="medium")
    _canvas.legend(figure, [data, nodes], ["data", "nodes"], loc="outside right upper")
    kept = "" if solution.trail else "only the last iterate is kept"
    _canvas.title(figure, [name, share(len(columns), width, "outputs"), kept], result)
    return figure


def _levels(series: Series, j: int, start: float) -> Array:
    """An output's data; or if those are increments, their running total from `start`."""
    z, known = series.z[:, j], np.isfinite(series.z[:, j])
    if j not in series.increments:
        return z
    _, which, replicates = np.unique(series.t[known], return_inverse=True, return_counts=True)
    totals = np.full(len(z), np.nan)
    totals[known] = start + np.cumsum(np.bincount(which, z[known]) / replicates)[which]
    return totals


def _iterates(numbers: list[int], iterations: Any) -> list[int]:
    """The places in the trail, whose iterations have these `numbers`."""
    if iterations is None:
        return _canvas.evenly(len(numbers), _SHOOTING_ITERATES)
    wanted = np.atleast_1d(iterations).tolist()
    if not wanted or not set(wanted) <= {*numbers, -1}:
        raise ValueError(
            f"iterations must be from {numbers[0]} to {numbers[-1]}, or -1 for the last, "
            f"not {iterations!r}"
        )
    return [len(numbers) - 1 if number == -1 else numbers.index(number) for number in wanted]


def _final_pieces(result: FitResult, series: Series, points: int) -> list[tuple[Array, Array]]:
    edges = np.append(series.node_times, series.t.max())
    times = np.linspace(edges[:-1], edges[1:] - 1e-9 * np.diff(edges), points, axis=1)
    values = result.predict(times, experiment=series.e).reshape(*times.shape, -1)
    return list(zip(times, values, strict=True))


def _keep_data_in_view(panel: Any, z: Array) -> None:
    """Early pieces may run far off, and would flatten everything else."""
    measured = z[np.isfinite(z)]
    if len(measured) and (spread := np.ptp(measured)) > 0:
        low, high = panel.get_ylim()
        panel.set_ylim(max(low, measured.min() - spread), min(high, measured.max() + spread))


def plot_columns(t: Array, columns: Mapping[str, Array]) -> Any:
    """A panel for each of a simulation's columns."""
    names, order = list(columns), t.argsort()
    chosen = _canvas.evenly(len(names), MAX_PANELS)
    figure, panels = _canvas.panel_grid(len(chosen))
    for panel, j in zip(panels, chosen, strict=True):
        panel.plot(t[order], columns[names[j]][order], color=BLUE, linewidth=1.4)
        panel.set_title(short(names[j]), fontsize="medium", **LITERAL)
    figure.supxlabel("time", fontsize="medium")
    _canvas.title(figure, [share(len(chosen), len(names), "columns")])
    return figure
