"""From a problem's tables and SBML model to a `Model` and its `Experiment`s.

An output is an observable with one choice of its placeholders. An experiment holds the
measurements that share their conditions, their kind of noise (linear or logarithmic), and
whether they are taken at rest.
"""

import collections
import math
import re
import warnings
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from msll_large import _checks
from msll_large._typing import Indices
from msll_large.io.petab._conditions import Conditions
from msll_large.io.petab._files import cell, entries
from msll_large.io.petab._graph import Formulas, Graph, Node, Varies
from msll_large.io.petab._math import from_sympy, parse
from msll_large.io.petab._sbml import within
from msll_large.model._model import Model
from msll_large.problem._experiment import Experiment
from msll_large.problem._inputs import SteadyState

# Normal errors of log10 y are lognormal ones of y, with a standard deviation ln 10 times larger.
_SIGMA_FACTORS = {"lin": 1.0, "log": 1.0, "log10": math.log(10)}


class _Series(NamedTuple):
    """What the measurements of one experiment share."""

    before: str | None
    condition: str
    is_log: bool
    at_rest: bool


class _Measurement(NamedTuple):
    row: int
    time: float
    measured: float
    observable: str
    value: Node
    sigma: Node


class Placement(NamedTuple):
    """For some rows of the measurement table, where an experiment's `z` holds them."""

    rows: Indices
    where: tuple[Indices, Indices]


