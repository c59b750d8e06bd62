"""What tells one problem from another, in a form that can be stored.

Numbers and names are held as digests. Functions are known by their values at a few probe
points, compared up to rounding: a model is the same after its file is reformatted or moved to
another machine, and not after a constant in its closure changes. Options that were not given
leave no trace, so that a release may add some without disowning old files.
"""

import dataclasses
import hashlib
from collections.abc import Callable, Collection, Mapping
from typing import Any

import numpy as np

from msll_large._typing import Array
from msll_large.model._function import guarded
from msll_large.problem._experiment import Experiment
from msll_large.problem._inputs import SteadyState
from msll_large.problem._setup import Options, Setup

_PROBES = 6
_ROUNDING = 1e-10
_GOLDEN = (5**0.5 - 1) / 2
# These options are compared as the setup has read them, whichever way they were spelled.
_READ = ("backend", "bounds", "constraints", "fixed", "log", "local", "priors")

Probe = tuple[float, Array, Array]


def model_identity(setup: Setup) -> dict[str, Any]:
    """The model and the data: all that predictions depend on, beside the estimates."""
    model, probes = setup.model, _probes(setup)
    described, values = [], []
    for e, experiment in enumerate(setup.experiments):
        unused = ("name", "guess")
        described.append({k: v for k, v in vars(experiment).items() if k not in unused})
        t, x, _ = probes[e % _PROBES]
        if callable(experiment.sigma):
            values += _values(experiment.sigma, [(t, x, p) for _, _, p in probes[:2]])
        for function in _functions_of_p(experiment):
            values += _values(lambda t, x, p, f=function: f(p), probes[:2])
    return {
        "names": digest([model.states, model.params]),
        "data": digest(described),
        "model": _values(model.rhs, probes) + _values(model._observation(), probes),
        "functions in the data": values,
    }


def problem_identity(setup: Setup, ignoring: Collection[str] = ()) -> dict[str, Any]:
    """Everything that decides the outcome of a fit, but for the options named in `ignoring`."""
    probes, defaults = _probes(setup), Options()
    given = {
        name: value
        for name, value in vars(setup.options).items()
        if name not in (*_READ, "threads", *ignoring)
        and digest(value) != digest(getattr(defaults, name))
    }
    backend = getattr(setup.backend, "name", type(setup.backend).__name__)
    given |= {
        "backend": setup.backend if isinstance(setup.backend, str) else str(backend),
        "bounds": [setup.bounds, setup.state_bounds],
        "guess": [experiment.guess for experiment in setup.experiments],
    } | {name: getattr(setup, name) for name in _READ[2:]}
    values = []
    if callable(setup.priors):
        values += _values(lambda t, x, p: setup.priors(p), probes)
    for constraint in setup.constraints:
        rows = 1 + 0.1 * np.arange(len(constraint.at))[:, None]
        values += _values(lambda t, x, p, c=constraint, r=rows: c.fun(r * x, p), probes[:2])
    for experiment in setup.experiments:
        if callable(experiment.guess):
            values += _values(lambda t, x, p, e=experiment: e.guess(e.t0), probes[:1])
    return (
        model_identity(setup)
        | {"p0": digest(setup.start), "constraints, priors or guess": values}
        | {f"{name}=": digest(value) for name, value in given.items()}
    )


def differences(stored: Mapping[str, Any], present: Mapping[str, Any]) -> list[str]:
    """The names of the parts in which two identities differ."""
    parts = [
        part for part in {**stored, **present} if not _same(stored.get(part), present.get(part))
    ]
    # The probe points follow from these, and the functions' values from the probe points.
    if {"names", "data", "p0", "bounds="} & set(parts):
        parts = [part for part in parts if not isinstance(present.get(part), list)]
    return parts


def _same(stored: Any, present: Any) -> bool:
    if isinstance(stored, list) and isinstance(present, list):
        return len(stored) == len(present) and all(map(_same, stored, present))
    if isinstance(stored, np.ndarray) and isinstance(present, np.ndarray):
        size = np.abs(present[np.isfinite(present)]).max(initial=0.0)
        return stored.shape == present.shape and np.allclose(
            stored, present, _ROUNDING, 1e-3 * _ROUNDING * size, equal_nan=True
        )
    return type(stored) is type(present) and bool(stored == present)


def digest(value: Any) -> str:
    """Equal for equal numbers and text, in whatever containers. All functions count as equal."""
    hasher = hashlib.sha256()
    _feed(hasher.update, value)
    return hasher.hexdigest()[:32]


def _feed(update: Callable[[bytes], None], value: Any) -> None:
    if dataclasses.is_dataclass(value):
        value = vars(value)
    if value is None or isinstance(value, str) or callable(value):
        update(b"function;" if callable(value) else f"{value and str(value)!a};".encode())
    elif isinstance(value, Mapping):
        update(b"{")
        for key in sorted(value):
            if value[key] is not None:
                _feed(update, key)
                _feed(update, value[key])
        update(b"}")
    elif isinstance(value, list | tuple) and not all(isinstance(v, int | float) for v in value):
        update(b"[")
        for item in value:
            _feed(update, item)
        update(b"]")
    else:
        array = np.asarray(value, "<f8")
        update(f"{array.shape};".encode())
        update(np.where(np.isnan(array), np.nan, array + 0.0).astype("<f8").tobytes())


def _functions_of_p(experiment: Experiment) -> list[Callable[[Array], Any]]:
    x0 = experiment.x0
    found = [x0.start, *x0.then.values()] if isinstance(x0, SteadyState) else [x0]
    return [each for each in found + [dose.amount for dose in experiment.doses] if callable(each)]


def _probes(setup: Setup) -> list[Probe]:
    """Points across the record, near the start values but without their zeros and symmetries."""
    first, size = setup.experiments[0], len(setup.model.states)
    begin = min(each.t0 for each in setup.experiments)
    end = max(each.t.max() for each in setup.experiments)
    known = first.x0 if isinstance(first.x0, np.ndarray) else np.zeros(size)
    state = np.where(np.isnan(known) | (known == 0), 0.5, known)
    start = np.where(setup.start[0] == 0, 0.1, setup.start[0])
    probes = []
    for k in range(_PROBES):
        count = size + len(start)
        shares = (_GOLDEN * np.arange(1 + k * count, 1 + (k + 1) * count)) % 1
        p = np.clip(start * (0.9 + 0.2 * shares[size:]), *setup.bounds)
        time = begin + (end - begin) * (k + _GOLDEN) / _PROBES
        probes.append((float(time), state * (0.5 + shares[:size]), p))
    return probes


def _values(function: Callable[..., Any], probes: list[Probe]) -> list[Array]:
    values = []
    with np.errstate(all="ignore"):
        for probe in probes:
            try:
                values.append(guarded(function, "a function")(*probe))
            except Exception:  # outside its domain, which is as telling as a value
                values.append(np.zeros(0))
    return values
