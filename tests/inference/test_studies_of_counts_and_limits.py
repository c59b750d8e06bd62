"""Studies, files and pictures of counts, increments, censored values and Laplace noise."""

import numpy as np
import pytest
from scipy import optimize, special, stats

import msll_large as ms
from msll_large.inference._bootstrap import _measured

T = np.arange(1.0, 31)
SOURCE = ms.Model(lambda t, x, p: [p[0] + 0 * x[0]], ["total"], ["rate"])
DECAY = ms.Model(lambda t, x, p: -p[0] * x, ["y"], ["k"])


def counted(z, noise, **more):
    return ms.Experiment(T[: len(z)], z, t0=0, x0=[0], noise=noise, increments=True, **more)


def draws(kind):
    random = np.random.default_rng(0)
    if kind == "counts":
        z = random.negative_binomial(3, 3 / 11, 30)
        return SOURCE, counted(np.maximum(z, 3), "negative_binomial", censored=-1 * (z < 3))
    z = 5 * np.exp(-0.1 * T) + random.laplace(0, 0.2, 30)
    if kind == "laplace":
        return DECAY, ms.Experiment(T, z, t0=0, x0=[5], noise="laplace")
    return DECAY, ms.Experiment(T, np.maximum(z, 1), t0=0, x0=[5], censored=-1 * (z < 1))


kinds = pytest.mark.parametrize("kind", ["counts", "censored", "laplace"])


def test_the_profile_of_a_poisson_rate_is_the_likelihood_ratio_interval():
    z = np.array([0, 2, 1, 0, 0, 3])
    result = ms.fit(SOURCE, counted(z, "poisson"), [5.0])

    def excess(rate):
        return 2 * 6 * (rate - 1 - np.log(rate)) - stats.chi2.ppf(0.95, 1)

    ends = optimize.brentq(excess, 0.01, 1), optimize.brentq(excess, 1, 10)
    assert ms.profile(result, "rate").interval == pytest.approx(ends, rel=0.01)


@kinds
def test_a_search_resumes_and_its_stored_result_can_be_studied(kind, tmp_path):
    model, data = draws(kind)
    whole = ms.fit(model, data, [0.3])
    with pytest.warns(ms.FitWarning):
        ms.fit(model, data, [0.3], max_iter=whole.iterations - 2, checkpoint=tmp_path / "search")
    result = ms.fit(model, data, [0.3], checkpoint=tmp_path / "search")
    assert result.loglik == pytest.approx(whole.loglik, abs=1e-4)
    result.save(tmp_path / "result")
    loaded = ms.load(tmp_path / "result", model)
    assert ms.bootstrap(loaded, 25).stderr == pytest.approx(whole.stderr, rel=0.5)
    width = np.ptp(ms.profile(loaded, model.params[0]).interval)
    assert width == pytest.approx(np.ptp(whole.confint()), rel=0.35)


def test_drawn_data_are_censored_at_the_limits_of_the_real_ones():
    data = ms.Experiment([1, 2, 3, 4.5, 5], [9, 4, 1, 0.5, 0.2], censored=[1, 0, -1, 0, -1])
    drawn = _measured(data, np.array([8, 12, 2, 0.1, 0.1]))
    assert drawn.z.tolist() == [8, 9, 2, 0.2, 0.2]
    assert drawn.censored.tolist() == [0, 1, 0, -1, -1]


@kinds
def test_residual_plots_are_about_standard_normal(kind, tmp_path):
    pyplot = pytest.importorskip("matplotlib.pyplot")
    model, data = draws(kind)
    result = ms.fit(model, data, [0.3])
    result.save(tmp_path / "result")
    residuals = ms.load(tmp_path / "result").plot("residuals").axes[0].lines[0].get_ydata()
    assert stats.kstest(residuals, "laplace" if kind == "laplace" else "norm").pvalue > 0.05
    curve = result.plot().axes[0].lines[-1]
    assert np.interp(T, *curve.get_data()) == pytest.approx(result.fitted, rel=1e-3)
    assert len(result.plot("shooting").axes) > 1
    pyplot.close("all")


def test_a_population_of_poisson_rates_agrees_with_quadrature():
    random = np.random.default_rng(1)
    counts = random.poisson(8 * random.lognormal(0, 0.4, (10, 1)), (10, 6))
    nodes, weights = special.roots_hermitenorm(200)

    def deviance(u):
        rates = np.exp(u[0] + u[1] * nodes)[:, None, None]
        logs = stats.poisson.logpmf(counts, rates).sum(axis=2)
        return -special.logsumexp(logs, 0, weights[:, None] / weights.sum()).sum()

    best = optimize.minimize(deviance, [2, 0.4])
    data = [counted(each, "poisson") for each in counts]
    result = ms.fit_mixed(SOURCE, data, [5.0], "rate", log="rate")
    assert (result.p[0], result.random_sd[0]) == pytest.approx(
        (np.exp(best.x[0]), abs(best.x[1])), rel=0.03
    )
    assert result.loglik == pytest.approx(-best.fun, abs=0.1)


@pytest.mark.parametrize("kind", ["counts", "censored"])
def test_identical_subjects_have_the_pooled_fit(kind):
    model, data = draws(kind)
    pooled = ms.fit(model, [data] * 3, [0.3])
    result = ms.fit_mixed(model, [data] * 3, [0.3], model.params, log=model.params)
    assert result.success
    assert result.p == pytest.approx(pooled.p, rel=2e-3)
    assert result.loglik == pytest.approx(pooled.loglik, abs=0.01)
