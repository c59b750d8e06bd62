"""The Gauss-Newton step and the covariance from products with the Jacobian alone."""

import math

import numpy as np
import scipy.sparse as sp

from msll_large._typing import Array, Indices, Mask
from msll_large.linalg._conjugate import Solution, cgls
from msll_large.linalg._vectors import dot, squared
from msll_large.optimize._interfaces import Step
from msll_large.shooting._objective import Objective
from msll_large.shooting._point import Point
from msll_large.shooting._priors import PriorRows
from msll_large.shooting._scaling import unknown_sizes
from msll_large.shooting.jacobian._preconditioners import Chain, Diagonal
from msll_large.shooting.jacobian._products import Products

_MAX_ITERATIONS = 2000
_FORCING = 0.05  # a step's accuracy, relative to its length
_COVARIANCE_ACCURACY = 0.015
_MAX_BOUND_PASSES = 5
_DAMPED_SHARE = 0.1  # of a variance; if the least damping accounts for more, it is undetermined


class IterativeLinearization:
    honours_radius = False

    def __init__(
        self,
        objective: Objective,
        point: Point,
        products: Products,
        node_damping: float,
        chain: Chain | None,
    ) -> None:
        self._objective, self._products = objective, products
        self._count = count = objective.unknowns.count
        self._prior = point.prior or PriorRows(np.zeros(0), sp.csr_array((0, count)))
        self._node_damping = np.concatenate(
            [
                np.resize(math.sqrt(node_damping / len(piece.nodes)) / point.node_sizes, values)
                for piece, values in zip(point.pieces, products.node_counts, strict=True)
            ]
        )
        diagonal = Diagonal(objective, point, products)
        self._preconditioner = chain or diagonal
        self.norms = np.sqrt(diagonal.squares[:count] + self._prior.jacobian.power(2).sum(axis=0))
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
        """Damped least squares on the rows [data and gaps; priors], but for `held` unknowns."""
        products, prior, count = self._products, self._prior.jacobian, self._count
        damping, rows = np.concatenate([damping, self._node_damping]), len(products.residuals)

        def forward(x: Array) -> Array:
            change = products.forward(x)[0]
            return np.concatenate([change, prior @ x[:count]]) if prior.shape[0] else change

        def backward(loads: Array) -> Array:
            result = products.backward(loads[:rows])
            if prior.shape[0]:
                result[:count] += loads[rows:] @ prior
            return result

        precondition = self._preconditioner.solver((prior.T @ prior).tocsc(), damping, held)
        solution = cgls(
            forward, backward, precondition, damping, target, load, relative, absolute,
            _MAX_ITERATIONS,
        )  # fmt: skip
        self._objective.tally.count_linear_solve(solution.iterations)
        return solution

    def step(
        self, damping: Array, scales: Array, radius: float, room: Array, precision: float
    ) -> Step:
        """Unknowns that would cross a bound are held there, and the rest solved for again."""
        products, prior, count, (lower, upper) = self._products, self._prior, self._count, room
        residuals = np.concatenate([products.residuals, prior.residuals])

        def effect(x: Array) -> tuple[Array, list[Array]]:
            change, moves = products.forward(x, closing=True)
            return np.concatenate([change, prior.jacobian @ x[:count]]), moves

        held = (lower >= 0) | (upper <= 0)
        if held.any():
            gradient = (
                products.backward(products.residuals)[:count] + prior.residuals @ prior.jacobian
            )
            held &= np.where(lower >= 0, gradient > 0, gradient < 0)
        x, closes_gaps = np.zeros(products.width), products.width == count
        for _ in range(_MAX_BOUND_PASSES):
            target = -(residuals + effect(x)[0]) if closes_gaps or x.any() else -residuals
            solution = self._solve(damping, held, target, np.zeros(len(x)), _FORCING, precision)
            wanted = x[:count] + solution.x[:count]
            du = np.clip(wanted, lower, upper)
            if (du == wanted).all():
                break
            held |= du != wanted
            x[:count] = np.where(held, du, 0.0)
        change, moves = effect(np.concatenate([du, solution.x[count:]]))
        slope, scaled_norm = dot(residuals, change), math.sqrt(squared(du / scales))
        return Step(du, moves, slope, squared(change), scaled_norm, True, solved=solution.converged)

    def inverse_column(self, index: int, damping: Array, held: Mask) -> Array:
        """One column of the inverse Hessian by u; NaN if the iteration does not converge."""
        load = np.zeros(self._products.width)
        load[index] = 1.0
        target = np.zeros(len(self._products.residuals) + len(self._prior.residuals))
        solution = self._solve(damping, held, target, load, _COVARIANCE_ACCURACY, 0.0)
        return solution.x[: self._count] if solution.converged else np.full(self._count, np.nan)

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
            from_damping = squared(self._damping * column)
            lost = not self._damping[index] or from_damping > _DAMPED_SHARE * column[index]
            self.undetermined[index] = lost
            self._columns[index] = column
        return self._columns[index]

    def among(self, indices: Indices) -> Array:
        matrix = np.reshape([self._column(i)[indices] for i in indices], (len(indices),) * 2)
        return 0.5 * (matrix + matrix.T)

    def errors_of(self, slopes: sp.csr_array, indices: Indices) -> Array:
        return np.full(slopes.shape[0], np.nan)

    def variances(self, e: int, blocks: Array, times: Array) -> Array:
        raise ValueError("bands need a direct solver; this fit was matrix-free")
