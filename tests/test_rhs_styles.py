"""Whatever `solve_ivp` accepts must give the right states and sensitivities."""

import functools
import math

import numba
import numpy as np
import pytest
import scipy.sparse as sp
import scipy.special
from core_models import assert_agrees, assert_close, laplacian, noisy, path, scipy_fit
from scipy import ndimage
from scipy.interpolate import CubicSpline
from scipy.sparse.linalg import aslinearoperator

import msll_large as ms

T, P = np.array([0.4, 1.0]), np.array([0.8, 1.3])
TRACED, CALLED, EITHER = {"compiled"}, {"differences"}, None


def assert_matches_scipy(model, x0, paths, p=P, by="all", tol=2e-5, **options):
    """Sensitivities are checked along one generic direction in p, and one in x0."""
    x0, rng = np.array(x0, float), np.random.default_rng(0)
    found = ms.simulate(model, T, x0, p, t0=0, sensitivities=by, **options)
    assert_close(found.x, path(model.rhs, T, x0, p), tol)
    for slopes, dx, dp in (
        (found.dx_dp, 0, rng.uniform(0.5, 1, len(p))),
        (found.dx_dx0, rng.uniform(-1, 1, len(x0)), 0),
    ):
        if slopes is not None:
            up, down = (path(model.rhs, T, x0 + h * dx, p + h * dp, tol=1e-12) for h in (1e-4, -1e-4))
            assert_close(slopes @ (dx + dp), (up - down) / 2e-4, 10 * tol)
    if paths:
        assert found.stats["derivatives"] in paths, found.stats["derivatives_reason"]
    return found


def branching(t, x, p):
    if x[0] > 0.7:
        return [-p[0] * x[0], p[1] * x[0] - x[1]]
    return [-p[0] * (0.7 + 3 * (x[0] - 0.7)), p[1] * x[0] - x[1]]


def filling(allocate):
    def rhs(t, x, p):
        dx = allocate(x)
        dx[0] = -p[0] * x[0] * x[1]
        dx[1] = p[1] * x[0]
        dx[1] -= x[1] ** 2
        return dx

    return rhs


def plain(t, x, p, weight=1.0):
    return np.array([-p[0] * x[0] * x[1], weight * p[1] * x[0] - x[1] ** 2])


class Reactor:
    weight = 2.0

    def __call__(self, t, x, p):
        return plain(t, x, p, self.weight)

    def rates(self, t, x, p):
        return [math.exp(-x[0]) * p[0], -self.weight * p[1] * x[1]]


def guarded_by_try(t, x, p):
    try:
        rate = float(x[0]) * p[0]
    except Exception:
        rate = 0.0
    return [-rate, p[1] * x[0]]


def iterating(t, x, p):
    root = 1.0
    while abs(root * root - x[0]) > 1e-14:
        root = (root + x[0] / root) / 2
    return [-p[0] * root * x[0], p[1] * root]


def from_dict(t, x, p):
    k = dict(zip("ab", p, strict=True))
    u, v = x.tolist()
    return [-k["a"] * u * v, k["b"] * u]


