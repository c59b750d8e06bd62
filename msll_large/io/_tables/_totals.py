"""Refusing the rows that sum up other rows, as spreadsheets and reports add them."""

import re
from collections.abc import Iterable, Sequence

import numpy as np

from msll_large._typing import Array, Indices
from msll_large.io._tables._column import Column
from msll_large.io._tables._grid import Grid

_TOTAL = r"(?:grand |sub[- ]?)?totals?|totale|totaal|gesamt|summe|sum"
_STATISTIC = r"mean|average|avg|median|overall|all|mittelwert|moyenne"
_WORD = re.compile(f"{_TOTAL}|{_STATISTIC}", re.IGNORECASE)
# A total may name its group, as in "Rat 1 Total", or what it counts, as in "Total cases".
_LABEL = re.compile(
    rf"\W*(?:(?:\S+ ){{0,2}}(?:{_TOTAL})|(?:{_TOTAL}):?(?: \S+){{1,2}}|{_STATISTIC})"
    r"(?: ?\(.*\))?\W*",
    re.IGNORECASE,
)
# Fewer rows can add up by chance, as the times 0, 1, 2 and 3 do.
_FEWEST_SUMMED_ROWS = 4
_ROUNDING = 1e-3
_ROWS_IN_MESSAGE = 12


def refuse_labelled_totals(grid: Grid, columns: Iterable[Column], labels: Column | None) -> None:
    """Refuse rows that one of `columns` calls a total. `labels` are those of the experiments."""
    for column in columns:
        if not column.cells.may_contain(_WORD):
            continue
        cells = enumerate(column.cells)
        found = {i: cell for i, cell in cells if isinstance(cell, str) and _LABEL.fullmatch(cell)}
        if not found:
            continue
        index, word = next(iter(found.items()))
        if column is labels and list(found.values()).count(word) > 1:
            # A total needs two parts. Beside "free" alone, "total" is another kind of sample.
            if len(set(column.labels())) <= 2:
                continue
            remedy = f"leave it out with ignore=[{word!r}], or rename it if it was measured"
        elif 2 * len(found) >= len(column.cells):
            continue  # The word describes the data.
        else:
            rows = [int(column.rows[i]) for i in found][:_ROWS_IN_MESSAGE]
            remedy = f"leave it out with skip_rows={rows}, or reword it if it was measured"
        raise grid.error(
            f"{word!r} marks a summary of other rows, such as a total; {remedy}",
            column.rows[index],
            column.name,
        )


def refuse_unlabelled_totals(
    grid: Grid, time: Column, t: Array, z: Array, blocks: Sequence[Indices]
) -> None:
    """Refuse a block's last row if its time and its measurements are the sums of those above."""
    for rows in blocks:
        above, last = rows[:-1], rows[-1]
        if len(above) < _FEWEST_SUMMED_ROWS or abs(t[above].sum() - t[last]) >= _ROUNDING * t[last]:
            continue
        is_given = ~np.isnan(z[last])
        sums, values = np.nansum(z[above], axis=0)[is_given], z[last, is_given]
        # Measurements in proportion to the time add up whenever the times do.
        is_proportional = np.allclose(z[above][:, is_given], np.outer(t[above] / t[last], values))
        if np.allclose(sums, values, rtol=_ROUNDING, atol=0) and not is_proportional:
            raise grid.error(
                "this row holds the totals of the rows above it; leave it out with "
                f"skip_rows=[{time.rows[last]}]",
                time.rows[last],
            )
