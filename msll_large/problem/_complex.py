"""Whether a problem is complex, and its experiments and constraints in the model's real form."""

import dataclasses
import functools
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np
import scipy.linalg

from msll_large._interrupts import reraise_interrupt
from msll_large._typing import Array
from msll_large.model._complex import Complexity, RealForm, in_parts, of_parts, split, split_known
from msll_large.model._model import Model
from msll_large.problem._experiment import Experiment
from msll_large.problem._inputs import Constraint, Dose, SteadyState


class SplitExperiment(Experiment):
    """Its z holds the parts of complex data. The two parts of an output share their sigma."""


def complexity_of(model: Model, experiments: Sequence[Experiment], p: Array) -> Complexity | None:
    """None if all is real. `p` has the starting parameters of each experiment.

    The states are complex if some value of theirs is. Complex data make them so too, unless the
    model has real rates and complex outputs at a real state, as with a spectrum of a real field.
    """
    has_states = any(
        np.iscomplexobj(value)
        for experiment, own in zip(experiments, p, strict=True)
        for value in _state_values(experiment, own)
    )
    has_outputs = any(np.iscomplexobj(each.z) for each in experiments)
    if has_outputs and not has_states:
        point = experiments[0].t0, np.linspace(0.5, 1.0, len(model.states)), p[0]
        has_rates = np.iscomplexobj(_trial(model.rhs, *point))
        has_states = has_rates or not np.iscomplexobj(_trial(model._observation(), *point))
    has_matrix = model._matrix is not None and np.iscomplexobj(model._matrix.data)
    if not (has_states or has_outputs or has_matrix):
        return None
    return Complexity(has_states, has_outputs, all(each.z.ndim == 1 for each in experiments))


def _state_values(experiment: Experiment, p: Array) -> Iterator[Any]:
    x0, values = experiment.x0, [dose.amount for dose in experiment.doses]
    while isinstance(x0, SteadyState):
        values += x0.then.values()
        x0 = x0.start
    for value in {id(each): each for each in (x0, *values)}.values():
        yield _trial(value, p) if callable(value) else value
    guess = experiment.guess
    yield _trial(guess, experiment.t0) if callable(guess) else guess
    yield experiment.x0_prior and experiment.x0_prior[0]


def _trial(function: Callable[..., Any], *arguments: Any) -> Any:
    """Its values; or None if it fails, which is for the fit's own first call to explain."""
    try:
        with np.errstate(all="ignore"):
            return np.asarray(function(*(np.copy(a) if np.ndim(a) else a for a in arguments)))
    except Exception as error:
        reraise_interrupt(error)
        return None


def in_real_numbers(model: RealForm, experiments: Sequence[Experiment]) -> list[Experiment]:
    splitter = _Splitter(model)
    return [splitter.experiment(each) for each in experiments]


def real_constraint(model: RealForm, constraint: Constraint) -> Constraint:
    """An equality holds for both parts of a complex value."""
    fun, size, is_equality = constraint.fun, len(model.original.states), constraint.kind == "eq"

    def of_real_states(x: Array, p: Array) -> Any:
        values = np.ravel(fun(x[:, :size] + 1j * x[:, size:], p))
        return split(values) if is_equality and np.iscomplexobj(values) else values

    return dataclasses.replace(constraint, fun=of_real_states)


def _part_of(function: Callable[[Array], Any], index: int) -> Callable[[Array], Any]:
    return lambda p: split(function(p))[index]


def _for_both_parts(sigma: Callable[..., Any]) -> Callable[..., Any]:
    def of_both(t: float, x: Array, p: Array) -> Any:
        values = np.ravel(sigma(t, x, p))
        return values if len(values) == 1 else np.concatenate([values, values])

    return of_both


class _Splitter:
    def __init__(self, model: RealForm) -> None:
        self._model, self._size = model, len(model.original.states)
        self._wrapped: dict[Any, Any] = {}

    def _wrap(self, wrapper: Callable[..., Any], function: Any, *more: Any) -> Any:
        """Experiments that share a function go on sharing it, and so its trace."""
        key = wrapper, id(function), *more
        if key not in self._wrapped:
            self._wrapped[key] = wrapper(function, *more)
        return self._wrapped[key]

    def experiment(self, experiment: Experiment) -> Experiment:
        complexity, changes = self._model.complexity, {"sigma": experiment.sigma}
        if complexity.states:
            changes |= self._states(experiment)
        if not complexity.outputs:
            return experiment._replace(**changes)
        changes |= self._outputs(experiment, changes["sigma"])
        return SplitExperiment(**vars(experiment) | changes)

    def _states(self, experiment: Experiment) -> dict[str, Any]:
        changes = {
            "x0": self._state(experiment.x0, "x0"),
            "guess": self._state(experiment.guess, "guess"),
            "doses": [part for dose in experiment.doses for part in self._dose(dose)],
        }
        if experiment.x0_prior is not None:
            mean, deviation = (self._sized(each, "x0_prior") for each in experiment.x0_prior)
            changes["x0_prior"] = split(mean), np.tile(deviation, 2)
        if callable(experiment.sigma):
            changes["sigma"] = self._wrap(of_parts, experiment.sigma, self._size)
        return changes

    def _sized(self, values: Any, name: str) -> Array:
        shapes = [(self._size,), ()] if name == "x0_prior" else [(self._size,)]
        if np.shape(values) not in shapes:
            raise ValueError(
                f"{name} must hold {self._size} values, one for each state, but has shape "
                f"{np.shape(values)}"
            )
        return np.broadcast_to(values, self._size)

    def _state(self, state: Any, name: str) -> Any:
        if isinstance(state, SteadyState):
            then = {
                self._model.states[index]: part
                for key, value in state.then.items()
                for index, part in self._parts(key, value, "then")
            }
            return dataclasses.replace(state, start=self._state(state.start, name), then=then)
        if callable(state):
            return self._wrap(in_parts, state)
        return None if state is None else split_known(self._sized(np.atleast_1d(state), name))

    def _dose(self, dose: Dose) -> list[Dose]:
        parts = self._parts(dose.state, dose.amount, "doses")
        return [dose._replace(state=index, amount=part) for index, part in parts]

    def _parts(self, state: Any, amount: Any, argument: str) -> list[tuple[int, Any]]:
        index = self._model.original._state_index(state, argument)
        if callable(amount):
            parts = list(map(functools.partial(self._wrap, _part_of, amount), (0, 1)))
        else:
            parts = [amount, 0.0] if isinstance(amount, str) else split(amount + 0j).tolist()
        return [(index, parts[0]), (self._size + index, parts[1])]

    def _outputs(self, experiment: Experiment, sigma: Any) -> dict[str, Any]:
        table, noise, names = experiment._table, experiment.noise, self._model.original.outputs
        outputs = table.shape[1]
        if names is not None and len(names) != outputs:
            raise ValueError(
                f"z has {outputs} columns, but the model has {len(names)} outputs. Say what is "
                "measured with Model(observe=...)."
            )
        if callable(sigma):
            sigma = self._wrap(_for_both_parts, sigma)
        elif isinstance(sigma, np.ndarray) and sigma.size > 1:
            sigma = np.tile(sigma.reshape(table.shape) if sigma.size == table.size else sigma, 2)
        if isinstance(covariance := noise.covariance, np.ndarray):
            both = scipy.linalg.block_diag(covariance, covariance)
            noise = dataclasses.replace(noise, covariance=both)
        if isinstance(increments := experiment.increments, tuple):
            increments += tuple(outputs + index for index in increments)
        return {"z": split_known(table), "sigma": sigma, "noise": noise, "increments": increments}
