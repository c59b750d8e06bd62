"""Multiple shooting as a problem for `optimize`, whose `Problem` explains the methods."""

import contextlib
import math

import numpy as np

from msll_large._typing import Array
from msll_large.integrate.flow import NO_TIMES, Accuracy, Failure, IntegrationError
from msll_large.likelihoods._errors import Errors
from msll_large.optimize._interfaces import ErrorLevel, Precision, Step
from msll_large.optimize._settings import Settings
from msll_large.shooting import _mesh, _scaling
from msll_large.shooting._constraints import linearize_constraints
from msll_large.shooting._local_errors import error_levels, finer_tolerances
from msll_large.shooting._point import Point
from msll_large.shooting._reseeding import reseeded_nodes
from msll_large.shooting._shot import Mesh, Piece
from msll_large.shooting._sweeps import Job, Sweeper, sweep_here
from msll_large.shooting.jacobian._base import Jacobian, Linearization

_STEPS_PER_DIGIT = 1 / 3  # the power of the tolerance by which the number of steps may grow


class ShootingProblem:
    def __init__(self, jacobian: Jacobian, sweeper: Sweeper = sweep_here) -> None:
        self.jacobian, self.objective, self.sweeper = jacobian, jacobian.objective, sweeper
        self.simulation_is_free = jacobian.simulation_is_free
        self._policy = self.objective.policy
        self._noise_matters = self.objective.noise_matters
        self._latest_failure: tuple[Array, Failure] | None = None

    # Evaluation.

    def evaluate(
        self,
        u: Array,
        meshes: list[Mesh],
        nodes: list[Array] | None,
        accuracy: Accuracy,
        like: Point | None = None,
    ) -> Point:
        """Takes over `nodes`; with None, simulates them. Raises IntegrationError.

        The point has the noise and the scaling of `like`, or else those of a start.
        """
        objective, all_columns = self.objective, self.jacobian.columns
        pieces = self._sweep(u, meshes, nodes, accuracy)
        if nodes is None and all_columns[0].has_node and any(len(p.gaps) for p in pieces):
            pieces = self._sweep(u, meshes, [piece.nodes for piece in pieces], accuracy)
        constraints = []
        if objective.setup.constraints:
            parts = zip(objective.shots, all_columns, pieces, strict=True)
            constraints = [linearize_constraints(objective.setup, *each) for each in parts]
        noise = objective.noise if like is None else like.noise
        scaling = _scaling.unit_scaling(objective.size) if like is None else like.scaling
        return Point.of(u, pieces, accuracy, objective.prior_rows(u), constraints, noise, scaling)

    def _sweep(
        self, u: Array, meshes: list[Mesh], nodes: list[Array] | None, accuracy: Accuracy
    ) -> list[Piece]:
        simulate = nodes is None
        if nodes is None:
            nodes = [np.empty((len(mesh.node_times), self.objective.size)) for mesh in meshes]
        jobs = [Job(e, u, mesh, nodes[e], accuracy, simulate) for e, mesh in enumerate(meshes)]
        outcomes, work = self.sweeper(self.jacobian, jobs)
        self.objective.tally.count_sweep(work)
        pieces = []
        for outcome in outcomes:
            if isinstance(outcome, IntegrationError):
                raise outcome
            pieces.append(outcome)
        return pieces

    def move(
        self, point: Point, step: Step, fraction: float, precision: Precision, simulate: bool
    ) -> Point | None:
        u, nodes = self.objective.unknowns.clip(point.u + fraction * step.u), None
        if not simulate:
            pairs = zip(point.pieces, step.nodes, strict=True)
            nodes = [piece.nodes + fraction * moves for piece, moves in pairs]
        try:
            return self.evaluate(
                u, point.meshes, nodes, self._trial_accuracy(point, precision), point
            )
        except IntegrationError as error:
            self._latest_failure = point.u, error.failure
            return None

    def _trial_accuracy(self, point: Point, precision: Precision) -> Accuracy:
        """A trial that needs far more steps than its point is no good, and is cut short."""
        policy, old = self._policy, point.accuracy
        new = self.objective.accuracy(precision.rtol, precision.fineness)
        finer = max(old.rtol / new.rtol, old.sensitivity_rtol / new.sensitivity_rtol, 1.0)
        usual = max(piece.work.steps for piece in point.pieces)
        steps = (policy.trial_steps + policy.trial_step_growth * usual) * finer**_STEPS_PER_DIGIT
        return new._replace(max_steps=min(steps, new.max_steps))

    def failure_near(self, point: Point) -> Failure | None:
        """Why the latest trial from this point could not be integrated, if one could not."""
        if self._latest_failure is not None and np.array_equal(self._latest_failure[0], point.u):
            return self._latest_failure[1]
        return None

    # Linear models of a point.

    def linearize(
        self, point: Point, gap_weights: Array | None, node_damping: float, constrained: bool
    ) -> Linearization:
        return self.jacobian.linearize(point, gap_weights, node_damping, constrained)

    def extrapolate(self, point: Point, step: Step, gap_share: float) -> Point | None:
        if self._noise_matters:
            return None
        objective, pieces = self.objective, []
        u = objective.unknowns.clip(point.u + step.u)
        for shot, piece, moves in zip(objective.shots, point.pieces, step.nodes, strict=True):
            rows = self.jacobian.predict_errors(shot.index, piece, step.u[shot.variables], moves)
            if rows is None:
                return None
            pieces.append(
                piece._replace(
                    inputs=shot.inputs(u, point.accuracy),
                    errors=Errors(rows, None),
                    nodes=piece.nodes + moves,
                    gaps=gap_share * piece.gaps,
                )
            )
        prior = objective.prior_rows(u)
        return Point.of(u, pieces, point.accuracy, prior, [], point.noise, point.scaling, True)

    def with_values_of(self, point: Point, trial: Point) -> Point:
        pieces, rows, constraints = [], [], []
        for e, (old, new) in enumerate(zip(point.pieces, trial.pieces, strict=True)):
            values = [0, *range(old.ends.shape[2])[self.jacobian.columns[e].by_gaps]]
            errors = old.errors._replace(
                rows=_with_columns(old.errors.rows, new.errors.rows, values)
            )
            ends = _with_columns(old.ends, new.ends, values)
            pieces.append(old._replace(errors=errors, ends=ends, gaps=new.gaps))
            residuals, unmixed = trial.rows[e].residuals, trial.rows[e].unmixed
            rows.append(point.rows[e]._replace(residuals=residuals, unmixed=unmixed))
        for first, second in zip(point.constraints, trial.constraints, strict=True):
            constraints.append(
                first._replace(direct=_with_columns(first.direct, second.direct, [0]))
            )
        prior = (
            point.prior and trial.prior and point.prior._replace(residuals=trial.prior.residuals)
        )
        return point._replace(
            u=trial.u, pieces=pieces, rows=rows, prior=prior, constraints=constraints
        )

    def gap_effect(self, point: Point) -> float:
        return self.jacobian.gap_effect(point)

    # Keeping the scales, the noise and the mesh up to date.

    def rescaled(self, point: Point) -> Point:
        return _scaling.rescaled(self.objective, point)

    def with_conditioning(self, point: Point) -> Point:
        """Once a record is found ill conditioned it stays so, lest the solver change to and fro."""
        growth = None if point.scaling.ill_conditioned else self.jacobian.amplification(point)
        if growth is None:
            return point
        is_ill = not growth < self._policy.max_amplification
        return point._replace(
            scaling=point.scaling._replace(amplification=growth, ill_conditioned=is_ill)
        )

    def recalibrate(self, point: Point, moved_far: bool) -> Point:
        if self._noise_matters:
            point = point.reweighted(point.noise.updated(point.errors))
        if self._noise_matters or moved_far:
            point = self.rescaled(point)
        if moved_far:
            point = self.with_conditioning(point)
            self.jacobian.require_digits(point)
        return point

    def sharpened(self, point: Point, step_length: float) -> Point | None:
        noise = point.noise.sharpened(point.errors, step_length)
        return None if noise is None else point.reweighted(noise)

    def is_stable(self, point: Point) -> bool:
        return self.jacobian.columns[0].has_node and not point.scaling.ill_conditioned

    def refine(self, point: Point) -> Point:
        """Split, on the present trajectory, the intervals in which errors grow too much."""
        if not isinstance(self.objective.setup.options.intervals, str):
            return point
        meshes, changed = point.meshes, False
        for e, (shot, mesh) in enumerate(zip(self.objective.shots, point.meshes, strict=True)):
            chosen = self.jacobian.overgrown(point, e)
            if len(chosen) and len(mesh.node_times) < self._policy.nodes_per_sample * len(
                shot.data.times
            ):
                meshes[e] = shot.mesh(
                    np.union1d(mesh.node_times, _mesh.midpoints(shot, mesh, chosen))
                )
                changed = True
        if changed:
            with contextlib.suppress(IntegrationError):
                return self.remeshed(point, meshes)
        return point

    def remeshed(self, point: Point, meshes: list[Mesh]) -> Point:
        """With other nodes on the same pieces of trajectory. Raises IntegrationError."""
        nodes = []
        for shot, columns, piece, mesh in zip(
            self.objective.shots, self.jacobian.columns, point.pieces, meshes, strict=True
        ):
            schedule = shot.schedule(piece.mesh.node_times, NO_TIMES, mesh.node_times[1:])
            later = shot.sweep(columns, piece.inputs, piece.nodes, schedule, point.accuracy).kept
            nodes.append(np.vstack([piece.nodes[:1], later[:, :, 0]]))
        return self.evaluate(point.u, meshes, nodes, point.accuracy, point)

    def reseed(self, point: Point, turn: int) -> Point | None:
        if (nodes := reseeded_nodes(self.objective, point, max(turn - 1, 0))) is None:
            return None
        if not turn:  # at first they may only need more iterations than the rest
            return point
        u, unknowns = point.u.copy(), self.objective.unknowns
        for shot, own in zip(self.objective.shots, unknowns.of_state, strict=True):
            u[own] = nodes[shot.index][0, shot.free]
        try:
            return self.evaluate(unknowns.clip(u), point.meshes, nodes, point.accuracy, point)
        except IntegrationError:
            return None

    # Judging a point.

    def unknown_sizes(self, point: Point) -> Array:
        return _scaling.unknown_sizes(self.objective, point.scaling)

    def gaps_closed(self, point: Point, slack: float) -> bool:
        """Among the many gaps of a large system or a joint fit, a few may be as wide as rtol."""
        if not point.gap_squares.any():
            return True
        policy, parts = self._policy, []
        for piece in point.pieces:
            sizes = _scaling.local_sizes(policy, point.scaling, piece)[:-1] + np.abs(
                piece.nodes[1:]
            )
            parts.append(np.abs(piece.gaps) / sizes)
        gaps = np.concatenate(parts)
        mean = slack * max(policy.closed_gap * point.rtol, policy.least_closed_gap)
        joint = min(math.sqrt(len(point.pieces)), policy.widest_joint_gap)
        return bool(
            gaps.max() <= mean * max(policy.widest_gap, joint) and gaps.sum() <= mean * gaps.size
        )

    def error_levels(self, point: Point) -> tuple[ErrorLevel, ErrorLevel]:
        return error_levels(self._policy, point)

    def finer(self, point: Point, precision: Precision) -> Precision:
        rtol, sensitivity_rtol = finer_tolerances(self._policy, point)
        fineness = sensitivity_rtol / self.objective.accuracy(rtol).sensitivity_rtol
        return precision._replace(rtol=rtol, fineness=min(fineness, precision.fineness))

    @property
    def relaxes(self) -> bool:
        """Whether a search starts with relaxed stages, if it has gaps."""
        natural = self.objective.setup.options.damping == "natural"
        return bool(self.jacobian.relaxation) and self.jacobian.starts_from_data and not natural

    def settings(self, first: Point) -> Settings:
        """For a search from this point."""
        objective, policy, jacobian = self.objective, self._policy, self.jacobian
        setup, unknowns = objective.setup, objective.unknowns
        natural = setup.options.damping == "natural"
        tightest = policy.tightest_rtol
        if setup.options.scheme == "ll2":
            tightest = policy.tightest_rtol_of_ll2
        elif not objective.engine.dynamics.is_exact:
            tightest = policy.tightest_rtol_by_differences
        return Settings(
            policy=policy,
            start=objective.start,
            bounds=unknowns.bounds,
            is_log=unknowns.is_log,
            is_signed=unknowns.is_linear_parameter,
            relaxation=jacobian.relaxation if first.gap_count and self.relaxes else (),
            final_gap_weights=setup.gap_weights,
            verifies=True,
            natural=natural,
            tol=setup.tol or jacobian.default_tol(self._shared_tol(), first),
            max_iter=setup.max_iter,
            given_rtol=setup.rtol,
            tightest_rtol=tightest,
            data_count=objective.data_count,
            freedom=max(objective.freedom, policy.least_freedom * objective.data_count, 1),
            least_noise=0.0 if first.noise.learns_scale else policy.least_given_noise,
        )

    def _shared_tol(self) -> float:
        """Experiments with unknowns of their own each have a share of the step."""
        starts, policy = self.objective.unknowns.starts, self._policy
        sharers = max(int(np.count_nonzero(starts[1:-1] > starts[:-2])), 1)
        return min(policy.tol * math.sqrt(sharers), policy.loosest_joint_tol)


def _with_columns(old: Array, new: Array, columns: list[int]) -> Array:
    mixed = old.copy()
    mixed[..., columns] = new[..., columns]
    return mixed
