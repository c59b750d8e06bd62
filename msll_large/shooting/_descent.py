"""One step of the default search: within a trust region, and judged by a merit function.

The merit is the cost, with the gaps among the residuals if they have weights, plus
v (penalty + v) for the violation v of the constraints and of exact continuity.
"""

import math
from typing import NamedTuple

import numpy as np

from msll_large._typing import Array
from msll_large.linalg._vectors import dot, squared
from msll_large.shooting import _region
from msll_large.shooting._direct import Step
from msll_large.shooting._iterate import MAX_TRIALS, Iterate
from msll_large.shooting._problem import Point
from msll_large.shooting._shot import BLOCKS, CARRIED, PROBES

_LEAST_FRACTION = 0.005  # of a step that closes gaps; at less, they will not close
_MOST_SHRINKING, _CLOSE_TO_ZERO = 0.7, 0.05  # shares of a parameter's value, and of its start
_MOST_FALL = 1.25  # scales, toward zero and past it, in a relaxed stage
_GAP_WORTH = 0.2  # of gaps in all states, against like errors in all data; the best we measured
_CRAWL = 1.0  # the length of a step that makes no headway
_NEAR = 10.0  # the length of a step near the optimum


class Taken(NamedTuple):
    step: Step
    fraction: float
    length: float
    promise: float  # the gain that the linearised problem predicted
    gained: float


