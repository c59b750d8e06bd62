"""From the end of a search to its FitResult."""

import math
from typing import Any

import numpy as np

from msll_large._typing import Array
from msll_large.integrate._integrator import IntegrationError, scheme_name, work_statistics
from msll_large.linalg._vectors import squared
from msll_large.results._result import FitResult
from msll_large.shooting import _diagnosis
from msll_large.shooting._iterate import Stop
from msll_large.shooting._problem import Problem
from msll_large.shooting._search import Search
from msll_large.shooting._solution import Solution, WarmStart
from msll_large.shooting._uncertainty import Uncertainty

WORK_COUNTS = "steps", "rejected_steps", "stiff_steps", "rhs_evaluations", "products", "sweeps"
_EAGER_ERRORS = 10  # parameters; each costs a matrix-free fit one more linear solve
_MAX_DENSE_COVARIANCE = 3000  # beyond it, a covariance that was not computed takes no memory


def conclude(
    search: Search, stop: Stop, history: list[dict[str, Any]], trail: list[Any]
) -> FitResult:
    problem, point, step = search.problem, search.point, search.last_step
    setup, unknowns, model = problem.setup, problem.unknowns, problem.setup.model

    def each(values: list[Any]) -> Any:
        return values[0] if setup.single else values

    def copies(arrays: list[Array]) -> Any:
        return each([array.copy() for array in arrays])

    searched = unknowns.of_parameter >= 0
    estimated = np.logical_or.reduce(searched)
    per_experiment = np.array([piece.inputs.p for piece in point.pieces])
    p = per_experiment[searched.argmax(axis=0), np.arange(len(model.params))]
    local = np.flatnonzero(setup.local & estimated & (not setup.single)).tolist()
    p[local] = [per_experiment[searched[:, j], j].mean() for j in local]

    x0, times = (
        [piece.inputs.x0 for piece in point.pieces],
        [shot.node_times for shot in problem.shots],
    )
    warm = WarmStart(x0, times, point.nodes, point.accuracy.rtol)
    estimate = np.where(searched, per_experiment, setup.start)
    solution = Solution(setup, warm, None if step is None else step.active, estimate)
    solution.search, solution.trail = search, trail
    provisional = [noise.scale for noise in problem.noises]
    uncertainty = solution.uncertainty

    if (
        stop.status == "converged"
        and unknowns.count
        and uncertainty.undetermined.all()
        and not search.system.norms.any()
    ):
        stop = Stop("flat")
    converged = stop.status == "converged"
    known = uncertainty.is_direct or (converged and (~unknowns.is_state).sum() <= _EAGER_ERRORS)
    if known:
        cov = solution.parameter_covariance(np.arange(len(p)))
        variances = cov.diagonal()
    else:
        cov, variances = np.broadcast_to(np.nan, (len(p), len(p))), np.where(estimated, np.nan, 0.0)
        cov = cov.copy() if len(p) <= _MAX_DENSE_COVARIANCE else cov
    combinations = _diagnosis.combinations(search, uncertainty)
    solution.misfits = _diagnosis.misfits(search) if converged else []
    solution.posterior = uncertainty.log_likelihood - (
        0.5 * squared(point.prior[0]) if point.prior else 0.0
    )

    errors = [piece.errors.rows[:, 0] for piece in point.pieces]
    data = [shot.data for shot in problem.shots]
    free = uncertainty.estimated + sum(noise.parameter_count for noise in problem.noises)
    result = FitResult(
        param_names=model.params,
        state_names=model.states,
        output_names=problem.output_names,
        p=p,
        stderr=np.sqrt(variances),
        cov=cov,
        local={model.params[j]: per_experiment[:, j] for j in local},
        local_stderr={model.params[j]: _local_errors(search, uncertainty, j, known) for j in local},
        x0=copies(warm.x0),
        x0_stderr=each(_initial_errors(search, uncertainty)),
        sigma=reported_sigma(search),
        noise=[noise.describe() for noise in problem.noises],
        ssr=sum(squared(error) for error in errors),
        loglik=uncertainty.log_likelihood,
        aic=2 * free - 2 * uncertainty.log_likelihood,
        bic=math.log(problem.data_count) * free - 2 * uncertainty.log_likelihood,
        dof=uncertainty.freedom if setup.model_error is not None else int(uncertainty.freedom),
        t=each([experiment.t.copy() for experiment in setup.experiments]),
        z=each([experiment.z.copy() for experiment in setup.experiments]),
        fitted=each([d.fitted(r) for d, r in zip(data, errors, strict=True)]),
        residuals=each([d.as_table(-r) for d, r in zip(data, errors, strict=True)]),
        success=converged,
        status=stop.status,
        message=_diagnosis.message(search, stop),
        warnings=_diagnosis.doubts(search, combinations) + solution.misfits if converged else [],
        iterations=search.state.iterations,
        fixed=tuple(model.params[j] for j in np.flatnonzero(~estimated)),
        log=tuple(model.params[j] for j in np.flatnonzero(estimated & setup.log)),
        at_bound=tuple(map(unknowns.name, uncertainty.at_bound.nonzero()[0])),
        undetermined=tuple(map(unknowns.name, uncertainty.undetermined.nonzero()[0])),
        undetermined_combinations=combinations,
        active_constraints=_multipliers(search, uncertainty, provisional),
        node_times=copies(warm.node_times),
        nodes=copies(warm.nodes),
        gaps=copies([piece.gaps for piece in point.pieces]),
        max_gap=point.max_gap,
        backend=problem.engine.backend_name,
        scheme=scheme_name(problem.engine.counts(), setup.options.scheme),
        solver=search.solver,
        history=history,
        stats=_statistics(problem, point.accuracy.rtol)
        | (uncertainty.widening() if converged else {}),
    )
    result._solution = solution
    return result


