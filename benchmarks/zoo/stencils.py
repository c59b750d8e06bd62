"""Finite differences and volumes, written by slices, filters and loops."""

import numpy as np
import scipy.sparse as sp
from scipy import ndimage

from benchmarks.zoo._common import evenly, lattice, second_difference, solved_by, workload


@solved_by("BDF")
def cardiac_cable(cells=128, seed=0):
    """A fibre of Noble's (1962) Purkinje cells, stimulated at one end; in mV, ms and cm."""
    dx, electrode = 0.01, np.arange(cells) < 10

    def gates(v):
        m = (
            0.1 * (-v - 48) / (np.exp((-v - 48) / 15) - 1),
            0.12 * (v + 8) / (np.exp((v + 8) / 5) - 1),
        )
        h = 0.17 * np.exp((-v - 90) / 20), 1 / (np.exp((-v - 42) / 10) + 1)
        n = 1e-4 * (-v - 50) / (np.exp((-v - 50) / 10) - 1), 0.002 * np.exp((-v - 90) / 80)
        return m, h, n

    def rhs(t, x, p):
        diffusion, g_na, g_k = p
        v, m, h, n = x.reshape(4, cells)
        rectifier = 1.2 * np.exp((-v - 90) / 50) + 0.015 * np.exp((v + 90) / 60)
        ionic = (g_na * m**3 * h + 0.14) * (v - 40) + (rectifier + g_k * n**4) * (v + 100)
        stimulus = 400.0 * electrode if t < 2 else 0.0
        spread = np.diff(np.pad(v, 1, mode="edge"), 2) / dx**2
        gating = [a * (1 - y) - b * y for y, (a, b) in zip((m, h, n), gates(v), strict=True)]
        return np.concatenate([diffusion * spread + (stimulus - ionic) / 12, *gating])

    x0 = np.repeat([-82.0, 0.04, 0.85, 0.5], cells)
    pattern = sp.kron(np.ones((4, 4)), sp.eye(cells)) + abs(second_difference(4 * cells))
    truth = {"diffusion": 0.001, "g_na": 400, "g_k": 1.2}
    return workload("cardiac_cable", rhs, truth, x0, evenly(10, cells), 200, 100, 2, seed,
                     options={"jac_sparsity": pattern}, breakpoints=[2.0])  # fmt: skip


@solved_by("LSODA")
def burgers(n=2000, seed=0):
    """Viscous Burgers, by np.gradient and np.convolve."""
    grid, dx = np.linspace(0, 1, n, retstep=True)

    def rhs(t, u, p):
        speed, viscosity, friction = p
        curvature = np.convolve(u, [1, -2, 1], mode="same") / dx**2
        rate = -speed * np.gradient(u**2 / 2, dx) + viscosity * curvature - friction * u
        rate[0] = rate[-1] = 0
        return rate

    x0 = np.sin(2 * np.pi * grid) + 0.5 * np.sin(np.pi * grid)
    truth = {"speed": 1, "viscosity": 0.005, "friction": 0.3}
    return workload("burgers", rhs, truth, x0, evenly(40, n), 1, 25, 0.02, seed,
                     options={"lband": 1, "uband": 1})  # fmt: skip


@solved_by("RK45")
def membrane(n=70, seed=0):
    """A struck, damped membrane on a stiffening bed: the spectrum is nearly imaginary."""
    laplacian = sp.kronsum(*[second_difference(n) * (n + 1) ** 2] * 2, format="csr")

    def rhs(t, x, p):
        tension, damping, bed = p
        u, v = x[: n * n], x[n * n :]
        return np.concatenate([v, tension * (laplacian @ u) - damping * v - bed * (u + u**3)])

    gx, gy = (g.ravel() for g in np.meshgrid(*[np.arange(1, n + 1) / (n + 1)] * 2))
    x0 = np.r_[np.exp(-((gx - 0.4) ** 2 + (gy - 0.55) ** 2) / 0.01), np.zeros(n * n)]
    truth = {"tension": 1, "damping": 0.8, "bed": 20}
    return workload("membrane", rhs, truth, x0, lattice(4, n), 2, 80, 0.01, seed)


@solved_by("BDF")
def heat_3d(n=14, seed=0):
    """A steel block under a hot spot: finite volumes, graded to the spot, with k(T); SI units."""
    width = 1.3 ** np.arange(n)
    width *= 0.05 / width.sum()
    centre = np.cumsum(width) - width / 2
    gap = np.diff(centre)[:, None, None]
    spot = 2e6 * np.exp(-(centre[:, None] ** 2 + centre**2) / 0.008**2)

    def rhs(t, x, p):
        k0, slope, absorbed, film = p
        temperature = x.reshape(n, n, n)
        net = np.zeros((n, n, n))
        for axis in range(3):
            along = np.moveaxis(temperature, axis, 0)
            conductivity = k0 * (1 + slope * (0.5 * (along[1:] + along[:-1]) - 300))
            flux = np.zeros((n + 1, n, n))
            flux[1:-1] = -conductivity * np.diff(along, axis=0) / gap
            if axis == 2:
                flux[0] = absorbed * spot - film * (along[0] - 300)
            net -= np.moveaxis(np.diff(flux, axis=0) / width[:, None, None], 0, axis)
        return net.ravel() / 3.8e6

    line = abs(second_difference(n))
    probes = np.ravel_multi_index(np.meshgrid([0, 6, 9], [0, 7], [0, 4, 8]), (n, n, n)).ravel()
    truth = {"k0": 15, "slope": 0.001, "absorbed": 0.6, "film": 200}
    return workload(
        "heat_3d",
        rhs,
        truth,
        np.full(n**3, 300.0),
        probes,
        60,
        30,
        1,
        seed,
        options={"jac_sparsity": sp.kronsum(sp.kronsum(line, line), line)},
    )


