"""Orders, tolerances, stiff problems and Lyapunov exponents."""

import numpy as np
import pytest
from core_models import (
    BACKENDS,
    DECAY,
    LOTKA,
    LOTKA_P,
    LOTKA_X0,
    SCHEMES,
    assert_agrees,
    assert_close,
    backend_name,
    differences,
    laplacian,
    noisy,
    path,
    scipy_fit,
)
from scipy.integrate import odeint

import msll_large as ms
from benchmarks import workloads

RICCATI = ms.Model(lambda t, x, p: p[0] * np.cos(t) * x**2, 1, 1)
backends = pytest.mark.parametrize("backend", BACKENDS, ids=backend_name)


def riccati_errors(found, x0, p):
    """Against y = 1 / (1 / y0 - p sin t): of the state, and of its two sensitivities."""
    y = 1 / (1 / x0 - p * np.sin(found.t))
    pairs = (found.x, y), (found.dx_dp, np.sin(found.t) * y**2), (found.dx_dx0, (y / x0) ** 2)
    return [np.abs(ours.ravel() - exact).max() for ours, exact in pairs]


@backends
@pytest.mark.parametrize(
    ("scheme", "order", "sensitivity_order"), [("ll2", 2, 1), ("exprb43", 4, 3), ("lldp45", 5, 5)]
)
def test_orders_on_a_nonlinear_time_dependent_problem(scheme, order, sensitivity_order, backend):
    steps = 0.5 ** np.arange(3, 6) / (1 if scheme == "lldp45" else 4)
    options = {"sensitivities": "all", "scheme": scheme, "backend": backend, "rtol": 1e-13}
    runs = [ms.simulate(RICCATI, [0, 1, 2], [0.5], [1.1], step=h, **options) for h in steps]
    assert [run.stats["steps"] for run in runs] == list(2 / steps)
    errors = [riccati_errors(run, 0.5, 1.1) for run in runs]
    slopes = np.polyfit(np.log(steps), np.log(errors), 1)[0]
    assert slopes == pytest.approx([order, sensitivity_order, sensitivity_order], abs=0.3)


@pytest.mark.parametrize("scheme", ["auto", "lldp45", "exprb43"])
@pytest.mark.parametrize("rtol", [1e-4, 1e-7, 1e-10])
def test_the_error_follows_the_tolerance(scheme, rtol):
    t = np.linspace(0, 6, 4)
    found = ms.simulate(RICCATI, t, [0.5], [1.1], sensitivities="all", scheme=scheme, rtol=rtol)
    assert (
        riccati_errors(found, 0.5, 1.1) < 100 * rtol * np.array([1.11, 1.23, 4.9])
    ).all()  # peaks


@backends
@pytest.mark.parametrize("scheme", SCHEMES)
def test_every_scheme_with_every_backend(scheme, backend):
    t, rtol = np.array([0.3, 2.0]), 1e-6
    options = {"sensitivities": "all", "scheme": scheme, "backend": backend, "rtol": rtol}
    found = ms.simulate(LOTKA, t, LOTKA_X0, LOTKA_P, t0=0, **options)
    assert (found.scheme, found.backend) == (scheme, backend_name(backend))
    slopes = differences(lambda q: path(LOTKA.rhs, t, q[4:], q[:4]), np.r_[LOTKA_P, LOTKA_X0])
    assert_close(found.x, path(LOTKA.rhs, t, LOTKA_X0, LOTKA_P), 2e-4 if scheme == "ll2" else 2e-5)
    ours = np.concatenate([found.dx_dp, found.dx_dx0], axis=2)
    assert_close(ours, slopes, 2e-2 if scheme == "ll2" else 1e-4)


@pytest.mark.parametrize("scheme", ["auto", "lldp45", "exprb43"])
def test_sensitivities_are_controlled_where_the_state_has_no_error(scheme):
    found = ms.simulate(DECAY, [0, 10], [1], [0.5], sensitivities="p", scheme=scheme)
    assert found.dx_dp[-1, 0, 0] == pytest.approx(-10 * np.exp(-5), rel=1e-6)


@backends
@pytest.mark.parametrize("scheme", SCHEMES)
def test_a_start_at_equilibrium(scheme, backend):
    model, t = ms.Model(lambda t, x, p: x * (1 - x), 1, 0), np.array([0, 1, 5.0])
    found = ms.simulate(model, t, [1], [], sensitivities="all", scheme=scheme, backend=backend)
    assert (found.x == 1).all()
    assert found.dx_dx0.ravel() == pytest.approx(np.exp(-t), rel=1e-7)
    assert found.dx_dp.shape == (3, 1, 0)


