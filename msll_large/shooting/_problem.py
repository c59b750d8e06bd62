"""The whole shooting problem: every experiment at a point (u, nodes), weighted by its noise."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import scipy.sparse as sp

from msll_large._typing import Array
from msll_large.integrate._integrator import LARGE, Accuracy, IntegrationError, typical_sizes
from msll_large.integrate._linear_flow import LinearFlow
from msll_large.linalg._blocks import EXACT, Blocks, changes
from msll_large.linalg._vectors import product, squared
from msll_large.problem._data import Data
from msll_large.problem._inputs import Signal
from msll_large.problem._setup import Setup
from msll_large.problem._unknowns import Unknowns
from msll_large.shooting import _nodes
from msll_large.shooting._engine import Engine
from msll_large.shooting._layout import layout_for
from msll_large.shooting._noise import NoiseModel, Rows
from msll_large.shooting._shot import BLOCKS, PROBES, Piece, Shot
from msll_large.shooting._terms import Constraints, Linearised, Priors

_FIRST_STEPS = 1e6

Job = tuple[int, Array, Array, Array, Accuracy, bool]


@dataclass
class Point:
    """Every experiment integrated at u and its nodes, and (once weighed) the residual rows."""

    u: Array
    pieces: list[Piece]
    accuracy: Accuracy
    prior: tuple[Array, sp.csr_array] | None
    constraints: list[Linearised]
    rows: list[Rows] = field(default_factory=list)
    cost: float = math.inf  # -2 log of likelihood times prior, but for a constant; without gaps
    squares: float = math.inf  # the sum of the squared standardised errors
    information: bool = False  # whether the rows are weighted for the covariance
    extrapolated: bool = False  # whether the derivatives are those of a point close by

    @property
    def nodes(self) -> list[Array]:
        return [piece.nodes for piece in self.pieces]

    @property
    def constraint_values(self) -> Array | None:
        return np.concatenate([c.values for c in self.constraints]) if self.constraints else None

    def __post_init__(self) -> None:
        gaps = (
            self.pieces[0].gaps
            if len(self.pieces) == 1
            else np.concatenate([p.gaps for p in self.pieces])
        )
        squares = gaps * gaps
        self.gap_squares = np.add.reduce(squares)  # for each state
        self.max_gap = math.sqrt(np.maximum.reduce(squares, None, initial=0.0))


class Problem:
    def __init__(self, setup: Setup, engine: Engine | None = None) -> None:
        """`engine` is that of a problem which differs only in its data."""
        self.setup, self.unknowns = setup, Unknowns(setup)
        experiments, self.size = setup.experiments, len(setup.model.states)
        data = [Data(experiment) for experiment in experiments]
        parameters = setup.start.copy()
        for p, experiment in zip(parameters, experiments, strict=True):
            for name, value in experiment.conditions.items():
                at_start = (
                    value._from(np.array([experiment.t0]))[0][0]
                    if isinstance(value, Signal)
                    else value
                )
                p[setup.parameter_index(name, "conditions")] = at_start
        states = [
            _nodes.initial_state(setup, *each)
            for each in zip(experiments, data, parameters, strict=True)
        ]
        self.start = self.unknowns.encode(parameters, states)
        self.engine = engine or Engine(setup, experiments[0].t0, states[0], parameters[0])
        self.shots = [
            Shot(setup, self.engine, self.unknowns, e, data[e], parameters[e])
            for e in range(len(data))
        ]

        groups: dict[Any, dict[int, Data]] = {}
        for e, experiment in enumerate(experiments):
            groups.setdefault(NoiseModel.key(experiment), {})[e] = data[e]
        self.noises = [
            NoiseModel(experiments[next(iter(group))], group) for group in groups.values()
        ]
        self.noise_of = {e: noise for noise in self.noises for e in noise.data}
        has_priors = setup.priors is not None or any(e.x0_prior for e in experiments)
        self.priors = Priors(setup, self.engine, self.unknowns) if has_priors else None
        self.constraints = (
            [Constraints(setup, shot) for shot in self.shots] if setup.constraints else []
        )
        self.data_count = sum(len(each.z) for each in data)
        #: Data and priors, less unknowns. Active constraints are added at the end.
        self.freedom = (
            self.data_count + (self.priors.count if self.priors else 0) - self.unknowns.count
        )
        self.output_names = setup.model.outputs or tuple(f"y{i}" for i in range(data[0].outputs))
        self.is_large = self.size >= LARGE
        self._known_sizes = typical_sizes(np.abs(states).max(axis=0))
        if setup.model._observed is not None:
            for each in data:
                np.maximum.at(
                    self._known_sizes, setup.model._observed[each.output], np.abs(each.measured)
                )
        self._relative = any(
            e.noise.kind != "normal" or np.size(e.sigma) == e.z.size for e in experiments
        )
        self.sweeps = self.linear_iterations = 0
        self.flows: list[LinearFlow] = []
        #: Runs `run_job` on a list of jobs; an executor may take its place.
        self.map_jobs: Callable[[Problem, list[Job]], list[Any]] | None = None
        #: Each state's range, and the weight at which its gap counts like an error in the data.
        self.state_sizes = self.gap_units = np.ones(self.size)
        self.signal = 1.0  # the norm of the weighted data

    def choose_layout(self, intervals: Any) -> None:
        self.use_layout(layout_for(self.setup, self.unknowns, self.shots, intervals))

    def use_layout(self, layout: str) -> None:
        self.layout = layout
        for shot in self.shots:
            shot.use(layout)

    def accuracy(
        self, rtol: float, max_steps: float = _FIRST_STEPS, fineness: float = 1.0
    ) -> Accuracy:
        """Sensitivities only steer the search and set the error bars, so they need fewer digits."""
        least = 3e-4 if self.is_large else 1e-6
        return Accuracy(
            rtol,
            fineness * min(max(10 * rtol, least), 0.03),
            self.setup.atol,
            0.0,
            max_steps,
            self._known_sizes,
            self._relative,
            min(max(3 * rtol, 1e-4), 0.02),
        )

    def run_job(self, job: Job) -> Piece | IntegrationError:
        """Integrate one experiment. The result depends on the job alone."""
        e, u, times, nodes, accuracy, follow = job
        shot = self.shots[e]
        if shot.node_times is not times and not np.array_equal(shot.node_times, times):
            shot.place(times)
        try:
            return shot.evaluate(u, nodes, accuracy, follow)
        except IntegrationError as error:
            error.experiment = e
            return error

    def evaluate(
        self, u: Array, nodes: list[Array], accuracy: Accuracy, follow: bool = False
    ) -> Point:
        """Takes over `nodes`; with `follow`, simulates them. Raises IntegrationError."""
        point = self._sweep(u, nodes, accuracy, follow)
        if follow and self.layout == BLOCKS and any(len(each) > 1 for each in nodes):
            return self._sweep(u, point.nodes, accuracy, False)  # for the transfer matrices
        return point

    def _sweep(self, u: Array, nodes: list[Array], accuracy: Accuracy, follow: bool) -> Point:
        self.sweeps += 1
        jobs = [
            (e, u, shot.node_times, nodes[e], accuracy, follow) for e, shot in enumerate(self.shots)
        ]
        pieces = []
        for piece in self.map_jobs(self, jobs) if self.map_jobs else map(self.run_job, jobs):
            if isinstance(piece, IntegrationError):
                raise piece
            pieces.append(piece)
        constraints = [each(piece) for each, piece in zip(self.constraints, pieces, strict=False)]
        return self.weigh(
            Point(u, pieces, accuracy, self.priors(u) if self.priors else None, constraints)
        )

    def extrapolate(self, point: Point, du: Array, moves: list[Array], left: float) -> Point:
        """The point after a short step, to first order, with the share `left` of its gaps."""
        u, pieces = self.unknowns.clip(point.u + du), []
        for shot, piece, move in zip(self.shots, point.pieces, moves, strict=True):
            rows, own = piece.errors.rows.copy(), du[shot.columns]
            if self.layout == BLOCKS:
                blocks = Blocks(rows, shot.edges, piece.ends, shot.origin_matrix(piece.inputs))
                rows[:, 0] += changes(blocks, move, own)[0]
            else:
                rows[:, 0] += rows[:, 1] + product(rows[:, 2:], own)
                rows[:, 1] = 0.0
            nodes, gaps = piece.nodes + move, left * piece.gaps
            inputs, errors = shot.inputs(u, point.accuracy), piece.errors._replace(rows=rows)
            pieces.append(replace(piece, inputs=inputs, errors=errors, nodes=nodes, gaps=gaps))
        prior = self.priors(u) if self.priors else None
        return self.weigh(Point(u, pieces, point.accuracy, prior, [], extrapolated=True))

    def weigh(self, point: Point, information: bool = False) -> Point:
        point.rows = [
            self.noise_of[e].weigh(e, piece.errors, information)
            for e, piece in enumerate(point.pieces)
        ]
        point.cost, point.squares, point.information = 0.0, 0.0, information
        for rows in point.rows:
            point.cost += rows.cost
            point.squares += rows.squares
        if point.prior is not None:
            point.cost += squared(point.prior[0])
        return point

    @property
    def noise_matters(self) -> bool:
        """Whether the noise estimates can move the optimum, and so must be kept up to date."""
        competing = (
            len(self.noises) > 1 or self.priors is not None or self.setup.model_error is not None
        )
        return any(
            not noise.is_plain or (competing and noise.learns_scale) for noise in self.noises
        )

    def update_noise(self, point: Point) -> None:
        for noise in self.noises:
            noise.update({e: point.pieces[e].errors for e in noise.data})

    def calibrate(self, point: Point) -> None:
        """Find the scales that make the search independent of units."""
        nodes = np.concatenate(
            [part for piece in point.pieces for part in (piece.nodes, piece.ends[-1:, :, 0])]
        )
        mean, square = nodes.sum(axis=0) / len(nodes), (nodes * nodes).sum(axis=0) / len(nodes)
        sizes = np.sqrt(np.maximum(square - mean * mean, 0.0025 * square))
        sizes = np.maximum(sizes, 0.01 * self._known_sizes)
        if self.is_large and self.layout == PROBES:  # uneven weights of gaps slow its solver
            sizes = np.maximum(sizes, np.minimum(np.median(sizes), np.abs(nodes).max(axis=0)))
        typical = sizes.sum() / len(sizes) or 1.0
        floor = 1e-2 if self.is_large else 1e-13 * (self._known_sizes == 0)
        self.state_sizes = np.where(sizes > floor * typical, sizes, typical)
        signal = contrast = 0.0
        for e, shot in enumerate(self.shots):
            data, weights, spread = (
                shot.data,
                self.noise_of[e].weights(e),
                point.pieces[e].errors.spread,
            )
            if spread is not None:
                weights = weights / np.abs(spread[:, 0])
            signal += squared(weights if data.logarithmic else weights * data.z)
            contrast += squared(weights * data.swings)
        self.signal = math.sqrt(signal) or 1.0
        contrast = max(contrast, 0.0025 * self.signal**2)
        self.gap_units = math.sqrt(contrast / self.data_count) / self.state_sizes

    @property
    def initial_sizes(self) -> Array:
        """For each unknown, the size of the state that it starts; 0 for a parameter."""
        sizes = np.zeros(self.unknowns.count)
        for shot, own in zip(self.shots, self.unknowns.of_state, strict=True):
            sizes[own] = self.state_sizes[shot.free]
        return sizes

    def local_sizes(self, piece: Piece) -> Array:
        """The states' sizes at the end of each interval: less than their ranges where they are
        small for a while, as an epidemic is before it grows.
        """
        ends = np.abs(piece.ends[:, :, 0])
        near = np.maximum(ends, np.abs(piece.nodes))
        np.maximum(near[:-1], ends[1:], out=near[:-1])
        return (
            np.minimum(near, self.state_sizes)
            + (1e-2 if self.is_large else 1e-9) * self.state_sizes
        )

    def node_weights(self, piece: Piece, weights: Array | None) -> Array:
        """The gaps' weights, with exact continuity (None) as a very large one."""
        if weights is not None:
            return weights
        return (EXACT * self.gap_units * self.state_sizes) / np.maximum(
            self.local_sizes(piece), 1e-5 * self.state_sizes
        )

    def log_likelihood(self, point: Point) -> float:
        return sum(
            self.noise_of[e].log_likelihood(e, piece.errors) for e, piece in enumerate(point.pieces)
        )

    def describe(self, error: IntegrationError) -> str:
        """Where and why an integration failed, in the user's terms."""
        where = [f"experiment {error.experiment}"] * (len(self.shots) > 1 and error.experiment >= 0)
        if error.interval >= 0:
            shot = self.shots[error.experiment]
            left, right = np.append(shot.node_times, shot.end)[error.interval : error.interval + 2]
            where.append(f"interval {error.interval} (t = {left:.6g} to {right:.6g})")
        if not math.isnan(error.time):
            where.append(f"at t = {error.time:.8g}")
        state = ""
        if error.state >= 0 and not math.isnan(error.value):
            state = f" (the state {self.setup.model.states[error.state]!r} was {error.value:.4g})"
        return f"{error.cause}{state}" + f" [{', '.join(where)}]" * bool(where)
