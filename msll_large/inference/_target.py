"""The quantity that a profile holds, and the problem that is left when it is held."""

import math
import re
from dataclasses import dataclass
from typing import Any

import numpy as np

from msll_large import _checks
from msll_large._typing import Array
from msll_large.problem._setup import Setup, free_states
from msll_large.results._result import FitResult

_LABEL = re.compile(r"(?P<name>.+?)(?P<state>\(t0\))?(?:\[(?P<experiment>\d+)\])?", re.DOTALL)
_NO_PRIOR = (0.0, math.inf)


@dataclass
class Target:
    name: str
    is_state: bool
    index: int  # among the model's parameters or states
    experiment: int | None  # None for a shared parameter
    estimate: float
    stderr: float
    start: float  # in the fit's p0; zero for a state
    bounds: tuple[float, float]
    is_log: bool
    prior: tuple[float, float]

    def log_prior(self, value: float) -> float:
        """Its own normal prior, which a fit leaves out once the quantity is held."""
        return -0.5 * ((value - self.prior[0]) / self.prior[1]) ** 2

    def hold(self, setup: Setup, parameters: Array, value: float) -> Setup:
        """`setup` from these parameters (a row for each experiment) with the target at `value`."""
        searched = ~(setup.given | setup.fixed)
        start = np.where(searched, np.clip(parameters, *setup.bounds), setup.start)
        if self.experiment is None:
            start[:, self.index] = value
            fixed = [setup.model.params[j] for j in [*np.flatnonzero(setup.fixed), self.index]]
            return setup.at(start).changed(fixed=fixed)
        data, experiment = list(setup.experiments), setup.experiments[self.experiment]
        changes: dict[str, Any]
        if self.is_state:
            size = len(setup.model.states)
            x0 = np.full(size, np.nan) if experiment.x0 is None else experiment.x0.copy()
            x0[self.index] = value
            changes = {"x0": x0, "x0_prior": experiment.x0_prior if np.isnan(x0).any() else None}
        else:
            changes = {
                "conditions": experiment.conditions | {setup.model.params[self.index]: value}
            }
        data[self.experiment] = experiment._replace(**changes)
        return setup.at(start).changed(data=data[0] if setup.single else data)

    def parameters_of(self, result: FitResult, value: float) -> Array:
        """`result.p`, but with a local target's own value in the place of the mean."""
        p = result.p.copy()
        if not self.is_state:
            p[self.index] = value
        return p


def find_target(result: FitResult, setup: Setup, name: Any) -> Target:
    """The parameter or initial state that summaries call `name`."""
    model, count = setup.model, len(setup.experiments)
    if isinstance(name, str) and name in model.params:
        return _parameter(result, setup, name, model.params.index(name), None)
    label = _LABEL.fullmatch(name) if isinstance(name, str) else None
    if label is None or label["name"] not in (model.states if label["state"] else model.params):
        kind = 'an initial state such as "x(t0)", nor a parameter'
        raise _checks.unknown_name(name, "name", kind, model.params)
    e = int(label["experiment"] or 0)
    if e >= count or (label["experiment"] is None and count > 1):
        raise ValueError(f"{name!r} must end in an experiment's index, from [0] to [{count - 1}]")
    if not label["state"]:
        return _parameter(result, setup, name, model.params.index(label["name"]), e)

    i, experiment, size = model.states.index(label["name"]), setup.experiments[e], len(model.states)
    if not free_states(experiment, setup.model)[i]:
        raise ValueError(f"{name} was not estimated, so it has no profile")
    mean, deviation = (np.broadcast_to(part, size)[i] for part in experiment.x0_prior or _NO_PRIOR)
    estimate, stderr = (float(result._per_experiment(field)[e][i]) for field in ("x0", "x0_stderr"))
    bounds = tuple(setup.state_bounds[:, i])
    return Target(name, True, i, e, estimate, stderr, 0.0, bounds, False, (mean, deviation))


def _parameter(result: FitResult, setup: Setup, name: str, j: int, e: int | None) -> Target:
    own = setup.model.params[j]
    if setup.fixed[j] or (setup.given[:, j].all() if e is None else setup.given[e, j]):
        raise ValueError(f"{name} was not estimated, so it has no profile")
    if own in result.local and e is None:
        raise ValueError(f"{name} is local: name one experiment's value, such as '{name}[0]'")
    if own not in result.local and e is not None:
        raise ValueError(f"{own} is not local, so its name takes no index")
    estimate, stderr = result.p[j], result.stderr[j]
    if e is not None:
        estimate, stderr = result.local[own][e], result.local_stderr[own][e]
    prior = _NO_PRIOR
    if isinstance(setup.priors, tuple):
        prior = next(((m, s) for k, m, s in zip(*setup.priors, strict=True) if k == j), prior)
    bounds, is_log = tuple(setup.bounds[:, j]), bool(setup.log[j])
    start = float(result.history[0]["p"][j])
    return Target(name, False, j, e, float(estimate), float(stderr), start, bounds, is_log, prior)
