"""Exponential time differencing of order 4 (Krogstad 2005), for a fixed linear part L.

It works on the coefficients of L's eigenvectors, where each phi function is a number for each
mode. With z = h L, and the remainders D_i = R(U_i) - F - L (U_i - Z):

    U2 = Z + h/2 phi_1(z/2) F
    U3 = U2 + h phi_2(z/2) D2
    U4 = Z + h phi_1 F + 2 h phi_2 D3
    Z+ = Z + h phi_1 F + h (2 phi_2 - 4 phi_3) (D2 + D3) + h (4 phi_3 - phi_2) D4

The error has two parts. That of the stages shows when D5, at Z+, replaces D4. That of the
quadrature shows in a third divided difference, which reaches back to the previous step's middle.
"""

import cmath
from typing import Any, NamedTuple

import numpy as np

from msll_large._native.boxes import BoxKind
from msll_large._native.callback import address_of, call
from msll_large._native.jit import deferred, inlined, subroutine
from msll_large._native.lanes import LANES, aligned_zeros, filled, load, part_of, store
from msll_large._native.runs import add_scaled, copy, set_zero
from msll_large._typing import Array
from msll_large.integrate._stepper import ERROR, NEXT, RATE, F, Stepper, Z, block, rate

# The weights of each mode, times h.
_HALF_1, _HALF_2, _WHOLE_1, _TO_FOURTH, _OF_MIDDLE, _OF_LAST, _OF_CUBIC, _EIGENVALUE = range(8)
# Blocks of coefficients. _EARLIER is the remainder at the last step's middle, less that at its end.
_F, _INCREMENT, _D2, _D3, _D4, _D5, _EARLIER, _PENDING, _RATE = range(9)
_block = part_of(9)
# Entries of Modes.state: the step that the weights are for, the latest trial's length and end, and
# the length of the step that _EARLIER is from.
_WEIGHED, _TRIAL, _TRIAL_END, _PREVIOUS = range(4)

_SERIES_REACH, _SERIES_TERMS = 0.5, 12
_BEYOND_SIMPSON = 1 / 60  # the cubic's weight vanishes at z = 0, where the next term takes over
_SAME_STEP = 1e-12


class Modes(NamedTuple):
    eigenvalues: Any  # (fields, modes)
    to_states: Any  # (modes, fields, fields): the eigenvectors
    from_states: Any
    transform: int  # a callback (whether inverse, a panel's address, 0), from or to `raw`
    raw: Array
    weights: Any  # (fields * modes, 8)
    work: Array
    state: Array


def new_modes(fields: int, modes: int, panels: int, transform: int) -> Modes:
    rows = 2 * fields * modes
    to_states, from_states = np.zeros((2, modes, fields, fields), complex)
    return Modes(
        np.zeros((fields, modes), complex), to_states, from_states, transform,
        aligned_zeros(rows, LANES), np.zeros((fields * modes, _EIGENVALUE + 1), complex),
        aligned_zeros((_RATE + 1) * panels * rows, LANES), np.zeros(_PREVIOUS + 1),
    )  # fmt: skip


BOXES = BoxKind(new_modes(2, 2, 1, 0))
_open = BOXES.open


@inlined
def _phi_functions(z: complex) -> tuple[complex, complex, complex, complex, complex]:
    """Of the orders 0 to 4."""
    if z.real * z.real + z.imag * z.imag > _SERIES_REACH**2:
        inverse, zeroth = z.conjugate() * (1.0 / (z.real * z.real + z.imag * z.imag)), cmath.exp(z)
        first = (zeroth - 1.0) * inverse
        second = (first - 1.0) * inverse
        third = (second - 0.5) * inverse
        return zeroth, first, second, third, (third - 1 / 6) * inverse
    fourth = 1.0 + 0.0j
    for k in range(4 + _SERIES_TERMS, 4, -1):
        fourth = 1.0 + fourth * z * (1.0 / k)
    fourth *= 1 / 24
    third = 1 / 6 + z * fourth
    second = 0.5 + z * third
    first = 1.0 + z * second
    return 1.0 + z * first, first, second, third, fourth


