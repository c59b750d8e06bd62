"""Bad input raises ValueError, and the message names the argument."""

import numpy as np
import pytest
import scipy.sparse as sp
from core_models import OSCILLATOR, oscillator_path

import msll_large as ms
from msll_large.expm import expm, expmv, phimv, register_backend

T = np.linspace(0, 5, 8)
Z = oscillator_path(T, [1, 0], [1, 0.1])
NAN, INF = np.nan, np.inf


def cases(**bad_values):
    pairs = [(name, value) for name, values in bad_values.items() for value in values]
    ids = [f"{name}-{i}" for name, values in bad_values.items() for i in range(len(values))]
    return pytest.mark.parametrize(("name", "value"), pairs, ids=ids)


def naming(name):
    """The name as a word, in the singular or the plural."""
    return pytest.raises(ValueError, match=rf"\b{name.removesuffix('s')}s?\b")


@cases(
    rhs=[
        None,
        "x",
        lambda t, x, p: [1.0],
        lambda t, x, p: None,
        lambda t, x, p: 1j * x,
        lambda t, x, p: [x, 1.0],
        lambda t, x: x,
        lambda a, b, p: [a[1], -a[0]],
    ],
    states=[0, -1, 2.0, None, [], ["a", "a"], ["a", 1], True],
    params=[-1, 1.5, ["k", "k"], [""], None],
    observe=[
        [],
        ["w"],
        [2],
        [0.5],
        [True, False],
        np.ones((2, 3)),
        [[NAN, 1], [0, 1]],
        sp.eye_array(3),
        lambda t, x, p: [x[0]] * 3,
        lambda t, x, p: None,
        lambda x: x,
    ],
    outputs=[["a"], ["a", "a"]],
    jac=[np.eye(2), lambda t, x, p: np.eye(3)],
    sparsity=[np.eye(3), "banded"],
)
def test_model(name, value):
    arguments = {"rhs": OSCILLATOR.rhs, "states": 2, "params": 2} | {name: value}
    with naming(name):
        ms.fit(ms.Model(**arguments), ms.Experiment(T, Z), [1, 0.1])


@cases(
    t=[
        [],
        T[:, None],
        np.r_[T[1:], NAN],
        np.r_[T[1:], INF],
        ["a"] * 8,
        T.astype("datetime64[s]"),
        None,
    ],
    z=[
        Z.T,
        Z[1:],
        Z * NAN,
        Z + INF,
        Z + complex(0, INF),
        Z[:, :1],
        Z[:, :, None],
        1.0,
        [[1, 2], [3]],
    ],
    t0=[1.0, NAN, [0, 0], "start"],
    x0=[
        [1],
        [1, INF],
        [[1, 0]],
        "steady",
        lambda p: [1],
        lambda p: [NAN, 1],
        lambda: [1, 0],
        {"w": 1},
    ],
    sigma=[0, -1, NAN, INF, [1, 1, 1], np.ones(8), "auto", lambda t, x, p: [1, 1, 1]],
    guess=[[1], [1, INF], lambda t: [1, 2, 3], "data"],
    noise=["poisson", "lognormal", 0.1],
    conditions=[{"w": 1}, {"k": NAN}, {"k": [1, 2]}, {"k": np.sin}, ["k"]],
    doses=[
        [1.0],
        [(1, "q")],
        [(-1, "q", 1)],
        [(1, "w", 1)],
        [(1, 5, 1)],
        [(1, "q", NAN)],
        [(1, "q", "w")],
        [(NAN, "q", 1)],
        [(1, "q", lambda p: [1, 2])],
        3,
    ],
    breakpoints=[[NAN], "a"],
    x0_prior=[1.0, (0, 0), (0, -1), (NAN, 1), ([0, 0, 0], 1), (0, 1, 2)],
)
def test_experiment(name, value):
    with naming(name):
        ms.fit(OSCILLATOR, ms.Experiment(**{"t": T, "z": Z} | {name: value}), [1, 0.1])


