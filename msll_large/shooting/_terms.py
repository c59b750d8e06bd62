"""What a fit adds to the data: priors, and the user's constraints R2 = 0 and R3 >= 0."""

from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp

from msll_large._checks import describe_exception
from msll_large._typing import Array, Mask
from msll_large.integrate._integrator import IntegrationError
from msll_large.model._function import Function
from msll_large.problem._inputs import Constraint
from msll_large.problem._setup import Setup
from msll_large.problem._unknowns import Unknowns
from msll_large.shooting._engine import Engine
from msll_large.shooting._shot import BLOCKS, Piece, Shot


def _failure(what: str, error: Exception | None = None) -> IntegrationError:
    how = "is not finite" if error is None else f"raised {describe_exception(error)}"
    return IntegrationError(f"{what} {how}", -1, np.nan, -1, np.nan)


class Priors:
    """Standardised residuals of the unknowns alone, from `priors` and each `x0_prior`."""

    def __init__(self, setup: Setup, engine: Engine, unknowns: Unknowns) -> None:
        self._unknowns, self._function = unknowns, None
        mean, deviation = np.zeros(unknowns.count), np.full(unknowns.count, np.inf)
        for e, experiment in enumerate(setup.experiments):
            for target, part in zip((mean, deviation), experiment.x0_prior or (), strict=False):
                target[unknowns.of_state[e]] = part[unknowns.states[e]] if part.ndim else part
        if callable(setup.priors):
            if (setup.local & engine.active).any() and len(setup.experiments) > 1:
                raise ValueError("with local parameters, priors must be a dict, not a function")
            self._p, self._where = setup.start[0].copy(), unknowns.of_parameter.max(axis=0)
            self._function = engine.of_parameters(setup.priors, "priors", self._p)
        elif setup.priors is not None:
            for j, centre, width in zip(*setup.priors, strict=True):
                where = unknowns.of_parameter[:, j]
                mean[where[where >= 0]], deviation[where[where >= 0]] = centre, width
        self._held = (deviation < np.inf).nonzero()[0]
        self._mean, self._deviation = mean[self._held], deviation[self._held]
        self.count = len(self._held) + (self._function.outputs if self._function else 0)

    def __call__(self, u: Array) -> tuple[Array, sp.csr_array]:
        """The residuals, and their Jacobian by u."""
        held, natural, slopes = self._held, self._unknowns.natural(u), self._unknowns.slopes(u)
        residuals = (natural[held] - self._mean) / self._deviation
        arrays = slopes[held] / self._deviation, held, np.arange(len(held) + 1)
        jacobian = sp.csr_array(arrays, shape=(len(held), len(u)))
        if self._function is None:
            return residuals, jacobian
        searched = self._where >= 0
        self._p[searched] = natural[self._where[searched]]
        try:
            values, _, by_p = self._function.linearize(0.0, u[:0], self._p)
        except Exception as error:
            raise _failure("the function priors", error) from error
        if not np.isfinite(values.sum() + by_p.data.sum()):
            raise _failure("the function priors")
        columns = self._where[by_p.indices]
        by_u = sp.csr_array(
            (by_p.data * slopes[columns], columns, by_p.indptr), shape=(len(values), len(u))
        )
        return np.concatenate([residuals, values]), sp.vstack([jacobian, by_u], format="csr")


@dataclass
class Linearised:
    """One experiment's constraints after a step: direct @ [1, u] + sum(loads * node steps)."""

    values: Array
    direct: Array
    loads: Array | None  # (intervals, d, constraints)
    terms: Array  # like `direct`: the size of the terms in each entry, before they cancel


class Constraints:
    """The constraints on one experiment, one row for each value that they return."""

    def __init__(self, setup: Setup, shot: Shot) -> None:
        self._shot = shot
        self._given = [
            (i, c) for i, c in enumerate(setup.constraints) if c.experiment in (None, shot.index)
        ]
        self._functions: list[Function] = []
        self._suffix = "" if len(setup.experiments) == 1 else f" in experiment {shot.index}"
        self.names: list[str] = []
        self.is_equality: Mask = np.zeros(0, bool)

    def _prepare(self, index: int, constraint: Constraint, x: Array, p: Array) -> None:
        fun, shape = constraint.fun, (len(constraint.at), self._shot.size)
        name = constraint.name or f"constraint {index}"
        function = Function(
            lambda t, x, p: fun(x.reshape(shape), p),
            name,
            (0.0, x, p),
            self._shot.engine.active,
            usage=f"constraints: {name}, given x of shape (len(at), d) = {shape} and p,",
        )
        self._functions.append(function)
        count = function.outputs
        self.names += [name + f"[{i}]" * (count > 1) + self._suffix for i in range(count)]
        self.is_equality = np.append(self.is_equality, np.full(count, constraint.kind == "eq"))

    def __call__(self, piece: Piece) -> Linearised:
        shot, inputs, size = self._shot, piece.inputs, self._shot.size
        count, parts = len(shot.searched), []
        for position, (index, constraint) in enumerate(self._given):
            kept = piece.kept[shot.kept_times.searchsorted(constraint.at)]
            x = kept[:, :, 0].ravel()
            if position == len(self._functions):
                self._prepare(index, constraint, x, inputs.p)
            function = self._functions[position]
            try:
                values, by_x, by_p = function.linearize(0.0, x, inputs.p)
            except Exception as error:
                raise _failure(function.name, error) from error
            direct = np.zeros((len(values), 1 + len(shot.columns)))
            direct[:, 0] = values
            direct[:, 1 : 1 + count] = by_p.toarray()[:, shot.searched] * inputs.slopes
            loads = np.zeros((len(shot.node_times) * (shot.layout == BLOCKS), size, len(values)))
            flat = kept.reshape(len(x), shot.width)
            terms = np.abs(direct)
            magnitudes = (
                abs(by_x) @ np.abs(flat)
                if sp.issparse(by_x)
                else np.zeros((len(values), shot.width))
            )
            terms[:, 0] += magnitudes[:, 0]
            if shot.layout == BLOCKS:
                terms[:, 1 : 1 + count] += magnitudes[:, 1 + size :]
                direct[:, 1 : 1 + count] += by_x @ flat[:, 1 + size :]
                owners = np.repeat(shot.node_times.searchsorted(constraint.at, "right") - 1, size)
                for k in np.unique(owners):
                    loads[k] = (by_x @ (flat[:, 1 : 1 + size] * (owners == k)[:, None])).T
            else:
                direct += by_x @ flat[:, 1:]
                terms += magnitudes[:, 1:]
            if not np.isfinite(direct.sum() + loads.sum()):
                raise _failure(function.name)
            parts.append((values, direct, loads, terms))
        if not parts:
            none = np.zeros((0, 1 + len(shot.columns)))
            return Linearised(np.zeros(0), none, None, none)
        all_values, directs, all_loads, all_terms = zip(*parts, strict=True)
        joined = np.concatenate(all_loads, axis=2) if shot.layout == BLOCKS else None
        return Linearised(
            np.concatenate(all_values), np.vstack(directs), joined, np.vstack(all_terms)
        )
