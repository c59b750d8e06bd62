"""Models, and SciPy's answers for them, shared by the tests of the numerical core."""

from typing import NamedTuple

import numpy as np
import scipy.linalg
import scipy.sparse as sp
from scipy.integrate import solve_ivp
from scipy.optimize import least_squares

import msll_large as ms

DIRECT_SOLVERS = ["condensed", "block_qr", "sparse"]
SCHEMES = ["ll2", "lldp45", "exprb43"]

DECAY = ms.Model(lambda t, x, p: -p[0] * x, ["y"], ["k"])


def lotka_volterra(t, x, p):
    alpha, beta, gamma, delta = p
    return [alpha * x[0] - beta * x[0] * x[1], delta * x[0] * x[1] - gamma * x[1]]


LOTKA = ms.Model(lotka_volterra, ["hare", "lynx"], ["alpha", "beta", "gamma", "delta"])
LOTKA_P, LOTKA_X0 = np.array([1.0, 0.5, 0.8, 0.3]), np.array([4.0, 1.0])
LOTKA_START = [1.2, 0.6, 0.7, 0.25]

OSCILLATOR = ms.Model(lambda t, x, p: [x[1], -p[0] * x[0] - p[1] * x[1]], ["q", "v"], ["k", "c"])


def oscillator_path(t, x0, p):
    """The closed form of OSCILLATOR, from time 0."""
    rates, vectors = np.linalg.eig([[0.0, 1.0], [-p[0], -p[1]]])
    return ((np.exp(np.outer(t, rates)) * np.linalg.solve(vectors, x0)) @ vectors.T).real


def path(rhs, t, x0, p, t0=0.0, method="DOP853", tol=1e-11):
    """SciPy's states at the increasing times t, with shape (len(t), d)."""
    p = np.asarray(p, float)
    found = solve_ivp(rhs, (t0, t[-1]), x0, method, t_eval=t, args=(p,), rtol=tol, atol=tol)
    assert found.success
    return found.y.T


def noisy(clean, sigma, seed=0):
    return clean + sigma * np.random.default_rng(seed).standard_normal(np.shape(clean))


def lotka_data(count=30, sigma=0.1, seed=0):
    t = np.linspace(0, 12, count)
    return t, noisy(path(lotka_volterra, t, LOTKA_X0, LOTKA_P), sigma, seed)


def differences(function, point, step=1e-5):
    """Central differences, along a new last axis."""
    point = np.asarray(point, float)
    moves = np.diag(step * np.where(point == 0, 1.0, np.abs(point)))
    slopes = [(function(point + m) - function(point - m)) / (2 * m.sum()) for m in moves]
    return np.stack(slopes, axis=-1)


class Reference(NamedTuple):
    estimate: np.ndarray
    cov: np.ndarray
    ssr: float

    @property
    def stderr(self):
        return np.sqrt(np.diag(self.cov))


def scipy_fit(residuals, start, *, weighted=False):
    """Least squares. Unless the residuals are `weighted`, their variance is estimated."""

    def flat(q):
        return np.ravel(residuals(q))

    found = least_squares(
        flat,
        start,
        lambda q: differences(flat, q),
        x_scale="jac",
        xtol=1e-10,
        ftol=1e-12,
        gtol=None,
    )
    ssr = 2 * found.cost
    variance = 1.0 if weighted else ssr / (len(found.fun) - len(found.x))
    return Reference(found.x, variance * np.linalg.inv(found.jac.T @ found.jac), ssr)


def assert_agrees(result, reference, estimate=None, stderr=None, within=0.02):
    """Estimates to a fraction of a standard error, and standard errors to 1%."""
    assert result.success, result.message
    count = len(result.p) if estimate is None else len(estimate)
    estimate = result.p if estimate is None else np.asarray(estimate)
    stderr = result.stderr if stderr is None else stderr
    distance = (estimate - reference.estimate[:count]) / reference.stderr[:count]
    np.testing.assert_allclose(distance, 0, atol=within)
    np.testing.assert_allclose(stderr, reference.stderr[:count], rtol=0.01)


def assert_close(actual, expected, tol):
    """Relative to the largest entry."""
    assert np.shape(actual) == np.shape(expected)
    np.testing.assert_allclose(actual, expected, rtol=0, atol=tol * np.abs(expected).max())


def assert_matches_scipy(model, x0, paths, p=(0.8, 1.3), by="all", tol=2e-5, **options):
    """Sensitivities are checked along one generic direction in p, and one in x0.

    `paths` are the values that stats["derivatives"] may have; None allows any.
    """
    t, x0, p, rng = [0.4, 1.0], np.array(x0, float), np.array(p), np.random.default_rng(0)
    found = ms.simulate(model, t, x0, p, t0=0, sensitivities=by, **options)
    assert_close(found.x, path(model.rhs, t, x0, p), tol)
    for slopes, dx, dp in (
        (found.dx_dp, 0, rng.uniform(0.5, 1, len(p))),
        (found.dx_dx0, rng.uniform(-1, 1, len(x0)), 0),
    ):
        if slopes is not None:
            up, down = (
                path(model.rhs, t, x0 + h * dx, p + h * dp, tol=1e-12) for h in (1e-4, -1e-4)
            )
            assert_close(slopes @ (dx + dp), (up - down) / 2e-4, 10 * tol)
    if paths:
        assert found.stats["derivatives"] in paths, found.stats["derivatives_reason"]
    return found


def opaque(rhs):
    """The same function, behind a conversion that no trace survives."""

    def hidden(t, x, p):
        return rhs(float(t), np.frombuffer(x.tobytes()), np.frombuffer(p.tobytes()))

    return hidden


def laplacian(size):
    """Second differences on a line of unit cells, with no flux at the ends."""
    main = np.r_[-1.0, np.full(size - 2, -2.0), -1.0]
    return sp.diags_array([np.ones(size - 1), main, np.ones(size - 1)], offsets=[-1, 0, 1]).tocsr()


def dense_phi(matrix, block, order):
    """phi_order(matrix) @ block, from SciPy's exponential of the augmented matrix."""
    size, count = block.shape
    if order == 0:
        return scipy.linalg.expm(matrix) @ block
    whole = np.eye(size + order * count, k=count)
    whole[:size] = 0
    whole[:size, :size], whole[:size, size : size + count] = matrix, block
    return scipy.linalg.expm(whole)[:size, -count:]


class PlainBackend:
    """A plug-in in plain Python, written against the documented interface alone."""

    name = "plain"

    def prepare(self, J, h):
        scaled = h * (J @ np.eye(J.shape[0]))
        return lambda V, k: dense_phi(scaled, V, k)


BACKENDS = ["van_loan", "pade", "krylov", "rational", PlainBackend()]


def backend_name(backend):
    return getattr(backend, "name", backend)
