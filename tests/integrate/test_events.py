"""Switches and events, against closed forms."""

import time
import warnings

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.optimize import brentq, least_squares

import msll_large as ms
from msll_large.model._function import Function

SOLVERS = ["condensed", "block_qr", "sparse", "matrix_free"]


def differences(function, p, step=1e-6):
    p = np.asarray(p, float)
    moves = step * np.diag(np.where(p, p, 1.0))
    return np.stack([(function(p + d) - function(p - d)) / (2 * d.sum()) for d in moves], axis=-1)


def assert_like_least_squares(exact, truth, start, sigma, model, t, x0, seed=0, **options):
    z = exact(np.array(truth)) + sigma * np.random.default_rng(seed).standard_normal(len(t))
    best = least_squares(lambda p: exact(p) - z, truth, x_scale="jac", xtol=1e-14, ftol=1e-14)
    variance = 2 * best.cost / (len(z) - len(truth))
    errors = np.sqrt(np.diag(np.linalg.inv(best.jac.T @ best.jac)) * variance)
    data = ms.Experiment(t, z, t0=0, x0=x0, doses=options.pop("doses", ()))
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        result = ms.fit(model, data, start, **options)
    assert result.success
    assert (np.abs(result.p - best.x) < 0.1 * errors).all()
    np.testing.assert_allclose(result.stderr, errors, rtol=0.03)
    return result


def bateman(t, ka, ke, lag, dose=100.0):
    since = np.maximum(t - lag, 0)
    return dose * ka / (ka - ke) * (np.exp(-ke * since) - np.exp(-ka * since))


def height(t, gravity, restitution, start=1.0):
    speed, last = np.sqrt(2 * gravity * start), -np.sqrt(2 * start / gravity)
    found = np.zeros_like(t)
    while last < t[-1]:
        found = np.where(t >= last, (t - last) * (speed - 0.5 * gravity * (t - last)), found)
        last, speed = last + 2 * speed / gravity, restitution * speed
    return found


def ball(**options):
    bounce = ms.Event(lambda t, x, p: x[0], lambda t, x, p: [x[0], -p[1] * x[1]], direction=-1)
    return ms.Model(lambda t, x, p: [x[1], -p[0]], 2, ["g", "e"], events=[bounce], **options)


@pytest.mark.parametrize("solver", SOLVERS)
class TestEverySolver:
    def test_a_threshold(self, solver):
        t = np.linspace(0, 10, 21)

        def exact(p):
            at = np.log(10 / p[2]) / p[0]
            return np.where(t < at, 10 * np.exp(-p[0] * t), p[2] * np.exp(-p[1] * (t - at)))

        model = ms.Model(lambda t, x, p: -(p[0] if x[0] > p[2] else p[1]) * x, 1, 3)
        truth, start = [0.5, 0.1, 4.2], [0.3, 0.2, 5]
        assert_like_least_squares(exact, truth, start, 0.05, model, t, [10], solver=solver)

    def test_a_dose_with_a_lag(self, solver):
        t = np.array([0.25, 0.5, 1, 1.5, 2, 3, 4, 6, 8, 12, 13, 14, 16, 24])
        model = ms.Model(
            lambda t, x, p: [-p[0] * x[0], p[0] * x[0] - p[1] * x[1]], 2, ["ka", "ke", "lag"],
            observe=[1],
        )  # fmt: skip
        doses = [ms.Dose("lag", 0, 100), ms.Dose(lambda p: 12 + p[2], 0, 50)]
        assert_like_least_squares(
            lambda p: bateman(t, *p) + bateman(t - 12, *p, 50), [1.2, 0.15, 0.8], [1, 0.1, 0.6],
            1.0, model, t, [0, 0], doses=doses, solver=solver,
        )  # fmt: skip

    def test_an_impact(self, solver):
        t = np.linspace(0, 2.5, 60)
        assert_like_least_squares(
            lambda p: height(t, *p), [9.8, 0.8], [9, 0.7], 0.01, ball(observe=[0]), t, [1, 0],
            solver=solver,
        )  # fmt: skip

    def test_an_infusion_of_unknown_duration(self, solver):
        t = np.linspace(0.3, 12, 25)

        def exact(p):
            given = 1 - np.exp(-p[0] * np.clip(t - 1, 0, p[1]))
            return 50 / p[1] / p[0] * given * np.exp(-p[0] * np.maximum(t - 1 - p[1], 0))

        model = ms.Model(lambda t, x, p: -p[0] * x, 1, ["k", "lasts"])
        doses = [ms.Dose(1, 0, 50, duration="lasts")]
        assert_like_least_squares(
            exact, [0.3, 2.5], [0.2, 1.5], 0.3, model, t, [0], doses=doses, solver=solver
        )


