"""The experiments of PEtab version 2: periods, each of which begins with some changes.

The first period's changes are initial values. Later ones last until the next change. Where it can
be done for all of them, they need no events, which is faster:

- A constant becomes a choice among its values by the parameter "id.choice", which is a `Signal`.
- A state is reset where a pre-equilibration ends, and else is added to, by a `Dose`.

Otherwise, and in a model with events of its own, each later period is a `Change` (see _events).
"""

import functools
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from msll_large import _checks
from msll_large.io.petab._components import Components
from msll_large.io.petab._design import Course, InitialValues, Setting, check_targets, choose, reset
from msll_large.io.petab._errors import within
from msll_large.io.petab._events import Change
from msll_large.io.petab._files import Files, Row, cell, number
from msll_large.io.petab._graph import Formulas, Graph, Node
from msll_large.io.petab._math import from_sympy, parse
from msll_large.io.petab._moment import Moment
from msll_large.io.petab._sbml import System
from msll_large.problem._inputs import Dose, Signal, SteadyState

_START = "experiment.start"  # the initial time, where experiments differ in it
_RUNNING = "experiment.row"  # whose `Change`s are made; none's in a pre-equilibration
_NO_ROW = -1.0
_UNCHANGED = "model"  # the name of the experiment of measurements that name none


class _Period(NamedTuple):
    time: float
    changes: dict[str, Any]  # sympy's tree for each target


@dataclass
class _Later:
    """What follows an experiment's first period."""

    t0: float
    choices: dict[str, dict[float, int]] = field(default_factory=dict)  # by input and time
    resets: dict[str, Callable[..., Any]] = field(default_factory=dict)
    doses: list[Dose] = field(default_factory=list)


class ExperimentTable:
    """A `Design`. The model's constants are worked out once, in the first period."""

    def __init__(
        self, graph: Graph, components: Components, files: Files, measurements: Sequence[Row]
    ) -> None:
        self._graph, self._components = graph, components
        conditions = _read_conditions(files)
        used = dict.fromkeys(self.key(each) for each in measurements)
        self._periods = _read_experiments(files, conditions, list(used))
        self._row = {name: index for index, name in enumerate(self._periods)}
        trees = [tree for changes in conditions.values() for tree in changes.values()]
        self.mentioned = {symbol.name for tree in trees for symbol in tree.free_symbols}
        first = _targets([periods[0] for periods in self._periods.values()])
        later = _targets([each for periods in self._periods.values() for each in periods[1:]])
        self.targets = list(dict.fromkeys(first + later))
        check_targets(components, later, graph.parameters)

        rows = {row: self._initial_settings(name) for name, row in self._row.items()}
        self._values = InitialValues(graph, components, rows, first)
        starts = {self._start(name) for name in self._periods}
        start = graph.number(*starts) if len(starts) == 1 else graph.parameter(_START)
        #: For each constant that changes, the number of each of its later values, from 1.
        self._inputs: dict[str, dict[Node, int]] = {
            name: {} for name in later if components.is_constant(name)
        }
        self.system = System(graph, components, self._values.override, start, self._inputs)
        followed = {name: each for name in self._periods if (each := self._follow(name))}
        needs_events = bool(later and components.events) or len(followed) < len(self._periods)
        if needs_events:
            self._inputs = {}
            self.system = System(graph, components, self._values.override, start, stepped=later)
            followed = {name: _Later(self._t0(name)) for name in self._periods}
        self._later = followed
        self.now = self.system.moment(graph.time, {n: self._input(n) for n in self._inputs})
        self.inputs = list(map(_selector, self._inputs))
        self.changes = [each for n in self._periods if needs_events for each in self._changes(n)]

    def key(self, measurement: Row) -> str | None:
        return cell(measurement, "experimentId")

    def placeholder(self, name: str) -> Node:
        return self.now.value(name)

    def course(self, key: str | None, end: float) -> Course:
        later = self._later[key]
        initial = self._values.conditions(self._row[key])
        initial |= {_selector(name): 0.0 for name in self._inputs}
        if _START in self._graph.parameters:
            initial[_START] = self._start(key)
        running = {_RUNNING: float(self._row[key])} if self.changes else {}
        initial |= dict.fromkeys(running, _NO_ROW)
        x0: Any = self.system.x0
        if self._periods[key][0].time == -math.inf:
            x0 = SteadyState(x0, initial, later.resets)
        inputs = {
            _selector(name): _steps({later.t0: 0} | choices, end)
            for name, choices in later.choices.items()
        }
        doses = [dose for dose in later.doses if dose.time <= end]
        goes_on = any(each.changes and each.time > later.t0 for each in self._periods[key])
        conditions = initial | running | inputs
        return Course(key or _UNCHANGED, later.t0, x0, conditions, doses, goes_on)

    def _t0(self, experiment: str | None) -> float:
        times = (each.time for each in self._periods[experiment] if math.isfinite(each.time))
        return next(times, 0.0)

    def _start(self, experiment: str | None) -> float:
        """The time that initial values see. A pre-equilibration counts its own from 0."""
        time = self._periods[experiment][0].time
        return time if math.isfinite(time) else 0.0

    def _initial_settings(self, experiment: str | None) -> dict[str, Setting]:
        graph, settings = self._graph, dict[str, Setting]()

        def scope(name: str) -> Node:
            if name == "time":
                return graph.number(self._start(experiment))
            if name not in graph.parameters:
                raise ValueError(
                    f"a first period may use only time and the parameter table, not {name!r}"
                )
            return graph.parameter(name)

        for target, tree in self._periods[experiment][0].changes.items():
            with within(f"the value of {target!r} in the experiment {experiment!r}"):
                node = from_sympy(graph, tree, scope)
            value = graph.value(node)
            settings[target] = functools.partial(_just, node) if value is None else value
        return settings

    def _evaluated(
        self, experiment: str | None, period: _Period, before: Moment
    ) -> dict[str, Node]:
        with within(f"the experiment {experiment!r} at time {period.time:g}"):
            scope = functools.partial(_symbol, before)
            return {name: from_sympy(self._graph, t, scope) for name, t in period.changes.items()}

    def _changes(self, experiment: str | None) -> list[Change]:
        graph, t0 = self._graph, self._t0(experiment)
        periods = [each for each in self._periods[experiment][1:] if each.changes]
        is_own = graph.apply(
            "equal", graph.parameter(_RUNNING), graph.number(self._row[experiment])
        )
        changes = []
        for rank, period in enumerate(periods, 0 if periods and periods[0].time == t0 else 1):
            before = self.system.moment(graph.number(period.time), {})
            values = self._evaluated(experiment, period, before)
            changes.append(Change(is_own, rank, period.time, values))
        return changes

    def _follow(self, experiment: str | None) -> _Later | None:
        """None if a change takes an event."""
        graph, later = self._graph, _Later(self._t0(experiment))
        inputs: dict[str, Node] = {}
        for period in self._periods[experiment][1:]:
            before = self.system.moment(graph.number(period.time), inputs)
            for target, value in self._evaluated(experiment, period, before).items():
                if target in self._inputs and not graph.varies[value]:
                    numbers = self._inputs[target]
                    choice = numbers.setdefault(value, len(numbers) + 1)
                    later.choices.setdefault(target, {})[period.time] = choice
                    inputs = inputs | {target: value}
                elif not self._change_state(later, period.time, target, value):
                    return None
        return later

    def _change_state(self, later: _Later, time: float, name: str, value: Node) -> bool:
        """Whether a reset or a dose does it."""
        graph, components = self._graph, self._components
        diluted = {n: s.compartment for n, s in components.species.items() if components.dilutes(n)}
        if name not in self.system.states or name in diluted or name in diluted.values():
            return False
        if time == later.t0 and not graph.varies[value]:
            later.resets[name] = reset(graph, components, name, value)
            return True
        line = graph.line(value, self.system.states[name])
        if line is None or line.slope != graph.one or graph.varies[line.offset]:
            return False
        amount = graph.value(line.offset)
        function = Formulas(graph, [line.offset]).first_of_parameters
        later.doses.append(Dose(time, name, function if amount is None else amount))
        return True

    def _input(self, name: str) -> Node:
        choices = {key: node for node, key in self._inputs[name].items()}
        return choose(self._graph, _selector(name), choices, self.system.initial.value(name))


