"""Sensitivity equations of the large workloads, derived by hand and compiled, for the peers."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from benchmarks.workloads import Array, Workload


class System(NamedTuple):
    rates: Callable[[Array, Array, Array], None]  # (y, out, p)
    y0: Array
    atol: Callable[[float], Array]  # of rtol; loose on the sensitivities, which only steer
    read: Callable[[Array], tuple[Array, Array]]  # from y at each time to residuals and Jacobian


def sensitivity_system(w: Workload) -> System:
    system = _plume(w) if "advection" in w.extra else _brusselator(w)
    system.rates(system.y0, np.empty_like(system.y0), w.p_start)  # compiling counts as set-up
    return system


def five_diagonals(matrix) -> Array:
    """Row i's weights on the cells i - n, i - 1, i, i + 1 and i + n of an n-by-n grid."""
    n = round(matrix.shape[0] ** 0.5)
    offsets = -n, -1, 0, 1, n
    return np.array([np.pad(matrix.diagonal(k), (max(-k, 0), max(k, 0))) for k in offsets])


def _reader(w: Workload, places):
    """`places[sensor]` holds the indices in y of its state and then its sensitivities."""

    def read(path):
        # A path that blew up is short. NaN makes the trust region shrink.
        y = path[:, places] if len(path) == len(w.t) else np.full((len(w.t), *places.shape), np.nan)
        return (y[..., 0] - w.z).ravel(), y[..., 1:].reshape(w.z.size, -1)

    return read


def _brusselator(w: Workload) -> System:
    import numba

    d, laplacian = len(w.x0_true), w.extra["laplacian"]
    csr = laplacian.indptr.view(np.uint32), laplacian.indices.view(np.uint32), laplacian.data

    @numba.njit(fastmath=True)
    def rates(y, out, p, indptr, indices, values):  # y[cell] = u, du/dp, v, dv/dp
        y, out, spread = y.reshape(-1, 10), out.reshape(-1, 10), np.empty(10)
        for i in range(len(y)):
            spread[:] = 0
            for k in range(indptr[i], indptr[i + 1]):
                for c in range(10):
                    spread[c] += values[k] * y[indices[k], c]
            u, v = y[i, 0], y[i, 5]
            conversion = u * u * v - p[1] * u
            out[i, 0] = p[0] - u + conversion + p[2] * spread[0]
            out[i, 5] = -conversion + p[3] * spread[5]
            for c in range(1, 5):
                change = (2 * u * v - p[1]) * y[i, c] + u * u * y[i, 5 + c] - (c == 2) * u
                out[i, c] = change - y[i, c] + p[2] * spread[c]
                out[i, 5 + c] = -change + p[3] * spread[5 + c]
            out[i, 1] += 1
            out[i, 3] += spread[0]
            out[i, 9] += spread[5]

    y0 = np.zeros((d // 2, 10))
    y0[:, 0], y0[:, 5] = w.x0_true.reshape(2, -1)
    return System(
        lambda y, out, p: rates(y, out, p, *csr),
        y0.ravel(),
        lambda rtol: np.tile([rtol / 100, 1e-2, 1e-2, 1, 1], d),
        _reader(w, 10 * w.observed[:, None] + np.arange(5)),
    )


def _plume(w: Workload) -> System:
    import numba

    d, n = len(w.x0_true), round(len(w.x0_true) ** 0.5)
    diffusion, advection = (five_diagonals(w.extra[key]) for key in ("diffusion", "advection"))
    padded = np.zeros((4, d + 2 * n))

    @numba.njit(fastmath=True, inline="always")
    def stencil(m, x, i):
        sides = m[0, i] * x[i] + m[1, i] * x[i + n - 1] + m[3, i] * x[i + n + 1]
        return sides + m[2, i] * x[i + n] + m[4, i] * x[i + 2 * n]

    @numba.njit(fastmath=True)
    def rates(y, out, p, diffusion, advection, padded):  # the rows of y are u and du/dp
        y, out = y.reshape(4, d), out.reshape(4, d)
        for c in range(4):
            for i in range(d):
                padded[c, n + i] = y[c, i]
        diffusivity, speed, growth = p[0], p[1], p[2]
        for c in range(1, 4):
            x, rate = padded[c], out[c]
            for i in range(d):
                moved = diffusivity * stencil(diffusion, x, i) + speed * stencil(advection, x, i)
                rate[i] = moved + growth * (1 - 2 * y[0, i]) * x[n + i]
        x = padded[0]
        for i in range(d):
            spread, carried = stencil(diffusion, x, i), stencil(advection, x, i)
            crowding = x[n + i] * (1 - x[n + i])
            out[0, i] = diffusivity * spread + speed * carried + growth * crowding
            out[1, i] += spread
            out[2, i] += carried
            out[3, i] += crowding

    return System(
        lambda y, out, p: rates(y, out, p, diffusion, advection, padded),
        np.r_[w.x0_true, np.zeros(3 * d)],
        lambda rtol: np.repeat([rtol / 100, 1, 1e-2, 1e-2], d),
        _reader(w, w.observed[:, None] + d * np.arange(4)),
    )
