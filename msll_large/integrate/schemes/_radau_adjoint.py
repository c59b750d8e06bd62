"""The transpose of the derivative of one step of _radau.

With D = A^-1, the stages' own Jacobians J_i and B_i, and the load y on the step's end,

    (D' / h M' - diag J_i') V = (0, ..., 0, y).

The load on the step's start is then M' (D 1 / h) . V, and that on p is the sum of B_i' V_i. The
stages are found again from the start, so only that has to be stored.
"""

import numpy as np

from msll_large._native.jit import inlined, kernel, with_fixed_types
from msll_large._native.lanes import filled, largest, load, store
from msll_large._native.pairs import complex_product, conjugate
from msll_large._native.runs import per_column, set_zero
from msll_large._native.squares import transformed
from msll_large._typing import Array, Indices
from msll_large.integrate._norm import set_weights
from msll_large.integrate._stepper import Stepper, Z, block, model_time
from msll_large.integrate.schemes._pencil import Structure, solve_transposed
from msll_large.integrate.schemes._radau import (
    BOXES,
    Collocation,
    evaluate_stages,
    refresh,
    solve_state,
)
from msll_large.integrate.schemes._radau_tableau import FROM_STAGES, NODES, SHIFTS, SLOPE, TO_STAGES
from msll_large.model._program import DERIVATIVES, Pattern, evaluate

_MAX_ITERATIONS = 60
_CONVERGED = 1e-3  # of the sensitivities' tolerance
_open = BOXES.open


@inlined
def _add_transposed(pattern: Pattern, slots: Array, source: Array, target: Array) -> None:
    for row in range(len(source)):
        for entry in range(pattern.indptr[row], pattern.indptr[row + 1]):
            at = pattern.indices[entry]
            store(
                target, at, load(target, at) + load(slots, pattern.slots[entry]) * load(source, row)
            )


@inlined
def _mass_transposed(structure: Structure, source: Array, target: Array) -> None:
    set_zero(target)
    for row in range(len(source)):
        for entry in range(structure.mass_indptr[row], structure.mass_indptr[row + 1]):
            at, weight = structure.mass_indices[entry], load(structure.mass_values, entry)
            store(target, at, load(target, at) + weight * load(source, row))


@inlined
def _solve(own: Collocation, stepper: Stepper, table: Array, h: float, y: Array) -> bool:
    """V into the state's increments. W is held conjugated, so that plain transposes serve."""
    w, multipliers = own.state.w, own.state.increments
    residual, inertia = own.state.residual, own.state.given
    set_zero(w)
    set_zero(multipliers)
    for _ in range(_MAX_ITERATIONS):
        for i in range(len(y)):
            store(residual, i, y[i] * load(table, NODES))
        _add_transposed(own.model.by_state, own.model.slots, multipliers, residual)
        _mass_transposed(own.pencil.structure, w, inertia)
        for i in range(len(y)):
            forces = conjugate(transformed(table, FROM_STAGES, load(residual, i)))
            store(residual, i, forces - complex_product(load(table, SHIFTS) / h, load(inertia, i)))
        solve_transposed(own.pencil, residual)
        changes = sizes = filled(w, 0.0)
        for i in range(len(y)):
            store(w, i, load(w, i) + load(residual, i))
            change = transformed(table, TO_STAGES, conjugate(load(residual, i)))
            store(multipliers, i, load(multipliers, i) + change)
            unit = 1.0 / load(stepper.norm.sensitivity_weights, i) ** 2
            changes += unit * change * change
            sizes += unit * load(multipliers, i) * load(multipliers, i)
        if largest(changes) <= (
            _CONVERGED * stepper.norm.tolerances.sensitivity_rtol
        ) ** 2 * largest(sizes):
            return True
    return False


@with_fixed_types
@kernel
def pull_step(
    stepper: Stepper, table: Array, meter: Indices, h: float, y: Array, on_p: Array
) -> bool:
    """From Z at the clock's time. Carries y back, and adds to `on_p`, which has a row of lanes for
    each parameter. False if an iteration failed.
    """
    own, program, start = _open(stepper.clock.collocation), stepper.program, block(stepper.work, Z)
    if not evaluate(program, model_time(stepper.clock, 0.0), start, stepper.size, DERIVATIVES):
        return False
    for entry, slot in enumerate(program.by_state.slots):
        own.jacobian[entry] = program.slots[slot]
    set_weights(stepper.norm, start, start, True, 1.0)
    refresh(own, stepper, h, False, meter)
    if solve_state(own, stepper, h) == np.inf or not evaluate_stages(own, stepper, h, True):
        return False
    refresh(own, stepper, h, True, meter)
    if not _solve(own, stepper, table, h, y):
        return False
    multipliers, loads = own.state.increments, own.state.given
    _add_transposed(own.model.by_parameter, own.model.slots, multipliers, on_p)
    _mass_transposed(own.pencil.structure, multipliers, loads)
    for i in range(len(y)):
        y[i] = per_column(y, load(loads, i) * load(table, SLOPE)) / h
    return True
