"""Constrained least squares, against its optimality conditions, closed forms and SciPy."""

import pickle

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse
from scipy.linalg import null_space
from scipy.optimize import linprog, lsq_linear

from msll_large.linalg._lsei import InfeasibleError, lsei
from msll_large.linalg._lsei_search import FaceSearch

seeds = st.integers(0, 2**32 - 1)
many = settings(max_examples=200, derandomize=True, deadline=None, database=None)


def random_problem(seed):
    """A feasible problem, often rank deficient, with redundant rows and a degenerate vertex."""
    rng = np.random.default_rng(seed)
    size = rng.integers(1, 9)
    whole_numbers = rng.random() < 0.5  # These give exact ties, zero rows and zero columns.

    def draw(*shape):
        return rng.integers(-1, 2, shape) * 1.0 if whole_numbers else rng.normal(size=shape)

    def of_any_rank(rows):
        rank = rng.integers(0, size + 1)
        return draw(rows, size) if rng.random() < 0.5 else draw(rows, rank) @ draw(rank, size)

    A, C = of_any_rank(rng.integers(0, 6 * size)), of_any_rank(rng.integers(0, size + 1))
    bounds = np.vstack([np.eye(size), -np.eye(size)])[rng.random(2 * size) < 0.5]
    G = np.vstack([of_any_rank(rng.integers(0, 3 * size)), bounds])
    G = np.vstack([G, G[rng.random(len(G)) < 0.2]])
    inside = draw(size) * rng.integers(0, 2)
    slack = np.abs(draw(len(G))) * (rng.random(len(G)) < rng.choice([0.0, 0.5, 1.0]))
    return A, 3 * draw(len(A)), C, C @ inside, G, G @ inside - slack


def assert_optimal(problem, x, lam, mu, tolerance=1e-8):
    """The Karush-Kuhn-Tucker conditions, which are sufficient for a convex problem."""
    A, b, C, d, G, h = problem
    tolerance *= 1 + np.abs(x).max()
    assert_allclose(C @ x, d, rtol=0, atol=tolerance)
    assert np.all(G @ x - h >= -tolerance)
    assert np.all(mu >= 0)
    tolerance *= 1 + np.abs(A).sum() + np.abs(lam).sum() + mu.sum()
    assert_allclose(A.T @ (A @ x - b), C.T @ lam + G.T @ mu, rtol=0, atol=tolerance)
    assert_allclose(mu * (G @ x - h), 0, atol=tolerance)


def assert_solves(problem):
    A, b, C, _, G, h = problem
    result = lsei(*problem)
    assert_optimal(problem, result.x, result.equality_multipliers, result.inequality_multipliers)
    assert result.residual_norm == pytest.approx(np.linalg.norm(A @ result.x - b))
    assert result.rank == len(result.x) - null_space(np.vstack([A, C]), 1e-11).shape[1]
    assert_allclose((G @ result.x - h)[result.active], 0, atol=1e-8)
    assert not np.delete(result.inequality_multipliers, result.active).any()
    flat = null_space(np.vstack([A, C, G[result.active]]), 1e-11)
    assert_allclose(result.x @ flat, 0, atol=1e-7)


@many
@given(seeds)
def test_random_problems_are_solved(seed):
    assert_solves(random_problem(seed))


@many
@given(seeds)
def test_the_search_needs_no_guess(seed):
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(FaceSearch, "guess", lambda self, relaxed: None)
        assert_solves(random_problem(seed))


@many
@given(seeds)
def test_units_of_variables_and_constraints_do_not_matter(seed):
    A, b, C, d, G, h = problem = random_problem(seed)
    rng = np.random.default_rng(seed)
    columns, c, g = (10 ** rng.uniform(-9, 9, count) for count in (A.shape[1], len(d), len(h)))
    result = lsei(A * columns, b, C * columns * c[:, None], d * c, G * columns * g[:, None], h * g)
    lam, mu = result.equality_multipliers * c, result.inequality_multipliers * g
    assert_optimal(problem, result.x * columns, lam, mu, tolerance=1e-6)


@many
@given(seeds)
def test_infeasibility_agrees_with_linear_programming(seed):
    A, b, C, d, G, h = random_problem(seed)
    rng = np.random.default_rng(seed)
    d, h = d + (rng.random(len(d)) < 0.1), h + (rng.random(len(h)) < 0.2)

    def is_feasible(equalities, inequalities):
        system = -G[inequalities], -h[inequalities], C[equalities], d[equalities]
        return linprog(np.zeros(A.shape[1]), *system, bounds=(None, None)).status == 0

    try:
        result = lsei(A, b, C, d, G, h)
    except InfeasibleError as error:
        assert not is_feasible(list(error.equalities), list(error.inequalities))
    else:
        lam, mu = result.equality_multipliers, result.inequality_multipliers
        assert_optimal((A, b, C, d, G, h), result.x, lam, mu)
        assert is_feasible(slice(None), slice(None))


@pytest.mark.parametrize(
    ("b", "x", "residual", "active"),
    [([1, 2], [0, 1.5], 0.5**0.5, [0]), ([-1, -2], [0, 0], 5**0.5, [0, 1])],
)
def test_non_negative_least_squares(b, x, residual, active):
    result = lsei([[1, 1], [0, 1]], b, G=np.eye(2), h=[0, 0])
    assert_allclose(result.x, x)
    assert result.residual_norm == pytest.approx(residual)
    assert_array_equal(result.active, active)


