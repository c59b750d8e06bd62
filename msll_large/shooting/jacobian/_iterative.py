"""The Gauss-Newton step and the covariance from products with the Jacobian alone."""

import math
from collections.abc import Callable
from functools import cached_property
from typing import Protocol

import numpy as np
import scipy.sparse as sp

from msll_large._typing import Array, Indices, Mask
from msll_large.linalg._conjugate import Solution
from msll_large.linalg._vectors import dot, squared
from msll_large.optimize._interfaces import Step
from msll_large.shooting._objective import Objective
from msll_large.shooting._point import Point
from msll_large.shooting._priors import PriorRows
from msll_large.shooting._scaling import unknown_sizes
from msll_large.shooting.jacobian._local_covariance import LocalCovariance
from msll_large.shooting.jacobian._products import Products
from msll_large.shooting.jacobian._saddle import Patches

_FELT_DAMPING = 1e-3  # of a step's curvature
_MAX_BOUND_PASSES = 5
_DAMPED_SHARE = 0.1  # of a variance; if the least damping accounts for more, it is undetermined


class IterativeSolver(Protocol):
    products: Products
    #: The relative accuracy that suits a step, and a column of the covariance.
    step_accuracy: float
    column_accuracy: float

    def in_cost(self, rows: Array) -> Array:
        """The products' rows, weighted as the cost has them."""

    def solve(
        self,
        damping: Array,
        prior: sp.csr_array,
        held: Mask,
        target: Array,
        load: Array,
        relative: float,
        absolute: float,
    ) -> Solution:
        """The x that brings the products' rows, and then the `prior`'s, closest to `target`.

        It also costs |damping x|^2 - 2 load.x, and leaves the `held` unknowns alone.
        """


# For an unknown's stiffness and the priors' rows: patches from which variances can be read, if any.
# They are made only if the flag says so, or else taken only if they are at hand.
PatchSource = Callable[[Array, sp.csr_array, bool], Patches | None]


class IterativeLinearization:
    honours_radius = False

    def __init__(
        self,
        objective: Objective,
        point: Point,
        solver: IterativeSolver,
        column_squares: Array,
        node_damping: float,
        patches: PatchSource,
    ) -> None:
        self._objective, self._point, self._solver, self._patches = (
            objective,
            point,
            solver,
            patches,
        )
        self._count = count = objective.unknowns.count
        self._prior = point.prior or PriorRows(np.zeros(0), sp.csr_array((0, count)))
        self._node_damping = np.concatenate(
            [
                np.resize(math.sqrt(node_damping / len(piece.nodes)) / point.node_sizes, values)
                for piece, values in zip(point.pieces, solver.products.node_counts, strict=True)
            ]
        )
        self.norms = np.sqrt(column_squares[:count] + self._prior.jacobian.power(2).sum(axis=0))
        # Among many initial states, some are near zero by chance.
        self.least_scales = unknown_sizes(objective, point.scaling)

    def _solve(
        self,
        damping: Array,
        held: Mask,
        target: Array,
        load: Array,
        relative: float,
        absolute: float,
    ) -> Solution:
        damping = np.concatenate([damping, self._node_damping])
        solution = self._solver.solve(
            damping, self._prior.jacobian, held, target, load, relative, absolute
        )
        self._objective.tally.count_linear_solve(solution.iterations)
        return solution

    def step(
        self, damping: Array, scales: Array, radius: float, room: Array, precision: float
    ) -> Step:
        """Unknowns that would cross a bound are held there, and the rest solved for again."""
        solver, products, prior, count = (
            self._solver,
            self._solver.products,
            self._prior,
            self._count,
        )
        residuals, (lower, upper) = np.concatenate([products.residuals, prior.residuals]), room

        def effect(x: Array) -> tuple[Array, list[Array]]:
            change, moves = products.forward(x, closing=True)
            return np.concatenate([change, prior.jacobian @ x[:count]]), moves

        held = (lower >= 0) | (upper <= 0)
        if held.any():
            held &= self._presses_outward(lower >= 0)
        x, closes_gaps = np.zeros(products.width), products.width == count
        for _ in range(_MAX_BOUND_PASSES):
            target = -(residuals + effect(x)[0]) if closes_gaps or x.any() else -residuals
            solution = self._solve(
                damping, held, target, np.zeros(len(x)), solver.step_accuracy, precision
            )
            wanted = x[:count] + solution.x[:count]
            du = np.clip(wanted, lower, upper)
            if (du == wanted).all():
                break
            held |= du != wanted
            x[:count] = np.where(held, du, 0.0)
        change, moves = effect(np.concatenate([du, solution.x[count:]]))
        change = solver.in_cost(change)
        slope, curvature = dot(solver.in_cost(residuals), change), squared(change)
        restricted = squared(damping * du) > _FELT_DAMPING * curvature
        scaled_norm = math.sqrt(squared(du / scales))
        return Step(du, moves, slope, curvature, scaled_norm, restricted, solved=solution.converged)

    def _presses_outward(self, is_lower: Mask) -> Mask:
        """Where exact gaps are rows, only a solve can tell; it is left to find out."""
        products, prior = self._solver.products, self._prior
        if not self._solver.in_cost(np.ones(len(products.residuals))).all():
            return np.zeros(self._count, bool)
        gradient = (
            products.backward(products.residuals)[: self._count] + prior.residuals @ prior.jacobian
        )
        return np.where(is_lower, gradient > 0, gradient < 0)

    def inverse_column(self, index: int, damping: Array, held: Mask) -> Array:
        """One column of the inverse Hessian; NaN if the iteration does not converge."""
        products = self._solver.products
        load = np.zeros(products.width)
        load[index] = 1.0
        target = np.zeros(len(products.residuals) + len(self._prior.residuals))
        solution = self._solve(damping, held, target, load, self._solver.column_accuracy, 0.0)
        return solution.x if solution.converged else np.full(products.width, np.nan)

    def local_covariance(
        self, damping: Array, held: Mask, column: Callable[[int], Array], at_any_cost: bool
    ) -> LocalCovariance | None:
        """`column` is `inverse_column`, from a cache."""
        stiffness = np.where(held, np.inf, damping**2)
        patches = self._patches(stiffness, self._prior.jacobian, at_any_cost)
        if patches is None:
            return None
        parameters = np.flatnonzero(~self._objective.unknowns.is_state & ~held)
        columns = np.reshape(
            [column(i) for i in parameters.tolist()], (len(parameters), self._solver.products.width)
        )
        among = columns[:, parameters]
        scales = np.sqrt(among.diagonal())
        if not np.isfinite(among.sum() + np.log(scales).sum()):
            return None
        values, vectors = np.linalg.eigh(0.5 * (among + among.T) / np.outer(scales, scales))
        steps = (vectors[:, values > 0] / np.sqrt(values[values > 0])).T @ (
            columns / scales[:, None]
        )
        factors = [np.zeros((*nodes.shape, len(steps))) for nodes in self._point.nodes]
        for j, x in enumerate(steps):
            for factor, moves in zip(factors, self._solver.products.forward(x)[1], strict=True):
                factor[:, :, j] = moves
        return LocalCovariance(
            self._objective, self._point, patches, steps[:, : self._count].T, factors
        )

    def error_bars(self, damping: Array) -> Array:
        """The errors that each unknown would have by itself; the true ones cost a solve each."""
        return 1 / np.hypot(self.norms, damping)

    def constraint_units(self, scales: Array) -> Array:
        return np.zeros(0)  # it takes no constraints

    def triangle(self) -> Array:
        raise np.linalg.LinAlgError("a matrix-free solver has no triangular factor")

    def covariance(self, at_bound: Mask, active: Indices) -> "IterativeCovariance":
        return IterativeCovariance(
            self, self._objective.policy.rank_threshold * self.norms, at_bound
        )


