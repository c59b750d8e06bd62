"""Condensing (the paper's section 2.3), with exact continuity.

The recursion runs forwards: T_0 = [0, origin] and T_(k+1) = ends[k] @ [e_0; T_k; v] give each
node's step as T_k @ [1, u]. The condensed problem is the paper's, but only as many columns are
carried as u has entries. So an integrator can carry them itself, and no d-by-d matrix is needed.
The products lose digits where perturbations grow; see `amplification`.
"""

from dataclasses import dataclass

import numpy as np

from msll_large._native.jit import kernel
from msll_large._typing import Array, Indices
from msll_large.linalg._blocks import Blocks
from msll_large.linalg._vectors import product

_BLAS_PAYS = 256  # entries in one of the maps


@dataclass
class Condensed:
    matrix: Array
    maps: Array  # T_k

    def nodes(self, columns: Array) -> Array:
        count, size, width = self.maps.shape
        return product(self.maps.reshape(-1, width), columns).reshape(count, size, -1)

    def respond(self, loads: Array) -> Array:
        return np.zeros_like(loads)


@kernel
def _compose(rows: Array, edges: Indices, ends: Array, maps: Array, matrix: Array) -> None:
    """Substitute the maps into the rows. Given `ends`, find each next map on the way."""
    count, size, width = maps.shape
    for k in range(count):
        end_rows = size if k < len(ends) - 1 else 0
        for i in range(edges[k], edges[k + 1] + end_rows):
            inside = i < edges[k + 1]
            row = rows[i] if inside else ends[k, i - edges[k + 1]]
            out = matrix[i] if inside else maps[k + 1, i - edges[k + 1]]
            out[0] = row[0]
            for c in range(1, len(row) - size):
                out[c] = row[size + c]
            for j in range(size):
                entry, source = row[1 + j], maps[k, j]
                if entry != 0.0:
                    for c in range(np.uint64(width)):
                        out[c] += entry * source[c]


def _compose_by_blas(rows: Array, edges: Indices, ends: Array, maps: Array, matrix: Array) -> None:
    size = maps.shape[1]

    def substituted(block: Array, node: Array, out: Array) -> None:
        np.matmul(block[:, 1 : 1 + size], node, out=out)
        out[:, 0] += block[:, 0]
        out[:, 1 : block.shape[1] - size] += block[:, 1 + size :]

    for k, node in enumerate(maps):
        substituted(rows[edges[k] : edges[k + 1]], node, matrix[edges[k] : edges[k + 1]])
        if k < len(ends) - 1:
            substituted(ends[k], node, maps[k + 1])


def _composed(rows: Array, edges: Indices, ends: Array, maps: Array) -> Array:
    matrix = np.zeros((len(rows), maps.shape[2]))
    compose = _compose_by_blas if maps.shape[1] * maps.shape[2] >= _BLAS_PAYS else _compose
    compose(rows, edges, ends, maps, matrix)
    return matrix


def substitute(rows: Array, edges: Indices, maps: Array) -> Array:
    """Rows on [1, s_k, v] as rows on the columns of the maps, which start with [1, v]."""
    return _composed(rows, edges, np.zeros((0, 0, 0)), maps)


def condense(blocks: Blocks) -> Condensed:
    size, count = blocks.origin.shape
    maps = np.zeros((len(blocks.ends), size, 1 + count))
    maps[0, :, 1:] = blocks.origin
    matrix = _composed(blocks.rows, blocks.edges, blocks.ends, maps)
    return Condensed(matrix if blocks.mixing is None else blocks.mixing @ matrix, maps)
