"""What both versions of PEtab say of the experiments, in one form."""

from collections.abc import Callable, Collection, Hashable, Iterable, Mapping, Sequence
from typing import Any, NamedTuple, Protocol

from msll_large.io.petab._components import Components
from msll_large.io.petab._events import Change
from msll_large.io.petab._files import Row
from msll_large.io.petab._graph import Formulas, Graph, Node
from msll_large.io.petab._moment import Moment
from msll_large.io.petab._sbml import System
from msll_large.problem._inputs import Dose, Signal, SteadyState

SELECTOR = "condition.row"  # not a valid id, so it cannot clash with one

# A number, or what gives a node in the initial moment.
Setting = float | Callable[[Moment], Node]


class Course(NamedTuple):
    """What is done in one experiment, in the terms of `Experiment`."""

    name: str
    t0: float
    x0: Callable[..., Any] | SteadyState
    conditions: Mapping[str, float | Signal]
    doses: Sequence[Dose] = ()
    changes_on_the_way: bool = False


class Design(Protocol):
    """A problem's conditions, and the model under them."""

    system: System
    now: Moment  # along a trajectory
    targets: list[str]  # the ids that conditions set
    mentioned: set[str]  # the ids in the values that they set
    changes: list[Change]  # those that take events
    inputs: list[str]  # the parameters that change on the way

    def key(self, measurement: Row) -> Hashable:
        """The same for all measurements of one experiment."""

    def course(self, key: Any, end: float) -> Course:
        """The experiment of that key, up to its last measurement."""

    def placeholder(self, name: str) -> Node:
        """What an id stands for in the measurement table."""


class InitialValues:
    """The values that the parameter table and the conditions give to symbols, at the start.

    A constant that every condition sets to a number becomes a parameter of that name, which each
    experiment sets. Any other target is a choice by the parameter `SELECTOR`, the condition's row.
    """

    def __init__(
        self,
        graph: Graph,
        components: Components,
        rows: Mapping[int, Mapping[str, Setting]],
        order: Iterable[str],
    ) -> None:
        """The parameters of `graph` so far are the table's. `order` is that of the targets."""
        self._graph, self._row_count = graph, len(rows)
        self._columns: dict[str, dict[int, Setting]] = {name: {} for name in order}
        for index, row in rows.items():
            for name, setting in row.items():
                self._columns[name][index] = setting
        check_targets(components, self._columns, graph.parameters)
        self._plain = {
            name: numbers
            for name, column in self._columns.items()
            if name not in components.species and name not in components.driven
            if len(numbers := {i: v for i, v in column.items() if not callable(v)}) == len(rows)
        }
        self._selects = len(self._plain) < len(self._columns)
        for name in [*self._plain, SELECTOR] if self._selects else self._plain:
            graph.parameter(name)

    def override(self, moment: Moment, name: str, in_model: Callable[[], Node]) -> Node:
        graph = self._graph
        if name in graph.parameters:
            return graph.parameter(name)
        if name not in self._columns:
            return in_model()
        choices = {row: self.node(moment, name, row) for row in self._columns[name]}
        default = choices.popitem()[1] if len(choices) == self._row_count else in_model()
        return choose(graph, SELECTOR, choices, default)

    def node(self, moment: Moment, name: str, row: int) -> Node:
        setting = self._columns[name][row]
        return setting(moment) if callable(setting) else self._graph.number(setting)

    def conditions(self, row: int) -> dict[str, float]:
        """The parameters that an experiment under this row sets."""
        values = {name: column[row] for name, column in self._plain.items()}
        return values | ({SELECTOR: float(row)} if self._selects else {})


def check_targets(
    components: Components, targets: Collection[str], listed: Collection[str]
) -> None:
    for name in (*listed, *targets):
        if components.is_derived(name):
            formula = "an assignment rule" if name in components.assigned else "a formula"
            raise ValueError(f"{name!r} is set by a table, and also by {formula} in the model")
    for name in targets:
        if name in listed:
            raise ValueError(f"{name!r} is in both the condition and the parameter table")


def choose(graph: Graph, selector: str, choices: Mapping[int, Node], default: Node) -> Node:
    """The choice whose key is the value of the parameter `selector`."""
    node = default
    for key, choice in choices.items():
        is_chosen = graph.apply("equal", graph.parameter(selector), graph.number(key))
        node = graph.apply("where", is_chosen, choice, node)
    return node


def reset(graph: Graph, components: Components, name: str, value: Node) -> Callable[..., Any]:
    """The function of p to which a state is set after a pre-equilibration."""
    if components.dilutes(name):
        raise ValueError(
            f"resetting {name!r} after a pre-equilibration is not supported, as the model "
            "resizes its compartment"
        )
    return Formulas(graph, [value]).first_of_parameters
