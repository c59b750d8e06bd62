"""The options of `fit`, each against SciPy's answer to the same problem."""

import copy
import functools
import math
import pickle

import numpy as np
import pytest
import scipy.sparse as sp
from core_models import (
    BACKENDS,
    DECAY,
    DIRECT_SOLVERS,
    LOTKA,
    LOTKA_P,
    LOTKA_START,
    LOTKA_X0,
    OSCILLATOR,
    SCHEMES,
    assert_agrees,
    assert_close,
    backend_name,
    lotka_data,
    noisy,
    oscillator_path,
    path,
    scipy_fit,
)
from scipy.optimize import Bounds

import msll_large as ms

T, P, X0 = np.linspace(0, 10, 40), np.array([2.0, 0.3]), np.array([1.0, 0.5])
Z = noisy(oscillator_path(T, X0, P), 0.05)
LAYOUTS = [(1, "auto"), ("auto", "auto"), *((5, solver) for solver in DIRECT_SOLVERS)]
layouts = pytest.mark.parametrize(("intervals", "solver"), LAYOUTS)


@functools.cache
def lotka_reference():
    t, z = lotka_data()
    return scipy_fit(lambda q: path(LOTKA.rhs, t, q[4:], q[:4]) - z, np.r_[LOTKA_P, LOTKA_X0])


@pytest.mark.parametrize(
    "options",
    [
        {},
        *({"backend": backend} for backend in BACKENDS),
        *({"scheme": scheme} for scheme in SCHEMES),
        *({"solver": s, "damping": d} for s in DIRECT_SOLVERS for d in ("auto", "natural")),
        *({"intervals": each} for each in (1, 2, 29, 100, [0, 3.3, 7], [5.0], [0, 6, 12])),
        {"intervals": 1, "damping": "natural"},
        {"log": LOTKA.params},
        {"log": "beta", "bounds": (0, 10), "damping": "natural"},
        {"bounds": Bounds(0, 5)},
        {"bounds": {"alpha": (None, 5), "lynx": (0, None)}},
        {"rtol": 1e-9, "atol": 1e-12, "tol": 1e-6},
        {"tol": 1e-12},
        {"threads": 1},
    ],
    ids=lambda options: ",".join(f"{key}={backend_name(value)}" for key, value in options.items()),
)
def test_every_route_reaches_the_same_optimum(options):
    result = ms.fit(LOTKA, ms.Experiment(*lotka_data()), LOTKA_START, **options)
    both = np.r_[result.p, result.x0], np.r_[result.stderr, result.x0_stderr]
    assert_agrees(result, lotka_reference(), *both, within=0.05)
    assert result.max_gap < 1e-5
    assert not result.warnings
    for name in {"backend", "scheme", "solver"} & options.keys():
        assert getattr(result, name) == backend_name(options[name])


@layouts
@pytest.mark.parametrize(
    ("x0", "start_of", "extra"),
    [
        (None, lambda q: q[2:], 2),
        (X0, lambda q: X0, 0),
        ([np.nan, 0.5], lambda q: [q[2], 0.5], 1),
        ([1.0, None], lambda q: [1.0, q[2]], 1),
        (lambda p: [p[0] / 2, np.sqrt(p[1])], lambda q: [q[0] / 2, np.sqrt(q[1])], 0),
        (lambda p: (1, math.sqrt(float(p[1]))), lambda q: [1, np.sqrt(q[1])], 0),
        (lambda p: X0, lambda q: X0, 0),
    ],
    ids=["free", "known", "nan", "none", "function", "untraceable", "constant function"],
)
def test_x0_in_every_form_with_one_state_measured(x0, start_of, extra, intervals, solver):
    model = ms.Model(OSCILLATOR.rhs, 2, 2, observe=[0])
    data = ms.Experiment(T[2:], Z[2:, 0], t0=0, x0=x0)
    result = ms.fit(model, data, [1.6, 0.5], intervals=intervals, solver=solver)
    reference = scipy_fit(
        lambda q: oscillator_path(T[2:], start_of(q), q)[:, 0] - Z[2:, 0], np.r_[P, X0[:extra]]
    )
    assert_agrees(result, reference)
    assert_close(result.x0, start_of(reference.estimate), 1e-3)
    assert result.dof == 38 - 2 - extra


