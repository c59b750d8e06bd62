"""Priors, as standardised residuals of the unknowns alone."""

from typing import NamedTuple, Protocol

import numpy as np
import scipy.sparse as sp

from msll_large._interrupts import reraise_interrupt
from msll_large._typing import Array, Indices
from msll_large.integrate.flow import IntegrationError
from msll_large.problem._setup import Setup
from msll_large.problem._unknowns import Unknowns
from msll_large.shooting._engine import Engine


class PriorRows(NamedTuple):
    residuals: Array
    jacobian: sp.csr_array  # by u


class Prior(Protocol):
    @property
    def count(self) -> int:
        """Of its residuals."""

    def __call__(self, u: Array) -> PriorRows: ...


def stacked(parts: list[PriorRows]) -> PriorRows:
    if len(parts) == 1:
        return parts[0]
    residuals, jacobians = zip(*parts, strict=True)
    return PriorRows(np.concatenate(residuals), sp.vstack(jacobians, format="csr"))


def _normal_rows(u: Array, held: Indices, residuals: Array, slopes: Array) -> PriorRows:
    """One residual for each of the unknowns `held`."""
    arrays = slopes, held, np.arange(len(held) + 1)
    return PriorRows(residuals, sp.csr_array(arrays, shape=(len(held), len(u))))


class NormalPrior:
    """On the unknowns `held`, on the scale of the search."""

    def __init__(self, held: Indices, mean: Array, deviation: Array) -> None:
        self._held, self._mean, self._deviation = held, mean, deviation
        self.count = len(held)

    def __call__(self, u: Array) -> PriorRows:
        residuals = (u[self._held] - self._mean) / self._deviation
        return _normal_rows(u, self._held, residuals, 1 / self._deviation)


def priors_of(setup: Setup, engine: Engine, unknowns: Unknowns) -> tuple[Prior, ...]:
    priors: list[Prior] = []
    if isinstance(setup.priors, tuple) or any(each.x0_prior for each in setup.experiments):
        priors.append(_NaturalNormal(setup, unknowns))
    if callable(setup.priors):
        priors.append(_Residuals(setup, engine, unknowns))
    return tuple(priors)


class _NaturalNormal:
    """From a dict `priors`, and each `x0_prior`, which are on the natural scale."""

    def __init__(self, setup: Setup, unknowns: Unknowns) -> None:
        self._unknowns = unknowns
        mean, deviation = np.zeros(unknowns.count), np.full(unknowns.count, np.inf)
        for e, experiment in enumerate(setup.experiments):
            for target, part in zip((mean, deviation), experiment.x0_prior or (), strict=False):
                target[unknowns.of_state[e]] = part[unknowns.states[e]] if part.ndim else part
        if isinstance(setup.priors, tuple):
            for j, centre, width in zip(*setup.priors, strict=True):
                where = unknowns.of_parameter[:, j]
                mean[where[where >= 0]], deviation[where[where >= 0]] = centre, width
        self._held = (deviation < np.inf).nonzero()[0]
        self._mean, self._deviation = mean[self._held], deviation[self._held]
        self.count = len(self._held)

    def __call__(self, u: Array) -> PriorRows:
        held, unknowns = self._held, self._unknowns
        residuals = (unknowns.natural(u)[held] - self._mean) / self._deviation
        return _normal_rows(u, held, residuals, unknowns.slopes(u)[held] / self._deviation)


class _Residuals:
    """From a function `priors`."""

    def __init__(self, setup: Setup, engine: Engine, unknowns: Unknowns) -> None:
        if (setup.local & engine.active).any() and len(setup.experiments) > 1:
            raise ValueError("with local parameters, priors must be a dict, not a function")
        self._unknowns, self._start = unknowns, setup.start[0]
        self._where = unknowns.of_parameter.max(axis=0)
        self._function = engine.of_parameters(setup.priors, "priors", self._start.copy())
        self.count = self._function.outputs

    def __call__(self, u: Array) -> PriorRows:
        searched, p = self._where >= 0, self._start.copy()
        p[searched] = self._unknowns.natural(u)[self._where[searched]]
        try:
            values, _, by_p = self._function.linearize(0.0, u[:0], p)
        except Exception as error:
            reraise_interrupt(error)
            raise IntegrationError.raised_by("the function priors", error) from error
        if not np.isfinite(values.sum() + by_p.data.sum()):
            raise IntegrationError.because("the function priors is not finite")
        columns = self._where[by_p.indices]
        arrays = by_p.data * self._unknowns.slopes(u)[columns], columns, by_p.indptr
        return PriorRows(values, sp.csr_array(arrays, shape=(len(values), len(u))))
