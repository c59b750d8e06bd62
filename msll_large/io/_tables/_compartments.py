"""Which of the model's states a table's doses enter."""

from collections.abc import Mapping, Sequence

from msll_large._typing import Indices
from msll_large.io._tables._cells import is_missing
from msll_large.io._tables._column import Column
from msll_large.io._tables._grid import Grid, listing
from msll_large.io._tables._names import match_names

State = str | int
_DEFAULT_COMPARTMENT = "1"


class Compartments:
    """`column` names or numbers each dose's compartment, and `chosen` is the option `doses`."""

    def __init__(
        self,
        grid: Grid,
        column: Column | None,
        states: Sequence[str] | None,
        chosen: Mapping[State, object],
    ) -> None:
        self._grid, self._column, self._states = grid, column, states
        self._chosen = {str(compartment): state for state, compartment in chosen.items()}
        for state in chosen:
            if isinstance(state, str) and states and state not in states:
                raise grid.error(f"doses= names {state!r}, but the states are {listing(states)}")

    def states_of(self, amounts: Column, state: State | None, rows: Indices) -> list[State]:
        """The state that the dose in each row enters. `state` is the user's for all, if any."""
        labels = [_DEFAULT_COMPARTMENT] * len(rows)
        if self._column is not None:
            names, codes = self._column.codes()
            names = [_DEFAULT_COMPARTMENT if is_missing(name) else name for name in names]
            labels = [names[code] for code in codes[rows]]
        distinct, heading = list(dict.fromkeys(labels)), (self._column or amounts).name
        if state is not None:
            if len(distinct) > 1:
                raise self._grid.error(
                    f"the doses enter the compartments {listing(distinct)}, so give each its "
                    f"state, as in doses={{{state!r}: 1}}",
                    column=heading,
                )
            return [state] * len(rows)

        states = {label: self._state_of(label, heading) for label in distinct}
        numbered = [label for label in distinct if label.isdecimal()]
        if numbered and not self._chosen and len(self._states or ()) != 1:
            confirmation = repr(amounts.name) if len(distinct) == 1 else numbered[0]
            self._grid.warn(
                f"the doses are taken to enter {listing(str(states[n]) for n in numbered)}, by the "
                f"order of the model's states; pass doses={{{states[numbered[0]]!r}: "
                f"{confirmation}}} to confirm, or name another state",
                column=amounts.name,
            )
        return [states[label] for label in labels]

    def _state_of(self, compartment: str, heading: str) -> State:
        """Unless the user says otherwise, compartments number the model's states from 1."""
        states = self._states
        if self._chosen:
            if compartment in self._chosen:
                return self._chosen[compartment]
        elif compartment.isdecimal():
            index = int(compartment) - 1
            if index >= 0 and (states is None or index < len(states)):
                return index if states is None else states[index]
        elif states is None:
            return compartment
        elif len(found := match_names([compartment], states)[0]) == 1:
            return states[found[0]]
        raise self._grid.error(
            f"no state is known for the doses into compartment {compartment!r}; name each "
            "compartment's state with doses=",
            column=heading,
        )