@solved_by("RK45")
def chromatography(cells=200, seed=0):
    """Two solutes with a competitive Langmuir isotherm; van Leer's limiter; the outlet measured."""

    def rhs(t, x, p):
        henry, affinity, transfer = p[:2, None], p[2:4, None], p[4]
        c, q = x.reshape(2, 2, cells)
        inlet = np.full((2, 2), 1.0 if t < 0.5 else 0.0)
        padded = np.concatenate([inlet, c, c[:, -1:]], axis=1)
        jump = np.diff(padded, axis=1)
        ratio = (jump[:, :-1] + 1e-10) / (jump[:, 1:] + 1e-10)
        face = padded[:, 1:-1] + 0.5 * (ratio + np.abs(ratio)) / (1 + np.abs(ratio)) * jump[:, 1:]
        uptake = transfer * (henry * c / (1 + (affinity * c).sum(axis=0)) - q)
        return np.concatenate([-cells * np.diff(face, axis=1) - 0.67 * uptake, uptake]).ravel()

    truth = {"henry_a": 2, "henry_b": 4, "affinity_a": 0.3, "affinity_b": 0.6, "transfer": 30}
    return workload(
        "chromatography",
        rhs,
        truth,
        np.zeros(4 * cells),
        [cells - 1, 2 * cells - 1],
        5,
        200,
        0.005,
        seed,
        off=[0.8, 1.2, 1.4, 0.7, 0.6],
        breakpoints=[0.5],
    )


def _river(name, rhs, cells, seed):
    grid = (np.arange(cells) + 0.5) / cells
    truth = {"velocity": 0.5, "dispersion": 0.002, "uptake": 0.4, "saturation": 0.3}
    return workload(name, rhs, truth, np.exp(-((grid - 0.2) ** 2) / 0.005), evenly(20, cells), 1,
                     25, 0.005, seed, options={"lband": 1, "uband": 1})  # fmt: skip


@solved_by("LSODA")
def python_loop(cells=2000, seed=0):
    """Transport and saturating uptake in a river, cell by cell in plain Python."""

    def rhs(t, c, p):
        velocity, dispersion, uptake, saturation = p
        rate = np.zeros(cells)
        for i in range(cells):
            left = c[i - 1] if i > 0 else 0.0
            right = c[i + 1] if i < cells - 1 else c[i]
            rate[i] = dispersion * (left - 2 * c[i] + right) * cells**2
            rate[i] -= velocity * (c[i] - left) * cells + uptake * c[i] / (saturation + c[i])
        return rate

    return _river("python_loop", rhs, cells, seed)


@solved_by("LSODA")
def python_loop_if(cells=2000, seed=0):
    """The same, with the usual guard against negative concentrations in each cell."""

    def rhs(t, c, p):
        velocity, dispersion, uptake, saturation = p
        rate = np.zeros(cells)
        for i in range(cells):
            left = c[i - 1] if i > 0 else 0.0
            right = c[i + 1] if i < cells - 1 else c[i]
            rate[i] = dispersion * (left - 2 * c[i] + right) * cells**2
            rate[i] -= velocity * (c[i] - left) * cells
            if c[i] > 0:
                rate[i] -= uptake * c[i] / (saturation + c[i])
        return rate

    return _river("python_loop_if", rhs, cells, seed)


@solved_by("RK45")
def gray_scott(n=64, seed=0):
    """Two species on a torus, by scipy.ndimage.laplace, in a class."""

    class Reactor:
        def spread(self, field):
            return ndimage.laplace(field, mode="wrap")

        def __call__(self, t, x, p):
            du, dv, feed, removal = p
            u, v = x.reshape(2, n, n)
            rates = np.empty((2, n, n))
            rates[0] = du * self.spread(u) - u * v**2 + feed * (1 - u)
            rates[1] = dv * self.spread(v) + u * v**2 - (feed + removal) * v
            return rates.ravel()

    gx, gy = np.meshgrid(*[2 * np.pi * np.arange(n) / n] * 2)
    patch = np.exp(2 * (np.cos(2 * gx) + np.cos(gy + gx) - 2))
    x0 = np.r_[(1 - 0.5 * patch).ravel(), 0.35 * patch.ravel()]
    truth = {"du": 0.16, "dv": 0.08, "feed": 0.035, "removal": 0.05}
    return workload("gray_scott", Reactor(), truth, x0, lattice(8, n), 150, 25, 0.01, seed)
