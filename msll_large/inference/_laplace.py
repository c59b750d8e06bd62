"""The marginal likelihood of a mixed model, linearised at the subjects' present estimates.

Subject i has the parameters phi_i = mean + spread * b_i, with b_i standard normal. Its weighted
residuals are taken as linear, r_i + Z_i (phi_i - present phi_i) + X_i (change in all else), so the
integral over b_i is Gaussian, and -2 log likelihood is

    the least over b, mean and all else of  sum |residuals|^2 + |b|^2,
    plus  sum log det(I + spread Z_i' Z_i spread),  plus the noise's own normalising terms.

Where phi_i is the mode, this is Laplace's approximation with the Gauss-Newton Hessian. Each
subject's unknowns are eliminated separately, so the cost is linear in their number.
"""

from dataclasses import dataclass

import numpy as np

from msll_large._typing import Array, Indices
from msll_large.fitting._single_shooting import SingleShooting
from msll_large.likelihoods._noise import NoiseModel
from msll_large.shooting._objective import Objective
from msll_large.shooting._point import Point

_RANK = 1e-10  # of an eigenvalue of the scaled information, against the largest
_NULL_SHARE = 1e-4  # of an unknown in the null space, beyond which it is undetermined


@dataclass
class Weighed:
    """The subjects' data at one size of the noise."""

    products: Array  # for each subject M'M, where M is [r, Z, own columns, shared columns]
    deviance: float  # -2 log likelihood of the data, given the subjects' present parameters


@dataclass
class Marginal:
    deviance: float  # as it is now, without the priors
    gain: float  # by how much moving the mean and the fixed effects would lower it
    step: Array  # that move: of the mean, then of the shared unknowns
    information: Array  # about the same


class LinearMixedModel:
    def __init__(
        self, objective: Objective, shooting: SingleShooting, point: Point, random: Indices
    ) -> None:
        """`point` is by that `shooting`. u[random[i]] are subject i's random parameters."""
        self._shooting, self._point, self._random = shooting, point, random
        unknowns, count = objective.unknowns, random.shape[1]
        free = (point.u > unknowns.bounds[0]) & (point.u < unknowns.bounds[1])
        is_shared = np.zeros(unknowns.count, bool)
        where = unknowns.of_parameter[:, ~objective.setup.local]
        is_shared[where[where >= 0]] = True
        free[random] = False
        #: Where u holds the shared unknowns that are not at a bound.
        self.shared = np.flatnonzero(is_shared & free)
        own = [columns[(free & ~is_shared)[columns]] for columns in unknowns.variables]
        self._first_shared = 1 + count + max(map(len, own))
        self._width = self._first_shared + len(self.shared)
        # For each subject: the unknowns behind the columns of M, and those columns.
        self._layouts = []
        for e, columns in enumerate(unknowns.variables):
            shared = np.flatnonzero(np.isin(self.shared, columns))
            indices = np.concatenate([random[e], own[e], self.shared[shared]])
            places = np.r_[1 : 1 + count + len(own[e]), self._first_shared + shared]
            sources = 1 + (indices[:, None] == columns).argmax(axis=1)
            self._layouts.append((np.r_[0, sources], np.r_[0, places]))
        self._priors = self._prior_products(own)

    def _prior_products(self, own: list[Indices]) -> Array:
        """Each prior is on one unknown. Those on shared ones are counted with the first subject."""
        products = np.zeros((len(own), self._width, self._width))
        if self._point.prior is not None:
            residuals, jacobian = self._point.prior
            slopes, curvatures = jacobian.T @ residuals, jacobian.power(2).sum(axis=0)
            first_own = 1 + self._random.shape[1]
            groups = [(e, first_own, indices) for e, indices in enumerate(own)]
            for e, first, indices in [*groups, (0, self._first_shared, self.shared)]:
                places = first + np.arange(len(indices))
                products[e, places, places] = curvatures[indices]
                products[e, 0, places] = products[e, places, 0] = slopes[indices]
        return products

    def weigh(self, noise: NoiseModel) -> Weighed:
        # Rows weighed for their information hold the same gradient, as the loss is squared.
        point, products = self._point.reweighted(noise, information=True), self._priors.copy()
        jacobians = self._shooting.jacobians(point)
        for product, rows, (sources, places) in zip(
            products, jacobians, self._layouts, strict=True
        ):
            matrix = rows[:, sources]
            product[places[:, None], places] += matrix.T @ matrix
        return Weighed(products, -2 * point.log_likelihood)

    def resolution(self, weighed: Weighed) -> Array:
        """For each random parameter, the error with which a typical subject's data tell it."""
        count = self._random.shape[1]
        return weighed.products.diagonal(axis1=1, axis2=2)[:, 1 : 1 + count].mean(axis=0) ** -0.5

    def marginal(self, weighed: Weighed, mean: Array, spread: Array) -> Marginal:
        subjects, count = self._random.shape
        effects, inner = slice(1, 1 + count), slice(1, self._first_shared)
        # Columns: 1, then the changes in phi, in the own and shared unknowns, and in the mean.
        b = np.zeros((subjects, count, self._width + count))
        b[:, :, 0] = (self._point.u[self._random] - mean) / spread
        b[:, :, effects], b[:, :, self._width :] = np.diag(1 / spread), -np.diag(1 / spread)
        whole = b.mT @ b
        squares = whole[:, 0, 0].sum()
        whole[:, : self._width, : self._width] += weighed.products
        whole[:, 0, 0] = 0.0
        determinant = np.linalg.slogdet(whole[:, effects, effects] * np.outer(spread, spread))[1]

        outer = np.r_[0, self._width : self._width + count, self._first_shared : self._width]
        coupling = whole[:, inner][:, :, outer]
        eliminated = coupling.mT @ pseudoinverse(whole[:, inner, inner])[0] @ coupling
        reduced = (whole[:, outer[:, None], outer] - eliminated).sum(axis=0)
        step = -pseudoinverse(reduced[1:, 1:])[0] @ reduced[1:, 0]
        deviance = weighed.deviance + squares + reduced[0, 0] + determinant.sum()
        return Marginal(float(deviance), -float(step @ reduced[1:, 0]), step, reduced[1:, 1:])


def pseudoinverse(matrices: Array) -> tuple[Array, Array]:
    """Of symmetric matrices in any units; and for each unknown, whether it is undetermined."""
    diagonal = matrices.diagonal(axis1=-2, axis2=-1)
    units = np.where(diagonal > 0, diagonal, 1.0) ** -0.5
    scaling = units[..., :, None] * units[..., None, :]
    values, vectors = np.linalg.eigh(matrices * scaling)
    kept = values > _RANK * values[..., -1:]
    inverse = vectors * (kept / np.where(kept, values, 1.0))[..., None, :] @ vectors.mT
    return inverse * scaling, (vectors**2 * ~kept[..., None, :]).sum(axis=-1) > _NULL_SHARE
