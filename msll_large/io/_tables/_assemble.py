"""From columns with roles to the arguments of each experiment."""

import numbers
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from msll_large._dates import Kind
from msll_large._typing import Array, Indices, Mask
from msll_large.io._tables._column import Column
from msll_large.io._tables._grid import Grid, listing
from msll_large.io._tables._limits import strict_limits
from msll_large.io._tables._names import key
from msll_large.io._tables._options import Request
from msll_large.io._tables._outputs import LEFT_OUT, refuse_unnamed
from msll_large.io._tables._roles import Roles, assign_roles
from msll_large.io._tables._schedule import schedule_doses
from msll_large.io._tables._times import check_time, read_time
from msll_large.io._tables._totals import refuse_unlabelled_totals

Groups = dict[str | None, Indices]


@dataclass(frozen=True, eq=False)
class Table:
    """One experiment: `z[i, j]` is output `outputs[j]` at time `t[i]`, or NaN if not measured.

    `name` is its label in the experiment column, or None if there is no such column. `arguments`
    are its t0, x0, sigma, conditions and doses, as `Experiment` takes them.
    """

    name: str | None
    t: Array
    z: Array
    outputs: tuple[str, ...]
    arguments: dict[str, Any]
    sides: Array | None = None  # like z, as `split_limit` has them; None if no value is a limit

    def measurements(self, are_counts: bool) -> dict[str, Any]:
        """`z`, and `censored` if any is, as `Experiment` takes them."""
        if self.sides is None:
            return {"z": self.z}
        z, censored = strict_limits(self.z, self.sides, are_counts)
        return {"z": z, "censored": censored}


def assemble_tables(grid: Grid, columns: Sequence[Column], request: Request) -> list[Table]:
    """Give each column its role, read the numbers, and divide the rows among the experiments."""
    roles, options = assign_roles(grid, columns, request), request.options
    t, t0 = read_time(grid, roles.time, roles.reader, options)
    z, sides, is_sample = _read_measurements(grid, roles)
    is_kept = _kept_rows(grid, roles, t, z)
    is_sample &= is_kept

    groups = _experiments(grid, roles.labels, np.flatnonzero(is_kept))
    refuse_unlabelled_totals(grid, roles.time.column, t, z, [np.flatnonzero(is_kept)])
    if len(groups) > 1:
        refuse_unlabelled_totals(grid, roles.time.column, t, z, list(groups.values()))
    check_time(grid, roles.time, t, _series(roles, groups), roles.reader, options)
    groups = _with_measurements(grid, groups, z)
    if roles.time.kind in (Kind.DATE, Kind.ZONED) and isinstance(options.get("t0"), numbers.Real):
        _warn_if_staggered(grid, groups, t)

    records = _Records(roles, t, z, sides, is_sample)
    common = {"t0": t0, "x0": _default_start(grid, roles, request), "doses": options.get("doses")}
    tables = [records.table(name, rows, **common) for name, rows in groups.items()]
    if roles.dosing is not None:
        roles.dosing.warn_if_constant(roles.events, list(groups.values()))
    if options.get("experiment") is None and roles.labels is None:
        _warn_if_pooled(grid, roles.unused, tables[0].t)
    grid.warn_if_garbled([table.name for table in tables if table.name])
    return tables


def _read_measurements(grid: Grid, roles: Roles) -> tuple[Array, Any, Mask]:
    """For each source of measurements its numbers and their sides; and the rows of samples."""
    found, is_sample = roles.measurements, roles.events.is_sample.copy()
    if found.slots is not None:
        is_sample &= found.slots != LEFT_OUT
    z = np.full((len(is_sample), len(found.sources)), np.nan)
    sides = np.zeros(z.shape, np.int8)
    for index, column in enumerate(found.sources):
        if column is not None:
            samples = column if is_sample.all() else column.blank_outside(is_sample)
            z[:, index], sides[:, index] = roles.limits.read(roles.reader, samples, is_sample)
            if roles.dosing is not None:
                roles.dosing.warn_if_measured(roles.events, column)
    if np.isnan(z).all():
        raise grid.error(f"there are no measurements of {listing(found.outputs)}")
    measured = zip(found.sources, np.isnan(z).all(axis=0), strict=True)
    if empty := [column.name for column, is_empty in measured if column and is_empty]:
        grid.warn(f"there are no values under {listing(empty)}; the fit will do without them")
    return z, sides, is_sample


def _has_measurement(z: Array) -> Mask:
    return np.isfinite(z).sum(axis=1) > 0


def _kept_rows(grid: Grid, roles: Roles, t: Array, z: Array) -> Mask:
    """The rows that have a time. One without may hold nothing that would be lost."""
    is_needed = _has_measurement(z)
    is_needed[list(roles.events.doses)] = True
    for index in np.flatnonzero(is_needed & np.isnan(t))[:1]:
        raise grid.error(
            "the time is missing; fill it in, or leave the row out with skip_rows=",
            roles.time.column.rows[index],
            roles.time.column.name,
        )
    is_kept = ~np.isnan(t)
    slots = roles.measurements.slots
    if slots is not None and not roles.inputs.columns and roles.dosing is None:
        is_kept &= slots != LEFT_OUT
    return is_kept