@pytest.mark.parametrize("scheme", ["auto", *SCHEMES])
@pytest.mark.parametrize(
    "inside", [lambda t: 5 < t < 5.05, lambda t: 5 <= t <= 5.05, lambda t: 5 <= float(t) < 5.05]
)
def test_a_short_pulse(inside, scheme):
    model = ms.Model(lambda t, x, p: -x + (20 if inside(t) else 0), 1, 0)
    found = ms.simulate(model, [0, 6], [0], [], breakpoints=[5, 5.05], scheme=scheme)
    assert found.x[-1, 0] == pytest.approx(20 * (np.exp(-0.95) - np.exp(-1)), rel=1e-7)


@pytest.mark.parametrize("scheme", ["auto", "exprb43"])
@pytest.mark.parametrize("x0", [0.0, 1.0], ids=["the state", "its sensitivity"])
@pytest.mark.parametrize("power", [2, 4, 8])
def test_a_start_at_rest_under_smooth_forcing(power, x0, scheme):
    model, t = ms.Model(lambda t, x, p: -x + p[0] * np.sin(t) ** power, 1, 1), [8 * np.pi]
    found = ms.simulate(model, t, [x0], [1], t0=0, sensitivities="p", scheme=scheme)
    assert_close(found.x, path(model.rhs, t, [x0], [1]), 1e-6)
    assert_close(found.dx_dp[:, 0], path(model.rhs, t, [0.0], [1]), 1e-5)
    assert found.stats["steps"] < 10_000


def test_times_in_any_order_repeated_or_alone():
    t = np.array([2, -1, 1, -1, 1, 1 + 1e-15])
    found = ms.simulate(DECAY, t, 1, {"k": 0.5})
    np.testing.assert_array_equal(found.t, t)
    assert found.x[:, 0] == pytest.approx(np.exp(-(t + 1) / 2), rel=1e-8)
    assert found.dx_dp is None and found.dx_dx0 is None
    alone = ms.simulate(DECAY, [3.0], [2], [1], sensitivities="all")
    assert (alone.x.item(), alone.dx_dp.item(), alone.dx_dx0.item()) == (2, 0, 1)


@pytest.mark.parametrize("unit", [1e-12, 1e12])
def test_the_units_of_states_and_time_do_not_matter(unit):
    t = np.array([1.0, 6.0])
    p = LOTKA_P * unit * [1, 1 / unit, 1, 1 / unit]
    found = ms.simulate(LOTKA, t / unit, unit * LOTKA_X0, p, t0=0)
    assert_close(found.x / unit, path(LOTKA.rhs, t, LOTKA_X0, LOTKA_P), 1e-6)


def test_a_blow_up_is_reported_with_its_time():
    with pytest.raises(ms.ModelError, match=r"t = (0\.9999|1\.0000|1 ).*'y'"):
        ms.simulate(ms.Model(lambda t, x, p: p[0] * x**2, ["y"], ["k"]), [0, 2], [1], [1])


def robertson(t, x, p):
    first, second, third = p[0] * x[0], p[1] * x[1] ** 2, p[2] * x[1] * x[2]
    return [third - first, first - second - third, second]


def van_der_pol(t, x, p):
    return [x[1], p[0] * (1 - x[0] ** 2) * x[1] - x[0]]


def stiff_path(rhs, t, x0, p):
    return odeint(rhs, x0, np.r_[0, t], (p,), tfirst=True, rtol=1e-12, atol=1e-16, mxstep=10**6)[1:]


@pytest.mark.parametrize("backend", ["auto", "krylov", "rational"])
@pytest.mark.parametrize(
    ("rhs", "t", "x0", "p"),
    [
        (robertson, np.geomspace(1e-3, 1e5, 9), [1.0, 0, 0], np.array([0.04, 3e7, 1e4])),
        (van_der_pol, np.array([100.0, 700, 1200, 2000]), [2.0, 0], np.array([1000.0])),
    ],
    ids=["robertson", "van der pol"],
)
def test_stiff_problems(rhs, t, x0, p, backend):
    model = ms.Model(rhs, len(x0), len(p))
    found = ms.simulate(model, t, x0, p, t0=0, sensitivities="p", backend=backend)
    assert found.stats["stiff_steps"] > 0
    assert found.stats["steps"] < 20_000
    expected, slopes = (
        stiff_path(rhs, t, x0, p),
        differences(lambda q: stiff_path(rhs, t, x0, q), p),
    )
    for state in range(len(x0)):
        assert_close(found.x[:, state], expected[:, state], 1e-4)
        assert_close(found.dx_dp[:, state] * p, slopes[:, state] * p, 2e-3)


