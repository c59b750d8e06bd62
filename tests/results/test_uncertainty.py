"""Covariances, intervals, bands, priors, and parameters that the data do not determine."""

import numpy as np
import pytest
from core_models import (
    DECAY,
    DIRECT_SOLVERS,
    OSCILLATOR,
    assert_agrees,
    assert_close,
    differences,
    noisy,
    oscillator_path,
    scipy_fit,
)
from scipy import stats

import msll_large as ms

T, TRUTH = np.linspace(0, 10, 40), np.array([2.0, 0.3, 1.0, 0.5])
Z = noisy(oscillator_path(T, TRUTH[2:], TRUTH), 0.05)
layouts = pytest.mark.parametrize(
    "layout",
    [{"intervals": 1}, *({"intervals": 5, "solver": each} for each in DIRECT_SOLVERS)],
    ids=["single", *DIRECT_SOLVERS],
)


def errors(q):
    return (oscillator_path(T, q[2:], q) - Z).ravel()


@layouts
@pytest.mark.parametrize("log", [(), ("c",)])
@pytest.mark.parametrize("sigma", [None, 0.05])
def test_covariance_intervals_and_bands(sigma, log, layout):
    result = ms.fit(OSCILLATOR, ms.Experiment(T, Z, sigma=sigma), [1.6, 0.5], log=log, **layout)
    reference = scipy_fit(lambda q: errors(q) / (sigma or 1), TRUTH, weighted=bool(sigma))
    p, stderr = reference.estimate[:2], reference.stderr[:2]
    assert_close(result.cov, reference.cov[:2, :2], 1e-3)
    assert_close(result.corr, reference.cov[:2, :2] / np.outer(stderr, stderr), 1e-3)
    assert result.standard_errors(["c"]) == pytest.approx(stderr[1:], rel=1e-3)

    quantile = (stats.norm if sigma else stats.t(76)).ppf(0.95)
    intervals = p[:, None] + quantile * np.outer(stderr, [-1, 1])
    if log:
        intervals[1] = p[1] * np.exp((intervals[1] - p[1]) / p[1])
    np.testing.assert_allclose(result.confint(0.9), intervals, atol=5e-5)

    t = np.array([13.0, 0, 4.1, 4.1, 2, 10])
    slopes = differences(lambda q: oscillator_path(t, q[2:], q), reference.estimate)
    reach = quantile * np.sqrt(np.einsum("tij,jk,tik->ti", slopes, reference.cov, slopes))
    for states in (False, True):
        lower, upper = result.band(t, 0.9, states=states)
        assert_close((upper - lower) / 2, reach, 2e-3)
        assert_close((upper + lower) / 2, oscillator_path(t, reference.estimate[2:], p), 1e-4)


@layouts
def test_a_band_closes_where_a_constraint_pins_the_state(layout):
    pin = ms.Constraint(lambda x, p: x[0, 0] + 0.45, at=[6.5])
    result = ms.fit(OSCILLATOR, ms.Experiment(T, Z), [1.6, 0.5], constraints=pin, **layout)
    lower, upper = result.band([6.5, 3.0])
    assert upper[0, 0] - lower[0, 0] < 1e-3 * (upper[1, 0] - lower[1, 0])


@pytest.mark.filterwarnings("ignore:The residuals")
@layouts
@pytest.mark.parametrize("start", [0.0, 1.0])
@pytest.mark.parametrize("x0", [None, [1.0]])
def test_an_active_bound(x0, start, layout):
    data = ms.Experiment(T, np.exp(T / 10), x0=x0)
    result = ms.fit(DECAY, data, [start], bounds=(0, np.inf), **layout)
    assert result.success
    assert (result.p[0], result.stderr[0], result.at_bound) == (0, 0, ("k",))
    assert "bound" in result.summary()
    if x0 is None:
        assert result.x0 == pytest.approx([data.z.mean()], rel=1e-4)
        assert result.x0_stderr == pytest.approx([stats.sem(data.z)], rel=1e-3)


@layouts
@pytest.mark.parametrize("log", [(), ("c",)])
def test_errors_beside_an_active_bound_treat_it_as_fixed(log, layout):
    result = ms.fit(
        OSCILLATOR, ms.Experiment(T, Z), [1.6, 0.1], bounds={"c": (0, 0.28)}, log=log, **layout
    )
    reference = scipy_fit(lambda q: errors(np.insert(q, 1, 0.28)), [2, 1, 0.5])
    assert_agrees(
        result, reference, np.r_[result.p[0], result.x0], np.r_[result.stderr[0], result.x0_stderr]
    )
    assert result.at_bound == ("c",)
    assert 0.28 - 1e-12 < result.p[1] <= 0.28


