"""Running one function on many items: here, on a `concurrent.futures` executor, or on Dask.

The function holds the problem, and is large where the items are small. It is serialised once,
travels with the first task of each worker, and stays there under a key. A worker that gets only
the key (it is new, or has restarted) says so, and the task is sent again with the function.
Nothing else lives on the workers, so losing one loses no more than its running tasks.

A user's function may travel by name, and a worker may then import another than the caller has. So
a worker first checks that the problem's functions give the caller's values.
"""

import pickle
import sys
import threading
import time
import uuid
from collections import OrderedDict
from collections.abc import Callable, Generator, Sequence
from concurrent.futures import FIRST_COMPLETED, Future, ThreadPoolExecutor, wait
from typing import Any

import numpy as np

from msll_large._interrupts import Cancellation
from msll_large._limits import available_cores
from msll_large.integrate.flow import IntegrationError, Work
from msll_large.problem._fingerprint import THOROUGH_PROBES, changed_parts, fingerprint
from msll_large.problem._setup import Setup
from msll_large.shooting._objective import Objective
from msll_large.shooting._shot import Piece
from msll_large.shooting._sweeps import Job, Outcome, divide, join, run_part
from msll_large.shooting.jacobian._base import Jacobian

_KEPT = 8  # functions on each worker
_QUEUED = 2  # tasks for each worker, so that none waits for the next
_BATCH_SECONDS = 0.5  # a task costs Dask some 5 ms
_POLL_SECONDS = 1.0  # an endless wait would not hear Ctrl-C on every platform

_functions: OrderedDict[str, Callable[[Any], Any]] = OrderedDict()
_functions_lock = threading.Lock()


class Pool:
    """Applies `function` to items on `executor`, which it neither starts nor shuts down.

    `setup` is the problem that the function works on.
    """

    def __init__(self, executor: Any, function: Callable[[Any], Any], setup: Setup) -> None:
        self._function, self._key = function, uuid.uuid4().hex
        self._executor, self.workers = _connect(executor)
        shares_memory = executor is None or isinstance(executor, ThreadPoolExecutor)
        self._payload = None
        if not shares_memory:
            self._payload = _serialise((function, setup, fingerprint(setup, THOROUGH_PROBES)))
        self._unserved = self.workers  # as far as is known, they lack the function
        self._finished, self._seconds = 0, 0.0

    def run(self, items: Sequence[Any]) -> Generator[tuple[int, Any]]:
        """(index, value) for each item, as they finish. Closing it cancels the rest."""
        if self._executor is None:
            yield from enumerate(map(self._function, items))
            return
        running: dict[Future[Any], range] = {}
        submitted = 0
        self._cancellation = Cancellation()  # for tasks on threads of this process
        try:
            while running or submitted < len(items):
                while submitted < len(items) and len(running) < _QUEUED * self.workers:
                    batch = range(submitted, submitted + self._batch_size(len(items) - submitted))
                    running[self._submit([items[i] for i in batch], self._unserved > 0)] = batch
                    submitted = batch.stop
                    self._unserved -= 1
                done = wait(running, _POLL_SECONDS, FIRST_COMPLETED).done
                # Hand over what has succeeded before raising for what has not.
                for future in sorted(done, key=lambda f: f.cancelled() or bool(f.exception())):
                    batch, answer = running.pop(future), future.result()
                    if answer is None:
                        running[self._submit([items[i] for i in batch], True)] = batch
                        continue
                    values, seconds = answer if self._payload is None else pickle.loads(answer)
                    self._finished += len(values)
                    self._seconds += seconds
                    yield from zip(batch, values, strict=True)
        finally:
            self._cancellation.cancel()
            for future in running:
                future.cancel()

    def _batch_size(self, left: int) -> int:
        """Quick items travel together, in batches that shrink toward the end to even the loads."""
        if self._payload is None or self._finished < self.workers:
            return 1
        worthwhile = _BATCH_SECONDS * self._finished / (self._seconds + 1e-9)
        return max(1, int(min(worthwhile, left / (_QUEUED * self.workers))))

    def _submit(self, items: list[Any], with_function: bool) -> Future[Any]:
        if self._payload is None:
            return self._executor.submit(_apply_here, self._cancellation, self._function, items)
        payload = self._payload if with_function else None
        # Bytes go both ways, because Dask would search tuples and lists for tasks of its own.
        return self._executor.submit(_run_task, self._key, payload, pickle.dumps(items))


def _apply(function: Callable[[Any], Any], items: list[Any]) -> tuple[list[Any], float]:
    started = time.perf_counter()
    return [function(item) for item in items], time.perf_counter() - started