@pytest.mark.parametrize("scheme", ["auto", "lldp45", "exprb43", "radau"])
def test_sensitivities_across_impacts(scheme):
    t, p = np.linspace(0.1, 2.5, 9), [9.8, 0.8]
    path = ms.simulate(ball(), t, [1, 0], p, t0=0, sensitivities="all", scheme=scheme)
    np.testing.assert_allclose(path.x[:, 0], height(t, *p), atol=1e-8)
    expected = differences(lambda q: height(t, *q), [*p, 1.0])
    np.testing.assert_allclose(path.dx_dp[:, 0], expected[:, :2], atol=1e-6)
    np.testing.assert_allclose(path.dx_dx0[:, 0, 0], expected[:, 2], atol=1e-6)


@pytest.mark.parametrize(
    ("rate", "total", "slope"),
    [
        (lambda t, k: 1.0 if k <= t % 24 < 9 else 0.0, 4.0, -4.0),
        (lambda t, k: 1.0 * (k <= np.fmod(t, 24)) * (np.fmod(t, 24) < 9), 4.0, -4.0),
        (lambda t, k: 1.0 * (np.fmod(t, 24) < k), 36.0, 4.0),
        (lambda t, k: max(0, 1 - abs(t - 42 - k)), 1.0, 0.0),
        (lambda t, k: max(0, (k / 16) ** 2 - (t - 30) ** 2), 1 / 6, 1 / 16),
        (lambda t, k: (t - k) ** 1.5 if t > k else 0.0, 0.4 * 92**2.5, -(92**1.5)),
        (lambda t, k: np.sqrt(abs(t - k)) ** 3, 0.4 * (92**2.5 + 8**2.5), 8**1.5 - 92**1.5),
        (lambda t, k: np.heaviside(t - k, 0.5), 92.0, -1.0),
        (lambda t, k: np.sign(t - k), 84.0, -2.0),
        (lambda t, k: 0.5 + 0.5 * (t - k) / abs(t - k), 92.0, -1.0),
        (lambda t, k: np.floor(t / k), 576.0, -78.0),
        (lambda t, k: 1.0 * (np.sin(2 * np.pi * t) > np.cos(k / 80)), 10 / np.pi, 1.25 / np.pi),
        (lambda t, k: np.interp(t - k, [30, 30.5, 31], [0, 2, 0]), 1.0, 0.0),
        (lambda t, k: k * np.interp(t % 24, [8, 8.5, 9], [0, 2, 0]), 32.0, 4.0),
    ],
)
def test_inputs_are_never_stepped_over(rate, total, slope):
    model = ms.Model(lambda t, x, p: [rate(t, p[0])], 1, 1)
    path = ms.simulate(model, [100.0], [0.0], [8.0], t0=0, sensitivities="p")
    assert path.stats["derivatives"] == "compiled"
    assert path.x.item() == pytest.approx(total, rel=1e-7)
    assert path.dx_dp.item() == pytest.approx(slope, rel=1e-6, abs=1e-5)


@settings(max_examples=25, deadline=None, derandomize=True)
@given(st.floats(0.5, 9), st.floats(0.01, 0.9), st.floats(0.05, 2))
def test_a_pulse_by_a_clock_state(start, width, rate):
    def rhs(t, x, p):
        return [1.0, (p[0] < x[0]) * (x[0] < p[0] + p[1]) - p[2] * x[1]]

    def exact(p):
        return np.exp(-p[2] * (10 - p[0])) * np.expm1(p[2] * p[1]) / p[2]

    p = [start, width, rate]
    path = ms.simulate(ms.Model(rhs, 2, 3), [10], [0, 0], p, t0=0, sensitivities="p")
    assert path.x[0, 1] == pytest.approx(exact(p), rel=1e-6, abs=1e-10)
    np.testing.assert_allclose(path.dx_dp[0, 1], differences(exact, p), rtol=1e-4, atol=1e-8)


@pytest.mark.parametrize("sign", [np.sign, lambda v: 1.0 if v > 0 else -1.0])
def test_a_block_sticks_and_breaks_loose(sign):
    """v' = a t - F sign(v), from v = 1."""
    t = np.array([0.2, 1.0, 1.9, 3.0])

    def exact(p):
        a, friction = p
        stop = (friction - np.sqrt(friction**2 - 2 * a)) / a
        loose = np.maximum(t - friction / a, 0)
        return np.where(t < stop, 1 + a * t**2 / 2 - friction * t, a * loose**2 / 2)

    model = ms.Model(lambda t, x, p: [p[0] * t - p[1] * sign(x[0])], 1, 2)
    path = ms.simulate(model, t, [1], [1, 2], t0=0, sensitivities="p")
    np.testing.assert_allclose(path.x[:, 0], exact([1, 2]), atol=1e-7)
    np.testing.assert_allclose(path.dx_dp[:, 0], differences(exact, [1, 2]), atol=1e-5)
    assert path.stats["steps"] < 500


