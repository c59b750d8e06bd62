"""How the translation reports what it cannot take."""

import contextlib
from collections.abc import Iterator

_LONGEST_MESSAGE = 400  # a chain of rules may be thousands long, and its last links tell enough


class Unavailable(ValueError):
    """A formula is valid but cannot be evaluated. That matters only if something needs it."""


@contextlib.contextmanager
def within(place: str) -> Iterator[None]:
    """Say in a ValueError where it arose."""
    try:
        yield
    except ValueError as error:
        if len(str(error)) > _LONGEST_MESSAGE:
            raise
        kind = Unavailable if isinstance(error, Unavailable) else ValueError
        raise kind(f"in {place}: {error}") from None
