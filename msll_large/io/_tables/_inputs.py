"""Columns that hold conditions, initial states and the sizes of the errors."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from msll_large import _checks
from msll_large._typing import Array, Indices
from msll_large.io._tables._column import Column
from msll_large.io._tables._layout import ColumnPool
from msll_large.io._tables._options import Request
from msll_large.io._tables._outputs import Measurements
from msll_large.problem._inputs import Signal

Read = Callable[[Column], Array]
_INTERPOLATIONS = ("hold", "linear")


class InputColumns:
    """The options `conditions`, `x0` and `sigma`, with a column in the place of each heading."""

    def __init__(self, pool: ColumnPool, request: Request) -> None:
        self._pool, self._grid, options = pool, pool.grid, request.options
        #: Every column that one of these options names.
        self.columns: list[Column] = []
        conditions, sigma = options.get("conditions"), options.get("sigma")
        if isinstance(conditions, str):
            conditions = [conditions]
        if isinstance(conditions, list | tuple) and all(isinstance(n, str) for n in conditions):
            conditions = {name: name for name in conditions}
        self._conditions = self._with_columns("conditions=", conditions)
        self._x0 = self._with_columns("x0=", options.get("x0"))
        if isinstance(sigma, str) and sigma != "per_output":
            self._sigma = self._borrow("sigma=", sigma)
        else:
            self._sigma = self._with_columns("sigma=", sigma)
        self._interpolation = self._read_interpolation(options.get("interpolation"))

    def _borrow(self, option: str, heading: str) -> Column:
        self.columns.append(self._pool.borrow(option, heading))
        return self.columns[-1]

    def _with_columns(self, option: str, given: Any) -> Any:
        if not isinstance(given, Mapping):
            return given
        return {
            name: self._borrow(option, value) if isinstance(value, str) else value
            for name, value in given.items()
        }

    def _read_interpolation(self, given: str | Mapping[str, str] | None) -> dict[str, str]:
        names = list(self._conditions) if isinstance(self._conditions, dict) else []
        kinds = given if isinstance(given, Mapping) else dict.fromkeys(names, given or "hold")
        for name, kind in kinds.items():
            _checks.choice(kind, "interpolation", _INTERPOLATIONS)
            if name not in names:
                raise _checks.unknown_name(name, "interpolation", "a condition", names)
        return dict.fromkeys(names, "hold") | dict(kinds)

    def conditions(self, read: Read, t: Array, rows: Indices) -> Any:
        """Those of the experiment with these rows: a number if constant, and else a Signal."""
        if not isinstance(self._conditions, dict):
            return self._conditions
        return {
            name: self._condition(name, value, read(value), t, rows)
            if isinstance(value, Column)
            else value
            for name, value in self._conditions.items()
        }

    def _condition(
        self, name: str, column: Column, values: Array, t: Array, rows: Indices
    ) -> float | Signal:
        rows = self._filled(column, values, rows)
        if np.ptp(values[rows]) == 0:
            return float(values[rows[0]])
        rows = rows[np.argsort(t[rows], kind="stable")]
        is_repeat = np.diff(t[rows]) == 0
        for index in np.flatnonzero(is_repeat & (np.diff(values[rows]) != 0))[:1]:
            raise self._grid.error(
                f"this value differs from that in row {column.rows[rows[index]]}, at the same "
                "time; if the rows belong to different experiments, name their column with "
                "experiment=",
                column.rows[rows[index + 1]],
                column.name,
            )
        rows = rows[np.concatenate([[True], ~is_repeat])]
        kind = self._interpolation[name]
        if kind == "hold":  # No step crosses a sample, so those that change nothing are dropped.
            rows = rows[np.concatenate([[True], np.diff(values[rows]) != 0])]
        return Signal(t[rows], values[rows], kind)

    def _filled(self, column: Column, values: Array, rows: Indices) -> Indices:
        filled = rows[~np.isnan(values[rows])]
        if not len(filled):
            raise self._grid.error(
                "the experiment that begins here has no value in this column; fill one in",
                column.rows[rows[0]],
                column.name,
            )
        return filled

    def x0(self, read: Read, rows: Indices) -> Any:
        """The initial state of the experiment with these rows."""
        if not isinstance(self._x0, dict):
            return self._x0
        return {
            state: self._constant(value, read(value), rows) if isinstance(value, Column) else value
            for state, value in self._x0.items()
        }

    def _constant(self, column: Column, values: Array, rows: Indices) -> float:
        rows = self._filled(column, values, rows)
        for row in rows[values[rows] != values[rows[0]]][:1]:
            raise self._grid.error(
                "x0= needs one value for each experiment, but this one differs from that in row "
                f"{column.rows[rows[0]]}",
                column.rows[row],
                column.name,
            )
        return float(values[rows[0]])

    def sigma(self, read: Read, found: Measurements, t: Array, z: Array, rows: Indices) -> Any:
        """The sigma of the experiment whose samples `z`, at the times `t`, are in these rows."""
        given: Any = self._sigma
        if isinstance(given, Column):
            given = dict.fromkeys(found.outputs, given)
        if not (isinstance(given, dict) and any(isinstance(v, Column) for v in given.values())):
            return given
        for name in given.keys() - set(found.outputs):
            raise _checks.unknown_name(name, "sigma", "an output", found.outputs)

        sigma = np.full((len(rows), z.shape[1]), np.nan)
        for index, output in enumerate(found.outputs):
            place = index if found.slots is None else 0
            is_needed = ~np.isnan(z[:, place])
            if found.slots is not None:
                is_needed &= found.slots[rows] == index
            if is_needed.any():
                if output not in given:
                    raise self._grid.error(f"sigma= lacks a heading or a number for {output!r}")
                sigma[is_needed, place] = self._deviations(read, given[output], rows[is_needed])
        return found.as_table(t, rows, sigma)[1]

    def _deviations(self, read: Read, source: Column | float, rows: Indices) -> Array | float:
        if not isinstance(source, Column):
            return _checks.positive(source, "sigma")
        values = read(source)[rows]
        for row in rows[~(values > 0)][:1]:
            raise self._grid.error(
                "a measurement needs a positive standard deviation; fill it in, or leave the row "
                "out with skip_rows=",
                source.rows[row],
                source.name,
            )
        return values
