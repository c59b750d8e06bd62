import numpy as np
import pytest
from scipy.optimize import brentq, least_squares
from scipy.stats import chi2, norm
from study_problems import DECAY, LINE, LOGISTIC, growth, logistic

import msll_large as ms


def brute_force(residuals, start, index, limits, count=None, level=0.95):
    """The interval by SciPy. With `count` data, their common sigma is estimated."""
    tight = {"xtol": 1e-14, "ftol": 1e-14, "gtol": 1e-14}
    best = least_squares(residuals, start, **tight)

    def excess(value):
        others = np.delete(best.x, index)
        cost = least_squares(lambda q: residuals(np.insert(q, index, value)), others, **tight).cost
        rise = count * np.log(cost / best.cost) if count else 2 * (cost - best.cost)
        return rise - chi2.ppf(level, 1)

    return best.x[index], np.array([brentq(excess, best.x[index], limit) for limit in limits])


def assert_matches(found, estimate, ends):
    """To 0.2% of each end's distance from the estimate."""
    np.testing.assert_allclose(np.subtract(found.interval, estimate), ends - estimate, rtol=2e-3)


@pytest.mark.parametrize("log", [(), ("r", "K")])
@pytest.mark.parametrize(
    ("name", "index", "limits"), [("r", 0, (0.3, 2)), ("K", 1, (5, 90)), ("N(t0)", 2, (0.3, 2))]
)
def test_lopsided_intervals_match_scipy(name, index, limits, log):
    data = growth(end=4.5)
    result = ms.fit(LOGISTIC, data, [1, 8], log=log)
    found = ms.profile(result, name)
    reference = brute_force(lambda q: logistic(data.t, *q) - data.z, [1, 8, 1], index, limits, 20)
    assert_matches(found, *reference)
    assert (np.diff(found.values) > 0).all() and len(found.values) > 8
    assert found.loglik.max() == pytest.approx(result.loglik)
    assert found.threshold == pytest.approx(result.loglik - chi2.ppf(0.95, 1) / 2)


def test_a_linear_problem_with_one_unknown_has_the_normal_interval():
    t = np.linspace(0, 1, 12)
    z = 2 * t + 0.1 * np.random.default_rng(0).standard_normal(12)
    result = ms.fit(LINE, ms.Experiment(t, z, x0=[0], sigma=0.1), [1])
    slope, error = t @ z / (t @ t), 0.1 / np.sqrt(t @ t)
    assert_matches(
        ms.profile(result, "slope", 0.99), slope, np.array(norm.interval(0.99, slope, error))
    )


def test_local_parameters_and_priors():
    data = [growth(seed, r=r, x0=[1], sigma=0.3) for seed, r in enumerate([0.7, 1.0])]
    priors = {"r": (0.9, 0.02), "K": (9.5, 0.1)}
    result = ms.fit(LOGISTIC, data, [1, 8], local=["r"], priors=priors)

    def residuals(q):
        errors = [(logistic(d.t, r, q[2], 1) - d.z) / 0.3 for d, r in zip(data, q, strict=False)]
        return np.r_[*errors, (q[:2] - 0.9) / 0.02, (q[2] - 9.5) / 0.1]

    assert_matches(ms.profile(result, "r[1]"), *brute_force(residuals, [1, 1, 9], 1, (0.5, 2)))
    assert_matches(ms.profile(result, "K"), *brute_force(residuals, [1, 1, 9], 2, (8, 12)))
    with pytest.raises(ValueError, match=r"r\[0\]"):
        ms.profile(result, "r")


@pytest.mark.filterwarnings("ignore:The data do not determine")
@pytest.mark.parametrize("log", [(), ("K",)])
def test_a_capacity_that_is_never_approached_has_an_open_upper_end(log):
    data = growth(end=2.0, x0=[1])
    found = ms.profile(ms.fit(LOGISTIC, data, [1, 8], log=log), "K")

    def cost(K):  # it falls all the way to K = infinity
        return least_squares(lambda r: logistic(data.t, r, K, 1) - data.z, [1]).cost

    lower = brentq(lambda K: 20 * np.log(cost(K) / cost(1e12)) - chi2.ppf(0.95, 1), 3, 100)
    assert found.interval[0] == pytest.approx(lower, rel=2e-3)
    assert found.interval[1] == np.inf and "to open" in repr(found)


