"""Whatever `solve_ivp` accepts must give the right states and sensitivities."""

import functools
import math
import warnings
from math import tanh

import numba
import numpy as np
import pytest
import scipy.special
from core_models import (
    assert_matches_scipy,
    noisy,
    opaque,
    scipy_fit,
)
from scipy.integrate import solve_ivp
from scipy.interpolate import CubicSpline

import msll_large as ms

TRACED, CALLED, EITHER = {"compiled"}, {"differences"}, None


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


def clamping(t, x, p):
    x = np.array(x)
    x[x < 0.4] = 0.4
    return -p * x**2


@functools.cache
def cached_cosine(t):
    return math.cos(t)


SPLINE, MIXING = CubicSpline([0, 0.3, 0.8, 2], [1, 2, 0, 1]), np.array([[-1.0, 2.0], [0.5, -3.0]])
SMALL = {
    "list": (lambda t, x, p: [x[1], -p[0] * x[0] - p[1] * x[1] ** 3], TRACED),
    "tuple": (lambda t, x, p: (x[1] * p[1], -p[0] * np.sin(x[0])), TRACED),
    "constants": (lambda t, x, p: [1, p[0] * p[1] * x[0]], TRACED),
    "if": (branching, TRACED),
    "conditional": (
        lambda t, x, p: [-p[0] * x[0], p[1] * (x[0] - 0.7 if x[0] > 0.7 and t >= 0 else 0)],
        TRACED,
    ),
    "math": (
        lambda t, x, p: [-p[0] * math.sin(x[0]), math.exp(-p[1] * x[1]) + math.sqrt(x[0] + t)],
        TRACED,
    ),
    "more math": (
        lambda t, x, p: [
            math.atan2(x[1], p[0]),
            math.log(x[0], 3) + math.pow(x[1], p[1]) - math.hypot(*x) / 3,
        ],
        EITHER,
    ),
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
    "guarded where": (
        lambda t, x, p: np.where(x > 0.7, -p * np.abs(x - 0.7) ** 2.5, 0) - x,
        TRACED,
    ),
    "sign": (lambda t, x, p: -p * np.sign(x) * x**2, TRACED),
    "powers": (
        lambda t, x, p: [-(x[0] ** p[0]), 2 ** x[0] - x[1] ** -2 / 9 + p[1] ** x[1]],
        TRACED,
    ),
    "ufuncs": (
        lambda t, x, p: (
            np.tanh(p * x)
            - np.log1p(x) * np.arctan(x)
            + np.expm1(-x) / np.cosh(x)
            + np.log10(x + 1)
        ),
        TRACED,
    ),
    "more ufuncs": (
        lambda t, x, p: (
            np.cbrt(x)
            - np.arcsinh(p * x)
            + np.logaddexp(x, p)
            - np.exp2(x)
            + np.tan(x / 3)
            - np.arcsin(x / 4)
        ),
        EITHER,
    ),
    "special": (lambda t, x, p: scipy.special.expit(p * x) - scipy.special.erf(x), EITHER),
    "bessel": (lambda t, x, p: -scipy.special.j1(p * x), CALLED),
    "matrix": (lambda t, x, p: p[0] * MIXING @ x + p[1] * MIXING.dot(x * x) / 9, TRACED),
    "matrix of p": (lambda t, x, p: np.array([[-p[0], 1], [p[1], -2]]) @ x, TRACED),
    "einsum": (lambda t, x, p: np.einsum("ij,j,i->i", MIXING, x, p), EITHER),
    "solve": (lambda t, x, p: np.linalg.solve([[2 + x[0], 1], [p[1], 3]], -p[0] * x), EITHER),
    "norm": (lambda t, x, p: -p * x / np.linalg.norm(x) / 3, EITHER),
    "reductions": (
        lambda t, x, p: [-p[0] * x.prod() + x.min(), p[1] * sum(x) - np.max(x) * x.std()],
        EITHER,
    ),
    "polyval": (lambda t, x, p: -np.polyval([p[0], p[1], 0], x), EITHER),
    "complex inside": (
        lambda t, x, p: [(w := (1j * p[0] - p[1]) * (x[0] + 1j * x[1])).real, w.imag],
        EITHER,
    ),
    "spline": (lambda t, x, p: -p * x + SPLINE(t) + SPLINE(x[0]) / 9, TRACED),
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
    "state in a sum of booleans": (
        lambda t, x, p: -p * x * (1 + (x > 0).sum() + 0.5 * (t >= 0)),
        EITHER,
    ),
    "heaviside": (lambda t, x, p: -p * np.heaviside(x - 0.7, 0) * (x - 0.7) ** 2 - x, EITHER),
    "select": (lambda t, x, p: -p * np.select([x > 0.8, x > 0.4], [x - 0.4, 0.4], x), EITHER),
    "piecewise": (lambda t, x, p: -p * np.piecewise(x, [x > 0.7], [lambda v: v, 0.7]), EITHER),
    "sort": (lambda t, x, p: -p * np.sort(x)[::-1] ** 2, EITHER),
    "argmax": (lambda t, x, p: -p[::-1] * x[np.argmax(x * [0.6, 1.1])] / 4, EITHER),
    "clamped in place": (clamping, EITHER),
    "by equality": (
        lambda t, x, p: [-p[0] * x[0], 0 if t == 0 else -p[1] * np.sin(t) ** 2 / t],
        EITHER,
    ),
    "truth of a number": (lambda t, x, p: [-p[0] * x[0], p[1] * x[0] if t else p[1]], EITHER),
    "integer buffer": (lambda t, x, p: np.zeros(2, int) - p * x**2, EITHER),
    "column": (lambda t, x, p: (MIXING @ (p * x).reshape(-1, 1)).flatten(), TRACED),
    "cached": (lambda t, x, p: -p * x * cached_cosine(t), EITHER),
    "imported names": (lambda t, x, p: [-p[0] * tanh(x[0]), p[1] * tanh(x[1] - t)], TRACED),
    "out argument": (lambda t, x, p: np.multiply(-p, x * x, out=np.empty(2)), EITHER),
    "guarded division": (
        lambda t, x, p: -np.divide(p * x, 1 + x, out=np.zeros(2), where=x > 0),
        EITHER,
    ),
    "sinc": (lambda t, x, p: -p * np.sinc(x - 1) / 3, EITHER),
    "negative base": (lambda t, x, p: p * (x - 2) ** 3.0 / 9 - np.power(-x, 2) / 9, TRACED),
    "saturated": (lambda t, x, p: -p * x + 1 / (1 + np.exp(2000 * (x + 1))), TRACED),
    "isfinite": (lambda t, x, p: -p * x if np.isfinite(x).all() else 0 * x, EITHER),
}


