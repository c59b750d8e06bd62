"""The compiled loop over an interval's recorded linearisation, forwards and transposed."""

from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from msll_large._native.callback import address_of, call
from msll_large._native.jit import inlined, kernel, with_fixed_types
from msll_large._native.runs import set_zero
from msll_large._typing import Array, Indices, Mask
from msll_large.expm import _action
from msll_large.expm._action import Action
from msll_large.expm._backends import Backend
from msll_large.expm._matrix import csr_matrix
from msll_large.expm._workspace import Workspace
from msll_large.integrate._jacobians import (
    RADIUS,
    Jacobians,
    JacobianSampler,
    add_product,
    add_transposed,
)
from msll_large.integrate._operator_jacobians import OperatorSampler
from msll_large.integrate._schedule import NONE, Stops
from msll_large.integrate.schemes import _directional

_PRODUCTS = 4  # with each Jacobian, in a step
_DOSES, _SAMPLE, _ACTS = 1, 3, 5
_HIGHEST_PHI = 3
_STABLE = 2.0**5  # a fifth power of hJ within which Kutta's rule is stable
_MAX_RESTARTS = 3  # the backend asks for an estimate, and then for a factorisation


class LinearInterval(NamedTuple):
    """The linearisation along the steps of one interval."""

    rates_by_state: Jacobians
    rates_by_parameter: Jacobians
    outputs_by_state: Jacobians  # at each sample
    outputs_by_parameter: Jacobians
    points: Indices  # (steps, 3): the Jacobians at each one's start, middle and end
    lengths: Array
    mild: Mask  # see _directional
    stops: Stops  # before each step, and after the last; samples count from the interval's first
    jump_states: Indices
    tolerance: float  # of the phi functions
    crossed: Mask  # (stops, phases): whether a switch or an event acts then; see _jump
    cross: int  # a callback (twice the flat index into that, plus 1 if transposed; y; p)


