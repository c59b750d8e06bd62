"""A constant mass matrix: its null spaces, and the states and velocities that agree with it.

With M N = 0 and L' M = 0, the algebraic equations of M x' = f are L' f = 0. The system has index 1
if L' J N is invertible. A state is then made consistent by moving it along N, which keeps M x.
"""

from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from msll_large._typing import Array, Indices
from msll_large.integrate._jump import Linear
from msll_large.integrate._outcome import IntegrationError
from msll_large.linalg._solver import Solver, solver_for
from msll_large.model._function import Function, Point
from msll_large.model._mass_matrix import MassMatrix
from msll_large.model._model import ModelError
from msll_large.model._quotients import nearby

_MAX_ITERATIONS, _MAX_HALVINGS = 100, 40
_CONVERGED, _FLOOR = 1e-8, 1e-6  # of a state, and of the largest
_SINGULAR = 1e-12
_DENSE = 40  # states; up to here sparse matrices cost more than they save


class Mass:
    def __init__(self, matrix: MassMatrix, dynamics: Function, point: Point) -> None:
        """Raises ModelError for an index over 1."""
        self.matrix, self._dynamics, self._point = matrix.entries, dynamics, point
        sums = np.asarray(abs(self.matrix).sum(axis=1))
        self.inertia = float(np.median(sums[sums > 0])) if sums.any() else 1.0
        self.is_singular = matrix.right.shape[1] > 0
        self._own, self._right, self._left = (
            each.toarray() if dynamics.states <= _DENSE else each
            for each in (self.matrix, matrix.right, matrix.left)
        )
        self._inverse = None if self.is_singular else solver_for(self._own)
        if not dynamics.form_jacobian():
            raise ValueError("mass= needs the entries of rhs's Jacobian, and those are too many")
        t, x, p = point
        with np.errstate(all="ignore"):
            if self.is_singular and not any(
                solver_for(self._algebraic(dynamics.jacobians(*at)[1]), _SINGULAR)
                for at in (point, (t, nearby(x), nearby(p)))
            ):
                raise ModelError(
                    "this DAE has an index over 1: its algebraic equations do not determine its "
                    "algebraic states. Differentiate those equations by t until they do."
                )

    def _algebraic(self, jacobian: Any) -> Any:
        return self._left.T @ jacobian @ self._right

    def pivot_equations(self) -> Indices:
        """For each state, an equation in which it weighs much, for M / h - J at short steps."""
        from scipy.sparse.csgraph import min_weight_full_bipartite_matching

        mass, (t, x, p) = abs(self.matrix), self._point
        if (
            mass.diagonal() >= 0.5 * mass.max(axis=1).toarray().ravel()
        ).all() and mass.diagonal().all():
            return np.arange(len(x))
        with np.errstate(all="ignore"):
            rates = abs(self._dynamics.linearize(t, nearby(x), nearby(p))[1])
        rates.data = np.nan_to_num(rates.data, nan=1.0, posinf=1.0) + np.finfo(float).tiny
        weights = sp.csr_array(rates / rates.data.max(initial=1.0) + mass / (_FLOOR * self.inertia))
        weights.data = np.rint(1 + np.log(weights.data.max()) - np.log(weights.data))
        equations, states = min_weight_full_bipartite_matching(weights)
        return equations[states.argsort()]

    def velocity(self, t: float, x: Array, p: Array) -> Array:
        """At a consistent state. The algebraic equations are differentiated by t."""
        if self._inverse is not None:
            return self._inverse(self._dynamics.values(t, x, p))
        drift, left = self._dynamics.drift(t, x, p), self._left
        rates, jacobian, _ = self._dynamics.jacobians(t, x, p)
        solve = solver_for(self._own + left @ (left.T @ jacobian))
        if solve is None:
            raise _inconsistent("are singular")
        return solve(rates - left @ (left.T @ (drift + rates)))

    def consistent(self, t: float, x: Array, p: Array) -> tuple[Array, "Projection"]:
        """The nearby state that meets the algebraic equations, and its derivatives.

        Newton's method, damped by the natural level function. Raises IntegrationError.
        """
        dynamics, left, right = self._dynamics, self._left, self._right
        for _ in range(_MAX_ITERATIONS):
            rates, jacobian, by_p = dynamics.jacobians(t, x, p)
            if (solve := solver_for(self._algebraic(jacobian))) is None:
                raise _inconsistent("are singular")
            step = right @ solve(left.T @ rates)
            if (np.abs(step) <= _CONVERGED * (np.abs(x) + _FLOOR * np.abs(x).max())).all():
                return x - step, Projection(left, right, solve, Linear(jacobian, by_p))
            length, fraction = np.linalg.norm(step), 1.0
            for _ in range(_MAX_HALVINGS):
                after = right @ solve(left.T @ dynamics.values(t, x - fraction * step, p))
                if np.linalg.norm(after) <= (1 - 0.25 * fraction) * length:
                    break
                fraction /= 2
            else:
                break
            x = x - fraction * step
        raise _inconsistent("have no solution that Newton's method finds")


class Projection(NamedTuple):
    """y to y - N (L' J N)^-1 L' (J y + B p). Like `Linear`, but with no transpose."""

    left: Any
    right: Any
    solve: Solver
    rates: Linear

    def __call__(self, y: Array, p: Array) -> Array:
        return y - self.right @ self.solve(self.left.T @ self.rates(y, p))


def _inconsistent(what: str) -> IntegrationError:
    return IntegrationError.because(
        f"the algebraic equations {what} there; give the algebraic states a better start in x0"
    )