@pytest.mark.parametrize("intervals", [1, 3])
def test_the_errors_of_a_relaxation_oscillator(intervals):
    """Through the jumps, sensitivities at the fit's usual tolerance are off by half."""
    t, mu = np.array([100.0, 400, 700, 1000, 1200, 1500, 1800, 2000, 2200]), np.array([1000.0])

    def curve(p):
        return stiff_path(van_der_pol, t, [2.0, 0], p)[:, 0]

    model = ms.Model(van_der_pol, 2, 1, observe=[0])
    data = ms.Experiment(t, noisy(curve(mu), 0.002), t0=0, x0=[2, 0], sigma=0.002)
    result = ms.fit(model, data, [1003], intervals=intervals)
    assert result.success
    expected = 0.002 / np.linalg.norm(differences(curve, result.p))
    assert result.stderr[0] == pytest.approx(expected, rel=0.02)


@pytest.mark.parametrize("log", [(), ("p0", "p1", "p2")])
@pytest.mark.parametrize("intervals", ["auto", 5])
def test_robertson_is_fitted(intervals, log):
    t, truth = np.geomspace(1e-4, 1e4, 30), np.array([0.04, 3e7, 1e4])
    sigma = np.array([0.01, 1e-6, 0.01])
    z = noisy(stiff_path(robertson, t, [1, 0, 0], truth), sigma)
    data = ms.Experiment(t, z, t0=0, x0=[1, 0, 0], sigma=sigma)
    result = ms.fit(ms.Model(robertson, 3, 3), data, [0.1, 1e7, 3e4], log=log, intervals=intervals)
    reference = scipy_fit(
        lambda p: (stiff_path(robertson, t, [1, 0, 0], p) - z) / sigma, truth, weighted=True
    )
    assert_agrees(result, reference)


def test_the_rational_backend_does_no_more_work_as_the_norm_grows():
    products = []
    for size in (300, 3000):
        line, mode = size**2 * laplacian(size), np.cos(np.pi * (np.arange(size) + 0.5) / size)
        model = ms.Model(lambda t, x, p, line=line: p[0] * (line @ x) + x * (1 - x), size, 1)
        found = ms.simulate(model, [0, 1], 0.5 + 0.4 * mode, [0.1], backend="rational")
        options = {"ml": 1, "mu": 1, "rtol": 1e-9, "atol": 1e-9, "tfirst": True}
        assert_close(
            found.x, odeint(model.rhs, 0.5 + 0.4 * mode, [0, 1], ([0.1],), **options), 1e-5
        )
        products.append(found.stats["products"])
    assert products[1] < 3 * products[0]


def test_lyapunov_exponents_of_lorenz_63():
    lorenz = workloads.lorenz63(end=1)
    found = ms.lyapunov(ms.Model(lorenz.rhs, 3, 3), lorenz.x0_true, lorenz.p_true, 1000)
    assert found == pytest.approx([0.906, 0, -14.572], abs=0.03)
    assert found.sum() == pytest.approx(-41 / 3, abs=1e-3)


@pytest.mark.parametrize(
    ("rates", "count"),
    [([0.0, -1, -300], None), ([-0.1, -0.5, -1.0, *np.linspace(-3, -9, 297)], 3)],
)
def test_lyapunov_exponents_of_a_linear_system_are_its_rates(rates, count):
    rates = np.array(rates)
    model = ms.Model(lambda t, x, p: rates * x, len(rates), 0)
    found = ms.lyapunov(model, np.ones(len(rates)), [], 40, count=count, transient=30)
    assert found == pytest.approx(rates[:3], abs=1e-3)


def test_simulate_reads_a_labelled_start_by_name():
    model = ms.Model(lambda t, x, p: -p[0] * x, ["a", "b"], ["k"])
    np.testing.assert_allclose(ms.simulate(model, [0], {"b": 2.0, "a": 1.0}, [1.0]).x, [[1, 2]])