def test_a_bad_sigma_is_named_by_its_entry():
    with pytest.raises(ValueError, match=r"sigma\[1\] is 0"):
        ms.Experiment([0, 1, 2], [1, 2, 3], sigma=[0.1, 0, 0.1])


@cases(
    model=[OSCILLATOR.rhs, None],
    data=[[], (T, Z), Z, None, ms.Experiment([0], [[1, 0]])],
    p0=[[1], [1, NAN], [[1, 0.1]], {"k": 1}, {"k": 1, "c": 1, "w": 1}, None, "k"],
    backend=["magnus", None, object(), 3],
    scheme=["rk45", None],
    solver=["lu", None],
    intervals=[0, -1, 2.5, "many", [], [2, 1], [1, 1], [-1, 2], [0, NAN], [0, 7], None, True],
    bounds=[(2, 3), (1, 0), [(0, 1)] * 3, ([0] * 3, 5), (NAN, 5), {"w": (0, 1)}, {"k": 1}, 5],
    constraints=[
        lambda x, p: p[0],
        [{"type": "eq"}],
        ms.Constraint(lambda x, p: x[0], at=[-1]),
        ms.Constraint(lambda x, p: p[0], experiment=1),
        ms.Constraint(lambda x, p: None),
        ms.Constraint(lambda x, p: x[0, 0]),
    ],
    fixed=[["w"], [0], {"k": 1}],
    log=[["w"], True],
    local=[["w"]],
    priors=[{"w": (0, 1)}, {"k": (0, 0)}, {"k": 1}, [(0, 1)], lambda p: None],
    model_error=[0, -1, NAN, [1, 1, 1], "auto"],
    damping=["armijo"],
    rtol=[0, -1, 1, NAN, "tight"],
    atol=[-1, NAN, [1, 1, 1]],
    tol=[0, NAN, "tight"],
    max_iter=[-1, 1.5],
    threads=[0, 1.5],
    callback=[3],
)
def test_fit(name, value):
    with naming(name):
        ms.fit(**{"model": OSCILLATOR, "data": ms.Experiment(T, Z), "p0": [1, 0.1]} | {name: value})


@pytest.mark.parametrize(
    ("culprit", "observe", "sigma", "options"),
    [
        ("output 0", lambda t, x, p: NAN * x, None, {}),
        ("standard deviation", None, lambda t, x, p: [0, 1], {}),
        ("constraint 0", None, None, {"constraints": ms.Constraint(lambda x, p: NAN * p[0])}),
        ("priors", None, None, {"priors": lambda p: NAN * p}),
    ],
)
def test_other_functions_that_fail_at_the_start_are_named(culprit, observe, sigma, options):
    model = ms.Model(OSCILLATOR.rhs, 2, 2, observe=observe)
    with pytest.warns(ms.FitWarning, match=culprit):
        assert not ms.fit(model, ms.Experiment(T, Z, sigma=sigma), [1, 0.1], **options).success


def test_a_log_scale_needs_a_positive_start():
    with pytest.raises(ValueError, match=r"c = 0.*log"):
        ms.fit(OSCILLATOR, ms.Experiment(T, Z), [1, 0], log=["c"])


@cases(
    model=[OSCILLATOR.rhs],
    t=[[], [0, NAN], [[0, 1]]],
    x0=[[1], [1, INF], [1, NAN], None],
    p=[[1], [1, INF], {"k": 1}],
    t0=[1, NAN, [0, 0]],
    sensitivities=["q", True],
    step=[0, -1, NAN, 1e-20],
    breakpoints=[[NAN]],
    backend=["magnus"],
    scheme=["rk45"],
    rtol=[0, 2],
    atol=[-1, [1, 1, 1]],
)
def test_simulate(name, value):
    with naming(name):
        ms.simulate(**{"model": OSCILLATOR, "t": T, "x0": [1, 0], "p": [1, 0.1]} | {name: value})


@cases(
    model=[None],
    x0=[[1]],
    p=[[1]],
    duration=[0, -1, INF, NAN],
    count=[0, 3, 1.5],
    transient=[-1, NAN],
    backend=["magnus"],
    rtol=[0],
)
def test_lyapunov(name, value):
    with naming(name):
        ms.lyapunov(
            **{"model": OSCILLATOR, "x0": [1, 0], "p": [1, 0], "duration": 1} | {name: value}
        )


