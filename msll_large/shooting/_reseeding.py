"""Fresh nodes where a relaxed search is caught in a local minimum in a few places.

In a large system with unmeasured states, some of those settle on a wrong branch for a while. Gaps
far wider than all the others show where. Such places are independent of each other, so each is
started again by itself, and the rest keeps what it has found.
"""

import numpy as np
import scipy.sparse as sp

from msll_large._policy import Policy
from msll_large._typing import Array, Mask
from msll_large.expm._resolvent import graph_of
from msll_large.integrate.flow import jacobian_matrix
from msll_large.shooting._guesses import guessed_states
from msll_large.shooting._objective import Objective
from msll_large.shooting._point import Point
from msll_large.shooting._shot import Piece, Shot


def reseeded_nodes(objective: Objective, point: Point, turn: int) -> list[Array] | None:
    """None if no place stands out. Each `turn` draws other values."""
    observed = objective.setup.model._observed
    if (
        observed is None
        or len(observed) >= objective.size
        or objective.size < objective.policy.least_reseeded_states
    ):
        return None
    defects = [_defects(objective.policy, piece, point.node_sizes) for piece in point.pieces]
    if not any(each.any() for each in defects):
        return None
    graph = graph_of(jacobian_matrix(objective.engine.dynamics.program))
    regions = [_around(objective.policy, graph, each) for each in defects]
    if sum(each.sum() for each in regions) > objective.policy.most_reseeded * sum(
        each.size for each in regions
    ):
        return None
    random = np.random.default_rng(turn)
    parts = zip(objective.shots, point.pieces, regions, strict=True)
    return [
        np.where(region, _fresh(objective, shot, piece, random, turn), piece.nodes)
        for shot, piece, region in parts
    ]


def _defects(policy: Policy, piece: Piece, sizes: Array) -> Mask:
    gaps = np.abs(piece.gaps) / sizes
    return (
        gaps > max(policy.outlying_gap * np.median(gaps), policy.least_outlying_gap)
        if gaps.size
        else gaps > 0
    )


def _around(policy: Policy, graph: sp.csr_array, defects: Mask) -> Mask:
    """The node values near the defects, in time and on the model's graph."""
    region = np.pad(defects, ((0, 1), (0, 0))) | np.pad(defects, ((1, 0), (0, 0)))
    intervals, hops = policy.reseeded_margins
    for _ in range(intervals):
        region[1:] |= region[:-1].copy()
        region[:-1] |= region[1:].copy()
    for _ in range(hops):
        region |= (graph @ region.T).T > 0
    return region


def _fresh(
    objective: Objective, shot: Shot, piece: Piece, random: np.random.Generator, turn: int
) -> Array:
    """The data where there are any. Otherwise a state's usual value, from which it has the least
    way to go to any other; with a scatter, after the first turn.
    """
    nodes = piece.nodes
    scatter = objective.policy.reseeding_scatter * min(turn, 1) * nodes.std(axis=0)
    usual = np.median(nodes, axis=0) + scatter * random.standard_normal(nodes.shape)
    usual = np.clip(usual, nodes.min(axis=0), nodes.max(axis=0))
    known = guessed_states(objective.setup, shot.experiment, shot.data, piece.mesh.node_times)
    return np.where(np.isnan(known), usual, known)
