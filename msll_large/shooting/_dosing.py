"""Doses that are more than an addition at a known time, as parts of the model.

One at a time that depends on p is an event, and an infusion is a term of rhs. All experiments share
one traced model, which so has a *place* for each such dose that any of them may need. What is a
plain number in a dose goes into further entries of p, which each experiment fills in.
"""

from collections import Counter
from collections.abc import Callable, Hashable, Iterator
from typing import Any

import numpy as np

from msll_large._typing import Array
from msll_large.integrate.flow import Equations
from msll_large.model._event import Event
from msll_large.problem._experiment import Experiment
from msll_large.problem._inputs import Dose
from msll_large.problem._setup import Setup

# The entries of a place.
_IS_GIVEN, _T0, _TIME, _AMOUNT, _DURATION = range(5)
_UNUSED = 0.0, 0.0, 0.0, 0.0, 1.0


def is_plain(dose: Dose) -> bool:
    return dose.duration is None and isinstance(dose.time, float)


class Dosing:
    """Its entries follow the first `offset` of the extended p."""

    def __init__(self, setup: Setup, offset: int) -> None:
        self._setup, self._offset = setup, offset
        self._doses = {key: dose for e in setup.experiments for key, dose in self._keyed(e)}
        self._places = {key: place for place, key in enumerate(self._doses)}

    def _keyed(self, experiment: Experiment) -> Iterator[tuple[Hashable, Dose]]:
        """Doses share a place if they differ only in their numbers."""
        seen: Counter[Hashable] = Counter()
        for dose in experiment.doses:
            if not is_plain(dose):
                parts = dose.time, dose.amount, dose.duration
                form = dose.state, *(float if isinstance(each, float) else each for each in parts)
                seen[form] += 1
                yield (form, seen[form]), dose

    def entries(self, experiment: Experiment | None) -> Array:
        """With None, no dose is given."""
        table = np.tile(_UNUSED, (len(self._places), 1))
        for key, dose in self._keyed(experiment) if experiment else ():
            parts = dose.time, dose.amount, dose.duration
            numbers = [each if isinstance(each, float) else 1.0 for each in parts]
            table[self._places[key]] = 1.0, experiment.t0, *numbers  # type: ignore[union-attr]
        return table.ravel()

    def _reader(self, place: int, entry: int, given: Any = None) -> Callable[[Array], Any]:
        count = len(self._setup.model.params)
        if callable(given):
            return lambda p: given(p[:count])
        index = self._offset + len(_UNUSED) * place + entry
        if isinstance(given, str):
            index = self._setup.parameter_index(given, "doses")
        return lambda p: p[index]

    def _readers(self, place: int, dose: Dose) -> list[Callable[[Array], Any]]:
        given = None, None, dose.time, dose.amount, dose.duration
        return [self._reader(place, entry, each) for entry, each in enumerate(given)]

    def breakpoints(self, experiment: Experiment, p: Array) -> Array:
        """Where infusions with known times start and end. Raises for an impossible duration."""
        times = []
        for key, dose in self._keyed(experiment):
            if dose.duration is None:
                continue
            *_, time, _, duration = (read(p) for read in self._readers(self._places[key], dose))
            if not duration > 0:
                raise ValueError(f"a dose's duration must be positive, but starts at {duration}")
            if isinstance(dose.time, float) and isinstance(dose.duration, float):
                times += [time, time + duration]
        return np.array(times)

    @property
    def moves_infusions(self) -> bool:
        return any(
            not (isinstance(dose.time, float) and isinstance(dose.duration, float))
            for dose in self._doses.values()
            if dose.duration is not None
        )

    def added_to(self, equations: Equations) -> Equations:
        size, events, infusions = len(self._setup.model.states), list(equations.events), []
        for place, dose in enumerate(self._doses.values()):
            state = self._setup.model._state_index(dose.state, "doses")
            unit, readers = np.eye(1, size, state)[0], self._readers(place, dose)
            if dose.duration is None:
                events.append(_bolus(unit, *readers[:_DURATION]))
            else:
                pushed = unit if equations.mass is None else equations.mass.entries @ unit
                infusions.append((pushed, readers))
        rhs = _infused(equations.rhs, infusions) if infusions else equations.rhs
        return equations._replace(rhs=rhs, events=events)


def _bolus(unit: Array, is_given: Any, t0: Any, time: Any, amount: Any) -> Event:
    return Event(
        lambda t, x, p: is_given(p) * (t - np.maximum(time(p), t0(p))) - (1 - is_given(p)),
        lambda t, x, p: x + unit * amount(p),
        direction=1,
    )


def _infused(rhs: Callable[..., Any], infusions: list[Any]) -> Callable[..., Any]:
    def infused(t: float, x: Array, p: Array) -> Any:
        rates = np.ravel(rhs(t, x, p))
        for pushed, (is_given, _, time, amount, duration) in infusions:
            begins, lasts = time(p), duration(p)
            runs = 1.0 * (t >= begins) * (t < begins + lasts)
            rates = rates + pushed * (runs * is_given(p) * amount(p) / lasts)
        return rates

    return infused
