"""A finished search: its FitResult, and the predictions that need the model."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from msll_large import _checks
from msll_large._typing import Array, Indices
from msll_large.integrate._integrator import IntegrationError, scheme_name, work_statistics
from msll_large.integrate._schedule import NO_TIMES
from msll_large.linalg._vectors import squared
from msll_large.model._model import ModelError
from msll_large.shooting import _diagnosis, _start
from msll_large.shooting._problem import Problem
from msll_large.shooting._result import FitResult
from msll_large.shooting._search import Search, State, Stop
from msll_large.shooting._setup import Setup
from msll_large.shooting._uncertainty import Uncertainty

_EAGER_ERRORS = 10  # each costs a matrix-free fit one more linear solve
_MAX_DENSE_COVARIANCE = 3000
WORK_COUNTS = "steps", "rejected_steps", "stiff_steps", "rhs_evaluations", "products", "sweeps"


@dataclass
class WarmStart:
    """Values from which a search of the same or a neighbouring problem can start."""

    x0: list[Array]
    node_times: list[Array]
    nodes: list[Array]
    rtol: float


def warm_start(result: FitResult) -> WarmStart:
    x0, times, nodes = (
        each if isinstance(each, list) else [each]
        for each in (result.x0, result.node_times, result.nodes)
    )
    return WarmStart(x0, times, nodes, result.stats["rtol"])


def resume_at(problem: Problem, warm: WarmStart) -> Search:
    """A search in its last stage, at the problem's p0 and the given nodes."""
    intervals = (
        1 if all(len(times) == 1 for times in warm.node_times) else max(map(len, warm.node_times))
    )
    problem.choose_layout(intervals)
    _start.place(problem, warm.node_times)
    u = problem.unknowns.encode(problem.setup.start, warm.x0)
    point = problem.evaluate(u, [nodes.copy() for nodes in warm.nodes], problem.accuracy(warm.rtol))
    return Search(problem, point, State(stage=99, rtol=warm.rtol, damping=1e-7))


class Solution:
    """Holds the setup and the estimate as plain data, and the integrators only when needed."""

    def __init__(self, setup: Setup, warm: WarmStart, active: Indices | None = None) -> None:
        """`setup.p0` is the estimate."""
        self.setup, self._warm, self._active = setup, warm, active
        #: (u, node times, nodes) for each entry of the history; empty for a large problem.
        self.trail: list[Any] = []
        self.misfits: list[str] = []  # why the residuals do not look like the noise
        self.posterior = -math.inf  # the log of likelihood times prior

    def portable(self) -> "Solution":
        return Solution(self.setup, self._warm, self._active)

    @cached_property
    def search(self) -> Search:
        with np.errstate(all="ignore"):
            return resume_at(Problem(self.setup), self._warm)

    @cached_property
    def uncertainty(self) -> Uncertainty:
        with np.errstate(all="ignore"):
            return Uncertainty(self.search, self._active)

    def parameter_covariance(self, chosen: Indices) -> Array:
        """A local parameter counts as its mean over the experiments."""
        where = self.search.problem.unknowns.of_parameter[:, chosen]
        indices = np.unique(where[where >= 0])
        covariance = self.uncertainty.covariance(indices)
        if len(where) == 1 and (where >= 0).all() and np.array_equal(where[0], indices):
            return covariance
        shares = np.zeros((len(chosen), len(indices)))
        e, j = np.nonzero(where >= 0)
        np.add.at(shares, (j, indices.searchsorted(where[e, j])), 1 / (where >= 0).sum(axis=0)[j])
        matrix = shares @ np.where(np.isfinite(covariance), covariance, 0.0) @ shares.T
        for j in np.flatnonzero(shares @ ~np.isfinite(np.diag(covariance))):
            matrix[j], matrix[:, j] = np.nan, np.nan
            matrix[j, j] = np.diag(covariance)[shares[j] > 0].sum()
        return matrix

    def pieces(self, iteration: int, e: int, points: int) -> list[tuple[Array, Array]]:
        """For each interval of an iterate in `trail`: times, and the outputs there."""
        u, node_times, nodes = self.trail[iteration]
        problem = self.search.problem
        shot, accuracy = problem.shots[e], problem.accuracy(1e-5)
        edges, placed = np.append(node_times[e], shot.end), shot.node_times
        times = np.linspace(edges[:-1], edges[1:] - 1e-9 * np.diff(edges), points, axis=1)
        shot.place(node_times[e])
        try:
            schedule = shot.schedule_for(times.ravel(), NO_TIMES)
            samples = shot.sweep(shot.inputs(u, accuracy), nodes[e], accuracy, schedule).samples
        finally:
            shot.place(placed)
        return list(
            zip(times, samples[:, : shot.data.outputs, 0].reshape(*times.shape, -1), strict=True)
        )

    def predict(self, t: Any, experiment: int | None, states: bool, quantile: float | None) -> Any:
        count = len(self.setup.experiments)
        if experiment is None and not self.setup.single:
            return [self.predict(t, e, states, quantile) for e in range(count)]
        if experiment not in (None, *range(count)):
            raise ValueError(f"experiment must be an index under {count}, not {experiment!r}")
        e, asked = experiment or 0, _checks.real_array(t, "t")
        problem, point = self.search.problem, self.search.point
        shot, piece = problem.shots[e], point.pieces[e]
        times, order = np.unique(asked.ravel(), return_inverse=True)
        if not len(times) or times[0] < shot.experiment.t0:
            raise ValueError(f"t must hold times from t0 = {shot.experiment.t0} on")
        schedule = shot.schedule_for(*((NO_TIMES, times) if states else (times, NO_TIMES)))
        try:
            with np.errstate(all="ignore"):
                record = shot.sweep(
                    piece.inputs, piece.nodes, problem.accuracy(point.accuracy.rtol), schedule
                )
        except IntegrationError as error:
            error.experiment = e
            raise ModelError(
                f"the prediction failed: {problem.describe(error)}"
            ) from error.__cause__
        blocks = record.kept if states else record.samples[:, : shot.data.outputs]
        shape = asked.shape + ((shot.size,) if states else shot.data.shape[1:])
        values = blocks[order, :, 0].reshape(shape)
        if quantile is None:
            return values
        reach = quantile * np.sqrt(self.uncertainty.variances(e, blocks, times))[order].reshape(
            shape
        )
        return values - reach, values + reach


