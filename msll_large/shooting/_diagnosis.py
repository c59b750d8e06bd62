"""How a fit ended, in words: a failure's cause and what to try, and doubts about a success."""

import math

import numpy as np

from msll_large import _checks
from msll_large.linalg._vectors import dot, squared
from msll_large.shooting._iterate import Stop
from msll_large.shooting._search import Search
from msll_large.shooting._uncertainty import Uncertainty

_MISFIT = 2.0  # times the given sigma
_CORRELATION = 0.75
_CAUSES = {
    "max_iter": "The fit had not converged after max_iter = {iterations} iterations.",
    "stalled": "After {iterations} iterations no step improves the fit, but it is no optimum.",
    "singular": "After {iterations} iterations the step could not be solved for: {detail}.",
    "stopped": "The callback stopped the fit after {iterations} iterations.",
    "flat": "The fit could not leave its start, as no unknown has any effect there.",
}


class FitWarning(UserWarning):
    """A fit did not converge, or its result should not be taken at face value."""


def _worst_place(search: Search) -> str:
    """The interval with the widest gap, or else the time of the largest residual."""
    problem, pieces = search.problem, search.point.pieces
    gaps = [np.abs(piece.gaps) / problem.state_sizes for piece in pieces]
    e = int(np.argmax([each.max(initial=0.0) for each in gaps]))
    if gaps[e].max(initial=0.0) > 1e-6:
        k, state = np.unravel_index(gaps[e].argmax(), gaps[e].shape)
        left, right = problem.shots[e].node_times[k : k + 2]
        width, name = abs(pieces[e].gaps[k, state]), problem.setup.model.states[state]
        what = f"The widest gap, {width:.3g} in {name!r}, ends interval {k}"
        what += f" (t = {left:.6g} to {right:.6g})"
    else:
        errors = [
            np.abs(piece.errors.rows[:, 0]) * problem.noise_of[i].weights(i)
            for i, piece in enumerate(pieces)
        ]
        e = int(np.argmax([each.max() for each in errors]))
        time = problem.shots[e].data.t[errors[e].argmax()]
        interval = problem.shots[e].node_times.searchsorted(time, "right") - 1
        what = f"The largest residual is at t = {time:.6g}, in interval {interval}"
    return what + (f" of experiment {e}." if len(pieces) > 1 else ".")


def message(search: Search, stop: Stop) -> str:
    problem, state = search.problem, search.state
    if stop.status == "converged":
        return f"Converged in {state.iterations} iterations."
    unmet = ""
    if search.unmet is not None:
        system = search.system
        missed = np.abs(np.where(system.is_equality, search.unmet, np.minimum(search.unmet, 0.0)))
        shares = missed / system.constraint_units(search.natural_scales)
        labels = [name for each in problem.constraints for name in each.names]
        names = [
            f"{labels[i]} (by {missed[i]:.3g})"
            for i in np.flatnonzero(shares > 0.01 * shares.max())
        ]
        unmet = f" Not met: {_checks.listed(names)}."
    if stop.status == "infeasible":
        return (
            f"The constraints are infeasible here, with the model and the bounds.{unmet} Check "
            "their signs (ineq means fun >= 0), loosen them, or start elsewhere."
        )
    cause = _CAUSES[stop.status].format(iterations=state.iterations, detail=stop.detail)
    if stop.status == "stopped":
        return cause
    advice = "Try more intervals, another p0, bounds or log=, or a guess for unmeasured states."
    if stop.status == "max_iter":
        advice = "Raise max_iter, or go on from result.p. If it crawls, try more intervals or log=."
    if state.ill_conditioned and search.solver == "condensed":
        advice = "Perturbations grow so much that condensing loses digits: use solver='block_qr'."
    elif search.solver == "matrix_free" and problem.setup.model_error is None:
        advice += " Over a long chaotic record, a matrix-free fit needs model_error."
    if problem.engine.dynamics.compares_states:
        advice += " If rhs jumps at a state's threshold, its sensitivities are wrong: smooth it."
    trial = f" The last trial failed: {problem.describe(search.failure)}." if search.failure else ""
    return f"{cause} {_worst_place(search)}{unmet}{trial} {advice}"


