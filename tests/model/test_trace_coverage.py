"""What the manual says traces does, with the values and the derivatives of the function."""

import bisect
import dataclasses
import functools
import math
import types

import numpy as np
import pytest
import scipy.fft
import scipy.fftpack
import scipy.linalg
import scipy.sparse as sp
from scipy import integrate, interpolate, ndimage, signal, special
from scipy.sparse.linalg import factorized, splu, spsolve
from trace_checks import P, assert_traces, is_operator, traced

N = 96
RANDOM = np.random.default_rng(0)
W, DENSE = RANDOM.uniform(0.5, 1.5, N), RANDOM.standard_normal((N, N)) / 10
SMALL, STACK = RANDOM.standard_normal((12, 12)), RANDOM.standard_normal((8, 12, 12))
STIFFNESS = sp.diags_array([-1.0, 3.0, -0.5], offsets=[-5, 0, 1], shape=(N, N), format="csc")
SHUFFLED = STIFFNESS[RANDOM.permutation(N)].tocsc()
FACTORS, SOLVE, POSITIVE = splu(SHUFFLED), factorized(STIFFNESS), DENSE @ DENSE.T + np.eye(N)
CHOLESKY, LU = scipy.linalg.cho_factor(POSITIVE), scipy.linalg.lu_factor(DENSE + np.eye(N))
PLACES, KERNEL = RANDOM.integers(0, N, 200), RANDOM.standard_normal((3, 3))
KNOTS = np.linspace(0, 2, 501)
LEVELS = np.sin(3 * KNOTS)
LEVEL_LIST, SPLINE = LEVELS.tolist(), interpolate.CubicSpline(KNOTS[::50], LEVELS[::50])
LINES = interpolate.interp1d(KNOTS, LEVELS, fill_value="extrapolate")
STEPS = interpolate.interp1d(KNOTS, LEVELS, "previous", bounds_error=False, fill_value=(0, 1))


def plane(x):
    return x.reshape(8, 12)


def scattered(x, p):
    total = p[0] * x
    np.add.at(total, PLACES, x[PLACES[::-1]] ** 2)
    np.subtract.at(total, PLACES, p[1])
    return total


def masked(x, p):
    y = p[0] * x
    y[x > 0.7] -= p[1] * np.sqrt(x[x > 0.7] - 0.7) * W[x > 0.7]
    return y + x[x < 0.5].mean()


def spectrum_in_place(x, p):
    spectrum = np.zeros(N, complex)
    spectrum[:20] = np.fft.fft(x)[:20]
    spectrum *= p[0] + 1j
    field = np.fft.ifft(spectrum).real
    field[0] = 0
    return field


def put(x, p):
    y = p[0] * x
    np.putmask(y, x > 0.7, x**2)
    np.copyto(y, p[1], where=x < 0.3)
    return y


