"""The rules by which library functions are traced, under those functions' names."""

import sys
from collections.abc import Callable
from typing import Any

from msll_large.model._tape import Tape

# By names such as "numpy.sum". The rules of ufuncs and of array methods have their own prefixes.
RULES: dict[str, Callable[..., Any]] = {}


def rule(*names: str) -> Callable[[Callable[..., Any]], Callable[..., Any]]:
    def register(function: Callable[..., Any]) -> Callable[..., Any]:
        RULES.update(dict.fromkeys(names, function))
        return function

    return register


def public_name(function: Any) -> str:
    """Such as "scipy.fft.rfft": without the private modules in between."""
    owner = getattr(function, "__self__", None)
    if owner is not None and not isinstance(owner, type(sys)):
        return f"{public_name(type(owner))}.{function.__name__}"
    named = function if hasattr(function, "__name__") else type(function)
    module = str(getattr(named, "__module__", None) or "").partition("._")[0]
    return f"{module}.{named.__name__}".lstrip(".")


def call_by_rule(tape: Tape, name: str, function: Any, args: Any, options: Any) -> Any:
    """Record a library call by its rule; without one that fits, as a call back into Python."""
    if name in RULES:
        try:
            return RULES[name](*args, **options)
        except TypeError:  # also Untraceable, and an argument that the rule does not take
            pass
    return tape.isolate(name, function, args, options)
