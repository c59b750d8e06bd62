"""Finding where a traced right-hand side switches, and making it hold still between switches.

A comparison, a floor or a search in a table is a staircase in some argument g, its *guard*. We give
the tape further parameters, the *modes*: a flag, and a level and a gain for each staircase. With
the flag set, the staircase is replaced by level + gain g. The function is then smooth, and the
integrator changes a level where the guard leaves its stair. The gain is zero unless the solution
slides along a stair's edge. With the flag at zero the function is the user's.

The flag also makes roots and powers take zero for a negative argument, which is then an *edge*.
"""

from typing import NamedTuple

import numpy as np

from msll_large._typing import Array, Indices, Mask
from msll_large.model import _opcodes as op
from msll_large.model._rewrite import Rewriter
from msll_large.model._switches import has_limiter, is_line_in_time
from msll_large.model._symbols import Vector
from msll_large.model._tape import MINUS_ONE, ONE, TIME, ZERO
from msll_large.model._traits import (
    BOOLEAN,
    NOT_NEGATIVE,
    OF_SEARCHED,
    OF_STATES,
    OF_TIME,
    are_kinks,
    traits_of,
)

_COMPARISONS, _KINKS = (op.LESS, op.LESS_EQUAL), (op.MAXIMUM, op.MINIMUM, op.ABS)
_IS_OF_INTEREST = np.isin(
    np.arange(op.SEARCH + 1), (*_COMPARISONS, *_KINKS, op.FLOOR, op.SEARCH, op.SQRT, op.POWER)
)
_MAX_KINKS = 2000  # in time, or knots of a table; more are left to the step control
_MAX_STATE_KNOTS = 128
_VARYING = OF_TIME | OF_STATES


class Staircases(NamedTuple):
    operations: Indices  # of each
    knots: dict[int, Array]  # of those that search a table
    edges: Indices  # the operation of each

    @property
    def modes(self) -> int:
        return 1 + 2 * len(self.operations)

    def levels_at(self, which: Indices, guards: Array) -> Array:
        operations = self.operations[which]
        levels = np.where(operations == op.LESS_EQUAL, guards >= 0, guards > 0).astype(float)
        levels = np.where(operations == op.FLOOR, np.floor(guards), levels)
        for at in np.flatnonzero(operations == op.SEARCH):
            levels[at] = self.knots[int(which[at])].searchsorted(guards[at], "right")
        return levels

    def stairs(self, which: Indices, levels: Array) -> tuple[Array, Array]:
        """The bounds of the guards at those levels."""
        operations = self.operations[which]
        is_floor, is_up = operations == op.FLOOR, levels > 0
        lower = np.where(is_floor, levels, np.where(is_up, 0.0, -np.inf))
        upper = np.where(is_floor, levels + 1, np.where(is_up, np.inf, 0.0))
        for at in np.flatnonzero(operations == op.SEARCH):
            knots = np.concatenate([[-np.inf], self.knots[int(which[at])], [np.inf]])
            lower[at], upper[at] = knots[int(levels[at]) :][:2]
        return lower, upper


class Guarded(NamedTuple):
    outputs: Vector
    guards: Vector  # and then the edges
    staircases: Staircases
    misses_jumps: bool  # whether it may jump where no guard says so


def _nodes(rewriter: Rewriter, *operations: int) -> Indices:
    return np.flatnonzero(rewriter.used & np.isin(rewriter.graph.rows[:, 0], operations))


