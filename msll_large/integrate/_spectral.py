"""Finding a stiff linear part L that a transform diagonalises, for exponential time differencing.

If a basis turns the Jacobian into a small block for each mode, then one product for each field
gives all the blocks: that with the vector whose coefficients are all one. We take the Jacobian at
the state's lowest mode alone, which for a field is its mean. The scheme has its order with any L,
so a poor guess costs only time, and the guess is judged by the stiffness that it leaves in J - L.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from msll_large._native.callback import Callback, array_at
from msll_large._native.lanes import LANES
from msll_large._typing import Array
from msll_large.integrate.schemes._etdrk4 import BOXES, Modes, new_modes
from msll_large.model._bases import Basis, candidate_bases
from msll_large.model._function import Function, Point

_POWERS = 8
_MOST_LEFT = 0.3  # of the stiffness
_MAX_CONDITION = 1e7  # of a block's eigenvectors
_STABLE_REACH = 2.5
_LEAST_STEPS = 30
# In evaluations of the model: a step of etdrk4, and of the plain explicit pair; and for exprb43, a
# step and the products for each root of the reach along the real axis, or each unit off it.
_OWN_STEP, _EXPLICIT_STEP, _ROSENBROCK_STEP, _REAL_PRODUCTS, _IMAGINARY_PRODUCTS = 7, 7, 20, 4, 2


class LinearPart(NamedTuple):
    basis: Basis
    eigenvalues: Any  # (fields, modes)
    eigenvectors: Any  # (modes, fields, fields)
    radius: float  # of what is left of the Jacobian

    def pays(self, span: float, stops: int) -> bool:
        """Whether it is likely to beat the other schemes over that time."""
        steps = max(stops, _LEAST_STEPS)
        real, imaginary = (span * np.abs(f(self.eigenvalues)).max() for f in (np.real, np.imag))
        explicit = _EXPLICIT_STEP * math.hypot(real, imaginary) / _STABLE_REACH
        rosenbrock = _ROSENBROCK_STEP * steps + _IMAGINARY_PRODUCTS * imaginary
        rosenbrock += _REAL_PRODUCTS * math.sqrt(real * steps)
        return _OWN_STEP * max(span * self.radius / _STABLE_REACH, steps) < min(
            explicit, rosenbrock
        )


def _coefficients(basis: Basis, states: Array) -> Any:
    """Of up to eight columns, as (fields, modes, columns)."""
    panel, pairs = np.zeros((len(states), LANES)), np.empty((2 * basis.fields * basis.modes, LANES))
    panel[:, : states.shape[1]] = states
    basis.forward(panel, pairs)
    return (pairs[::2] + 1j * pairs[1::2]).reshape(basis.fields, -1, LANES)[..., : states.shape[1]]


def _states(basis: Basis, coefficients: Any, size: int) -> Array:
    flat = coefficients.reshape(-1, coefficients.shape[-1])
    pairs, panel = np.zeros((2 * len(flat), LANES)), np.empty((size, LANES))
    pairs[::2, : flat.shape[1]], pairs[1::2, : flat.shape[1]] = flat.real, flat.imag
    basis.inverse(pairs, panel)
    return basis.scale * panel[:, : flat.shape[1]]


def _radius(product: Callable[[Array], Array], size: int) -> float:
    """By the last two growths of a power iteration, since those of an oscillation alternate."""
    vector, growths = np.cos(np.arange(1.0, size + 1) ** 2)[:, None], []
    for _ in range(_POWERS):
        vector = product(vector / (np.linalg.norm(vector) or 1.0))
        growths.append(np.linalg.norm(vector))
    return math.sqrt(growths[-1] * growths[-2])


def _blocks(dynamics: Function, basis: Basis, point: Point) -> Any:
    """Of L, as (modes, fields, fields)."""
    t, x, p = point
    lowest = _coefficients(basis, x[:, None])
    lowest[:, 1:] = 0.0
    ones = np.eye(basis.fields)[:, None, :] * np.ones((basis.modes, 1), complex)
    uniform = dynamics.state_jacobian(t, _states(basis, lowest, len(x))[:, 0], p)
    return _coefficients(basis, uniform @ _states(basis, ones, len(x))).transpose(1, 0, 2)


def _radius_left(jacobian: Any, basis: Basis, blocks: Any) -> float:
    def left(vector: Array) -> Array:
        image = np.einsum("kij,jkc->ikc", blocks, _coefficients(basis, vector))
        return jacobian @ vector - _states(basis, image, len(vector))

    return _radius(left, jacobian.shape[0])


def _diagonalised(basis: Basis, blocks: Any, radius: float) -> LinearPart:
    """A block without a sound set of eigenvectors, as that of a wave's mean, keeps its diagonal."""
    if basis.fields == 1:
        return LinearPart(basis, blocks[:, 0].T, np.ones_like(blocks), radius)
    values, vectors = np.linalg.eig(blocks)
    defective = ~(np.linalg.cond(vectors) < _MAX_CONDITION)
    values[defective] = np.diagonal(blocks[defective], axis1=1, axis2=2)
    vectors[defective] = np.eye(basis.fields)
    return LinearPart(basis, values.T, vectors, radius)


