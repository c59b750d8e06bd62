"""Large models of kinds that make an integrator's errors easy to miss. Each has x0 known.

The seed draws the noise, and a start up to 10% off.
"""

import numpy as np
from scipy.integrate import solve_ivp

from benchmarks.workloads import Workload, measure, no_flux_line


def _make(name, rhs, truth, x0, observed, t, sigma, seed, noise="normal"):
    random, truth, observed = (
        np.random.default_rng(seed),
        np.array(truth, float),
        np.array(observed),
    )
    clean = trajectory(rhs, x0, truth, t)[:, observed]
    errors = sigma * random.standard_normal(clean.shape)
    z = clean * np.exp(errors) if noise == "lognormal" else clean + errors
    start = truth * (1 + 0.1 * random.uniform(-1, 1, len(truth)))
    return Workload(name, rhs, truth, start, x0, True, observed, t, z, sigma, 10, noise=noise)


def trajectory(rhs, x0, p, t):
    """By SciPy, with every state's digits kept."""
    atol = 1e-16 * np.maximum(np.abs(x0), 1e-6)
    return solve_ivp(rhs, (0, t[-1]), x0, "DOP853", t, args=(p,), rtol=1e-11, atol=atol).y.T


def _line(cells, length):
    """The cells' centres, and their second differences."""
    return (np.arange(cells) + 0.5) * length / cells, (no_flux_line(cells) / length**2).tocsr()


def _lotka(x, p):
    return np.array([p[0] * x[0] - p[1] * x[0] * x[1], p[1] * x[0] * x[1] - p[2] * x[1]])


