"""One contract for every exponential backend, and the public functions built on it."""

import math

import numpy as np
import pytest
import scipy.io
import scipy.linalg
import scipy.sparse as sp
from core_models import (
    BACKENDS,
    DECAY,
    PlainBackend,
    assert_close,
    backend_name,
    dense_phi,
    laplacian,
)
from hypothesis import given, settings
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays
from scipy.sparse.linalg import LinearOperator

import msll_large as ms
from msll_large.expm import available_backends, expm, expmv, get_backend, phimv, register_backend

backends = pytest.mark.parametrize("backend", BACKENDS, ids=backend_name)


def operator(matrix):
    return LinearOperator(matrix.shape, matvec=lambda v: matrix @ v, dtype=float)


def random_problem(size, columns):
    rng = np.random.default_rng(size)
    matrix = rng.standard_normal((size, size)) * (rng.random((size, size)) < 0.3) - np.eye(size)
    return matrix, rng.standard_normal((size, columns))


@backends
@pytest.mark.parametrize("form", [sp.csr_array, operator])
@pytest.mark.parametrize(("size", "columns"), [(1, 1), (2, 9), (7, 2), (30, 3), (90, 17)])
def test_one_preparation_serves_every_order(backend, form, size, columns):
    matrix, block = random_problem(size, columns)
    phi = get_backend(backend).prepare(form(matrix), 0.7)
    for order in (1, 0, 4, 2, 3, 1):
        assert_close(phi(block.copy(), order), dense_phi(0.7 * matrix, block, order), 1e-10)


@backends
@settings(max_examples=60)
@given(data=st.data(), size=st.integers(1, 6), t=st.floats(-2, 2), order=st.integers(0, 4))
def test_any_small_matrix(backend, data, size, t, order):
    entries = st.floats(-3, 3, allow_subnormal=False)
    matrix = data.draw(arrays(float, (size, size), elements=entries))
    block = data.draw(arrays(float, (size, data.draw(st.integers(1, 4))), elements=entries))
    found = phimv(matrix, block, t, order=order, backend=backend)
    allowed = 1e-9 * np.abs(scipy.linalg.expm(t * matrix)).max(initial=1) * np.abs(block).max()
    np.testing.assert_allclose(found, dense_phi(t * matrix, block, order), 0, allowed + 1e-300)


@backends
@pytest.mark.parametrize(
    ("matrix", "v", "expected"),
    [
        (np.diag([-1, -2, -3]), [1, 0, 0], [1 / math.e, 0, 0]),
        ([[-1, 10], [0, -1]], [0, 1], [10 / math.e, 1 / math.e]),
        ([[-1, 0], [2000, -2000]], [1, 0], [1 / math.e, 2000 / 1999 / math.e]),
        ([[1, 1e8], [0, -1]], [0, 1], [1e8 * math.sinh(1), 1 / math.e]),
        ([[0, 1, 0], [0, 0, 1], [0, 0, 0]], [0, 0, 1], [0.5, 1, 1]),
        (np.zeros((2, 2)), [3, 4], [3, 4]),
        (np.eye(2), [3, 4], [3 * math.e, 4 * math.e]),
        ([[-50.0]], [1], [math.exp(-50)]),
    ],
    ids=["breakdown", "non-normal", "badly scaled", "overscaling", "nilpotent", "0", "I", "decay"],
)
def test_closed_forms(backend, matrix, v, expected):
    assert_close(expmv(matrix, v, backend=backend), expected, 1e-9)


@backends
def test_columns_keep_their_own_scale_and_zero_stays_zero(backend):
    matrix, block = random_problem(20, 4)
    scales = np.array([1e-200, 1.0, 0.0, 1e12 if backend_name(backend) == "plain" else 1e200])
    found = expmv(matrix, block * scales, backend=backend)
    assert not found[:, 2].any()
    assert not expmv(matrix, np.zeros(20), backend=backend).any()
    kept = [0, 1, 3]
    assert_close(found[:, kept] / scales[kept], scipy.linalg.expm(matrix) @ block[:, kept], 1e-9)


