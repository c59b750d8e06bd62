"""SBML's events, and the changes of PEtab's later periods, as a model's `Event`s.

All that SBML's semantics must remember is kept in states with zero rate (see _triggers and
_queues), and every `then` is a formula in them. So it is traced, and has exact derivatives.

Three kinds of `Event` only take notice: the start of an experiment, a time that is reached, and a
surface that is crossed. Each then passes the *turn*, which is a state too, to a pair that executes
whatever is ready, one SBML event at a time. It takes two, as no `Event` can set itself off.
"""

import itertools
import math
from collections.abc import Collection, Sequence
from typing import NamedTuple

from msll_large import _checks
from msll_large.io.petab._graph import Formulas, Graph, Node
from msll_large.io.petab._memory import Update, holds, is_set
from msll_large.io.petab._moment import Moment, Rule
from msll_large.io.petab._queues import Queue
from msll_large.io.petab._sbml import System
from msll_large.io.petab._triggers import Conditions, is_reached
from msll_large.model._event import Breach, Event

#: The parameter that holds the time at which triggers are first looked at.
START = "events.start"

# The executions of one event that may be pending at once: with a delay or a priority, and without.
_MOST_DEFERRED, _MOST_IMMEDIATE = 10, 3
# Whose turn it is. From _NOTICED on, it also says which `Event` has just taken notice.
_NOBODY, _SECOND, _FIRST, _NOTICED = range(4)
_OVERFLOW, _NEGATIVE_DELAY, _TIE = -1, -2, -3


class Change(NamedTuple):
    """What a later period of an experiment sets."""

    is_own: Node  # whether this is that experiment
    rank: int  # among its changes on the way, from 1; or 0 for that after a pre-equilibration
    time: float
    values: dict[str, Node]


class _Alarm(NamedTuple):
    """At `time`, which is infinite if nothing is awaited, the state `flag` gets a value."""

    time: Node
    flag: Node
    value: Node


