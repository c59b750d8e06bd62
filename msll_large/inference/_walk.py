"""Where a profile puts its points: a walk outwards from the estimate, on one side.

It is steered by the root sqrt(2 (best - log likelihood)), which grows linearly with the distance
where the problem is linear. The interval ends where the root reaches the normal quantile.
"""

import math
from collections.abc import Generator
from typing import Any, NamedTuple

import numpy as np

from msll_large._typing import Array
from msll_large.inference._study import Outcome
from msll_large.inference._target import Target

_STEPS_TO_END = 4.5  # where the problem is linear
_FLAT, _JUMP = 0.01, 3.0  # rises of the root in one step, against the one aimed at
_GROWTH = 3.0  # of a step, at most; twice over where the profile is flat
# An end counts as open if it lies beyond this factor squared; or, where the fits fail out there,
# beyond this factor.
_REACH = 1e5
_LEAP = 100.0  # the largest factor between two values, on the log scale or on the way to zero
_PRECISION = 1e-3  # of an end, as a share of its size and of its distance from the estimate
_MAX_FITS = 100
_MAX_FAILURES = 10
_ANSWERED = ("converged", "infeasible")

# A value, the starts to try for it, and the least score that makes trying further ones needless.
Request = tuple[float, list[dict[str, Any]], float]


class _Stop(NamedTuple):
    position: float  # the value on the scale of the search, signed so that it rises outwards
    root: float
    outcome: Outcome


