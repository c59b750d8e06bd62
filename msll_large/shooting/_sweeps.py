"""Integrating all experiments once: here, or by whatever else offers `Sweeper`."""

from typing import NamedTuple, Protocol

from msll_large._typing import Array
from msll_large.integrate.flow import Accuracy, IntegrationError, Work
from msll_large.shooting._shot import Mesh, Piece
from msll_large.shooting.jacobian._base import Jacobian


class Job(NamedTuple):
    """One experiment's integration. Its outcome depends on nothing else."""

    experiment: int
    u: Array
    mesh: Mesh
    nodes: Array
    accuracy: Accuracy
    simulate: bool


class Sweeper(Protocol):
    def __call__(
        self, jacobian: Jacobian, jobs: list[Job]
    ) -> tuple[list[Piece | IntegrationError], Work | None]:
        """The outcomes, at least up to the first failure; and any work done by other engines."""


def run_job(jacobian: Jacobian, job: Job) -> Piece | IntegrationError:
    e = job.experiment
    try:
        return jacobian.objective.shots[e].evaluate(jacobian.columns[e], *job[1:])
    except IntegrationError as error:
        return error.changed(experiment=e)


def sweep_here(jacobian: Jacobian, jobs: list[Job]) -> tuple[list[Piece | IntegrationError], None]:
    outcomes = []
    for job in jobs:
        outcomes.append(run_job(jacobian, job))
        if isinstance(outcomes[-1], IntegrationError):
            break
    return outcomes, None
