"""Counts and increments, against likelihoods that SciPy maximises directly."""

import functools

import numpy as np
import pytest
from direct_likelihoods import (
    EPIDEMIC,
    OUTBREAK,
    RATES,
    WEEKS,
    assert_is_maximum,
    curvature_errors,
    epidemic,
    layouts,
    maximum,
    options,
    sir,
    weekly,
)
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import msll_large as ms
from msll_large.likelihoods import _count_laws as laws

START = [0.5, 0.25]


def law(mean, k):
    return stats.poisson(mean) if np.isinf(k) else stats.nbinom(k, k / (k + mean))


def cases(z, noise, **more):
    return ms.Experiment(WEEKS, z, t0=0, x0=OUTBREAK, noise=noise, increments=True, **more)


@functools.cache
def reference(kind):
    """An experiment, its log likelihood, and where that is largest."""
    k = np.inf if kind in ("poisson", "masked") else 6.0
    z = law(weekly(RATES), k).rvs(random_state=1).astype(float)
    masked = (z < 5) & kind.startswith("masked")

    def loglik(p):
        counts = law(weekly(p[:2]), p[2] if len(p) > 2 else k)
        return np.where(masked, counts.logcdf(4), counts.logpmf(z)).sum()

    noise = (
        "poisson"
        if np.isinf(k)
        else ms.Noise("negative_binomial", k=k if kind == "given k" else None)
    )
    start = RATES if kind in ("poisson", "masked", "given k") else np.r_[RATES, k]
    return (
        cases(np.where(masked, 5, z), noise, censored=-1 * masked),
        loglik,
        maximum(loglik, start),
    )


@layouts
@pytest.mark.parametrize("kind", ["poisson", "given k", "estimated k", "masked"])
def test_weekly_cases_reach_the_maximum(kind, layout):
    data, loglik, (best, value) = reference(kind)
    result = ms.fit(EPIDEMIC, data, START, **options(layout, 140))
    assert_is_maximum(result, best, value)
    if kind in ("poisson", "given k"):
        mean, steps = weekly(best), 1e-4 * np.eye(2)
        slopes = np.array([weekly(best + h) - weekly(best - h) for h in steps]) / 2e-4
        information = slopes / law(mean, data.noise.k or np.inf).var() @ slopes.T
        assert result.stderr == pytest.approx(np.diag(np.linalg.inv(information)) ** 0.5, rel=0.01)
    elif kind == "masked":
        assert result.stderr == pytest.approx(curvature_errors(loglik, best), rel=0.05)
    assert result.fitted == pytest.approx(weekly(result.p), rel=1e-3, abs=1e-3)
    assert result.aic == pytest.approx(2 * len(best) - 2 * value, abs=0.01)
    if kind == "estimated k":
        assert result.noise[0]["k"] == pytest.approx(best[2], rel=0.01)


@pytest.mark.parametrize(
    ("kind", "start"),
    [("poisson", [2.0, 0.1]), ("poisson", [0.1, 0.5]), ("masked, estimated k", [0.05, 0.01])],
)
def test_starts_whose_epidemic_is_over_at_once_or_never_begins(kind, start):
    data, _, (best, value) = reference(kind)
    assert_is_maximum(ms.fit(EPIDEMIC, data, start), best, value)


def test_a_good_start_stays_at_its_optimum_where_there_are_two():
    """A slow recovery also fits the peak, and only the small counts of the tail rule it out."""
    for seed in range(12):
        z = law(weekly(RATES), 6.0).rvs(random_state=seed)
        result = ms.fit(EPIDEMIC, cases(z, ms.Noise("negative_binomial", k=6)), RATES)
        assert result.loglik > law(weekly(RATES), 6.0).logpmf(z).sum()


def test_a_prediction_of_exactly_zero():
    model = ms.Model(lambda t, x, p: [p[0] - p[1] * x[0]], 1, 2)
    t = np.arange(20.0)
    z = np.random.default_rng(0).poisson(8 * -np.expm1(-0.3 * t))
    best, value = maximum(
        lambda p: stats.poisson.logpmf(z, p[0] / p[1] * -np.expm1(-p[1] * t)).sum(), [2.4, 0.3]
    )
    result = ms.fit(model, ms.Experiment(t, z, x0=[0], noise="poisson"), [1, 1])
    assert_is_maximum(result, best, value)


@layouts
@pytest.mark.parametrize("noise", ["normal", "lognormal", "proportional", "function"])
def test_increments_of_one_output_with_gaps_and_replicates(noise, layout):
    data, (best, value) = mixed_outputs(noise)
    model = ms.Model(sir, ["S", "I", "cases"], 2, observe=["I", "cases"])
    assert_is_maximum(ms.fit(model, data, START, **options(layout, 70)), best, value)


