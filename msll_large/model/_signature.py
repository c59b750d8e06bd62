"""The ways in which people write a model's functions, brought to the one form f(t, x, p).

Beside that form we take odeint's order f(x, t, p), separate parameters f(t, x, a, b), and
parameters by name, as p["a"] or p.a. The names of a function's arguments suggest which of these
it may follow. Where they leave a choice, trial calls at a made-up point decide, and a tie goes to
our own form. A function in our form is returned as it is. The others are wrapped in closures,
through which the tracer can see.
"""

import contextlib
import enum
import inspect
from collections.abc import Callable, ItemsView, Iterator, KeysView, Sequence, ValuesView
from typing import Any, NamedTuple, NoReturn

import numpy as np

from msll_large import _checks
from msll_large._typing import Array

UserFunction = Callable[..., Any]

_TIME_NAMES = frozenset({"t", "_t", "t_", "tt", "time", "_time", "times"})
_STATE_NAMES = frozenset({"y", "Y", "u", "X", "state", "states"})
_TRIAL_TIME = 0.5
_POSITIONAL = (inspect.Parameter.POSITIONAL_ONLY, inspect.Parameter.POSITIONAL_OR_KEYWORD)
_VARIADIC = (inspect.Parameter.VAR_POSITIONAL, inspect.Parameter.VAR_KEYWORD)
#: What Python raises when a number is used as an array, or an array as a dict.
MISUSE_ERRORS = (TypeError, IndexError, KeyError, AttributeError)


class UnknownParameter(AttributeError, ValueError):
    """A function asked p for a name that the model does not have."""


class NamedParameters:
    """The parameters as p["k"] and p.k. They also unpack and index like the array."""

    def __init__(self, names: Sequence[str], values: Array) -> None:
        vars(self).update(zip(names, values, strict=True))

    def __getattr__(self, name: str) -> NoReturn:
        raise UnknownParameter(
            *_checks.unknown_name(name, "a function of p", "a parameter", list(vars(self))).args
        )

    def __getitem__(self, key: str | int | slice) -> Any:
        if not isinstance(key, str):
            return list(self)[key]
        return vars(self)[key] if key in vars(self) else self.__getattr__(key)

    def __iter__(self) -> Iterator[Any]:
        return iter(vars(self).values())

    def __len__(self) -> int:
        return len(vars(self))

    def __contains__(self, name: str) -> bool:
        return name in vars(self)

    def get(self, name: str, default: Any = None) -> Any:
        return vars(self).get(name, default)

    def keys(self) -> KeysView[str]:
        return vars(self).keys()

    def values(self) -> ValuesView[Any]:
        return vars(self).values()

    def items(self) -> ItemsView[str, Any]:
        return vars(self).items()


def standard_form(
    function: UserFunction,
    role: str,
    states: Sequence[str],
    params: Sequence[str],
    outputs: int | None = None,
) -> UserFunction:
    """`function` as f(t, x, p). `outputs` is how many values it should return, if that is known."""
    arguments = _arguments(function)
    names = [each.name for each in arguments if each.kind in _POSITIONAL]
    state = _trial_values(len(states))
    orders: list[tuple[Any, Any]] = [(_TRIAL_TIME, state)]
    if len(names) >= 2 and _may_be_odeint_order(names[0], names[1], states):
        orders.append((state, _TRIAL_TIME))

    forms = _parameter_forms(function, role, arguments, params, orders)
    if len(forms) == len(orders) == 1:
        return forms[0]
    p = _trial_values(len(params))
    best = []
    for order in orders:
        outcomes = [_try(form, order, p, outputs) for form in forms]
        best.append(_Trial(max(outcomes), forms[outcomes.index(max(outcomes))]))
    if len(orders) == 1 or best[0].outcome > best[1].outcome:
        return best[0].form
    if best[1].outcome > best[0].outcome:
        return _time_first(best[1].form)

    def needs(*leading: Any) -> bool:
        return _try(best[1].form, leading, p, None) < best[1].outcome

    # The function runs in both orders, as that of a single state does.
    first, second = names[:2]
    if second in _TIME_NAMES or second == "_":
        is_state = first in _STATE_NAMES or first in states
        # Along a distance x, a state t may be a temperature.
        may_be_temperature = any(name.casefold() in ("t", "temp", "temperature") for name in states)
        is_our_x = first == "x" and not may_be_temperature and needs(None, _TRIAL_TIME)
        if is_state or (second != "_" and (is_our_x or not needs(state, None))):
            return _time_first(best[1].form)
    _checks.warn(
        f"{role}({', '.join(names)}) is called with the time as {first} and the state as {second}. "
        f"If it is written in odeint's order, with the state first, swap those two arguments; if "
        f"not, rename {first} to t and {second} to x to confirm."
    )
    return best[0].form


def standard_form_of_p(
    function: UserFunction, params: Sequence[str], leading: Sequence[Any] = ()
) -> UserFunction:
    """A function such as x0(p), in a form that takes the parameters' array.

    `leading` are values to try for any arguments that come before p.
    """
    if not _asks_by_name(function, leading):
        return function
    p, named = _trial_values(len(params)), _by_name(function, params)
    return named if _try(named, leading, p, None) > _try(function, leading, p, None) else function


def is_adapter(function: object) -> bool:
    """Whether this is one of the closures that stand for a user's function."""
    return getattr(function, "__module__", None) == __name__


