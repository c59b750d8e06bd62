"""Large workloads of other kinds than the Brusselator: real data, transport, many parameters."""

import numpy as np
import scipy.sparse as sp

from benchmarks.storage import data_folder
from benchmarks.workloads import Workload, grid_sensors, measure, no_flux_line


def _centres(n):
    return (g.ravel() for g in np.meshgrid(*[(np.arange(n) + 0.5) / n] * 2))


def _face_differences(n):
    """For each inner face of an n-by-n grid, the cell after it less the cell before: x, then y."""
    line, eye = sp.diags([-1.0, 1.0], [0, 1], shape=(n - 1, n)), sp.eye(n)
    differences = sp.vstack([sp.kron(eye, line), sp.kron(line, eye)]).tocsr()
    differences.eliminate_zeros()
    return differences


def scratch_assay(cells=1000):
    """Fisher-KPP on the 20,000-cell assay of Jin et al. (2016). Stiffness grows as cells^2.

    The data are real, so `p_true` holds SciPy's least-squares optimum at 1,000 cells.
    """
    table = np.loadtxt(data_folder("scratch_assay") / "pc3_20000.csv", delimiter=",", skiprows=1)
    width, capacity, positions = 1900 / cells, 1.7e-3, 25 + 50 * np.arange(38)
    laplacian = (no_flux_line(cells) / 1900**2).tocsr()

    def rhs(t, u, p):
        return p[0] * (laplacian @ u) + p[1] * u * (1 - u / capacity)

    x0 = np.interp((np.arange(cells) + 0.5) * width, positions, table[0, 1:])
    left, share = np.divmod(positions / width - 0.5, 1)
    where = np.tile(np.arange(38), 2), np.r_[left, left + 1].astype(int)
    sensors = sp.csr_array((np.r_[1 - share, share], where), shape=(38, cells))
    return Workload(f"scratch_assay_{cells}", rhs, np.array([1042.48, 0.063962]),
                    np.array([500, 0.05]), x0, True, left.astype(int), table[1:, 0], table[1:, 1:],
                    1.3e-4, 1, sensors=sensors)  # fmt: skip


def plume(n=90, seed=0):
    """A population that spreads and grows while a vortex stirs it: d = n^2, x0 known.

    The flux is upwinded, so the Jacobian is far from symmetric and has complex eigenvalues.
    p is the diffusivity, the vortex's speed and the growth rate.
    """
    rng = np.random.default_rng(seed)
    differences, edge = _face_differences(n), np.sin(np.pi * np.arange(n + 1) / n)
    stream = np.outer(edge, edge) / np.pi  # at the corners, so that the flow has no divergence
    velocity = n * np.r_[np.diff(stream, axis=0)[:, 1:-1].ravel(), -np.diff(stream)[1:-1].ravel()]
    upwind = sp.diags(velocity.clip(min=0)) @ (-differences).maximum(0)
    upwind += sp.diags(velocity.clip(max=0)) @ differences.maximum(0)
    advection = (n * differences.T @ upwind).tocsr()
    laplacian = sp.kronsum(no_flux_line(n), no_flux_line(n)).tocsr()

    def rhs(t, u, p):
        diffusivity, speed, growth = p
        return diffusivity * (laplacian @ u) + speed * (advection @ u) + growth * u * (1 - u)

    gx, gy = _centres(n)
    x0 = np.exp(-((gx - 0.5) ** 2 + (gy - 0.2) ** 2) / 0.02)
    p, t, observed = np.array([0.005, 1.0, 0.8]), np.linspace(0.125, 5, 40), grid_sensors(n)
    z = measure(rhs, x0, p, t, observed, 0.02, rng, tol=1e-8)
    return Workload(f"plume_{n * n}", rhs, p, np.array([0.008, 0.8, 0.5]), x0, True, observed,
                    t, z, 0.02, 10, {"diffusion": laplacian, "advection": advection})  # fmt: skip


def diffusion_field(n=32, seed=0):
    """Heat flow with an unknown log-conductivity in each of n^2 cells, under a smoothness prior.

    Two sources alternate, so that heat crosses each cell in several directions. Every other
    cell in each direction is measured.
    """
    rng = np.random.default_rng(seed)
    differences = _face_differences(n)
    gradient, divergence = n * differences, (-n * differences.T).tocsr()
    to_faces = abs(differences) / 2
    gx, gy = _centres(n)
    across, along = 4 * np.cos(2 * np.pi * gx), 4 * np.cos(2 * np.pi * gy)

    def rhs(t, u, p):
        flux = 0.02 * np.exp(to_faces @ p) * (gradient @ u)
        return divergence @ flux + np.cos(3 * t) * across + np.sin(3 * t) * along

    def priors(p):
        return np.concatenate([differences @ p / 0.1, p / 2])

    p = 0.8 * np.exp(-((gx - 0.3) ** 2 + (gy - 0.6) ** 2) / 0.04)
    p -= 0.6 * np.exp(-((gx - 0.7) ** 2 + (gy - 0.3) ** 2) / 0.03)
    x0, t = np.cos(np.pi * gx) + np.cos(np.pi * gy), np.linspace(0.1, 2, 20)
    observed = grid_sensors(n, n // 2)
    z = measure(rhs, x0, p, t, observed, 0.01, rng, tol=1e-8)
    return Workload(f"diffusion_field_{n * n}", rhs, p, np.zeros(n * n), x0, True, observed,
                    t, z, 0.01, 1, priors=priors)  # fmt: skip
