"""An interval's linearisation, recorded once and then applied forwards and transposed."""

from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from msll_large._native.jit import inlined, kernel, with_fixed_types
from msll_large._native.runs import set_zero
from msll_large._typing import Array, Indices, Mask
from msll_large.expm import _action
from msll_large.expm._action import Action
from msll_large.expm._matrix import csr_matrix
from msll_large.expm._workspace import Workspace
from msll_large.integrate import _linear_steps as steps
from msll_large.integrate._frames import Camera, Frames, add_product, add_transposed

SAMPLE, FIRST_DOSE, END_DOSE = range(3)
_PRODUCTS = 4  # with each Jacobian, in a step
_STABLE = 2.0**5  # a fifth power of hJ within which Kutta's rule is stable


class Leg(NamedTuple):
    """The recording of one interval."""

    rates_by_state: Frames
    rates_by_parameter: Frames
    outputs_by_state: Frames  # a point for each sample
    outputs_by_parameter: Frames
    points: Indices  # (steps, 3): the frames at each one's start, middle and end
    lengths: Array
    mild: Mask  # see _linear_steps
    stops: Indices  # (steps + 1, 3): the sample (or -1) and the doses, before each step and after
    dose_states: Indices


@inlined
def _visit(
    leg: Leg, stop: int, transposed: bool, y: Array, p: Array, doses: Array, samples: Array
) -> None:
    """A stop's doses come first, and then its sample."""
    sample = leg.stops[stop, SAMPLE]
    given = range(leg.stops[stop, FIRST_DOSE], leg.stops[stop, END_DOSE])
    if transposed:
        if sample >= 0:
            add_transposed(leg.outputs_by_state, sample, 1.0, samples[sample], y)
            add_transposed(leg.outputs_by_parameter, sample, 1.0, samples[sample], p)
        for dose in given:
            doses[dose] = y[leg.dose_states[dose]]
        return
    for dose in given:
        y[leg.dose_states[dose]] += doses[dose]
    if sample >= 0:
        set_zero(samples[sample])
        add_product(leg.outputs_by_state, sample, 1.0, y, samples[sample])
        add_product(leg.outputs_by_parameter, sample, 1.0, p, samples[sample])


@inlined
def _prepare(action: Action, values: Array, order: Indices, h: float) -> int:
    for entry in range(np.uint64(len(values))):
        action.matrix.values[entry] = values[order[entry]]
    _action.measure(action, h)
    return _action.prepare(action, h, 3)


@with_fixed_types
@kernel
def _travel(
    action: Action, order: Indices, leg: Leg, transposed: bool,
    y: Array, p: Array, doses: Array, samples: Array, work: Array,
) -> int:  # fmt: skip
    count, J, B = len(leg.lengths), leg.rates_by_state, leg.rates_by_parameter
    for turn in range(count + 1):
        _visit(leg, count - turn if transposed else turn, transposed, y, p, doses, samples)
        if turn == count:
            break
        step = count - 1 - turn if transposed else turn
        points, h = leg.points[step], leg.lengths[step]
        _action.allow_interrupt(action, _PRODUCTS * (J.values.shape[1] + B.values.shape[1]))
        if leg.mild[step]:
            if transposed:
                steps.mild_backward(J, B, points, h, y, p, work)
            else:
                steps.mild_forward(J, B, points, h, y, p, work)
            continue
        status = _prepare(action, J.values[points[0]], order, h)
        if status != _action.READY:
            return status
        if not (
            steps.stiff_backward(action, J, B, points, h, y, p, work)
            if transposed
            else steps.stiff_forward(action, J, B, points, h, y, p, work)
        ):
            return _action.TOO_LONG
    return _action.READY


@kernel
def mark_mild(leg: Leg, probe: Array, tolerance: float, work: Array) -> None:
    """Judge each step by the first term that Kutta's rule drops, (hJ)^5 / 5!, on a probe.

    The probe has random signs and the states' sizes. `work` is (2, d).
    """
    for step, h in enumerate(leg.lengths):
        for power in range(5):
            source = work[1 - power % 2] if power else probe
            set_zero(work[power % 2])
            add_product(leg.rates_by_state, leg.points[step, 1], h, source, work[power % 2])
        squares = peak = 0.0
        for i in range(len(probe)):
            share = (work[0, i] / probe[i]) ** 2
            squares, peak = squares + share, max(peak, share)
        leg.mild[step] = squares < len(probe) * (120 * tolerance) ** 2 and peak < _STABLE**2


class LinearFlow:
    """Applies the legs that a camera of the dynamics has taken. For one thread at a time."""

    def __init__(self, camera: Camera, backend: Any) -> None:
        self.camera, pattern, size = camera, camera.program.by_state, len(camera.program.values)
        entries = 1 + camera.entries[0].argsort()
        numbered = sp.csr_array(
            (entries, pattern.indices.astype(int), pattern.indptr.astype(int)), (size, size)
        )
        self._spaces, self._orders = [], []
        for each in numbered, numbered.T.tocsr():
            self._spaces.append(Workspace(backend, csr_matrix(each.indptr, each.indices), None))
            self._orders.append((each.data - 1).astype(np.uint32))
        self._work = np.zeros(steps.VECTORS * size)

    def travel(
        self, leg: Leg, transposed: bool, y: Array, p: Array, doses: Array, samples: Array
    ) -> None:
        """Carry y from the leg's start to its end, and fill `samples`, (samples, outputs).

        If `transposed`, carry it back, loaded by `samples`; add to p, and fill `doses`.
        """
        space, order = self._spaces[transposed], self._orders[transposed]
        for _ in range(3):
            action = space.action
            may_restart = not len(action.factor.order) and action.state[_action.BREAK_EVEN] < np.inf
            saved = (y.copy(), p.copy()) if may_restart else (y, p)
            status = _travel(action, order, leg, transposed, y, p, doses, samples, self._work)
            if status != _action.WANTS_FACTOR:
                break
            space.consider_factor()
            y[:], p[:] = saved
        if status != _action.READY:
            raise np.linalg.LinAlgError("the backend failed on the linearised trajectory")
