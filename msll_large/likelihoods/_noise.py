"""The likelihoods of all the experiments of a fit, and the choice of each one's class."""

from collections.abc import Hashable, Iterable, Iterator, Sequence

import numpy as np

from msll_large.likelihoods._base import Likelihood
from msll_large.likelihoods._correlated import CorrelatedErrors
from msll_large.likelihoods._counts import Counts
from msll_large.likelihoods._errors import Errors
from msll_large.likelihoods._independent import IndependentErrors
from msll_large.likelihoods._laplace import LaplaceErrors
from msll_large.problem._data import Data
from msll_large.problem._experiment import Experiment


class NoiseModel:
    """An immutable list of likelihoods, which between them cover each experiment once."""

    def __init__(self, likelihoods: Iterable[Likelihood]) -> None:
        self._likelihoods = tuple(likelihoods)
        self._by_experiment = {e: each for each in self._likelihoods for e in each.data}

    @classmethod
    def describing(cls, experiments: Sequence[Experiment], data: Sequence[Data]) -> "NoiseModel":
        """Experiments with the same description of their noise share its estimates."""
        groups: dict[Hashable, list[int]] = {}
        for e, experiment in enumerate(experiments):
            groups.setdefault(_description(experiment), []).append(e)
        return cls(
            _class_for(experiments[group[0]])(experiments[group[0]], {e: data[e] for e in group})
            for group in groups.values()
        )

    def __iter__(self) -> Iterator[Likelihood]:
        return iter(self._likelihoods)

    def __len__(self) -> int:
        return len(self._likelihoods)

    def of(self, e: int) -> Likelihood:
        return self._by_experiment[e]

    @property
    def learns_scale(self) -> bool:
        return any(each.learns_scale for each in self._likelihoods)

    def estimate(self, errors: Sequence[Errors]) -> "NoiseModel":
        return NoiseModel(each.estimate({e: errors[e] for e in each.data}) for each in self)

    def updated(self, errors: Sequence[Errors]) -> "NoiseModel":
        return NoiseModel(each.updated({e: errors[e] for e in each.data}) for each in self)

    def sharpened(self, errors: Sequence[Errors], step_length: float) -> "NoiseModel | None":
        """None if no likelihood is due to be sharpened."""
        found = [
            each.sharpened({e: errors[e] for e in each.data}, step_length)
            if each.parameters.smoothing
            else None
            for each in self
        ]
        if not any(found):
            return None
        return NoiseModel(new or old for new, old in zip(found, self, strict=True))

    def log_density(self, errors: Sequence[Errors]) -> float:
        return sum(self.of(e).log_density(e, each) for e, each in enumerate(errors))


def _class_for(experiment: Experiment) -> type[Likelihood]:
    noise = experiment.noise
    if noise.covariance is not None or noise.correlation_time is not None:
        return CorrelatedErrors
    if noise._is_of_counts:
        return Counts
    return LaplaceErrors if noise.loss == "laplace" else IndependentErrors


def _description(experiment: Experiment) -> Hashable:
    noise, sigma, covariance = experiment.noise, experiment.sigma, experiment.noise.covariance
    if isinstance(covariance, np.ndarray):
        covariance = covariance.tobytes()
    if sigma is not None and not isinstance(sigma, str):
        sigma = "function" if callable(sigma) else "given"
    return noise.kind, noise.loss, noise.k, noise.correlation_time, covariance, sigma
