"""The first point of a search, and more nodes where they turn out to be needed."""

import contextlib
from typing import Any

import numpy as np

from msll_large._typing import Array
from msll_large.integrate._integrator import Accuracy, IntegrationError
from msll_large.shooting import _nodes
from msll_large.shooting._problem import Point, Problem
from msll_large.shooting._shot import BLOCKS, CARRIED, PROBES

_MAX_REPAIRS = 60
_MAX_HALVINGS = 6  # of one interval


def starts_from_data(problem: Problem) -> bool:
    """A few sensors on a large field cannot place its nodes; a simulation then does better."""
    observed = problem.setup.model._observed
    guessed = any(experiment.guess is not None for experiment in problem.setup.experiments)
    well_measured = observed is not None and 4 * len(observed) >= problem.size
    if problem.layout == PROBES and not problem.unknowns.is_state.any():  # relaxing would cost most
        well_measured &= problem.setup.model_error is not None
    return problem.layout == BLOCKS or well_measured or guessed


def spread_nodes(problem: Problem, intervals: Any) -> None:
    automatic = isinstance(intervals, str)
    few = problem.layout == CARRIED or not starts_from_data(problem)
    for shot in problem.shots:
        count = _nodes.automatic_count(shot, few) if automatic else intervals
        shot.place(_nodes.node_times(shot, count))


def first_point(problem: Problem, intervals: Any, accuracy: Accuracy) -> Point:
    """Place and start the nodes, once the layout is chosen.

    An interval that blows up is split, unless it is the only one allowed; if that does not help,
    the nodes come from a plain simulation.
    """
    spread_nodes(problem, intervals)
    single = not isinstance(intervals, str) and all(len(s.node_times) == 1 for s in problem.shots)
    if single or not starts_from_data(problem):
        try:
            return simulated(problem, problem.start, accuracy)
        except IntegrationError:
            if single:
                raise
    placed = [shot.node_times for shot in problem.shots]
    try:
        return _drawn_to_data(problem, accuracy)
    except IntegrationError:
        reached = [shot.node_times for shot in problem.shots]
        with contextlib.suppress(IntegrationError):
            place(problem, placed)
            return simulated(problem, problem.start, accuracy)
        place(problem, reached)
        raise


def place(problem: Problem, node_times: list[Array]) -> None:
    for shot, times in zip(problem.shots, node_times, strict=True):
        shot.place(times)


def simulated(problem: Problem, u: Array, accuracy: Accuracy) -> Point:
    nodes = [np.empty((len(shot.node_times), shot.size)) for shot in problem.shots]
    return problem.evaluate(u, nodes, accuracy, follow=True)


def _drawn_to_data(problem: Problem, accuracy: Accuracy) -> Point:
    u, shots = problem.start, problem.shots

    def values(e: int) -> Array:
        try:
            return _nodes.start_values(
                problem.setup, shots[e], shots[e].inputs(u, accuracy), accuracy
            )
        except IntegrationError as error:
            error.experiment = e
            raise

    nodes = [values(e) for e in range(len(shots))]
    shortest = [np.diff(np.append(s.node_times, s.end)).min() / 2**_MAX_HALVINGS for s in shots]
    for _ in range(_MAX_REPAIRS):
        try:
            return problem.evaluate(u, nodes, accuracy)
        except IntegrationError as error:
            if error.interval < 0:
                raise
            e, shot = error.experiment, shots[error.experiment]
            lengths = np.diff(np.append(shot.node_times, shot.end))
            if (
                lengths[error.interval] < shortest[e]
                or error.time == shot.node_times[error.interval]
            ):
                raise
            # Others as long are likely to fail too, and are split along with it.
            chosen = np.flatnonzero(lengths >= lengths[error.interval] * (1 - 1e-9))
            shot.place(np.union1d(shot.node_times, _nodes.midpoints(shot, chosen)))
            nodes[e] = values(e)
    return problem.evaluate(u, nodes, accuracy)


def refine(problem: Problem, point: Point) -> Point:
    """Split the intervals across which perturbations grow too much, on the present trajectory."""
    nodes, placed = point.nodes, [shot.node_times for shot in problem.shots]
    try:
        for e, (shot, piece) in enumerate(zip(problem.shots, point.pieces, strict=True)):
            chosen = _nodes.overgrown(piece, problem.state_sizes)
            if len(chosen) and len(nodes[e]) < 4 * len(shot.data.times):
                new = _nodes.midpoints(shot, chosen)
                schedule = shot.schedule_for(new[:0], new)
                states = shot.sweep(piece.inputs, piece.nodes, point.accuracy, schedule).kept[
                    :, :, 0
                ]
                order = np.argsort(np.concatenate([shot.node_times, new]))
                nodes[e] = np.vstack([piece.nodes, states])[order]
                shot.place(np.union1d(shot.node_times, new))
        if all(shot.node_times is times for shot, times in zip(problem.shots, placed, strict=True)):
            return point
        return problem.evaluate(point.u, nodes, point.accuracy)
    except IntegrationError:
        place(problem, placed)
        return point
