"""Units for the states in which the backend works, where their kinds differ much in size.

A Krylov method's errors are small in the Euclidean norm, and so would swamp a state that is a
billionth of the others. So it is given D^-1 J D and D^-1 v, for the diagonal D of the units. The
cells of one field share a unit, which keeps a symmetric stencil symmetric.
"""

import numpy as np

from msll_large._native.jit import inlined, subroutine
from msll_large._native.lanes import load, store
from msll_large._typing import Array, Indices
from msll_large.expm._matrix import Matrix
from msll_large.integrate._norm import Norm
from msll_large.model._program import Pattern

_ALIKE = 1e-3  # of the largest kind; those over this share are left as they are
_LEAST_UNIT = 1e-12


def entry_labels(pattern: Pattern, kinds: Indices) -> Indices:
    """Numbers that are equal only for entries that are, in whatever units."""
    labels = pattern.slots.astype(np.int64)
    if kinds.any():
        crossing = np.flatnonzero(kinds.repeat(np.diff(pattern.indptr)) != kinds[pattern.indices])
        labels[crossing] = labels.max(initial=0) + 1 + np.arange(len(crossing))
    return labels


@subroutine
def choose_units(norm: Norm, matrix: Matrix, units: Array) -> bool:
    """Fill `units`, and convert the matrix to them. False, and neither, if there is no need."""
    top, least = 0.0, np.inf
    for peak in norm.kind_peaks:
        top = max(top, peak)
        least = min(least, peak) if peak > 0.0 else least
    if not least < _ALIKE * top < np.inf:
        return False
    for i in range(len(units)):
        share = load(norm.kind_peaks, norm.kinds[i]) / (_ALIKE * top)
        store(units, i, min(max(share, _LEAST_UNIT), 1.0) if share > 0.0 else 1.0)
    for i in range(len(units)):
        for entry in range(matrix.indptr[i], matrix.indptr[i + 1]):
            matrix.values[entry] *= load(units, matrix.indices[entry]) / load(units, i)
    return True


@inlined
def to_units(units: Array, panel: Array, out: Array) -> None:
    for i in range(len(units)):
        store(out, i, (1.0 / load(units, i)) * load(panel, i))


@inlined
def from_units(units: Array, panel: Array) -> None:
    for i in range(len(units)):
        store(panel, i, load(units, i) * load(panel, i))
