"""The estimates as a data frame, as HTML and as delimited text. Users' names stay text in each."""

import csv
from collections.abc import Iterable, Sequence
from html import escape
from typing import Any, TextIO

from msll_large._extras import require
from msll_large.results._report import Estimate, estimates
from msll_large.results._result import FitResult

_COLUMNS = ("name", "estimate", "stderr", "lower", "upper", "note")
_FORMULA_OPENERS = ("=", "+", "-", "@")
_MAX_HTML_ROWS = 200


def _spreadsheet_text(name: str) -> str:
    """A spreadsheet would run "=A1" as a formula, but not after an apostrophe."""
    return f"'{name}" if name.lstrip().startswith(_FORMULA_OPENERS) else name


def _rows(result: FitResult) -> list[Estimate]:
    return [row._replace(name=_spreadsheet_text(row.name)) for row in estimates(result)]


def to_frame(result: FitResult) -> Any:
    """One row for each estimate, indexed by name, with its error and 95% interval."""
    pandas = require("pandas", "tables")
    return pandas.DataFrame(_rows(result), columns=list(_COLUMNS)).set_index("name")


def write_table(
    file: TextIO, headings: Sequence[str], rows: Iterable[Sequence[Any]], delimiter: str = ","
) -> None:
    """Numbers keep every digit."""
    writer = csv.writer(file, delimiter=delimiter, lineterminator="\n")
    writer.writerow(map(_spreadsheet_text, headings))
    writer.writerows(rows)


def write_estimates(file: TextIO, result: FitResult, delimiter: str = ",") -> None:
    write_table(file, _COLUMNS, _rows(result), delimiter)


def _html_row(row: Estimate) -> str:
    spread = ["", ""]
    if row.stderr != 0:
        spread = [f"{row.stderr:.3g}", f"{row.lower:.5g} to {row.upper:.5g}"]
    cells = "".join(f"<td>{cell}</td>" for cell in (f"{row.value:.6g}", *spread, row.note))
    return f'<tr><th style="text-align: left">{escape(row.name)}</th>{cells}</tr>'


def to_html(result: FitResult, max_rows: int | None = _MAX_HTML_ROWS) -> str:
    """The outcome, the table of estimates and any warnings, as a fragment of a page."""
    rows = estimates(result)
    shown = rows[:max_rows]
    notes = [f"... and {len(rows) - len(shown)} more"] if len(shown) < len(rows) else []
    notes.append(
        f"Sum of squares {result.ssr:.7g}; {result.dof:.6g} degrees of freedom; "
        f"log likelihood {result.loglik:.7g}; AIC {result.aic:.7g}. "
        f"Backend {result.backend}; scheme {result.scheme}; solver {result.solver}."
    )
    notes += [f"Warning: {warning}" for warning in result.warnings]
    headings = ("", "estimate", "std. error", "95% interval", "")
    lines = [
        # The classes keep a notebook from typesetting what stands between dollar signs.
        '<div class="tex2jax_ignore mathjax_ignore">',
        f"<p><strong>{escape(result.message)}</strong></p>",
        f"<table><thead><tr>{''.join(f'<th>{text}</th>' for text in headings)}</tr></thead><tbody>",
        *map(_html_row, shown),
        "</tbody></table>",
        *(f"<p>{escape(note)}</p>" for note in notes),
        "</div>",
    ]
    return "\n".join(lines)
