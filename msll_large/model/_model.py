"""The model: an ODE, its names, and what is measured."""

import contextlib
import dataclasses
import numbers
from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse as sp

from msll_large import _checks
from msll_large._labels import arranged, positions, require_all, split_labels
from msll_large._typing import Array, Indices, Mask
from msll_large.model._event import Event
from msll_large.model._function import guarded
from msll_large.model._mass_matrix import MassMatrix
from msll_large.model._signature import MISUSE_ERRORS, UnknownParameter, is_adapter, standard_form

# Not zero at first, where many equations are singular; positive, as most meant roots are.
_ALGEBRAIC_GUESSES = 0.1, 1.0, 0.0, 10.0


class ModelError(ValueError):
    """The model cannot be evaluated or integrated. The message says where."""


def _names(value: Any, argument: str, prefix: str, least: int) -> tuple[str, ...]:
    if isinstance(value, numbers.Integral):
        return tuple(f"{prefix}{i}" for i in range(_checks.count(value, argument, least)))
    names = (value,) if isinstance(value, str) else tuple(value) if np.iterable(value) else (value,)
    if len(names) < least or not all(isinstance(name, str) and name for name in names):
        raise ValueError(f"{argument} must be a count or a list of names, not {value!r}")
    if len(set(names)) < len(names):
        twice = next(name for name in names if names.count(name) > 1)
        raise ValueError(f"{argument} holds the name {twice!r} twice")
    return tuple(map(str, names))


def _in_order(values: Any, names: Sequence[str], argument: str, kind: str) -> Any:
    plain, labels = split_labels(values, argument)
    order = positions(labels, names, argument, kind)
    if order is None:
        return plain
    require_all(order, names, argument)
    return arranged(_checks.number_array(plain, argument, allow_nan=True, allow_inf=True), order)


