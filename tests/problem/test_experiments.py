"""Several experiments, conditions, signals, doses, breakpoints and steady states."""

import numpy as np
import pytest
from core_models import (
    DECAY,
    DIRECT_SOLVERS,
    assert_agrees,
    assert_close,
    laplacian,
    noisy,
    scipy_fit,
)

import msll_large as ms

T = np.linspace(0, 8, 25)
DRIVEN = ms.Model(lambda t, x, p: p[1] * p[2] - p[0] * x, ["y"], ["k", "gain", "u"])
LAYOUTS = [(1, "auto"), ("auto", "auto"), *((4, solver) for solver in DIRECT_SOLVERS)]
layouts = pytest.mark.parametrize(("intervals", "solver"), LAYOUTS)


def step_response(t, k):
    """Of y' = -k y + 1, switched on at time 0."""
    return -np.expm1(-k * np.maximum(t, 0)) / k


def signal_response(t, k, signal):
    """Of y' = -k y + u(t), from y(0) = 0, as a sum of steps and ramps."""
    since = np.maximum(t[:, None] - signal.t, 0)
    total = signal.values[0] * step_response(t, k)
    if signal.kind == "hold":
        return total + step_response(since[:, 1:], k) @ np.diff(signal.values)
    bends = np.diff(np.r_[0, np.diff(signal.values) / np.diff(signal.t), 0])
    return total + (since - step_response(since, k)) / k @ bends


def dose_response(t, k, times):
    since = t[:, None] - np.asarray(times)
    return (np.exp(-k * np.abs(since)) * (since >= 0)).sum(axis=1)


@layouts
def test_shared_and_local_parameters_with_own_times_and_x0(intervals, solver):
    times = [T, T[3:20] + 0.1, T[::2]]

    def curves(q):
        gains, k, starts = q[:3], q[3], [q[4], 2.0, q[5]]
        return [
            x0 * np.exp(-k * t) + gain * u * step_response(t, k)
            for t, gain, u, x0 in zip(times, gains, [1, 2, 3], starts, strict=True)
        ]

    truth = [1.0, 1.5, 0.5, 0.7, 3.0, -1.0]
    z = [noisy(each, 0.05, seed) for seed, each in enumerate(curves(truth))]
    data = [
        ms.Experiment(t, values, t0=0, x0=x0, conditions={"u": u})
        for t, values, x0, u in zip(times, z, [None, [2.0], None], [1, 2, 3], strict=True)
    ]
    start = {"k": 0.3, "gain": [0.5, 0.6, 0.7]}
    result = ms.fit(DRIVEN, data, start, local=["gain"], intervals=intervals, solver=solver)
    reference = scipy_fit(lambda q: np.concatenate(curves(q)) - np.concatenate(z), truth)
    estimate = np.r_[result.params["gain"], result.p[0], result.x0[0], result.x0[2]]
    errors = result.local_stderr["gain"], result.stderr[0], result.x0_stderr[0], result.x0_stderr[2]
    assert_agrees(result, reference, estimate, np.hstack(errors))
    assert result.dof == sum(map(len, times)) - 6
    for e, expected in enumerate(curves(reference.estimate)):
        assert_close(result.fitted[e], expected, 1e-4)
        assert_close(result.predict(times[e], experiment=e), expected, 1e-4)
        assert_close(result.residuals[e], z[e] - result.fitted[e], 1e-9)
    assert "gain" in result.summary()


def test_a_condition_in_one_experiment_is_estimated_in_the_other():
    def curves(q):
        return np.array([q[1] * u * step_response(T, q[0]) for u in (2.0, q[2])])

    z = noisy(curves([0.7, 1.5, 3.0]), 0.05)
    data = [ms.Experiment(T, z[0], x0=[0], conditions={"u": 2}), ms.Experiment(T, z[1], x0=[0])]
    assert_agrees(ms.fit(DRIVEN, data, [1, 1, 1]), scipy_fit(lambda q: curves(q) - z, [1, 1, 1]))


def test_experiments_measure_different_outputs():
    model = ms.Model(lambda t, x, p: [-p[0] * x[0], p[0] * x[0] - p[1] * x[1]], 2, 2)

    def curves(p):
        first, second = np.exp(-np.outer(p, T))
        return np.c_[first, p[0] * (first - second) / (p[1] - p[0])]

    z = noisy(curves([1.0, 0.3]), 0.02)
    data = [ms.Experiment(T, z * mask, x0=[1, 0]) for mask in ([1, np.nan], [np.nan, 1])]
    assert_agrees(ms.fit(model, data, [2, 1]), scipy_fit(lambda p: curves(p) - z, [1.0, 0.3]))


