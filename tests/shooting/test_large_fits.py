"""Features of `fit` on a model large enough for the Krylov path, against its eigenvectors."""

import dataclasses

import numpy as np
import pytest
from core_models import assert_agrees, assert_close, differences, laplacian, noisy, path, scipy_fit

import msll_large as ms
from benchmarks import ours, workloads

SIZE, T = 220, np.linspace(0.2, 4, 12)
DIFFUSION, SENSORS = 50 * laplacian(SIZE), np.arange(5, SIZE, 15)
RATES, MODES = np.linalg.eigh(DIFFUSION.toarray())
CELLS, P = np.arange(SIZE), np.array([1.0, 0.3])
X0 = 1 + 4 * np.exp(-(((CELLS - 80) / 12) ** 2)) + np.cos(CELLS / 5) / 2
intervals = pytest.mark.parametrize("intervals", ["auto", 1, 4])


def rhs(t, x, p):
    return p[0] * (DIFFUSION @ x) - p[1] * x


MODEL = ms.Model(rhs, SIZE, ["D", "k"], observe=SENSORS)


def field(p, x0=X0, t=T):
    return (np.exp(np.outer(t, p[0] * RATES - p[1])) * (x0 @ MODES)) @ MODES.T


def sensed(p, x0=X0):
    return field(p, x0)[:, SENSORS]


Z = noisy(sensed(P), 0.02)


@intervals
def test_x0_as_a_function_and_a_nonlinear_observation(intervals):
    def x0(p):
        return 1 + 4 * np.exp(-(((CELLS - p[2]) / 12) ** 2))

    def observe(t, x, p):
        return np.r_[p[3] * np.log(x[SENSORS]), np.mean(x**2) + t]

    def outputs(p):
        return np.array([observe(t, x, p) for t, x in zip(T, field(p, x0(p)), strict=True)])

    truth = np.r_[P, 80, 2]
    z = noisy(outputs(truth), 0.02)
    model, data = ms.Model(rhs, SIZE, 4, observe=observe), ms.Experiment(T, z, t0=0, x0=x0)
    result = ms.fit(model, data, [1.5, 0.2, 85, 1], intervals=intervals)
    reference = scipy_fit(lambda p: outputs(p) - z, truth)
    assert_agrees(result, reference, within=0.1)
    slopes = differences(lambda p: field(p, x0(p), [1.1])[0], reference.estimate)
    lower, upper = result.band([1.1], 0.682689, states=True)
    assert_close((upper - lower)[0] / 2, np.sqrt(np.diag(slopes @ reference.cov @ slopes.T)), 0.02)


@intervals
def test_a_few_unknown_initial_states(intervals):
    unknown = [20, 80, 141]

    def completed(values):
        x0 = X0.copy()
        x0[unknown] = values
        return x0

    data = ms.Experiment(T, Z, t0=0, x0=completed(np.nan))
    result = ms.fit(MODEL, data, [1.5, 0.2], intervals=intervals)
    reference = scipy_fit(lambda q: sensed(q, completed(q[2:])) - Z, np.r_[P, X0[unknown]])
    both = np.r_[result.p, result.x0[unknown]], np.r_[result.stderr, result.x0_stderr[unknown]]
    assert_agrees(result, reference, *both, within=0.1)


@pytest.mark.parametrize("solver", ["auto", "condensed", "block_qr"])
def test_an_unknown_initial_field_with_a_prior(solver):
    def residuals(q):
        return np.r_[(sensed(q, q[2:]) - Z).ravel() / 0.02, (q[2:] - X0) / 0.1]

    data = ms.Experiment(T, Z, t0=0, sigma=0.02, x0_prior=(X0, 0.1))
    result = ms.fit(MODEL, data, [1.5, 0.2], solver=solver, intervals=2)
    assert_agrees(result, scipy_fit(residuals, np.r_[P, X0], weighted=True), within=0.1)


@intervals
@pytest.mark.parametrize(
    "description",
    [
        {"noise": "lognormal"},
        {"noise": "proportional"},
        {"sigma": "per_output"},
        {"noise": ms.Noise(loss="student")},
        {"noise": ms.Noise(correlation_time="estimate")},
    ],
    ids=["lognormal", "proportional", "per output", "student", "correlated"],
)
def test_noise_models_agree_with_the_same_fit_of_a_small_model(description, intervals):
    """The field is a sum of three modes, whose amplitudes make a model of three states."""
    modes, rates = MODES[:, [-1, -8, -12]], RATES[[-1, -8, -12]]
    amplitudes = np.array([40 * np.sign(modes[0, 0]), 5, 5])
    small = ms.Model(lambda t, x, p: (p[0] * rates - p[1]) * x, 3, 2, observe=modes[SENSORS])
    z = noisy(sensed(P, modes @ amplitudes), 0.02)
    expected = ms.fit(small, ms.Experiment(T, z, t0=0, x0=amplitudes, **description), P)
    data = ms.Experiment(T, z, t0=0, x0=modes @ amplitudes, **description)
    result = ms.fit(MODEL, data, [1.5, 0.2], backend="krylov", intervals=intervals)
    assert result.success
    np.testing.assert_allclose((result.p - expected.p) / expected.stderr, 0, atol=0.1)
    assert result.stderr == pytest.approx(expected.stderr, rel=0.02)
    assert result.loglik == pytest.approx(expected.loglik, abs=0.1)