@subroutine
def _weigh(modes: Modes, h: float) -> None:
    for k, eigenvalue in enumerate(modes.eigenvalues.flat):
        e, half_1, half_2, half_3, half_4 = _phi_functions(0.5 * h * eigenvalue)
        # The doubling formulas of Skaflestad and Wright (2009).
        first = 0.5 * (e + 1.0) * half_1
        second = 0.25 * ((e + 1.0) * half_2 + half_1)
        third = 0.125 * ((e + 1.0) * half_3 + half_2 + 0.5 * half_1)
        fourth = 0.0625 * ((e + 1.0) * half_4 + half_3 + 0.5 * half_2 + half_1 * (1 / 6))
        weights = modes.weights[k]
        weights[_HALF_1], weights[_HALF_2] = 0.5 * h * half_1, h * half_2
        weights[_WHOLE_1], weights[_TO_FOURTH] = h * first, 2.0 * h * second
        weights[_OF_MIDDLE] = h * (2.0 * second - 4.0 * third)
        weights[_OF_LAST] = h * (4.0 * third - second)
        weights[_OF_CUBIC] = h * (6.0 * fourth - 3.0 * third + (0.5 + _BEYOND_SIMPSON) * second)
        weights[_EIGENVALUE] = -eigenvalue
    modes.state[_WEIGHED] = h


@inlined
def _times(weight: complex, source: Array, row: int) -> tuple[Any, Any]:
    real, imaginary = load(source, row), load(source, row + 1)
    return (
        weight.real * real - weight.imag * imaginary,
        weight.real * imaginary + weight.imag * real,
    )


@subroutine
def _add_weighted(modes: Modes, target: int, weight: int, source: int) -> None:
    out, given, weights = _block(modes.work, target), _block(modes.work, source), modes.weights
    for first in range(0, len(out), len(modes.raw)):
        for k in range(len(weights)):
            row = first + 2 * k
            real, imaginary = _times(weights[k, weight], given, row)
            store(out, row, load(out, row) + real)
            store(out, row + 1, load(out, row + 1) + imaginary)


@subroutine
def _mix(matrices: Any, source: Array, target: Array) -> None:
    """Each mode's fields times its matrix."""
    count, fields, _ = matrices.shape
    for i in range(fields):
        for k in range(count):
            real = imaginary = filled(source, 0.0)
            for j in range(fields):
                a, b = _times(matrices[k, i, j], source, 2 * (j * count + k))
                real += a
                imaginary += b
            store(target, 2 * (i * count + k), real)
            store(target, 2 * (i * count + k) + 1, imaginary)


@subroutine
def _transform(modes: Modes, stepper: Stepper, states: int, own: int, inverse: bool) -> bool:
    """Between a block of the stepper's and one of our own."""
    for panel in range(stepper.panels):
        coefficients = _block(modes.work, own)[panel * len(modes.raw) :]
        if inverse:
            _mix(modes.to_states, coefficients, modes.raw)
        address = address_of(block(stepper.work, states)[panel * stepper.size :])
        if call(modes.transform, int(inverse), address, 0):
            return False
        if not inverse:
            _mix(modes.from_states, modes.raw, coefficients)
    return True


@subroutine
def _stage(modes: Modes, stepper: Stepper, offset: float, out: int) -> bool:
    """Put Z + _INCREMENT in NEXT, its rate in RATE and _RATE, and its remainder in `out`."""
    point, work = block(stepper.work, NEXT), modes.work
    if not _transform(modes, stepper, NEXT, _INCREMENT, True):
        return False
    add_scaled(point, point, 1.0, block(stepper.work, Z))
    if not rate(stepper, offset, point, block(stepper.work, RATE)):
        return False
    if not _transform(modes, stepper, RATE, _RATE, False):
        return False
    add_scaled(_block(work, out), _block(work, _RATE), -1.0, _block(work, _F))
    _add_weighted(modes, out, _EIGENVALUE, _INCREMENT)
    return True


