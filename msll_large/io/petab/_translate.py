"""From a problem's tables and SBML model to a `Model` and its `Experiment`s.

An experiment holds the measurements that share their conditions, their kind of noise (normal or
Laplace, linear or logarithmic), and whether they are taken at rest.
"""

import collections
import dataclasses
import math
import re
from collections.abc import Hashable, Sequence
from typing import Any, NamedTuple

import numpy as np

from msll_large._typing import Array, Indices
from msll_large.io._results import RestatedModel
from msll_large.io.petab._components import Components
from msll_large.io.petab._conditions import ConditionTable
from msll_large.io.petab._design import Course, Design
from msll_large.io.petab._errors import within
from msll_large.io.petab._events import START, Machine
from msll_large.io.petab._files import Files, Row, cell, entries, number
from msll_large.io.petab._graph import Formulas, Graph
from msll_large.io.petab._observables import Filling, Observables
from msll_large.io.petab._outputs import Measurement, Outputs, Series
from msll_large.io.petab._parameters import Parameters
from msll_large.io.petab._periods import ExperimentTable
from msll_large.io.petab._switches import solve_for_time
from msll_large.problem._experiment import Experiment
from msll_large.problem._inputs import Noise, Signal, SteadyState

_LONG_AGO = -1.0  # a start before the time 0, at which a state of rest is measured


class _Group(NamedTuple):
    """What the measurements of one experiment share."""

    key: Hashable  # of the design
    is_log: bool
    loss: str
    at_rest: bool


class Placement(NamedTuple):
    """For some rows of the measurement table, where an experiment's `z` holds them."""

    rows: Indices
    where: tuple[Indices, Indices]


