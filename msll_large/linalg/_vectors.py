"""Products of long vectors without BLAS, whose threads would wake, spin and fight with ours."""

import numpy as np

from msll_large._typing import Array

_BLAS_STAYS_SERIAL = 4096  # entries


def dot(a: Array, b: Array) -> float:
    """The sum of a * b, for arrays of one shape."""
    if a.ndim > 1:
        a, b = a.ravel(), b.ravel()
    return float(a.dot(b) if len(a) < _BLAS_STAYS_SERIAL else np.einsum("i,i", a, b))


def squared(a: Array) -> float:
    return dot(a, a)


def product(matrix: Array, columns: Array) -> Array:
    if matrix.size < _BLAS_STAYS_SERIAL or columns.size > len(columns):
        return matrix @ columns
    return np.einsum("ij,j...->i...", matrix, columns)