class Machine:
    """Making it adds its states to the system."""

    def __init__(
        self,
        graph: Graph,
        system: System,
        now: Moment,
        changes: Sequence[Change],
        estimated: Collection[str],
    ) -> None:
        self._graph, self._system, self._now, self._changes = graph, system, now, changes
        self._conditions = conditions = Conditions(graph, system.flowing(now), system.add_state)
        rules = system.rules(now)
        formulas = [node for rule in rules for node in rule.formulas()]
        #: Whether it would act the same in an experiment that starts at another time.
        self.is_autonomous = graph.time not in graph.needed_by(
            formulas + [node for change in changes for node in change.values.values()]
        )
        triggers = conditions.hold([rule.trigger for rule in rules])
        rules = [
            rule.mapped(conditions.consistent)._replace(trigger=trigger)
            for rule, trigger in zip(rules, triggers, strict=True)
        ]
        self._queues = [
            Queue(graph, rule, self._capacity(rule, len(rules)), system.add_state) for rule in rules
        ]
        self._rivals = self._find_rivals()
        self._turn = system.add_state("events.turn")
        self._period = system.add_state("experiment.period") if changes else graph.zero
        self._breaches: dict[int, dict[str, None]] = {}
        self._turns = itertools.count(_NOTICED)
        # Times come before surfaces, and a period's changes before all else, at the same time.
        together, *apart = self._alarm_groups(estimated)
        self.events = [
            self._at_start(),
            *([self._at_time(together, changes)] if together or changes else []),
            *(self._at_time(group, ()) for group in apart),
            *map(self._at_surface, range(len(conditions.surfaces))),
            self._executing(graph.less(graph.number(_FIRST - 0.5), self._turn), _SECOND),
            self._executing(holds(graph, self._turn, _SECOND), _FIRST),
        ]
        self.events[:0] = map(self._breach, self._breaches)

    def _capacity(self, rule: Rule, rule_count: int) -> int:
        graph = self._graph
        if not rule.is_persistent or (rule.delay is None and rule_count == 1):
            return 1
        most = _MOST_IMMEDIATE if rule.delay is None and rule.priority is None else _MOST_DEFERRED
        # A trigger of fixed times alone turns true at every other one, at most.
        fixed = {each.level for each in self._conditions.clocks if not graph.varies[each.time]}
        states = graph.states_in([rule.trigger])
        return min(len(states) // 2 + 1, most) if states <= fixed else most

    def _find_rivals(self) -> list[tuple[Queue, Queue]]:
        """The pairs of events with priorities, whose order may make a difference."""
        graph, ranked = self._graph, [q for q in self._queues if q.rule.priority is not None]
        writes = {
            queue: set(self._system.assigned(self._now, queue.rule.values)) for queue in ranked
        }

        def reads(rule: Rule) -> set[Node]:
            late = [] if rule.is_early else list(rule.values.values())
            return graph.states_in(late) | self._conditions.states_behind(rule.trigger)

        # By way of a trigger or a priority that sees both, they may also act on a third event.
        watched = [
            self._conditions.states_behind(q.rule.trigger) | graph.states_in(q.rule.formulas())
            for q in self._queues
        ]
        return [
            (a, b)
            for a, b in itertools.combinations(ranked, 2)
            if writes[a] & (writes[b] | reads(b.rule))
            or writes[b] & reads(a.rule)
            or any(writes[a] & seen and writes[b] & seen for seen in watched)
        ]

    def _alarm_groups(self, estimated: Collection[str]) -> list[list[_Alarm]]:
        """The first group holds the times that are simultaneous if they are equal.

        A time that moves with an estimate needs an `Event` of its own, for its own sensitivities.
        Where priorities must order what falls together, there is no derivative to be had.
        """
        graph, never = self._graph, self._graph.number(math.inf)
        ranked = [queue.rule for queue in self._queues if queue.rule.priority is not None]
        of_ranked = graph.states_in([rule.trigger for rule in ranked])
        groups: list[list[_Alarm]] = [[]]
        for time, level in self._conditions.clocks:
            alarm = _Alarm(graph.where(is_set(graph, level), never, time), level, graph.one)
            moves = graph.varies[time] or set(graph.parameters_in([time])) & set(estimated)
            if moves and level not in of_ranked:
                groups.append([alarm])
            else:
                groups[0].append(alarm)
        for queue in self._queues:
            alarms = [_Alarm(time, flag, graph.zero) for time, flag in queue.alarms()]
            if queue.rule.priority is not None:
                groups[0] += alarms
            elif alarms:
                groups.append(alarms)
        return groups

    def _at_start(self) -> Event:
        graph, update = self._graph, Update(self._graph)
        for change in self._changes:
            if change.rank == 0:
                self._apply(change, update, change.is_own)
        self._conditions.start(update)
        self._notice(update, graph.number(next(self._turns)), is_start=True)
        return self._event(graph.apply("subtract", graph.time, graph.parameter(START)), update)

    def _at_time(self, alarms: list[_Alarm], changes: Sequence[Change]) -> Event:
        graph, update, turn = self._graph, Update(self._graph), next(self._turns)
        never, periods = graph.number(math.inf), []
        for change in changes:
            if change.rank:
                is_next = graph.all_of([change.is_own, holds(graph, self._period, change.rank - 1)])
                periods.append((change, graph.where(is_next, graph.number(change.time), never)))
        times = [alarm.time for alarm in alarms] + [time for _, time in periods]
        earliest = graph.fold("minimum", times, never)
        is_awaited = graph.less(earliest, never)

        def is_due(time: Node) -> Node:
            return graph.all_of([is_awaited, is_reached(graph, time, earliest)])

        for alarm in alarms:
            update.write(alarm.flag, alarm.value, is_due(alarm.time))
        for change, time in periods:
            update.write(self._period, graph.number(change.rank), is_due(time))
            self._apply(change, update, is_due(time))
        self._conditions.follow_jumps(update)
        self._notice(update, graph.number(turn))
        # It rests until the turn has passed on, so that the next time is a crossing of its own.
        is_armed = graph.all_of([is_awaited, graph.negation(holds(graph, self._turn, turn))])
        lateness = graph.apply("subtract", graph.time, earliest)
        return self._event(graph.where(is_armed, lateness, graph.number(-1.0)), update)

    def _at_surface(self, index: int) -> Event:
        graph, conditions, update = self._graph, self._conditions, Update(self._graph)
        surface = conditions.surfaces[index]
        conditions.cross(surface, update)
        conditions.follow_jumps(update)
        self._notice(update, graph.number(next(self._turns)))
        return self._event(conditions.distance(surface), update)

    def _executing(self, has_turn: Node, other: int) -> Event:
        """It executes the ready event of the highest priority; among equals, the first."""
        graph, update = self._graph, Update(self._graph)
        lowest = graph.number(-math.inf)
        ranks = {q: lowest if q.rule.priority is None else q.rule.priority for q in self._queues}
        ready = (graph.where(queue.is_ready, rank, lowest) for queue, rank in ranks.items())
        highest = graph.fold("maximum", ready, lowest)
        is_top = {
            queue: graph.all_of([queue.is_ready, graph.negation(graph.less(rank, highest))])
            for queue, rank in ranks.items()
        }
        is_open = graph.one
        for queue in self._queues:
            is_chosen = graph.all_of([is_open, is_top[queue]])
            is_open = graph.all_of([is_open, graph.negation(is_top[queue])])
            values = queue.take_next(update, is_chosen)
            update.write_all(self._system.assigned(self._now, values), is_chosen)
        self._conditions.follow_jumps(update)
        self._notice(update, graph.where(is_open, graph.number(_NOBODY), graph.number(other)))
        for a, b in self._rivals:
            self._note(update, _TIE, graph.all_of([is_top[a], is_top[b]]), a.rule, b.rule)
        return self._event(self._sign(has_turn), update)

    def _apply(self, change: Change, update: Update, condition: Node) -> None:
        values = self._system.assigned(self._now, change.values, keeps_concentrations=True)
        update.write_all(values, condition)

    def _notice(self, update: Update, turn: Node, is_start: bool = False) -> None:
        """Follow all triggers, and pass on the turn."""
        graph = self._graph
        has_failed = graph.less(self._turn, graph.number(-0.5))
        update.write(self._turn, turn, graph.negation(has_failed))
        for queue in self._queues:
            overflows, is_negative = queue.notice(update, is_start)
            self._note(update, _OVERFLOW, overflows, queue.rule)
            self._note(update, _NEGATIVE_DELAY, is_negative, queue.rule)

    def _note(self, update: Update, breach: int, happens: Node, *rules: Rule) -> None:
        if happens != self._graph.zero:
            update.write(self._turn, self._graph.number(breach), happens)
            self._breaches.setdefault(breach, {}).update((repr(r.name), None) for r in rules)

    def _breach(self, breach: int) -> Event:
        cause = {
            _OVERFLOW: f"an SBML event is pending more often at once than is supported, which is "
            f"{_MOST_DEFERRED} times with a delay or a priority, and else {_MOST_IMMEDIATE}",
            _NEGATIVE_DELAY: "the delay of an SBML event is negative or NaN",
            _TIE: "SBML events of equal priority fall together, and their random order is not "
            "supported",
        }[breach]
        event = self._event(self._sign(holds(self._graph, self._turn, breach)), Update(self._graph))
        names = _checks.listed(list(self._breaches[breach]))
        return Breach(event.when, event.then, event.direction, f"{cause} (among {names})")

    def _sign(self, truth: Node) -> Node:
        return self._graph.where(truth, self._graph.one, self._graph.number(-1.0))

    def _event(self, when: Node, update: Update) -> Event:
        then = [update.read(state) for state in self._system.states.values()]
        return Event(Formulas(self._graph, [when]), Formulas(self._graph, then), direction=1)
