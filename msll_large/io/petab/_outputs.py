"""Which output of the model each measurement is a value of.

An output is an observable with one choice of its placeholders. All outputs are computed at all
sample times, so a number for each row costs the square of the rows. Stored results and checkpoints
depend on this numbering.
"""

import collections
from collections.abc import Hashable, Sequence
from typing import NamedTuple

from msll_large.io.petab._graph import Graph, Node


class Measurement(NamedTuple):
    row: int
    time: float
    measured: float
    observable: str
    value: Node
    sigma: Node


class Series(NamedTuple):
    """The measurements of one experiment."""

    measurements: list[Measurement]
    sigmas: list[float] | None  # if all are known, in which case they need no outputs


class Outputs:
    """`columns` has the output of each row, and `examples` a measurement for each output."""

    def __init__(self, graph: Graph, groups: Sequence[list[Measurement]]) -> None:
        self.series = [Series(each, _known_sigmas(graph, each)) for each in groups]
        self.columns: dict[int, int] = {}
        self.examples: list[Measurement] = []
        self._number_outputs()

    @property
    def names(self) -> list[str]:
        """An observable with several outputs is numbered: "y.1", "y.2"."""
        names = [each.observable for each in self.examples]
        totals, seen = collections.Counter(names), collections.Counter[str]()
        numbered = []
        for name in names:
            seen[name] += 1
            numbered.append(f"{name}.{seen[name]}" if totals[name] > 1 else name)
        return numbered

    def _number_outputs(self) -> None:
        """Series with known sigmas come last, as any output with the right value serves them."""
        known: dict[Hashable, int] = {}
        for series in sorted(self.series, key=lambda each: each.sigmas is not None):
            for each in series.measurements:
                key = _identity(series, each)
                if key not in known:
                    known[key] = len(self.examples)
                    known.setdefault((each.observable, each.value, None), len(self.examples))
                    self.examples.append(each)
                self.columns[each.row] = known[key]


def _known_sigmas(graph: Graph, measurements: list[Measurement]) -> list[float] | None:
    values = [value for each in measurements if (value := graph.value(each.sigma)) is not None]
    return values if len(values) == len(measurements) else None


def _identity(series: Series, measurement: Measurement) -> Hashable:
    """The same for measurements that can share an output."""
    sigma = measurement.sigma if series.sigmas is None else None
    return measurement.observable, measurement.value, sigma
