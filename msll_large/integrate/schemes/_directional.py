"""One step of a recorded linearisation, for a single direction: tangent, and adjoint.

A step knows the Jacobians J and B = f_p at its start (0), middle (1) and end (2). A stiff one is
exprb43's rule for sensitivities (see _exprb43), with

    F = J0 y + B0 p,   D1 = (J1 - J0) U1 + (B1 - B0) p,   D2 = (J2 - J0) U2 + (B2 - B0) p.

Where four terms of its series give exp(hJ), the step is *mild*, and Kutta's rule does as well
with a tenth of the products. Each adjoint step is the exact transpose of its tangent one, as a
least-squares iteration needs.
"""

import numpy as np

from msll_large._native.jit import subroutine
from msll_large._native.runs import add_scaled, copy, set_scaled, set_zero
from msll_large._typing import Array, Indices
from msll_large.expm import _action
from msll_large.expm._action import Action
from msll_large.expm._terms import Terms
from msll_large.integrate._jacobians import Jacobians, add_product, add_transposed
from msll_large.integrate.schemes import _exprb43, _rosenbrock

VECTORS = 7  # in `work`
_REMAINDER_SLACK = 100.0  # times the tolerance, since they are small corrections
# Kutta's four stages: where each is taken, its weight, and how far it reaches for the next.
_POINT = np.array([0, 1, 1, 2])
_WEIGHT = np.array([1, 2, 2, 1]) / 6
_REACH = np.array([0.5, 0.5, 1.0, 0.0])


@subroutine
def _add(target: Array, base: Array, scale: float, change: Array) -> None:
    add_scaled(target, base, scale, change)


@subroutine
def mild_tangent(
    J: Jacobians, B: Jacobians, points: Indices, h: float, y: Array, p: Array, work: Array
) -> None:
    n = len(y)
    start, stage = work[:n], work[n : 2 * n]
    rate, forcing = work[2 * n : 3 * n], work[3 * n : 4 * n]
    copy(start, y)
    for i in range(4):
        point = points[_POINT[i]]
        if i != 2:
            set_zero(forcing)
            add_product(B, point, 1.0, p, forcing)
        copy(rate, forcing)
        add_product(J, point, 1.0, stage if i else start, rate)
        _add(y, y, h * _WEIGHT[i], rate)
        if i < 3:
            _add(stage, start, h * _REACH[i], rate)


@subroutine
def mild_adjoint(
    J: Jacobians, B: Jacobians, points: Indices, h: float, y: Array, p: Array, work: Array
) -> None:
    n = len(y)
    end, on_stage = work[:n], work[n : 2 * n]
    on_rate, on_third = work[2 * n : 3 * n], work[3 * n : 4 * n]
    copy(end, y)
    for i in range(3, -1, -1):
        point, load = points[_POINT[i]], on_third if i == 2 else on_rate
        set_scaled(load, h * _WEIGHT[i], end)
        if i < 3:
            _add(load, load, h * _REACH[i], on_stage)
        set_zero(on_stage)
        add_transposed(J, point, 1.0, load, on_stage)
        _add(y, y, 1.0, on_stage)
        if i == 1:
            _add(load, load, 1.0, on_third)
        if i != 2:
            add_transposed(B, point, 1.0, load, p)


@subroutine
def _phi(
    action: Action, h: float, source: Array, terms: Terms, tolerance: float, out: Array
) -> bool:
    """h times the terms; their outputs fill `out` one after the other."""
    return _action.apply(action, source, terms, False, h, tolerance, out, len(source))


@subroutine
def stiff_tangent(
    action: Action,
    J: Jacobians,
    B: Jacobians,
    points: Indices,
    h: float,
    tolerance: float,
    y: Array,
    p: Array,
    work: Array,
) -> bool:
    """`action` is prepared for J0. False if it failed."""
    n = len(y)
    linear, stage, to_last = work[:n], work[n : 2 * n], work[2 * n : 3 * n]
    from_middle, from_last = work[3 * n : 4 * n], work[4 * n : 5 * n]
    rate, forcing = work[5 * n : 6 * n], work[6 * n :]
    set_zero(forcing)
    add_product(B, points[0], 1.0, p, forcing)
    copy(rate, forcing)
    add_product(J, points[0], 1.0, y, rate)
    sound = _phi(action, h, rate, _rosenbrock.WHOLE_AND_HALF, tolerance, linear)
    for last in range(2):
        if last:
            _add(stage, linear, 1.0, to_last)
        _add(stage, y, 1.0, stage)
        set_scaled(rate, -1.0, forcing)
        add_product(J, points[1 + last], 1.0, stage, rate)
        add_product(J, points[0], -1.0, stage, rate)
        add_product(B, points[1 + last], 1.0, p, rate)
        sound &= _phi(
            action,
            h,
            rate,
            _exprb43.TANGENT_OF_LAST if last else _exprb43.TANGENT_OF_MIDDLE,
            _REMAINDER_SLACK * tolerance,
            from_last if last else to_last,
        )
    for change in linear, from_middle, from_last:
        _add(y, y, 1.0, change)
    return sound


@subroutine
def stiff_adjoint(
    action: Action,
    J: Jacobians,
    B: Jacobians,
    points: Indices,
    h: float,
    tolerance: float,
    y: Array,
    p: Array,
    work: Array,
) -> bool:
    """`action` is prepared for the transpose of J0.

    The loads are the adjoints of F, D1 and D2; each in turn loads a stage, y and p.
    """
    n = len(y)
    on_rate, on_middle, on_last = work[:n], work[n : 2 * n], work[2 * n : 3 * n]
    to_rate, to_middle = work[3 * n : 4 * n], work[4 * n : 5 * n]
    on_stage, on_forcing = work[5 * n : 6 * n], work[6 * n :]
    sound = _phi(action, h, y, _exprb43.ADJOINT_OF_END, tolerance, on_rate)
    for last in range(1, -1, -1):
        load = on_last if last else on_middle
        set_zero(on_stage)
        add_transposed(J, points[1 + last], 1.0, load, on_stage)
        add_transposed(J, points[0], -1.0, load, on_stage)
        add_transposed(B, points[1 + last], 1.0, load, p)
        _add(y, y, 1.0, on_stage)
        sound &= _phi(
            action,
            h,
            on_stage,
            _exprb43.ADJOINT_OF_STAGE if last else _rosenbrock.HALF,
            _REMAINDER_SLACK * tolerance,
            to_rate,
        )
        _add(on_rate, on_rate, 1.0, to_rate)
        if last:
            _add(on_middle, on_middle, 1.0, to_middle)
    _add(on_forcing, on_rate, -1.0, on_middle)
    _add(on_forcing, on_forcing, -1.0, on_last)
    add_transposed(J, points[0], 1.0, on_rate, y)
    add_transposed(B, points[0], 1.0, on_forcing, p)
    return sound