@pytest.mark.parametrize("friction", [1.0, 1.0001, 0.77])
def test_a_belt_drags_a_block_until_the_spring_tears_it_off(friction):
    """The speed at which it sticks has only so many digits, and its layer is thin."""
    model = ms.Model(lambda t, x, p: [x[1], -x[0] - p[0] * np.sign(x[1] - 0.2)], 2, 1)
    t = np.linspace(0.2, 9, 45)
    since = np.maximum(t - friction / 0.2, 0)
    expected = np.minimum(0.2 * t, friction) + 0.2 * np.sin(since)
    np.testing.assert_allclose(
        ms.simulate(model, t, [0, 0.2], [friction], t0=0).x[:, 0], expected, atol=1e-6
    )


def test_a_relay_slides_along_its_set_point():
    model = ms.Model(lambda t, x, p: [5.0 * (x[0] < p[0]) - x[0], x[0]], 2, 1)
    path = ms.simulate(model, [10], [0, 0], [2.0], t0=0, sensitivities="p")

    def exact(p):
        reached = -np.log(1 - p[0] / 5)
        return np.array([p[0], 5 * reached - p[0] + p[0] * (10 - reached)])

    np.testing.assert_allclose(path.x[0], exact([2.0]), rtol=1e-7)
    np.testing.assert_allclose(path.dx_dp[0], differences(exact, [2.0]), rtol=1e-5)


def test_a_ball_that_bounces_to_rest_is_named():
    with pytest.raises(ms.ModelError, match=r"event 0 switches without end.*Zeno"):
        ms.simulate(ball(), [10], [1, 0], [9.8, 0.8], t0=0)


def test_a_dose_sets_off_an_event_and_that_another():
    events = [
        ms.Event(lambda t, x, p: x[0] - 1, lambda t, x, p: [0.0, x[1] + 2, x[2]], 1),
        ms.Event(lambda t, x, p: x[1] - 1, lambda t, x, p: [x[0], x[1], p[0]]),
    ]
    model = ms.Model(lambda t, x, p: 0 * x, 3, 1, events=events)
    z = [[0, 0, 0], [0, 2, 7.01], [0, 2, 6.99]]
    result = ms.fit(model, ms.Experiment([0, 1, 2], z, x0=[0, 0, 0], doses=[(1, 0, 3)]), [1])
    np.testing.assert_allclose(result.fitted, [[0, 0, 0], [0, 2, 7], [0, 2, 7]], atol=1e-6)


@pytest.mark.parametrize("t0", [0.0, 3.0])
def test_an_event_that_leaves_zero_at_the_start_acts_before_the_first_sample(t0):
    event = ms.Event(lambda t, x, p: t - t0, lambda t, x, p: x + p[0], direction=1)
    model = ms.Model(lambda t, x, p: 0 * x, 1, 1, events=[event])
    result = ms.fit(model, ms.Experiment([t0, t0 + 1], [2.9, 3.1], x0=[1]), [1])
    assert np.ravel(result.fitted) == pytest.approx([3, 3])


@pytest.mark.parametrize(("rate", "first"), [(lambda k: k > 0, 1.0), (lambda k: k < 0, -1.0)])
def test_an_event_that_lands_on_a_threshold_switches_the_rate(rate, first):
    event = ms.Event(lambda t, x, p: t - 1, lambda t, x, p: [x[0], 0.0])
    model = ms.Model(lambda t, x, p: [p[0] * rate(x[1]), 0.0], 2, 1, observe=0, events=[event])
    result = ms.fit(model, ms.Experiment([2, 3], [2.9, 3.1], t0=0, x0=[0, first]), [1])
    assert result.p == pytest.approx([3])


@pytest.mark.parametrize("intervals", [1, 4, 8, 10])
def test_a_timed_event_on_a_node_acts_once(intervals):
    t = np.linspace(0, 4, 41)
    double = ms.Event(lambda t, x, p: t - 2, lambda t, x, p: p[1] * x, direction=1)
    model = ms.Model(lambda t, x, p: -p[0] * x, 1, 2, events=[double])
    assert_like_least_squares(
        lambda p: np.exp(-p[0] * t) * np.where(t >= 2, p[1], 1), [0.4, 2], [1, 1.2], 0.01, model,
        t, [1], intervals=intervals,
    )  # fmt: skip


