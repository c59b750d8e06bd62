"""Which scheme takes a sweep's stiff steps, by an estimate of their costs.

Costs are in multiply-adds of a row of lanes. Radau's steps cost more than those of exprb43, but
their number grows only with the eighth root of the tolerance, and not with the fourth.
"""

import math
from typing import NamedTuple

import numpy as np

from msll_large._native.lanes import LANES, padded
from msll_large.expm._matrix import csr_matrix
from msll_large.expm._resolvent import banded_order, graph_of
from msll_large.integrate.schemes._pencil import Structure
from msll_large.integrate.schemes._radau_tableau import STAGES
from msll_large.model._abreast import runs_abreast
from msll_large.model._program import Program

_STATE_STEPS, _PANEL_STEPS = 3.0, 6.0
_PANEL_COLUMNS = 3.5  # a panel of sensitivities costs so many times what the state does
_ITERATIONS = 4  # of Newton's method, for each column in a step
_COMPLEX = 3.0  # a complex multiply-add, with its indices
_PER_STATE = 25.0  # the transformations and norms of an iteration
_DENSE_EXPONENTIAL = 40.0  # times n^3 / 8
_PRODUCTS_PER_ROOT = 7.0  # of the reach, in the three series of a step of exprb43
_SHIFTED_SOLVES = 60.0  # in such a step by shift-and-invert


class Sizes(NamedTuple):
    """Of a sparse factorisation."""

    fill: float
    elimination: float


def sizes_of(structure: Structure) -> Sizes:
    return Sizes(len(structure.indices), structure.elimination)


def guessed_sizes(program: Program) -> Sizes:
    """From the bandwidth, as for a band or for nested dissection in two dimensions."""
    size, pattern = len(program.values), program.by_state
    band = 1 + banded_order(graph_of(csr_matrix(pattern.indptr, pattern.indices)))[1]
    return Sizes(size * min(2 * band, 8 * math.log2(2 * band)), band**2 * min(size, 10 * band))


def has_fixed_jacobian(program: Program) -> bool:
    """Then the exponential schemes are exact for the state, however it oscillates."""
    first_varying = len(program.slots) - len(program.code) + program.static
    slots = program.by_state.slots
    return not program.callback and bool(
        np.all((slots > len(program.values)) & (slots < first_varying))
    )


def radau_cost(columns: int) -> float:
    """Of a step, in explicit steps."""
    return _STATE_STEPS if columns == 1 else _PANEL_STEPS


def _iterations_cost(program: Program, sizes: Sizes, columns: int) -> float:
    size, entries = len(program.values), len(program.by_state.slots)
    evaluation = len(program.code) * (1 if runs_abreast(program) else STAGES)
    each = _COMPLEX * sizes.fill + entries + _PER_STATE * size
    panels = padded(columns) // LANES if columns > 1 else 0
    return _ITERATIONS * (evaluation + (1 + _PANEL_COLUMNS * panels) * each)


def is_worth_keeping(program: Program, sizes: Sizes, columns: int) -> bool:
    """Whether a factorisation costs more than the iterations of a step."""
    return _COMPLEX * sizes.elimination > _iterations_cost(program, sizes, columns)


def radau_pays_from(program: Program, sizes: Sizes, columns: int, rtol: float) -> float:
    """The reach of a step from which radau is cheaper than exprb43; infinite if it never is."""
    size, panels = len(program.values), padded(columns) // LANES
    product = panels * (len(program.by_state.slots) + 4 * size)
    own = _COMPLEX * sizes.elimination + _iterations_cost(program, sizes, columns)
    own *= rtol ** (1 / 8)
    own -= 3 * (len(program.code) + product)
    dense = _DENSE_EXPONENTIAL * size**2 * (size / LANES + panels)
    inverted = 2 * sizes.elimination + _SHIFTED_SOLVES * panels * (sizes.fill + 6 * size)
    if own > min(dense, inverted):
        return math.inf
    return (max(own, 0.0) / (_PRODUCTS_PER_ROOT * product)) ** 2
