"""The variances of states and outputs in a matrix-free fit.

Each is the sum of two parts. That which the parameters cause comes from one exact solve for each
of them. That which is left if they are known is local, and comes from the patches.
"""

import numpy as np

from msll_large._typing import Array, Indices
from msll_large.integrate.flow import NO_TIMES, SEPARATE
from msll_large.linalg._patches import Blocks, Cover
from msll_large.shooting._columns import Columns
from msll_large.shooting._objective import Objective
from msll_large.shooting._point import Point
from msll_large.shooting._shot import Shot
from msll_large.shooting.jacobian._locality import Locality
from msll_large.shooting.jacobian._saddle import MOST_VARIANCE, Patches

_UNDETERMINED = 0.1  # of the variance that a patch allows an initial state


class LocalCovariance:
    def __init__(
        self,
        objective: Objective,
        point: Point,
        patches: Patches,
        factor: Array,
        node_factors: list[Array],
    ) -> None:
        """The parameters' part: a column of `factor` is a step of u, for which each experiment's
        `node_factors`, (intervals, d, columns), hold the steps of its nodes.
        """
        self._objective, self._point, self._patches = objective, point, patches
        self._factor, self._node_factors = factor, node_factors
        # From the patches' units to the states', under the present weights.
        self._sizes = patches.data_norm / (point.data_norm * patches.units)

    def initial_variances(self, e: int) -> Array:
        local = np.zeros(self._objective.size)
        for (states, is_core), k, covariances in self._patches.solvers[e].node_covariances():
            if k == 0:
                local[states[is_core]] = covariances.diagonal(axis1=1, axis2=2)[is_core]
        local[local > _UNDETERMINED * MOST_VARIANCE] = np.inf
        return local * self._sizes**2 + np.square(self._node_factors[e][0]).sum(axis=1)

    def variances(self, e: int, times: Array, of_states: bool) -> Array:
        shot, locality = self._objective.shots[e], self._patches.localities[e]
        homes = np.arange(shot.size) if of_states else locality.home_of(shot)[: shot.data.outputs]
        intervals = self._point.pieces[e].mesh.interval_at(times)
        variances, slopes = np.zeros((len(times), len(homes))), {}
        for k in np.unique(intervals).tolist():
            by_colour, by_parameter = self._slopes(
                shot, locality, k, times[intervals == k], of_states
            )
            # The parameters act directly, and through the node.
            nodes = np.vstack(
                [self._node_factors[e][k] / self._sizes[:, None], np.zeros(self._factor.shape[1])]
            )
            moves = by_parameter @ self._factor[shot.variables[: len(shot.searched)]]
            moves += np.einsum("toc,ocj->toj", by_colour, nodes[locality.sources[homes]])
            variances[intervals == k] = np.square(moves).sum(axis=2)
            slopes[k] = np.pad(by_colour.astype(np.float32), ((0, 0), (0, 0), (0, 1)))
        for patches, k, covariances in self._patches.solvers[e].node_covariances():
            if k in slopes:
                variances[intervals == k] += _on_patches(
                    locality, patches, covariances, homes, slopes[k]
                )
        return variances

    def _slopes(
        self, shot: Shot, locality: Locality, k: int, times: Array, of_states: bool
    ) -> tuple[Array, Array]:
        """In interval k: the derivatives by each colour of its node, and by the parameters."""
        piece, colours = self._point.pieces[shot.index], locality.sources.shape[1]
        width = 1 + colours + len(shot.searched)
        start, directions = (
            np.zeros((shot.size, width)),
            np.eye(len(shot.searched), width, 1 + colours),
        )
        start[np.arange(shot.size), 1 + locality.colours] = self._sizes
        columns = Columns(
            SEPARATE, start, directions, shot.seeds(directions), by_node=slice(1, 1 + colours)
        )
        schedule = shot.schedule(
            piece.mesh.node_times, *((NO_TIMES, times) if of_states else (times, NO_TIMES))
        )
        task, accuracy = (
            shot.task(columns, piece.inputs, piece.nodes),
            self._objective.accuracy(self._point.rtol),
        )
        path = shot.flow(columns).run(schedule, task, accuracy, intervals=range(k, k + 1))
        blocks = path.kept if of_states else path.samples[:, : shot.data.outputs]
        return blocks[:, :, columns.by_node], blocks[:, :, 1 + colours :]


def _on_patches(
    locality: Locality, patches: Cover, covariances: Array, homes: Indices, slopes: Blocks
) -> Array:
    """The variances of what has its home in these patches' cores; zero for the rest."""
    variances = np.zeros(slopes.shape[:2])
    for states, is_core, covariance in zip(*patches, covariances, strict=True):
        own = np.flatnonzero(np.isin(homes, states[is_core]))
        rows = slopes[:, own[:, None], locality.colours_reaching(homes[None, own], states[None])[0]]
        variances[:, own] = ((rows @ covariance) * rows).sum(axis=2)
    return variances
