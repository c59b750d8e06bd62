"""The relaxed stages, in which the gaps count as residuals with a weight that grows.

The nodes so stay near the data while the parameters are still wrong, which is what widens the
basin of convergence.
"""

import math

import numpy as np

from msll_large._typing import Array
from msll_large.linalg._vectors import dot
from msll_large.optimize._interfaces import P, Point, Problem, Step
from msll_large.optimize._iterate import Iterate, Stage
from msll_large.optimize._settings import Settings
from msll_large.optimize._subproblem import Taken

_UNDAMPED = 1.1  # an undamped step's predicted reduction equals its curvature


def stage_weight(settings: Settings, stage: Stage) -> float:
    """The weight of a squared gap against a squared residual; infinite after the last stage."""
    relaxation = settings.relaxation
    return relaxation[stage.number] if stage.number < len(relaxation) else math.inf


def gap_weights(settings: Settings, iterate: Iterate[P]) -> Array:
    weights = math.sqrt(stage_weight(settings, iterate.stage)) * iterate.point.gap_units
    final = settings.final_gap_weights
    return weights if final is None else np.minimum(weights, final)


def _gap_cost(point: Point, weights: Array) -> float:
    return dot(point.gap_squares, weights * weights)


def _share(settings: Settings, stage: Stage) -> float:
    """Of its cost, which a step of the stage must gain."""
    return (
        settings.policy.patient_reduction if stage.reseedings else settings.policy.stage_reduction
    )


def is_settled(settings: Settings, iterate: Iterate[P], weights: Array, step: Step) -> bool:
    """Whether the step would gain too little to be worth taking in this stage."""
    policy, point = settings.policy, iterate.point
    cost = point.squares + _gap_cost(point, weights)
    reduction = -2 * step.slope - step.curvature
    undamped = reduction < policy.damped_reduction * step.curvature
    share = _share(settings, iterate.stage) if undamped else policy.least_stage_reduction
    within_error = cost < (iterate.precision.rtol * point.data_norm) ** 2
    return reduction < share * cost or within_error


def stages_to_advance(settings: Settings, iterate: Iterate[P], weights: Array, taken: Taken) -> int:
    """After an undamped step that did just what was predicted, little is left to gain."""
    policy, point = settings.policy, iterate.point
    cost = point.squares + _gap_cost(point, weights)
    surprise = abs(taken.predicted_reduction - taken.actual_reduction)
    undamped = taken.predicted_reduction < _UNDAMPED * taken.step.curvature
    share = _share(settings, iterate.stage)
    if undamped and surprise < share * cost:
        return 2 if surprise < policy.skipping_surprise * cost else 1
    crawling = taken.actual_reduction < policy.crawling_reduction * share * cost
    return 1 if crawling or iterate.stage.iterations >= policy.stage_iterations else 0


def advance(
    problem: Problem[P], settings: Settings, iterate: Iterate[P], weights: Array, stages: int
) -> Iterate[P]:
    policy, point, stage = settings.policy, iterate.point, iterate.stage
    region = iterate.region.restarted(0.0, policy.first_damping)
    may_reseed = stage.number == policy.usual_stage and stage.reseedings < policy.reseedings
    if may_reseed and (reseeded := problem.reseed(point, stage.reseedings)) is not None:
        again = stage._replace(iterations=0, reseedings=stage.reseedings + 1)
        return iterate._replace(point=reseeded, region=region, stage=again)
    closed = _gap_cost(point, weights) < policy.skipping_gap_cost * point.squares
    if closed and stage.number > policy.usual_stage:
        stages = len(settings.relaxation)
    estimate = point.u if stage.first_estimate is None else stage.first_estimate
    return iterate._replace(
        point=problem.refine(point),
        region=region,
        stage=Stage(stage.number + stages, 0, estimate),
    )
