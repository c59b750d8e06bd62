"""From the end of a search to its FitResult."""

import math
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from msll_large._typing import Array, Indices
from msll_large.likelihoods._noise import NoiseModel
from msll_large.model._complex import RealForm, part_names
from msll_large.optimize._interfaces import Step
from msll_large.optimize._iterate import Ending, Iterate
from msll_large.problem._data import increment_outputs
from msll_large.problem._setup import Setup
from msll_large.results import _diagnosis
from msll_large.results._result import FitResult
from msll_large.results._solution import Estimate, Solution, TrailEntry
from msll_large.results._uncertainty import Uncertainty
from msll_large.results._widening import widening
from msll_large.shooting._objective import Objective
from msll_large.shooting._point import Point
from msll_large.shooting._problem import ShootingProblem
from msll_large.shooting._start import WarmStart

_MAX_DENSE_COVARIANCE = 3000  # parameters; beyond, a covariance that is unknown takes no memory


class Conclusion(NamedTuple):
    """A finished search, judged: enough to compare it with others."""

    iterate: Iterate[Point]
    ending: Ending
    uncertainty: Uncertainty
    misfits: list[str]  # why the residuals do not look like the noise
    is_worthless: bool  # see _diagnosis

    @property
    def converged(self) -> bool:
        return self.ending.status == "converged"

    @property
    def unexplained(self) -> float:
        return _diagnosis.unexplained_share(
            self.uncertainty.problem.objective, self.uncertainty.point
        )

    @property
    def log_posterior(self) -> float:
        return self.uncertainty.log_likelihood - 0.5 * self.iterate.point.prior_squares


def conclude(problem: ShootingProblem, last: Iterate[Point]) -> Conclusion:
    ending = last.ending
    assert ending is not None
    uncertainty = Uncertainty(problem, last.point, ending.step and ending.step.active)
    is_worthless, misfits = _diagnosis.is_worthless(uncertainty), []
    if ending.status == "converged":
        if (
            len(last.point.u)
            and uncertainty.covariance.undetermined.all()
            and not uncertainty.effects.any()
        ):
            ending = ending._replace(status="flat")
        elif is_worthless:
            misfits = [_diagnosis.worthlessness(uncertainty)]
        else:
            misfits = _diagnosis.misfits(problem.objective, uncertainty.point)
    return Conclusion(last, ending, uncertainty, misfits, is_worthless)


class Parameters(NamedTuple):
    p: Array  # a local parameter as its mean over the experiments
    by_experiment: Array
    estimated: Indices
    local: Indices


def parameters_at(objective: Objective, point: Point) -> Parameters:
    setup, searched = objective.setup, objective.unknowns.of_parameter >= 0
    estimated = np.logical_or.reduce(searched)
    by_experiment = np.array([piece.inputs.p for piece in point.pieces])
    p = by_experiment[searched.argmax(axis=0), np.arange(len(estimated))]
    local = np.zeros(0, int) if setup.single else np.flatnonzero(setup.local & estimated)
    for j in local:
        p[j] = by_experiment[searched[:, j], j].mean()
    return Parameters(p, by_experiment, estimated.nonzero()[0], local)


def fitted_and_residuals(objective: Objective, point: Point) -> tuple[list[Array], list[Array]]:
    """For each experiment, shaped like its z."""
    pairs = [(shot.data, point.pieces[shot.index].errors.values) for shot in objective.shots]
    return [data.fitted(errors) for data, errors in pairs], [d.as_table(-e) for d, e in pairs]


def reported_sigma(objective: Objective, point: Point, noise: NoiseModel) -> Any:
    """Each experiment's sigma in the form in which it was given; one of them if all are alike."""
    found = [
        noise.of(e).reported_sigma(e, experiment.sigma, point.pieces[e].errors)
        for e, experiment in enumerate(objective.setup.experiments)
    ]
    return found[0] if all(np.array_equal(found[0], each) for each in found[1:]) else found


