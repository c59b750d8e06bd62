import numpy as np
import pytest
from scipy import integrate, special, stats
from study_problems import LINE, LOGISTIC, growth

import msll_large as ms
from msll_large.inference._bootstrap import DataSource

pytestmark = pytest.mark.filterwarnings("ignore:.*residuals:msll_large.FitWarning")
TWO_LINES = ms.Model(lambda t, x, p: p, 2, 2)
T = np.array([0.3, 0.0, 1.0, 0.4, 2.0])


def drawn_errors(count=4000, **keywords):
    """Data drawn around an exact fit of two lines, and those lines."""
    exact = 5 + np.outer(T, [1.0, 2.0])
    exact[2, 1] = keywords.pop("last", exact[2, 1])
    result = ms.fit(TWO_LINES, ms.Experiment(T, exact, x0=[5, 5], **keywords), [1.1, 2.1])
    source, random = DataSource(result), np.random.default_rng(0)
    return np.array([source.draw(0, random) for _ in range(count)]), exact


def test_the_spread_is_that_of_generalised_least_squares():
    t = np.linspace(0, 5, 30)
    covariance = 0.2**2 * np.exp(-np.abs(t[:, None] - t) / 1.5)
    z = 1 + 2 * t + np.linalg.cholesky(covariance) @ np.random.default_rng(0).standard_normal(30)
    data = ms.Experiment(t, z, sigma=0.2, noise=ms.Noise(correlation_time=1.5))
    result = ms.fit(LINE, data, [1], intervals=1)
    found = ms.bootstrap(result, 200)
    design = np.column_stack([t, np.ones(30)])
    error = np.sqrt(np.linalg.inv(design.T @ np.linalg.solve(covariance, design))[0, 0])
    assert found.samples.shape == (200, 1) and found.failed == 0
    assert found.stderr[0] == pytest.approx(error, rel=3 / np.sqrt(2 * 200))
    expected = stats.norm.interval(0.8, result.p[0], error)
    np.testing.assert_allclose(found.confint(0.8)[0], expected, atol=0.4 * error)


def test_errors_are_correlated_in_time_and_between_outputs():
    between = np.array([[1.0, -1.2], [-1.2, 4.0]])
    z, exact = drawn_errors(noise=ms.Noise(covariance=between, correlation_time=0.5))
    expected = np.kron(np.exp(-np.abs(T[:, None] - T) / 0.5), between)
    sizes = np.sqrt(np.outer(expected.diagonal(), expected.diagonal()))
    found = np.cov((z - exact).reshape(len(z), -1).T)
    np.testing.assert_allclose(found / sizes, expected / sizes, atol=0.07)


@pytest.mark.parametrize("kind", ["normal", "lognormal", "proportional"])
def test_each_kind_of_noise_has_its_own_size_and_missing_data_stay_missing(kind):
    z, exact = drawn_errors(noise=kind, sigma=[0.01, 0.03], last=np.nan)
    errors = {"normal": z - exact, "lognormal": np.log(z / exact), "proportional": z / exact - 1}
    expected = np.where(np.isnan(exact), np.nan, [0.01, 0.03])
    np.testing.assert_allclose(errors[kind].std(axis=0), expected, rtol=0.05)


@pytest.mark.parametrize("loss", ["student", "huber"])
def test_robust_losses_draw_from_their_own_densities(loss):
    z, exact = drawn_errors(1000, noise=ms.Noise(loss=loss), sigma=0.5)
    grid = np.linspace(-30, 30, 6001)
    mass = integrate.cumulative_trapezoid(np.exp(-special.huber(1.345, grid)), grid, initial=0)
    cdf = stats.t(4).cdf if loss == "student" else lambda r: np.interp(r, grid, mass / mass[-1])
    errors = ((z - exact) / 0.5).ravel()
    assert stats.kstest(errors, cdf).pvalue > 0.01 > stats.kstest(errors, "norm").pvalue


def test_seeds_local_and_fixed_parameters():
    data = [growth(0, r=0.7), growth(1, r=1.0)]
    result = ms.fit(LOGISTIC, data, [1, 10], local=["r"], fixed=["K"])
    first, again, other = (ms.bootstrap(result, 4, seed=seed) for seed in (1, 1, 2))
    np.testing.assert_array_equal(first.samples, again.samples)
    assert (first.samples[:, 0] != other.samples[:, 0]).all() and first.stderr[1] == 0
    np.testing.assert_allclose(first.local["r"], [[0.7, 1.0]] * 4, atol=0.15)
    assert "4 refits converged" in first.summary()


def test_an_undetermined_parameter_is_not_given_a_small_spread():
    with pytest.warns(ms.FitWarning):
        result = ms.fit(ms.Model(lambda t, x, p: [p[0] * p[1]], 1, 2), growth(), [1, 1])
    found = ms.bootstrap(result, 3)
    assert np.isinf(found.stderr).all() and np.isinf(found.confint()).all()


def test_refits_that_fail_are_counted():
    model = ms.Model(lambda t, x, p: [np.sqrt(p[0])], 1, 1)
    t = np.linspace(0, 1, 10)
    result = ms.fit(model, ms.Experiment(t, 0.02 * t, x0=[0], sigma=0.1), [0.01], max_iter=25)
    with pytest.warns(ms.FitWarning, match="did not converge"):
        found = ms.bootstrap(result, 10)
    assert 0 < found.failed == 10 - len(found.samples) < 10


def test_bad_input():
    with pytest.raises(ValueError, match="samples"):
        ms.bootstrap(ms.fit(LOGISTIC, growth(), [1, 8]), 1)
    with pytest.raises(ValueError, match="model_error"):
        ms.bootstrap(ms.fit(LOGISTIC, growth(sigma=0.3), [1, 8], model_error=0.1), 5)
    with pytest.raises(ValueError, match="must be a FitResult"):
        ms.bootstrap([1, 8], 5)
