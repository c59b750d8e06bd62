"""What a specialist writes by hand for one problem, with a step tuned to just suffice.

These are faster than every general tool in peers.py. Each is `prepare(workload) -> solve`.
"""

from __future__ import annotations

import numba
import numpy as np
from scipy import fft

from benchmarks.peers import gauss_newton
from benchmarks.workloads import Workload


@numba.njit(fastmath=True)
def _stage(y, older, y0, f0, out, p, mu, nu, rest, a, b, first):
    """One stage of RKC on y[column, field, row, cell], with a ring of ghost cells."""
    n = y.shape[2] - 2
    for c in range(5):
        for k in range(2):
            for i in range(1, n + 1):
                y[c, k, 0, i], y[c, k, n + 1, i] = y[c, k, 1, i], y[c, k, n, i]
                y[c, k, i, 0], y[c, k, i, n + 1] = y[c, k, i, 1], y[c, k, i, n]
    du, dv = p[2] * n * n, p[3] * n * n
    fu, fv, lu, lv = np.empty(n), np.empty(n), np.empty(n), np.empty(n)
    for i in range(1, n + 1):
        u, v = y[0, 0, i], y[0, 1, i]
        for c in range(5):
            U, Un, Us = y[c, 0, i], y[c, 0, i - 1], y[c, 0, i + 1]
            V, Vn, Vs = y[c, 1, i], y[c, 1, i - 1], y[c, 1, i + 1]
            if c == 0:
                for j in range(n):
                    lu[j] = Un[j + 1] + Us[j + 1] + U[j] + U[j + 2] - 4 * U[j + 1]
                    lv[j] = Vn[j + 1] + Vs[j + 1] + V[j] + V[j + 2] - 4 * V[j + 1]
                    r = u[j + 1] * u[j + 1] * v[j + 1] - p[1] * u[j + 1]
                    fu[j], fv[j] = p[0] - u[j + 1] + r + du * lu[j], dv * lv[j] - r
            else:
                e1, e2 = 1.0 * (c == 1), 1.0 * (c == 2)
                e3, e4 = 1.0 * n * n * (c == 3), 1.0 * n * n * (c == 4)
                for j in range(n):
                    r = (2 * u[j + 1] * v[j + 1] - p[1]) * U[j + 1]
                    r += u[j + 1] * u[j + 1] * V[j + 1] - e2 * u[j + 1]
                    spread_u = Un[j + 1] + Us[j + 1] + U[j] + U[j + 2] - 4 * U[j + 1]
                    spread_v = Vn[j + 1] + Vs[j + 1] + V[j] + V[j + 2] - 4 * V[j + 1]
                    fu[j] = r - U[j + 1] + du * spread_u + e1 + e3 * lu[j]
                    fv[j] = dv * spread_v - r + e4 * lv[j]
            for k in range(2):
                f = fu if k == 0 else fv
                new, now, old = out[c, k, i], y[c, k, i], older[c, k, i]
                start, slope = y0[c, k, i], f0[c, k, i]
                if first:
                    for j in range(n):
                        slope[j + 1] = f[j]
                for j in range(n):
                    kept = mu * now[j + 1] + nu * old[j + 1] + rest * start[j + 1]
                    new[j + 1] = kept + a * f[j] + b * slope[j + 1]


def _rkc_coefficients(s):
    """Second-order Runge-Kutta-Chebyshev with s stages (Sommeijer, Shampine and Verwer)."""
    w0 = 1 + 2 / 13 / s**2
    T, D, E = [1, w0], [0, 1], [0, 0]  # Chebyshev's polynomials at w0, and two derivatives
    for _ in range(s - 1):
        T.append(2 * w0 * T[-1] - T[-2])
        D.append(2 * T[-2] + 2 * w0 * D[-1] - D[-2])
        E.append(4 * D[-2] + 2 * w0 * E[-1] - E[-2])
    w1, b = D[s] / E[s], [E[max(j, 2)] / D[max(j, 2)] ** 2 for j in range(s + 1)]
    return b[1] * w1, [
        (
            2 * b[j] * w0 / b[j - 1],
            -b[j] / b[j - 2],
            2 * b[j] * w1 / b[j - 1],
            1 - b[j - 1] * T[j - 1],
        )
        for j in range(2, s + 1)
    ]


