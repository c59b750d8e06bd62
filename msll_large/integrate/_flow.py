"""The Python side of a sweep: workspaces, threads, restarts, and failures in words."""

from typing import Any

import numpy as np

from msll_large._checks import describe_exception
from msll_large._native.lanes import LANES, padded, to_panels
from msll_large._threads import evenly, share
from msll_large._typing import Array
from msll_large.integrate import _controller
from msll_large.integrate._accuracy import Accuracy
from msll_large.integrate._jacobians import JacobianSampler
from msll_large.integrate._jump import Jump
from msll_large.integrate._linear_sweep import LinearSweeper
from msll_large.integrate._norm import LEAST_COLUMN, Tolerances
from msll_large.integrate._operator_jacobians import OperatorSampler
from msll_large.integrate._outcome import IntegrationError, LocalErrors, Work
from msll_large.integrate._schedule import Schedule
from msll_large.integrate._spectral import LinearPart
from msll_large.integrate._stepper import Control
from msll_large.integrate._sweep import SEPARATE, Course, Outputs
from msll_large.integrate._system import System
from msll_large.integrate._task import Method, Path, Task
from msll_large.integrate._worker import Job, Share, Worker
from msll_large.integrate.schemes._table import AUTO, ETDRK4, RADAU, SCHEMES
from msll_large.model._function import Function

_WORK_PER_THREAD = 1.5e6  # vector operations; some ten times the cost of starting a thread
_MAX_RESTARTS = 20
# A sweep ends after about a minute: so many steps, and more by the second or the third number.
_BASE_STEPS, _PYTHON_STEPS, _STATE_STEPS = 5e4, 1e5, 1e8
_STEPS_PER_STOP = 3
_LEAST_FORCED_STEPS = 16
_SAFE_SHARE = 4.0  # times the fifth root of rtol; see Control
_NO_VALUES, _NO_ROWS = np.zeros(0), np.zeros((0, 0))

