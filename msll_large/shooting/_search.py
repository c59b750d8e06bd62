"""The search: generalized Gauss-Newton, first with continuity relaxed and then with it enforced.

In the relaxed stages gaps count as residuals, with a weight that grows from stage to stage. The
nodes so stay near the data while p is still wrong, which is what widens the basin of
convergence. In the last stage each step closes the linearised gaps, and is judged by an exact
penalty function. Steps are damped as by Levenberg and Marquardt, in variables scaled to be free
of units.

Lengths are statistical: a step of 1 moves the fitted values by one standard deviation of the
noise, in norm, and so no estimate by more than its standard error. The integration tolerance
follows the steps down.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from msll_large.linalg._vectors import dot, product, squared
from msll_large._typing import Array
from msll_large.integrate._integrator import IntegrationError
from msll_large.linalg._blocks import amplification
from msll_large.shooting import _start
from msll_large.shooting._direct import DirectSystem, Step
from msll_large.shooting._iterative import IterativeSystem
from msll_large.shooting._problem import Point, Problem
from msll_large.shooting._shot import BLOCKS, CARRIED, PROBES

RELAXATION = (0.01, 0.1, 1.0, 10.0, 100.0, 1e3, 1e4)  # of a squared gap against a squared residual
USUAL_STAGE = 2  # the looser ones are for a second attempt
STAGE_GAIN = 0.03  # a stage ends when a step gains less than this share of its cost
LEAP = 0.01  # and the next is skipped if its last step was predicted as well as this
CLOSED = 0.05  # and all are, once the gaps cost this little beside the residuals
STAGE_ITERATIONS = 25
FIRST_DAMPING = 1e-3
MAX_TRIALS = 30
MAX_AMPLIFICATION = 1e4  # beyond which condensing is not trusted
RANK_THRESHOLD = 1e-6
TIGHTEST_RTOL = 1e-11
_MAX_LOG_STEP = 4.0
_LEAST_FRACTION = 0.005  # of a step that closes gaps; at less, they will not close


@dataclass
class State:
    """What a search remembers beside its point: plain data, so that it can be stored."""

    attempt: int = 0
    stage: int = USUAL_STAGE
    stage_iterations: int = 0
    iterations: int = 0
    damping: float = FIRST_DAMPING  # the cost of a step of one scale, as a share of the squares
    penalty: float = 0.0
    rtol: float = 1e-3
    tightening: float = 1.0  # of the final rtol, after noise was seen in the steps
    last_length: float = math.inf
    stalls: int = 0
    ill_conditioned: bool = False
    relaxed_u: Array | None = None  # at the end of the first stage
    scales: Array | None = None
    scale_limits: Array | None = None


class Stop(Exception):
    """The search is over. `status` is a word, and `detail` says why."""

    def __init__(self, status: str, detail: str = "") -> None:
        self.status, self.detail = status, detail


def first_rtol(problem: Problem) -> float:
    return problem.setup.rtol or (3e-3 if problem.is_large else 1e-4)


class Search:
    def __init__(self, problem: Problem, point: Point, state: State) -> None:
        self.problem, self.point, self.state = problem, point, state
        self.failure: IntegrationError | None = (
            None  # of the latest trial that could not be integrated
        )
        self.last_step: Step | None = None
        self.system: Any = None
        setup = problem.setup
        self.tol = setup.tol or (0.03 if problem.is_large else 1e-3)
        if problem.layout == PROBES and not setup.tol:  # each of many unknowns has a small share
            self.tol = min(0.3, max(self.tol, 1e-3 * math.sqrt(sum(n.size for n in point.nodes))))
        several = any(len(shot.node_times) > 1 for shot in problem.shots)
        relaxed = several and problem.layout != CARRIED and _start.starts_from_data(problem)
        self.relaxation = RELAXATION[: 5 if problem.layout == PROBES else None] * relaxed
        problem.calibrate(point)

    def run(self, report: Callable[..., None]) -> Stop:
        """`report` hears of each step, with its length, its fraction and the gaps' weight."""
        self._report = report
        try:
            while self.state.stage < len(self.relaxation):
                self._relaxed_iteration()
            self._enter_last_stage()
            for _ in range(4 * self.problem.setup.max_iter + 100):
                self._last_stage_iteration()
            raise Stop("stalled")
        except Stop as stop:
            return stop
        except np.linalg.LinAlgError as error:
            return Stop("singular", str(error))

    # The measures.

    @property
    def variance(self) -> float:
        """Of the standardised errors, as they are now; never under what can be resolved."""
        problem = self.problem
        freedom = max(problem.freedom, problem.data_count / 10, 1)
        floor = 3 * (problem.setup.rtol or TIGHTEST_RTOL) / self.tol
        return max(self.point.squares / freedom, (min(floor, 1e-5) * problem.signal) ** 2)

    @property
    def final_rtol(self) -> float:
        """A tolerance at which the integration error is well inside the statistical one."""
        problem = self.problem
        share, loosest = (0.15, 1e-3) if problem.is_large else (0.01, 1e-6)
        rtol = min(share * math.sqrt(self.variance) / problem.signal, loosest)
        return problem.setup.rtol or max(rtol * self.state.tightening, TIGHTEST_RTOL)

    def length(self, step: Step) -> float:
        return math.sqrt(step.curvature / self.variance)

    def gap_squares(self, point: Point, weights: Array) -> float:
        total = 0.0
        for piece in point.pieces:
            gaps = piece.gaps * weights
            total += squared(gaps)
        return total

    def violation(self, point: Point, units: Array | None, values: Array | None = None) -> float:
        """How far gaps and constraints are from being met, in errors of the data."""
        problem, total = self.problem, 0.0
        if values is None and problem.setup.model_error is None:
            count = sum(piece.gaps.size for piece in point.pieces)
            total = self.gap_squares(point, problem.gap_units) * problem.data_count / max(count, 1)
        if units is not None:
            values = (
                np.concatenate([c.values for c in point.constraints]) if values is None else values
            )
            missed = np.where(self.system.is_equality, values, np.minimum(values, 0.0)) / units
            total += squared(missed)
        return math.sqrt(total)

    # The linearised problem.

    @property
    def solver(self) -> str:
        problem, chosen = self.problem, self.problem.setup.options.solver
        if chosen != "auto" or problem.layout != BLOCKS:
            return (
                "matrix_free"
                if problem.layout == PROBES
                else "condensed"
                if chosen == "auto"
                else chosen
            )
        if not self.state.ill_conditioned and problem.setup.model_error is None:
            return "condensed"
        return "sparse" if any(noise.time for noise in problem.noises) else "block_qr"

    @property
    def last_weights(self) -> Array | None:
        error = self.problem.setup.model_error
        return None if error is None else 1 / error

    def linearise(self, weights: Array | None, damping: float = 0.0, last: bool = True) -> Any:
        problem, point = self.problem, self.point
        if problem.layout == PROBES:
            self.system = IterativeSystem(problem, point, weights, damping, self.system)
        else:
            self.system = DirectSystem(problem, point, self.solver, weights, damping)
            if last and problem.constraints:
                self.system.constrain()
        return self.system

    def update_scales(self) -> Array:
        """Each unknown's scale is its size; or, if it is too small to matter yet, the change that
        would. Returns those scales, and stores them as limited by failed steps.
        """
        state, unknowns, u = self.state, self.problem.unknowns, self.point.u
        size = np.abs(u)
        if state.scales is None or state.scale_limits is None:
            state.scales, state.scale_limits = size, np.full(len(u), np.inf)
        telling = 0.1 * math.sqrt(self.point.squares + self.variance) / self.system.norms
        telling[telling > 1e150] = 0.0
        size = np.maximum(size, 0.3 * np.minimum(state.scales, state.scale_limits))
        natural = np.maximum(size, telling)
        natural[(natural == 0) | unknowns.is_log] = 1.0
        state.scales = np.where(
            unknowns.is_log, 1.0, np.maximum(size, np.minimum(natural, state.scale_limits))
        )
        return natural

    def solve(self, damping: float, scales: Array) -> Step:
        """The step when moving by one scale costs `damping`. What the data cannot tell stays put."""
        problem = self.problem
        floor = RANK_THRESHOLD * np.minimum(self.system.norms * scales, 100 * problem.signal)
        weights = np.sqrt(floor * floor + max(damping, 1e-4 * self.variance)) / scales
        step: Step = self.system.step(weights, scales, 0.1 * self.tol * math.sqrt(self.variance))
        return step

    def _damped_step(self, weights: Array | None, last: bool, fresh: bool) -> Step:
        state, is_log = self.state, self.problem.unknowns.is_log
        for _ in range(MAX_TRIALS):
            damping = state.damping * self.point.squares
            if fresh or weights is not None:  # nodes are damped too, unless continuity binds them
                self.linearise(weights, damping * (weights is not None), last)
            if fresh:
                self.natural_scales, fresh = self.update_scales(), False
            assert state.scales is not None
            step = self.solve(damping, state.scales)
            if not self.problem.unknowns.any_log or np.abs(step.u[is_log]).max() < _MAX_LOG_STEP:
                break
            self._raise_damping(step, 0.25)
        return step

    def _raise_damping(self, step: Step, share: float = 1.0) -> None:
        """To about where the step would be half as long."""
        state = self.state
        assert state.scales is not None
        moved = float(np.square(step.u / state.scales).sum())
        halving = step.curvature / (moved * self.point.squares + 1e-300)
        state.damping = max(
            3 * state.damping, min(share * halving, 1e3 * state.damping + 1e-4), 1e-12
        )

    # The stages.

    def _relaxed_iteration(self) -> None:
        state, problem = self.state, self.problem
        weights = math.sqrt(self.relaxation[state.stage]) * problem.gap_units
        if self.last_weights is not None:
            weights = np.minimum(weights, self.last_weights)
        step = self._damped_step(weights, last=False, fresh=True)
        cost = self.point.squares + self.gap_squares(self.point, weights)
        gain = -2 * step.slope - step.curvature
        # If damping is what holds the step back, the gain exceeds the curvature by far.
        settled = gain < STAGE_GAIN * cost and gain < 3 * step.curvature
        if (
            settled
            or gain < 1e-4 * cost
            or cost < (state.rtol * problem.signal) ** 2
            or self._descend(step, weights, last=False) is None
        ):
            self._next_stage(weights, 1)

    def _review_stage(self, step: Step, weights: Array, predicted: float, gained: float) -> None:
        """After an undamped step that did just what was predicted, little is left to gain."""
        state = self.state
        state.stage_iterations += 1
        cost = self.point.squares + self.gap_squares(self.point, weights)
        surprise = abs(predicted - gained)
        if predicted < 1.1 * step.curvature and surprise < STAGE_GAIN * cost:
            self._next_stage(weights, 2 if surprise < LEAP * cost else 1)
        elif gained < 0.1 * STAGE_GAIN * cost or state.stage_iterations >= STAGE_ITERATIONS:
            self._next_stage(weights, 1)

    def _next_stage(self, weights: Array, stride: int) -> None:
        state, problem = self.state, self.problem
        closed = self.gap_squares(self.point, weights) < CLOSED * self.point.squares
        state.stage = (
            len(self.relaxation) if closed and state.stage > USUAL_STAGE else state.stage + stride
        )
        if state.relaxed_u is None:
            state.relaxed_u = self.point.u
        state.stage_iterations, state.damping = 0, min(state.damping, FIRST_DAMPING)
        if problem.layout == BLOCKS and isinstance(problem.setup.options.intervals, str):
            self.point = _start.refine(problem, self.point)

    def _enter_last_stage(self) -> None:
        problem = self.problem
        if self.relaxation:
            problem.calibrate(self.point)
        if any(noise.learns_time or not noise.is_plain for noise in problem.noises):
            self._reweigh()
        self.check_conditioning()

    def check_conditioning(self) -> bool:
        """True if condensing has just turned out to lose too many digits."""
        problem, state = self.problem, self.state
        if problem.layout != BLOCKS or state.ill_conditioned:
            return False
        worst = max(amplification(piece.ends, problem.state_sizes) for piece in self.point.pieces)
        state.ill_conditioned = not worst < MAX_AMPLIFICATION
        return state.ill_conditioned

    def _reweigh(self) -> None:
        problem, before = self.problem, self.problem.signal
        problem.update_noise(self.point)
        problem.weigh(self.point)
        problem.calibrate(self.point)
        self.state.penalty *= problem.signal / before

    def _last_stage_iteration(self) -> None:
        state, problem, weights = self.state, self.problem, self.last_weights
        if problem.noise_matters:
            self._reweigh()
        if state.last_length > 1:
            self.check_conditioning()
        step = self._damped_step(weights, last=True, fresh=True)
        length = self.length(step)
        if length < 1.0 and length > 0.7 * state.last_length and state.last_length < 0.1:
            state.stalls += 1
        if length < 3 * self.tol or state.stalls:
            step = self._test_convergence(step)
        state.last_length = length = self.length(step)

        wanted = 0.003 * math.sqrt(step.curvature) / problem.signal
        final = self.final_rtol
        state.rtol = min(state.rtol, wanted if wanted > 4 * final else final)
        if self._descend(step, weights, last=True) is None:
            if state.stalls > 6 or (length > 10 and state.stalls):
                raise Stop("stalled")
            state.stalls += 3
            state.damping, state.last_length = min(state.damping, 1.0), math.inf
        elif length > 1:
            state.stalls = 0

    def _test_convergence(self, damped: Step) -> Step:
        """Raise Stop if the undamped step is short. Otherwise return the step to take."""
        state, problem, point = self.state, self.problem, self.point
        step = damped
        if state.damping * point.squares > 1e-4 * self.variance or state.scale_limits is not None:
            if self.last_weights is not None:
                self.linearise(self.last_weights)
            step = self.solve(0.0, self.natural_scales)
        length, final = self.length(step), self.final_rtol
        accurate = point.accuracy.rtol <= 2 * final
        # Steps that have stopped shrinking are noise, or a crawl along a flat valley.
        resolution = (
            3 * problem.setup.rtol * problem.signal / math.sqrt(self.variance)
            if problem.setup.rtol
            else 0
        )
        allowed = self.tol if state.stalls < 3 else max(30 * self.tol, min(resolution, 1e3), 0.05)
        if state.stalls >= 6:
            length = min(length, self.length(self.solve(self.variance, self.natural_scales)))
        if accurate and length < allowed and step.exact:
            if step.unmet is not None:
                units = self.system.constraint_units(self.natural_scales)
                if self.violation(point, units, step.unmet) > allowed * math.sqrt(self.variance):
                    self.last_step = step
                    raise Stop("infeasible")
            if self._gaps_closed(1.0 if state.stalls < 3 else 30.0) and self._constraints_met(
                allowed
            ):
                self.last_step = step
                raise Stop("converged")
        if state.stalls in (1, 2) and accurate:
            state.tightening = max(0.2 * state.tightening, 1e-3)
        if not state.stalls:
            state.damping *= 0.1
        return step if length < self.tol else damped

    def _gaps_closed(self, slack: float) -> bool:
        if self.last_weights is not None:
            return True
        limit = slack * max(0.1 * self.point.accuracy.rtol, 1e-11)
        for piece in self.point.pieces:
            if len(piece.gaps):
                gaps = np.abs(piece.gaps) / (self.problem.state_sizes + np.abs(piece.nodes[1:]))
                if (gaps.mean() if self.problem.is_large else gaps.max()) > limit:
                    return False
        return True

    def _constraints_met(self, allowed: float) -> bool:
        if self.system.constraint_rows is None:
            return True
        values = np.concatenate([each.values for each in self.point.constraints])
        missed = self.violation(
            self.point, self.system.constraint_units(self.natural_scales), values
        )
        return missed < allowed * math.sqrt(self.variance)

    # One step.

    def trial(self, step: Step, fraction: float, follow: bool = False) -> Point | None:
        problem, point = self.problem, self.point
        u = problem.unknowns.clip(point.u + fraction * step.u)
        nodes = [
            old + fraction * change for old, change in zip(point.nodes, step.nodes, strict=True)
        ]
        # A trial that needs far more steps than the point is no good, and is cut short.
        limit = 20_000 + 30 * problem.engine.steps_per_sweep(problem.sweeps)
        accuracy = problem.accuracy(self.state.rtol)._replace(max_steps=limit)
        try:
            return problem.evaluate(u, nodes, accuracy, follow)
        except IntegrationError as error:
            self.failure = error
            return None

    def _descend(self, step: Step, weights: Array | None, last: bool) -> float | None:
        """Take the step, or a shorter one. Returns the gain in merit; None if there is none."""
        state, problem = self.state, self.problem
        if state.iterations >= problem.setup.max_iter:
            raise Stop("max_iter")
        fraction = 1.0
        for attempt in range(MAX_TRIALS):
            point, units = self.point, None
            if self.system.constraint_rows is not None:
                units = self.system.constraint_units(self.natural_scales)
            before = self.violation(point, units) if last else 0.0
            after = 0.0 if step.unmet is None else self.violation(point, units, step.unmet)
            after = before + fraction * (min(after, before) - before)
            smooth = -fraction * (2 * step.slope + fraction * step.curvature)
            if before > after:  # the least penalty that makes the step a descent direction
                needed = (
                    (0.5 * fraction * step.curvature - smooth) / (before - after) - before - after
                )
                state.penalty = max(2 * needed, 0.5 * state.penalty, 0.0)
            predicted = smooth + (before - after) * (state.penalty + before + after)
            noise = 2 * math.sqrt(
                self.variance
            ) * point.accuracy.rtol * problem.signal + 1e-13 * abs(point.cost)

            # Near the optimum of a stable system, a plain simulation closes the gaps exactly.
            follow = (
                problem.layout == CARRIED
                and attempt == 0
                and self.length(step) < 10
                and before < 10 * math.sqrt(self.variance)
            )
            trial, gained = self.trial(step, fraction, follow), -math.inf
            if trial is not None:
                left = self.violation(trial, units) if last else 0.0
                gained = point.cost - trial.cost + (before - left) * (state.penalty + before + left)
                if weights is not None:
                    gained += self.gap_squares(point, weights) - self.gap_squares(trial, weights)
                resolved = (
                    predicted > noise or attempt > 1 or before > 10 * math.sqrt(self.variance)
                )
                if gained > (1e-3 * predicted if resolved else -noise):
                    self._adapt_damping(step, gained / predicted if resolved else None, attempt)
                    length, weight = fraction * self.length(step), self.gap_weight
                    self.point = trial
                    if not last and weights is not None:
                        self._review_stage(step, weights, predicted, gained)
                    self.announce(length, fraction, weight)
                    return gained
                if trial.accuracy.rtol < 0.5 * point.accuracy.rtol and gained > -100 * noise:
                    again = self.trial(step, 0.0)  # the two costs cannot be compared
                    if again is not None:
                        self.point = again
                        step = self._damped_step(weights, last, fresh=True)
                        continue
            if not predicted > 1e-15 * abs(point.cost) or fraction < _LEAST_FRACTION:
                break
            self._raise_damping(step)
            self._limit_scales()
            if last and before > after and (attempt >= 2 or smooth < 0.9 * predicted):
                fraction *= 0.5
            step = self._damped_step(weights, last, fresh=False)
        return None

    def _limit_scales(self) -> None:
        state = self.state
        assert state.scales is not None
        state.scale_limits = np.maximum(np.abs(self.point.u), 0.1 * state.scales)
        state.scales = np.where(self.problem.unknowns.is_log, 1.0, state.scale_limits)

    def _adapt_damping(self, step: Step, ratio: float | None, attempt: int) -> None:
        state = self.state
        if ratio is None:  # lost in the integration's noise: go by whether steps still shrink
            if state.stalls:
                self._raise_damping(step, 0.3)
            else:
                state.damping *= 0.1
        elif ratio > 0.75:
            state.damping *= 0.3 if attempt else 0.1
        elif ratio < 0.25:
            self._raise_damping(step, 0.3)
        if state.scale_limits is not None:
            state.scale_limits = 3 * state.scale_limits

    @property
    def gap_weight(self) -> float:
        stage = self.state.stage
        return self.relaxation[stage] if stage < len(self.relaxation) else math.inf

    def announce(self, length: float, fraction: float, gap_weight: float) -> None:
        """Count a step. The state is by now what the next iteration starts from."""
        self.failure = None
        self.state.iterations += 1
        self._report(self, length, fraction, gap_weight)
