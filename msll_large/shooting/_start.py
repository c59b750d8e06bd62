"""The first point of a search."""

import contextlib
from typing import NamedTuple

import numpy as np

from msll_large._typing import Array
from msll_large.integrate.flow import NO_TIMES, Accuracy, IntegrationError
from msll_large.problem._setup import Intervals
from msll_large.shooting import _mesh
from msll_large.shooting._guesses import guessed_states
from msll_large.shooting._objective import Objective
from msll_large.shooting._point import Point
from msll_large.shooting._problem import ShootingProblem
from msll_large.shooting._shot import Mesh
from msll_large.shooting._sweeps import Sweeper, sweep_here
from msll_large.shooting.jacobian._choice import choose_jacobian

_SAME_LENGTH = 1 - 1e-9


class WarmStart(NamedTuple):
    """Values from which a search of the same or a neighbouring problem can start."""

    x0: list[Array]
    node_times: list[Array]
    nodes: list[Array]
    rtol: float
    solver: str  # that which found them, as a result names it

    @classmethod
    def at(cls, point: Point, solver: str) -> "WarmStart":
        x0 = [piece.inputs.x0 for piece in point.pieces]
        return cls(x0, point.node_times, point.nodes, point.rtol, solver)


def resume(
    objective: Objective, u: Array, warm: WarmStart, sweeper: Sweeper = sweep_here
) -> tuple[ShootingProblem, Point]:
    """The problem with those nodes, evaluated at u. Raises IntegrationError."""
    jacobian = choose_jacobian(objective, max(map(len, warm.node_times)), warm.solver)
    problem = ShootingProblem(jacobian, sweeper)
    meshes = [shot.mesh(t) for shot, t in zip(objective.shots, warm.node_times, strict=True)]
    nodes = [each.copy() for each in warm.nodes]
    return problem, problem.rescaled(
        problem.evaluate(u, meshes, nodes, objective.accuracy(warm.rtol))
    )


def first_meshes(problem: ShootingProblem, intervals: Intervals) -> list[Mesh]:
    objective = problem.objective
    simulated = problem.simulation_is_free or not problem.jacobian.starts_from_data
    return [
        _mesh.first_mesh(objective.policy, shot, intervals, simulated) for shot in objective.shots
    ]


def first_point(problem: ShootingProblem, intervals: Intervals) -> Point:
    """At the objective's start. Raises IntegrationError.

    An interval that blows up is split, unless it is the only one allowed. Nodes from the data and
    nodes from a plain simulation each stand in for the other, if that fails.
    """
    u, accuracy = problem.objective.start, problem.objective.first_accuracy
    meshes = first_meshes(problem, intervals)
    if not isinstance(intervals, str) and all(len(mesh.node_times) == 1 for mesh in meshes):
        return problem.evaluate(u, meshes, None, accuracy)
    if not problem.jacobian.starts_from_data:
        with contextlib.suppress(IntegrationError):
            return problem.evaluate(u, meshes, None, accuracy)
        return _from_data(problem, meshes, accuracy)
    try:
        return _from_data(problem, meshes, accuracy)
    except IntegrationError:
        with contextlib.suppress(IntegrationError):
            return problem.evaluate(u, meshes, None, accuracy)
        raise


def _from_data(problem: ShootingProblem, given: list[Mesh], accuracy: Accuracy) -> Point:
    objective, policy, meshes = problem.objective, problem.objective.policy, list(given)
    nodes = [_node_values(problem, e, mesh, accuracy) for e, mesh in enumerate(meshes)]
    for _ in range(policy.max_repairs):
        try:
            return problem.evaluate(objective.start, meshes, nodes, accuracy)
        except IntegrationError as error:
            e, interval = error.failure.experiment, error.failure.interval
            if e is None or interval is None:
                raise
            length = interval.end - interval.start
            shortest = np.diff(given[e].edges).min() / 2**policy.max_halvings
            if length < shortest or error.failure.time == interval.start:
                raise
            # Others as long are likely to fail too, and are split along with it.
            shot, mesh = objective.shots[e], meshes[e]
            chosen = np.flatnonzero(np.diff(mesh.edges) >= _SAME_LENGTH * length)
            meshes[e] = shot.mesh(np.union1d(mesh.node_times, _mesh.midpoints(shot, mesh, chosen)))
            nodes[e] = _node_values(problem, e, meshes[e], accuracy)
    return problem.evaluate(objective.start, meshes, nodes, accuracy)


def _node_values(problem: ShootingProblem, e: int, mesh: Mesh, accuracy: Accuracy) -> Array:
    """Nodes from the data and the guess; the rest from a simulation drawn toward the data.

    The simulation takes over each measurement as it passes. Where it fails, it starts again at
    the next node.
    """
    setup, shot, columns = (
        problem.objective.setup,
        problem.objective.shots[e],
        problem.jacobian.columns[e],
    )
    try:
        inputs = shot.inputs(problem.objective.start, accuracy)
    except IntegrationError as error:
        raise error.changed(experiment=e) from error.__cause__
    nodes = guessed_states(setup, shot.experiment, shot.data, mesh.node_times)
    nodes[0] = inputs.x0
    missing = np.isnan(nodes)
    if not missing.any():
        return nodes
    fallback, data = np.where(missing, inputs.x0, nodes), shot.data
    simulated = fallback.copy()
    task = shot.task(columns, inputs, simulated, simulate=True).without_derivatives()
    if setup.model._observed is not None:
        targets = np.full((len(data.times), data.outputs), np.nan)
        targets[data.time_index, data.output] = data.levels
        task = task._replace(nudged=setup.model._observed.astype(np.int64), targets=targets)
    schedule, first = shot.schedule(mesh.node_times, data.times, NO_TIMES), 0
    while first < len(nodes):
        try:
            shot.flow(columns).run(schedule, task, accuracy, intervals=range(first, len(nodes)))
            break
        except IntegrationError as error:
            assert error.failure.interval is not None
            failed = error.failure.interval.number
            simulated[failed] = fallback[failed]
            first = failed + 1
    return np.where(missing, simulated, nodes)