@layouts
@pytest.mark.parametrize(
    "observe",
    [
        lambda t, x, p: [p[2] * np.exp(x[0]) + 0.1 * t * p[1], x[0] * x[1] / (p[0] + t)],
        lambda t, x, p: p[2] * math.atan(x[0]) + math.sin(p[0] * t),
        lambda t, x, p: np.interp(x.astype(float), [-9, 9], [0, 18]) * float(p[2]) + float(t),
    ],
    ids=["two outputs", "scalar", "untraceable"],
)
def test_nonlinear_observations_of_t_x_and_p(observe, intervals, solver):
    def outputs(q):
        states = oscillator_path(T, q[3:], q)
        return np.array([observe(t, x, q[:3]) for t, x in zip(T, states, strict=True)])

    truth = np.r_[P, 1.5, X0]
    z = noisy(outputs(truth), 0.02)
    model = ms.Model(OSCILLATOR.rhs, 2, 3, observe=observe)
    data = ms.Experiment(T, z, guess=[0.8, 0.3])
    result = ms.fit(model, data, [1.9, 0.4, 1.0], intervals=intervals, solver=solver)
    assert_agrees(result, scipy_fit(lambda q: outputs(q) - z, truth))
    assert_close(result.predict(T), outputs(np.r_[result.p, result.x0]), 1e-4)


@pytest.mark.parametrize(
    ("observe", "matrix"),
    [
        (["v", "q"], [[0, 1], [1, 0]]),
        ("v", [[0, 1]]),
        (np.array([0, 0, -1]), [[1, 0], [1, 0], [0, 1]]),
        (range(1), [[1, 0]]),
        ([[1, 2]], [[1, 2]]),
        (sp.coo_matrix([[1, 2], [0, 3], [1, 1]]), [[1, 2], [0, 3], [1, 1]]),
    ],
)
def test_linear_observations(observe, matrix):
    z = noisy(oscillator_path(T, X0, P) @ np.transpose(matrix), 0.05)
    model = ms.Model(OSCILLATOR.rhs, ["q", "v"], 2, observe=observe)
    reference = scipy_fit(
        lambda q: oscillator_path(T, q[2:], q) @ np.transpose(matrix) - z, np.r_[P, X0]
    )
    assert_agrees(ms.fit(model, ms.Experiment(T, z), [1, 1], intervals=8), reference)


@pytest.mark.parametrize("options", [{"fixed": ["c"]}, {"bounds": {"c": (0.3, 0.3)}}])
def test_a_fixed_parameter(options):
    result = ms.fit(OSCILLATOR, ms.Experiment(T, Z), {"c": 0.3, "k": 1.5}, **options)
    reference = scipy_fit(lambda q: oscillator_path(T, q[1:], [q[0], 0.3]) - Z, [2, *X0])
    assert_agrees(result, reference, result.p[:1], result.stderr[:1])
    assert (result.p[1], result.stderr[1], result.fixed, result.dof) == (0.3, 0, ("c",), 77)


@layouts
def test_only_x0_is_estimated(intervals, solver):
    model = ms.Model(lambda t, x, p: OSCILLATOR.rhs(t, x, P), 2, 0)
    result = ms.fit(model, ms.Experiment(T, Z), [], intervals=intervals, solver=solver)
    reference = scipy_fit(lambda x0: oscillator_path(T, x0, P) - Z, X0)
    assert_agrees(result, reference, result.x0, result.x0_stderr)
    assert result.summary()


@layouts
def test_nothing_is_estimated(intervals, solver):
    data = ms.Experiment(T, Z, x0=X0)
    result = ms.fit(OSCILLATOR, data, P, fixed=["k", "c"], intervals=intervals, solver=solver)
    assert result.success
    assert result.ssr == pytest.approx(np.square(Z - oscillator_path(T, X0, P)).sum(), rel=1e-4)
    assert result.summary()


@pytest.mark.parametrize("guess", [[1, 0], [np.nan, 0], lambda t: [np.cos(t), -np.sin(t)]])
def test_a_guess_for_unmeasured_states(guess):
    model = ms.Model(OSCILLATOR.rhs, 2, 2, observe=[0])
    result = ms.fit(model, ms.Experiment(T, Z[:, 0], guess=guess), [1, 1], intervals=8)
    reference = scipy_fit(lambda q: oscillator_path(T, q[2:], q)[:, 0] - Z[:, 0], np.r_[P, X0])
    assert_agrees(result, reference)


@pytest.mark.parametrize("intervals", ["auto", 1, 6])
def test_an_unmeasured_predator_does_not_start_from_zero(intervals):
    t, z = lotka_data()
    model = ms.Model(LOTKA.rhs, 2, LOTKA.params, observe=[0])
    result = ms.fit(
        model, ms.Experiment(t, z[:, 0]), [1.2, 0.5, 0.7, 0.25], fixed=["beta"], intervals=intervals
    )
    assert result.success
    assert (np.abs(result.p - LOTKA_P) <= 4 * result.stderr).all()
    assert result.sigma < 0.125


