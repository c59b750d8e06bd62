import json

import numpy as np
import pytest
from scipy.optimize import minimize
from scipy.stats import multivariate_normal
from study_problems import DECAY, LOGISTIC, SPRING, growth

import msll_large as ms

PARABOLA = ms.Model(lambda t, x, p: [p[1] + 2 * p[2] * t], ["y"], ["level", "slope", "bend"])


def absorption(t, x, ke, ka, clearance):
    return [-ka * x[0], ka * ke * x[0] / clearance - ke * x[1]]


@pytest.fixture(scope="module")
def theoph(data_dir):
    table = np.loadtxt(data_dir / "classic" / "theoph.csv", delimiter=",", skiprows=1)
    subjects = (table[table[:, 1] == i] for i in range(1, 13))
    published = json.loads((data_dir / "classic" / "reference.json").read_text())["theoph"]
    data = [ms.Experiment(rows[:, 0], rows[:, 4], x0=[rows[0, 3], 0]) for rows in subjects]
    return data, published["published_nlme"]["diagonal"]


@pytest.mark.parametrize("random", [["lKa", "lCl"], ["lCl", "lKe", "lKa"]])
def test_theoph_gives_the_figures_of_nlme(theoph, random):
    data, nlme = theoph
    names = ["lKe", "lKa", "lCl"]
    model = ms.Model(lambda t, x, p: absorption(t, x, *np.exp(p)), 2, names, observe=[1])
    result = ms.fit_mixed(model, data, [-2.5, 0.5, -3], random)
    assert result.success and "12 subjects" in result.summary()
    np.testing.assert_allclose(result.p, nlme["fixed"], atol=0.003)
    spreads = [nlme["sd"][names.index(name)] for name in random]
    np.testing.assert_allclose(result.random_sd, spreads, atol=0.003)
    assert result.sigma == pytest.approx(nlme["residual_sd"], abs=0.001)
    assert result.loglik == pytest.approx(nlme["loglik"], abs=0.5)


def test_effects_of_a_parameter_in_log_are_log_normal(theoph):
    data, nlme = theoph
    model = ms.Model(lambda t, x, p: absorption(t, x, *p), 2, ["ke", "ka", "cl"], observe=[1])
    result = ms.fit_mixed(model, data, [0.1, 1, 0.05], ["ka", "cl"], log=["ka", "cl"])
    assert result.success
    np.testing.assert_allclose(np.log(result.p), nlme["fixed"], atol=0.003)
    np.testing.assert_allclose(result.random_sd, nlme["sd"][1:], atol=0.003)
    np.testing.assert_allclose(result.subjects[:, 1:], result.p[1:] * np.exp(result.random_effects))


@pytest.mark.parametrize(("sigma", "time"), [(None, None), (0.25, None), (None, 0.3)])
def test_a_linear_model_has_the_exact_likelihood(sigma, time):
    random, data = np.random.default_rng(1), []
    for count in [2, 3, 5, 8, 8, 6, 4, 7, 1, 9]:  # some subjects cannot be fitted alone
        t = np.sort(random.uniform(0, 2, count))
        z = random.normal(3, 1) + random.normal(-1, 0.5) * t + 0.4 * t**2
        data.append(
            ms.Experiment(
                t, z + random.normal(0, 0.2, count), t0=0, x0=lambda p: p[:1], sigma=sigma,
                noise=ms.Noise(correlation_time=time),
            )
        )  # fmt: skip
    designs = [np.vander(each.t, 3, increasing=True) for each in data]

    def covariance(q, X):
        errors = np.exp(-np.abs(X[:, 1:2] - X[:, 1]) / time) if time else np.eye(len(X))
        return X[:, :2] * q[3:5] ** 2 @ X[:, :2].T + (sigma or q[5]) ** 2 * errors

    def cost(q):
        pairs = zip(data, designs, strict=True)
        return -sum(multivariate_normal.logpdf(d.z, X @ q[:3], covariance(q, X)) for d, X in pairs)

    exact = minimize(cost, [3, -1, 0.4, 1, 0.5, 0.2])
    q = exact.x
    result = ms.fit_mixed(PARABOLA, data, [1, 0, 0], ["level", "slope"])
    np.testing.assert_allclose([*result.p, *result.random_sd], [*q[:3], *abs(q[3:5])], atol=2e-3)
    assert result.sigma == pytest.approx(sigma or abs(q[5]), rel=2e-3)
    assert result.loglik == pytest.approx(-exact.fun, abs=1e-4)
    assert result.aic == pytest.approx(2 * exact.fun + 2 * (6 - bool(sigma)), abs=1e-3)
    information = sum(X.T @ np.linalg.solve(covariance(q, X), X) for X in designs)
    np.testing.assert_allclose(result.cov, np.linalg.inv(information), rtol=5e-3, atol=1e-5)
    for effects, d, X in zip(result.random_effects, data, designs, strict=True):
        best = q[3:5] ** 2 * (X[:, :2].T @ np.linalg.solve(covariance(q, X), d.z - X @ q[:3]))
        np.testing.assert_allclose(effects, best, atol=3e-3)


