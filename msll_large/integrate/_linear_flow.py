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
from msll_large.expm._matrix import Matrix, row_product
from msll_large.expm._terms import term_table
from msll_large.expm._workspace import Workspace
from msll_large.model._function import Function
from msll_large.model._program import Pattern

_TOLERANCE = 1e-7
_FORWARD = (
    term_table((0, 1.0, 1, 1, 1), (1, 0.5, 1, 0.5, 0.5)),
    term_table((0, 1.0, 2, 2, 2), (1, 1.0, 2, 4, 4), (1, 1.0, 3, -8, -8)),
    term_table((0, 1.0, 2, -1, -1), (0, 1.0, 3, 4, 4)),
)
_BACKWARD = (
    term_table(
        (0, 1.0, 1, 1, 1),
        (1, 1.0, 2, 4, 4),
        (2, 1.0, 2, -1, -1),
        (1, 1.0, 3, -8, -8),
        (2, 1.0, 3, 4, 4),
    ),
    term_table((0, 1.0, 1, 1, 1), (1, 1.0, 2, 2, 2)),
    term_table((0, 0.5, 1, 0.5, 0.5)),
)
_VECTORS = 8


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
    matrix = Matrix(pattern.indptr, pattern.indices, values, 0)
    for row in range(np.uint64(len(out))):
        out[row] += sign * row_product(matrix, np.int64(row), source, 0)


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


@with_fixed_types
@kernel
def _travel(
    action: Action,
    order: Indices,
    by_state: Pattern,
    by_parameter: Pattern,
    frames: Frames,
    first: int,
    last: int,
    transposed: bool,
    y: Array,
    p: Array,
    work: Array,
) -> int:
    """Carry y over the steps from `first` up to `last`, or its adjoint back, adding to p."""
    n = len(y)
    a, b, c = work[:n], work[n : 2 * n], work[2 * n : 3 * n]
    d, e = work[3 * n : 4 * n], work[4 * n : 5 * n]
    source, forcing, zero = work[5 * n : 6 * n], work[6 * n : 7 * n], work[7 * n :]
    for turn in range(last - first):
        step = last - 1 - turn if transposed else first + turn
        h, start = frames.lengths[step], frames.points[step, 0]
        J0, B0 = frames.by_state[start], frames.by_parameter[start]
        status = _prepare(action, J0, order, h)
        if status != _action.READY:
            return status
        for stage in range(3):
            point = frames.points[step, 2 - stage if transposed else stage]
            J, B = frames.by_state[point], frames.by_parameter[point]
            if transposed:
                # a, b and c gather the adjoints of F, D1 and D2; `forcing` is their sum for B0.
                terms = _BACKWARD[0] if stage == 0 else _BACKWARD[1] if stage == 1 else _BACKWARD[2]
                out = work[3 * n :] if stage else work
                if not _action.apply(
                    action, source if stage else y, terms, False, h, _TOLERANCE, out, n
                ):
                    return _action.TOO_LONG
                if stage:
                    _set(a, a, 1.0, d)
                if stage == 1:
                    _set(b, b, 1.0, e)
                adjoint = c if stage == 0 else b if stage == 1 else a
                _set(source, zero, 0.0, zero)
                _scatter(by_state, J, 1.0, adjoint, source)
                if stage < 2:
                    _scatter(by_state, J0, -1.0, adjoint, source)
                    _scatter(by_parameter, B, 1.0, adjoint, p)
                _set(forcing, forcing if stage else zero, -1.0 if stage < 2 else 1.0, adjoint)
                _set(y, y, 1.0, source)
            else:
                # a is h phi_1 F, b the stage, d and e what D1 adds to U2 and to y+, c what D2 adds.
                if stage == 0:
                    _set(forcing, zero, 0.0, zero)
                    _gather(by_parameter, B0, 1.0, p, forcing)
                if stage == 2:
                    _set(b, a, 1.0, d)
                _set(b, y, 1.0, b if stage else zero)
                _set(source, zero, -1.0 if stage else 1.0, forcing)
                _gather(by_state, J, 1.0, b, source)
                if stage:
                    _gather(by_state, J0, -1.0, b, source)
                    _gather(by_parameter, B, 1.0, p, source)
                terms = _FORWARD[0] if stage == 0 else _FORWARD[1] if stage == 1 else _FORWARD[2]
                out = work if stage == 0 else work[3 * n :] if stage == 1 else work[2 * n :]
                if not _action.apply(action, source, terms, False, h, _TOLERANCE, out, n):
                    return _action.TOO_LONG
        if transposed:
            _scatter(by_parameter, B0, 1.0, forcing, p)
        else:
            for i in range(np.uint64(n)):
                y[i] += a[i] + e[i] + c[i]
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
            indptr, indices, order = (
                a.astype(np.uint32) for a in (each.indptr, each.indices, each.data - 1)
            )
            self._spaces.append(
                Workspace(backend, Matrix(indptr, indices, np.zeros(len(order)), 0), None)
            )
            self._orders.append(order)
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
                *patterns,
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
