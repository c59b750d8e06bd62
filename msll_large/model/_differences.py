"""Derivatives of a function that cannot be traced: the user's `jac`, or central differences.

Central differences are good to about 1e-10, far inside what a fit needs, and unlike complex
steps they are right for `abs`, FFTs and foreign code.
"""

import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import LinearOperator

from msll_large._native.callback import Callback, array_at
from msll_large._native.lanes import LANES
from msll_large._typing import Array, Indices, Mask
from msll_large.model import _sparsity
from msll_large.model._program import DERIVATIVES, DRIFT, Pattern, Program

_STEP = 6e-6  # the cube root of roundoff
_ALWAYS_DENSE, _MAX_DENSE = 24, 1000  # variables
_MAX_REPAIRS = 6
_MISMATCH = 1e-3
_JAC_CHECKS = 64  # calls between two checks of jac, after the first few


class StalePattern(BaseException):
    """The sparsity pattern lacks an entry. Not an Exception, so that it ends a kernel's run."""


def magnitudes(values: Array) -> Array:
    """Positive sizes to measure steps by: a value at or near zero borrows from the others."""
    sizes = np.abs(values)
    largest = sizes.max(initial=0.0) or 1.0
    return np.where(sizes > 1e-12 * largest, sizes, 1e-2 * largest)


def nearby(point: Array) -> Array:
    """A generic point a few percent away, with no entry zero."""
    return point + magnitudes(point) * (0.02 + 0.01 * np.cos(np.arange(len(point)) ** 2.0))


def _central(function: Callable[[Array], Array], point: Array, move: Array, value: Array) -> Array:
    """The change along `move`; one-sided where the other side leaves the domain."""
    up, down = function(point + move), function(point - move)
    change = 0.5 * (up - down)
    if np.isfinite(change).all():
        return change
    return np.where(
        np.isfinite(change), change, np.where(np.isfinite(up), up - value, value - down)
    )