def _arguments(function: UserFunction) -> list[inspect.Parameter]:
    """Its arguments; those of the function within, where a decorator passes everything on."""
    function = getattr(function, "py_func", function)  # as numba keeps it
    try:
        own = list(inspect.signature(function, follow_wrapped=False).parameters.values())
        if own and all(each.kind in _VARIADIC for each in own):
            return list(inspect.signature(function).parameters.values())
    except (TypeError, ValueError):  # Compiled functions may have no signature.
        return [inspect.Parameter("args", inspect.Parameter.VAR_POSITIONAL)]
    return own


def _may_be_odeint_order(first: str, second: str, states: Sequence[str]) -> bool:
    if first in _TIME_NAMES or second in _STATE_NAMES or second in states:
        return False
    return second in _TIME_NAMES or first in _STATE_NAMES or first in states


def _parameter_forms(
    function: UserFunction,
    role: str,
    arguments: Sequence[inspect.Parameter],
    params: Sequence[str],
    orders: Sequence[tuple[Any, Any]],
) -> list[UserFunction]:
    """The ways of handing over the parameters that the arguments allow, the likeliest first."""
    forms = []
    if _accepts(arguments, 3):
        forms.append(function)
        # The trial's time may lie outside the user's span, so none is made without need.
        has_names = any(name != f"p{j}" for j, name in enumerate(params))
        if has_names and any(_asks_by_name(function, order) for order in orders):
            forms.append(_by_name(function, params))

    leading = [each for each in arguments[:2] if each.kind in _POSITIONAL]
    rest = arguments[2:] if len(leading) == 2 else []
    index = {name: j for j, name in enumerate(params)}
    named = {
        each.name: index[each.name]
        for each in rest
        if each.name in index and each.kind not in (*_VARIADIC, each.POSITIONAL_ONLY)
    }
    in_place = all(named.get(each.name, j) == j for j, each in enumerate(rest))
    is_open = any(each.kind is each.VAR_POSITIONAL for each in rest)
    if named and _accepts(arguments, 2, list(named)):
        # One such name may be that of the whole array, but two cannot.
        forms.insert(0 if len(named) > 1 else len(forms), _by_keyword(function, named))
    elif in_place and (is_open or not forms) and _accepts(arguments, 2 + len(params)):
        forms.append(_one_by_one(function))

    if not forms:
        code = getattr(function, "__code__", None)
        place = f" ({code.co_filename}, line {code.co_firstlineno})" if code else ""
        raise ValueError(
            f"{role} must take the arguments (t, x, p), where p is one array of the parameters, or "
            f"else (t, x, {_checks.listed(params)}); but it takes "
            f"({', '.join(each.name for each in arguments)}){place}"
        )
    return forms


def _accepts(
    arguments: Sequence[inspect.Parameter], count: int, keywords: Sequence[str] = ()
) -> bool:
    """Whether a call may have `count` positional arguments and these keywords."""
    try:
        inspect.Signature(arguments).bind(*range(count), **dict.fromkeys(keywords))
    except TypeError:
        return False
    return True


def _time_first(function: UserFunction) -> UserFunction:
    return lambda t, x, p: function(x, t, p)


def _one_by_one(function: UserFunction) -> UserFunction:
    return lambda t, x, p: function(t, x, *p)


def _by_keyword(function: UserFunction, index: dict[str, int]) -> UserFunction:
    return lambda t, x, p: function(t, x, **{name: p[j] for name, j in index.items()})


def _by_name(function: UserFunction, params: Sequence[str]) -> UserFunction:
    return lambda *args: function(*args[:-1], NamedParameters(params, args[-1]))


class _Outcome(enum.IntEnum):
    MISUSED = 0  # It failed as a function does that gets the wrong kind of argument.
    FAILED = 1  # The made-up point may lie outside its domain.
    RAN = 2


class _Trial(NamedTuple):
    outcome: _Outcome
    form: UserFunction


def _trial_values(count: int) -> Array:
    """Distinct values between 0 and 1, which few formulas object to."""
    return np.arange(count + 1.0, 2 * count + 1.0) / (2 * count + 1)


def _copies(values: Sequence[Any]) -> list[Any]:
    return [each.copy() if isinstance(each, np.ndarray) else each for each in values]


def _try(form: UserFunction, leading: Sequence[Any], p: Array, outputs: int | None) -> _Outcome:
    try:
        with np.errstate(all="ignore"):
            returned = form(*_copies([*leading, p]))
    except MISUSE_ERRORS as error:
        return _Outcome.FAILED if isinstance(error, UnknownParameter) else _Outcome.MISUSED
    except Exception:
        return _Outcome.FAILED
    try:
        shape = np.shape(returned)
    except ValueError:  # Numbers mixed with arrays.
        return _Outcome.MISUSED
    return _Outcome.RAN if outputs in (None, np.prod(shape)) else _Outcome.MISUSED


class _FirstUse(BaseException):
    """Ends a call at its first use of p. It passes the function's own `except Exception`."""

    def __init__(self, is_by_name: bool) -> None:
        self.is_by_name = is_by_name


class _Tripwire:
    """Stands in for p, so that a function need not be run to its end on made-up values."""

    def __getitem__(self, key: object) -> NoReturn:
        raise _FirstUse(isinstance(key, str))

    def __getattr__(self, name: str) -> NoReturn:
        raise _FirstUse(not name.startswith("__"))


def _asks_by_name(function: UserFunction, leading: Sequence[Any]) -> bool:
    if hasattr(function, "py_func"):  # What numba compiles takes no objects, and is slow to say so.
        return False
    try:
        # Arithmetic on the whole of p raises TypeError, which means no.
        with contextlib.suppress(Exception), np.errstate(all="ignore"):
            function(*_copies(leading), _Tripwire())
    except _FirstUse as use:
        return use.is_by_name
    return False