def result_of(
    conclusion: Conclusion,
    history: list[dict[str, Any]],
    trail: list[TrailEntry],
    stats: dict[str, Any],
) -> FitResult:
    """`history` and `stats` cover all the searches that the fit has tried."""
    ending, uncertainty, converged = conclusion.ending, conclusion.uncertainty, conclusion.converged
    if ending.status == "astray":  # set aside, and the iterations were spent on other attempts
        ending = ending._replace(status="max_iter")
    problem, point = uncertainty.problem, uncertainty.point
    objective, setup = problem.objective, problem.objective.setup
    unknowns, names = objective.unknowns, setup.model.params
    p, by_experiment, estimated, local = parameters_at(objective, point)
    few = int(np.count_nonzero(~unknowns.is_state)) <= objective.policy.eager_errors
    has_errors = uncertainty.is_complete or (converged and few)
    if has_errors:
        cov = uncertainty.of_parameters(np.arange(len(p)))
        stderr = np.sqrt(cov.diagonal())
    else:
        cov, stderr = _unknown_covariance(len(p)), np.zeros(len(p))
        stderr[estimated] = np.nan
    undetermined = uncertainty.covariance.undetermined
    combinations = _diagnosis.combinations(uncertainty)
    fitted, residuals = fitted_and_residuals(objective, point)
    trajectory, work = WarmStart.at(point, problem.jacobian.solver(point)), objective.work
    loglik = uncertainty.log_likelihood
    free = uncertainty.estimated + sum(each.parameter_count for each in point.noise)

    result = FitResult(
        **_described(setup),
        p=p,
        stderr=stderr,
        cov=cov,
        local={names[j]: by_experiment[:, j] for j in local},
        local_stderr={names[j]: _local_errors(uncertainty, j, has_errors) for j in local},
        x0=_copies(setup, trajectory.x0),
        x0_stderr=_each(setup, _initial_errors(uncertainty, converged)),
        sigma=reported_sigma(objective, point, point.noise),
        noise=[
            unbiased.describe() | likeliest.shape_parameters()
            for unbiased, likeliest in zip(point.noise, uncertainty.likeliest_noise, strict=True)
        ],
        ssr=point.ssr,
        loglik=loglik,
        aic=2 * free - 2 * loglik,
        bic=math.log(objective.data_count) * free - 2 * loglik,
        dof=int(uncertainty.freedom) if setup.model_error is None else uncertainty.freedom,
        fitted=_each(setup, fitted),
        residuals=_each(setup, residuals),
        success=converged,
        status=ending.status,
        message=_diagnosis.message(problem, point, ending, conclusion.iterate.progress.iterations),
        warnings=_diagnosis.doubts(
            objective, point, ending, [] if conclusion.is_worthless else combinations
        )
        + conclusion.misfits
        if converged
        else [],
        iterations=len(history) - 1,
        fixed=tuple(names[j] for j in (~objective.engine.active).nonzero()[0]),
        log=tuple(names[j] for j in estimated[setup.log[estimated]]),
        at_bound=tuple(map(unknowns.name, uncertainty.at_bound.nonzero()[0])),
        undetermined=tuple(map(unknowns.name, undetermined.nonzero()[0])),
        undetermined_combinations=combinations,
        active_constraints=_multipliers(uncertainty, ending.step, conclusion.iterate.point.noise),
        node_times=_copies(setup, trajectory.node_times),
        nodes=_copies(setup, trajectory.nodes),
        gaps=_copies(setup, [piece.gaps for piece in point.pieces]),
        max_gap=point.max_gap,
        backend=work.backend,
        scheme=work.scheme(setup.options.scheme),
        solver=trajectory.solver,
        history=history,
        stats=statistics(objective, sum(map(len, trajectory.nodes)), point.rtol)
        | stats
        | _accuracy(ending)
        | (widening(uncertainty) if converged else {}),
    )
    at_estimate = np.where(unknowns.of_parameter >= 0, by_experiment, setup.start)
    estimate = Estimate(at_estimate, trajectory, ending.step and ending.step.active)
    return result._attach(Solution(setup, estimate, uncertainty, trail))._as_posed()


def failed_result(setup: Setup, status: str, message: str, **known: Any) -> FitResult:
    """The result of a fit without a point: p0, the `known` fields, and NaN for the rest."""
    count, size, experiments = len(setup.model.params), len(setup.model.states), setup.experiments

    def blank(*shape: int) -> Any:
        return _each(setup, [np.full(shape or each.z.shape, np.nan) for each in experiments])

    fields = {
        "p": setup.start[0].copy(), "stderr": np.full(count, np.nan),
        "cov": _unknown_covariance(count), "local": {}, "local_stderr": {},
        "x0": blank(size), "x0_stderr": blank(size), "sigma": math.nan, "noise": [],
        "ssr": math.inf, "loglik": -math.inf, "aic": math.inf, "bic": math.inf, "dof": math.nan,
        "fitted": blank(), "residuals": blank(), "warnings": [], "iterations": 0,
        "fixed": (), "log": (), "at_bound": (), "undetermined": (),
        "undetermined_combinations": [], "active_constraints": {},
        "node_times": _each(setup, [np.array([each.t0]) for each in experiments]),
        "nodes": blank(1, size), "gaps": blank(0, size), "max_gap": math.nan,
        "backend": "none", "scheme": "none", "solver": "none", "history": [],
        "stats": {"intervals": 0, "seconds": 0.0, "free_initial_states": [0] * len(experiments)},
    }  # fmt: skip
    result = FitResult(
        **_described(setup), success=False, status=status, message=message, **fields | known
    )
    result.stats.update(_kinds_of_data(setup))
    return result._as_posed()


