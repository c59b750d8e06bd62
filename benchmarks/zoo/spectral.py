"""Models that couple all states through a transform."""

import numpy as np
from scipy import fft, signal, special

from benchmarks.zoo._common import evenly, lattice, solved_by, workload


@solved_by("LSODA")
def kuramoto_sivashinsky(n=512, seed=0):
    """Pseudo-spectral, by rfft and irfft: stiff and mildly chaotic, with a dense Jacobian."""
    length = 200.0
    k = 2 * np.pi * np.fft.rfftfreq(n, length / n)

    def rhs(t, u, p):
        advection, growth, damping = p
        linear = (growth * k**2 - damping * k**4) * np.fft.rfft(u)
        return np.fft.irfft(linear - 0.5j * advection * k * np.fft.rfft(u * u), n)

    angle = 2 * np.pi * np.arange(n) / n
    x0 = np.cos(13 * angle) * (1 + np.sin(3 * angle)) + 0.5 * np.sin(22 * angle)
    truth = {"advection": 1, "growth": 1, "damping": 1}
    return workload("kuramoto_sivashinsky", rhs, truth, x0, evenly(64, n), 15, 30, 0.1, seed)


@solved_by("RK45")
def vorticity(n=64, seed=0):
    """Forced 2-D Navier-Stokes on a torus, by fft2, dealiased."""
    kx, ky = np.meshgrid(*[np.fft.fftfreq(n, 1 / n)] * 2)
    k2 = kx**2 + ky**2
    inverse, keep = 1 / np.where(k2 == 0, 1, k2), np.maximum(abs(kx), abs(ky)) < n / 3
    gx, gy = np.meshgrid(*[2 * np.pi * np.arange(n) / n] * 2)

    def rhs(t, x, p):
        viscosity, drag, forcing = p
        w = x.reshape(n, n)
        spectrum = np.fft.fft2(w)
        u = np.fft.ifft2(1j * ky * inverse * spectrum).real
        v = np.fft.ifft2(-1j * kx * inverse * spectrum).real
        wx, wy = np.fft.ifft2(1j * kx * spectrum).real, np.fft.ifft2(1j * ky * spectrum).real
        change = -np.fft.fft2(u * wx + v * wy) * keep - viscosity * k2 * spectrum
        return (np.fft.ifft2(change).real - drag * w + forcing * np.cos(4 * gy)).ravel()

    x0 = (
        2 * np.sin(gx) * np.cos(2 * gy)
        + 1.5 * np.cos(3 * gx + 1) * np.sin(gy)
        + np.sin(2 * gx + gy)
    )
    truth = {"viscosity": 0.01, "drag": 0.1, "forcing": 0.5}
    return workload("vorticity", rhs, truth, x0.ravel(), lattice(8, n), 5, 20, 0.05, seed)


@solved_by("RK45")
def neural_field(n=1024, seed=0):
    """Amari's field with adaptation, by scipy.signal.fftconvolve with a Mexican hat."""
    grid, dx = np.linspace(-20, 20, n, retstep=True)
    distance = np.abs(np.arange(-200, 201)) * dx
    hat = (1 - distance / 1.5) * np.exp(-distance) * dx

    def rhs(t, x, p):
        weight, threshold, feedback, rate = p
        u, a = x[:n], x[n:]
        drive = signal.fftconvolve(special.expit(4 * (u - threshold)), hat, mode="same")
        return np.concatenate([weight * drive - u - feedback * a, rate * (u - a)])

    x0 = np.r_[np.exp(-(grid**2) / 4) + 0.2 * np.cos(1.3 * grid), np.zeros(n)]
    truth = {"weight": 1.5, "threshold": 0.3, "feedback": 0.5, "rate": 0.2}
    return workload("neural_field", rhs, truth, x0, evenly(32, n), 15, 30, 0.01, seed)


@solved_by("RK23")
def cahn_hilliard(n=48, seed=0):
    """Phase separation between walls, by cosine transforms."""
    waves = np.pi * np.arange(n) / 48.0
    laplacian = -np.add.outer(waves**2, waves**2)

    def rhs(t, x, p):
        mobility, stiffness, quench = p
        c = x.reshape(n, n)
        potential = fft.dctn(c**3 - quench * c, norm="ortho")
        potential -= stiffness * laplacian * fft.dctn(c, norm="ortho")
        return mobility * fft.idctn(laplacian * potential, norm="ortho").ravel()

    spectrum = np.random.default_rng(seed).standard_normal((n, n)) * np.exp(3 * laplacian)
    x0 = fft.idctn(spectrum, norm="ortho").ravel()
    truth = {"mobility": 1.0, "stiffness": 1.0, "quench": 1.0}
    return workload("cahn_hilliard", rhs, truth, x0, lattice(8, n), 12, 24, 0.02, seed)
