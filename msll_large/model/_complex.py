"""A model with complex states or outputs, restated in real numbers.

The engine is real. A complex vector is held as all its real parts, and then all its imaginary
parts. The user's functions are wrapped in closures, through which the tracer can see.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from msll_large import _checks
from msll_large._typing import Array
from msll_large.model._event import Event
from msll_large.model._model import Model
from msll_large.model._signature import UserFunction


class Complexity(NamedTuple):
    """What is complex."""

    states: bool
    outputs: bool
    is_flat: bool = False  # whether z is 1-D


def split(values: Any) -> Any:
    """The parts side by side, along the last axis. The values may be being traced."""
    values = np.atleast_1d(np.asarray(values))
    return np.concatenate([values.real, values.imag], axis=-1)


def split_known(values: Array) -> Array:
    """The same, but a NaN, which NumPy stores as nan + 0j, stands for both parts."""
    parts: Array = split(np.where(np.isnan(values.real), complex(np.nan, np.nan), values))
    return parts


def joined(parts: Array, axis: int = -1) -> Array:
    """The inverse of `split`. A part that is not finite leaves the other as it is."""
    real, imaginary = np.split(parts, 2, axis)
    values = real.astype(complex)
    values.imag = imaginary
    return values


def of_parts(function: UserFunction, size: int) -> UserFunction:
    """f(t, x, p) of so many complex states, as a function of their parts."""
    return lambda t, x, p: function(t, x[:size] + 1j * x[size:], p)


def in_parts(function: UserFunction) -> UserFunction:
    return lambda *arguments: split(np.ravel(function(*arguments)))


def part_names(names: Sequence[str]) -> list[str]:
    return [f"{name}.{part}" for part in ("real", "imag") for name in names]


class RealForm(Model):
    """`jac` is not used, since a complex matrix cannot describe functions such as abs and conj."""

    def __init__(self, original: Model, complexity: Complexity) -> None:
        self.original, self.complexity = original, complexity
        rhs, states, sparsity = original.rhs, original.states, original.sparsity
        mass, events, size = original.mass, original._events, len(states)
        if complexity.states:
            rhs = in_parts(of_parts(rhs, size))
            mass = None if mass is None else sp.block_diag([mass, mass])
            events = [
                Event(
                    of_parts(each.when, size), in_parts(of_parts(each.then, size)), each.direction
                )
                for each in events
            ]
            if sparsity is not None:
                sparsity = sp.kron(np.ones((2, 2)), sp.csr_array(sparsity) != 0, "csr")
        outputs = original.outputs
        super().__init__(
            rhs,
            part_names(states) if complexity.states else states,
            original.params,
            observe=self._observing(),
            outputs=part_names(outputs) if outputs and complexity.outputs else outputs,
            jac=None if complexity.states else original.jac,
            sparsity=sparsity,
            mass=mass,
            events=events,
        )

    def __reduce__(self) -> tuple[Callable[..., Any], tuple[Any, ...]]:
        return type(self), (self.original, self.complexity)

    def _observing(self) -> Any:
        original, (of_complex, is_complex, _) = self.original, self.complexity
        size, matrix, observed = len(original.states), original._matrix, original._observed
        if callable(original.observe):
            observe = of_parts(original.observe, size) if of_complex else original.observe
            return in_parts(observe) if is_complex else observe
        if not is_complex:
            raise ValueError(
                "the model's outputs are complex, but z is real. Give z as complex numbers, or say "
                "what was measured, as in Model(..., observe=lambda t, x, p: x.real)."
            )
        if observed is not None:
            return np.concatenate([observed, size + observed])
        assert matrix is not None
        blocks = [[matrix.real, -matrix.imag], [matrix.imag, matrix.real]]
        whole = sp.block_array([row if of_complex else row[:1] for row in blocks], format="csr")
        whole.eliminate_zeros()
        return whole

    def _in_state_order(self, values: Any, argument: str) -> Any:
        """A real value for each complex state, such as a tolerance, holds for both its parts."""
        values = self.original._in_state_order(values, argument)
        if self.complexity.states and np.shape(values) == (len(self.original.states),):
            return np.tile(_checks.real_array(values, argument, allow_inf=True), 2)
        return values


def in_real_form(model: Model, x0: Any) -> tuple[Model, Any]:
    """For an integration from x0: both as they are, unless x0 is complex."""
    if not isinstance(model, Model):
        return model, x0
    state = np.atleast_1d(_checks.number_array(model._in_state_order(x0, "x0"), "x0", True))
    if not np.iscomplexobj(state):
        return model, x0
    if state.shape != (len(model.states),):
        raise ValueError(f"x0 must hold {len(model.states)} values, but has shape {state.shape}")
    return RealForm(model, Complexity(states=True, outputs=True)), split_known(state)
