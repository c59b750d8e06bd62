"""The functions of MathML that NumPy lacks.

Each takes numbers or a tracer's symbols, and so chooses by `np.where` and divides by `np.divide`.
"""

import math
from typing import Any

import numpy as np

_LARGEST_FACTORIAL = 170  # that a float holds


def _is_moderate(x: Any) -> Any:
    """Whether x is neither zero nor infinite. An inequality would be watched as a switch."""
    return np.where(x == 0.0, 0.0, np.divide(1.0, x) != 0.0)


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


def factorial(n: Any) -> Any:
    """NaN unless n is a whole number, as MathML defines it for no others."""
    value = np.where(n > _LARGEST_FACTORIAL, math.inf, math.nan)
    for k in range(_LARGEST_FACTORIAL + 1):
        value = np.where(n == k, float(math.factorial(k)), value)
    return value
