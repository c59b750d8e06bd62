"""Which operation of a traced function has left its domain."""

import numpy as np

from msll_large._typing import Array
from msll_large.model import _opcodes as op
from msll_large.model._function import Function

_NAMES = {op.SQRT: "sqrt", op.POWER: "a fractional power", op.LOG: "log", op.LOG1P: "log1p"}
_AHEAD = np.geomspace(1e-14, 1e-4, 6)  # of the time span


def complaint(operation: int) -> str:
    least = "0" if operation in (op.SQRT, op.POWER) else "a small number"
    return (
        f"the argument of {_NAMES[operation]} in rhs leaves its domain. If it is to stop at the "
        f"edge, write np.maximum(..., {least}) around it; else bound the parameters"
    )


def trouble_ahead(function: Function, t: float, x: Array, p: Array, span: float) -> str | None:
    """In words, what fails at this point or just after it on the trajectory, if anything does."""
    if function.calls_user_code:
        return None
    rates, program = np.nan_to_num(function.values(t, x, p)), function.program
    for ahead in 0.0, *(span * _AHEAD):
        slots = function.slots_at(t + ahead, x + ahead * rates, p)
        if np.isfinite(slots[program.values]).all():
            continue
        operations, arguments = program.code[:, 0], slots[program.code[:, 1]]
        fails = ~np.isfinite(slots[len(slots) - len(operations) :]) & (arguments <= 0)
        found = operations[fails & np.isin(operations, list(_NAMES))]
        return complaint(int(found[0])) if len(found) else None
    return None
