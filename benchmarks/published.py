"""Fields that others computed (the data folder `pde`), with 1% noise, as estimation problems.

They are from the repositories maziarraissi/PINNs and maziarraissi/HPM.
"""

from __future__ import annotations

import numpy as np
from scipy.io import loadmat

from benchmarks.storage import data_folder
from benchmarks.workloads import Workload


def _load(name):
    return loadmat(data_folder("pde") / f"{name}.mat")


def _noisy(name, rhs, truth, start, x0, known, observed, t, clean, seed, **extra):
    sigma, random = 0.01 * np.nanstd(clean), np.random.default_rng(seed)
    z = clean + sigma * random.standard_normal(clean.shape)
    if np.iscomplexobj(clean):
        z += 1j * sigma * random.standard_normal(clean.shape)
    return Workload(name, rhs, np.array(truth, float), np.array(start, float), x0, known,
                    observed, t, z, sigma, 10, extra)  # fmt: skip


def _spectral(n, length, linear):
    """u_t = linear(p, ik) u - p[0] u u_x on a ring."""
    ik = 2j * np.pi * np.fft.rfftfreq(n, length / n)

    def rhs(t, u, p):
        return np.fft.irfft(linear(p, ik) * np.fft.rfft(u) - p[0] * ik * np.fft.rfft(u * u) / 2, n)

    return rhs, {"ik": ik, "linear": linear}


def burgers_shock(seed=0, cells=2040):
    """2,000 scattered samples of a shock, as in the table of Raissi, Perdikaris and Karniadakis."""
    file, h = _load("burgers_shock"), 2 / cells

    def rhs(t, u, p):
        w = np.concatenate([[0], u, [0]])
        return -p[0] * (w[2:] ** 2 - w[:-2] ** 2) / (4 * h) + p[1] * np.diff(w, 2) / h**2

    clean, stride = file["usol"].T[:, 1:-1].copy(), cells // 255
    clean.flat[np.random.default_rng([seed, 1]).permutation(clean.size)[2000:]] = np.nan
    x0 = -np.sin(np.pi * np.linspace(-1, 1, cells + 1)[1:-1])
    return _noisy("burgers_shock", rhs, [1, 0.01 / np.pi], [0.5, 0.02], x0, True,
                  np.arange(stride, cells, stride) - 1, file["t"].ravel(), clean, seed)  # fmt: skip


def kdv(seed=0):
    """Solitons on 512 points. The Jacobian is dense, with imaginary eigenvalues up to 1e6."""
    file, observed = _load("KdV"), np.arange(0, 512, 8)
    u = file["uu"].T[::10]
    rhs, extra = _spectral(512, 2, lambda p, ik: -p[1] * ik**3)
    return _noisy("kdv", rhs, [1, 0.0025], [0.7, 0.004], u[0], True, observed,
                  file["tt"].ravel()[::10], u[:, observed], seed, **extra)  # fmt: skip


def kuramoto_sivashinsky_record(seed=0):
    """Stiff chaos on 256 points, all measured, with the initial field unknown."""
    file = _load("kuramoto_sivishinky")
    u = file["uu"].T[:, ::4]
    rhs, extra = _spectral(256, 32 * np.pi, lambda p, ik: -p[1] * ik**2 - p[2] * ik**4)
    return _noisy("kuramoto_sivashinsky_record", rhs, [1, 1, 1], [0.6, 0.5, 1.5], u[0], False,
                  np.arange(256), file["tt"].ravel(), u, seed, **extra)  # fmt: skip


def schroedinger(seed=0):
    """A breather of the nonlinear Schroedinger equation: complex states and complex data."""
    file, observed = _load("NLS"), np.arange(0, 256, 8)
    u, k = file["uu"].T[::10], 2 * np.pi * np.fft.fftfreq(256, 10 / 256)

    def rhs(t, h, p):
        return 1j * (p[0] * np.fft.ifft(-(k**2) * np.fft.fft(h)) + p[1] * np.abs(h) ** 2 * h)

    return _noisy("schroedinger", rhs, [0.5, 1], [0.6, 0.85], u[0], True, observed,
                  file["tt"].ravel()[::10], u[:, observed], seed)  # fmt: skip
