"""Where a search stands: its point, the problem linearised there, and the measures of progress.

Lengths are statistical: a step of 1 moves the fitted values by one standard deviation of the
noise, in norm, and so no estimate by more than its standard error.
"""

import math
from typing import Any

import numpy as np

from msll_large._typing import Array
from msll_large.integrate._integrator import IntegrationError
from msll_large.linalg._blocks import amplification
from msll_large.linalg._vectors import squared
from msll_large.shooting import _region
from msll_large.shooting._direct import DirectSystem, Step
from msll_large.shooting._iterative import IterativeSystem
from msll_large.shooting._problem import Point, Problem
from msll_large.shooting._region import State
from msll_large.shooting._shot import BLOCKS, CARRIED, PROBES

MAX_TRIALS = 30  # of one step
_MAX_AMPLIFICATION = 1e4  # beyond which condensing is not trusted


class Stop(Exception):
    """The search is over. `status` is a word, and `detail` says why."""

    def __init__(self, status: str, detail: str = "") -> None:
        self.status, self.detail = status, detail


class Iterate:
    def __init__(self, problem: Problem, point: Point, state: State) -> None:
        self.problem, self.point, self.state = problem, point, state
        self.failure: IntegrationError | None = None  # of the latest trial, if it had one
        self.system: Any = None
        self.amplification = 1.0
        setup = problem.setup
        self.tol = setup.tol or (0.03 if problem.is_large else 1e-3)
        if not setup.tol:  # experiments with unknowns of their own each have a share of the step
            starts = problem.unknowns.starts
            sharers = int(np.count_nonzero(starts[1:-1] > starts[:-2]))
            self.tol = min(self.tol * math.sqrt(max(sharers, 1)), 0.03)
        if problem.layout == PROBES and not setup.tol:  # each of many unknowns has a small share
            self.tol = min(0.3, max(self.tol, 1e-3 * math.sqrt(sum(n.size for n in point.nodes))))
        #: The gaps' weights in the last stage; None for exact continuity.
        self.last_weights = None if setup.model_error is None else 1 / setup.model_error
        self._freedom = max(problem.freedom, problem.data_count / 10, 1)
        self._tightest = 1e-11 if problem.engine.dynamics.is_exact else 1e-9
        if setup.options.scheme == "ll2":
            self._tightest = 1e-7
        self._resolution = min(3 * (setup.rtol or self._tightest) / self.tol, 1e-5)
        # Data that fit far better than their given sigma need no digits beyond a millionth of it.
        self._least_noise = 0.0 if any(noise.learns_scale for noise in problem.noises) else 1e-3
        problem.calibrate(point)

    @property
    def noise(self) -> float:
        """The standardised errors' deviation, as it is now; never under what can be resolved."""
        return max(
            math.sqrt(self.point.squares / self._freedom),
            self._resolution * self.problem.signal,
            self._least_noise,
        )

    @property
    def final_rtol(self) -> float:
        """A tolerance at which the integration error is well inside the statistical one."""
        problem = self.problem
        share, loosest = (0.3, 1e-3) if problem.is_large else (0.01, 2e-6)
        rtol = min(share * self.noise / problem.signal, loosest)
        return problem.setup.rtol or max(rtol * self.state.tightening, self._tightest)

    @property
    def blur(self) -> float:
        """The length of the steps, up to 1, that a loose rtol of the user's causes by itself."""
        return min(3 * (self.problem.setup.rtol or 0.0) * self.problem.signal / self.noise, 1.0)

    @property
    def negligible(self) -> float:
        """A gain of cost that no one would miss."""
        return min(100 * self.tol**2, 3e-3) * self.noise**2

    def length(self, step: Step) -> float:
        return math.sqrt(step.curvature) / self.noise

    def missed(self, values: Array | None) -> float:
        """How far constraints with these values are from being met, in errors of the data."""
        if values is None:
            return 0.0
        missed = np.where(self.system.is_equality, values, np.minimum(values, 0.0))
        return math.sqrt(squared(missed / self.system.constraint_units(self.natural_scales)))

    @property
    def solver(self) -> str:
        problem, chosen = self.problem, self.problem.setup.options.solver
        if problem.layout == PROBES or chosen != "auto":
            return "matrix_free" if problem.layout == PROBES else chosen
        stable = not self.state.ill_conditioned and self.last_weights is None
        if problem.layout == CARRIED or stable:
            return "condensed"
        return "sparse" if any(noise.time for noise in problem.noises) else "block_qr"

    def check_conditioning(self) -> None:
        problem, state = self.problem, self.state
        if problem.layout == BLOCKS and not state.ill_conditioned:
            self.amplification = max(
                amplification(piece.ends, problem.local_sizes(piece)) for piece in self.point.pieces
            )
            state.ill_conditioned = not self.amplification < _MAX_AMPLIFICATION

    def linearise(self, weights: Array | None, damping: float = 0.0, last: bool = True) -> Any:
        problem, point = self.problem, self.point
        if problem.layout == PROBES:
            self.system = IterativeSystem(problem, point, weights, damping, self.system)
        else:
            self.system = DirectSystem(problem, point, self.solver, weights, damping)
            if last and problem.constraints:
                self.system.constrain()
        return self.system

    def update_scales(self) -> None:
        problem, noise = self.problem, self.noise
        misfit = math.sqrt(self.point.squares) + noise
        self.natural_scales, self._floor = _region.rescale(
            self.state,
            self.point.u,
            self.system.norms,
            problem.unknowns.is_log,
            misfit,
            problem.signal,
            noise**2,
        )
        if problem.layout == PROBES:  # among many initial states, some are near zero by chance
            assert self.state.scales is not None
            np.maximum(self.state.scales, problem.initial_sizes, out=self.state.scales)

    def solve(
        self,
        scales: Array,
        damping: Array | None = None,
        radius: float = math.inf,
        room: Array | None = None,
    ) -> Step:
        """The step within `radius` scales, and the bounds, when du also costs (damping du)^2."""
        damping = self._floor if damping is None else np.hypot(self._floor, damping)
        room = self.problem.unknowns.bounds - self.point.u if room is None else room
        step: Step = self.system.step(damping, scales, radius, room, 0.03 * self.tol * self.noise)
        return step

    def trial(self, step: Step, fraction: float, follow: bool = False) -> Point | None:
        """The point after a fraction of the step; with `follow`, its nodes are simulated."""
        problem, point, rtol = self.problem, self.point, self.state.rtol
        u = problem.unknowns.clip(point.u + fraction * step.u)
        nodes = [old + fraction * move for old, move in zip(point.nodes, step.nodes, strict=True)]
        # A trial that needs far more steps than the point is no good, and is cut short.
        usual = max(piece.steps for piece in point.pieces)
        accuracy = problem.accuracy(rtol, fineness=self.state.fineness)
        finer = point.accuracy.sensitivity_rtol / accuracy.sensitivity_rtol
        tighter = max(point.accuracy.rtol / rtol, finer, 1.0) ** (1 / 3)
        limit = min(((100 if problem.is_large else 2000) + 5 * usual) * tighter, 1e6)
        try:
            return problem.evaluate(u, nodes, accuracy._replace(max_steps=limit), follow)
        except IntegrationError as error:
            self.failure = error
            return None