FIELDS = {
    "rfft": lambda x, p: np.fft.irfft(np.fft.rfft(x * x) * (p[0] + 1j * W[:49])),
    "odd rfft": lambda x, p: np.fft.irfft(np.fft.rfft(x, 99) * 1j * p[0], 95, norm="ortho"),
    "prime rfft": lambda x, p: np.fft.rfft(x, 134).imag + np.fft.rfft(x, 134).real,
    "fft": lambda x, p: abs(np.fft.ifft(np.fft.fft(x + 1j * x**2) * W, 70)) * p[0],
    "fft2": lambda x, p: np.fft.ifft2(np.fft.fft2(plane(x)) * plane(W) * (1j + p[0])).imag,
    "rfftn": lambda x, p: scipy.fft.irfftn(scipy.fft.rfftn(x.reshape(3, 4, 8)) ** 2, workers=1),
    "fft along an axis": lambda x, p: scipy.fft.fft(x.reshape(24, 4), axis=0).real * p[1],
    "short fft": lambda x, p: np.fft.fftshift(scipy.fftpack.ifft(plane(x))).imag,
    "complex buffer": spectrum_in_place,
    "dct": lambda x, p: scipy.fft.idct(scipy.fft.dct(x, norm="ortho") * W * p[0], 3),
    "dstn": lambda x, p: scipy.fft.idstn(scipy.fft.dstn(plane(x), 1) ** 2, 1),
    "convolve": lambda x, p: np.convolve(x, [p[0], -2, 1, 4], "same"),
    "long kernel": lambda x, p: np.convolve(W[:60], x**2, "same") + np.correlate(x, W, "full")[:N],
    "self convolution": lambda x, p: p[0] * np.convolve(x, x)[5:N],
    "two traced": lambda x, p: np.convolve(x[:60], np.sin(p[0] * x), "valid"),
    "correlate": lambda x, p: np.correlate(x[:4], x, "same") + np.correlate(x, x[:4], "same"),
    "fftconvolve": lambda x, p: signal.fftconvolve(plane(x), plane(W)[:7, :10], mode="same"),
    "signal": lambda x, p: signal.correlate(plane(x), KERNEL[:2], "same") * p[0],
    "convolve2d": lambda x, p: signal.convolve2d(plane(x), KERNEL, "same", boundary="wrap"),
    "lfilter": lambda x, p: signal.lfilter([1], [1, -0.9], x**2) + signal.savgol_filter(x, 5, 2),
    "ndimage": lambda x, p: ndimage.convolve(plane(x), KERNEL, mode="constant", cval=2.0),
    "traced weights": lambda x, p: ndimage.correlate1d(x, [p[0], 1, p[1]], mode="nearest"),
    "filters": lambda x, p: ndimage.gaussian_filter(plane(x), 2) * ndimage.uniform_filter(plane(x)),
    "gradient": lambda x, p: np.gradient(plane(x**2), p[0], W[:12].cumsum(), edge_order=2),
    "dense": lambda x, p: p[0] * DENSE / 2 @ np.tanh(x) + x @ (DENSE * p[1]) + DENSE.dot(x),
    "scaled entries": lambda x, p: (p[0] * DENSE * x).sum(axis=1),
    "stacked": lambda x, p: STACK @ plane(x)[..., None] + (plane(x) @ SMALL)[..., None],
    "complex matrix": lambda x, p: np.angle((DENSE + 1j * DENSE.T) @ np.exp(1j * x)),
    "einsum": lambda x, p: np.einsum("aij,aj,...i->ia", STACK, plane(x), x[:12]),
    "implicit einsum": lambda x, p: np.einsum("ji,kjj", plane(x).T, STACK) * np.einsum("i->", x),
    "tensordot": lambda x, p: np.tensordot(STACK, plane(x), ([0, 2], [0, 1])) + np.inner(x, W),
    "outer": lambda x, p: np.outer(x[:5], p) + np.subtract.outer(x[:5], p) + np.vdot(x, x),
    "sparse diagonal": lambda x, p: (STIFFNESS @ sp.diags_array(x) - p[0] * STIFFNESS) @ x,
    "splu": lambda x, p: FACTORS.solve(x**2) + FACTORS.solve(p[0] * x, "T") + SOLVE(x),
    "spsolve": lambda x, p: spsolve(STIFFNESS, x**2),
    "banded": lambda x, p: scipy.linalg.solve_banded((1, 1), np.array([W, 4 * W, -W]), x**2),
    "dense solves": lambda x, p: (
        np.linalg.solve(POSITIVE, x)
        * scipy.linalg.cho_solve(CHOLESKY, x)
        * scipy.linalg.lu_solve(LU, x)
    ),
    "traced matrix": lambda x, p: np.linalg.solve(x[:16].reshape(4, 4) + np.eye(4)[::-1], x[-4:]),
    "inverse": lambda x, p: (
        np.linalg.inv(m := x[:18].reshape(2, 3, 3) + np.eye(3)).T * np.linalg.det(m)
    ),
    "reductions": lambda x, p: (
        plane(x).max(axis=0) * plane(x).std(0, ddof=1)
        + plane(x).prod(0) * np.linalg.norm(plane(x), axis=0)
        + x.reshape(2, 12, 4).mean((0, 2)) * np.average(x, weights=W) * x.min()
    ),
    "scans": lambda x, p: (
        plane(x).cumsum(0) * np.cumprod(plane(x), axis=1) + np.maximum.accumulate(plane(x))
    ),
    "long scan": lambda x, p: x * np.cumsum(x) * np.cumsum(x[::-1] ** 2)[::-1] / N,
    "integrals": lambda x, p: (
        integrate.cumulative_trapezoid(x, W, initial=0) * np.trapezoid(x, dx=p[0])
        + integrate.simpson(x, x=W.cumsum())
    ),
    "orders": lambda x, p: np.prod(x ** (abs(DENSE) > 0.2) * 1.0, axis=1),
    "scatter": scattered,
    "bincount": lambda x, p: np.bincount(PLACES, x[PLACES] ** 2) * np.add.reduceat(x, [3, 9]).sum(),
    "masks": masked,
    "putmask": put,
    "diff": lambda x, p: np.diff(plane(x), 2, prepend=p[0], append=plane(x)[:, :1]),
    "median": lambda x, p: (
        np.median(plane(x), axis=1) * np.median(x[:5]) + np.nansum(np.log(x - 0.5))
    ),
    "polynomials": lambda x, p: np.polynomial.chebyshev.chebval(x, [1, p[0], 2]) * np.polyval(p, x),
    "views": lambda x, p: (1j * p[0] * x.view(complex) ** 2).view(float),
    "matrix power": lambda x, p: np.linalg.matrix_power(x[:9].reshape(3, 3), 3),
    "sort": lambda x, p: np.sort(plane(x)) + x[np.argmax(x[:9])],
    "upwind index": lambda x, p: x[np.where(x > 0.6, np.arange(N) - 1, np.arange(N))] ** 2,
    "special": lambda x, p: (
        special.erfc(x) * special.gamma(x - 1.3) / 99
        + special.expit(-9 * x) * special.exprel(x) * special.gammaln(p[0] + x)
        + special.xlogy(p[1], x) * special.softmax(x) * special.logsumexp(x)
        + special.logit(x / 2) * special.ndtr(x) * special.log_expit(x)
    ),
    "elementary": lambda x, p: (
        np.arcsinh(x - 1) * np.arccosh(1 + x) * np.arctanh(x / 2)
        + np.logaddexp(x, p[0]) * np.sinc(x - 0.7) * np.copysign(x, x - 0.6)
        + np.fmod(x - 0.7, 0.3) * np.round(x, 1) * np.rint(4 * x) * (x % 0.3)
    ),
    "complex": lambda x, p: np.real(
        (z := x + 1j * p[0]) ** 3 / np.sqrt(z) * np.conj(np.log(z)) + np.tanh(z) * np.sin(z) + 2**z
    ),
    "order parameter": lambda x, p: abs(z := np.exp(1j * x).mean()) * np.sin(np.angle(z) - x),
    "interpolation": lambda x, p: (
        np.interp(x, KNOTS, LEVELS) * SPLINE(x) + LINES(x) + np.interp(W, [0.6, 1, 1.4], x[:3])
    ),
    "not a number": lambda x, p: np.nan_to_num(np.sqrt(x - 0.7)) + np.fmax(np.log(x - 0.5), -1),
    "booleans": lambda x, p: x * ((x > 0.5) + (x > 0.7)) + (x > 0.5).sum() * ~(x > 1) * p[0],
    "integers": lambda x, p: x * np.asarray(5 * x, dtype=int) + np.zeros_like(x > 1, float),
    "joins": lambda x, p: np.r_[0:2, x[3:], p[0]] * np.insert(x[1:], 4, p[1]),
}


