"""The matrix as kernels see it: CSR arrays, or a Python product behind a callback."""

from typing import NamedTuple

import numpy as np

from msll_large._native.callback import address_of, call
from msll_large._native.jit import inlined, subroutine
from msll_large._native.lanes import filled, load, store
from msll_large._typing import Array, Indices
from msll_large.expm._terms import Row

_BALANCING_PASSES = 4


class Matrix(NamedTuple):
    indptr: Indices  # uint32, like indices
    indices: Indices
    values: Array
    product: int  # 0, or a callback (0, source address, target address) that replaces the arrays


@inlined
def row_product(matrix: Matrix, row: int, panels: Array, first: int) -> Row:
    """One row of the CSR matrix times the panel that starts at row `first` of `panels`."""
    total = filled(panels, 0.0)
    entry, end = matrix.indptr[np.uint64(row)], matrix.indptr[np.uint64(row + 1)]
    while entry < end:
        total += matrix.values[entry] * load(panels, first + matrix.indices[entry])
        entry = np.uint32(entry + np.uint32(1))
    return total


@inlined
def multiply(matrix: Matrix, scale: float, source: Array, target: Array) -> None:
    """target = scale * matrix @ source. A product that raises yields NaN."""
    if matrix.product:
        if call(matrix.product, 0, address_of(source), address_of(target)):
            scale = np.nan
        for row in range(len(target)):
            store(target, row, scale * load(target, row))
    else:
        for row in range(len(target)):
            store(target, row, scale * row_product(matrix, row, source, 0))


@subroutine
def spectral_bounds(matrix: Matrix, enough: float, scratch: Array) -> tuple[float, float]:
    """Upper bounds on the eigenvalues' moduli and real parts, by Gershgorin's theorem.

    A badly scaled matrix has a norm far above its spectrum, which would cause overscaling. So
    while the radius exceeds `enough`, power iterations on |J| look for a better diagonal
    scaling (Collatz-Wielandt). The radius is NaN or infinite if an entry is.
    """
    size = len(matrix.indptr) - 1
    radius = abscissa = np.inf
    for turn in range(_BALANCING_PASSES):
        old, new = scratch[turn % 2], scratch[1 - turn % 2]
        reach, rightmost, check = 0.0, -np.inf, 0.0
        for row in range(size):
            total = diagonal = 0.0
            for entry in range(matrix.indptr[row], matrix.indptr[row + 1]):
                column = matrix.indices[entry]
                total += abs(matrix.values[entry]) * (old[column] if turn else 1.0)
                if column == row:
                    diagonal = matrix.values[entry]
            own = old[row] if turn else 1.0
            new[row] = total + enough * own  # the shift keeps every scale positive
            total /= own
            check += total
            reach = max(reach, total)
            rightmost = max(rightmost, total - abs(diagonal) + diagonal)
        if not check < np.inf:
            return (radius, abscissa) if turn else (check, check)
        stalled = reach > 0.8 * radius
        radius = min(radius, max(reach, enough) if turn else reach)
        abscissa = min(abscissa, rightmost)
        if stalled or radius <= enough:
            break
    return radius, abscissa
