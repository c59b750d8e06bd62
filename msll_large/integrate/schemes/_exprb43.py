"""The coefficients of exprb43 (Hochbruck, Ostermann and Schweitzer 2009), and its tables of terms.

With the remainders D1 at the step's middle and D2 at its end (see _stepper):

    U1 = Z + h/2 phi_1(hJ/2) F
    U2 = Z + h phi_1 F + h stage(hJ) D1
    Z+ = Z + h phi_1 F + h middle(hJ) D1 + h last(hJ) D2

The state's remainder starts as s^2, and is interpolated by s^2 and s^3: order 4. That of the
sensitivities starts as s, as J leaves out their coupling to the state, and is interpolated by s and
s^2: order 3. In both, the embedded solution drops the higher power.
"""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

from msll_large.expm._terms import Terms, term_table

Combination = Mapping[int, float]  # {k: the weight of phi_k}


class Coefficients(NamedTuple):
    stage: Combination
    middle: Combination
    last: Combination
    embedded_middle: Combination
    embedded_last: Combination


STATE = Coefficients({1: 1}, {3: 16, 4: -48}, {3: -2, 4: 12}, {3: 16}, {3: -2})
SENSITIVITY = Coefficients({2: 2}, {2: 4, 3: -8}, {2: -1, 3: 4}, {}, {2: 1})


def _terms(state: Sequence[Combination], sensitivity: Sequence[Combination]) -> Terms:
    """An output for each combination, over the whole step. Those of one order come together."""
    rows = [
        (output, 1.0, order, lead.get(order, 0), others.get(order, 0))
        for order in range(1, 5)
        for output, (lead, others) in enumerate(zip(state, sensitivity, strict=True))
    ]
    return term_table(*(row for row in rows if row[3] or row[4]))


def _less(whole: Combination, part: Combination) -> Combination:
    return {order: weight - part.get(order, 0) for order, weight in whole.items()}


def _of_direction(*outputs: Combination) -> Terms:
    return _terms(outputs, outputs)


_PHI_1 = {1: 1}

# For a block. Outputs: the embedded solution, the error estimate, and what goes into U2.
OF_MIDDLE = _terms(
    *(
        [c.embedded_middle, _less(c.middle, c.embedded_middle), c.stage]
        for c in (STATE, SENSITIVITY)
    )
)
OF_LAST = _terms(*([c.embedded_last, _less(c.last, c.embedded_last)] for c in (STATE, SENSITIVITY)))

# For one direction forwards, grouped by the vector that they act on.
TANGENT_OF_MIDDLE = _of_direction(SENSITIVITY.stage, SENSITIVITY.middle)
TANGENT_OF_LAST = _of_direction(SENSITIVITY.last)
# The same terms backwards, grouped by the vector that they go into: Z+, and U2.
ADJOINT_OF_END = _of_direction(_PHI_1, SENSITIVITY.middle, SENSITIVITY.last)
ADJOINT_OF_STAGE = _of_direction(_PHI_1, SENSITIVITY.stage)
