"""Labelled values go by the model's names, and dates by a unit. The data are a closed form."""

import datetime
from collections import namedtuple

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

import msll_large as ms
from msll_large.problem._binding import bind

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

MODEL = ms.Model(lambda t, x, p: [-p[0] * x[0], p[0] * x[0] - p[1] * x[1]], ["A", "B"], ["k", "g"])
TRUTH, T = [0.8, 0.3], np.linspace(0, 8, 9)
A, B = 10 * np.exp(-0.8 * T), 17 * np.exp(-0.3 * T) - 16 * np.exp(-0.8 * T)
Z, SWAPPED = np.column_stack([A, B]), pd.DataFrame({"B": B, "A": A})
NAN = np.nan


def bound(z=Z, model=MODEL, **arguments):
    return bind(model, [ms.Experiment(T, z, **arguments)])[0]


@pytest.mark.parametrize(
    ("z", "x0", "p0"),
    [
        (SWAPPED, None, [1, 0.5]),
        (Z, SWAPPED.iloc[0], pd.Series({"g": 0.5, "k": 1})),
        ({"B": B}, {"B": 1, "A": 10}, namedtuple("Start", "g k")(0.5, 1)),
        (SWAPPED.assign(time=T).to_records(), {"A": 10}, {"g": 0.5, "k": 1}),
        (SWAPPED["B"], SWAPPED.assign(time=T).iloc[0], [1, 0.5]),
        (pd.DataFrame(Z, columns=["first", "second"]), pd.Series([10, 1], ["a0", "b0"]), [1, 0.5]),
    ],
)
def test_the_fit_goes_by_name(z, x0, p0):
    assert_allclose(ms.fit(MODEL, ms.Experiment(T, z, x0=x0), p0).p, TRUTH, rtol=1e-5)


@given(st.permutations("abcd"), st.permutations("abcd"), st.integers(1, 4))
def test_any_order_of_any_subset_lands_in_place(z_order, sigma_order, count):
    model, value = ms.Model(lambda t, x, p: x, list("abcd"), 1), dict(a=1, b=2, c=3, d=4)  # noqa: C408
    z = pd.DataFrame({name: value[name] * T for name in z_order[:count]})
    sigma = pd.Series({name: value[name] for name in sigma_order})
    found = bound(z, model, sigma=sigma, x0=sigma, guess=sigma[:count], x0_prior=(sigma, 1))
    assert_array_equal(found.z, np.outer(T, [v if n in z else NAN for n, v in value.items()]))
    for values in found.sigma, found.x0, found.x0_prior[0]:
        assert_array_equal(values, [1, 2, 3, 4])
    assert_array_equal(found.guess, [v if n in sigma[:count] else NAN for n, v in value.items()])


def test_a_sigma_without_the_outputs_names_follows_z():
    like_z = np.outer(np.ones(len(T)), [2.0, 1.0])
    for sigma in like_z, pd.DataFrame(like_z, columns=["B_sd", "A_sd"]):
        assert_array_equal(bound(SWAPPED, sigma=sigma).sigma[0], [1, 2])
    strange = pd.DataFrame(Z, columns=["u", "v"])
    assert_array_equal(bound(strange, sigma={"v": 2, "u": 1}).sigma, [1, 2])


def test_labels_that_count_from_one_stay_in_place():
    model = ms.Model(MODEL.rhs, 2, 2)
    assert_array_equal(bound(pd.DataFrame(Z, columns=["x1", "x2"]), model).z, Z)
    assert_array_equal(bound(pd.DataFrame(Z, columns=["x1", "x0"]), model).z, np.fliplr(Z))


