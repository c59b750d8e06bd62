"""The options that files and frames share."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Literal, TypedDict

from msll_large import _checks, _dates
from msll_large.io._tables._grid import TableError, listing
from msll_large.io._tables._names import key


class TableOptions(TypedDict, total=False):
    """What the user says of a table. Its layout is detected where an option is absent or None.

    Attributes
    ----------
    time, experiment
        The headings of these columns. `experiment=False` pools all rows.
    time_unit, date_order
        The unit in which dates and time spans are counted; and "dmy", "mdy" or "ymd".
    variable, value
        In the long layout, the headings of the output names and of the measurements.
    columns
        For an output, its name in the table, or None if it was not measured.
    ignore
        Headings to leave out, or labels of experiments, or in the long layout output names.
    missing
        Further texts or numbers that stand for no measurement.
    decimal, thousands
        The marks in numbers that are stored as text. `thousands=""` allows no grouping.
    skip_rows
        Rows to leave out, by the numbers that messages use.
    t0, x0, sigma, censored, conditions, doses
        As for `Experiment`, but with a heading wherever the values are to come from a column.
    interpolation
        The kind of the `Signal` that a varying condition becomes: "hold" or "linear", for all
        conditions or in a dict by their names.
    """

    time: str | None
    time_unit: str | None
    date_order: str | None
    experiment: str | Literal[False] | None
    variable: str | None
    value: str | None
    columns: Mapping[str, str | None] | None
    ignore: Sequence[str] | None
    missing: Sequence[str | float] | None
    decimal: str | None
    thousands: str | None
    skip_rows: Sequence[int] | None
    t0: Any
    x0: Any
    sigma: Any
    censored: Any
    conditions: Any
    doses: Any
    interpolation: str | Mapping[str, str] | None


@dataclass(frozen=True)
class Request:
    """What is wanted of a table. Without a model, `outputs` and `states` are None."""

    outputs: tuple[str, ...] | None
    states: tuple[str, ...] | None
    options: TableOptions

    @property
    def renamed(self) -> dict[str, str | None]:
        """The outputs that go by another name in the table."""
        given = self.options.get("columns") or {}
        return {output: None if name is None else str(name) for output, name in given.items()}

    @property
    def headings(self) -> list[str]:
        """The names under which the table should hold the outputs."""
        renamed = self.renamed
        names = (renamed.get(output, output) for output in self.outputs or ())
        return [name for name in names if name is not None]

    @property
    def ignored(self) -> set[str]:
        """The keys of the names to leave out."""
        return {key(str(name)) for name in as_list(self.options.get("ignore"))}


def checked_request(
    source: str, outputs: Sequence[str] | None, states: Sequence[str] | None, options: TableOptions
) -> Request:
    if unknown := options.keys() - TableOptions.__annotations__.keys():
        raise TableError(
            f"{source}: unknown option {listing(sorted(unknown))}; the options are "
            f"{', '.join(TableOptions.__annotations__)}, and for a file delimiter, encoding, "
            "sheet and header"
        )
    names = None if outputs is None else tuple(as_list(outputs))
    if names is not None and not 0 < len(names) == len(set(names)):
        raise TableError(f"{source}: outputs must be one or more distinct names, not {names}")
    if strangers := [name for name in options.get("columns") or () if name not in (names or ())]:
        raise TableError(
            f"{source}: the keys of columns= must be outputs, but {listing(strangers)} "
            f"is not among them ({listing(names or ()) or 'none were given'})"
        )
    if options.get("time_unit") is not None:
        _dates.unit_length(options["time_unit"])
    if options.get("date_order") is not None:
        _checks.choice(options["date_order"], "date_order", _dates.DATE_ORDERS)
    return Request(names, None if states is None else tuple(states), options)


def as_list(values: Any) -> list[Any]:
    """An option's values, of which a single one may come without brackets."""
    if isinstance(values, Iterable) and not isinstance(values, str):
        return list(values)
    return [] if values is None else [values]
