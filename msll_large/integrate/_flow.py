"""The Python side of a sweep: workspaces, threads, restarts, and failures in words."""

from typing import NamedTuple

import numpy as np

from msll_large._checks import describe_exception
from msll_large._native.lanes import LANES, aligned_zeros, padded, to_panels
from msll_large._policy import Policy
from msll_large._threads import evenly, share
from msll_large._typing import Array, Indices
from msll_large.expm import _action
from msll_large.expm._backends import Backend
from msll_large.expm._matrix import Matrix, csr_matrix, operator_matrix
from msll_large.expm._workspace import Workspace
from msll_large.integrate import _controller
from msll_large.integrate._accuracy import Accuracy
from msll_large.integrate._jacobians import JacobianSampler
from msll_large.integrate._linear_sweep import LinearSweeper
from msll_large.integrate._norm import LEAST_COLUMN, Tolerances, new_norm
from msll_large.integrate._operator_jacobians import OperatorSampler
from msll_large.integrate._outcome import Failure, IntegrationError, LocalErrors, Work
from msll_large.integrate._schedule import Schedule
from msll_large.integrate._stepper import BLOCKS, CLOCK, COUNTS, Control, Stepper
from msll_large.integrate._sweep import SEPARATE, Course, Outputs, sweep
from msll_large.integrate.schemes._table import SCHEMES
from msll_large.model._function import Function
from msll_large.model._program import Program

_WORK_PER_THREAD = 1.5e6  # vector operations; some ten times the cost of starting a thread
_MAX_RESTARTS = 20
_LEAST_COST_PER_STATE = 10
# A sweep ends after about a minute: so many steps, and more by the second or the third number.
_BASE_STEPS, _PYTHON_STEPS, _STATE_STEPS = 5e4, 1e5, 1e8
_STEPS_PER_STOP = 3
_LEAST_FORCED_STEPS = 16
_SAFE_SHARE = 4.0  # times the fifth root of rtol; see Control
_NO_INDICES, _NO_VALUES, _NO_ROWS = np.zeros(0, np.int64), np.zeros(0), np.zeros((0, 0))

_CAUSES = {
    _controller.NOT_FINITE: "the model or its derivative is not finite there",
    _controller.STEP_TOO_SMALL: "the step size collapsed, as when the solution blows up or leaves "
    "the model's domain",
    _controller.TOO_MANY_STEPS: "it took too many steps, as with very fast oscillation, a switch "
    "that chatters, or scheme='lldp45' on a stiff problem",
}


class Method(NamedTuple):
    backend: str | Backend  # as `resolve_backend` returns it
    scheme: str
    threads: int


class Task(NamedTuple):
    """What to integrate. In `start`, `seeds` and `jumps`, column 0 belongs to the state itself.

    `start` and `seeds` must not be changed later: a flow that sees them again reuses its copies.
    """

    mode: int  # how each interval starts; see _sweep
    p: Array
    nodes: Array  # (intervals, d)
    start: Array  # (d, columns): the derivatives of the state where an interval starts anew
    seeds: Array  # (parameters, columns): the derivatives of p
    jump_states: Indices = _NO_INDICES
    jumps: Array = _NO_ROWS  # (jumps, columns): each is added to its state's row
    nudged: Indices = _NO_INDICES  # states that are set to `targets` at each sample, unless NaN
    targets: Array = _NO_ROWS

    def without_derivatives(self) -> "Task":
        jumps = np.zeros_like(self.jumps)
        jumps[:, :1] = self.jumps[:, :1]
        return self._replace(
            start=np.zeros_like(self.start), seeds=np.zeros_like(self.seeds), jumps=jumps
        )


class Path(NamedTuple):
    """Values in column 0, and derivatives after it."""

    samples: Array  # (samples, outputs, columns)
    kept: Array  # (kept, d, columns)
    ends: Array  # (intervals, d, columns)
    # For each step: its last time, then the states at its middle and at its end. Empty unless
    # there was room for all.
    steps: Array
    work: Work
    local_errors: LocalErrors


def jacobian_matrix(program: Program) -> Matrix:
    """Room for a program's Jacobian by the states."""
    if program.product:
        return operator_matrix(len(program.values), program.product)
    return csr_matrix(program.by_state.indptr, program.by_state.indices)


