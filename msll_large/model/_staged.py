"""Servers of a tape that has operations on arrays between its stages."""

import functools
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import LinearOperator

from msll_large._native.jit import kernel
from msll_large._native.lanes import (
    LANES,
    aligned_zeros,
    filled,
    lane,
    largest,
    load,
    store,
    with_lane,
)
from msll_large._typing import Array, Indices, Mask
from msll_large.model import _sparsity
from msll_large.model._compile import MAX_DENSE_ENTRIES, SPARSE_ROW_ENTRIES, Compiled
from msll_large.model._interpreter import interpret_runs
from msll_large.model._operators import Operator
from msll_large.model._program import Pattern, run_tape
from msll_large.model._served import Product, ProductServer, Server, blank_program, by_panels

# What a pass through the stages finds: products by the frozen f_x; those by f_x and f_p; or the
# values too.
_BY_STATES, _BY_ALL, _WITH_VALUES = range(3)
# The columns of a stage's plan. The first five are those of Factors.stages. The previous
# operator's results are _RESULTS rows that end at _CUT_ROW, and go to the slots from _RESULT_SLOT.
_FIRST, _SPLIT, _END, _CUT_ROW, _RESULT_ROW, _RESULTS, _RESULT_SLOT, _RUNS, _RUNS_END = range(9)
_STAGE_COST, _ENTRY_COST = 3000.0, 1.0  # nanoseconds


class Interrupted(Server):
    """A tape with formed Jacobians, which calls Python functions on its way."""

    path, is_exact = "differences", False

    def __init__(self, compiled: Compiled) -> None:
        super().__init__(compiled.program)
        self._steps = compiled.steps

    def differentiate(self) -> None:
        code, slots, row = self.program.code, self.program.slots, self.program.static
        for call, after, inputs, results in self._steps:
            run_tape(code, slots, row, after)
            slots[results] = call.values(slots[inputs])
            row = after
        run_tape(code, slots, row, len(code) - 1)


@kernel
def _run_stage(
    plan: Indices, runs: Indices, code: Indices, indptr: Indices, entries: Indices, roots: Indices,
    work: Array, target: Array, slots: Array, wanted: int,
) -> None:  # fmt: skip
    """Solve a stage's equations: those of its cuts into `work`, and the others into `target`."""
    if wanted == _WITH_VALUES:
        for i in range(plan[_RESULTS]):
            value = lane(load(work, plan[_CUT_ROW] - plan[_RESULTS] + i), 0)
            store(slots, plan[_RESULT_SLOT] + i, value)
        interpret_runs(plan[_RUNS], plan[_RUNS_END], runs, code, slots)
    first, split, cut_row = plan[_FIRST], plan[_SPLIT], plan[_CUT_ROW]
    halves = 1 if wanted == _BY_STATES else 2
    for equation in range(first, plan[_END]):
        total = filled(work, 0.0)
        for k in range(indptr[np.uint64(2 * equation)], indptr[np.uint64(2 * equation + halves)]):
            weight = slots[entries[k, 1]]
            if weight != 0.0:  # an unused branch may hold NaN
                total += weight * load(work, entries[k, 0])
        if equation < split:
            store(work, cut_row + equation - first, total)
            continue
        if wanted == _WITH_VALUES:
            total = with_lane(total, 0, slots[roots[np.uint64(equation)]])
        store(target, equation - split, total)


@kernel
def _run_stage_transposed(
    plan: Indices, indptr: Indices, entries: Indices, work: Array, loads: Array, slots: Array
) -> None:
    """Add to `work` the transposed equations, times `loads` and the loads of the cuts."""
    first, split = plan[_FIRST], plan[_SPLIT]
    for equation in range(plan[_END] - 1, first - 1, -1):
        if equation < split:
            carried = load(work, plan[_CUT_ROW] + equation - first)
        else:
            carried = load(loads, equation - split)
        if largest(carried * carried) == 0.0:  # an unused branch may hold NaN
            continue
        for k in range(indptr[np.uint64(2 * equation)], indptr[np.uint64(2 * equation + 2)]):
            row = entries[k, 0]
            store(work, row, load(work, row) + slots[entries[k, 1]] * carried)


class Linearization(NamedTuple):
    """All that the Jacobians at one point depend on."""

    slots: Array
    operators: list[Any]  # the derivative of each stage's operator, or None


