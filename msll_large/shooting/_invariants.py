"""A model's conserved totals: the vectors l with l' f = 0 at every state, for all nearby p."""

from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from msll_large._typing import Array, Indices
from msll_large.model._function import Function
from msll_large.model._quotients import nearby

_FIRST_BLOCK, _MOST_ENTRIES = 16, 2e7
_SHIFT, _POWERS = 1e-12, 3
_NULL, _NOT_NULL, _NO_WEIGHT = 3e-14, 1e-6, 1e-11


class Invariants(NamedTuple):
    weights: sp.csr_array  # a row l' for each
    pivots: Indices  # for each, an equation that follows from the others


def _samples(dynamics: Function, times: Array, x: Array, p: Array, searched: Indices) -> list[Any]:
    """Jacobians and rates, with columns of unit size. Rates near 1 keep small ones from looking
    like zeros; where the model is not defined there, its own values serve.
    """
    random, found = np.random.default_rng(0), []
    for t in times.repeat(2):
        plain, near = p.copy(), p.copy()
        plain[searched], near[searched] = (
            random.uniform(0.5, 1.5, len(searched)),
            nearby(p[searched]),
        )
        for point in (random.uniform(0.5, 1.5, len(x)), plain), (nearby(x), near):
            rates, jacobian, _ = dynamics.linearize(t, *point)
            both = sp.hstack([jacobian, rates[:, None]], format="csc")
            if np.isfinite(both.data).all():
                found.append(
                    both @ sp.diags_array(1 / (abs(both).sum(axis=0) + np.finfo(float).tiny))
                )
                break
        else:
            return []
    return found


def invariants_of(
    dynamics: Function, times: Array, x: Array, p: Array, searched: Indices
) -> Invariants | None:
    """Those that hold at all these times. None if they cannot be found.

    Inverse iteration gives a space that holds the left null space of one Jacobian. What all the
    samples leave of that is conserved.
    """
    from scipy.linalg import qr
    from scipy.sparse.linalg import splu

    size, samples = len(x), _samples(dynamics, times, x, p, searched)
    if not samples:
        return None
    first, stacked = samples[0][:, :size], sp.hstack(samples, format="csc")
    factors = splu(sp.csc_array(first.T - _SHIFT * sp.eye_array(size)))
    count = min(_FIRST_BLOCK, size)
    while True:
        space = np.random.default_rng(0).standard_normal((size, count))
        for _ in range(_POWERS):
            space = np.linalg.qr(factors.solve(space))[0]
        if count == size or np.linalg.norm(first.T @ space[:, -1]) > _NOT_NULL:
            break
        if (count := min(3 * count, size)) * size > _MOST_ENTRIES:
            return None
    _, values, directions = np.linalg.svd(np.linalg.qr(stacked.T @ space, "r"))
    conserved = directions[values < _NULL] @ space.T
    if not len(conserved):
        return Invariants(sp.csr_array((0, size)), np.zeros(0, int))
    pivots = qr(conserved, mode="r", pivoting=True)[1][: len(conserved)]
    weights = np.linalg.solve(conserved[:, pivots], conserved)
    weights[np.abs(weights) < _NO_WEIGHT] = 0.0
    return Invariants(sp.csr_array(weights), pivots)