def test_a_repeated_column_shares_the_solution():
    result = lsei([[1, 1, 1], [0, 1, 1]], [1, 2], G=np.eye(3), h=np.zeros(3))
    assert_allclose(result.x, [0, 0.75, 0.75])
    assert result.residual_norm == pytest.approx(0.5**0.5)
    assert result.rank == 2


def test_many_bounds_are_met_exactly_in_few_iterations():
    rng = np.random.default_rng(0)
    A, b, box = rng.normal(size=(300, 100)), rng.normal(size=300), np.eye(100)
    result = lsei(A, b, G=np.vstack([box, -box]), h=np.full(200, -0.03))
    reference = lsq_linear(A, b, (-0.03, 0.03), method="bvls", tol=1e-14)
    assert_allclose(result.x, reference.x, atol=1e-12)
    assert np.sum(np.abs(result.x) == 0.03) == len(result.active) > 30
    assert result.iterations <= 3


def test_hundreds_of_rows_through_one_vertex():
    rng = np.random.default_rng(1)
    A, G = rng.normal(size=(15, 20)), rng.normal(size=(400, 20))
    G[:, 0] = np.abs(G[:, 0])
    assert_solves((A, rng.normal(size=15), np.zeros((0, 20)), np.zeros(0), G, np.zeros(400)))


def test_conditioning_is_not_squared():
    A = np.vander(np.linspace(0, 1, 40), 13)  # The condition number is 7e8.
    result = lsei(A, A.sum(axis=1), np.ones((1, 13)), [13], np.eye(13), np.zeros(13))
    assert_allclose(result.x, 1, rtol=1e-5)


@pytest.mark.parametrize("weak", [1e-9, 1e-20, 0.0])
def test_constraints_bind_a_variable_that_the_objective_barely_sees(weak):
    A = np.diag([weak, 1.0])
    assert_allclose(lsei(A, [1, 5], [[1, 1], [1, -1]], [3, 1]).x, [2, 1])
    assert_allclose(lsei(A, [1, 5], G=[[-1, -1], [1, 0]], h=[-3, 1]).x, [1, 2])


def test_a_redundant_pair_does_not_disturb_a_variable_in_other_units():
    A = np.array([[1e9, 1e9, 1e-9], [2e9, 2e9, -1e-9], [3e9, 3e9, 5e-9]])
    assert_allclose(lsei(A, A @ [1e-9, 3e-9, 1e9]).x, [2e-9, 2e-9, 1e9])


def test_without_an_objective_the_shortest_point_is_returned():
    result = lsei(np.zeros((0, 2)), [], [[1, 2]], [5])
    assert_allclose(result.x, [1, 2])
    assert result.residual_norm == 0


@pytest.mark.parametrize(
    ("constraints", "equalities", "inequalities"),
    [
        ({"C": [[1, 1], [1, 0], [2, 2]], "d": [1, 0, 3]}, (0, 2), ()),
        ({"C": [[0, 0]], "d": [1]}, (0,), ()),
        ({"G": [[1, 0], [0, 0]], "h": [0, 1]}, (), (1,)),
        ({"G": [[0, 0], [1, 0], [0, 1], [-1, 0]], "h": [0, 2, 0, -1]}, (), (1, 3)),
        ({"C": [[1, 1]], "d": [-1], "G": [[1, 0], [-1, 0], [0, 1]], "h": [0, -9, 0]}, (0,), (0, 2)),
    ],
)
def test_conflicting_rows_are_named(constraints, equalities, inequalities):
    with pytest.raises(InfeasibleError, match="infeasible: no x satisfies row") as caught:
        lsei(np.eye(2), [0, 0], **constraints)
    error = pickle.loads(pickle.dumps(caught.value))
    assert (error.equalities, error.inequalities) == (equalities, inequalities)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"A": [1, 2]}, "A must be two-dimensional"),
        ({"A": [[1, 2], [3]]}, "A must be an array of real numbers"),
        ({"A": [[1, 0], [np.nan, 1]]}, r"A\[1, 0\] is nan"),
        ({"b": [1j, 0]}, "b must be an array of real numbers"),
        ({"b": [1, 2, 3]}, r"b must have shape \(2,\)"),
        ({"C": [[1, 1]]}, "d is None"),
        ({"G": [[1, 1, 1]], "h": [0]}, "G must have 2 columns"),
        ({"G": [[1, 1]], "h": [-np.inf]}, r"h\[0\] is -inf"),
    ],
)
def test_bad_input_names_the_argument(change, message):
    with pytest.raises(ValueError, match=message):
        lsei(**{"A": np.eye(2), "b": [1, 2]} | change)


def test_arguments_are_left_unchanged_and_may_be_sparse():
    A, b, G = np.asfortranarray([[1.0, 1.0], [0.0, 1.0]]), np.array([1.0, 2.0]), sparse.eye(2)
    assert_allclose(lsei(A, b, G=G, h=np.zeros(2, np.float32)).x, [0, 1.5])
    assert_array_equal(A, [[1, 1], [0, 1]])
    assert_array_equal(b, [1, 2])
