"""The search: generalized Gauss-Newton, first with continuity relaxed and then with it enforced.

In the relaxed stages gaps count as residuals, with a weight that grows from stage to stage. The
nodes so stay near the data while p is still wrong, which is what widens the basin of
convergence. In the last stage each step closes the linearised gaps, and the integration
tolerance follows the steps down.
"""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from msll_large._typing import Array
from msll_large.linalg._vectors import dot
from msll_large.shooting import _start
from msll_large.shooting._descent import Taken, TrustDescent
from msll_large.shooting._direct import Step
from msll_large.shooting._iterate import Iterate, Stop
from msll_large.shooting._natural import NaturalDescent
from msll_large.shooting._problem import Point, Problem
from msll_large.shooting._region import FIRST_DAMPING, USUAL_STAGE, State
from msll_large.shooting._shot import BLOCKS, CARRIED, PROBES, Piece

# The weight of a squared gap against a squared residual. The first two are for a second attempt.
RELAXATION = (0.01, 0.1, 1.0, 10.0, 100.0, 1e3, 1e4)
_ITERATIVE_STAGES = 5  # heavier weights would slow an iterative solver
_STAGE_GAIN = 0.03  # a stage ends when a step gains less than this share of its cost
_LEAP = 0.01  # and the next is skipped if its last step was predicted as well as this
_CLOSED = 0.1  # and all are, once the gaps cost this little beside the residuals
_STAGE_ITERATIONS = 25
_STALLS = 3
_SENSITIVITY_ERROR = 0.01


def first_rtol(problem: Problem) -> float:
    return problem.setup.rtol or (2e-2 if problem.is_large else 1e-3)