def evaluation_cost(function: Function) -> float:
    """About how many operations it takes to evaluate a function with its derivatives."""
    program = function.program
    entries = len(program.by_state.slots) + len(program.by_parameter.slots)
    return max(len(program.code) + entries, _LEAST_COST_PER_STATE * function.states)


class _Settings(NamedTuple):
    tolerances: Tolerances
    control: Control
    max_steps: float
    atol: Array
    typical: Array | float
    column_floors: Array | float


class _Share(NamedTuple):
    """The outcome of one thread's intervals."""

    status: int
    steps: Array
    work: Work
    local_errors: LocalErrors


class _Worker:
    """The memory in which one thread integrates."""

    def __init__(
        self, dynamics: Function, observer: Function, columns: int, method: Method, kinds: Indices
    ) -> None:
        size, panels = dynamics.states, padded(columns) // LANES
        if method.backend in ("van_loan", "rational"):
            dynamics.form_jacobian()
        self.sources = dynamics.program, observer.program
        program, self._observer = (
            each if each.callback else each._replace(slots=each.slots.copy())
            for each in self.sources
        )
        self._clock, self._counts = np.zeros(1, CLOCK), np.zeros(1, COUNTS)
        self._observed = np.zeros((panels * observer.outputs, LANES))
        self.space = Workspace(
            method.backend, jacobian_matrix(program), columns, threads=method.threads,
            operator=dynamics.frozen_operator,
        )  # fmt: skip
        by_krylov = self.space.action.backend in (_action.KRYLOV, _action.RATIONAL)
        needs_units = by_krylov and kinds.any() and not program.product
        self._stepper = Stepper(
            program=program,
            work=aligned_zeros(BLOCKS * panels * size, LANES),
            seeds=np.zeros((0, LANES)),
            size=size,
            panels=panels,
            scheme=SCHEMES[method.scheme],
            control=Control(0.0, 0.0, 0.0, 0.0),
            norm=new_norm(size, panels, kinds),
            units=np.ones(size if needs_units else 0),
            clock=self._clock[0],
            counts=self._counts[0],
        )

    def run(
        self, schedule: Schedule, course: Course, seeds: Array, settings: _Settings,
        outputs: Outputs, recorded_steps: int, intervals: range,
    ) -> _Share:  # fmt: skip
        norm = self._stepper.norm._replace(tolerances=settings.tolerances, atol=settings.atol)
        norm.typical[:] = settings.typical
        norm.column_floors[:] = settings.column_floors
        stepper = self._stepper._replace(seeds=seeds, control=settings.control, norm=norm)
        stepper.clock["steps_left"] = settings.max_steps
        self._counts[0] = 0, 0, 0, 0, 0.0, 0.0
        action = self.space.action
        action.counts[_action.PRODUCTS] = 0
        if recorded_steps:
            outputs = outputs._replace(steps=np.empty((recorded_steps, outputs.steps.shape[1])))
        if len(schedule.input_indices):
            course = course._replace(p=course.p.copy())
        with self.space.helpers():
            status = sweep(
                stepper, action, self._observer, self._observed, schedule, course, outputs,
                intervals.start, intervals.stop,
            )  # fmt: skip
        steps, rejected, stiff, evaluations, *errors = self._counts.item()
        work = Work(steps, rejected, stiff, evaluations, action.counts.item(_action.PRODUCTS))
        return _Share(status, outputs.steps[:steps], work, LocalErrors(*errors))

    def failure(self, cause: str, schedule: Schedule) -> Failure:
        """Where its latest run stopped."""
        program, clock = self._stepper.program, self._stepper.clock
        is_finite = np.isfinite(program.slots[program.values])
        values = self._stepper.work[: self._stepper.size, 0]
        state = int(np.argmax(np.abs(values)) if is_finite.all() else np.argmin(is_finite))
        interval = schedule.interval(int(clock["interval"]))
        return Failure(cause, float(clock["time"]), state, float(values[state]), interval)


class _Panels:
    """Converts columns to a stack of panels, and remembers the latest."""

    def __init__(self) -> None:
        self._columns = self._panels = _NO_ROWS

    def __call__(self, columns: Array) -> Array:
        if columns is not self._columns:
            self._columns, self._panels = columns, to_panels(columns)
        return self._panels