@pytest.mark.parametrize("noise", ["lognormal", "proportional"])
def test_relative_noise_and_estimated_initial_states(noise):
    random, t = np.random.default_rng(0), np.linspace(0, 4, 25)
    rates = np.exp(random.normal(-0.5, 0.3, 10))
    data = [
        ms.Experiment(t, (1 + e) * np.exp(-k * t + random.normal(0, 0.05, 25)), noise=noise)
        for e, k in enumerate(rates)
    ]
    result = ms.fit_mixed(DECAY, data, [1], "k", log=["k"])
    assert result.success and result.sigma == pytest.approx(0.05, rel=0.12)
    assert np.log(result.p[0]) == pytest.approx(np.log(rates).mean(), abs=0.02)
    assert result.random_sd[0] == pytest.approx(np.log(rates).std(), abs=0.02)
    np.testing.assert_allclose(result.subjects[:, 0], rates, atol=0.03)
    np.testing.assert_allclose(np.ravel(result.x0), 1 + np.arange(10), rtol=0.06)


def test_each_output_gets_its_own_sigma():
    random, t = np.random.default_rng(0), np.linspace(0, 1, 40)
    tables = [
        t[:, None] * random.normal(2, 0.5) + random.normal(0, [0.02, 0.4], (40, 2))
        for _ in range(6)
    ]
    data = [ms.Experiment(t, z, x0=[0, 0], sigma="per_output") for z in tables]
    result = ms.fit_mixed(ms.Model(lambda t, x, p: [p[0], p[0]], 2, ["a"]), data, [1], ["a"])
    np.testing.assert_allclose(result.sigma, [0.02, 0.4], rtol=0.14)


def test_oscillators_are_found_from_far_off():
    random, t = np.random.default_rng(0), np.linspace(0, 15, 80)
    rates = random.normal(3, 0.4, 6)
    data = [ms.Experiment(t, np.cos(w * t) + random.normal(0, 0.05, 80), x0=[1, 0]) for w in rates]
    result = ms.fit_mixed(SPRING, data, [1.5], ["w"])
    np.testing.assert_allclose(result.subjects[:, 0], rates, atol=0.005)
    assert result.random_sd[0] == pytest.approx(rates.std(), abs=0.005)


@pytest.mark.parametrize("noise", [1e-5, 0.0])
@pytest.mark.parametrize("rates", [[0.8, 1.0, 1.3], [1.0, 1.0, 1.0]])
def test_precise_data_give_the_mean_and_spread_of_the_true_values(rates, noise):
    random, t = np.random.default_rng(0), np.linspace(0, 2, 8)
    data = [ms.Experiment(t, np.exp(-k * t) + random.normal(0, noise, 8), x0=[1]) for k in rates]
    result = ms.fit_mixed(DECAY, data, [0.5], ["k"])
    assert result.success
    found = result.p[0], result.random_sd[0]
    np.testing.assert_allclose(found, [np.mean(rates), np.std(rates)], atol=2e-4)


def test_a_fit_that_fails_warns():
    with pytest.warns(ms.FitWarning, match="subjects failed"):
        result = ms.fit_mixed(LOGISTIC, [growth(0), growth(1)], [1, 8], ["r"], max_iter=0)
    assert not result.success


@pytest.mark.parametrize(
    ("data", "random", "options", "complaint"),
    [
        (growth(), ["r"], {}, "two or more"),
        ([growth()] * 2, [], {}, "one or more"),
        ([growth()] * 2, ["r", "r"], {}, "each once"),
        ([growth()] * 2, ["k"], {}, "not a parameter"),
        ([growth()] * 2, ["r"], {"fixed": ["r"]}, "both random and fixed"),
        ([growth()] * 2, ["r"], {"priors": {"r": (1, 1)}}, "both random and priors"),
        ([growth()] * 2, ["r"], {"model_error": 1}, "not an option of fit_mixed"),
        ([growth(noise=ms.Noise(loss="huber"))] * 2, ["r"], {}, "squared loss"),
    ],
)
def test_bad_input(data, random, options, complaint):
    with pytest.raises(ValueError, match=complaint):
        ms.fit_mixed(LOGISTIC, data, [1, 8], random, **options)