class Search(Iterate):
    def __init__(self, problem: Problem, point: Point, state: State) -> None:
        super().__init__(problem, point, state)
        self.last_step: Step | None = None  # the one that showed convergence
        self.unmet: Array | None = None  # the values of constraints that could not be met
        self._ever_met: Any = False  # so that a failure names the constraints that never were
        natural = problem.setup.options.damping == "natural"
        self._descent = NaturalDescent(self) if natural else TrustDescent(self)
        several = any(len(shot.node_times) > 1 for shot in problem.shots)
        self.relaxation: tuple[float, ...] = ()
        if (
            several
            and not natural
            and problem.layout != CARRIED
            and _start.starts_from_data(problem)
        ):
            self.relaxation = RELAXATION[: _ITERATIVE_STAGES if problem.layout == PROBES else None]

    @property
    def gap_weight(self) -> float:
        stage = self.state.stage
        return self.relaxation[stage] if stage < len(self.relaxation) else math.inf

    def run(self, report: Callable[..., None]) -> Stop:
        """`report` hears of each step, with its length, its fraction and the gaps' weight."""
        self._report = report
        try:
            while self.state.stage < len(self.relaxation):
                self._relaxed_iteration()
            for _ in range(4 * self.problem.setup.max_iter + 100):
                self._last_stage_iteration()
            raise Stop("stalled")
        except Stop as stop:
            values: Any = self.point.constraint_values
            constrained = self.gap_weight == math.inf
            noise = min(self.noise, self.problem.signal)  # beyond that, the search has diverged
            if (
                stop.status in ("stalled", "max_iter")
                and constrained
                and self.missed(values) > noise
            ):
                never = np.where(self._ever_met, 0.0, values)
                self.unmet = never if self.missed(never) > noise else values
                hopeless = stop.status == "stalled" or self.state.iterations >= 100
                return Stop("infeasible") if hopeless else stop
            return stop
        except (np.linalg.LinAlgError, OverflowError) as error:
            return Stop("singular", str(error))

    def _take(self, step: Step, weights: Array | None, last: bool) -> bool:
        """Take a step and report it, once the state is what the next iteration starts from."""
        if self.state.iterations >= self.problem.setup.max_iter:
            raise Stop("max_iter")
        gap_weight, taken = self.gap_weight, self._descent.take(step, weights, last)
        if taken is None:
            return False
        if last or weights is None:
            self._count_stalls(taken)
        else:
            self._review_stage(taken, weights)
        self.failure = None
        self.state.iterations += 1
        self._report(self, taken.length, taken.fraction, gap_weight)
        return True

    # The relaxed stages.

    def _gap_cost(self, weights: Array) -> float:
        return dot(self.point.gap_squares, weights * weights)

    def _relaxed_iteration(self) -> None:
        state, problem = self.state, self.problem
        weights = math.sqrt(self.gap_weight) * problem.gap_units
        if self.last_weights is not None:
            weights = np.minimum(weights, self.last_weights)
        step = self._descent.propose(weights, last=False)
        cost, gain = self.point.squares + self._gap_cost(weights), -2 * step.slope - step.curvature
        # If damping is what holds the step back, the gain exceeds the curvature by far.
        settled = gain < _STAGE_GAIN * cost and gain < 3 * step.curvature
        settled |= gain < 1e-4 * cost or cost < (state.rtol * problem.signal) ** 2
        if settled or not self._take(step, weights, last=False):
            self._next_stage(weights, 1)

    def _review_stage(self, taken: Taken, weights: Array) -> None:
        """After an undamped step that did just what was predicted, little is left to gain."""
        self.state.stage_iterations += 1
        cost, surprise = (
            self.point.squares + self._gap_cost(weights),
            abs(taken.promise - taken.gained),
        )
        crawling = taken.gained < 0.1 * _STAGE_GAIN * cost
        if taken.promise < 1.1 * taken.step.curvature and surprise < _STAGE_GAIN * cost:
            self._next_stage(weights, 2 if surprise < _LEAP * cost else 1)
        elif crawling or self.state.stage_iterations >= _STAGE_ITERATIONS:
            self._next_stage(weights, 1)

    def _next_stage(self, weights: Array, stride: int) -> None:
        state, problem = self.state, self.problem
        closed = self._gap_cost(weights) < _CLOSED * self.point.squares
        state.stage += len(self.relaxation) if closed and state.stage > USUAL_STAGE else stride
        state.stage_iterations, state.radius = 0, 0.0
        state.damping = min(state.damping, FIRST_DAMPING)
        if state.relaxed_u is None:
            state.relaxed_u = self.point.u
        if problem.layout == BLOCKS and isinstance(problem.setup.options.intervals, str):
            self.point = _start.refine(problem, self.point)

    # The last stage.

    def _last_stage_iteration(self) -> None:
        state, problem, weights = self.state, self.problem, self.last_weights
        self._recalibrate()
        step, point = self._descent.propose(weights, last=True), self.point
        if (values := point.constraint_values) is not None:
            met = np.where(self.system.is_equality, values == 0, values >= 0)
            self._ever_met = met | self._ever_met
        if self.length(step) < 3 * self.tol or state.stalls >= _STALLS:
            self._test_convergence(step)
            if self.point is not point:
                return
        self._finish_linearly(step)
        final = self.final_rtol
        wanted = (0.05 if problem.is_large else 0.001) * math.sqrt(step.curvature) / problem.signal
        state.rtol = max(min(state.rtol, wanted), final) if wanted > 4 * final else final
        if not self._take(step, weights, last=True):
            if state.stalls >= _STALLS or self._descent.violation(self.point) > 10 * self.noise:
                raise Stop("stalled")
            state.stalls = _STALLS

    def _finish_linearly(self, step: Step) -> None:
        """Spare the last sweep. Where steps shrink so fast that the one after this would be well
        under `tol`, this one is applied to the linearised trajectory.
        """
        problem, state, length = self.problem, self.state, self.length(step)
        shrinking = length / state.last_length if 0 < state.last_length < math.inf else math.inf
        ends = length < min(30 * self.tol, 0.3) and 2 * shrinking * max(length, self.tol) < self.tol
        if not (ends and self._may_extrapolate()):
            return
        if step.restricted:
            step = self.solve(self.natural_scales)
        # The covariance will be that of the present point, which so has to be close.
        moves = np.abs(step.u) / np.maximum(self.natural_scales, problem.initial_sizes)
        if (
            self.length(step) < 1.1 * length
            and (moves < (0.01 if problem.is_large else 1e-3)).all()
        ):
            # What a step leaves of the gaps goes with the square of its length.
            last = problem.extrapolate(self.point, step.u, step.nodes, 2 * shrinking**2)
            if self._gaps_closed(last, 1.0):
                self.point, self.last_step = last, step
                state.iterations += 1
                self._report(self, length, 1.0, math.inf)
                raise Stop("converged")

    def _may_extrapolate(self) -> bool:
        problem, point, state = self.problem, self.point, self.state
        plain = not (problem.noise_matters or point.constraints or self.last_weights is not None)
        checked = problem.is_large or not any(piece.stiff_steps for piece in point.pieces)
        accurate = point.accuracy.rtol <= 2 * self.final_rtol
        going = state.iterations < problem.setup.max_iter and not state.stalls
        return plain and checked and accurate and going and problem.layout != PROBES

    def _recalibrate(self) -> None:
        """Follow the noise estimates, and after a long step the states' sizes and growth."""
        state, problem, signal = self.state, self.problem, self.problem.signal
        reweigh, moved = problem.noise_matters, state.last_length > 1
        if reweigh:
            problem.update_noise(self.point)
            problem.weigh(self.point)
        if reweigh or moved:
            problem.calibrate(self.point)
            state.penalty *= problem.signal / signal
        if moved:
            self.check_conditioning()
        if self.solver == "condensed" and self.last_weights is None and self.amplification > 1e15:
            raise Stop("singular", "condensing has lost every digit")

    def _count_stalls(self, taken: Taken) -> None:
        """Small gains are no stall while they grow (off a plateau) or fall fast (at the end)."""
        state, promise = self.state, taken.promise
        sound = taken.gained > 0.25 * promise
        state.stalls += not (sound and promise < 0.1 * state.last_promise)
        if taken.gained >= self.negligible or (sound and promise > state.last_promise):
            state.stalls = 0
        state.last_length, state.last_promise = taken.length, promise

    def _test_convergence(self, step: Step) -> None:
        """Raise Stop at an optimum: where the undamped step is short, or where steps have
        stopped gaining and no unknown by itself has a slope. The second is for large residuals,
        whose curvature Gauss-Newton misjudges, and for optima at infinity.
        """
        state, problem, point, scales = self.state, self.problem, self.point, self.natural_scales
        stalled, allowed = state.stalls >= _STALLS, self.tol
        if self.last_weights is not None:
            self.linearise(self.last_weights)
        if step.restricted or self.last_weights is not None or problem.layout == PROBES:
            step = self.solve(scales)
        length = self.length(step)
        if stalled and length >= allowed:
            allowed = max(30 * self.tol, 0.05, self.blur)
            error = 3 * point.accuracy.rtol * problem.signal
            if error**2 > point.squares:  # residuals that are only this error have no true slope
                allowed = max(allowed, error / self.noise)
            stiffness = np.minimum(self.system.norms, 100 * problem.signal / scales)
            length = self.length(self.solve(scales, np.hypot(stiffness, self.noise / scales)))
        accurate = point.accuracy.rtol <= 2 * self.final_rtol
        if accurate and length < allowed and step.exact:
            if self.missed(step.unmet) > allowed * self.noise:
                self.last_step, self.unmet = step, step.unmet
                raise Stop("infeasible")
            met = self.missed(point.constraint_values) < allowed * self.noise
            if met and self._gaps_closed(point, 30.0 if stalled else 1.0):
                if self._sharpen_sensitivities(step):
                    return
                self.last_step = step
                raise Stop("converged")
        if stalled:  # perhaps the integration's noise is in the way
            state.tightening *= 0.1 if accurate else 0.9
            state.rtol = self.final_rtol
            again = self.trial(step, 0.0) if state.tightening > 0.005 else None
            if again is None:
                raise Stop("stalled")
            self.point, state.stalls, state.radius = again, _STALLS * (not accurate), 0.1
            state.damping = min(state.damping, FIRST_DAMPING)

    def _sharpen_sensitivities(self, step: Step) -> bool:
        """In a relaxation jump, sensitivities swell and shrink again by orders of magnitude, and
        their errors stay. So those of a small stiff problem are checked against finer ones.
        True if they fail, and the search is to go on with those.
        """
        state, problem, point = self.state, self.problem, self.point
        stiff = any(piece.stiff_steps for piece in point.pieces)
        if not stiff or problem.is_large or problem.layout == PROBES or state.fineness < 1e-5:
            return False
        state.fineness *= 0.01
        finer = self.trial(step, 0.0)
        if finer is not None and any(map(self._differ, point.pieces, finer.pieces)):
            self.point = finer
            return True
        state.fineness *= 100
        return False

    def _differ(self, coarse: Piece, fine: Piece) -> bool:
        first = 1 + (self.problem.layout == CARRIED)
        for old, new in (coarse.errors.rows, fine.errors.rows), (coarse.ends[:-1], fine.ends[:-1]):
            old, new = (each.reshape(-1, each.shape[-1])[:, first:] for each in (old, new))
            sizes = np.abs(new).max(axis=0, initial=0.0)
            if (
                np.abs(new - old) > _SENSITIVITY_ERROR * (sizes + 1e-6 * sizes.max(initial=0.0))
            ).any():
                return True
        return False

    def _gaps_closed(self, point: Point, slack: float) -> bool:
        """Among the many gaps of a large system or a joint fit, a few may be as wide as rtol."""
        if self.last_weights is not None or not point.max_gap:
            return True
        problem, limit = self.problem, slack * max(0.05 * point.accuracy.rtol, 1e-11)
        gaps = np.concatenate(
            [
                np.abs(piece.gaps) / (problem.local_sizes(piece)[:-1] + np.abs(piece.nodes[1:]))
                for piece in point.pieces
            ]
        )
        widest = limit * (20 if problem.is_large else min(math.sqrt(len(point.pieces)), 20))
        return bool(gaps.max() <= widest and gaps.sum() <= limit * gaps.size)
