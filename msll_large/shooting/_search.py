"""The search: generalized Gauss-Newton, first with continuity relaxed and then with it enforced.

In the relaxed stages gaps count as residuals, with a weight that grows from stage to stage. The
nodes so stay near the data while p is still wrong, which is what widens the basin of
convergence. In the last stage each step closes the linearised gaps, and is judged by an exact
penalty function. `_region` says how far a step may go.

Lengths are statistical: a step of 1 moves the fitted values by one standard deviation of the
noise, in norm, and so no estimate by more than its standard error. The integration tolerance
follows the steps down.
"""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from msll_large._typing import Array
from msll_large.integrate._integrator import IntegrationError
from msll_large.linalg._blocks import amplification
from msll_large.linalg._vectors import dot, squared
from msll_large.shooting import _region, _start
from msll_large.shooting._direct import DirectSystem, Step
from msll_large.shooting._iterative import IterativeSystem
from msll_large.shooting._problem import Point, Problem
from msll_large.shooting._region import USUAL_STAGE, State
from msll_large.shooting._shot import BLOCKS, CARRIED, PROBES

# The weight of a squared gap against a squared residual. The first two are for a second attempt.
RELAXATION = (0.01, 0.1, 1.0, 10.0, 100.0, 1e3, 1e4)
STAGE_GAIN = 0.03  # a stage ends when a step gains less than this share of its cost
LEAP = 0.01  # and the next is skipped if its last step was predicted as well as this
CLOSED = 0.1  # and all are, once the gaps cost this little beside the residuals
STAGE_ITERATIONS = 25
MAX_TRIALS = 30
MAX_AMPLIFICATION = 1e4  # beyond which condensing is not trusted
_STALLS = 3
_LEAST_FRACTION = 0.005  # of a step that closes gaps; at less, they will not close


class Stop(Exception):
    """The search is over. `status` is a word, and `detail` says why."""

    def __init__(self, status: str, detail: str = "") -> None:
        self.status, self.detail = status, detail


def first_rtol(problem: Problem) -> float:
    return problem.setup.rtol or (5e-3 if problem.is_large else 1e-3)


