"""The conditions within triggers, each with its outcome kept in a state.

Where the integrator has located a crossing, the state lies a little to either side of it, so a
comparison made there could come out either way. The outcome is therefore remembered, and changed
by the crossing itself. Only a jump of its argument makes it be worked out anew, and then exactly.

- A `Clock` compares t with a value that only events change.
- A `Surface` is any other comparison, or a floor, of what varies between events.
- Comparisons of values that only events change need no memory.
"""

import collections
from collections.abc import Callable, Iterable, Sequence
from typing import NamedTuple

from msll_large.io.petab._graph import COMPARISONS, Graph, Node
from msll_large.io.petab._memory import Update, is_set

_SAME_TIME = 4e-14  # relative: times that differ by rounding alone
_JUST_AFTER = 1e-12  # relative: when `time > T` turns true, which is not yet at T
_ROUNDOFF = 1e-13  # of the two sides of a comparison: a smaller change is no jump
_TINY = 1e-60  # so that resting on a threshold is no crossing


def _later(graph: Graph, time: Node, share: float) -> Node:
    margin = graph.apply("multiply", graph.number(share), graph.apply("absolute", time))
    return graph.apply("add", time, margin)


def is_reached(graph: Graph, time: Node, now: Node) -> Node:
    return graph.apply("less_equal", time, _later(graph, now, _SAME_TIME))


class Clock(NamedTuple):
    time: Node
    level: Node  # the state that says whether that time has been reached

    @property
    def sides(self) -> list[Node]:
        return [self.time]


class Surface(NamedTuple):
    """`level` is the outcome of `operation` on the argument `right - left`."""

    operation: str  # "less", "less_equal" or "floor"
    left: Node
    right: Node
    level: Node
    margin: Node  # the state that holds how far short of the surface the last crossing was found

    @property
    def sides(self) -> list[Node]:
        return [self.right] if self.operation == "floor" else [self.left, self.right]


