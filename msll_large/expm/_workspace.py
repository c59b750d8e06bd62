"""The memory and the Python callbacks behind a compiled `Action`, and the rules of "auto"."""

import contextlib
import math
from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.sparse as sp

from msll_large._memory import require_memory, usable_memory
from msll_large._native.callback import Callback, array_at, new_work_meter
from msll_large._native.lanes import LANES, aligned_zeros, padded
from msll_large._native.team import Team
from msll_large._typing import Array, Indices
from msll_large.expm import _action, _resolvent, _series
from msll_large.expm._action import Action
from msll_large.expm._arnoldi import Arnoldi
from msll_large.expm._matrix import Matrix
from msll_large.expm._strips import STRIPS, find_strips
from msll_large.expm._terms import MAX_ORDER, MAX_OUTPUTS, TERM

COMPILED = {"van_loan": _action.VAN_LOAN, "krylov": _action.KRYLOV, "rational": _action.RATIONAL}
ALWAYS_DENSE = 48  # states, under "auto"
_ENTRIES_PER_THREAD = 4000  # below this a pass is shorter than the threads' handshake
_SEGMENTS_PER_THREAD = 16
_FIRST_BREAK_EVEN = 200.0  # of |hJ|: under it polynomials win even against a tridiagonal LU
_QUICK_ANALYSIS = 3000  # states
_LEAST_CAPACITY = 12  # Krylov vectors; with fewer, substeps become very short


def automatic_backend(matrix: Matrix, columns: int) -> str:
    """Dense work is cubic in the size, but is shared by all the columns."""
    size = len(matrix.indptr) - 1
    if matrix.product:
        return "krylov"
    filled = len(matrix.values) > size * size / 4
    small = (
        size <= ALWAYS_DENSE or (size <= 128 and 2 * columns >= size) or (size <= 256 and filled)
    )
    return "van_loan" if small else "krylov"


def _break_even(size: int, entries: int, fill: float, elimination: float, columns: int) -> float:
    """The |hJ| at which a step costs the same by polynomials and by shift-and-invert."""
    groups = padded(columns) // LANES
    inverted = 2 * elimination + groups * (30 * (2 * fill + 12 * size) + 4e5)
    return max(_FIRST_BREAK_EVEN, (inverted / (7 * groups * (entries + 2 * size))) ** 2)