def _apply_here(
    cancellation: Cancellation, function: Callable[[Any], Any], items: list[Any]
) -> tuple[list[Any], float]:
    with cancellation.obeyed():
        return _apply(function, items)


def _run_task(key: str, payload: bytes | None, items: bytes) -> bytes | None:
    """On a worker: the values and their time, or None if it does not have the function."""
    with _functions_lock:
        if key not in _functions:
            if payload is None:
                return None
            _functions[key] = _unpack(payload)
            if len(_functions) > _KEPT:
                _functions.popitem(last=False)
        _functions.move_to_end(key)
        function = _functions[key]
    return pickle.dumps(_apply(function, pickle.loads(items)), pickle.HIGHEST_PROTOCOL)


def _unpack(payload: bytes) -> Callable[[Any], Any]:
    function, setup, expected = pickle.loads(payload)
    if changed := changed_parts(setup, expected, THOROUGH_PROBES):
        raise ValueError(
            f"a worker differs from this process in its {' and its '.join(changed)}: a function "
            "gives other values there. Workers import modules afresh, and so miss what a script "
            "has changed in them. Pass such values by a closure or functools.partial, and see that "
            "the workers have the same files."
        )
    return function


def _connect(executor: Any) -> tuple[Any, int]:
    """An object with the standard `submit`, and how many tasks it runs at once."""
    if executor is None:
        return None, 1
    distributed = sys.modules.get("distributed")  # whoever has a client has imported it
    if distributed is not None and isinstance(executor, distributed.Client):
        threads = sum(executor.nthreads().values())
        return executor.get_executor(pure=False), threads or available_cores()
    if isinstance(executor, type) or not callable(getattr(executor, "submit", None)):
        raise ValueError(
            "executor must be None, a concurrent.futures executor or a dask.distributed Client, "
            f"not {executor!r}"
        )
    return executor, getattr(executor, "_max_workers", None) or available_cores()


def _serialise(value: object) -> bytes:
    try:
        import cloudpickle
    except ImportError:
        from numba import cloudpickle
    try:
        return cloudpickle.dumps(value)
    except Exception as error:
        raise ValueError(
            f"the model or the data cannot be sent to other processes ({error}). Keep open files, "
            "locks and the like out of their functions, or use a ThreadPoolExecutor."
        ) from error


def for_workers(setup: Setup, executor: Any) -> Setup:
    """`setup` with its backend as an object, since workers lack our registry; and with one thread
    unless more were asked for, since the workers already fill the cores.
    """
    if executor is None:
        return setup
    return setup.changed(backend=setup.backend, threads=setup.options.threads or 1)


class SharedSweeps:
    """A `Sweeper` that divides the experiments among an executor's workers; and their intervals
    too, if there are more workers than experiments.
    """

    def __init__(self, executor: Any, setup: Setup) -> None:
        setup = for_workers(setup, executor)
        self._pool = Pool(executor, _Worker(setup), setup)

    def __call__(
        self, jacobian: Jacobian, jobs: list[Job]
    ) -> tuple[list[Piece | IntegrationError], Work]:
        workers_each = max(self._pool.workers // len(jobs), 1)
        divided = [divide(jacobian, job, workers_each) for job in jobs]
        parts = [part for each in divided for part in each]
        # Each worker takes every n-th, as neighbours in a list tend to cost alike.
        count = min(self._pool.workers, len(parts))
        answers = dict(self._pool.run([(type(jacobian), parts[k::count]) for k in range(count)]))
        outcomes = (answers[i % count][0][i // count] for i in range(len(parts)))
        joined = [
            join(jacobian, job, [next(outcomes) for _ in each])
            for job, each in zip(jobs, divided, strict=True)
        ]
        return joined, Work.total(answers[k][1] for k in range(count))


class _Worker:
    """Integrates experiments on a worker. An engine serves one thread, so each builds its own."""

    def __init__(self, setup: Setup) -> None:
        self._setup = setup
        self._objectives: dict[int, Objective] = {}
        self._jacobians: dict[tuple[int, type[Jacobian]], Jacobian] = {}

    def __call__(self, share: tuple[type[Jacobian], list[Job]]) -> tuple[list[Outcome], Work]:
        (form, jobs), thread = share, threading.get_ident()
        with np.errstate(all="ignore"):
            if thread not in self._objectives:
                self._objectives[thread] = Objective(self._setup)
            objective = self._objectives[thread]
            if (thread, form) not in self._jacobians:
                self._jacobians[thread, form] = form(objective)
            before = objective.work
            outcomes = [run_part(self._jacobians[thread, form], job) for job in jobs]
            return outcomes, objective.work.since(before)