def combinations(search: Search, uncertainty: Uncertainty) -> list[dict[str, float]]:
    """The directions in which the unknowns can move without effect, each with few members.

    Entries are relative changes: {"a": 1, "b": -1} says that only the product a b is determined.
    """
    unknowns, lost = search.problem.unknowns, np.flatnonzero(uncertainty.undetermined)
    found, covered = [], np.zeros(len(lost), bool)
    if uncertainty.null.shape[1] and len(lost):
        from scipy.linalg import qr

        null = uncertainty.null[lost]
        pivots = qr(null.T, mode="r", pivoting=True)[1][: null.shape[1]]
        mixing = np.linalg.pinv(null[pivots])  # to an echelon form
        u = search.point.u[lost]
        sizes = np.where(unknowns.is_log[lost] | (u == 0), 1.0, u)
        for share, step in zip(
            (null @ mixing).T, (uncertainty.null_steps[lost] @ mixing).T, strict=True
        ):
            members = np.flatnonzero(np.abs(share) > 1e-3)
            relative = (step / sizes)[members]
            covered[members] = True
            found.append(
                {
                    unknowns.name(lost[i]): float(f"{r / relative[0]:.4g}")
                    for i, r in zip(members, relative, strict=True)
                }
            )
    return [each for each in found if each] + [{unknowns.name(i): 1.0} for i in lost[~covered]]


def _in_words(combination: dict[str, float]) -> str:
    if len(combination) == 1:
        return f"{next(iter(combination))} has no effect"
    changes = [f"{name} by {share:+.3g}%" for name, share in combination.items()]
    return f"changes of {_checks.listed(changes)} cancel"


def doubts(search: Search, undetermined: list[dict[str, float]]) -> list[str]:
    """Reasons not to take a converged fit at face value."""
    problem, point, found = search.problem, search.point, []
    if undetermined:
        ways = [_in_words(each) for each in undetermined[:5]] + ["..."] * (len(undetermined) > 5)
        found.append(
            f"The data do not determine everything: {'; '.join(ways)}. Those errors are "
            "infinite. Fix one of each group, give it a prior, or measure more."
        )
    dynamics = problem.engine.dynamics
    p = problem.engine.extend(point.pieces[0].inputs.p)
    moved = p.copy()
    moved[problem.shots[0].searched] += 1e-3 * (1 + np.abs(p[problem.shots[0].searched]))
    if not np.array_equal(dynamics.switch_times(p), dynamics.switch_times(moved)):
        found.append(
            "rhs switches at a time that depends on an estimated parameter. If rhs jumps there, "
            "that parameter's estimate and error are not reliable: smooth the switch."
        )
    return found


def misfits(search: Search) -> list[str]:
    """Signs that the residuals are more than noise."""
    problem, point, found = search.problem, search.point, []
    cause = "The model may be wrong, or this a local optimum (try more intervals or other starts)"
    for noise in problem.noises:
        squares = sum(point.rows[e].squares for e in noise.data) / noise.count
        limit = max(_MISFIT**2, 1 + 6 * math.sqrt(2 / noise.count))
        if not noise.learns_scale and squares > limit:
            found.append(
                f"The residuals are {math.sqrt(squares):.3g} times the given sigma. {cause}; "
                "or sigma is too small."
            )
    product = power = pairs = 0.0
    for shot, rows in zip(problem.shots, point.rows, strict=True):
        if len(shot.data.times) >= 8:
            residuals = rows.residuals[:: len(rows.residuals) // len(shot.data.z)]
            earlier, later = (residuals[each] for each in shot.data.predecessors())
            product += dot(earlier, later)
            power += (squared(earlier) + squared(later)) / 2
            pairs += len(earlier)
    size = sum(squared(piece.errors.rows[:, 0]) for piece in point.pieces)
    level = sum(squared(shot.data.z) for shot in problem.shots)
    above_integration_error = size > max(1e-5, 30 * point.accuracy.rtol) ** 2 * level > 0
    if pairs >= 19 and above_integration_error and product > _CORRELATION * power:
        found.append(
            "The residuals are not noise: neighbours in time have a correlation of "
            f"{product / power:.2f}, so the standard errors are too small. {cause}; or see "
            "Noise(correlation_time=...)."
        )
    return found