@functools.cache
def mixed_outputs(noise):
    days = np.arange(5.0, 71, 5)
    rows = np.r_[np.arange(14)[::-1], 6]  # in reverse, and one of them twice
    counted = np.ones(14, bool)
    counted[[0, 4, 5]] = False

    def outputs(p):
        states, table = epidemic(p[:2], days), np.full((14, 2), np.nan)
        table[:, 0] = states[1:, 1]
        table[counted, 1] = np.diff(states[np.r_[True, counted], 2])
        return table[rows], states[1:, 1:2][rows]

    z = outputs(RATES)[0] * np.random.default_rng(2).lognormal(0, 0.05, (15, 2))

    def loglik(p):
        mean, infected = outputs(p)
        if noise == "lognormal":
            return np.nansum(stats.lognorm.logpdf(z, p[2], scale=mean))
        sigma = {"normal": p[-1], "proportional": p[-1] * mean, "function": 5 + 0.1 * infected}
        return np.nansum(stats.norm.logpdf(z, mean, sigma[noise]))

    how = {"sigma": lambda t, x, p: 5 + 0.1 * x[1]} if noise == "function" else {"noise": noise}
    data = ms.Experiment(days[rows], z, t0=0, x0=OUTBREAK, increments="cases", **how)
    size = {"normal": [50], "function": []}.get(noise, [0.05])
    return data, maximum(loglik, np.r_[RATES, size])


@given(
    limit=st.integers(1, 400),
    side=st.sampled_from([-1, 1]),
    mean=st.floats(0.05, 300),
    k=st.sampled_from([0.5, 7.0, 1e4, np.inf]),
)
def test_tails_and_their_slopes(limit, side, mean, k):
    counts = np.arange(limit) if side < 0 else np.arange(limit + 1, 40_000)

    def expected(m):
        return np.logaddexp.reduce(law(m, k).logpmf(counts))

    with np.errstate(all="ignore"):
        logs, slopes = laws.tail(np.array([1.0 * limit]), np.array([side]), np.array([mean]), k)
    assert logs[0] == pytest.approx(expected(mean), rel=1e-5, abs=1e-8)
    slope = (expected(mean * 1.0001) - expected(mean * 0.9999)) / 2e-4
    assert mean * slopes[0] == pytest.approx(slope, rel=2e-3, abs=1e-5)


def test_a_running_total_is_warned_of():
    z = np.random.default_rng(0).poisson(weekly(RATES)).cumsum()
    with pytest.warns(ms.FitWarning) as caught:
        ms.fit(EPIDEMIC, ms.Experiment(WEEKS, z, t0=0, x0=OUTBREAK), START)
    assert any("running total" in str(each.message) for each in caught)


def test_a_rising_curve_with_independent_noise_is_no_running_total():
    t = WEEKS[:8]
    z = np.rint(epidemic(RATES, t)[1:, 2] + np.random.default_rng(0).normal(0, 5, 8))
    assert (np.diff(z) > 0).all()
    assert not ms.fit(EPIDEMIC, ms.Experiment(t, z, t0=0, x0=OUTBREAK), START).warnings


def test_overdispersed_counts_are_warned_of():
    with pytest.warns(ms.FitWarning, match="negative_binomial"):
        ms.fit(EPIDEMIC, cases(reference("given k")[0].z, "poisson"), START)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"z": [1, 2.5, 3], "noise": "poisson"}, r"whole numbers.*z\[1\] is 2.5"),
        ({"z": [1, -2, 3], "noise": "negative_binomial"}, "from 0 on"),
        ({"noise": "poisson", "sigma": 1}, "takes no sigma"),
        ({"increments": "death"}, "'death', which is not an output"),
        ({"increments": [3]}, "indices under 1"),
        ({"increments": True, "t0": None}, "Give as t0"),
        ({"censored": [0, 2, 0]}, r"censored\[1\] is 2"),
        ({"censored": [True, False, False]}, "which side"),
        ({"censored": [0, 1]}, "shaped like z"),
        ({"z": [1, np.nan, 3], "censored": [0, -1, 0]}, "must hold the limit"),
        ({"z": [0, 2, 3], "censored": [-1, 0, 0], "noise": "poisson"}, "no count is below 0"),
        ({"censored": [-1, 0, 0], "noise": ms.Noise(correlation_time=1)}, "independent errors"),
    ],
)
def test_bad_measurements_are_refused(arguments, message):
    arguments = {"t": [1, 2, 3], "z": [1, 2, 3], "t0": 0, "x0": OUTBREAK} | arguments
    with pytest.raises(ValueError, match=message):
        ms.fit(EPIDEMIC, ms.Experiment(**arguments), START)


def test_k_belongs_to_the_negative_binomial():
    with pytest.raises(ValueError, match="k belongs"):
        ms.Noise("poisson", k=3)
    with pytest.raises(ValueError, match="k must be a positive"):
        ms.Noise("negative_binomial", k=0)
