"""Profile likelihood: one quantity is held at value after value, and all else is fitted again.

The walk is steered by the root r = sqrt(2 (best - log likelihood)), which grows linearly with
the distance from the estimate where the problem is linear. The interval ends where r reaches
the normal quantile, that is, where 2 (best - log likelihood) reaches the chi-squared one.
"""

import dataclasses
import functools
import math
import warnings
from collections.abc import Generator
from dataclasses import dataclass
from typing import Any

import numpy as np

from msll_large._executors import for_workers
from msll_large._typing import Array
from msll_large.inference._study import (
    Outcome,
    Study,
    describe_error,
    log_posterior,
    read_level,
)
from msll_large.inference._target import Target, find_target
from msll_large.io._archive import Path
from msll_large.io._identity import problem_identity
from msll_large.io._results import fitted_setup
from msll_large.shooting._diagnosis import FitWarning
from msll_large.shooting._result import FitResult
from msll_large.shooting._setup import Setup
from msll_large.shooting._solution import WarmStart, warm_start
from msll_large.shooting._solve import solve

_STEPS_TO_END = 4.5  # where the problem is linear
_GROWTH = 3.0  # of a step, at most
_REACH = 1e5  # an end that lies further, in sizes of the estimate or as a factor, counts as open
_PRECISION = 1e-3  # of an end, as a share of its distance from the estimate
_MAX_FITS = 80  # on each side
_MAX_FAILURES = 10
_BETTER = 0.05  # a gain in log likelihood that shows the fit not to be the optimum

Request = tuple[float, list[dict[str, Any]]]  # a value, and the starts to try for it


