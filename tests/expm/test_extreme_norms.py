"""Huge but finite numbers give the right value or an error, and never a hang."""

import numpy as np
import pytest
import scipy.sparse as sp
from hypothesis import example, given, settings
from hypothesis import strategies as st
from scipy.sparse.linalg import aslinearoperator, spsolve

import msll_large as ms
from msll_large.expm import phimv

COMPILED = ["van_loan", "krylov", "rational"]
RELAXING = ms.Model(lambda t, x, p: [-p[0] * (x[0] - 1), -x[1]], 2, 1)
exponents = st.floats(0, 308)


@pytest.mark.parametrize("backend", [*COMPILED, "pade", "operator"])
@given(fast=exponents, time=st.just(0.0) | exponents, order=st.integers(0, 1))
@example(fast=16, time=0, order=1)
@example(fast=40, time=0, order=0)
@example(fast=200, time=200, order=1)
@settings(max_examples=25)
def test_a_slow_mode_beside_a_fast_one_is_right_or_refused(backend, fast, time, order):
    rates, t = np.array([-(10.0**fast), -(10.0**-time)]), 10.0**time
    with np.errstate(over="ignore"):
        expected = np.exp(t * rates) if order == 0 else np.expm1(t * rates) / (t * rates)
    matrix = np.diag(rates)
    if backend == "operator":
        matrix, backend = aslinearoperator(matrix), "krylov"
    try:
        result = phimv(matrix, [1.0, 1.0], t, order=order, backend=backend)
    except ArithmeticError:
        assert fast + time > 10
    else:
        np.testing.assert_allclose(result, expected, atol=1e-5)


@pytest.mark.parametrize("backend", COMPILED)
@pytest.mark.parametrize("rate", [1e20, 1e40, 1e100])
def test_a_fast_state_at_rest_does_not_disturb_a_slow_one(backend, rate):
    end = ms.simulate(RELAXING, [0, 1], [1, 1], [rate], backend=backend).x[-1]
    np.testing.assert_allclose(end, [1, np.exp(-1)], rtol=1e-7)


@pytest.mark.parametrize("backend", COMPILED)
def test_a_fixed_step_whose_norm_overflows_is_refused(backend):
    with pytest.raises(ms.ModelError, match="not finite"):
        ms.simulate(RELAXING, [0, 1e3], [1, 1], [1e306], step=1e3, backend=backend)


@pytest.mark.parametrize("backend", COMPILED)
@pytest.mark.parametrize("unit", [1e-100, 1e100, 1e160, 1e200, 1e300])
def test_the_unit_of_time_does_not_matter(backend, unit):
    model = ms.Model(lambda t, x, p: [-1000 * p[0] * x[0], p[0] * (x[0] - x[1])], 2, 1)
    end = ms.simulate(model, [0, unit], [1, 1], [1 / unit], backend=backend).x[-1]
    np.testing.assert_allclose(end, [0, np.exp(-1) * 1000 / 999], atol=1e-7)


def test_a_huge_norm_without_slow_modes_still_takes_long_steps():
    size = 2000
    laplacian = size**2 * sp.diags_array([1.0, -2.0, 1.0], offsets=[-1, 0, 1], shape=(size, size))
    laplacian = laplacian.tocsr()
    path = ms.simulate(
        ms.Model(lambda t, x, p: laplacian @ x + 1, size, 0), [0, 1e9], np.zeros(size), []
    )
    np.testing.assert_allclose(path.x[-1], spsolve(laplacian, -np.ones(size)), rtol=1e-6)
    assert path.stats["steps"] < 100
