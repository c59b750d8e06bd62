"""`likelihood`: a value and a gradient, for other people's samplers and optimisers."""

import threading
from collections.abc import Sequence
from typing import Any

import numpy as np

from msll_large import _checks
from msll_large._typing import Array
from msll_large.fitting._evaluator import Evaluator
from msll_large.model._model import Model
from msll_large.problem._experiment import Experiment
from msll_large.problem._setup import Options, Setup
from msll_large.problem._unknowns import Unknowns
from msll_large.results._result import FitResult

_DEFAULT_RTOL = 1e-8
_OPTIONS = "p0", "fixed", "local", "rtol", "atol", "backend", "scheme", "threads"
_OF_THE_SEARCH = "bounds", "log", "intervals", "solver", "tol", "max_iter", "damping"


def likelihood(
    model: Model, data: Experiment | Sequence[Experiment], **options: Any
) -> "LikelihoodFunction":
    """The log-likelihood of the data as a function of the unknowns, with its gradient.

    The options are `fit`'s `fixed`, `local`, `rtol` (here 1e-8), `atol`, `backend`, `scheme` and
    `threads`; and `p0`, for values that a call leaves out. Those that only steer a search, such as
    `bounds`, have no effect. Add any prior yourself.
    """
    return LikelihoodFunction(model, data, options)


class LikelihoodFunction:
    """What `likelihood` returns. Each experiment is integrated in one piece.

    Where a method takes `p`, that is an array ordered like `estimated`, a dict of those names, or a
    result. Whatever the noise leaves to be estimated, such as a sigma that was not given, is taken
    at its likeliest value for that p. The model is traced at the first call.

    Attributes
    ----------
    estimated
        The names of the unknowns: the parameters, and then any initial states, as in "x(t0)". With
        several experiments, one's own unknowns have its index, as in "k[2]".
    """

    def __init__(self, model: Model, data: Any, options: dict[str, Any]) -> None:
        for name in options.keys() - {*_OPTIONS, *_OF_THE_SEARCH}:
            raise _checks.unknown_name(name, "likelihood", "an option", _OPTIONS)
        kept = {name: value for name, value in options.items() if name in _OPTIONS}
        self._has_defaults, p0 = kept.get("p0") is not None, kept.pop("p0", None)
        if p0 is None and isinstance(model, Model):
            p0 = np.ones(len(model.params))
        self._setup = setup = Setup(model, data, p0, Options(**kept))
        self._unknowns = unknowns = Unknowns(setup)
        of_parameters = unknowns.of_parameter.T[unknowns.of_parameter.T >= 0]
        firsts = np.sort(np.unique(of_parameters, return_index=True)[1])
        self._order = np.concatenate([of_parameters[firsts], *unknowns.of_state])
        self.estimated = tuple(unknowns.name(i) for i in self._order)
        self._evaluator: Evaluator | None = None
        self._lock = threading.Lock()

    def __repr__(self) -> str:
        return f"LikelihoodFunction({_checks.listed(self.estimated)})"

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_evaluator": None, "_lock": None}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state, _lock=threading.Lock())

    def loglik(self, p: Any = None, *, rtol: float | None = None) -> float:
        """Raises ModelError if the model cannot be integrated at p."""
        with self._lock:
            evaluator, u = self._prepared(p)
            return evaluator.value(u, self._rtol(rtol)).loglik

    def gradient(self, p: Any = None, *, rtol: float | None = None) -> Array:
        """The derivatives of `loglik` by the `estimated` unknowns."""
        with self._lock:
            evaluator, u = self._prepared(p)
            return evaluator.gradient(u, self._rtol(rtol))[self._order]

    def _rtol(self, rtol: float | None) -> float:
        return self._setup.rtol or _DEFAULT_RTOL if rtol is None else _checks.positive(rtol, "rtol")

    def _named(self, p: Any) -> dict[str, Any]:
        if isinstance(p, FitResult):
            u = self._unknowns.encode(p._live().estimate.parameters, p._per_experiment("x0"))
            held = {name: p.params[name] for name in self._held()}
            return dict(zip(self.estimated, u[self._order], strict=True)) | held
        if p is None or hasattr(p, "keys"):
            return {} if p is None else dict(p)
        values, params = np.atleast_1d(_checks.real_array(p, "p")), self._setup.model.params
        for names in self.estimated, params:
            if values.shape == (len(names),):
                return dict(zip(names, values, strict=True))
        raise ValueError(
            f"p must hold {len(self.estimated)} values ({_checks.listed(self.estimated)}), but has "
            f"shape {values.shape}. An initial state is among them unless its experiment has an x0."
        )

    def _held(self) -> list[str]:
        setup = self._setup
        return [
            setup.model.params[j] for j in np.flatnonzero(setup.fixed & ~setup.given.all(axis=0))
        ]

    def _prepared(self, p: Any) -> tuple[Evaluator, Array]:
        setup, unknowns, named = self._setup, self._unknowns, self._named(p)
        start, u = setup.start.copy(), np.full(unknowns.count, np.nan)
        known = unknowns.of_parameter >= 0
        if self._has_defaults:
            u[unknowns.of_parameter[known]] = start[known]
        places = dict(zip(self.estimated, self._order.tolist(), strict=True))
        values = _checks.real_array(list(named.values()), "p")
        for name, value in zip(named, values.tolist(), strict=True):
            if name in places:
                u[places[name]] = value
            elif name in setup.model.params and not setup.local[setup.parameter_index(name, "p")]:
                start[:, setup.parameter_index(name, "p")] = value
            else:
                raise _checks.unknown_name(name, "p", "an unknown", self.estimated)
        missing = [name for name, place in places.items() if np.isnan(u[place])]
        missing += (
            [] if self._has_defaults else [name for name in self._held() if name not in named]
        )
        if missing:
            raise ValueError(
                f"p lacks a value for {_checks.listed(missing)}. Give each in p, or parameters in "
                "p0, or initial states in the experiment's x0."
            )
        start[known] = u[unknowns.of_parameter[known]]
        is_held = setup.fixed & ~setup.given
        evaluator = self._evaluator
        if evaluator is None or (evaluator.objective.setup.start != start)[is_held].any():
            self._evaluator = evaluator = Evaluator(setup.at(start))
        return evaluator, u