def unstarted(problem: Problem, error: IntegrationError) -> FitResult:
    """The result of a fit whose start cannot be integrated: p0, and NaN for the rest."""
    setup, model, count = problem.setup, problem.setup.model, len(problem.setup.model.params)

    def each(value: Any) -> Any:
        values = [value(experiment) for experiment in setup.experiments]
        return values[0] if setup.single else values

    no_state, no_data = np.full(problem.size, np.nan), each(lambda e: np.full(e.z.shape, np.nan))
    counts = problem.engine.counts()
    return FitResult(
        param_names=model.params, state_names=model.states, output_names=problem.output_names,
        p=setup.start[0].copy(), stderr=np.full(count, np.nan), cov=np.full((count, count), np.nan),
        local={}, local_stderr={}, x0=each(lambda e: no_state), x0_stderr=each(lambda e: no_state),
        sigma=math.nan, noise=[noise.describe() for noise in problem.noises],
        ssr=math.inf, loglik=-math.inf, aic=math.inf, bic=math.inf, dof=problem.freedom,
        t=each(lambda e: e.t.copy()), z=each(lambda e: e.z.copy()), fitted=no_data, residuals=no_data,
        success=False, status="integration_failed", warnings=[], iterations=0,
        message=f"The model cannot be integrated from p0: {problem.describe(error)}. Try "
        "another p0, more intervals, or a guess for the states.",
        fixed=(), log=(), at_bound=(), undetermined=(), undetermined_combinations=[],
        active_constraints={}, node_times=each(lambda e: np.array([e.t0])),
        nodes=each(lambda e: no_state[None]), gaps=each(lambda e: np.zeros((0, problem.size))),
        max_gap=math.nan, backend=problem.engine.backend_name,
        scheme=scheme_name(counts, setup.options.scheme), solver=setup.options.solver, history=[],
        stats=_statistics(problem, math.nan),
    )  # fmt: skip


def _statistics(problem: Problem, rtol: float) -> dict[str, Any]:
    return (
        work_statistics(problem.engine.counts())
        | problem.engine.dynamics.statistics()
        | {
            "sweeps": problem.sweeps,
            "linear_iterations": problem.linear_iterations,
            "intervals": sum(len(shot.node_times) for shot in problem.shots),
            "free_initial_states": [len(own) for own in problem.unknowns.of_state],
            "rtol": rtol,
            "experiment_names": [each.name for each in problem.setup.experiments],
            "conditions": [
                problem.setup.model.params[j] for j in problem.setup.given.all(axis=0).nonzero()[0]
            ],
        }
    )


def _sigma(search: Search) -> Any:
    problem, found = search.problem, []
    for e, shot in enumerate(problem.shots):
        noise, given = problem.noise_of[e], shot.experiment.sigma
        if callable(given):
            found.append(shot.data.as_table(search.point.pieces[e].errors.spread[:, 0]))
        elif isinstance(given, np.ndarray):
            found.append(given.copy() if given.ndim else float(given))
        else:
            found.append(
                noise.scale.copy()
                if noise.per_output or noise.correlation is not None
                else float(noise.scale[0])
            )
    return found[0] if all(np.array_equal(found[0], each) for each in found[1:]) else found


