"""The user's constraints, the paper's R2 = 0 and R3 >= 0, linearised along a trajectory."""

from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from msll_large._interrupts import reraise_interrupt
from msll_large._typing import Array, Mask
from msll_large.integrate.flow import IntegrationError
from msll_large.model._function import Function
from msll_large.problem._inputs import Constraint
from msll_large.problem._setup import Setup
from msll_large.shooting._columns import Columns
from msll_large.shooting._shot import Piece, Shot


class ConstraintRows(NamedTuple):
    """One experiment's constraints, with a row for each value that they return.

    After a step they are  direct @ [1, step of the variables] + sum(loads * steps of the nodes).
    """

    names: list[str]
    is_equality: Mask
    values: Array
    direct: Array
    terms: Array  # like `direct`: the size of the terms in each entry, before they cancel
    loads: Array | None  # (intervals, d, rows); None where the nodes are eliminated already


def shortfalls(values: Array, is_equality: Mask) -> Array:
    return np.where(is_equality, values, np.minimum(values, 0.0))


def linearize_constraints(
    setup: Setup, shot: Shot, columns: Columns, piece: Piece
) -> ConstraintRows:
    parts = [
        _linearize(setup, shot, columns, piece, index, constraint)
        for index, constraint in enumerate(setup.constraints)
        if constraint.experiment in (None, shot.index)
    ]
    if not parts:
        none = np.zeros((0, 1 + len(shot.variables)))
        return ConstraintRows([], np.zeros(0, bool), np.zeros(0), none, none, None)
    names, is_equality, values, direct, terms, loads = zip(*parts, strict=True)
    return ConstraintRows(
        [name for each in names for name in each],
        np.concatenate(is_equality),
        np.concatenate(values),
        np.vstack(direct),
        np.vstack(terms),
        np.concatenate(loads, axis=2) if columns.has_node else None,
    )


def _function(shot: Shot, index: int, constraint: Constraint, x: Array, p: Array) -> Function:
    fun, shape = constraint.fun, (len(constraint.at), shot.size)
    name = constraint.name or f"constraint {index}"
    usage = f"constraints: {name}, given x of shape (len(at), d) = {shape} and p,"
    return shot.engine.function(
        ("constraint", index, shot.index),
        lambda: Function(
            lambda t, x, p: fun(x.reshape(shape), p),
            name,
            (0.0, x, p),
            shot.engine.active,
            usage=usage,
        ),
    )


def _linearize(
    setup: Setup, shot: Shot, columns: Columns, piece: Piece, index: int, constraint: Constraint
) -> ConstraintRows:
    inputs, searched = piece.inputs, len(shot.searched)
    states = piece.kept[shot.constraint_times.searchsorted(constraint.at)].reshape(
        -1, columns.width
    )
    x = states[:, 0].copy()
    function = _function(shot, index, constraint, x, inputs.p)
    try:
        values, by_x, by_p = function.linearize(0.0, x, inputs.p)
    except Exception as error:
        reraise_interrupt(error)
        raise IntegrationError.raised_by(function.name, error) from error

    def gathered(through_states: Array) -> Array:
        """From the columns of a sweep to [1, variables]."""
        by_variables = through_states[:, columns.by_variables]
        rows = np.zeros((len(values), 1 + len(shot.variables)))
        rows[:, 0] = through_states[:, columns.by_gaps].sum(axis=1)
        rows[:, 1 : 1 + by_variables.shape[1]] = by_variables
        return rows

    explicit = np.zeros((len(values), 1 + len(shot.variables)))
    explicit[:, 0] = values
    explicit[:, 1 : 1 + searched] = by_p.toarray()[:, shot.searched] * inputs.slopes
    direct, terms = explicit + gathered(by_x @ states), np.abs(explicit)
    if sp.issparse(by_x):
        magnitudes = abs(by_x) @ np.abs(states)
        terms += gathered(magnitudes)
        terms[:, 0] += magnitudes[:, 0]
    loads = None
    if columns.has_node:
        loads = np.zeros((len(piece.nodes), shot.size, len(values)))
        owners = piece.mesh.interval_at(constraint.at).repeat(shot.size)
        for k in np.unique(owners):
            loads[k] = (by_x @ np.where((owners == k)[:, None], states[:, columns.by_node], 0.0)).T
    if not np.isfinite(direct.sum() + (0.0 if loads is None else loads.sum())):
        raise IntegrationError.because(f"{function.name} is not finite")

    where = "" if len(setup.experiments) == 1 else f" in experiment {shot.index}"
    labels = [f"[{i}]" for i in range(len(values))] if len(values) > 1 else [""] * len(values)
    names = [function.name + label + where for label in labels]
    is_equality = np.full(len(values), constraint.kind == "eq")
    return ConstraintRows(names, is_equality, values, direct, terms, loads)
