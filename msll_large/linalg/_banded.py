"""A banded likeness of A'A, from products with A, to precondition least squares on a chain.

Each row of A has a *home* on the chain of unknowns, and depends on little beyond some reach of
it. So unknowns that lie more than two reaches apart can share one product (Curtis, Powell and
Reid 1974), and the products number the same however long the chain. What lies beyond the reach
is credited to the wrong unknown, but the likeness is a Gram matrix and so stays positive.
"""

from collections.abc import Callable, Sequence

import numpy as np

from msll_large._memory import usable_memory
from msll_large._native.jit import kernel
from msll_large._native.lanes import LANES, padded
from msll_large._native.runs import load_run, store_run
from msll_large._typing import Array, Indices

# For each list of unknowns, A times the vector that is one at those: (lists, rows).
Responses = Callable[[Sequence[Indices]], Array]

_MAX_REACH = 128
_TAIL = 1e-6  # of a column's squared norm, left beyond the reach
_SCOUTS = 4
_MAX_EDGE = 1e-3  # of all squares; more shows that the scouts have missed the far effects
_MAX_BYTES = 2**30


def _reach(respond: Responses, count: int, homes: Indices) -> int:
    """Found from a few unknowns far apart."""
    spacing = min(4 * _MAX_REACH, count)
    firsts = (np.arange(_SCOUTS) * spacing // _SCOUTS + spacing // (2 * _SCOUTS)).tolist()
    scouts, energy = [np.arange(first, count, spacing) for first in firsts], np.zeros(count)
    for own, response in zip(scouts, respond(scouts), strict=True):
        nearest = own[
            np.clip((np.arange(count) - own[0] + spacing // 2) // spacing, 0, len(own) - 1)
        ]
        by_home = np.bincount(homes, response * response, count)
        energy += np.bincount(np.abs(np.arange(count) - nearest), by_home, count)
    beyond = energy[::-1].cumsum()[::-1]
    return int(np.count_nonzero(beyond > _TAIL * beyond[0]))


@kernel
def _accumulate(
    responses: Array, dense: Array, homes: Indices, window: Array, band: Array, border: Array
) -> float:
    """Add each row's outer product, and return the squares at the edges of the rows' reach.

    band[j, k] is the entry (j + k, j); `window` is scratch.
    """
    width, count, edges = len(responses), len(band), 0.0
    for row in range(len(homes)):
        first = min(max(homes[row] - width // 2, 0), count - width)
        colour, peak = first % width, 0.0
        for k in range(width):
            window[k] = responses[colour, row]
            peak = max(peak, abs(window[k]))
            colour = colour + 1 if colour + 1 < width else 0
        if first + width // 2 == homes[row]:
            edges += window[0] ** 2 + window[width - 1] ** 2
        last = 0
        for k in range(width):
            if abs(window[k]) < 1e-7 * peak:
                window[k] = 0.0
            else:
                last = k
        for k in range(last + 1):
            entry, target = window[k], band[first + k]
            if entry != 0.0:
                for at in range(0, last + 1 - k, LANES):
                    added = entry * load_run(window, k + at, LANES)
                    store_run(target, at, LANES, load_run(target, at, LANES) + added)
                for j in range(len(dense)):
                    border[first + k, j] += entry * dense[j, row]
    return edges


class BandedNormal:
    """For `count` unknowns on the chain, followed by a few whose columns are `dense`."""

    def __init__(self, responses: Array, dense: Array, count: int, homes: Indices) -> None:
        width = len(responses)
        self._band, self._border = np.zeros((count, padded(width))), np.zeros((count, len(dense)))
        window = np.zeros(width + LANES)
        edges = _accumulate(responses, dense, homes, window, self._band, self._border)
        self._is_wide_enough = edges <= _MAX_EDGE * self._band[:, 0].sum()
        self._corner = np.einsum("ik,jk", dense, dense)

    @classmethod
    def probe(
        cls, respond: Responses, count: int, others: int, homes: Indices
    ) -> "BandedNormal | None":
        """None if the rows reach too far along the chain."""
        width = 2 * _reach(respond, count, homes) + 1
        room = min(_MAX_BYTES, usable_memory() // 4) // (8 * len(homes)) - others
        while width <= min(2 * _MAX_REACH, count // 2, room):  # the width doubles
            colours = [np.arange(first, count, width) for first in range(width)]
            responses = respond([*colours, *(count + np.arange(others))[:, None]])
            normal = cls(responses[:width], responses[width:], count, homes)
            if normal._is_wide_enough:
                return normal
            width = 2 * width + 1
        return None

    def solver(self, diagonal: Array, corner: Array) -> Callable[[Array], Array]:
        """The inverse, with these added to the whole diagonal and to the dense unknowns' block."""
        from scipy.linalg import cho_solve_banded, cholesky_banded

        count, band = len(self._band), self._band.copy()
        # What is smaller than the probes' own error is better left to the iteration.
        band[:, 0] += 0.01 * _TAIL * band[:, 0] + diagonal[:count]
        factor = cholesky_banded(band.T, overwrite_ab=True, lower=True, check_finite=False), True
        yielding = cho_solve_banded(factor, self._border, check_finite=False)
        rest = self._corner + corner - np.einsum("ki,kj", self._border, yielding)
        rest += np.diag(0.01 * _TAIL * self._corner.diagonal() + diagonal[count:])
        units = rest.diagonal() ** -0.5
        inverse = np.linalg.inv(rest * np.outer(units, units)) * np.outer(units, units)

        def solve(load: Array) -> Array:
            others = inverse @ (load[count:] - np.einsum("ki,k", yielding, load[:count]))
            chain = cho_solve_banded(factor, load[:count], check_finite=False)
            return np.concatenate([chain - np.einsum("ki,i", yielding, others), others])

        return solve
