"""Whole integrations and fits of models whose Jacobian is known by its products."""

import numpy as np
import pytest
import scipy.linalg
from core_models import (
    assert_agrees,
    assert_close,
    assert_matches_scipy,
    noisy,
    opaque,
    path,
    scipy_fit,
)
from trace_checks import P, assert_means_the_same, generic_state, is_operator, traced

import msll_large as ms
from msll_large.model import _staged

N = 128
ANGLES, WAVES = 2 * np.pi * np.arange(N) / N, np.arange(N // 2 + 1)
FIELD = np.sin(ANGLES) + 0.3 * np.cos(3 * ANGLES)


def mean_field(t, x, p):
    order = np.exp(1j * x).mean()
    return p[0] * FIELD + p[1] * abs(order) * np.sin(np.angle(order) - x) + np.sin(3 * t)


def burgers(t, u, p):
    return np.fft.irfft(-p[0] * WAVES**2 * np.fft.rfft(u) - p[1] * 1j * WAVES * np.fft.rfft(u * u))


def limited(t, c, p):
    jump = np.diff(np.concatenate([[1.0, 1.0], c, c[-1:]]))
    ratio = (jump[:-1] + 1e-10) / (jump[1:] + 1e-10)
    face = np.r_[1.0, c] + 0.5 * (ratio + abs(ratio)) / (1 + abs(ratio)) * jump[1:]
    return -p[0] * N / 2 * np.diff(face) - p[1] * c * c


@pytest.mark.parametrize("hide", [False, True])
def test_a_mild_problem_takes_explicit_steps_and_no_products(hide):
    model = ms.Model(opaque(mean_field) if hide else mean_field, N, 2)
    paths = {"directional differences" if hide else "compiled"}
    stats = assert_matches_scipy(model, FIELD, paths, by="p").stats
    assert stats["stiff_steps"] == stats["products"] == 0


@pytest.mark.parametrize("options", [{}, {"scheme": "exprb43"}, {"backend": "van_loan"}])
def test_a_stiff_spectral_model(options):
    model = ms.Model(burgers, N, 2)
    found = assert_matches_scipy(model, FIELD, {"compiled"}, p=(0.1, 0.5), by="p", **options)
    assert found.stats["stiff_steps"] > 0


def test_a_very_stiff_dense_model_comes_to_form_its_jacobian():
    basis = np.linalg.qr(np.random.default_rng(0).standard_normal((64, 64)))[0]
    matrix = -(basis * np.logspace(0, 7, 64)) @ basis.T
    model = ms.Model(lambda t, x, p: p[0] * matrix @ x, 64, 1)
    found = ms.simulate(model, [0.5, 1.0], FIELD[:64], [1.0], t0=0, sensitivities="p")
    end = scipy.linalg.expm(matrix) @ FIELD[:64]
    assert_close(found.x[-1], end, 1e-6)
    assert_close(found.dx_dp[-1, :, 0], matrix @ end, 1e-4)
    assert found.backend == "van_loan"


def test_a_fit_of_a_mean_field():
    t, sensors = np.linspace(0.1, 3, 40), np.arange(0, N, 16)
    z = noisy(path(mean_field, t, FIELD, P)[:, sensors], 0.01)
    data = ms.Experiment(t, z, t0=0, x0=FIELD)
    result = ms.fit(ms.Model(mean_field, N, 2, observe=sensors), data, [1, 1])
    reference = scipy_fit(lambda p: path(mean_field, t, FIELD, p)[:, sensors] - z, P)
    assert_agrees(result, reference, within=0.1)


def test_the_secants_of_a_limiter_are_its_derivatives_where_it_is_smooth():
    function, x = traced(limited, N), np.linspace(0.9, 0.1, N) ** 2 + 1e-4 * generic_state(N)
    assert is_operator(function)
    assert_means_the_same(function, limited, 0.0, x)


def test_a_limiter_costs_its_sensitivities_about_what_it_costs_the_state():
    model, t, start = ms.Model(limited, N, 2), [0.5, 1.0], np.zeros(N)
    alone = ms.simulate(model, t, start, P, t0=0, rtol=1e-5)
    found = ms.simulate(model, t, start, P, t0=0, rtol=1e-5, sensitivities="p")
    assert found.stats["steps"] < 4 * alone.stats["steps"]
    for j, move in enumerate(1e-3 * np.eye(2)):
        up, down = (path(limited, t, start, P + sign * move, tol=1e-8) for sign in (1, -1))
        assert_close(found.dx_dp[..., j], (up - down) / 2e-3, 0.01)


@pytest.mark.parametrize(
    "rhs",
    [
        mean_field,
        lambda t, u, p: 0.1 * burgers(t, u, p),
        lambda t, x, p: p[0] * np.convolve(x, x)[:N] / N - p[1] * x,
    ],
    ids=["mild", "stiff", "bilinear"],
)
def test_the_matrix_free_solver_needs_no_entries(rhs, monkeypatch):
    monkeypatch.setattr(_staged, "MAX_DENSE_ENTRIES", 0)
    t, sensors = np.linspace(0.1, 1, 10), np.arange(0, N, 8)
    z = noisy(path(rhs, t, FIELD, P, tol=1e-8)[:, sensors], 0.01)
    data = ms.Experiment(t, z, t0=0, x0=FIELD)
    result = ms.fit(ms.Model(rhs, N, 2, observe=sensors), data, [1, 1], solver="matrix_free")
    reference = scipy_fit(lambda p: path(rhs, t, FIELD, p, tol=1e-9)[:, sensors] - z, P)
    assert_agrees(result, reference, within=0.1)
