"""The kernels that measure states and gaps, against NumPy and values found by hand."""

import numpy as np

from msll_large.shooting import _measures


def test_a_spread_is_the_deviation_unless_the_level_or_a_known_size_says_more():
    varying = np.random.default_rng(0).normal(1.0, 2.0, 9)
    states, found = np.column_stack([varying, np.full(9, -5.0), np.zeros(9)]), np.empty(3)
    _measures.spreads(states, np.array([0.0, 0.0, 8.0]), 0.1, 0.25, found)
    np.testing.assert_allclose(found, [varying.std(), 0.5, 2.0])


def test_negligible_sizes_take_the_mean_unless_they_are_known():
    sizes = np.array([8.0, 1e-12, 1e-12, 0.0])
    _measures.replace_negligible(sizes, np.array([0.0, 0.0, 1e-12, 1.0]), 1e-9)
    np.testing.assert_allclose(sizes, [8.0, 2.0, 1e-12, 2.0])

    sizes = np.zeros(2)
    _measures.replace_negligible(sizes, np.zeros(2), 1e-9)
    assert sizes.tolist() == [1.0, 1.0]


def test_the_size_at_an_end_is_the_largest_value_near_it_within_the_range():
    nodes, ends = np.array([[-2.0], [0.0], [0.0], [0.0]]), np.full((4, 1, 3), 99.0)
    ends[:, 0, 0] = 1.0, 1.0, 3.0, -50.0
    sizes = np.array([[0.0], [4.0], [0.0], [0.0]])  # a dose
    _measures.sizes_at_ends(nodes, ends, np.array([10.0]), 0.01, sizes)
    np.testing.assert_allclose(sizes[:, 0], [2.1, 4.1, 10.1, 10.1])


def test_the_squares_of_gaps_add_up_over_experiments():
    squares = np.zeros(2)
    assert _measures.add_squares(np.array([[1.0, -3.0], [2.0, 0.0]]), squares) == 3.0
    assert _measures.add_squares(np.zeros((0, 2)), squares) == 0.0
    assert _measures.add_squares(np.array([[1.0, 1.0]]), squares) == 1.0
    assert squares.tolist() == [6.0, 10.0]
