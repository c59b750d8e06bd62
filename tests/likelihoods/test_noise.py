"""Every noise model against its likelihood, written out and maximised with SciPy."""

import numpy as np
import pytest
from core_models import (
    DECAY,
    DIRECT_SOLVERS,
    assert_agrees,
    assert_close,
    differences,
    noisy,
    scipy_fit,
)
from scipy import stats
from scipy.integrate import quad
from scipy.optimize import minimize
from scipy.special import huber

import msll_large as ms

T = np.sort(np.random.default_rng(5).uniform(0.1, 5, 40))
CHAIN = ms.Model(lambda t, x, p: [-p[0] * x[0], p[0] * x[0] - p[1] * x[1]], 2, ["a", "b"])
TRUTH, X0, START = np.array([0.9, 0.3]), [5.0, 1.0], [1.4, 0.5]
LAGS = np.abs(T[:, None] - T)
BETWEEN = np.array([[0.01, 0.012], [0.012, 0.04]])
layouts = pytest.mark.parametrize(
    "layout",
    [{"intervals": 1}, *({"intervals": 4, "solver": each} for each in DIRECT_SOLVERS)],
    ids=["single", *DIRECT_SOLVERS],
)


def curves(p):
    first, second = np.exp(-np.outer(p[:2], T))
    return np.c_[5 * first, second + 5 * p[0] * (first - second) / (p[1] - p[0])]


def fit(z, layout, **description):
    return ms.fit(CHAIN, ms.Experiment(T, z, t0=0, x0=X0, **description), START, **layout)


def correlated(covariance, seed=0):
    white = np.random.default_rng(seed).standard_normal(len(covariance))
    return (np.linalg.cholesky(covariance) @ white).reshape(len(T), -1)


def normal_density(errors, covariance):
    kept = ~np.isnan(errors.ravel())
    root = np.linalg.cholesky(covariance[np.ix_(kept, kept)])
    return (
        stats.norm.logpdf(np.linalg.solve(root, errors.ravel()[kept])).sum()
        - np.log(np.diag(root)).sum()
    )


def assert_most_likely(result, loglik, noise_start, count=80):
    """`loglik` takes the parameters, followed by those of the noise. Returns the latter."""
    assert result.success, result.message
    best = minimize(lambda q: -loglik(q), np.r_[TRUTH, noise_start], method="BFGS", jac="3-point")
    np.testing.assert_allclose((result.p - best.x[:2]) / result.stderr, 0, atol=0.02)
    assert result.loglik == pytest.approx(-best.fun, abs=2e-3)
    assert result.aic == pytest.approx(2 * len(best.x) + 2 * best.fun, abs=4e-3)
    assert result.bic == pytest.approx(np.log(count) * len(best.x) + 2 * best.fun, abs=4e-3)
    return best.x[2:]


@layouts
@pytest.mark.parametrize(
    "sigma",
    [0.1, [0.05, 0.2], np.random.default_rng(0).uniform(0.05, 0.3, (40, 2))],
    ids=["number", "per output", "per datum"],
)
def test_sigma_given(sigma, layout):
    z = noisy(curves(TRUTH), np.array(sigma))
    result = fit(z, layout, sigma=sigma)
    assert_most_likely(result, lambda q: stats.norm.logpdf(z, curves(q), sigma).sum(), [])
    assert_agrees(result, scipy_fit(lambda p: (curves(p) - z) / sigma, TRUTH, weighted=True))
    assert result.ssr == pytest.approx(np.square(z - curves(result.p)).sum(), rel=1e-4)
    np.testing.assert_array_equal(result.sigma, sigma)


@layouts
def test_one_sigma_estimated(layout):
    z = noisy(curves(TRUTH), 0.1)
    result = fit(z, layout)
    assert_most_likely(result, lambda q: stats.norm.logpdf(z, curves(q), np.exp(q[2])).sum(), [-2])
    reference = scipy_fit(lambda p: curves(p) - z, TRUTH)
    assert result.sigma == pytest.approx(np.sqrt(reference.ssr / 78), rel=1e-4)
    assert_close(result.cov, reference.cov, 1e-3)


@layouts
def test_sigma_estimated_for_each_output(layout):
    z = noisy(curves(TRUTH), np.array([0.02, 0.3]))
    result = fit(z, layout, sigma="per_output")
    logs = assert_most_likely(
        result, lambda q: stats.norm.logpdf(z, curves(q), np.exp(q[2:])).sum(), [-4, -1]
    )
    assert result.sigma == pytest.approx(np.exp(logs), rel=0.03)  # but for the degrees of freedom