@layouts
def test_data_without_noise(intervals, solver):
    t, z = lotka_data(sigma=0)
    result = ms.fit(LOTKA, ms.Experiment(t, z), LOTKA_START, intervals=intervals, solver=solver)
    assert result.success
    assert not result.warnings
    assert result.p == pytest.approx(LOTKA_P, rel=1e-6)


@pytest.mark.parametrize("solver", ["auto", "block_qr", "sparse"])
@pytest.mark.parametrize("jump", [0.05, [0.01, 0.2]])
def test_model_error_is_a_penalty_on_the_jumps(jump, solver):
    edges = np.array([0, 2.6, 5.1, 7.6, 11])
    owner = edges.searchsorted(T, "right") - 1

    def parts(q):
        nodes = q[2:].reshape(4, 2)
        pieces = [oscillator_path(T[owner == k] - edges[k], nodes[k], q) for k in range(4)]
        ends = [oscillator_path(np.diff(edges)[[k]], nodes[k], q) for k in range(3)]
        return np.vstack(pieces), np.vstack(ends) - nodes[1:]

    def residuals(q):
        states, gaps = parts(q)
        return np.vstack([(states - Z) / 0.05, gaps / jump])

    reference = scipy_fit(
        residuals, np.r_[P, oscillator_path(edges[:4], X0, P).ravel()], weighted=True
    )
    data = ms.Experiment(T, Z, sigma=0.05)
    result = ms.fit(
        OSCILLATOR, data, [1.5, 0.5], intervals=edges[:4], model_error=jump, solver=solver
    )
    assert_agrees(result, reference)
    assert_close(result.gaps, parts(reference.estimate)[1], 0.01)
    assert result.max_gap == np.abs(result.gaps).max()


def test_model_error_with_the_condensed_solver():
    data, options = ms.Experiment(T, Z, sigma=0.05), {"intervals": 4, "model_error": 0.05}
    expected = ms.fit(OSCILLATOR, data, P, solver="sparse", **options)
    result = ms.fit(OSCILLATOR, data, P, solver="condensed", **options)
    assert_close(result.gaps, expected.gaps, 0.01)


@pytest.mark.parametrize("intervals", ["auto", 1, 5])
@pytest.mark.parametrize(
    ("t", "t0"),
    [
        ([2.0], 0),
        ([2.0, 2.0, 2.0], 0),
        ([0, 1e-9, 1e-3, 1, 1e3], 0),
        ([9.0, 9.1, 9.2], 0),
        ([-3, -2, -1], -4),
    ],
    ids=["one datum", "one time", "twelve decades", "late", "negative"],
)
def test_awkward_times(t, t0, intervals):
    data = ms.Experiment(t, np.exp(-0.5 * (np.array(t) - t0)), t0=t0, x0=[1], sigma=1e-3)
    result = ms.fit(DECAY, data, [0.3], intervals=intervals)
    slopes = (data.t - t0) * data.z / 1e-3
    assert result.success
    assert result.stderr == pytest.approx([1 / np.linalg.norm(slopes)], rel=0.01)
    assert result.p == pytest.approx([0.5], abs=0.02 * result.stderr[0])


@pytest.mark.filterwarnings("ignore:The data do not determine")
def test_data_at_t0_alone():
    model = ms.Model(DECAY.rhs, 1, ["k", "start"])
    result = ms.fit(model, ms.Experiment([0, 0, 0], [1, 2, 6], x0=lambda p: p[1:]), [1, 1])
    assert result.p[1] == pytest.approx(3)
    assert result.stderr[0] == np.inf


@pytest.mark.parametrize("level", [0.0, 5.0])
def test_constant_data(level):
    model = ms.Model(lambda t, x, p: p[0] - x, 1, 1)
    result = ms.fit(model, ms.Experiment(T, np.full(40, level)), [1.0])
    assert result.success, result.message
    assert result.p == pytest.approx([level], abs=1e-6)


@pytest.mark.parametrize("intervals", ["auto", 1, 8])
def test_lognormal_data_over_twelve_decades(intervals):
    z = np.exp(noisy(-2.8 * T, 0.05))
    result = ms.fit(DECAY, ms.Experiment(T, z, noise="lognormal"), [1.0], intervals=intervals)
    assert_agrees(result, scipy_fit(lambda q: q[1] - q[0] * T - np.log(z), [2.8, 0.1]))