class Translation:
    def __init__(self, files: Files, parameters: Parameters, is_compact: bool) -> None:
        """See `Outputs` for `is_compact`."""
        self._graph = graph = Graph()
        listed = parameters.names
        for name in listed:
            graph.parameter(name)
        components = Components(files.document.getModel(), set(listed), files.aliases)
        rows = files.measurements.to_dict("records")
        table = ConditionTable if files.version == 1 else ExperimentTable
        self._design: Design = table(graph, components, files, rows)
        design = self._design
        system, machine = design.system, None
        if components.events or design.changes:
            machine = Machine(graph, system, design.now, design.changes, parameters.estimated)
        rates = solve_for_time(graph, system.rates(design.now), design.inputs)
        self._is_autonomous = graph.time not in graph.needed_by(rates) and (
            machine is None or machine.is_autonomous
        )
        ids = {*components.declared, *components.species, *components.laws}
        self._observables = Observables(graph, design, files, {*ids, *listed, *design.targets})

        groups: dict[_Group, list[Measurement]] = {}
        for index, row in enumerate(rows):
            with within(f"row {index + 1} of the measurement table"):
                group, measurement = self._read_measurement(index, row)
            groups.setdefault(group, []).append(measurement)
        _check_names(files, ids, design, listed)
        self._outputs = outputs = Outputs(
            graph, self._observables, list(groups.values()), is_compact
        )
        #: Whether that made a difference.
        self.is_compacted = outputs.has_parameters
        self._sigma = Formulas(graph, [each.sigma for each in outputs.examples])
        self.model = RestatedModel(
            Formulas(graph, rates),
            list(system.states),
            list(graph.parameters),
            observe=Formulas(graph, [each.value for each in outputs.examples]),
            outputs=outputs.names,
            mass=system.mass(),
            events=() if machine is None else machine.events,
        )
        built = [self._experiment(*pair) for pair in zip(groups, outputs.series, strict=True)]
        self.experiments = [experiment for experiment, _ in built]
        self.placements = [placement for _, placement in built]

    def _read_measurement(self, index: int, row: Row) -> tuple[_Group, Measurement]:
        name = cell(row, "observableId")
        time, measured = number(row, "time"), number(row, "measurement")
        filling = Filling(entries(row, "observableParameters"), entries(row, "noiseParameters"))
        value, sigma = self._observables.nodes(name, filling)
        is_log = self._observables.is_log(name)
        if not (0 if is_log else -math.inf) < measured < math.inf:
            need = "positive, on a log scale" if is_log else "finite"
            raise ValueError(f"the measurement is {measured}, but must be {need}")
        graph, at_rest = self._graph, time == math.inf
        if at_rest and graph.time in graph.needed_by([value, sigma]):
            raise ValueError(f"{name!r} depends on time itself, so it has no steady state")
        return (
            _Group(self._design.key(row), is_log, self._observables.loss(name), at_rest),
            Measurement(index, 0.0 if at_rest else time, measured, name, filling, value, sigma),
        )

    def _course(self, group: _Group, measurements: list[Measurement]) -> Course:
        end = math.inf if group.at_rest else max(each.time for each in measurements)
        course = self._design.course(group.key, end)
        if group.at_rest:
            with within(f"the experiment {course.name!r}"):
                return self._with_start(self._at_rest(course), _LONG_AGO)
        first = min(measurements, key=lambda each: each.time)
        if first.time < course.t0:
            raise ValueError(
                f"in row {first.row + 1} of the measurement table: the time is {first.time}, but "
                f"its simulation starts at {course.t0:g}"
            )
        return self._with_start(course, course.t0)

    def _at_rest(self, course: Course) -> Course:
        """The course that starts where this one comes to rest."""
        if course.changes_on_the_way or course.doses:
            raise ValueError("a measurement at inf is not supported after changes on the way")
        if course.t0 != 0 and not self._is_autonomous:
            raise ValueError(
                "a measurement at inf is not supported where the model depends on time, and the "
                "experiment does not start at 0"
            )
        held = {n: value for n, value in course.conditions.items() if not isinstance(value, Signal)}
        return Course(f"{course.name}, at rest", 0.0, SteadyState(course.x0, held), held)

    def _with_start(self, course: Course, start: float) -> Course:
        """With the time at which triggers are first looked at. A way to rest starts at 0."""
        if START not in self._graph.parameters:
            return course

        def from_zero(x0: Any) -> Any:
            if not isinstance(x0, SteadyState):
                return x0
            conditions = {**x0.conditions, START: 0.0}
            return dataclasses.replace(x0, start=from_zero(x0.start), conditions=conditions)

        conditions = {**course.conditions, START: start}
        return course._replace(x0=from_zero(course.x0), conditions=conditions)

    def _experiment(self, group: _Group, series: Series) -> tuple[Experiment, Placement]:
        measurements, outputs = series.measurements, self._outputs
        seen: collections.Counter[tuple[float, int]] = collections.Counter()
        columns, replicates = [outputs.columns[each.row] for each in measurements], []
        for each, column in zip(measurements, columns, strict=True):
            replicates.append((each.time, seen[each.time, column]))
            seen[each.time, column] += 1
        distinct, rows = np.unique(replicates, axis=0, return_inverse=True)
        where = rows.ravel(), np.array(columns)

        def table(values: list[float]) -> Array:
            filled = np.full((len(distinct), len(outputs.examples)), np.nan)
            filled[where] = values
            return filled

        course = self._course(group, measurements)
        name = f"{course.name}, log" if group.is_log else course.name
        experiment = Experiment(
            distinct[:, 0],
            table([each.measured for each in measurements]),
            t0=course.t0,
            x0=course.x0,
            sigma=self._sigma if series.sigmas is None else table(series.sigmas),
            noise=Noise("lognormal" if group.is_log else "normal", loss=group.loss),
            conditions={**course.conditions, **series.conditions},
            doses=course.doses,
            name=name if group.loss == "squared" else f"{name}, {group.loss}",
        )
        return experiment, Placement(np.array([each.row for each in measurements]), where)


def _check_names(files: Files, ids: set[str], design: Design, listed: Sequence[str]) -> None:
    """An id that nothing refers to is likely misspelt, and would quietly set nothing."""
    for name, alias in files.aliases.items():
        if alias not in ids:
            raise ValueError(f"{name!r} of the mapping table is no local parameter of the model")
    overrides = files.measurements.filter(["observableParameters", "noiseParameters"])
    cells: list[Any] = [*files.observables.to_numpy().flat, *overrides.to_numpy().flat]
    known = ids | design.mentioned | set(re.findall(r"\w+", " ".join(map(str, cells))))
    for name in design.targets:
        if name not in known:
            kind = "column" if files.version == 1 else "target"
            raise ValueError(f"the condition table's {kind} {name!r} is not in the model")
    # A prior is a use too.
    rows = files.parameters.to_dict("index")
    for name in listed:
        if name not in known and cell(rows[name], "priorDistribution") is None:
            raise ValueError(
                f"{name!r} of the parameter table is not used by the model or another table"
            )
