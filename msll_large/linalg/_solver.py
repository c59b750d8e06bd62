"""LU factors of a square matrix, dense or sparse, with its rows scaled."""

from typing import Any

import numpy as np
import scipy.sparse as sp

from msll_large._typing import Array


class Solver:
    def __init__(self, matrix: Any, rows: Array) -> None:
        """The matrix is divided by `rows`. Raises RuntimeError if it is sparse and singular."""
        from scipy.linalg import lapack
        from scipy.sparse.linalg import splu

        self._rows, self._is_sparse = rows, sp.issparse(matrix)
        if self._is_sparse:
            self._scaled = sp.csc_array(sp.diags_array(1 / rows) @ matrix)
            self._factors = splu(self._scaled, "MMD_AT_PLUS_A", diag_pivot_thresh=0.1)
        else:
            self._scaled, self._solve = matrix / rows[:, None], lapack.dgetrs
            self._factors = lapack.dgetrf(self._scaled)[:2]

    def has_pivots_over(self, threshold: float) -> bool:
        """As a share of their columns."""
        if self._is_sparse and not threshold:
            return True
        factors = self._factors
        pivots = factors.U.diagonal()[factors.perm_c] if self._is_sparse else factors[0].diagonal()
        return bool((np.abs(pivots) > threshold * abs(self._scaled).sum(axis=0)).all())

    def __call__(self, right: Array, transposed: bool = False) -> Array:
        if not right.size:
            return right
        right = right if transposed else (right.T / self._rows).T
        if self._is_sparse:
            found = self._factors.solve(right, "T" if transposed else "N")
        else:
            found = self._solve(*self._factors, right, trans=int(transposed))[0]
        return (found.T / self._rows).T if transposed else found


def solver_for(matrix: Any, threshold: float = 0.0) -> Solver | None:
    """None if the matrix is singular, or has a pivot under that share of its column."""
    rows = abs(matrix).sum(axis=1)
    if not (np.isfinite(rows).all() and rows.all()):
        return None
    try:
        solver = Solver(matrix, rows)
    except RuntimeError:
        return None
    return solver if solver.has_pivots_over(threshold) else None
