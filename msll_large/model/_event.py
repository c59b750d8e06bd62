"""An explicit event of a model."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any


@dataclass(frozen=True, eq=False)
class Event:
    """Where `when(t, x, p)` crosses zero, the state becomes `then(t, x, p)`.

    `direction` is -1 for falling crossings only, 1 for rising ones, and 0 for both. A dose or
    another event that carries `when` across zero counts as a crossing; the event's own `then` does
    not. Events at one time act in the order of their list, and a measurement then sees the result.
    """

    when: Callable[..., Any]
    then: Callable[..., Any]
    direction: int = 0

    def __post_init__(self) -> None:
        for name in "when", "then":
            if not callable(given := getattr(self, name)):
                raise ValueError(f"{name} must be a function {name}(t, x, p), not {given!r}")
        if isinstance(self.direction, bool) or self.direction not in (-1, 0, 1):
            raise ValueError(f"direction must be -1, 0 or 1, not {self.direction!r}")

    def _wrapped(self, wrap: Callable[[Callable[..., Any]], Callable[..., Any]]) -> "Event":
        return replace(self, when=wrap(self.when), then=wrap(self.then))


@dataclass(frozen=True, eq=False)
class Breach(Event):
    """An event at which the integration fails, for the reason given."""

    cause: str = ""