@pytest.mark.parametrize("intervals", ["auto", 1, 8])
def test_a_small_signal_on_a_large_offset(intervals):
    model = ms.Model(lambda t, x, p: OSCILLATOR.rhs(t, x - [1e6, 0], p), 2, 2)
    reference = scipy_fit(lambda q: oscillator_path(T, q[2:], q) - Z, np.r_[P, X0])
    result = ms.fit(
        model, ms.Experiment(T, Z + np.array([1e6, 0])), [1.8, 0.5], intervals=intervals
    )
    assert_agrees(result, reference, within=0.1)


@pytest.mark.parametrize("intervals", ["auto", 1, 8])
def test_an_epidemic_that_grows_from_one_case_in_a_billion(intervals):
    def curve(q):
        return 1 / (1 + (1 / q[1] - 1) * np.exp(-q[0] * T))

    model = ms.Model(lambda t, x, p: p[0] * x * (1 - x), 1, ["r", "seed"])
    z = noisy(curve([3.0, 1e-9]), 0.01)
    data = ms.Experiment(T, z, x0=lambda p: p[1:])
    result = ms.fit(model, data, [2.5, 1e-7], log=["seed"], intervals=intervals)
    assert_agrees(result, scipy_fit(lambda q: curve(q) - z, [3.0, 1e-9]))


def test_the_result_is_consistent_and_survives_copying():
    t, z = lotka_data()
    seen = []
    result = ms.fit(LOTKA, ms.Experiment(t, z), LOTKA_START, callback=seen.append)
    assert [entry["iteration"] for entry in result.history] == list(range(result.iterations + 1))
    assert seen[-1]["iteration"] == result.iterations
    assert result.history[0]["p"] == pytest.approx(LOTKA_START)
    assert result.params == dict(zip(LOTKA.params, result.p, strict=True))
    assert_close(result.residuals, z - path(LOTKA.rhs, t, result.x0, result.p), 1e-3)
    assert result.ssr == pytest.approx(np.square(result.residuals).sum())
    assert all(word in result.summary() for word in (*LOTKA.params, result.backend))
    for twin in pickle.loads(pickle.dumps(result)), copy.deepcopy(result):
        assert_close(twin.predict(t), result.predict(t), 1e-5)
        assert_close(twin.band(t), result.band(t), 1e-5)


@pytest.mark.parametrize("damping", ["auto", "natural"])
@pytest.mark.parametrize("max_iter", [0, 2])
def test_running_out_of_iterations_says_where_and_what_to_try(max_iter, damping):
    data = ms.Experiment(*lotka_data())
    with pytest.warns(
        ms.FitWarning, match=r"max_iter.*interval \d.*t = .*Raise|max_iter.*t = .*interval"
    ):
        result = ms.fit(LOTKA, data, [3, 2, 2, 1], max_iter=max_iter, intervals=6, damping=damping)
    assert (result.success, result.status, result.iterations) == (False, "max_iter", max_iter)
    assert np.isfinite(result.p).all()
    assert result.message in result.summary().replace("\n", " ")


def test_a_callback_stops_the_fit():
    with pytest.warns(ms.FitWarning, match="callback"):
        result = ms.fit(
            OSCILLATOR, ms.Experiment(T, Z), [1, 1], callback=lambda e: e["iteration"] == 2
        )
    assert (result.status, result.iterations) == ("stopped", 2)


@pytest.mark.parametrize("intervals", ["auto", 2, 10])
@pytest.mark.parametrize("x0", [None, [1.0]])
def test_a_start_that_blows_up_is_survived(x0, intervals):
    model, t = ms.Model(lambda t, x, p: p[0] * x**2, 1, 1), np.linspace(0, 8, 30)
    z = noisy(1 / (1 - 0.1 * t), 0.01)
    result = ms.fit(model, ms.Experiment(t, z, x0=x0), [2.0], intervals=intervals)
    assert result.success
    assert abs(result.p[0] - 0.1) < 4 * result.stderr[0] < 0.01


def test_a_model_that_cannot_be_integrated_says_where():
    model = ms.Model(lambda t, x, p: -p[0] * x * np.sqrt(3 - t), ["y"], ["k"])
    with pytest.warns(ms.FitWarning, match=r"interval \d+.*t = (3|2\.99).*Try"):
        result = ms.fit(model, ms.Experiment(T, np.exp(-T)), [1.0])
    assert result.status == "integration_failed"
    assert result.summary()


def test_residuals_far_above_the_given_sigma_warn():
    with pytest.warns(ms.FitWarning, match="times the given sigma"):
        assert ms.fit(OSCILLATOR, ms.Experiment(T, Z, sigma=0.01), P).success


def test_residuals_that_are_not_noise_warn():
    with pytest.warns(ms.FitWarning, match="not noise"):
        assert ms.fit(DECAY, ms.Experiment(T, np.exp(-T / 5) + 0.1 * np.sin(T)), [1.0]).success
