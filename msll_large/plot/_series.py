"""A result's arrays in one shape, whether it has one experiment or many, and a model or none."""

from typing import NamedTuple

import numpy as np

from msll_large._typing import Array
from msll_large.plot._canvas import choose, experiment_label
from msll_large.results._result import FitResult

_CURVE_VALUES = 1_000_000  # in one prediction, which carries the sensitivities of each
_CURVE_POINTS = (60, 400, 5000)  # least, usual, most


class Series(NamedTuple):
    """One experiment. The tables are (times, outputs)."""

    e: int
    name: str
    t: Array
    z: Array
    fitted: Array
    residuals: Array
    node_times: Array
    nodes: Array
    censored: Array
    increments: list[int]  # the outputs whose data are


def all_series(result: FitResult) -> list[Series]:
    fields = [result.t, result.z, result.fitted, result.residuals, result.node_times, result.nodes]
    found = []
    for e, (t, *tables, node_times, nodes) in enumerate(
        zip(*fields, strict=True) if isinstance(result.t, list) else [fields]
    ):
        name = result._solution and result._solution.setup.experiments[e].name
        z, fitted, residuals = (np.reshape(table, (len(t), -1)) for table in tables)
        label = f"experiment {e}" if name is None else str(name)
        censored, increments = (
            result.stats[key][e] if key in result.stats else None
            for key in ("censored", "increments")
        )
        sides = np.zeros(z.shape) if censored is None else np.reshape(censored, z.shape)
        found.append(
            Series(e, label, t, z, fitted, residuals, node_times, nodes, sides, increments or [])
        )
    return found


def one_series(result: FitResult, experiment: int | str) -> tuple[Series, str]:
    """An experiment, and its name if there are others."""
    everything = all_series(result)
    chosen = choose([experiment], [each.name for each in everything], "experiment", 1)
    label = experiment_label(everything[chosen[0]].name)
    return everything[chosen[0]], label if len(everything) > 1 else ""


def curve_times(series: Series, width: int) -> Array:
    """Times enough for a smooth curve, but fewer where each holds `width` values."""
    least, usual, most = _CURVE_POINTS
    wanted = np.clip(4 * len(np.unique(series.t)), usual, most)
    count = max(min(wanted, _CURVE_VALUES // width), least)
    return np.linspace(series.node_times[0], series.t.max(), count)
