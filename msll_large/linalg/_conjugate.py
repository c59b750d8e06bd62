"""Least squares from products alone, by preconditioned conjugate gradients (CGLS)."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from msll_large._native.jit import kernel
from msll_large._native.runs import add_scaled
from msll_large._typing import Array
from msll_large.linalg._vectors import dot, squared

Product = Callable[[Array], Array]
_SURE = 1e-5


class Solution(NamedTuple):
    x: Array
    iterations: int
    converged: bool


@kernel
def _add(target: Array, base: Array, scale: float, change: Array) -> None:
    add_scaled(target, base, scale, change)


def cgls(
    forward: Product,
    backward: Product,
    precondition: Product,
    damping: Array,
    target: Array,
    load: Array,
    relative: float,
    absolute: float,
    limit: int,
) -> Solution:
    """Minimise |A x - target|^2 + |damping x|^2 - 2 load.x, without forming A'A.

    It stops when the error of A x is under `absolute`, or `relative` times |A x|. That error's
    square is the sum of all later gains (Hestenes and Stiefel), for which the last third of
    the gains so far stands in. They come in bursts, so a few small ones prove little.
    """
    residual, pull, stiffness = target.copy(), load.copy(), damping * damping
    gradient = backward(residual) + pull
    direction = precondition(gradient)
    x, slope = np.zeros_like(gradient), dot(gradient, direction)
    gains: list[float] = []
    for iteration in range(limit):
        if not slope > 0 or (gains and slope < 1e-28 * max(gains)):
            return Solution(x, iteration, slope >= 0)
        image, resistance = forward(direction), stiffness * direction
        length = slope / (squared(image) + dot(resistance, direction))
        _add(x, x, length, direction)
        _add(residual, residual, -length, image)
        _add(pull, pull, -length, resistance)
        gains.append(length * slope)
        allowed, window = max(absolute**2, relative**2 * sum(gains)), max(6, len(gains) // 3)
        settled = len(gains) > window and sum(gains[-window:]) < allowed
        if settled or (len(gains) > 2 and sum(gains[-2:]) < _SURE * allowed):
            return Solution(x, iteration + 1, True)
        gradient = backward(residual)
        gradient += pull
        smoothed = precondition(gradient)
        slope, previous = dot(gradient, smoothed), slope
        _add(direction, smoothed, slope / previous, direction)
    return Solution(x, limit, False)
