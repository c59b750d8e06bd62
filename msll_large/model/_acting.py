"""Which parameters can act on a function, once some of the others are known."""

import numpy as np

from msll_large._native.jit import kernel
from msll_large._typing import Array, Indices, Mask
from msll_large.model import _opcodes as op
from msll_large.model._program import Program, apply_rare


@kernel
def _fold(code: Indices, slots: Array) -> None:
    """Evaluate with NaN for what is not known. Zero times that is zero."""
    for k in range(len(code)):
        operation, a, b, c = code[k, 0], slots[code[k, 1]], slots[code[k, 2]], slots[code[k, 3]]
        result = np.nan
        if operation <= op.CHAIN:
            result = c if a == 0.0 or b == 0.0 else a * b + c
        elif operation == op.SELECT and (a == a or b == c):
            result = b if a != 0.0 else c
        elif operation == op.DIVIDE and a == 0.0:
            result = 0.0
        elif operation < op.LOOKUP and a == a and b == b and c == c:
            result = apply_rare(operation, a, b, c)
        slots[len(slots) - len(code) + k] = result


def _folded(program: Program, states: int, p: Array) -> Array:
    slots = program.slots.copy()
    slots[: 1 + states], slots[1 + states :][: len(p)] = np.nan, p
    _fold(program.code, slots)
    return slots


def may_drift(program: Program, states: int, p: Array) -> bool:
    """Whether it can depend on t, but for its breakpoints. `p` is as for `acting_parameters`."""
    if program.callback or not len(program.drift):
        return len(program.drift) > 0
    return bool((_folded(program, states, p)[program.drift] != 0.0).any())


def acting_parameters(program: Program, states: int, p: Array, outputs: Mask | None = None) -> Mask:
    """On those outputs, by default all. `p` has NaN for the entries that may take any value."""
    if program.callback:
        return np.ones(len(p), bool)
    pattern = program.by_parameter
    acts = _folded(program, states, p)[pattern.slots] != 0.0
    if outputs is not None:
        acts &= outputs.repeat(np.diff(pattern.indptr))
    return np.bincount(pattern.indices[acts], minlength=len(p)) > 0
