"""The condition table, and what it and the parameter table make of the model's symbols.

A column of plain numbers for a constant becomes a parameter of that name, which each experiment
sets. Any other column is a choice by the parameter `SELECTOR`, the condition's row.
"""

import math
from collections.abc import Callable, Sequence
from typing import Any

from msll_large.io.petab._files import entries
from msll_large.io.petab._graph import Formulas, Graph, Node
from msll_large.io.petab._sbml import System, within

SELECTOR = "condition.row"  # not a valid id, so it cannot clash with one


class Conditions:
    def __init__(
        self, graph: Graph, model: Any, table: Any, used: set[str], listed: Sequence[str]
    ) -> None:
        """`used` are the conditions that have data, and `listed` the parameter table's ids."""
        self._graph, self._used_count = graph, len(used)
        self.system = system = System(graph, model, self._override)
        rows = table.drop(columns="conditionName", errors="ignore").to_dict("index")
        self._row = {name: index for index, name in enumerate(rows)}
        self.mentioned = {str(each).strip() for row in rows.values() for each in row.values()}
        #: For each column, its entries by condition; empty cells are left out.
        self._columns: dict[str, dict[str, float | str]] = {}
        for condition, row in rows.items():
            for column in row if condition in used else ():
                values = entries(row, column)
                if len(values) > 1:
                    raise ValueError(f"the condition {condition!r} gives {column!r} several values")
                if values and (isinstance(values[0], str) or not math.isnan(values[0])):
                    self._columns.setdefault(column, {})[condition] = values[0]
        for name in (*listed, *self._columns):
            if name in system.assigned:
                raise ValueError(f"{name!r} is set by a table, and also by an assignment rule")
        for name in listed:
            if name in self._columns:
                raise ValueError(f"{name!r} is in both the condition and the parameter table")
        self._plain = [
            name
            for name, column in self._columns.items()
            if name not in system.states
            and len(column) == len(used)
            and not any(isinstance(value, str) for value in column.values())
        ]
        self._selects = len(self._plain) < len(self._columns)
        self.params = (*listed, *self._plain, *[SELECTOR] * self._selects)
        self._index = {name: j for j, name in enumerate(self.params)}

    def defines(self, name: str) -> bool:
        return name in self.system or name in self._index or name in self._columns

    @property
    def columns(self) -> list[str]:
        return list(self._columns)

    def _override(self, name: str, in_model: Callable[[], Node]) -> Node:
        graph = self._graph
        if name in self._index:
            return graph.parameter(self._index[name])
        if name not in self._columns:
            return in_model()
        choices = {condition: self._entry(name, condition) for condition in self._columns[name]}
        is_complete = len(choices) == self._used_count
        node = choices.popitem()[1] if is_complete else in_model()
        for condition, choice in choices.items():
            row = graph.number(self._row[condition])
            chosen = graph.apply("equal", graph.parameter(self._index[SELECTOR]), row)
            node = graph.apply("where", chosen, choice, node)
        return node

    def _entry(self, column: str, condition: str) -> Node:
        with within(f"the column {column!r} of the condition {condition!r}"):
            return self.node(self._columns[column][condition])

    def node(self, entry: float | str) -> Node:
        """A number or an id from a table."""
        return self.system.initial(entry) if isinstance(entry, str) else self._graph.number(entry)

    def values(self, condition: str) -> dict[str, float]:
        """The parameters that an experiment under this condition sets."""
        values = {name: float(self._columns[name][condition]) for name in self._plain}
        return values | ({SELECTOR: float(self._row[condition])} if self._selects else {})

    def resets(self, condition: str) -> dict[str, Callable[..., Any]]:
        """The states that this condition sets anew after a pre-equilibration."""
        resets: dict[str, Callable[..., Any]] = {}
        for name in self.system.states:
            if condition in self._columns.get(name, ()):
                if self.system.holds_amount(name):
                    raise ValueError(
                        f"resetting {name!r} after a pre-equilibration is not supported, as a "
                        "rule sets the size of its compartment"
                    )
                value = Formulas(self._graph, [self._entry(name, condition)])
                resets[name] = value.first_of_parameters
        return resets
