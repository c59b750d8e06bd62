"""The bases in which a traced model's linear part may be diagonal, going by its own transforms.

A basis takes a panel of states to one of complex coefficients, field by field. Each takes two rows,
as in _fourier. These are only guesses: `integrate/_spectral.py` tests them.
"""

import math
from collections.abc import Iterator

import numpy as np

from msll_large._native.lanes import LANES, aligned_zeros
from msll_large._typing import Array
from msll_large.model._fourier import RealFourier
from msll_large.model._tape import Transform

_MAX_FIELDS = 6
_FOURIER = "fft"


class Basis:
    """The states themselves, as where a model is written for its Fourier coefficients."""

    #: What `inverse` leaves to be multiplied by.
    scale = 1.0

    def __init__(self, fields: int, modes: int) -> None:
        self.fields, self.modes = fields, modes

    def forward(self, states: Array, coefficients: Array) -> None:
        coefficients[::2], coefficients[1::2] = states, 0.0

    def inverse(self, coefficients: Array, states: Array) -> None:
        """It may overwrite `coefficients`."""
        states[:] = coefficients[::2]


class _Fourier(Basis):
    def __init__(self, fields: int, grid: tuple[int, ...]) -> None:
        there, back = RealFourier(fields, grid, False), RealFourier(fields, grid, True)
        super().__init__(fields, there.shape[0] // (2 * fields))
        self.scale, self._there, self._back = 1 / math.prod(grid), there, back

    def forward(self, states: Array, coefficients: Array) -> None:
        self._there.apply(states, coefficients)

    def inverse(self, coefficients: Array, states: Array) -> None:
        self._back.apply(coefficients, states)


class _Trigonometric(Basis):
    def __init__(self, fields: int, grid: tuple[int, ...], name: str, kind: int) -> None:
        import scipy.fft

        super().__init__(fields, math.prod(grid))
        opposite = name[1:] if name.startswith("i") else "i" + name
        self._there, self._back = (getattr(scipy.fft, each + "n") for each in (name, opposite))
        self._shape, self._kind, self._axes = (fields, *grid, LANES), kind, range(1, 1 + len(grid))

    def forward(self, states: Array, coefficients: Array) -> None:
        found = self._there(states.reshape(self._shape), self._kind, axes=self._axes)
        super().forward(found.reshape(-1, LANES), coefficients)

    def inverse(self, coefficients: Array, states: Array) -> None:
        found = self._back(coefficients[::2].reshape(self._shape), self._kind, axes=self._axes)
        states[:] = found.reshape(-1, LANES)


class _Interleaved(Basis):
    """For states that are listed cell by cell, and not field by field."""

    def __init__(self, basis: Basis, size: int) -> None:
        super().__init__(basis.fields, basis.modes)
        self.scale, self._basis, self._by_fields = basis.scale, basis, aligned_zeros(size, LANES)
        self._order = np.arange(size).reshape(-1, basis.fields).T.ravel()

    def forward(self, states: Array, coefficients: Array) -> None:
        self._basis.forward(states[self._order], coefficients)

    def inverse(self, coefficients: Array, states: Array) -> None:
        self._basis.inverse(coefficients, self._by_fields)
        states[self._order] = self._by_fields


def candidate_bases(transforms: list[Transform], size: int) -> Iterator[Basis]:
    """The likeliest first."""
    guesses = {
        (each.name, each.kind, grid): None
        for each in transforms
        for grid in (each.lengths, each.shape, each.shape[1:])
        if grid and size % math.prod(grid) == 0 and size <= _MAX_FIELDS * math.prod(grid)
    }
    bases: list[Basis] = []
    for name, kind, grid in guesses:
        fields = size // math.prod(grid)
        is_fourier = name == _FOURIER
        bases.append(
            _Fourier(fields, grid) if is_fourier else _Trigonometric(fields, grid, name, kind)
        )
        yield bases[-1]
    for fields in (1, 2, 4) if transforms else ():
        if size % fields == 0:
            bases.append(Basis(fields, size // fields))
            yield bases[-1]
    yield from (_Interleaved(basis, size) for basis in bases if basis.fields > 1)