@cases(
    A=[
        np.ones((2, 3)),
        np.ones(2),
        [[NAN, 0], [0, 1]],
        1j * np.eye(2),
        INF * sp.eye_array(2),
        1j * sp.eye_array(2),
        None,
    ],
    v=[[1], [1, NAN], [1j, 0], np.ones((2, 2, 2)), 1.0],
    t=[NAN, INF, [1, 2], 1j],
    tol=[0, 1, NAN, "tight", None],
    backend=["magnus"],
    order=[-1, 99, 1.5],
)
def test_exponentials(name, value):
    with naming(name):
        (phimv if name == "order" else expmv)(**{"A": np.eye(2), "v": [1, 0]} | {name: value})
    if name == "A":
        with naming(name):
            expm(value)


@pytest.mark.parametrize(
    ("name", "build"),
    [
        ("t", lambda: ms.Signal([0, 0], [1, 2])),
        ("values", lambda: ms.Signal([0, 1], [1])),
        ("values", lambda: ms.Signal([0, 1], [1, NAN])),
        ("kind", lambda: ms.Signal([0, 1], [1, 2], "cubic")),
        ("loss", lambda: ms.Noise(loss="l1")),
        ("covariance", lambda: ms.Noise(covariance=[[1, 2], [2, 1]])),
        ("covariance", lambda: ms.Experiment(T, Z, noise=ms.Noise(covariance=np.eye(3)))),
        ("sigma", lambda: ms.Experiment(T, Z, sigma=1, noise=ms.Noise(covariance=np.eye(2)))),
        ("correlation_time", lambda: ms.Noise(correlation_time=0)),
        ("correlation_time", lambda: ms.Experiment(0 * T, Z, noise=ms.Noise(correlation_time=1))),
        ("fun", lambda: ms.Constraint(3)),
        ("kind", lambda: ms.Constraint(len, kind="<=")),
        ("at", lambda: ms.Constraint(len, at=[NAN])),
        ("name", lambda: register_backend("krylov", object())),
        ("backend", lambda: register_backend("other", object())),
    ],
)
def test_descriptions(name, build):
    with naming(name):
        build()


@cases(start=[[1], [NAN, 1]], conditions=[{"w": 1}, {"k": NAN}], then=[{"w": 1}, {"q": "w"}])
def test_steady_state(name, value):
    with naming("x0" if name == "start" else name):
        x0 = ms.SteadyState(**{"start": [1, 0]} | {name: value})
        ms.fit(OSCILLATOR, ms.Experiment(T, Z, x0=x0), [1, 1])


@pytest.mark.parametrize(
    ("name", "call"),
    [
        ("t", lambda result: result.predict([-1])),
        ("t", lambda result: result.predict([NAN])),
        ("experiment", lambda result: result.predict(T, experiment=1)),
        ("level", lambda result: result.confint(95)),
        ("level", lambda result: result.band(T, 0)),
        ("names", lambda result: result.standard_errors(["w"])),
    ],
)
def test_methods_of_the_result(name, call):
    result = ms.fit(OSCILLATOR, ms.Experiment(T, Z), [1, 0.1])
    with naming(name):
        call(result)


@pytest.mark.parametrize(
    ("options", "alternative"),
    [
        ({"backend": "van_loan"}, "krylov"),
        ({"backend": "pade"}, "krylov"),
        ({"solver": "block_qr", "intervals": 4}, "condensed|matrix_free"),
        ({"solver": "sparse", "intervals": 4}, "condensed|matrix_free"),
    ],
)
def test_a_dense_choice_too_large_for_memory_is_refused(options, alternative):
    size = 300_000
    model = ms.Model(lambda t, x, p: -p[0] * x, size, 1, observe=[0])
    with pytest.raises(ValueError, match=f"memory.*({alternative})"):
        ms.fit(model, ms.Experiment(T, np.exp(-T), x0=np.ones(size)), [2.0], **options)
