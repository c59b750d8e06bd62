"""Faults that are reported against other ODE and fitting libraries."""

import math
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import scipy.sparse as sp
from core_models import (
    DECAY,
    LOTKA,
    LOTKA_START,
    SCHEMES,
    assert_agrees,
    assert_close,
    laplacian,
    lotka_data,
    lotka_volterra,
    noisy,
    scipy_fit,
)

import msll_large as ms
from benchmarks import workloads

T = np.linspace(0, 4, 21)


def assert_same_fit(result, expected, units=1.0):
    assert result.success, result.message
    np.testing.assert_allclose((result.p / units - expected.p) / expected.stderr, 0, atol=0.01)
    np.testing.assert_allclose(result.stderr / units, expected.stderr, rtol=2e-3)
    assert result.dof == expected.dof


@pytest.fixture(scope="module")
def clean():
    return ms.fit(LOTKA, ms.Experiment(*lotka_data()), LOTKA_START)


def run_python(script, *arguments):
    command = [sys.executable, "-c", script, *arguments]
    done = subprocess.run(command, capture_output=True, text=True, timeout=600, check=False)
    assert done.returncode == 0, done.stderr
    return done.stdout


def test_nan_from_the_model_names_the_state_the_time_and_the_parameters():
    model = ms.Model(lambda t, x, p: [-x[0], np.log(p[0] - 3)], ["a", "b"], ["k"])
    message = r"nan.*'b'.*t = 1\.5.*k=2"
    with pytest.raises(ValueError, match=message):
        ms.simulate(model, [1.5, 2], [1, 1], [2])
    with pytest.raises(ValueError, match=message):
        ms.fit(model, ms.Experiment(T + 1.5, np.ones((21, 2)), x0=[1, 1]), [2])


def raising_root(value):
    if value < 0:
        raise RuntimeError("negative")
    return value**0.5


ROOTS = [np.sqrt, math.sqrt, raising_root, lambda v: math.sqrt(np.array(v).astype(float))]


@pytest.mark.parametrize("root", ROOTS, ids=["numpy", "math", "raising", "untraceable"])
@pytest.mark.parametrize("intervals", [1, "auto", 5])
def test_trial_points_outside_the_domain(root, intervals):
    """A tank that nearly empties, and a rate under a root, started far too high."""
    model = ms.Model(lambda t, x, p: [-root(p[0]) * root(x[0])], 1, 1)
    z = noisy((1 - np.sqrt(0.2) * T / 2) ** 2, 0.02)
    reference = scipy_fit(lambda p: (1 - np.sqrt(p[0]) * T / 2) ** 2 - z, [0.2])
    for start in (1e-4, 0.24):
        result = ms.fit(model, ms.Experiment(T, z, x0=[1]), [start], intervals=intervals)
        assert_agrees(result, reference)
    slow = ms.Model(lambda t, x, p: -root(p[0]) * x, 1, 1)
    result = ms.fit(slow, ms.Experiment(T, np.exp(-T / 10), x0=[1]), [9.0], intervals=intervals)
    assert result.p == pytest.approx([0.01], rel=1e-4)


BUFFER = np.zeros(2)


def reusing(t, x, p):
    BUFFER[:] = lotka_volterra(t, x, p)
    return BUFFER


def overwriting(t, x, p):
    x[:] = lotka_volterra(t, x, p)
    p[:] = 0
    return x


@pytest.mark.parametrize("rhs", [reusing, overwriting])
def test_aliased_buffers(rhs, clean):
    assert_same_fit(ms.fit(ms.Model(rhs, 2, 4), ms.Experiment(*lotka_data()), LOTKA_START), clean)
    assert BUFFER.dtype == float


@pytest.mark.parametrize("scheme", SCHEMES)
def test_no_call_outside_the_span(scheme):
    times = []

    def rhs(t, x, p):
        times.append(np.array(t).astype(float).item())
        return -p[0] * x * (1 + math.sin(times[-1]))

    model, z = ms.Model(rhs, 1, 1), np.exp(-(T + np.cos(1) - np.cos(T + 1)) / 2)
    result = ms.fit(model, ms.Experiment(T + 1, noisy(z, 0.01)), [1.0], scheme=scheme, intervals=3)
    ms.simulate(model, [1, 5], [1], [1], scheme=scheme, sensitivities="all")
    assert result.p == pytest.approx([0.5], abs=4 * result.stderr[0])
    assert min(times) >= 1 and max(times) <= 5


