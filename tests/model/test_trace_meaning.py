"""A trace means what the function means, or is not used."""

import math

import numpy as np
import pytest
from core_models import assert_close, path
from hypothesis import assume, given, settings
from hypothesis import strategies as st
from scipy import ndimage, optimize, special, stats
from trace_checks import P, assert_means_the_same, assert_traces, generic_state, traced

import msll_large as ms

N = 60
RANDOM = np.random.default_rng(0)
W, DENSE, ORDER = RANDOM.uniform(0.5, 1.5, N), RANDOM.normal(0, 0.1, (N, N)), RANDOM.permutation(N)


def assigned(a, b):
    result = a + 0.0
    view = result.reshape(6, 10).T
    view[::3] *= b.reshape(10, 6)[::3]
    result[b > 0.61] = 0.25
    return result


UNARY = [
    np.sin, np.tanh, np.square, np.abs, np.negative, special.erf,
    lambda a: np.exp(-a * a),
    lambda a: np.clip(a, 0.31, 0.83),
    lambda a: a * np.floor(2.7 * a + 0.13),
    lambda a: a * ((a > 0.41) + (a > 0.67)),
    lambda a: np.where(a > 0.53, np.log(a), a),
    lambda a: a[ORDER],
    lambda a: np.roll(a.reshape(6, 10), 2, axis=1).T.ravel(),
    lambda a: np.diff(a, prepend=a[-1]),
    lambda a: np.gradient(a),
    lambda a: a - a.mean(),
    lambda a: (a.reshape(6, 10) * a.reshape(6, 10).sum(axis=0) / 6).ravel(),
    lambda a: a.cumsum() / N,
    lambda a: np.bincount(ORDER // 2, a, N),
    lambda a: DENSE @ a,
    lambda a: np.fft.irfft(np.fft.rfft(a) * 1j * W[:31]),
    lambda a: np.fft.ifft2(np.fft.fft2(a.reshape(6, 10)) * W.reshape(6, 10)).imag.ravel(),
    lambda a: ndimage.laplace(a, mode="wrap"),
    lambda a: (np.exp(1j * a) / (2 + 1j * a)).real,
]  # fmt: skip
BINARY = [
    np.add, np.subtract, np.multiply, assigned,
    lambda a, b: np.maximum(a, b + 0.017),
    lambda a, b: a / (1 + b * b),
    lambda a, b: a * (a @ b) / N,
    lambda a, b: np.convolve(a, b)[::2] / N,
    lambda a, b: np.einsum("ij,ik->jk", a.reshape(6, 10), b.reshape(6, 10)).ravel()[:N] / 6,
]  # fmt: skip
LEAVES = [lambda t, x, p: x, lambda t, x, p: p[0] * x, lambda t, x, p: p[1] * W + t]


def _composed(function, *parts):
    return lambda t, x, p: function(*(part(t, x, p) for part in parts))


EXPRESSIONS = st.recursive(
    st.sampled_from(LEAVES),
    lambda inner: (
        st.builds(_composed, st.sampled_from(UNARY), inner)
        | st.builds(_composed, st.sampled_from(BINARY), inner, inner)
    ),
    max_leaves=8,
)


@settings(max_examples=120, deadline=None, derandomize=True, database=None)
@given(EXPRESSIONS, st.sampled_from(UNARY), st.integers(1, 1000))
def test_random_expressions(expression, last, seed):
    rhs, x = _composed(last, expression), generic_state(N, seed)
    with np.errstate(all="ignore"):
        down, middle, up = (rhs(0.7, x + h * W, P + h) for h in (-1e-6, 0, 1e-6))
    assume(np.abs(up - 2 * middle + down).max() < 1e-9)  # no kink is within the differences
    function = traced(rhs, N)
    assert function.statistics()["derivatives"] == "compiled", function.statistics()
    assert_means_the_same(function, rhs, 0.7, x)


def table_with_default(t, x, p):
    try:
        supply = [1.0, 3.0][int(t)]
    except IndexError:
        supply = 0.5
    return supply - p * x


def root_with_default(t, x, p):
    try:
        supply = math.sqrt(1.5 - t)
    except:  # noqa: E722
        supply = 0.0
    return supply - p * x


def placed(t, x, p):
    rates = p * x
    np.place(rates, x > 2, 0.0)
    return rates


def into_integers(t, x, p):
    whole = np.zeros_like(x, dtype=int)
    whole[:] = t
    return whole - p * x


def switched(t, x, p):
    rates = -p * x
    if t > 1:
        np.copyto(rates, p * x)
    return rates


@pytest.mark.parametrize(
    "rhs",
    [
        table_with_default,
        root_with_default,
        placed,
        into_integers,
        switched,
        lambda t, x, p: p - 0.25 * ((x[0] > 2) + (x[1] > 2)),
        lambda t, x, p: -0.5 * p - np.nan_to_num(np.sqrt(x - 0.5)),
        lambda t, x, p: np.asarray(t, dtype=int) - p * x,
    ],
)
@pytest.mark.filterwarnings("ignore:invalid value")
def test_what_only_shows_after_the_start(rhs):
    found = ms.simulate(ms.Model(rhs, 2, 2), [3.0], [1, 1.2], P, t0=0, breakpoints=[1, 1.5, 2])
    assert_close(found.x, path(rhs, [3.0], [1, 1.2], P, tol=1e-9), 1e-4)


def test_a_trace_that_parts_from_the_calls_gives_way_to_differences():
    def rhs(t, x, p):
        return -p * x * (2.0 if type(t) is float and t > 1 else 1.0)

    function, x = traced(rhs, 2), np.ones(2)
    assert function.check_against_calls([(0.0, x, P), (0.9, x, P)])
    assert function.is_exact
    assert not function.check_against_calls([(0.5, x, P), (1.5, x, P)])
    assert "at t = 1.5" in function.statistics()["derivatives_reason"]
    assert_means_the_same(function, rhs, 1.5, x)


def test_roundoff_at_rest_is_no_mismatch():
    function = traced(lambda t, x, p: 1e9 * (np.fft.irfft(np.fft.rfft(x)) - x.mean()), N)
    assert function.check_against_calls([(0.0, np.full(N, 0.1), P)])


def implicit_root(value):
    return optimize.brentq(lambda r: r**3 + r - value, -9, 9, xtol=1e-15)


@pytest.mark.parametrize(
    ("call", "name"),
    [
        (lambda x, p: special.jv(p[1], x), "jv"),
        (lambda x, p: x * implicit_root(x[3] * p[0]), "implicit_root"),
        (lambda x, p: stats.norm.cdf(x, p[0]), "cdf"),
        (lambda x, p: x * np.linalg.eigvalsh(np.diag(x[:3]) + p[0])[0], "eigvalsh"),
        (lambda x, p: ndimage.maximum_filter1d(x, 3), "maximum_filter1d"),
    ],
)
@pytest.mark.parametrize("coupling", [lambda x: np.roll(x, 1), lambda x: DENSE @ x @ DENSE.T])
def test_an_unknown_call_costs_only_itself(call, name, coupling):
    def rhs(t, x, p):
        return p[0] * coupling(call(x, p)) - x**2

    reason = assert_traces(rhs, N, "differences").statistics()["derivatives_reason"]
    assert reason.startswith("rhs was traced, but")
    assert name in reason and "of test_trace_meaning.py" in reason


def test_what_an_unknown_call_raises_is_reported():
    def solubility(temperature):
        if temperature > 2:
            raise ValueError("the table ends at 2")
        return temperature

    model = ms.Model(lambda t, x, p: p * solubility(x[0]), 2, 2)
    with pytest.raises(ms.ModelError, match="the table ends at 2"):
        ms.simulate(model, [0, 5], [1, 1], P)


def test_the_reason_names_the_call_and_the_line():
    def rhs(t, x, p):
        return np.unique(x, return_counts=True)[0] * p

    reason = traced(rhs, 2).statistics()["derivatives_reason"]
    line = rhs.__code__.co_firstlineno + 1
    assert f"it calls numpy.unique, at line {line} of test_trace_meaning.py" in reason
