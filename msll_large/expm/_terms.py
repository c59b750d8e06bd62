"""What a backend is asked for: several combinations of phi functions of one panel.

With phi_0(z) = exp(z) and phi_(k+1)(z) = (phi_k(z) - 1/k!) / z, a table of terms stands for

    out[output] = scale * sum of weight * phi_order(fraction * h * J) @ panel.

One Krylov space, or one dense exponential, serves the whole table. The lead column, which
carries the state in the integrators, may have a weight of its own. Terms are sorted by fraction.
"""

import math
from typing import Any

import numpy as np

from msll_large._native.jit import inlined
from msll_large._native.lanes import filled, store, with_lane
from msll_large._typing import Array

MAX_ORDER = 6
MAX_OUTPUTS = 5
MAX_TERMS = 8
_HUGE_SCALE = 1e20
INVERSE_FACTORIAL = np.array([1 / math.factorial(k) for k in range(64)])

TERM = np.dtype(
    [("output", "i8"), ("fraction", "f8"), ("order", "i8"), ("lead_weight", "f8"), ("weight", "f8")]
)
Terms = Any  # a structured array of TERM
Row = Any  # one row of a panel: eight lanes, or a single number


def term_table(*terms: tuple[int, float, int, float, float]) -> Terms:
    return np.array(sorted(terms, key=lambda term: term[1]), TERM)


@inlined
def weight_of(term: Any, like: Array, lead: bool) -> Row:
    weights = filled(like, term.weight)
    return with_lane(weights, 0, term.lead_weight) if lead else weights


@inlined
def source_unit(scale: float) -> float:
    """The part of `scale` that multiplies the source at once, and not the result.

    The source is a rate and the scale a time. Where times are huge, rates are so small that
    their squares, and their products with J, would underflow to zero.
    """
    return 1.0 if scale < _HUGE_SCALE else scale


@inlined
def output_count(terms: Terms) -> int:
    count = 0
    for term in terms:
        count = max(count, term.output + 1)
    return count


@inlined
def highest_order(terms: Terms) -> int:
    order = 0
    for term in terms:
        order = max(order, term.order)
    return order


@inlined
def clear(panels: Array, first: int, count: int) -> None:
    for row in range(first, first + count):
        store(panels, row, 0.0)
