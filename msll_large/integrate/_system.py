"""A model made ready to be integrated: its traced functions, and what all its flows share."""

import math
import threading
from collections.abc import Callable, Hashable, Sequence
from dataclasses import replace
from typing import Any, NamedTuple, TypeVar

import numpy as np
import scipy.sparse as sp

from msll_large._policy import policy_for
from msll_large._typing import Array, Mask
from msll_large.integrate._kinds import state_kinds
from msll_large.integrate._mass import Mass
from msll_large.integrate._task import Method
from msll_large.integrate.schemes._pencil import Structure, structure_of
from msll_large.model._event import Breach, Event
from msll_large.model._function import Function, Point
from msll_large.model._mass_matrix import MassMatrix
from msll_large.model._program import Program

T = TypeVar("T")

_LEAST_COST_PER_STATE = 10


class Equations(NamedTuple):
    """As functions of (t, x, p)."""

    rhs: Callable[..., Any]
    jac: Callable[..., Any] | None
    sparsity: Any
    mass: MassMatrix | None
    events: Sequence[Event]

    def solved(self) -> "Equations":
        """With rhs divided by the mass matrix."""
        from scipy.sparse.linalg import aslinearoperator, splu

        rhs, jac, mass = self.rhs, self.jac, self.mass
        assert mass is not None
        if mass.right.shape[1]:
            raise ValueError(
                "a singular mass matrix needs scheme='radau', which uses no backend and no "
                "solver='matrix_free'. Leave those three on 'auto'."
            )
        if not mass.is_diagonal:
            factors = splu(sp.csc_array(mass.entries))
            return Equations(
                lambda t, x, p: factors.solve(np.ravel(rhs(t, x, p))), None, None, None, self.events
            )
        inverse = 1 / mass.entries.diagonal()

        def scaled(t: float, x: Array, p: Array) -> Any:
            matrix, factor = jac(t, x, p), sp.diags_array(inverse)  # type: ignore[misc]
            is_operator = hasattr(matrix, "matvec")
            return aslinearoperator(factor) @ matrix if is_operator else factor @ matrix

        return self._replace(
            rhs=lambda t, x, p: inverse * np.ravel(rhs(t, x, p)), jac=jac and scaled, mass=None
        )


class Events(NamedTuple):
    when: Function  # an output for each
    then: list[Function]
    directions: Array
    breaches: dict[int, str]  # the cause of each that ends the integration


def evaluation_cost(function: Function) -> float:
    """About how many operations it takes to evaluate a function with its derivatives."""
    program = function.program
    entries = len(program.by_state.slots) + len(program.by_parameter.slots)
    return max(len(program.code) + entries, _LEAST_COST_PER_STATE * function.states)


def _trace_events(events: Sequence[Event], point: Point, active: Mask) -> Events:
    def whens(t: float, x: Array, p: Array) -> Any:
        return np.concatenate([np.ravel(event.when(t, x, p)) for event in events])

    when = Function(whens, "when", point, active, usage="an event's when(t, x, p)")
    if when.outputs != len(events):
        raise ValueError("each event's when(t, x, p) must return one number")
    if any(np.asarray(event.when(*point)).dtype == bool for event in events):
        raise ValueError(
            "an event's when(t, x, p) must return a number that crosses zero, not True or False: "
            "write x[0] - 1 for x[0] > 1"
        )
    thens = []
    for number, event in enumerate(events):
        usage = f"then(t, x, p) of event {number}"
        thens.append(Function(event.then, "then", point, active, usage=usage))
        if thens[-1].outputs != len(point[1]):
            raise ValueError(
                f"{usage} must return all {len(point[1])} states, not {thens[-1].outputs} values"
            )
    when.form_jacobian()
    breaches = {i: event.cause for i, event in enumerate(events) if isinstance(event, Breach)}
    return Events(when, thens, np.array([event.direction for event in events], float), breaches)


class System:
    """The functions must be defined at `point`. They are differentiated by the `active` p."""

    def __init__(self, equations: Equations, point: Point, active: Mask, method: Method) -> None:
        by_radau = method.scheme == "radau" or (method.scheme, method.backend) == ("auto", "auto")
        if equations.mass is not None and (equations.mass.is_diagonal or not by_radau):
            equations = equations.solved()
        self._arguments = equations, point, active, method
        self.dynamics = dynamics = Function(
            equations.rhs, "rhs", point, active, jac=equations.jac, sparsity=equations.sparsity,
            holds_switches=True,
        )  # fmt: skip
        self.mass = None if equations.mass is None else Mass(equations.mass, dynamics, point)
        self.events = _trace_events(equations.events, point, active) if equations.events else None
        self.policy = policy_for(evaluation_cost(dynamics))
        if dynamics.program.product:  # a transform's rounding goes with the largest of a field
            self.policy = replace(self.policy, kind_share=policy_for(math.inf).kind_share)
        self.kinds = state_kinds(dynamics, point, method.backend, self.policy)
        #: Held by a thread that evaluates the functions from Python during a sweep.
        self.lock = threading.Lock()
        self._known: dict[Hashable, tuple[Program, Any]] = {}

    @property
    def functions(self) -> list[Function]:
        found = (
            [self.dynamics]
            if self.dynamics.guards is None
            else [self.dynamics, self.dynamics.guards]
        )
        return found if self.events is None else [*found, self.events.when, *self.events.then]

    @property
    def calls_python(self) -> bool:
        """Whether most of a sweep's time would be spent holding the GIL."""
        return self.is_switched or any(each.calls_python for each in self.functions)

    @property
    def is_singular(self) -> bool:
        return self.mass is not None and self.mass.is_singular

    @property
    def is_switched(self) -> bool:
        """Whether crossings have to be located."""
        return self.events is not None or len(self.dynamics.staircases.operations) > 0

    @property
    def is_watched(self) -> bool:
        return self.events is not None or self.dynamics.guards is not None or self.is_singular

    def remembered(self, name: Hashable, make: Callable[[], T]) -> T:
        """Something that follows from the program of the dynamics, made once for that."""
        if name not in self._known or self._known[name][0] is not self.dynamics.program:
            self._known[name] = self.dynamics.program, make()
        return self._known[name][1]

    def structure(self) -> Structure:
        """That of Radau's factorisations."""

        def analyse() -> Structure:
            pattern, mass = self.dynamics.program.by_state, self.mass
            if mass is None:
                return structure_of(pattern, None, np.arange(self.dynamics.states))
            return structure_of(pattern, mass.matrix, mass.pivot_equations())

        return self.remembered("structure", analyse)

    def without_mass(self) -> "System":
        """The same system as x' = M^-1 rhs, by sparse solves."""
        equations, *others = self._arguments
        if self.mass is None:
            return self
        return self.remembered("solved", lambda: System(equations.solved(), *others))  # type: ignore[arg-type]

    def velocity(self, t: float, x: Array, p: Array) -> Array:
        return self.dynamics.values(t, x, p) if self.mass is None else self.mass.velocity(t, x, p)
