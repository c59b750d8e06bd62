"""Which exceptions say something about the user's function."""

from collections.abc import Callable

import numpy as np

from msll_large._interrupts import is_interrupt
from msll_large._typing import Array


def raise_if_foreign(error: Exception) -> None:
    """A lack of memory or a signal must not pass for a limit of the function, or of its trace."""
    if isinstance(error, MemoryError) or is_interrupt(error):
        raise error


def or_nan(function: Callable[[Array], Array], outputs: int) -> Callable[[Array], Array]:
    """The function for probes, which may leave its domain."""

    def probe(point: Array) -> Array:
        try:
            return function(point).reshape(outputs)
        except Exception as error:
            raise_if_foreign(error)
            return np.full(outputs, np.nan)

    return probe
