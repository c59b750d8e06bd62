"""What a fit minimises: its experiments, their noise and its priors, ready to be evaluated."""

import copy
import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from msll_large._typing import Array
from msll_large.integrate.flow import Accuracy, Failure, Work, typical_sizes
from msll_large.likelihoods._noise import NoiseModel
from msll_large.problem._data import Data
from msll_large.problem._setup import Setup
from msll_large.problem._unknowns import Unknowns
from msll_large.shooting._engine import Engine
from msll_large.shooting._guesses import initial_state
from msll_large.shooting._priors import Prior, PriorRows, priors_of, stacked
from msll_large.shooting._shot import Shot


@dataclass
class Tally:
    """The work that the engine does not see. No result depends on it."""

    sweeps: int = 0
    linear_iterations: int = 0
    elsewhere: Work | None = None  # on an executor's workers

    def count_sweep(self, elsewhere: Work | None) -> None:
        self.sweeps += 1
        if elsewhere is not None:
            self.elsewhere = Work.total([self.elsewhere or Work(), elsewhere])

    def count_linear_solve(self, iterations: int) -> None:
        self.linear_iterations += iterations


class Objective:
    """Immutable, but for its tally. It is the same for every mesh and every form of Jacobian."""

    def __init__(
        self, setup: Setup, engine: Engine | None = None, x0: Sequence[Array] | None = None
    ) -> None:
        """`engine` is that of a setup which differs only in its data or its start. `x0` holds a
        start for each experiment's initial state.
        """
        experiments, parameters = setup.experiments, setup.initial_parameters()
        data = [Data(experiment) for experiment in experiments]
        if x0 is None:
            x0 = [
                initial_state(setup, *each)
                for each in zip(experiments, data, parameters, strict=True)
            ]
        self.setup, self.unknowns = setup, Unknowns(setup)
        self.size = len(setup.model.states)
        self.engine = engine or Engine(setup, experiments[0].t0, x0[0], parameters[0])
        self.policy = self.engine.policy
        self.shots = [
            Shot(setup, self.engine, self.unknowns, e, data[e], parameters[e], x0[e])
            for e in range(len(data))
        ]
        #: u and the noise, as a search finds them at first.
        self.start = self.unknowns.encode(parameters, x0)
        self.noise = NoiseModel.describing(experiments, data)
        self.priors = priors_of(setup, self.engine, self.unknowns)
        self.data_count = sum(len(each.z) for each in data)
        self.tally = Tally()
        #: For each state, the largest value that x0 or the data give; zero if they give none.
        self.known_sizes = typical_sizes(np.abs(x0).max(axis=0))
        if (observed := setup.model._observed) is not None:
            for each in data:
                np.maximum.at(self.known_sizes, observed[each.output], np.abs(each.measured))
        self._has_relative_noise = any(
            each.noise.kind != "normal" or np.size(each.sigma) == each.z.size
            for each in experiments
        )

    @property
    def has_operators(self) -> bool:
        """Whether a Jacobian of the model or its outputs is known only by its products."""
        functions = self.engine.dynamics, *(shot.observer for shot in self.shots)
        return any(each.program.product for each in functions)

    def starting_from(self, u: Array) -> "Objective":
        moved = copy.copy(self)
        moved.start = u
        return moved

    def given(self, prior: Prior, noise: NoiseModel) -> "Objective":
        """With one more prior, and another model of the noise."""
        changed = copy.copy(self)
        changed.priors, changed.noise = (prior, *self.priors), noise
        return changed

    @property
    def freedom(self) -> int:
        """Data and priors, less unknowns. Active constraints are added at the end."""
        return self.data_count + sum(prior.count for prior in self.priors) - self.unknowns.count

    @property
    def noise_matters(self) -> bool:
        """Whether the noise estimates can move the optimum, and so must be kept up to date."""
        competing = len(self.noise) > 1 or self.priors or self.setup.model_error is not None
        if competing and self.noise.learns_scale:
            return True
        return not all(likelihood.keeps_proportions for likelihood in self.noise)

    @property
    def work(self) -> Work:
        return Work.total([self.engine.work, self.tally.elsewhere or Work()])

    def prior_rows(self, u: Array) -> PriorRows | None:
        return stacked([prior(u) for prior in self.priors]) if self.priors else None

    def accuracy(self, rtol: float, fineness: float = 1.0) -> Accuracy:
        policy = self.policy
        return Accuracy(
            rtol=rtol,
            sensitivity_rtol=fineness
            * _within(policy.sensitivity_slack * rtol, policy.sensitivity_rtol_limits),
            atol=self.setup.atol,
            max_steps=policy.first_sweep_steps,
            sizes=self.known_sizes,
            relative=self._has_relative_noise,
            least_effect=_within(policy.global_error * rtol, policy.least_effect_limits),
        )

    @property
    def first_accuracy(self) -> Accuracy:
        return self.accuracy(self.setup.rtol or self.policy.first_rtol)

    def describe(self, failure: Failure) -> str:
        """Where and why an integration failed, in the user's terms."""
        text, places = failure.cause, []
        if failure.state is not None and not math.isnan(failure.value):
            text += (
                f" (the state {self.setup.model.states[failure.state]!r} was {failure.value:.4g})"
            )
        if failure.experiment is not None and len(self.shots) > 1:
            places.append(f"experiment {failure.experiment}")
        if failure.interval is not None:
            number, left, right = failure.interval
            places.append(f"interval {number} (t = {left:.6g} to {right:.6g})")
        if not math.isnan(failure.time):
            places.append(f"at t = {failure.time:.8g}")
        return f"{text} [{', '.join(places)}]" if places else text


def _within(value: float, limits: tuple[float, float]) -> float:
    return min(max(value, limits[0]), limits[1])
