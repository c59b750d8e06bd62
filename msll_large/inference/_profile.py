"""Profile likelihood: one quantity is held at value after value, and all else is refitted."""

import functools
import math
import warnings
from dataclasses import dataclass
from typing import Any

import numpy as np

from msll_large._executors import for_workers
from msll_large._interrupts import reraise_interrupt
from msll_large._typing import Array
from msll_large.fitting._solve import solve
from msll_large.inference._study import (
    Outcome,
    Study,
    describe_error,
    log_posterior,
    read_level,
)
from msll_large.inference._target import Target, find_target
from msll_large.inference._walk import Request, Side
from msll_large.io._archive import Path
from msll_large.io._identity import problem_identity
from msll_large.io._results import fitted_setup
from msll_large.problem._setup import Setup
from msll_large.results._diagnosis import FitWarning
from msll_large.results._result import FitResult
from msll_large.shooting._start import WarmStart

_BETTER = 0.05  # a gain in log likelihood that shows the fit not to be the optimum


@dataclass(eq=False, repr=False, kw_only=True)
class Profile:
    """The best log likelihood at each value of one quantity, and the interval that follows."""

    name: str
    estimate: float
    level: float
    #: (lower, upper). An end is infinite if it is open: the data allow every value out to the
    #: bound, or to 1e5 times the estimate or more. NaN if the fits failed before it was found.
    interval: tuple[float, float]
    #: Increasing, the estimate among them.
    values: Array
    #: At each value. With priors, or `model_error`, their log density is included.
    loglik: Array
    #: The interval holds the values whose `loglik` is above this.
    threshold: float
    #: All the parameters at each value, one row for each.
    p: Array

    def __repr__(self) -> str:
        ends = ["open" if math.isinf(end) else f"{end:.6g}" for end in self.interval]
        return (
            f"Profile({self.name} = {self.estimate:.6g}, "
            f"{100 * self.level:g}% interval {ends[0]} to {ends[1]})"
        )


def profile(
    result: FitResult,
    name: str,
    level: float = 0.95,
    *,
    executor: Any = None,
    checkpoint: Path | None = None,
    progress: bool | None = None,
) -> Profile:
    """The likelihood interval of a parameter, which needs no linearisation to hold.

    `name` is as in `result.summary()`: a parameter, a local one such as "k[2]", or an estimated
    initial state such as "V(t0)". An `executor` runs the two sides at once. `checkpoint` is as in
    `multistart`.
    """
    from scipy.special import ndtri

    setup, level = fitted_setup(result), read_level(level)
    target, cutoff = find_target(result, setup, name), float(ndtri((1 + level) / 2))
    centre = _outcome(result, target, target.estimate, log_posterior(result))
    sides = [Side(target, centre, cutoff, direction) for direction in (-1, 1)]
    work = functools.partial(_fit_at, for_workers(setup, executor), target)
    with Study(
        "profile", work, setup, lambda: problem_identity(setup) | {"name": name, "level": level},
        total=None, executor=executor, checkpoint=checkpoint, progress=progress,
    ) as study:  # fmt: skip
        _walk_together(sides, study)

    points = sorted([centre, *sides[0].found, *sides[1].found], key=lambda point: point["value"])
    best = max(points, key=lambda point: point["score"])
    doubts = [side.doubt for side in sides if side.doubt]
    if best["score"] > centre["score"] + _BETTER:
        doubts.append(
            f"The fit was not the optimum: at {name} = {best['value']:.6g} the log likelihood is "
            f"higher by {best['score'] - centre['score']:.3g}. Fit again from that row of `p`."
        )
    for text in doubts:
        warnings.warn(text, FitWarning, stacklevel=2)
    return Profile(
        name=name,
        estimate=target.estimate,
        level=level,
        interval=(sides[0].end, sides[1].end),
        values=np.array([point["value"] for point in points]),
        loglik=np.array([point["score"] for point in points]),
        threshold=centre["score"] - cutoff**2 / 2,
        p=np.array([point["p"] for point in points]),
    )


def _walk_together(sides: list[Side], study: Study) -> None:
    walks = {side.word: side.walk() for side in sides}
    answers: dict[str, Any] = dict.fromkeys(walks)
    turn = 0
    while answers:  # each walk is bounded
        requests = {}
        for word, answer in answers.items():
            try:
                requests[word] = walks[word].send(answer)
            except StopIteration:
                continue
        outcomes = study.run({f"{word} {turn}": request for word, request in requests.items()})
        answers, turn = dict(zip(requests, outcomes, strict=True)), turn + 1


def _outcome(result: FitResult, target: Target, value: float, score: float) -> Outcome:
    start = result._trajectory()._asdict() | {"parameters": result._live().estimate.parameters}
    p = target.parameters_of(result, value)
    return {"status": "converged", "value": value, "score": score, "p": p, "start": start}


def _fit_at(setup: Setup, target: Target, request: Request) -> Outcome:
    """Try each start warm, and last a fresh fit, which places its nodes from the data."""
    value, starts, expected = request
    outcomes: list[Outcome] = []
    for start, is_warm in [*((start, True) for start in starts), (starts[-1], False)]:
        warm = WarmStart(
            start["x0"],
            start["node_times"],
            start["nodes"],
            start["rtol"],
            start.get("solver", "auto"),
        )
        try:
            held = target.hold(setup, start["parameters"], value)
            result = solve(held, warm=warm if is_warm else None).result
        except Exception as error:
            reraise_interrupt(error)
            outcomes.append({"status": "error", "message": describe_error(error)})
            continue
        if not result.success and result.status != "flat":  # flat: nothing else is left to move
            outcomes.append({"status": result.status, "message": result.message})
            continue
        score = log_posterior(result) + target.log_prior(value)
        outcomes.append(_outcome(result, target, value, score))
        if score >= expected:
            break
    return max(reversed(outcomes), key=lambda outcome: outcome.get("score", -math.inf))
