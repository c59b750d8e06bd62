"""What an integration has cost, and why one failed."""

import math
from collections.abc import Iterable
from typing import Any, NamedTuple

from msll_large._checks import describe_exception
from msll_large.integrate._schedule import Interval
from msll_large.model._model import ModelError


class Work(NamedTuple):
    steps: int = 0
    rejected_steps: int = 0
    stiff_steps: int = 0  # those among `steps` that exprb43 took
    rhs_evaluations: int = 0
    products: int = 0
    backend: str = ""  # that which did most of it, if known

    @classmethod
    def total(cls, parts: Iterable["Work"]) -> "Work":
        parts = list(parts)
        if len(parts) == 1:
            return parts[0]
        steps, rejected, stiff, evaluations, products = map(
            sum, zip(*(p[:-1] for p in parts), strict=True)
        )
        backend = max(parts, key=lambda part: part.rhs_evaluations).backend
        return cls(steps, rejected, stiff, evaluations, products, backend)

    def since(self, earlier: "Work") -> "Work":
        steps, rejected, stiff, evaluations, products = (
            now - then for now, then in zip(self[:-1], earlier[:-1], strict=True)
        )
        return Work(steps, rejected, stiff, evaluations, products, self.backend)

    def scheme(self, requested: str) -> str:
        """The scheme that took most of the steps."""
        if requested != "auto":
            return requested
        return "exprb43" if 2 * self.stiff_steps > self.steps else "lldp45"

    def statistics(self) -> dict[str, int]:
        """As `stats` has them."""
        return dict(zip(self._fields[:-1], self[:-1], strict=True))


class LocalErrors(NamedTuple):
    """The sums of the steps' estimated errors, each relative like its tolerance."""

    state: float
    sensitivities: float  # zero by ll2, which has no estimate of them

    @classmethod
    def total(cls, parts: list["LocalErrors"]) -> "LocalErrors":
        return parts[0] if len(parts) == 1 else cls(*map(sum, zip(*parts, strict=True)))


class Failure(NamedTuple):
    cause: str
    time: float = math.nan
    state: int | None = None  # the one most likely at fault
    value: float = math.nan  # of that state
    interval: Interval | None = None
    experiment: int | None = None


class IntegrationError(ModelError):
    """The model, or a function that goes with it, cannot be evaluated along a trajectory."""

    def __init__(self, failure: Failure) -> None:
        super().__init__(failure)
        self.failure = failure

    def __str__(self) -> str:
        return f"the integration stopped at t = {self.failure.time:.10g}: {self.failure.cause}"

    @classmethod
    def because(cls, cause: str, **place: Any) -> "IntegrationError":
        """`place` holds further fields of `Failure`."""
        return cls(Failure(cause, **place))

    @classmethod
    def raised_by(cls, function: str, error: BaseException) -> "IntegrationError":
        return cls.because(f"{function} raised {describe_exception(error)}")

    def changed(self, **fields: Any) -> "IntegrationError":
        error = IntegrationError(self.failure._replace(**fields))
        error.__cause__ = self.__cause__
        return error
