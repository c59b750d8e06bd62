"""A problem's functions, known by their values at a few probe points.

A function may read a global, and so change after a fit, or be another on another process. Values
are compared up to rounding: a model is the same after its file is reformatted or moved to another
machine, and not after a constant in it changes.

Stored files hold these values, so the points and the parts of format version 1 must never change.
"""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np

from msll_large._interrupts import reraise_interrupt
from msll_large._typing import Array
from msll_large.model._function import guarded
from msll_large.problem._experiment import Experiment
from msll_large.problem._inputs import SteadyState
from msll_large.problem._setup import Setup

STORED_PROBES = 6
#: Enough to catch most changes that act only for a while.
THOROUGH_PROBES = 64
MODEL, IN_DATA, IN_STEADY_STATES, IN_OPTIONS = (
    "model",
    "functions in the data",
    "functions in nested steady states",
    "constraints or priors",
)
_ROUNDING = 1e-10
_GOLDEN = (5**0.5 - 1) / 2

Probe = tuple[float, Array, Array]
Fingerprint = dict[str, list[Array]]


def fingerprint(setup: Setup, count: int = STORED_PROBES) -> Fingerprint:
    model, probes = setup.model, _probes(setup, count)
    parts: Fingerprint = {IN_DATA: [], IN_STEADY_STATES: [], IN_OPTIONS: []}
    parts[MODEL] = values_at(model.rhs, probes) + values_at(model._observation(), probes)
    for event in model._events:
        parts[MODEL] += values_at(event.when, probes) + values_at(event.then, probes)
        parts[MODEL].append(np.array([float(event.direction)]))
    if model.mass is not None:
        parts[MODEL] += [model.mass @ x for _, x, _ in probes]
    for e, experiment in enumerate(setup.experiments):
        t, x, _ = probes[e % count]
        if callable(experiment.sigma):
            parts[IN_DATA] += values_at(experiment.sigma, [(t, x, p) for _, _, p in probes[:2]])
        for part, functions in zip(
            (IN_DATA, IN_STEADY_STATES), _functions_of_p(experiment), strict=True
        ):
            for function in functions:
                parts[part] += values_at(lambda t, x, p, f=function: f(p), probes[:2])
    if callable(setup.priors):
        parts[IN_OPTIONS] += values_at(lambda t, x, p: setup.priors(p), probes)
    for constraint in setup.constraints:
        rows = 1 + 0.1 * np.arange(len(constraint.at))[:, None]
        parts[IN_OPTIONS] += values_at(
            lambda t, x, p, c=constraint, r=rows: c.fun(r * x, p), probes[:2]
        )
    return parts


def changed_parts(setup: Setup, earlier: Fingerprint, count: int = STORED_PROBES) -> list[str]:
    present = fingerprint(setup, count)
    return [part for part, values in earlier.items() if not same_values(values, present[part])]


def same_values(earlier: Sequence[Array], present: Sequence[Array]) -> bool:
    return len(earlier) == len(present) and all(map(_same, earlier, present))


def _same(earlier: Array, present: Array) -> bool:
    size = np.abs(present[np.isfinite(present)]).max(initial=0.0)
    return np.shape(earlier) == present.shape and np.allclose(
        earlier, present, _ROUNDING, 1e-3 * _ROUNDING * size, equal_nan=True
    )


def values_at(function: Callable[..., Any], probes: Sequence[Probe]) -> list[Array]:
    values, call = [], guarded(function, "a function")
    with np.errstate(all="ignore"):
        for probe in probes:
            try:
                values.append(call(*probe))
            except Exception as error:  # outside its domain, which is as telling as a value
                reraise_interrupt(error)
                values.append(np.zeros(0))
    return values


def _functions_of_p(experiment: Experiment) -> tuple[list[Any], list[Any]]:
    """Those of x0 and of the doses; and those of steady states that come before x0's."""
    x0, nested = experiment.x0, list[Any]()
    found = [x0.start, *x0.then.values()] if isinstance(x0, SteadyState) else [x0]
    inner = found[0]
    while isinstance(inner, SteadyState):
        then: Mapping[str, Any] = inner.then
        nested += [inner.start, *then.values()]
        inner = inner.start
    found += [part for dose in experiment.doses for part in dose]
    return list(filter(callable, found)), list(filter(callable, nested))


def _probes(setup: Setup, count: int) -> list[Probe]:
    """Points across the record, near the start values but without their zeros and symmetries."""
    first, size = setup.experiments[0], len(setup.model.states)
    begin = min(each.t0 for each in setup.experiments)
    end = max(each.t.max() for each in setup.experiments)
    known = first.x0 if isinstance(first.x0, np.ndarray) else np.zeros(size)
    state = np.where(np.isnan(known) | (known == 0), 0.5, known)
    start = np.where(setup.start[0] == 0, 0.1, setup.start[0])
    shares = (_GOLDEN * np.arange(1, 1 + count * (size + len(start)))).reshape(count, -1) % 1
    times = begin + (end - begin) * (np.arange(count) + _GOLDEN) / count
    parameters = np.minimum(
        np.maximum(start * (0.9 + 0.2 * shares[:, size:]), setup.bounds[0]), setup.bounds[1]
    )
    return list(zip(times.tolist(), state * (0.5 + shares[:, :size]), parameters, strict=True))
