"""The Gauss-Newton step from Jacobian products alone, for thousands of unknowns.

With exact continuity the unknowns are u, and a product runs through the intervals in turn. With
weighted gaps the nodes join them, and the intervals are independent.
"""

import math
from typing import Any

import numpy as np
import scipy.sparse as sp

from msll_large._threads import share
from msll_large._typing import Array, Mask
from msll_large.integrate._frames import Camera
from msll_large.integrate._linear_flow import LinearFlow
from msll_large.linalg._conjugate import Solution, cgls
from msll_large.linalg._vectors import dot, squared
from msll_large.shooting._direct import Step
from msll_large.shooting._preconditioners import Chain, Diagonal, Sparse
from msll_large.shooting._problem import Point, Problem
from msll_large.shooting._tangent import Tangent

_MAX_ITERATIONS = 2000
_FORCING = 0.05  # a step's accuracy, relative to its length


def _sample_weights(problem: Problem, point: Point, e: int) -> sp.csr_array:
    """The matrix from changes of the samples to changes of the weighted residuals."""
    shot, errors = problem.shots[e], point.pieces[e].errors
    data, count = shot.data, len(shot.data.z)
    shape = count, len(data.times) * shot.observer.outputs
    slopes = np.exp(-(errors.rows[:, 0] + data.z)) if data.logarithmic else np.ones(count)
    values = sp.csr_array((slopes, shot.measured, np.arange(count + 1)), shape)
    offset = data.outputs * callable(shot.experiment.sigma)
    spreads = sp.csr_array((np.ones(count), shot.measured + offset, np.arange(count + 1)), shape)
    return problem.noise_of[e].linear_map(e, errors, values, spreads, point.information)


