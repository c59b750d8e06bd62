"""A trajectory's linearisation, recorded once and then applied forwards and transposed.

Each step is exprb43's rule for sensitivities (see _schemes) on the Jacobians J and B = f_p at
its start (0), middle (1) and end (2), for a single direction:

    F = J0 y + B0 p                     D1 = (J1 - J0) U1 + (B1 - B0) p
    U1 = y + h/2 phi_1(hJ0/2) F         D2 = (J2 - J0) U2 + (B2 - B0) p
    U2 = y + h phi_1 F + 2h phi_2 D1    y+ = y + h phi_1 F + h (4 phi_2 - 8 phi_3) D1
                                                           + h (4 phi_3 - phi_2) D2

`backward` is the exact transpose of `forward`, as a least-squares iteration needs.
"""

from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from msll_large._native.jit import inlined, kernel, subroutine, with_fixed_types
from msll_large._typing import Array, Indices
from msll_large.expm import _action
from msll_large.expm._action import Action
from msll_large.expm._matrix import Matrix, csr_matrix, row_product
from msll_large.expm._terms import Terms, term_table
from msll_large.expm._workspace import Workspace
from msll_large.model._function import Function
from msll_large.model._program import Pattern

_TOLERANCE = 1e-6
_REMAINDER_TOLERANCE = 1e-4  # they are small corrections
_LINEAR = term_table((0, 1.0, 1, 1, 1), (1, 0.5, 1, 0.5, 0.5))
_MIDDLE = term_table((0, 1.0, 2, 2, 2), (1, 1.0, 2, 4, 4), (1, 1.0, 3, -8, -8))
_LAST = term_table((0, 1.0, 2, -1, -1), (0, 1.0, 3, 4, 4))
# The same terms, grouped by the vector that they go into.
_FROM_END = term_table(
    (0, 1.0, 1, 1, 1),
    (1, 1.0, 2, 4, 4),
    (2, 1.0, 2, -1, -1),
    (1, 1.0, 3, -8, -8),
    (2, 1.0, 3, 4, 4),
)
_FROM_LAST = term_table((0, 1.0, 1, 1, 1), (1, 1.0, 2, 2, 2))
_FROM_MIDDLE = term_table((0, 0.5, 1, 0.5, 0.5))
_VECTORS = 8


Patterns = tuple[Pattern, Pattern]  # by the states, and by p


class Frames(NamedTuple):
    """The Jacobians' values at each recorded point, and the three points of each step."""

    by_state: Array
    by_parameter: Array
    points: Indices
    lengths: Array


@inlined
def _prepare(action: Action, values: Array, order: Indices, h: float) -> int:
    for entry in range(np.uint64(len(values))):
        action.matrix.values[entry] = values[order[entry]]
    _action.measure(action, h)
    return _action.prepare(action, h, 3)


@subroutine
def _gather(pattern: Pattern, values: Array, sign: float, source: Array, out: Array) -> None:
    matrix = Matrix(pattern.indptr, pattern.indices, values, pattern.indptr[:0], 0)
    for row in range(len(out)):
        out[row] += sign * row_product(matrix, row, source, 0)


@subroutine
def _scatter(pattern: Pattern, values: Array, sign: float, source: Array, out: Array) -> None:
    for row in range(np.uint64(len(source))):
        weight = sign * source[row]
        for entry in range(pattern.indptr[row], pattern.indptr[row + np.uint64(1)]):
            out[pattern.indices[entry]] += weight * values[entry]


@inlined
def _set(target: Array, first: Array, weight: float, second: Array) -> None:
    for i in range(np.uint64(len(target))):
        target[i] = first[i] + weight * second[i]


@inlined
def _phi(action: Action, h: float, source: Array, terms: Terms, main: bool, out: Array) -> bool:
    """h times the terms; their outputs fill `out` one after the other."""
    tolerance = _TOLERANCE if main else _REMAINDER_TOLERANCE
    return _action.apply(action, source, terms, False, h, tolerance, out, len(source))


@subroutine
def _forward_step(
    action: Action, patterns: Patterns, frames: Frames, step: int, y: Array, p: Array, work: Array
) -> bool:
    n, h, start = len(y), frames.lengths[step], frames.points[step, 0]
    linear, stage, to_last = work[:n], work[n : 2 * n], work[2 * n : 3 * n]
    from_middle, from_last = work[3 * n : 4 * n], work[4 * n : 5 * n]
    rate, forcing, zero = work[5 * n : 6 * n], work[6 * n : 7 * n], work[7 * n :]
    _set(forcing, zero, 0.0, zero)
    _gather(patterns[1], frames.by_parameter[start], 1.0, p, forcing)
    _set(rate, forcing, 0.0, zero)
    _gather(patterns[0], frames.by_state[start], 1.0, y, rate)
    sound = _phi(action, h, rate, _LINEAR, True, linear)
    for last in range(2):
        point = frames.points[step, 1 + last]
        if last:
            _set(stage, linear, 1.0, to_last)
        _set(stage, y, 1.0, stage)
        _set(rate, zero, -1.0, forcing)
        _gather(patterns[0], frames.by_state[point], 1.0, stage, rate)
        _gather(patterns[0], frames.by_state[start], -1.0, stage, rate)
        _gather(patterns[1], frames.by_parameter[point], 1.0, p, rate)
        sound &= _phi(
            action, h, rate, _LAST if last else _MIDDLE, False, from_last if last else to_last
        )
    for i in range(n):
        y[i] += linear[i] + from_middle[i] + from_last[i]
    return sound