def statistics(objective: Objective, intervals: int, rtol: float) -> dict[str, Any]:
    setup = objective.setup
    conditions = np.flatnonzero(setup.given.all(axis=0))
    return {
        **objective.work.statistics(),
        **objective.engine.dynamics.statistics(),
        "attempts": 1,
        "sweeps": objective.tally.sweeps,
        "linear_iterations": objective.tally.linear_iterations,
        "intervals": intervals,
        "free_initial_states": [len(own) for own in objective.unknowns.of_state],
        "rtol": rtol,
        "experiment_names": [each.name for each in setup.experiments],
        "conditions": [setup.model.params[j] for j in conditions],
    } | _kinds_of_data(setup)


def _kinds_of_data(setup: Setup) -> dict[str, Any]:
    """What a stored result must know to show its data, where they are not plain."""
    found: dict[str, Any] = {}
    experiments = setup.experiments
    if isinstance(setup.model, RealForm):
        found["complex"] = setup.model.complexity._asdict()
    if any(each.increments is not None for each in experiments):
        found["increments"] = [np.flatnonzero(increment_outputs(e)).tolist() for e in experiments]
    if any(each.censored is not None for each in experiments):
        found["censored"] = [each.censored for each in experiments]
    return found


def _accuracy(ending: Ending) -> dict[str, float]:
    shift, error_change = ending.effects or (math.nan, math.nan)
    return {"integration_shift": shift, "stderr_change": error_change}


def _each(setup: Setup, values: list[Any]) -> Any:
    """A field with a value for each experiment: a list if `data` was one."""
    return values[0] if setup.single else values


def _copies(setup: Setup, arrays: list[Array]) -> Any:
    return _each(setup, [array.copy() for array in arrays])


def _described(setup: Setup) -> dict[str, Any]:
    model, outputs = setup.model, setup.experiments[0]._table.shape[1]
    names = [f"y{i}" for i in range(outputs)]
    if isinstance(model, RealForm) and model.complexity.outputs:
        names = part_names(names[: outputs // 2])
    return {
        "param_names": model.params,
        "state_names": model.states,
        "output_names": model.outputs or tuple(names),
        "t": _copies(setup, [each.t for each in setup.experiments]),
        "z": _copies(setup, [each.z for each in setup.experiments]),
    }


def _unknown_covariance(count: int) -> Array:
    cov = np.broadcast_to(np.nan, (count, count))
    return cov.copy() if count <= _MAX_DENSE_COVARIANCE else cov


def _local_errors(uncertainty: Uncertainty, j: int, has_errors: bool) -> Array:
    where = uncertainty.problem.objective.unknowns.of_parameter[:, j]
    errors = np.where(where >= 0, np.nan, 0.0)
    if has_errors:
        errors[where >= 0] = np.sqrt(uncertainty.of_unknowns(where[where >= 0]).diagonal())
    return errors


def _initial_errors(uncertainty: Uncertainty, converged: bool) -> list[Array]:
    objective, found = uncertainty.problem.objective, []
    for shot, piece in zip(objective.shots, uncertainty.point.pieces, strict=True):
        errors, own = np.zeros(shot.size), objective.unknowns.of_state[shot.index]
        if len(own) and uncertainty.is_complete:
            errors[shot.free] = np.sqrt(uncertainty.of_unknowns(own).diagonal())
        elif len(own):
            local = uncertainty.covariance.initial_errors(shot.index) if converged else None
            errors[shot.free] = np.nan if local is None else local[shot.free]
        if piece.inputs.x0_slopes is not None and (uncertainty.is_complete or not len(own)):
            slopes = sp.csr_array(
                shot.origin_matrix(piece.inputs) if len(own) else piece.inputs.x0_slopes
            )
            errors[:] = uncertainty.covariance.errors_of(slopes, shot.variables)
        found.append(errors)
    return found


def _multipliers(
    uncertainty: Uncertainty, step: Step | None, provisional: NoiseModel
) -> dict[str, float]:
    """The last step was solved with the `provisional` noise, not the final estimate."""
    if step is None or step.multipliers is None or not len(uncertainty.active):
        return {}
    pairs = zip(provisional, uncertainty.likeliest_noise, strict=True)
    factor = np.mean(
        [
            1.0
            if old.description._is_of_counts
            else np.mean(old.parameters.scale / new.parameters.scale) ** 2
            for old, new in pairs
        ]
    )
    names = uncertainty.point.constraint_names
    return {names[i]: float(step.multipliers[i] * factor) for i in uncertainty.active}