def _selector(name: str) -> str:
    return f"{name}.choice"


def _just(node: Node, moment: Moment) -> Node:
    return node


def _symbol(moment: Moment, name: str) -> Node:
    return moment.time if name == "time" else moment.value(name)


def _targets(periods: list[_Period]) -> list[str]:
    return list(dict.fromkeys(name for period in periods for name in period.changes))


def _steps(values: dict[float, int], end: float) -> float | Signal:
    """Values that each hold from their time on, as the value of a condition."""
    start = min(values)
    steps = {time: value for time, value in values.items() if time <= end or time == start}
    if len(steps) == 1:
        return float(steps[start])
    return Signal(list(steps), list(steps.values()))


def _read_conditions(files: Files) -> dict[str, dict[str, Any]]:
    conditions: dict[str, dict[str, Any]] = {}
    read = functools.cache(parse)
    for index, row in enumerate(files.conditions.to_dict("records")):
        name, target, value = (cell(row, c) for c in ("conditionId", "targetId", "targetValue"))
        with within(f"row {index + 1} of the condition table"):
            if target is None or value is None:
                raise ValueError("it needs a targetId and a targetValue")
            if target in conditions.setdefault(name, {}):
                raise ValueError(f"the condition {name!r} sets {target!r} twice")
            conditions[name][target] = read(value)
    return conditions


def _read_experiments(
    files: Files, conditions: dict[str, dict[str, Any]], used: list[str | None]
) -> dict[str | None, list[_Period]]:
    """The periods of each experiment in use, in order of time."""
    experiments: dict[str | None, dict[float, dict[str, Any]]] = {None: {0.0: {}}}
    for index, row in enumerate(files.experiments.to_dict("records")):
        with within(f"row {index + 1} of the experiment table"):
            name, time = cell(row, "experimentId"), number(row, "time")
            if time == math.inf:
                raise ValueError("its time must be finite, or -inf")
            changes = experiments.setdefault(name, {}).setdefault(time, {})
            if (condition := cell(row, "conditionId")) is None:
                continue
            if condition not in conditions:
                raise _checks.unknown_name(condition, "it", "a condition", list(conditions))
            if twice := sorted(changes.keys() & conditions[condition].keys()):
                raise ValueError(f"two conditions set {twice[0]!r} at the same time")
            changes |= conditions[condition]
    for name in used:
        if name not in experiments:
            known = [each for each in experiments if each is not None]
            raise _checks.unknown_name(str(name), "the measurement table", "an experiment", known)
    return {
        name: [_Period(time, experiments[name][time]) for time in sorted(experiments[name])]
        for name in used
    }