@layouts
@pytest.mark.parametrize("sigma", [0.1, None])
@pytest.mark.parametrize("kind", ["lognormal", "proportional"])
def test_relative_errors(kind, sigma, layout):
    z = curves(TRUTH) * np.exp(noisy(np.zeros((40, 2)), 0.1))

    def loglik(q):
        mean, spread = curves(q), sigma or np.exp(q[2])
        if kind == "lognormal":
            return stats.lognorm.logpdf(z, spread, scale=mean).sum()
        return stats.norm.logpdf(z, mean, spread * mean).sum()

    result = fit(z, layout, sigma=sigma, noise=kind)
    assert_most_likely(result, loglik, [] if sigma else [-2])
    slopes = differences(lambda p: np.log(curves(p)).ravel(), result.p)
    information = slopes.T @ slopes * (result.sigma**-2 + 2 * (kind == "proportional"))
    assert_close(result.cov, np.linalg.inv(information), 0.01)
    assert_close(result.fitted, curves(result.p), 1e-5)


@layouts
def test_sigma_as_a_function_with_parameters_of_its_own(layout):
    model = ms.Model(CHAIN.rhs, 2, ["a", "b", "floor", "share"])
    z = noisy(curves(TRUTH), 0.03 + 0.05 * curves(TRUTH))
    data = ms.Experiment(T, z, t0=0, x0=X0, sigma=lambda t, x, p: p[2] + p[3] * x)
    result = ms.fit(model, data, [*START, 0.2, 0.2], log=["floor", "share"], **layout)
    best = minimize(
        lambda q: -stats.norm.logpdf(z, curves(q), q[2] + q[3] * curves(q)).sum(),
        [*TRUTH, 0.03, 0.05], method="Nelder-Mead", options={"xatol": 1e-7, "fatol": 1e-9},
    )  # fmt: skip
    assert result.success
    np.testing.assert_allclose((result.p - best.x) / result.stderr, 0, atol=0.02)
    assert result.aic == pytest.approx(8 + 2 * best.fun, abs=4e-3)


def huber_density(r):
    mass = quad(lambda s: np.exp(-huber(1.345, s)), -40, 40, points=[-1.345, 1.345])[0]
    return -huber(1.345, r) - np.log(mass)


@layouts
@pytest.mark.parametrize("sigma", [0.1, None])
@pytest.mark.parametrize("loss", ["huber", "student"])
def test_robust_losses_resist_outliers(loss, sigma, layout):
    z = noisy(curves(TRUTH), 0.1)
    z[[3, 8, 9, 20], [0, 0, 1, 1]] += 5
    density = huber_density if loss == "huber" else stats.t(4).logpdf

    def loglik(q):
        spread = sigma or np.exp(q[2])
        return (density((z - curves(q)) / spread) - np.log(spread)).sum()

    result = fit(z, layout, sigma=sigma, noise=ms.Noise(loss=loss))
    assert_most_likely(result, loglik, [] if sigma else [-2])
    assert (np.abs(result.p - TRUTH) < 3 * result.stderr).all()


@layouts
@pytest.mark.parametrize("missing", [False, True])
@pytest.mark.parametrize(
    ("description", "covariance"),
    [
        ({"noise": ms.Noise(covariance=BETWEEN)}, np.kron(np.eye(40), BETWEEN)),
        (
            {"noise": ms.Noise(correlation_time=0.5), "sigma": [0.1, 0.2]},
            np.kron(np.exp(-LAGS / 0.5), np.diag([0.01, 0.04])),
        ),
        (
            {"noise": ms.Noise(covariance=BETWEEN, correlation_time=0.5)},
            np.kron(np.exp(-LAGS / 0.5), BETWEEN),
        ),
    ],
    ids=["outputs", "time", "both"],
)
def test_correlated_errors_give_generalized_least_squares(description, covariance, missing, layout):
    z, noise = curves(TRUTH) + correlated(covariance), description["noise"]
    if missing:
        z[7] = np.nan
        if noise.covariance is None or noise.correlation_time is None:
            z[[0, 11, 12], [0, 1, 0]] = np.nan
    kept = ~np.isnan(z.ravel())
    whiten = np.linalg.inv(np.linalg.cholesky(covariance[np.ix_(kept, kept)]))
    reference = scipy_fit(lambda p: whiten @ (curves(p) - z).ravel()[kept], TRUTH, weighted=True)
    result = fit(z, layout, **description)
    assert_agrees(result, reference)
    assert_most_likely(result, lambda q: normal_density(z - curves(q), covariance), [], kept.sum())


@layouts
@pytest.mark.parametrize("missing", [False, True])
def test_covariance_between_outputs_estimated(missing, layout):
    z = curves(TRUTH) + correlated(np.kron(np.eye(40), BETWEEN))
    if missing:
        z[[0, 11, 12, 30], [0, 1, 0, 1]] = np.nan

    def between(q):
        root = np.array([[np.exp(q[0]), 0], [q[1], np.exp(q[2])]])
        return root @ root.T

    def loglik(q):
        return normal_density(z - curves(q), np.kron(np.eye(40), between(q[2:])))

    result = fit(z, layout, noise=ms.Noise(covariance="estimate"))
    found = assert_most_likely(result, loglik, [-2.3, 0.1, -2], np.isfinite(z).sum())
    assert_close(result.noise[0]["covariance"], between(found), 0.04)


