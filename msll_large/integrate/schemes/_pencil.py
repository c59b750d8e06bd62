"""Sparse LU factors of s M - J for four complex shifts s at once, in the lanes.

The pattern is analysed once, and pivots stay on the diagonal. A poor pivot cannot give a wrong
answer: the factors only serve Newton's method, which then fails to converge and shortens the step.
"""

from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from msll_large._memory import require_memory
from msll_large._native.callback import count_work
from msll_large._native.jit import inlined, subroutine
from msll_large._native.lanes import LANES, aligned_zeros, filled, lane, load, store
from msll_large._native.pairs import (
    complex_inverse,
    complex_product,
    imaginary_parts,
    real_parts,
    times_i,
)
from msll_large._native.runs import zero_run
from msll_large._native.squares import fetch, put, times, zero_for
from msll_large._typing import Array, Indices
from msll_large.expm._matrix import csr_matrix
from msll_large.expm._resolvent import analyse
from msll_large.expm._terms import Row
from msll_large.model._program import Pattern


class Structure(NamedTuple):
    """The i-th pivot is that of the equation `equations[i]` and the state `states[i]`."""

    equations: Indices
    states: Indices
    indptr: Indices
    indices: Indices  # of the pivots: L's entries, the diagonal, then U's
    diagonal: Indices
    of_jacobian: Indices  # where the factors hold each entry of J
    of_mass: Indices  # and of M, which follows in CSR form
    mass_indptr: Indices
    mass_indices: Indices
    mass_values: Array

    @property
    def elimination(self) -> float:
        """The multiply-adds of a factorisation."""
        return float(np.sum(np.square(self.indptr[1:] - self.diagonal, dtype=float)))


class Pencil(NamedTuple):
    structure: Structure
    values: Array  # a row of lanes for each entry; the diagonal is held inverted
    work: Array


def structure_of(jacobian: Pattern, mass: sp.csr_array | None, equations: Indices) -> Structure:
    """`equations` gives each state the equation that is to be its pivot."""
    size = len(equations)
    mass = sp.eye_array(size, format="csr") if mass is None else mass
    row_of = equations.argsort()
    rows = np.concatenate([row_of.repeat(np.diff(each.indptr)) for each in (jacobian, mass)])
    columns = np.concatenate([jacobian.indices, mass.indices]).astype(np.int64)
    both = sp.csr_array((np.ones(len(rows)), (rows, columns)), (size, size))
    factor = analyse(csr_matrix(both.indptr, both.indices))
    rank = factor.order.argsort()
    indices = rank[factor.indices]
    keys = size * np.arange(size).repeat(np.diff(factor.indptr)) + indices
    places = keys.searchsorted(size * rank[rows] + rank[columns])
    parts = (
        equations[factor.order], factor.order, factor.indptr, indices, factor.diagonal,
        *np.split(places, [len(jacobian.indices)]), mass.indptr, mass.indices,
    )  # fmt: skip
    return Structure(*(part.astype(np.uint32) for part in parts), mass.data)  # type: ignore[call-arg,arg-type]


def new_pencil(structure: Structure) -> Pencil:
    entries = len(structure.indices)
    require_memory(8 * LANES * entries, "scheme='radau'", "scheme='exprb43'")
    return Pencil(
        structure, aligned_zeros(entries, LANES), aligned_zeros(len(structure.states), LANES)
    )


