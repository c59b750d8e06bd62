"""A search that ends badly is followed by others, and one that cannot be mended says so."""

import dataclasses

import numpy as np
import pytest

import msll_large as ms
from benchmarks import ours, relaxation, workloads

# Influenza in a boarding school, 1978 (British Medical Journal 1, 587). The optimum is SciPy's.
SCHOOL = [1, 3, 6, 25, 73, 222, 294, 258, 237, 191, 125, 69, 27, 11, 4]
SCHOOL_OPTIMUM = [0.002181, 0.4452]


def epidemic(t, x, p):
    new = p[0] * x[0] * x[1]
    return [-new, new - p[1] * x[1]]


@pytest.mark.parametrize("start", [[0.1, 0.1], [1.0, 1.0], [1e-7, 0.5], [0.01, 1], [0.1, 1]])
def test_a_runaway_rate_is_tried_again_from_rescaled_starts(start):
    model = ms.Model(epidemic, ["S", "I"], ["beta", "gamma"], observe="I")
    result = ms.fit(model, ms.Experiment(np.arange(15), SCHOOL, x0=[762, 1]), start)
    assert result.success
    np.testing.assert_allclose(result.p, SCHOOL_OPTIMUM, rtol=1e-3)


def test_a_fit_worse_than_the_mean_says_so():
    """Within its bounds the model can only decay, while the data grow."""
    t = np.arange(12.0)
    model = ms.Model(lambda t, x, p: -p[0] * x, 1, ["k"])
    with pytest.warns(ms.FitWarning, match="no optimum worth having"):
        result = ms.fit(model, ms.Experiment(t, 10 + t, x0=[10]), [1.0], bounds={"k": (0.5, 5)})
    assert not any("data do not determine" in warning for warning in result.warnings)


@pytest.mark.parametrize("size", [100, 101, 160])
def test_chaos_from_a_known_state_is_found_on_both_sides_of_each_choice(size):
    w = dataclasses.replace(workloads.lorenz96(size, end=4), x0_known=True)
    result = ours.fit(w)
    assert ours.finds_truth(result, w)
    assert result.max_gap < 1e-3


@pytest.mark.parametrize("make", [relaxation.oregonator, relaxation.van_der_pol])
def test_relaxation_oscillations_are_found_from_far_starts(make):
    problems = [make(seed) for seed in range(100, 105)]
    assert sum(ours.finds_truth(ours.fit(w), w) for w in problems) >= 4


@pytest.mark.parametrize("seed", range(4))
def test_few_long_intervals_are_reached_from_many_short_ones(seed):
    w = workloads.rikitake(seed)
    result = ours.fit(w, intervals=10)
    assert ours.finds_truth(result, w)
    assert len(result.node_times) == 10


def test_a_given_max_iter_bounds_all_attempts_together():
    result = ours.fit(relaxation.van_der_pol(0), max_iter=7)
    assert result.iterations <= 7


def test_a_trace_that_parts_from_the_function_later_on_is_dropped():
    def rhs(t, x, p):
        return -p * x * (2.0 if type(t) is float and t > 1 else 1.0)

    model, t = ms.Model(rhs, 1, 1), np.linspace(0, 3, 13)
    exact = np.exp(-0.5 * (t + np.maximum(t - 1, 0)))
    run = ms.simulate(model, t, [1.0], [0.5], breakpoints=[1])
    np.testing.assert_allclose(run.x[:, 0], exact, rtol=1e-6)
    result = ms.fit(model, ms.Experiment(t, exact, sigma=0.01, breakpoints=[1]), [0.8])
    assert result.success and result.stats["derivatives"] == "differences"
    assert result.p == pytest.approx([0.5], rel=1e-4)
