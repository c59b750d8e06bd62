"""Exact continuity over many Lyapunov times by patches, against block QR on the same data."""

import dataclasses
import functools

import numpy as np
import pytest

from benchmarks import ours, workloads


@functools.cache
def both(every, x0_known):
    w = workloads.lorenz96(120, end=5)
    w = dataclasses.replace(w, observed=w.observed[::every], z=w.z[:, ::every], x0_known=x0_known)
    return w, ours.fit(w, solver="matrix_free"), ours.fit(w, solver="block_qr")


@pytest.mark.parametrize(("every", "x0_known"), [(1, False), (1, True), (2, False)])
def test_estimates_and_errors_are_those_of_block_qr(every, x0_known):
    w, found, direct = both(every, x0_known)
    assert ours.finds_truth(found, w) and ours.finds_truth(direct, w)
    assert found.max_gap < 1e-3
    assert np.all(np.abs(found.p - direct.p) < 0.2 * direct.stderr)
    np.testing.assert_allclose(found.stderr, direct.stderr, rtol=0.05)


@pytest.mark.parametrize("every", [1, 2])
def test_errors_of_the_initial_state_are_those_of_block_qr(every):
    _, found, direct = both(every, False)
    np.testing.assert_allclose(found.x0_stderr, direct.x0_stderr, rtol=0.01)


@pytest.mark.parametrize("states", [False, True])
@pytest.mark.parametrize("every", [1, 2])
def test_bands_are_those_of_block_qr(every, states):
    _, found, direct = both(every, False)
    times = [0.0, 0.33, 2.5, 4.9]
    widths = [np.diff(each.band(times, states=states), axis=0) for each in (found, direct)]
    np.testing.assert_allclose(*widths, rtol=0.05)


def test_the_solvers_iterations_do_not_grow_with_the_size():
    small, large = (
        ours.fit(workloads.lorenz96(size, end=5), solver="matrix_free") for size in (150, 600)
    )
    assert small.success and large.success and large.max_gap < 1e-3
    assert large.stats["linear_iterations"] < 2 * small.stats["linear_iterations"]
