import multiprocessing
import os
import sys
import threading
from concurrent.futures import Executor, Future, ProcessPoolExecutor, ThreadPoolExecutor

import numpy as np
import pytest
from study_problems import assert_identical, assert_same_fits, growth

import msll_large as ms
from msll_large import _executors
from msll_large.expm import _backends
from msll_large.problem._setup import Setup

BOX = {"r": (0.1, 3), "K": (2, 30)}
DATA = [growth(seed, r=0.6 + 0.1 * seed) for seed in range(5)]


def closure_model(power=1.0):
    return ms.Model(lambda t, x, p: p[0] * x * (1 - x / p[1]) * power, ["N"], ["r", "K"])


@pytest.fixture(scope="module")
def processes():
    with ProcessPoolExecutor(2, multiprocessing.get_context("spawn")) as pool:
        yield pool


@pytest.fixture(scope="module")
def threads():
    with ThreadPoolExecutor(3) as pool:
        yield pool


@pytest.fixture(scope="module")
def dask():
    distributed = pytest.importorskip("distributed")
    local = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
    local["worker_dashboard_address"] = "127.0.0.1:0"
    with (
        distributed.LocalCluster(n_workers=2, threads_per_worker=1, **local) as cluster,
        distributed.Client(cluster) as client,
    ):
        yield client


@pytest.fixture(params=["threads", "processes", "dask"])
def executor(request):
    executor = request.getfixturevalue(request.param)
    if request.param == "dask":
        executor.wait_for_workers(2, timeout=60)  # an earlier test may have killed one
    return executor


def test_studies_give_the_serial_answer(executor):
    model = closure_model()
    serial = ms.multistart(model, DATA[0], BOX, 5)
    shared = ms.multistart(model, DATA[0], BOX, 5, executor=executor)
    assert_same_fits(shared, serial)
    np.testing.assert_array_equal(shared[0].predict([1, 2]), serial[0].predict([1, 2]))
    best = serial[0]
    assert_identical(ms.bootstrap(best, 4, executor=executor), ms.bootstrap(best, 4))
    assert_identical(ms.profile(best, "K", executor=executor), ms.profile(best, "K"))


@pytest.mark.parametrize(
    ("executor", "options"),
    [
        ("threads", {}),
        ("processes", {"intervals": 1}),
        ("processes", {"solver": "matrix_free", "intervals": 2}),
        ("dask", {}),
    ],
    indirect=["executor"],
)
def test_the_experiments_of_one_fit_give_the_serial_answer(executor, options):
    problem = closure_model(), DATA[: 2 if "solver" in options else 5], [1, 8]
    serial = ms.fit(*problem, local=["r"], **options)
    shared = ms.fit(*problem, local=["r"], executor=executor, **options)
    assert_same_fits([shared], [serial])
    assert shared.stats["steps"] == serial.stats["steps"] > 0


def test_mixed_effects_give_the_serial_answer(processes):
    problem = closure_model(), DATA, [1, 8], ["r"]
    assert_identical(ms.fit_mixed(*problem, executor=processes), ms.fit_mixed(*problem))


def test_a_killed_dask_worker_is_survived(dask, tmp_path):
    parent = os.getpid()

    def die_once(entry):
        assert os.getpid() != parent
        if entry["iteration"] == 3:
            try:
                (tmp_path / "died").touch(exist_ok=False)
            except FileExistsError:
                return
            os._exit(1)

    model = closure_model()
    shared = ms.multistart(model, DATA[0], BOX, 8, executor=dask, callback=die_once)
    assert (tmp_path / "died").exists()
    assert_same_fits(shared, ms.multistart(model, DATA[0], BOX, 8))


def test_a_registered_backend_travels_even_without_cloudpickle(processes, monkeypatch):
    class Mine:
        def prepare(self, J, h):
            return _backends.get_backend("pade").prepare(J, h)

    monkeypatch.setitem(sys.modules, "cloudpickle", None)
    monkeypatch.setattr(_backends, "_registry", dict(_backends._registry))
    ms.expm.register_backend("mine", Mine())
    options = {"backend": "mine", "intervals": 1, "executor": processes}
    results = ms.multistart(closure_model(), DATA[0], None, [[1, 9]], **options)
    assert results[0].success and results[0].backend == "mine"


class Forgetful(Executor):
    """One worker, in this process, that is replaced by a new one before its fourth task."""

    _max_workers = 1

    def __init__(self):
        self.with_problem = []

    def submit(self, function, key, payload, item):
        self.with_problem.append(payload is not None)
        if len(self.with_problem) == 4:
            _executors._functions.clear()
        future = Future()
        future.set_result(function(key, payload, item))
        return future


def test_the_problem_is_sent_once_to_each_worker(monkeypatch):
    monkeypatch.setattr(_executors, "_BATCH_SECONDS", 0.0)
    executor, model = Forgetful(), closure_model()
    shared = ms.multistart(model, DATA[0], BOX, 8, executor=executor)
    assert executor.with_problem == [True, False, False, False, True, False, False, False, False]
    assert_same_fits(shared, ms.multistart(model, DATA[0], BOX, 8))


def test_quick_items_travel_in_batches_and_each_comes_back_once():
    executor, setup = Forgetful(), Setup(closure_model(), DATA[0], [1, 10])
    found = list(_executors.Pool(executor, lambda item: item**2, setup).run(range(1000)))
    assert sorted(found) == [(item, item**2) for item in range(1000)]
    assert len(executor.with_problem) < 50


def test_a_model_that_cannot_travel_gets_advice(processes, threads):
    lock = threading.Lock()
    model = ms.Model(lambda t, x, p: p[0] * x * (1 - x / p[1]) * bool(lock), 1, ["r", "K"])
    with pytest.raises(ValueError, match="ThreadPoolExecutor"):
        ms.multistart(model, DATA[0], BOX, 2, executor=processes)
    assert ms.multistart(model, DATA[0], BOX, 2, executor=threads)[0].success


def test_an_interruption_starts_no_more_fits():
    begun = []

    def interrupt(entry):
        begun.append(entry)
        raise KeyboardInterrupt

    with ThreadPoolExecutor(1) as pool, pytest.raises(KeyboardInterrupt):
        ms.multistart(closure_model(), DATA[0], BOX, 50, executor=pool, callback=interrupt)
    assert len(begun) <= 2


def test_progress_is_shown_on_request_only(capsys):
    ms.multistart(closure_model(), DATA[0], BOX, 2)
    ms.fit(closure_model(), DATA[0], [1, 8])
    assert capsys.readouterr() == ("", "")
    ms.multistart(closure_model(), DATA[0], BOX, 2, progress=True)
    ms.fit(closure_model(), DATA[0], [1, 8], progress=True)
    shown = capsys.readouterr().err
    assert "multistart 2/2" in shown and "sum of squares" in shown


@pytest.mark.parametrize("solver", ["auto", "matrix_free"])
def test_the_intervals_of_one_experiment_are_shared_among_workers(executor, solver, monkeypatch):
    sizes, divide = [], _executors.divide
    monkeypatch.setattr(
        _executors, "divide", lambda *given: sizes.append(len(parts := divide(*given))) or parts
    )
    problem, options = (closure_model(), DATA[0], [1, 8]), {"solver": solver, "intervals": 5}
    serial, shared = ms.fit(*problem, **options), ms.fit(*problem, executor=executor, **options)
    assert max(sizes) > 1
    assert_same_fits([shared], [serial])
    assert shared.stats["steps"] == serial.stats["steps"]