class Search:
    def __init__(self, problem: Problem, point: Point, state: State) -> None:
        self.problem, self.point, self.state = problem, point, state
        self.failure: IntegrationError | None = None  # of the latest trial, if it had one
        self.last_step: Step | None = None
        self.system: Any = None
        self.unmet: Array | None = None  # the values of constraints that could not be met
        self._amplification = 1.0
        setup = problem.setup
        self.tol = setup.tol or (0.03 if problem.is_large else 1e-3)
        if problem.layout == PROBES and not setup.tol:  # each of many unknowns has a small share
            self.tol = min(0.3, max(self.tol, 1e-3 * math.sqrt(sum(n.size for n in point.nodes))))
        several = any(len(shot.node_times) > 1 for shot in problem.shots)
        relaxed = several and problem.layout != CARRIED and _start.starts_from_data(problem)
        self.relaxation = RELAXATION[: 5 if problem.layout == PROBES else None] * relaxed
        self.last_weights = None if setup.model_error is None else 1 / setup.model_error
        self._freedom = max(problem.freedom, problem.data_count / 10, 1)
        self._tightest = (
            1e-7
            if setup.options.scheme == "ll2"
            else 1e-9
            if problem.engine.dynamics.fallback
            else 1e-11
        )
        self._resolution = min(3 * (setup.rtol or self._tightest) / self.tol, 1e-5)
        # Data that fit far better than their given sigma need no digits beyond a millionth of it.
        self._least_noise = 0.0 if any(noise.learns_scale for noise in problem.noises) else 1e-3
        problem.calibrate(point)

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
            if stop.status in ("stalled", "max_iter") and self.system.constraint_rows is not None:
                values = np.concatenate([each.values for each in self.point.constraints])
                if self._missed(values) > self.noise:
                    self.unmet = values
                    return Stop("infeasible") if stop.status == "stalled" else stop
            return stop
        except np.linalg.LinAlgError as error:
            return Stop("singular", str(error))

    # The measures.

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

    @property
    def gap_weight(self) -> float:
        stage = self.state.stage
        return self.relaxation[stage] if stage < len(self.relaxation) else math.inf

    def length(self, step: Step) -> float:
        return math.sqrt(step.curvature) / self.noise

    def _missed(self, values: Array) -> float:
        """How far constraints with these values are from being met, in errors of the data."""
        missed = np.where(self.system.is_equality, values, np.minimum(values, 0.0))
        return math.sqrt(squared(missed / self.system.constraint_units(self.natural_scales)))

    def _violation(self, point: Point) -> float:
        """The same for a point's constraints and exact gaps together."""
        problem, total = self.problem, 0.0
        if self.last_weights is None and point.max_gap:
            count = sum(piece.gaps.size for piece in point.pieces)
            total = dot(point.gap_squares, self._gap_units**2) * problem.data_count / count
        if point.constraints:
            total += self._missed(np.concatenate([c.values for c in point.constraints])) ** 2
        return math.sqrt(total)

    # The linearised problem.

    @property
    def solver(self) -> str:
        problem, chosen = self.problem, self.problem.setup.options.solver
        if problem.layout == PROBES or chosen != "auto":
            return "matrix_free" if problem.layout == PROBES else chosen
        if problem.layout == CARRIED or not (
            self.state.ill_conditioned or self.last_weights is not None
        ):
            return "condensed"
        return "sparse" if any(noise.time for noise in problem.noises) else "block_qr"

    def check_conditioning(self) -> None:
        problem, state = self.problem, self.state
        if problem.layout == BLOCKS and not state.ill_conditioned:
            worst = max(
                amplification(piece.ends, problem.local_sizes(piece)) for piece in self.point.pieces
            )
            state.ill_conditioned, self._amplification = not worst < MAX_AMPLIFICATION, worst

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

    def solve(self, scales: Array, damping: Array | None = None, radius: float = math.inf) -> Step:
        """The step within `radius` scales, when each du also costs (damping du)^2."""
        damping = self._floor if damping is None else np.hypot(self._floor, damping)
        step: Step = self.system.step(damping, scales, radius, 0.1 * self.tol * self.noise)
        return step

    def _damped_step(self, weights: Array | None, last: bool, fresh: bool) -> Step:
        state, unknowns = self.state, self.problem.unknowns
        damping = state.damping * self.point.squares
        if fresh or weights is not None:  # nodes are damped too, unless continuity binds them
            self.linearise(weights, damping * (weights is not None), last)
        if fresh:
            self.update_scales()
        assert state.scales is not None
        radius = _region.MAX_LOG_RADIUS if unknowns.any_log else math.inf
        if weights is not None or self.problem.layout == PROBES:
            return self.solve(state.scales, math.sqrt(damping) / state.scales, radius / 2)
        if not state.radius:  # after relaxed stages, or from a warm start, the optimum is near
            near = state.stage > USUAL_STAGE
            state.radius = (4 if near else 1) * math.sqrt(1 + (~unknowns.is_log).sum())
        state.radius = min(state.radius, radius)
        return self.solve(state.scales, None, state.radius)

    # The relaxed stages.

    def _relaxed_iteration(self) -> None:
        state, problem = self.state, self.problem
        weights = math.sqrt(self.relaxation[state.stage]) * problem.gap_units
        if self.last_weights is not None:
            weights = np.minimum(weights, self.last_weights)
        step = self._damped_step(weights, last=False, fresh=True)
        cost = self.point.squares + dot(self.point.gap_squares, weights * weights)
        gain = -2 * step.slope - step.curvature
        # If damping is what holds the step back, the gain exceeds the curvature by far.
        settled = gain < STAGE_GAIN * cost and gain < 3 * step.curvature
        settled |= gain < 1e-4 * cost or cost < (state.rtol * problem.signal) ** 2
        if settled or not self._descend(step, weights, last=False):
            self._next_stage(weights, 1)

    def _review_stage(self, step: Step, weights: Array, predicted: float, gained: float) -> None:
        """After an undamped step that did just what was predicted, little is left to gain."""
        state = self.state
        state.stage_iterations += 1
        cost = self.point.squares + dot(self.point.gap_squares, weights * weights)
        surprise = abs(predicted - gained)
        if predicted < 1.1 * step.curvature and surprise < STAGE_GAIN * cost:
            self._next_stage(weights, 2 if surprise < LEAP * cost else 1)
        elif gained < 0.1 * STAGE_GAIN * cost or state.stage_iterations >= STAGE_ITERATIONS:
            self._next_stage(weights, 1)

    def _next_stage(self, weights: Array, stride: int) -> None:
        state, problem = self.state, self.problem
        closed = dot(self.point.gap_squares, weights * weights) < CLOSED * self.point.squares
        state.stage += len(self.relaxation) if closed and state.stage > USUAL_STAGE else stride
        state.stage_iterations, state.radius = 0, 0.0
        state.damping = min(state.damping, _region.FIRST_DAMPING)
        if state.relaxed_u is None:
            state.relaxed_u = self.point.u
        if problem.layout == BLOCKS and isinstance(problem.setup.options.intervals, str):
            self.point = _start.refine(problem, self.point)
        if state.stage >= len(self.relaxation):
            problem.calibrate(self.point)

    # The last stage.

    def _last_stage_iteration(self) -> None:
        state, problem, weights = self.state, self.problem, self.last_weights
        if problem.noise_matters:
            signal = problem.signal
            problem.update_noise(self.point)
            problem.calibrate(problem.weigh(self.point))
            state.penalty *= problem.signal / signal
        if state.last_length > 1:
            self.check_conditioning()
            if self.solver == "condensed" and weights is None and self._amplification > 1e15:
                raise Stop("singular", "condensing has lost every digit")
        step = self._damped_step(weights, last=True, fresh=True)
        if self.length(step) < 3 * self.tol or state.stalls >= _STALLS:
            point = self.point
            self._test_convergence(step)
            if self.point is not point:
                return

        final = self.final_rtol
        wanted = (0.02 if problem.is_large else 0.001) * math.sqrt(step.curvature) / problem.signal
        state.rtol = max(min(state.rtol, wanted if wanted > 4 * final else final), final)
        if not self._descend(step, weights, last=True):
            if state.stalls >= _STALLS or self._violation(self.point) > 10 * self.noise:
                raise Stop("stalled")
            state.stalls = _STALLS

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
            # Residuals that are no more than the integration's error have no slope to find.
            coarse = 3 * point.accuracy.rtol * problem.signal / self.noise
            allowed = max(
                30 * self.tol,
                0.05,
                self.blur,
                coarse if coarse * self.noise > math.sqrt(point.squares) else 0,
            )
            stiffness = np.minimum(self.system.norms, 100 * problem.signal / scales)
            length = self.length(self.solve(scales, np.hypot(stiffness, self.noise / scales)))
        accurate = point.accuracy.rtol <= 2 * self.final_rtol
        if accurate and length < allowed and step.exact:
            self.last_step = step
            if step.unmet is not None and self._missed(step.unmet) > allowed * self.noise:
                self.unmet = step.unmet
                raise Stop("infeasible")
            values = [each.values for each in point.constraints]
            met = not values or self._missed(np.concatenate(values)) < allowed * self.noise
            if met and self._gaps_closed(30.0 if stalled else 1.0):
                raise Stop("converged")
            self.last_step = None
        if stalled:  # perhaps the integration's noise is in the way
            state.tightening *= 0.1 if accurate else 0.9
            state.rtol = self.final_rtol
            again = self.trial(step, 0.0) if state.tightening > 0.005 else None
            if again is None:
                raise Stop("stalled")
            self.point, state.stalls, state.radius = again, _STALLS * (not accurate), 0.1
            state.damping = min(state.damping, _region.FIRST_DAMPING)

    def _gaps_closed(self, slack: float) -> bool:
        problem = self.problem
        limit = slack * max(0.05 * self.point.accuracy.rtol, 1e-11)
        for piece in self.point.pieces if self.last_weights is None else ():
            if len(piece.gaps):
                gaps = np.abs(piece.gaps) / (
                    problem.local_sizes(piece)[:-1] + np.abs(piece.nodes[1:])
                )
                if (gaps.mean() if problem.is_large else gaps.max()) > limit:
                    return False
        return True

    # One step.

    def trial(self, step: Step, fraction: float, follow: bool = False) -> Point | None:
        problem, point = self.problem, self.point
        u = problem.unknowns.clip(point.u + fraction * step.u)
        nodes = [
            old + fraction * change for old, change in zip(point.nodes, step.nodes, strict=True)
        ]
        # A trial that needs far more steps than the point is no good, and is cut short.
        tighter = max(point.accuracy.rtol / self.state.rtol, 1.0) ** (1 / 3)
        limit = min(
            ((100 if problem.is_large else 2000) + 5 * max(piece.steps for piece in point.pieces))
            * tighter,
            1e6,
        )
        try:
            return problem.evaluate(u, nodes, problem.accuracy(self.state.rtol, limit), follow)
        except IntegrationError as error:
            self.failure = error
            return None

    def _promise(self, step: Step, fraction: float, before: float) -> float:
        """The merit that a fraction of the step should gain, with the least penalty that makes it
        a descent. The merit is the cost plus v (penalty + v), for the violation v.
        """
        state = self.state
        closed = fraction * (
            before - min(0.0 if step.unmet is None else self._missed(step.unmet), before)
        )
        smooth = -fraction * (2 * step.slope + fraction * step.curvature)
        if closed > 0:
            needed = (0.5 * fraction * step.curvature - smooth) / closed - (2 * before - closed)
            state.penalty = max(2 * needed, 0.5 * state.penalty, 0.0)
        return smooth + closed * (state.penalty + 2 * before - closed)

    def _gain(self, trial: Point, weights: Array | None, before: float, last: bool) -> float:
        if (
            self.problem.layout == CARRIED
        ):  # modest gaps may hide an instability that they would set off
            unleashed = sum(squared(rows.rows[:, 1]) for rows in trial.rows)
            if not unleashed < 100 * self.point.squares + self.noise**2:
                return -math.inf
        after = self._violation(trial) if last else 0.0
        gained = (
            self.point.cost - trial.cost + (before - after) * (self.state.penalty + before + after)
        )
        if weights is not None:
            gained += dot(self.point.gap_squares - trial.gap_squares, weights * weights)
        return gained

    def _descend(self, step: Step, weights: Array | None, last: bool) -> bool:
        """Take the step, or a shorter one. False if none gains anything."""
        state, problem, fraction = self.state, self.problem, 1.0
        if state.iterations >= problem.setup.max_iter:
            raise Stop("max_iter")
        for attempt in range(MAX_TRIALS):
            point, noise, length = self.point, self.noise, self.length(step)
            if last and weights is None:  # a state that the step awakens has a new size
                sizes, moves = problem.state_sizes, np.abs(np.concatenate(step.nodes)).max(axis=0)
                self._gap_units = (
                    problem.gap_units * sizes / np.maximum(sizes, np.minimum(moves, sizes.max()))
                )
            before = self._violation(point) if last else 0.0
            promise = self._promise(step, fraction, before)
            # Near the optimum of a stable system, a plain simulation closes the gaps exactly.
            follow = problem.layout == CARRIED and (
                state.continuous or (not attempt and max(length, before / noise) < 10)
            )
            trial = self.trial(step, fraction, follow)
            gained = -math.inf if trial is None else self._gain(trial, weights, before, last)

            # A gain that is lost in the integration's error is trusted while steps shrink fast.
            doubt = 2 * noise * point.accuracy.rtol * problem.signal + 1e-13 * abs(point.cost)
            closing_in = (
                promise < doubt and not attempt and length < max(0.5 * state.last_length, self.tol)
            )
            if trial is not None and gained > 1e-3 * promise - doubt * closing_in:
                if closing_in or gained > 0.75 * promise or promise < 1e-12 * noise**2:
                    _region.widen(state, step.moved, attempt > 0)
                elif gained < 0.25 * promise:
                    self._shrink(step, 0.3)
                self._accept(trial, step, fraction, weights if not last else None, promise, gained)
                return True
            if (
                trial is not None
                and trial.accuracy.rtol < 0.5 * point.accuracy.rtol
                and gained > -100 * doubt
            ):
                self.point = self.trial(step, 0.0) or point  # the two costs cannot be compared
            elif (
                problem.layout == CARRIED
                and attempt == 2
                and before > noise
                and not state.continuous
            ):
                # Nodes that only linear steps have moved may be no states of the model at all.
                self.point = self.trial(step, 0.0, follow=True) or point
                state.continuous, fraction = self.point is not point, 1.0
                self._shrink(step, 0.3)
            elif not promise > 1e-3 * self.negligible or fraction < _LEAST_FRACTION:
                break
            else:
                self._shrink(step, 1.0)
                _region.limit_scales(state, point.u, problem.unknowns.is_log)
                smooth = -fraction * (2 * step.slope + fraction * step.curvature)
                if smooth < 0.9 * promise or (attempt > 1 and before > 0.1 * length * noise):
                    fraction *= 0.5  # it is closing the gaps that goes wrong
            step = self._damped_step(weights, last, fresh=self.point is not point)
        return False

    def _shrink(self, step: Step, share: float) -> None:
        halving = step.curvature / (step.moved**2 * self.point.squares + 1e-300)
        _region.shrink(self.state, step.moved, halving, share)

    def _accept(
        self,
        trial: Point,
        step: Step,
        fraction: float,
        relaxed: Array | None,
        promise: float,
        gained: float,
    ) -> None:
        state, length, weight = self.state, fraction * self.length(step), self.gap_weight
        self.point = trial
        if relaxed is not None:
            self._review_stage(step, relaxed, promise, gained)
        else:
            # Small gains are no stall while they grow, off a plateau, or fall fast, near the optimum.
            sound = gained > 0.25 * promise
            rising, falling = promise > state.last_promise, promise < 0.1 * state.last_promise
            state.stalls += not (sound and falling)
            if gained >= self.negligible or (sound and rising):
                state.stalls = 0
            state.last_length, state.last_promise = length, promise
        self.announce(length, fraction, weight)

    def announce(self, length: float, fraction: float, gap_weight: float) -> None:
        """Count a step. The state is by now what the next iteration starts from."""
        self.failure = None
        self.state.iterations += 1
        self._report(self, length, fraction, gap_weight)