@pytest.mark.parametrize("scheme", SCHEMES)
def test_exact_data_with_sigma_given_need_no_extreme_accuracy(scheme):
    model = ms.Model(lambda t, x, p: -p[0] * x * (1 + np.sin(t)), 1, 1)
    data = ms.Experiment(T + 1, np.exp(-(T + np.cos(1) - np.cos(T + 1)) / 2), sigma=0.01)
    result = ms.fit(model, data, [1.0], scheme=scheme, intervals=3)
    assert result.success
    assert result.p == pytest.approx([0.5], abs=0.02 * result.stderr[0])
    assert result.stats["steps"] < 50_000


def read_only(values):
    view = np.array(values, float)
    view.flags.writeable = False
    return view


def as_pandas(values):
    pandas = pytest.importorskip("pandas")
    kind = pandas.Series if np.ndim(values) == 1 else pandas.DataFrame
    return kind(values, index=np.arange(len(values)) + 10)


@pytest.mark.parametrize(
    "convert",
    [
        np.array,
        lambda values: np.array(values, np.uint8),
        lambda values: np.array(values, np.float32),
        lambda values: np.array(values, float).repeat(2, axis=0)[::2],
        lambda values: np.asfortranarray(values, float),
        lambda values: np.array(values, ">f8"),
        tuple,
        read_only,
        as_pandas,
    ],
    ids=[
        "int",
        "uint8",
        "float32",
        "strided",
        "fortran",
        "big-endian",
        "tuple",
        "read-only",
        "pandas",
    ],
)
def test_array_types(convert):
    model = ms.Model(lambda t, x, p: -p * x / 4, 2, 2)
    plain = [0, 1, 2, 4], [[80, 60], [61, 37], [50, 21], [29, 8]], [80, 60], [1, 2], [2, 1]

    def fit(t, z, x0, sigma, p0):
        return ms.fit(model, ms.Experiment(t, z, x0=x0, sigma=sigma), p0)

    given = [convert(each) for each in plain]
    np.testing.assert_array_equal(fit(*given).p, fit(*plain).p)
    states = ms.simulate(model, given[0], given[2], given[4]).x
    assert_close(states, plain[2] * np.exp(-np.outer(plain[0], plain[4]) / 4), 1e-8)
    for after, before in zip(given, plain, strict=True):
        np.testing.assert_array_equal(after, before)


def test_unsorted_and_repeated_times():
    t = np.array([2, 0, 1, 0, 1])
    result = ms.fit(DECAY, ms.Experiment(t, np.exp(-t / 2)), [1.0])
    assert result.success
    assert result.p == pytest.approx([0.5], rel=1e-6)
    offsets = np.array([0, 0.01, 0.02, -0.01, -0.02])
    result = ms.fit(DECAY, ms.Experiment(t, np.exp(-t / 2) + offsets), [1.0])
    assert result.residuals == pytest.approx(offsets, abs=1e-5)


@pytest.mark.parametrize("mask", [np.array, np.ma.masked_invalid])
def test_missing_rows(clean, mask):
    t, z = lotka_data()
    data = ms.Experiment(np.r_[t, 3.3, 500], mask(np.vstack([z, np.full((2, 2), np.nan)])))
    result = ms.fit(LOTKA, data, LOTKA_START)
    assert_same_fit(result, clean)
    assert np.isnan(result.residuals[-2:]).all()


@pytest.mark.parametrize("sigma", [None, "per_output"])
def test_a_missing_output(sigma):
    t, z = lotka_data()
    options = {"p0": [1.1, 0.5, 0.7, 0.3], "fixed": ["p1"]}
    both = ms.Experiment(t, z * [1, np.nan], sigma=sigma)
    result = ms.fit(ms.Model(lotka_volterra, 2, 4), both, **options)
    expected = ms.fit(
        ms.Model(lotka_volterra, 2, 4, observe=[0]), ms.Experiment(t, z[:, 0]), **options
    )
    assert result.p == pytest.approx(expected.p, rel=1e-3)
    assert result.stderr == pytest.approx(expected.stderr, rel=1e-3)
    assert result.dof == expected.dof == 25
    assert result.aic == pytest.approx(expected.aic, abs=1e-3)