def test_a_hundred_experiments_with_a_local_rate_on_a_log_scale():
    rates = np.linspace(0.2, 1.0, 100)
    data = [ms.Experiment(T, np.exp(-k * T), sigma=0.01) for k in rates]
    result = ms.fit(DECAY, data, [0.5], local=["k"], log=["k"])
    assert result.success
    assert result.params["k"] == pytest.approx(rates, rel=1e-4)
    alone = scipy_fit(
        lambda q: (q[1] * np.exp(-q[0] * T) - data[-1].z) / 0.01, [1.1, 1], weighted=True
    )
    assert result.local_stderr["k"][-1] == pytest.approx(alone.stderr[0], rel=1e-3)


def test_a_list_of_one_experiment_gives_lists():
    result = ms.fit(DECAY, [ms.Experiment(T, np.exp(-T / 2))], [1.0])
    assert [each.shape for each in result.residuals] == [T.shape]
    assert [each.shape for each in result.predict([1, 2])] == [(2,)]


@layouts
@pytest.mark.parametrize("kind", ["hold", "linear"])
def test_a_signal_drives_the_model(kind, intervals, solver):
    rng = np.random.default_rng(1)
    signal = ms.Signal(np.sort(rng.uniform(0.5, 7, 40)), rng.standard_normal(40), kind)

    def curve(p, t=T):
        return p[1] * signal_response(t, p[0], signal)

    z = noisy(curve([0.7, 2.0]), 0.02)
    data = ms.Experiment(T, z, x0=[0], conditions={"u": signal})
    result = ms.fit(DRIVEN, data, {"k": 2, "gain": 1}, intervals=intervals, solver=solver)
    assert_agrees(
        result, scipy_fit(lambda p: curve(p) - z, [1, 1]), result.p[:2], result.stderr[:2]
    )
    later = np.linspace(0, 10, 77)
    assert_close(result.predict(later), curve(result.p, later), 1e-5)


@pytest.mark.parametrize("kind", ["hold", "linear"])
def test_an_observation_sees_the_signal(kind):
    signal = ms.Signal([0, 2.1, 5.1], [1.0, 3.0, 2.0], kind)
    model = ms.Model(DRIVEN.rhs, 1, DRIVEN.params, observe=lambda t, x, p: x[0] + p[2])
    held = signal.values[signal.t.searchsorted(T, "right") - 1]
    u = held if kind == "hold" else np.interp(T, signal.t, signal.values)
    data = ms.Experiment(
        T, 2 * signal_response(T, 0.7, signal) + u, x0=[0], conditions={"u": signal}
    )
    assert ms.fit(model, data, {"k": 1, "gain": 1}).p[:2] == pytest.approx([0.7, 2], rel=1e-4)


def test_experiments_mix_signals_and_numbers_in_an_untraceable_model():
    model = ms.Model(lambda t, x, p: DRIVEN.rhs(t, x.astype(float), p), 1, DRIVEN.params)
    signals = [ms.Signal([0, 3, 4], [1, 0, 2], kind) for kind in ("hold", "linear")]
    curves = [*(signal_response(T, 0.7, each) for each in signals), 3 * step_response(T, 0.7)]
    data = [
        ms.Experiment(T, 2 * curve, x0=[0], conditions={"u": u})
        for curve, u in zip(curves, [*signals, 3.0], strict=True)
    ]
    assert ms.fit(model, data, {"k": 1, "gain": 1}).p[:2] == pytest.approx([0.7, 2], rel=1e-4)


@layouts
@pytest.mark.parametrize("x0", [[1.0], None])
def test_doses_of_every_kind(x0, intervals, solver):
    """One is at t0, one at a measurement and a node, two at once, and one at the very end."""
    model = ms.Model(DECAY.rhs, ["y"], ["k", "size"])
    doses = [(0, "y", 1.0), (2, "y", "size"), (4.5, 0, lambda p: p[1] ** 2), (4.5, 0, 1), (8, 0, 2)]

    def curve(q, t=T):
        k, size, start = *q[:2], q[2] if x0 is None else 1.0
        amounts = {0: start + 1, 2: size, 4.5: size**2 + 1, 8: 2}
        return sum(amount * dose_response(t, k, [at]) for at, amount in amounts.items())

    truth = [0.6, 1.5, 1.0][: 2 + (x0 is None)]
    z = noisy(curve(truth), 0.05)
    data = ms.Experiment(T, z, x0=x0, doses=doses)
    result = ms.fit(model, data, [1, 1], intervals=intervals, solver=solver)
    reference = scipy_fit(lambda q: curve(q) - z, truth)
    assert_agrees(result, reference)
    later = np.linspace(0, 10, 41)
    assert_close(result.predict(later), curve(reference.estimate, later), 1e-3)


