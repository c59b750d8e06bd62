"""Servers of a function that cannot be traced, by the user's `jac` or by differences."""

import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import LinearOperator

from msll_large._typing import Array, Indices, Mask
from msll_large.model import _quotients, _sparsity
from msll_large.model._failures import or_nan
from msll_large.model._program import Pattern
from msll_large.model._quotients import ALWAYS_DENSE, FLOOR_SHARE, RELATIVE_STEP, Quotients, central
from msll_large.model._served import Outdated, Product, ProductServer, Server, blank_program

Point = tuple[float, Array, Array]
Patterns = tuple[
    sp.csr_array | None, sp.csr_array | None
]  # by x and by the active p; None is dense

# States between which a dense Jacobian is formed only if the problem turns out to be stiff.
_LEAST_DIRECTIONAL, _MOST_FORMED = 48, 1000
_MAX_REPAIRS = 6  # of a pattern, which is then taken as dense
_JAC_CHECKS = 64  # calls between two checks of jac, after the first few
_LEAST_STEP_SHARE = 1e-2  # of the states' mean step, in a difference along a direction
_CALL_COST, _CALL_COST_PER_STATE = 10_000.0, 30.0  # nanoseconds; a guess, for any function
_TYPICAL_COLUMNS = 4


class Subject:
    """A function `f(t, x, p)` that returns a fresh 1-D array, and the sizes of its variables."""

    def __init__(
        self, function: Callable[[float, Array, Array], Array], start: Point, active: Mask
    ) -> None:
        t, x, p = start
        self.function, self.states, self.parameters = function, len(x), len(p)
        self.outputs, self.inputs = len(function(t, x, p)), 1 + len(x) + len(p)
        self.state_columns = np.arange(len(x))
        self.parameter_columns = len(x) + np.flatnonzero(active)
        sizes = np.concatenate([_quotients.magnitudes(x), np.where(p == 0, 1.0, abs(p))])
        self._floor = FLOOR_SHARE * sizes
        self.t, self.point = t, np.concatenate([x, p])  # where it was last evaluated
        self.value = np.zeros(0)

    def evaluate(self, slots: Array | None = None) -> Array:
        """At the point in `slots`, which becomes the present one."""
        if slots is not None:
            self.t, self.point = float(slots[0]), slots[1 : self.inputs].copy()
        self.value = self.function(self.t, *self.split(self.point))
        return self.value

    def split(self, point: Array) -> tuple[Array, Array]:
        return point[: self.states], point[self.states :]

    def probe(self) -> Callable[[Array], Array]:
        """The function of (x, p) at the present time."""
        t, function, states = self.t, self.function, self.states
        return or_nan(lambda point: function(t, point[:states], point[states:]), self.outputs)

    def steps(self) -> Array:
        return RELATIVE_STEP * np.maximum(np.abs(self.point), self._floor)

    def generic_move(self) -> Array:
        move = self.steps() * _quotients.generic_signs(len(self.point))
        move[self.states :] = 0.0
        return move

    def detect(self, columns: Indices, reach_all: bool) -> sp.csr_array | None:
        """With `reach_all`, a threshold that some states have crossed is reached by all."""
        if len(columns) <= ALWAYS_DENSE:
            return None
        point, function = self.point.copy(), self.probe()

        def restricted(values: Array) -> Array:
            point[columns] = values
            return function(point)

        sizes = np.maximum(np.abs(self.point), self._floor / FLOOR_SHARE)[columns]
        if reach_all:
            sizes = np.where(columns < self.states, sizes.max(), sizes)
        return _sparsity.detect(restricted, self.point[columns], sizes)


class Jac:
    """The user's Jacobian, compared with differences as it is used."""

    def __init__(self, function: Callable[..., Any], subject: Subject) -> None:
        self._function, self._subject = function, subject
        self._calls, self.is_rejected = 0, False

    def __call__(self) -> Any:
        subject = self._subject
        given = self._function(subject.t, *subject.split(subject.point.copy()))
        given = given if hasattr(given, "shape") else np.asarray(given, float)
        self._calls += 1
        if not self.is_rejected and (
            self._calls % _JAC_CHECKS == 0 or self._calls.bit_count() == 1
        ):
            move = subject.generic_move()
            predicted = given @ move[: subject.states]
            if not _quotients.agrees(
                predicted, subject.probe(), subject.point, move, subject.value
            ):
                self.is_rejected = True
                text = (
                    f"jac disagrees with differences of rhs at t = {subject.t:.6g}, and is not used"
                )
                warnings.warn(text, stacklevel=2)
        if self.is_rejected:
            raise Outdated
        return given


