"""Chebyshev's series by columns, on grids of every kind, against dense exponentials."""

import functools

import numpy as np
import pytest
import scipy.sparse as sp
from scipy.sparse.linalg import expm_multiply

from msll_large._native.lanes import to_block
from msll_large.expm import _action
from msll_large.expm._matrix import csr_matrix
from msll_large.expm._strips import find_strips
from msll_large.expm._terms import term_table
from msll_large.expm._workspace import Workspace

RNG = np.random.default_rng(0)


def laplacian(*sides, periodic=False):
    def line(n):
        steps = sp.eye_array(n, k=1) + (sp.eye_array(n, k=1 - n) if periodic else 0)
        return steps + steps.T - sp.diags_array((steps + steps.T).sum(axis=1))

    return functools.reduce(sp.kronsum, map(line, sides))


def two_fields(spread):
    def local():
        return sp.diags_array(0.05 * RNG.random(spread.shape[0]))

    return sp.block_array([[spread + local(), local()], [-local(), 0.3 * spread - local()]])


def drifting(n, speed):
    return laplacian(n, n) + speed * (sp.eye_array(n * n, k=-n) - sp.eye_array(n * n))


GRIDS = {
    "line": laplacian(301),
    "ring": laplacian(256, periodic=True),
    "torus": laplacian(19, 23, periodic=True),
    "box": laplacian(9, 7, 11),
    "two fields": two_fields(laplacian(21, 17)),
    "variable": sp.diags_array(1 + RNG.random(400)) @ laplacian(20, 20),
    "drifting": drifting(20, 0.4),
    "no diagonal in some rows": sp.block_diag([laplacian(300), sp.csr_array((70, 70))]),
    "beyond the cache": two_fields(laplacian(120, 100, periodic=True)),
}


def phi_1(J, h, V):
    size, count = V.shape
    whole = sp.block_array([[h * J, sp.csr_array(V)], [None, sp.csr_array((count, count))]])
    return expm_multiply(whole.tocsr(), np.eye(size + count, count, -size))[:size]


def by_columns(J, h, V, tolerance, threads=1):
    J = sp.csr_array(J)
    labels = np.unique(J.data, return_inverse=True)[1]
    columns = V.shape[1] if V.ndim > 1 else None
    matrix = csr_matrix(J.indptr, J.indices, J.data)
    space = Workspace("krylov", matrix, columns, threads=threads, labels=labels)
    source = to_block(V)[0] if columns else V
    out, terms = np.full_like(source, np.nan), term_table((0, 1.0, 1, 1.0, 1.0))
    with space.helpers():
        succeeded = _action.apply_once(space.action, h, source, terms, tolerance, out)
    assert space.action.strips
    assert not succeeded or space.action.state[_action.METHOD] == _action.CHEBYSHEV
    return (out[:, :columns] if columns else out) if succeeded else None


@pytest.mark.parametrize("name", GRIDS)
def test_each_column_meets_its_tolerance_in_either_precision(name):
    J, h = GRIDS[name], 12.0
    V = np.random.default_rng(1).standard_normal((J.shape[0], 4))
    V[:, 1], V[:, 2] = 0.0, 1.0
    exact, sizes = phi_1(J, h, V), np.array([1.0, 1.0, 1e-120, 1e90])
    for tolerance in 1e-2, 1e-4, 1e-11:
        errors = by_columns(J, h, V * sizes, tolerance) / sizes - exact
        assert (np.linalg.norm(errors, axis=0) <= tolerance * np.linalg.norm(V, axis=0)).all()
    alone = by_columns(J, h, V[:, 0].copy(), 1e-9)
    assert np.linalg.norm(alone - exact[:, 0]) <= 1e-9 * np.linalg.norm(V[:, 0])


def test_threads_change_only_roundoff():
    J = GRIDS["beyond the cache"]
    V = np.random.default_rng(2).standard_normal((J.shape[0], 7))
    assert np.allclose(by_columns(J, 9, V, 1e-9, 3), by_columns(J, 9, V, 1e-9), rtol=0, atol=1e-13)


def test_a_loose_series_keeps_a_total():
    V = np.random.default_rng(3).random((693, 2))
    assert by_columns(GRIDS["box"], 50.0, V, 1e-2).sum(0) == pytest.approx(V.sum(0), rel=1e-4)
    alone = by_columns(GRIDS["box"], 50.0, V[:, 0].copy(), 1e-2)
    assert alone.sum() == pytest.approx(V[:, 0].sum(), rel=1e-12)


@pytest.mark.parametrize("bad", [np.nan, np.inf])
def test_a_column_that_is_not_finite_fails(bad):
    V = np.zeros((301, 3))
    V[300, 2] = bad
    assert by_columns(GRIDS["line"], 12.0, V, 1e-3) is None


def test_a_failure_leaves_nothing_behind():
    J = sp.csr_array(GRIDS["beyond the cache"])
    space = Workspace("krylov", csr_matrix(J.indptr, J.indices, J.data), None)
    v, out, terms = np.ones(J.shape[0]), np.empty(J.shape[0]), term_table((0, 1.0, 1, 1.0, 1.0))
    assert not _action.apply_once(space.action, 12.0, np.nan * v, terms, 1e-6, out)
    space.action.state[_action.STEP] = space.action.state[_action.CHEBYSHEV_PAUSE] = 0
    assert _action.apply_once(space.action, 12.0, v, terms, 1e-6, out)
    assert space.action.state[_action.METHOD] == _action.CHEBYSHEV


def test_subnormal_numbers_count_again_afterwards():
    by_columns(GRIDS["line"], 12.0, np.ones((301, 2)), 1e-3)
    assert np.float64(1e-300) * np.float64(1e-10) > 0


def test_a_constant_stencil_shares_its_weights_and_a_mesh_has_no_strips():
    J = sp.csr_array(laplacian(128, 128))
    labels = np.unique(J.data, return_inverse=True)[1]
    assert len(find_strips(J.indptr, J.indices, labels, 1).weights) < J.nnz / 50
    order = np.random.default_rng(4).permutation(J.shape[0])
    shuffled = J[order][:, order]
    assert find_strips(shuffled.indptr, shuffled.indices, None, 1) is None