class Flow:
    """Integrates blocks of `columns` columns, the state included. For one thread at a time."""

    def __init__(
        self,
        dynamics: Function,
        observer: Function | None,
        columns: int,
        method: Method,
        policy: Policy,
        kinds: Indices,
    ) -> None:
        """`kinds` are from `state_kinds`."""
        self.dynamics, self.observer, self.method = dynamics, observer or dynamics, method
        self._columns, self._policy, self._kinds = columns, policy, kinds
        self._workers = [self._new_worker(method.threads)]
        self._start, self._seeds = _Panels(), _Panels()
        self._linear: tuple[JacobianSampler | OperatorSampler, list[LinearSweeper]] | None = None
        self._spent: list[Work] = [Work()]
        self._steps_per_stop = 1.0  # in the latest run

    def _new_worker(self, threads: int) -> _Worker:
        return _Worker(
            self.dynamics,
            self.observer,
            self._columns,
            self.method._replace(threads=threads),
            self._kinds,
        )

    @property
    def _calls_python(self) -> bool:
        plug_in = self._workers[0].space.callback
        return self.dynamics.calls_python or self.observer.calls_python or plug_in is not None

    @property
    def work(self) -> Work:
        """Of all its runs, the failed ones included."""
        self._spent = [Work.total(self._spent)]
        return self._spent[0]._replace(backend=self._workers[0].space.name)

    def run(
        self,
        schedule: Schedule,
        task: Task,
        accuracy: Accuracy,
        recorded_steps: int = 0,
        intervals: range | None = None,
    ) -> Path:
        """Integrate those intervals, by default all; or raise IntegrationError."""
        assert task.nodes.flags.c_contiguous and task.jumps.flags.c_contiguous
        size, intervals = self.dynamics.states, intervals or range(len(task.nodes))
        outputs = Outputs(
            samples=np.empty((schedule.samples, self.observer.outputs, self._columns)),
            kept=np.empty((schedule.kept, size, self._columns)),
            ends=np.empty((len(task.nodes), size, self._columns)),
            steps=np.empty((0, 1 + 2 * size)),
        )
        seeds = self._seeds(task.seeds)
        course = Course(task.mode, task.p, task.nodes, self._start(task.start), *task[5:])
        arguments = (
            schedule,
            course,
            seeds,
            self._settings(schedule, task, accuracy),
            outputs,
            recorded_steps,
        )
        for _ in range(_MAX_RESTARTS):
            shares = self._run_shares(arguments, self._divide(schedule, task, intervals))
            self._spent += [each.work for each in shares]
            if self._has_succeeded(schedule, shares):
                break
        else:
            raise RuntimeError("the sweep kept asking to be restarted")
        work, steps = Work.total([each.work for each in shares]), outputs.steps
        self._steps_per_stop = work.steps / len(schedule.times)
        if 0 < work.steps <= recorded_steps:
            steps = np.concatenate([each.steps for each in shares])
        errors = LocalErrors.total([each.local_errors for each in shares])
        return Path(outputs.samples, outputs.kept, outputs.ends, steps, work, errors)

    def _settings(self, schedule: Schedule, task: Task, accuracy: Accuracy) -> _Settings:
        policy, rtol, fixed = self._policy, float(accuracy.rtol), float(accuracy.fixed_step)
        shares = (policy.peak_share, policy.state_floor)
        if accuracy.relative:
            shares = (policy.relative_peak_share, policy.relative_state_floor)
        span = schedule.times.item(-1) - schedule.times.item(0)
        control = Control(
            backend_share=0.0 if fixed else policy.backend_share(rtol),
            fixed_step=fixed,
            # The linear part cannot sense a forcing, and a long step might pass over all of it.
            max_step=span / _LEAST_FORCED_STEPS if len(self.dynamics.program.drift) else span,
            safe_share=min(_SAFE_SHARE * rtol**0.2, 1.0),
        )
        more = (
            _PYTHON_STEPS
            if self.dynamics.calls_python
            else _STATE_STEPS / (self.dynamics.states + 10)
        )
        forced = _STEPS_PER_STOP * len(schedule.times) + (span / fixed if fixed else 0)
        return _Settings(
            Tolerances(rtol, float(accuracy.sensitivity_rtol), *shares, policy.kind_share),
            control,
            min(accuracy.max_steps, _BASE_STEPS + more) + forced,
            _NO_VALUES if accuracy.atol is None else accuracy.atol,
            0.0 if accuracy.sizes is None else accuracy.sizes,
            _column_floors(task, accuracy.least_effect)
            if accuracy.least_effect > LEAST_COLUMN
            else LEAST_COLUMN,
        )

    def _divide(self, schedule: Schedule, task: Task, intervals: range) -> list[range]:
        """Among as many threads as they are worth. Python callbacks would hold the GIL."""
        space = self._workers[0].space
        if task.mode != SEPARATE or self.method.threads == 1 or self._calls_python:
            return [intervals]
        entries = len(space.action.matrix.values) + 4 * self.dynamics.states + 30
        step = 20 * entries * (padded(self._columns) // LANES)
        work = step * self._steps_per_stop * len(schedule.times)
        count = max(1, min(self.method.threads, len(intervals), int(work / _WORK_PER_THREAD)))
        return evenly(intervals, count)

    def _run_shares(
        self, arguments: tuple[Schedule, Course, Array, _Settings, Outputs, int], parts: list[range]
    ) -> list[_Share]:
        # Any user of a function may have repaired its program, and so made these copies stale.
        program, observer = self._workers[0].sources
        stale = program is not self.dynamics.program or observer is not self.observer.program
        if stale or len(self._workers) < len(parts):
            self._workers = [
                self._new_worker(1 if len(parts) > 1 else self.method.threads) for _ in parts
            ]
        if len(parts) == 1:
            return [self._workers[0].run(*arguments, parts[0])]
        shares: dict[int, _Share] = {}

        def run_part(i: int, thread: int) -> None:
            shares[i] = self._workers[i].run(*arguments, parts[i])

        share(run_part, range(len(parts)), len(parts))
        return [shares[i] for i in range(len(parts))]

    def _has_succeeded(self, schedule: Schedule, shares: list[_Share]) -> bool:
        """False if the sweep is to be run again. Raises if it has failed for good."""
        failed = [i for i, each in enumerate(shares) if each.status != _controller.DONE]
        if not (failed or self._calls_python):
            return True
        worker = self._workers[failed[0] if failed else 0]
        if failed and shares[failed[0]].status == _controller.WANTS_FACTOR:
            worker.space.consider_factor()
            return False
        errors = [
            (each, each.take_error())
            for each in (self.dynamics, self.observer)
            if each.calls_python
        ]
        if any(function.repair(error) for function, error in errors):
            return False
        raised = [("the model", error) for _, error in errors if error]
        if worker.space.callback and (error := worker.space.callback.take_error()):
            raised.append(("the backend", error))
        for _, error in raised:
            if not isinstance(error, Exception):
                raise error
        if not failed:
            return True
        if not raised:
            raise IntegrationError(worker.failure(_CAUSES[shares[failed[0]].status], schedule))
        culprit, error = raised[0]
        cause = f"{culprit} raised {describe_exception(error)}"
        raise IntegrationError(worker.failure(cause, schedule)) from error

    def linear_sweepers(self) -> tuple[JacobianSampler | OperatorSampler, list[LinearSweeper]]:
        """What a `Recording` needs: a sampler of the dynamics, and a sweeper for each thread."""
        dynamics, backend = self.dynamics, self.method.backend
        if self._linear is None or self._linear[0].program is not dynamics.program:
            if dynamics.factors is not None and dynamics.is_exact and isinstance(backend, str):
                operators = OperatorSampler(dynamics)
                self._linear = operators, [LinearSweeper(operators, backend)]
                return self._linear
            if not dynamics.form_jacobian():
                raise ValueError(
                    "solver='matrix_free' needs the transposed Jacobian, so rhs must be traceable "
                    f"or have a sparse Jacobian: {dynamics.statistics()['derivatives_reason']}"
                )
            sampler, threads = (
                JacobianSampler(dynamics),
                self.method.threads if isinstance(backend, str) else 1,
            )
            self._linear = sampler, [LinearSweeper(sampler, backend) for _ in range(threads)]
        return self._linear


def _column_floors(task: Task, least_effect: float) -> Array:
    """For each panel, the norms under which the digits of its columns no longer count."""
    relative = np.abs(task.seeds) / np.where(task.p, np.abs(task.p), np.inf)[:, None]
    floors = np.full(padded(relative.shape[1]), LEAST_COLUMN)
    floors[: relative.shape[1]] += least_effect * np.minimum(relative.max(axis=0, initial=0.0), 1.0)
    return floors.reshape(-1, LANES)
