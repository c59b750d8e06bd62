"""The paper's block Jacobian as a `scipy.sparse` matrix, solved by a sparse LU factorisation."""

import numpy as np
import scipy.sparse as sp

from msll_large._typing import Array
from msll_large.linalg._blocks import Blocks


def assemble(blocks: Blocks) -> tuple[sp.csr_array, sp.csr_array]:
    """The residuals' and the gaps' rows of [F, dF/dq], on [1, u, s_1, s_2, ...]."""
    count, size, width = blocks.ends.shape
    own, later = 1 + blocks.origin.shape[1], (count - 1) * size

    def spread(rows: Array, owners: Array) -> sp.csr_array:
        dense = np.zeros((len(rows), own))
        dense[:, 0], dense[:, 1 : width - size] = rows[:, 0], rows[:, 1 + size :]
        dense[owners == 0, 1:] += rows[owners == 0, 1 : 1 + size] @ blocks.origin
        columns = (owners[:, None] * size + np.arange(size)).ravel()
        arrays = rows[:, 1 : 1 + size].ravel(), columns, size * np.arange(len(rows) + 1)
        by_node = sp.csr_array(arrays, shape=(len(rows), count * size))
        return sp.hstack([sp.csr_array(dense), by_node[:, size:]], format="csr")

    residuals = spread(blocks.rows, np.repeat(np.arange(count), np.diff(blocks.edges)))
    gaps = spread(blocks.ends[:-1].reshape(-1, width), np.repeat(np.arange(count - 1), size))
    gaps = gaps - sp.eye_array(later, own + later, k=own)
    return residuals if blocks.mixing is None else blocks.mixing @ residuals, gaps.tocsr()


class SparseElimination:
    """Solves the augmented system, which unlike the normal equations squares nothing:

        [ -W^-2  A ] [ y ]   [ -b ]
        [  A'    0 ] [ s ] = [  0 ],     W = 1 for data, and the `weights` for gaps.

    Nodes and gaps are measured in `sizes`, so that pivoting does not depend on units.
    """

    def __init__(self, blocks: Blocks, weights: Array, damping: Array, sizes: Array) -> None:
        from scipy.sparse.linalg import splu

        residuals, gaps = assemble(blocks)
        later, own = gaps.shape[0], 1 + blocks.origin.shape[1]
        repeats = len(blocks.ends) - 1
        self._origin, self._sizes = blocks.origin, np.tile(sizes, repeats)[:, None]
        whole = sp.vstack([residuals, sp.diags_array(1 / self._sizes[:, 0]) @ gaps], format="csc")
        by_node = whole[:, own:] @ sp.diags_array(self._sizes[:, 0])
        looseness = np.r_[
            np.ones(residuals.shape[0]),
            np.broadcast_to(1 / (weights * sizes), (repeats + 1, len(sizes)))[:-1].ravel(),
        ]
        resistance = np.tile(damping * sizes, repeats)
        system = sp.block_array(
            [
                [sp.diags_array(-(looseness**2)), by_node],
                [by_node.T, sp.diags_array(resistance**2)],
            ],
            format="csc",
        )
        try:
            self._factor = splu(system)
        except RuntimeError as error:
            raise np.linalg.LinAlgError(str(error)) from None
        self._rows = whole.shape[0]
        right = np.vstack([-whole[:, :own].toarray(), np.zeros((later, own))])
        solution = self._factor.solve(right)
        solution += self._factor.solve(right - system @ solution)  # one refinement
        multipliers, nodes = solution[: self._rows], solution[self._rows :]
        self.matrix = np.vstack([looseness[:, None] * multipliers, resistance[:, None] * nodes])
        self.matrix = np.ascontiguousarray(self.matrix)
        self._maps = self._sizes * nodes

    def nodes(self, columns: Array) -> Array:
        steps = np.vstack([self._origin @ columns[1:], self._maps @ columns])
        return steps.reshape(-1, len(self._origin), columns.shape[1])

    def respond(self, loads: Array) -> Array:
        count = loads.shape[2]
        right = np.vstack(
            [np.zeros((self._rows, count)), self._sizes * loads[1:].reshape(-1, count)]
        )
        response = np.zeros_like(loads)
        response[1:] = (self._sizes * self._factor.solve(right)[self._rows :]).reshape(
            loads[1:].shape
        )
        return response
