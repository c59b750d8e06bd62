"""The covariance from a direct solver's triangle, with bounds and active constraints held."""

from collections.abc import Sequence

import numpy as np
import scipy.sparse as sp

from msll_large._typing import Array, Indices, Mask
from msll_large.linalg._covariance import spread
from msll_large.linalg._trust import TrustProblem
from msll_large.shooting._objective import Objective
from msll_large.shooting._point import Point
from msll_large.shooting._scaling import unknown_sizes
from msll_large.shooting.jacobian._constrained import ReducedConstraints
from msll_large.shooting.jacobian._reduction import Reduction

_VANISHED = 1e-6  # of its start: an unknown whose value says nothing of its effect
_ROUNDOFF = 1e-13  # of the data: an effect that is none
_NULL_SHARE = 1e-8  # of a prediction's variance; more in undetermined directions makes it infinite


class DenseCovariance:
    """See `Covariance`."""

    def __init__(
        self,
        objective: Objective,
        point: Point,
        reductions: Sequence[Reduction],
        reduced: TrustProblem,
        constraints: ReducedConstraints | None,
        at_bound: Mask,
        active: Indices,
    ) -> None:
        self._variables, self._reductions = objective.unknowns.variables, reductions
        self._constraints = constraints
        policy, count = objective.policy, len(at_bound)
        sizes = np.maximum(np.abs(point.u), np.abs(objective.start))
        sizes = np.maximum(sizes, unknown_sizes(objective, point.scaling))
        sizes = np.where(objective.unknowns.is_log, 1.0, sizes)
        has_size = np.abs(point.u) > _VANISHED * sizes
        norms = np.minimum(reduced.norms, policy.max_effect * point.data_norm / sizes)
        has_no_effect = has_size & (norms * sizes < _ROUNDOFF * point.data_norm)
        jacobian = np.where(has_no_effect, 0.0, reduced.triangle()[:-1, :-1])
        norms = np.where(norms > 0, norms, 1 / np.where(sizes > 0, sizes, 1.0))
        held = (at_bound.nonzero()[0][:, None] == np.arange(count)).astype(float)
        if constraints is not None:  # the nodes' freedoms follow the unknowns
            extra = constraints.rows.shape[1] - 1 - count
            jacobian = np.vstack(
                [np.pad(jacobian, ((0, 0), (0, extra))), np.eye(extra, count + extra, count)]
            )
            held = np.vstack([np.pad(held, ((0, 0), (0, extra))), constraints.rows[active, 1:]])
            norms = np.append(norms, np.ones(extra))

        resolution = policy.rank_threshold_per_rtol * point.accuracy.sensitivity_rtol
        found = spread(jacobian, held, norms, max(policy.rank_threshold, resolution))
        self._factor, self._freedom_factor = found.factor[:count], found.factor[count:]
        self.factor: Array | None = self._factor
        self.null_steps = found.null[:count]
        self.null_shares = self.null_steps * norms[:count, None]
        errors = np.sqrt(np.square(self._factor).sum(axis=1))
        hopeless = has_size & (errors > policy.hopeless_error * sizes)
        self.undetermined = found.undetermined[:count] | hopeless
        self.unspent = found.held + found.null.shape[1]

    def among(self, indices: Indices) -> Array:
        rows = self._factor[indices]
        return rows @ rows.T

    def errors_of(self, slopes: sp.csr_array, indices: Indices) -> Array:
        errors = np.linalg.norm(slopes @ self._factor[indices], axis=1)
        return np.where(abs(slopes) @ self.undetermined[indices] > 0, np.inf, errors)

    def initial_errors(self, e: int) -> None:
        return None

    def variances(self, e: int, blocks: Array, times: Array, of_states: bool) -> Array:
        reduction, own = self._reductions[e], self._variables[e]
        slopes = reduction.by_variables(blocks, times)
        moves, from_nodes = slopes @ self._factor[own], np.zeros(len(slopes))
        if not reduction.is_rigid:
            freedom: Array = np.zeros((0, 0, 0))
            shares = self._freedom_factor
            if self._constraints is not None:
                freedom, shares = self._constraints.freedoms[e], self._constraints.split(shares)[e]
            from_nodes, by_freedom = reduction.by_nodes(blocks, times, freedom)
            # The part of the nodes' variance that constraints can use is in the factor already.
            moves += by_freedom @ shares
            from_nodes = np.maximum(from_nodes - np.square(by_freedom).sum(axis=1), 0.0)
        variances = np.square(moves).sum(axis=1) + from_nodes
        undetermined = np.square(slopes @ self.null_steps[own]).sum(axis=1)
        variances[undetermined > _NULL_SHARE * variances + 1e-300] = np.inf
        return variances.reshape(blocks.shape[:2])