@backends
@pytest.mark.parametrize("order", range(5))
@pytest.mark.parametrize("t", [0.0, 1e-300, 1e-12])
def test_tiny_times(backend, order, t):
    matrix, block = random_problem(5, 2)
    assert_close(
        phimv(matrix, block, t, order=order, backend=backend), block / math.factorial(order), 1e-10
    )


@backends
@pytest.mark.parametrize("order", [0, 1, 3])
def test_a_large_norm(backend, order):
    matrix = 201**2 * sp.diags_array([1.0, -2.0, 1.0], offsets=[-1, 0, 1], shape=(200, 200))
    v = np.ones((200, 1))
    found = phimv(matrix, v, 0.1, order=order, backend=backend)
    assert_close(found, dense_phi(0.1 * matrix.toarray(), v, order), 1e-8)


@backends
@pytest.mark.parametrize("t", [-3.0, 1000.0, -1000.0])
def test_a_rotation(backend, t):
    found = expmv([[0, 1], [-1, 0]], [1, 0], t, backend=backend)
    assert_close(found, [math.cos(t), -math.sin(t)], 1e-8)


@pytest.mark.parametrize("backend", ["krylov", "rational"])
@pytest.mark.parametrize("tol", [1e-4, 1e-10])
@pytest.mark.parametrize("kind", ["skew", "advection", "decaying", "growing"])
def test_the_tolerance_is_met_or_refused(backend, kind, tol):
    shift = sp.eye_array(300, k=1)
    matrix = {
        "skew": 60 * (shift - shift.T),
        "advection": 150 * (shift - sp.eye_array(300)) + 5 * laplacian(300),
        "decaying": 300 * laplacian(300) - 30 * sp.eye_array(300),
        "growing": -20 * laplacian(300),
    }[kind]
    v = np.random.default_rng(0).standard_normal(300)
    expected = scipy.linalg.expm(matrix.toarray()) @ v
    try:
        found = expmv(matrix, v, tol=tol, backend=backend)
    except ArithmeticError:
        assert backend == "rational"
    else:
        assert np.linalg.norm(found - expected) < 10 * tol * np.linalg.norm(expected)


@pytest.mark.parametrize(
    ("name", "t"), [("orani678", 10), ("bcspwr10", -2), ("gr_30_30", 2), ("orsirr_1", 0.01)]
)
def test_harwell_boeing_matrices(data_dir, name, t):
    matrix = scipy.io.mmread(data_dir / f"matrices/{name}.mtx.gz")
    v = np.ones(matrix.shape[0])
    if name == "bcspwr10":
        v[1:-1] = 0
    expected = np.loadtxt(data_dir / f"matrices/{name}_expv.txt")
    assert np.linalg.norm(expmv(matrix, v, t) - expected) < 1e-9 * np.linalg.norm(expected)


@backends
@pytest.mark.parametrize("form", [sp.csc_matrix, sp.coo_array, sp.lil_array, np.asfortranarray])
def test_array_types_and_arguments_left_unchanged(backend, form):
    matrix = np.array([[-1, 2, 0], [0, -3, 1], [1, 0, -2]])
    v = np.arange(6, dtype=np.float32)[::2]
    v.flags.writeable = False
    given_matrix = form(matrix)
    assert_close(expmv(given_matrix, v, backend=backend), scipy.linalg.expm(matrix) @ v, 1e-10)
    np.testing.assert_array_equal(sp.csr_array(given_matrix).toarray(), matrix)


@backends
def test_unsorted_and_repeated_sparse_entries(backend):
    matrix = sp.csr_array(([1.0, -1.0, -2.0, -4.0, 0.5], [1, 0, 0, 1, 0], [0, 3, 5]), shape=(2, 2))
    assert_close(
        expmv(matrix, [1, 2], backend=backend),
        scipy.linalg.expm([[-3, 1], [0.5, -4]]) @ [1, 2],
        1e-10,
    )