class Side:
    def __init__(self, target: Target, centre: Outcome, cutoff: float, direction: int) -> None:
        self._target, self._centre, self._cutoff = target, centre, cutoff
        self._direction, self.word = direction, "upper" if direction > 0 else "lower"
        self.end, self.doubt = math.nan, ""
        self._origin = self._position(target.estimate)
        self._inside = [_Stop(self._origin, 0.0, centre)]
        self._outside: list[Outcome] = []
        self._stride = cutoff / _STEPS_TO_END
        # An estimate may have run off towards zero or infinity, so p0 also says what sizes count.
        self._sizes = [abs(each) for each in (target.estimate, target.start) if each] or [1.0]
        error = target.stderr / target.estimate if target.is_log else target.stderr
        size = 1.0 if target.is_log else max(self._sizes)
        self._first_step = self._stride * error if 0 < error < math.inf else 0.05 * size
        if target.is_log:
            last = max(map(self._position, self._sizes))
            self._reach, furthest = last + math.log(_REACH), last + 2 * math.log(_REACH)
        else:
            self._reach = _REACH * max(size, self._first_step)
            furthest = _REACH * self._reach
        self._limit = min(furthest, self._position(target.bounds[direction > 0]))

    @property
    def found(self) -> list[Outcome]:
        return [stop.outcome for stop in self._inside[1:]] + self._outside

    def _position(self, value: float) -> float:
        if self._target.is_log:
            value = math.log(value) if value > 0 else -math.inf
        return self._direction * value

    def _value(self, position: float) -> float:
        target, value = self._target, self._direction * position
        return float(np.clip(math.exp(value) if target.is_log else value, *target.bounds))

    def _resolution(self, position: float) -> float:
        size = 1.0 if self._target.is_log else max(abs(position), min(self._sizes) / _REACH)
        return _PRECISION * min(position - self._origin, size)

    def _visit(self, position: float, path: list[_Stop]) -> Generator[Request, Outcome, _Stop]:
        """Start on the line through the path's last two solutions, or else at the last."""
        last, starts = path[-1], [path[-1].outcome["start"]]
        if len(path) > 1 and path[-2].position != last.position:
            places = np.array([path[-2].position, last.position, position])
            is_flat = abs(last.root - path[-2].root) < _FLAT * self._stride
            if is_flat and not self._target.is_log and abs(np.sign(places).sum()) == 3:
                places = np.log(np.abs(places))  # flat valleys mostly follow power laws
            share = min((places[2] - places[1]) / (places[1] - places[0]), _GROWTH**2)
            starts.insert(0, _extrapolated(path[-2].outcome["start"], starts[0], share))
            if is_flat and not self._target.is_log and position * last.position < 0:
                starts.insert(0, self._centre["start"])  # no such law leads across zero
        expected = self._centre["score"] - (last.root + _JUMP * self._stride) ** 2 / 2
        outcome = yield self._value(position), starts, expected
        fall = self._centre["score"] - outcome.get("score", -math.inf)
        return _Stop(position, math.sqrt(2 * max(fall, 0.0)), outcome)

    def walk(self) -> Generator[Request, Outcome]:
        """Yields the fits that it needs, one at a time, and sets `end`."""
        inside, step, stride = self._inside, self._first_step, self._stride
        failures: list[str] = []
        # A fit reached by a long stride may have lost the valley. It bounds the walk, but the end
        # is bracketed only once the walk has come back to it by a short one.
        beyond, bracketed = None, False
        towards_zero = not self._target.is_log and self._origin < 0
        for _ in range(_MAX_FITS):
            near = inside[-1]
            if near.position >= self._limit or (failures and near.position >= self._reach):
                self.end = self._direction * math.inf
                return
            step = min(step, math.log(_LEAP)) if self._target.is_log else step
            position = min(near.position + step, self._limit)
            if beyond and bracketed:
                position, is_precise = self._crossing(near, beyond)
                if is_precise:
                    self.end = self._value(position)
                    return
            elif beyond and beyond.position <= position:
                position, beyond = beyond.position, None
            elif towards_zero and position >= 0:
                towards_zero, beyond = False, (yield from self._look_at_zero())
                if beyond:
                    step = 0.5 * (beyond.position - inside[-1].position)
                    continue

            stop = yield from self._visit(position, inside)
            taken, rise = position - near.position, abs(stop.root - near.root)
            if stop.outcome["status"] not in _ANSWERED:
                failures.append(stop.outcome["message"])
                step, bracketed = taken / 3, False
                if len(failures) == _MAX_FAILURES:
                    break
                continue
            growth = _GROWTH**2 if rise < _FLAT * stride else min(stride / rise, _GROWTH)
            step = taken * max(growth, 0.2)
            if stop.root < self._cutoff:
                inside.append(stop)
                continue
            short = rise < _JUMP * stride or taken < 30 * self._resolution(near.position)
            beyond, bracketed = stop, bracketed or short
            if short and stop.root < math.inf:
                self._outside.append(stop.outcome)
        self.doubt = (
            f"The {self.word} end of the interval of {self._target.name} is unknown: the profile "
            f"could not be followed beyond {inside[-1].outcome['value']:.6g}. "
            + "".join(failures[-1:])
        )

    def _crossing(self, near: _Stop, beyond: _Stop) -> tuple[float, bool]:
        """The position at which the root reaches the cutoff, and whether that is precise enough."""
        cutoff, width = self._cutoff, beyond.position - near.position
        share = (
            (cutoff - near.root) / (beyond.root - near.root) if beyond.root < 2 * cutoff else 0.5
        )
        miss = min(cutoff - near.root, beyond.root - cutoff) / cutoff
        is_precise = width < self._resolution(near.position) or miss < 0.3 * _PRECISION
        share = share if is_precise else min(max(share, 0.02), 0.98)
        return near.position + share * width, is_precise

    def _look_at_zero(self) -> Generator[Request, Outcome, _Stop | None]:
        """A point short of zero that lies outside the interval, if there is one.

        A capacity or a time constant fits as well at large negative values as at large positive
        ones. A step across zero would miss all that is ruled out between them.
        """
        path = list(self._inside)
        for _ in range(_MAX_FITS):
            stop = yield from self._visit(path[-1].position / _LEAP, path)
            is_last = -stop.position * _REACH < min(self._sizes)
            if is_last and stop.outcome["status"] not in _ANSWERED:
                break
            if stop.root >= self._cutoff:
                self._inside[:] = path
                return stop
            if is_last:
                break
            path.append(stop)
        return None


def _extrapolated(earlier: dict[str, Any], latest: dict[str, Any], share: float) -> dict[str, Any]:
    def ahead(old: Array, new: Array) -> Array:
        return new + share * (new - old) if old.shape == new.shape else new

    old, new = earlier["parameters"], latest["parameters"]
    with np.errstate(all="ignore"):  # a parameter that has kept its sign goes on keeping it
        parameters = np.where(old * new > 0, new * (new / old) ** share, ahead(old, new))
    moved = {key: list(map(ahead, earlier[key], latest[key])) for key in ("x0", "nodes")}
    return latest | moved | {"parameters": parameters}
