"""The model's functions made ready for one fit, and the integrators that run them."""

from collections.abc import Callable
from typing import Any

import numpy as np

from msll_large._typing import Array, Indices, Mask
from msll_large.integrate._integrator import Integrator
from msll_large.model._function import Function, guarded
from msll_large.problem._inputs import Signal
from msll_large.problem._setup import Setup


class Engine:
    """A linear Signal makes a parameter vary within a stretch. For those, p is extended by their
    slopes and the stretch's start, from which the user's functions get the value at time t.
    """

    def __init__(self, setup: Setup, t: float, x: Array, p: Array) -> None:
        self._setup, model = setup, setup.model
        ramps = {
            setup.parameter_index(name, "conditions")
            for experiment in setup.experiments
            for name, value in experiment.conditions.items()
            if isinstance(value, Signal) and value.kind == "linear"
        }
        self.ramps = np.array(sorted(ramps), np.int64)
        self._padding = np.zeros(len(ramps) + 1 if ramps else 0)
        self.active: Mask = np.logical_or.reduce(~(setup.given | setup.fixed))
        self._point = t, x, self.extend(p)
        self._active = np.concatenate([self.active, self._padding > 0])
        self.dynamics = Function(
            self._driven(model.rhs), "rhs", self._point, self._active,
            jac=model.jac and self._driven(model.jac), sparsity=model.sparsity,
        )  # fmt: skip
        self._observers: dict[Any, Function] = {}
        self._integrators: dict[tuple[Any, int], Integrator] = {}

    def extend(self, p: Array) -> Array:
        return np.concatenate([p, self._padding]) if len(self._padding) else p

    def _driven(self, function: Callable[..., Any]) -> Callable[..., Any]:
        ramps, count = self.ramps, len(self.active)
        if not len(ramps):
            return function

        def driven(t: float, x: Array, extended: Array) -> Any:
            p = extended[:count].copy()
            p[ramps] = p[ramps] + extended[count:-1] * (t - extended[-1])
            return function(t, x, p)

        return driven

    def of_parameters(self, function: Callable[[Array], Any], name: str, p: Array) -> Function:
        return Function(
            lambda t, x, p: function(p),
            name,
            (0.0, np.zeros(0), p),
            self.active,
            usage=f"{name}(p)",
        )

    def observer(self, sigma: Any, outputs: int) -> Function:
        """The outputs, followed by their standard deviations if `sigma` is a function."""
        model, sigma = self._setup.model, sigma if callable(sigma) else None
        if sigma not in self._observers:
            observe = self._driven(model._observation())
            custom = callable(model.observe) or sigma is not None

            def both(t: float, x: Array, p: Array) -> Any:
                spread = np.ravel(deviation(t, x, p)) * np.ones(outputs)
                return np.concatenate([np.ravel(observe(t, x, p)), spread])

            deviation = self._driven(sigma) if sigma else observe
            with np.errstate(all="ignore"):
                if sigma and len(guarded(deviation, "sigma")(*self._point)) not in (1, outputs):
                    raise ValueError(f"sigma(t, x, p) must return one value, or {outputs}")
            self._observers[sigma] = Function(
                both if sigma else observe, "observe", self._point, self._active, trusted=not custom
            )
        found = self._observers[sigma].outputs - outputs * (sigma is not None)
        if found != outputs:
            raise ValueError(f"observe returns {found} values, but z has {outputs} columns")
        return self._observers[sigma]

    def integrator(self, observer: Function | None, columns: int) -> Integrator:
        if (observer, columns) not in self._integrators:
            setup = self._setup
            self._integrators[observer, columns] = Integrator(
                self.dynamics, observer, columns, setup.backend, setup.options.scheme, setup.threads
            )
        return self._integrators[observer, columns]

    def counts(self) -> Indices:
        return sum((each.counts() for each in self._integrators.values()), np.zeros(6, np.int64))

    @property
    def backend_name(self) -> str:
        integrators = list(self._integrators.values()) or [self.integrator(None, 1)]
        return max(integrators, key=lambda each: each.counts()[4]).backend_name
