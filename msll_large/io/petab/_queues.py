"""One SBML event from its trigger to its execution. A *slot* holds one that is pending."""

import math
from collections.abc import Callable
from typing import NamedTuple

from msll_large.io.petab._graph import Graph, Node
from msll_large.io.petab._memory import Update, is_set
from msll_large.io.petab._moment import Rule


class Slot(NamedTuple):
    """Its states are all zero while it is free."""

    is_taken: Node
    is_waiting: Node | None  # for its delay to pass, at the time `due`
    due: Node | None
    values: dict[str, Node]  # those that were worked out at the time of the trigger


class Queue:
    def __init__(
        self, graph: Graph, rule: Rule, capacity: int, new_state: Callable[..., Node]
    ) -> None:
        """The rule's trigger must be in terms of states that only events change."""
        self._graph, self.rule = graph, rule
        self._was_true = new_state(f"{rule.name}.trigger", float(rule.starts_true))
        kept = [name for name, value in rule.values.items() if graph.varies[value]]
        self.slots = []
        for number in range(1, capacity + 1):
            prefix, is_delayed = f"{rule.name}.{number}", rule.delay is not None
            self.slots.append(
                Slot(
                    new_state(prefix),
                    new_state(f"{prefix}.waits") if is_delayed else None,
                    new_state(f"{prefix}.due") if is_delayed else None,
                    {name: new_state(f"{prefix}.value.{name}") for name in kept if rule.is_early},
                )
            )
        self._is_ready = [
            graph.all_of([is_set(graph, slot.is_taken), graph.negation(self._is_waiting(slot))])
            for slot in self.slots
        ]
        self.is_ready = graph.any_of(self._is_ready)

    def _is_waiting(self, slot: Slot) -> Node:
        return self._graph.zero if slot.is_waiting is None else is_set(self._graph, slot.is_waiting)

    def alarms(self) -> list[tuple[Node, Node]]:
        """For each slot, the time that it waits for (or infinity), and the flag to clear then."""
        graph = self._graph
        return [
            (graph.where(self._is_waiting(slot), slot.due, graph.number(math.inf)), slot.is_waiting)
            for slot in self.slots
            if slot.is_waiting is not None and slot.due is not None
        ]

    def notice(self, update: Update, is_start: bool) -> tuple[Node, Node]:
        """Follow the trigger. Returns whether the event found no slot, and whether its delay is
        negative or NaN.
        """
        graph, rule = self._graph, self.rule
        is_true = update.read(rule.trigger)
        if is_true == rule.trigger and not is_start:
            return graph.zero, graph.zero
        rises = graph.all_of([is_true, graph.negation(is_set(graph, self._was_true))])
        update.write(self._was_true, is_true)
        delay = graph.zero if rule.delay is None else update.read(rule.delay)
        values = {name: update.read(rule.values[name]) for name in self.slots[0].values}
        seeks = rises
        for slot in self.slots:
            if not rule.is_persistent:
                self._free(slot, update, graph.negation(is_true))
            is_taken = is_set(graph, update.read(slot.is_taken))
            takes = graph.all_of([seeks, graph.negation(is_taken)])
            seeks = graph.all_of([seeks, is_taken])
            update.write(slot.is_taken, graph.one, takes)
            update.write_all({slot.values[name]: value for name, value in values.items()}, takes)
            if slot.is_waiting is not None and slot.due is not None:
                update.write(slot.is_waiting, graph.less(graph.zero, delay), takes)
                update.write(slot.due, graph.apply("add", graph.time, delay), takes)
        is_invalid = graph.negation(graph.apply("less_equal", graph.zero, delay))
        return seeks, graph.all_of([rises, is_invalid])

    def take_next(self, update: Update, is_chosen: Node) -> dict[str, Node]:
        """Free the first slot that is ready. Returns the values that it assigns."""
        graph, values = self._graph, dict(self.rule.values)
        values |= self.slots[-1].values
        for slot, is_ready in zip(self.slots[::-1], self._is_ready[::-1], strict=True):
            values |= {n: graph.where(is_ready, each, values[n]) for n, each in slot.values.items()}
        for slot, is_ready in zip(self.slots, self._is_ready, strict=True):
            self._free(slot, update, graph.all_of([is_chosen, is_ready]))
            is_chosen = graph.all_of([is_chosen, graph.negation(is_ready)])
        return values

    def _free(self, slot: Slot, update: Update, condition: Node) -> None:
        for state in (slot.is_taken, slot.is_waiting, slot.due, *slot.values.values()):
            if state is not None:
                update.write(state, self._graph.zero, condition)
