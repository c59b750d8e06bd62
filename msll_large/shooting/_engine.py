"""The user's functions made ready for a fit, and the flows that integrate them.

Each function is traced once, when it is first asked for. So an engine stays the model that it was
made from, whatever happens later to the globals that the functions read.
"""

from collections.abc import Callable, Hashable, Sequence
from typing import Any, TypeVar

import numpy as np

from msll_large._typing import Array, Mask
from msll_large.integrate.flow import Equations, Flow, Method, System, Work
from msll_large.model._function import Function, guarded
from msll_large.problem._inputs import Amount, Signal
from msll_large.problem._setup import Setup
from msll_large.shooting._dosing import Dosing

T = TypeVar("T")

_NO_DOSES = np.zeros(0)
_RECALLED = 16


class Engine:
    """For one thread at a time.

    A linear Signal makes a parameter vary between breakpoints. For those *ramps*, p is extended by
    their slopes and by the latest breakpoint, from which the functions get the value at time t.
    After those come the entries of `Dosing`.
    """

    def __init__(self, setup: Setup, t: float, x: Array, p: Array) -> None:
        """The functions must be defined at (t, x, p)."""
        self._setup, model = setup, setup.model
        self._method = Method(setup.backend, setup.options.scheme, setup.threads)
        ramps = {
            setup.parameter_index(name, "conditions")
            for experiment in setup.experiments
            for name, value in experiment.conditions.items()
            if isinstance(value, Signal) and value.kind == "linear"
        }
        self.ramps = sorted(ramps)
        self._extension = np.zeros(len(ramps) + 1 if ramps else 0)
        self.dosing = Dosing(setup, len(p) + len(self._extension))
        self._extension = np.concatenate([self._extension, self.dosing.entries(None)])
        #: The parameters that are searched in some experiment.
        self.active: Mask = np.logical_or.reduce(~(setup.given | setup.fixed))
        self._point = t, x, self.extend(p)
        self._extended_active = np.concatenate([self.active, np.zeros(len(self._extension), bool)])
        equations = Equations(
            self._driven(model.rhs), model.jac and self._driven(model.jac), model.sparsity,
            model._mass, [event._wrapped(self._driven) for event in model._events],
        )  # fmt: skip
        self.system = System(
            self.dosing.added_to(equations), self._point, self._extended_active, self._method
        )
        if self.dosing.moves_infusions and not self.system.dynamics.is_traced:
            raise ValueError(
                "an infusion whose time or duration is no plain number needs a traceable rhs: "
                + self.system.dynamics.statistics()["derivatives_reason"]
            )
        self._recent: dict[Hashable, Any] = {}
        self.dynamics, self.policy = self.system.dynamics, self.system.policy
        self.kinds = self.system.kinds
        self._functions: dict[Hashable, Function] = {}
        self._flows: dict[tuple[System, Function | None, int, str], Flow] = {}

    def extend(self, p: Array, doses: Array = _NO_DOSES) -> Array:
        """`doses` are an experiment's entries of `Dosing`."""
        if not len(self._extension):
            return p
        return np.concatenate([p, self._extension[: len(self._extension) - len(doses)], doses])

    def _driven(self, function: Callable[..., Any]) -> Callable[..., Any]:
        ramps, count = np.array(self.ramps, np.int64), len(self.active)
        if not len(self._extension):
            return function

        def driven(t: float, x: Array, extended: Array) -> Any:
            p, latest = extended[:count].copy(), count + len(ramps)
            if len(ramps):
                p[ramps] = p[ramps] + extended[count:latest] * (t - extended[latest])
            return function(t, x, p)

        return driven

    def recalled(self, key: Hashable, find: Callable[[], T]) -> T:
        """What `find` gives, unless it was among the latest to be found under this key."""
        if key not in self._recent:
            found = find()
            if len(self._recent) >= _RECALLED:
                del self._recent[next(iter(self._recent))]
            self._recent[key] = found
        return self._recent[key]

    def function(self, key: Hashable, make: Callable[[], Function]) -> Function:
        """The function that goes by `key`, made on first use."""
        if key not in self._functions:
            self._functions[key] = make()
        return self._functions[key]

    def of_parameters(self, function: Callable[[Array], Any], name: str, p: Array) -> Function:
        return self.function((name, id(function)), lambda: self._of_parameters(function, name, p))

    def amounts(self, items: Sequence[Amount], name: str, p: Array) -> Function:
        """One function of p for a list of numbers, parameter names and functions of p."""
        indices = {i: self._setup.parameter_index(i, name) for i in items if isinstance(i, str)}

        def values(p: Array) -> list[Any]:
            return [
                p[indices[i]] if isinstance(i, str) else i(p) if callable(i) else i for i in items
            ]

        key = name, *(i if isinstance(i, str | float) else ("object", id(i)) for i in items)
        return self.function(key, lambda: self._of_parameters(values, name, p))

    def _of_parameters(self, function: Callable[[Array], Any], name: str, p: Array) -> Function:
        point, usage = (0.0, np.zeros(0), p), f"{name}(p)"
        return Function(lambda t, x, p: function(p), name, point, self.active, usage=usage)

    def observer(self, sigma: Any, outputs: int) -> Function:
        """The outputs, followed by their standard deviations if `sigma` is a function."""
        sigma = sigma if callable(sigma) else None
        observer = self.function(("observe", id(sigma)), lambda: self._observer(sigma, outputs))
        found = observer.outputs if sigma is None else observer.outputs - outputs
        if found != outputs:
            raise ValueError(f"observe returns {found} values, but z has {outputs} columns")
        return observer

    def _observer(self, sigma: Callable[..., Any] | None, outputs: int) -> Function:
        model, point, active = self._setup.model, self._point, self._extended_active
        observe = self._driven(model._observation())
        if sigma is None:
            return Function(observe, "observe", point, active, trusted=not callable(model.observe))
        deviation = self._driven(sigma)
        if len(guarded(deviation, "sigma")(*point)) not in (1, outputs):
            raise ValueError(f"sigma(t, x, p) must return one value, or {outputs}")

        def both(t: float, x: Array, p: Array) -> Any:
            spread = np.ravel(deviation(t, x, p)) * np.ones(outputs)
            return np.concatenate([np.ravel(observe(t, x, p)), spread])

        return Function(both, "observe", point, active)

    def flow(
        self, observer: Function | None, columns: int, records: bool = False, scheme: str = ""
    ) -> Flow:
        """One that `records` its steps for a `Recording` has no mass matrix. `scheme` overrides."""
        system = self.system.without_mass() if records and not scheme else self.system
        if (key := (system, observer, columns, scheme)) not in self._flows:
            method = self._method._replace(scheme=scheme or self._method.scheme)
            self._flows[key] = Flow(system, observer, columns, method)
        return self._flows[key]

    @property
    def calls_user_code(self) -> bool:
        """Whether some function is still called, and so would follow a change of its globals."""
        return any(
            each.calls_user_code for each in (*self.system.functions, *self._functions.values())
        )

    @property
    def work(self) -> Work:
        """Of all flows so far."""
        return Work.total(flow.work for flow in list(self._flows.values()) or [self.flow(None, 1)])
