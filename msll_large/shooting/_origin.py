"""An experiment's initial state as a function of the unknowns, with its derivatives."""

import numpy as np
import scipy.sparse as sp

from msll_large import _checks
from msll_large._typing import Array, Indices
from msll_large.integrate.flow import Accuracy
from msll_large.model._function import first_call
from msll_large.problem._experiment import Experiment
from msll_large.problem._inputs import SteadyState
from msll_large.problem._setup import Setup
from msll_large.shooting._engine import Engine
from msll_large.shooting._steady_state import Settling


def declared_state(setup: Setup, experiment: Experiment, p: Array) -> Array:
    """What the experiment says of x0, with NaN for the rest; for a steady state, its start."""
    size, x0 = len(setup.model.states), experiment.x0
    if x0 is None or isinstance(x0, np.ndarray):
        return np.full(size, np.nan) if x0 is None else x0.copy()
    while isinstance(x0, SteadyState):
        x0 = x0.start
    if callable(x0):
        values = _checks.real_array(first_call(x0, "x0(p)", p.copy()), "x0(p0)").ravel()
    else:
        values = _checks.real_array(x0, "x0").ravel()
    if len(values) != size:
        raise ValueError(f"x0 must give {size} values, one for each state, not {len(values)}")
    return values


class Origin:
    """x0 from the parameters and the free initial states. `searched` are indices into p."""

    def __init__(
        self, setup: Setup, engine: Engine, experiment: Experiment, p: Array, searched: Indices
    ) -> None:
        self._searched, start = searched, experiment.x0
        self._known = declared_state(setup, experiment, p)
        self._free = np.isnan(self._known).nonzero()[0]
        self._settlings: list[Settling] = []
        while isinstance(start, SteadyState):
            self._settlings.insert(0, Settling(setup, engine, start, p, searched))
            start = start.start
        self._function = engine.of_parameters(start, "x0", p) if callable(start) else None

    def __call__(
        self, p: Array, free: Array, accuracy: Accuracy
    ) -> tuple[Array, sp.csr_array | None]:
        """x0, and its derivative by the searched parameters if it has one."""
        x0, slopes = self._known.copy(), None
        x0[self._free] = free
        if self._function is not None:
            first = self._settlings[0] if self._settlings else None
            x0, _, by_p = self._function.linearize(0.0, x0[:0], first.parameters(p) if first else p)
            slopes = by_p[:, self._searched]
            slopes = sp.csr_array(slopes * first.slopes) if first else slopes
        for index, settling in enumerate(self._settlings):
            later = self._settlings[index + 1 :]
            x0, slopes = settling(p, x0, slopes, accuracy, later[0] if later else None)
        return x0, slopes
