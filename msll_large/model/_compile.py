"""From a trace to a program that also yields its Jacobians.

The tape is differentiated and cut down to the nodes that are used. Those that depend on p alone
move to the front. The others are sorted into stages, between which the operations on arrays run.
The Jacobian is formed entry by entry where that is cheap, and else left as sparse factors.
"""

import threading
from typing import Any, NamedTuple

import numpy as np

from msll_large._typing import Array, Indices, Mask
from msll_large.model import _opcodes as op
from msll_large.model._derive import (
    Derivatives,
    choose_cuts,
    differentiate,
    record_partials,
    varying_edges,
)
from msll_large.model._graph import Graph, used_nodes
from msll_large.model._operators import Operator
from msll_large.model._program import Pattern, Program
from msll_large.model._runs import in_stages, with_runs
from msll_large.model._switches import compared_with_time, has_limiter, table_times
from msll_large.model._symbols import Vector
from msll_large.model._tape import FIRST_STATE, MAX_NODES, TIME, ZERO, Operation, Untraceable

# With so many entries to a row a Jacobian counts as sparse. It is then formed whatever its
# factors cost, since entries allow a factorisation, bounds on the spectrum, and threads.
SPARSE_ROW_ENTRIES = 64
MAX_DENSE_ENTRIES = 4_000_000
# A fuller one is formed up to this many entries for each node and entry of its factors, and
# as many more as the calls between the stages cost.
_ENTRIES_PER_FACTOR_WORK, _ENTRIES_PER_CALLBACK = 1, 4000
_CACHED_NODES, _CACHED_TAPES = 50_000, 64

# When a node is computed. Stage k + 1 follows the k-th operation.
_GIVEN, _STATIC, _FIRST_STAGE = range(3)


class Step(NamedTuple):
    """An operation on arrays, which runs once the code has reached the row `after`."""

    action: Any
    after: int
    inputs: Indices  # slots
    results: slice


class Factors(NamedTuple):
    """The Jacobians as a triangular system, whose unknowns are the rows of a panel.

    That panel holds t, x and p; then, stage by stage, the cuts and the operator's results. Each
    stage has an equation for each cut, and then for each input of its operator or, in the last
    stage, each output. An equation's entries by p follow its other entries.
    """

    indptr: Indices  # two for each equation
    entries: Indices  # (the panel's row, the slot of its weight)
    roots: Indices  # the slot that each equation differentiates
    # For each stage: its first equation, the end of those for cuts, the end of all, the panel's
    # row of the first cut, and that of the operator's first result.
    stages: Indices
    size: int  # the panel's rows
    runs: Indices  # of the code; see _interpreter


class Compiled(NamedTuple):
    program: Program  # without its callbacks, and with empty patterns if there are factors
    steps: list[Step]
    factors: Factors | None
    switch_slots: Indices  # of what t is compared with
    table_times: Array  # at which a lookup by t reaches another entry
    compares_states: bool
    limiter_rows: Indices | None  # if it has a flux limiter, the rows of code that give the values


# Keyed by the whole tape, constants included, so a changed closure can never find a stale entry.
_cache: dict[tuple[Any, ...], Compiled] = {}
_cache_lock = threading.Lock()


def compile_trace(outputs: Vector, active: Mask) -> Compiled:
    """The program of a trace, differentiated by t, x and the active entries of p."""
    tape = outputs.tape
    if tape.size > _CACHED_NODES or tape.operations:
        return _Compiler(outputs, active).run()
    key = *tape.fingerprint(), outputs.ids.tobytes(), active.tobytes(), tape.prefers_operators
    with _cache_lock:
        known = _cache.get(key)
    compiled = known or _Compiler(outputs, active).run()
    with _cache_lock:
        if len(_cache) >= _CACHED_TAPES:
            _cache.clear()
        _cache[key] = compiled
    return compiled._replace(program=compiled.program._replace(slots=compiled.program.slots.copy()))