def pulled_front(seed=0, cells=400):
    """Fisher's equation: the front's speed is set far out in its tail."""
    x, laplacian = _line(cells, 160.0)

    def rhs(t, u, p):
        return p[0] * (laplacian @ u) + p[1] * u * (1 - u)

    sensors = np.arange(cells // 40, cells, cells // 20)
    return _make(
        "pulled_front", rhs, [1, 1], 1.0 * (x < 8), sensors, np.linspace(2, 60, 30), 0.01, seed
    )


def pushed_front(seed=0, cells=400):
    """Nagumo's equation, from a start with an exponential tail."""
    x, laplacian = _line(cells, 120.0)

    def rhs(t, u, p):
        return p[0] * (laplacian @ u) + p[1] * u * (1 - u) * (u - 0.2)

    sensors, x0 = np.arange(cells // 40, cells, cells // 20), 1 / (1 + np.exp(x - 10))
    return _make("pushed_front", rhs, [1, 2], x0, sensors, np.linspace(4, 120, 30), 0.005, seed)


def pulse(seed=0, cells=300):
    """A FitzHugh-Nagumo pulse along a fibre at rest."""
    x, laplacian = _line(cells, 150.0)

    def rhs(t, y, p):
        u, w = y[:cells], y[cells:]
        excitation = p[0] * (laplacian @ u) + p[1] * u * (1 - u) * (u - 0.1) - w
        return np.concatenate([excitation, p[2] * (u - 2 * w)])

    x0, sensors = np.r_[1.0 * (x < 8), np.zeros(cells)], np.arange(15, cells, 30)
    return _make("pulse", rhs, [1, 2, 0.015], x0, sensors, np.linspace(3, 150, 50), 0.01, seed)


def local_activity(seed=0, size=1000):
    """Two states oscillate; the rest only decay."""

    def rhs(t, x, p):
        return np.concatenate([_lotka(x, p), -0.01 * x[2:]])

    x0, t = np.r_[4, 1, np.ones(size - 2)], np.linspace(1, 30, 30)
    return _make("local_activity", rhs, [1, 0.5, 0.8], x0, [0, 1], t, 0.002, seed)


def mixed_scales(seed=0, cells=400):
    """An oscillator of size 1 feeds a diffusing field that is counted in units of 1e9."""
    x, laplacian = _line(cells, 40.0)
    source = 1e9 * np.exp(-((x - 20) ** 2))

    def rhs(t, y, p):
        field = y[2:]
        predators = _lotka(y, p) * (1 + 1e-10 * field[cells // 2])
        return np.concatenate([predators, laplacian @ field - field + source * y[0]])

    x0, t = np.r_[4, 1, 1e9 + source], np.linspace(0.5, 20, 40)
    return _make("mixed_scales", rhs, [1, 0.5, 0.8], x0, [0, 1], t, 0.005, seed)


def precise_data(seed=0, cells=150):
    """The Brusselator on a line, measured to six digits."""
    x, laplacian = _line(cells, 1.0)

    def rhs(t, y, p):
        u, v = y[:cells], y[cells:]
        conversion = u * u * v - p[1] * u
        return np.concatenate(
            [p[0] - u + conversion + p[2] * (laplacian @ u), 0.01 * (laplacian @ v) - conversion]
        )

    x0, sensors = np.r_[1.5 + np.cos(2 * np.pi * x), 3 + np.cos(np.pi * x)], np.arange(7, cells, 15)
    return _make(
        "precise_data", rhs, [1, 3.2, 0.02], x0, sensors, np.linspace(0.5, 15, 30), 2e-6, seed
    )


def shock(seed=0, cells=400):
    """Burgers' equation on a ring, by central differences."""
    x, h = np.arange(cells) / cells, 1 / cells

    def rhs(t, u, p):
        left, right = np.roll(u, 1), np.roll(u, -1)
        return -p[0] * (right**2 - left**2) / (4 * h) + p[1] * (right - 2 * u + left) / h**2

    x0, sensors = 1 + 0.5 * np.sin(2 * np.pi * x), np.arange(0, cells, cells // 16)
    return _make("shock", rhs, [1, 0.003], x0, sensors, np.linspace(0.05, 1.5, 30), 0.003, seed)


def waves(seed=0, masses=200):
    """A chain of pendulums without friction, in which errors of phase add up."""

    def rhs(t, y, p):
        angle, speed = y[:masses], y[masses:]
        springs = np.roll(angle, 1) - 2 * angle + np.roll(angle, -1)
        return np.concatenate([speed, p[0] * springs - p[1] * np.sin(angle)])

    x0 = np.r_[np.exp(-(((np.arange(masses) - masses / 2) / 3) ** 2)), np.zeros(masses)]
    sensors = masses // 2 + np.array([0, 3, 8, 15, 30])
    return _make("waves", rhs, [4, 0.3], x0, sensors, np.linspace(0.7, 42, 60), 0.001, seed)


def epidemic(seed=0, towns=150):
    """Infections spread along a line of towns. They are measured down to tiny shares."""
    _, laplacian = _line(towns, towns)

    def rhs(t, y, p):
        susceptible, infected = y[:towns], y[towns:]
        new = p[0] * susceptible * infected
        return np.concatenate([-new, new - p[1] * infected + p[2] * (laplacian @ infected)])

    x0 = np.r_[np.ones(towns), 1e-3 * np.exp(-np.arange(towns) / 2.0)]
    sensors, t = towns + np.arange(0, 40, 5), np.linspace(2, 80, 40)
    return _make("epidemic", rhs, [0.6, 0.2, 0.3], x0, sensors, t, 0.02, seed, "lognormal")


KINDS = (
    pulled_front,
    pushed_front,
    pulse,
    local_activity,
    mixed_scales,
    precise_data,
    shock,
    waves,
    epidemic,
)


def kuramoto_sivashinsky(cells=512, end=100, seed=0):
    """Chaos of another kind than Lorenz-96's: stiff, and by finite differences on a ring.

    Every cell is measured once in each unit of time, and the initial field is unknown.
    """
    random, h = np.random.default_rng(seed), 0.7

    def rhs(t, u, p):
        left, right = np.roll(u, 1), np.roll(u, -1)
        curvature = (left - 2 * u + right) / h**2
        fourth = (np.roll(curvature, 1) - 2 * curvature + np.roll(curvature, -1)) / h**2
        return (
            -p[0] * (right - left) * (left + u + right) / (6 * h) - p[1] * curvature - p[2] * fourth
        )

    truth, t = np.ones(3), np.linspace(0, end, round(end) + 1)
    x0 = solve_ivp(rhs, (0, 100), random.standard_normal(cells), t_eval=[100], args=(truth,)).y[
        :, 0
    ]
    z = measure(rhs, x0, truth, t, slice(None), 0.1, random, tol=1e-10)
    start = np.array([0.6, 0.7, 1.4])
    return Workload(
        f"kuramoto_sivashinsky_{cells}",
        rhs,
        truth,
        start,
        x0,
        False,
        np.arange(cells),
        t,
        z,
        0.1,
        33,
    )
