"""Schnakenberg's reaction with diffusion on a square, fitted by Krylov to 64 noisy sensors.

The right-hand side is plain NumPy and `scipy.sparse`; its Jacobian is found automatically.
"""

import numpy as np
import scipy.sparse as sp
from scipy.integrate import solve_ivp

import msll_large as ms
from msll_large._typing import Array

TRUTH = {"a": 0.1, "b": 0.7, "Du": 0.002, "Dv": 0.01}
START = {"a": 0.15, "b": 0.55, "Du": 0.004, "Dv": 0.02}
_SENSORS_A_SIDE, _SIGMA = 8, 0.03


def make_model(grid: int) -> ms.Model:
    """2 grid^2 states: u in each cell, then v. Nothing flows through the edges."""
    cells = grid * grid
    difference = sp.diags_array([-1.0, 1.0], offsets=[0, 1], shape=(grid - 1, grid)) * grid
    line = -difference.T @ difference
    laplacian = sp.kronsum(line, line, format="csr")

    def rhs(t: float, x: Array, p: Array) -> Array:
        a, b, du, dv = p
        u, v = x[:cells], x[cells:]
        reaction = u * u * v
        return np.concatenate(
            [a - u + reaction + du * (laplacian @ u), b - reaction + dv * (laplacian @ v)]
        )

    along = (np.arange(_SENSORS_A_SIDE) * grid + grid // 2) // _SENSORS_A_SIDE
    states = [f"{field}[{i},{j}]" for field in "uv" for i in range(grid) for j in range(grid)]
    sensors = [f"u[{i},{j}]" for i in along for j in along]
    return ms.Model(rhs, states, list(TRUTH), observe=sensors)


def make_data(model: ms.Model, grid: int, seed: int = 0) -> ms.Experiment:
    """SciPy's solution from a known initial pattern, with noise."""
    across, down = (np.pi * (np.indices((grid, grid)) + 0.5) / grid).reshape(2, -1)
    x0 = np.concatenate([0.9 + 0.6 * np.cos(2 * across) * np.cos(down), 1 + 0.4 * np.cos(across)])
    t, p = np.linspace(0.5, 15, 30), list(TRUTH.values())
    states = solve_ivp(model.rhs, (0, t[-1]), x0, t_eval=t, args=(p,), rtol=1e-6, atol=1e-8).y
    clean = states[[model.states.index(name) for name in model.outputs or ()]].T
    noise = _SIGMA * np.random.default_rng(seed).standard_normal(clean.shape)
    return ms.Experiment(t, clean + noise, t0=0.0, x0=x0)


def run(grid: int = 40, progress: bool | None = None) -> ms.FitResult:
    """Estimate the two supply rates and the two diffusivities."""
    model = make_model(grid)
    data = make_data(model, grid)
    return ms.fit(model, data, START, log=["Du", "Dv"], backend="krylov", progress=progress)


if __name__ == "__main__":
    print(run().summary())
