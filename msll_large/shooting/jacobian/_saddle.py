"""The matrix-free step where errors grow too much for a product to run through the whole record.

The intervals stay independent, and continuity is enforced by multipliers y on the gaps. With the
rows A of the residuals and G of the gaps, the damping D and the gaps' variance Q (zero if they must
vanish), the step x of the unknowns and the nodes solves

    [ A'A + D^2   G' ] [ x ]   [ -A' r ]
    [ G          -Q  ] [ y ] = [ -c    ].

GMRES solves that with exact products. Its preconditioner is `PatchSolver` for the states, and a
Schur complement for the few parameters. Gaps and nodes are in gap units, in which A and G have
entries of about 1.
"""

import functools
import math
from collections.abc import Callable, Sequence

import numpy as np
import scipy.sparse as sp

from msll_large._typing import Array, Mask
from msll_large.integrate.flow import Recording
from msll_large.linalg._conjugate import Solution
from msll_large.linalg._patches import PatchSolver
from msll_large.shooting._objective import Objective
from msll_large.shooting._point import Point
from msll_large.shooting.jacobian._locality import Locality, SparseTransfers
from msll_large.shooting.jacobian._products import Products

_RESTART, _MAX_RESTARTS = 40, 5
_GAP_PRECISION = 0.01  # of the precision that the residuals need: a single gap must close too
# On a patch, gaps keep this variance and unknown initial states have at most that: single precision
# could not span more.
_LEAST_VARIANCE, MOST_VARIANCE = 1e-6, 1e3
_MULTIPLIER_WEIGHT = 1e-3  # in the norm of the error; only x is wanted
# Patches are factored again when a typical node has moved by this share of its size, or a damping
# or a variance has changed by this factor.
_STALE_MOVE, _STALE_FACTOR = 0.03, 3.0


class Patches:
    """The factored patches of all experiments, near one point. Others close to it can use them."""

    def __init__(
        self,
        objective: Objective,
        point: Point,
        localities: Sequence[Locality],
        recordings: Sequence[Recording],
        sample_weights: Sequence[Array],
        regularisation: "Regularisation",
    ) -> None:
        self.localities, self._nodes, self._regularisation = localities, point.nodes, regularisation
        #: The gap units at that point, and the size of its weights.
        self.units, self.data_norm = point.gap_units, point.data_norm
        self.solvers = []
        for shot, piece in zip(objective.shots, point.pieces, strict=True):
            e = shot.index
            transfers = SparseTransfers(
                localities[e], shot, piece, recordings[e], 1 / self.units, sample_weights[e]
            )
            first = np.zeros(shot.size)
            first[shot.free] = 1 / regularisation.first[e]
            restrict = functools.partial(transfers.restricted, damping=regularisation.nodes)
            self.solvers.append(
                PatchSolver(
                    localities[e].patches, restrict, len(piece.nodes), first, regularisation.gaps,
                    objective.setup.threads,
                )
            )  # fmt: skip

    def release(self) -> None:
        self.solvers = []

    def suit(self, point: Point, regularisation: "Regularisation") -> bool:
        shapes = [each.shape for each in self._nodes]
        if not self.solvers or [each.shape for each in point.nodes] != shapes:
            return False
        moves = np.concatenate(point.nodes) - np.concatenate(self._nodes)
        is_near = np.mean(np.square(moves / point.node_sizes)) < _STALE_MOVE**2
        return bool(is_near) and regularisation.resembles(self._regularisation)


