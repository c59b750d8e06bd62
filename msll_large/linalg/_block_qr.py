"""Orthogonal elimination along the nodes, from the last to the first: O(intervals d^3).

It is the paper's backward recursion with a QR factorisation in place of each substitution, so
no product of transfer matrices is formed, and a record of any length keeps its digits. Gaps are
weighted residuals; exact continuity is a very large weight (Lawson and Hanson, chapter 22).

Small blocks are factored by a kernel of our own, and large ones by LAPACK's blocked routines.
"""

import numpy as np

from msll_large._native.jit import kernel
from msll_large._native.lanes import LANES, aligned_zeros, padded, store
from msll_large._typing import Array, Indices
from msll_large.linalg._blocks import Blocks
from msll_large.linalg._householder import triangularize

_LAPACK_PAYS = 64  # states; the two take the same time there
_PANEL = 32  # columns, in LAPACK's blocking


@kernel
def _eliminate(
    rows: Array, edges: Indices, ends: Array, origin: Array, weights: Array, damping: Array,
    factors: Array, matrix: Array, carried: Array, work: Array, members: Indices, vector: Array,
) -> None:  # fmt: skip
    """The columns of `work` and `factors` are [s_(k+1), s_k, v, 1]; of `carried`, [s_k, v, 1].

    What is carried to the first node gives `matrix`, on [1, u].
    """
    count, size, width = ends.shape
    last = size + width - 1
    for k in range(count - 1, -1, -1):
        top = 2 * size + width
        used = top + edges[k + 1] - edges[k]
        for at in range(used * work.shape[1] // LANES):
            store(work, at, 0.0)
        for i in range(size):
            work[i, i] = -weights[k, i]
            if k < count - 1:
                work[i, last] = weights[k, i] * ends[k, i, 0]
                for j in range(1, width):
                    work[i, size + j - 1] = weights[k, i] * ends[k, i, j]
                work[size + width + i, i] = damping[i]
        for i in range(width):
            for j in range(i, width):
                work[size + i, j if j < size else j + size] = carried[i, j]
        for i in range(edges[k], edges[k + 1]):
            row = work[top + i - edges[k]]
            row[last] = rows[i, 0]
            for j in range(1, width):
                row[size + j - 1] = rows[i, j]
        triangularize(work, used, last + 1, members, vector)
        for i in range(size):
            for j in range(last + 1):
                factors[k, i, j] = work[i, j]
        for i in range(width):
            for j in range(i, width):
                carried[i, j] = work[size + i, size + j]
    for i in range(width):
        matrix[i, 0] = carried[i, width - 1]
        for c in range(origin.shape[1]):
            total = carried[i, size + c] if size + c < width - 1 else 0.0
            for j in range(i, size):
                total += carried[i, j] * origin[j, c]
            matrix[i, 1 + c] = total


@kernel
def _back_substitute(factors: Array, origin: Array, columns: Array, nodes: Array) -> None:
    count, size, last = len(nodes), nodes.shape[1], factors.shape[2] - 1
    for c in range(columns.shape[1]):
        for i in range(size):
            total = 0.0
            for j in range(origin.shape[1]):
                total += origin[i, j] * columns[1 + j, c]
            nodes[0, i, c] = total
        for k in range(count - 1):
            for i in range(size - 1, -1, -1):
                row = factors[k, i]
                total = row[last] * columns[0, c]
                for j in range(2 * size, last):
                    total += row[j] * columns[1 + j - 2 * size, c]
                for j in range(size):
                    total += row[size + j] * nodes[k, j, c]
                for j in range(i + 1, size):
                    total += row[j] * nodes[k + 1, j, c]
                nodes[k + 1, i, c] = -total / row[i]


def stacked_triangle(triangle: Array, rows: Array, triangular_rows: int = 0) -> Array:
    """The triangle R of an upper `triangle` on top of `rows`, the last of which may be one too."""
    from scipy.linalg.lapack import dtpqrt

    if not len(rows):
        return triangle
    return dtpqrt(triangular_rows, min(_PANEL, len(triangle)), triangle, rows, overwrite_a=True)[0]


def _eliminate_by_lapack(blocks: Blocks, weights: Array, damping: Array, factors: Array) -> Array:
    """Like `_eliminate`. The gaps' rows are triangular already, and so are the pivots."""
    count, size, width = blocks.ends.shape
    order, carried = np.r_[1:width, 0], np.zeros((width, width))
    for k in reversed(range(count)):
        data = blocks.rows[blocks.edges[k] : blocks.edges[k + 1], order]
        own = stacked_triangle(np.zeros((width, width), order="F"), data)
        if k == count - 1:
            carried = own
            continue
        if damping.any():
            carried = stacked_triangle(carried, np.eye(size, width) * damping[:, None], size)
        pivots = np.zeros((size + width,) * 2, order="F")
        pivots[:size, :size] = np.diag(-weights[k])
        pivots[:size, size:] = weights[k, :, None] * blocks.ends[k][:, order]
        pivots[size:, size:] = own
        later = np.zeros((width, size + width), order="F")
        later[:, :size], later[:, 2 * size :] = carried[:, :size], carried[:, size:]
        triangle = stacked_triangle(pivots, later)
        factors[k], carried = triangle[:size], triangle[size:, size:]
    matrix = np.column_stack([carried[:, -1], carried[:, :size] @ blocks.origin])
    matrix[:, 1 : width - size] += carried[:, size:-1]
    return np.ascontiguousarray(matrix)


def _back_substitute_by_lapack(factors: Array, origin: Array, columns: Array, nodes: Array) -> None:
    from scipy.linalg import solve_triangular

    size = nodes.shape[1]
    nodes[0] = origin @ columns[1:]
    given = np.roll(columns[: factors.shape[2] - 2 * size], -1, axis=0)  # [v, 1]
    for k, factor in enumerate(factors[:-1]):
        pull = factor[:, size : 2 * size] @ nodes[k] + factor[:, 2 * size :] @ given
        nodes[k + 1] = -solve_triangular(factor[:, :size], pull, check_finite=False)


class BlockQR:
    """Gaps count with `weights`, (d,) or (intervals, d), and node steps with `damping`, (d,)."""

    def __init__(self, blocks: Blocks, weights: Array, damping: Array) -> None:
        count, size, width = blocks.ends.shape
        self._origin, self._by_lapack = np.ascontiguousarray(blocks.origin), size >= _LAPACK_PAYS
        every = np.empty((count, size))
        every[:] = weights
        self._factors = np.empty((count, size, size + width))
        if self._by_lapack:
            self.matrix = _eliminate_by_lapack(blocks, every, damping, self._factors)
            return
        self.matrix = np.empty((width, 1 + self._origin.shape[1]))
        data_counts = blocks.edges[1:] - blocks.edges[:-1]
        height = 2 * size + width + data_counts.item(data_counts.argmax())
        _eliminate(
            blocks.rows, blocks.edges, blocks.ends, self._origin, every, damping, self._factors,
            self.matrix, np.zeros((width, width)), aligned_zeros(height, padded(size + width)),
            np.empty(height, np.int64), np.empty(height),
        )  # fmt: skip

    def nodes(self, columns: Array) -> Array:
        nodes = np.empty((*self._factors.shape[:2], columns.shape[1]))
        substitute = _back_substitute_by_lapack if self._by_lapack else _back_substitute
        substitute(self._factors, self._origin, columns, nodes)
        return nodes

    def _recursion(self) -> tuple[Array, Array]:
        """(A, B) with s_(k+1) = A_k s_k + B_k w_k, where w are the rows' residuals."""
        size = self._factors.shape[1]
        inverses = np.linalg.inv(self._factors[:-1, :, :size])
        return -inverses @ self._factors[:-1, :, size : 2 * size], inverses

    def respond(self, loads: Array) -> Array:
        transfers, inverses = self._recursion()
        gathered, response = loads.copy(), np.zeros_like(loads)
        for k in reversed(range(1, len(transfers))):
            gathered[k] += transfers[k].T @ gathered[k + 1]
        pushes = inverses @ (inverses.transpose(0, 2, 1) @ gathered[1:])
        for k, transfer in enumerate(transfers):
            response[k + 1] = transfer @ response[k] + pushes[k]
        return response

    def node_covariances(self) -> Array:
        """The diagonal blocks of H^-1: each node's covariance for a given u."""
        transfers, inverses = self._recursion()
        size = self._factors.shape[1]
        covariances = np.zeros((len(self._factors), size, size))
        for k, (transfer, inverse) in enumerate(zip(transfers, inverses, strict=True)):
            covariances[k + 1] = transfer @ covariances[k] @ transfer.T + inverse @ inverse.T
        return covariances
