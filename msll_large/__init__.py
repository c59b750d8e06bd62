"""Estimate the parameters of an ODE from noisy data, by multiple shooting with Local Linearization.

Names are imported on first use, so that the command line starts at once.
"""

import importlib
from typing import TYPE_CHECKING, Any

from msll_large._version import __version__

if TYPE_CHECKING:
    from msll_large import expm, linalg, plot
    from msll_large._fit import fit
    from msll_large._likelihood import likelihood
    from msll_large.inference import bootstrap, fit_mixed, multistart, profile
    from msll_large.integrate._lyapunov import lyapunov
    from msll_large.integrate._simulate import Trajectory, simulate
    from msll_large.io._results import load
    from msll_large.io._tables import TableError, TableWarning
    from msll_large.io.petab import read_petab
    from msll_large.model._event import Event
    from msll_large.model._model import Model, ModelError
    from msll_large.problem._experiment import Experiment
    from msll_large.problem._inputs import Constraint, Dose, Noise, Signal, SteadyState
    from msll_large.results._diagnosis import FitWarning
    from msll_large.results._result import FitResult

_HOMES = {
    "model._event": ("Event",),
    "model._model": ("Model", "ModelError"),
    "integrate._simulate": ("Trajectory", "simulate"),
    "integrate._lyapunov": ("lyapunov",),
    "results._diagnosis": ("FitWarning",),
    "problem._experiment": ("Experiment",),
    "_fit": ("fit",),
    "_likelihood": ("likelihood",),
    "problem._inputs": ("Constraint", "Dose", "Noise", "Signal", "SteadyState"),
    "results._result": ("FitResult",),
    "inference": ("bootstrap", "fit_mixed", "multistart", "profile"),
    "io._results": ("load",),
    "io.petab": ("read_petab",),
    "io._tables": ("TableError", "TableWarning"),
}
_SUBMODULES = ("expm", "linalg", "plot")

__all__ = [
    "Constraint",
    "Dose",
    "Event",
    "Experiment",
    "FitResult",
    "FitWarning",
    "Model",
    "ModelError",
    "Noise",
    "Signal",
    "SteadyState",
    "TableError",
    "TableWarning",
    "Trajectory",
    "__version__",
    "bootstrap",
    "expm",
    "fit",
    "fit_mixed",
    "likelihood",
    "linalg",
    "load",
    "lyapunov",
    "multistart",
    "plot",
    "profile",
    "read_petab",
    "simulate",
]


def __getattr__(name: str) -> Any:
    if name in _SUBMODULES:
        return importlib.import_module(f"{__name__}.{name}")
    for home, names in _HOMES.items():
        if name in names:
            globals()[name] = getattr(importlib.import_module(f"{__name__}.{home}"), name)
            return globals()[name]
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return __all__