_CAUSES = {
    _controller.NOT_FINITE: "the model or its derivative is not finite there",
    _controller.STEP_TOO_SMALL: "the step size collapsed, as when the solution blows up or leaves "
    "the model's domain",
    _controller.TOO_MANY_STEPS: "it took too many steps, as with very fast oscillation, a switch "
    "that chatters, or scheme='lldp45' on a stiff problem",
}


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
        self, system: System, observer: Function | None, columns: int, method: Method
    ) -> None:
        self.system, self.dynamics = system, system.dynamics
        self.observer, self.method, self._columns = observer or system.dynamics, method, columns
        self._scheme = SCHEMES[method.scheme] if system.mass is None else RADAU
        if self._scheme == RADAU and not self.dynamics.form_jacobian():
            raise ValueError(
                "scheme='radau' needs the Jacobian's entries, and this model's are too many"
            )
        self._is_free = self._scheme == AUTO and method.backend == "auto"
        self._workers = [self._new_worker(method.threads)]
        self._start, self._seeds = _Panels(), _Panels()
        self._linear: tuple[JacobianSampler | OperatorSampler, list[LinearSweeper]] | None = None
        self._spent: list[Work] = [Work()]
        self._steps_per_stop = 1.0  # in the latest run

    def _new_worker(self, threads: int) -> Worker:
        method = self.method._replace(threads=threads)
        return Worker(self.system, self.observer, self._columns, method)

    @property
    def _calls_python(self) -> bool:
        plug_in = self._workers[0].space.callback
        return self.system.calls_python or self.observer.calls_python or plug_in is not None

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
        panels = self._start(task.start), self._seeds(task.seeds)
        course = Course(task.mode, task.p, task.nodes, *panels, *task[5:])
        for _ in range(_MAX_RESTARTS):
            parts = self._divide(schedule, task, intervals)
            self._update_workers(len(parts))
            job = self._job(schedule, task, accuracy, course, outputs, recorded_steps)
            shares = self._run_shares(job, parts)
            self._spent += [each.work for each in shares]
            if self._has_succeeded(job, shares):
                break
        else:
            raise RuntimeError("the sweep kept asking to be restarted")
        work, steps = Work.total([each.work for each in shares]), outputs.steps
        self._steps_per_stop = work.steps / len(schedule.times)
        crossings: tuple[Jump, ...] = ()
        if recorded_steps and work.steps <= recorded_steps:
            crossings = sum((each.crossings for each in shares), ())
            steps = np.concatenate([each.steps for each in shares])
        errors = LocalErrors.total([each.local_errors for each in shares])
        return Path(outputs.samples, outputs.kept, outputs.ends, steps, work, errors, crossings)

    def _linear_part(self, schedule: Schedule, task: Task) -> LinearPart | None:
        """If the sweep is to be by etdrk4."""
        spectral, is_forced = self._workers[0].spectral, self._scheme == ETDRK4
        part, times = None, schedule.times
        if spectral is not None and (is_forced or self._is_free):
            point = schedule.stretches[0, 0], task.nodes[0], task.p
            with np.errstate(all="ignore"):
                part = spectral.find(point, times[-1] - times[0], len(times), is_forced)
        if is_forced and part is None:
            raise ValueError(
                "scheme='etdrk4' needs a traced rhs whose Fourier, cosine or sine transforms "
                "diagonalise its linear part"
            )
        return part

    def _job(
        self, schedule: Schedule, task: Task, accuracy: Accuracy, course: Course, outputs: Outputs,
        recorded_steps: int,
    ) -> Job:  # fmt: skip
        policy, rtol, fixed = self.system.policy, float(accuracy.rtol), float(accuracy.fixed_step)
        linear_part = self._linear_part(schedule, task)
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
            radius=0.0 if linear_part is None else linear_part.radius,
            inertia=1.0 if self.system.mass is None else self.system.mass.inertia,
        )
        more = (
            _PYTHON_STEPS
            if self.dynamics.calls_python
            else _STATE_STEPS / (self.dynamics.states + 10)
        )
        forced = _STEPS_PER_STOP * len(schedule.times) + (span / fixed if fixed else 0)
        return Job(
            schedule,
            course,
            outputs,
            recorded_steps,
            self._scheme if linear_part is None else ETDRK4,
            # Recorded steps must suit the rules of _directional, and fixed ones can be any length.
            self._is_free and not (recorded_steps or fixed),
            linear_part,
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

    def _update_workers(self, count: int) -> None:
        # Any user of a function may have repaired its program, and so made these copies stale.
        program, observer = self._workers[0].sources
        stale = program is not self.dynamics.program or observer is not self.observer.program
        if stale or len(self._workers) < count:
            self._workers = [
                self._new_worker(1 if count > 1 else self.method.threads) for _ in range(count)
            ]

    def _run_shares(self, job: Job, parts: list[range]) -> list[Share]:
        if len(parts) == 1:
            return [self._workers[0].run(job, parts[0])]
        shares: dict[int, Share] = {}

        def run_part(i: int, thread: int) -> None:
            shares[i] = self._workers[i].run(job, parts[i])

        share(run_part, range(len(parts)), len(parts))
        return [shares[i] for i in range(len(parts))]

    def _has_succeeded(self, job: Job, shares: list[Share]) -> bool:
        """False if the sweep is to be run again. Raises if it has failed for good."""
        failed = [i for i, each in enumerate(shares) if each.status != _controller.DONE]
        if not (failed or self._calls_python):
            return True
        worker, schedule = self._workers[failed[0] if failed else 0], job.schedule
        if failed and shares[failed[0]].status == _controller.WANTS_FACTOR:
            worker.space.consider_factor()
            return False
        functions = [each for each in (*self.system.functions, self.observer) if each.calls_python]
        errors = [(each, each.take_error()) for each in functions]
        if any(function.repair(error) for function, error in errors):
            return False
        raised = [("the model", error) for _, error in errors if error]
        if worker.switcher and (error := worker.switcher.callback.take_error()):
            if isinstance(error, IntegrationError):
                raise IntegrationError(worker.failure(error.failure.cause, schedule)) from None
            raised.insert(0, ("the model", error))
        if worker.space.callback and (error := worker.space.callback.take_error()):
            raised.append(("the backend", error))
        for _, error in raised:
            if not isinstance(error, Exception):
                raise error
        if not failed:
            return True
        if not raised:
            status = shares[failed[0]].status
            failure = worker.failure(_CAUSES[status], schedule)
            trouble = status != _controller.TOO_MANY_STEPS and worker.trouble(job)
            raise IntegrationError(failure._replace(cause=trouble) if trouble else failure)
        culprit, error = raised[0]
        cause = f"{culprit} raised {describe_exception(error)}"
        raise IntegrationError(worker.failure(cause, schedule)) from error

    def pull_step(self, *arguments: Any) -> None:
        """As `Worker` has it."""
        if not self._workers[0].pull_step(*arguments):
            raise np.linalg.LinAlgError("an adjoint step did not converge")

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
