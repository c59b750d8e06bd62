"""A search between two iterations as plain data, from which it resumes as if unbroken."""

from collections.abc import Mapping
from typing import Any, NamedTuple

from msll_large._policy import Policy
from msll_large._typing import Array
from msll_large.likelihoods._base import NoiseParameters
from msll_large.likelihoods._noise import NoiseModel
from msll_large.optimize._interfaces import ErrorLevel, Precision
from msll_large.optimize._iterate import Baseline, Evidence, Finding, Iterate, Progress, Stage
from msll_large.optimize._region import Region
from msll_large.problem._setup import Intervals
from msll_large.shooting._objective import Objective
from msll_large.shooting._point import Point, Scaling
from msll_large.shooting._problem import ShootingProblem
from msll_large.shooting._sweeps import Sweeper
from msll_large.shooting.jacobian._choice import choose_jacobian

# Where the entries of a stored "state" belong: {part: {stored name: field}}. These names are those
# of format version 1. A field that a file lacks keeps its default.
_STATE = {
    "precision": {"rtol": "rtol", "tightening": "tightening", "fineness": "fineness"},
    "region": {
        "damping": "damping", "radius": "radius", "penalty": "penalty", "scales": "scales",
        "scale_limits": "scale_limits", "continuous": "simulates",
        "nonlinearity": "nonlinearity", "crawls": "crawls", "curvature": "curvature",
        "secant": "secant",
    },
    "stage": {
        "stage": "number", "stage_iterations": "iterations", "relaxed_u": "first_estimate",
        "reseedings": "reseedings",
    },
    "progress": {
        "iterations": "iterations", "last_length": "last_length",
        "last_promise": "last_prediction", "stalls": "stalls", "ever_met": "ever_met",
        "last_contraction": "last_contraction", "gain": "gain",
    },
}  # fmt: skip


class Snapshot(NamedTuple):
    intervals: Intervals  # as the search was begun
    u: Array
    node_times: list[Array]
    nodes: list[Array]
    rtol: float
    noises: list[NoiseParameters]
    scaling: Scaling
    precision: Precision
    region: Region
    stage: Stage
    progress: Progress
    evidence: Evidence
    history: list[dict[str, Any]]

    @classmethod
    def of(
        cls, iterate: Iterate[Point], intervals: Intervals, history: list[dict[str, Any]]
    ) -> "Snapshot":
        point = iterate.point
        return cls(
            intervals, point.u, point.node_times, point.nodes, point.rtol,
            [each.parameters for each in point.noise], point.scaling,
            iterate.precision, iterate.region, iterate.stage, iterate.progress, iterate.evidence,
            list(history),
        )  # fmt: skip

    def resume(
        self, objective: Objective, sweeper: Sweeper
    ) -> tuple[ShootingProblem, Iterate[Point]]:
        """Raises IntegrationError."""
        problem = ShootingProblem(choose_jacobian(objective, self.intervals), sweeper)
        meshes = [shot.mesh(t) for shot, t in zip(objective.shots, self.node_times, strict=True)]
        accuracy = objective.accuracy(self.rtol, self.precision.fineness)
        point = problem.evaluate(self.u, meshes, [each.copy() for each in self.nodes], accuracy)
        pairs = zip(objective.noise, self.noises, strict=True)
        point = point.reweighted(NoiseModel(each.with_parameters(saved) for each, saved in pairs))
        point = point._replace(scaling=self.scaling)
        return problem, Iterate(
            point, self.precision, self.region, self.stage, self.progress, self.evidence
        )

    def to_record(self) -> dict[str, Any]:
        state = {"attempt": 0, "ill_conditioned": self.scaling.ill_conditioned}
        for part, names in _STATE.items():
            state |= {name: getattr(getattr(self, part), field) for name, field in names.items()}
        plain = "intervals", "u", "node_times", "nodes", "rtol", "noises", "evidence", "history"
        return {name: getattr(self, name) for name in plain} | {
            "calibration": self.scaling[:3],
            "state": state,
        }

    @classmethod
    def from_record(cls, record: Mapping[str, Any]) -> "Snapshot":
        state = record["state"]
        parts = {
            part: {field: state[name] for name, field in names.items() if name in state}
            for part, names in _STATE.items()
        }
        parts["region"].setdefault("damping", Policy.first_damping)
        state_sizes, gap_units, data_norm = record["calibration"]
        return cls(
            record["intervals"], record["u"], record["node_times"], record["nodes"], record["rtol"],
            [NoiseParameters(*each) for each in record["noises"]],
            Scaling(state_sizes, gap_units, data_norm, ill_conditioned=state["ill_conditioned"]),
            Precision(**parts["precision"]), Region(**parts["region"]), Stage(**parts["stage"]),
            Progress(**parts["progress"]), _evidence(record.get("evidence")), record["history"],
        )  # fmt: skip


def _evidence(stored: Any) -> Evidence:
    """A file holds records as plain tuples."""
    if stored is None:
        return Evidence()
    on_estimates, on_error_bars, baseline, checks = stored
    if baseline is not None:
        (of_values, of_derivatives), *rest = baseline
        baseline = Baseline((ErrorLevel(*of_values), ErrorLevel(*of_derivatives)), *rest)
    return Evidence(Finding(*on_estimates), Finding(*on_error_bars), baseline, checks)