def test_an_event_of_a_function_that_is_not_traced():
    def fall(t, x, p):
        return [float(x[1]), -float(p[0])]

    t, p = np.linspace(0.1, 2.5, 9), [9.8, 0.8]
    path = ms.simulate(
        ms.Model(fall, 2, 2, events=ball().events), t, [1, 0], p, t0=0, sensitivities="p"
    )
    np.testing.assert_allclose(path.dx_dp[:, 0], differences(lambda q: height(t, *q), p), atol=1e-5)


@pytest.mark.parametrize("breakpoints", [(), np.r_[8:100:24, 9:100:24]])
def test_pulses_that_are_not_traced_need_breakpoints(breakpoints):
    def rhs(t, x, p):
        return [p[1] * (time.gmtime(3600 * t).tm_hour == 8) - p[0] * x[0]]

    t = np.linspace(0, 100, 30)
    on, since = np.clip(t - np.c_[8:100:24], 0, 1), np.maximum(t - np.c_[9:100:24], 0)
    z = (-30 * np.expm1(-0.1 * on) * np.exp(-0.1 * since)).sum(axis=0) + 0.01 * np.sin(t * t)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        data = ms.Experiment(t, z, x0=[0], breakpoints=breakpoints)
        result = ms.fit(ms.Model(rhs, 1, 2), data, [0.12, 2.5], max_iter=20)
    if len(breakpoints):
        assert not result.warnings
        np.testing.assert_allclose(result.p, [0.1, 3], rtol=0.02)
    else:
        assert "seems to jump" in " ".join([*result.warnings, result.message])


@pytest.mark.parametrize("spread", [0.0, 1.0])
def test_thousands_of_cells_switch_without_a_step_for_each(spread):
    x0, t = 10 - 5 * spread * np.random.default_rng(0).random(5000), np.array([[1.0], [4.0]])

    def exact(p):
        at = np.log(x0 / 4) / p[0]
        return np.where(t < at, x0 * np.exp(-p[0] * t), 4 * np.exp(-p[1] * (t - at)))

    model = ms.Model(lambda t, x, p: -np.where(x > 4, p[0], p[1]) * x, len(x0), 2)
    path = ms.simulate(model, t[:, 0], x0, [0.5, 0.1], t0=0, sensitivities="p", rtol=1e-4)
    np.testing.assert_allclose(path.x, exact([0.5, 0.1]), rtol=3e-4)
    expected = differences(exact, [0.5, 0.1])[1]
    assert (np.abs(path.dx_dp[1] - expected) < 0.02 * np.abs(expected).max(axis=0)).all()
    assert path.stats["rhs_evaluations"] < 2000


@pytest.mark.parametrize(
    ("rate", "jumps"),
    [
        (lambda x: np.where(x > 0, 2 * x, 0.0), False),
        (lambda x: (x > 1) * (x - 1), False),
        (lambda x: np.logaddexp(x, 0.3) + np.arcsinh(x), False),
        (lambda x: np.maximum(x, 0) + np.interp(x, np.arange(50), np.arange(50) ** 2), False),
        (lambda x: np.where(x > 1, 2 * x, 0.0), True),
        (lambda x: np.maximum(0, x - 9 - 5 * (x > 20)), True),
        (lambda x: np.where((x > 5) & (x[::-1] > 7), 1.0, 0.0), True),
        (lambda x: np.exp(-1000 * x**2 * (x - 3) ** 2) * (x > 3), True),
    ],
)
def test_only_jumps_in_a_state_are_located(rate, jumps):
    point = 0.0, np.arange(1.0, 5), np.zeros(0)
    function = Function(lambda t, x, p: rate(x), "rhs", point, point[2] > 0, holds_switches=True)
    assert bool(len(function.staircases.operations)) == jumps


def test_a_staircase_table_by_a_state():
    table = np.array([1.0, 2, 4, 8, 8, 8, 8, 8])
    model = ms.Model(lambda t, x, p: [p[0] * table[int(x[0])]], 1, 1)
    path = ms.simulate(model, [1.6], [0], [1.0], t0=0, sensitivities="p")
    assert (path.x.item(), path.dx_dp.item()) == pytest.approx((2.4, 6.4))


def test_the_exponent_of_a_model_without_parameters():
    halve = ms.Event(lambda t, x, p: np.sin(2 * np.pi * t), lambda t, x, p: 0.5 * x, -1)
    model = ms.Model(lambda t, x, p: [1.0], 1, 0, events=[halve])
    assert ms.lyapunov(model, [0.0], [], 50.0)[0] == pytest.approx(np.log(0.5), rel=1e-6)


