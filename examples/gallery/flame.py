"""A spectral PDE from a space-time record: Kuramoto and Sivashinsky's wrinkled flame front."""

import matplotlib.pyplot as plt
import numpy as np
from scipy.fft import irfft, rfft, rfftfreq
from scipy.integrate import solve_ivp

import msll_large as ms

TRUTH = {"steepening": 1.0, "instability": 1.0, "damping": 1.0}
POINTS, LENGTH = 128, 32 * np.pi
grid = LENGTH * np.arange(POINTS) / POINTS
k = 2 * np.pi * rfftfreq(POINTS, LENGTH / POINTS)


def rhs(t, u, p):
    """u_t = -a u u_x - b u_xx - c u_xxxx, on a ring."""
    a, b, c = p
    return irfft(-0.5j * a * k * rfft(u * u) + (b * k**2 - c * k**4) * rfft(u))


# The data: a long wave steepens, and breaks up into cells.
t, truth = np.linspace(0, 40, 41), list(TRUTH.values())
u0 = np.cos(grid / 16) * (1 + np.sin(grid / 16))
clean = solve_ivp(rhs, (0, 40), u0, t_eval=t, args=(truth,), rtol=1e-6).y.T
z = clean + 0.2 * np.random.default_rng(0).standard_normal(clean.shape)

model = ms.Model(rhs, POINTS, list(TRUTH))
start = {"steepening": 0.8, "instability": 0.7, "damping": 1.3}
result = ms.fit(model, ms.Experiment(t, z, x0=u0), start)
print(result.summary())

figure, panels = plt.subplots(1, 3, figsize=(7, 2.8), sharey=True, layout="constrained")
fields = {"data": z, "fit": result.fitted, "residuals": result.residuals}
for axes, (title, field) in zip(panels, fields.items(), strict=True):
    colours = axes.pcolormesh(grid, t, field, cmap="RdBu_r", vmin=-3, vmax=3)
    axes.set(title=title, xlabel="x")
panels[0].set_ylabel("t")
figure.colorbar(colours, label="u")
figure.savefig("flame.png")