@dataclass(eq=False, repr=False, kw_only=True)
class Profile:
    """The best log likelihood at each value of one quantity, and the interval that follows."""

    name: str
    estimate: float
    level: float
    #: (lower, upper). An end is infinite if it is open: the data allow every value out to the
    #: bound, or out to 1e5 times the estimate. It is NaN if the fits failed before it was found.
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
    sides = [_Side(target, centre, cutoff, direction) for direction in (-1, 1)]
    work = functools.partial(_fit_at, for_workers(setup, executor), target)
    with Study(
        "profile", work, lambda: problem_identity(setup) | {"name": name, "level": level},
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


def _walk_together(sides: list["_Side"], study: Study) -> None:
    walks = {side.word: side.walk() for side in sides}
    answers: dict[str, Any] = dict.fromkeys(walks)
    for turn in range(_MAX_FITS + 1):
        requests = {}
        for word, answer in answers.items():
            try:
                requests[word] = walks[word].send(answer)
            except StopIteration:
                continue
        outcomes = study.run({f"{word} {turn}": request for word, request in requests.items()})
        answers = dict(zip(requests, outcomes, strict=True))


class _Side:
    """The walk in one direction. Distances are from the estimate, on the scale of the search."""

    def __init__(self, target: Target, centre: Outcome, cutoff: float, direction: int) -> None:
        self._target, self._centre, self._cutoff = target, centre, cutoff
        self._direction, self.word = direction, "upper" if direction > 0 else "lower"
        self.found: list[Outcome] = []
        self.end, self.doubt = math.nan, ""
        self._stride = cutoff / _STEPS_TO_END
        size = 1.0 if target.is_log else abs(target.estimate) or 1.0
        error = target.stderr / target.estimate if target.is_log else target.stderr
        self._first_step = self._stride * error if 0 < error < math.inf else 0.05 * size
        reach = _REACH * max(size, self._first_step)
        if target.is_log:
            self._first_step, reach = min(self._first_step, 1.0), math.log(_REACH)
        self._limit = min(reach, self._distance(target.bounds[direction > 0]))

    def _distance(self, value: float) -> float:
        target = self._target
        if target.is_log:
            return abs(math.log(value / target.estimate)) if value > 0 else math.inf
        return abs(value - target.estimate)

    def _value(self, distance: float) -> float:
        target, move = self._target, self._direction * distance
        value = target.estimate * math.exp(move) if target.is_log else target.estimate + move
        return float(np.clip(value, *target.bounds))

    def walk(self) -> Generator[Request, Outcome]:
        """Yields the fits that it needs, one at a time, and sets `end`."""
        inside = [(0.0, 0.0, self._centre)]  # (distance, root, outcome)
        beyond, beyond_root, trusted = math.inf, math.inf, False
        step, failures, last = self._first_step, 0, self._centre
        for _ in range(_MAX_FITS):
            near, near_root, _ = inside[-1]
            if near >= self._limit:
                self.end = self._direction * math.inf
                return
            distance = min(near + step, self._limit)
            if beyond < math.inf:
                share = (self._cutoff - near_root) / (beyond_root - near_root) or 0.5
                crossing, width = near + share * (beyond - near), beyond - near
                miss = min(self._cutoff - near_root, beyond_root - self._cutoff) / self._cutoff
                if trusted and (width < _PRECISION * near or miss < 0.3 * _PRECISION):
                    self.end = self._value(crossing)
                    return
                # A fit reached by a long stride may have lost the valley: return by a short one.
                if not trusted and beyond <= near + step:
                    distance, beyond = beyond, math.inf
                elif trusted:
                    distance = near + width * min(max(share, 0.02), 0.98)
                    distance = near + width / 2 if beyond_root > 2 * self._cutoff else distance

            outcome = yield self._value(distance), self._starts(inside, distance)
            taken = distance - near
            if outcome["status"] not in ("converged", "infeasible"):
                step, failures, last = taken / 3, failures + 1, outcome
                trusted = False
                if failures >= _MAX_FAILURES:
                    break
                continue
            root = math.sqrt(2 * max(self._centre["score"] - outcome["score"], 0.0))
            rise = abs(root - near_root)
            step = taken * min(max(self._stride / max(rise, 1e-9), 0.1), _GROWTH)
            short = rise < 3 * self._stride or taken < 30 * _PRECISION * near
            if root < self._cutoff:
                inside.append((distance, root, outcome))
            else:
                beyond, beyond_root, trusted = distance, root, short or trusted
            if outcome["status"] == "converged" and (root < self._cutoff or short):
                self.found.append(outcome)
        self.doubt = (
            f"The {self.word} end of the interval of {self._target.name} is unknown: the profile "
            f"could not be followed beyond {inside[-1][2]['value']:.6g}. {last.get('message', '')}"
        )

    def _starts(self, inside: list[tuple[float, float, Outcome]], distance: float) -> list[Any]:
        """The line through the last two solutions, and then the last solution as it is."""
        near, _, latest = inside[-1]
        if len(inside) == 1 or inside[-2][0] == near:
            return [latest["start"]]
        far, _, earlier = inside[-2]
        share = min((distance - near) / (near - far), _GROWTH)
        return [_extrapolated(earlier["start"], latest["start"], share), latest["start"]]


def _extrapolated(earlier: dict[str, Any], latest: dict[str, Any], share: float) -> dict[str, Any]:
    def ahead(old: Array, new: Array) -> Array:
        return new + share * (new - old) if old.shape == new.shape else new

    old, new = earlier["parameters"], latest["parameters"]
    with np.errstate(all="ignore"):  # a parameter that has kept its sign goes on keeping it
        parameters = np.where(old * new > 0, new * (new / old) ** share, ahead(old, new))
    moved = {key: list(map(ahead, earlier[key], latest[key])) for key in ("x0", "nodes")}
    return latest | moved | {"parameters": parameters}


def _outcome(result: FitResult, target: Target, value: float, score: float) -> Outcome:
    start = dataclasses.asdict(warm_start(result)) | {"parameters": result._solution.setup.start}
    p = target.parameters_of(result, value)
    return {"status": "converged", "value": value, "score": score, "p": p, "start": start}


def _fit_at(setup: Setup, target: Target, request: Request) -> Outcome:
    """Try each start warm, and last a fresh fit, which places its nodes from the data."""
    value, starts = request
    failure: Outcome = {}
    for start, is_warm in [*((start, True) for start in starts), (starts[-1], False)]:
        warm = WarmStart(start["x0"], start["node_times"], start["nodes"], start["rtol"])
        try:
            held = target.hold(setup, start["parameters"], value)
            result = solve(held, warm=warm if is_warm else None)
        except Exception as error:
            failure = {"status": "error", "message": describe_error(error)}
            continue
        if result.success or result.status == "flat":  # flat: nothing else is left to move
            score = log_posterior(result) + target.log_prior(value)
            return _outcome(result, target, value, score)
        failure = {"status": result.status, "message": result.message, "score": -math.inf}
    return failure