@intervals
def test_an_undetermined_product_and_an_active_bound(intervals):
    model = ms.Model(lambda t, x, p: rhs(t, x, [p[0] * p[1], p[2]]), SIZE, 3, observe=SENSORS)
    data, bounds = ms.Experiment(T, Z, t0=0, x0=X0), {"p2": (0, 0.299)}
    with pytest.warns(ms.FitWarning, match="do not determine"):
        result = ms.fit(model, data, [1.5, 1.2, 0.2], bounds=bounds, intervals=intervals)
    reference = scipy_fit(lambda p: sensed([p[0], 0.299]) - Z, [1.0])
    assert result.stderr.tolist() == [np.inf, np.inf, 0]
    assert result.p[:2].prod() == pytest.approx(
        reference.estimate[0], abs=0.1 * reference.stderr[0]
    )


@intervals
@pytest.mark.parametrize("sigma", [0.0, 1e-5])
def test_precise_data_tighten_the_integration(sigma, intervals):
    z = noisy(sensed(P), sigma)
    result = ms.fit(MODEL, ms.Experiment(T, z, t0=0, x0=X0), [1.5, 0.2], intervals=intervals)
    if sigma:
        assert_agrees(result, scipy_fit(lambda p: sensed(p) - z, P), within=0.2)
    assert result.success
    assert result.p == pytest.approx(P, rel=1e-4)


@intervals
def test_starts_at_zero_and_forty_parameters(intervals):
    zones = CELLS * 40 // SIZE
    model = ms.Model(lambda t, x, p: DIFFUSION @ x / 10 - x + p[zones], SIZE, 40)
    gains = (-np.expm1(np.outer(T, RATES / 10 - 1)) / (1 - RATES / 10))[:, :, None]
    design = (MODES @ (gains * (MODES.T @ np.eye(40)[zones]))).reshape(-1, 40)
    truth = np.cos(np.arange(40))
    z = noisy(design @ truth, 0.01)
    data = ms.Experiment(T, z.reshape(len(T), SIZE), t0=0, x0=np.zeros(SIZE))
    result = ms.fit(model, data, np.zeros(40), intervals=intervals)
    assert_agrees(result, scipy_fit(lambda p: design @ p - z, truth), within=0.1)


@pytest.mark.parametrize("factors", [[0.7, 1.3, 0.5, 2], [1.5, 0.7, 2, 0.5]], ids=str)
def test_a_start_out_of_phase_is_mended_on_the_opening_of_the_record(factors):
    w = workloads.brusselator(12)
    result = ours.fit(dataclasses.replace(w, p_start=w.p_true * factors))
    assert result.success and result.iterations <= 5
    assert np.all(np.abs(result.p - w.p_true) < 4 * result.stderr)


def test_a_start_that_fits_the_whole_record_better_than_the_opening_does_is_kept():
    w = workloads.brusselator(12)
    other = path(w.rhs, w.t[:8], w.x0_true, w.p_true * [1.1, 0.9, 1, 1], tol=1e-7)[:, w.observed]
    misleading = dataclasses.replace(w, z=np.vstack([other, w.z[8:]]), p_start=w.p_true)
    for each in dataclasses.replace(w, p_start=w.p_true), misleading:
        np.testing.assert_array_equal(ours.fit(each, max_iter=1).history[0]["p"], w.p_true)


def test_the_opening_takes_unsorted_times_gaps_and_a_sigma_for_each_datum():
    w = workloads.brusselator(12)
    random = np.random.default_rng(0)
    order, sigma = random.permutation(len(w.t)), random.uniform(0.04, 0.06, w.z.shape)
    z = np.where(random.random(w.z.shape) < 0.2, np.nan, w.z)
    data = ms.Experiment(w.t[order], z[order], t0=0, x0=w.x0_true, sigma=sigma[order])
    result = ms.fit(ours.model_of(w), data, w.p_start, log=["p2", "p3"])
    assert result.success and result.iterations <= 5
    assert np.all(np.abs(result.p - w.p_true) < 4 * result.stderr)
