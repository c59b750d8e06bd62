"""Least squares from products alone, by preconditioned conjugate gradients (CGLS)."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from msll_large._typing import Array
from msll_large.linalg._vectors import dot, squared

Product = Callable[[Array], Array]


class Solution(NamedTuple):
    x: Array
    image: Array  # A x
    iterations: int
    converged: bool


def cgls(
    forward: Product,
    backward: Product,
    precondition: Product,
    target: Array,
    load: Array | float,
    relative: float,
    absolute: float,
    limit: int,
) -> Solution:
    """Minimise |A x - target|^2 - 2 load.x. A'A is never formed: the residual is recurred.

    It stops when the error of A x is under `absolute`, or `relative` times |A x|. That error's
    square is the sum of all later gains (Hestenes and Stiefel), for which the last quarter of
    the gains so far stands in.
    """
    residual = target.copy()
    gradient = backward(residual) + load
    direction = precondition(gradient)
    x, slope = np.zeros_like(gradient), dot(gradient, direction)
    gains: list[float] = []
    for iteration in range(limit):
        if not slope > 0 or (gains and slope < 1e-28 * max(gains)):
            return Solution(x, target - residual, iteration, slope >= 0)
        image = forward(direction)
        length = slope / squared(image)
        x += length * direction
        residual -= length * image
        gains.append(length * slope)
        recent = sum(gains[-max(4, len(gains) // 4) :])
        if len(gains) > 4 and recent < max(absolute**2, relative**2 * sum(gains)):
            return Solution(x, target - residual, iteration + 1, True)
        gradient = backward(residual) + load
        smoothed = precondition(gradient)
        slope, previous = dot(gradient, smoothed), slope
        direction = smoothed + slope / previous * direction
    return Solution(x, target - residual, limit, False)
