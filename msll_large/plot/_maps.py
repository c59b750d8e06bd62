"""Maps over time and outputs, or time and states, for systems too large for panels."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from msll_large._typing import Array, Indices
from msll_large.plot import _canvas
from msll_large.plot._series import curve_times, one_series
from msll_large.results._result import FitResult

_MAX_CELLS = 400  # along a side; beyond this, neighbours are averaged
_MAX_NAMED, _TICKS = 16, 9


def plot_space_time(result: FitResult, experiment: int | str = 0, states: Any = False) -> Any:
    series, name = one_series(result, experiment)
    if states is False or states is None:
        names, t = list(result.output_names), series.t
        tables = {"data": series.z, "fit": series.fitted, "residual": series.residuals}
    else:
        chosen = _canvas.choose(states, result.state_names, "states", len(result.state_names))
        names = [result.state_names[i] for i in chosen]
        if result._solution is None:
            t, tables = series.node_times, {"states at the nodes": series.nodes[:, chosen]}
        else:
            t = curve_times(series, len(result.state_names))
            tables = {"states": result.predict(t, experiment=series.e, states=True)[:, chosen]}

    maps = {label: _cells(t, table) for label, table in tables.items()}
    size = (3.8 if len(maps) > 1 else 7.5, 4.2)
    figure, axes = _canvas.new_figure(1, len(maps), size, sharex=True, sharey=True)
    low, high = _range(next(iter(maps.values()))[2])  # Data and fit share one scale.
    for panel, (label, cells) in zip(axes[0], maps.items(), strict=True):
        style: dict[str, Any] = {"cmap": "viridis", "vmin": low, "vmax": high}
        if label == "residual":
            reach = max(map(abs, _range(cells[2]))) or 1.0
            style = {"cmap": "RdBu_r", "vmin": -reach, "vmax": reach}
        mesh = panel.pcolormesh(*cells, rasterized=True, **style)
        figure.colorbar(mesh, ax=panel, location="bottom", shrink=0.9, aspect=30)
        panel.set_title(label, fontsize="medium")
        panel.set(xlabel="time", facecolor=_canvas.FAINT)
    _name_rows(axes[0, 0], names)
    is_averaged = max(len(names), len(np.unique(t))) > _MAX_CELLS
    _canvas.title(figure, [name, "neighbours are averaged" * is_averaged], result)
    return figure


def _range(values: Array) -> tuple[float, float]:
    known = values[np.isfinite(values)]
    return (float(known.min()), float(known.max())) if known.size else (0.0, 1.0)


def _group_starts(count: int) -> Indices:
    return np.arange(0, count, -(-count // _MAX_CELLS))


def _cells(t: Array, table: Array) -> tuple[Array, Array, Array]:
    """Edges in time and in the columns, and the mean of what was measured in each cell."""
    order = t.argsort()
    times, firsts = np.unique(t[order], return_index=True)
    in_time, across = _group_starts(len(times)), _group_starts(table.shape[1])

    def total(values: Array) -> Array:
        return np.add.reduceat(np.add.reduceat(values[order], firsts[in_time]), across, axis=1)

    known = np.isfinite(table)
    with np.errstate(invalid="ignore"):
        means = total(np.where(known, table, 0.0)) / total(known.astype(float))
    halves = np.diff(times) / 2 if len(times) > 1 else np.array([0.5])
    edges = np.concatenate([times[:1] - halves[0], times[:-1] + halves, times[-1:] + halves[-1]])
    rows = np.append(across, table.shape[1]).astype(float) - 0.5
    return edges[np.append(in_time, len(times))], rows, means.T


def _name_rows(panel: Any, names: Sequence[str]) -> None:
    ticks = _canvas.evenly(len(names), _MAX_NAMED if len(names) <= _MAX_NAMED else _TICKS)
    panel.set_yticks(ticks, [_canvas.short(names[i]) for i in ticks], **_canvas.LITERAL)
