"""Integrating all experiments once: here, or by whatever else offers `Sweeper`."""

from typing import NamedTuple, Protocol

import numpy as np

from msll_large._threads import evenly
from msll_large._typing import Array
from msll_large.integrate.flow import (
    SEPARATE,
    Accuracy,
    IntegrationError,
    LocalErrors,
    Path,
    Work,
)
from msll_large.shooting._shot import Inputs, Mesh, Piece
from msll_large.shooting.jacobian._base import Jacobian


class Job(NamedTuple):
    """One experiment's integration. Its outcome depends on nothing else."""

    experiment: int
    u: Array
    mesh: Mesh
    nodes: Array
    accuracy: Accuracy
    simulate: bool
    intervals: range | None = None  # if only some; see `divide`


class Part(NamedTuple):
    """The outcome of a job for some intervals. The path has their rows alone."""

    inputs: Inputs
    path: Path


Outcome = Piece | Part | IntegrationError


class Sweeper(Protocol):
    def __call__(
        self, jacobian: Jacobian, jobs: list[Job]
    ) -> tuple[list[Piece | IntegrationError], Work | None]:
        """The outcomes, at least up to the first failure; and any work done by other engines."""


def run_job(jacobian: Jacobian, job: Job) -> Piece | IntegrationError:
    shot, columns = jacobian.objective.shots[job.experiment], jacobian.columns[job.experiment]
    try:
        return shot.evaluate(columns, job.u, job.mesh, job.nodes, job.accuracy, job.simulate)
    except IntegrationError as error:
        return error.changed(experiment=job.experiment)


def divide(jacobian: Jacobian, job: Job, count: int) -> list[Job]:
    """Into up to so many jobs, if each interval starts anew from its node."""
    intervals = range(len(job.nodes))
    count = min(count, len(intervals))
    if count == 1 or job.simulate or jacobian.columns[job.experiment].mode != SEPARATE:
        return [job]
    return [job._replace(intervals=each) for each in evenly(intervals, count)]


def run_part(jacobian: Jacobian, job: Job) -> Outcome:
    """Run one of the jobs from `divide`."""
    if job.intervals is None:
        return run_job(jacobian, job)
    shot, columns = jacobian.objective.shots[job.experiment], jacobian.columns[job.experiment]
    schedule, nodes = job.mesh.schedule, job.nodes.copy()
    try:
        inputs = shot.inputs(job.u, job.accuracy)
        nodes[0] = inputs.x0
        task = shot.task(columns, inputs, nodes)
        path = shot.flow(columns).run(
            schedule, task, job.accuracy, columns.recorded_steps, job.intervals
        )
    except IntegrationError as error:
        return error.changed(experiment=job.experiment)
    own = path._replace(
        samples=path.samples[schedule.filled_by(job.intervals, "sample")],
        kept=path.kept[schedule.filled_by(job.intervals, "kept")],
        ends=path.ends[job.intervals],
    )
    return Part(inputs, own)


def join(jacobian: Jacobian, job: Job, outcomes: list[Outcome]) -> Piece | IntegrationError:
    """What `run_job` would give, from the outcomes of the jobs into which it was divided."""
    parts = []
    for outcome in outcomes:
        if not isinstance(outcome, Part):
            return outcome
        parts.append(outcome)
    samples, kept, ends, steps, works, errors, _ = zip(*(part.path for part in parts), strict=True)
    work = Work.total(works)
    has_room = work.steps <= jacobian.columns[job.experiment].recorded_steps
    path = Path(
        np.concatenate(samples),
        np.concatenate(kept),
        np.concatenate(ends),
        np.concatenate(steps) if has_room else steps[0][:0],
        work,
        LocalErrors.total(list(errors)),
    )
    inputs = parts[0].inputs
    job.nodes[0] = inputs.x0
    try:
        return jacobian.objective.shots[job.experiment].piece(job.mesh, inputs, job.nodes, path)
    except IntegrationError as error:
        return error.changed(experiment=job.experiment)


def sweep_here(jacobian: Jacobian, jobs: list[Job]) -> tuple[list[Piece | IntegrationError], None]:
    outcomes = []
    for job in jobs:
        outcomes.append(run_job(jacobian, job))
        if isinstance(outcomes[-1], IntegrationError):
            break
    return outcomes, None
