"""Each accepted way of writing a function gives the same model. References are closed forms."""

import functools
import math
import pickle

import cloudpickle
import numba
import numpy as np
import pytest
from numpy.testing import assert_allclose

import msll_large as ms

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

K, G = 0.5, 0.8
T = np.linspace(0, 4, 9)
CHAIN = np.column_stack([np.exp(-K * T), G / K * (1 - np.exp(-K * T))])


def odeint_separate(y, t, k, g):
    rates = np.zeros(2)
    rates[0], rates[1] = -k * y[0], g * math.exp(math.log(y[0]))
    return rates


def loss(state, p):
    return p.k * state[0]


def passing_on(function):
    @functools.wraps(function)
    def wrapper(*args, **kwargs):
        return function(*args, **kwargs)

    return wrapper


class Chain:
    def rates(self, y, t, p):
        return [-p["k"] * y[0], p["g"] * y[0]]


STYLES = {
    "odeint": lambda y, t, p: [-p[0] * y[0], p[1] * y[0]],
    "odeint with our names": lambda x, t, p: [-p[0] * x[0], p[1] * x[0]],
    "separate": lambda t, y, k, g: [-k * y[0], g * y[0]],
    "separate, in another order": lambda t, y, g, k: [-k * y[0], g * y[0]],
    "separate, under other names": lambda t, y, a, b: [-a * y[0], b * y[0]],
    "separate, with defaults": lambda t, y, k=9, g=9, unit=1: np.array([-k, g]) * unit * y[0],
    "keywords": lambda t, y, *, g, k: [-k * y[0], g * y[0]],
    "starred": lambda t, y, *p: [-p[0] * y[0], p[1] * y[0]],
    "odeint, separate": odeint_separate,
    "keys": lambda t, y, p: [-p["k"] * y[0], p["g"] * y[0]],
    "attributes, in a helper": lambda t, y, p: [-loss(y, p), p.g * y[0]],
    "unpacked keys": lambda t, y, p: odeint_separate(y, t, **p),
    "method": Chain().rates,
    "decorated": passing_on(odeint_separate),
    "partial": functools.partial(lambda y, t, k, g, unit: [-k * y[0], g * y[0] * unit], unit=1),
}


@pytest.mark.parametrize("rhs", STYLES.values(), ids=STYLES)
def test_a_style_is_traced_and_fitted_after_travelling(rhs):
    model = ms.Model(rhs, 2, ["k", "g"])
    assert_allclose(ms.simulate(model, T, [1, 0], [K, G]).x, CHAIN, atol=1e-7)
    result = ms.fit(cloudpickle.loads(cloudpickle.dumps(model)), ms.Experiment(T, CHAIN), [1, 2])
    assert_allclose(result.p, [K, G], rtol=1e-5)
    assert result.stats["derivatives"] == "compiled"


def test_plain_pickle_takes_a_model_that_has_been_used():
    model = ms.Model(odeint_separate, 2, ["k", "g"])
    ms.simulate(model, T, [1, 0], [K, G])
    assert_allclose(pickle.loads(pickle.dumps(model)).rhs(0, np.ones(2), [K, G]), [-K, G])


def test_one_argument_may_stand_for_one_of_several_parameters():
    model = ms.Model(lambda t, y, k: [-k * y[0], G * y[0]], 2, ["unused", "k"])
    assert_allclose(ms.simulate(model, T, [1, 0], [9, K]).x, CHAIN, atol=1e-7)


def test_a_compiled_function_in_odeints_order():
    rhs = numba.njit(lambda y, t, k, g: np.array([-k * y[0], g * y[0]]))
    assert_allclose(
        ms.simulate(ms.Model(rhs, 2, ["k", "g"]), T, [1, 0], [K, G]).x, CHAIN, atol=1e-7
    )


def test_observe_jac_and_lyapunov_take_the_styles_too():
    model = ms.Model(
        lambda y, t, k, g: [-k * float(y[0]), -g * float(y[1])],
        2,
        ["k", "g"],
        observe=lambda y, t, p: [p.g * y[0], y[1]],
        jac=lambda y, t, g, k: np.diag([-k, -g]),
    )
    assert_allclose(ms.lyapunov(model, [1, 1], [K, G], 5, transient=40), [-K, -G], rtol=1e-3)
    z = np.column_stack([G * np.exp(-K * T), np.exp(-G * T)])
    assert_allclose(ms.fit(model, ms.Experiment(T, z, x0=[1, 1]), [1, 2]).p, [K, G], rtol=1e-5)


@pytest.mark.parametrize(
    ("rhs", "state"),
    [
        (lambda y, t, p: t - p[0] * y, "N"),
        (lambda x, t, p: t - p[0] * x, "N"),
        (lambda N, t, p: t - p[0] * N, "N"),
        (lambda T, t, p: t - p[0] * T, "T"),
        (lambda y, t, k: t - math.fabs(k) * y[0], "N"),
    ],
)
def test_one_state_in_odeints_order(rhs, state):
    exact = T / K - 1 / K**2 + (1 + 1 / K**2) * np.exp(-K * T)
    assert_allclose(ms.simulate(ms.Model(rhs, [state], ["k"]), T, [1], [K]).x[:, 0], exact, 1e-6)


@pytest.mark.parametrize(
    ("rhs", "states", "params"),
    [
        (lambda t, x, p: -p[0] * x, 1, 1),
        (lambda x, y, p: -p[0] * y, 1, 1),
        (lambda x, T, p: -p[0] * T, ["T"], 1),
        (lambda x, t, p: -p[0] * t, ["t"], 1),
        (lambda x, t, p: [-p[0] * t[0]], 1, 1),
        (lambda t, x, k: -k * x, 1, ["k"]),
        (lambda t, x, k: -k[0] * x, 1, ["k"]),
        (lambda t, x, p, k=1: -k * p[0] * x, 1, ["k"]),
        (lambda t, x, p: -p.T * x, 1, ["T"]),
        (lambda t, x, *args: -args[0][0] * x, 1, 1),
        (lambda t, x, p: -getattr(p, "values", p)[0] * x, 1, 1),
    ],
)
def test_a_function_in_our_form_is_left_alone(rhs, states, params):
    assert ms.Model(rhs, states, params).rhs is rhs


def test_an_order_in_doubt_is_kept_with_a_warning():
    model = ms.Model(lambda z, t, p: -p[0] * t, 1, 1)  # a temperature t at the depth z?
    with pytest.warns(UserWarning, match="odeint's order") as caught:
        assert_allclose(ms.simulate(model, T, [1], [K]).x[:, 0], CHAIN[:, 0], rtol=1e-6)
    assert caught[0].filename == __file__


def test_our_form_is_not_run_on_made_up_parameters():
    seen = []
    assert ms.Model(lambda t, x, p: seen.append(p[0]), 1, 1).rhs and not seen


@pytest.mark.parametrize(
    ("rhs", "message"),
    [
        (lambda t, y, a, b, c: y, r"one array .* \(t, x, k, g\); but it takes \(t, y, a, b, c\)"),
        (lambda t, y, g, a: y, r"\(t, x, k, g\)"),
        (lambda t, y, p: [-p["kk"] * y[0], 0], "'kk'.*Did you mean 'k'"),
        (lambda t, y, p: [-p.kk * y[0], 0], "'kk'.*Did you mean 'k'"),
        (lambda a, b, p: [-a[0], a[0]], "in this order, the time"),
    ],
)
def test_the_rest_is_told_what_to_change(rhs, message):
    with pytest.raises(ValueError, match=message):
        ms.simulate(ms.Model(rhs, 2, ["k", "g"]), T, [1, 0], [K, G])