def test_doses_into_an_unmeasured_compartment_and_after_the_last_datum():
    model = ms.Model(
        lambda t, x, p: [-p[0] * x[0], p[0] * x[0] - p[1] * x[1]],
        ["gut", "blood"], ["ka", "ke", "F", "dose"], observe=["blood"],
    )  # fmt: skip
    times = [0, 3, 6, 9]

    def curve(p, t=T):
        ka, ke, share = p[:3]
        return (
            100
            * share
            * ka
            * (dose_response(t, ke, times) - dose_response(t, ka, times))
            / (ka - ke)
        )

    z = noisy(curve([2.0, 0.3, 0.8]), 1.0)
    doses = [ms.Dose(at, "gut", lambda p: p[2] * p[3]) for at in times]
    data = ms.Experiment(T, z, x0=[0, 0], doses=doses, conditions={"dose": 100})
    result = ms.fit(model, data, {"ka": 1, "ke": 0.1, "F": 1})
    reference = scipy_fit(lambda p: curve(p) - z, [2.0, 0.3, 0.8])
    assert_agrees(result, reference, result.p[:3], result.stderr[:3])
    assert_close(result.predict([10.0]), curve(result.p, np.array([10.0])), 1e-5)


@layouts
@pytest.mark.parametrize("traceable", [True, False])
def test_a_short_pulse_between_breakpoints(traceable, intervals, solver):
    def rhs(t, x, p):
        on = 5 < t < 5.05 if traceable else np.searchsorted([5, 5.05], float(t)) == 1
        return -p[0] * x + (p[1] if on else 0.0)

    def curve(p):
        return p[1] * (step_response(T - 5, p[0]) - step_response(T - 5.05, p[0]))

    z = noisy(curve([1.0, 20.0]), 0.01)
    data = ms.Experiment(T, z, x0=[0], breakpoints=[5.05, 5, 100, -1])
    result = ms.fit(ms.Model(rhs, 1, 2), data, [2, 5], intervals=intervals, solver=solver)
    assert_agrees(result, scipy_fit(lambda p: curve(p) - z, [1, 20]))


@layouts
def test_a_nonlinear_steady_state_moves_with_the_parameters(intervals, solver):
    model = ms.Model(lambda t, x, p: p[1] * p[2] - p[0] * x**2, 1, DRIVEN.params)

    def curve(p):
        rest, final = np.sqrt(p[1] / p[0] * np.array([1, 4]))
        return final * np.tanh(p[0] * final * T + np.arctanh(rest / final))

    z = noisy(curve([0.1, 0.4]), 0.03)
    data = ms.Experiment(T, z, x0=ms.SteadyState([0.5], {"u": 1}), conditions={"u": 4})
    result = ms.fit(model, data, {"k": 0.3, "gain": 1}, intervals=intervals, solver=solver)
    reference = scipy_fit(lambda p: curve(p) - z, [0.1, 0.4])
    assert_agrees(result, reference, result.p[:2], result.stderr[:2])
    k, gain = reference.estimate
    slope = np.sqrt(gain / k) / 2 * np.array([-1 / k, 1 / gain])
    assert result.x0 == pytest.approx([np.sqrt(gain / k)], rel=1e-4)
    assert result.x0_stderr == pytest.approx([np.sqrt(slope @ reference.cov @ slope)], rel=0.01)


@pytest.mark.parametrize("reset", [None, 2.0, "total", lambda p: 2 * p[2]])
def test_a_steady_state_keeps_a_conserved_total(reset):
    def rhs(t, x, p):
        flux = p[0] * p[3] * x[0] - p[1] * x[1]
        return [-flux, flux]

    def curves(p):
        on, off, total = p
        rest = total * np.array([off, on]) / (on + off)
        if reset is not None:
            rest[0] = reset(p) if callable(reset) else total if reset == "total" else reset
        final = rest.sum() * np.array([off, 5 * on]) / (5 * on + off)
        return final + np.outer(np.exp(-(5 * on + off) * T), rest - final)

    z = noisy(curves([0.1, 0.3, 3.0]), 0.02)
    x0 = ms.SteadyState(lambda p: [p[2], 0], {"u": 1}, {} if reset is None else {"a": reset})
    model = ms.Model(rhs, ["a", "b"], ["on", "off", "total", "u"])
    result = ms.fit(model, ms.Experiment(T, z, x0=x0, conditions={"u": 5}), [0.3, 0.5, 2, 0])
    reference = scipy_fit(lambda p: curves(p) - z, [0.1, 0.3, 3.0])
    assert_agrees(result, reference, result.p[:3], result.stderr[:3])


def test_a_steady_state_under_a_signal_rests_at_its_first_value():
    signal = ms.Signal([0, 2, 5], [1.0, 3.0, 0.0])
    z = 2 * (signal_response(T, 0.7, signal) + np.exp(-0.7 * T) / 0.7)
    data = ms.Experiment(T, z, x0=ms.SteadyState([0.0]), conditions={"u": signal})
    assert ms.fit(DRIVEN, data, {"k": 1, "gain": 1}).p[:2] == pytest.approx([0.7, 2], rel=1e-4)


