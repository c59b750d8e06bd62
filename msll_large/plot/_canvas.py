"""Figures, labels and colours, and the choice of what to draw."""

import math
import numbers
from collections.abc import Sequence
from typing import Any

import numpy as np

from msll_large import _checks
from msll_large._extras import require
from msll_large.results._result import FitResult

# Okabe and Ito's colours, which colour-blind readers can tell apart.
COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000", "#999999")
BLUE, RED = COLOURS[:2]
INK, FAINT = "#222222", "#BBBBBB"
#: Text properties under which a user's name is drawn as it is, dollar signs and all.
LITERAL: dict[str, Any] = {"parse_math": False, "usetex": False}
MAX_PANELS = 16
_MAX_CHOSEN = 64
_LONGEST_NAME = 32
_MANY_POINTS = 2000


def new_figure(
    rows: int, columns: int, size: tuple[float, float] = (3.6, 2.7), **options: Any
) -> tuple[Any, Any]:
    """A figure, and its axes as a 2-D array. `size` is of one panel, in inches."""
    figure, axes = require("matplotlib.pyplot", "plot").subplots(
        rows,
        columns,
        squeeze=False,
        layout="constrained",
        figsize=(max(size[0] * columns, 6.0), max(size[1] * rows + 0.5, 3.6)),
        **options,
    )
    for panel in axes.flat:
        panel.spines[["top", "right"]].set_visible(False)
        panel.locator_params(nbins=5)
    return figure, axes


def panel_grid(count: int) -> tuple[Any, list[Any]]:
    """A figure with so many panels, in a nearly square grid."""
    columns = count if count <= 3 else math.ceil(math.sqrt(count))
    size = (4.0, 2.9) if count <= 4 else (3.2, 2.1)
    figure, axes = new_figure(math.ceil(count / columns), columns, size)
    for spare in axes.flat[count:]:
        spare.remove()
    return figure, list(axes.flat[:count])


def short(name: str) -> str:
    """One line of bounded length. The end is kept, as that is where similar names differ."""
    line, half = " ".join(name.split()), _LONGEST_NAME // 2
    return line if len(line) <= _LONGEST_NAME else f"{line[: half - 1]}…{line[-half:]}"


def experiment_label(name: str) -> str:
    return f"experiment {name}" if name.isdecimal() else short(name)


def legend(owner: Any, handles: Sequence[Any], names: Sequence[str], **options: Any) -> None:
    # The names are set afterwards, as matplotlib hides those that begin with an underscore.
    box = owner.legend(handles, ["-"] * len(names), frameon=False, fontsize="small", **options)
    for text, name in zip(box.get_texts(), names, strict=True):
        text.set(text=short(name), **LITERAL)


def title(figure: Any, notes: Sequence[str], result: FitResult | None = None) -> None:
    """Say what is left out, and never let a failed fit pass for a good one."""
    failed = result is not None and not result.success
    parts = [f"Not converged ({result.status})"] if result is not None and failed else []
    if text := "; ".join(parts + [note for note in notes if note]):
        figure.suptitle(text, color=RED if failed else INK, fontsize="medium", **LITERAL)


def share(shown: int, total: int, things: str) -> str:
    return f"{shown:,} of {total:,} {things}" if shown < total else ""


def dots(panel: Any, x: Any, y: Any, colour: str = INK, marker: str = "o") -> Any:
    """Points that shrink as they grow many."""
    count = max(int(np.isfinite(y).sum()), 1)
    size = float(np.clip(55 / math.sqrt(count), 1.6, 4.0))
    size *= 1.0 if marker == "o" else 1.5  # a triangle looks smaller
    style = {"markersize": size, "markeredgewidth": 0, "rasterized": count > _MANY_POINTS}
    return panel.plot(x, y, marker, color=colour, **style)[0]


def evenly(total: int, most: int) -> list[int]:
    """At most `most` indices under `total`, the first and the last among them."""
    return np.linspace(0, total - 1, min(total, most)).round().astype(int).tolist()


def choose(given: Any, names: Sequence[str], argument: str, most: int) -> list[int]:
    """The indices of the given names or indices; by default an even selection of `most`."""
    if given is None or given is True:
        return evenly(len(names), most)
    chosen, index = [], {name: i for i, name in enumerate(names)}
    for item in given if np.iterable(given) and not isinstance(given, str) else [given]:
        if isinstance(item, numbers.Integral) and -len(names) <= int(item) < len(names):
            chosen.append(int(item) % len(names))
        elif isinstance(item, str) and item in index:
            chosen.append(index[item])
        elif isinstance(item, str) and f"{item}.real" in index and f"{item}.imag" in index:
            chosen += [index[f"{item}.real"], index[f"{item}.imag"]]
        else:
            kind = f"an index under {len(names)} or one of"
            raise _checks.unknown_name(item, argument, kind, names)
    if not chosen:
        raise ValueError(f"{argument} is empty")
    return chosen


def check_panels(count: int) -> None:
    if count > _MAX_CHOSEN:
        raise ValueError(
            f"that would be {count} panels, and a figure holds {_MAX_CHOSEN}; choose fewer, or "
            "use kind='space_time'"
        )
