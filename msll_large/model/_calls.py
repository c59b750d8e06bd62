"""A call for which there is no rule. It stays a call, and only it is differenced.

Its results are its values and then the entries of its Jacobian. TANGENT nodes tie those to its
arguments, so that the rest of the function is differentiated exactly, and stays sparse.
"""

import copy
from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.sparse as sp

from msll_large._typing import Array, Indices, Mask
from msll_large.model import _opcodes as op
from msll_large.model import _sparsity
from msll_large.model._failures import or_nan
from msll_large.model._program import run_tape
from msll_large.model._quotients import (
    ALWAYS_DENSE,
    FLOOR_SHARE,
    RELATIVE_STEP,
    Quotients,
    magnitudes,
)
from msll_large.model._served import Outdated
from msll_large.model._symbols import (
    COMPLEX,
    Deferred,
    Scalar,
    Symbol,
    find_tape,
    join_parts,
    known,
    lift,
    symbol,
)
from msll_large.model._tape import FIRST_STATE, ONE, TIME, ZERO, Tape, Untraceable

_MAX_CALLS = 200  # on one tape; more of them cost more than differences of the whole function
_MAX_DENSE_INPUTS = 64


class Call:
    """`function` of a flat array, with the Jacobian whose pattern `quotients` has."""

    def __init__(
        self,
        function: Callable[[Array], Array],
        start: Array,
        quotients: Quotients,
        is_certain: bool,
    ) -> None:
        self._function, self._quotients, self._is_certain = function, quotients, is_certain
        self._outputs = quotients.matrix.shape[0]
        self._probe = or_nan(function, self._outputs)
        self._floor = FLOOR_SHARE * magnitudes(start)
        self._needs_entries = True
        self._inputs, self._results = b"", np.zeros(0)
        self.is_outdated = False

    def values(self, inputs: Array) -> Array:
        if inputs.tobytes() == self._inputs:  # as for a function of p alone
            return self._results
        value, entries = (
            self._function(inputs).reshape(self._outputs),
            np.zeros(self._quotients.matrix.nnz),
        )
        if self._needs_entries:
            at = self._probe, inputs, value, RELATIVE_STEP * np.maximum(abs(inputs), self._floor)
            entries = self._quotients.entries(*at, may_enlarge=True)
            if not (self._is_certain or self._quotients.is_complete(entries, *at)):
                self.is_outdated = True
                raise Outdated
        self._inputs, self._results = inputs.tobytes(), np.concatenate([value, entries])
        return self._results

    def restricted(self, needed: Mask) -> "Call":
        narrow = copy.copy(self)
        narrow._needs_entries, narrow._inputs = bool(needed[self._outputs :].any()), b""
        return narrow

    def signature(self) -> tuple[int]:
        return (id(self),)


class _Arguments:
    """The arguments of a call, with the traced numbers in them as one flat array."""

    def __init__(
        self, tape: Tape, args: Any, options: dict[str, Any], original: Callable[[Any], Any]
    ) -> None:
        self._tape, self._original = tape, original
        self.symbols: list[Any] = []
        self._size = 0
        self._build = self._builder((tuple(args), options))
        parts = [np.ravel(each.ids) for each in self.symbols]
        self.ids: Indices = np.concatenate([np.zeros(0, np.int64), *parts])

    def _builder(self, value: Any) -> Callable[[Array], Any]:
        if isinstance(value, Deferred):
            raise Untraceable(f"it passes on {value.description}")
        if isinstance(value, np.ndarray) and find_tape(value):
            value = lift(self._tape, value)
        if isinstance(value, Symbol):
            return self._reader(value)
        if type(value) in (list, tuple) and find_tape(value):
            items = [self._builder(item) for item in value]
            return lambda flat: type(value)([item(flat) for item in items])
        if type(value) is dict and find_tape(value):
            fields = {key: self._builder(item) for key, item in value.items()}
            return lambda flat: {key: item(flat) for key, item in fields.items()}
        value = self._original(value)
        return lambda flat: value

    def _reader(self, value: Any) -> Callable[[Array], Any]:
        if (numbers := known(value)) is not None:
            return lambda flat: numbers.copy()
        if value.kind == COMPLEX:
            real, imaginary = self._reader(value.real), self._reader(value.imag)
            return lambda flat: real(flat) + 1j * imaginary(flat)
        if value.dtype != float:
            raise Untraceable("it passes on traced integers or booleans")
        first, shape = self._size, value.shape
        self.symbols.append(value)
        self._size = last = first + value.size
        if isinstance(value, Scalar):
            return (
                (lambda flat: float(flat[first])) if value.is_python else lambda flat: flat[first]
            )
        return lambda flat: flat[first:last].reshape(shape)

    def __call__(self, flat: Array) -> tuple[Any, dict[str, Any]]:
        return self._build(flat)


def _flat(result: Any) -> Array:
    if isinstance(result, tuple | list):
        return np.concatenate([_flat(part) for part in result])
    values = np.asarray(result).ravel()
    if values.dtype.kind not in "fc":
        raise Untraceable("it gives no floating-point numbers")
    return values.astype(complex).view(float) if values.dtype.kind == "c" else values.astype(float)


