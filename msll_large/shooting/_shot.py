"""One experiment's integration: from the unknowns and its nodes to errors and gaps."""

from collections.abc import Callable
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from msll_large._checks import describe_exception
from msll_large._interrupts import reraise_interrupt
from msll_large._native.lanes import LANES
from msll_large._typing import Array, Indices, Mask
from msll_large.integrate.flow import (
    FOLLOW,
    NO_TIMES,
    SEPARATE,
    Accuracy,
    Flow,
    IntegrationError,
    LocalErrors,
    Path,
    Schedule,
    Task,
    Work,
    build_schedule,
    stretch_starts,
)
from msll_large.likelihoods._errors import ErrorMap, Errors, ImpossiblePrediction
from msll_large.model._acting import acting_parameters
from msll_large.problem._data import Data
from msll_large.problem._inputs import Signal, SteadyState
from msll_large.problem._setup import Setup
from msll_large.problem._unknowns import Unknowns
from msll_large.shooting._columns import Columns, run_narrowed
from msll_large.shooting._dosing import is_plain
from msll_large.shooting._engine import Engine
from msll_large.shooting._origin import Origin, Start


class Mesh(NamedTuple):
    """Where one experiment's record is cut into intervals."""

    node_times: Array
    end: float
    schedule: Schedule
    first_data: Indices  # of each interval, and then the number of data
    dosed: tuple[Indices, Indices]  # for each of the doses: its interval and its state

    @property
    def edges(self) -> Array:
        return np.append(self.node_times, self.end)

    def interval_at(self, times: Array | float) -> Indices:
        return np.asarray(self.node_times.searchsorted(times, "right") - 1)


class Inputs(NamedTuple):
    """What the unknowns mean for one experiment. Derivatives are by its searched parameters, on
    the scale of the search.
    """

    p: Array
    slopes: Array  # of those parameters themselves
    x0: Array
    x0_slopes: Any  # dense or sparse; None if they are zero
    doses: Array
    dose_slopes: Any
    x0_by_free: Array | None = None  # where algebraic states follow the free ones
    x0_pull: Callable[[Array], Array] | None = None  # see Start


class Piece(NamedTuple):
    """One experiment, integrated. The last axis of `ends` and `kept` is that of its Columns."""

    mesh: Mesh
    inputs: Inputs
    nodes: Array
    gaps: Array
    errors: Errors
    ends: Array  # at the end of each interval
    kept: Array  # at the constraints' times
    steps: Array  # see Path
    work: Work
    local_errors: LocalErrors


