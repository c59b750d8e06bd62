"""Condensing, block QR and the sparse solver, against dense solutions of the same problem."""

import numpy as np
import pytest
import scipy.sparse as sp
from core_models import DIRECT_SOLVERS, LOTKA, LOTKA_START, assert_close, lotka_data

import msll_large as ms
from msll_large.linalg._block_qr import BlockQR
from msll_large.linalg._blocks import EXACT, Blocks, changes, largest_transfers
from msll_large.linalg._condense import condense
from msll_large.linalg._sparse import SparseElimination, assemble

#: States, parameters, free initial states, and the number of data in each interval.
SHAPES = [(1, 1, 1, [3]), (3, 2, 3, [4, 0, 7, 2]), (5, 3, 0, [0, 6, 1, 0]), (11, 0, 4, [5] * 7)]
# Both sides of the size from which LAPACK and BLAS do the work.
SHAPES += [(63, 2, 2, [30, 0, 70]), (64, 2, 64, [80, 0, 30, 70]), (70, 0, 3, [9, 1])]


def random_blocks(size, params, free, counts, growth=1.0):
    rng = np.random.default_rng(size)
    ends = rng.standard_normal((len(counts), size, 1 + size + params))
    ends[:, :, 1 : 1 + size] *= growth / np.sqrt(size)
    origin = np.c_[rng.standard_normal((size, params)), np.eye(size, free)]
    rows = rng.standard_normal((sum(counts), 1 + size + params))
    return Blocks(rows, np.cumsum([0, *counts]), ends, origin)


def dense_system(blocks):
    """The rows [F, dF/dq] of the data and of the gaps, for q = (u, s_1, s_2, ...)."""
    count, size, width = blocks.ends.shape
    own = 1 + blocks.origin.shape[1]
    unit = np.eye(own + (count - 1) * size)
    nodes = [blocks.origin @ unit[1:own], *unit[own:].reshape(count - 1, size, len(unit))]
    z = [np.vstack([unit[:1], node, unit[1 : width - size]]) for node in nodes]
    data = [rows @ z[k] for k, rows in enumerate(np.split(blocks.rows, blocks.edges[1:-1]))]
    gaps = [blocks.ends[k] @ z[k] - nodes[k + 1] for k in range(count - 1)]
    return np.vstack(data), np.vstack([unit[:0], *gaps])


def generalized_inverse_step(data, gaps):
    """-J+ F, with the paper's formula for J+."""
    first, second = data[:, 1:], gaps[:, 1:]
    system = np.block([[first.T @ first, second.T], [second, np.zeros((len(gaps), len(gaps)))]])
    return -np.linalg.solve(system, np.r_[first.T @ data[:, 0], gaps[:, 0]])[: first.shape[1]]


def eliminate(solver, blocks, weight=EXACT, damping=0.0):
    ones = np.ones(blocks.ends.shape[1])
    if solver == "condensed":
        return condense(blocks)
    if solver == "block_qr":
        return BlockQR(blocks, weight * ones, damping * ones)
    return SparseElimination(blocks, weight * ones, damping * ones, ones)


def step_of(elimination):
    u = np.linalg.lstsq(elimination.matrix[:, 1:], -elimination.matrix[:, 0])[0]
    return np.r_[u, elimination.nodes(np.r_[1.0, u][:, None])[1:].ravel()]


@pytest.mark.parametrize("shape", SHAPES)
def test_the_sparse_jacobian_is_the_papers(shape):
    blocks = random_blocks(*shape)
    for ours, expected in zip(assemble(blocks), dense_system(blocks), strict=True):
        assert sp.issparse(ours)
        np.testing.assert_allclose(ours.toarray(), expected, atol=1e-14)


@pytest.mark.parametrize("solver", DIRECT_SOLVERS)
@pytest.mark.parametrize("shape", SHAPES)
def test_the_step_is_that_of_the_generalized_inverse(shape, solver):
    blocks = random_blocks(*shape)
    expected = generalized_inverse_step(*dense_system(blocks))
    assert_close(step_of(eliminate(solver, blocks)), expected, 1e-8)


@pytest.mark.parametrize("shape", SHAPES)
def test_what_a_step_changes(shape):
    blocks, rng = random_blocks(*shape), np.random.default_rng(0)
    (data, gaps), (count, size, _) = dense_system(blocks), blocks.ends.shape
    u, nodes = rng.standard_normal(blocks.origin.shape[1]), rng.standard_normal((count, size))
    nodes[0] = blocks.origin @ u
    step, weights = np.r_[u, nodes[1:].ravel()], rng.uniform(0.5, 2, size)
    gaps *= np.tile(weights, count - 1)[:, None]
    of_gaps = gaps[:, 1:] @ step

    of_residuals, *products = changes(blocks, nodes, u, weights)
    np.testing.assert_allclose(of_residuals, data[:, 1:] @ step, atol=1e-11)
    np.testing.assert_allclose(products, [gaps[:, 0] @ of_gaps, of_gaps @ of_gaps])
    assert changes(blocks, nodes, u)[1:] == (0.0, 0.0)


def test_the_largest_transfers_are_those_of_the_scaled_states():
    ends, sizes = random_blocks(5, 3, 0, [1] * 4).ends, np.geomspace(1e-3, 1e3, 5)
    scaled = np.diag(1 / sizes) @ ends[:, :, 1:6] @ np.diag(sizes)
    np.testing.assert_allclose(largest_transfers(ends, sizes), np.abs(scaled).max(axis=(1, 2)))


@pytest.mark.parametrize("solver", ["block_qr", "sparse"])
def test_growth_that_defeats_condensing(solver):
    blocks = random_blocks(3, 2, 3, [4] * 150, growth=3.0)
    assert np.abs(condense(blocks).maps).max() > 1e20
    expected = generalized_inverse_step(*dense_system(blocks))
    assert_close(step_of(eliminate(solver, blocks)), expected, 1e-7)


@pytest.mark.parametrize("solver", ["block_qr", "sparse"])
@pytest.mark.parametrize("shape", SHAPES[1:])
def test_weighted_gaps_and_damped_nodes(shape, solver):
    blocks = random_blocks(*shape)
    data, gaps = dense_system(blocks)
    own = 1 + blocks.origin.shape[1]
    whole = np.vstack([data, 3.0 * gaps, 0.5 * np.eye(data.shape[1])[own:]])
    elimination = eliminate(solver, blocks, weight=3.0, damping=0.5)
    assert_close(step_of(elimination), np.linalg.lstsq(whole[:, 1:], -whole[:, 0])[0], 1e-10)
    loads = np.random.default_rng(0).standard_normal((*blocks.ends.shape[:2], 2))
    response = np.linalg.solve(whole[:, own:].T @ whole[:, own:], loads[1:].reshape(-1, 2))
    assert_close(elimination.respond(loads)[1:].reshape(-1, 2), response, 1e-10)


def test_the_solvers_take_the_same_steps_in_a_fit():
    data = ms.Experiment(*lotka_data())
    options = {"intervals": 6, "damping": "natural", "rtol": 1e-9}
    results = [ms.fit(LOTKA, data, LOTKA_START, solver=each, **options) for each in DIRECT_SOLVERS]
    assert [result.solver for result in results] == DIRECT_SOLVERS
    for other in results[1:]:
        assert_close(other.history[1]["p"], results[0].history[1]["p"], 1e-6)
        assert_close(other.cov, results[0].cov, 1e-4)