@pytest.mark.parametrize("style", SMALL)
def test_small_models(style):
    rhs, paths = SMALL[style]
    assert_matches_scipy(ms.Model(rhs, 2, 2), [1.0, 0.5], paths)


@pytest.mark.parametrize(
    "rhs", [lambda t, x, p: -p[0] * x[0] ** 2 + p[1], lambda t, x, p: p[0] * math.cos(p[1] * t)]
)
def test_a_scalar_rhs(rhs):
    assert_matches_scipy(ms.Model(rhs, 1, 2), [1.0], TRACED)


@pytest.mark.parametrize("hide", [False, True])
def test_a_switch_of_state_at_which_the_rhs_jumps_is_right_or_says_so(hide):
    """x' = -a above 1/2 and -b below it. The time of the switch moves with a and x0."""

    def rhs(t, x, p):
        return [-p[0] if x[0] > 0.5 else -p[1]]

    def curve(p):
        return np.where(t < 0.5 / p[0], 1 - p[0] * t, 0.5 - p[1] * (t - 0.5 / p[0]))

    t = np.linspace(0, 3, 30)
    z = noisy(curve([1.1, 0.1]), 0.005)
    model = ms.Model(opaque(rhs) if hide else rhs, 1, 2)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ms.FitWarning)
        result = ms.fit(model, ms.Experiment(t, z, x0=[1]), [0.9, 0.2])
    reference = scipy_fit(lambda p: curve(p) - z, [1.1, 0.1])
    is_right = np.allclose(result.p, reference.estimate, rtol=0, atol=0.1 * reference.stderr)
    is_right &= np.allclose(result.stderr, reference.stderr, rtol=0.01)
    names_the_jump = "seems to jump" in " ".join([result.message, *result.warnings])
    assert names_the_jump if hide else (result.success and is_right and not result.warnings)


@pytest.mark.parametrize("hide", [False, True])
@pytest.mark.parametrize(
    "rate",
    [
        lambda x: np.where(x > 0.5, x, 0.25 + 0.5 * x),
        lambda x: np.where(x > 0, 0.6 + 0.4 * np.tanh(300 * (x - 0.5)), 0.2),
    ],
    ids=["kink", "steep"],
)
def test_a_continuous_rhs_is_not_said_to_jump(rate, hide):
    def rhs(t, x, p):
        return -p[0] * rate(x)

    t = np.linspace(0, 2, 30)
    z = noisy(solve_ivp(rhs, (0, 2), [1.0], t_eval=t, args=([0.8],), rtol=1e-9).y[0], 0.005)
    result = ms.fit(
        ms.Model(opaque(rhs) if hide else rhs, 1, 1), ms.Experiment(t, z, x0=[1]), [0.7]
    )
    assert result.success and not result.warnings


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


@pytest.mark.parametrize("x0", [[1.0, 0.5], [1.0, 0.0]], ids=["at the start", "only later"])
def test_a_wrong_jac_is_noticed(x0):
    def jac(t, x, p):
        return [[-p[0] * x[1], -p[0] * x[0]], [p[1], +2 * x[1]]]

    with pytest.warns(UserWarning, match="jac"):
        assert_matches_scipy(ms.Model(opaque(plain), 2, 2, jac=jac), x0, EITHER)