@pytest.mark.parametrize("name", FIELDS)
def test_arrays(name):
    """With as many outputs as states, so that operators are kept where they pay."""
    function = FIELDS[name]

    def rhs(t, x, p):
        values = np.ravel(np.asarray(function(x, p)))
        return np.resize(values, N) + np.resize(values[::-1], N) ** 2 / 99

    assert_traces(rhs, N)


@pytest.mark.parametrize("name", ["rfft", "dense", "splu", "long scan", "order parameter"])
def test_a_dense_jacobian_is_an_operator_until_its_entries_are_asked_for(name):
    def rhs(t, x, p):
        return FIELDS[name](x, p)

    function, x = traced(rhs, N), np.linspace(0.1, 1, N)
    assert is_operator(function)
    _, operator, by_parameter = function.linearize(0.0, x, P)
    assert function.form_jacobian()
    _, formed, formed_by_parameter = function.linearize(0.0, x, P)
    np.testing.assert_allclose(formed.toarray(), operator @ np.eye(N), atol=1e-12)
    np.testing.assert_allclose(formed_by_parameter.toarray(), by_parameter.toarray(), atol=1e-12)


@pytest.mark.parametrize("name", ["convolve", "ndimage", "gradient", "orders", "scatter"])
def test_a_sparse_jacobian_is_formed(name):
    assert not is_operator(traced(lambda t, x, p: np.resize(FIELDS[name](x, p), N), N))


def test_large_transforms_and_filters():
    def rhs(t, x, p):
        smooth = ndimage.gaussian_filter1d(x, 20.0) + np.convolve(x, np.tile(W, 15), "same") / N
        return scipy.fft.dct(smooth * x, norm="ortho") * p[0]

    assert is_operator(assert_traces(rhs, 1500))


