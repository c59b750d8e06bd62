"""The distribution of one standardised error r. Its density is proportional to exp(-loss / 2)."""

import math
from typing import Protocol

import numpy as np

from msll_large._typing import Array


class Loss(Protocol):
    #: The integral of exp(-loss / 2), and the Fisher information of a datum about its mean.
    mass: float
    information: float

    def value(self, r: Array) -> Array: ...

    def slope(self, r: Array) -> Array:
        """The derivative of the loss by r squared: the weight of reweighted least squares."""

    def draw(self, shape: tuple[int, ...], random: np.random.Generator) -> Array: ...


class Squared:
    mass, information = math.sqrt(2 * math.pi), 1.0

    def value(self, r: Array) -> Array:
        return r * r

    def slope(self, r: Array) -> Array:
        return np.ones(len(r))

    def draw(self, shape: tuple[int, ...], random: np.random.Generator) -> Array:
        return random.standard_normal(shape)


class Huber:
    """Normal in its core, and exponential in its tails."""

    _CORNER = 1.345  # 95% efficient for normal errors
    _CORE_MASS = math.sqrt(2 * math.pi) * math.erf(_CORNER / math.sqrt(2))
    mass = _CORE_MASS + 2 * math.exp(-(_CORNER**2) / 2) / _CORNER
    information = _CORE_MASS / mass

    def value(self, r: Array) -> Array:
        capped = np.minimum(np.abs(r), self._CORNER)
        return capped * (2 * np.abs(r) - capped)

    def slope(self, r: Array) -> Array:
        return self._CORNER / np.maximum(np.abs(r), self._CORNER)

    def draw(self, shape: tuple[int, ...], random: np.random.Generator) -> Array:
        from scipy.special import ndtr, ndtri

        core = ndtri(random.uniform(0.5, ndtr(self._CORNER), shape))
        tails = self._CORNER + random.exponential(1 / self._CORNER, shape)
        sizes = np.where(random.random(shape) < self._CORE_MASS / self.mass, core, tails)
        return sizes * random.choice([-1.0, 1.0], shape)


class Student:
    _FREEDOM = 4.0
    mass = math.sqrt(_FREEDOM * math.pi) * math.gamma(_FREEDOM / 2) / math.gamma(_FREEDOM / 2 + 0.5)
    information = (_FREEDOM + 1) / (_FREEDOM + 3)

    def value(self, r: Array) -> Array:
        return (self._FREEDOM + 1) * np.log1p(r * r / self._FREEDOM)

    def slope(self, r: Array) -> Array:
        return (self._FREEDOM + 1) / (self._FREEDOM + r * r)

    def draw(self, shape: tuple[int, ...], random: np.random.Generator) -> Array:
        return random.standard_t(self._FREEDOM, shape)


LOSSES: dict[str, Loss] = {"squared": Squared(), "huber": Huber(), "student": Student()}