class Factored(ProductServer):
    """A tape whose Jacobians are products of sparse factors and operators."""

    def __init__(self, compiled: Compiled, states: int, active: Mask) -> None:
        super().__init__(compiled.program, states, len(active))
        assert compiled.factors is not None
        self.active, self._steps = active, compiled.steps
        factors, code = compiled.factors, self.program.code
        self._work = work = aligned_zeros(factors.size, LANES)
        self._of_states, self._of_seeds = np.split(work[1 : 1 + states + len(active)], [states])
        inputs = aligned_zeros(max((len(step.inputs) for step in self._steps), default=0), LANES)
        plans = np.zeros((len(factors.stages), _RUNS_END + 1), np.int64)
        plans[:, :_RESULTS] = factors.stages
        rows = [self.program.static, *(step.after for step in self._steps), len(code) - 1]
        edges = np.searchsorted(factors.runs[:, 0], rows)
        plans[:, _RUNS], plans[:, _RUNS_END] = edges[:-1], edges[1:]
        self._panels: list[tuple[Array, Array]] = []  # each operator's inputs and results
        self.product_cost = _STAGE_COST * (len(plans) + 1) + _ENTRY_COST * len(factors.entries)
        for step, plan, following in zip(self._steps, plans, plans[1:], strict=False):
            results = work[plan[_RESULT_ROW] : following[_CUT_ROW]]
            self._panels.append((inputs[: plan[_END] - plan[_SPLIT]], results))
            following[[_RESULTS, _RESULT_SLOT]] = len(results), step.results.start
            if isinstance(step.action, Operator):
                self.product_cost += step.action.cost
            else:
                self.path, self.is_exact = "differences", False
        self._equations = factors.indptr, factors.entries
        self._plans = list(plans)
        self._stages = [
            functools.partial(
                _run_stage, plan, factors.runs, code, *self._equations, factors.roots, work
            )
            for plan in plans
        ]
        self._current = Linearization(self.program.slots, [None] * len(self._steps))
        self._transposes: dict[int, tuple[Operator, Operator]] = {}

    def _pass(self, at: Linearization, wanted: int, target: Array) -> None:
        slots, operators = at
        for k, (inputs, results) in enumerate(self._panels):
            self._stages[k](inputs, slots, wanted)
            if wanted != _WITH_VALUES:
                if len(inputs):
                    operators[k].apply(inputs, results)
            elif len(inputs):
                operators[k] = self._steps[k].action.evaluate(inputs, results)
            else:
                step = self._steps[k]
                slots[step.results] = step.action.values(slots[step.inputs])
        self._stages[-1](target, slots, wanted)

    def push(self, source: Array, seeds: Array, target: Array, is_lead: bool) -> None:
        self._of_states[...] = source
        self._of_seeds[...] = seeds
        self._pass(self._current, _WITH_VALUES if is_lead else _BY_ALL, target)

    def linearization(self) -> Linearization:
        return Linearization(self.program.slots.copy(), list(self._current.operators))

    def linearization_in(self, slots: Array) -> Linearization:
        """From a copy of the slots."""
        operators = [
            step.action.derivative(slots, step.inputs)
            if isinstance(step.action, Operator)
            else None
            for step in self._steps
        ]
        return Linearization(slots, operators)

    def multiply_all(
        self, at: Linearization, source: Array | float, seeds: Array | float, target: Array
    ) -> None:
        """target = f_x source + f_p seeds."""
        self._of_states[...] = source
        self._of_seeds[...] = seeds
        self._pass(at, _BY_ALL, target)

    def multiply(self, at: Linearization, source: Array, target: Array) -> None:
        self._of_states[...] = source
        self._pass(at, _BY_STATES, target)

    def pull(self, at: Linearization, loads: Array) -> tuple[Array, Array]:
        """The transposed f_x and f_p times a panel."""
        work = np.zeros_like(self._work)
        _run_stage_transposed(self._plans[-1], *self._equations, work, loads, at.slots)
        for k in reversed(range(len(self._steps))):
            inputs, results = self._panels[k]
            first = self._plans[k][_RESULT_ROW]
            if len(inputs):
                self._transposed(k, at.operators[k]).apply(work[first:][: len(results)], inputs)
            _run_stage_transposed(self._plans[k], *self._equations, work, inputs, at.slots)
        return work[1 : 1 + self.states], work[1 + self.states :][: self.parameters]

    def _transposed(self, stage: int, operator: Operator) -> Operator:
        if stage not in self._transposes or self._transposes[stage][0] is not operator:
            self._transposes[stage] = operator, operator.transposed()
        return self._transposes[stage][1]

    def snapshot(self) -> Product:
        return functools.partial(self.multiply, self.linearization())

    def current_operator(self) -> LinearOperator:
        at = self.linearization()

        def transposed(source: Array, target: Array) -> None:
            target[...] = self.pull(at, source)[0]

        return self.as_operator(functools.partial(self.multiply, at), transposed)

    def move_to(self, point: Array) -> None:
        """Put t, x and p in the slots."""
        program, first = self.program, 1 + self.states
        changed = not np.array_equal(program.slots[first : len(point)], point[first:])
        program.slots[: len(point)] = point
        if changed:
            run_tape(program.code, program.slots, 0, program.static)

    @functools.cached_property
    def patterns(self) -> tuple[sp.csr_array, sp.csr_array] | None:
        """Of f_x and f_p, found with random weights in the factors. None if they are too large."""
        random = np.random.default_rng(0)
        operators = [
            step.action.evaluate(random.uniform(0.9, 1.1, inputs.shape), results.copy())
            if len(inputs)
            else None
            for step, (inputs, results) in zip(self._steps, self._panels, strict=True)
        ]
        generic = Linearization(random.uniform(0.9, 1.1, len(self.program.slots)), operators)
        by_state = self._pattern(
            lambda x, out: self.multiply_all(generic, x, 0.0, out), self.states
        )
        by_parameter = self._pattern(
            lambda p, out: self.multiply_all(generic, 0.0, p, out), self.parameters
        )
        return None if by_state is None or by_parameter is None else (by_state, by_parameter)

    def _pattern(self, product: Product, columns: int) -> sp.csr_array | None:
        shape = self.outputs, columns
        if not columns:
            return sp.csr_array(shape, dtype=bool)
        pattern = _sparsity.bisect(
            lambda chosen: by_panels(product, chosen.astype(float), shape[0]) != 0, shape
        )
        is_affordable = columns <= max(MAX_DENSE_ENTRIES / self.outputs, SPARSE_ROW_ENTRIES)
        return sp.csr_array(np.ones(shape, bool)) if pattern is None and is_affordable else pattern

    def formed_size(self) -> tuple[int, int, float] | None:
        if self.patterns is None:
            return None
        by_state, by_parameter = (
            _sparsity.colour(each).max(initial=-1) + 1 for each in self.patterns
        )
        return (
            self.patterns[0].nnz,
            by_state,
            self.product_cost * (1 + (by_state + by_parameter) / LANES),
        )

    def successor(self) -> Server | None:
        if not self.is_exact and any(
            getattr(step.action, "is_outdated", 0) for step in self._steps
        ):
            return None
        return self if self.patterns is None else Formed(self, self.patterns)


