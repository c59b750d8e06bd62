"""The Python side of a sweep: workspaces, threads, retries, and failures in words."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from msll_large._checks import describe_exception
from msll_large._native.lanes import LANES, aligned_zeros, padded
from msll_large._threads import share
from msll_large._typing import Array, Indices
from msll_large.expm import _action
from msll_large.expm._matrix import Matrix, csr_matrix, operator_matrix
from msll_large.expm._workspace import Workspace
from msll_large.integrate import _control, _stepper
from msll_large.integrate._schedule import Schedule
from msll_large.integrate._stepper import SCHEMES, Stepper
from msll_large.integrate._sweep import SEPARATE, Record, Task, sweep
from msll_large.model._function import Function
from msll_large.model._model import ModelError
from msll_large.model._program import Program

LARGE = 200  # states; from here on, every digit of accuracy has its price
_WORK_PER_THREAD = 1.5e6  # vector operations; some ten times the cost of starting a thread
_MAX_RETRIES = 20
_NO_INDICES, _NO_VALUES, _NO_ROWS = np.zeros(0, np.int64), np.zeros(0), np.zeros((0, 0))
_LEAST_COLUMN = 1e-10

_CAUSES = {
    _control.NOT_FINITE: "the model or its derivative is not finite there",
    _control.STEP_TOO_SMALL: "the step size collapsed, as when the solution blows up or leaves "
    "the model's domain",
    _control.TOO_MANY_STEPS: "it took too many steps, as with very fast oscillation, a switch "
    "that chatters, or scheme='lldp45' on a stiff problem",
}


class IntegrationError(ModelError):
    def __init__(self, cause: str, interval: int, time: float, state: int, value: float) -> None:
        super().__init__(cause, interval, time, state, value)
        self.cause, self.interval, self.time = cause, interval, time
        self.state, self.value = state, value  # the state most likely at fault, or -1
        self.experiment = -1

    def __str__(self) -> str:
        return f"the integration stopped at t = {self.time:.10g}: {self.cause}"


class Accuracy(NamedTuple):
    rtol: float
    sensitivity_rtol: float
    atol: Array | None = None
    step: float = 0.0  # fixed, if not zero
    max_steps: float = np.inf  # in a sweep; there is a limit in any case
    sizes: Array | None = None  # of the states, where known
    relative: bool = False  # whether states that decay are to keep their digits
    # In a large system: the share by which doubling a parameter must move the states, for its
    # sensitivity to be worth all its digits.
    least_effect: float = 1e-4


def typical_sizes(x0: Array) -> Array:
    """What a starting state says of the states' sizes: nothing (0) where it is only roundoff."""
    sizes = np.abs(x0)
    return sizes * (sizes > 1e-13 * sizes.max())


def new_task(mode: int, p: Array, nodes: Array, start: Array) -> Task:
    return Task(mode, p, nodes, start, _NO_INDICES, _NO_ROWS, _NO_INDICES, _NO_ROWS)


def jacobian_matrix(program: Program) -> Matrix:
    """Room for a program's Jacobian by the states."""
    if program.product:
        return operator_matrix(len(program.values), program.product)
    pattern = program.by_state
    return csr_matrix(pattern.indptr, pattern.indices)


def _column_floors(seeds: Array, p: Array, least_effect: float) -> Array:
    """For each group of columns, the norms under which their digits no longer count."""
    relative = np.abs(seeds) / np.resize(np.where(p, np.abs(p), np.inf), len(seeds))[:, None]
    peaks = relative.reshape(-1, len(p), LANES).max(axis=1) if len(p) else 0.0
    return _LEAST_COLUMN + least_effect * np.minimum(peaks, 1.0)


@dataclass
class _Worker:
    stepper: Stepper
    space: Workspace
    observer: Program
    observed: Array


