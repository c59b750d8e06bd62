"""Large vectorised models in many styles, with and without `jac` and `sparsity`."""

import numba
import numpy as np
import pytest
import scipy.sparse as sp
from core_models import (
    assert_agrees,
    assert_matches_scipy,
    laplacian,
    noisy,
    opaque,
    path,
    scipy_fit,
)
from scipy import ndimage
from scipy.sparse.linalg import aslinearoperator

import msll_large as ms

TRACED, CALLED, EITHER = {"compiled"}, {"differences"}, None


SIZE, P = 256, np.array([0.8, 1.3])
LINE, GRID = laplacian(SIZE), np.linspace(0, 1, SIZE)
FIELD = 0.6 + 0.4 * np.cos(2 * np.pi * GRID) + 0.1 * np.sin(14 * np.pi * GRID)
NETWORK = sp.random_array((SIZE, SIZE), density=0.02, format="csr", rng=np.random.default_rng(0))
DENSE = np.random.default_rng(0).standard_normal((SIZE, SIZE)) / 16
WAVES = np.fft.rfftfreq(SIZE) ** 2


def by_slices(t, x, p):
    dx = np.zeros_like(x)
    dx[1:-1] = p[0] * (x[2:] - 2 * x[1:-1] + x[:-2])
    dx += p[1] * x * (1 - x)
    return dx


def by_loop(t, x, p):
    dx = np.empty(len(x))
    for i in range(len(x)):
        dx[i] = p[0] * (x[i - 1] - x[i]) - p[1] * x[i] ** 2
    return dx


def by_mask(t, x, p):
    dx = -p[0] * x
    high = x > 0.6
    dx[high] -= p[1] * (x[high] - 0.6) ** 2
    return dx


def on_a_plane(t, x, p):
    u = x.reshape(16, 16)
    padded = np.pad(u, 1, mode="edge")
    around = padded[2:, 1:-1] + padded[:-2, 1:-1] + padded[1:-1, 2:] + padded[1:-1, :-2]
    return (p[0] * (around - 4 * u) - p[1] * u * u.T).ravel()


def by_scatter(t, x, p):
    source, target = NETWORK.nonzero()
    dx = -p[0] * x
    np.add.at(dx, target, p[1] * np.sin(x[source] - x[target]))
    return dx


def by_bincount(t, x, p):
    source, target = NETWORK.nonzero()
    return np.bincount(target, p[1] * np.sin(x[source] - x[target]), SIZE) - p[0] * x


def reacting(t, x, p):
    return p[0] * (LINE @ x) - p[1] * x**3


LARGE = {
    "slices": (by_slices, TRACED),
    "loop": (by_loop, TRACED),
    "mask": (by_mask, EITHER),
    "roll": (
        lambda t, x, p: p[0] * (np.roll(x, -1) - np.roll(x, 2)) * np.roll(x, 1) - p[1] * x,
        TRACED,
    ),
    "diff": (
        lambda t, x, p: np.diff(np.r_[0, (p[0] + x[1:] ** 2) * np.diff(x), 0]) - p[1] * x,
        TRACED,
    ),
    "pad and reshape": (on_a_plane, TRACED),
    "gradient": (lambda t, x, p: -p[0] * x * np.gradient(x) - p[1] * x, EITHER),
    "convolve": (lambda t, x, p: p[0] * np.convolve(x, [1, -2, 1], "same") - p[1] * x**2, EITHER),
    "cumsum": (lambda t, x, p: -p[0] * x * np.cumsum(x) / SIZE + p[1], EITHER),
    "sparse": (reacting, TRACED),
    "sparse matrix": (
        lambda t, x, p: p[0] * (sp.csc_matrix(LINE) * x) - p[1] * NETWORK.T.dot(x * x),
        TRACED,
    ),
    "sparse from the right": (lambda t, x, p: p[0] * (np.tanh(x) @ NETWORK) - p[1] * x, EITHER),
    "weighted sparse": (lambda t, x, p: p[0] * LINE @ x + (p[1] * NETWORK - LINE) @ x / 5, EITHER),
    "sparse of the state": (lambda t, x, p: LINE @ sp.diags_array(p[0] * x) @ x - p[1] * x, EITHER),
    "dense": (lambda t, x, p: p[0] * DENSE @ np.tanh(x) - p[1] * x, EITHER),
    "all pairs": (lambda t, x, p: p[0] * GRID + p[1] * np.sin(x - x[:, None]).mean(axis=1), EITHER),
    "scatter": (by_scatter, EITHER),
    "bincount": (by_bincount, EITHER),
    "fft": (
        lambda t, x, p: np.fft.irfft(-20 * p[0] * WAVES * np.fft.rfft(x)) - p[1] * x**3,
        EITHER,
    ),
    "ndimage": (
        lambda t, x, p: p[0] * ndimage.laplace(x.reshape(16, 16)).ravel() - p[1] * x**2,
        TRACED,
    ),
    "upwind": (
        lambda t, x, p: (
            -p[0] * np.where(x > 0.5, x - np.roll(x, 1), x - np.roll(x, -1)) * (x - 0.5) - p[1] * x
        ),
        TRACED,
    ),
    "opaque": (opaque(reacting), CALLED),
    "numba": (numba.njit(by_loop), EITHER),
}