def serve_by_calls(subject: Subject, jac: Callable[..., Any] | None, sparsity: Any) -> Server:
    """The cheapest way to the derivatives, as judged at the subject's present point."""
    subject.evaluate()
    by_parameter = subject.detect(subject.parameter_columns, False)
    if jac is not None:
        checked = Jac(jac, subject)
        try:
            given = checked()
        except Outdated:
            return serve_by_calls(subject, None, sparsity)
        if isinstance(given, LinearOperator):
            return Directional(subject, checked, by_parameter)
        pattern = _with_diagonal(given) if sp.issparse(given) else None
        return Differences(subject, checked, (pattern, by_parameter))
    if sparsity is not None:
        return Differences(subject, None, (_with_diagonal(sparsity), by_parameter))
    return _for_patterns(subject, (subject.detect(subject.state_columns, False), by_parameter), 0)


def _with_diagonal(pattern: Any) -> sp.csr_array:
    return sp.csr_array(pattern, dtype=bool) + sp.eye_array(np.shape(pattern)[0], dtype=bool)


def _for_patterns(subject: Subject, patterns: Patterns, repairs: int) -> Server:
    is_square = subject.states == subject.outputs
    if patterns[0] is None and subject.states > (_LEAST_DIRECTIONAL if is_square else _MOST_FORMED):
        directional = Directional(subject, None, patterns[1])
        if subject.states > _MOST_FORMED or directional.is_accurate():
            return directional
    return Differences(subject, None, patterns, repairs)


class Differences(Server):
    """Forms the Jacobians. A pattern is checked at each point, and extended where it fails."""

    is_exact = False

    def __init__(
        self, subject: Subject, jac: Jac | None, patterns: Patterns, repairs: int = 0
    ) -> None:
        self.path = "differences" if jac is None else "jac"
        self._subject, self._jac, self._patterns, self._repairs = subject, jac, patterns, repairs
        self._by_state = Quotients(patterns[0], subject.outputs, subject.state_columns)
        self._by_parameter = Quotients(patterns[1], subject.outputs, subject.parameter_columns)
        # Sorted, to look up the entries of jac.
        self._keys = self._by_state.rows * subject.states + self._by_state.matrix.indices
        counts = self._by_state.matrix.nnz, self._by_parameter.matrix.nnz
        program = blank_program(subject.inputs, subject.outputs, sum(counts))
        first = len(program.slots) - 1 - sum(counts)
        self._entries = np.split(program.slots[first:-1], counts[:1])
        by_state = _placed(self._by_state, 0, first)
        by_parameter = _placed(self._by_parameter, subject.states, first + counts[0])
        super().__init__(program._replace(by_state=by_state, by_parameter=by_parameter))

    def evaluate(self) -> None:
        self.program.slots[self.program.values] = self._subject.evaluate(self.program.slots)

    def differentiate(self) -> None:
        self.evaluate()
        subject = self._subject
        if not np.isfinite(subject.value).all():
            return
        at = subject.probe(), subject.point, subject.value, subject.steps()
        by_state, by_parameter = self._entries
        by_parameter[:] = self._by_parameter.entries(*at, may_enlarge=True)
        if self._jac is not None:
            by_state[:] = self._entries_of(self._jac())
        else:
            by_state[:] = self._by_state.entries(*at)
            if self._patterns[0] is not None and not self._by_state.is_complete(by_state, *at):
                raise Outdated
        if self._patterns[1] is not None and not self._by_parameter.is_complete(by_parameter, *at):
            raise Outdated

    def _entries_of(self, given: Any) -> Array:
        if self._patterns[0] is None and not sp.issparse(given):
            return np.ravel(given)
        entries = sp.coo_array(given)
        keys = entries.row.astype(np.int64) * self._subject.states + entries.col
        places = np.minimum(np.searchsorted(self._keys, keys), len(self._keys) - 1)
        if ((self._keys[places] != keys) & (entries.data != 0)).any():
            raise Outdated
        return np.asarray(np.bincount(places, entries.data, len(self._keys)), float)

    def successor(self) -> Server:
        """With the entries that are found at the point where a pattern failed."""
        subject, jac, repairs = self._subject, self._jac, self._repairs + 1
        subject.evaluate(self.program.slots)
        try:
            given = jac and jac()
        except Outdated:
            return serve_by_calls(subject, None, None)
        patterns: Patterns = None, None
        if repairs <= _MAX_REPAIRS:
            if jac is None:
                by_state = subject.detect(subject.state_columns, True)
            else:
                by_state = _with_diagonal(given) if sp.issparse(given) else None
            by_parameter = subject.detect(subject.parameter_columns, True)
            patterns = _union(self._patterns[0], by_state), _union(self._patterns[1], by_parameter)
        if jac is None:
            return _for_patterns(subject, patterns, repairs)
        return Differences(subject, jac, patterns, repairs)


