"""Programs that Python serves to the kernels, through callbacks.

A server never changes its program. Where that no longer suits, it raises `Outdated`, and its
`successor` takes over. A kernel that still holds the old program is still served.
"""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy.sparse.linalg import LinearOperator

from msll_large._native.callback import Callback, array_at
from msll_large._native.lanes import LANES, aligned_zeros
from msll_large._typing import Array
from msll_large.model._program import DERIVATIVES, DRIFT, Pattern, Program

Product = Callable[[Array, Array], None]  # (source, target), which are panels

_DRIFT_STEP = 1e-6  # of the time span that may be sampled
_MAX_VIEWS = 256

# The power iteration for the spectral radius.
_MAX_POWERS = 12  # at one point; it goes on at the next
_SETTLED = 0.03  # the change between two estimates at which it stops
_MOST_STEADY_STEPS = 15  # for which an estimate is kept that has hardly changed for long
_FRESH_SHARE = 1e-2  # of a random vector that is mixed in, so that no mode dies out for good
_RADIUS_MARGIN = 1.12  # since it approaches the radius from below

# A step with a formed Jacobian takes, for each entry, so many nanoseconds for its products, and
# so many for each colour to factorise it.
_COST_PER_ENTRY, _COST_PER_ENTRY_AND_COLOUR = 100.0, 0.5
_EVALUATIONS_PER_STEP = 3
_SUSPECT_PRODUCTS = 150  # in one step; from here on, forming the Jacobian is considered
_PATIENCE = 4  # the loss, in steps with a formed Jacobian, after which it is formed


class Outdated(BaseException):
    """A server's program no longer suits. Not an Exception, so that it ends a kernel's run."""

    def __init__(self, server: "Server | None" = None) -> None:
        super().__init__()
        self.server = server


def blank_program(inputs: int, outputs: int, entries: int, has_drift: bool = True) -> Program:
    """A program without code or patterns. Its `entries` free slots come before the last."""
    values = np.arange(inputs, inputs + outputs, dtype=np.uint32)
    drift = (values if has_drift else values[:0]) + np.uint32(outputs)
    empty = Pattern(np.zeros(outputs + 1, np.uint32), values[:0], values[:0])
    slots = np.zeros(inputs + 2 * outputs + entries + 1)
    return Program(np.zeros((0, 4), np.uint32), 0, slots, values, drift, empty, empty, 0, 0)


class Server:
    """A subclass gives `evaluate` and `differentiate`, for the point that the slots hold."""

    path = "compiled"  # how the derivatives are found
    is_exact = True

    def __init__(self, program: Program) -> None:
        self._callbacks = [Callback(self._serve)]
        self.program = program._replace(callback=self._callbacks[0].address)

    def evaluate(self) -> None:
        """Fill the slots of the values."""
        self.differentiate()

    def differentiate(self) -> None:
        """Fill the slots of the values and of the Jacobians."""
        raise NotImplementedError

    def successor(self) -> "Server | None":
        """What takes over after `Outdated`. None leaves the whole function to differences."""
        return None

    def take_error(self) -> BaseException | None:
        errors = [callback.take_error() for callback in self._callbacks]
        return next((error for error in errors if error is not None), None)

    def _serve(self, request: int, _: int, __: int) -> None:
        try:
            if request == DERIVATIVES:
                self.differentiate()
            elif request == DRIFT:
                self._find_drift()
            else:
                self._freeze()
        except Outdated:
            raise Outdated(self) from None

    def _freeze(self) -> None:
        """Kernels copy the entries for themselves."""

    def _find_drift(self) -> None:
        """By a forward difference, which stays within the step and so on its side of a jump."""
        slots, program = self.program.slots, self.program
        t = slots[0]
        slots[0] = later = max(t + _DRIFT_STEP * slots[-1], np.nextafter(t, np.inf))
        self.evaluate()
        after = slots[program.values]
        slots[0] = t
        self.evaluate()
        slots[program.drift] = (after - slots[program.values]) / (later - t)


