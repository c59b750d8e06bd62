"""A drug with a lag: tablets dissolve for some time before they are absorbed."""

import matplotlib.pyplot as plt
import numpy as np
from scipy.integrate import solve_ivp

import msll_large as ms

TRUTH = {"ka": 1.2, "ke": 0.15, "volume": 30.0, "lag": 0.8}
TABLET, TAKEN = 250.0, [0, 12, 24]  # mg, and hours


def rhs(t, x, p):
    gut, blood = x
    ka, ke, volume, _ = p
    return [-ka * gut, ka * gut / volume - ke * blood]


# The data. The model is linear, so the responses to the three tablets add up.
t = np.array([0.5, 1, 1.25, 1.5, 2, 3, 4, 6, 9, 12, 13, 14, 18, 24, 25, 26, 28, 32, 36])
truth = list(TRUTH.values())
one = solve_ivp(rhs, (0, 36), [TABLET, 0], args=(truth,), dense_output=True, rtol=1e-8).sol
clean = sum(one(np.maximum(t - hour - TRUTH["lag"], 0))[1] for hour in TAKEN)
z = clean + 0.3 * np.random.default_rng(0).standard_normal(len(t))

# The fit. Each dose arrives at a time that depends on a parameter.
model = ms.Model(rhs, ["gut", "blood"], list(TRUTH), observe="blood")
doses = [ms.Dose(lambda p, hour=hour: hour + p["lag"], "gut", TABLET) for hour in TAKEN]
data = ms.Experiment(t, z, t0=0, x0=[0, 0], doses=doses)
result = ms.fit(model, data, {"ka": 2, "ke": 0.1, "volume": 50, "lag": 0.3}, log=list(TRUTH))
print(result.summary())

figure, panels = plt.subplots(
    1, 2, figsize=(7, 3.2), width_ratios=[1, 2], sharey=True, layout="constrained"
)
for axes, end in zip(panels, [3.2, 37], strict=True):
    hours = np.linspace(0, end, 400)
    lower, upper = result.band(hours)
    axes.fill_between(hours, lower.ravel(), upper.ravel(), alpha=0.3, label="95% band")
    axes.plot(hours, result.predict(hours), label="fit")
    axes.plot(t, z, "k.", label="samples")
    axes.set(xlim=(0, end), xlabel="hours")
panels[0].set_ylabel("concentration (mg/l)")
panels[1].legend(frameon=False, loc="lower right", ncols=3)
figure.savefig("drug.png")
