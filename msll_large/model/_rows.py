"""Products of a program's Jacobians with panels: row by row, or eight like rows at a time.

The second needs two tables from _runs. A *step* leads from one row's entry to the next row's.

    runs:  (first row, end, first term or BY_ROWS, first term by p, end of the terms)
    terms: (column, its step, slot, its step); if that is SCATTERED, the pattern's entry for a slot
"""

from typing import Any, NamedTuple

import numpy as np

from msll_large._native.eights import add_products, looked_up, spaced, store_vectors
from msll_large._native.jit import deferred, inlined, subroutine
from msll_large._native.lanes import LANES, filled, load, store
from msll_large._native.runs import zero_run
from msll_large._native.team import in_parts
from msll_large._typing import Array, Indices
from msll_large.model._interpreter import BY_ROWS, PURPOSE, SCATTERED


class Pattern(NamedTuple):
    """A CSR matrix whose values are slots. All uint32."""

    indptr: Indices
    indices: Indices
    slots: Indices


Patterns = tuple[Pattern, Pattern]  # by the states, and by p
Panels = tuple[Array, Array, Array]  # what each of those multiplies, and the result


@inlined
def row_times(pattern: Pattern, slots: Array, row: int, panels: Array, first: int) -> float:
    total = filled(panels, 0.0)
    entry, end = pattern.indptr[np.uint64(row)], pattern.indptr[np.uint64(row + 1)]
    while entry < end:
        total += slots[pattern.slots[entry]] * load(panels, first + pattern.indices[entry])
        entry = np.uint32(entry + np.uint32(1))
    return total


@inlined
def push_rows(first: int, end: int, patterns: Patterns, slots: Array, panels: Panels) -> None:
    block, seeds, out = panels
    for row in range(first, end):
        total = row_times(patterns[0], slots, row, block, 0)
        store(out, row, total + row_times(patterns[1], slots, row, seeds, 0))


@inlined
def set_values(first: int, end: int, slots: Array, values: Indices, out: Array) -> None:
    """Into the lead column, unless `values` is empty."""
    for row in range(np.uint64(first), np.uint64(min(end, len(values)))):
        out[row, 0] = slots[values[row]]


@inlined
def _add_terms(
    sums: Any, terms: Indices, pattern: Pattern, slots: Array, panel: Array, row: int, usual: int
) -> Any:
    """For eight rows, from the number `row` of their run on. Most columns have the `usual` step."""
    for term in terms:
        step, slot_step = term[1], term[3]
        column, slot = term[0] + row * step, term[2] + row * slot_step
        if step == usual and slot_step == 0:
            sums = add_products(sums, spaced(slots, slot, 0), spaced(panel, column, usual))
        elif step == usual and slot_step == 1:
            sums = add_products(sums, spaced(slots, slot, 1), spaced(panel, column, usual))
        else:
            if slot_step == SCATTERED:
                weights = looked_up(slots, pattern.slots, term[2] + row * len(terms), len(terms))
            else:
                weights = spaced(slots, slot, slot_step)
            sums = add_products(sums, weights, spaced(panel, column, step))
    return sums


@subroutine
def _push_runs(
    first: int, end: int, runs: Indices, terms: Indices, patterns: Patterns, slots: Array,
    values: Indices, panels: Panels,
) -> None:  # fmt: skip
    (block, seeds, out), zero = panels, zero_run()
    for run in runs[first:end]:
        start, stop = int(run[0]), int(run[1])
        if run[2] == BY_ROWS:
            push_rows(start, stop, patterns, slots, panels)
        else:
            by_state, by_parameter = terms[run[2] : run[3]], terms[run[3] : run[4]]
            for at in range(start, stop, LANES):
                row = min(at, stop - LANES) - start  # the last rows overlap those before
                sums = zero, zero, zero, zero, zero, zero, zero, zero
                sums = _add_terms(sums, by_state, patterns[0], slots, block, row, 1)
                sums = _add_terms(sums, by_parameter, patterns[1], slots, seeds, row, 0)
                store_vectors(out, LANES * (start + row), LANES, LANES, sums)
        set_values(start, stop, slots, values, out)


@deferred(bool, PURPOSE)
def push_in_runs(
    runs: Indices, terms: Indices, team: int, patterns: Patterns, slots: Array, values: Indices,
    panels: Panels,
) -> bool:  # fmt: skip
    in_parts(team, _push_runs, len(runs), 1, (runs, terms, patterns, slots, values, panels))
    return True
