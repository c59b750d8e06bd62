"""An experiment's initial state as a function of the unknowns, with its derivatives."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from msll_large import _checks
from msll_large._typing import Array, Indices
from msll_large.integrate.flow import Accuracy
from msll_large.model._function import first_call
from msll_large.problem._experiment import Experiment
from msll_large.problem._inputs import SteadyState
from msll_large.problem._setup import Setup, free_states
from msll_large.shooting._engine import Engine
from msll_large.shooting._steady_state import Relaxation


def declared_state(setup: Setup, experiment: Experiment, p: Array) -> Array:
    """What the experiment says of x0, with NaN for the rest; for a steady state, its start."""
    size, x0, is_algebraic = len(setup.model.states), experiment.x0, setup.model._is_algebraic
    if x0 is None or isinstance(x0, np.ndarray):
        return np.full(size, np.nan) if x0 is None else x0.copy()
    while isinstance(x0, SteadyState):
        x0 = x0.start
    given, name = (first_call(x0, "x0(p)", p.copy()), "x0(p0)") if callable(x0) else (x0, "x0")
    values = _checks.real_array(given, name, allow_nan=bool(is_algebraic.any())).ravel()
    if len(values) != size:
        raise ValueError(f"x0 must give {size} values, one for each state, not {len(values)}")
    _checks.real_array(values[~is_algebraic], name)
    return values


class Start(NamedTuple):
    """A state, and its derivatives by the searched parameters: None if they are zero."""

    x: Array
    slopes: Any = None
    # In their place, if they were not asked for but are to be had cheaply: their transpose.
    pull: Callable[[Array], Array] | None = None

    def dense_slopes(self, count: int) -> Array:
        if self.slopes is None:
            return np.zeros((len(self.x), count))
        return self.slopes.toarray() if sp.issparse(self.slopes) else self.slopes

    def pulled(self, load: Array) -> Array | float:
        if self.pull is not None:
            return self.pull(load)
        return 0.0 if self.slopes is None else load @ self.slopes


class Settling:
    """One SteadyState: coming to rest under its conditions, and then its resets."""

    def __init__(
        self, setup: Setup, engine: Engine, steady: SteadyState, p: Array, searched: Indices
    ) -> None:
        self._engine, self._searched = engine, searched
        self._reset = [setup.model._state_index(name, "then") for name in steady.then]
        self._resets = engine.amounts(list(steady.then.values()), "then", p)
        self._held = [setup.parameter_index(name, "conditions") for name in steady.conditions]
        self._held_at = _checks.real_array(list(steady.conditions.values()), "conditions")
        #: The derivative of `parameters` for each searched one: 0 if a condition replaces it.
        self.slopes = np.where(np.isin(searched, self._held), 0.0, 1.0)

    def parameters(self, p: Array) -> Array:
        """p under the conditions."""
        held = p.copy()
        held[self._held] = self._held_at
        return held

    def _at_rest(self, p: Array, start: Start, accuracy: Accuracy, forward: bool) -> Start:
        """Experiments that start alike share one relaxation."""
        engine, searched = self._engine, self._searched
        p, moving = engine.extend(self.parameters(p)), searched[self.slopes > 0]
        key = p.tobytes(), start.x.tobytes(), moving.tobytes(), *accuracy[:2]
        found = engine.recalled(
            key, lambda: Relaxation(engine, p, moving, accuracy).by_newton(start.x)
        )
        if found is not None and not forward:

            def pull(load: Array) -> Array:
                on_start, on_p = found.pull(load)
                return start.pulled(on_start) + self.slopes * on_p[searched]

            return Start(found.x, None, pull)
        if not forward:

            def alone() -> Start:
                relaxation, none = Relaxation(engine, p, moving, accuracy), np.zeros((len(p), 0))
                rest = relaxation.by_integration(start.x, np.zeros((len(start.x), 0)), none)
                return Start(rest[:, 0], None, _refuse)

            return engine.recalled((*key, "alone"), alone)
        slopes = start.dense_slopes(len(searched))

        def with_slopes() -> Start:
            seeds = np.zeros((len(p), len(searched)))
            seeds[searched, np.arange(len(searched))] = self.slopes
            if found is not None:
                return Start(found.x, found.slopes(slopes, seeds))
            block = Relaxation(engine, p, moving, accuracy).by_integration(start.x, slopes, seeds)
            return Start(block[:, 0], block[:, 1:])

        return engine.recalled((*key, searched.tobytes(), slopes.tobytes()), with_slopes)

    def __call__(
        self,
        p: Array,
        start: Start,
        accuracy: Accuracy,
        following: "Settling | None",
        forward: bool,
    ) -> Start:
        """The resets see the conditions of what follows: a further settling, or the experiment."""
        rest = self._at_rest(p, start, accuracy, forward)
        if not self._reset:
            return rest
        x, seen = rest.x.copy(), following.parameters(p) if following else p
        x[self._reset], _, by_p = self._resets.jacobians(0.0, x[:0], seen)
        by_searched = Start(x[self._reset], by_p[:, self._searched]).dense_slopes(0)
        by_searched = by_searched * following.slopes if following else by_searched
        if rest.pull is None:
            slopes = rest.dense_slopes(len(self._searched)).copy()
            slopes[self._reset] = by_searched
            return Start(x, slopes)

        def pull(load: Array) -> Array:
            others = load.copy()
            others[self._reset] = 0.0
            return rest.pulled(others) + load[self._reset] @ by_searched

        return Start(x, None, pull)


class NeedsSlopes(Exception):
    """The derivatives of a steady state can only be integrated forwards."""


def _refuse(load: Array) -> Array:
    raise NeedsSlopes


class Origin:
    """x0 from the parameters and the free initial states. `searched` are indices into p."""

    def __init__(
        self, setup: Setup, engine: Engine, experiment: Experiment, p: Array, searched: Indices,
        guess: Array,
    ) -> None:  # fmt: skip
        """`guess` is a start for the algebraic states."""
        self._searched, self._guess, start = searched, guess, experiment.x0
        self._known = declared_state(setup, experiment, p)
        self._free = free_states(experiment, setup.model).nonzero()[0]
        self._is_open = np.isnan(self._known)
        self._known[self._is_open] = guess[self._is_open]
        self._settlings: list[Settling] = []
        while isinstance(start, SteadyState):
            self._settlings.insert(0, Settling(setup, engine, start, p, searched))
            start = start.start
        self._function = engine.of_parameters(start, "x0", p) if callable(start) else None

    def __call__(self, p: Array, free: Array, accuracy: Accuracy, forward: bool = True) -> Start:
        """Unless `forward`, the transposed derivatives will do."""
        start = Start(self._known.copy())
        start.x[self._free] = free
        if self._function is not None:
            first = self._settlings[0] if self._settlings else None
            x0, _, by_p = self._function.jacobians(
                0.0, free[:0], first.parameters(p) if first else p
            )
            slopes = by_p[:, self._searched]
            x0[self._is_open] = self._guess[self._is_open]
            start = Start(x0, slopes * first.slopes if first else slopes)
        for index, settling in enumerate(self._settlings):
            later = self._settlings[index + 1 :]
            start = settling(p, start, accuracy, later[0] if later else None, forward)
        return start
