"""Traced ufuncs at arguments where their textbook formulas fail, against NumPy and SciPy."""

import functools
import math

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import special

from msll_large.model._function import Function

NONE = np.zeros(0)
UFUNCS = {
    name: getattr(np, name) for name in ("log10", "log2", "cbrt", "arcsinh", "arccosh", "arctanh")
} | {
    "hypot": lambda x: np.hypot(x, 0.5 * x),
    "logaddexp": lambda x: np.logaddexp(x, x),
    "gamma": special.gamma,
}


@functools.cache
def traced(name):
    point = 0.0, np.array([1.5 if name == "arccosh" else 0.5]), NONE
    function = Function(
        lambda t, x, p: UFUNCS[name](x), "rhs", point, NONE > 0, holds_switches=True
    )
    assert function.is_traced
    return function


def value(name, x):
    return traced(name).values(0.0, np.array([float(x)]), NONE)[0]


@pytest.mark.parametrize("name", sorted(UFUNCS.keys() - {"gamma"}))
@given(x=st.floats(allow_nan=False, allow_subnormal=False))
def test_any_argument(name, x):
    with np.errstate(all="ignore"):
        assert value(name, x) == pytest.approx(UFUNCS[name](x), rel=2e-15, abs=0, nan_ok=True)


def test_whole_results_are_exact():
    assert [value("log10", f"1e{n}") for n in range(-22, 23)] == list(range(-22, 23))
    assert [value("log2", 2.0**n) for n in range(-999, 999)] == list(range(-999, 999))
    assert [value("cbrt", n**3) for n in range(-999, 999)] == list(range(-999, 999))
    assert [value("gamma", n + 1) for n in range(16)] == list(map(math.factorial, range(16)))


@pytest.mark.parametrize(
    ("name", "x", "slope"),
    [
        ("log10", 1000, 1e-3 / math.log(10)),
        ("log2", 8, 0.125 / math.log(2)),
        ("cbrt", -8, 1 / 12),
        ("arcsinh", 0, 1),
        ("arcsinh", -1e200, 1e-200),
        ("arccosh", 1e200, 1e-200),
        ("hypot", 1e200, math.sqrt(1.25)),
        ("hypot", 1e-200, math.sqrt(1.25)),
        ("gamma", 5, 24 * special.digamma(5)),
    ],
)
def test_slopes_there(name, x, slope):
    found = traced(name).jacobians(0.0, np.array([float(x)]), NONE)[1]
    assert found.item() == pytest.approx(slope, rel=1e-10, abs=0)


@pytest.mark.parametrize("name", ["log10", "log2", "hypot", "arcsinh", "arccosh"])
def test_a_smooth_function_is_not_watched_as_a_switch(name):
    assert not len(traced(name).staircases.operations)
