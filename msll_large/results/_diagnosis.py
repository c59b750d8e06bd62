"""How a fit ended, in words: a failure's cause and what to try, and doubts about a success."""

import math

import numpy as np

from msll_large import _checks
from msll_large._typing import Indices, Mask
from msll_large.linalg._vectors import dot, squared
from msll_large.optimize._iterate import Ending, ErrorEffects
from msll_large.results._jumps import time_of_jump
from msll_large.results._totals import running_totals
from msll_large.results._uncertainty import Uncertainty
from msll_large.shooting._objective import Objective
from msll_large.shooting._point import Point
from msll_large.shooting._problem import ShootingProblem
from msll_large.shooting._shot import Shot

_CAUSES = {
    "max_iter": "The fit had not converged after max_iter = {iterations} iterations.",
    "stalled": "After {iterations} iterations no step improves the fit, but it is no optimum.",
    "singular": "After {iterations} iterations the step could not be solved for: {detail}.",
    "stopped": "The callback stopped the fit after {iterations} iterations.",
    "flat": "The fit could not leave its start, as no unknown has any effect there.",
}
_VISIBLE_GAP = 1e-6  # of a state's size
_MEMBER_SHARE = 1e-3  # of an undetermined direction
_LISTED_COMBINATIONS = 5
_LEAST_FREEDOM = 4  # of the data around their means, for a fit to be compared with those
_CHANCE = 6.0  # standard deviations of a mean square
# A correlation in time is judged from so many sample times, and pairs of neighbours, on; and only
# in residuals over this share of the data, and this multiple of rtol.
_LEAST_TIMES, _LEAST_PAIRS = 8, 19
_LEAST_RESIDUAL, _INTEGRATION_ERROR = 1e-5, 30.0
_NEGATIVE_COUNT = 0.05  # less may be the integration's error
_OVERDISPERSION = 1.5  # of the variance of counts, from which their errors are a fifth too small


class FitWarning(UserWarning):
    """A fit did not converge, or its result should not be taken at face value."""


def message(problem: ShootingProblem, point: Point, ending: Ending, iterations: int) -> str:
    if ending.status == "converged":
        return f"Converged in {iterations} iterations."
    unmet = ""
    if ending.unmet is not None:
        pairs = zip(point.constraint_names, ending.unmet, strict=True)
        missed = [f"{name} (by {abs(by):.3g})" for name, by in pairs if by]
        unmet = f" Not met: {_checks.listed(missed)}."
    if ending.status == "infeasible":
        return (
            f"The constraints are infeasible here, with the model and the bounds.{unmet} Check "
            "their signs (ineq means fun >= 0), loosen them, or start elsewhere."
        )
    cause = _CAUSES[ending.status].format(iterations=iterations, detail=ending.detail)
    if ending.status == "stopped":
        return cause
    sentences = [cause, _worst_place(problem.objective, point) + unmet]
    if (failure := problem.failure_near(point)) is not None:
        sentences.append(f"The last trial failed: {problem.objective.describe(failure)}.")
    if ending.status == "max_iter":
        sentences.append(
            "Raise max_iter, or go on from result.p. If it crawls, try more intervals or log=."
        )
    else:
        sentences.append(
            "Try more intervals, another p0, bounds or log=, or a guess for unmeasured states."
        )
    sentences.append(problem.jacobian.advice(point))
    return " ".join(filter(None, sentences))