def _segments(matrix: Matrix, members: int) -> Indices:
    """Runs of rows, in an order that gives each thread runs that are coupled to each other.

    Models list one field after another, so halving the rows would send every value across cores.
    """
    size = len(matrix.indptr) - 1
    if members == 1:
        return np.array([[0, size]])
    length = 4 * -(-size // (4 * members * _SEGMENTS_PER_THREAD))
    starts = np.arange(0, size, length)
    rows = np.repeat(np.arange(size) // length, np.diff(matrix.indptr))
    coupled = sp.csr_array(
        (np.ones(len(rows)), (rows, matrix.indices // length)), (len(starts),) * 2
    )
    order = _resolvent.banded_order(coupled + coupled.T)[0]
    return np.column_stack([starts, np.minimum(starts + length, size)])[order]


class Workspace:
    """Owns an `Action` for one matrix pattern. Not to be shared between threads.

    `backend` is "auto", a key of COMPILED, or a Python backend. With `columns=None` the action
    takes single vectors instead of panels. `operator` gives a plug-in the matrix when that is
    known only by its products. With `arnoldi_only` the action serves `arnoldi_once` alone, and
    its basis shrinks to the memory that can be spared. Entries of the matrix that have equal
    `labels` must always be equal.
    """

    def __init__(
        self,
        backend: Any,
        matrix: Matrix,
        columns: int | None,
        *,
        threads: int = 1,
        orders: int = 4,
        operator: Callable[[], Any] | None = None,
        arnoldi_only: bool = False,
        labels: Indices | None = None,
    ) -> None:
        self._may_invert = backend == "auto" and not matrix.product
        if backend == "auto":
            backend = automatic_backend(matrix, columns or 1)
        self._backend, self._operator, self._columns = backend, operator, columns or 1
        self._row_shape = () if columns is None else (LANES,)
        self._prepared: dict[tuple[int, float], Any] = {}
        self.size = len(matrix.indptr) - 1
        kind = COMPILED[backend] if isinstance(backend, str) else _action.PLUG_IN
        if matrix.product and kind in (_action.VAN_LOAN, _action.RATIONAL):
            raise ValueError(
                f"backend={backend!r} needs the matrix's entries, but only its products are "
                "known. Use backend='krylov'."
            )
        self.callback = Callback(self._call_plug_in) if kind == _action.PLUG_IN else None
        threads = min(threads, len(matrix.values) // _ENTRIES_PER_THREAD)
        self.team = Team(max(1, threads) if kind == _action.KRYLOV else 1)
        capacity = self._capacity(kind, arnoldi_only)
        uses_series = kind != _action.PLUG_IN and not arnoldi_only
        strips = None
        if uses_series and kind == _action.KRYLOV and not matrix.product:
            strips = find_strips(matrix.indptr, matrix.indices, labels, min(self._columns, LANES))
        self._strips = None if strips is None else STRIPS.box(strips)
        state = np.zeros(_action.STATE_SIZE)
        state[_action.BREAK_EVEN] = _FIRST_BREAK_EVEN if self._may_invert else np.inf
        self.action = Action(
            backend=kind,
            matrix=matrix,
            strips=self._strips.address if self._strips else 0,
            series=self._series(kind, capacity, matrix, uses_series),
            arnoldi=Arnoldi(
                hessenberg=self._rows(capacity * (capacity + 1)),
                dimensions=np.zeros(LANES, np.int64),
                scratch=aligned_zeros(4, capacity, padded(capacity) + padded(MAX_ORDER + 2)),
                capacity=capacity,
                window=capacity if self.size <= (1000 if self._row_shape else 100) else 2,
            ),
            factor=_resolvent.analyse(matrix) if kind == _action.RATIONAL else _resolvent.NO_FACTOR,
            dense=self._dense(orders) if kind == _action.VAN_LOAN else np.zeros((0, 0, 0)),
            scales=np.zeros((2, self.size)),
            state=state,
            counts=np.zeros(_action.COUNTS_SIZE, np.int64),
            plug_in=self.callback.address if self.callback else 0,
            request=np.zeros(4),
        )

    def _rows(self, count: int) -> Array:
        return aligned_zeros(count, *self._row_shape)

    def _capacity(self, kind: int, may_shrink: bool) -> int:
        if kind in (_action.VAN_LOAN, _action.PLUG_IN):
            return 0
        capacity = min(self.size, 40 if self._row_shape else 64)
        if may_shrink and capacity > _LEAST_CAPACITY:
            panel_bytes = 8 * self.size * math.prod(self._row_shape)
            return min(capacity, max(usable_memory() // panel_bytes, _LEAST_CAPACITY))
        return capacity

    def _series(
        self, kind: int, capacity: int, matrix: Matrix, uses_series: bool
    ) -> _series.Series:
        """Panels are filled in order, so the system backs only as many as a method reaches."""
        length = _series.MAX_CHEBYSHEV_DEGREE if uses_series and kind == _action.KRYLOV else 0
        panels = max(capacity, _series.MAX_TAYLOR_DEGREE if uses_series else 0) + 1
        return _series.Series(
            panels=self._rows(panels * self.size),
            coefficients=self._rows(max(panels, length) * (MAX_OUTPUTS + 1)),
            scalars=np.zeros((2, length)),
            segments=_segments(matrix, 1 if self._strips else self.team.members),
            team=self.team.address,
            work_meter=new_work_meter(),
        )

    def _dense(self, orders: int) -> Array:
        shape = 3 + MAX_OUTPUTS, self.size, (orders + 1) * padded(self.size)
        require_memory(
            8 * math.prod(shape), f"backend='van_loan' at size {self.size}", "backend='krylov'"
        )
        return aligned_zeros(*shape)

    @property
    def name(self) -> str:
        """The backend that has done most of the work so far."""
        if not isinstance(self._backend, str):
            return str(getattr(self._backend, "name", type(self._backend).__name__))
        uses = self.action.counts[_action.USES :]
        polynomial = uses[_action.CHEBYSHEV] + uses[_action.ARNOLDI]
        return "rational" if uses[_action.INVERTED] > polynomial else self._backend

    def helpers(self) -> contextlib.AbstractContextManager[None]:
        """Keep the helper threads at hand while a kernel runs."""
        return self.team.helpers()

    def consider_factor(self) -> None:
        """Answer WANTS_FACTOR: find from which |hJ| on shift-and-invert pays, and allow it.

        Analysing a large mesh takes long, so it waits until an estimate from the bandwidth (as
        for nested dissection in two dimensions) says that it may be needed.
        """
        action = self.action
        sizes = self.size, len(action.matrix.values)
        if self.size > _QUICK_ANALYSIS and action.state[_action.BREAK_EVEN] == _FIRST_BREAK_EVEN:
            band = _resolvent.banded_order(_resolvent.graph_of(action.matrix))[1]
            if band > _resolvent.NARROW_BAND:
                fill = max(8 * self.size * math.log2(band), band**2 / 4)
                estimate = _break_even(*sizes, fill, 10 * band**3, self._columns)
                action.state[_action.BREAK_EVEN] = estimate + 1
                return
        factor = _resolvent.analyse(action.matrix)
        elimination = np.sum(np.square(factor.indptr[1:] - factor.diagonal, dtype=float))
        action.state[_action.BREAK_EVEN] = _break_even(
            *sizes, len(factor.values), float(elimination), self._columns
        )
        self.action = action._replace(factor=factor)

    def _call_plug_in(self, source_address: int, out_address: int, terms_address: int) -> None:
        count, lead, scale, stride = self.action.request
        terms = array_at(terms_address, int(count), dtype=TERM).tolist()
        width = math.prod(self._row_shape)
        source = array_at(source_address, self.size, width)
        used = np.flatnonzero(source.any(axis=0))
        outs = {
            output: array_at(out_address + 8 * width * int(stride) * output, self.size, width)
            for output, *_ in terms
        }
        for out in outs.values():
            out[:] = 0.0
        results: dict[tuple[float, int], Array] = {}
        for output, fraction, order, lead_weight, weight in terms if len(used) else ():
            if (fraction, order) not in results:
                result = np.asarray(self._phi(fraction)(source[:, used], order), float)
                if result.shape != (self.size, len(used)):
                    raise TypeError(
                        f"backend {self.name!r} returned shape {result.shape} for a block of "
                        f"shape {(self.size, len(used))}"
                    )
                results[fraction, order] = result.copy()
            weights = np.where((used == 0) & bool(lead), lead_weight, weight)
            outs[output][:, used] += scale * weights * results[fraction, order]

    def _phi(self, fraction: float) -> Any:
        step = int(self.action.counts[_action.USES + _action.PYTHON])
        if (step, fraction) not in self._prepared:
            self._prepared = {key: phi for key, phi in self._prepared.items() if key[0] == step}
            matrix = self.action.matrix
            if self._operator is not None and matrix.product:
                given = self._operator()
            else:
                arrays = matrix.values, matrix.indices.view(np.int32), matrix.indptr.view(np.int32)
                given = sp.csr_array(arrays, shape=(self.size, self.size), copy=True)
            h = fraction * self.action.state[_action.STEP]
            self._prepared[step, fraction] = self._backend.prepare(given, h)
        return self._prepared[step, fraction]
