"""The paper's plain iteration: exact continuity throughout, damped by the natural level function.

With dq = -J+ F(q), a trial q + a dq is accepted if its simplified step -J+ F(q + a dq), by the
same J, is shorter than dq (section 2.4). The estimate of the nonlinearity is the paper's with its
sign corrected: w = 2 |-J+ F(q + a dq) - (1 - a) dq| / |a dq|^2.
"""

import math
from typing import Generic

import numpy as np

from msll_large._typing import Array
from msll_large.optimize._interfaces import P, Problem, Step
from msll_large.optimize._iterate import Iterate
from msll_large.optimize._settings import Settings
from msll_large.optimize._subproblem import Refused, Subproblem, Taken, linearized

_SHORT = 0.1  # a length at which the integration's error spoils the estimate of w
_FEASIBLE = 0.1  # a violation of the constraints, in deviations of the noise
_SLOW = 0.7  # of the step before; a short step that is longer than this makes no headway


class NaturalDamping(Generic[P]):
    def __init__(self, problem: Problem[P], settings: Settings) -> None:
        self._problem, self._settings, self._policy = problem, settings, settings.policy

    def propose(
        self, iterate: Iterate[P], gap_weights: Array | None, is_final: bool
    ) -> tuple[Iterate[P], Subproblem, Step]:
        iterate = iterate._replace(region=iterate.region._replace(damping=0.0))
        iterate, subproblem = linearized(
            self._problem, self._settings, iterate, gap_weights, 0.0, is_final
        )
        return iterate, subproblem, subproblem.undamped_step()

    def take(
        self, iterate: Iterate[P], subproblem: Subproblem, step: Step
    ) -> tuple[Iterate[P], Taken | Refused]:
        policy, point, region = self._policy, iterate.point, iterate.region
        eta, safe = policy.natural_eta, policy.natural_safe_fraction
        full = _flattened(subproblem, step)
        norm = float(np.linalg.norm(full)) + 1e-300
        length = subproblem.length(step)
        is_short = length < max(_SHORT, self._settings.spurious_length(point))
        fraction = min(1.0, max(eta / (region.nonlinearity * norm + 1e-300), safe))
        # Toward a constraint that cannot be met, crawls alternate with leaps, ever farther afield.
        is_feasible = subproblem.violation(point.shortfalls) <= _FEASIBLE * subproblem.noise
        lasting_crawls = 0 if is_feasible else region.crawls
        for _ in range(policy.max_trials):
            trial = self._problem.move(point, step, fraction, iterate.precision, False)
            shorter = 0.25 * fraction
            if trial is not None:
                simplified = _flattened(subproblem, self._simplified(subproblem, point, trial))
                deviation = float(np.linalg.norm(simplified - (1 - fraction) * full))
                w = 0.0 if is_short else 2 * deviation / (fraction * norm) ** 2
                if is_short or fraction <= safe or np.linalg.norm(simplified) < norm:
                    crawls = region.crawls + 1 if fraction <= safe else lasting_crawls
                    if crawls > policy.natural_crawls:
                        break
                    stalled = is_short and length > _SLOW * iterate.progress.last_length
                    reduction = 0.0 if stalled else math.inf
                    taken = Taken(step, fraction, fraction * length, step.curvature, reduction)
                    region = region._replace(nonlinearity=w, crawls=crawls)
                    return iterate._replace(point=trial, region=region), taken
                if math.isfinite(w):
                    shorter = min(max(eta / (w * norm), 0.1 * fraction), 0.5 * fraction)
            fraction = shorter
            if fraction < policy.natural_least_fraction:
                break
        return iterate, Refused(subproblem, is_final=True)

    def _simplified(self, subproblem: Subproblem, point: P, trial: P) -> Step:
        """The step from the trial's residuals and gaps, with the point's Jacobian."""
        mixed = self._problem.with_values_of(point, trial)
        linearization = self._problem.linearize(mixed, subproblem.gap_weights, 0.0, True)
        return subproblem._replace(point=mixed, linearization=linearization).undamped_step()


def _flattened(subproblem: Subproblem, step: Step) -> Array:
    """The paper's dq, in scales."""
    nodes = [(each[1:] / subproblem.point.node_sizes).ravel() for each in step.nodes]
    return np.concatenate([step.u / subproblem.scales.natural, *nodes])
