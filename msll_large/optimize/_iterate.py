"""All that a search knows between two iterations. Each part is an immutable value."""

import math
from typing import Generic, NamedTuple

from msll_large._policy import Policy
from msll_large._typing import Array, Mask
from msll_large.optimize._interfaces import ErrorLevel, P, Precision, Step
from msll_large.optimize._region import Region

_PAST_ALL_STAGES = 99


class Stage(NamedTuple):
    """Which relaxed stage the search is in. Past the last of them, continuity is enforced."""

    number: int
    iterations: int = 0
    first_estimate: Array | None = None  # u at the end of the first stage
    reseedings: int = 0


class Progress(NamedTuple):
    iterations: int = 0
    last_length: float = math.inf  # of the latest step under the final continuity
    last_prediction: float = math.inf  # the reduction that was predicted of it
    stalls: int = 0  # steps in a row that gained next to nothing
    ever_met: Mask | None = None  # the constraints that have held at some point
    last_contraction: float = math.inf  # the latest step's length over that of the one before
    gain: float = math.inf  # the reduction since a stall was last put to the test


class Finding(NamedTuple):
    """An effect of the integration's error, as it was found at some error level."""

    effect: float = math.inf
    estimated: float = 1.0
    tolerance: float | None = None


class Baseline(NamedTuple):
    """A coarser linearisation, to compare the next with."""

    levels: tuple[ErrorLevel, ErrorLevel]
    distance: float  # from the next point to where its own undamped step would have led
    error_bars: Array


class Evidence(NamedTuple):
    """See _verification."""

    on_estimates: Finding = Finding()
    on_error_bars: Finding = Finding()
    baseline: Baseline | None = None
    checks: int = 0


class ErrorEffects(NamedTuple):
    """What the integration's error is estimated to do to a result."""

    shift: float  # of the estimates, in standard errors
    error_change: float  # of the standard errors, as a share of them


class Move(NamedTuple):
    """The step that led to an iterate, as the history shows it."""

    length: float
    fraction: float
    gap_weight: float


class Ending(NamedTuple):
    status: str
    detail: str = ""
    step: Step | None = None  # the one that showed convergence or infeasibility
    unmet: Array | None = None  # the shortfalls of the constraints that are to blame
    effects: ErrorEffects | None = None  # if it converged


class Iterate(NamedTuple, Generic[P]):
    point: P
    precision: Precision
    region: Region
    stage: Stage
    progress: Progress = Progress()
    evidence: Evidence = Evidence()
    move: Move | None = None
    ending: Ending | None = None

    def ended(self, ending: Ending) -> "Iterate[P]":
        return self._replace(ending=ending)


def cold_start(point: P, policy: Policy, stage: int, iterations: int = 0) -> Iterate[P]:
    """`iterations` have been spent on earlier attempts."""
    region = Region(policy.first_damping)
    return Iterate(point, Precision(point.rtol), region, Stage(stage), Progress(iterations))


def warm_start(point: P, policy: Policy) -> Iterate[P]:
    """From near an optimum, where the relaxed stages are not needed."""
    region = Region(policy.warm_damping)
    return Iterate(point, Precision(point.rtol), region, Stage(_PAST_ALL_STAGES))
