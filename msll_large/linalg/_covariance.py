"""The covariance of a least-squares estimate, with the directions that it leaves undetermined."""

from typing import NamedTuple

import numpy as np

from msll_large._native.jit import kernel
from msll_large._native.runs import add_scaled, inner, set_scaled
from msll_large._typing import Array, Mask


class Spread(NamedTuple):
    factor: Array  # the covariance, within the determined directions, is factor @ factor.T
    null: Array  # columns span the undetermined directions
    undetermined: Mask  # the variables that have a share in those
    held: int  # the number of independent active constraints


@kernel
def _invert(triangle: Array, inverse: Array) -> float:
    """Fill the zeros `inverse`, and return its squared norm. Many experiments leave it sparse."""
    squares = 0.0
    for i in range(len(triangle) - 1, -1, -1):
        row = inverse[i]
        row[i] = 1.0
        for k in range(i + 1, len(triangle)):
            if triangle[i, k] != 0.0:
                add_scaled(row[k:], row[k:], -triangle[i, k], inverse[k, k:])
        set_scaled(row[i:], 1.0 / triangle[i, i], row[i:])
        squares += inner(row[i:], row[i:])
    return squares


def spread(jacobian: Array, active: Array, norms: Array, threshold: float) -> Spread:
    """Analyse the upper triangle `jacobian` in the null space of the `active` constraint rows.

    With its columns divided by `norms`, singular values under `threshold` count as zero. A
    variable is undetermined if even a singular value at the threshold would dominate its error.
    """
    basis, held = None, 0
    scaled = jacobian / norms
    if not np.isfinite(scaled.sum() + norms.sum()):  # a search has diverged: nothing is known
        scaled, norms = np.zeros(scaled.shape), np.ones(len(norms))
    if len(active):
        rows = active / norms
        rows /= np.maximum(np.linalg.norm(rows, axis=1, keepdims=True), 1e-300)
        _, values, vectors = np.linalg.svd(rows)
        held = int((values > 1e-9).sum())
        basis = vectors[held:].T
        basis[np.linalg.norm(basis, axis=1) < 1e-9] = 0.0
        scaled = scaled @ basis
    else:  # the inverse's norm bounds the least singular value
        inverse = np.zeros(scaled.shape)
        if _invert(np.ascontiguousarray(scaled), inverse) * threshold**2 < 1:
            return Spread(inverse / norms[:, None], inverse[:, :0], np.zeros(len(norms), bool), 0)
    if len(scaled) < scaled.shape[1]:
        scaled = np.vstack([scaled, np.zeros((scaled.shape[1] - len(scaled), scaled.shape[1]))])
    _, values, vectors = np.linalg.svd(scaled, full_matrices=False)
    directions = vectors.T if basis is None else basis @ vectors.T
    rank = int((values > threshold).sum())
    factor, null = directions[:, :rank] / values[:rank], directions[:, rank:]
    undetermined = np.square(null).sum(axis=1) > threshold**2 * np.square(factor).sum(axis=1)
    return Spread(factor / norms[:, None], null / norms[:, None], undetermined, held)