@pytest.mark.parametrize("style", LARGE)
def test_large_models(style):
    rhs, paths = LARGE[style]
    assert_matches_scipy(ms.Model(rhs, SIZE, 2), FIELD, paths, by="p", tol=5e-5)


@pytest.mark.parametrize("hide", [False, True])
def test_mean_field_coupling_of_2000_states(hide):
    speeds = np.linspace(-1, 1, 2000)

    def rhs(t, x, p):
        sine, cosine = np.sin(x), np.cos(x)
        return p[0] * speeds + p[1] * (sine.mean() * cosine - cosine.mean() * sine)

    model = ms.Model(opaque(rhs) if hide else rhs, 2000, 2)
    assert_matches_scipy(model, np.cos(np.arange(2000)), EITHER, by="p")


@pytest.mark.parametrize("hide", [False, True])
@pytest.mark.parametrize(
    "rhs",
    [
        lambda t, x, p: p[0] * (1 + GRID) - p[1] * x * np.roll(x, 7),
        lambda t, x, p: p[0] * (1 + GRID) - 90 * p[1] * np.maximum(np.roll(x, 7) - 0.6, 0) ** 6,
        lambda t, x, p: p[0] * (1 + GRID) - 9 * p[1] * max(t - 0.5, 0) ** 2 * np.roll(x, 7),
    ],
    ids=["product", "threshold", "later"],
)
def test_entries_that_are_zero_at_the_start(rhs, hide):
    model = ms.Model(opaque(rhs) if hide else rhs, SIZE, 2)
    assert_matches_scipy(model, np.zeros(SIZE), EITHER, by="p")


@pytest.mark.parametrize("hide", [False, True])
def test_parameters_that_are_zero(hide):
    model = ms.Model(opaque(reacting) if hide else reacting, SIZE, 2)
    assert_matches_scipy(model, FIELD, EITHER, p=np.zeros(2), by="p")


def jacobian(t, x, p):
    return p[0] * LINE - sp.diags_array(3 * p[1] * x**2)


AIDS = {
    "dense": {"jac": lambda t, x, p: jacobian(t, x, p).toarray()},
    "sparse": {"jac": jacobian},
    "coo matrix": {"jac": lambda t, x, p: sp.coo_matrix(jacobian(t, x, p))},
    "operator": {"jac": lambda t, x, p: aslinearoperator(jacobian(t, x, p))},
    "sparsity": {"sparsity": LINE != 0},
    "dense sparsity": {"sparsity": LINE.toarray()},
    "incomplete sparsity": {"sparsity": sp.eye_array(SIZE)},
}


@pytest.mark.parametrize("aid", AIDS)
def test_aids_for_an_untraceable_model(aid):
    model = ms.Model(opaque(reacting), SIZE, 2, **AIDS[aid])
    assert_matches_scipy(model, FIELD, {"jac"} if "jac" in AIDS[aid] else CALLED, by="p")


def test_a_sparse_jac_whose_pattern_grows():
    def rhs(t, x, p):
        return p[0] * (1 + GRID) - p[1] * x * np.roll(x, 1)

    def jac(t, x, p):
        shift = np.roll(np.eye(SIZE), 1, axis=0)
        return sp.csr_array(-p[1] * (np.diag(np.roll(x, 1)) + x[:, None] * shift))

    assert_matches_scipy(ms.Model(opaque(rhs), SIZE, 2, jac=jac), 0 * GRID, {"jac"}, by="p")


@pytest.mark.parametrize("aid", [None, "sparse", "operator"])
@pytest.mark.parametrize("intervals", [1, 3])
def test_an_untraceable_large_model_is_fitted(aid, intervals):
    t, sensors = np.linspace(0.2, 2, 8), np.arange(0, SIZE, 16)
    rough = FIELD + 0.3 * np.cos(np.arange(SIZE))
    z = noisy(path(reacting, t, rough, P)[:, sensors], 0.01)
    model = ms.Model(opaque(reacting), SIZE, 2, observe=sensors, **AIDS.get(aid, {}))
    result = ms.fit(model, ms.Experiment(t, z, t0=0, x0=rough), [0.3, 2], intervals=intervals)
    reference = scipy_fit(lambda p: path(reacting, t, rough, p)[:, sensors] - z, P)
    assert_agrees(result, reference, within=0.1)