class Model:
    """The ODE x' = rhs(t, x, p), and what is measured of it.

    Parameters
    ----------
    rhs
        What `solve_ivp(rhs, ..., args=(p,))` takes. No derivatives are needed. It may also
        have odeint's order `rhs(x, t, p)`, take separate parameters as in `rhs(t, x, a, b)`, or
        read them as `p["a"]` or `p.a`. The same goes for `observe` and `jac`.
    states, params
        Names, or a count (the names are then x0, x1, ... and p0, p1, ...).
    observe
        None for all states, state names or indices, a dense or sparse matrix with one row for
        each output, or a function `g(t, x, p)`.
    outputs
        Names of the outputs, where `observe` is a matrix or a function.
    jac, sparsity
        Aids for an `rhs` that cannot be traced: `jac(t, x, p)` gives df/dx as an array, a
        sparse matrix or a LinearOperator; `sparsity` gives its pattern.
    mass
        A constant matrix M, dense or sparse, for M x' = rhs. If it is singular, the system is a
        DAE of index 1. The values that x0 gives its algebraic states are only guesses, or NaN.
    events
        A list of `Event`. Conditions within `rhs` need none.
    """

    def __init__(
        self,
        rhs: Callable[..., Any],
        states: int | Sequence[str],
        params: int | Sequence[str],
        *,
        observe: Any = None,
        outputs: Sequence[str] | None = None,
        jac: Callable[..., Any] | None = None,
        sparsity: Any = None,
        mass: Any = None,
        events: Sequence[Event] = (),
    ) -> None:
        if not callable(rhs):
            raise ValueError(f"rhs must be a function rhs(t, x, p), not {rhs!r}")
        if jac is not None and not callable(jac):
            raise ValueError("jac must be a function jac(t, x, p), or None")
        self._given = {"rhs": rhs, "jac": jac, "observe": observe}
        self.sparsity = sparsity
        self.states = _names(states, "states", "x", 1)
        self.params = _names(params, "params", "p", 0)
        size = len(self.states)
        if sparsity is not None and np.shape(sparsity) != (size, size):
            raise ValueError(f"sparsity must have shape {(size, size)}, not {np.shape(sparsity)}")
        self._mass = None if mass is None else MassMatrix(mass, size)
        self.mass = None if self._mass is None else self._mass.entries
        listed = events if np.iterable(events) else () if events is None else [events]
        self.events = tuple(listed)
        if not all(isinstance(event, Event) for event in self.events):
            raise ValueError(f"events must be a list of Event(when, then), not {events!r}")
        self._observed: Indices | None = None  # set where each output is one state
        self._matrix: sp.csr_array | None = None
        #: The outputs' names; None for a function `observe` until `outputs` names them.
        self.outputs = self._read_observe(observe)
        if outputs is not None:
            names = _names(outputs, "outputs", "y", 1)
            if self.outputs is not None and len(names) != len(self.outputs):
                raise ValueError(f"outputs has {len(names)} names for {len(self.outputs)} outputs")
            self.outputs = names

    def __repr__(self) -> str:
        states, params = _checks.listed(self.states), _checks.listed(self.params)
        return f"Model(states=[{states}], params=[{params}])"

    # The functions are examined on first use, since what they refer to may be defined later.
    @cached_property
    def rhs(self) -> Callable[..., Any]:
        """The rates as a function of (t, x, p), however they were written."""
        return self._standard_form("rhs", len(self.states))

    @cached_property
    def jac(self) -> Callable[..., Any] | None:
        return self._standard_form("jac", len(self.states) ** 2)

    @cached_property
    def observe(self) -> Any:
        return self._standard_form("observe", None if self.outputs is None else len(self.outputs))

    @cached_property
    def _events(self) -> list[Event]:
        """With functions of (t, x, p)."""
        names, size = (self.states, self.params), len(self.states)
        return [
            dataclasses.replace(
                event,
                when=standard_form(event.when, "when", *names, 1),
                then=standard_form(event.then, "then", *names, size),
            )
            for event in self.events
        ]

    @property
    def _is_algebraic(self) -> Mask:
        return np.zeros(len(self.states), bool) if self._mass is None else self._mass.is_algebraic

    def _standard_form(self, role: str, values: int | None) -> Any:
        given = self._given[role]
        if not callable(given):
            return given
        return standard_form(given, role, self.states, self.params, values)

    def __getstate__(self) -> dict[str, Any]:
        """Without the closures that adapt the user's functions, which pickle cannot take."""
        return {
            name: value
            for name, value in vars(self).items()
            if name != "_events" and (name not in self._given or not is_adapter(value))
        }

    def _read_observe(self, observe: Any) -> tuple[str, ...] | None:
        size = len(self.states)
        if callable(observe):
            return None
        if observe is None:
            self._observed = np.arange(size)
            return self.states
        if sp.issparse(observe) or np.ndim(observe) == 2:
            given = observe if sp.issparse(observe) else _checks.number_array(observe, "observe")
            self._matrix = matrix = sp.csr_array(
                given, dtype=np.result_type(given.dtype, float), copy=True
            )
            _checks.number_array(matrix.data, "observe's entries")
            if matrix.shape[1:] != (size,) or not matrix.shape[0]:
                raise ValueError(f"observe must have shape (outputs, {size}), not {matrix.shape}")
            if (np.diff(matrix.indptr) == 1).all() and (matrix.data == 1).all():
                self._observed = matrix.indices.astype(int)
            return tuple(f"y{i}" for i in range(matrix.shape[0]))
        items = (
            list(observe) if np.iterable(observe) and not isinstance(observe, str) else [observe]
        )
        if not items:
            raise ValueError("observe is empty; None observes every state")
        self._observed = np.array([self._state_index(item, "observe") for item in items])
        return tuple(self.states[i] for i in self._observed)

    def _state_index(self, item: Any, argument: str) -> int:
        size = len(self.states)
        if isinstance(item, str):
            if item not in self.states:
                raise _checks.unknown_name(item, argument, "a state", self.states)
            return self.states.index(item)
        if (
            isinstance(item, bool)
            or not isinstance(item, numbers.Integral)
            or not -size <= int(item) < size
        ):
            raise ValueError(
                f"{argument} must hold state names or indices under {size}, not {item!r}"
            )
        return int(item) % size

    def _observation(self) -> Callable[..., Any]:
        """The outputs as a function of (t, x, p)."""
        observed, matrix = self._observed, self._matrix
        if observed is not None:
            return lambda t, x, p: x[observed]
        return self.observe if matrix is None else lambda t, x, p: matrix @ x

    def _parameter_values(self, values: Any, argument: str, optional: Any = ()) -> Array:
        """A sequence, or a dict by name that may leave out the `optional` names."""
        if isinstance(values, tuple | np.ndarray):
            values = self._in_parameter_order(values, argument)
        elif hasattr(values, "keys"):
            known = set(self.params)
            for name in values.keys():  # noqa: SIM118 (a pandas Series iterates over values)
                if name not in known and not isinstance(name, numbers.Integral):
                    raise _checks.unknown_name(name, argument, "a parameter", self.params)
            if isinstance(values, dict) or any(name in known for name in values.keys()):  # noqa: SIM118
                missing = [
                    name for name in self.params if name not in values and name not in optional
                ]
                if missing:
                    raise ValueError(f"{argument} lacks a value for {_checks.listed(missing)}")
                values = [values.get(name, 1.0) for name in self.params]
        array = np.atleast_1d(_checks.real_array(values, argument))
        if array.shape != (len(self.params),):
            raise ValueError(
                f"{argument} must hold {len(self.params)} values ({_checks.listed(self.params)}), "
                f"but has shape {array.shape}"
            )
        return array

    def _in_parameter_order(self, values: Any, argument: str) -> Any:
        return _in_order(values, self.params, argument, "a parameter")

    def _in_state_order(self, values: Any, argument: str) -> Any:
        """A value for every state, in their order if `values` is labelled, and else unchanged."""
        return _in_order(values, self.states, argument, "a state")

    def _describe(self, t: float, p: Array) -> str:
        values = [f"{name}={value:.6g}" for name, value in zip(self.params[:13], p, strict=False)]
        return f"t = {t:.10g} with {', '.join(values[:12]) or 'no parameters'}" + ", ..." * (
            len(values) > 12
        )

    def _first_call(self, function: Callable[..., Any], role: str, *point: Any) -> Any:
        """Call a function, and explain the errors that come of mistaking its arguments."""
        try:
            return function(*point)
        except UnknownParameter:
            raise
        except MISUSE_ERRORS as error:
            raise ValueError(
                f"{role}(t, x, p) raised {_checks.describe_exception(error)}. Check its arguments: "
                f"in this order, the time, an array of {len(self.states)} states, and an array "
                f"of {len(self.params)} parameters, p[0] and on."
            ) from error

    def _with_algebraic_guesses(self, t: float, x: Array, p: Array) -> Array:
        """x with, in place of NaN, the first of some plain values at which the rates are finite."""
        for guess in _ALGEBRAIC_GUESSES:
            trial = np.where(np.isnan(x), guess, x)
            with contextlib.suppress(ArithmeticError, ValueError):
                self._check_at(t, trial, p)
                break
        return trial

    def _check_at(self, t: float, x: Array, p: Array) -> Array:
        """The rates here. Raises unless they are finite, and they and jac have the right shape."""
        size = len(self.states)
        with np.errstate(all="ignore"):
            rates = self._first_call(guarded(self.rhs, "rhs"), "rhs", t, x, p)
            shape: tuple[int, ...] = (size, size)
            if self.jac is not None:
                shape = np.shape(self._first_call(self.jac, "jac", t, x.copy(), p.copy()))
        if len(rates) != size:
            raise ValueError(f"rhs must return {size} values, one for each state, not {len(rates)}")
        if shape != (size, size):
            raise ValueError(f"jac must return shape {(size, size)}, not {shape}")
        if not np.isfinite(rates).all():
            bad = int(np.argmin(np.isfinite(rates)))
            raise ModelError(
                f"rhs gives {rates[bad]} for the state {self.states[bad]!r} (which is "
                f"{x[bad]:.6g}) at {self._describe(t, p)}. Check the start values, and any "
                "division, log or root in rhs."
            )
        return rates
