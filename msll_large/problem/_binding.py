"""An experiment as a model reads it: labelled values in the model's order, functions in its form.

An `Experiment` is made without a model, so it can only remember its labels. They are resolved
here, once, before a fit sees the experiment.
"""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from msll_large._labels import ABSENT, Labels, arranged, positions, require_all
from msll_large._typing import Array, Indices
from msll_large.model._model import Model
from msll_large.model._signature import UserFunction, standard_form, standard_form_of_p
from msll_large.problem._experiment import Experiment
from msll_large.problem._inputs import Constraint, Dose, SteadyState
from msll_large.problem._measurement import output_indices


def bind(model: Model, experiments: Sequence[Experiment]) -> list[Experiment]:
    """The experiments without labels. One that needs no change is returned as it is."""
    # Experiments that share a function must go on sharing it, since they then share its trace.
    of_p = _once_each(functools.partial(standard_form_of_p, params=model.params))
    of_state = _once_each(lambda sigma: standard_form(sigma, "sigma", model.states, model.params))

    bound = []
    for experiment in experiments:
        changes = _in_model_order(model, experiment) if experiment._labels else {}
        if isinstance(experiment.increments, tuple) and (named := _increments(model, experiment)):
            changes["increments"] = named
        if callable(experiment.sigma) and of_state(experiment.sigma) is not experiment.sigma:
            changes["sigma"] = of_state(experiment.sigma)
        if (x0 := _bound_start(model, experiment.x0, of_p)) is not experiment.x0:
            changes["x0"] = x0
        if any(of_p(part) is not part for dose in experiment.doses for part in dose):
            changes["doses"] = [Dose(*map(of_p, dose)) for dose in experiment.doses]
        bound.append(experiment._replace(**changes) if changes else experiment)
    return bound


def bind_constraint(model: Model, constraint: Constraint) -> Constraint:
    states = np.ones((len(constraint.at), len(model.states)))
    fun = standard_form_of_p(constraint.fun, model.params, [states])
    return constraint if fun is constraint.fun else dataclasses.replace(constraint, fun=fun)


def _once_each(convert: Callable[[UserFunction], UserFunction]) -> Callable[[Any], Any]:
    """`convert` for functions, remembering each; other values pass unchanged."""
    converted: dict[int, UserFunction] = {}

    def converter(value: Any) -> Any:
        if not callable(value):
            return value
        if id(value) not in converted:
            converted[id(value)] = convert(value)
        return converted[id(value)]

    return converter


def _increments(model: Model, experiment: Experiment) -> tuple[int, ...] | None:
    """The outputs that are increments, as indices; None if they are that already."""
    labels, count = (experiment._labels or {}).get("z"), experiment._table.shape[1]
    names = model.outputs or (labels.names if labels else [f"y{i}" for i in range(count)])
    indices = output_indices(experiment.increments, names)
    return None if indices == experiment.increments else indices


def _bound_start(model: Model, x0: Any, of_p: Callable[[Any], Any]) -> Any:
    if not isinstance(x0, SteadyState):
        return of_p(x0)
    if callable(x0.start) or isinstance(x0.start, SteadyState):
        start = _bound_start(model, x0.start, of_p)
    else:
        start = model._in_state_order(x0.start, "x0")
    then = {state: of_p(value) for state, value in x0.then.items()}
    if start is x0.start and all(then[state] is x0.then[state] for state in then):
        return x0
    return dataclasses.replace(x0, start=start, then=then)


def _in_model_order(model: Model, experiment: Experiment) -> dict[str, Any]:
    """A plain value for each argument that has labels."""
    labels = experiment._labels or {}
    changes = {name: value for name, value in vars(experiment).items() if name in labels}
    for argument in "x0", "guess":
        order = positions(labels.get(argument), model.states, argument, "a state")
        if order is not None:
            changes[argument] = arranged(changes[argument], order)
    if labels.keys() & {"x0_prior[0]", "x0_prior[1]"}:
        prior = list(experiment.x0_prior or ())
        for index, part in enumerate(prior):
            order = positions(labels.get(f"x0_prior[{index}]"), model.states, "x0_prior", "a state")
            if order is not None:
                require_all(order, model.states, "x0_prior")
                prior[index] = arranged(part, order)
        changes["x0_prior"] = tuple(prior)
    return changes | _measurements(model, experiment, labels.get("z"), labels.get("sigma"))


def _measurements(
    model: Model, experiment: Experiment, z_labels: Labels | None, sigma_labels: Labels | None
) -> dict[str, Any]:
    """z, and with it sigma and censored, in the order of the model's outputs."""
    outputs, z, sigma = model.outputs, experiment.z, experiment.sigma
    if outputs is None:
        if z_labels and not z_labels.is_ordered and len(z_labels.names) > 1:
            raise ValueError("z is a dict, so name the outputs with Model(outputs=...)")
        outputs = z_labels.names if z_labels else ()
    order = positions(z_labels, outputs, "z", "an output")
    if order is not None and np.array_equal(order, np.arange(experiment._table.shape[1])):
        order = None
    if order is not None:
        z = arranged(experiment._table, order)
        if isinstance(experiment.noise.covariance, np.ndarray):
            raise ValueError(
                "the columns of z are not in the order of the model's outputs, so the order of "
                "the noise's covariance is unclear; put both in the model's order"
            )
    changes = {"z": z}
    if order is not None and experiment.censored is not None:
        changes["censored"] = arranged(experiment.censored.reshape(len(z), -1), order, fill=0.0)
    if not isinstance(sigma, np.ndarray):
        return changes

    if sigma_labels is not None:
        # Labels that are not the model's may still be those of z, which then goes by position.
        names = outputs
        if order is None and z_labels and set(sigma_labels.names) <= set(z_labels.names):
            names = z_labels.names
        own_order = positions(sigma_labels, names, "sigma", "an output")
        if own_order is None and sigma_labels.names == tuple(names):
            return changes | {"sigma": sigma}
        if own_order is not None:
            is_measured = np.isfinite(z.reshape(len(z), -1)).sum(axis=0) > 0
            if len(is_measured) == len(names):
                require_all(np.where(is_measured, own_order, 0), names, "sigma")
            return changes | {"sigma": arranged(sigma, own_order, fill=1.0)}
    return changes | {"sigma": sigma if order is None else _following_z(experiment, sigma, order)}


def _following_z(experiment: Experiment, sigma: Array, order: Indices) -> Array:
    """A sigma without the outputs' names, when the columns of z move to the model's order."""
    table = experiment._table
    if sigma.size == 1:
        return sigma
    if sigma.shape in (table.shape, experiment.z.shape):
        return arranged(sigma.reshape(table.shape), order, fill=1.0)
    present = order[order != ABSENT]
    if sigma.shape != table.shape[1:] or (sigma[present] != sigma[np.sort(present)]).any():
        raise ValueError(
            "the columns of z are not in the order of the model's outputs, so it is unclear which "
            "order sigma follows; give it as a dict, {output: value}"
        )
    return arranged(sigma, order, fill=1.0)