BY_TIME = {
    "searchsorted": lambda t: LEVELS[np.searchsorted(KNOTS, t, "right") - 1],
    "from the left": lambda t: LEVELS[KNOTS.searchsorted(t)],
    "bisect": lambda t: LEVEL_LIST[bisect.bisect(KNOTS, t) - 1],
    "int": lambda t: LEVEL_LIST[min(int(t / 0.004), 500)],
    "floor division": lambda t: STACK[2, :, 0][int(t // 0.25)],
    "rows": lambda t: STACK[math.floor(4 * t), 3].sum() + SMALL[1, round(t * 5)],
    "interp": lambda t: np.interp(t, KNOTS, LEVELS),
    "periodic": lambda t: np.interp(t, KNOTS[:99], LEVELS[:99], period=0.5),
    "spline": lambda t: float(SPLINE(t)),
    "steps": lambda t: STEPS(t),
    "Python's booleans": lambda t: (t > 0.2) + (t > 1) + isinstance(t, float),
}


@pytest.mark.parametrize("name", BY_TIME)
def test_lookups_by_time(name):
    times = 0.0, 0.301, 1.0, 1.7031, 1.99
    assert_traces(lambda t, x, p: p * x * BY_TIME[name](t), 2, times=times)


@pytest.mark.parametrize("name", ["searchsorted", "from the left", "int", "interp", "steps"])
def test_the_knots_of_a_table_are_switch_times(name):
    times = traced(lambda t, x, p: p * x * BY_TIME[name](t), 2).switch_times(P)
    np.testing.assert_allclose(np.abs(times - KNOTS[:, None]).min(axis=1), 0, atol=1e-15)


class Base:
    def decay(self, x):
        return math.exp(-x[0])


@dataclasses.dataclass(frozen=True)
class Plant(Base):
    gain: float
    table: np.ndarray
    parts: dict

    @property
    def blank(self):
        return np.zeros(2)

    @staticmethod
    def rise(v):
        return math.log(1 + v, 10)

    def __call__(self, t, x, p):
        from math import sqrt

        rates = self.blank
        rates[0] = self.gain * self.decay(x) * self.table[int(t)]
        rates[1] = self.parts["valve"].opening(x[1] * p[0]) + self.rise(sqrt(x[0]))
        return rates


def test_helpers_reached_through_objects():
    plant = Plant(2.0, W, {"valve": types.SimpleNamespace(opening=math.atan)})
    assert_traces(plant, 2)
    assert_traces(functools.partial(Plant.__call__, plant), 2)


def test_buffers_and_arrays_that_start_as_constants():
    padded, product = np.zeros(N + 2), np.empty(N)

    def rhs(t, x, p):
        padded[1:-1] = x
        np.multiply(padded[2:], padded[:-2], out=product)
        mixing = np.eye(2)
        mixing[0, 1] = p[1]
        rates = np.zeros(N)
        rates += sp.diags([-2 * np.ones(N), np.ones(N - 1)], [0, 1]).tocsr() @ product
        rates[:2] = mixing @ x[:2]
        return rates

    assert_traces(rhs, N)


def test_a_function_without_a_module():
    scope = {"np": np, "exp": math.exp}
    exec("def rhs(t, x, p):\n d = np.zeros(2)\n d[0] = exp(-p[0] * x[1])\n return d", scope)
    assert_traces(scope["rhs"], 2)


def test_tracing_leaves_the_users_object_alone():
    class Logged:
        def rhs(self, t, x, p):
            self.last = -p * x
            return self.last

    model = Logged()
    assert_traces(model.rhs, 2)
    assert isinstance(model.last, np.ndarray)


def minmod(a, b):
    if a * b <= 0:
        return 0.0
    if abs(a) < abs(b):
        return a
    return b


def guarded_cells(t, x, p):
    rate = np.zeros(len(x))
    for i in range(len(x)):
        rate[i] = x[i - 1] - x[i]
        if x[i] > 0.7:
            uptake = p[0] * math.sqrt(x[i] - 0.7)
            rate[i] -= uptake
            rate[i - 1] += uptake
        elif 0.4 < x[i] < 0.6 and not t > 1:
            rate[i] *= p[1]
    return rate


def limited_cells(t, x, p):
    return [p[0] * minmod(x[i] - x[i - 1], x[i - 1] - x[i - 2]) for i in range(len(x))]


def listed_cells(t, x, p):
    flux, rate = [0.0] * len(x), []
    for i in range(len(x)):
        if x[i] < 0.3:
            continue
        donor = i - 1 if x[i] > 0.7 or x[i] < 0.5 else i
        flux[i] += p[0] * x[donor] ** 2
    for i, value in enumerate(x):
        if value > 0.6:
            rate.append(flux[i] - flux[i - 1])
        else:
            rate.append(p[1] * value)
    return rate


@pytest.mark.parametrize(
    "rhs",
    [
        guarded_cells,
        limited_cells,
        listed_cells,
        lambda t, x, p: [p[0] * v if v > 0.7 else v * v for v in x],
    ],
)
def test_an_if_in_each_cell(rhs):
    function = assert_traces(rhs, 60)
    assert np.diff(function.program.by_state.indptr).max() <= 3
