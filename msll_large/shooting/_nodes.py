"""Where the nodes go, and the values from which they start."""

from typing import Any

import numpy as np

from msll_large import _checks
from msll_large._typing import Array, Indices
from msll_large.integrate._integrator import Accuracy, IntegrationError
from msll_large.integrate._schedule import NO_TIMES
from msll_large.integrate._sweep import FOLLOW
from msll_large.problem._data import Data
from msll_large.problem._experiment import Experiment
from msll_large.problem._setup import Setup
from msll_large.shooting._origin import declared_state
from msll_large.shooting._shot import Inputs, Piece, Shot

MAX_GROWTH = 30.0  # of a perturbation across one interval
_TIMES_PER_INTERVAL = 3
_CARRIED_INTERVALS = 10


def automatic_count(shot: Shot, few: bool) -> int:
    """A first number of intervals, which `overgrown` refines. Each needs data to hold its node."""
    count = max(1, len(shot.data.times) // _TIMES_PER_INTERVAL)
    return min(count, _CARRIED_INTERVALS) if few else count


def node_times(shot: Shot, intervals: Any) -> Array:
    """The given times, or so many intervals that start at evenly counted sample times."""
    start, end = shot.experiment.t0, shot.end
    if np.ndim(intervals):
        given = np.asarray(intervals, float)
        return np.concatenate([[start], given[(given > start) & (given < end)]])
    times = shot.data.times
    candidates = np.concatenate([[start], times[(times > start) & (times < end)], [end]])
    if intervals >= len(candidates):
        return np.unique(np.linspace(start, end, intervals + 1)[:-1])
    # Halfway between equal numbers of samples and equal spans of time.
    progress = np.arange(len(candidates)) / (len(candidates) - 1) + (candidates - start) / (
        end - start or 1.0
    )
    steps = np.arange(intervals)
    places = np.rint(np.interp(2 * steps / intervals, progress, np.arange(len(candidates)))).astype(
        int
    )
    slack = np.minimum(np.maximum.accumulate(places - steps), len(candidates) - 1 - intervals)
    return candidates[slack + steps]


def midpoints(shot: Shot, intervals: Indices) -> Array:
    """A new node in each of the intervals, at a sample time if one is near the middle."""
    edges, times = np.append(shot.node_times, shot.end), shot.data.times
    left, right = edges[intervals], edges[intervals + 1]
    middle = 0.5 * (left + right)
    nearest = times[np.rint(np.interp(middle, times, np.arange(len(times)))).astype(int)]
    chosen = np.where(np.abs(nearest - middle) < 0.4 * (right - left), nearest, middle)
    return chosen[(chosen > left) & (chosen < right)]


def overgrown(piece: Piece, sizes: Array) -> Indices:
    """The intervals across which a perturbation grows too much. Needs the transfer matrices."""
    growth = np.abs(piece.ends[:, :, 1 : 1 + len(sizes)]) * (sizes / sizes[:, None])
    return (growth.max(axis=(1, 2)) > MAX_GROWTH).nonzero()[0]


def measured_states(setup: Setup, data: Data, times: Array) -> Array:
    """The data, interpolated to `times`, for the states that are measured directly; else NaN."""
    states, observed = np.full((len(times), len(setup.model.states)), np.nan), setup.model._observed
    if observed is None:
        return states
    if data.is_table:
        table, place = (
            data.measured.reshape(-1, data.outputs),
            np.interp(times, data.times, np.arange(len(data.times))),
        )
        below = place.astype(int)
        above, share = np.minimum(below + 1, len(table) - 1), (place - below)[:, None]
        states[:, observed] = (1 - share) * table[below] + share * table[above]
        return states
    order = data.output.argsort(kind="stable")
    for own in np.split(order, np.flatnonzero(np.diff(data.output[order])) + 1):
        states[:, observed[data.output[own[0]]]] = np.interp(times, data.t[own], data.measured[own])
    return states


def guessed_states(setup: Setup, experiment: Experiment, data: Data, times: Array) -> Array:
    """The data where there are any, else the user's guess, else NaN."""
    states, guess = measured_states(setup, data, times), experiment.guess
    if callable(guess):
        guess = _checks.real_array([guess(t) for t in times], "guess(t)", allow_nan=True)
        if guess.size != states.size:
            raise ValueError(f"guess(t) must return {states.shape[1]} values, one for each state")
        guess = guess.reshape(states.shape)
    return states if guess is None else np.where(np.isnan(states), guess, states)


def initial_state(setup: Setup, experiment: Experiment, data: Data, p: Array) -> Array:
    """A start for x0 at which the model can be evaluated. Raises if there is none.

    States of which nothing is known start at zero, unless the model fails there or would stay
    there; then they take the size of the others.
    """
    model, t0 = setup.model, experiment.t0
    x0 = declared_state(setup, experiment, p)
    free = np.isnan(x0)
    if not free.any():
        model._check_at(t0, x0, p)
        return x0
    x0[free] = guessed_states(setup, experiment, data, np.array([t0]))[0, free]
    if experiment.x0_prior is not None:
        x0 = np.where(np.isnan(x0), experiment.x0_prior[0], x0)
    unknown = np.isnan(x0)
    lower, upper = np.where(free, setup.state_bounds, [[-np.inf], [np.inf]])
    typical = float(np.abs(data.measured).mean()) or 1.0
    failure: Exception | None = None
    usable = None
    for attempt, fill in enumerate((0.0, typical, 0.5, typical)):
        trial = np.where(unknown, fill, x0)
        if attempt == 3:  # noise may have taken a small measurement out of the domain
            trial = np.where(free, np.maximum(np.abs(trial), 1e-3 * typical), trial)
        trial = np.minimum(np.maximum(trial, lower), upper)
        try:
            rates = model._check_at(t0, trial, p)
        except (ArithmeticError, ValueError) as error:
            failure = failure or error
            continue
        usable = trial
        if attempt or rates[unknown].all() or experiment.doses:
            break
    if usable is None:
        assert failure is not None
        raise failure
    return usable


def start_values(setup: Setup, shot: Shot, inputs: Inputs, accuracy: Accuracy) -> Array:
    """Nodes from the data and the guess; the rest from a simulation drawn toward the data.

    The simulation takes over each measurement as it passes. Where it fails, it starts again at
    the next node.
    """
    nodes = guessed_states(setup, shot.experiment, shot.data, shot.node_times)
    nodes[0] = inputs.x0
    missing = np.isnan(nodes)
    if not missing.any():
        return nodes
    fallback = np.where(missing, inputs.x0, nodes)
    simulated, data = fallback.copy(), shot.data
    task, seeds = shot.task(inputs, simulated, FOLLOW)
    task = task._replace(
        start=0 * task.start, jumps=task.jumps * (np.arange(task.jumps.shape[1]) == 0)
    )
    if setup.model._observed is not None:
        targets = np.full((len(data.times), data.outputs), np.nan)
        targets[data.time_index, data.output] = data.measured
        task = task._replace(pulled=setup.model._observed.astype(np.int64), targets=targets)
    schedule, first = shot.schedule_for(data.times, NO_TIMES), 0
    while first < len(nodes):
        try:
            shot.integrator.run(schedule, task, 0 * seeds, accuracy, first=first)
            break
        except IntegrationError as error:
            simulated[error.interval] = fallback[error.interval]
            first = error.interval + 1
    return np.where(missing, simulated, nodes)