class Integrator:
    """Integrates blocks of `columns` columns, the state included. For one thread at a time."""

    def __init__(
        self,
        dynamics: Function,
        observer: Function | None,
        columns: int,
        backend: Any,
        scheme: str,
        threads: int,
    ) -> None:
        self.dynamics, self.observer, self.columns = dynamics, observer or dynamics, columns
        self._backend, self._scheme, self._threads = backend, scheme, threads
        self._retired: Indices = np.zeros(6, np.int64)
        self._steps_per_stop, self.steps, self.stiff_steps = 1.0, 0, 0  # of the latest run
        self._workers = [self._new_worker(threads)]

    def _new_worker(self, threads: int) -> _Worker:
        def own(program: Program) -> Program:
            return program if program.callback else program._replace(slots=program.slots.copy())

        program, size = self.dynamics.program, self.dynamics.states
        groups = padded(self.columns) // LANES
        stepper = Stepper(
            program=own(program),
            work=aligned_zeros(_stepper.BLOCKS * groups * size, LANES),
            seeds=np.zeros((0, LANES)),
            groups=groups,
            scheme=SCHEMES[self._scheme],
            settings=np.zeros(8),
            atol=_NO_VALUES,
            sizes=np.zeros((4, size)),
            columns=np.full((3 * groups, LANES), _LEAST_COLUMN),
            clock=np.zeros(7),
            counts=np.zeros(7, np.int64),
        )
        space = Workspace(
            self._backend,
            jacobian_matrix(program),
            self.columns,
            threads=threads,
            operator=self.dynamics.frozen_operator,
        )
        observed = np.zeros((groups * self.observer.outputs, LANES))
        return _Worker(stepper, space, own(self.observer.program), observed)

    @property
    def backend_name(self) -> str:
        return self._workers[0].space.name

    def counts(self) -> Indices:
        """Rejected steps, steps by ll2, lldp45 and exprb43, evaluations of rhs, and products."""
        total = self._retired.copy()
        for worker in self._workers:
            total[:5] += worker.stepper.counts[:5]
            total[5] += worker.space.action.counts[_action.PRODUCTS]
        return total

    def run(
        self, schedule: Schedule, task: Task, seeds: Array, accuracy: Accuracy, path: int = 0,
        first: int = 0, last: int | None = None,
    ) -> Record:  # fmt: skip
        """Integrate the intervals from `first` up to `last`, or raise IntegrationError.

        `seeds` and `task.start` are stacks of panels. A path of up to `path` steps is recorded;
        of a longer one, none.
        """
        assert task.nodes.flags.c_contiguous and task.jumps.flags.c_contiguous
        record = self._new_record(schedule)
        last = len(task.nodes) if last is None else last
        settings, budget = self._settings(schedule, accuracy)
        large, paths = self.dynamics.states >= LARGE, {}
        floors = _column_floors(seeds, task.p, accuracy.least_effect) if large else None

        def work(worker: _Worker, first: int, last: int) -> int:
            stepper, own = worker.stepper, record
            atol = _NO_VALUES if accuracy.atol is None else accuracy.atol
            if stepper.seeds is not seeds or stepper.atol is not atol:
                stepper = worker.stepper = stepper._replace(seeds=seeds, atol=atol)
            stepper.settings[:], stepper.clock[_stepper.STEPS_LEFT] = settings, budget
            stepper.counts[_stepper.LOGGED] = 0
            if large:
                stepper.columns[2::3] = floors
            else:
                stepper.sizes[3] = 0.0 if accuracy.sizes is None else accuracy.sizes
            if path:  # pages that stay untouched cost nothing
                own = record._replace(path=np.empty((path, record.path.shape[1])))
            mine = task._replace(p=task.p.copy()) if len(schedule.input_indices) else task
            with worker.space.helpers():
                status = sweep(
                    stepper, worker.space.action, worker.observer, worker.observed, schedule, mine,
                    own, first, last,
                )  # fmt: skip
            paths[first] = own.path, stepper.counts.item(_stepper.LOGGED)
            return status

        shares = 1 if task.mode != SEPARATE else self._share_count(schedule, last - first)
        stiff_before = self._count_stiff()
        for _ in range(_MAX_RETRIES):
            worker, status = self._dispatch(work, first, last, shares)
            if status == _control.WANTS_FACTOR:
                worker.space.consider_factor()
            elif not self._repair_or_raise(worker, status):
                break
        else:
            raise RuntimeError("the sweep kept asking to be restarted")
        steps = sum([count for _, count in paths.values()])
        self._steps_per_stop = steps / len(schedule.times)
        self.steps, self.stiff_steps = steps, self._count_stiff() - stiff_before
        if 0 < steps <= path:
            parts = [rows[:count] for _, (rows, count) in sorted(paths.items())]
            return record._replace(path=np.concatenate(parts))
        return record

    def _count_stiff(self) -> int:
        total = self._retired.item(_stepper.EXPRB43)
        for worker in self._workers:
            total += worker.stepper.counts.item(_stepper.EXPRB43)
        return total

    def _settings(self, schedule: Schedule, accuracy: Accuracy) -> tuple[Array, float]:
        """The stepper's settings, and the most steps that a sweep may try."""
        size, fixed = self.dynamics.states, accuracy.step
        large, span = size >= LARGE, schedule.times.item(-1) - schedule.times.item(0)
        settings = np.empty(8)
        settings[_stepper.RTOL] = accuracy.rtol
        settings[_stepper.SENSITIVITY_RTOL] = accuracy.sensitivity_rtol
        settings[_stepper.PEAK_SHARE] = 1e-14 if accuracy.relative and not large else 0.01
        settings[_stepper.FLOOR] = 1e-4 if large else 1e-20 if accuracy.relative else 1e-9
        margin = 1e-3 if not large else 0.1 if accuracy.rtol > 1e-4 else 0.02
        settings[_stepper.BACKEND_SHARE] = 0.0 if fixed else margin
        settings[_stepper.FIXED_STEP] = fixed
        settings[_stepper.SAFE_SHARE] = 1.0 if large else min(4 * accuracy.rtol**0.2, 1.0)
        # The linear part cannot sense a forcing, and a long step might pass over all of it.
        settings[_stepper.MAX_STEP] = span / 16 if len(self.dynamics.program.drift) else span
        # About a minute.
        affordable = 5e4 + (1e5 if self.dynamics.calls_python else 1e8 / (size + 10))
        forced = 3 * len(schedule.times) + (span / fixed if fixed else 0)
        return settings, min(accuracy.max_steps, affordable) + forced

    def _new_record(self, schedule: Schedule) -> Record:
        size = self.dynamics.states
        return Record(
            samples=np.empty((schedule.samples, self.observer.outputs, self.columns)),
            kept=np.empty((schedule.kept, size, self.columns)),
            ends=np.empty((len(schedule.edges) - 1, size, self.columns)),
            path=np.empty((0, 1 + 2 * size)),
        )

    def _share_count(self, schedule: Schedule, intervals: int) -> int:
        """How many threads the intervals are worth. Python callbacks would hold the GIL."""
        worker = self._workers[0]
        if self.dynamics.calls_python or self.observer.calls_python or worker.space.callback:
            return 1
        entries = len(worker.space.action.matrix.values) + 4 * self.dynamics.states + 30
        step = 20 * entries * worker.stepper.groups
        work = step * self._steps_per_stop * len(schedule.times)
        return max(1, min(self._threads, intervals, int(work / _WORK_PER_THREAD)))

    def _dispatch(self, work: Any, first: int, last: int, shares: int) -> tuple[_Worker, int]:
        """Run `work` on each share of the intervals; return the first to fail, else the first."""
        if shares == 1:
            return self._workers[0], work(self._workers[0], first, last)
        if len(self._workers) < shares:
            self._retired = self.counts()
            self._workers = [self._new_worker(1) for _ in range(shares)]
        cuts = [first + (last - first) * i // shares for i in range(shares + 1)]
        statuses = [_control.NOT_FINITE] * shares

        def run_share(i: int, thread: int) -> None:
            statuses[i] = work(self._workers[i], cuts[i], cuts[i + 1])

        share(run_share, range(shares), shares)
        failed = next((i for i, status in enumerate(statuses) if status != _control.DONE), 0)
        return self._workers[failed], statuses[failed]

    def _repair_or_raise(self, worker: _Worker, status: int) -> bool:
        """True if the sweep is to be run again, False if it succeeded."""
        plug_in = worker.space.callback
        if status == _control.DONE and not (
            plug_in or self.dynamics.calls_python or self.observer.calls_python
        ):
            return False
        sources = self.dynamics, self.observer
        errors = [each.take_error() for each in sources]
        errors.append(plug_in.take_error() if plug_in else None)
        for function, error in zip(sources, errors, strict=False):
            if function.repair(error):
                self._retired = self.counts()
                self._workers = [self._new_worker(self._threads)]
                return True
        raised = [error for error in errors if error]
        for error in raised:
            if not isinstance(error, Exception):
                raise error
        if status == _control.DONE:
            return False
        cause = _CAUSES[status]
        if raised:
            culprit = "the backend" if raised[0] is errors[2] else "the model"
            cause = f"{culprit} raised {describe_exception(raised[0])}"
        stepper, size = worker.stepper, self.dynamics.states
        rates = stepper.program.slots[stepper.program.values]
        values = stepper.work[:size, 0]
        state = int(
            np.argmax(np.abs(values)) if np.isfinite(rates).all() else np.argmin(np.isfinite(rates))
        )
        interval, time = stepper.counts[_stepper.FAILED_INTERVAL], stepper.clock[_stepper.TIME]
        failure = IntegrationError(cause, int(interval), float(time), state, float(values[state]))
        raise failure from (raised[0] if raised else None)


def scheme_name(counts: Indices, requested: str) -> str:
    """The scheme that took most of the steps."""
    return requested if requested != "auto" else "exprb43" if counts[3] > counts[2] else "lldp45"


def work_statistics(counts: Indices) -> dict[str, int]:
    return {
        "steps": int(counts[1:4].sum()),
        "rejected_steps": int(counts[0]),
        "stiff_steps": int(counts[3]),
        "rhs_evaluations": int(counts[4]),
        "products": int(counts[5]),
    }