def _worst_place(objective: Objective, point: Point) -> str:
    """The interval with the widest gap, or else the time of the largest residual."""
    pieces = point.pieces
    gaps = [np.abs(piece.gaps) / point.node_sizes for piece in pieces]
    e = int(np.argmax([each.max(initial=0.0) for each in gaps]))
    if gaps[e].max(initial=0.0) > _VISIBLE_GAP:
        k, state = np.unravel_index(gaps[e].argmax(), gaps[e].shape)
        left, right = pieces[e].mesh.node_times[k : k + 2]
        width, name = abs(pieces[e].gaps[k, state]), objective.setup.model.states[state]
        place = f"The widest gap, {width:.3g} in {name!r}, ends interval {k}"
        place += f" (t = {left:.6g} to {right:.6g})"
    else:
        errors = [
            np.abs(each.misfits) * point.noise.of(i).weights(i)
            for i, each in enumerate(point.errors)
        ]
        e = int(np.argmax([each.max() for each in errors]))
        time = objective.shots[e].data.t[errors[e].argmax()]
        interval = pieces[e].mesh.interval_at(time)
        place = f"The largest residual is at t = {time:.6g}, in interval {interval}"
    return place + (f" of experiment {e}." if len(pieces) > 1 else ".")


def combinations(uncertainty: Uncertainty) -> list[dict[str, float]]:
    """The directions in which the unknowns can move without effect, each with few members.

    Entries are relative changes: {"a": 1, "b": -1} says that only the product a b is determined.
    """
    unknowns, covariance = uncertainty.problem.objective.unknowns, uncertainty.covariance
    lost = covariance.undetermined.nonzero()[0]
    if not len(lost):
        return []
    found, covered = [], np.zeros(len(lost), bool)
    if covariance.null_shares.shape[1]:
        from scipy.linalg import qr

        null, u = covariance.null_shares[lost], uncertainty.point.u[lost]
        pivots = qr(null.T, mode="r", pivoting=True)[1][: null.shape[1]]
        to_echelon = np.linalg.pinv(null[pivots])
        sizes = np.where(unknowns.is_log[lost] | (u == 0), 1.0, u)
        steps = covariance.null_steps[lost] @ to_echelon
        for shares, step in zip((null @ to_echelon).T, steps.T, strict=True):
            members = np.flatnonzero(np.abs(shares) > _MEMBER_SHARE)
            covered[members] = True
            relative = (step / sizes)[members]
            names = map(unknowns.name, lost[members])
            found.append(
                {n: float(f"{r / relative[0]:.4g}") for n, r in zip(names, relative, strict=True)}
            )
    return [each for each in found if each] + [{unknowns.name(i): 1.0} for i in lost[~covered]]


def _in_words(combination: dict[str, float]) -> str:
    if len(combination) == 1:
        return f"{next(iter(combination))} has no effect"
    changes = [f"{name} by {share:+.3g}%" for name, share in combination.items()]
    return f"changes of {_checks.listed(changes)} cancel"


def doubts(
    objective: Objective, point: Point, ending: Ending, undetermined: list[dict[str, float]]
) -> list[str]:
    """Reasons not to take a converged fit at face value."""
    found = _negative_means(objective, point) + _unknown_scales(point)
    if _has_resolved_residuals(objective, point):
        found += running_totals(objective, point)
    if undetermined:
        ways = [_in_words(each) for each in undetermined[:_LISTED_COMBINATIONS]]
        if len(undetermined) > len(ways):
            ways.append("...")
        found.append(
            f"The data do not determine everything: {'; '.join(ways)}. Those errors are "
            "infinite. Fix one of each group, give it a prior, or measure more."
        )
    if ending.effects is not None and _is_inaccurate(objective, point, ending.effects):
        remedy = "Give a smaller rtol, or none" if objective.setup.rtol else "Try more intervals"
        found.append(
            f"The integration's error may shift the estimates by {ending.effects.shift:.2g} "
            f"standard errors, and change those by {ending.effects.error_change:.0%}. {remedy}."
        )
    if (time := time_of_jump(objective, point)) is not None:
        found.append(
            f"rhs seems to jump soon after t = {time:.4g}, in a way that could not be traced, so "
            "the estimates and errors are not reliable. Give known times as breakpoints; else "
            "make that part traceable (see stats['derivatives_reason']), or smooth it."
        )
    return found


