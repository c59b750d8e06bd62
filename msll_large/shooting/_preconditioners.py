"""Approximate inverses of the Hessian, for the matrix-free solver."""

from collections.abc import Callable, Sequence

import numpy as np
import scipy.sparse as sp

from msll_large._typing import Array, Indices, Mask
from msll_large.expm._resolvent import banded_order, graph_of
from msll_large.integrate._integrator import jacobian_matrix
from msll_large.linalg._banded import BandedNormal
from msll_large.linalg._conjugate import Product
from msll_large.shooting._problem import Point, Problem

Sparse = tuple[Indices, Array]  # the entries of a vector that are not zero

_PROBES = 3
_POOLED = 30  # beyond so many parameters, their noisy column norms are averaged
_MAX_CHAIN_BAND, _MAX_OFF_CHAIN = 32, 24


class Diagonal:
    """Squared column norms from a few random loads, averaged over unknowns of one kind."""

    def __init__(self, problem: Problem, backward: Product, rows: int, nodes: list[int]) -> None:
        """`nodes` counts each experiment's node values among the unknowns, which follow u."""
        random, unknowns = np.random.default_rng(0), problem.unknowns
        probes = (
            np.where(random.integers(2, size=rows, dtype=bool), 1.0, -1.0) for _ in range(_PROBES)
        )
        self.squares = np.mean([np.square(backward(probe)) for probe in probes], axis=0)
        sizes = np.concatenate(
            [_sizes(problem), *(np.resize(problem.state_sizes, n) for n in nodes)]
        )
        kinds = np.concatenate([unknowns.is_state, np.full(sum(nodes), 2)])
        if problem.is_large:  # the states of a field are alike, whatever their ranges
            sizes[kinds > 0] = np.maximum(sizes[kinds > 0], np.median(problem.state_sizes))
        for kind in range(3):
            alike = kinds == kind
            if alike.sum() > (0 if kind else _POOLED):
                scales = sizes[alike] ** 2
                self.squares[alike] = np.mean(self.squares[alike] * scales) / scales

    def solver(self, prior: sp.csc_array, damping: Array, held: Mask) -> Product:
        """A prior that couples unknowns is solved exactly; the data are left to the iteration."""
        from scipy.sparse.linalg import splu

        count, diagonal = len(held), self.squares.copy()
        diagonal[:count] *= np.where(np.diff(prior.indptr) > 1, 1e-3, 1.0)
        diagonal += damping**2 + 1e-300
        keep, inverse = sp.diags_array(1.0 * ~held), 1 / diagonal
        factor = None
        if prior.nnz:
            factor = splu((keep @ prior @ keep + sp.diags_array(diagonal[:count])).tocsc())

        def solve(gradient: Array) -> Array:
            result = gradient * inverse
            if factor is not None:
                result[:count] = factor.solve(gradient[:count])
            result[:count] *= ~held
            return result

        return solve


def _sizes(problem: Problem) -> Array:
    return np.where(problem.unknowns.is_state, problem.initial_sizes, 1.0)


class Chain:
    """For the initial states of a lattice or a 1-D field, whose effects stay near them.

    Under chaos their Hessian grows worse conditioned with the size, as the fastest growth
    anywhere sets its norm. But it is nearly banded, and can so be all but inverted.
    """

    def __init__(self, normal: BandedNormal, order: Indices, sizes: Array, count: int) -> None:
        self._normal, self._order, self._sizes, self._count = normal, order, sizes[order], count

    @classmethod
    def find(
        cls, problem: Problem, point: Point, forward: Callable[[list[Sparse]], Array]
    ) -> "Chain | None":
        """None for other models. `forward` gives the residuals' change for each step of u."""
        unknowns = problem.unknowns
        count, others = int(unknowns.is_state.sum()), np.flatnonzero(~unknowns.is_state)
        if not problem.is_large or count < problem.size / 4 or len(others) > _MAX_OFF_CHAIN:
            return None
        states, band = banded_order(graph_of(jacobian_matrix(problem.engine.dynamics.program)))
        if band > _MAX_CHAIN_BAND:
            return None
        rank, links, homes, before = np.argsort(states), [], [], 0
        for shot, own, rows in zip(problem.shots, unknowns.of_state, point.rows, strict=True):
            reads, places = shot.observer.program.by_state, rank[shot.free]
            first_read = np.append(reads.indices, 0)[reads.indptr[: shot.data.outputs]]
            nearest = before + np.sort(places).searchsorted(rank[first_read])
            homes.append(nearest[shot.data.output].repeat(len(rows.residuals) // len(shot.data.z)))
            links.append(own[places.argsort()])
            before += len(own)
        order, sizes = np.concatenate([*links, others]), _sizes(problem)

        def respond(groups: Sequence[Indices]) -> Array:
            return forward([(order[group], sizes[order[group]]) for group in groups])

        nearest = np.minimum(np.concatenate(homes), count - 1)
        normal = BandedNormal.probe(respond, count, len(others), nearest)
        return None if normal is None else cls(normal, order, sizes, count)

    def solver(self, prior: sp.csc_array, damping: Array, held: Mask) -> Product:
        """A prior on the states is diagonal. What is held gets a stiffness beyond all others."""
        order, sizes, others = self._order, self._sizes, self._order[self._count :]
        corner = prior[others][:, others].toarray()
        diagonal = (prior.diagonal() + damping**2)[order] * sizes**2 + 1e-300
        solve = self._normal.solver(
            np.where(held[order], 1e100, diagonal), corner - np.diag(corner.diagonal())
        )

        def precondition(gradient: Array) -> Array:
            result = np.empty_like(gradient)
            result[order] = solve(gradient[order] * sizes) * sizes
            return result * ~held

        return precondition
