"""The grouped trust-region problem, against dense solutions."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from msll_large.linalg._covariance import spread
from msll_large.linalg._trust import TrustProblem


def grouped(owns, shared, seed):
    """A problem, and its rows [slopes, residual] in dense form. Some groups have too few rows."""
    random, starts = np.random.default_rng(seed), np.cumsum([0, *owns, shared])
    counts = random.integers(0, 12, len(owns) + 1)
    rows, edges = np.zeros((counts.sum(), 1 + max(owns) + shared)), np.cumsum([0, *counts])
    dense = np.zeros((len(rows), starts[-1] + 1))
    for group, own in enumerate([*owns, 0]):
        part = random.standard_normal((counts[group], 1 + own + shared))
        columns = np.r_[-1, starts[group] + np.arange(own), starts[-2] + np.arange(shared)]
        rows[edges[group] : edges[group + 1], : len(columns)] = part
        dense[edges[group] : edges[group + 1], columns] = part
    return TrustProblem(rows, edges, starts), dense


shapes = {
    "owns": st.lists(st.integers(0, 9), min_size=1, max_size=5),
    "shared": st.integers(0, 9),
    "seed": st.integers(0, 1000),
}


@settings(deadline=None, derandomize=True)
@given(**shapes)
def test_the_triangle_has_the_normal_matrix_of_the_rows(owns, shared, seed):
    problem, dense = grouped(owns, shared, seed)
    triangle = problem.triangle()
    assert not np.tril(triangle, -1).any()
    np.testing.assert_allclose(triangle.T @ triangle, dense.T @ dense, atol=1e-11)
    np.testing.assert_allclose(problem.norms, np.linalg.norm(dense[:, :-1], axis=0), atol=1e-12)


@settings(deadline=None, derandomize=True)
@given(**shapes, radius=st.sampled_from([np.inf, 1.0, 0.01]))
def test_the_step_is_the_best_of_its_length(owns, shared, seed, radius):
    problem, dense = grouped(owns, shared, seed)
    count, slopes, residuals = len(problem.norms), dense[:, :-1], dense[:, -1]
    damping, scales = np.random.default_rng(seed).uniform(0.1, 2, (2, count))
    room = np.full((2, count), [[-np.inf], [np.inf]])
    x, moved, restricted, inside = problem.solve(damping, scales, radius, room)
    assert inside and moved == pytest.approx(np.linalg.norm(x / scales))
    assert moved <= 1.1 * radius and (not restricted or moved > 0.99 * radius)
    # At the optimum within a sphere, the gradient points along the sphere's normal.
    gradient, normal = slopes.T @ (slopes @ x + residuals) + damping**2 * x, x / scales**2
    multiplier = -(gradient @ x) / moved**2 if restricted else 0.0
    assert multiplier >= 0
    np.testing.assert_allclose(gradient + multiplier * normal, 0, atol=1e-9)
    triangle = problem.damped_triangle()
    np.testing.assert_allclose(triangle[:, :-1] @ x + triangle[:, -1], 0, atol=1e-9)


@pytest.mark.parametrize("size", [1, 7, 20])
def test_the_covariance_of_a_triangle_is_its_inverse_normal_matrix(size):
    triangle = np.linalg.qr(np.random.default_rng(size).standard_normal((2 * size, size)), "r")
    found = spread(triangle, np.zeros((0, size)), np.linalg.norm(triangle, axis=0), 1e-6)
    assert not found.undetermined.any()
    expected = np.linalg.inv(triangle.T @ triangle)
    np.testing.assert_allclose(found.factor @ found.factor.T, expected, atol=1e-12)