def _with_plain_comparisons(outputs: Vector) -> Rewriter:
    """Write c a / |a| by signs, and a == b by a < b and b < a if the model has one of those."""
    rewriter = Rewriter(outputs)
    rows, add = rewriter.graph.rows, rewriter.add
    quotients = _nodes(rewriter, op.DIVIDE)
    above, below = rows[quotients, 1], rows[quotients, 2]
    is_product = (rows[above, 0] == op.FMA) & (rows[above, 3] == ZERO)
    inside = np.where(rows[below, 0] == op.ABS, rows[below, 1], -1)
    factor = np.select(
        [
            (above == inside) | ((rows[above, 0] == op.ABS) & (rows[above, 1] == below)),
            is_product & (rows[above, 1] == inside),
            is_product & (rows[above, 2] == inside),
        ],
        [ONE, rows[above, 2], rows[above, 1]],
        -1,
    )
    at, signed = quotients[factor >= 0], np.where(inside < 0, below, inside)[factor >= 0]
    positive, negative = add(at, op.LESS, ZERO, signed), add(at, op.LESS, signed, ZERO)
    add(at, op.FMA, add(at, op.FMA, negative, MINUS_ONE, positive), factor[factor >= 0])

    def pairs(nodes: Indices) -> Indices:
        return np.sort(rows[nodes, 1:3], axis=1).astype(np.int64) @ np.array([len(rows), 1])

    at = _nodes(rewriter, op.EQUAL)
    at = at[np.isin(pairs(at), pairs(_nodes(rewriter, *_COMPARISONS)))]
    less, more = add(at, op.LESS, *rows[at, 1:3].T), add(at, op.LESS, *rows[at, 2:0:-1].T)
    add(at, op.FMA, add(at, op.FMA, less, ONE, more), MINUS_ONE, ONE)
    return Rewriter(rewriter.finish()[0]) if rewriter.has_changed else rewriter


def _comparisons(rewriter: Rewriter, traits: Indices) -> tuple[Indices, Indices]:
    """Those at which the function jumps, and the kinks in time."""
    graph, nodes = rewriter.graph, _nodes(rewriter, *_COMPARISONS, *_KINKS)
    a, b = graph.rows[nodes, 1], graph.rows[nodes, 2]
    is_comparison = np.isin(graph.rows[nodes, 0], _COMPARISONS)
    is_fixed = ((a == TIME) & (traits[b] & (_VARYING | OF_SEARCHED) == 0)) | (
        (b == TIME) & (traits[a] & (_VARYING | OF_SEARCHED) == 0)
    )  # these are breakpoints
    kept = (traits[nodes] & _VARYING != 0) & ~(is_comparison & is_fixed)
    of_states = traits[nodes] & OF_STATES != 0
    jumps = kept & is_comparison
    if (jumps & of_states).any() and has_limiter(graph, rewriter.used):
        jumps &= ~of_states
    if jumps.any():
        moved = np.where(traits[a] & _VARYING, a, b)[jumps]
        jumps[jumps] = ~are_kinks(graph, rewriter.used, rewriter.outputs, nodes[jumps], moved)
    kinks = nodes[kept & ~jumps & ~of_states]
    return nodes[jumps], kinks if len(kinks) <= _MAX_KINKS else kinks[:0]


def _roundings(rewriter: Rewriter, traits: Indices) -> tuple[Indices, bool]:
    """The floors and searches to hold, and whether others depend on the states or parameters.

    Those that lead into tables by the states are left alone if they have many knots. They are
    then nearly always an interpolation, and so continuous.
    """
    graph, nodes = rewriter.graph, _nodes(rewriter, op.FLOOR, op.SEARCH)
    nodes = nodes[traits[nodes] & _VARYING != 0]
    lookups = graph.rows[_nodes(rewriter, op.LOOKUP)]
    indexes = rewriter.nodes_leading_to(lookups[:, 1])[nodes] | (graph.rows[nodes, 0] == op.SEARCH)
    longest = 1 + (lookups[:, 3] - lookups[:, 2]).max(initial=0)
    is_short = longest <= _MAX_KINKS
    in_tables = nodes[indexes & (traits[nodes] & OF_STATES == 0)][: _MAX_KINKS if is_short else 0]
    timed = [k for k in in_tables.tolist() if not is_line_in_time(graph, int(graph.rows[k, 1]))]
    by_states = nodes[indexes & (traits[nodes] & OF_STATES != 0)]
    by_states = by_states if len(by_states) * longest <= _MAX_STATE_KNOTS else by_states[:0]
    held = np.sort(np.concatenate([nodes[~indexes], np.array(timed, int), by_states]))
    return held, bool((traits[np.setdiff1d(nodes, held)] & (OF_STATES | OF_SEARCHED)).any())


