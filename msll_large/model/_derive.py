"""The derivatives of a tape, as further nodes.

Each root is differentiated in reverse mode, back to the *variables*. The sparsity is structural,
so no entry is lost for happening to be zero somewhere. Besides t, x and p, a variable may be a
result of an operator, or a *cut*: a node such as a mean, which many others read and which itself
depends on many. Stopping there leaves the Jacobian as sparse factors, whose product is dense.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from msll_large._native.jit import kernel
from msll_large._typing import Indices, Mask
from msll_large.model import _opcodes as op
from msll_large.model._graph import propagate
from msll_large.model._symbols import Vector, lift, record
from msll_large.model._tape import MAX_NODES, ONE, ZERO, Tape
from msll_large.model.rules._elementwise import cos, equal, exp, finite, less, log, sign, sin

_LEAST_SAVING = 8  # entries that a cut must save
_GROWTH = 3  # of the room for nodes and entries, each time that it runs out


def _erf_slope(a: Any) -> Any:
    return 2 / math.sqrt(math.pi) * exp(-(a * a))


# The partial derivatives of y = operation(a, b, c) by a, b and c; those left out are zero.
# The infinite slope of a root at zero counts as zero, so that a state may start there.
_PARTIALS: dict[int, Callable[[Vector, Vector, Vector], tuple[Any, ...]]] = {
    op.FMA: lambda y, a, b: (b, a, 1.0),
    op.CHAIN: lambda y, a, b: (finite(b), a, 1.0),
    op.DIVIDE: lambda y, a, b: (1.0 / b, -y / b),
    op.POWER: lambda y, a, b: (
        finite(record(op.CHAIN, b, record(op.POWER, a, b - 1.0))),
        record(op.CHAIN, y, log(a)),
    ),
    op.SELECT: lambda y, a, b: (0.0, 1.0 - equal(a, 0.0), equal(a, 0.0)),
    op.MAXIMUM: lambda y, a, b: (1.0 - less(a, b), less(a, b)),
    op.MINIMUM: lambda y, a, b: (1.0 - less(b, a), less(b, a)),
    op.TANGENT: lambda y, a, b: (0.0, a, 1.0),
    op.SQRT: lambda y, a, b: (finite(0.5 / y),),
    op.EXP: lambda y, a, b: (y,),
    op.EXPM1: lambda y, a, b: (y + 1.0,),
    op.LOG: lambda y, a, b: (1.0 / a,),
    op.LOG1P: lambda y, a, b: (1.0 / (a + 1.0),),
    op.SIN: lambda y, a, b: (cos(a),),
    op.COS: lambda y, a, b: (-sin(a),),
    op.TANH: lambda y, a, b: (1.0 - y * y,),
    op.ARCTAN: lambda y, a, b: (1.0 / (a * a + 1.0),),
    op.ARCTAN2: lambda y, a, b: (
        record(op.CHAIN, b, 1.0 / (a * a + b * b)),
        record(op.CHAIN, -a, 1.0 / (a * a + b * b)),
    ),
    op.ERF: lambda y, a, b: (_erf_slope(a),),
    op.ERFC: lambda y, a, b: (-_erf_slope(a),),
    op.ABS: lambda y, a, b: (sign(a),),
    op.LOG_GAMMA: lambda y, a, b: (record(op.DIGAMMA, a),),
}


def record_partials(tape: Tape, rows: Indices, used: Mask) -> Indices:
    """For each of the tape's present rows, the nodes of its three partial derivatives."""
    partials = np.full((len(rows), 3), ZERO, np.int32)
    operations = np.where(used, rows[:, 0], op.CONSTANT)
    for operation in _PARTIALS.keys() & set(np.flatnonzero(np.bincount(operations)).tolist()):
        nodes = np.flatnonzero(operations == operation)
        y, a, b = Vector(tape, nodes), Vector(tape, rows[nodes, 1]), Vector(tape, rows[nodes, 2])
        for operand, partial in enumerate(_PARTIALS[operation](y, a, b)):
            partials[nodes, operand] = lift(tape, partial).ids
    return partials


def varying_edges(rows: Indices, partials: Indices, variables: Mask) -> tuple[Indices, Mask]:
    """The rows with only those operands that pass on a derivative, and which nodes have one."""
    edges = rows[: len(partials)].copy()
    edges[:, 1:] *= partials != ZERO
    varies = variables.astype(np.int32)
    propagate(edges, varies)
    edges[:, 1:] *= varies[edges[:, 1:]]
    return edges, varies > 0


