"""Lotka and Volterra's predator and prey, fitted to real counts.

The data are the pelts, in thousands, that the Hudson's Bay Company collected from 1900 to 1920.
The figures are those of stan-dev/example-models (after P. Howard's notes).
"""

import numpy as np

import msll_large as ms
from msll_large._typing import Array

YEARS = np.arange(1900.0, 1921.0)
HARE = (30.0, 47.2, 70.2, 77.4, 36.3, 20.6, 18.1, 21.4, 22.0, 25.4, 27.1,
        40.3, 57.0, 76.6, 52.3, 19.5, 11.2, 7.6, 14.6, 16.2, 24.7)  # fmt: skip
LYNX = (4.0, 6.1, 9.8, 35.2, 59.4, 41.7, 19.0, 13.0, 8.3, 9.1, 7.4,
        8.0, 12.3, 19.5, 45.7, 51.1, 29.7, 15.8, 9.7, 10.1, 8.6)  # fmt: skip
START = {"a": 0.5, "b": 0.025, "c": 0.8, "d": 0.025}


def rhs(t: float, x: Array, p: Array) -> list[float]:
    hare, lynx = x
    a, b, c, d = p
    return [a * hare - b * hare * lynx, -c * lynx + d * hare * lynx]


def run() -> ms.FitResult:
    """Estimate the four rates and both initial populations."""
    model = ms.Model(rhs, states=["hare", "lynx"], params=list(START))
    return ms.fit(model, ms.Experiment(YEARS, np.column_stack([HARE, LYNX])), START)


if __name__ == "__main__":
    print(run().summary())