class Regularisation:
    """What the damping, the priors and the gaps' weights add to the patches, in gap units."""

    def __init__(self, first: list[Array], nodes: float, gaps: Array) -> None:
        self.first = [np.maximum(each, 1 / MOST_VARIANCE) for each in first]
        self.nodes, self.gaps = nodes, np.maximum(gaps, _LEAST_VARIANCE)

    @classmethod
    def of(
        cls,
        objective: Objective,
        point: Point,
        stiffness: Array,
        prior: sp.csr_array,
        gap_weights: Array | None,
    ) -> "Regularisation":
        """`stiffness` is the squared damping of u, and of any nodes; `prior` is a normal matrix."""
        unknowns, units = objective.unknowns, point.gap_units
        on_u, on_nodes = (
            stiffness[: unknowns.count] + prior.diagonal(),
            stiffness[unknowns.count :][: len(units)],
        )
        first = [
            on_u[unknowns.of_state[shot.index]] / units[shot.free] ** 2 for shot in objective.shots
        ]
        nodes = float(np.mean(on_nodes / units**2)) if len(on_nodes) else 0.0
        return cls(first, nodes, _gap_variances(point, gap_weights))

    def resembles(self, other: "Regularisation") -> bool:
        """A damping counts beside the data's own weight, which is about 1."""
        mine, theirs = (
            np.concatenate([1 + np.concatenate([*each.first, [each.nodes]]), each.gaps])
            for each in (self, other)
        )
        return bool(np.abs(np.log(mine / theirs)).max() < math.log(_STALE_FACTOR))


def _gap_variances(point: Point, gap_weights: Array | None) -> Array:
    return (
        np.zeros(len(point.gap_units))
        if gap_weights is None
        else (point.gap_units / gap_weights) ** 2
    )


class Multipliers:
    """Those of the latest step. They stay large as the steps vanish, so a step that started from
    zero would have an error in proportion to them, not to itself.
    """

    def __init__(self) -> None:
        self._per_weight = np.zeros(0)

    def guess(self, point: Point) -> Array:
        fits = len(self._per_weight) == point.gap_count
        return point.data_norm * self._per_weight if fits else np.zeros(point.gap_count)

    def keep(self, point: Point, multipliers: Array) -> None:
        self._per_weight = multipliers / point.data_norm