def test_a_backend_that_overwrites_its_arguments_cannot_harm_the_caller():
    class Greedy(PlainBackend):
        def prepare(self, J, h):
            assert sp.issparse(J)
            phi = super().prepare(J, h)
            J.data[:] = np.nan
            return phi

    matrix = laplacian(4)
    expmv(matrix, np.ones(4), backend=Greedy())
    np.testing.assert_array_equal(matrix.toarray(), laplacian(4).toarray())
    expmv(matrix.toarray(), np.ones(4), backend=Greedy())
    found = ms.simulate(DECAY, [0, 1], [1], [2], backend=Greedy(), sensitivities="p")
    assert found.dx_dp[-1, 0, 0] == pytest.approx(-math.exp(-2), rel=1e-6)


@backends
def test_no_hidden_randomness(backend):
    matrix, block = random_problem(60, 3)
    results = []
    for seed in (1, 2):
        np.random.seed(seed)  # noqa: NPY002
        results.append(expmv(5 * matrix, block, backend=backend))
        assert np.random.random() == np.random.RandomState(seed).random()  # noqa: NPY002
    np.testing.assert_array_equal(*results)


@backends
def test_overflow_raises(backend):
    with pytest.raises(ArithmeticError):
        expmv(np.diag([1000.0, 1.0]), [1, 1], backend=backend)


def test_an_operator_that_raises_is_heard():
    def product(v):
        raise KeyError("inside the product")

    with pytest.raises(KeyError, match="inside the product"):
        expmv(LinearOperator((3, 3), product, dtype=float), np.ones(3))


def test_expm_of_a_badly_scaled_matrix():
    expected = np.array([[1, 0], [2000 / 1999, 0]]) / math.e
    assert_close(expm([[-1, 0], [2000, -2000]]), expected, 1e-12)
    assert_close(expm(sp.csr_array([[-1, 0], [2000, -2000]])), expected, 1e-12)


def test_a_registered_backend_is_used_by_name():
    register_backend("mine", PlainBackend())
    assert {"van_loan", "pade", "krylov", "rational", "mine"} <= set(available_backends())
    t = np.linspace(0, 2, 9)
    result = ms.fit(DECAY, ms.Experiment(t, np.exp(-t / 2)), [1.0], backend="mine")
    assert result.backend == "mine"
    assert result.p == pytest.approx([0.5], rel=1e-5)


def test_a_backend_that_refuses_long_steps_gets_shorter_ones():
    class Timid(PlainBackend):
        def prepare(self, J, h):
            if h > 0.1:
                raise ArithmeticError("too long")
            return super().prepare(J, h)

    found = ms.simulate(DECAY, [0, 2], [1], [1], backend=Timid())
    assert found.x[-1, 0] == pytest.approx(math.exp(-2), rel=1e-7)


def test_a_broken_backend_is_reported_with_its_own_error():
    class Broken:
        def prepare(self, J, h):
            raise KeyError("my mistake")

    with pytest.raises((KeyError, ms.ModelError), match="my mistake"):
        ms.simulate(DECAY, [0, 2], [1], [1], backend=Broken())


@settings(deadline=None, derandomize=True, max_examples=25)
@given(size=st.integers(195, 260), columns=st.integers(1, 4), t=st.sampled_from([-1.5, 2.0]))
def test_irregular_networks_of_any_size(size, columns, t):
    random = np.random.default_rng(size)
    degrees = np.minimum(random.pareto(1.0, size), size)  # hubs, and nodes without links
    dense = (
        random.standard_normal((size, size)) * (degrees / size > random.random((size, size)).T).T
    )
    dense /= np.sqrt(1 + degrees[:, None])
    block = random.standard_normal((size, columns))
    expected = scipy.linalg.expm(t * dense) @ block
    errors = np.linalg.norm(expmv(sp.csr_array(dense), block, t) - expected, axis=0)
    assert (errors < 1e-9 * np.linalg.norm(expected, axis=0)).all()