class Differences:
    """Serves a `Program` by calling `function(t, x, p)`, which returns a fresh 1-D array."""

    def __init__(
        self,
        function: Callable[[float, Array, Array], Array],
        point: tuple[float, Array, Array],
        active: Mask,
        jac: Callable[..., Any] | None,
        sparsity: Any,
    ) -> None:
        t, x, p = point
        self._function, self._jac = function, jac
        self._states, self._active = len(x), np.flatnonzero(active)
        self._outputs, self._repairs = len(function(t, x, p)), 0
        self._start = np.concatenate([x, p])
        self._floor = 1e-3 * np.concatenate([magnitudes(x), np.where(p == 0, 1.0, abs(p))])
        self._t, self._point = t, self._start
        self._current = self._frozen = None
        self.callback, self._product = Callback(self.serve), Callback(self._multiply)
        self._jac_calls = 0
        if jac is not None and not self._agrees(jac(t, x.copy(), p.copy())):
            self._reject_jac()
        self._stale_jac = False
        self._build(self._find_pattern(sparsity))

    @property
    def path(self) -> str:
        if self._jac is not None:
            return "jac"
        return "directional differences" if self._by_products else "differences"

    def take_error(self) -> BaseException | None:
        first, second = self.callback.take_error(), self._product.take_error()
        return first or second

    def _at(self, t: float) -> Callable[[Array], Array]:
        def function(point: Array) -> Array:
            try:
                return self._function(t, point[: self._states], point[self._states :])
            except Exception:  # a probe has left the domain
                return np.full(self._outputs, np.nan)

        return function

    def _steps(self) -> Array:
        return _STEP * np.maximum(np.abs(self._point), self._floor)

    def _direction(self, columns: Any) -> Array:
        move = np.zeros(len(self._point))
        move[columns] = (self._steps() * np.cos(np.arange(len(move)) ** 2.0))[columns]
        return move

    def _agrees(self, matrix: Any, columns: Any = None) -> bool:
        """Compare a Jacobian with a difference in a generic direction."""
        columns = slice(self._states) if columns is None else columns
        function, move = self._at(self._t), self._direction(columns)
        value = function(self._point)
        matrix = matrix if hasattr(matrix, "shape") else np.asarray(matrix, float)
        expected = _central(function, self._point, move, value)
        error = np.abs(np.ravel(matrix @ move[columns]) - expected)
        noise = 1e-12 * np.abs(value) + 1e-6 * np.abs(expected).max(initial=0.0)
        return not (error > _MISMATCH * np.abs(expected) + noise).any()

    def _reject_jac(self) -> None:
        self._jac, self._stale_jac = None, True
        text = f"jac disagrees with differences of rhs at t = {self._t:.6g}, and is not used"
        warnings.warn(text, stacklevel=2)

    def _detect(self, columns: Any) -> sp.csr_array | None:
        point, function = self._point.copy(), self._at(self._t)

        def restricted(values: Array) -> Array:
            point[columns] = values
            return function(point)

        if len(columns) <= _ALWAYS_DENSE:
            return None
        sizes = np.maximum(np.abs(self._point), 1e3 * self._floor)[columns]
        if self._repairs:  # a threshold was crossed in some rows: reach it in all
            sizes = np.maximum(sizes, sizes.max() * (columns < self._states))
        return _sparsity.detect(restricted, self._point[columns], sizes)

    def _find_pattern(self, sparsity: Any) -> tuple[sp.csr_array | None, sp.csr_array | None]:
        """Patterns by the states and by the active parameters; None is dense."""
        if self._jac is not None:
            given = self._jac(self._t, *np.split(self._point.copy(), [self._states]))
            self._jac_is_operator = isinstance(given, LinearOperator)
            sparsity = given if sp.issparse(given) else None
        if sparsity is not None:
            by_state = sp.csr_array(sparsity, dtype=bool) + sp.eye_array(self._states, dtype=bool)
        else:
            by_state = None if self._jac is not None else self._detect(np.arange(self._states))
        return by_state, self._detect(self._states + self._active)

    def repair(self) -> None:
        """Answer StalePattern: add what is found at the point where it was raised."""
        if self._stale_jac:
            self._stale_jac = False
            self._build(self._find_pattern(None))
            return
        self._repairs += 1
        if self._repairs > _MAX_REPAIRS:
            self._build((None, None))
            return
        pairs = zip(self._patterns, self._find_pattern(None), strict=True)
        first, second = (None if a is None or b is None else a + b for a, b in pairs)
        self._build((first, second))

    def _build(self, patterns: tuple[sp.csr_array | None, sp.csr_array | None]) -> None:
        states, outputs = self._states, self._outputs
        self._patterns = patterns
        if self._jac is not None:
            self._by_products = self._jac_is_operator
        else:
            self._by_products = patterns[0] is None and states > _MAX_DENSE
        if self._by_products:
            patterns = sp.csr_array((outputs, states), dtype=bool), patterns[1]
        first = 1 + len(self._start) + 2 * outputs
        self._probes: list[tuple[Indices, Indices, Indices, Indices]] = []
        self._checks: list[tuple[sp.csr_array, Indices, Indices]] = []
        probed = self._jac is None and not self._by_products
        by_state = self._lay_out(patterns[0], np.arange(states), 0, first, probed)
        first += len(by_state.slots)
        by_parameter = self._lay_out(patterns[1], states + self._active, states, first, True)
        rows = np.repeat(np.arange(outputs), np.diff(by_state.indptr))
        self._keys = rows * states + by_state.indices  # sorted, to look up the entries of jac
        values = np.arange(outputs, dtype=np.uint32) + np.uint32(1 + len(self._start))
        self.program = Program(
            code=np.zeros((0, 4), np.uint32),
            static=0,
            slots=np.zeros(first + len(by_parameter.slots) + 1),
            values=values,
            drift=values + np.uint32(outputs),
            by_state=by_state,
            by_parameter=by_parameter,
            callback=self.callback.address,
            product=self._product.address * self._by_products,
        )

    def _lay_out(
        self, pattern: sp.csr_array | None, columns: Indices, offset: int, first: int, probed: bool
    ) -> Pattern:
        """Give a Jacobian the slots from `first` on; if `probed`, plan a difference per colour."""
        shape = self._outputs, len(columns)
        matrix = sp.csr_array(np.ones(shape, bool) if pattern is None else pattern)
        matrix.sort_indices()
        rows = np.repeat(np.arange(self._outputs), np.diff(matrix.indptr))
        slots, variables = first + np.arange(matrix.nnz), columns[matrix.indices]
        if probed and matrix.nnz:
            colours = _sparsity.colour(matrix)
            for colour in range(colours.max() + 1):
                own = np.flatnonzero(colours[matrix.indices] == colour)
                moved = columns[colours == colour]
                self._probes.append((moved, rows[own], variables[own], slots[own]))
        if probed and pattern is not None:
            self._checks.append((matrix.astype(float), columns, slots))
        arrays = matrix.indptr, variables - offset, slots
        return Pattern(*(part.astype(np.uint32) for part in arrays))

    def serve(self, request: int, _: int, __: int) -> None:
        if request not in (DERIVATIVES, DRIFT):
            self._frozen = self._current
            return
        slots, states = self.program.slots, self._states
        self._t = t = float(slots[0])
        self._point = point = slots[1 : 1 + len(self._start)].copy()
        value = slots[self.program.values] = self._function(t, point[:states], point[states:])
        if request == DRIFT:
            later = max(t + 1e-6 * slots[-1], np.nextafter(t, np.inf))
            change = self._function(later, point[:states], point[states:]) - value
            slots[self.program.drift] = change / (later - t)
        elif np.isfinite(value).all():
            self._differentiate(t, point, value)

    def _differentiate(self, t: float, point: Array, value: Array) -> None:
        slots, states = self.program.slots, self._states
        function, steps = self._at(t), self._steps()
        for moved, rows, variables, targets in self._probes:
            move = np.zeros(len(point))
            move[moved] = steps[moved]
            change = _central(function, point, move, value)
            # A parameter may start so small that a relative step is lost in roundoff.
            while (
                moved[0] >= states
                and move.max() < 1e-12
                and (np.abs(change) <= 1e-12 * np.abs(value)).all()
            ):
                move *= 1e4
                change = _central(function, point, move, value)
            slots[targets] = change[rows] / move[variables]
        if self._jac is not None:
            given = self._jac(t, point[:states].copy(), point[states:].copy())
            self._jac_calls += 1
            due = self._jac_calls % _JAC_CHECKS == 0 or self._jac_calls.bit_count() == 1
            if due and not self._agrees(given):
                self._reject_jac()
                raise StalePattern
            if self._by_products:
                self._current = given
            else:
                self._store_jac(given)
        elif self._by_products:
            self._current = self._directional(function, point, value, steps[:states])
        for matrix, columns, sources in self._checks:
            matrix.data[:] = slots[sources]
            if not self._agrees(matrix, columns):
                raise StalePattern

    def _store_jac(self, given: Any) -> None:
        slots, entries = self.program.slots, sp.coo_array(given)
        keys = entries.row.astype(np.int64) * self._states + entries.col
        places = np.minimum(np.searchsorted(self._keys, keys), len(self._keys) - 1)
        if ((self._keys[places] != keys) & (entries.data != 0)).any():
            raise StalePattern
        slots[self.program.by_state.slots] = np.bincount(places, entries.data, len(self._keys))

    def _directional(
        self, function: Callable[[Array], Array], point: Array, value: Array, steps: Array
    ) -> LinearOperator:
        steps = np.maximum(steps, 1e-2 * steps.mean())

        def product(vector: Array) -> Array:
            reach = np.abs(np.ravel(vector) / steps).max()
            if not reach:
                return np.zeros(len(value))
            move = np.concatenate([np.ravel(vector) / reach, np.zeros(len(point) - len(steps))])
            return reach * _central(function, point, move, value)

        return LinearOperator((len(value), len(steps)), product, dtype=float)

    def frozen_operator(self) -> Any:
        return self._frozen

    def current_operator(self) -> Any:
        return self._current

    def _multiply(self, current: int, source_address: int, target_address: int) -> None:
        source = array_at(source_address, self._states, LANES)
        target = array_at(target_address, self._outputs, LANES)
        operator: Any = self._current if current else self._frozen
        target[:] = 0.0
        for column in np.flatnonzero(source.any(axis=0)):
            target[:, column] = operator @ source[:, column].copy()