def _grouped(rows: Indices, codes: Indices) -> list[Indices]:
    """The rows that share a code, in the order of their first appearance."""
    rows = rows[np.argsort(codes[rows], kind="stable")]
    groups = np.split(rows, np.flatnonzero(np.diff(codes[rows])) + 1)
    return sorted(groups, key=lambda group: group[0])


def _experiments(grid: Grid, labels: Column | None, rows: Indices) -> Groups:
    if labels is None:
        return {None: rows}
    names, codes = labels.codes()
    if "" in names:
        is_unnamed = np.zeros(len(codes), bool)
        is_unnamed[rows] = codes[rows] == names.index("")
        refuse_unnamed(grid, labels, is_unnamed)
    groups: Groups = {names[codes[group[0]]]: group for group in _grouped(rows, codes)}
    spellings = Counter(key(name) for name in groups if name)
    if alike := [name for name in groups if name and spellings[key(name)] > 1]:
        grid.warn(
            f"{listing(alike)} differ only in case or spacing, but count as separate experiments",
            column=labels.name,
        )
    return groups


def _series(roles: Roles, groups: Groups) -> list[Indices]:
    """The rows of each experiment; in the long layout, those of each output in each."""
    slots = roles.measurements.slots
    if slots is None:
        return list(groups.values())
    return [part for rows in groups.values() for part in _grouped(rows, slots)]


def _with_measurements(grid: Grid, groups: Groups, z: Array) -> Groups:
    is_measured = _has_measurement(z)
    if empty := [str(name) for name, rows in groups.items() if not is_measured[rows].any()]:
        grid.warn(
            f"the experiments {listing(empty)} have no measurements, and are left out; pass "
            f"ignore=[{empty[0]!r}] to confirm"
        )
    return {name: rows for name, rows in groups.items() if is_measured[rows].any()}


def _default_start(grid: Grid, roles: Roles, request: Request) -> Array | None:
    """In pharmacometrics the compartments are empty until a dose fills them."""
    is_event_table = roles.dosing is not None and roles.dosing.is_event_table
    if not is_event_table or request.states is None or "x0" in request.options:
        return None
    grid.warn(
        "as is usual with a dosing table, every state is taken to be zero before the first dose; "
        "give x0= to confirm or change that"
    )
    return np.zeros(len(request.states))


@dataclass(frozen=True)
class _Records:
    """The numbers of all rows, from which each experiment takes its own."""

    roles: Roles
    t: Array
    z: Array
    sides: Array
    is_sample: Mask

    def table(self, name: str | None, rows: Indices, t0: Any, x0: Any, doses: Any) -> Table:
        """The experiment with these rows. The other arguments are what all experiments share."""
        roles, samples = self.roles, rows[self.is_sample[rows]]
        found, inputs, read = roles.measurements, roles.inputs, roles.read
        times = self.t[samples]
        if roles.dosing is not None:
            roles.dosing.check_subject(roles.events, roles.time.column, self.t, rows)
            t0 = float(self.t[rows].min()) if t0 is None else t0
            own, times = schedule_doses(self.t, rows, self.is_sample, roles.events.doses)
            doses = own if doses is None or isinstance(doses, Mapping) else [*doses, *own]
        arguments = {
            "t0": t0,
            "x0": inputs.x0(read, rows) if x0 is None else x0,
            "sigma": inputs.sigma(read, found, times, self.z[samples], samples),
            "conditions": inputs.conditions(read, self.t, rows),
            "doses": doses,
        }
        t, z = found.as_table(times, samples, self.z[samples])
        sides = None
        if self.sides[samples].any():
            sides = np.nan_to_num(found.as_table(times, samples, self.sides[samples])[1])
        return Table(name, t, z, found.outputs, arguments, sides)


def _warn_if_staggered(grid: Grid, groups: Groups, t: Array) -> None:
    if len({t[rows].min() for rows in groups.values()}) > 1:
        grid.warn(
            "the experiments begin on different dates, but t0= counts from the earliest of all; "
            "give it as a date to confirm, or leave it out to begin each at its own first date"
        )


def _warn_if_pooled(grid: Grid, unused: Sequence[Column], t: Array) -> None:
    """Repeated times beside an unused column of few values suggest several experiments."""
    if not unused or len(np.unique(t)) == len(t):
        return
    for column in unused:
        values = set(column.cells)
        if "" not in values and 1 < len(values) <= len(column.cells) / 2:
            grid.warn(
                "times repeat, and all rows are taken as one experiment; pass "
                f"experiment={column.name!r} to separate them, or experiment=False to confirm"
            )
            return