@pytest.mark.parametrize("intervals", ["auto", 1, 6])
@pytest.mark.parametrize(
    ("data_units", "time_unit", "origin"),
    [
        ([1e-9, 1e-9], 1, 0),
        ([1e9, 1e9], 1, 0),
        ([1e-6, 1e9], 1, 0),
        ([1, 1], 1e-9, 0),
        ([1, 1], 1e8, 0),
        ([1, 1], 1, 1990),
        ([1, 1], 60, 1.7e9),
    ],
)
def test_units_do_not_matter(data_units, time_unit, origin, intervals):
    t, z = lotka_data()
    expected = ms.fit(LOTKA, ms.Experiment(t, z, sigma=0.1), LOTKA_START)
    units = 1 / np.array([1, data_units[1], 1, data_units[0]]) / time_unit
    data = ms.Experiment(origin + time_unit * t, z * data_units, sigma=0.1 * np.array(data_units))
    assert_same_fit(ms.fit(LOTKA, data, LOTKA_START * units, intervals=intervals), expected, units)


@pytest.mark.parametrize("traced", [True, False])
@pytest.mark.parametrize("start", [[0, 0], [1e-30, 1e-30], [1e-12, 1.0], [1e-8, 1e7], [0, 1e6]])
def test_starts_at_zero_and_parameters_far_apart(start, traced):
    def rhs(t, x, p):
        return p[1] - 1e9 * p[0] * (x if traced else np.frombuffer(x.tobytes()))

    def curve(p):
        return 1e6 * np.exp(-1e9 * p[0] * T) - p[1] * np.expm1(-1e9 * p[0] * T) / (1e9 * p[0])

    z = noisy(curve([1e-9, 3e6]), 1e4)
    result = ms.fit(ms.Model(rhs, 1, 2), ms.Experiment(T, z, x0=[1e6]), start)
    assert_agrees(result, scipy_fit(lambda p: curve(p) - z, [1e-9, 3e6]))


@pytest.mark.filterwarnings("ignore::msll_large.FitWarning")
@pytest.mark.parametrize("x0", [[1.0], None])
def test_no_success_at_a_start_where_the_gradient_vanishes(x0):
    model = ms.Model(lambda t, x, p: -(p[0] ** 2) * x, 1, 1)
    result = ms.fit(model, ms.Experiment(T, np.exp(-T), x0=x0), [0.0])
    assert not result.success or abs(result.p[0]) == pytest.approx(1, rel=1e-4)


RATE = 1.0


def reading_a_global(t, x, p):
    return -RATE * p[0] * x


def test_globals_and_closures_are_read_afresh(monkeypatch):
    data, weights = ms.Experiment(T, np.exp(-T)), np.ones(1)
    models = ms.Model(reading_a_global, 1, 1), ms.Model(lambda t, x, p: -weights * p * x, 1, 1)
    for rate in (1.0, 2.0, 4.0):
        monkeypatch.setitem(globals(), "RATE", rate)
        weights[0] = rate
        for model in (*models, ms.Model(lambda t, x, p, rate=rate: -rate * p * x, 1, 1)):
            assert ms.fit(model, data, [0.7]).p == pytest.approx([1 / rate], rel=1e-5)
            assert ms.simulate(model, [0, 1], [1], [1]).x[1] == pytest.approx(np.exp(-rate))


def test_a_global_that_differs_between_processes():
    script = """
import sys, msll_large as ms
RATE = float(sys.argv[1])
print(ms.simulate(ms.Model(lambda t, x, p: -RATE * x, 1, 0), [0, 1], [1], []).x[1, 0])
"""
    for rate in (1, 2):
        assert float(run_python(script, str(rate))) == pytest.approx(math.exp(-rate))


def test_a_fit_leaves_no_trace_and_has_no_randomness():
    before = np.zeros, math.exp, np.geterr(), sp.csr_array.__matmul__
    estimates = []
    for seed in (1, 2):
        np.random.seed(seed)  # noqa: NPY002
        estimates.append(ms.fit(LOTKA, ms.Experiment(*lotka_data()), LOTKA_START).p)
        assert np.random.random() == np.random.RandomState(seed).random()  # noqa: NPY002
    np.testing.assert_array_equal(*estimates)
    assert before == (np.zeros, math.exp, np.geterr(), sp.csr_array.__matmul__)


