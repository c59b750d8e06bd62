"""The coefficients of Radau IIA with seven stages, as rows of lanes. See _radau."""

import numpy as np
from numpy.polynomial import legendre

from msll_large._native.lanes import LANES, aligned_zeros
from msll_large._native.pairs import PAIRS
from msll_large._typing import Array

STAGES = LANES - 1
# The rows of a tableau. From the increments, SLOPE gives h Z' at the step's start, MIDDLE the
# increment at its middle, and LAST_TERM the size of the polynomial's last Chebyshev term. MEAN
# takes a mean over the step, and WEIGHTS are barycentric. Then come the columns of T and of T^-1.
NODES, SHIFTS, ONES, SLOPE, MIDDLE, LAST_TERM, MEAN, WEIGHTS, TO_STAGES = range(9)
FROM_STAGES = TO_STAGES + LANES


def _tableau(stages: int) -> Array:
    """Lanes beyond the last stage repeat it."""
    nodes = (1 + np.sort(legendre.legroots([0] * (stages - 1) + [-1, 1]).real)) / 2
    nodes[-1] = 1.0
    # The derivative of the polynomial through zero and the increments, in barycentric form.
    points = np.append(0.0, nodes)
    distances = points[:, None] - points + np.eye(stages + 1)
    weights = 1 / distances.prod(axis=1)
    derivative = weights / weights[:, None] / distances - np.eye(stages + 1)
    derivative -= np.diag(derivative.sum(axis=1))
    at_middle = weights / (0.5 - points)

    shifts, vectors = np.linalg.eig(derivative[1:, 1:])
    chosen = np.argsort(shifts.imag)[stages // 2 :]  # the real one, and one of each pair
    shifts, vectors, count = shifts[chosen], vectors[:, chosen] / vectors[-1, chosen], len(chosen)
    used = np.concatenate([np.arange(count), PAIRS + np.arange(1, count)])
    to_stages = np.hstack([vectors.real, -vectors.imag[:, 1:]])  # U is the real part of V W

    table = aligned_zeros(FROM_STAGES + LANES, LANES)
    repeated = np.minimum(np.arange(LANES), stages - 1)
    shifts = shifts[np.minimum(np.arange(PAIRS), count - 1)]
    table[NODES] = nodes[repeated]
    table[SHIFTS] = np.concatenate([shifts.real, shifts.imag])
    table[ONES, :PAIRS] = 1.0
    table[SLOPE, :stages] = derivative[0, 1:]
    table[MIDDLE, :stages] = at_middle[1:] / at_middle.sum()
    table[LAST_TERM, :stages] = 2 * weights[1:] / 4**stages
    table[WEIGHTS, :stages] = weights[1:]
    table[MEAN, :stages] = np.linalg.inv(derivative[1:, 1:])[-1]
    table[TO_STAGES + used] = to_stages[repeated].T
    table[FROM_STAGES : FROM_STAGES + stages, used] = np.linalg.inv(to_stages).T
    return table


def _transposed(forward: Array, stages: int) -> Array:
    """SLOPE holds D 1, and NODES marks the last stage."""
    table = aligned_zeros(FROM_STAGES + LANES, LANES)
    to_stages, from_stages = forward[TO_STAGES:FROM_STAGES], forward[FROM_STAGES:]
    table[FROM_STAGES:][:stages], table[TO_STAGES:FROM_STAGES] = to_stages.T[:stages], from_stages.T
    table[SHIFTS], table[NODES, stages - 1] = forward[SHIFTS], 1.0
    real, imaginary = np.split(from_stages.sum(axis=0), 2)
    moved = (real + 1j * imaginary) * (
        forward[SHIFTS, : len(real)] + 1j * forward[SHIFTS, len(real) :]
    )
    table[SLOPE, :stages] = (np.concatenate([moved.real, moved.imag]) @ to_stages)[:stages]
    return table


TABLEAU = _tableau(STAGES)
TRANSPOSED = _transposed(TABLEAU, STAGES)