def _local_errors(search: Search, uncertainty: Uncertainty, j: int, known: bool) -> Array:
    where = search.problem.unknowns.of_parameter[:, j]
    errors = np.where(where >= 0, np.nan, 0.0)
    if known:
        errors[where >= 0] = np.sqrt(uncertainty.covariance(where[where >= 0]).diagonal())
    return errors


def _initial_errors(search: Search, uncertainty: Uncertainty) -> list[Array]:
    problem, found = search.problem, []
    for shot, piece, own in zip(
        problem.shots, search.point.pieces, problem.unknowns.of_state, strict=True
    ):
        errors = np.zeros(problem.size)
        if len(own) and uncertainty.is_direct:
            errors[shot.free] = np.sqrt(uncertainty.covariance(own).diagonal())
        elif len(own):
            errors[shot.free] = np.nan
        elif piece.inputs.x0_slopes is not None:
            errors[:] = uncertainty.errors_of(piece.inputs.x0_slopes, shot.columns)
        found.append(errors)
    return found


def _multipliers(
    search: Search, uncertainty: Uncertainty, provisional: list[Array]
) -> dict[str, float]:
    """The last step was solved with the `provisional` noise scales, not the final ones."""
    step = search.last_step
    if step is None or step.multipliers is None or not len(uncertainty.active):
        return {}
    names = [name for constraints in search.problem.constraints for name in constraints.names]
    pairs = zip(provisional, uncertainty.likeliest_scales, strict=True)
    rescale = np.mean([np.mean(old / new) ** 2 for old, new in pairs])
    return {names[i]: float(step.multipliers[i] * rescale) for i in uncertainty.active}


def reported_sigma(search: Search) -> Any:
    """Each experiment's sigma in the form in which it was given; one of them if all are alike."""
    problem = search.problem
    found: list[Any] = []
    for e, (shot, piece) in enumerate(zip(problem.shots, search.point.pieces, strict=True)):
        noise, given = problem.noise_of[e], shot.experiment.sigma
        if callable(given) and piece.errors.spread is not None:
            found.append(shot.data.as_table(piece.errors.spread[:, 0]))
        elif isinstance(given, np.ndarray):
            found.append(given.copy() if given.ndim else float(given))
        elif noise.per_output or noise.correlation is not None:
            found.append(noise.scale.copy())
        else:
            found.append(float(noise.scale[0]))
    return found[0] if all(np.array_equal(found[0], each) for each in found[1:]) else found


def _statistics(problem: Problem, rtol: float) -> dict[str, Any]:
    return (
        work_statistics(problem.engine.counts())
        | problem.engine.dynamics.statistics()
        | {
            "attempts": 1,
            "sweeps": problem.sweeps,
            "linear_iterations": problem.linear_iterations,
            "intervals": sum(len(shot.node_times) for shot in problem.shots),
            "free_initial_states": [len(own) for own in problem.unknowns.of_state],
            "rtol": rtol,
            "experiment_names": [each.name for each in problem.setup.experiments],
            "conditions": [
                problem.setup.model.params[j]
                for j in np.flatnonzero(problem.setup.given.all(axis=0))
            ],
        }
    )


def unstarted(problem: Problem, error: IntegrationError) -> FitResult:
    """The result of a fit whose start cannot be integrated: p0, and NaN for the rest."""
    setup, model, count = problem.setup, problem.setup.model, len(problem.setup.model.params)

    def each(value: Any) -> Any:
        values = [value(experiment) for experiment in setup.experiments]
        return values[0] if setup.single else values

    no_state, no_data = np.full(problem.size, np.nan), each(lambda e: np.full(e.z.shape, np.nan))
    counts = problem.engine.counts()
    return FitResult(
        param_names=model.params,
        state_names=model.states,
        output_names=problem.output_names,
        p=setup.start[0].copy(),
        stderr=np.full(count, np.nan),
        cov=np.full((count, count), np.nan),
        local={},
        local_stderr={},
        x0=each(lambda e: no_state),
        x0_stderr=each(lambda e: no_state),
        sigma=math.nan,
        noise=[noise.describe() for noise in problem.noises],
        ssr=math.inf,
        loglik=-math.inf,
        aic=math.inf,
        bic=math.inf,
        dof=problem.freedom,
        t=each(lambda e: e.t.copy()),
        z=each(lambda e: e.z.copy()),
        fitted=no_data,
        residuals=no_data,
        success=False,
        status="integration_failed",
        warnings=[],
        iterations=0,
        message=f"The model cannot be integrated from p0: {problem.describe(error)}. Try "
        "another p0, more intervals, or a guess for the states.",
        fixed=(),
        log=(),
        at_bound=(),
        undetermined=(),
        undetermined_combinations=[],
        active_constraints={},
        node_times=each(lambda e: np.array([e.t0])),
        nodes=each(lambda e: no_state[None]),
        gaps=each(lambda e: np.zeros((0, problem.size))),
        max_gap=math.nan,
        backend=problem.engine.backend_name,
        scheme=scheme_name(counts, setup.options.scheme),
        solver=setup.options.solver,
        history=[],
        stats=_statistics(problem, math.nan),
    )