@subroutine
def _backward_step(
    action: Action, patterns: Patterns, frames: Frames, step: int, y: Array, p: Array, work: Array
) -> bool:
    """The loads are the adjoints of F, D1 and D2; each in turn loads a stage, y and p."""
    n, h, start = len(y), frames.lengths[step], frames.points[step, 0]
    on_rate, on_middle, on_last = work[:n], work[n : 2 * n], work[2 * n : 3 * n]
    to_rate, to_middle = work[3 * n : 4 * n], work[4 * n : 5 * n]
    on_stage, on_forcing, zero = work[5 * n : 6 * n], work[6 * n : 7 * n], work[7 * n :]
    sound = _phi(action, h, y, _FROM_END, True, on_rate)
    for last in range(1, -1, -1):
        point, load = frames.points[step, 1 + last], on_last if last else on_middle
        _set(on_stage, zero, 0.0, zero)
        _scatter(patterns[0], frames.by_state[point], 1.0, load, on_stage)
        _scatter(patterns[0], frames.by_state[start], -1.0, load, on_stage)
        _scatter(patterns[1], frames.by_parameter[point], 1.0, load, p)
        _set(y, y, 1.0, on_stage)
        sound &= _phi(action, h, on_stage, _FROM_LAST if last else _FROM_MIDDLE, False, to_rate)
        _set(on_rate, on_rate, 1.0, to_rate)
        if last:
            _set(on_middle, on_middle, 1.0, to_middle)
    _set(on_forcing, on_rate, -1.0, on_middle)
    _set(on_forcing, on_forcing, -1.0, on_last)
    _scatter(patterns[0], frames.by_state[start], 1.0, on_rate, y)
    _scatter(patterns[1], frames.by_parameter[start], 1.0, on_forcing, p)
    return sound


@with_fixed_types
@kernel
def _travel(
    action: Action,
    order: Indices,
    patterns: Patterns,
    frames: Frames,
    first: int,
    last: int,
    transposed: bool,
    y: Array,
    p: Array,
    work: Array,
) -> int:
    """Carry y over the steps from `first` up to `last`, or its adjoint back, adding to p."""
    for turn in range(last - first):
        step = last - 1 - turn if transposed else first + turn
        status = _prepare(
            action, frames.by_state[frames.points[step, 0]], order, frames.lengths[step]
        )
        if status != _action.READY:
            return status
        if transposed:
            sound = _backward_step(action, patterns, frames, step, y, p, work)
        else:
            sound = _forward_step(action, patterns, frames, step, y, p, work)
        if not sound:
            return _action.TOO_LONG
    return _action.READY


class LinearFlow:
    """Applies recorded frames of one function. For one thread at a time."""

    def __init__(self, dynamics: Function, backend: Any) -> None:
        program, size = dynamics.program, dynamics.states
        if program.product:
            raise ValueError(
                "solver='matrix_free' needs the transposed Jacobian, so rhs must be traceable or "
                f"have a sparse Jacobian: {dynamics.statistics()['derivatives_reason']}"
            )
        self.program, pattern = program, program.by_state
        entries = np.arange(1, len(pattern.indices) + 1)
        numbered = sp.csr_array(
            (entries, pattern.indices.astype(int), pattern.indptr.astype(int)), (size, size)
        )
        self._spaces, self._orders = [], []
        for each in numbered, numbered.T.tocsr():
            self._spaces.append(Workspace(backend, csr_matrix(each.indptr, each.indices), None))
            self._orders.append((each.data - 1).astype(np.uint32))
        self._work = np.zeros(_VECTORS * size)

    @property
    def products(self) -> int:
        return sum(int(space.action.counts[_action.PRODUCTS]) for space in self._spaces)

    def travel(
        self, frames: Frames, first: int, last: int, transposed: bool, y: Array, p: Array
    ) -> None:
        """Overwrites y; if `transposed`, adds to p."""
        space, patterns = (
            self._spaces[transposed],
            (self.program.by_state, self.program.by_parameter),
        )
        for _ in range(3):
            may_restart = (
                not len(space.action.factor.order)
                and space.action.state[_action.BREAK_EVEN] < np.inf
            )
            saved = (y.copy(), p.copy()) if may_restart else (y, p)
            status = _travel(
                space.action,
                self._orders[transposed],
                patterns,
                frames,
                first,
                last,
                transposed,
                y,
                p,
                self._work,
            )
            if status != _action.WANTS_FACTOR:
                break
            space.consider_factor()
            y[:], p[:] = saved
        if status != _action.READY:
            raise np.linalg.LinAlgError("the backend failed on the linearised trajectory")