def test_labels_that_differ_in_case_are_announced():
    with pytest.warns(UserWarning, match="z is taken by position"):
        bound(SWAPPED.rename(columns=str.lower))


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"z": pd.DataFrame({"time": T, "A": A})}, "z is labelled time, A.*because of 'A'"),
        ({"z": {"A": A, "BB": B}}, "'BB'.*Did you mean 'B'"),
        ({"z": {"A": A, "B": B[1:]}}, "one length"),
        ({"z": SWAPPED, "sigma": [1, 2]}, "unclear which order sigma"),
        ({"z": SWAPPED, "noise": ms.Noise(covariance=np.diag([1, 2]))}, "covariance"),
        ({"sigma": {"A": 1}}, "sigma lacks a value for B"),
        ({"sigma": {"B": 0, "A": 1}}, "sigma must be positive"),
        ({"x0": ms.SteadyState({"A": 1})}, "x0 lacks a value for B"),
    ],
)
def test_labels_that_do_not_fit_are_refused(arguments, message):
    with pytest.raises(ValueError, match=message):
        bound(**arguments)


def test_an_experiments_functions_may_read_p_by_name():
    model = ms.Model(MODEL.rhs, ["A", "B"], ["k", "g", "amount", "start"])
    arguments = {"x0": lambda p: [0, p.start], "doses": [(0, "A", lambda p: p["amount"])]}
    data = [ms.Experiment(T, Z, sigma=lambda t, x, p: 0.1 + 0 * p.k, **arguments)] * 2
    assert_allclose(ms.fit(model, data, [1, 0.5, 5, 2]).p, [*TRUTH, 10, 1], rtol=1e-4)
    first, second = bind(model, data)
    assert first.sigma is second.sigma


def test_priors_constraints_and_bounds_go_by_name_too():
    data = ms.Experiment(T, Z, sigma=1)
    constraint = ms.Constraint(lambda x, p: p.g - 0.4)
    result = ms.fit(MODEL, data, [1, 0.5], constraints=constraint, priors=lambda p: 1e6 * (p.k - 2))
    assert_allclose(result.p, [2, 0.4], rtol=1e-6)
    assert ms.fit(MODEL, data, [1, 0.5], bounds=(pd.Series({"g": 0.45, "k": 0}), 9)).p[1] == 0.45


def test_labels_leave_no_trace_in_what_is_stored(tmp_path):
    labelled = ms.Experiment(T, SWAPPED, x0={"B": 1})
    ms.fit(MODEL, ms.Experiment(T, Z, x0=[NAN, 1]), [1, 0.5], checkpoint=tmp_path / "work")
    ms.fit(MODEL, labelled, [1, 0.5], checkpoint=tmp_path / "work").save(tmp_path / "fit")
    for data in None, labelled:
        assert_allclose(ms.load(tmp_path / "fit", MODEL, data).predict(T), Z, rtol=1e-5)


STAMPS = pd.date_range("2024-03-30 12:00", periods=len(T), freq="12h")


@pytest.mark.parametrize(
    "t",
    [
        STAMPS,
        STAMPS.to_numpy().astype("datetime64[ns]"),
        list(STAMPS.to_pydatetime()),
        STAMPS.strftime("%Y-%m-%dT%H:%M").tolist(),
        pd.Series(STAMPS.tz_localize("UTC").tz_convert("Europe/Berlin")),  # the clocks change
        STAMPS - STAMPS[0],
        list((STAMPS - STAMPS[0]).to_pytimedelta()),
    ],
)
def test_dates_and_spans_become_times(t):
    assert_array_equal(ms.Experiment(t, Z, time_unit="day").t, T / 2)
    with pytest.raises(ValueError, match=r"t holds dates.*time_unit="):
        ms.Experiment(t, Z)


def test_t0_doses_and_breakpoints_share_the_calendar():
    doses = [(datetime.date(2024, 3, 31), "A", 1), (datetime.timedelta(hours=1), "A", 1)]
    data = ms.Experiment(
        STAMPS, Z, t0="2024-03-30", doses=doses, breakpoints=STAMPS[:1], time_unit="hour"
    )
    assert (data.t0, data.t[0], data.breakpoints[0]) == (0, 12, 12)
    assert [dose.time for dose in data.doses] == [1, 24]


def test_nanoseconds_keep_their_digits():
    t = np.datetime64("2024-03-30T12:00", "ns") + np.arange(len(T)) * np.timedelta64(3, "ns")
    assert_allclose(ms.Experiment(t, Z, time_unit="ns").t, 3 * T, rtol=1e-12)
