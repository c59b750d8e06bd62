"""An epidemic from weekly counts: how fast does it spread, and how will it end?"""

import matplotlib.pyplot as plt
import numpy as np
from scipy.integrate import solve_ivp

import msll_large as ms

POPULATION, RECOVERY = 200_000, 1 / 5  # per day
TRUTH = {"R0": 1.6, "reported": 0.3, "seed": 20.0}


def rhs(t, x, p):
    susceptible, infectious, _ = x
    r0, reported, _ = p
    infections = r0 * RECOVERY * susceptible * infectious / POPULATION
    return [-infections, infections - RECOVERY * infectious, reported * infections]


def initial(p):
    return [POPULATION - p[2], p[2], 0.0]


# The data: new cases in each of 20 weeks, which scatter more than Poisson counts would.
days, truth = np.arange(0, 141, 7), list(TRUTH.values())
total = solve_ivp(rhs, (0, 140), initial(truth), t_eval=days, args=(truth,), rtol=1e-8).y[2]
cases = np.random.default_rng(1).negative_binomial(40, 40 / (40 + np.diff(total)))

# The fit, to the first 11 weeks. The state "cases" is a running total, and the data its increments.
model = ms.Model(rhs, ["S", "I", "cases"], list(TRUTH), observe="cases")
data = ms.Experiment(
    days[1:12], cases[:11], t0=0, x0=initial, noise="negative_binomial", increments=True
)
result = ms.fit(model, data, {"R0": 2.0, "reported": 0.5, "seed": 5.0}, log=list(TRUTH))
print(result.summary())

figure, axes = plt.subplots(figsize=(7, 3.2), layout="constrained")
weeks = days[1:] // 7
axes.bar(weeks[:11], cases[:11], color="C0", label="counts that were fitted")
axes.bar(weeks[11:], cases[11:], color="0.8", label="later counts")
axes.plot(weeks, np.diff(result.predict(days).ravel()), "C1.-", label="fit and forecast")
axes.set(xlabel="week", ylabel="new cases", xticks=weeks[1::2])
axes.legend(frameon=False)
figure.savefig("epidemic.png")
