"""What the data and the user's guess say of the states, before anything is integrated."""

import numpy as np

from msll_large import _checks
from msll_large._typing import Array
from msll_large.problem._data import Data
from msll_large.problem._experiment import Experiment
from msll_large.problem._setup import Setup
from msll_large.shooting._origin import declared_state

_SMALL_STATE = 1e-3  # of the typical one


def guessed_states(setup: Setup, experiment: Experiment, data: Data, times: Array) -> Array:
    """At each of the times: the data where there are any, else the user's guess, else NaN."""
    states, guess = _measured_states(setup, data, times), experiment.guess
    if callable(guess):
        guess = _checks.real_array([guess(t) for t in times], "guess(t)", allow_nan=True)
        if guess.size != states.size:
            raise ValueError(f"guess(t) must return {states.shape[1]} values, one for each state")
        guess = guess.reshape(states.shape)
    return states if guess is None else np.where(np.isnan(states), guess, states)


def _measured_states(setup: Setup, data: Data, times: Array) -> Array:
    """The data, interpolated, for the states that are measured directly; else NaN."""
    states = np.full((len(times), len(setup.model.states)), np.nan)
    observed = setup.model._observed
    if observed is None:
        return states
    if data.is_table:
        table = data.levels.reshape(-1, data.outputs)
        place = np.interp(times, data.times, np.arange(len(data.times)))
        below = place.astype(int)
        above, share = np.minimum(below + 1, len(table) - 1), (place - below)[:, None]
        states[:, observed] = (1 - share) * table[below] + share * table[above]
        return states
    order = data.output.argsort(kind="stable")
    for own in np.split(order, np.flatnonzero(np.diff(data.output[order])) + 1):
        states[:, observed[data.output[own[0]]]] = np.interp(times, data.t[own], data.levels[own])
    return states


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
    if (is_open := np.isnan(x0) & model._is_algebraic).any():
        x0[is_open] = model._with_algebraic_guesses(t0, x0, p)[is_open]
    unknown = np.isnan(x0)
    lower, upper = np.where(free, setup.state_bounds, [[-np.inf], [np.inf]])
    typical = float(np.abs(data.measured).mean()) or 1.0
    failures: list[Exception] = []
    usable = None
    for fill, positive in (0.0, False), (typical, False), (0.5, False), (typical, True):
        trial = np.where(unknown, fill, x0)
        if positive:  # noise may have taken a small measurement out of the domain
            trial = np.where(free, np.maximum(np.abs(trial), _SMALL_STATE * typical), trial)
        trial = np.minimum(np.maximum(trial, lower), upper)
        try:
            rates = model._check_at(t0, trial, p)
        except (ArithmeticError, ValueError) as error:
            failures.append(error)
            continue
        usable = trial
        if fill or rates[unknown].all() or experiment.doses:
            break
    if usable is None:
        raise failures[0]
    return usable