def test_a_model_that_never_rests_says_so():
    model = ms.Model(lambda t, x, p: [x[1], -p[0] * x[0]], 2, 1, observe=[0])
    data = ms.Experiment(T, np.cos(T), x0=ms.SteadyState([1.0, 0.0]))
    with pytest.warns(ms.FitWarning, match="steady|rest"):
        assert not ms.fit(model, data, [1.0]).success


class Rod:
    """240 cells, heated at one end and cooled everywhere; solved by its eigenvectors."""

    size = 240
    diffusion, sensors = 100 * laplacian(size), np.array([0, 10, 25, 60])
    rates, modes = np.linalg.eigh(diffusion.toarray())
    heater = np.exp(-np.arange(size) / 10)
    model = ms.Model(
        lambda t, x, p: p[0] * (Rod.diffusion @ x) - p[1] * x + p[2] * Rod.heater,
        size, ["D", "k", "u"], observe=sensors,
    )  # fmt: skip

    @classmethod
    def response(cls, p, source, of_rate):
        amplitudes = np.array([of_rate(k) for k in p[1] - p[0] * cls.rates]).T
        return (amplitudes * (source @ cls.modes)) @ cls.modes[cls.sensors].T


@pytest.mark.parametrize("intervals", [1, 4])
@pytest.mark.parametrize("backend", ["krylov", "rational"])
def test_a_large_model_with_a_signal_a_dose_and_a_steady_state(backend, intervals):
    signal = ms.Signal([0, 1.1, 3, 6], [0.0, 2.0, 0.5, 1.0], "linear")

    def curves(q):
        first, second = q[[0, 2]], q[[1, 2]]
        driven = Rod.response(first, Rod.heater, lambda k: signal_response(T, k, signal))
        dosed = Rod.response(first, 20 * np.eye(Rod.size)[10], lambda k: dose_response(T, k, [2.5]))
        cooling = Rod.response(second, 3 * Rod.heater, lambda k: np.exp(-k * T) / k)
        return np.array([driven + dosed, cooling])

    truth = np.array([1.0, 2.0, 0.4])
    z = noisy(curves(truth), 0.02)
    rest = np.zeros(Rod.size)
    data = [
        ms.Experiment(T, z[0], x0=rest, conditions={"u": signal}, doses=[(2.5, 10, 20.0)]),
        ms.Experiment(T, z[1], x0=ms.SteadyState(rest, {"u": 3}), conditions={"u": 0}),
    ]
    options = {"local": ["D"], "backend": backend, "intervals": intervals}
    result = ms.fit(Rod.model, data, {"D": 1.5, "k": 0.6}, **options)
    estimate = np.r_[result.params["D"], result.p[1]]
    stderr = np.r_[result.local_stderr["D"], result.stderr[1]]
    assert_agrees(result, scipy_fit(lambda q: curves(q) - z, truth), estimate, stderr, within=0.1)
    assert result.backend == backend


def test_a_large_model_with_correlated_noise_a_constraint_and_a_band():
    def curves(p):
        return Rod.response(p, Rod.heater, lambda k: step_response(T, k))

    root = np.linalg.cholesky(0.02**2 * np.exp(-np.abs(T[:, None] - T) / 0.8))
    z = curves([1.0, 0.4]) + root @ noisy(np.zeros((len(T), 4)), 1.0)
    noise = ms.Noise(correlation_time=0.8)
    data = ms.Experiment(T, z, x0=np.zeros(Rod.size), sigma=0.02, noise=noise, conditions={"u": 1})
    options = {"backend": "krylov", "intervals": 3}
    result = ms.fit(Rod.model, data, {"D": 1.5, "k": 0.6}, **options)
    reference = scipy_fit(lambda p: np.linalg.solve(root, curves(p) - z), [1, 0.4], weighted=True)
    assert_agrees(result, reference, result.p[:2], result.stderr[:2], within=0.1)
    lower, upper = result.band(T[1:])
    assert (lower < upper).all()
    assert_close((lower + upper) / 2, curves(result.p)[1:], 1e-3)

    ceiling = 0.97 * curves(reference.estimate)[-1, 0]
    cap = ms.Constraint(lambda x, p: ceiling - x[0, 0], at=[8.0], kind="ineq", name="cap")
    capped = ms.fit(Rod.model, data, {"D": 1.5, "k": 0.6}, constraints=cap, **options)
    assert capped.success
    assert list(capped.active_constraints) == ["cap"]
    assert curves(capped.p)[-1, 0] == pytest.approx(ceiling, rel=1e-3)
