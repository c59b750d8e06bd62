"""Functions that a tracer lacks, or that lose digits when written as in a textbook.

Each takes numbers or a tracer's symbols, and so chooses by `np.where` and divides by `np.divide`.
"""

import math
from typing import Any

import numpy as np

_LARGE = 1e9  # from here on, x * x + 1 rounds to x * x
_LARGEST_FACTORIAL = 170  # that a float holds


def _is_moderate(x: Any) -> Any:
    """Whether x is neither zero, infinite nor NaN."""
    return np.where(np.absolute(x) > 0.0, np.absolute(x) < math.inf, 0.0)


def logarithm(base: Any, x: Any) -> Any:
    """One Newton step makes it exact at the powers of the base, where a floor may follow."""
    unit = np.log(base)
    rough = np.divide(np.log(x), unit)
    power = np.power(base, rough)
    return np.where(_is_moderate(power), rough + (np.divide(x, power) - 1.0) / unit, rough)


def root(degree: Any, x: Any) -> Any:
    """The real root: an odd one keeps the sign of x. One Newton step makes whole roots exact."""
    is_odd = np.remainder(degree, 2.0) == 1.0
    sign = np.where(x < 0.0, np.where(is_odd, -1.0, 1.0), 1.0)
    rough = np.power(sign * x, np.divide(1.0, degree))
    power = np.power(rough, degree)
    correction = rough * (np.divide(sign * x, power) - 1.0) / degree
    return sign * np.where(_is_moderate(power), rough + correction, rough)


def arcsinh(x: Any) -> Any:
    sign = np.where(x < 0.0, -1.0, 1.0)  # unlike abs, this keeps the slope at zero
    size = sign * x
    small = np.minimum(size, _LARGE)
    near = np.log1p(small + small * small / (1.0 + np.sqrt(1.0 + small * small)))
    return sign * np.where(size < _LARGE, near, np.log(size) + math.log(2))


def arccosh(x: Any) -> Any:
    near = np.log1p((x - 1.0) + np.sqrt(x - 1.0) * np.sqrt(x + 1.0))
    return np.where(x < _LARGE, near, np.log(x) + math.log(2))


def arctanh(x: Any) -> Any:
    return 0.5 * (np.log1p(x) - np.log1p(-x))


def factorial(n: Any) -> Any:
    """NaN unless n is a whole number, as MathML defines it for no others."""
    value = np.where(n > _LARGEST_FACTORIAL, math.inf, math.nan)
    for k in range(_LARGEST_FACTORIAL + 1):
        value = np.where(n == k, float(math.factorial(k)), value)
    return value
