"""The memory in which one thread integrates, and its call of the kernel."""

from typing import NamedTuple

import numpy as np

from msll_large._native.lanes import LANES, aligned_zeros, padded
from msll_large._typing import Array
from msll_large.expm import _action
from msll_large.expm._matrix import Matrix, csr_matrix, operator_matrix
from msll_large.expm._workspace import Workspace
from msll_large.integrate._jump import Jump
from msll_large.integrate._norm import Tolerances, new_norm
from msll_large.integrate._outcome import Failure, LocalErrors, Work
from msll_large.integrate._schedule import Schedule
from msll_large.integrate._spectral import LinearPart, Spectral
from msll_large.integrate._stepper import BLOCKS, CLOCK, COUNTS, Control, Stepper
from msll_large.integrate._stiff import RadauSupply
from msll_large.integrate._sweep import Course, Outputs, sweep
from msll_large.integrate._switching import Switcher
from msll_large.integrate._system import System
from msll_large.integrate._task import Method
from msll_large.integrate._units import entry_labels
from msll_large.integrate.schemes._radau_adjoint import pull_step
from msll_large.integrate.schemes._radau_tableau import TRANSPOSED
from msll_large.integrate.schemes._table import AUTO, RADAU
from msll_large.model._domain import trouble_ahead
from msll_large.model._function import Function
from msll_large.model._program import Program, own_copy, run_tape


def jacobian_matrix(program: Program) -> Matrix:
    """Room for a program's Jacobian by the states."""
    if program.product:
        return operator_matrix(len(program.values), program.product)
    return csr_matrix(program.by_state.indptr, program.by_state.indices)


class Job(NamedTuple):
    """What all threads of a sweep share."""

    schedule: Schedule
    course: Course
    outputs: Outputs
    recorded_steps: int
    scheme: int
    may_take_radau: bool
    linear_part: LinearPart | None
    tolerances: Tolerances
    control: Control
    max_steps: float
    atol: Array
    typical: Array | float
    column_floors: Array | float


class Share(NamedTuple):
    """The outcome of one thread's intervals."""

    status: int
    steps: Array
    crossings: tuple[Jump, ...]
    work: Work
    local_errors: LocalErrors


class Worker:
    def __init__(self, system: System, observer: Function, columns: int, method: Method) -> None:
        dynamics, kinds = system.dynamics, system.kinds
        size, panels = dynamics.states, padded(columns) // LANES
        if method.backend in ("van_loan", "rational"):
            dynamics.form_jacobian()
        self._dynamics, self._p = dynamics, np.zeros(0)
        self.sources = dynamics.program, observer.program
        program, self._observer = map(own_copy, self.sources)
        self._clock, self._counts = np.zeros(1, CLOCK), np.zeros(1, COUNTS)
        self._observed = np.zeros((panels * observer.outputs, LANES))
        self.space = Workspace(
            method.backend, jacobian_matrix(program), columns, threads=method.threads,
            operator=dynamics.frozen_operator, labels=entry_labels(program.by_state, kinds),
        )  # fmt: skip
        program = program._replace(team=self.space.team.address)
        by_krylov = self.space.action.backend in (_action.KRYLOV, _action.RATIONAL)
        needs_units = by_krylov and kinds.any() and not program.product
        self.radau = RadauSupply(system, program, columns, self._clock[0])
        self.spectral = Spectral(dynamics, panels) if dynamics.transforms else None
        self._stepper = Stepper(
            program=program,
            work=aligned_zeros(BLOCKS * panels * size, LANES),
            seeds=np.zeros((0, LANES)),
            p=np.zeros(0),
            size=size,
            panels=panels,
            scheme=AUTO,
            control=Control(0.0, 0.0, 0.0, 0.0, 0.0, 1.0),
            norm=new_norm(size, panels, kinds, program.team),
            units=np.ones(size if needs_units else 0),
            middle=np.zeros(size),
            clock=self._clock[0],
            counts=self._counts[0],
            consider_radau=self.radau.callback.address,
            modes=0,
            watch=0,
            locates=False,
        )
        self._latest = self._stepper
        self.switcher = Switcher(system, self._stepper, columns) if system.is_watched else None

    def run(self, job: Job, intervals: range) -> Share:
        schedule, course, outputs = job.schedule, job.course, job.outputs
        norm = self._stepper.norm._replace(tolerances=job.tolerances, atol=job.atol)
        norm.typical[:] = job.typical
        norm.column_floors[:] = job.column_floors
        self._p = p = course.p.copy() if len(schedule.input_indices) else course.p
        stepper = self._stepper._replace(
            seeds=course.seeds, p=p, scheme=job.scheme, control=job.control, norm=norm
        )
        clock = stepper.clock
        clock["steps_left"], clock["radau_from"], clock["collocation"] = job.max_steps, np.inf, 0
        if job.scheme == RADAU:
            self.radau.provide()
        elif job.may_take_radau:
            self.radau.offer(job.tolerances.rtol)
        if job.linear_part is not None:
            assert self.spectral is not None
            stepper = stepper._replace(modes=self.spectral.address(job.linear_part))
        if self.switcher is not None:
            stepper = self.switcher.watching(stepper, schedule, course, job.recorded_steps > 0)
        self._counts[0], self._latest = 0, stepper
        action = self.space.action
        action.counts[_action.PRODUCTS] = 0
        if job.recorded_steps:
            outputs = outputs._replace(steps=np.empty((job.recorded_steps, outputs.steps.shape[1])))
        with self.space.helpers():
            status = sweep(
                stepper, action, self._observer, self._observed, schedule, course, outputs,
                intervals.start, intervals.stop,
            )  # fmt: skip
        *counts, state_errors, sensitivity_errors = self._counts.item()
        work = Work(*counts, action.counts.item(_action.PRODUCTS))  # type: ignore[call-arg]
        crossings = () if self.switcher is None else tuple(self.switcher.log)
        errors = LocalErrors(state_errors, sensitivity_errors)
        return Share(status, outputs.steps[: work.steps], crossings, work, errors)

    def pull_step(
        self, start: float, end: float, stretch: Array, x: Array, p: Array, y: Array, on_p: Array
    ) -> bool:
        """See _radau_adjoint. Its tolerances are those of the latest run, which was by radau."""
        stepper, clock, program = self._latest, self._stepper.clock, self._stepper.program
        if not np.array_equal(program.slots[1 + len(x) :][: len(p)], p):
            program.slots[1 + len(x) :][: len(p)] = p
            run_tape(program.code, program.slots, 0, program.static)
        stepper.work[: len(x), 0] = x
        clock["time"], clock["earliest"], clock["latest"] = start, *stretch
        meter = self.space.action.series.work_meter
        return pull_step(stepper, TRANSPOSED, meter, end - start, y, on_p)

    def trouble(self, job: Job) -> str | None:
        """The operation that stopped its latest run, in words, if it was one."""
        t, times = float(self._stepper.clock["time"]), job.schedule.times
        x = self._stepper.work[: self._stepper.size, 0].copy()
        with np.errstate(all="ignore"):
            return trouble_ahead(self._dynamics, t, x, self._p, times[-1] - times[0])

    def failure(self, cause: str, schedule: Schedule) -> Failure:
        """Where its latest run stopped."""
        program, clock = self._stepper.program, self._stepper.clock
        is_finite = np.isfinite(program.slots[program.values])
        values = self._stepper.work[: self._stepper.size, 0]
        state = int(np.argmax(np.abs(values)) if is_finite.all() else np.argmin(is_finite))
        interval = schedule.interval(int(clock["interval"]))
        return Failure(cause, float(clock["time"]), state, float(values[state]), interval)
