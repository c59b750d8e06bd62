"""The matrix-free solver against the direct ones, which share nothing of its linear algebra."""

import numpy as np
import pytest
from scipy.integrate import solve_ivp

import msll_large as ms
from benchmarks import fields, ours, workloads


def assert_same_fit(found, direct, errors=True):
    assert found.success and direct.success
    assert found.solver == "matrix_free" != direct.solver
    assert np.all(np.abs(found.p - direct.p) <= 0.02 * direct.stderr)
    assert found.loglik == pytest.approx(direct.loglik, abs=0.01)
    if errors:
        np.testing.assert_allclose(found.stderr, direct.stderr, rtol=0.01)


@pytest.mark.parametrize("options", [{}, {"model_error": 0.03}, {"intervals": 1}], ids=str)
def test_an_unknown_initial_field(options):
    w = workloads.lorenz96(12, end=1 if "intervals" not in options else 0.4)
    found, direct = ours.fit(w, solver="matrix_free", **options), ours.fit(w, **options)
    assert_same_fit(found, direct)
    assert np.all(np.abs(found.x0 - direct.x0) <= 0.02 * direct.x0_stderr)


@pytest.mark.parametrize("solver", ["condensed", "sparse", "matrix_free"])
def test_model_error_means_the_same_to_every_solver(solver):
    w = workloads.lorenz96(12, end=1)
    found, qr = (ours.fit(w, solver=each, model_error=0.03) for each in (solver, "block_qr"))
    assert found.success
    assert 1e-3 < qr.max_gap < 0.1
    np.testing.assert_allclose(found.gaps, qr.gaps, atol=0.02 * qr.max_gap)


@pytest.mark.parametrize("backend", ["van_loan", "krylov", "rational"])
def test_a_field_of_parameters_under_a_prior(backend):
    w = fields.diffusion_field(5)
    found, direct = ours.fit(w, solver="matrix_free", backend=backend), ours.fit(w)
    assert_same_fit(found, direct, errors=False)
    assert np.isnan(found.stderr).all()
    np.testing.assert_allclose(
        found.standard_errors(["p3", "p17"]), direct.stderr[[3, 17]], rtol=0.01
    )


def test_a_thousand_unknown_states_choose_it():
    w = workloads.lorenz96(1000, end=0.4)
    found = ours.fit(w)
    assert found.success and found.solver == "matrix_free"
    assert np.all(np.abs(found.p - w.p_true) < 4 * found.stderr)
    assert np.std(found.x0 - w.x0_true) < 0.7 * w.sigma


def two_compartments(t, x, p):
    return [-p[0] * x[0] + p[3], p[0] * x[0] - p[1] * x[1] / (1 + x[1])]


@pytest.mark.parametrize(
    "noise",
    [
        {"noise": "lognormal"},
        {"noise": "proportional"},
        {"noise": ms.Noise(covariance="estimate")},
        {"noise": ms.Noise(correlation_time=0.3)},
        {"noise": ms.Noise(loss="student")},
        {"sigma": lambda t, x, p: 0.03 * p[2] * (1 + x)},
    ],
    ids=["lognormal", "proportional", "covariance", "ar1", "student", "function"],
)
def test_doses_signals_and_noise_models(noise):
    """Two experiments with a local, a logarithmic and a dosed parameter, and x0 partly free."""
    random, t = np.random.default_rng(0), np.linspace(0.2, 6, 30)
    model = ms.Model(two_compartments, ["a", "b"], ["ka", "ke", "dose", "u"])
    infusion, data = ms.Signal([0, 6], [0.1, 0.4], "linear"), []
    for ke in 0.6, 0.9:

        def rhs(t, x, ke=ke):
            return two_compartments(t, x, [1.2, ke, 1.0, 0.1 + 0.05 * t])

        options = {"dense_output": True, "rtol": 1e-10, "atol": 1e-12}
        before = solve_ivp(rhs, (0, 2.5), [1, 0.5], **options).sol
        after = solve_ivp(rhs, (2.5, 6), before(2.5) + np.array([1, 0]), **options).sol
        clean = np.where(t < 2.5, before(t), after(t)).T
        z = clean * np.exp(0.05 * random.standard_normal(clean.shape))
        inputs = {"conditions": {"u": infusion}, "doses": [(2.5, "a", "dose")]}
        data.append(ms.Experiment(t, z, t0=0, x0=[1, np.nan], **inputs, **noise))
    start, options = {"ka": 1, "ke": 0.7, "dose": 0.8}, {"local": ["ke"], "log": ["ka"]}
    found = ms.fit(model, data, start, solver="matrix_free", intervals=3, **options)
    assert_same_fit(found, ms.fit(model, data, start, **options))


def test_an_active_bound_and_a_prior_on_x0():
    w = workloads.lorenz96(8, end=1)
    model = ms.Model(w.rhs, 8, 3, observe=range(0, 8, 2))
    data = ms.Experiment(w.t, w.z[:, ::2], sigma=0.3, x0_prior=(w.x0_true + 0.2, 0.5))
    fits = [
        ms.fit(model, data, [6, 0.9, 1.1], bounds={"p0": (0, 7)}, solver=solver)
        for solver in ("matrix_free", "block_qr")
    ]
    assert_same_fit(*fits)
    assert fits[0].at_bound == ("p0",)
