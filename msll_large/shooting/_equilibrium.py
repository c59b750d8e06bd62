"""Newton's method for the last digits of a steady state, and its sensitivities by a linear solve.

Each conserved total takes the place of one equation of f = 0. That leaves a regular system, unless
the state of rest depends on the way to it, as the final size of an epidemic does.
"""

from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from msll_large._typing import Array
from msll_large.integrate.flow import System
from msll_large.linalg._solver import Solver, solver_for
from msll_large.shooting._invariants import Invariants

_NEAR, _CONVERGED = 1e-2, 1e-8  # of a state's size: the first step, and the last
_MAX_ITERATIONS = 8
_POWERS = 3


class Equilibrium(NamedTuple):
    x: Array
    solver: Solver
    by_start: Any  # the derivatives of the equations by the state that was started from,
    by_parameter: Any  # and by p

    def slopes(self, of_start: Array, of_p: Array) -> Array:
        return -self.solver(self.by_start @ of_start + self.by_parameter @ of_p)

    def pull(self, load: Array) -> tuple[Array, Array]:
        """The transpose of `slopes`."""
        multipliers = -self.solver(load, transposed=True)
        return self.by_start.T @ multipliers, self.by_parameter.T @ multipliers


class Finisher:
    def __init__(self, system: System, invariants: Invariants) -> None:
        self._dynamics, (weights, pivots), size = (
            system.dynamics,
            invariants,
            system.dynamics.states,
        )
        self._mass = sp.eye_array(size) if system.mass is None else system.mass.matrix
        placed = sp.csr_array(
            (np.ones(len(pivots)), (pivots, np.arange(len(pivots)))), (size, len(pivots))
        )
        kept = np.ones(size)
        kept[pivots] = 0.0
        self._totals, self._kept = placed @ weights @ self._mass, kept
        self._dense_totals: Array | None = None

    def _bordered(self, jacobian: Any) -> Any:
        if sp.issparse(jacobian):
            return sp.diags_array(self._kept) @ jacobian + self._totals
        if self._dense_totals is None:
            self._dense_totals = self._totals.toarray()
        return self._kept[:, None] * jacobian + self._dense_totals

    def _slowest_time(self, solver: Solver, sizes: Array) -> float:
        vector, growth = np.cos(np.arange(1.0, len(sizes) + 1) ** 2) * sizes, 0.0
        for _ in range(_POWERS):
            vector = solver(self._kept * (self._mass @ vector))
            growth = float(np.linalg.norm(vector))
            vector /= growth or 1.0
        return growth

    def __call__(self, t: float, start: Array, p: Array, sizes: Array) -> Equilibrium | None:
        """From the state at the time t. None unless that is near rest, and t has been long enough
        for the slowest mode to show itself.
        """
        x, allowed = start, _NEAR
        for _ in range(_MAX_ITERATIONS):
            rates, jacobian, by_p = self._dynamics.jacobians(t, x, p)
            if (solver := solver_for(self._bordered(jacobian))) is None:
                return None
            step = solver(self._kept * rates + self._totals @ (x - start))
            length = float(np.abs(step / sizes).max())
            if not length <= allowed:
                return None
            x = x - step
            if length <= _CONVERGED:
                if not self._slowest_time(solver, sizes) <= t:
                    return None
                by_p = (
                    sp.diags_array(self._kept) @ by_p
                    if sp.issparse(by_p)
                    else self._kept[:, None] * by_p
                )
                return Equilibrium(x, solver, -self._totals, by_p)
            allowed = 0.25 * length
        return None