@subroutine
def factorize(pencil: Pencil, shifts: Row, ones: Row, jacobian: Array, meter: Indices) -> None:
    """`ones` is 1 + 0i in each place, and `jacobian` holds J's entries."""
    structure, values, work = pencil
    indptr, indices, diagonal = structure.indptr, structure.indices, structure.diagonal
    for entry in range(len(values)):
        store(values, entry, filled(values, 0.0))
    for entry, place in enumerate(structure.of_jacobian):
        store(values, place, (-load(jacobian, entry)) * ones)
    for entry, place in enumerate(structure.of_mass):
        store(values, place, load(values, place) + load(structure.mass_values, entry) * shifts)
    for i in range(len(diagonal)):
        first, middle, end = indptr[i], diagonal[i], indptr[i + 1]
        if first < middle:
            count_work(meter, (end - first) * (end - first))
            for entry in range(first, end):
                store(work, indices[entry], load(values, entry))
            for entry in range(first, middle):
                k = indices[entry]
                multiplier = complex_product(load(work, k), load(values, diagonal[k]))
                store(values, entry, multiplier)
                real, imaginary = real_parts(multiplier), imaginary_parts(multiplier)
                for other in range(np.uint32(diagonal[k] + 1), indptr[k + 1]):
                    upper, at = load(values, other), indices[other]
                    store(work, at, load(work, at) - real * upper - imaginary * times_i(upper))
            for entry in range(middle, end):
                store(values, entry, load(work, indices[entry]))
        store(values, middle, complex_inverse(load(values, middle)))


@inlined
def _less_products(pencil: Pencil, work: Array, total: Any, first: Any, end: Any) -> Any:
    turned = zero_for(work)
    for entry in range(first, end):
        weight, known = load(pencil.values, entry), fetch(work, pencil.structure.indices[entry])
        total -= times(real_parts(weight), known)
        turned += times(imaginary_parts(weight), known)
    return total - times_i(turned)


@subroutine
def solve(pencil: Pencil, columns: Array, work: Array) -> None:
    """In place, each complex number with its own shift. The two arrays hold rows, or squares."""
    structure, values, _ = pencil
    indptr, diagonal = structure.indptr, structure.diagonal
    for i in range(len(diagonal)):
        given = fetch(columns, structure.equations[i])
        put(work, i, _less_products(pencil, work, given, indptr[i], diagonal[i]))
    for i in range(len(diagonal) - 1, -1, -1):
        first, end = np.uint32(diagonal[i] + 1), indptr[i + 1]
        total = _less_products(pencil, work, fetch(work, i), first, end)
        total = complex_product(load(values, diagonal[i]), total)
        put(work, i, total)
        put(columns, structure.states[i], total)


@inlined
def _spread(pencil: Pencil, known: Row, first: Any, end: Any) -> None:
    for entry in range(first, end):
        at, weight = pencil.structure.indices[entry], load(pencil.values, entry)
        store(pencil.work, at, load(pencil.work, at) - complex_product(weight, known))


@subroutine
def solve_transposed(pencil: Pencil, panel: Array) -> None:
    structure, values, work = pencil
    indptr, diagonal = structure.indptr, structure.diagonal
    for i in range(len(diagonal)):
        store(work, i, load(panel, structure.states[i]))
    for i in range(len(diagonal)):
        store(work, i, complex_product(load(values, diagonal[i]), load(work, i)))
        _spread(pencil, load(work, i), np.uint32(diagonal[i] + 1), indptr[i + 1])
    for i in range(len(diagonal) - 1, -1, -1):
        _spread(pencil, load(work, i), indptr[i], diagonal[i])
        store(panel, structure.equations[i], load(work, i))


@subroutine
def solve_real(pencil: Pencil, panel: Array) -> None:
    """In place, all eight columns with the first shift, which must be real."""
    structure, values, work = pencil
    indptr, indices, diagonal = structure.indptr, structure.indices, structure.diagonal
    for i in range(len(diagonal)):
        total = load(panel, structure.equations[i])
        for entry in range(indptr[i], diagonal[i]):
            total -= lane(load(values, entry), 0) * load(work, indices[entry])
        store(work, i, total)
    for i in range(len(diagonal) - 1, -1, -1):
        total = load(work, i)
        for entry in range(np.uint32(diagonal[i] + 1), indptr[i + 1]):
            total -= lane(load(values, entry), 0) * load(work, indices[entry])
        total *= lane(load(values, diagonal[i]), 0)
        store(work, i, total)
        store(panel, structure.states[i], total)


@inlined
def mass_times(structure: Structure, row: int, columns: Array) -> Any:
    total = zero_for(columns)
    for entry in range(structure.mass_indptr[row], structure.mass_indptr[row + 1]):
        weight = zero_run() + load(structure.mass_values, entry)
        total += times(weight, fetch(columns, structure.mass_indices[entry]))
    return total
