"""Central differences of a function that can only be called.

They are good to about 1e-10, far inside what a fit needs, and unlike complex steps they are right
for `abs`, FFTs and foreign code. The functions here return NaN where they fail.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.sparse as sp

from msll_large._typing import Array, Indices
from msll_large.model import _sparsity

RELATIVE_STEP = 6e-6  # the cube root of roundoff
FLOOR_SHARE = 1e-3  # of a variable's first size, under which its step stops shrinking
ALWAYS_DENSE = 24  # variables; so few are not worth the search for a pattern

_NEGLIGIBLE = 1e-12  # of the largest value
_BORROWED_SHARE = 1e-2  # of the largest value, as the size of one that is negligible
_MISMATCH = 1e-3  # between a Jacobian and a difference, from which the Jacobian is wrong
_SHARED_NOISE = 1e-6  # of the largest change, which any other change may be off by
_ENLARGEMENT = 1e4  # of a step that was lost in roundoff

Call = Callable[[Array], Array]


def magnitudes(values: Array) -> Array:
    """Positive sizes to measure steps by: a value at or near zero borrows from the others."""
    sizes = np.abs(np.where(np.isfinite(values), values, 0.0))
    largest = sizes.max(initial=0.0) or 1.0
    return np.where(sizes > _NEGLIGIBLE * largest, sizes, _BORROWED_SHARE * largest)


def generic_signs(count: int) -> Array:
    """Fixed numbers between -1 and 1 that follow no pattern."""
    return np.cos(np.arange(count) ** 2.0)


def nearby(point: Array) -> Array:
    """A generic point a few percent away, with no entry zero."""
    return point + magnitudes(point) * (0.02 + 0.01 * generic_signs(len(point)))


def central(function: Call, point: Array, moves: Array, value: Array) -> Array:
    """The change along each row of `moves`; one-sided where the other side leaves the domain."""
    up = np.array([function(each) for each in point + moves])
    down = np.array([function(each) for each in point - moves])
    changes = 0.5 * (up - down)
    if np.isfinite(changes).all():
        return changes
    one_sided = np.where(np.isfinite(up), up - value, value - down)
    return np.where(np.isfinite(changes), changes, one_sided)


def agrees(predicted: Array, function: Call, point: Array, move: Array, value: Array) -> bool:
    """Whether a Jacobian's product with `move` is the function's change along it."""
    (expected,) = central(function, point, move[None], value)
    noise = _NEGLIGIBLE * np.abs(value) + _SHARED_NOISE * np.abs(expected).max(initial=0.0)
    return not (np.abs(np.ravel(predicted) - expected) > _MISMATCH * np.abs(expected) + noise).any()


class Quotients:
    """The Jacobian by some `columns` of the point, with one difference for each colour.

    A `pattern` of None is dense.
    """

    def __init__(self, pattern: Any, outputs: int, columns: Indices) -> None:
        is_dense = pattern is None
        self.matrix = sp.csr_array(
            np.ones((outputs, len(columns))) if is_dense else pattern, dtype=float
        )
        self.matrix.sort_indices()
        self.columns = columns
        self.rows = np.repeat(np.arange(outputs), np.diff(self.matrix.indptr))
        self._colours = np.arange(len(columns)) if is_dense else _sparsity.colour(self.matrix)
        self.colour_count = int(self._colours.max(initial=-1)) + 1
        self._places = self._colours[self.matrix.indices] * outputs + self.rows
        self._variables = columns[self.matrix.indices]
        self._signs = generic_signs(len(columns))

    def entries(
        self, function: Call, point: Array, value: Array, steps: Array, may_enlarge: bool = False
    ) -> Array:
        """With `may_enlarge`, a step that is lost in roundoff is taken again, longer."""
        if not len(self._places):
            return np.zeros(0)
        moves = np.zeros((self.colour_count, len(point)))
        moves[self._colours, self.columns] = steps[self.columns]
        changes = central(function, point, moves, value)
        if may_enlarge and steps[self.columns].min() < _NEGLIGIBLE:
            for move, change in zip(moves, changes, strict=True):
                while (
                    0 < move.max() < _NEGLIGIBLE and (abs(change) <= _NEGLIGIBLE * abs(value)).all()
                ):
                    move *= _ENLARGEMENT
                    change[:] = central(function, point, move[None], value)
            steps = moves.max(axis=0)
        return changes.take(self._places) / steps[self._variables]

    def is_complete(
        self, entries: Array, function: Call, point: Array, value: Array, steps: Array
    ) -> bool:
        """Whether these entries explain a difference in a generic direction."""
        self.matrix.data[:] = entries
        move = np.zeros(len(point))
        move[self.columns] = steps[self.columns] * self._signs
        return agrees(self.matrix @ move[self.columns], function, point, move, value)
