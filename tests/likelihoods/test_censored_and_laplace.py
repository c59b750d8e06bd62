"""Censored values and Laplace noise, against likelihoods that SciPy maximises directly."""

import functools

import numpy as np
import pytest
from direct_likelihoods import (
    DOSE,
    DRUG,
    HOURS,
    ORAL,
    assert_is_maximum,
    curvature_errors,
    layouts,
    maximum,
    options,
    oral,
)
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats
from scipy.integrate import quad
from scipy.optimize import linprog

import msll_large as ms
from msll_large.likelihoods._losses import LOSSES

START, LOW, HIGH = [2.0, 0.15, 12.0], 0.15, 3.0
LAWS = {"squared": stats.norm, "student": stats.t(4), "laplace": stats.laplace}


def deviations(kind, z, mean, sigma):
    """The standardised errors, and the log of their slope by z."""
    if kind == "lognormal":
        return np.log(z / mean) / sigma, -np.log(sigma * z)
    sigma = sigma * mean if kind == "proportional" else sigma
    return (z - mean) / sigma, -np.log(sigma)


@functools.cache
def reference(kind, loss, is_censored):
    law, mean = LAWS[loss], oral(DRUG)
    errors = 0.1 * law.rvs(size=len(HOURS), random_state=3)
    z = {"normal": mean + errors, "lognormal": mean * np.exp(errors)}.get(kind, mean * (1 + errors))
    sides = (1 * (z > HIGH) - (z < LOW)) * is_censored
    z = np.clip(z, LOW, HIGH) if is_censored else z

    def loglik(p):
        r, stretch = deviations(kind, z, oral(p), p[3])
        return np.where(sides, law.logcdf(-sides * r), law.logpdf(r) + stretch).sum()

    data = ms.Experiment(HOURS, z, t0=0, x0=DOSE, noise=ms.Noise(kind, loss=loss), censored=sides)
    return data, loglik, maximum(loglik, np.r_[DRUG, 0.1], 4 if loss == "laplace" else 1)


@layouts
@pytest.mark.parametrize("kind", ["normal", "lognormal", "proportional"])
def test_censored_data_reach_the_maximum(kind, layout):
    data, loglik, (best, value) = reference(kind, "squared", True)
    result = ms.fit(ORAL, data, START, **options(layout, 24))
    assert_is_maximum(result, best, value)
    unbiased = np.sqrt(1 + 3 / result.dof)
    assert result.sigma == pytest.approx(best[3] * unbiased, rel=0.01)
    assert result.stderr == pytest.approx(curvature_errors(loglik, best)[:3] * unbiased, rel=0.12)


@pytest.mark.parametrize("loss", ["student", "laplace"])
def test_censoring_with_a_robust_loss(loss):
    data, _, (best, value) = reference("lognormal", loss, True)
    result = ms.fit(ORAL, data, START)
    # The top of a piecewise linear likelihood can be almost flat, so it is known by its height.
    assert result.success
    assert result.loglik == pytest.approx(value, abs=2e-4)
    assert (np.abs(result.p - best[:3]) < 0.1 * result.stderr).all()


@pytest.mark.parametrize("solver", ["auto", "matrix_free"])
@pytest.mark.parametrize("kind", ["lognormal", "proportional"])
def test_a_sample_before_the_dose_is_surely_under_the_limit(kind, solver):
    data, _, (best, value) = reference(kind, "squared", True)
    longer = ms.Experiment(
        np.r_[0, HOURS], np.r_[LOW, data.z], x0=DOSE, noise=kind, censored=np.r_[-1, data.censored]
    )
    assert_is_maximum(ms.fit(ORAL, longer, START, solver=solver), best, value)


def test_a_zero_before_the_dose_says_nothing_under_proportional_noise():
    data, _, (best, value) = reference("proportional", "squared", False)
    longer = ms.Experiment(np.r_[0, HOURS], np.r_[0, data.z], x0=DOSE, noise="proportional")
    assert_is_maximum(ms.fit(ORAL, longer, START), best, value)


def test_limits_alone_do_not_tell_sigma():
    sides = np.where(oral(DRUG) < 1, -1, 1)
    with pytest.warns(ms.FitWarning, match="all of its data are censored"):
        ms.fit(ORAL, ms.Experiment(HOURS, np.ones(len(HOURS)), t0=0, x0=DOSE, censored=sides), DRUG)


def test_each_output_has_its_own_scale_and_its_own_limits():
    model = ms.Model(lambda t, x, p: -p[0] * x, ["a", "b"], 1)
    t, sigmas = np.linspace(0, 4, 20), np.array([0.05, 0.4])
    z = np.outer(np.exp(-t), [2, 5]) + np.random.default_rng(1).normal(0, sigmas, (20, 2))
    below = z < [-np.inf, 0.5]
    z[below] = 0.5

    def loglik(p):
        law = stats.norm(np.outer(np.exp(-p[0] * t), [2, 5]), p[1:])
        return np.where(below, law.logcdf(z), law.logpdf(z)).sum()

    data = ms.Experiment(
        t, {"b": z[:, 1], "a": z[:, 0]}, x0=[2, 5], sigma="per_output",
        censored={"b": -1 * below[:, 1]},
    )  # fmt: skip
    assert_is_maximum(ms.fit(model, data, [0.5]), *maximum(loglik, np.r_[1, sigmas]))


@given(loss=st.sampled_from(sorted(LOSSES)), r=st.floats(-8, 8))
def test_a_tail_is_the_integral_of_its_density(loss, r):
    def density(x):
        return np.exp(-0.5 * LOSSES[loss].value(np.array(x))) / LOSSES[loss].mass

    mass = quad(density, -np.inf, min(r, 0), epsabs=0)[0] + quad(density, 0, max(r, 0))[0]
    with np.errstate(all="ignore"):
        logs, hazard = LOSSES[loss].tail(np.array([r]))
    assert logs[0] == pytest.approx(np.log(mass), abs=1e-6)
    assert hazard[0] == pytest.approx(density(r) / mass, rel=1e-5)


@layouts
@pytest.mark.parametrize("kind", ["normal", "lognormal", "proportional"])
def test_laplace_noise_reaches_the_maximum(kind, layout):
    data, _, (best, value) = reference(kind, "laplace", False)
    assert_is_maximum(ms.fit(ORAL, data, START, **options(layout, 24)), best, value)


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("sigma", [None, 0.3, 100.0])
def test_laplace_noise_finds_the_vertex_of_the_linear_programme(sigma, seed):
    model = ms.Model(lambda t, x, p: [p[0] + p[1] * np.cos(t) + p[2] * np.sin(t)], 1, 3)
    t = np.linspace(0, 9, 41)
    design = np.c_[t, np.sin(t), 1 - np.cos(t), np.ones(41)]
    z = design @ [0.5, 2, -1, 3] + np.random.default_rng(seed).laplace(0, 0.3, 41)
    best = linprog(
        np.r_[np.zeros(4), np.ones(82)], A_eq=np.c_[design, np.eye(41), -np.eye(41)], b_eq=z,
        bounds=[(None, None)] * 4 + [(0, None)] * 82,
    )  # fmt: skip
    result = ms.fit(model, ms.Experiment(t, z, noise="laplace", sigma=sigma), [1, 1, 1])
    assert np.abs(result.residuals).sum() == pytest.approx(best.fun, abs=3e-4)
    assert np.r_[result.p, result.x0] == pytest.approx(best.x[:4], abs=3e-3)
    errors = result.sigma * np.sqrt(np.diag(np.linalg.inv(design.T @ design)))
    assert result.stderr == pytest.approx(errors[:3], rel=1e-3)