@layouts
@pytest.mark.parametrize("sigma", [0.1, None, "per_output"])
def test_correlation_time_estimated(sigma, layout):
    z = curves(TRUTH) + correlated(np.kron(np.exp(-LAGS / 0.3), 0.01 * np.eye(2)))
    scales = {0.1: [], None: [-2.3], "per_output": [-2.3, -2.3]}[sigma]

    def loglik(q):
        variances = np.exp(2 * q[3:]) if scales else 0.01
        covariance = np.kron(np.exp(-LAGS / np.exp(q[2])), variances * np.eye(2))
        return normal_density(z - curves(q), covariance)

    result = fit(z, layout, sigma=sigma, noise=ms.Noise(correlation_time="estimate"))
    found = assert_most_likely(result, loglik, [-1.2, *scales])
    assert result.noise[0]["correlation_time"] == pytest.approx(np.exp(found[0]), rel=0.01)


def test_intervals_are_wider_where_the_correlation_time_is_estimated(tmp_path):
    z = curves(TRUTH) + correlated(np.kron(np.exp(-LAGS / 0.3), 0.01 * np.eye(2)))
    estimated = fit(z, {}, noise=ms.Noise(correlation_time="estimate"))
    given = fit(z, {}, noise=ms.Noise(correlation_time=estimated.noise[0]["correlation_time"]))
    np.testing.assert_allclose(estimated.stderr, given.stderr, rtol=1e-3)
    assert (np.diff(estimated.confint()) > 1.03 * np.diff(given.confint())).all()
    estimated.save(tmp_path / "fit.msll")
    np.testing.assert_array_equal(ms.load(tmp_path / "fit.msll").confint(), estimated.confint())


def test_correlated_lognormal_errors_on_unsorted_times():
    covariance = np.kron(np.exp(-LAGS / 0.5), 0.01 * np.eye(2))
    z, order = (
        curves(TRUTH) * np.exp(correlated(covariance)),
        np.random.default_rng(0).permutation(40),
    )
    noise = ms.Noise("lognormal", correlation_time=0.5)
    result = ms.fit(
        CHAIN, ms.Experiment(T[order], z[order], t0=0, x0=X0, sigma=0.1, noise=noise), START
    )
    assert_most_likely(
        result, lambda q: normal_density(np.log(z / curves(q)), covariance) - np.log(z).sum(), []
    )


def test_experiments_with_different_noise_models():
    plain, relative = noisy(curves(TRUTH), 0.1), curves(TRUTH) * noisy(np.ones((40, 2)), 0.05, 1)
    data = [
        ms.Experiment(T, plain, t0=0, x0=X0),
        ms.Experiment(T, relative, t0=0, x0=X0, noise="lognormal"),
    ]

    def loglik(q):
        first = stats.norm.logpdf(plain, curves(q), np.exp(q[2]))
        return (first + stats.lognorm.logpdf(relative, np.exp(q[3]), scale=curves(q))).sum()

    assert_most_likely(ms.fit(CHAIN, data, START), loglik, [-2.3, -3], 160)


def test_lognormal_noise_survives_a_start_that_predicts_zero():
    model = ms.Model(lambda t, x, p: p[0] - p[1] * x, 1, 2)
    z = 2 * -np.expm1(-0.5 * T) * np.exp(noisy(0 * T, 0.05))
    result = ms.fit(model, ms.Experiment(T, z, t0=0, x0=[0], noise="lognormal"), [1e-9, 1.0])
    reference = scipy_fit(lambda p: np.log(p[0] / p[1] * -np.expm1(-p[1] * T) / z), [1, 0.5])
    assert_agrees(result, reference)


@pytest.mark.filterwarnings("ignore::msll_large.FitWarning")
def test_intervals_cover_under_correlated_noise_where_naive_ones_do_not():
    t = np.linspace(0, 5, 150)
    root = np.linalg.cholesky(0.05**2 * np.exp(-np.abs(t[:, None] - t) / 0.2))
    noises = [ms.Noise(correlation_time=0.2), ms.Noise(correlation_time="estimate"), None]
    covered = np.zeros(3)
    for seed in range(200):
        z = 2 * np.exp(-0.5 * t) + root @ noisy(0 * t, 1.0, seed)
        for i, noise in enumerate(noises):
            lower, upper = ms.fit(DECAY, ms.Experiment(t, z, noise=noise), [0.6]).confint()[0]
            covered[i] += (lower < 0.5 < upper) / 200
    assert 0.91 <= covered[0] <= 0.98
    assert 0.92 <= covered[1] <= 0.98
    assert covered[2] < 0.7