class Spectral:
    """The linear part of one model, and the memory in which etdrk4 uses it. For one thread."""

    def __init__(self, dynamics: Function, panels: int) -> None:
        self._dynamics, self._panels = dynamics, panels
        self._bases: list[Basis] | None = None
        self._modes: Modes | None = None
        self._callback = Callback(self._transform)
        self._views: dict[int, Array] = {}

    def find(self, point: Point, span: float, stops: int, is_forced: bool) -> LinearPart | None:
        """One that pays over that time; or if `is_forced`, the best. Where a stiff Jacobian has
        once suited no basis, none is tried again.
        """
        dynamics = self._dynamics
        if self._bases is None:
            self._bases = list(candidate_bases(dynamics.transforms, dynamics.states))
        if not self._bases:
            return None
        jacobian = dynamics.state_jacobian(*point)
        whole, tried = _radius(jacobian.__matmul__, dynamics.states), []
        if not (is_forced or span * whole > _STABLE_REACH * max(stops, _LEAST_STEPS)):
            return None
        for basis in self._bases:
            blocks = _blocks(dynamics, basis, point)
            if (radius := _radius_left(jacobian, basis, blocks)) < math.inf:
                tried.append((basis, blocks, radius))
            if radius < _MOST_LEFT * whole:
                part = _diagonalised(basis, blocks, radius)
                return part if is_forced or part.pays(span, stops) else None
        if not is_forced:
            self._bases = []
        return _diagonalised(*min(tried, key=lambda each: each[2])) if is_forced and tried else None

    def address(self, part: LinearPart) -> int:
        """For `Stepper.modes`, until the next call."""
        self._basis = basis = part.basis
        shape = basis.fields, basis.modes
        if self._modes is None or self._modes.eigenvalues.shape != shape:
            self._modes = new_modes(*shape, self._panels, self._callback.address)
            self._box, self._views = BOXES.box(self._modes), {}
        modes = self._modes
        modes.eigenvalues[:] = part.eigenvalues
        modes.to_states[:] = basis.scale * part.eigenvectors
        single = basis.fields == 1
        modes.from_states[:] = part.eigenvectors if single else np.linalg.inv(part.eigenvectors)
        modes.state[:] = 0.0
        return self._box.address

    def _transform(self, is_inverse: int, address: int, _: int) -> None:
        assert self._modes is not None
        if (states := self._views.get(address)) is None:
            states = self._views[address] = array_at(address, self._dynamics.states, LANES)
        if is_inverse:
            self._basis.inverse(self._modes.raw, states)
        else:
            self._basis.forward(states, self._modes.raw)