def rkc_expert(w: Workload, h: float = 0.025):
    """The Brusselator by stabilised explicit steps on a fused stencil, on one thread.

    It ends about half a standard error from the optimum; half the step gives 0.15.
    """
    n = round((len(w.x0_true) / 2) ** 0.5)

    def both(p):
        radius = 8 * max(abs(p[2]), abs(p[3])) * n * n + 30
        first, stages = _rkc_coefficients(2 + int(np.sqrt(1.54 * h * radius)))
        y0, f0, now, old, new = np.zeros((5, 5, 2, n + 2, n + 2))
        y0[0, :, 1:-1, 1:-1], samples = w.x0_true.reshape(2, n, n), []
        for _ in w.t:
            for _ in range(round(w.t[0] / h)):
                _stage(y0, y0, y0, f0, now, p, 1.0, 0.0, 0.0, first * h, 0.0, True)
                old[:] = y0
                for mu, nu, m, a in stages:
                    _stage(now, old, y0, f0, new, p, mu, nu, 1 - mu - nu, m * h, -a * m * h, False)
                    now, old, new = new, now, old
                y0, now = now, y0
            samples.append(y0[:, 0, 1:-1, 1:-1].reshape(5, -1)[:, w.observed])
        y = np.array(samples)
        return (y[:, 0] - w.z).ravel(), y[:, 1:].transpose(0, 2, 1).reshape(-1, 4)

    _stage(*np.zeros((5, 5, 2, 4, 4)), w.p_start, 1.0, 0.0, 0.0, 0.0, 0.0, True)
    return lambda: gauss_newton(both, w.p_start)


def _etdrk4(w: Workload, substeps: int):
    """From p to residuals and their Jacobian, by Cox and Matthews' ETDRK4 on a batch that holds
    the shifted parameters of the differences too.
    """
    ik, h, count = w.extra["ik"], (w.t[1] - w.t[0]) / substeps, len(w.p_start)

    def both(p):
        batch = (p * (1 + 1e-6 * np.eye(count + 1, count, -1))).T[..., None]
        L, g = h * w.extra["linear"](batch, ik), -batch[0] * ik / 2
        r = L[..., None] + np.exp(2j * np.pi * (np.arange(16) + 0.5) / 16)  # means on a circle
        e, whole, half = np.exp(r), np.exp(L), np.exp(L / 2)
        Q = h * ((np.exp(r / 2) - 1) / r).mean(-1)
        f1 = h * ((-4 - r + e * (4 - 3 * r + r * r)) / r**3).mean(-1)
        f2 = h * ((2 + r + e * (r - 2)) / r**3).mean(-1)
        f3 = h * ((-4 - 3 * r - r * r + e * (4 - r)) / r**3).mean(-1)

        def N(v):
            return g * fft.rfft(fft.irfft(v) ** 2)

        v = np.tile(fft.rfft(w.x0_true), (count + 1, 1))
        samples = [fft.irfft(v)[:, w.observed]]
        for _ in w.t[1:]:
            for _ in range(substeps):
                Nv = N(v)
                a = half * v + Q * Nv
                Na = N(a)
                Nb = N(half * v + Q * Na)
                v = whole * v + f1 * Nv + 2 * f2 * (Na + Nb) + f3 * N(half * a + Q * (2 * Nb - Nv))
            samples.append(fft.irfft(v)[:, w.observed])
        y = np.stack(samples, 1).reshape(count + 1, -1)
        return y[0] - w.z.ravel(), ((y[1:] - y[0]) / (1e-6 * p[:, None])).T

    return both


def etdrk4_expert(w: Workload, substeps: int = 20):
    """A spectral workload of published.py with x0 known."""
    both = _etdrk4(w, substeps)
    return lambda: gauss_newton(both, w.p_start)


def etdrk4_optimum(w: Workload, substeps: int = 200):
    """The optimum and its standard errors, by three Gauss-Newton steps from the truth."""
    both, p = _etdrk4(w, substeps), w.p_true
    for _ in range(3):
        residuals, jacobian = both(p)
        p = p - np.linalg.lstsq(jacobian, residuals)[0]
    variances = np.linalg.inv(jacobian.T @ jacobian).diagonal() * np.mean(residuals**2)
    return np.array([p, np.sqrt(variances)])
