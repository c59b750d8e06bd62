"""Approximate inverses of the Hessian, for the matrix-free solver."""

from collections.abc import Sequence

import numpy as np
import scipy.sparse as sp

from msll_large._typing import Array, Indices, Mask
from msll_large.expm._resolvent import banded_order, graph_of
from msll_large.integrate.flow import jacobian_matrix
from msll_large.linalg._banded import BandedNormal
from msll_large.linalg._conjugate import Product
from msll_large.shooting._objective import Objective
from msll_large.shooting._point import Point
from msll_large.shooting._scaling import unknown_sizes
from msll_large.shooting.jacobian._products import Products

_PROBES = 3
_POOLED = 30  # beyond so many parameters, their noisy column norms are averaged
_MAX_CHAIN_BAND, _MAX_OFF_CHAIN = 32, 24
_LEAST_FREE_SHARE = 0.25  # of the states, for a chain to be worth finding
_UNDER_PRIOR = 1e-3  # the share of its diagonal that the data keep, where a prior couples unknowns
_HELD = 1e100  # a stiffness beyond all others
_PARAMETER, _INITIAL_STATE, _NODE = range(3)


class Diagonal:
    """Squared column norms from a few random loads, averaged over unknowns of one kind."""

    def __init__(self, objective: Objective, point: Point, products: Products) -> None:
        random, rows, nodes = (
            np.random.default_rng(0),
            len(products.residuals),
            products.node_counts,
        )
        probes = (
            np.where(random.integers(2, size=rows, dtype=bool), 1.0, -1.0) for _ in range(_PROBES)
        )
        self.squares = np.mean([np.square(products.backward(probe)) for probe in probes], axis=0)
        sizes = np.concatenate(
            [_sizes(objective, point), *(np.resize(point.node_sizes, count) for count in nodes)]
        )
        kinds = np.full(len(sizes), _NODE)
        kinds[: len(point.u)] = np.where(objective.unknowns.is_state, _INITIAL_STATE, _PARAMETER)
        for kind, least in (_PARAMETER, _POOLED), (_INITIAL_STATE, 0), (_NODE, 0):
            alike = kinds == kind
            if alike.sum() > least:
                scales = sizes[alike] ** 2
                self.squares[alike] = np.mean(self.squares[alike] * scales) / scales

    def solver(self, prior: sp.csc_array, damping: Array, held: Mask) -> Product:
        """A prior that couples unknowns is solved exactly; the data are left to the iteration."""
        from scipy.sparse.linalg import splu

        count, diagonal = len(held), self.squares.copy()
        diagonal[:count] *= np.where(np.diff(prior.indptr) > 1, _UNDER_PRIOR, 1.0)
        diagonal += damping**2 + 1e-300
        keep = sp.diags_array(np.where(held, 0.0, 1.0))
        inverse, factor = 1 / diagonal, None
        if prior.nnz:
            factor = splu((keep @ prior @ keep + sp.diags_array(diagonal[:count])).tocsc())

        def solve(gradient: Array) -> Array:
            result = gradient * inverse
            if factor is not None:
                result[:count] = factor.solve(gradient[:count])
            result[:count][held] = 0.0
            return result

        return solve


def _sizes(objective: Objective, point: Point) -> Array:
    return np.where(objective.unknowns.is_state, unknown_sizes(objective, point.scaling), 1.0)


class Chain:
    """For the initial states of a lattice or a 1-D field, whose effects stay near them.

    Under chaos their Hessian grows worse conditioned with the size, as the fastest growth
    anywhere sets its norm. But it is nearly banded, and can so be all but inverted.
    """

    def __init__(self, normal: BandedNormal, order: Indices, sizes: Array, count: int) -> None:
        self._normal, self._order, self._sizes, self._count = normal, order, sizes[order], count

    @classmethod
    def find(cls, objective: Objective, point: Point, products: Products) -> "Chain | None":
        """None for other models."""
        unknowns = objective.unknowns
        count, others = int(unknowns.is_state.sum()), np.flatnonzero(~unknowns.is_state)
        too_few = count < _LEAST_FREE_SHARE * objective.size
        if too_few or len(others) > _MAX_OFF_CHAIN or objective.has_operators:
            return None
        states, band = banded_order(graph_of(jacobian_matrix(objective.engine.dynamics.program)))
        if band > _MAX_CHAIN_BAND:
            return None
        # The experiments' chains follow each other. A row's home is near a state that it reads.
        rank, links, homes, before = np.argsort(states), [], [], 0
        for shot, own, rows in zip(objective.shots, unknowns.of_state, point.rows, strict=True):
            reads, places = shot.observer.program.by_state, rank[shot.free]
            first_read = np.append(reads.indices, 0)[reads.indptr[: shot.data.outputs]]
            nearest = before + np.sort(places).searchsorted(rank[first_read])
            homes.append(nearest[shot.data.output].repeat(rows.per_datum))
            links.append(own[places.argsort()])
            before += len(own)
        order, sizes = np.concatenate([*links, others]), _sizes(objective, point)

        def respond(groups: Sequence[Indices]) -> Array:
            return products.respond([(order[group], sizes[order[group]]) for group in groups])

        nearest = np.minimum(np.concatenate(homes), count - 1)
        normal = BandedNormal.probe(respond, count, len(others), nearest)
        return None if normal is None else cls(normal, order, sizes, count)

    def solver(self, prior: sp.csc_array, damping: Array, held: Mask) -> Product:
        """A prior on the states is diagonal."""
        order, sizes, others = self._order, self._sizes, self._order[self._count :]
        corner = prior[others][:, others].toarray()
        diagonal = (prior.diagonal() + damping**2)[order] * sizes**2 + 1e-300
        solve = self._normal.solver(
            np.where(held[order], _HELD, diagonal), corner - np.diag(corner.diagonal())
        )

        def precondition(gradient: Array) -> Array:
            result = np.empty_like(gradient)
            result[order] = solve(gradient[order] * sizes) * sizes
            return np.where(held, 0.0, result)

        return precondition