class TrustDescent:
    """`weights` are the gaps', or None for exact continuity. Constraints hold only if `last`."""

    def __init__(self, iterate: Iterate) -> None:
        self._at = iterate
        self._gap_units = iterate.problem.gap_units

    def propose(self, weights: Array | None, last: bool, fresh: bool = True) -> Step:
        at, state, unknowns = self._at, self._at.state, self._at.problem.unknowns
        damping = state.damping * at.point.squares
        if fresh or weights is not None:  # nodes are damped too, unless continuity binds them
            at.linearise(weights, damping * (weights is not None), last)
        if fresh:
            at.update_scales()
        assert state.scales is not None
        radius = _region.MAX_LOG_RADIUS if unknowns.any_log else math.inf
        if weights is not None or at.problem.layout == PROBES:
            resistance = math.sqrt(damping) / state.scales
            step = at.solve(state.scales, resistance, radius / 2)
            if last or at.problem.layout == PROBES:
                return step
            # Far beyond zero a rate makes the model unstable, and the trial costly and misleading.
            falls = np.sign(at.point.u) * step.u / state.scales
            fall = -np.minimum.reduce(falls, initial=0.0, where=unknowns.is_linear_parameter)
            if fall > 1.1 * _MOST_FALL:
                step = at.solve(state.scales, resistance, step.moved * _MOST_FALL / fall)
            return step
        if not state.radius:  # after relaxed stages, or from a warm start, the optimum is near
            near = state.stage > _region.USUAL_STAGE
            state.radius = (4 if near else 1) * math.sqrt(1 + (~unknowns.is_log).sum())
        state.radius = min(state.radius, radius)
        if not at.problem.is_large or at.problem.constraints:
            return at.solve(state.scales, None, state.radius)
        step = at.solve(state.scales, None, state.radius, self._room_keeping_signs())
        step.restricted = True
        return step

    def _room_keeping_signs(self) -> Array:
        """A negative rate or diffusivity makes a large trial very costly, and seldom better. So a
        parameter changes its sign only once it has come close to zero.
        """
        unknowns, u, start = self._at.problem.unknowns, self._at.point.u, self._at.problem.start
        room = unknowns.bounds - u
        far = (u * start > _CLOSE_TO_ZERO * start**2) & unknowns.is_linear_parameter
        room[0] = np.where(far & (u > 0), np.maximum(room[0], -_MOST_SHRINKING * u), room[0])
        room[1] = np.where(far & (u < 0), np.minimum(room[1], -_MOST_SHRINKING * u), room[1])
        return room

    def take(self, step: Step, weights: Array | None, last: bool) -> Taken | None:
        """Move by the step, or by a shorter one. None if none gains anything."""
        at, state, problem, fraction = self._at, self._at.state, self._at.problem, 1.0
        carried = problem.layout == CARRIED
        for attempt in range(MAX_TRIALS):
            point, noise, length = at.point, at.noise, at.length(step)
            if weights is None:
                self._size_gaps(step)
            violation = self.violation(point) if last else 0.0
            smooth, promise = self._promise(step, fraction, violation)
            # Near the optimum of a stable system, a plain simulation closes the gaps exactly.
            near = not attempt and max(length, violation / noise) < _NEAR
            trial = at.trial(step, fraction, follow=carried and (state.continuous or near))
            gained = -math.inf if trial is None else self._gain(trial, weights, violation, last)
            poor = trial is not None and gained < 0.75 * promise
            if poor and weights is None and self._is_held_back(step, violation):
                closed = at.trial(step, fraction, follow=True)
                if closed and (better := self._gain(closed, weights, violation, last)) > gained:
                    trial, gained = closed, better

            # A gain that is lost in the integration's error is trusted while steps shrink fast.
            doubt = 2 * noise * point.accuracy.rtol * problem.signal + 1e-13 * abs(point.cost)
            shrinking = length < max(0.5 * state.last_length, at.tol)
            trusted = promise < doubt and not attempt and shrinking
            if trial is not None and gained > 1e-3 * promise - doubt * trusted:
                if trusted or gained > 0.75 * promise or promise < 1e-12 * noise**2:
                    _region.widen(state, step.moved, attempt > 0)
                elif gained < 0.25 * promise:
                    self._shrink(step, failed=False)
                at.point = trial
                return Taken(step, fraction, fraction * length, promise, gained)

            if state.rtol < 0.5 * point.accuracy.rtol and gained > -100 * doubt:
                at.point = at.trial(step, 0.0) or point  # the two costs cannot be compared
            elif carried and attempt == 2 and violation > noise and not state.continuous:
                # Nodes that only linear steps have moved may be no states of the model at all.
                at.point = at.trial(step, 0.0, follow=True) or point
                state.continuous, fraction = at.point is not point, 1.0
                self._shrink(step, failed=False)
            elif not promise > 1e-3 * at.negligible or fraction < _LEAST_FRACTION:
                break
            else:
                self._shrink(step, failed=True)
                _region.limit_scales(state, point.u, problem.unknowns.is_log)
                if smooth < 0.9 * promise or (attempt > 1 and violation > 0.1 * length * noise):
                    fraction *= 0.5  # it is closing the gaps that goes wrong
            step = self.propose(weights, last, fresh=at.point is not point)
        return None

    def _is_held_back(self, step: Step, violation: float) -> bool:
        """Along a bent valley, steps are held back by the gaps that they open. If the system is
        stable, a simulation closes those: a correction of second order.
        """
        at, state = self._at, self._at.state
        stable = at.problem.layout == BLOCKS and not state.ill_conditioned
        near = state.last_length < _CRAWL or violation < 0.01 * at.noise
        return stable and near and step.restricted and any(len(each) > 1 for each in step.nodes)

    def violation(self, point: Point) -> float:
        """How far constraints and exact gaps are from being met, in errors of the data."""
        at, total = self._at, self._at.missed(point.constraint_values) ** 2
        if at.last_weights is None and point.max_gap:
            count = sum(piece.gaps.size for piece in point.pieces)
            total += (
                dot(point.gap_squares, self._gap_units**2)
                * _GAP_WORTH
                * at.problem.data_count
                / count
            )
        return math.sqrt(total)

    def _size_gaps(self, step: Step) -> None:
        """A state that the step awakens has a new size, against which its gaps are to count."""
        problem = self._at.problem
        sizes, moves = problem.state_sizes, np.abs(np.concatenate(step.nodes)).max(axis=0)
        grown = np.maximum(sizes, np.minimum(moves, sizes.max()))
        self._gap_units = problem.gap_units * sizes / grown

    def _promise(self, step: Step, fraction: float, violation: float) -> tuple[float, float]:
        """The gains of cost and of merit that a fraction of the step should bring, with about the
        least penalty that makes it a descent.
        """
        state = self._at.state
        closed = fraction * (violation - min(self._at.missed(step.unmet), violation))
        smooth = -fraction * (2 * step.slope + fraction * step.curvature)
        if closed > 0:
            needed = (0.5 * fraction * step.curvature - smooth) / closed - (2 * violation - closed)
            state.penalty = max(2 * needed, 0.5 * state.penalty, 0.0)
        return smooth, smooth + closed * (state.penalty + 2 * violation - closed)

    def _gain(self, trial: Point, weights: Array | None, before: float, last: bool) -> float:
        at, point = self._at, self._at.point
        if at.problem.layout == CARRIED:  # modest gaps may hide an instability that they set off
            unleashed = sum(squared(rows.rows[:, 1]) for rows in trial.rows)
            if not unleashed < 100 * point.squares + at.noise**2:
                return -math.inf
        after = self.violation(trial) if last else 0.0
        gained = point.cost - trial.cost + (before - after) * (at.state.penalty + before + after)
        if weights is not None:
            gained += dot(point.gap_squares - trial.gap_squares, weights * weights)
        return gained

    def _shrink(self, step: Step, failed: bool) -> None:
        halving = step.curvature / (step.moved**2 * self._at.point.squares + 1e-300)
        _region.shrink(self._at.state, step.moved, halving, failed)