def _unknown_scales(point: Point) -> list[str]:
    for likelihood in point.noise:
        parts = likelihood.data.values()
        if likelihood.description._is_of_counts or all(each.censored is None for each in parts):
            continue
        exact = np.concatenate(
            [d.output if d.censored is None else d.output[d.censored == 0] for d in parts]
        )
        has_exact = np.bincount(exact, minlength=likelihood.outputs) > 0
        if not all(has_exact[outputs].any() for outputs in likelihood.scale_groups):
            return [
                "A sigma cannot be estimated, since all of its data are censored. It was left at a "
                "guess, on which the estimates and their errors depend: give sigma."
            ]
    return []


def _negative_means(objective: Objective, point: Point) -> list[str]:
    for shot, errors in zip(objective.shots, point.errors, strict=True):
        if not shot.experiment.noise._is_of_counts:
            continue
        means = errors.values + shot.data.z
        if means.min() < -_NEGATIVE_COUNT:
            return [
                f"The model predicts a count of {means.min():.3g} at t = "
                f"{shot.data.t[means.argmin()]:.6g}, which is taken as 0. Keep the outputs "
                "positive, by bounds or log=; increments must be those of a rising output."
            ]
    return []


def _is_inaccurate(objective: Objective, point: Point, effects: ErrorEffects) -> bool:
    """Where the data have next to no noise, standard errors are no measure to be held to."""
    policy = objective.policy
    excess = max(
        effects.shift / policy.allowed_shift, effects.error_change / policy.allowed_error_change
    )
    # Under a given tolerance, the residuals may be the integration's error and nothing else.
    is_ours = objective.setup.rtol is None or point.rtol < _LEAST_RESIDUAL / _INTEGRATION_ERROR
    return excess > policy.warned_excess and (
        not is_ours or _has_resolved_residuals(objective, point)
    )


def _has_resolved_residuals(objective: Objective, point: Point) -> bool:
    level = sum(squared(shot.data.z) for shot in objective.shots)
    return bool(point.ssr > max(_LEAST_RESIDUAL, _INTEGRATION_ERROR * point.rtol) ** 2 * level > 0)


def unexplained_share(objective: Objective, point: Point) -> float:
    """The sum of squares, as a share of what each output's mean would leave; 0 if that is none."""
    misfit = spread = level = 0.0
    for shot, errors in zip(objective.shots, point.errors, strict=True):
        weights = point.noise.of(shot.index).weights(shot.index)
        misfit += squared(weights * errors.misfits)
        spread += squared(weights * shot.data.deviations)
        level += squared(weights * shot.data.z)
    return misfit / spread if spread > _LEAST_RESIDUAL**2 * level else 0.0


def runaways(uncertainty: Uncertainty) -> Mask:
    """The parameters that have lost their effect, far above their start or far under it."""
    objective, u = uncertainty.problem.objective, uncertainty.point.u
    lost, start = (
        uncertainty.covariance.undetermined & ~objective.unknowns.is_state,
        objective.start,
    )
    if not lost.any():
        return lost
    decades = np.where(
        objective.unknowns.is_log, (u - start) / math.log(10), np.log10(np.abs(u / start))
    )
    return lost & (np.abs(decades) > objective.policy.runaway_decades)


def is_worthless(uncertainty: Uncertainty) -> bool:
    """Whether a fit is clearly worse than the data's mean, or is poor and has lost a parameter."""
    objective, point = uncertainty.problem.objective, uncertainty.point
    policy, share = objective.policy, unexplained_share(objective, point)
    if not share > policy.poor_misfit:
        return False
    means = sum(len(np.unique(shot.data.output)) for shot in objective.shots)
    if objective.data_count - means < _LEAST_FREEDOM:
        return False
    # Noise alone leaves more around the truth than around its own means.
    is_worse = share > 1 + (means + _CHANCE * math.sqrt(2 * means)) / (objective.data_count - means)
    is_within_sigma = (
        not point.noise.learns_scale and point.squares < policy.misfit_ratio * objective.data_count
    )
    return not is_within_sigma and bool(
        (is_worse and share > policy.worse_than_mean) or runaways(uncertainty).any()
    )


