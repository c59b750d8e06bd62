"""How accurately a sweep is to be integrated."""

from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from msll_large import _checks
from msll_large._typing import Array

_ROUNDOFF = 1e-13  # of the largest state
_LEAST_RTOL = 1e-14
_LEAST_ATOL = 1e-120  # the square of its inverse stays finite


class Accuracy(NamedTuple):
    rtol: float
    sensitivity_rtol: float
    atol: Array | None = None  # None follows each state's own size
    fixed_step: float = 0.0  # 0 for adaptive steps
    max_steps: float = np.inf  # in a sweep; there is a limit in any case
    sizes: Array | None = None  # of the states; 0 where unknown
    relative: bool = False  # whether states that decay are to keep their digits
    # The share by which doubling a parameter must move the states, for its sensitivity to be
    # worth all its digits.
    least_effect: float = 0.0


def typical_sizes(x0: Array) -> Array:
    """What a starting state says of the states' sizes: nothing (0) where it is only roundoff."""
    sizes = np.abs(x0)
    return np.where(sizes > _ROUNDOFF * sizes.max(), sizes, 0.0)


def absolute_tolerances(atol: ArrayLike | None, size: int) -> Array | None:
    if atol is None:
        return None
    values = _checks.real_array(atol, "atol")
    if values.shape not in ((), (size,)) or (values < 0).any():
        raise ValueError(f"atol must be a number or {size} numbers, none negative")
    return np.maximum(np.broadcast_to(values, size), _LEAST_ATOL)


def relative_tolerance(rtol: float) -> float:
    if _checks.positive(rtol, "rtol") >= 1:
        raise ValueError(f"rtol must be under 1, not {rtol}")
    return max(float(rtol), _LEAST_RTOL)
