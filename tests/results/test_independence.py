"""A result depends neither on other threads, nor on what happens to the model's globals later."""

import copy
import importlib
import multiprocessing
import pickle
import sys
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor

import numpy as np
import pytest
import scipy.sparse as sp
from core_models import LOTKA, LOTKA_START, lotka_data
from scipy.integrate import solve_ivp

import msll_large as ms

T = np.linspace(0, 4, 30)
Z = np.exp(-0.7 * T) + 0.01 * np.random.default_rng(0).standard_normal(30)
CONSTANTS = {}


@pytest.fixture(autouse=True)
def constants():
    CONSTANTS.update(order=1, gain=1.0, start=1.0, dose=0.0)
    return CONSTANTS


def traced(t, x, p):
    return -p[0] * x ** CONSTANTS["order"]


def untraced(t, x, p):
    return traced(t, np.frombuffer(x.tobytes()), p)


def observe(t, x, p):
    return CONSTANTS["gain"] * x


def initial_state(p):
    return [CONSTANTS["start"]]


def dose(p):
    return CONSTANTS["dose"]


def problem(rhs=traced):
    data = ms.Experiment(T, Z, x0=initial_state, doses=[(1.0, 0, dose)])
    return ms.Model(rhs, 1, ["k"], observe=observe), data


def exact(result):
    return np.exp(-result.p[0] * T)


@pytest.mark.parametrize("kind", ["traced", "pickled", "multistart"])
def test_threads_get_the_serial_predictions_and_bands(kind):
    data = ms.Experiment(*lotka_data())
    results = [ms.fit(LOTKA, data, LOTKA_START)]
    if kind == "multistart":  # these share one engine
        results = ms.multistart(LOTKA, data, None, [LOTKA_START, results[0].p])
    grids = [np.linspace(0.5, 40 + k, 500) for k in range(24)]
    serial = [(results[0].predict(t), *results[0].band(t)) for t in grids]
    if kind == "pickled":  # the threads also race to rebuild it
        results = [pickle.loads(pickle.dumps(results[0]))]

    def use(k):
        result = results[k % len(results)]
        return result.predict(grids[k]), *result.band(grids[k])

    with ThreadPoolExecutor(4) as pool:
        np.testing.assert_allclose(list(pool.map(use, range(24))), serial, atol=2e-3)


@pytest.mark.parametrize("changed", ["order", "gain", "start", "dose"])
def test_a_traced_result_keeps_its_model(changed, constants):
    results = [ms.fit(*problem(), [1.0]), *ms.multistart(*problem(), {"k": (0.1, 2)}, 2)]
    constants[changed] = 3
    for result in results:
        np.testing.assert_allclose(np.mean(result.band(T), axis=0), exact(result), atol=1e-5)
        np.testing.assert_allclose(result.predict(T), exact(result), atol=1e-5)


@pytest.mark.parametrize("changed", ["order", "gain", "start", "dose"])
def test_what_has_to_call_the_model_again_refuses_a_changed_one(changed, constants, tmp_path):
    fitted = ms.fit(*problem(), [1.0])
    fitted.save(tmp_path / "result")
    others = (
        ms.fit(*problem(untraced), [1.0]),
        copy.deepcopy(fitted),
        ms.load(tmp_path / "result", *problem()),
    )
    uses = [lambda: ms.profile(fitted, "k"), lambda: ms.bootstrap(fitted, 2)]
    before, constants[changed] = constants[changed], 3
    for use in uses + [lambda result=result: result.predict(T) for result in others]:
        with pytest.raises(ValueError, match="a function gives other values"):
            use()
    constants[changed] = before
    for result in others:
        np.testing.assert_allclose(result.predict(T), exact(result), atol=1e-5)


def test_a_result_that_is_saved_later_names_the_model_that_was_fitted(constants, tmp_path):
    result = ms.fit(*problem(), [1.0])
    constants["order"] = 3
    result.save(tmp_path / "result")
    with pytest.raises(ValueError, match="different problem, in its model"):
        ms.load(tmp_path / "result", *problem())
    constants["order"] = 1
    np.testing.assert_allclose(
        ms.load(tmp_path / "result", *problem()).predict(T), exact(result), atol=1e-5
    )


def test_a_worker_with_another_model_refuses(tmp_path, monkeypatch):
    """The constant acts only during a twentieth of the record."""
    source = (
        "PULSE = 0.0\ndef rhs(t, x, p):\n    return -p[0] * x + (PULSE if 1.2 < t < 1.4 else 0)\n"
    )
    (tmp_path / "pulsed_model.py").write_text(source)
    monkeypatch.syspath_prepend(tmp_path)
    module = importlib.import_module("pulsed_model")
    monkeypatch.delitem(sys.modules, "pulsed_model")
    monkeypatch.setitem(sys.modules, "pulsed_model", module)
    module.PULSE = 0.01
    model, data = ms.Model(module.rhs, 1, ["k"]), ms.Experiment(T, Z)
    result = ms.fit(model, data, [1.0])
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        for use in (
            lambda: ms.fit(model, [data, data], [1.0], executor=pool),
            lambda: ms.multistart(model, data, {"k": (0.1, 3)}, 2, executor=pool),
            lambda: ms.bootstrap(result, 2, executor=pool),
        ):
            with pytest.raises(ValueError, match="a worker differs from this process in its model"):
                use()


def test_nested_steady_states_are_stored(tmp_path):
    model = ms.Model(lambda t, x, p: p[1] - p[0] * x, ["y"], ["k", "u"])
    x0 = ms.SteadyState(ms.SteadyState([0.0], {"u": 1}), {"u": 2})
    data = ms.Experiment(T, (4 - 2 * Z) / 0.7, x0=x0, conditions={"u": 4})
    result = ms.fit(model, data, {"k": 1})
    result.save(tmp_path / "result")
    expected = (4 - 2 * exact(result)) / result.p[0]
    np.testing.assert_allclose(ms.load(tmp_path / "result", model).predict(T), expected, rtol=1e-4)


@pytest.mark.parametrize("order", [1, -1])
def test_a_repaired_pattern_reaches_every_experiment(order):
    """The first experiment lacks an entry of jac that the second has, and has fewer columns."""

    def rhs(t, x, p):
        a, b = np.frombuffer(x.tobytes())
        return [-p[0] * a - p[1] * a * b, p[2] - 0.5 * b]

    def jac(t, x, p):
        return sp.csr_array([[-p[0] - p[1] * x[1], -p[1] * x[0]], [0.0, -0.5]])

    def measured(x0, u, **keywords):
        path = solve_ivp(rhs, (0, 4), x0, t_eval=T, args=([0.3, 0.4, u],), rtol=1e-10, atol=1e-12)
        return ms.Experiment(T, path.y.T, x0=x0, sigma=0.01, **keywords)

    data = [measured([0.0, 1.0], 2.0, conditions={"u": 2.0}), measured([2.0, 0.0], 1.0)][::order]
    result = ms.fit(ms.Model(rhs, 2, ["a", "b", "u"], jac=jac), data, [0.5, 0.5, 0.7], max_iter=20)
    np.testing.assert_allclose(result.p, [0.3, 0.4, 1.0], rtol=1e-4)
