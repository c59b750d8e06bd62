"""Running a function on symbols, in as many attempts as its obstacles call for."""

import os
import sys
import traceback
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np

from msll_large._typing import Array
from msll_large.model import rules  # noqa: F401 (fills the tables of rules)
from msll_large.model._calls import Isolator
from msll_large.model._failures import raise_if_foreign
from msll_large.model._rebind import LIBRARIES, HelperFailed, Lessons, Rebinder
from msll_large.model._symbols import COMPLEX, Scalar, Vector, lift
from msll_large.model._tape import (
    FIRST_STATE,
    TIME,
    Tape,
    TooManyBranches,
    Untraceable,
    WritesConstant,
)
from msll_large.model.rules._arrays import where

Point = tuple[float, Array, Array]

_MAX_WAYS = 64
_MAX_OPAQUE_HELPERS, _MAX_BUFFERS = 16, 16
_PACKAGE = __name__.partition(".")[0]


class Trace(NamedTuple):
    outputs: Vector
    calls: list[str]  # in words, those that were recorded as calls back into Python


def _users_line(frames: Any) -> str:
    """The first of these (frame, line) pairs that is in the user's code, in words."""
    for frame, line in frames:
        package = str(frame.f_globals.get("__name__")).partition(".")[0]
        if package != _PACKAGE and package not in LIBRARIES:
            return f", at line {line} of {os.path.basename(frame.f_code.co_filename)}"
    return ""


def explain(error: Exception) -> str:
    """What stopped a trace, and where."""
    what = str(error) if isinstance(error, Untraceable) else f"{type(error).__name__}: {error}"
    return what + _users_line(reversed(list(traceback.walk_tb(error.__traceback__))[1:]))


def _explore(function: Callable[..., Any], tape: Tape) -> Vector:
    """Record `function(t, x, p)`, running it once for each way through its `if`s."""
    ways = 0

    def follow(script: list[bool]) -> Vector:
        nonlocal ways
        ways += 1
        if ways > _MAX_WAYS:
            raise TooManyBranches("it has too many branches")
        tape.script, tape.decisions = script, []
        inputs = np.arange(FIRST_STATE, tape.end_of_inputs)
        x, p = inputs[: tape.states], inputs[tape.states :]
        time = Scalar(tape, TIME, is_python=True)
        returned = lift(tape, function(time, Vector(tape, x), Vector(tape, p)))
        if returned.kind == COMPLEX:
            raise Untraceable("it returns complex numbers")
        result, decisions = Vector(tape, np.array(returned.ids, np.int64).ravel()), tape.decisions
        for turn in reversed(range(len(script), len(decisions))):
            other = follow([answer for _, answer in decisions[:turn]] + [False])
            differs = result.ids != other.ids
            condition = Scalar(tape, decisions[turn][0])
            result[differs] = where(condition, result[differs], other[differs])
        return result

    return follow([])


class Tracer:
    """`may_isolate` allows calls back into Python. See Tape for `prefers_operators`."""

    def __init__(
        self, function: Callable[..., Any], point: Point, may_isolate: bool, prefers_operators: bool
    ) -> None:
        self._function, self._point = function, point
        self._may_isolate, self._prefers_operators = may_isolate, prefers_operators
        self._lessons, self._met_except = Lessons(), False
        self.obstacle = ""  # the first that was met, in words

    def _new_tape(self) -> Tape:
        return Tape(len(self._point[1]), len(self._point[2]), self._prefers_operators)

    def as_it_is(self) -> Trace:
        return Trace(_explore(self._function, self._new_tape()), [])

    def attempts(self) -> Iterator[Trace]:
        """The traces that can be had, the best first."""
        rebound = self._attempt(self._rebound)
        if rebound and not rebound.calls:
            yield rebound
        # Library code that has no rule may run on symbols all the same. But only a rebound
        # function shows which exceptions it caught.
        if not self._met_except and (plain := self._attempt(self.as_it_is)):
            yield plain
        if rebound and rebound.calls:
            yield rebound

    def _attempt(self, way: Callable[[], Trace]) -> Trace | None:
        try:
            return way()
        except Exception as error:
            raise_if_foreign(error)
            self.obstacle = self.obstacle or explain(error)
            return None

    def _rebound(self) -> Trace:
        while True:
            try:
                return self._rebound_once()
            except TooManyBranches:
                if self._lessons.merges_branches:
                    raise
                self._lessons.merges_branches = True
            except WritesConstant as error:
                if len(self._lessons.buffers) >= _MAX_BUFFERS:
                    raise
                self._lessons.buffers.append(error.array)
            except HelperFailed as failure:
                self.obstacle = self.obstacle or explain(failure.cause)
                if not self._may_isolate or len(self._lessons.opaque) >= _MAX_OPAQUE_HELPERS:
                    raise failure.cause from None
                self._lessons.opaque.append(failure.helper)

    def _rebound_once(self) -> Trace:
        tape, (t, x, p) = self._new_tape(), self._point
        rebind, calls = Rebinder(tape, self._lessons), []
        isolator = Isolator(tape, np.concatenate([[t], x, p]), rebind.original)

        def isolate(name: str, function: Any, args: Any, options: Any) -> Any:
            is_helper = self._lessons.is_opaque(function)
            try:
                result, call = isolator.record(name, function, args, options, is_helper)
            except Exception as error:
                raise_if_foreign(error)
                raise tape.refusal(f"it calls {name}") from None
            if call is not None:
                if not self._may_isolate:
                    raise tape.refusal(f"it calls {name}")
                place = _users_line(traceback.walk_stack(sys._getframe()))
                calls.append(f"{name}{place}")
            return result

        tape.isolate = isolate
        try:
            return Trace(_explore(rebind(self._function), tape), list(dict.fromkeys(calls)))
        finally:
            self._met_except |= rebind.met_except
