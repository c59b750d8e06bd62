"""Bounds on a matrix's spectrum, by which a backend chooses its method and its degree."""

import numpy as np

from msll_large._native.jit import inlined, subroutine
from msll_large._typing import Array
from msll_large.expm._matrix import Matrix
from msll_large.expm._strips import strip_discs
from msll_large.expm._terms import source_unit

_BALANCING_PASSES = 4


@inlined
def _discs(
    matrix: Matrix, turn: int, unit: float, shift: float, scratch: Array
) -> tuple[float, float, float]:
    """How far the discs reach from zero and to the right, and a sum that any NaN spoils.

    Each turn takes the scaling that the one before has left.
    """
    old, new = scratch[turn % 2], scratch[1 - turn % 2]
    reach, rightmost, check = 0.0, -np.inf, 0.0
    for row in range(len(matrix.indptr) - 1):
        total = diagonal = 0.0
        for entry in range(matrix.indptr[row], matrix.indptr[row + 1]):
            column = matrix.indices[entry]
            total += abs(matrix.values[entry]) * (old[column] if turn else 1.0)
            if column == row:
                diagonal = matrix.values[entry]
        own = old[row] if turn else 1.0
        new[row] = unit * (total + shift * own)  # the shift keeps every scale positive
        total /= own
        check += total
        reach = max(reach, total)
        rightmost = max(rightmost, total - abs(diagonal) + diagonal)
    return reach, rightmost, check


@subroutine
def spectral_bounds(
    matrix: Matrix, strips: int, enough: float, scratch: Array
) -> tuple[float, float]:
    """Upper bounds on the eigenvalues' moduli and real parts, by Gershgorin's theorem.

    A badly scaled matrix has a norm far above its spectrum, which would cause overscaling. So
    while the radius exceeds `enough`, power iterations on |J| look for a better diagonal
    scaling (Collatz-Wielandt). The radius is NaN or infinite if an entry is. `strips` is 0, or the
    address of the same matrix in that form.
    """
    radius = abscissa = np.inf
    unit = source_unit(1.0 / enough)
    for turn in range(_BALANCING_PASSES):
        if strips:
            strip_discs(strips, turn, unit, enough, scratch[0])
            reach, rightmost, check = scratch[0, 0], scratch[0, 1], scratch[0, 2]
        else:
            reach, rightmost, check = _discs(matrix, turn, unit, enough, scratch)
        if not check < np.inf:
            return (radius, abscissa) if turn else (check, check)
        stalled = reach > 0.8 * radius
        radius = min(radius, max(reach, enough) if turn else reach)
        abscissa = min(abscissa, rightmost)
        if stalled or radius <= enough:
            break
    return radius, abscissa