class _Compiler:
    def __init__(self, outputs: Vector, active: Mask) -> None:
        self._tape = tape = outputs.tape
        self._first_parameter = FIRST_STATE + tape.states
        rows = tape.rows()
        used = used_nodes(rows, tape.operations, outputs.ids)
        partials = record_partials(tape, rows, used)
        self._graph = graph = Graph(tape)
        graph.drop(used)  # so that no node is merged into one without partial derivatives
        same = graph.merge()
        self._partials, self._outputs = same[partials], same[outputs.ids].astype(np.int64)
        self._used = used_nodes(graph.rows[: len(rows)], graph.operations, self._outputs)
        graph.operations = [each for each in graph.operations if self._used[each.results].any()]
        self._variables = np.zeros(len(rows), bool)
        self._variables[FIRST_STATE : self._first_parameter] = True
        self._variables[self._first_parameter : tape.end_of_inputs] = active

    def run(self) -> Compiled:
        graph, tape = self._graph, self._tape
        operators = [each for each in graph.operations if isinstance(each.action, Operator)]
        if operators:
            return self._assemble(*self._factored(operators))
        # Between calls back into Python, the derivative by t is left to a difference.
        self._variables[TIME] = not graph.operations
        sparse = max(SPARSE_ROW_ENTRIES * len(self._outputs), len(self._variables))
        dense = max(sparse, MAX_DENSE_ENTRIES)
        if formed := self._formed(sparse if tape.prefers_operators else dense):
            return self._assemble(formed, None)
        derivatives, cuts = self._factored([])
        work = len(derivatives.rows) - len(graph.rows) + len(derivatives.entries)
        affordable = min(_ENTRIES_PER_FACTOR_WORK * work + _ENTRIES_PER_CALLBACK, dense)
        if tape.prefers_operators and affordable > sparse and (formed := self._formed(affordable)):
            return self._assemble(formed, None)
        return self._assemble(derivatives, cuts)

    def _formed(self, most_entries: int) -> Derivatives | None:
        rows, partials, outputs = self._graph.rows, self._partials, self._outputs
        edges, _ = varying_edges(rows, partials, self._variables)
        closed = np.zeros(len(outputs), bool)
        return differentiate(rows, edges, partials, self._variables, outputs, closed, most_entries)

    def _stages(self) -> Indices:
        stages = np.full(len(self._graph.rows), _STATIC, np.int32)
        stages[TIME : self._first_parameter] = _FIRST_STAGE
        for k, operation in enumerate(self._graph.operations):
            stages[operation.results] = _FIRST_STAGE + k + 1
        return self._graph.levels(stages)

    def _targets(self) -> list[Indices]:
        """What each stage differentiates, besides its cuts."""
        inputs = [
            each.inputs if isinstance(each.action, Operator) else each.inputs[:0]
            for each in self._graph.operations
        ]
        return [*inputs, self._outputs]

    def _factored(self, operators: list[Operation]) -> tuple[Derivatives, list[Indices]]:
        """The entries of the factors, and the cuts of each stage."""
        rows, variables, targets = self._graph.rows, self._variables.copy(), self._targets()
        variables[TIME] = False
        for operation in operators:
            variables[operation.results] = True
        edges, _ = varying_edges(rows, self._partials, variables)
        is_cut = choose_cuts(edges, variables, self._used, np.concatenate(targets))
        nodes = np.flatnonzero(is_cut)
        stages = np.maximum(self._stages()[nodes] - _FIRST_STAGE, 0)
        cuts = [nodes[stages == k] for k in range(len(targets))]
        parts = [part for pair in zip(cuts, targets, strict=True) for part in pair]
        roots = np.concatenate(parts).astype(np.int64)
        opened = np.repeat(np.arange(len(parts)) % 2 == 0, list(map(len, parts)))
        found = differentiate(
            rows, edges, self._partials, variables | is_cut, roots, opened, MAX_NODES
        )
        if found is None:
            raise Untraceable("its Jacobian is too large")
        return found, cuts

    def _depends_on_time(self) -> bool:
        time = np.arange(len(self._partials)) == TIME
        _, varies = varying_edges(self._graph.rows, self._partials, time)
        reads = [self._outputs, *(each.inputs for each in self._graph.operations)]
        return any(varies[each].any() for each in reads)

    def _assemble(self, derivatives: Derivatives, cuts: list[Indices] | None) -> Compiled:
        graph, tape, traced = self._graph, self._tape, len(self._graph.rows)
        graph.extend(derivatives.rows)
        entries = derivatives.entries
        entries[:, 2] = graph.merge(traced)[entries[:, 2]]
        used = used_nodes(graph.rows, graph.operations, self._outputs, entries[:, 2])
        actions = [each.action.restricted(used[each.results]) for each in graph.operations]
        compares_states = self._compares_states(used)
        times = table_times(graph, used)

        operations = graph.rows[:, 0]
        used[ZERO] = used[TIME : tape.end_of_inputs] = used[operations == op.ENTRY] = True
        for operation in graph.operations:
            used[operation.results] = True
        stages = np.where(operations <= op.LAST_LEAF, _GIVEN, self._stages())
        stages[TIME : tape.end_of_inputs] = _GIVEN - 1
        order = np.flatnonzero(used)
        order = order[
            np.argsort(stages[order].astype(np.min_scalar_type(-len(actions) - 3)), kind="stable")
        ]
        first, *ends = np.searchsorted(
            stages[order], _STATIC + np.arange(len(actions) + 2)
        ).tolist()
        is_served = bool(actions) or cuts is not None
        # A served program has room for a drift, and a last slot for messages. `code` fills the
        # last slots, so a row that computes nothing stands for that one.
        spare = len(self._outputs) if is_served else 0
        slot = np.zeros(len(operations), np.uint32)
        slot[order] = np.arange(len(order))
        slot[order[first:]] += np.uint32(spare)
        code = graph.rows[np.append(order[first:], order[:1] if is_served else order[:0])]
        code = np.column_stack([code[:, 0].astype(np.uint32), slot[code[:, 1:]]])
        slots = np.zeros(first + spare + len(code))
        slots[:first] = graph.values[order[:first]]

        if is_served:
            has_drift = self._depends_on_time()
            drift = np.arange(first, first + spare if has_drift else first, dtype=np.uint32)
        else:
            by_time = entries[entries[:, 1] == TIME]
            has_drift = len(by_time) > 0
            drift = np.full(len(self._outputs) if has_drift else 0, slot[ZERO])
            drift[by_time[:, 0]] = slot[by_time[:, 2]]
        formed = entries if cuts is None else entries[:0]
        by_state = self._pattern(formed, slot, FIRST_STATE, self._first_parameter)
        by_parameter = self._pattern(formed, slot, self._first_parameter, tape.end_of_inputs)
        program = Program(
            code, ends[0] - first, slots, slot[self._outputs], drift, by_state, by_parameter, 0, 0
        )
        results = [_shifted(each, int(slot[each.first])) for each in graph.operations]
        stops, factors = [end - first for end in ends[1:]], None
        if cuts is not None:  # the last row, which stands for the messages' slot, must stay last
            program, runs, moved = in_stages(program, tape.states, [*stops, len(code) - 1], results)
            slot[:] = moved[slot]
            factors = self._factors(entries, cuts, slot, runs)
        steps = [
            Step(action, stop, slot[each.inputs], own)
            for action, stop, each, own in zip(
                actions, stops, graph.operations, results, strict=True
            )
        ]
        switches = compared_with_time(program, tape.states)
        limiter_rows = None
        if (
            compares_states
            and tape.prefers_operators
            and not is_served
            and has_limiter(graph, self._used)
        ):
            of_values = slot[np.flatnonzero(self._used)].astype(np.int64) - first
            limiter_rows = np.sort(of_values[of_values >= 0])
        elif not is_served:
            program = with_runs(program, tape.states)
        return Compiled(program, steps, factors, switches, times, compares_states, limiter_rows)

    def _compares_states(self, used: Mask) -> bool:
        operations = self._graph.rows[:, 0]
        compares = used & (
            (operations == op.LESS) | (operations == op.LESS_EQUAL) | (operations == op.SEARCH)
        )
        if not compares.any():
            return False
        of_states = (operations == op.RESULT).astype(np.int32)
        of_states[FIRST_STATE : self._first_parameter] = 1
        return bool(self._graph.levels(of_states)[compares].any())

    def _pattern(self, entries: Indices, slot: Indices, start: int, stop: int) -> Pattern:
        output, variable, node = entries[(entries[:, 1] >= start) & (entries[:, 1] < stop)].T
        order = np.argsort(output * np.int64(stop) + variable, kind="stable")
        indptr = np.searchsorted(output[order], np.arange(len(self._outputs) + 1))
        columns = variable[order] - start
        return Pattern(indptr.astype(np.uint32), columns.astype(np.uint32), slot[node[order]])

    def _factors(
        self, entries: Indices, cuts: list[Indices], slot: Indices, runs: Indices
    ) -> Factors:
        end_of_inputs, targets = self._tape.end_of_inputs, self._targets()
        row_of = np.zeros(len(self._variables), np.uint32)
        row_of[TIME:end_of_inputs] = np.arange(end_of_inputs - TIME)
        stages, equation, row = [], 0, end_of_inputs - TIME
        for k, (own, target) in enumerate(zip(cuts, targets, strict=True)):
            split = equation + len(own)
            stages.append((equation, split, split + len(target), row, row + len(own)))
            row_of[own] = row + np.arange(len(own))
            equation = split + len(target)
            row += len(own)
            if len(target) and k < len(self._graph.operations):
                operation = self._graph.operations[k]
                row_of[operation.results] = row + np.arange(operation.length)
                row += operation.length
        position, variable, node = entries.T
        half = 2 * position + ((variable >= self._first_parameter) & (variable < end_of_inputs))
        order = np.argsort(half, kind="stable")
        indptr = np.append(0, np.bincount(half, minlength=2 * equation).cumsum())
        roots = np.concatenate([part for pair in zip(cuts, targets, strict=True) for part in pair])
        table = np.column_stack([row_of[variable[order]], slot[node[order]]])
        return Factors(indptr.astype(np.uint32), table, slot[roots], np.array(stages), row, runs)


def _shifted(operation: Operation, first: int) -> slice:
    return slice(first, first + operation.length)