class Translation:
    def __init__(self, files: Any, listed: Sequence[str]) -> None:
        self._graph = graph = Graph()
        rows = files.measurement_df.to_dict("records")
        used = {
            cell(row, column)
            for row in rows
            for column in ("simulationConditionId", "preequilibrationConditionId")
        } - {None}
        self._conditions = conditions = Conditions(
            graph, files.model.sbml_model, files.condition_df, used, listed
        )
        system = conditions.system
        rates = system.rates()
        #: The parameters that say when a piecewise in time switches.
        self.timing = [conditions.params[j] for j in sorted(self._check_switches(rates))]
        self._x0 = Formulas(graph, system.initial_state()).of_parameters
        self._observables = files.observable_df.to_dict("index")
        self._trees: dict[tuple[str, str], Any] = {}
        self._outputs: dict[tuple[Any, ...], tuple[Node, Node]] = {}

        series: dict[_Series, list[_Measurement]] = {}
        for index, row in enumerate(rows):
            with within(f"row {index + 1} of the measurement table"):
                key, measurement = self._read_measurement(index, row)
            series.setdefault(key, []).append(measurement)
        self._check_names(listed, rows)
        self._columns, outputs = self._choose_outputs(list(series.values()))
        self._width = len(outputs)
        self._sigma = Formulas(graph, [each.sigma for each in outputs])
        self.model = Model(
            Formulas(graph, rates),
            system.states,
            conditions.params,
            observe=Formulas(graph, [each.value for each in outputs]),
            outputs=_distinct([each.observable for each in outputs]),
        )
        built = [self._experiment(key, measurements) for key, measurements in series.items()]
        self.experiments = [experiment for experiment, _ in built]
        self.placements = [placement for _, placement in built]

    def _check_switches(self, rates: list[Node]) -> set[int]:
        """The integrator can stop at a switch only if it knows the time beforehand."""
        graph, thresholds, by_state = self._graph, [], False
        for operands in graph.switches(rates):
            others = [node for node in operands if node != graph.time]
            if len(others) == 1 < len(operands) and not graph.varies[others[0]]:
                thresholds += others
            elif any(graph.varies[node] & Varies.WITH_STATE for node in operands):
                by_state = True
            elif any(graph.varies[node] & Varies.WITH_TIME for node in operands):
                raise ValueError(
                    "a piecewise condition that is not linear in time, or a floor, ceiling, "
                    "quotient or rem of time, is not supported in the model's rates"
                )
        if by_state:
            warnings.warn(
                "the model's rates switch on a state (by piecewise or rounding). Gradients and "
                "fits are right only if the rates are continuous there.",
                stacklevel=2,
            )
        return graph.parameters_in(thresholds)

    def _check_names(self, listed: Sequence[str], rows: list[dict[str, Any]]) -> None:
        """An id that nothing refers to is likely misspelt, and would quietly set nothing."""
        conditions = self._conditions
        cells = [each for row in self._observables.values() for each in row.values()]
        cells += [row.get(f"{kind}Parameters") for row in rows for kind in ("observable", "noise")]
        mentioned = set(re.findall(r"\w+", " ".join(map(str, cells)))) | conditions.mentioned
        for name in (*conditions.columns, *listed):
            if name not in conditions.system and name not in mentioned:
                raise ValueError(
                    f"{name!r} of the parameter table is not used by the model or another table"
                    if name in listed
                    else f"the condition table's column {name!r} is not in the model"
                )

    def _read_measurement(self, index: int, row: dict[str, Any]) -> tuple[_Series, _Measurement]:
        name, time, measured = row["observableId"], float(row["time"]), float(row["measurement"])
        if name not in self._observables:
            raise _checks.unknown_name(name, "it", "an observable", list(self._observables))
        overrides = entries(row, "observableParameters"), entries(row, "noiseParameters")
        if (name, *overrides) not in self._outputs:
            with within(f"the observable {name!r}"):
                self._outputs[name, *overrides] = self._output(name, *overrides)
        value, sigma = self._outputs[name, *overrides]
        is_log = cell(self._observables[name], "observableTransformation", "lin") != "lin"
        if not time >= 0:
            raise ValueError(f"the time is {time}, but simulations start at 0")
        if not (0 if is_log else -math.inf) < measured < math.inf:
            need = "positive, on a log scale" if is_log else "finite"
            raise ValueError(f"the measurement is {measured}, but must be {need}")
        graph, at_rest = self._graph, time == math.inf
        if at_rest and graph.time in graph.needed_by([value, sigma]):
            raise ValueError(f"{name!r} depends on time itself, so it has no steady state")
        before = cell(row, "preequilibrationConditionId")
        return (
            _Series(before, row["simulationConditionId"], is_log, at_rest),
            _Measurement(index, 0.0 if at_rest else time, measured, name, value, sigma),
        )

    def _output(self, name: str, scaling: tuple, noise: tuple) -> tuple[Node, Node]:
        """An observable's value and standard deviation, with its placeholders filled."""
        graph, conditions, row = self._graph, self._conditions, self._observables[name]
        transformation = cell(row, "observableTransformation", "lin")
        _checks.choice(transformation, "observableTransformation", _SIGMA_FACTORS)
        if (distribution := cell(row, "noiseDistribution", "normal")) != "normal":
            raise ValueError(f"the noiseDistribution {distribution!r} is not supported")
        trees = self._tree(name, "observableFormula"), self._tree(name, "noiseFormula")
        symbols = {symbol.name for tree in trees for symbol in tree.free_symbols}
        local = {}
        for kind, given in ("observable", scaling), ("noise", noise):
            pattern = rf"{kind}Parameter([1-9]\d*)_{re.escape(name)}"
            matches = filter(None, (re.fullmatch(pattern, symbol) for symbol in symbols))
            wanted = max((int(match[1]) for match in matches), default=0)
            if wanted != len(given):
                raise ValueError(f"it takes {wanted} {kind}Parameters, but gets {len(given)}")
            for i, entry in enumerate(given):
                local[f"{kind}Parameter{i + 1}_{name}"] = conditions.node(entry)
        if not conditions.defines("time"):
            local["time"] = graph.time

        def scope(symbol: str) -> Node:
            return local[symbol] if symbol in local else conditions.system.symbol(symbol)

        value = from_sympy(graph, trees[0], scope)
        if not conditions.defines(name):  # the noise may be in terms of the observable
            local[name] = value
        sigma = from_sympy(graph, trees[1], scope)
        if (number := graph.value(sigma)) is not None and not 0 < number < math.inf:
            raise ValueError(f"the noise's standard deviation is {number}, but must be positive")
        return value, graph.apply("multiply", sigma, graph.number(_SIGMA_FACTORS[transformation]))

    def _tree(self, name: str, column: str) -> Any:
        if (name, column) not in self._trees:
            formula = cell(self._observables[name], column)
            if formula is None:
                raise ValueError(f"it has no {column}")
            self._trees[name, column] = parse(formula)
        return self._trees[name, column]

    def _knows_sigma(self, measurements: list[_Measurement]) -> bool:
        return all(self._graph.value(each.sigma) is not None for each in measurements)

    def _choose_outputs(
        self, series: list[list[_Measurement]]
    ) -> tuple[dict[int, int], list[_Measurement]]:
        """Each row's output, and a measurement that stands for each output.

        Known standard deviations go into an array, and so need no outputs of their own.
        """
        columns: dict[int, int] = {}
        known: dict[tuple[Any, ...], int] = {}
        outputs: list[_Measurement] = []
        for measurements in sorted(series, key=self._knows_sigma):
            in_array = self._knows_sigma(measurements)
            for each in measurements:
                key = each.observable, each.value, None if in_array else each.sigma
                if key not in known:
                    known[key] = len(outputs)
                    known.setdefault((*key[:2], None), len(outputs))
                    outputs.append(each)
                columns[each.row] = known[key]
        return columns, outputs

    def _experiment(
        self, series: _Series, measurements: list[_Measurement]
    ) -> tuple[Experiment, Placement]:
        seen: collections.Counter[tuple[float, int]] = collections.Counter()
        columns, replicates = [self._columns[each.row] for each in measurements], []
        for each, column in zip(measurements, columns, strict=True):
            replicates.append((each.time, seen[each.time, column]))
            seen[each.time, column] += 1
        distinct, rows = np.unique(replicates, axis=0, return_inverse=True)
        where = rows.ravel(), np.array(columns)

        def table(values: list[Any]) -> Any:
            filled = np.full((len(distinct), self._width), np.nan)
            filled[where] = values
            return filled

        sigma = self._sigma
        if self._knows_sigma(measurements):
            sigma = table([self._graph.value(each.sigma) for each in measurements])
        conditions, name = self._conditions, series.condition
        values = conditions.values(series.condition)
        x0: Any = self._x0
        if series.before is not None:
            x0 = SteadyState(x0, conditions.values(series.before), conditions.resets(name))
            name += f" after {series.before}"
        experiment = Experiment(
            distinct[:, 0],
            table([each.measured for each in measurements]),
            t0=0.0,
            x0=SteadyState(x0, values) if series.at_rest else x0,
            sigma=sigma,
            noise="lognormal" if series.is_log else "normal",
            conditions=values,
            name=name + ", at rest" * series.at_rest + ", log" * series.is_log,
        )
        return experiment, Placement(np.array([each.row for each in measurements]), where)


def _distinct(names: list[str]) -> list[str]:
    """A name that occurs several times is numbered: "y.1", "y.2"."""
    totals, seen = collections.Counter(names), collections.Counter[str]()
    numbered = []
    for name in names:
        seen[name] += 1
        numbered.append(f"{name}.{seen[name]}" if totals[name] > 1 else name)
    return numbered