class SaddleSolver:
    """At one point. Its vectors are [u, the later nodes, y]. `products` weigh gaps by their units.

    See `IterativeSolver`.
    """

    # What a step leaves of the gaps must be small beside them, and they are beside the step.
    step_accuracy, column_accuracy = 1e-3, 3e-3

    def __init__(
        self,
        objective: Objective,
        point: Point,
        products: Products,
        gap_weights: Array | None,
        patches_for: Callable[[Regularisation], Patches],
        multipliers: Multipliers,
    ) -> None:
        self._objective, self._point, self.products = objective, point, products
        self._patches_for, self._multipliers = patches_for, multipliers
        self._count, self._width = objective.unknowns.count, products.width
        self._gap_weights, self._gap_variances = gap_weights, _gap_variances(point, gap_weights)
        self._parameters = np.flatnonzero(~objective.unknowns.is_state)
        self._border: tuple[Patches, Array, Array] | None = None

    def in_cost(self, rows: Array) -> Array:
        variances, is_gap = self._gap_variances, np.flatnonzero(self.products.is_gap)
        weighted = rows.copy()
        weighted[is_gap] *= np.resize(np.where(variances, variances, np.inf) ** -0.5, len(is_gap))
        return weighted

    def _apply(self, z: Array, stiffness: Array, prior: sp.csr_array) -> Array:
        products, count, (x, y) = self.products, self._count, np.split(z, [self._width])
        rows = products.forward(x)[0]
        gaps = rows[products.is_gap] - np.resize(self._gap_variances, len(y)) * y
        rows[products.is_gap] = y
        on_x = products.backward(rows) + stiffness * x
        on_x[:count] += prior @ x[:count]
        return np.concatenate([on_x, gaps])

    def _on_patches(self, patches: Patches, loads: Array) -> Array:
        """For each column of `loads`: the solution with the parameters held."""
        objective, units = self._objective, patches.units[:, None]
        # The patches may be from a point with other weights, and other gap units.
        gain = (self._point.data_norm / patches.data_norm) ** 2
        to_patch_gaps = units / self._point.gap_units[:, None]
        solution, first = np.zeros_like(loads), self._count
        for shot, solver, piece in zip(
            objective.shots, patches.solvers, self._point.pieces, strict=True
        ):
            nodes, own = (
                slice(first, first + piece.gaps.size),
                objective.unknowns.of_state[shot.index],
            )
            gaps = slice(
                nodes.start + self._width - self._count, nodes.stop + self._width - self._count
            )
            shape = *piece.gaps.shape, loads.shape[1]
            on_nodes = np.zeros((len(piece.nodes), *shape[1:]))
            on_nodes[0, shot.free] = loads[own]
            on_nodes[1:] = loads[nodes].reshape(shape)
            s, y = solver(on_nodes / (gain * units), loads[gaps].reshape(shape) * to_patch_gaps)
            s /= units
            solution[own] = s[0, shot.free]
            solution[nodes] = s[1:].reshape(-1, shape[2])
            solution[gaps] = (gain * to_patch_gaps * y).reshape(-1, shape[2])
            first = nodes.stop
        return solution

    def _border_on(self, patches: Patches, prior: sp.csr_array) -> tuple[Array, Array]:
        """The system's columns for the parameters, undamped; and the patches' answers to those."""
        if self._border is None or self._border[0] is not patches:
            columns = np.zeros((2 * self._width - self._count, len(self._parameters)))
            for column, index in zip(columns.T, self._parameters, strict=True):
                column[index] = 1.0
                column[:] = self._apply(column, np.zeros(self._width), prior)
            answers = self._on_patches(patches, columns) if columns.size else columns
            self._border = patches, columns, answers
        return self._border[1:]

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
        from scipy.sparse.linalg import LinearOperator, gmres

        products, parameters, stiffness = self.products, self._parameters, damping * damping
        target, of_prior = np.split(target, [len(products.residuals)])
        load = load + np.pad(of_prior @ prior, (0, self._width - self._count))
        prior = sp.csr_array(prior.T @ prior)
        patches = self._patches_for(
            Regularisation.of(self._objective, self._point, stiffness, prior, self._gap_weights)
        )
        columns, answers = self._border_on(patches, prior)
        schur = columns[parameters] - columns.T @ answers + np.diag(stiffness[parameters])
        scales = np.sqrt(np.abs(schur.diagonal())) + 1e-150
        is_free = np.outer(~held[parameters], ~held[parameters])
        inverse = np.linalg.pinv(
            np.where(is_free, schur / np.outer(scales, scales), 0.0)
        ) / np.outer(scales, scales)
        held_indices = np.flatnonzero(held)

        def precondition(loads: Array) -> Array:
            loads[held_indices] = 0.0
            z = self._on_patches(patches, loads[:, None])[:, 0]
            v = inverse @ (loads[parameters] - z @ columns)
            z -= answers @ v
            z[parameters] = v
            z[held_indices] = 0.0
            return z

        # Preconditioned from the left, GMRES minimises about the error itself, here in these units.
        units = np.full(len(columns), _MULTIPLIER_WEIGHT)
        units[self._count : self._width] = np.resize(
            self._point.gap_units, self._width - self._count
        )
        for shot, own in zip(self._objective.shots, self._objective.unknowns.of_state, strict=True):
            units[own] = self._point.gap_units[shot.free]
        units[parameters] = scales

        def operator(z: Array) -> Array:
            return units * precondition(self._apply(z / units, stiffness, prior))

        right = np.concatenate(
            [
                products.backward(np.where(products.is_gap, 0.0, target)) + load,
                target[products.is_gap],
            ]
        )
        start, is_step = np.zeros(len(units)), target.any()
        if is_step:
            start[self._width :] = self._multipliers.guess(self._point)
            right -= self._apply(start, stiffness, prior)
        norms: list[float] = []
        z, failed = gmres(
            LinearOperator((len(units),) * 2, operator, dtype=float), units * precondition(right),
            rtol=relative, atol=_GAP_PRECISION * absolute, restart=_RESTART, maxiter=_MAX_RESTARTS,
            callback=norms.append, callback_type="pr_norm",
        )  # fmt: skip
        x, y = np.split(start + z / units, [self._width])
        if is_step and not failed:
            self._multipliers.keep(self._point, y)
        return Solution(x, len(norms), not failed)
