"""Other starts for a fit whose own is wrong by orders of magnitude, as after a slip of units.

From there a parameter has next to no effect: an epidemic is over at once, or never begins. So each
is tried at other powers of ten, and those starts are kept at which it does move the predictions.
"""

import contextlib
import math

import numpy as np

from msll_large._typing import Array, Mask
from msll_large.fitting._single_shooting import SingleShooting
from msll_large.integrate.flow import IntegrationError
from msll_large.shooting._objective import Objective


def rescaled_starts(objective: Objective, suspects: Mask) -> list[Array]:
    """The most promising first. The `suspects` are tried before the other unknowns."""
    policy, shooting, found = objective.policy, SingleShooting(objective), []
    accuracy = objective.first_accuracy._replace(max_steps=policy.rescaling_steps)
    for u, changed in _candidates(objective, suspects):
        with contextlib.suppress(IntegrationError):
            point = shooting(u, accuracy)
            sizes = np.where(objective.unknowns.is_log, 1.0, np.abs(u))
            effect = (shooting.linearize(point).norms * sizes)[changed].max()
            if effect > policy.live_effect * math.sqrt(point.squares):
                found.append((point.cost, u))
    return [u for _, u in sorted(found, key=lambda each: each[0])[: policy.rescaled_starts]]


def with_signs_kept(objective: Objective, u: Array) -> Array:
    """After a rough fit from u, in which positive parameters are searched on a log scale. A long
    step would take a rate past zero, where another and worse optimum often lies.
    """
    setup, policy = objective.setup, objective.policy
    is_log = setup.log | (setup.start > 0).all(axis=0)
    setup = setup.changed(
        log=[name for name, chosen in zip(setup.model.params, is_log, strict=True) if chosen],
        constraints=(), model_error=None, rtol=setup.rtol or policy.window_rtol,
        tol=policy.window_tol, max_iter=policy.stage_iterations,
    )  # fmt: skip
    rough = Objective(setup, objective.engine)
    newly = rough.unknowns.is_log & ~objective.unknowns.is_log
    start = rough.starting_from(np.log(u, out=u.copy(), where=newly))
    found = SingleShooting(start).rough_fit(rough.first_accuracy).last.u
    return objective.unknowns.clip(np.exp(found, out=found.copy(), where=newly))


def _candidates(objective: Objective, suspects: Mask) -> list[tuple[Array, Mask]]:
    """Each parameter by itself, and all together, as for another unit of time."""
    policy, unknowns, start = objective.policy, objective.unknowns, objective.start
    scalable = unknowns.is_log | (unknowns.is_linear_parameter & (start != 0))
    alone = [np.arange(len(start)) == j for j in np.flatnonzero(scalable)]
    likely = [each for each in alone if (each & suspects).any()]
    others = [each for each in alone if not (each & suspects).any()]
    if len(alone) > 1:
        others.insert(0, scalable)
    powers = [sign * k for k in range(1, policy.rescaling_decades + 1) for sign in (-1, 1)]
    candidates = []
    for power, changed in (
        (power, changed) for group in (likely, others) for power in powers for changed in group
    ):
        scaled = np.where(unknowns.is_log, start + power * math.log(10), start * 10.0**power)
        u = np.where(changed, scaled, start)
        if np.array_equal(u, unknowns.clip(u)):
            candidates.append((u, changed))
        if len(candidates) >= policy.rescaling_trials:
            break
    return candidates