def worthlessness(uncertainty: Uncertainty) -> str:
    objective, u = uncertainty.problem.objective, uncertainty.point.u
    unknowns, share = objective.unknowns, unexplained_share(objective, uncertainty.point)
    values, starts = unknowns.natural(u), unknowns.natural(objective.start)
    ways = [
        f"{unknowns.name(j)} from {starts[j]:.3g} to {values[j]:.3g}"
        for j in np.flatnonzero(runaways(uncertainty))
    ]
    lost = f", and it has taken {_checks.listed(ways)}, where the effect is lost" if ways else ""
    return (
        f"This is no optimum worth having. Its sum of squares is {share:.2g} times that of the "
        f"data's mean{lost}. It is a local optimum, or the model or its limits cannot follow the "
        "data: check the units and sizes of p0 and x0, or try other starts."
    )


def misfits(objective: Objective, point: Point) -> list[str]:
    """Signs that the residuals are more than noise."""
    policy, found = objective.policy, []
    cause = "The model may be wrong, or this a local optimum (try more intervals or other starts)"
    for likelihood in point.noise:
        mean_square = sum(point.rows[e].squares for e in likelihood.data) / likelihood.count
        is_of_counts = likelihood.description._is_of_counts
        ratio = _OVERDISPERSION if is_of_counts else policy.misfit_ratio**2
        limit = max(ratio, 1 + _CHANCE * math.sqrt(2 / likelihood.count))
        if likelihood.learns_scale or mean_square <= limit:
            continue
        if is_of_counts:
            found.append(
                f"The counts vary {mean_square:.3g} times as much as their noise allows, so the "
                f"standard errors are too small. {cause}; or they are overdispersed: use "
                "noise='negative_binomial', with k estimated."
            )
        else:
            found.append(
                f"The residuals are {math.sqrt(mean_square):.3g} times the given sigma. {cause}; "
                "or sigma is too small."
            )
    correlation, pairs = _correlation_in_time(objective, point)
    least, most = policy.misfit_correlations
    if correlation > min(max(2 * _CHANCE / math.sqrt(pairs or 1), least), most):
        found.append(
            "The residuals are not noise: neighbours in time have a correlation of "
            f"{correlation:.2f}, so the standard errors are too small. {cause}; or see "
            "Noise(correlation_time=...)."
        )
    return found


def _telling_neighbours(shot: Shot) -> tuple[Indices, Indices]:
    """Without censored data and counts of zero, whose residuals all have one sign."""
    data, is_of_counts = shot.data, shot.experiment.noise._is_of_counts
    if data.censored is None and not is_of_counts:
        return data.predecessors
    earlier, later = data.predecessors
    is_mute = (data.z == 0) & is_of_counts
    if data.censored is not None:
        is_mute |= data.censored != 0
    kept = ~(is_mute[earlier] & is_mute[later])
    return earlier[kept], later[kept]


def _correlation_in_time(objective: Objective, point: Point) -> tuple[float, float]:
    """Of neighbouring residuals, or zero if that cannot be told; and the number of pairs."""
    product = power = pairs = 0.0
    for shot, rows in zip(objective.shots, point.rows, strict=True):
        if len(shot.data.times) >= _LEAST_TIMES:
            residuals = rows.residuals[:: rows.per_datum]
            earlier, later = (residuals[each] for each in _telling_neighbours(shot))
            product += dot(earlier, later)
            power += (squared(earlier) + squared(later)) / 2
            pairs += len(earlier)
    can_tell = pairs >= _LEAST_PAIRS and power and _has_resolved_residuals(objective, point)
    return product / power if can_tell else 0.0, pairs
