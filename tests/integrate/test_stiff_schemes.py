"""Radau's method and exponential time differencing, against closed forms and SciPy."""

import numpy as np
import pytest
import scipy.fft
from hypothesis import given, settings
from hypothesis import strategies as st
from integrate.test_events import differences
from scipy.integrate import solve_ivp
from scipy.special import ellipj

import msll_large as ms
from msll_large.integrate.schemes._radau_tableau import MEAN, NODES, STAGES, TABLEAU


def test_the_quadrature_has_order_13():
    nodes, weights = TABLEAU[[NODES, MEAN], :STAGES]
    errors = [weights @ nodes**k - 1 / (k + 1) for k in range(2 * STAGES)]
    assert np.abs(errors[:-1]).max() < 1e-13 < abs(errors[-1])


def robertson(t, x, p):
    first = -p[0] * x[0] + p[1] * x[1] * x[2]
    return [first, -first - p[2] * x[1] ** 2, p[2] * x[1] ** 2]


def by_scipy(rhs, t, x0, p, **options):
    options = {"method": "Radau", "rtol": 1e-11, "atol": 1e-16} | options
    return solve_ivp(rhs, (0, t[-1]), x0, t_eval=t, args=(np.asarray(p),), **options).y.T


@pytest.mark.parametrize("rtol", [1e-4, 1e-7, 1e-10])
def test_tight_tolerances_take_few_steps(rtol):
    t, p = np.logspace(-2, 5, 8), [0.04, 1e4, 3e7]
    path = ms.simulate(ms.Model(robertson, 3, 3), t, [1, 0, 0], p, t0=0, rtol=rtol)
    expected = by_scipy(robertson, t, [1, 0, 0], p, method="LSODA", rtol=1e-13, atol=1e-20)
    assert (np.abs(path.x - expected) < 10 * rtol * expected.max(axis=0)).all()
    assert path.scheme == "radau" and path.stats["steps"] < 200


@settings(max_examples=15, deadline=None, derandomize=True)
@given(st.integers(0, 1000), st.integers(2, 12))
def test_radau_on_random_stiff_networks(seed, size):
    """With the solution cos(t + i) for any stiffness (Prothero and Robinson)."""
    random = np.random.default_rng(seed)
    flows = 10 ** random.uniform(-1, 6, (size, size)) * (random.random((size, size)) < 0.4)
    matrix, phases = flows - np.diag(flows.sum(axis=0) + 1), np.arange(size)

    def rhs(t, x, p):
        return matrix @ (x - p[0] * np.cos(t + phases)) - p[0] * np.sin(t + phases)

    t = np.array([[0.5], [7.0]])
    model = ms.Model(rhs, size, 1)
    path = ms.simulate(model, t[:, 0], 2 * np.cos(phases), [2], t0=0, scheme="radau")
    np.testing.assert_allclose(path.x, 2 * np.cos(t + phases), atol=2e-7)


@pytest.mark.parametrize("is_traced", [True, False])
def test_radaus_sensitivities(is_traced):
    def rhs(t, x, p):
        return (
            robertson(t, x, p) if is_traced else robertson(t, x.astype(float).tolist(), p.tolist())
        )

    t, p = np.array([1.0, 100.0]), np.array([0.04, 1e4, 3e7])
    path = ms.simulate(
        ms.Model(rhs, 3, 3), t, [1, 0, 0], p, t0=0, sensitivities="p", scheme="radau"
    )
    expected = differences(
        lambda q: by_scipy(robertson, t, [1, 0, 0], q, method="LSODA", rtol=1e-13), p, 1e-4
    )
    np.testing.assert_allclose(path.dx_dp, expected, rtol=1e-4)


def grid(n, length):
    return np.arange(n) * length / n, 2 * np.pi * np.fft.rfftfreq(n, length / n)


def test_a_cnoidal_wave_of_korteweg_and_de_vries():
    from scipy.special import ellipk

    m, t = 0.9, np.linspace(0, 1, 5)
    x, k = grid(256, 2 * ellipk(m))

    def rhs(t, u, p):
        return np.fft.irfft(1j * p[0] * k**3 * np.fft.rfft(u) - 3j * p[0] * k * np.fft.rfft(u * u))

    def exact(p):
        return 2 * m * ellipj(x - 4 * (2 * m - 1) * p[0] * t[:, None], m)[1] ** 2

    path = ms.simulate(ms.Model(rhs, 256, 1), t, exact([1])[0], [1], sensitivities="p", rtol=1e-6)
    assert path.scheme == "etdrk4" and path.stats["steps"] < 1000
    np.testing.assert_allclose(path.x, exact([1]), atol=1e-4)
    np.testing.assert_allclose(path.dx_dp, differences(exact, [1]), atol=2e-3)


