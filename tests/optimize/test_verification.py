"""A converged fit is at the optimum, however many states there are. References are SciPy's."""

import functools

import numpy as np
import pytest
from scipy.integrate import solve_ivp
from scipy.optimize import least_squares

import msll_large as ms
from benchmarks import accuracy, large_models, ours, zoo
from msll_large._policy import Policy, policy_for

T, TRUTH, SIGMA = np.linspace(0, 30, 16), np.array([1, 0.5, 0.8]), 1e-3


def lotka(t, x, p):
    return [p[0] * x[0] - p[1] * x[0] * x[1], p[1] * x[0] * x[1] - p[2] * x[1]]


def among_quiet_states(t, x, p):
    return np.concatenate([np.array(lotka(t, x, p)), -0.01 * x[2:]])


def copies(t, x, p):
    return np.stack(lotka(t, x.reshape(-1, 2).T, p), axis=1).ravel()


def curve(p):
    return solve_ivp(lotka, (0, 30), [4, 1], "DOP853", T, args=(p,), rtol=1e-12, atol=1e-12).y.T


Z = curve(TRUTH) + SIGMA * np.random.default_rng(0).standard_normal((len(T), 2))


@functools.cache
def optimum():
    found = least_squares(lambda p: (curve(p) - Z).ravel(), TRUTH, "3-point", xtol=1e-13)
    variance = 2 * found.cost / (Z.size - 3)
    return found.x, np.sqrt(variance * np.linalg.inv(found.jac.T @ found.jac).diagonal())


def fit(rhs, x0, **options):
    model = ms.Model(rhs, len(x0), 3, observe=[0, 1])
    return ms.fit(model, ms.Experiment(T, Z, x0=x0), 1.01 * TRUTH, **options)


@pytest.mark.parametrize("size", [2, 60, 100, 102, 200, 250, 252, 1000])
@pytest.mark.parametrize("rhs", [among_quiet_states, copies])
def test_more_states_do_not_change_the_answer(rhs, size):
    x0 = np.tile([4.0, 1], size // 2) if rhs is copies else np.r_[4, 1, np.ones(size - 2)]
    result, (p, errors) = fit(rhs, x0), optimum()
    assert result.success and not result.warnings
    assert np.abs((result.p - p) / errors).max() < 0.3
    np.testing.assert_allclose(result.stderr, errors, rtol=0.05)
    assert result.stats["integration_shift"] <= Policy.allowed_shift
    assert result.stats["stderr_change"] <= Policy.allowed_error_change


@pytest.mark.parametrize("size", [2, 400])
def test_a_given_tolerance_that_shifts_the_estimates_is_reported(size):
    with pytest.warns(ms.FitWarning, match="integration's error may shift"):
        result = fit(among_quiet_states, np.r_[4, 1, np.ones(size - 2)], rtol=1e-2)
    shift = np.abs((result.p - optimum()[0]) / result.stderr).max()
    assert 1 < shift < 1.1 * result.stats["integration_shift"]


@pytest.mark.parametrize("make", large_models.KINDS, ids=lambda make: make.__name__)
def test_each_kind_of_large_model_ends_at_its_optimum(make):
    w = make(11)
    result = ours.fit(w, threads=1)
    shift, error = accuracy.judge(w, result.p, result.stderr)
    assert ours.finds_truth(result, w)
    assert shift < 0.3 and error < 0.05


def test_a_jacobian_that_jumps_does_not_call_for_check_after_check():
    w = zoo.chemotaxis(40)
    result = ours.fit(w, threads=1)
    found = least_squares(
        lambda p: (zoo.simulate(w, p, 1e-9, 1e-11, "RK45") - w.z).ravel(),
        w.p_true, "3-point", diff_step=1e-3,
    )  # fmt: skip
    variance = 2 * found.cost / (w.z.size - len(found.x))
    errors = np.sqrt(variance * np.linalg.inv(found.jac.T @ found.jac).diagonal())
    assert result.success and result.stats["rtol"] > 1e-7
    assert np.abs((result.p - found.x) / errors).max() < 0.3
    np.testing.assert_allclose(result.stderr, errors, rtol=Policy.allowed_error_change)


@pytest.mark.parametrize("size", [50, 199, 200, 2000])
@pytest.mark.parametrize("others", [1e-9, 1.0, 1e9])
def test_simulate_controls_each_state_by_its_own_size(size, others):
    x0 = np.r_[4, 1, np.full(size - 2, others)]
    x = ms.simulate(ms.Model(among_quiet_states, size, 3), T, x0, TRUTH).x
    np.testing.assert_allclose(x[:, :2], curve(TRUTH), atol=1e-3)
    np.testing.assert_allclose(x[:, 2], others * np.exp(-0.01 * T), rtol=1e-6)


def test_the_policy_has_no_cliff():
    policies = [vars(policy_for(cost)) for cost in np.geomspace(100, 1e5, 3000)]
    for name in policies[0]:
        values = np.array([np.ravel(each[name]) for each in policies], float)
        assert np.abs(np.diff(np.log(values), axis=0)).max() < 0.1, name


@pytest.mark.parametrize("backend", ["krylov", "rational"])
def test_a_small_state_that_feeds_a_huge_field_keeps_its_digits(backend):
    w = large_models.mixed_scales()
    found = ms.simulate(ours.model_of(w), w.t, w.x0_true, w.p_true, t0=0, backend=backend)
    expected = large_models.trajectory(w.rhs, w.x0_true, w.p_true, w.t)
    np.testing.assert_allclose(found.x[:, :2], expected[:, :2], atol=1e-3)


def test_small_states_keep_their_digits_beside_a_huge_field_with_a_dense_coupling():
    def rhs(t, x, p):
        return np.concatenate([np.array(lotka(t, x, p)), 0.01 * (x[2:].mean() - x[2:])])

    x0 = np.r_[4, 1, np.linspace(1e9, 2e9, 1000)]
    found = ms.simulate(ms.Model(rhs, len(x0), 3), T, x0, TRUTH)
    np.testing.assert_allclose(found.x[:, :2], curve(TRUTH), atol=1e-3)