def test_fits_in_python_threads_give_the_serial_answers():
    line, x0 = laplacian(3000), np.cos(np.arange(3000))
    large = ms.Model(lambda t, x, p: p[0] * (line @ x) - x**3, 3000, 1, observe=[5, 900])
    chaotic = workloads.rikitake()
    jobs = 2 * [
        (LOTKA, ms.Experiment(*lotka_data()), LOTKA_START),
        (
            ms.Model(lambda t, x, p: lotka_volterra(t, np.frombuffer(x.tobytes()), p), 2, 4),
            ms.Experiment(*lotka_data()),
            LOTKA_START,
        ),
        (
            large,
            ms.Experiment(T, noisy(ms.simulate(large, T, x0, [1]).x[:, [5, 900]], 0.01), x0=x0),
            [2],
        ),
        (ms.Model(chaotic.rhs, 3, 2), ms.Experiment(chaotic.t, chaotic.z), chaotic.p_start),
    ]
    serial = [ms.fit(*job) for job in jobs[:4]]
    with ThreadPoolExecutor(4) as pool:
        for result, expected in zip(
            pool.map(lambda job: ms.fit(*job), jobs), 2 * serial, strict=True
        ):
            assert_same_fit(result, expected)


@pytest.mark.skipif(sys.platform != "linux", reason="needs fork")
def test_a_forked_pool_after_a_threaded_fit():
    script = """
import multiprocessing, numpy as np, msll_large as ms
t, x0 = np.linspace(0, 2, 9), 1 + np.cos(np.arange(20000))
model = ms.Model(lambda t, x, p: p[0] * (np.roll(x, 1) - x) - x**2, len(x0), 1, observe=[3, 70])
data = ms.Experiment(t, ms.simulate(model, t, x0, [1.0]).x[:, [3, 70]], x0=x0, sigma=0.01)
def estimate(start):
    return ms.fit(model, data, [start], threads=2).p[0]
first = estimate(1.5)
with multiprocessing.get_context("fork").Pool(2) as pool:
    print(first, *pool.map_async(estimate, [1.5, 0.7]).get(300), estimate(1.5))
"""
    assert np.array(run_python(script).split(), float) == pytest.approx(np.ones(4), abs=1e-3)


def test_blas_threads_change_no_answer_and_are_left_as_found(clean):
    threadpoolctl = pytest.importorskip("threadpoolctl")
    for limit in (1, 2):
        with threadpoolctl.threadpool_limits(limit, "blas"):
            before = threadpoolctl.threadpool_info()
            assert_same_fit(ms.fit(LOTKA, ms.Experiment(*lotka_data()), LOTKA_START), clean)
            assert threadpoolctl.threadpool_info() == before


@pytest.mark.parametrize("after", [1, 30, 300, 3000])
def test_an_interrupt_inside_the_model_is_not_swallowed(after, clean):
    calls = iter(range(10**9))

    def rhs(t, x, p):
        x = np.frombuffer(x.tobytes())
        if next(calls) == after:
            raise KeyboardInterrupt
        return lotka_volterra(t, x, p)

    with pytest.raises(KeyboardInterrupt):
        ms.fit(ms.Model(rhs, 2, 4), ms.Experiment(*lotka_data()), LOTKA_START)
    assert_same_fit(ms.fit(LOTKA, ms.Experiment(*lotka_data()), LOTKA_START), clean)


def test_x0_may_itself_call_simulate():
    def x0(p):
        return ms.simulate(DECAY, [0, 1], [1], p, rtol=1e-12).x[-1]

    z = noisy(np.exp(-(T + 1) / 2), 0.01)
    result = ms.fit(DECAY, ms.Experiment(T, z, x0=x0), [1.0])
    assert_agrees(result, scipy_fit(lambda p: np.exp(-p[0] * (T + 1)) - z, [0.5]))


def test_strict_floating_point_settings_do_not_break_a_fit(clean):
    data = ms.Experiment(*lotka_data())
    with np.errstate(all="raise"):
        result = ms.fit(LOTKA, data, LOTKA_START)
        assert result.summary()
        result.band([1.0])
    assert_same_fit(result, clean)


def test_a_result_keeps_its_answer_when_the_callers_arrays_change():
    t, z = lotka_data()
    start = np.array(LOTKA_START)
    result = ms.fit(LOTKA, ms.Experiment(t, z), start)
    before = result.predict([1.0, 5.0])
    for array in t, z, start, result.p, result.x0, result.nodes:
        array *= 2
    np.testing.assert_array_equal(result.predict([1.0, 5.0]), before)
