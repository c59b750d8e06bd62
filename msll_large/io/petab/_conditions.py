"""The experiments of PEtab version 1: a condition, perhaps after coming to rest under another."""

import functools
import math
from collections.abc import Sequence

from msll_large.io.petab._components import Components
from msll_large.io.petab._design import Course, InitialValues, Setting, reset
from msll_large.io.petab._errors import within
from msll_large.io.petab._events import Change
from msll_large.io.petab._files import Files, Row, cell, entries
from msll_large.io.petab._graph import Graph, Node
from msll_large.io.petab._moment import Moment
from msll_large.io.petab._sbml import System
from msll_large.problem._inputs import SteadyState

_Key = tuple[str | None, str]  # the conditions of the pre-equilibration and of the simulation


class ConditionTable:
    """A `Design`. Under each condition, the model's constants are worked out anew."""

    def __init__(
        self, graph: Graph, components: Components, files: Files, measurements: Sequence[Row]
    ) -> None:
        self._graph, self._components = graph, components
        rows = files.conditions.drop(columns="conditionName", errors="ignore").to_dict("index")
        used = {name for each in measurements for name in self.key(each)}
        self._row = {name: index for index, name in enumerate(rows)}
        self._settings = {
            self._row[name]: _read_row(name, row) for name, row in rows.items() if name in used
        }
        self.mentioned = {str(each).strip() for row in rows.values() for each in row.values()}
        self.targets = list(dict.fromkeys(name for row in self._settings.values() for name in row))
        self._values = InitialValues(graph, components, self._settings, self.targets)
        self.system = System(graph, components, self._values.override, graph.zero)
        self.now = self.system.moment(graph.time, {})
        self.changes: list[Change] = []
        self.inputs: list[str] = []

    def key(self, measurement: Row) -> _Key:
        before = cell(measurement, "preequilibrationConditionId")
        return before, cell(measurement, "simulationConditionId")

    def placeholder(self, name: str) -> Node:
        return self.system.initial.value(name)

    def course(self, key: _Key, end: float) -> Course:
        before, condition = key
        values, row = self._values, self._row[condition]
        if before is None:
            return Course(condition, 0.0, self.system.x0, values.conditions(row))
        resets = {}
        for name in self.system.states:
            if name in self._settings[row]:
                value = values.node(self.system.initial, name, row)
                resets[name] = reset(self._graph, self._components, name, value)
        x0 = SteadyState(self.system.x0, values.conditions(self._row[before]), resets)
        return Course(f"{condition} after {before}", 0.0, x0, values.conditions(row))


def _read_row(condition: str, row: Row) -> dict[str, Setting]:
    """Empty cells are left out."""
    settings: dict[str, Setting] = {}
    for column in row:
        match entries(row, column):
            case [str(name)]:
                place = f"the column {column!r} of the condition {condition!r}"
                settings[column] = functools.partial(_named, name, place)
            case [value] if not math.isnan(float(value)):
                settings[column] = float(value)
            case [_, _, *_]:
                raise ValueError(f"the condition {condition!r} gives {column!r} several values")
    return settings


def _named(name: str, place: str, moment: Moment) -> Node:
    with within(place):
        return moment.value(name)