def _union(first: sp.csr_array | None, second: sp.csr_array | None) -> sp.csr_array | None:
    return None if first is None or second is None else first + second


def _placed(quotients: Quotients, offset: int, first: int) -> Pattern:
    matrix = quotients.matrix
    columns = quotients.columns[matrix.indices] - offset
    arrays = matrix.indptr, columns, first + np.arange(matrix.nnz)
    return Pattern(*(part.astype(np.uint32) for part in arrays))


class Directional(ProductServer):
    """Takes a difference for each column of a product, or asks a `jac` that is an operator."""

    is_exact = False

    def __init__(
        self, subject: Subject, jac: Jac | None, by_parameter: sp.csr_array | None
    ) -> None:
        program = blank_program(subject.inputs, subject.outputs, 0)
        program.slots[: subject.inputs] = np.append(subject.t, subject.point)
        super().__init__(program, subject.states, subject.parameters)
        self.path = "directional differences" if jac is None else "jac"
        self._subject, self._jac, self._parameter_pattern = subject, jac, by_parameter
        self._call_cost = _CALL_COST + _CALL_COST_PER_STATE * subject.states
        self.product_cost = 2 * _TYPICAL_COLUMNS * self._call_cost
        self._given: Any = None
        self._along = self._directional()

    def _directional(self) -> Callable[[Array], Array]:
        """The derivatives at the present point along rows of (x, p)."""
        subject = self._subject
        function, point, value, steps = (
            subject.probe(),
            subject.point,
            subject.value,
            subject.steps(),
        )
        of_states = steps[: subject.states]
        np.maximum(of_states, _LEAST_STEP_SHARE * of_states.mean(), out=of_states)

        def along(directions: Array) -> Array:
            reach = np.abs(directions / steps).max(axis=1, keepdims=True)
            moving, slopes = np.flatnonzero(reach), np.zeros((len(directions), len(value)))
            if len(moving):
                moves = directions[moving] / reach[moving]
                slopes[moving] = reach[moving] * central(function, point, moves, value)
            return slopes

        return along

    def is_accurate(self) -> bool:
        """Whether the smallest states bear the longer steps that they take here."""
        subject, move = self._subject, self._subject.generic_move()
        steps = subject.steps()
        move[steps >= _LEAST_STEP_SHARE * steps[: self.states].mean()] = 0.0
        predicted = self._along(move[None])
        return _quotients.agrees(predicted, subject.probe(), subject.point, move, subject.value)

    def evaluate(self) -> None:
        self.program.slots[self.program.values] = self._subject.evaluate(self.program.slots)

    def push(self, source: Array, seeds: Array, target: Array, is_lead: bool) -> None:
        subject = self._subject
        directions = np.vstack([source, seeds]).T
        if is_lead:
            self.evaluate()
            self._along = self._directional()
            directions[0] = 0.0
            if not np.isfinite(subject.value).all():
                target[...] = subject.value[:, None]
                return
            self._given = self._jac and self._jac()
        if self._given is None:
            target[...] = self._along(directions).T
        else:
            _apply_columnwise(self._given, directions[:, : self.states].T, target)
            directions[:, : self.states] = 0.0
            target += self._along(directions).T
        if is_lead:
            target[:, 0] = subject.value

    def snapshot(self) -> Product:
        along, given, padding = self._along, self._given, ((0, 0), (0, self.parameters))

        def product(source: Array, target: Array) -> None:
            if given is None:
                target[...] = along(np.pad(source.T, padding)).T
            else:
                _apply_columnwise(given, source, target)

        return product

    def formed_size(self) -> tuple[int, int, float] | None:
        if self._jac is not None or self.states > _MOST_FORMED:
            return None
        return self.outputs * self.states, self.states, 2 * self.states * self._call_cost

    def successor(self) -> Server:
        subject = self._subject
        subject.evaluate(self.program.slots)
        if self._jac is not None and self._jac.is_rejected:
            return serve_by_calls(subject, None, None)
        if self.formed_size() is None:
            return self
        return Differences(subject, None, (None, self._parameter_pattern))


def _apply_columnwise(operator: Any, source: Array, target: Array) -> None:
    target[...] = 0.0
    for column in np.flatnonzero(source.any(axis=0)):
        target[:, column] = operator @ source[:, column].copy()
