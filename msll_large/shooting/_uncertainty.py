"""The estimate's covariance, from the problem linearised at it with bounds and constraints held."""

import math
from typing import Any

import numpy as np

from msll_large._typing import Array, Indices
from msll_large.linalg._block_qr import BlockQR
from msll_large.linalg._condense import Condensed, substitute
from msll_large.linalg._covariance import spread
from msll_large.linalg._vectors import squared
from msll_large.shooting._region import RANK_THRESHOLD
from msll_large.shooting._search import Search
from msll_large.shooting._shot import BLOCKS, PROBES
from msll_large.shooting._widening import widening

_HOPELESS = 1e6  # an error of so many times an unknown's size says that nothing is known


def _spent_on_jumps(search: Search) -> float:
    """Degrees of freedom that allowed jumps use up: about the trace of a local-level smoother."""
    problem, total = search.problem, 0.0
    if problem.setup.model_error is None:
        return total
    for e, shot in enumerate(problem.shots):
        count, weights = len(shot.node_times), problem.noise_of[e].weights(e)
        information: Any = squared(weights) / count / problem.size
        if problem.setup.model._observed is None:
            information = len(weights) / count / problem.size * problem.gap_units**2
        total += (count - 1) * float(
            np.sum((1 + 4 / (information * problem.setup.model_error**2)) ** -0.5)
        )
    return total


