"""A model's mass matrix, checked, with its null spaces."""

from typing import Any

import numpy as np
import scipy.sparse as sp

from msll_large import _checks
from msll_large._typing import Indices, Mask

_MAX_DENSE_BLOCK = 2000
_ALWAYS_DENSE = 100
_SINGULAR = 1e-13  # of a block's largest singular value, or pivot


class MassMatrix:
    """The columns of `right` span the null space, and those of `left` that of the transpose."""

    def __init__(self, given: Any, size: int) -> None:
        from scipy.sparse.csgraph import connected_components

        dense = given if sp.issparse(given) else _checks.real_array(given, "mass")
        if dense.shape != (size, size):
            raise ValueError(
                f"mass must be a constant matrix of shape {(size, size)}, not {dense.shape}. "
                "A diagonal one can be given as np.diag(...)."
            )
        self.entries = entries = sp.csr_array(dense, copy=True)
        entries.data = _checks.real_array(entries.data, "mass's entries")
        entries.sum_duplicates()
        entries.eliminate_zeros()
        self.is_diagonal = entries.nnz == np.count_nonzero(entries.diagonal()) == size
        identity = sp.eye_array(size, format="csc")
        #: The states that have no derivative in any equation.
        self.is_algebraic: Mask = np.bincount(entries.indices, minlength=size) == 0
        lefts = [identity[:, np.diff(entries.indptr) == 0]]
        rights = [identity[:, self.is_algebraic]]
        #: Those, and one more state for each further direction of the null space.
        self.is_dependent = self.is_algebraic.copy()

        labels = connected_components(sp.block_array([[None, entries], [entries.T, None]]))[1]
        order = labels.argsort(kind="stable")
        counts = np.bincount(labels)
        for end, count in zip(counts.cumsum()[counts > 2], counts[counts > 2], strict=True):
            members = order[end - count : end]
            rows, columns = members[members < size], members[members >= size] - size
            if (spaces := self._null_spaces(rows, columns)) is not None:
                lefts.append(identity[:, rows] @ sp.csc_array(spaces[0]))
                rights.append(identity[:, columns] @ sp.csc_array(spaces[1]))
        self.left, self.right = (sp.csr_array(sp.hstack(each)) for each in (lefts, rights))

    def _null_spaces(self, rows: Indices, columns: Indices) -> tuple[Any, Any] | None:
        """Of one connected block."""
        from scipy.linalg import qr
        from scipy.sparse.linalg import splu

        block = self.entries[rows][:, columns]
        scales = abs(block).max(axis=1).toarray().ravel()
        block = sp.diags_array(1 / scales) @ block
        if len(rows) == len(columns) > _ALWAYS_DENSE:
            try:
                pivots = np.abs(splu(sp.csc_array(block)).U.diagonal())
                if pivots.min() > len(rows) * _SINGULAR * pivots.max():
                    return None
            except RuntimeError:  # exactly singular
                pass
        if max(block.shape) > _MAX_DENSE_BLOCK:
            raise ValueError(
                f"mass has a singular block of {len(columns)} coupled states, which is too large "
                "to analyse. Combine its equations so that the algebraic ones are rows of zeros."
            )
        left, values, right = np.linalg.svd(block.toarray())
        rank = int((values > _SINGULAR * values[0]).sum())
        if rank < len(columns):
            chosen = qr(right[rank:], mode="r", pivoting=True)[1][: len(columns) - rank]
            self.is_dependent[columns[chosen]] = True
        lefts = left[:, rank:] / scales[:, None]
        return lefts / np.linalg.norm(lefts, axis=0), right[rank:].T
