"""Estimates, iterations and step counts of a spread of fits, to hold a refactoring to.

python -m benchmarks.record save before.json      # on the old code
python -m benchmarks.record check before.json     # on the new
"""

import argparse
import dataclasses
import json
import sys
import warnings
from pathlib import Path

import numpy as np

import msll_large as ms
from benchmarks import ours, workloads

_COUNTS = "steps", "rejected_steps", "stiff_steps", "sweeps", "linear_iterations", "attempts"
_AGREEMENT = 1e-6


def _lotka(t, x, p):
    return [p[0] * x[0] - p[1] * x[0] * x[1], p[3] * x[0] * x[1] - p[2] * x[1]]


def _robertson(t, x, p):
    fast = p[1] * x[1] * x[2]
    return [-p[0] * x[0] + fast, p[0] * x[0] - fast - p[2] * x[1] ** 2, p[2] * x[1] ** 2]


def _absorption(t, x, p):
    return [-p[0] * x[0], p[0] * x[0] - p[1] * x[1] + p[2]]


def _predators(seed=0, *, rhs=_lotka, **keywords):
    t, random = np.linspace(0, 12, 40), np.random.default_rng(seed)
    z = workloads.measure(_lotka, [4, 1], [1, 0.5, 0.8, 0.3], t, slice(None), 0.0, random)
    z *= np.exp(0.04 * random.standard_normal(z.shape))
    return ms.Model(rhs, 2, 4), ms.Experiment(t, z, **keywords), [1.5, 0.4, 0.5, 0.4]


def _several():
    model, _, start = _predators()
    return ms.fit(model, [_predators(seed)[1] for seed in range(3)], start, local="p1")


def _stiff():
    t, random = np.geomspace(1e-3, 100, 25), np.random.default_rng(0)
    model = ms.Model(_robertson, 3, 3)
    z = ms.simulate(model, t, [1, 0, 0], [0.04, 1e4, 3e7], t0=0).x
    data = ms.Experiment(t, z * np.exp(0.02 * random.standard_normal(z.shape)), t0=0, x0=[1, 0, 0],
                         noise="lognormal")  # fmt: skip
    return ms.fit(model, data, [0.1, 3e3, 1e7], log=model.params)


def _dosed(**options):
    t, random = np.linspace(0.5, 12, 24), np.random.default_rng(0)
    z = 1 + 5 * (np.exp(-0.3 * t) - np.exp(-1.2 * t)) + 0.05 * random.standard_normal(24)
    data = ms.Experiment(t, z, t0=0, x0=ms.SteadyState([0, 0]), doses=[(0, 0, "p3"), (20, 0, 1)])
    return ms.fit(ms.Model(_absorption, 2, 4, observe=1), data, [2, 0.5, 0.5, 3], **options)


def _chaos(size, end, known=False, **options):
    w = dataclasses.replace(workloads.lorenz96(size, end), x0_known=known)
    return ours.fit(w, **options)


def _small(*, fit=None, **keywords):
    return lambda: ms.fit(*_predators(**keywords), **fit or {})


_LIMIT = ms.Constraint(lambda x, p: 4.5 - x[:, 0], at=[6.0, 7.0], kind="ineq")
FITS = {
    "henon_heiles": lambda: ours.fit(workloads.henon_heiles(), intervals=50),
    "fitzhugh_nagumo": lambda: ours.fit(workloads.fitzhugh_nagumo()),
    "rikitake": lambda: ours.fit(workloads.rikitake(), intervals=60),
    "rikitake, 5 intervals": lambda: ours.fit(workloads.rikitake(1), intervals=5),
    "lorenz63": lambda: ours.fit(workloads.lorenz63(end=10)),
    "natural": lambda: ours.fit(workloads.henon_heiles(), intervals=50, damping="natural"),
    "natural, one interval": _small(fit={"damping": "natural", "intervals": 1}),
    "single shooting": _small(fit={"intervals": 1}),
    "ll2": _small(fit={"scheme": "ll2", "rtol": 1e-4}),
    "pade": _small(fit={"backend": "pade", "rtol": 1e-4}),
    "sparse": _small(fit={"solver": "sparse"}),
    "matrix_free": _small(fit={"solver": "matrix_free"}),
    "bounds and log": _small(fit={"bounds": {"p0": (1.05, 2)}, "log": ["p1", "p2"]}),
    "priors": _small(fit={"priors": {"p0": (1.1, 0.01)}}),
    "model_error": _small(fit={"model_error": 0.05}),
    "constraint": _small(fit={"constraints": _LIMIT}),
    "constraint, one interval": _small(fit={"constraints": _LIMIT, "intervals": 1}),
    "lognormal": _small(noise="lognormal", sigma="per_output"),
    "proportional": _small(noise="proportional"),
    "sigma function": _small(sigma=lambda t, x, p: 0.02 + 0.03 * x),
    "student": _small(noise=ms.Noise(loss="student")),
    "correlated": _small(noise=ms.Noise(covariance="estimate", correlation_time="estimate")),
    "untraced": _small(rhs=lambda t, x, p: _lotka(t, np.frombuffer(x.tobytes()), p)),
    "several experiments": _several,
    "stiff": _stiff,
    "dose and steady state": _dosed,
    "dose, matrix_free": lambda: _dosed(solver="matrix_free"),
    "lorenz96, 40": lambda: _chaos(40, 3),
    "lorenz96, 120, x0 known": lambda: _chaos(120, 0.5, known=True),
    "lorenz96, 600": lambda: _chaos(600, 1),
    "lorenz96, model_error": lambda: _chaos(300, 2, model_error=0.03),
    "brusselator": lambda: ours.fit(workloads.brusselator(16)),
}


def measure(name: str) -> dict:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        result = FITS[name]()
    counts = {key: result.stats[key] for key in _COUNTS}
    return {
        "exact": counts | {"status": result.status, "iterations": result.iterations},
        "close": [*result.p, *result.stderr, result.loglik],
    }


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("action", choices=["save", "check"])
    parser.add_argument("file", type=Path)
    parser.add_argument("fits", nargs="*", default=list(FITS))
    settings = parser.parse_args()
    if settings.action == "save":
        settings.file.write_text(json.dumps({name: measure(name) for name in settings.fits}))
        return 0
    saved, changed = json.loads(settings.file.read_text()), 0
    for name in settings.fits:
        old, new = saved[name], measure(name)
        close = np.allclose(new["close"], old["close"], _AGREEMENT, 0, equal_nan=True)
        if not close or old["exact"] != new["exact"]:
            changed += 1
            print(f"{name}:\n  was {old}\n  now {new}")
    print(f"{changed} of {len(settings.fits)} fits changed")
    return int(changed > 0)


if __name__ == "__main__":
    sys.exit(main())
