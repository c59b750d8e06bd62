"""Samples that steps pass over, and the last step of a fit, which is not integrated."""

import numpy as np
import pytest
from core_models import (
    LOTKA,
    LOTKA_P,
    LOTKA_START,
    LOTKA_X0,
    assert_agrees,
    lotka_data,
    lotka_volterra,
    noisy,
    path,
    scipy_fit,
)
from scipy.special import erf

import msll_large as ms
from benchmarks import ours, workloads

LOGISTIC = ms.Model(lambda t, x, p: p[0] * x * (1 - x / p[1]), 1, ["r", "K"])


def logistic(t, r, capacity, start):
    return capacity / (1 + (capacity / start - 1) * np.exp(-r * t))


@pytest.mark.parametrize("backend", ["van_loan", "krylov", "rational"])
@pytest.mark.parametrize("intervals", [1, 7])
def test_a_fit_to_thousands_of_samples_takes_few_steps(intervals, backend):
    t, z = lotka_data(3000)
    result = ms.fit(LOTKA, ms.Experiment(t, z), LOTKA_START, intervals=intervals, backend=backend)
    reference = scipy_fit(
        lambda q: path(lotka_volterra, t, q[4:], q[:4]) - z, np.r_[LOTKA_P, LOTKA_X0]
    )
    assert_agrees(result, reference)
    assert result.stats["steps"] < len(t) / 10 * result.stats["sweeps"]


@pytest.mark.parametrize("rtol", [1e-4, 1e-7, 1e-10])
def test_values_between_steps_follow_the_tolerance(rtol):
    t = np.sort(np.random.default_rng(0).uniform(0, 12, 4000))
    data = ms.Experiment(t, noisy(logistic(t, 0.9, 10, 0.2), 0.1), t0=0, x0=[0.2])
    result = ms.fit(LOGISTIC, data, [1, 9], rtol=rtol, intervals=1)
    assert result.stats["steps"] < len(t) / 4 * result.stats["sweeps"]
    np.testing.assert_allclose(result.predict(t), logistic(t, *result.p, 0.2), rtol=10 * rtol)


def test_no_step_passes_a_dose_between_close_samples():
    t, dosed = np.linspace(0, 4, 801), 1.7321

    def curve(q):
        return np.exp(-q[0] * t) + q[1] * np.exp(-q[0] * (t - dosed)) * (t > dosed)

    model = ms.Model(lambda t, x, p: -p[0] * x, ["y"], ["k", "dose"])
    z = noisy(curve([0.7, 2.0]), 0.02)
    data = ms.Experiment(t, z, x0=[1], doses=[(dosed, "y", "dose")])
    assert_agrees(
        ms.fit(model, data, [1, 1], intervals=3), scipy_fit(lambda q: curve(q) - z, [0.7, 2])
    )


def test_close_samples_keep_the_steps_from_missing_an_undeclared_pulse():
    t, width = np.linspace(0, 10, 2001), 0.01
    model = ms.Model(lambda t, x, p: [p[0] * np.exp(-(((t - 4.321) / width) ** 2))], 1, 1)
    rise = width * np.sqrt(np.pi) / 2 * (1 + erf((t - 4.321) / width))
    z = noisy(1 + 50 * rise, 0.01)
    result = ms.fit(model, ms.Experiment(t, z, x0=[1]), [10], intervals=1)
    assert_agrees(result, scipy_fit(lambda q: 1 + q[0] * rise - z, [50]))


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("name", ["henon_heiles", "fitzhugh_nagumo", "rikitake"])
def test_the_reported_trajectory_solves_the_model(name, seed):
    w = getattr(workloads, name)(seed)
    result, errors = ours.fit(w, intervals=w.intervals), []
    edges = np.append(result.node_times, np.inf)
    for k, node in enumerate(result.nodes):
        inside = (w.t >= edges[k]) & (w.t < edges[k + 1])
        times = np.append(w.t[inside], min(edges[k + 1], w.t[-1] + 0.1))
        states = path(w.rhs, times, node, result.p, t0=edges[k])
        errors.append(states[:-1, w.observed] - w.z[inside])
        np.testing.assert_allclose(states[:-1, w.observed], result.fitted[inside], atol=2e-5)
        if k + 1 < len(result.nodes):
            np.testing.assert_allclose(states[-1], result.nodes[k + 1], atol=2e-5)
    assert result.ssr == pytest.approx(np.square(np.concatenate(errors)).sum(), rel=1e-5)