@inlined
def _start(modes: Modes, stepper: Stepper, h: float, is_retry: bool) -> bool:
    state, work = modes.state, modes.work
    if abs(state[_WEIGHED] - h) > _SAME_STEP * h:
        _weigh(modes, h)
    goes_on = stepper.clock.continues and not is_retry
    goes_on &= abs(stepper.clock.time - state[_TRIAL_END]) < 0.5 * state[_TRIAL]
    if goes_on:
        copy(_block(work, _F), _block(work, _RATE))
        copy(_block(work, _EARLIER), _block(work, _PENDING))
    if not is_retry:
        state[_PREVIOUS] = state[_TRIAL] if goes_on else 0.0
    state[_TRIAL], state[_TRIAL_END] = h, stepper.clock.time + h
    return goes_on or _transform(modes, stepper, F, _F, False)


@inlined
def _estimate_error(modes: Modes, h: float) -> None:
    """Into _INCREMENT. _D3 must hold the sum of the two middle remainders."""
    work = modes.work
    middles, last, end = _block(work, _D3), _block(work, _D4), _block(work, _D5)
    cubic, earlier = _block(work, _D2), _block(work, _EARLIER)
    back = 0.5 * modes.state[_PREVIOUS] / h
    for row in range(len(end)):
        middle = 0.5 * load(middles, row)
        ahead = 2.0 * load(end, row) - 4.0 * middle  # the second difference on 0, 1/2 and 1
        if back:
            behind = (2.0 * middle + load(earlier, row) / back) / (0.5 + back)
            ahead = (ahead - behind) / (1.0 + back)
        store(cubic, row, ahead)
        store(_block(work, _PENDING), row, middle - load(end, row))
        store(last, row, load(end, row) - load(last, row))
    set_zero(_block(work, _INCREMENT))
    _add_weighted(modes, _INCREMENT, _OF_LAST, _D4)
    _add_weighted(modes, _INCREMENT, _OF_CUBIC, _D2)


@deferred(bool, "exponential time differencing")
def step(stepper: Stepper, h: float, is_retry: bool) -> bool:
    """From Z and F to NEXT and ERROR, and the state's middle to `Stepper.middle`."""
    modes = _open(stepper.modes)
    increment, middles = _block(modes.work, _INCREMENT), _block(modes.work, _D3)
    if not _start(modes, stepper, h, is_retry):
        return False
    set_zero(increment)
    _add_weighted(modes, _INCREMENT, _HALF_1, _F)
    if not _stage(modes, stepper, 0.5 * h, _D2):
        return False
    _add_weighted(modes, _INCREMENT, _HALF_2, _D2)
    for i in range(len(stepper.middle)):
        stepper.middle[i] = 0.5 * block(stepper.work, NEXT)[i, 0]
    if not _stage(modes, stepper, 0.5 * h, _D3):
        return False
    for i in range(len(stepper.middle)):  # the leading errors of U2 and U3 are opposite
        stepper.middle[i] += 0.5 * block(stepper.work, NEXT)[i, 0]
    set_zero(increment)
    _add_weighted(modes, _INCREMENT, _WHOLE_1, _F)
    _add_weighted(modes, _INCREMENT, _TO_FOURTH, _D3)
    if not _stage(modes, stepper, h, _D4):
        return False
    add_scaled(middles, middles, 1.0, _block(modes.work, _D2))
    set_zero(increment)
    _add_weighted(modes, _INCREMENT, _WHOLE_1, _F)
    _add_weighted(modes, _INCREMENT, _OF_MIDDLE, _D3)
    _add_weighted(modes, _INCREMENT, _OF_LAST, _D4)
    if not _stage(modes, stepper, h, _D5):
        return False
    _estimate_error(modes, h)
    return _transform(modes, stepper, ERROR, _INCREMENT, True)