def test_a_truth_value_is_no_guard():
    reset = ms.Event(lambda t, x, p: x[0] > 1, lambda t, x, p: [0.0])
    with pytest.raises(ValueError, match="crosses zero, not True or False"):
        ms.simulate(ms.Model(lambda t, x, p: [1], 1, 0, events=[reset]), [2.5], [0], [], t0=0)


class TestEdgesOfTheDomain:
    def test_an_empty_tank_fills(self):
        """h' = 1 - k sqrt(h) takes the time -2 (k s + log(1 - k s)) / k^2 to reach sqrt(h) = s."""
        model = ms.Model(
            lambda t, x, p: [1 - p[0] * np.sqrt(x[0]), np.sqrt(x[0]) - np.sqrt(x[1])], 2, 1
        )

        def exact(p):
            return (
                brentq(
                    lambda s: 2 * (p[0] * s + np.log1p(-p[0] * s)) / p[0] ** 2 + 1,
                    0,
                    1.2,
                    xtol=1e-15,
                )
                ** 2
            )

        path = ms.simulate(model, [1], [0, 0], [0.8], t0=0, sensitivities="p")
        assert path.x[0, 0] == pytest.approx(exact([0.8]), rel=1e-7)
        assert path.dx_dp[0, 0, 0] == pytest.approx(differences(exact, [0.8]).item(), rel=1e-5)

    def test_an_empty_tank_stays_so(self):
        path = ms.simulate(
            ms.Model(lambda t, h, p: -p * np.sqrt(h), 1, 1), [0, 50, 200], [25], [0.1]
        )
        np.testing.assert_allclose(path.x[:, 0], [25, 6.25, 0], atol=1e-6)

    @pytest.mark.parametrize("scheme", ["auto", "exprb43", "radau"])
    def test_a_tank_empties(self, scheme):
        t = np.array([50.0, 99, 101, 200])
        model = ms.Model(lambda t, h, p: -p[0] * np.sqrt(h), 1, 1)
        path = ms.simulate(model, t, [25], [0.1], t0=0, sensitivities="p", scheme=scheme)
        root = np.maximum(5 - 0.05 * t, 0)
        np.testing.assert_allclose(path.x[:, 0], root**2, atol=1e-6)
        np.testing.assert_allclose(path.dx_dp[:, 0, 0], -t * root, atol=0.05)

    @pytest.mark.parametrize("t0", [0.0, 5.0])
    @pytest.mark.parametrize("power", [0.3, 0.5, 2.5])
    def test_a_power_from_zero(self, power, t0):
        model = ms.Model(lambda t, x, p: [x[1] ** p[0], p[1]], 2, 2)
        path = ms.simulate(model, [t0 + 1], [0, 0], [power, 1], t0=t0, sensitivities="p")
        assert path.x[0, 0] == pytest.approx(1 / (power + 1), rel=1e-6)
        expected = [-1 / (power + 1) ** 2, power / (power + 1)]
        np.testing.assert_allclose(path.dx_dp[0, 0], expected, rtol=1e-5)

    def test_a_power_of_a_state_that_underflows(self):
        model = ms.Model(lambda t, x, p: [-1e3 * x[0], x[0] ** p[0]], 2, 1)
        path = ms.simulate(model, [1e4], [1, 0], [1.7], t0=0, sensitivities="p")
        assert path.x[0, 1] == pytest.approx(1e-3 / 1.7, rel=1e-6)
        assert path.stats["steps"] < 1000

    def test_a_whole_exponent_takes_a_negative_base(self):
        path = ms.simulate(
            ms.Model(lambda t, x, p: [-1, x[0] ** p[0]], 2, 1), [3], [0, 0], [2], t0=0
        )
        assert path.x[0, 1] == pytest.approx(9)

    def test_a_root_in_a_branch_that_is_not_taken(self):
        model = ms.Model(lambda t, x, p: [-1, np.sqrt(x[0]) if x[0] > 0 else -1.0], 2, 0)
        assert ms.simulate(model, [3], [1, 0], [], t0=0).x[0, 1] == pytest.approx(2 / 3 - 2)

    @pytest.mark.parametrize(("function", "name"), [(np.sqrt, "sqrt"), (np.log, "log")])
    def test_leaving_the_domain_names_the_operation(self, function, name):
        model = ms.Model(lambda t, x, p: [-1, function(x[0])], 2, 0)
        with pytest.raises(ms.ModelError, match=f"argument of {name} .*np.maximum"):
            ms.simulate(model, [3], [1, 0], [], t0=0)
