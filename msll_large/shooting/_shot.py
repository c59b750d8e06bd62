"""One experiment's integration: from the unknowns and its nodes to errors and gaps."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse as sp

from msll_large._checks import describe_exception
from msll_large._native.lanes import LANES, to_panels
from msll_large._typing import Array, Indices
from msll_large.integrate._integrator import Accuracy, IntegrationError, Integrator, new_task
from msll_large.integrate._schedule import NO_TIMES, Schedule, build_schedule, stretch_starts
from msll_large.integrate._sweep import CHAINED, FOLLOW, SEPARATE, Record, Task
from msll_large.problem._data import Data
from msll_large.problem._inputs import Signal
from msll_large.problem._setup import Setup
from msll_large.problem._unknowns import Unknowns
from msll_large.shooting._engine import Engine
from msll_large.shooting._noise import Errors
from msll_large.shooting._origin import Origin, amounts

# What the columns of a block hold, after the state.
# BLOCKS: derivatives by the interval's node, then by the searched parameters.
# CARRIED: the effect of the gaps so far, then derivatives by the experiment's variables.
# PROBES: derivatives in a few random directions, there only to be seen by step control.
BLOCKS, CARRIED, PROBES = "blocks", "carried", "probes"
_PATH_BYTES = 2**27


@dataclass
class Inputs:
    """What the unknowns mean for one experiment. Derivatives are by its entries of u."""

    p: Array
    slopes: Array  # of the searched parameters
    x0: Array
    x0_slopes: sp.csr_array | None
    doses: Array
    dose_slopes: sp.csr_array | None


@dataclass
class Piece:
    """One experiment, integrated."""

    inputs: Inputs
    nodes: Array
    gaps: Array
    errors: Errors
    ends: Array
    kept: Array  # the blocks at the constraints' times
    path: Array  # see Record; only with PROBES
    steps: int
    stiff_steps: int


class Shot:
    def __init__(
        self, setup: Setup, engine: Engine, unknowns: Unknowns, index: int, data: Data, p: Array
    ) -> None:
        """`p` holds the starting parameters, with the experiment's conditions filled in."""
        self.index, self.data, self.engine, self._base = index, data, engine, p
        self.experiment = experiment = setup.experiments[index]
        self.size = len(setup.model.states)
        self.searched, self.free = unknowns.parameters[index], unknowns.states[index]
        self.columns, self._unknowns = unknowns.columns[index], unknowns
        self._is_log, self._ones = setup.log[self.searched], np.ones(len(self.searched))
        self.observer = engine.observer(experiment.sigma, data.outputs)
        self._origin = Origin(setup, engine, experiment, p, self.searched)
        self._signals = {
            setup.parameter_index(name, "conditions"): value
            for name, value in experiment.conditions.items()
            if isinstance(value, Signal)
        }
        doses = experiment.doses
        self.dose_times = np.array([dose.time for dose in doses], float)
        self.dose_states = np.array(
            [setup.model._state_index(d.state, "doses") for d in doses], np.int64
        )
        self._doses = None
        if doses:
            self._doses = engine.of_parameters(
                amounts(setup, [d.amount for d in doses], "doses"), "doses", p
            )
            if self._doses.outputs != len(doses):
                raise ValueError("each of the doses must have one number as its amount")
        self._breaks = np.concatenate(
            [experiment.breakpoints, engine.dynamics.switch_times(engine.extend(p))]
            + [signal.t for signal in self._signals.values()]
        )
        own = [c.at for c in setup.constraints if c.experiment in (None, index)]
        self.kept_times = np.unique(np.concatenate(own)) if own else NO_TIMES
        self.end = float(max(data.times[-1], self.kept_times.max(initial=-np.inf)))
        #: Which of the samples, flattened, are measured.
        self.measured = data.time_index * self.observer.outputs + data.output
        self._is_complete = len(self.measured) == len(data.times) * self.observer.outputs and bool(
            (self.measured[1:] > self.measured[:-1]).all()
        )
        self.node_times = NO_TIMES

    def use(self, layout: str) -> None:
        """Choose what the columns hold."""
        self.layout, count, size = layout, len(self.searched), self.size
        first = 1 + size if layout == BLOCKS else 2
        self.width = (
            LANES if layout == PROBES else first + count + len(self.free) * (layout == CARRIED)
        )
        self._start = (
            np.eye(size, self.width, 1) if layout == BLOCKS else np.zeros((size, self.width))
        )
        if layout == PROBES:
            random = np.random.default_rng(0)
            sizes = np.where(self._is_log, 1.0, np.abs(self._base[self.searched]))
            self._directions = (
                random.standard_normal((count, LANES)) * (sizes + (sizes == 0))[:, None]
            )
            self._start[:, LANES // 2 :] = random.standard_normal((size, LANES // 2)) * bool(
                len(self.free)
            )
            self._directions[:, LANES // 2 :] = self._directions[:, 0] = 0.0
        else:
            self._directions = np.eye(count, self.width, first)
        if layout == CARRIED:
            self._start[self.free, first + count + np.arange(len(self.free))] = 1.0
        self._start_panels = to_panels(self._start)
        self._seeds: Array | None = None

    @property
    def integrator(self) -> Integrator:
        return self.engine.integrator(self.observer, self.width)

    def place(self, node_times: Array) -> None:
        self.node_times = node_times
        self.schedule = self.schedule_for(self.data.times, self.kept_times)
        self.edges: Indices = self.data.t.searchsorted(np.concatenate([node_times, [np.inf]]))

    def schedule_for(self, samples: Array, kept: Array) -> Schedule:
        end = max(self.end, samples.max(initial=-np.inf), kept.max(initial=-np.inf))
        starts, inputs = stretch_starts(self.node_times[0], end, self._breaks), None
        if self._signals:
            count, ramps = len(self._base), self.engine.ramps.tolist()
            columns = {}
            for j, signal in self._signals.items():
                columns[j], slopes = signal._from(starts)
                if j in ramps:
                    columns[count + ramps.index(j)], columns[count + len(ramps)] = slopes, starts
            inputs = np.array(list(columns), np.int64), np.column_stack(list(columns.values()))
        jumps = self.dose_times[self.dose_times <= end]
        return build_schedule(self.node_times, end, starts, samples, kept, jumps, inputs)

    def inputs(self, u: Array, accuracy: Accuracy) -> Inputs:
        own, count = self._unknowns.natural(u)[self.columns], len(self.searched)
        p = self._base.copy()
        p[self.searched] = own[:count]
        slopes = np.where(self._is_log, own[:count], 1.0) if self._unknowns.any_log else self._ones
        doses, dose_slopes = NO_TIMES, None
        try:
            x0, x0_slopes = self._origin(p, own[count:], accuracy)
            if self._doses is not None:
                doses, _, by_p = self._doses.linearize(0.0, x0[:0], p)
                dose_slopes = sp.csr_array(by_p[:, self.searched] * slopes)
        except IntegrationError:
            raise
        except Exception as error:
            cause = f"x0 or a dose raised {describe_exception(error)}"
            raise IntegrationError(cause, -1, self.experiment.t0, 0, np.nan) from error
        x0_slopes = None if x0_slopes is None else sp.csr_array(x0_slopes * slopes)
        return Inputs(p, slopes, x0, x0_slopes, doses, dose_slopes)

    def origin_matrix(self, inputs: Inputs) -> Array:
        """The derivative of x0 by the experiment's variables."""
        if inputs.x0_slopes is None:
            return self._free_origin
        return np.hstack([inputs.x0_slopes.toarray(), self._free_origin[:, len(self.searched) :]])

    @cached_property
    def _free_origin(self) -> Array:
        matrix = np.zeros((self.size, len(self.columns)))
        matrix[self.free, np.arange(len(self.searched), len(self.columns))] = 1.0
        return matrix

    def task(self, inputs: Inputs, nodes: Array, mode: int) -> tuple[Task, Array]:
        """A sweep's task, and its seeds."""
        p, start = self.engine.extend(inputs.p), self._start_panels
        if self._seeds is None or self._unknowns.any_log:
            seeds = np.zeros((len(p), self.width))
            seeds[self.searched] = inputs.slopes[:, None] * self._directions
            self._seeds = to_panels(seeds)
        if inputs.x0_slopes is not None and self.layout != BLOCKS:
            start = to_panels(self._start + inputs.x0_slopes @ self._directions)
        task = new_task(mode, p, nodes, start)
        if inputs.dose_slopes is not None:
            jumps = np.ascontiguousarray(inputs.dose_slopes @ self._directions)
            jumps[:, 0] = inputs.doses
            task = task._replace(jump_states=self.dose_states, jumps=jumps)
        return task, self._seeds

    def sweep(
        self,
        inputs: Inputs,
        nodes: Array,
        accuracy: Accuracy,
        schedule: Schedule,
        follow: bool = False,
    ) -> Record:
        """With `follow`, `nodes` is overwritten by the continuous trajectory."""
        mode = FOLLOW if follow else CHAINED if self.layout == CARRIED else SEPARATE
        task, seeds = self.task(inputs, nodes, mode)
        path = _PATH_BYTES // (16 * self.size + 8) if self.layout == PROBES else 0
        return self.integrator.run(schedule, task, seeds, accuracy, path)

    def evaluate(self, u: Array, nodes: Array, accuracy: Accuracy, follow: bool = False) -> Piece:
        """Takes over `nodes`, whose first row it sets. Raises IntegrationError."""
        inputs = self.inputs(u, accuracy)
        nodes[0] = inputs.x0
        record = self.sweep(inputs, nodes, accuracy, self.schedule, follow)
        gaps, integrator = record.ends[:-1, :, 0] - nodes[1:], self.integrator
        return Piece(
            inputs,
            nodes,
            gaps,
            self._errors(record.samples),
            record.ends,
            record.kept,
            record.path,
            integrator.steps,
            integrator.stiff_steps,
        )

    def _errors(self, samples: Array) -> Errors:
        data, flat = self.data, samples.reshape(-1, self.width)
        rows, spread = flat if self._is_complete else flat[self.measured], None
        if callable(self.experiment.sigma):
            spread = flat[self.measured + data.outputs]
        elif self.experiment.noise.kind == "proportional":
            spread = rows.copy()
        if data.logarithmic:
            rows[:, 1:] /= rows[:, :1]
            rows[:, 0] = np.log(rows[:, 0])
        rows[:, 0] -= data.z
        self._require(rows, "is not finite" + ", or not positive" * data.logarithmic)
        if spread is not None:
            signed = self.experiment.noise.kind == "proportional"
            logs = np.log(np.abs(spread[:, :1]) if signed else spread[:, :1])
            self._require(spread + logs, "has a standard deviation that is not positive")
        return Errors(rows, spread)

    def _require(self, rows: Any, complaint: str) -> None:
        if not math.isfinite(np.add.reduce(rows, None)):
            bad = int(np.argmin(np.isfinite(rows).all(axis=1)))
            time = float(self.data.t[bad])
            interval = int(self.node_times.searchsorted(time, "right")) - 1
            raise IntegrationError(
                f"output {self.data.output[bad]} {complaint}", interval, time, -1, np.nan
            )
