"""A function's Jacobians at many points of a path, stored for products with single vectors.

On a grid, most entries lie in *strips*: down a diagonal, or down a parameter's column. A strip's
values are adjacent, so it needs no indices, and fills the lanes forwards and transposed.
"""

from typing import NamedTuple

import numpy as np

from msll_large._native.callback import address_of, call
from msll_large._native.jit import inlined, subroutine
from msll_large._native.lanes import LANES, load, store
from msll_large._native.runs import load_run, per_column, store_run, zero_run
from msll_large._typing import Array, Indices
from msll_large.model._function import Function, Point
from msll_large.model._program import Pattern


class Layout(NamedTuple):
    """The values of the loose entries come first, row by row, and then those of the strips."""

    loose_rows: Indices  # (rows that have some, 2): the row, and the end of its entries
    loose_columns: Indices
    strips: Indices  # (strips, 4): first row, first column, 1 for a diagonal or 0, length / 8


class Jacobians(NamedTuple):
    layout: Layout
    values: Array  # (points, entries)
    # 0; or for operators, callbacks (a point's values, source, out) that add the products. Those
    # values then end with the spectral radius, and with room for the product's scale.
    product: int = 0
    transposed: int = 0


RADIUS, SCALE = -2, -1
NO_ENTRIES = Layout(np.zeros((0, 2), np.int64), np.zeros(0, np.int64), np.zeros((0, 4), np.int64))


def _strips(rows: Indices, columns: Indices, slant: int) -> tuple[Indices, Indices]:
    """The strips of this slant, cut to whole lanes; and their entries, as indices into `rows`."""
    lines = columns - slant * rows
    order = lines.argsort(kind="stable")
    opens = np.ones(len(order), bool)
    opens[1:] = (np.diff(lines[order]) != 0) | (np.diff(rows[order]) != 1)
    firsts, run = np.flatnonzero(opens), opens.cumsum() - 1
    lengths = np.diff(firsts, append=len(order)) // LANES
    members = order[np.arange(len(order)) - firsts[run] < LANES * lengths[run]]
    heads = order[firsts]
    table = np.column_stack([rows[heads], columns[heads], np.full(len(heads), slant), lengths])
    return table[lengths > 0], members


def arrange(pattern: Pattern) -> tuple[Layout, Indices]:
    """The layout, and which of the pattern's entries each of its values is."""
    rows = np.arange(len(pattern.indptr) - 1).repeat(np.diff(pattern.indptr))
    columns, loose = pattern.indices.astype(np.int64), np.arange(len(rows))
    tables, entries = [], []
    for slant in 1, 0:
        table, members = _strips(rows[loose], columns[loose], slant)
        tables.append(table)
        entries.append(loose[members])
        loose = np.delete(loose, members)
    occupied, counts = np.unique(rows[loose], return_counts=True)
    layout = Layout(np.column_stack([occupied, counts.cumsum()]), columns[loose], np.vstack(tables))
    return layout, np.concatenate([loose, *entries])


class JacobianSampler:
    """Evaluates a function's Jacobians, by the states and by p, at a list of points."""

    def __init__(self, function: Function) -> None:
        self._function, self.program = function, function.program
        patterns = self.program.by_state, self.program.by_parameter
        self._layouts, self.entries = zip(*map(arrange, patterns), strict=True)
        self._slots = [
            pattern.slots[entries].astype(np.intp)
            for pattern, entries in zip(patterns, self.entries, strict=True)
        ]

    def __call__(self, points: list[Point]) -> tuple[Jacobians, Jacobians]:
        values = [np.empty((len(points), len(slots))) for slots in self._slots]
        for i, point in enumerate(points):
            found = self._function.slots_at(*point)
            if self._function.program is not self.program:
                raise np.linalg.LinAlgError("the Jacobian's pattern changed along the path")
            for slots, rows in zip(self._slots, values, strict=True):
                found.take(slots, out=rows[i], mode="clip")
        return Jacobians(self._layouts[0], values[0]), Jacobians(self._layouts[1], values[1])


@inlined
def _add_by_callback(product: int, values: Array, scale: float, source: Array, out: Array) -> None:
    values[SCALE] = scale
    call(product, address_of(values), address_of(source), address_of(out))


@subroutine
def add_product(jacobians: Jacobians, point: int, scale: float, source: Array, out: Array) -> None:
    """out += scale * J @ source."""
    if jacobians.product:
        _add_by_callback(jacobians.product, jacobians.values[point], scale, source, out)
    (loose_rows, loose_columns, strips), values, at = jacobians.layout, jacobians.values[point], 0
    for i in range(len(loose_rows)):
        row, total = loose_rows[i, 0], 0.0
        while at < loose_rows[i, 1]:
            total += load(values, at) * load(source, loose_columns[np.uint64(at)])
            at += 1
        store(out, row, load(out, row) + scale * total)
    for i in range(len(strips)):
        row, column, slant = strips[i, 0], strips[i, 1], strips[i, 2]
        shared = zero_run() + scale * load(source, column)
        for k in range(0, LANES * strips[i, 3], LANES):
            factor = scale * load_run(source, column + k, LANES) if slant else shared
            added = factor * load_run(values, at, LANES)
            store_run(out, row + k, LANES, load_run(out, row + k, LANES) + added)
            at += LANES


@subroutine
def add_transposed(
    jacobians: Jacobians, point: int, scale: float, source: Array, out: Array
) -> None:
    """out += scale * J' @ source."""
    if jacobians.transposed:
        _add_by_callback(jacobians.transposed, jacobians.values[point], scale, source, out)
    (loose_rows, loose_columns, strips), values, at = jacobians.layout, jacobians.values[point], 0
    for i in range(len(loose_rows)):
        weight = scale * load(source, loose_rows[i, 0])
        while at < loose_rows[i, 1]:
            column = loose_columns[np.uint64(at)]
            store(out, column, load(out, column) + weight * load(values, at))
            at += 1
    for i in range(len(strips)):
        row, column, slant, total = strips[i, 0], strips[i, 1], strips[i, 2], zero_run()
        for k in range(0, LANES * strips[i, 3], LANES):
            added = scale * load_run(source, row + k, LANES) * load_run(values, at, LANES)
            if slant:
                store_run(out, column + k, LANES, load_run(out, column + k, LANES) + added)
            else:
                total += added
            at += LANES
        store(out, column, load(out, column) + per_column(out, total))
