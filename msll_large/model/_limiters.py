"""Flux limiters, whose exact derivatives are of no use.

A limiter takes the ratio of two neighbouring differences, and bends it at kinks. Wherever the
field is flat both differences vanish, and the derivative of their ratio is without bound, although
the flux hardly changes. Exact sensitivities then blow up. So for such a function they follow
secants, which is the same as integrating neighbouring trajectories on the same steps.
"""

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import LinearOperator, aslinearoperator

from msll_large._native.jit import kernel
from msll_large._native.lanes import LANES, aligned_zeros, filled, lane, load, store, with_lane
from msll_large._typing import Array, Indices
from msll_large.model import _opcodes as op
from msll_large.model._program import Program, apply_rare, pattern_matrix, run_tape
from msll_large.model._served import Product, ProductServer, blank_program

# The largest relative change along a secant. It is far above the guards of about 1e-10 that
# limiters add to their differences, and its square is under any tolerance.
_REACH = 1e-5
_MEAN_SHARE = 0.1  # of the states' mean size, which is added to each one's own
_RELUCTANCE = 20  # how much cheaper a factorisation must be, for secants to be given up
_CALL_COST, _ENTRY_COST, _ROW_COST = 8000.0, 4.0, 2.0  # nanoseconds


@kernel
def _secants(code: Indices, values: Indices, point: Array, work: Array, target: Array) -> None:
    """`work` holds directions in the rows of t, x and p. They give way to the values."""
    states, inputs = len(values), len(point)
    mean = 0.0
    for i in range(states):
        mean += abs(point[1 + i]) / states
    scales = filled(work, 0.0)
    for column in range(1, LANES):
        reach = 0.0
        for i in range(1, inputs):
            size = abs(point[i]) + (_MEAN_SHARE * mean if i <= states else 0.0)
            reach = max(reach, abs(work[i, column]) / (size or 1.0))
        scales = with_lane(scales, column, _REACH / reach if reach else 1.0)
    for i in range(inputs):
        store(work, i, point[i] + scales * load(work, i))
    for side in range(2):
        for k in range(len(code)):
            operation = code[k, 0]
            a, b, c = load(work, code[k, 1]), load(work, code[k, 2]), load(work, code[k, 3])
            result = a / b if operation == op.DIVIDE else a * b + c
            if operation != op.FMA and operation != op.DIVIDE:
                for j in range(LANES):
                    result = with_lane(
                        result, j, apply_rare(operation, lane(a, j), lane(b, j), lane(c, j))
                    )
            store(work, code[k, 4], result)
        for i in range(states):
            value = load(work, values[i])
            if side:
                value = with_lane((load(target, i) - value) / (2.0 * scales), 0, lane(value, 0))
            store(target, i, value)
        for i in range(inputs):
            store(work, i, 2.0 * point[i] - load(work, i))


class Secants(ProductServer):
    """Serves a tape's directional derivatives by secants. The frozen Jacobian is the exact one.

    `needed` are the rows of its code that the values depend on.
    """

    is_exact = False

    def __init__(self, tape: Program, needed: Indices, parameters: int) -> None:
        states = len(tape.values)
        self._tape, self._inputs = tape, 1 + states + parameters
        super().__init__(
            blank_program(self._inputs, states, 0, len(tape.drift) > 0), states, parameters
        )
        self.product_cost = _CALL_COST + _ENTRY_COST * len(tape.by_state.slots)
        given = len(tape.slots) - len(tape.code)
        # A lookup is taken from the tape, at the unperturbed point, as it has no derivative.
        is_lookup = tape.code[needed, 0] >= op.LOOKUP
        self._lookups = given + needed[is_lookup]
        self._code = np.column_stack([tape.code[needed], given + needed])[~is_lookup].astype(
            np.uint32
        )
        self._work = aligned_zeros(len(tape.slots), LANES)
        self._work[:given] = tape.slots[:given, None]

    def _run_tape(self) -> None:
        tape = self._tape
        tape.slots[: self._inputs] = self.program.slots[: self._inputs]
        run_tape(tape.code, tape.slots, 0, len(tape.code))

    def _jacobian(self) -> sp.csr_array:
        self._run_tape()
        return pattern_matrix(self._tape.by_state, self._tape.slots, self.states)

    def push(self, source: Array, seeds: Array, target: Array, is_lead: bool) -> None:
        tape, slots = self._tape, self.program.slots
        if len(self._lookups) and is_lead:
            self._run_tape()
            self._work[self._lookups] = tape.slots[self._lookups, None]
        self._along(source, seeds, target)
        values = target[:, 0].copy()
        if not is_lead:  # column 0 is a direction like the others
            first = np.empty_like(target)
            self._along(np.roll(source, 1, axis=1), np.roll(seeds, 1, axis=1), first)
            target[:, 0] = first[:, 1]
        if not np.isfinite(target.sum()):  # a secant has left the function's domain
            target[...] = self._jacobian() @ source
            target += pattern_matrix(tape.by_parameter, tape.slots, self.parameters) @ seeds
        if is_lead:
            slots[self.program.values] = target[:, 0] = values

    def _along(self, source: Array, seeds: Array, target: Array) -> None:
        work, point = self._work, self.program.slots[: self._inputs]
        work[0] = 0.0
        work[1 : 1 + self.states] = source
        work[1 + self.states : self._inputs] = seeds
        _secants(self._code, self._tape.values, point, work, target)

    def snapshot(self) -> Product:
        matrix = self._jacobian()

        def product(source: Array, target: Array) -> None:
            target[...] = matrix @ source

        return product

    def current_operator(self) -> LinearOperator:
        return aslinearoperator(self._jacobian())

    def formed_size(self) -> tuple[int, int, float]:
        """Overstated, since entries bring the exact sensitivities back with them."""
        pattern = self._tape.by_state
        widest = int(np.diff(pattern.indptr).max())
        return _RELUCTANCE * len(pattern.slots), widest, _ROW_COST * len(self._tape.code)
