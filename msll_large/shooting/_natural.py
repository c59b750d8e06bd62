"""The paper's plain iteration: exact continuity throughout, damped by the natural level function.

With dq = -J+ F(q), a trial q + a dq is accepted if its simplified step -J+ F(q + a dq), by the
same J, is shorter than dq (section 2.4). The curvature estimate is the paper's with its sign
corrected: w = 2 |-J+ F(q + a dq) - (1 - a) dq| / |a dq|^2.
"""

import math
from dataclasses import replace

import numpy as np

from msll_large._typing import Array
from msll_large.shooting._descent import Taken, TrustDescent
from msll_large.shooting._direct import Step
from msll_large.shooting._iterate import MAX_TRIALS, Stop
from msll_large.shooting._problem import Point
from msll_large.shooting._shot import CARRIED

_ETA = 2.0  # the most that the paper allows, and the best that we measured
_SAFE_FRACTION = 0.01  # the first step, and the shortest that is tested
_LEAST_FRACTION = 1e-6
_MAX_CRAWLS = 20


class NaturalDescent(TrustDescent):
    _curvature = math.inf  # w
    _crawls = 0  # steps in a row of the least fraction

    def propose(self, weights: Array | None, last: bool, fresh: bool = True) -> Step:
        at = self._at
        at.linearise(weights)
        at.update_scales()
        at.state.damping = 0.0
        return at.solve(at.natural_scales)

    def take(self, step: Step, weights: Array | None, last: bool) -> Taken:
        at, full = self._at, self._flat(step)
        norm, length = float(np.linalg.norm(full)) + 1e-300, at.length(step)
        in_noise = length < max(0.1, at.blur)
        fraction = min(1.0, max(_ETA / (self._curvature * norm + 1e-300), _SAFE_FRACTION))
        for _ in range(MAX_TRIALS):
            trial, shorter = at.trial(step, fraction), 0.25 * fraction
            if trial is not None:
                simplified = self._flat(self._simplified(trial, weights))
                deviation = float(np.linalg.norm(simplified - (1 - fraction) * full))
                self._curvature = 0.0 if in_noise else 2 * deviation / (fraction * norm) ** 2
                descends = np.linalg.norm(simplified) < norm or in_noise
                if descends or fraction <= _SAFE_FRACTION:
                    self._crawls = self._crawls + 1 if fraction <= _SAFE_FRACTION else 0
                    if self._crawls > _MAX_CRAWLS:
                        break
                    stalled = in_noise and length > 0.7 * at.state.last_length
                    at.point, gained = trial, 0.0 if stalled else math.inf
                    return Taken(step, fraction, fraction * length, step.curvature, gained)
                if math.isfinite(self._curvature):
                    shorter = min(
                        max(_ETA / (self._curvature * norm), 0.1 * fraction), 0.5 * fraction
                    )
            fraction = shorter
            if fraction < _LEAST_FRACTION:
                break
        raise Stop("stalled")

    def _flat(self, step: Step) -> Array:
        nodes = [(each[1:] / self._at.problem.state_sizes).ravel() for each in step.nodes]
        return np.concatenate([step.u / self._at.natural_scales, *nodes])

    def _simplified(self, trial: Point, weights: Array | None) -> Step:
        """The step from the trial's residuals and gaps, with the present Jacobian."""
        at = self._at
        point, values = at.point, 2 if at.problem.layout == CARRIED else 1

        def mixed(old: Array, new: Array, count: int) -> Array:
            return np.concatenate([new[..., :count], old[..., count:]], axis=-1)

        pairs = zip(point.pieces, trial.pieces, strict=True)
        at.point = replace(
            point,
            u=trial.u,
            pieces=[replace(a, gaps=b.gaps, ends=mixed(a.ends, b.ends, values)) for a, b in pairs],
            rows=[
                replace(b, rows=mixed(a.rows, b.rows, values))
                for a, b in zip(point.rows, trial.rows, strict=True)
            ],
            prior=point.prior and trial.prior and (trial.prior[0], point.prior[1]),
            constraints=[
                replace(a, direct=mixed(a.direct, b.direct, 1))
                for a, b in zip(point.constraints, trial.constraints, strict=True)
            ],
        )
        system = at.system
        try:
            at.linearise(weights)
            return at.solve(at.natural_scales)
        finally:
            at.point, at.system = point, system
