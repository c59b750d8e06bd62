"""A posterior by MCMC: `likelihood` drives emcee, on growth that has barely begun to level off."""

import emcee
import matplotlib.pyplot as plt
import numpy as np
from scipy.integrate import solve_ivp

import msll_large as ms

TRUTH = {"rate": 0.8, "capacity": 10.0}
LOWER, UPPER = np.array([0.1, 2.0]), np.array([3.0, 40.0])  # of a uniform prior
WALKERS, STEPS, BURN_IN = 10, 800, 50


def rhs(t, x, p):
    return p[0] * x * (1 - x / p[1])


random, t = np.random.default_rng(0), np.linspace(0.25, 4.25, 17)
clean = solve_ivp(rhs, (0, 5), [0.5], t_eval=t, args=(list(TRUTH.values()),), rtol=1e-8).y[0]
z = clean + 0.25 * random.standard_normal(len(t))

model = ms.Model(rhs, ["N"], list(TRUTH))
data = ms.Experiment(t, z, t0=0, x0=[0.5], sigma=0.25)
result = ms.fit(model, data, {"rate": 1.0, "capacity": 5.0})
likelihood = ms.likelihood(model, data)


def log_posterior(p):
    if (p < LOWER).any() or (p > UPPER).any():
        return -np.inf
    try:
        return likelihood.loglik(p)
    except ms.ModelError:
        return -np.inf


# The fit says where the walkers should start.
walkers = random.multivariate_normal(result.p, result.cov / 4, WALKERS)
seed = np.random.RandomState(0).get_state()
sampler = emcee.EnsembleSampler(WALKERS, len(TRUTH), log_posterior)
sampler.run_mcmc(emcee.State(walkers, random_state=seed), STEPS)
draws = sampler.get_chain(discard=BURN_IN, flat=True)

intervals = {
    "posterior": np.quantile(draws, [0.025, 0.975], axis=0).T,
    "profile": np.array([ms.profile(result, name).interval for name in TRUTH]),
    "confint": result.confint(),
}
for kind, ends in intervals.items():
    print(f"{kind:10}", ends.round(2).tolist())

figure, panels = plt.subplots(1, 2, figsize=(7, 3), layout="constrained")
for j, (axes, name) in enumerate(zip(panels, TRUTH, strict=True)):
    tallest = axes.hist(draws[:, j], 30, color="0.8")[0].max()
    for row, (kind, ends) in enumerate(intervals.items(), 1):
        axes.plot(ends[j], [-0.08 * row * tallest] * 2, linewidth=3, label=kind)
    axes.set(xlabel=name, yticks=[])
panels[0].set_ylabel("posterior density")
panels[1].legend(title="95% intervals", frameon=False)
figure.savefig("posterior.png")