class Conditions:
    def __init__(
        self, graph: Graph, flowing: Iterable[Node], new_state: Callable[[str], Node]
    ) -> None:
        """`flowing` are the states that vary between events."""
        self._graph, self._new_state = graph, new_state
        self._flowing = set(flowing)
        self._held: dict[Node, Node] = {}
        self._kinds: dict[tuple[Node, ...], set[str]] = collections.defaultdict(set)
        # Each comes after those within its argument.
        self._switches: dict[tuple[str | Node, ...], Clock | Surface] = {}

    @property
    def clocks(self) -> list[Clock]:
        return [each for each in self._switches.values() if isinstance(each, Clock)]

    @property
    def surfaces(self) -> list[Surface]:
        return [each for each in self._switches.values() if isinstance(each, Surface)]

    def hold(self, triggers: Sequence[Node]) -> list[Node]:
        """Their truth, in terms of states that only events change."""
        graph = self._graph
        truths = [graph.where(each, graph.one, graph.zero) for each in triggers]
        for node in graph.needed_by(truths):
            if (operation := graph.operation(node)) in COMPARISONS:
                a, b = graph.operands(node)
                self._kinds[min(a, b), max(a, b)] |= _kinds_needed(operation, a < b)
        return graph.rewrite(truths, self._hold_node)

    def consistent(self, node: Node) -> Node:
        """A formula in which a condition that a trigger also has comes out as it does there."""
        return self._graph.substitute(node, self._held)

    def states_behind(self, trigger: Node) -> set[Node]:
        """The states that a held trigger depends on, also by way of its conditions."""
        states = self._graph.states_in([trigger])
        for each in reversed(self._switches.values()):
            if each.level in states:
                states |= self._graph.states_in(each.sides)
        return states

    def _flows(self, node: Node) -> bool:
        return self._graph.depends_on(node, {self._graph.time, *self._flowing})

    def _hold_node(self, node: Node, operands: list[Node]) -> Node | None:
        graph, operation = self._graph, self._graph.operation(node)
        if operation == "where" and self._flows(operands[0]):  # a number that serves as a truth
            is_zero = self._compare("equal", operands[0], graph.zero, set())
            return graph.where(is_zero, operands[2], operands[1])
        if operation not in (*COMPARISONS, "floor") or not any(map(self._flows, operands)):
            return None
        if operation == "floor":
            level = self._surface("floor", graph.zero, operands[0]).level
            held = graph.apply("floor", graph.apply("add", level, graph.number(0.5)))
        else:
            kinds = self._kinds[tuple(sorted(graph.operands(node)))]
            held = self._compare(operation, operands[0], operands[1], kinds)
        self._held[node] = held
        return held

    def _compare(self, operation: str, a: Node, b: Node, kinds: set[str]) -> Node:
        """`kinds` are those of the comparisons that the triggers make between a and b."""
        graph = self._graph
        line = graph.line(graph.apply("subtract", b, a), graph.time)
        slope = None if line is None or self._flows(line.offset) else graph.value(line.slope)
        needed = _kinds_needed(operation, slope > 0 if slope else a < b)
        if line is not None and slope:
            is_rising = slope > 0
            flags = {kind: self._clock(kind, graph.zero_of(line)).level for kind in sorted(needed)}
        else:
            is_rising = a < b
            needed |= kinds if len(kinds) > 1 else set()
            flags = {k: self._surface(k, min(a, b), max(a, b)).level for k in sorted(needed)}
        # Two flags of one surface change in a fixed order, whichever way it is crossed.
        truths = [is_set(graph, flag) for flag in flags.values()]
        is_on_or_over, is_over = graph.any_of(truths), graph.all_of(truths)
        match operation, is_rising:
            case "equal", _:
                return graph.all_of([is_on_or_over, graph.negation(is_over)])
            case "less", True:
                return is_over
            case "less_equal", True:
                return is_on_or_over
        return graph.negation(is_on_or_over if operation == "less" else is_over)

    def _clock(self, operation: str, time: Node) -> Clock | Surface:
        graph = self._graph
        if operation == "less":
            time = graph.apply("add", _later(graph, time, _JUST_AFTER), graph.number(_TINY))
        if (key := ("clock", time)) not in self._switches:
            self._switches[key] = Clock(time, self._new_state(f"condition.{len(self._switches)}"))
        return self._switches[key]

    def _surface(self, operation: str, left: Node, right: Node) -> Clock | Surface:
        if (key := (operation, left, right)) not in self._switches:
            name = f"condition.{len(self._switches)}"
            states = self._new_state(name), self._new_state(f"{name}.margin")
            self._switches[key] = Surface(operation, left, right, *states)
        return self._switches[key]

    def _excess(self, surface: Surface, level: Node) -> Node:
        """How far the argument lies outside the range of that level."""
        graph, apply = self._graph, self._graph.apply
        argument = apply("subtract", surface.right, surface.left)
        if surface.operation != "floor":
            return graph.where(
                is_set(graph, level), apply("subtract", graph.zero, argument), argument
            )
        above = apply("subtract", argument, apply("add", level, graph.one))
        return apply("maximum", above, apply("subtract", level, argument))

    def distance(self, surface: Surface) -> Node:
        """It rises through zero where the level is to change."""
        graph = self._graph
        excess = graph.apply("subtract", self._excess(surface, surface.level), surface.margin)
        return graph.apply("subtract", excess, graph.number(_TINY))

    def cross(self, surface: Surface, update: Update) -> None:
        graph, apply = self._graph, self._graph.apply
        if surface.operation == "floor":
            exact = apply("floor", surface.right)
            up = apply("maximum", exact, apply("add", surface.level, graph.one))
            down = apply("minimum", exact, apply("subtract", surface.level, graph.one))
            is_up = is_set(graph, apply("subtract", surface.right, surface.level))
            level = graph.where(is_up, up, down)
        else:
            level = graph.negation(is_set(graph, surface.level))
        shortfall = apply("maximum", self._excess(surface, level), graph.number(_TINY))
        update.write(surface.level, level)
        update.write(surface.margin, apply("add", shortfall, shortfall))

    def follow_jumps(self, update: Update) -> None:
        """Work out anew the conditions whose arguments the update has moved."""
        for each in self._switches.values():
            if (moved := self._has_moved(each.sides, update)) != self._graph.zero:
                self._work_out(each, update, moved)

    def start(self, update: Update) -> None:
        """Work out all, but those that a pre-equilibration has left resting on their surface."""
        graph = self._graph
        for each in self._switches.values():
            is_resting = graph.zero
            if isinstance(each, Surface):
                excess = graph.apply("absolute", update.read(self._excess(each, each.level)))
                is_resting = graph.less(excess, each.margin)
            self._work_out(each, update, graph.negation(is_resting))

    def _has_moved(self, sides: list[Node], update: Update) -> Node:
        graph, apply = self._graph, self._graph.apply
        moves = []
        for before in sides:
            if (after := update.read(before)) != before:
                change = apply("absolute", apply("subtract", after, before))
                least = apply("minimum", apply("absolute", before), apply("absolute", after))
                moves.append(graph.less(apply("multiply", graph.number(_ROUNDOFF), least), change))
        return graph.any_of(moves)

    def _work_out(self, switch: Clock | Surface, update: Update, condition: Node) -> None:
        graph = self._graph
        if isinstance(switch, Clock):
            level = is_reached(graph, update.read(switch.time), graph.time)
        else:
            level = graph.apply(switch.operation, *map(update.read, switch.sides))
            update.write(switch.margin, graph.zero, condition)
        update.write(switch.level, level, condition)


def _kinds_needed(operation: str, is_rising: bool) -> set[str]:
    """A comparison of a with b is one of g with 0, where g is b - a if `is_rising`, else a - b.
    It follows from 0 < g, from 0 <= g, or from both.
    """
    if operation == "equal":
        return {"less", "less_equal"}
    return {"less" if (operation == "less") == is_rising else "less_equal"}
