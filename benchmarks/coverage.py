"""Counts, censored values and Laplace noise: do 95% intervals cover, and is the maximum found?

The first few records of each case are also fitted by Nelder and Mead's method, with SciPy's
densities on a closed form or on `odeint`. `--large` fits the zoo's metapopulation to daily counts.
"""

import argparse
import time
import warnings
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import stats
from scipy.integrate import odeint, solve_ivp
from scipy.optimize import minimize

import msll_large as ms
from benchmarks.zoo.networks import metapopulation

WEEKS, OUTBREAK = np.arange(0, 141, 7.0), [1e5 - 5, 5, 0]
RECOVERY = 0.2  # where it is known, and the share of cases that are reported is not
HOURS, LIMIT = np.r_[0.25, 0.5, 0.75, 1:25], 0.3


def sir(t, x, p):
    new = p[0] * x[0] * x[1] / 1e5
    return [-new, new - p[1] * x[1], new]


def oral(t, x, p):
    return [-p[0] * x[0], p[0] * x[0] / p[2] - p[1] * x[1]]


def weekly(p):
    totals = odeint(sir, OUTBREAK, WEEKS, (p,), tfirst=True, rtol=1e-11, atol=1e-10)[:, 2]
    return np.maximum(np.diff(totals), 1e-300)


def levels(p):
    ka, ke, volume = p[:3]
    return 100 * ka / (volume * (ka - ke)) * (np.exp(-ke * HOURS) - np.exp(-ka * HOURS))


class Case(NamedTuple):
    noise: str
    law: Callable  # of the data, given the model's parameters and then the noise's
    truth: list[float]
    is_censored: bool = False
    model: ms.Model | None = None  # by default the plain epidemic, or the oral dose

    @property
    def is_epidemic(self) -> bool:
        return self.noise in ("poisson", "negative_binomial")

    def record(self, seed: int) -> tuple[ms.Experiment, Callable]:
        """Drawn data, and their log likelihood."""
        z = self.law(self.truth).rvs(random_state=np.random.default_rng(seed))
        below = (z < LIMIT) & self.is_censored

        def loglik(p):
            law = self.law(p)
            densities = law.logpmf(z) if self.is_epidemic else law.logpdf(z)
            return np.where(below, law.logcdf(LIMIT), densities).sum()

        t, x0 = (WEEKS[1:], OUTBREAK) if self.is_epidemic else (HOURS, [100, 0])
        data = ms.Experiment(
            t, np.where(below, LIMIT, z), t0=0, x0=x0, noise=self.noise,
            increments=self.is_epidemic, censored=-1 * below,
        )  # fmt: skip
        return data, loglik


DRUG = [1.2, 0.25, 20.0, 0.15]
CASES = {
    "Poisson": Case("poisson", lambda p: stats.poisson(weekly(p)), [0.4, 0.2]),
    "negative binomial": Case(
        "negative_binomial",
        lambda p: stats.nbinom(p[2], p[2] / (p[2] + p[1] * weekly([p[0], RECOVERY]))),
        [0.4, 0.3, 10.0],
        model=ms.Model(
            lambda t, x, p: sir(t, x, [p[0], RECOVERY]), 3, 2, observe=lambda t, x, p: p[1] * x[2]
        ),
    ),
    # With so much noise, a slow recovery explains some records better than the true one does.
    "negative binomial, two optima": Case(
        "negative_binomial",
        lambda p: stats.nbinom(p[2], p[2] / (p[2] + weekly(p[:2]))),
        [0.4, 0.2, 10.0],
    ),
    "censored, normal": Case("normal", lambda p: stats.norm(levels(p), p[3]), DRUG, True),
    "censored, lognormal": Case(
        "lognormal", lambda p: stats.lognorm(p[3], scale=levels(p)), DRUG, True
    ),
    "censored, proportional": Case(
        "proportional", lambda p: stats.norm(levels(p), p[3] * levels(p)), DRUG, True
    ),
    "Laplace": Case("laplace", lambda p: stats.laplace(levels(p), p[3]), DRUG),
}


