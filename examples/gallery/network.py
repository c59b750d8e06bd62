"""A chaotic network: Lorenz's ring of 20 sites, with a quarter of them hidden."""

import matplotlib.pyplot as plt
import numpy as np
from scipy.integrate import solve_ivp

import msll_large as ms

TRUTH = {"forcing": 8.0, "damping": 1.0}
SITES = 20


def rhs(t, x, p):
    return (np.roll(x, -1) - np.roll(x, 2)) * np.roll(x, 1) - p[1] * x + p[0]


# The data. Every fourth site is never measured, and the initial state is unknown.
random, t = np.random.default_rng(0), np.linspace(0, 15, 301)
start, truth = random.normal(2, 3, SITES), list(TRUTH.values())
states = solve_ivp(rhs, (-2, 15), start, "DOP853", t, args=(truth,), rtol=1e-9, atol=1e-9).y.T
measured = [site for site in range(SITES) if site % 4]
z = states[:, measured] + 0.5 * random.standard_normal((len(t), len(measured)))

model = ms.Model(rhs, SITES, list(TRUTH), observe=measured)
result = ms.fit(model, ms.Experiment(t, z), {"forcing": 5.0, "damping": 0.5})
print(result.summary())

# One trajectory cannot follow chaos for so long, even from the true state with p only 0.1% off.
alone = ms.simulate(model, t, states[0], 1.001 * np.array(truth)).x

figure, panels = plt.subplots(2, figsize=(7, 3.8), sharex=True, layout="constrained")
curves = {"the fit": result.predict(t, states=True), "one trajectory, with p 0.1% off": alone}
for axes, (title, curve) in zip(panels, curves.items(), strict=True):
    axes.plot(t, states[:, 0], color="0.75", linewidth=4)
    axes.plot(t, curve[:, 0], linewidth=1.2)
    axes.set(title=f"{title} (blue), and the truth (grey)", ylabel="hidden site 0")
panels[1].set_xlabel("t")
figure.savefig("network.png")