class IterativeCovariance:
    """See `Covariance`."""

    factor: Array | None = None

    def __init__(
        self, linearization: IterativeLinearization, damping: Array, at_bound: Mask
    ) -> None:
        self._linearization, self._damping, self._at_bound = linearization, damping, at_bound
        self._columns: dict[int, Array] = {}
        self.null_steps = self.null_shares = np.zeros((len(at_bound), 0))
        self.undetermined = np.zeros(len(at_bound), bool)
        self.unspent = int(at_bound.sum())

    def _column(self, index: int) -> Array:
        if self._at_bound[index]:
            return np.zeros(len(self._at_bound))
        if index not in self._columns:
            column = self._linearization.inverse_column(index, self._damping, self._at_bound)
            from_damping = squared(self._damping * column[: len(self._damping)])
            lost = not self._damping[index] or from_damping > _DAMPED_SHARE * column[index]
            self.undetermined[index] = lost
            self._columns[index] = column
        return self._columns[index]

    def among(self, indices: Indices) -> Array:
        matrix = np.reshape([self._column(i)[indices] for i in indices], (len(indices),) * 2)
        return 0.5 * (matrix + matrix.T)

    def errors_of(self, slopes: sp.csr_array, indices: Indices) -> Array:
        return np.full(slopes.shape[0], np.nan)

    def initial_errors(self, e: int) -> Array | None:
        local = self._linearization.local_covariance(
            self._damping, self._at_bound, self._column, False
        )
        return None if local is None else np.sqrt(local.initial_variances(e))

    @cached_property
    def _local(self) -> LocalCovariance | None:
        return self._linearization.local_covariance(
            self._damping, self._at_bound, self._column, True
        )

    def variances(self, e: int, blocks: Array, times: Array, of_states: bool) -> Array:
        if self._local is None or self.undetermined.any():
            raise ValueError(
                "bands need a direct solver here. A matrix-free fit has them only if its states "
                "and outputs are coupled locally, its parameters are few and determined, and its "
                "errors are independent."
            )
        return self._local.variances(e, times, of_states)
