"""The matrix as kernels see it: CSR arrays, or a Python product behind a callback."""

from typing import Any, NamedTuple

import numpy as np

from msll_large._native.callback import address_of, call
from msll_large._native.jit import inlined, kernel
from msll_large._native.lanes import filled, load, store
from msll_large._typing import Array, Indices
from msll_large.expm._terms import Row

_FEWEST_STENCIL_ROWS = 16
_FEWEST_EVENED_ROWS = 200


class Matrix(NamedTuple):
    indptr: Indices  # uint32, like indices
    indices: Indices
    values: Array
    # For each four rows: their length, if each repeats the one before a column on; else 0.
    stencils: Indices
    product: int  # 0, or a callback (0, source address, target address) that replaces the arrays


def _unsigned(indices: Indices) -> Indices:
    shared = indices.view(np.uint32) if indices.dtype == np.int32 else indices
    return np.require(shared, np.uint32, ("C", "W"))


def csr_matrix(indptr: Indices, indices: Indices, values: Array | None = None) -> Matrix:
    """Without `values`, there is room for them."""
    indptr, indices = _unsigned(indptr), _unsigned(indices)
    stencils = np.zeros(len(indptr) // 4 + 1, np.uint32)
    if len(indptr) > _FEWEST_STENCIL_ROWS:
        _find_stencils(indptr, indices, stencils)
    return Matrix(
        indptr, indices, np.zeros(len(indices)) if values is None else values, stencils, 0
    )


def evened(matrix: Matrix) -> tuple[Matrix, Indices | None]:
    """An irregular matrix with its rows and columns in order of the rows' lengths, and that order.

    Rows of one length run abreast, and without mispredicted branches. A grid is left as it is.
    """
    size, entries = len(matrix.indptr) - 1, len(matrix.values)
    if size < _FEWEST_EVENED_ROWS or 8 * int(matrix.stencils.sum()) >= entries:
        return matrix, None
    order = np.minimum(np.diff(matrix.indptr), 2**16 - 1).astype(np.uint16).argsort(kind="stable")
    indptr, indices = np.empty_like(matrix.indptr), np.empty_like(matrix.indices)
    renumbered = Matrix(indptr, indices, np.empty(entries), np.zeros_like(matrix.stencils), 0)
    _renumber(matrix, order, np.empty(size, np.uint32), renumbered)
    return renumbered, order


@kernel
def _renumber(matrix: Matrix, order: Indices, rank: Indices, out: Matrix) -> None:
    for i in range(len(order)):
        rank[order[i]] = i
    at = out.indptr[0] = np.uint64(0)
    for i, row in enumerate(order):
        for entry in range(matrix.indptr[row], matrix.indptr[row + 1]):
            out.indices[at], out.values[at] = rank[matrix.indices[entry]], matrix.values[entry]
            at += np.uint64(1)
        out.indptr[i + 1] = at


def operator_matrix(size: int, product: int) -> Matrix:
    return csr_matrix(np.zeros(size + 1, np.uint32), np.zeros(0, np.uint32))._replace(
        product=product
    )


@kernel
def _find_stencils(indptr: Indices, indices: Indices, stencils: Indices) -> None:
    for group in range((len(indptr) - 1) // 4):
        first, end = indptr[4 * group], indptr[4 * group + 4]
        length = (end - first) // 4
        for row in range(1, 5):
            if indptr[4 * group + row] != first + row * length:
                length = 0
        for entry in range(first, first + 3 * length):
            if indices[entry + (end - first) // 4] != indices[entry] + 1:
                length = 0
        stencils[group] = length


@inlined
def _add_entries(
    matrix: Matrix, entry: Any, end: Any, panels: Array, first: int, total: Row
) -> Row:
    for k in range(entry, end):
        total += load(matrix.values, k) * load(panels, first + matrix.indices[np.uint64(k)])
    return total


@inlined
def row_product(matrix: Matrix, row: int, panels: Array, first: int) -> Row:
    """One row of the CSR matrix times the panel that starts at row `first` of `panels`."""
    entry, end = (
        np.int64(matrix.indptr[np.uint64(row)]),
        np.int64(matrix.indptr[np.uint64(row + 1)]),
    )
    return _add_entries(matrix, entry, end, panels, first, filled(panels, 0.0))


@inlined
def four_products(matrix: Matrix, row: int, panels: Array, first: int) -> tuple[Row, Row, Row, Row]:
    """The same for four rows abreast, from a multiple of four on.

    They share the loop and hide each other's latency; on a grid they share their indices too.
    """
    indptr, indices, values = matrix.indptr, matrix.indices, matrix.values
    e0, length = np.int64(indptr[np.uint64(row)]), np.int64(matrix.stencils[np.uint64(row >> 2)])
    s0 = s1 = s2 = s3 = filled(panels, 0.0)
    if length:
        for k in range(e0, e0 + length):
            at = first + indices[np.uint64(k)]
            s0 += load(values, k) * load(panels, at)
            s1 += load(values, k + length) * load(panels, at + 1)
            s2 += load(values, k + 2 * length) * load(panels, at + 2)
            s3 += load(values, k + 3 * length) * load(panels, at + 3)
        return s0, s1, s2, s3
    e1, e2 = np.int64(indptr[np.uint64(row + 1)]), np.int64(indptr[np.uint64(row + 2)])
    e3, end = np.int64(indptr[np.uint64(row + 3)]), np.int64(indptr[np.uint64(row + 4)])
    shared = min(e1 - e0, e2 - e1, e3 - e2, end - e3)
    for k in range(shared):
        s0 += load(values, e0 + k) * load(panels, first + indices[np.uint64(e0 + k)])
        s1 += load(values, e1 + k) * load(panels, first + indices[np.uint64(e1 + k)])
        s2 += load(values, e2 + k) * load(panels, first + indices[np.uint64(e2 + k)])
        s3 += load(values, e3 + k) * load(panels, first + indices[np.uint64(e3 + k)])
    if end - e0 > 4 * shared:
        s0 = _add_entries(matrix, e0 + shared, e1, panels, first, s0)
        s1 = _add_entries(matrix, e1 + shared, e2, panels, first, s1)
        s2 = _add_entries(matrix, e2 + shared, e3, panels, first, s2)
        s3 = _add_entries(matrix, e3 + shared, end, panels, first, s3)
    return s0, s1, s2, s3


@inlined
def product_work(matrix: Matrix) -> int:
    """About how many multiply-adds a product takes, with the handling of its result."""
    return len(matrix.values) + 4 * len(matrix.indptr)


@inlined
def multiply_rows(
    first: int, end: int, matrix: Matrix, scale: float, source: Array, target: Array
) -> None:
    """Some rows of `multiply`, from a multiple of four on, for a matrix that has entries."""
    abreast = end - (end - first) % 4
    for row in range(first, abreast, 4):
        s0, s1, s2, s3 = four_products(matrix, row, source, 0)
        store(target, row, scale * s0)
        store(target, row + 1, scale * s1)
        store(target, row + 2, scale * s2)
        store(target, row + 3, scale * s3)
    for row in range(abreast, end):
        store(target, row, scale * row_product(matrix, row, source, 0))


@inlined
def multiply(matrix: Matrix, scale: float, source: Array, target: Array) -> None:
    """target = scale * matrix @ source. A product that raises yields NaN."""
    size = len(target)
    if matrix.product:
        if call(matrix.product, 0, address_of(source), address_of(target)):
            scale = np.nan
        for row in range(size):
            store(target, row, scale * load(target, row))
        return
    multiply_rows(0, size, matrix, scale, source, target)
