"""Predictions, the likelihood and its gradient at one p after another, without a search.

A value integrates the states alone. A gradient takes a column for each unknown, or one adjoint
sweep, whichever is cheaper.
"""

import contextlib
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from msll_large._native.lanes import LANES
from msll_large._typing import Array
from msll_large.integrate.flow import Accuracy, Adjoint, IntegrationError, Work
from msll_large.linalg._vectors import squared
from msll_large.model._model import ModelError
from msll_large.problem._setup import Setup
from msll_large.results._assembly import fitted_and_residuals
from msll_large.shooting._columns import Columns
from msll_large.shooting._mesh import single_interval
from msll_large.shooting._objective import Objective
from msll_large.shooting._origin import NeedsSlopes
from msll_large.shooting._point import Point
from msll_large.shooting._scaling import unit_scaling
from msll_large.shooting.jacobian._choice import explicit_jacobian
from msll_large.shooting.jacobian._products import Products, probe_columns, record

# An adjoint sweep costs as much as so many columns, by radau and by the other schemes; and for
# each step, as much Python as a column of so many entries.
_RADAU_COLUMNS, _RECORDING_COLUMNS, _PYTHON_ENTRIES = 12.0, 100.0, 5000.0
_PROBES = [0, 1, LANES - 1]  # the state, a direction of p, and one of x0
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
        self._is_checked, self._may_pull = False, True
        self._is_by_radau: bool | None = None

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
        accuracy, policy = self.objective.accuracy(rtol), self.objective.policy
        if self.objective.engine.dynamics.is_exact:  # here the derivatives are the answer
            finest = max(policy.sensitivity_slack * rtol, policy.tightest_rtol)
            accuracy = accuracy._replace(sensitivity_rtol=min(accuracy.sensitivity_rtol, finest))
        with self._in_words():
            if self._may_pull and (scheme := self._adjoint_scheme(u, accuracy)) is not None:
                try:
                    return self._by_adjoint(u, accuracy, scheme)
                except NeedsSlopes:
                    self._may_pull = False
                except np.linalg.LinAlgError:
                    pass
            return self._by_columns(u, accuracy)

    def _adjoint_scheme(self, u: Array, accuracy: Accuracy) -> str | None:
        """None if columns are cheaper; else "radau", or "" for the user's scheme."""
        objective, system = self.objective, self.objective.engine.system
        program, shots = system.dynamics.program, objective.shots
        if system.is_singular or any(
            each.calls_user_code for each in (*system.functions, shots[0].observer)
        ):
            return None
        entries = len(program.by_state.slots) + len(program.by_parameter.slots) + 4 * objective.size
        columns = np.mean([shot.acting_count for shot in shots]) - _PYTHON_ENTRIES / entries
        if columns < _RADAU_COLUMNS or system.is_switched:
            return "" if columns > _RECORDING_COLUMNS else None
        if self._is_by_radau is None:
            works = Work.total(piece.work for piece in self._point(u, accuracy, self._plain).pieces)
            is_stiff = works.scheme(objective.setup.options.scheme) == "radau"
            self._is_by_radau = is_stiff or system.mass is not None
        if self._is_by_radau:
            return "radau"
        return "" if columns > _RECORDING_COLUMNS else None

    def _by_columns(self, u: Array, accuracy: Accuracy) -> Array:
        self._explicit = self._explicit or explicit_jacobian(self.objective).columns
        point, gradient = self._point(u, accuracy, self._explicit), np.zeros(len(u))
        for shot, columns, piece, rows in zip(
            self.objective.shots, self._explicit, point.pieces, point.rows, strict=True
        ):
            weighted = rows.mixed(rows.with_derivatives(piece.errors))
            gradient[shot.variables] -= rows.residuals @ weighted[:, columns.by_variables]
        return gradient

    def _by_adjoint(self, u: Array, accuracy: Accuracy, scheme: str) -> Array:
        shots, probes = self.objective.shots, []
        for shot in shots:
            columns = probe_columns(shot)._replace(pulls_origin=True, scheme=scheme)
            if scheme:  # each of its columns has a cost
                start, directions = (each[:, _PROBES].copy() for each in columns[1:3])
                columns = columns._replace(
                    start=start, directions=directions, seeds=shot.seeds(directions)
                )
            probes.append(columns)
        point, recordings = self._point(u, accuracy, probes), list[Any]()
        for shot, columns, piece in zip(shots, probes, point.pieces, strict=True):
            if len(piece.steps) < piece.work.steps and scheme:
                raise np.linalg.LinAlgError("the steps are too many to keep")
            if scheme:
                task = shot.task(columns, piece.inputs, piece.nodes)
                recordings.append(
                    Adjoint(shot.flow(columns), piece.mesh.schedule, task, piece.steps)
                )
                continue
            sizes = np.abs(piece.nodes[0]) + np.abs(piece.ends[0, :, 0])
            sizes += _LEAST_SIZE * sizes.max() or 1.0
            recordings.append(record(shot, columns, piece, accuracy, sizes))
        products = Products(self.objective, point, recordings, None)
        return -products.backward(products.residuals)
