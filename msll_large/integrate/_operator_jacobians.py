"""Jacobians along a path, for a model that keeps them as products of factors.

What is stored for a point is the model's slots there. Kernels multiply through callbacks.
"""

import functools
from collections.abc import Callable

import numpy as np

from msll_large._native.callback import Callback, array_at
from msll_large._native.lanes import LANES, aligned_zeros
from msll_large._typing import Array
from msll_large.expm._matrix import Matrix, operator_matrix
from msll_large.integrate._jacobians import NO_ENTRIES, RADIUS, SCALE, Jacobians
from msll_large.model._function import Function, Point
from msll_large.model._staged import Linearization


class OperatorSampler:
    """Like `JacobianSampler`. For one thread at a time."""

    def __init__(self, function: Function) -> None:
        assert function.factors is not None
        self._factors, self.program = function.factors, function.program
        self._size, self._width = function.states, len(function.program.slots) - RADIUS
        self._states, self._image = aligned_zeros(2, function.states, LANES)
        self._seeds = aligned_zeros(function.factors.parameters, LANES)
        self._parameters = function.parameters
        self._frozen: Linearization | None = None
        size, count = function.states, function.parameters
        self._callbacks = [
            Callback(functools.partial(self._add, *each))
            for each in (
                (self._by_state, size, size),
                (self._by_state_transposed, size, size),
                (self._by_parameter, count, size),
                (self._by_parameter_transposed, size, count),
            )
        ]
        self._callbacks += [
            Callback(functools.partial(self._multiply_frozen, product))
            for product in (self._by_state, self._by_state_transposed)
        ]

    def __call__(self, points: list[Point]) -> tuple[Jacobians, Jacobians]:
        factors, values = self._factors, np.zeros((len(points), self._width))
        for row, (t, x, p) in zip(values, points, strict=True):
            factors.move_to(np.concatenate([[t], x, p, np.zeros(factors.parameters - len(p))]))
            factors.differentiate()
            row[:RADIUS] = factors.program.slots
            row[RADIUS] = factors.estimate_radius(factors.snapshot())
        addresses = [callback.address for callback in self._callbacks]
        return Jacobians(NO_ENTRIES, values, *addresses[:2]), Jacobians(
            NO_ENTRIES, values, *addresses[2:4]
        )

    def matrices(self) -> list[Matrix]:
        """For a backend: the frozen J, and its transpose."""
        return [operator_matrix(self._size, callback.address) for callback in self._callbacks[4:]]

    def raise_any_error(self) -> None:
        for callback in self._callbacks:
            if (error := callback.take_error()) is not None:
                raise error

    def _by_state(self, at: Linearization, source: Array) -> Array:
        self._states[:, 0] = source
        self._factors.multiply(at, self._states, self._image)
        return self._image[:, 0]

    def _by_parameter(self, at: Linearization, source: Array) -> Array:
        self._seeds[: len(source), 0] = source
        self._factors.multiply_all(at, 0.0, self._seeds, self._image)
        return self._image[:, 0]

    def _by_state_transposed(self, at: Linearization, source: Array) -> Array:
        self._states[:, 0] = source
        return self._factors.pull(at, self._states)[0][:, 0]

    def _by_parameter_transposed(self, at: Linearization, source: Array) -> Array:
        self._states[:, 0] = source
        return self._factors.pull(at, self._states)[1][: self._parameters, 0]

    def _add(
        self, product: Callable[[Linearization, Array], Array], columns: int, rows: int,
        point: int, source: int, out: int,
    ) -> None:  # fmt: skip
        if columns and rows:
            values = array_at(point, self._width)
            image = product(self._factors.linearization_in(values), array_at(source, columns))
            array_at(out, rows)[:] += values[SCALE] * image

    def _multiply_frozen(
        self, product: Callable[[Linearization, Array], Array], point: int, source: int, out: int
    ) -> None:
        """With a `point`, it only freezes J there."""
        if point:
            self._frozen = self._factors.linearization_in(array_at(point, self._width))
            return
        assert self._frozen is not None
        array_at(out, self._size)[:] = product(self._frozen, array_at(source, self._size))
