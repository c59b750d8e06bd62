"""The columns of a dosing table that make a dose last: its rate, or its duration."""

from collections.abc import Sequence

import numpy as np

from msll_large._typing import Array, Mask
from msll_large.io._tables._column import Column
from msll_large.io._tables._inputs import Read
from msll_large.io._tables._layout import ColumnPool

_DURATION_HEADINGS = ("dur", "duration", "tinf")
_DURATION_IS_A_PARAMETER = -2  # as a value of RATE; with -1 the rate is one
_ROUNDING = 0.01  # by which a duration may differ from the amount over the rate


class Infusions:
    def __init__(self, pool: ColumnPool) -> None:
        self._grid = pool.grid
        self._rates = pool.take_only("ignore", pool.headed(["rate"]))
        self._durations = pool.take_only("ignore", pool.headed(_DURATION_HEADINGS))

    @property
    def columns(self) -> list[Column]:
        return [each for each in (self._rates, self._durations) if each is not None]

    def durations(self, read: Read, amounts: Array) -> Array:
        """Of the dose in each row; zero for a bolus."""
        is_dose = amounts != 0
        rates, given = (
            np.zeros(len(amounts)) if column is None else _in_doses(read, column, is_dose)
            for column in (self._rates, self._durations)
        )
        self._refuse(self._durations, given < 0, "the duration of an infusion must be positive")
        self._refuse(
            self._rates,
            (rates < 0) & ~((rates == _DURATION_IS_A_PARAMETER) & (given > 0)),
            "a negative rate leaves the infusion to the model, which a table cannot; write the "
            "rate, or give the dose as Dose(time, state, amount, duration='a parameter')",
        )
        implied = np.divide(np.abs(amounts), rates, out=np.zeros(len(rates)), where=rates > 0)
        self._refuse(
            self._durations,
            (implied > 0) & (given > 0) & (np.abs(given - implied) > _ROUNDING * implied),
            "this duration of an infusion is not the amount over the rate; correct it, or leave "
            "out one of the two columns with ignore=",
        )
        return np.where(given > 0, given, implied)

    def refuse_any(self, read: Read, is_dose: Mask, inputs: Sequence[Column]) -> None:
        """Outside the layout of pharmacometrics, a column "rate" may mean anything."""
        for column in self.columns:
            if column not in inputs:
                self._refuse(
                    column,
                    _in_doses(read, column, is_dose) != 0,
                    "this may describe an infusion, which is read only in a table with AMT, or "
                    f"with DV or EVID; if it means something else, pass ignore=[{column.name!r}]",
                )

    def _refuse(self, column: Column | None, is_wrong: Mask, problem: str) -> None:
        if column is not None and is_wrong.any():
            raise self._grid.error(problem, column.rows[np.argmax(is_wrong)], column.name)


def _in_doses(read: Read, column: Column, is_dose: Mask) -> Array:
    return np.nan_to_num(read(column.blank_outside(is_dose)))
