"""Linear systems: by a constant matrix or factorisation, or by a small traced matrix."""

import importlib
from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import splu

from msll_large.model._operators import Substitution
from msll_large.model._registry import RULES, rule
from msll_large.model._symbols import constant, known, lift_all, symbol
from msll_large.model._tape import Untraceable
from msll_large.model.rules._products import matmul
from msll_large.model.rules._reductions import by_parts

_MAX_ELIMINATED = 12  # rows of a traced matrix
_MAX_INVERTED = 48  # rows of a sparse matrix; up to here its inverse is as cheap as its factors


def _eliminate(matrix: Any, right: Any) -> Any:
    """The solution, by Gauss and Jordan with partial pivoting."""
    size = matrix.shape[-1]
    if size > _MAX_ELIMINATED:
        raise Untraceable(f"it solves by a traced matrix of more than {_MAX_ELIMINATED} rows")
    matrix.tape.refuse_in_try("solves a linear system")
    stack = np.broadcast_shapes(matrix.shape[:-2], right.shape[:-2])
    both = [np.broadcast_to(each, (*stack, *each.shape[-2:])) for each in (matrix, right)]
    rows = list(np.moveaxis(np.concatenate(both, axis=-1), -2, 0))
    for k in range(size):
        for i in range(k + 1, size):
            swap = abs(rows[i][..., k : k + 1]) > abs(rows[k][..., k : k + 1])
            rows[k], rows[i] = np.where(swap, rows[i], rows[k]), np.where(swap, rows[k], rows[i])
        pivot = rows[k] / rows[k][..., k : k + 1]
        rows = [
            pivot if i == k else row - row[..., k : k + 1] * pivot for i, row in enumerate(rows)
        ]
    return np.stack(rows, axis=-2)[..., size:]


@rule("numpy.linalg.solve", "scipy.linalg.solve")
def _solve(a: Any, b: Any, *, check_finite: bool = True) -> Any:
    if known(a) is not None:
        return matmul(np.linalg.inv(known(a)), b)
    a, b = lift_all(a, b)
    return _eliminate(a, b[:, None])[..., 0] if b.ndim == 1 else _eliminate(a, b)


@rule("numpy.linalg.inv", "scipy.linalg.inv")
def _inverse(a: Any) -> Any:
    return _eliminate(*lift_all(a, np.eye(lift_all(a)[0].shape[-1])))


@rule("numpy.linalg.det", "scipy.linalg.det")
def _determinant(a: Any) -> Any:
    (a,) = lift_all(a)
    if a.shape[-1] == 2:  # which may be singular
        return a[..., 0, 0] * a[..., 1, 1] - a[..., 0, 1] * a[..., 1, 0]
    if a.shape[-1] == 3:
        return np.sum(a[..., 0, :] * np.cross(a[..., 1, :], a[..., 2, :]), axis=-1)
    raise Untraceable("it takes the determinant of a matrix of more than 3 rows")


def _by_inverse(name: str) -> Callable[..., Any]:
    """The rule of a dense solver of scipy.linalg, whose first argument is constant."""

    def solve(factors: Any, b: Any, *args: Any, **options: Any) -> Any:
        original = getattr(importlib.import_module("scipy.linalg"), name)
        factors = tuple(map(constant, factors)) if isinstance(factors, tuple) else constant(factors)
        return matmul(original(factors, np.eye(len(b)), *args, **options), b)

    return solve


for _name in "cho_solve", "lu_solve", "solve_triangular":
    RULES[f"scipy.linalg.{_name}"] = _by_inverse(_name)


@rule("scipy.sparse.linalg.SuperLU.solve", "builtins.SuperLU.solve")
def _by_factors(factors: Any, rhs: Any, trans: str = "N") -> Any:
    (b,), size = lift_all(rhs), factors.shape[0]
    lower, upper = factors.L, factors.U
    if size <= _MAX_INVERTED:
        return matmul(factors.solve(np.eye(size, dtype=lower.dtype), trans), b)
    if lower.dtype != float or len(b) != size:
        raise Untraceable("it solves by a factorisation that is not of real numbers")
    operator, before, after = Substitution(lower, upper), factors.perm_r, factors.perm_c
    if trans != "N":
        operator, before, after = operator.transposed(), after, before

    def solve(column: Any) -> Any:
        permuted = column.ids[np.argsort(before)]
        return symbol(b.tape, b.tape.operate(operator, permuted, size)[after])

    columns = [by_parts(solve, column) for column in b.reshape(size, -1).T]
    return np.stack(columns, axis=1).reshape(b.shape)


@rule("scipy.sparse.linalg.spsolve")
def _sparse_solve(A: Any, b: Any) -> Any:
    (b,) = lift_all(b)
    factors = splu(sp.csc_array(constant(A), dtype=np.result_type(A.dtype, float)))
    return _by_factors(factors, b.ravel() if b.shape[1:] == (1,) else b)


@rule("scipy.linalg.solve_banded")
def _banded_solve(l_and_u: Any, ab: Any, b: Any, *, check_finite: bool = True) -> Any:
    bands, (below, above) = 1.0 * np.asarray(constant(ab)), l_and_u
    matrix = sp.dia_array((bands, np.arange(above, -below - 1, -1)), (bands.shape[1],) * 2)
    return _by_factors(splu(matrix.tocsc(), permc_spec="NATURAL"), b)