@inlined
def _visit(
    interval: LinearInterval, at: int, transposed: bool, y: Array, p: Array, jumps: Array,
    samples: Array,
) -> None:  # fmt: skip
    stop = interval.stops[at]
    for turn in range(_ACTS):  # a switch may come before or after each of the doses and the sample
        act = _ACTS - 1 - turn if transposed else turn
        if act % 2 == 0 and interval.crossed[at, act // 2]:
            index = at * interval.crossed.shape[1] + act // 2
            call(interval.cross, 2 * index + transposed, address_of(y), address_of(p))
        elif act == _DOSES:
            for jump in range(stop.first_jump, stop.end_jump):
                if transposed:
                    jumps[jump] = y[interval.jump_states[jump]]
                else:
                    y[interval.jump_states[jump]] += jumps[jump]
        elif act == _SAMPLE and stop.sample != NONE:
            by_state, by_parameter = interval.outputs_by_state, interval.outputs_by_parameter
            sample = samples[stop.sample]
            if transposed:
                add_transposed(by_state, stop.sample, 1.0, sample, y)
                add_transposed(by_parameter, stop.sample, 1.0, sample, p)
            else:
                set_zero(sample)
                add_product(by_state, stop.sample, 1.0, y, sample)
                add_product(by_parameter, stop.sample, 1.0, p, sample)


@inlined
def _prepare(action: Action, values: Array, order: Indices, h: float) -> int:
    for entry in range(np.uint64(len(order))):
        action.matrix.values[entry] = values[order[entry]]
    _action.measure(action, h)
    if action.matrix.product:
        call(action.matrix.product, address_of(values), 0, 0)
        action.state[_action.RADIUS] = values[RADIUS]
    return _action.prepare(action, h, _HIGHEST_PHI)


@with_fixed_types
@kernel
def _sweep(
    action: Action, order: Indices, interval: LinearInterval, transposed: bool,
    y: Array, p: Array, jumps: Array, samples: Array, work: Array,
) -> int:  # fmt: skip
    count, J, B = len(interval.lengths), interval.rates_by_state, interval.rates_by_parameter
    for turn in range(count + 1):
        _visit(interval, count - turn if transposed else turn, transposed, y, p, jumps, samples)
        if turn == count:
            break
        step = count - 1 - turn if transposed else turn
        points, h = interval.points[step], interval.lengths[step]
        _action.allow_interrupt(action, _PRODUCTS * (J.values.shape[1] + B.values.shape[1]))
        if interval.mild[step]:
            if transposed:
                _directional.mild_adjoint(J, B, points, h, y, p, work)
            else:
                _directional.mild_tangent(J, B, points, h, y, p, work)
            continue
        status = _prepare(action, J.values[points[0]], order, h)
        if status != _action.READY:
            return status
        if not (
            _directional.stiff_adjoint(action, J, B, points, h, interval.tolerance, y, p, work)
            if transposed
            else _directional.stiff_tangent(action, J, B, points, h, interval.tolerance, y, p, work)
        ):
            return _action.TOO_LONG
    return _action.READY


@kernel
def mark_mild(interval: LinearInterval, probe: Array, tolerance: float, work: Array) -> None:
    """Judge each step by the first term that Kutta's rule drops, (hJ)^5 / 5!, on a probe.

    The probe has random signs and the states' sizes. `work` is (2, d).
    """
    for step, h in enumerate(interval.lengths):
        for power in range(5):
            source = work[1 - power % 2] if power else probe
            set_zero(work[power % 2])
            add_product(
                interval.rates_by_state, interval.points[step, 1], h, source, work[power % 2]
            )
        squares = peak = 0.0
        for i in range(len(probe)):
            share = (work[0, i] / probe[i]) ** 2
            squares += share
            peak = max(peak, share)
        interval.mild[step] = squares < len(probe) * (120 * tolerance) ** 2 and peak < _STABLE**2


class LinearSweeper:
    """Applies intervals whose Jacobians are from this `sampler`. For one thread at a time."""

    def __init__(self, sampler: JacobianSampler | OperatorSampler, backend: str | Backend) -> None:
        pattern, size = sampler.program.by_state, len(sampler.program.values)
        self._sampler, self._work = sampler, np.zeros(_directional.VECTORS * size)
        if isinstance(sampler, OperatorSampler):
            self._spaces = [Workspace(backend, each, None) for each in sampler.matrices()]
            self._orders = [np.zeros(0, np.uint32)] * 2
            return
        places = 1 + sampler.entries[0].argsort()
        arrays = places, pattern.indices.astype(int), pattern.indptr.astype(int)
        numbered = sp.csr_array(arrays, (size, size))
        # For J and for its transpose: a backend, and where the sampler puts each of its entries.
        self._spaces, self._orders = [], []
        for each in numbered, numbered.T.tocsr():
            self._spaces.append(Workspace(backend, csr_matrix(each.indptr, each.indices), None))
            self._orders.append((each.data - 1).astype(np.uint32))

    def run(
        self, interval: LinearInterval, transposed: bool, y: Array, p: Array, jumps: Array,
        samples: Array,
    ) -> None:  # fmt: skip
        """Carry y from the interval's start to its end, and fill `samples`, (samples, outputs).

        If `transposed`, carry it back, loaded by `samples`; add to p, and fill `jumps`.
        """
        space, order = self._spaces[transposed], self._orders[transposed]
        for _ in range(_MAX_RESTARTS):
            action = space.action
            may_restart = not len(action.factor.order) and action.state[_action.BREAK_EVEN] < np.inf
            saved = (y.copy(), p.copy()) if may_restart else (y, p)
            status = _sweep(action, order, interval, transposed, y, p, jumps, samples, self._work)
            if status != _action.WANTS_FACTOR:
                break
            space.consider_factor()
            y[:], p[:] = saved
        if isinstance(self._sampler, OperatorSampler):
            self._sampler.raise_any_error()
        if status != _action.READY:
            raise np.linalg.LinAlgError("the backend failed on the linearised trajectory")
