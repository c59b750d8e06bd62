"""Which output of the model each measurement is a value of.

An output is an observable with one choice of its placeholders. All outputs are computed at all
sample times, so a number for each row would cost the square of the rows. Where the numbers are
many, they are instead the values of a parameter, which changes between the sample times.

Stored results and checkpoints depend on the numbering. The first files have an output for each
choice however many there are, so that form can still be had.
"""

import collections
import itertools
from collections.abc import Hashable, Sequence
from typing import NamedTuple

from msll_large.io.petab._graph import Graph, Node
from msll_large.io.petab._observables import Filling, Observables
from msll_large.problem._inputs import Signal

_MOST_OUTPUTS = 500  # that differ only in the numbers for their placeholders; they take 10 MB
_SAME_TIME = 1e-12  # closer times, relative to their size, leave no room for a change between them


class Measurement(NamedTuple):
    row: int
    time: float
    measured: float
    observable: str
    filling: Filling
    value: Node
    sigma: Node


class Series(NamedTuple):
    """The measurements of one experiment."""

    measurements: list[Measurement]
    sigmas: list[float] | None  # if all are known, in which case they need no outputs
    conditions: dict[str, float | Signal]  # for the parameters that stand for placeholders


class _Pattern(NamedTuple):
    """An observable's placeholders, with None for each number."""

    observable: str
    entries: tuple[str | None, ...]


class Outputs:
    """`columns` has the output of each row, and `examples` a measurement for each output."""

    def __init__(
        self,
        graph: Graph,
        observables: Observables,
        groups: Sequence[list[Measurement]],
        is_compact: bool,
    ) -> None:
        """Unless `is_compact`, no numbers become parameters."""
        self._graph, self._observables = graph, observables
        series = [Series(each, _known_sigmas(graph, each), {}) for each in groups]
        choices: dict[_Pattern, set[Hashable]] = collections.defaultdict(set)
        for each in series:
            for measurement in each.measurements:
                choices[_pattern(each, measurement)].add(_identity(each, measurement))
        self._crowded = {
            pattern
            for pattern, distinct in choices.items()
            if is_compact and len(distinct) > _MOST_OUTPUTS and None in pattern.entries
        }
        self.has_parameters = bool(self._crowded)
        self._slots: dict[tuple[_Pattern, int], int] = {}
        series = [self._with_parameters(each) for each in series]
        unused = {name: 1.0 for each in series for name in each.conditions}
        self.series = [each._replace(conditions=unused | each.conditions) for each in series]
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

    def _with_parameters(self, series: Series) -> Series:
        """The series with parameters for the numbers of crowded patterns.

        Replicates need different values at once, so each has a slot with parameters of its own.
        """
        measurements = list(series.measurements)
        steps: dict[str, dict[float, float]] = collections.defaultdict(dict)
        starts = _starts([each.time for each in measurements])
        replicates = collections.Counter[tuple[_Pattern, float]]()
        for i, each in enumerate(measurements):
            pattern, start = _pattern(series, each), starts[each.time]
            if pattern not in self._crowded:
                continue
            slot = self._slots.setdefault((pattern, replicates[pattern, start]), len(self._slots))
            replicates[pattern, start] += 1
            entries = [*each.filling.observable, *each.filling.noise]
            for j, entry in enumerate(pattern.entries):
                if entry is None:
                    name = f"{each.observable}.placeholder{j + 1}.{slot + 1}"
                    self._graph.parameter(name)
                    steps[name][start] = float(entries[j])
                    entries[j] = name
            split = len(each.filling.observable)
            filling = Filling(tuple(entries[:split]), tuple(entries[split:]))
            value, sigma = self._observables.nodes(each.observable, filling)
            measurements[i] = each._replace(value=value, sigma=sigma)
        return Series(measurements, series.sigmas, {n: _held(each) for n, each in steps.items()})


def _known_sigmas(graph: Graph, measurements: list[Measurement]) -> list[float] | None:
    values = [value for each in measurements if (value := graph.value(each.sigma)) is not None]
    return values if len(values) == len(measurements) else None


def _identity(series: Series, measurement: Measurement) -> Hashable:
    """The same for measurements that can share an output."""
    sigma = measurement.sigma if series.sigmas is None else None
    return measurement.observable, measurement.value, sigma


def _pattern(series: Series, measurement: Measurement) -> _Pattern:
    filling = measurement.filling
    entries = filling.observable + (filling.noise if series.sigmas is None else ())
    ids = tuple(entry if isinstance(entry, str) else None for entry in entries)
    return _Pattern(measurement.observable, ids)


def _starts(times: list[float]) -> dict[float, float]:
    """For each sample time, when its values set in: halfway from the sample time before."""
    distinct = sorted(set(times))
    starts = {distinct[0]: distinct[0]}
    for earlier, later in itertools.pairwise(distinct):
        is_apart = later - earlier > _SAME_TIME * abs(later)
        starts[later] = 0.5 * (earlier + later) if is_apart else starts[earlier]
    return starts


def _held(steps: dict[float, float]) -> float | Signal:
    values = set(steps.values())
    if len(values) == 1:
        return values.pop()
    times = sorted(steps)
    return Signal(times, [steps[time] for time in times])
