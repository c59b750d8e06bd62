"""What tells one problem from another, in a form that can be stored.

Numbers and names are held as digests, and functions as their fingerprints. Options that were not
given leave no trace, so that a release may add some without disowning old files.
"""

import dataclasses
import hashlib
from collections.abc import Callable, Collection, Mapping, Sequence
from typing import Any

import numpy as np

from msll_large.problem._experiment import Experiment
from msll_large.problem._fingerprint import (
    IN_DATA,
    IN_OPTIONS,
    IN_STEADY_STATES,
    MODEL,
    Fingerprint,
    fingerprint,
    same_values,
    values_at,
)
from msll_large.problem._setup import Options, Setup

# These options are compared as the setup has read them, whichever way they were spelled.
_READ = ("backend", "bounds", "constraints", "fixed", "log", "local", "priors")
# Parts that the first files of format version 1 lack.
_OPTIONAL = (IN_STEADY_STATES,)


def model_identity(setup: Setup, functions: Fingerprint) -> dict[str, Any]:
    """The model and the data: all that predictions depend on, beside the estimates."""
    names = digest([setup.model.states, setup.model.params])
    identity = {"names": names, "data": data_digest(setup.experiments)}
    parts = [MODEL, IN_DATA, *(part for part in _OPTIONAL if functions[part])]
    return identity | {part: functions[part] for part in parts}


def data_digest(experiments: Sequence[Experiment]) -> str:
    unused = "name", "guess"
    return digest(
        [{k: v for k, v in vars(each).items() if k not in unused} for each in experiments]
    )


def problem_identity(setup: Setup, ignoring: Collection[str] = ()) -> dict[str, Any]:
    """Everything that decides the outcome of a fit, but for the options named in `ignoring`."""
    functions, defaults = fingerprint(setup), Options()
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
    values, nothing = list(functions[IN_OPTIONS]), np.zeros(0)
    for each in setup.experiments:
        if callable(each.guess):
            values += values_at(
                lambda t, x, p, guess=each.guess: guess(t), [(each.t0, nothing, nothing)]
            )
    return (
        model_identity(setup, functions)
        | {"p0": digest(setup.start), "constraints, priors or guess": values}
        | {f"{name}=": digest(value) for name, value in given.items()}
    )


def differences(stored: Mapping[str, Any], present: Mapping[str, Any]) -> list[str]:
    """The names of the parts in which two identities differ."""
    compared = [part for part in {**stored, **present} if part in stored or part not in _OPTIONAL]
    parts = [part for part in compared if not _same(stored.get(part), present.get(part))]
    # The probe points follow from these, and the functions' values from the probe points.
    if {"names", "data", "p0", "bounds="} & set(parts):
        parts = [part for part in parts if not isinstance(present.get(part), list)]
    return parts


def _same(stored: Any, present: Any) -> bool:
    if isinstance(stored, list) and isinstance(present, list):
        return same_values(stored, present)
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