def _shaped_like(result: Any, values: Any) -> tuple[Any, Any]:
    """The first of the flat `values` in the form of `result`, and the rest of them."""
    if isinstance(result, tuple | list):
        parts = []
        for part in result:
            shaped, values = _shaped_like(part, values)
            parts.append(shaped)
        return (tuple if isinstance(result, tuple) else list)(parts), values
    count = len(_flat(result))
    own = values[:count]
    own = join_parts(own[0::2], own[1::2]) if np.iscomplexobj(result) else own.copy()
    return own.reshape(np.shape(result)), values[count:]


class Isolator:
    """Records unknown calls on a tape. It learns what they return by making them, at `point`."""

    def __init__(self, tape: Tape, point: Array, original: Callable[[Any], Any]) -> None:
        self._tape, self._original = tape, original
        self._point = point
        self._values = np.zeros(0)  # of the nodes, as far as they have been needed

    def _values_of(self, ids: Indices) -> Array:
        tape, done = self._tape, len(self._values)
        rows = tape.rows(slice(done, None))
        values = self._values = np.append(self._values, tape.leaf_values(rows))
        if not done:
            values[TIME : tape.end_of_inputs] = self._point
        leaves = np.flatnonzero(rows[:, 0] <= op.LAST_LEAF)
        rows[leaves] = op.FMA, ZERO, ONE, ZERO  # a leaf keeps its value
        rows[leaves, 1] = done + leaves
        code, row = rows.astype(np.uint32), 0
        for operation in tape.operations:
            if operation.first >= done:
                run_tape(code, values, row, operation.first - done)
                values[operation.results] = operation.action.values(values[operation.inputs])
                row = operation.first - done
        run_tape(code, values, row, len(code))
        return values[ids]

    def record(
        self, name: str, function: Any, args: Any, options: dict[str, Any], is_helper: bool
    ) -> tuple[Any, Call | None]:
        """The call's result as symbols, and the operation if one was needed."""
        tape, is_ufunc = self._tape, isinstance(function, np.ufunc) and not function.signature
        arguments = _Arguments(tape, args, options, self._original)
        if is_helper and len(arguments.ids) >= tape.end_of_inputs - FIRST_STATE:
            raise Untraceable("the call costs as much as differences of the whole function")
        start = self._values_of(arguments.ids) if len(arguments.ids) else np.zeros(0)
        if len(start):
            tape.refuse_in_try(f"calls {name}")
            # Both sides of every branch run, and one may be there to keep this call safe.
            if not is_ufunc and (tape.decisions or tape.journal is not None):
                raise Untraceable("the call follows a branch")
            if len(tape.operations) >= _MAX_CALLS:
                raise Untraceable("there are too many such calls")

        def call(flat: Array) -> Any:
            args, options = arguments(flat)
            return function(*args, **options)

        def flat_call(flat: Array) -> Array:
            return _flat(call(flat.copy()))

        probe = start.copy()
        result = call(probe)
        if result is None or not np.array_equal(probe, start, equal_nan=True):
            raise Untraceable("the call changes its arguments")
        if not len(start):
            return result, None
        value = _flat(result)
        pattern, is_certain = self._pattern(function, arguments, result, flat_call, start, value)
        quotients = Quotients(pattern, len(value), np.arange(len(start)))
        action = Call(flat_call, start, quotients, is_certain)
        return _shaped_like(result, self._linearized(action, quotients, arguments.ids))[0], action

    def _pattern(
        self, function: Any, arguments: _Arguments, result: Any,
        call: Callable[[Array], Array], start: Array, value: Array,
    ) -> tuple[sp.csr_array | None, bool]:  # fmt: skip
        """The pattern of the call's Jacobian, and whether that is beyond doubt."""
        is_elementwise = isinstance(function, np.ufunc | np.vectorize) and not function.signature
        if is_elementwise and np.size(result) == len(value) and not isinstance(result, tuple):
            ends = np.cumsum([each.size for each in arguments.symbols])
            columns = [
                np.broadcast_to(
                    np.arange(end - each.size, end).reshape(each.shape), np.shape(result)
                )
                for each, end in zip(arguments.symbols, ends, strict=True)
            ]
            rows = np.tile(np.arange(len(value)), len(columns))
            entries = np.ones(len(rows)), (rows, np.ravel(columns))
            return sp.csr_array(entries, (len(value), len(start))), True
        if len(start) <= ALWAYS_DENSE:
            return None, True

        probe = or_nan(call, len(value))
        pattern = _sparsity.detect(probe, start, np.full(len(start), magnitudes(start).max()))
        if pattern is None and len(start) > _MAX_DENSE_INPUTS:
            raise Untraceable("each of its results depends on many arguments")
        return pattern, pattern is None

    def _linearized(self, action: Call, quotients: Quotients, inputs: Indices) -> Any:
        tape, matrix, outputs = self._tape, quotients.matrix, quotients.matrix.shape[0]
        results = tape.operate(action, inputs, outputs + matrix.nnz)
        values, filled = results[:outputs], np.diff(matrix.indptr) > 0
        previous = tape.size - 1 + np.arange(matrix.nnz)
        previous[matrix.indptr[:-1][filled]] = values[filled]
        chain = tape.nodes(op.TANGENT, results[outputs:], inputs[matrix.indices], previous)
        values[filled] = chain[matrix.indptr[1:][filled] - 1]
        return symbol(tape, values)