def _blend(rewriter: Rewriter, traits: Indices, held: Indices) -> None:
    """Make choices by those comparisons linear in them, so that a level may be a fraction."""
    rows, add = rewriter.graph.rows, rewriter.add
    follows = np.zeros(len(rows), np.int32)
    follows[held] = 1
    is_level = (rewriter.graph.levels(follows) > 0) & (traits & BOOLEAN != 0)
    at = _nodes(rewriter, op.SELECT)
    at = at[is_level[rows[at, 1]]]
    share, chosen, other = rows[at, 1:].T
    rest = add(at, op.CHAIN, add(at, op.FMA, share, MINUS_ONE, ONE), other)
    add(at, op.CHAIN, share, chosen, rest)
    at = _nodes(rewriter, op.EQUAL)
    at = at[is_level[rows[at, 1]] & (rows[at, 2] == ZERO)]
    add(at, op.FMA, rows[at, 1], MINUS_ONE, ONE)


def _hold_slopes(rewriter: Rewriter, at: Indices, levels: Indices, flag: Indices) -> None:
    """A maximum, a minimum or an absolute value keeps its value, but takes its derivative from
    the side that its level says.
    """
    add, (operation, a, b, _) = rewriter.add, rewriter.graph.rows[at].T
    b = np.where(operation == op.ABS, add(at, op.FMA, a, MINUS_ONE), b)
    above, below = np.where(operation == op.MINIMUM, (a, b), (b, a))  # the level is a < b
    side = add(at, op.SELECT, flag, add(at, op.SELECT, levels, above, below), at)
    add(at, op.TANGENT, ONE, side, add(at, op.FINITE, at))


def _clamp(rewriter: Rewriter, at: Indices, flag: Indices) -> Indices:
    """Returns the edges. A whole exponent allows any base."""
    add, (operation, base, exponent, _) = rewriter.add, rewriter.graph.rows[at].T
    is_whole = add(at, op.EQUAL, exponent, add(at, op.FLOOR, exponent))
    is_whole = np.where(operation == op.SQRT, ZERO, is_whole)
    edges = add(at, op.SELECT, is_whole, ONE, base)
    clamps = add(at, op.SELECT, is_whole, ZERO, flag)
    add(at, operation, add(at, op.SELECT, clamps, add(at, op.MAXIMUM, base, ZERO), base), exponent)
    return edges


def guard(outputs: Vector, active: Mask) -> Guarded | None:
    """None if the function has nothing that could be a guard or an edge."""
    if not _IS_OF_INTEREST[outputs.tape.operation_codes()].any():
        return None
    rewriter = _with_plain_comparisons(outputs)
    graph, add = rewriter.graph, rewriter.add
    traits = traits_of(graph, rewriter.tape.states, active)
    (jumps, kinks), (roundings, misses) = (
        _comparisons(rewriter, traits),
        _roundings(rewriter, traits),
    )
    roots = _nodes(rewriter, op.SQRT, op.POWER)
    of_base = traits[graph.rows[roots, 1]]
    # As t - lag does, just after a switch.
    may_overshoot = _VARYING if len(jumps) or len(kinks) else OF_STATES
    roots = roots[(of_base & may_overshoot != 0) & (of_base & NOT_NEGATIVE == 0)]
    nodes = np.concatenate([jumps, roundings, kinks])
    operations = graph.rows[nodes, 0]
    knots = {
        int(at): graph.values[graph.rows[nodes[at], 2] : graph.rows[nodes[at], 3] + 1]
        for at in np.flatnonzero(operations == op.SEARCH)
    }
    staircases = Staircases(operations, knots, graph.rows[roots, 0])
    if not len(nodes) and not len(roots):
        return Guarded(outputs, outputs[:0], staircases, misses)

    flag, levels, gains = np.split(rewriter.parameters(staircases.modes), [1, 1 + len(nodes)])
    _blend(rewriter, traits, jumps)
    a, b = graph.rows[nodes, 1], graph.rows[nodes, 2]
    is_rounding = np.isin(nodes, roundings)
    guards = add(
        nodes, op.FMA, a, np.where(is_rounding, ONE, MINUS_ONE), np.where(is_rounding, ZERO, b)
    )
    levels = add(nodes, op.CHAIN, gains, guards, levels)
    is_extreme = np.isin(operations, _KINKS)
    add(nodes[~is_extreme], op.SELECT, flag, levels[~is_extreme], nodes[~is_extreme])
    _hold_slopes(rewriter, nodes[is_extreme], levels[is_extreme], flag)
    edges = _clamp(rewriter, roots, flag)
    rewritten, watched = rewriter.finish(np.concatenate([guards, edges]))
    return Guarded(rewritten, watched, staircases, misses)