@pytest.mark.parametrize("log", [(), ("a", "b")])
def test_a_factor_of_a_product_is_open_at_both_ends(log):
    model = ms.Model(lambda t, x, p: -p[0] * p[1] * x, 1, ["a", "b"])
    t = np.linspace(0, 3, 15)
    z = np.exp(-t) + 0.02 * np.random.default_rng(0).standard_normal(15)
    with pytest.warns(ms.FitWarning):
        result = ms.fit(model, ms.Experiment(t, z), [1, 2], log=log)
    found = ms.profile(result, "a")
    assert found.interval == (-np.inf, np.inf)
    np.testing.assert_allclose(found.p.prod(axis=1), result.p.prod(), rtol=1e-3)


@pytest.mark.filterwarnings("ignore::msll_large.FitWarning")
def test_an_estimate_at_its_bound():
    t = np.linspace(0, 1, 10)
    data = ms.Experiment(t, 1 - 0.01 * t, x0=[1], sigma=0.1)
    found = ms.profile(ms.fit(LINE, data, [1], bounds=(0, np.inf)), "slope")
    upper = np.sqrt(0.01**2 + chi2.ppf(0.95, 1) * 0.1**2 / (t @ t)) - 0.01
    assert found.interval == (-np.inf, pytest.approx(upper, rel=2e-3)) and found.values[0] == 0


@pytest.mark.filterwarnings("ignore::msll_large.FitWarning")
@pytest.mark.parametrize("log", [(), ("slope",)])
def test_an_estimate_that_has_run_off_to_a_tiny_bound_has_an_upper_end(log):
    t = np.linspace(0, 1, 10)
    data = ms.Experiment(t, 1 - 0.01 * t, x0=[1], sigma=0.1)
    found = ms.profile(ms.fit(LINE, data, [1], bounds=(1e-20, 9), log=log), "slope")
    upper = np.sqrt(0.01**2 + chi2.ppf(0.95, 1) * 0.1**2 / (t @ t)) - 0.01
    assert found.interval == (-np.inf, pytest.approx(upper, rel=2e-3))


def test_a_constraint_ends_the_interval():
    t = np.linspace(0, 1, 10)
    below = ms.Constraint(lambda x, p: 1.02 - x[0, 0], at=[1], kind="ineq")
    model = ms.Model(lambda t, x, p: p, 2, ["slope", "other"])
    data = ms.Experiment(t, np.column_stack([t, t]), x0=[0, 0], sigma=0.1)
    result = ms.fit(model, data, [0.5, 0.5], constraints=below)
    assert ms.profile(result, "slope").interval[1] == pytest.approx(1.02, abs=1e-3)


def test_an_end_beyond_the_domain_of_the_model_is_unknown():
    model = ms.Model(lambda t, x, p: [np.sqrt(p[0]) ** 2], 1, ["slope"])
    t = np.linspace(0, 1, 10)
    result = ms.fit(model, ms.Experiment(t, 0.05 * t, x0=[0], sigma=0.1), [1])
    with pytest.warns(ms.FitWarning, match="lower end .* is unknown"):
        lower, upper = ms.profile(result, "slope").interval
    assert np.isnan(lower) and upper == pytest.approx(0.05 + 0.196 / np.sqrt(t @ t), rel=2e-3)


def test_a_better_optimum_on_the_way_is_reported():
    model = ms.Model(lambda t, x, p: [(p[0] ** 2 - 1) ** 2 + 0.3 * p[0] + 0.5], 1, ["a"])
    data = ms.Experiment([1], [0], t0=0, x0=[0], sigma=1.0)
    result = ms.fit(model, data, [1.0], priors={"a": (0, 2)}, intervals=1)
    assert result.p[0] > 0
    with pytest.warns(ms.FitWarning, match="not the optimum"):
        ms.profile(result, "a")


def test_bad_input():
    result = ms.fit(LOGISTIC, growth(x0=[1]), [1, 10], fixed=["K"])
    for arguments, complaint in [
        (("rr",), "Did you mean 'r'"),
        ((0,), "names 0"),
        (("K",), "not estimated"),
        (("N(t0)",), "not estimated"),
        (("r[0]",), "not local"),
        (("r", 95), "level"),
    ]:
        with pytest.raises(ValueError, match=complaint):
            ms.profile(result, *arguments)
    with pytest.warns(ms.FitWarning):
        unfinished = ms.fit(DECAY, growth(), [1], max_iter=1)
    with pytest.raises(ValueError, match="converged"):
        ms.profile(unfinished, "k")
