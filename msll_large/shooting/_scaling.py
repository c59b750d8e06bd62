"""The sizes of states, gaps and data, which make the search independent of units."""

import math

import numpy as np

from msll_large._policy import Policy
from msll_large._typing import Array
from msll_large.linalg._vectors import squared
from msll_large.shooting import _measures
from msll_large.shooting._objective import Objective
from msll_large.shooting._point import Point, Scaling
from msll_large.shooting._shot import Piece


def unit_scaling(size: int) -> Scaling:
    """For a first point, from which the true scaling is then found."""
    return Scaling(np.ones(size), np.ones(size), 1.0)


def rescaled(objective: Objective, point: Point) -> Point:
    """With the scaling of its own trajectory and noise."""
    sizes = _state_sizes(objective, point)
    level = contrast = 0.0
    for e, (shot, piece) in enumerate(zip(objective.shots, point.pieces, strict=True)):
        data, weights = shot.data, point.noise.of(e).weights(e, piece.errors)
        level += squared(weights if data.logarithmic else weights * data.z)
        contrast += squared(weights * data.deviations)
    data_norm = math.sqrt(level) or 1.0
    contrast = max(contrast, (objective.policy.size_per_level * data_norm) ** 2)
    gap_units = math.sqrt(contrast / objective.data_count) / sizes
    old = point.scaling
    return point._replace(
        scaling=Scaling(sizes, gap_units, data_norm, old.amplification, old.ill_conditioned)
    )


def _state_sizes(objective: Objective, point: Point) -> Array:
    policy, known = objective.policy, objective.known_sizes
    states = np.concatenate(
        [part for piece in point.pieces for part in (piece.nodes, piece.ends[-1:, :, 0])]
    )
    sizes = np.empty(objective.size)
    _measures.spreads(states, known, policy.size_per_level, policy.size_per_known_value, sizes)
    for piece in point.pieces:
        if len(doses := piece.inputs.doses):  # they may come and go between two nodes
            np.maximum.at(sizes, piece.mesh.dosed[1], policy.size_per_level * np.abs(doses))
    if len(kinds := objective.engine.kinds):
        of_kind = (np.bincount(kinds, sizes) / np.bincount(kinds))[kinds]
        # The cells of a field are alike, also those that happen to vary little, or lie in a tail.
        alike = policy.evenness * np.minimum(of_kind, np.abs(states).max(axis=0))
        sizes = np.where(sizes > policy.size_in_kind * of_kind, np.maximum(sizes, alike), of_kind)
    _measures.replace_negligible(sizes, known, policy.negligible_size)
    return sizes


def local_sizes(policy: Policy, scaling: Scaling, piece: Piece) -> Array:
    """The states' sizes at the end of each interval: less than their ranges where they are small
    for a while, as an epidemic is before it grows.
    """
    sizes = np.zeros(piece.nodes.shape)
    if len(piece.inputs.doses):  # a dose may come and go between two nodes
        np.maximum.at(sizes, piece.mesh.dosed, np.abs(piece.inputs.doses))
    _measures.sizes_at_ends(
        piece.nodes, piece.ends, scaling.state_sizes, policy.least_local_size, sizes
    )
    return sizes


def unknown_sizes(objective: Objective, scaling: Scaling) -> Array:
    """For each unknown, the size of the state that it starts; 0 for a parameter."""
    sizes = np.zeros(objective.unknowns.count)
    for shot, own in zip(objective.shots, objective.unknowns.of_state, strict=True):
        sizes[own] = scaling.state_sizes[shot.free]
    return sizes