@kernel
def _choose_cuts(edges: Indices, readers: Indices, widths: Indices, cuts: Mask) -> None:
    """By Markowitz's count: a node of w variables and r readers takes w + r entries, not w r."""
    for k in range(len(edges)):
        widths[k] += widths[edges[k, 1]] + widths[edges[k, 2]] + widths[edges[k, 3]]
        if readers[k] > 1 and (widths[k] - 1) * (readers[k] - 1) >= _LEAST_SAVING:
            cuts[k] = True
            widths[k] = 1


def choose_cuts(edges: Indices, variables: Mask, used: Mask, roots: Indices) -> Mask:
    read = np.concatenate([edges[used, 1:].ravel(), roots])
    cuts = np.zeros(len(edges), bool)
    _choose_cuts(edges, np.bincount(read, minlength=len(edges)), variables.astype(np.int64), cuts)
    return cuts


@kernel
def _reverse(
    edges: Indices, partials: Indices, variables: Mask, roots: Indices, opened: Mask,
    rows: Indices, entries: Indices, progress: Indices, scratch: Indices,
) -> bool:  # fmt: skip
    """Append the nodes of the derivatives to `rows`, and (root, variable, node) to `entries`.

    A root that is `opened` is differentiated although it is a variable. `progress` holds the
    numbers of roots, rows and entries so far. Returns False where the room runs out.
    """
    visitor, adjoint, stack, postorder, next_operand = (
        scratch[0], scratch[1], scratch[2], scratch[3], scratch[4]
    )  # fmt: skip
    size, count = progress[1], progress[2]
    for position in range(progress[0], len(roots)):
        root = roots[position]
        depth, found, leaves = 1, 0, 0
        stack[0], next_operand[root] = root, 1
        while depth:  # depth first through what this root depends on
            k = stack[depth - 1]
            operand = next_operand[k]
            next_operand[k] += 1
            is_leaf = variables[k] and not (k == root and opened[position])
            if operand == 4 or is_leaf:
                postorder[found], adjoint[k] = k, ZERO
                found += 1
                leaves += is_leaf
                depth -= 1
            elif edges[k, operand] != ZERO and visitor[edges[k, operand]] != position + 1:
                child = edges[k, operand]
                visitor[child], next_operand[child], stack[depth] = position + 1, 1, child
                depth += 1
        if size + 3 * found > len(rows) or count + leaves > len(entries):
            for turn in range(found):
                visitor[postorder[turn]] = 0
            return False
        adjoint[root] = ONE
        for turn in range(found - 1, -1, -1):
            k = postorder[turn]
            if variables[k] and not (k == root and opened[position]):
                entries[count, 0], entries[count, 1], entries[count, 2] = position, k, adjoint[k]
                count += 1
                continue
            for operand in range(3):
                partial, child = partials[k, operand], edges[k, operand + 1]
                if child == ZERO:
                    continue
                if adjoint[child] == ZERO and (partial == ONE or adjoint[k] == ONE):
                    adjoint[child] = adjoint[k] if partial == ONE else partial
                else:
                    rows[size, 0], rows[size, 1] = op.CHAIN, adjoint[k]
                    rows[size, 2], rows[size, 3] = partial, adjoint[child]
                    adjoint[child] = size
                    size += 1
        progress[0], progress[1], progress[2] = position + 1, size, count
    return True


class Derivatives(NamedTuple):
    rows: Indices  # the given ones, and those of the derivatives
    entries: Indices  # (the root's position, the variable, the derivative's node), root by root


def _enlarged(array: Indices, filled: int, length: int) -> Indices:
    larger = np.empty((length, array.shape[1]), np.int32)
    larger[:filled] = array[:filled]
    return larger


def differentiate(
    rows: Indices,
    edges: Indices,
    partials: Indices,
    variables: Mask,
    roots: Indices,
    opened: Mask,
    most_entries: int,
) -> Derivatives | None:
    """The derivatives of the roots by the variables; None if they take too much room."""
    progress, scratch = np.array([0, len(rows), 0]), np.zeros((5, len(edges)), np.int32)
    entries: Indices = np.empty((0, 3), np.int32)
    traced, room = len(rows), len(edges)
    while True:
        rows = _enlarged(rows, progress[1], traced + min(2 * room, MAX_NODES))
        entries = _enlarged(entries, progress[2], min(room, most_entries))
        if _reverse(edges, partials, variables, roots, opened, rows, entries, progress, scratch):
            return Derivatives(rows[: progress[1]], entries[: progress[2]])
        has_rows_left = progress[1] + 3 * len(edges) <= len(rows)
        if (room >= most_entries and has_rows_left) or 2 * room >= MAX_NODES:
            return None
        room *= _GROWTH