class Formed(Server):
    """The entries of factored Jacobians, from their products with a column for each colour."""

    def __init__(self, factored: Factored, patterns: tuple[sp.csr_array, sp.csr_array]) -> None:
        self._factored, self.path, self.is_exact = factored, factored.path, factored.is_exact
        states, outputs = factored.states, factored.outputs
        self._inputs = 1 + states + factored.parameters
        # Column 0 is left to the values.
        of_states = 1 + _sparsity.colour(patterns[0])
        of_parameters = 1 + of_states.max(initial=0) + _sparsity.colour(patterns[1])
        colours = np.concatenate([of_states, of_parameters])
        groups = colours.max(initial=0) // LANES + 1
        self._sources = np.zeros((groups, len(colours), LANES))
        self._sources[colours // LANES, np.arange(len(colours)), colours % LANES] = 1.0
        has_drift = len(factored.program.drift) > 0
        program = blank_program(self._inputs, outputs, groups * outputs * LANES, has_drift)
        first = len(program.slots) - 1 - groups * outputs * LANES
        self._targets = program.slots[first:-1].reshape(groups, outputs, LANES)

        def placed(pattern: sp.csr_array, colours: Indices) -> Pattern:
            pattern.sort_indices()
            rows = np.repeat(np.arange(outputs), np.diff(pattern.indptr))
            group, column = np.divmod(colours[pattern.indices], LANES)
            slots = first + (group * outputs + rows) * LANES + column
            return Pattern(
                *(each.astype(np.uint32) for each in (pattern.indptr, pattern.indices, slots))
            )

        by_state, by_parameter = placed(patterns[0], of_states), placed(patterns[1], of_parameters)
        super().__init__(program._replace(by_state=by_state, by_parameter=by_parameter))

    def _push(self, groups: int) -> None:
        factored, slots = self._factored, self.program.slots
        factored.move_to(slots[: self._inputs])
        for group, (source, target) in enumerate(
            zip(self._sources[:groups], self._targets, strict=False)
        ):
            factored.push(source[: factored.states], source[factored.states :], target, group == 0)
        slots[self.program.values] = self._targets[0, :, 0]

    def evaluate(self) -> None:
        self._push(1)

    def differentiate(self) -> None:
        self._push(len(self._sources))
