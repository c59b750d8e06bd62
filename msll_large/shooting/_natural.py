"""The paper's plain iteration: exact continuity from the start, damped by the natural level function.

With dq = -J+ F(q), a trial q + a dq is accepted if its simplified step -J+ F(q + a dq), by the
same J, is shorter than dq (section 2.4). The curvature estimate is the paper's with its sign
corrected: w = 2 |-J+ F(q + a dq) - (1 - a) dq| / |a dq|^2.
"""

import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from msll_large._typing import Array
from msll_large.shooting._direct import Step
from msll_large.shooting._problem import Point
from msll_large.shooting._search import MAX_TRIALS, Search, Stop
from msll_large.shooting._shot import CARRIED

_ETA = 2.0  # the most that the paper allows, and the best that we measured
_SAFE_FRACTION = 0.01  # the first step, and the shortest that is tested
_LEAST_FRACTION = 1e-6


class NaturalSearch(Search):
    _curvature = math.inf

    def run(self, report: Callable[..., None]) -> Stop:
        self.relaxation = ()
        self.state.damping = 0.0
        return super().run(report)

    def _flat(self, step: Step) -> Array:
        nodes = [(each[1:] / self.problem.state_sizes).ravel() for each in step.nodes]
        return np.concatenate([step.u / self.natural_scales, *nodes])

    def _damped_step(self, weights: Array | None, last: bool, fresh: bool) -> Step:
        self.linearise(weights)
        self.update_scales()
        return self.solve(self.natural_scales)

    def _simplified(self, trial: Point, weights: Array | None) -> Step:
        """The step from the trial's residuals and gaps, with the present Jacobian."""
        point, values = self.point, 2 if self.problem.layout == CARRIED else 1

        def mixed(old: Array, new: Array, count: int) -> Array:
            return np.concatenate([new[..., :count], old[..., count:]], axis=-1)

        pairs = zip(point.pieces, trial.pieces, strict=True)
        self.point = replace(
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
        system = self.system
        try:
            self.linearise(weights)
            return self.solve(self.natural_scales)
        finally:
            self.point, self.system = point, system

    def _descend(self, step: Step, weights: Array | None, last: bool) -> bool:
        if self.state.iterations >= self.problem.setup.max_iter:
            raise Stop("max_iter")
        full = self._flat(step)
        norm = float(np.linalg.norm(full)) + 1e-300
        fraction = min(1.0, max(_ETA / (self._curvature * norm + 1e-300), _SAFE_FRACTION))
        for _ in range(MAX_TRIALS):
            trial, shorter = self.trial(step, fraction), 0.25 * fraction
            if trial is not None:
                simplified = self._flat(self._simplified(trial, weights))
                level = float(np.linalg.norm(simplified))
                self._curvature = (
                    2
                    * float(np.linalg.norm(simplified - (1 - fraction) * full))
                    / (fraction * norm) ** 2
                )
                in_noise = self.length(step) < max(0.1, self.blur)
                if level < norm or in_noise or fraction <= _SAFE_FRACTION:
                    self._curvature = 0.0 if in_noise else self._curvature
                    length, self.point = fraction * self.length(step), trial
                    stalled = in_noise and length > 0.7 * self.state.last_length
                    self.state.stalls, self.state.last_length = self.state.stalls + stalled, length
                    self.announce(length, fraction, math.inf)
                    return True
                if math.isfinite(self._curvature):
                    shorter = min(
                        max(_ETA / (self._curvature * norm), 0.1 * fraction), 0.5 * fraction
                    )
            fraction = shorter
            if fraction < _LEAST_FRACTION:
                break
        raise Stop("stalled")