class ProductServer(Server):
    """A server whose Jacobians are known by their products with panels."""

    product_cost: float  # in nanoseconds, roughly

    def __init__(self, program: Program, states: int, parameters: int) -> None:
        super().__init__(program)
        self._callbacks.append(Callback(self._multiply))
        self.program = self.program._replace(product=self._callbacks[-1].address)
        self.states, self.parameters, self.outputs = states, parameters, len(program.values)
        self.frozen: Product | None = None
        self._views: dict[tuple[int, int], Array] = {}
        self._mode, self._image = aligned_zeros(states, LANES), aligned_zeros(self.outputs, LANES)
        self._noise = np.cos(np.arange(1.0, states + 1) ** 2) / math.sqrt(states or 1)
        self._growth = self._estimate = self._radius = self._frozen_at = 0.0
        self._steps_unmeasured = self._steady_steps = 0
        self._products = 0  # in this step
        self._loss = 0.0  # against a formed Jacobian, in nanoseconds
        self._formed_step_cost: float | None = None

    def push(self, source: Array, seeds: Array, target: Array, is_lead: bool) -> None:
        """target = f_x source + f_p seeds, where the lead panel was last pushed.

        The lead panel is pushed at the point in the slots, and gets f in its column 0.
        """
        raise NotImplementedError

    def snapshot(self) -> Product:
        """The product by the present f_x, which later evaluations do not change."""
        raise NotImplementedError

    def formed_size(self) -> tuple[int, int, float] | None:
        """Of a formed Jacobian: its entries and colours, and the cost of finding it.

        None if it would be too large.
        """
        raise NotImplementedError

    def differentiate(self) -> None:
        source, target = np.zeros((self.states, LANES)), np.empty((self.outputs, LANES))
        self.push(source, np.zeros((self.parameters, LANES)), target, True)

    def as_operator(self, product: Product, transposed: Product | None = None) -> LinearOperator:
        def on_columns(multiply: Any, rows: int) -> Any:
            return multiply and (lambda columns: by_panels(multiply, columns, rows))

        forward, backward = on_columns(product, self.outputs), on_columns(transposed, self.states)
        shape = self.outputs, self.states
        return LinearOperator(shape, forward, backward, forward, float, backward)

    def current_operator(self) -> LinearOperator:
        return self.as_operator(self.snapshot())

    def _view(self, address: int, rows: int) -> Array:
        view = self._views.get((address, rows))
        if view is None:
            if len(self._views) >= _MAX_VIEWS:
                self._views.clear()
            view = array_at(address, rows, LANES) if rows else np.zeros((0, LANES))
            self._views[address, rows] = view
        return view

    def _multiply(self, seeds: int, source: int, target: int) -> None:
        view = self._view
        if not seeds:
            assert self.frozen is not None
            self._products += 1
            self.frozen(view(source, self.states), view(target, self.outputs))
            return
        row = LANES * 8  # bytes
        try:
            for group in range(int(self.program.slots[-1])):
                self.push(
                    view(source + group * row * self.states, self.states),
                    view(seeds + group * row * self.parameters, self.parameters),
                    view(target + group * row * self.outputs, self.outputs),
                    group == 0,
                )
        except Outdated:
            raise Outdated(self) from None

    def _freeze(self) -> None:
        self._weigh_last_step()
        self.frozen = self.snapshot()
        t = self.program.slots[0]
        self._steps_unmeasured -= 1
        if self._steps_unmeasured < 0 or not t > self._frozen_at:  # or else a sweep has begun
            before = self._radius
            self._radius = self.estimate_radius(self.frozen)
            is_steady = abs(self._radius - before) < _SETTLED * before
            longer = min(2 * self._steady_steps + 2, _MOST_STEADY_STEPS)
            self._steps_unmeasured = self._steady_steps = longer if is_steady else 0
        self._frozen_at = t
        self.program.slots[-1] = self._radius

    def estimate_radius(self, product: Product) -> float:
        """By two successive growths, since those of an oscillation alternate. 0 if unknown."""
        mode, image = self._mode[:, 0], self._image[:, 0]
        mode += _FRESH_SHARE * self._noise
        for _ in range(_MAX_POWERS):
            product(self._mode, self._image)
            size = math.sqrt(np.einsum("i,i", image, image))
            if not 0.0 < size < math.inf:
                mode[:] = 0.0
                return 0.0
            growth = size / math.sqrt(np.einsum("i,i", mode, mode))
            np.divide(image, size, out=mode)
            before, self._estimate = self._estimate, math.sqrt(growth * self._growth)
            self._growth = growth
            if abs(self._estimate - before) < _SETTLED * before:
                break
        return _RADIUS_MARGIN * self._estimate

    def _weigh_last_step(self) -> None:
        """On a very stiff problem the products cost more than forming and factorising."""
        products, self._products = self._products, 0
        if self._formed_step_cost is None:
            if products < _SUSPECT_PRODUCTS:
                return
            entries, colours, cost = self.formed_size() or (0, 0, math.inf)
            per_entry = _COST_PER_ENTRY + _COST_PER_ENTRY_AND_COLOUR * colours
            self._formed_step_cost = _EVALUATIONS_PER_STEP * cost + entries * per_entry
        self._loss = max(self._loss + products * self.product_cost - self._formed_step_cost, 0.0)
        if self._loss > _PATIENCE * self._formed_step_cost:
            raise Outdated


def by_panels(product: Product, columns: Array, rows: int) -> Array:
    """A product with any number of columns, or with a vector."""
    matrix = np.reshape(columns, (len(columns), math.prod(np.shape(columns)[1:])))
    result = np.empty((rows, matrix.shape[1]))
    for first in range(0, matrix.shape[1], LANES):
        count = min(LANES, matrix.shape[1] - first)
        source, target = np.zeros((len(matrix), LANES)), np.zeros((rows, LANES))
        source[:, :count] = matrix[:, first : first + count]
        product(source, target)
        result[:, first : first + count] = target[:, :count]
    return result.reshape(rows, *np.shape(columns)[1:])