SPLINE, MIXING = CubicSpline([0, 0.3, 0.8, 2], [1, 2, 0, 1]), np.array([[-1.0, 2.0], [0.5, -3.0]])
SMALL = {
    "list": (lambda t, x, p: [x[1], -p[0] * x[0] - p[1] * x[1] ** 3], TRACED),
    "tuple": (lambda t, x, p: (x[1] * p[1], -p[0] * np.sin(x[0])), TRACED),
    "constants": (lambda t, x, p: [1, p[0] * p[1] * x[0]], TRACED),
    "if": (branching, TRACED),
    "conditional": (lambda t, x, p: [-p[0] * x[0], p[1] * (x[0] - 0.7 if x[0] > 0.7 and t >= 0 else 0)], TRACED),
    "math": (lambda t, x, p: [-p[0] * math.sin(x[0]), math.exp(-p[1] * x[1]) + math.sqrt(x[0] + t)], TRACED),
    "more math": (lambda t, x, p: [math.atan2(x[1], p[0]), math.log(x[0], 3) + math.pow(x[1], p[1]) - math.hypot(*x) / 3], EITHER),
    "zeros": (filling(lambda x: np.zeros(2)), TRACED),
    "zeros of floats": (filling(lambda x: np.zeros(len(x), dtype=float)), EITHER),
    "empty_like": (filling(np.empty_like), TRACED),
    "copy": (filling(lambda x: x.copy()), TRACED),
    "interp of t": (lambda t, x, p: -p * x + np.interp(t, [0, 0.3, 0.7], [0, 2, 1]), EITHER),
    "interp of x": (lambda t, x, p: -p * np.interp(x, [0, 0.6, 2], [0, 1, 1.5]), EITHER),
    "abs": (lambda t, x, p: [-p[0] * abs(x[1]), -p[1] - np.abs(x[1]) * x[1]], TRACED),
    "max": (lambda t, x, p: [-p[0] * max(x[0], 0.7), p[1] * min(x[0], x[1], 0.8)], TRACED),
    "maximum": (lambda t, x, p: -p * np.maximum(x, 0.4) + np.clip(x[::-1], 0.45, 0.9), TRACED),
    "where": (lambda t, x, p: np.where(x > 0.7, -p * x, -p * 0.7), TRACED),
    "guarded where": (lambda t, x, p: np.where(x > 0.7, -p * np.abs(x - 0.7) ** 2.5, 0) - x, TRACED),
    "sign": (lambda t, x, p: -p * np.sign(x) * x**2, TRACED),
    "powers": (lambda t, x, p: [-(x[0] ** p[0]), 2 ** x[0] - x[1] ** -2 / 9 + p[1] ** x[1]], TRACED),
    "ufuncs": (lambda t, x, p: np.tanh(p * x) - np.log1p(x) * np.arctan(x) + np.expm1(-x) / np.cosh(x) + np.log10(x + 1), TRACED),
    "more ufuncs": (lambda t, x, p: np.cbrt(x) - np.arcsinh(p * x) + np.logaddexp(x, p) - np.exp2(x) + np.tan(x / 3) - np.arcsin(x / 4), EITHER),
    "special": (lambda t, x, p: scipy.special.expit(p * x) - scipy.special.erf(x), EITHER),
    "bessel": (lambda t, x, p: -scipy.special.j1(p * x), CALLED),
    "matrix": (lambda t, x, p: p[0] * MIXING @ x + p[1] * MIXING.dot(x * x) / 9, TRACED),
    "matrix of p": (lambda t, x, p: np.array([[-p[0], 1], [p[1], -2]]) @ x, TRACED),
    "einsum": (lambda t, x, p: np.einsum("ij,j,i->i", MIXING, x, p), EITHER),
    "solve": (lambda t, x, p: np.linalg.solve([[2 + x[0], 1], [p[1], 3]], -p[0] * x), EITHER),
    "norm": (lambda t, x, p: -p * x / np.linalg.norm(x) / 3, EITHER),
    "reductions": (lambda t, x, p: [-p[0] * x.prod() + x.min(), p[1] * sum(x) - np.max(x) * x.std()], EITHER),
    "polyval": (lambda t, x, p: -np.polyval([p[0], p[1], 0], x), EITHER),
    "complex inside": (lambda t, x, p: [(w := (1j * p[0] - p[1]) * (x[0] + 1j * x[1])).real, w.imag], EITHER),
    "spline": (lambda t, x, p: -p * x + SPLINE(t) + SPLINE(x[0]) / 9, CALLED),
    "float": (lambda t, x, p: [-p[0] * float(x[0]) ** 2, float(p[1]) * x[0]], EITHER),
    "float in a try": (guarded_by_try, EITHER),
    "asarray": (lambda t, x, p: -np.asarray(p, dtype=float) * np.asarray(x, float) ** 2, EITHER),
    "modulo": (lambda t, x, p: -p * x + (x + 10) % 5 / 3 + t // 5, EITHER),
    "table by int(t)": (lambda t, x, p: -p * x * [1.0, 2.0][int(t / 3)], EITHER),
    "while": (iterating, EITHER),
    "dict": (from_dict, TRACED),
    "object": (Reactor(), TRACED),
    "method": (Reactor().rates, EITHER),
    "partial": (functools.partial(plain, weight=3.0), TRACED),
    "numba": (numba.njit(lambda t, x, p: -p * x * x[::-1]), EITHER),
    "vectorize": (lambda t, x, p: np.vectorize(lambda v, k: -k * math.sin(v))(x, p), EITHER),
    "nan_to_num": (lambda t, x, p: np.nan_to_num(-p * x**2), EITHER),
    "isfinite": (lambda t, x, p: -p * x if np.isfinite(x).all() else 0 * x, EITHER),
}  # fmt: skip


@pytest.mark.parametrize("style", SMALL)
def test_small_models(style):
    rhs, paths = SMALL[style]
    assert_matches_scipy(ms.Model(rhs, 2, 2), [1.0, 0.5], paths)


@pytest.mark.parametrize(
    "rhs", [lambda t, x, p: -p[0] * x[0] ** 2 + p[1], lambda t, x, p: p[0] * math.cos(p[1] * t)]
)
def test_a_scalar_rhs(rhs):
    assert_matches_scipy(ms.Model(rhs, 1, 2), [1.0], TRACED)


def opaque(rhs):
    """The same function, behind a conversion that no trace survives."""

    def hidden(t, x, p):
        return rhs(float(t), np.frombuffer(x.tobytes()), np.frombuffer(p.tobytes()))

    return hidden


@pytest.mark.parametrize("hide", [False, True])
@pytest.mark.parametrize(
    "rhs",
    [
        lambda t, x, p: [p[0] - x[0], x[0] ** p[1] / (1 + x[0] ** p[1]) - x[1]],
        lambda t, x, p: [p[0] - np.sqrt(np.abs(x[0])), p[1] * x[0]],
        lambda t, x, p: [p[0], p[1] - np.sqrt(x[0] ** 2 + x[1] ** 2) * x[1]],
    ],
    ids=["hill", "tank", "drag"],
)
def test_a_start_at_zero_where_a_derivative_is_singular(rhs, hide):
    assert_matches_scipy(ms.Model(opaque(rhs) if hide else rhs, 2, 2), [0, 0], EITHER, by="p")


SIZE = 256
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
    "roll": (lambda t, x, p: p[0] * (np.roll(x, -1) - np.roll(x, 2)) * np.roll(x, 1) - p[1] * x, TRACED),
    "diff": (lambda t, x, p: np.diff(np.r_[0, (p[0] + x[1:] ** 2) * np.diff(x), 0]) - p[1] * x, TRACED),
    "pad and reshape": (on_a_plane, TRACED),
    "gradient": (lambda t, x, p: -p[0] * x * np.gradient(x) - p[1] * x, EITHER),
    "convolve": (lambda t, x, p: p[0] * np.convolve(x, [1, -2, 1], "same") - p[1] * x**2, EITHER),
    "cumsum": (lambda t, x, p: -p[0] * x * np.cumsum(x) / SIZE + p[1], EITHER),
    "sparse": (reacting, TRACED),
    "sparse matrix": (lambda t, x, p: p[0] * (sp.csc_matrix(LINE) * x) - p[1] * NETWORK.T.dot(x * x), TRACED),
    "sparse from the right": (lambda t, x, p: p[0] * (np.tanh(x) @ NETWORK) - p[1] * x, EITHER),
    "weighted sparse": (lambda t, x, p: p[0] * LINE @ x + (p[1] * NETWORK - LINE) @ x / 5, EITHER),
    "sparse of the state": (lambda t, x, p: LINE @ sp.diags_array(p[0] * x) @ x - p[1] * x, EITHER),
    "dense": (lambda t, x, p: p[0] * DENSE @ np.tanh(x) - p[1] * x, EITHER),
    "all pairs": (lambda t, x, p: p[0] * GRID + p[1] * np.sin(x - x[:, None]).mean(axis=1), EITHER),
    "scatter": (by_scatter, EITHER),
    "bincount": (by_bincount, EITHER),
    "fft": (lambda t, x, p: np.fft.irfft(-20 * p[0] * WAVES * np.fft.rfft(x)) - p[1] * x**3, EITHER),
    "ndimage": (lambda t, x, p: p[0] * ndimage.laplace(x.reshape(16, 16)).ravel() - p[1] * x**2, CALLED),
    "upwind": (lambda t, x, p: -p[0] * np.where(x > 0.5, x - np.roll(x, 1), x - np.roll(x, -1)) * (x - 0.5) - p[1] * x, TRACED),
    "opaque": (opaque(reacting), CALLED),
    "numba": (numba.njit(by_loop), EITHER),
}  # fmt: skip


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
        lambda t, x, p: p[0] * (1 + GRID) - 9 * p[1] * np.maximum(np.roll(x, 7) - 0.6, 0) ** 2,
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


@pytest.mark.parametrize("x0", [[1.0, 0.5], [1.0, 0.0]], ids=["at the start", "only later"])
def test_a_wrong_jac_is_noticed(x0):
    def jac(t, x, p):
        return [[-p[0] * x[1], -p[0] * x[0]], [p[1], +2 * x[1]]]

    with pytest.warns(UserWarning, match="jac"):
        assert_matches_scipy(ms.Model(opaque(plain), 2, 2, jac=jac), x0, EITHER)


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
