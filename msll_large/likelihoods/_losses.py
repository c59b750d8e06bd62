"""The distribution of one standardised error r. Its density is proportional to exp(-loss / 2)."""

import math
from typing import Protocol

import numpy as np

from msll_large._typing import Array


class Loss(Protocol):
    #: The integral of exp(-loss / 2), and the Fisher information of a datum about its mean.
    mass: float
    information: float
    #: The curvature by log sigma that a search assumes at least.
    scale_information: float

    def value(self, r: Array) -> Array: ...

    def slope(self, r: Array) -> Array:
        """The derivative of the loss by r squared: the weight of reweighted least squares."""

    def tail(self, r: Array) -> tuple[Array, Array]:
        """The log probability of an error under r, and its derivative."""

    def draw(self, shape: tuple[int, ...], random: np.random.Generator) -> Array: ...


class Squared:
    mass, information = math.sqrt(2 * math.pi), 1.0
    scale_information = 2.0

    def value(self, r: Array) -> Array:
        return r * r

    def slope(self, r: Array) -> Array:
        return np.ones(len(r))

    def tail(self, r: Array) -> tuple[Array, Array]:
        from scipy.special import erfcx, log_ndtr

        return log_ndtr(r), 2 / (self.mass * erfcx(-r / math.sqrt(2)))

    def draw(self, shape: tuple[int, ...], random: np.random.Generator) -> Array:
        return random.standard_normal(shape)


class Huber:
    """Normal in its core, and exponential in its tails."""

    _CORNER = 1.345  # 95% efficient for normal errors
    _CORE_MASS = math.sqrt(2 * math.pi) * math.erf(_CORNER / math.sqrt(2))
    mass = _CORE_MASS + 2 * math.exp(-(_CORNER**2) / 2) / _CORNER
    information = _CORE_MASS / mass
    scale_information = Squared.scale_information

    def value(self, r: Array) -> Array:
        capped = np.minimum(np.abs(r), self._CORNER)
        return capped * (2 * np.abs(r) - capped)

    def slope(self, r: Array) -> Array:
        return self._CORNER / np.maximum(np.abs(r), self._CORNER)

    def tail(self, r: Array) -> tuple[Array, Array]:
        from scipy.special import ndtr

        log_density = -0.5 * self.value(r) - math.log(self.mass)
        core = np.log(0.5 - Squared.mass / self.mass * (ndtr(np.abs(r)) - 0.5))
        outer = np.where(np.abs(r) > self._CORNER, log_density - math.log(self._CORNER), core)
        return _symmetric_tail(r, log_density, outer)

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
    scale_information = Squared.scale_information

    def value(self, r: Array) -> Array:
        return (self._FREEDOM + 1) * np.log1p(r * r / self._FREEDOM)

    def slope(self, r: Array) -> Array:
        return (self._FREEDOM + 1) / (self._FREEDOM + r * r)

    def tail(self, r: Array) -> tuple[Array, Array]:
        from scipy.special import stdtr

        log_density = -0.5 * self.value(r) - math.log(self.mass)
        return _symmetric_tail(r, log_density, np.log(stdtr(self._FREEDOM, -np.abs(r))))

    def draw(self, shape: tuple[int, ...], random: np.random.Generator) -> Array:
        return random.standard_t(self._FREEDOM, shape)


class Laplace:
    mass, information, scale_information = 2.0, 1.0, 1.0

    def value(self, r: Array) -> Array:
        return 2 * np.abs(r)

    def slope(self, r: Array) -> Array:
        return 1 / np.maximum(np.abs(r), np.finfo(float).tiny)

    def tail(self, r: Array) -> tuple[Array, Array]:
        log_density = -np.abs(r) - math.log(self.mass)
        return _symmetric_tail(r, log_density, log_density)

    def draw(self, shape: tuple[int, ...], random: np.random.Generator) -> Array:
        return random.laplace(size=shape)


def _symmetric_tail(r: Array, log_density: Array, log_outer: Array) -> tuple[Array, Array]:
    """`Loss.tail`, from the log probability of an error over |r|."""
    logs = np.where(r < 0, log_outer, np.log1p(-np.exp(log_outer)))
    return logs, np.exp(log_density - logs)


LOSSES: dict[str, Loss] = {
    "squared": Squared(),
    "huber": Huber(),
    "student": Student(),
    "laplace": Laplace(),
}