class IterativeSystem:
    """Like DirectSystem. `previous` lends its recordings if it is at the same point."""

    constraint_rows = None

    def __init__(
        self,
        problem: Problem,
        point: Point,
        weights: Array | None,
        node_damping: float,
        previous: Any,
    ) -> None:
        self._problem, self._point, self._weights = problem, point, weights
        self._joined = weights is None
        dynamics, setup = problem.engine.dynamics, problem.setup
        if not problem.flows or problem.flows[0].camera.program is not dynamics.program:
            if dynamics.program.product:
                raise ValueError(
                    "solver='matrix_free' needs the transposed Jacobian, so rhs must be traceable "
                    f"or have a sparse Jacobian: {dynamics.statistics()['derivatives_reason']}"
                )
            camera = Camera(dynamics)
            threads = 1 if not isinstance(setup.backend, str) else setup.threads
            problem.flows = [LinearFlow(camera, setup.backend) for _ in range(threads)]
        same = previous is not None and previous._point.u is point.u
        if previous is not None and not same:
            previous._tangents = None  # frees the memory before the next recording
        self._tangents: Any = previous._tangents if same else None
        sizes = problem.state_sizes if isinstance(setup.backend, str) else None  # plug-ins do all
        self._tangents = self._tangents or [
            Tangent(shot, piece, point.accuracy, sizes, problem.flows)
            for shot, piece in zip(problem.shots, point.pieces, strict=True)
        ]
        self._maps = [_sample_weights(problem, point, e) for e in range(len(point.pieces))]
        self._count = problem.unknowns.count
        self._node_counts = [0 if self._joined else piece.gaps.size for piece in point.pieces]
        self._node_damping = np.concatenate(
            [
                np.resize(math.sqrt(node_damping / len(piece.nodes)) / problem.state_sizes, count)
                for piece, count in zip(point.pieces, self._node_counts, strict=True)
            ]
        )
        parts = []
        for piece, rows in zip(point.pieces, point.rows, strict=True):
            parts += [rows.residuals] + (
                [] if weights is None else [(piece.gaps * weights).ravel()]
            )
        self._splits = np.cumsum([len(part) for part in parts])[:-1]
        self._residuals = np.concatenate(parts)
        self._prior = point.prior or (np.zeros(0), sp.csr_array((0, self._count)))
        self._width = self._count + sum(self._node_counts)
        self._diagonal = Diagonal(problem, self._backward, len(self._residuals), self._node_counts)
        self._chain: Chain | None = None
        if self._width == self._count:  # at the same point only the noise's scale can differ
            self._chain = (same and previous._chain) or Chain.find(problem, point, self._respond)
        prior = self._prior[1].power(2).sum(axis=0)
        self.norms = np.sqrt(self._diagonal.squares[: self._count] + prior)

    def _forward(
        self, x: Array, closing: bool = False, thread: int | None = None
    ) -> tuple[Array, list[Array]]:
        """The change of the residuals and the weighted gaps, and the steps of all nodes."""
        parts, all_nodes, first = [], [], self._count
        for e, (shot, piece) in enumerate(
            zip(self._problem.shots, self._point.pieces, strict=True)
        ):
            own, count = x[shot.columns], len(shot.searched)
            nodes = np.zeros_like(piece.nodes)
            nodes[0, shot.free] = own[count:]
            if piece.inputs.x0_slopes is not None:
                nodes[0] += piece.inputs.x0_slopes @ own[:count]
            if not self._joined:
                nodes[1:] = x[first : first + piece.gaps.size].reshape(piece.gaps.shape)
                first += piece.gaps.size
            elif closing:
                nodes[1:] = piece.gaps
            samples, ends = self._tangents[e].forward(own[:count], nodes, self._joined, thread)
            parts.append(self._maps[e] @ samples)
            if self._weights is not None:
                parts.append(((ends[:-1] - nodes[1:]) * self._weights).ravel())
            all_nodes.append(nodes)
        return np.concatenate(parts) if len(parts) > 1 else parts[0], all_nodes

    def _backward(self, loads: Array) -> Array:
        parts, u, later = iter(np.split(loads, self._splits)), np.zeros(self._count), []
        for e, (shot, piece) in enumerate(
            zip(self._problem.shots, self._point.pieces, strict=True)
        ):
            samples, ends = next(parts) @ self._maps[e], np.zeros_like(piece.nodes)
            if self._weights is not None:
                ends[:-1] = next(parts).reshape(piece.gaps.shape) * self._weights
            on_gaps = ends[:-1].copy()
            v, nodes = self._tangents[e].backward(samples, ends, self._joined)
            if piece.inputs.x0_slopes is not None:
                v = v + nodes[0] @ piece.inputs.x0_slopes
            u[shot.columns] += np.concatenate([v, nodes[0, shot.free]])
            if not self._joined:
                later.append((nodes[1:] - on_gaps).ravel())
        return np.concatenate([u, *later])

    def _respond(self, steps: list[Sparse]) -> Array:
        """The change of the residuals for each of many steps of u, which threads share."""
        responses = np.empty((len(steps), len(self._residuals)))

        def work(index: int, thread: int) -> None:
            x = np.zeros(self._count)
            x[steps[index][0]] = steps[index][1]
            responses[index] = self._forward(x, thread=thread)[0]

        share(work, range(len(steps)), min(tangent.threads for tangent in self._tangents))
        return responses

    def solve(
        self,
        damping: Array,
        held: Mask,
        target: Array,
        load: Array,
        relative: float,
        absolute: float,
    ) -> Solution:
        """Damped least squares on the rows [data and gaps; priors], but for `held` unknowns."""
        prior, count, rows = self._prior[1], self._count, len(self._residuals)
        damping = np.concatenate([damping, self._node_damping])

        def forward(x: Array) -> Array:
            change = self._forward(x)[0]
            return np.concatenate([change, prior @ x[:count]]) if prior.shape[0] else change

        def backward(loads: Array) -> Array:
            result = self._backward(loads[:rows])
            if prior.shape[0]:
                result[:count] += loads[rows:] @ prior
            return result

        precondition = (self._chain or self._diagonal).solver(
            (prior.T @ prior).tocsc(), damping, held
        )
        solution = cgls(
            forward, backward, precondition, damping, target, load, relative, absolute,
            _MAX_ITERATIONS,
        )  # fmt: skip
        self._problem.linear_iterations += solution.iterations
        return solution

    def step(
        self, damping: Array, scales: Array, radius: float, room: Array, precision: float
    ) -> Step:
        """Unknowns that would cross a bound are held there, and the rest solved for again."""
        prior, count, (lower, upper) = self._prior, self._count, room
        residuals, x = np.concatenate([self._residuals, prior[0]]), np.zeros(self._width)

        def effect(x: Array) -> tuple[Array, list[Array]]:
            change, nodes = self._forward(x, closing=True)
            return np.concatenate([change, prior[1] @ x[:count]]), nodes

        held = (lower >= 0) | (upper <= 0)
        if held.any():
            gradient = self._backward(self._residuals)[:count] + prior[0] @ prior[1]
            held &= np.where(lower >= 0, gradient > 0, gradient < 0)
        for _ in range(5):
            offset = effect(x)[0] if self._joined or x.any() else 0.0
            solution = self.solve(
                damping, held, -(residuals + offset), np.zeros(self._width), _FORCING, precision
            )
            wanted = x[:count] + solution.x[:count]
            allowed = np.clip(wanted, lower, upper)
            if (allowed == wanted).all():
                break
            held |= allowed != wanted
            x[:count] = allowed * held
        x = np.concatenate([allowed, solution.x[count:]])
        change, nodes = effect(x)
        moved = math.sqrt(squared(allowed / scales))
        return Step(
            allowed,
            nodes,
            dot(residuals, change),
            squared(change),
            moved,
            False,
            exact=solution.converged,
        )

    def covariance_column(self, index: int, damping: Array, held: Mask) -> Array:
        """One column of the inverse Hessian by u; NaN if the iteration does not converge."""
        load, rows = np.zeros(self._width), len(self._residuals) + len(self._prior[0])
        load[index] = 1.0
        solution = self.solve(damping, held, np.zeros(rows), load, 0.015, 0.0)
        return solution.x[: self._count] * (1.0 if solution.converged else np.nan)