@layouts
@pytest.mark.parametrize("traced", [True, False])
@pytest.mark.parametrize("log", [(), ("a", "b")])
@pytest.mark.parametrize("power", [1, -2])
def test_parameters_that_enter_only_as_a_product(power, log, traced, layout):
    def rhs(t, x, p):
        p = p if traced else np.frombuffer(p.tobytes())
        return OSCILLATOR.rhs(t, x, [p[0] * p[1] ** power, p[2]])

    model = ms.Model(rhs, 2, ["a", "b", "c"])
    with pytest.warns(ms.FitWarning, match=r"do not determine.*\ba\b.*\bb\b"):
        result = ms.fit(model, ms.Experiment(T, Z), [1.3, 1.1, 0.5], log=log, **layout)
    reference = scipy_fit(errors, TRUTH)
    assert result.success
    assert result.undetermined == ("a", "b")
    assert result.undetermined_combinations == [pytest.approx({"a": 1, "b": -1 / power}, rel=1e-3)]
    assert result.stderr == pytest.approx([np.inf, np.inf, reference.stderr[1]], rel=1e-3)
    assert result.p[0] * result.p[1] ** power == pytest.approx(reference.estimate[0], rel=1e-4)
    assert np.isfinite(result.band(T)).all()
    assert not np.isfinite(result.confint()[:2, 1]).any()


@layouts
def test_a_parameter_and_a_state_without_effect(layout):
    model = ms.Model(
        lambda t, x, p: [-p[0] * x[0], x[0] - p[1] * x[1]],
        ["y", "sink"],
        ["k", "loss", "idle"],
        observe=["y"],
    )
    z = noisy(np.exp(-T / 2), 0.01)
    with pytest.warns(ms.FitWarning, match="no effect"):
        result = ms.fit(model, ms.Experiment(T, z), [1, 1, 1], **layout)
    reference = scipy_fit(lambda q: q[1] * np.exp(-q[0] * T) - z, [0.5, 1])
    assert result.stderr == pytest.approx([reference.stderr[0], np.inf, np.inf], rel=1e-3)
    assert result.x0_stderr == pytest.approx([reference.stderr[1], np.inf], rel=1e-3)
    assert np.isinf(result.band([1.0], states=True)[1][0]).tolist() == [False, True]


@layouts
def test_a_gain_that_trades_against_the_initial_state(layout):
    model = ms.Model(
        lambda t, x, p: -p[0] * x**1.0, 1, ["k", "gain"], observe=lambda t, x, p: p[1] * x
    )
    with pytest.warns(ms.FitWarning, match="gain"):
        result = ms.fit(model, ms.Experiment(T, noisy(np.exp(-T / 2), 0.01)), [1, 2], **layout)
    assert np.isinf([*result.stderr, *result.x0_stderr]).tolist() == [False, True, True]


def test_a_weakly_determined_pair_keeps_its_large_finite_errors():
    model = ms.Model(lambda t, x, p: -(p[0] + p[1] * (1 + 1e-3 * t)) * x, 1, 2)

    def curve(p):
        return np.exp(-p[0] * T - p[1] * (T + 5e-4 * T**2))

    z = noisy(curve([0.2, 0.2]), 1e-3)
    result = ms.fit(model, ms.Experiment(T, z, x0=[1]), [0.3, 0.3])
    assert_agrees(result, scipy_fit(lambda p: curve(p) - z, [0.2, 0.2]))


@layouts
@pytest.mark.parametrize("log", [(), ("c",)])
@pytest.mark.parametrize("priors", [{"c": (0.35, 0.01)}, lambda p: [(p[1] - 0.35) / 0.01]])
def test_priors_on_parameters_and_on_x0(priors, log, layout):
    data = ms.Experiment(T, Z, sigma=0.05, x0_prior=([1.1, 0], [0.02, np.inf]))
    result = ms.fit(OSCILLATOR, data, [1.6, 0.5], priors=priors, log=log, **layout)
    reference = scipy_fit(
        lambda q: np.r_[errors(q) / 0.05, (q[1] - 0.35) / 0.01, (q[2] - 1.1) / 0.02],
        TRUTH,
        weighted=True,
    )
    assert_agrees(
        result, reference, np.r_[result.p, result.x0], np.r_[result.stderr, result.x0_stderr]
    )
    expected = stats.norm.logpdf(errors(np.r_[result.p, result.x0]), scale=0.05).sum()
    assert result.loglik == pytest.approx(expected, abs=1e-2)


@layouts
def test_a_prior_is_weighed_against_an_estimated_sigma(layout):
    result = ms.fit(
        OSCILLATOR, ms.Experiment(T, Z), [1.6, 0.5], priors={"c": (0.33, 0.01)}, **layout
    )
    reference = scipy_fit(
        lambda q: np.r_[errors(q) / result.sigma, (q[1] - 0.33) / 0.01], TRUTH, weighted=True
    )
    assert_agrees(result, reference, within=0.1)


def test_a_prior_determines_what_the_data_do_not_and_counts_once():
    model = ms.Model(DECAY.rhs, 1, ["k", "idle"])
    data = [ms.Experiment(T, noisy(np.exp(-T), 0.01, seed)) for seed in range(3)]
    result = ms.fit(model, data, [2, 2], priors={"idle": (5, 0.5)})
    assert (result.p[1], result.stderr[1]) == pytest.approx((5, 0.5), rel=1e-3)
    assert not result.undetermined
