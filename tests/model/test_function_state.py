"""A traced function owns what it read, whatever happens around it."""

from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import scipy.sparse as sp

from msll_large.model import _function
from msll_large.model._function import Function

X, P = np.array([1.0, 2.0, 3.0]), np.array([0.5])


def traced(rhs):
    return Function(rhs, "rhs", (0.0, X, P), np.ones(1, bool))


def test_later_changes_to_a_closure_do_not_reach_the_trace():
    weights, matrix = np.array([1.0, 2.0, 3.0]), sp.eye_array(3, format="csr")
    function = traced(lambda t, x, p: p[0] * weights * (matrix @ x))
    weights[:], matrix.data[:] = 0.0, 7.0
    np.testing.assert_allclose(function.values(0.0, X, P), [0.5, 2.0, 4.5])


def test_threads_may_trace_at_once():
    def slope(k):
        return traced(lambda t, x, p: k % 70 * x * x).linearize(0.0, X, P)[1].toarray()[2, 2]

    with ThreadPoolExecutor(4) as pool:
        assert list(pool.map(slope, range(200))) == [6.0 * (k % 70) for k in range(200)]


def test_a_lack_of_memory_is_not_taken_for_an_untraceable_function(monkeypatch):
    def exhausted(*args):
        raise MemoryError

    monkeypatch.setattr(_function, "compile_trace", exhausted)
    with pytest.raises(MemoryError):
        traced(lambda t, x, p: -x)
