"""A traced function against calls of it, and its products against differences of those calls."""

import numpy as np
import scipy.sparse as sp

from msll_large.model._function import Function

P = np.array([0.8, 1.3])


def generic_state(size, seed=0):
    return np.random.default_rng([size, seed]).uniform(0.2, 1.2, size)


def traced(rhs, size, t=0.3, p=P):
    return Function(rhs, "rhs", (t, generic_state(size), p), np.ones(len(p), bool))


def is_operator(function):
    return bool(function.program.product)


def assert_means_the_same(function, rhs, t, x, p=P, tol=1e-6):
    """In its values, its products by f_x both ways, and those by f_p."""
    random = np.random.default_rng(1)

    def call(x, p):
        with np.errstate(all="ignore"):
            return np.ravel(rhs(t, x.copy(), p.copy())).astype(float)

    expected = call(x, p)
    values, by_state, by_parameter = function.linearize(t, x, p)
    size = np.abs(expected).max() + 1
    np.testing.assert_allclose(values, expected, rtol=0, atol=1e-11 * size)
    moves, dp, h = random.standard_normal((len(x), 3)), random.standard_normal(len(p)), 1e-7
    slopes = np.column_stack([call(x + h * v, p) - call(x - h * v, p) for v in moves.T]) / (2 * h)
    products, allowed = by_state @ moves, tol * (size + np.abs(slopes).max())
    np.testing.assert_allclose(products, slopes, rtol=0, atol=allowed)
    slope = (call(x, p + h * dp) - call(x, p - h * dp)) / (2 * h)
    np.testing.assert_allclose(
        by_parameter @ dp, slope, rtol=0, atol=allowed + tol * abs(slope).max()
    )
    if sp.issparse(by_state) or function.statistics()["derivatives"] != "directional differences":
        loads = random.standard_normal((len(values), 2))
        pulled = (by_state.T @ loads).T @ moves
        np.testing.assert_allclose(pulled, loads.T @ products, rtol=0, atol=1e-3 * allowed * len(x))


def assert_traces(rhs, size, path="compiled", times=(0.3, 1.7)):
    """Also away from the point at which it was traced."""
    function = traced(rhs, size)
    assert function.statistics()["derivatives"] == path, function.statistics()
    for seed, t in enumerate(times):
        assert_means_the_same(function, rhs, t, generic_state(size, seed + 1), P + 0.1 * seed)
    assert function.statistics()["derivatives"] == path, function.statistics()
    return function
