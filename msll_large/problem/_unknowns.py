"""The vector u of everything that is estimated, but for the nodes after the first.

It holds each experiment's own entries (local parameters, then free initial states) and last
the shared parameters; that order keeps elimination linear in the number of experiments. A
parameter named in `log` is held as its logarithm.
"""

from collections.abc import Sequence
from functools import cached_property

import numpy as np

from msll_large._typing import Array, Indices
from msll_large.problem._setup import Setup, free_states


class Unknowns:
    def __init__(self, setup: Setup) -> None:
        self._setup = setup
        count = len(setup.experiments)
        searched = ~(setup.given | setup.fixed)
        local = setup.local | (count == 1)
        #: Where u holds each experiment's parameters; -1 for those that are not estimated.
        self.of_parameter = np.full(searched.shape, -1)
        self.parameters = [row.nonzero()[0] for row in searched]
        self.states = [free_states(e, setup.model).nonzero()[0] for e in setup.experiments]
        self.of_state: list[Indices] = []
        starts: list[int] = []
        total = 0
        for e in range(count):
            starts.append(total)
            own = (searched[e] & local).nonzero()[0]
            self.of_parameter[e, own] = np.arange(total, total + len(own))
            total += len(own) + len(self.states[e])
            self.of_state.append(np.arange(total - len(self.states[e]), total))
        shared = searched.any(axis=0) & ~local
        self.of_parameter = np.where(
            searched & shared, total + shared.cumsum() - 1, self.of_parameter
        )
        self.count = total + int(shared.sum())
        #: Where u holds each experiment's variables: its parameters, then its free states.
        self.variables = [
            np.concatenate([self.of_parameter[e, self.parameters[e]], self.of_state[e]])
            for e in range(count)
        ]
        #: Where each experiment's own entries start in u, then the shared ones, and their end.
        self.starts = np.array([*starts, total, self.count])
        self.bounds, self.is_log = np.empty((2, self.count)), np.zeros(self.count, bool)
        self.is_state = np.ones(self.count, bool)
        for e, variables in enumerate(self.variables):
            parameters = self.parameters[e]
            self.bounds[:, self.of_state[e]] = setup.state_bounds[:, self.states[e]]
            self.bounds[:, variables[: len(parameters)]] = setup.bounds[:, parameters]
            self.is_log[variables[: len(parameters)]] = setup.log[parameters]
            self.is_state[variables[: len(parameters)]] = False
        self.is_linear_parameter = ~(self.is_log | self.is_state)
        self.any_log = bool(self.is_log.any())
        self._natural_bounds = self.bounds.copy()
        if self.any_log:
            self.bounds[:, self.is_log] = np.log(np.maximum(self.bounds[:, self.is_log], 0.0))
        self.bounded = bool(np.isfinite(self.bounds).any())

    @cached_property
    def group_width(self) -> int:
        """The most entries of u that are one experiment's own or shared."""
        return int(np.diff(self.starts[:-1]).max() + self.count - self.starts[-2])

    @cached_property
    def places(self) -> list[Indices]:
        """For each experiment, where [1, its variables] are in [1, its own entries, the shared]."""
        shared, found = self.starts[-2], []
        for variables, first, end in zip(
            self.variables, self.starts, self.starts[1:], strict=False
        ):
            inside = np.where(variables < shared, variables, variables - shared + end) - first
            found.append(np.concatenate([[0], 1 + inside]))
        return found

    def encode(self, parameters: Array, initial_states: Sequence[Array]) -> Array:
        u = np.empty(self.count)
        for e, variables in enumerate(self.variables):
            u[variables] = np.concatenate(
                [parameters[e, self.parameters[e]], initial_states[e][self.states[e]]]
            )
        if self.any_log:
            u[self.is_log] = np.log(u[self.is_log])
        return self.clip(u)

    def clip(self, u: Array) -> Array:
        return np.minimum(np.maximum(u, self.bounds[0]), self.bounds[1]) if self.bounded else u

    def natural(self, u: Array) -> Array:
        if not self.any_log:
            return u
        return np.clip(np.exp(u, out=u.copy(), where=self.is_log), *self._natural_bounds)

    def slopes(self, u: Array) -> Array:
        """The derivative of `natural`."""
        return np.exp(u, out=np.ones(self.count), where=self.is_log)

    def name(self, index: int | np.integer) -> str:
        """A parameter's name, or a state's with "(t0)"; with "[experiment]" if it is one's own."""
        model, several = self._setup.model, len(self.variables) > 1
        if self.is_state[index]:
            e = next(e for e, own in enumerate(self.of_state) if len(own) and own[-1] >= index)
            name, own = model.states[self.states[e][index - self.of_state[e][0]]] + "(t0)", True
        else:
            e, j = np.argwhere(self.of_parameter == index)[0]
            name, own = model.params[j], self._setup.local[j]
        return f"{name}[{e}]" if own and several else name