def conclude(
    search: Search, stop: Stop, history: list[dict[str, Any]], trail: list[Any]
) -> FitResult:
    problem, point, step = search.problem, search.point, search.last_step
    setup, unknowns, model = problem.setup, problem.unknowns, problem.setup.model
    converged = stop.status == "converged"

    def each(values: list[Any]) -> Any:
        return values[0] if setup.single else values

    def copies(arrays: list[Array]) -> Any:
        return each([array.copy() for array in arrays])

    searched = unknowns.of_parameter >= 0
    per_experiment = np.array([piece.inputs.p for piece in point.pieces])
    p = per_experiment[searched.argmax(axis=0), np.arange(len(model.params))]
    local = np.flatnonzero(setup.local & searched.any(axis=0) & (not setup.single))
    p[local] = [per_experiment[searched[:, j], j].mean() for j in local]
    x0 = [piece.inputs.x0 for piece in point.pieces]
    warm = WarmStart(
        x0, [shot.node_times for shot in problem.shots], point.nodes, point.accuracy.rtol
    )
    solution = Solution(
        setup.at(np.where(searched, per_experiment, setup.start)),
        warm,
        None if step is None else step.active,
    )
    solution.search, solution.trail = search, trail
    scales = [noise.scale for noise in problem.noises]
    uncertainty = solution.uncertainty

    count, estimated = len(p), np.flatnonzero(searched.any(axis=0))
    stderr = np.where(searched.any(axis=0), np.nan, 0.0)
    cov = np.broadcast_to(np.nan, (count, count))
    x0_stderr = [np.zeros(problem.size) for _ in x0]
    local_stderr = {model.params[j]: np.where(searched[:, j], np.nan, 0.0) for j in local}
    if uncertainty.is_direct or (
        converged and (unknowns.count - unknowns.is_state.sum()) <= _EAGER_ERRORS
    ):
        cov = solution.parameter_covariance(np.arange(count))
        stderr = np.sqrt(cov.diagonal())
        for j in local:
            local_stderr[model.params[j]][searched[:, j]] = np.sqrt(
                uncertainty.covariance(unknowns.of_parameter[searched[:, j], j]).diagonal()
            )
    elif count <= _MAX_DENSE_COVARIANCE:
        cov = cov.copy()
    for shot, piece, errors, own in zip(
        problem.shots, point.pieces, x0_stderr, unknowns.of_state, strict=True
    ):
        if len(own):
            errors[shot.free] = (
                np.sqrt(uncertainty.covariance(own).diagonal()) if uncertainty.is_direct else np.nan
            )
        elif piece.inputs.x0_slopes is not None:
            errors[:] = uncertainty.errors_of(piece.inputs.x0_slopes, shot.columns)

    combinations = (
        _diagnosis.combinations(search, uncertainty) if uncertainty.undetermined.any() else []
    )
    if (
        converged
        and unknowns.count
        and uncertainty.undetermined.all()
        and not np.any(search.system.norms)
    ):
        stop, converged = Stop("flat"), False
    solution.misfits = _diagnosis.misfits(search) if converged else []
    solution.posterior = uncertainty.log_likelihood - (
        0.0 if point.prior is None else 0.5 * point.prior[0] @ point.prior[0]
    )
    active = {}
    if step is not None and step.multipliers is not None and len(uncertainty.active):
        labels = [label[0] for constraints in problem.constraints for label in constraints.labels]
        # The step was solved with provisional noise estimates.
        rescale = np.mean(
            [
                np.mean(old / new) ** 2
                for old, new in zip(scales, uncertainty.likeliest_scales, strict=True)
            ]
        )
        active = {labels[i]: float(step.multipliers[i] * rescale) for i in uncertainty.active}
    errors = [piece.errors.rows[:, 0] for piece in point.pieces]
    data = [shot.data for shot in problem.shots]
    free = uncertainty.estimated + sum(noise.parameter_count for noise in problem.noises)
    counts = problem.engine.counts()
    result = FitResult(
        param_names=model.params,
        state_names=model.states,
        output_names=problem.output_names,
        p=p,
        stderr=stderr,
        cov=cov,
        local={model.params[j]: per_experiment[:, j] for j in local},
        local_stderr=local_stderr,
        x0=copies(x0),
        x0_stderr=each(x0_stderr),
        sigma=_sigma(search),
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
        fixed=tuple(model.params[j] for j in np.flatnonzero(~searched.any(axis=0))),
        log=tuple(model.params[j] for j in estimated if setup.log[j]),
        at_bound=tuple(map(unknowns.name, uncertainty.at_bound.nonzero()[0])),
        undetermined=tuple(map(unknowns.name, uncertainty.undetermined.nonzero()[0])),
        undetermined_combinations=combinations,
        active_constraints=active,
        node_times=copies(warm.node_times),
        nodes=copies(warm.nodes),
        gaps=copies([piece.gaps for piece in point.pieces]),
        max_gap=point.max_gap,
        backend=problem.engine.backend_name,
        scheme=scheme_name(counts, setup.options.scheme),
        solver=search.solver,
        history=history,
        stats=_statistics(problem, point.accuracy.rtol),
    )
    result._solution = solution
    return result