class Uncertainty:
    """Sets the noise estimates to their unbiased values, and analyses the Jacobian with them."""

    def __init__(self, search: Search, active: Indices | None) -> None:
        self._search = search
        problem, point = search.problem, search.point
        unknowns = problem.unknowns
        problem.update_noise(point)
        self.log_likelihood = problem.log_likelihood(point)
        self.at_bound = (point.u <= unknowns.bounds[0]) | (point.u >= unknowns.bounds[1])
        self.active: Indices = np.zeros(0, int) if active is None else active
        self.undetermined, self.null = np.zeros(unknowns.count, bool), np.zeros((unknowns.count, 0))
        self._columns: dict[int, Array] = {}
        self._factor: Array | None = None
        self.likeliest_scales = [noise.scale for noise in problem.noises]

        spent = int(self.at_bound.sum()) + len(self.active)
        self._linearise(spent)
        if problem.layout != PROBES:
            really = self._analyse()
            if really != spent:
                self._linearise(really)
                self._analyse()

    def _linearise(self, unspent: int) -> None:
        """`unspent` unknowns are held, or undetermined, and so use no degree of freedom."""
        search, problem = self._search, self._search.problem
        self.estimated = problem.unknowns.count - unspent
        self.freedom = min(problem.freedom + unspent - _spent_on_jumps(search), problem.data_count)
        self.inflation = (
            math.sqrt(problem.data_count / self.freedom) if self.freedom > 0 else math.nan
        )
        for noise, scale in zip(problem.noises, self.likeliest_scales, strict=True):
            noise.scale = scale * (
                self.inflation if noise.learns_scale and self.freedom > 0 else 1.0
            )
        problem.weigh(search.point, information=True)
        problem.calibrate(search.point)
        search.check_conditioning()
        self._system = search.linearise(search.last_weights)

    def _sizes(self) -> Array:
        problem, u = self._search.problem, self._search.point.u
        sizes = np.maximum(np.maximum(np.abs(u), np.abs(problem.start)), problem.initial_sizes)
        return np.where(problem.unknowns.is_log, 1.0, sizes)

    def _analyse(self) -> int:
        search, system, count = self._search, self._system, len(self.at_bound)
        sizes, signal = self._sizes(), search.problem.signal
        sized = np.abs(search.point.u) > 1e-6 * sizes  # else its size says nothing of its effect
        # Under chaos a column's norm is that of one enormous row, and must be capped.
        norms = np.minimum(system.norms, 100 * signal / sizes)
        jacobian = system.reduced.triangle()[:-1, :-1] * ~(sized & (norms * sizes < 1e-13 * signal))
        norms = np.where(norms > 0, norms, 1 / np.where(sizes > 0, sizes, 1.0))
        held = np.eye(count)[self.at_bound]
        if system.constraint_rows is not None:
            extra = system.constraint_rows.shape[1] - 1 - count
            jacobian = np.block(
                [
                    [jacobian, np.zeros((len(jacobian), extra))],
                    [np.eye(extra, count + extra, count)],
                ]
            )
            held = np.vstack(
                [np.pad(held, ((0, 0), (0, extra))), system.constraint_rows[self.active, 1:]]
            )
            norms = np.append(norms, np.ones(extra))
        threshold = max(RANK_THRESHOLD, 0.01 * search.point.accuracy.sensitivity_rtol)
        found = spread(jacobian, held, norms, threshold)
        self._factor, self.null = found.factor, found.null[:count] * norms[:count, None]
        self.null_steps = found.null[:count]
        errors = np.sqrt(np.square(found.factor[:count]).sum(axis=1))
        self.undetermined = found.undetermined[:count] | (sized & (errors > _HOPELESS * sizes))
        return found.held + found.null.shape[1]

    @property
    def is_direct(self) -> bool:
        return self._factor is not None

    def widening(self) -> dict[str, float]:
        if self._factor is None:
            return {}
        return widening(self._search, self._factor[: len(self.at_bound)], self.freedom)

    def covariance(self, indices: Indices) -> Array:
        """Of the chosen unknowns, on their natural scale; infinite for undetermined ones."""
        search = self._search
        if self._factor is not None:
            matrix = self._factor[indices] @ self._factor[indices].T
        else:
            matrix = np.array([self._column(i)[indices] for i in indices]).reshape(
                len(indices), len(indices)
            )
            matrix = 0.5 * (matrix + matrix.T)
        slopes, lost = (
            search.problem.unknowns.slopes(search.point.u)[indices],
            self.undetermined[indices],
        )
        matrix *= np.outer(slopes, slopes)
        if math.isnan(self.inflation) and any(
            noise.learns_scale for noise in search.problem.noises
        ):
            matrix[:] = np.nan  # no degree of freedom is left to tell the noise
        if lost.any():
            matrix[lost], matrix[:, lost] = np.nan, np.nan
            matrix[lost, lost] = np.inf
        return matrix

    def errors_of(self, slopes: Any, columns: Indices) -> Array | float:
        """The standard errors of quantities with these slopes by the first of the `columns`."""
        if self._factor is None:
            return math.nan
        own = columns[: slopes.shape[1]]
        errors = np.linalg.norm(slopes @ self._factor[own], axis=1)
        return np.where(abs(slopes) @ self.undetermined[own] > 0, np.inf, errors)

    def _column(self, index: int) -> Array:
        if index not in self._columns:
            damping = RANK_THRESHOLD * self._system.norms
            column = np.zeros(len(damping))
            if not self.at_bound[index]:
                column = self._system.covariance_column(index, damping, self.at_bound)
                damped = float(
                    np.square(damping * column).sum()
                )  # the damping's share of the variance
                self.undetermined[index] = not damping[index] or damped > 0.1 * column[index]
            self._columns[index] = column
        return self._columns[index]

    def variances(self, e: int, blocks: Array, times: Array) -> Array:
        """The variance of each entry of `blocks`, swept in experiment e at the sorted `times`."""
        problem, system, factor = self._search.problem, self._system, self._factor
        if factor is None:
            raise ValueError("bands need a direct solver; this fit was matrix-free")
        shot, count = problem.shots[e], problem.unknowns.count
        rows, rank = blocks.reshape(-1, shot.width), factor.shape[1]
        directions = np.hstack([factor[:count], self.null_steps])[shot.columns]
        extra: Any = 0.0
        if shot.layout == BLOCKS:
            elimination, searched = system.eliminations[e], len(shot.searched)
            columns = np.eye(1 + len(shot.columns))
            edges = np.append(times.searchsorted(shot.node_times), len(times)) * blocks.shape[1]
            moves = substitute(rows, edges, elimination.nodes(columns))[:, 1:] @ directions
            if not isinstance(elimination, Condensed):
                owners = np.repeat(np.arange(len(shot.node_times)), np.diff(edges))
                by_node, weights = rows[:, 1 : -searched or None], self._search.last_weights
                if not isinstance(elimination, BlockQR):
                    weights = problem.node_weights(self._search.point.pieces[e], weights)
                    elimination = BlockQR(system.blocks[e], weights, np.zeros(shot.size))
                extra = np.einsum(
                    "ij,ijk,ik->i", by_node, elimination.node_covariances()[owners], by_node
                )
                if system.constraint_rows is not None:  # these freedoms are among the factor's rows
                    first = count + sum(each.shape[2] for each in system.freedoms[:e])
                    shares = np.einsum("ij,ijk->ik", by_node, system.freedoms[e][owners])
                    moves[:, :rank] += shares @ factor[first : first + shares.shape[1]]
                    extra = np.maximum(extra - np.square(shares).sum(axis=1), 0.0)
        else:
            moves = rows[:, 2:] @ directions
        variances = np.square(moves[:, :rank]).sum(axis=1) + extra
        variances[np.square(moves[:, rank:]).sum(axis=1) > 1e-8 * variances + 1e-300] = np.inf
        return variances.reshape(blocks.shape[:2])
