"""Predictions, the likelihood and its gradient at one p after another, without a search.

A value integrates the states alone. A gradient takes a column for each unknown, or one adjoint
sweep, whichever is cheaper.
"""

import contextlib
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from msll_large._native.lanes import LANES, padded
from msll_large._typing import Array
from msll_large.integrate.flow import Accuracy, IntegrationError
from msll_large.linalg._vectors import squared
from msll_large.model._model import ModelError
from msll_large.problem._setup import Setup
from msll_large.results._assembly import fitted_and_residuals
from msll_large.shooting._mesh import single_interval
from msll_large.shooting._objective import Objective
from msll_large.shooting._origin import NeedsSlopes
from msll_large.shooting._point import Point
from msll_large.shooting._scaling import unit_scaling
from msll_large.shooting._shot import Columns
from msll_large.shooting.jacobian._choice import explicit_jacobian
from msll_large.shooting.jacobian._products import Products, probe_columns, record

# The cost of a step: for a panel of columns, in nanoseconds for each entry of the Jacobians; and
# for an adjoint, in such panels and in nanoseconds of Python.
_PANEL_COST, _ADJOINT_PANELS, _ADJOINT_OVERHEAD = 40.0, 12.0, 1e6
_LEAST_SIZE = 1e-9  # of the largest state


class Evaluation(NamedTuple):
    objective: Objective
    point: Point

    @property
    def loglik(self) -> float:
        """Without priors. What is estimated of the noise is at its likeliest value."""
        return self.point.log_likelihood

    @property
    def squares(self) -> float:
        """Of the errors, each over its standard deviation."""
        noise = self.point.noise
        return sum(
            squared(errors.misfits * noise.of(e).weights(e, errors))
            for e, errors in enumerate(self.point.errors)
        )

    @property
    def fitted(self) -> list[Array]:
        return fitted_and_residuals(self.objective, self.point)[0]


class Evaluator:
    """Each experiment in one piece. The model is traced once. For one thread at a time."""

    def __init__(self, setup: Setup) -> None:
        with np.errstate(all="ignore"):
            self.objective = objective = Objective(setup)
        self._meshes = [single_interval(shot) for shot in objective.shots]
        self._plain = [shot.state_alone() for shot in objective.shots]
        self._explicit: list[Columns] = []
        self._is_checked = False

    @contextlib.contextmanager
    def _in_words(self) -> Iterator[None]:
        try:
            with np.errstate(all="ignore"):
                yield
        except IntegrationError as error:
            cause = self.objective.describe(error.failure)
            raise ModelError(f"the model failed: {cause}") from error.__cause__

    def _point(self, u: Array, accuracy: Accuracy, all_columns: list[Columns]) -> Point:
        objective, pieces = self.objective, []
        for shot, mesh, columns in zip(objective.shots, self._meshes, all_columns, strict=True):
            try:
                pieces.append(
                    shot.evaluate(columns, u, mesh, np.empty((1, shot.size)), accuracy, True)
                )
            except IntegrationError as error:
                raise error.changed(experiment=shot.index) from error.__cause__
        if not self._is_checked:
            self._is_checked = True
            if not all(
                shot.traces_hold(piece) for shot, piece in zip(objective.shots, pieces, strict=True)
            ):
                return self._point(u, accuracy, all_columns)
        noise = objective.noise.estimate([piece.errors for piece in pieces])
        return Point.of(u, pieces, accuracy, None, [], noise, unit_scaling(objective.size))

    def value(self, u: Array, rtol: float) -> Evaluation:
        """Raises ModelError if the model cannot be integrated."""
        with self._in_words():
            return Evaluation(
                self.objective, self._point(u, self.objective.accuracy(rtol), self._plain)
            )

    def gradient(self, u: Array, rtol: float) -> Array:
        """Of `loglik` by u. Raises ModelError."""
        accuracy = self.objective.accuracy(rtol)
        with self._in_words():
            if self._prefers_adjoint():
                with contextlib.suppress(NeedsSlopes):
                    return self._by_adjoint(u, accuracy)
            return self._by_columns(u, accuracy)

    def _prefers_adjoint(self) -> bool:
        objective, engine = self.objective, self.objective.engine
        program, shots = engine.dynamics.program, objective.shots
        if engine.system.mass is not None or not engine.dynamics.is_traced:
            return False
        if any(not shot.observer.is_traced for shot in shots):
            return False
        panels = sum(padded(len(shot.variables) + 2) // LANES for shot in shots)
        panel = _PANEL_COST * (
            len(program.by_state.slots) + len(program.by_parameter.slots) + 4 * objective.size
        )
        return panels * panel > len(shots) * (_ADJOINT_PANELS * panel + _ADJOINT_OVERHEAD)

    def _by_columns(self, u: Array, accuracy: Accuracy) -> Array:
        self._explicit = self._explicit or explicit_jacobian(self.objective).columns
        point, gradient = self._point(u, accuracy, self._explicit), np.zeros(len(u))
        for shot, columns, piece, rows in zip(
            self.objective.shots, self._explicit, point.pieces, point.rows, strict=True
        ):
            weighted = rows.mixed(rows.with_derivatives(piece.errors))
            gradient[shot.variables] -= rows.residuals @ weighted[:, columns.by_variables]
        return gradient

    def _by_adjoint(self, u: Array, accuracy: Accuracy) -> Array:
        shots = self.objective.shots
        probes = [probe_columns(shot)._replace(pulls_origin=True) for shot in shots]
        point, recordings = self._point(u, accuracy, probes), []
        for shot, columns, piece in zip(shots, probes, point.pieces, strict=True):
            sizes = np.abs(piece.nodes[0]) + np.abs(piece.ends[0, :, 0])
            sizes += _LEAST_SIZE * sizes.max() or 1.0
            recordings.append(record(shot, columns, piece, accuracy, sizes))
        products = Products(self.objective, point, recordings, None)
        return -products.backward(products.residuals)
