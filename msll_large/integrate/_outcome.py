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
    stiff_steps: int = 0  # those among `steps` that exprb43, radau or etdrk4 took
    radau_steps: int = 0
    etdrk4_steps: int = 0
    rhs_evaluations: int = 0
    products: int = 0
    backend: str = ""  # that which did most of it, if known

    @classmethod
    def total(cls, parts: Iterable["Work"]) -> "Work":
        parts = list(parts)
        if len(parts) == 1:
            return parts[0]
        counts = map(sum, zip(*(p[:-1] for p in parts), strict=True))
        return cls._make([*counts, max(parts, key=lambda part: part.rhs_evaluations).backend])

    def since(self, earlier: "Work") -> "Work":
        counts = (now - then for now, then in zip(self[:-1], earlier[:-1], strict=True))
        return Work._make([*counts, self.backend])

    def scheme(self, requested: str) -> str:
        """The scheme that took most of the steps."""
        if requested != "auto":
            return requested
        taken = {
            "lldp45": self.steps - self.stiff_steps,
            "exprb43": self.stiff_steps - self.radau_steps - self.etdrk4_steps,
            "radau": self.radau_steps,
            "etdrk4": self.etdrk4_steps,
        }
        return max(taken, key=taken.__getitem__)

    def statistics(self) -> dict[str, int]:
        """As `stats` has them."""
        names = "steps", "rejected_steps", "stiff_steps", "rhs_evaluations", "products"
        return {name: getattr(self, name) for name in names}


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