def test_a_soliton_of_schroedingers_equation():
    x, t = grid(512, 40)[0] - 20, np.linspace(0, 2, 3)
    k = 2 * np.pi * np.fft.fftfreq(512, 40 / 512)

    def rhs(t, h, p):
        return 1j * p[0] * (0.5 * np.fft.ifft(-(k**2) * np.fft.fft(h)) + np.abs(h) ** 2 * h)

    path = ms.simulate(ms.Model(rhs, 512, 1), t, 1 / np.cosh(x) + 0j, [1])
    assert path.scheme == "etdrk4"
    np.testing.assert_allclose(path.x, np.exp(0.5j * t[:, None]) / np.cosh(x), atol=1e-5)


def _cahn_hilliard(n=96):
    k = np.pi * np.arange(n) / 10

    def rhs(t, u, p):
        potential = scipy.fft.dct(u**3 - u) + p[0] * k**2 * scipy.fft.dct(u)
        return scipy.fft.idct(-(k**2) * potential)

    return rhs, 0.3 * np.cos(3 * np.pi * (np.arange(n) + 0.5) / n)


def _beam(n=64):
    x, k = grid(n, 2 * np.pi)

    def rhs(t, state, p):
        u, v = state.reshape(n, 2).T
        return np.column_stack([v, -p[0] * np.fft.irfft(k**4 * np.fft.rfft(u)) - u**3]).ravel()

    return rhs, np.column_stack([np.sin(x), 0 * x]).ravel()


def _forced_by_time(n=64):
    x, k = grid(n, 2 * np.pi)

    def rhs(t, u, p):
        return -p[0] * np.fft.irfft(k**4 * np.fft.rfft(u)) + np.cos(25 * t) * (1 + np.sin(x))

    return rhs, np.cos(x)


def _in_two_dimensions(n=16):
    x, k = grid(n, 2 * np.pi)
    squares = np.fft.fftfreq(n, 1 / n)[:, None] ** 2 + k**2

    def rhs(t, state, p):
        u = state.reshape(n, n)
        return (np.fft.irfft2(-p[0] * (1 - squares) ** 2 * np.fft.rfft2(u)) + u - u**3).ravel()

    return rhs, np.outer(np.sin(x), 1 + np.cos(2 * x)).ravel()


@pytest.mark.parametrize("make", [_cahn_hilliard, _beam, _forced_by_time, _in_two_dimensions])
def test_the_linear_part_is_found_in_any_layout(make):
    (rhs, x0), t = make(), np.array([0.5, 2.0])
    path = ms.simulate(ms.Model(rhs, len(x0), 1), t, x0, [0.2], t0=0, rtol=1e-7, scheme="etdrk4")
    method = "DOP853" if make is _beam else "LSODA"
    expected = by_scipy(rhs, t, x0, [0.2], method=method, rtol=1e-9, atol=1e-10)
    np.testing.assert_allclose(path.x, expected, atol=2e-5)
    assert path.stats["steps"] < 1500


def test_etdrk4_has_order_four():
    rhs, x0 = _cahn_hilliard()
    model, expected = (
        ms.Model(rhs, len(x0), 1),
        by_scipy(rhs, [1.0], x0, [0.2], method="LSODA", rtol=1e-13, atol=1e-14),
    )
    errors = [
        np.abs(ms.simulate(model, [1], x0, [0.2], t0=0, step=h, scheme="etdrk4").x - expected).max()
        for h in (0.005, 0.0025)
    ]
    assert 3.5 < np.log2(errors[0] / errors[1]) < 4.5


def test_etdrk4_needs_a_transform():
    with pytest.raises(ValueError, match=r"etdrk4.*transforms"):
        ms.simulate(ms.Model(robertson, 3, 3), [1], [1, 0, 0], [1, 1, 1], t0=0, scheme="etdrk4")


@pytest.mark.parametrize("stiffness", [1e4, 1e9])
def test_radau_passes_close_samples(stiffness):
    """The second state follows the first at once, so its end of a step is always right."""
    t = np.linspace(0, 10, 2001)

    def rhs(t, x, p):
        return [p[0], -stiffness * (x[1] - np.sin(x[0])) + p[0] * np.cos(x[0])]

    data = ms.Experiment(t, np.sin(3 * t) + 1, x0=[0, 0], sigma=1.0)
    function = ms.likelihood(ms.Model(rhs, 2, 1, observe=[1]), data)
    assert function.loglik([3]) == pytest.approx(-len(t) * (1 + np.log(2 * np.pi)) / 2, abs=1e-5)
    assert function.gradient([3]).item() == pytest.approx(t @ np.cos(3 * t), rel=1e-6)
    assert function._evaluator.objective.work.steps < 500