def direct_maximum(loglik: Callable, start: list[float]) -> tuple[np.ndarray, float]:
    logs = np.log(start)
    for _ in range(3):  # a fresh simplex leaves a kink on which the last one collapsed
        found = minimize(lambda u: -loglik(np.exp(u)), logs, method="Nelder-Mead", tol=1e-5)
        logs = found.x
    return np.exp(logs), -found.fun


def report(name: str, seeds: int, compared: int, intervals: int | str) -> None:
    case = CASES[name]
    plain = ms.Model(sir, 3, 2, observe=2) if case.is_epidemic else ms.Model(oral, 2, 3, observe=1)
    model = case.model or plain
    truth = np.array(case.truth[: len(model.params)])
    covered, shifts, losses, failed, warned, seconds = [], [0.0], [0.0], 0, 0, []
    for seed in range(seeds):
        data, loglik = case.record(seed)
        started = time.process_time()
        result = ms.fit(model, data, 1.25 * truth, intervals=intervals, threads=1)
        seconds.append(time.process_time() - started)
        lower, upper = result.confint().T
        covered.append((lower < truth) & (truth < upper))
        failed += not result.success
        warned += bool(result.warnings)
        if seed < compared:
            best, value = direct_maximum(loglik, case.truth)
            shifts.append(np.abs((result.p - best[: len(truth)]) / result.stderr).max())
            losses.append(abs(value - result.loglik))
    shares = ", ".join(f"{share:.1%}" for share in np.mean(covered, axis=0))
    print(
        f"| {name} | {shares} | {max(shifts):.4f} | {max(losses):.5f} | {failed} | {warned} "
        f"| {np.median(seconds):.3f} |",
        flush=True,
    )


def large(noise: str) -> None:
    """Those who have had their onset are infectious or recovered, so their sum is the total."""
    w, patches = metapopulation(), 40

    def onsets(t, x, p):
        return x.reshape(4, patches, -1)[2:].sum(axis=(0, 2))

    days = np.arange(121.0)
    path = solve_ivp(
        w.rhs, (0, 120), w.x0_true, t_eval=days, args=(w.p_true,), rtol=1e-9, atol=1e-9
    )
    means = np.diff([onsets(0, x, None) for x in path.y.T], axis=0)
    random = np.random.default_rng(0)
    z = random.poisson(means if noise == "poisson" else random.gamma(10, means / 10))
    data = ms.Experiment(days[1:], z, t0=0, x0=w.x0_true, noise=noise, increments=True)
    model = ms.Model(w.rhs, len(w.x0_true), w.extra["names"], observe=onsets)
    started = time.process_time()
    result = ms.fit(model, data, w.p_start, threads=1)
    print(
        f"{noise}: {result.status} in {result.iterations} iterations and "
        f"{time.process_time() - started:.1f} s by {result.solver}; errors in standard errors "
        f"{np.round((result.p - w.p_true) / result.stderr, 2)}; k {result.noise[0].get('k')}; "
        f"warnings {result.warnings}",
        flush=True,
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="*", default=list(CASES))
    parser.add_argument("--seeds", type=int, default=300)
    parser.add_argument("--compared", type=int, default=10, help="records that SciPy fits too")
    parser.add_argument("--intervals", type=int, help="by default, as `fit` chooses")
    parser.add_argument("--large", action="store_true")
    args = parser.parse_args()
    warnings.simplefilter("ignore")
    if args.large:
        large("poisson")
        large("negative_binomial")
        return
    print(
        "| Noise | Coverage | Shift, in s.e. | Difference in loglik | Failed | Warned | Seconds |"
    )
    for name in args.cases:
        report(name, args.seeds, args.compared, args.intervals or "auto")


if __name__ == "__main__":
    main()