class Shot:
    """What stays the same of one experiment throughout a fit."""

    def __init__(
        self, setup: Setup, engine: Engine, unknowns: Unknowns, index: int, data: Data, p: Array,
        x0: Array,
    ) -> None:  # fmt: skip
        """`p` holds the starting parameters, with the experiment's conditions filled in."""
        self.index, self.data, self.engine, self.start = index, data, engine, p
        self.experiment = experiment = setup.experiments[index]
        self.size = len(setup.model.states)
        self._unknowns = unknowns
        #: Indices into p, into x, and for both of those into u.
        self.searched, self.free = unknowns.parameters[index], unknowns.states[index]
        self.variables = unknowns.variables[index]
        self.is_log = setup.log[self.searched]
        self._unit_slopes = np.ones(len(self.searched))
        self.observer = engine.observer(experiment.sigma, data.outputs)
        self.error_map = ErrorMap(experiment, data)
        self._origin = Origin(setup, engine, experiment, p, self.searched, x0)
        self._signals = {
            setup.parameter_index(name, "conditions"): value
            for name, value in experiment.conditions.items()
            if isinstance(value, Signal)
        }
        self._read_doses(setup)
        self._breakpoints = np.concatenate(
            [experiment.breakpoints, engine.dynamics.switch_times(self.extend(p))]
            + [engine.dosing.breakpoints(experiment, self.extend(p))]
            + [signal.t for signal in self._signals.values()]
        )
        own = [c.at for c in setup.constraints if c.experiment in (None, index)]
        self.constraint_times = np.unique(np.concatenate(own)) if own else NO_TIMES
        self.end = float(max(data.times[-1], self.constraint_times.max(initial=-np.inf)))

    def _read_doses(self, setup: Setup) -> None:
        self._dose_entries = self.engine.dosing.entries(self.experiment)
        doses = list(filter(is_plain, self.experiment.doses))
        self._dose_times = np.array([dose.time for dose in doses], float)
        states = [setup.model._state_index(dose.state, "doses") for dose in doses]
        self._dose_states = np.array(states, np.int64)
        for dose in self.experiment.doses:
            if setup.model._is_algebraic[setup.model._state_index(dose.state, "doses")]:
                raise ValueError(
                    f"a dose goes to {dose.state!r}, which the algebraic equations determine. "
                    "Give it to a state that has a derivative."
                )
        self._doses = None
        if doses:
            self._doses = self.engine.amounts([dose.amount for dose in doses], "doses", self.start)
            if self._doses.outputs != len(doses):
                raise ValueError("each of the doses must have one number as its amount")

    def extend(self, p: Array) -> Array:
        return self.engine.extend(p, self._dose_entries)

    def seeds(self, directions: Array) -> Array:
        """From the derivatives of the searched parameters to those of the whole, extended p."""
        seeds = np.zeros((len(self.engine.extend(self.start)), directions.shape[1]))
        seeds[self.searched] = directions
        return seeds

    def state_alone(self) -> Columns:
        directions = np.zeros((len(self.searched), 1))
        start = np.zeros((self.size, 1))
        return Columns(SEPARATE, start, directions, self.seeds(directions), pulls_origin=True)

    def mesh(self, node_times: Array) -> Mesh:
        schedule = self.schedule(node_times, self.data.times, self.constraint_times)
        first_data = self.data.t.searchsorted(np.concatenate([node_times, [np.inf]]))
        dosed = node_times.searchsorted(self._dose_times, "right") - 1, self._dose_states
        return Mesh(node_times, self.end, schedule, first_data, dosed)

    def schedule(self, node_times: Array, samples: Array, kept: Array) -> Schedule:
        """For a sweep that gives outputs at the times `samples`, and states at those `kept`."""
        end = max(self.end, samples.max(initial=-np.inf), kept.max(initial=-np.inf))
        starts = stretch_starts(node_times[0], end, self._breakpoints)
        jumps = self._dose_times[self._dose_times <= end]
        inputs = self._signal_values(starts) if self._signals else None
        return build_schedule(node_times, end, starts, samples, kept, jumps, inputs)

    def _signal_values(self, starts: Array) -> tuple[Indices, Array]:
        """The entries of the extended p that signals set, and their values in each stretch."""
        count, ramps, entries = len(self.start), self.engine.ramps, {}
        for j, signal in self._signals.items():
            entries[j], slopes = signal._from(starts)
            if j in ramps:
                entries[count + ramps.index(j)] = slopes
                entries[count + len(ramps)] = starts
        return np.array(list(entries), np.int64), np.column_stack(list(entries.values()))

    def inputs(self, u: Array, accuracy: Accuracy, forward: bool = True) -> Inputs:
        """Unless `forward`, x0 may come with its transposed derivatives only."""
        own, count = self._unknowns.natural(u)[self.variables], len(self.searched)
        p = self.start.copy()
        p[self.searched] = own[:count]
        slopes = self._unit_slopes
        if self._unknowns.any_log:
            slopes = np.where(self.is_log, own[:count], 1.0)
        doses, dose_slopes = NO_TIMES, None
        try:
            start, by_free = self._origin(p, own[count:], accuracy, forward), None
            if self.engine.system.is_singular:
                start, by_free = self._consistent(start, p)
            if self._doses is not None:
                doses, _, by_p = self._doses.jacobians(0.0, p[:0], p)
                dose_slopes = _scaled(by_p[:, self.searched], slopes)
        except IntegrationError:
            raise
        except Exception as error:
            reraise_interrupt(error)
            cause = f"x0 or a dose raised {describe_exception(error)}"
            raise IntegrationError.because(cause, time=self.experiment.t0) from error
        x0_slopes = None if start.slopes is None else _scaled(start.slopes, slopes)
        return Inputs(p, slopes, start.x, x0_slopes, doses, dose_slopes, by_free, start.pull)

    def _consistent(self, start: Start, p: Array) -> tuple[Start, Array]:
        """With the algebraic states solved for; and the derivative by the free states."""
        mass, count = self.engine.system.mass, len(self.searched)
        assert mass is not None
        x0, project = mass.consistent(self.experiment.t0, start.x, self.extend(p))
        origin = np.hstack([start.dense_slopes(count), self._free_origin[:, count:]])
        slopes = project(origin, self.seeds(np.eye(count, origin.shape[1])))
        return Start(x0, slopes[:, :count]), slopes[:, count:]

    def origin_matrix(self, inputs: Inputs) -> Array:
        """The derivative of x0 by the experiment's variables."""
        if inputs.x0_slopes is None:
            return self._free_origin
        count, by_free = len(self.searched), inputs.x0_by_free
        by_free = self._free_origin[:, count:] if by_free is None else by_free
        return np.hstack([Start(inputs.x0, inputs.x0_slopes).dense_slopes(count), by_free])

    @cached_property
    def _free_origin(self) -> Array:
        matrix = np.zeros((self.size, len(self.variables)))
        matrix[self.free, np.arange(len(self.searched), len(self.variables))] = 1.0
        return matrix

    def flow(self, columns: Columns) -> Flow:
        return self.engine.flow(
            self.observer, columns.width, columns.recorded_steps > 0, columns.scheme
        )

    def task(self, columns: Columns, inputs: Inputs, nodes: Array, simulate: bool = False) -> Task:
        """With `simulate`, the sweep overwrites `nodes` by the continuous trajectory."""
        start, seeds, directions = columns.start, columns.seeds, columns.directions
        if self._unknowns.any_log and columns.width > 1:
            seeds = self.seeds(inputs.slopes[:, None] * directions)
        if inputs.x0_slopes is not None and not columns.has_node and columns.width > 1:
            start = start + inputs.x0_slopes @ directions
        mode, p = FOLLOW if simulate else columns.mode, self.extend(inputs.p)
        if inputs.dose_slopes is None:
            return Task(mode, p, nodes, start, seeds)
        jumps = np.ascontiguousarray(inputs.dose_slopes @ directions)
        jumps[:, 0] = inputs.doses
        return Task(mode, p, nodes, start, seeds, self._dose_states, jumps)

    def sweep(
        self, columns: Columns, inputs: Inputs, nodes: Array, schedule: Schedule, accuracy: Accuracy
    ) -> Path:
        return self.flow(columns).run(schedule, self.task(columns, inputs, nodes), accuracy)

    def evaluate(
        self,
        columns: Columns,
        u: Array,
        mesh: Mesh,
        nodes: Array,
        accuracy: Accuracy,
        simulate: bool,
    ) -> Piece:
        """Takes over `nodes`, whose first row it sets. Raises IntegrationError."""
        inputs = self.inputs(u, accuracy, not columns.pulls_origin)
        nodes[0] = inputs.x0
        task = self.task(columns, inputs, nodes, simulate)
        if columns.width > LANES and not self._acting.all():

            def run(narrow: Task) -> Path:
                flow = self.engine.flow(self.observer, narrow.start.shape[1])
                return flow.run(mesh.schedule, narrow, accuracy)

            path = run_narrowed(run, columns, task, self._acting)
        else:
            path = self.flow(columns).run(mesh.schedule, task, accuracy, columns.recorded_steps)
        return self.piece(mesh, inputs, nodes, path)

    @cached_property
    def _acting(self) -> Mask:
        """The entries of p that can act on the states or on the data, under its conditions."""
        engine, p = self.engine, self.extend(self.start).copy()
        p[[*self.searched, *self._signals]] = p[len(self.start) :] = np.nan
        if engine.system.is_switched or len(self.searched) <= LANES:
            return np.ones(len(p), bool)
        measured = np.bincount(self.data.output, minlength=self.data.outputs) > 0
        measured = np.resize(measured, self.observer.outputs)  # and their standard deviations
        with_modes = np.append(p, np.full(engine.dynamics.modes, np.nan))
        on_rates = acting_parameters(engine.dynamics.program, self.size, with_modes)[: len(p)]
        acts = on_rates | acting_parameters(self.observer.program, self.size, p, measured)
        acts[np.setdiff1d(np.arange(len(p)), self.searched)] = True  # they have no columns anyway
        return acts

    @property
    def acting_count(self) -> int:
        """About how many columns its derivatives take."""
        origin = len(self.searched) if isinstance(self.experiment.x0, SteadyState) else 0
        return max(int(self._acting[self.searched].sum()), origin) + len(self.free)

    def traces_hold(self, piece: Piece, count: int = 1) -> bool:
        """At the ends of about so many intervals. A trace that fails gives way to calls."""
        p, ends = self.extend(piece.inputs.p), piece.ends[:, :, 0]
        times, stride = piece.mesh.edges[1:], -max(len(ends) // count, 1)
        places = [(t, x, p) for t, x in zip(times[::stride].tolist(), ends[::stride], strict=True)]
        return all(
            each.check_against_calls(places) for each in (self.engine.dynamics, self.observer)
        )

    def piece(self, mesh: Mesh, inputs: Inputs, nodes: Array, path: Path) -> Piece:
        try:
            errors = self.error_map(path.samples.reshape(-1, path.samples.shape[2]))
        except ImpossiblePrediction as error:
            time = float(self.data.t[error.datum])
            raise IntegrationError.because(
                f"output {self.data.output[error.datum]} {error.complaint}",
                time=time,
                interval=mesh.schedule.interval(int(mesh.interval_at(time))),
            ) from None
        gaps = path.ends[:-1, :, 0] - nodes[1:]
        return Piece(
            mesh,
            inputs,
            nodes,
            gaps,
            errors,
            path.ends,
            path.kept,
            path.steps,
            path.work,
            path.local_errors,
        )


def _scaled(matrix: Any, factors: Array) -> Any:
    """Its columns."""
    scaled = matrix * factors
    return scaled if isinstance(scaled, np.ndarray) else scaled.tocsr()
