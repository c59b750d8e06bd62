"""Models with closed forms or SciPy's integration, and their likelihoods maximised directly."""

import numpy as np
import pytest
from scipy.integrate import odeint
from scipy.optimize import minimize

import msll_large as ms

LAYOUTS = {
    "auto": {},
    "single": {"intervals": 1},
    "nodes between samples": {"intervals": [0.05, 0.31, 0.52, 0.77], "solver": "sparse"},
    "block_qr": {"intervals": 4, "solver": "block_qr"},
    "matrix_free": {"intervals": 4, "solver": "matrix_free"},
}
layouts = pytest.mark.parametrize("layout", LAYOUTS)


def options(layout, end):
    chosen = dict(LAYOUTS[layout])
    if isinstance(chosen.get("intervals"), list):
        chosen["intervals"] = end * np.array(chosen["intervals"])
    return chosen


def sir(t, x, p):
    new = p[0] * x[0] * x[1] / 1e4
    return [-new, new - p[1] * x[1], new]


EPIDEMIC = ms.Model(sir, ["S", "I", "cases"], ["beta", "gamma"], observe="cases")
OUTBREAK, WEEKS, RATES = [1e4 - 5, 5, 0], np.arange(7.0, 141, 7), np.array([0.4, 0.2])


def epidemic(p, t=WEEKS):
    """The states at t0 = 0 and at the times."""
    return odeint(sir, OUTBREAK, np.r_[0, t], (p,), tfirst=True, rtol=1e-10, atol=1e-10)


def weekly(p, t=WEEKS):
    return np.maximum(np.diff(epidemic(p, t)[:, 2]), 1e-300)


ORAL = ms.Model(
    lambda t, x, p: [-p[0] * x[0], p[0] * x[0] / p[2] - p[1] * x[1]],
    ["gut", "C"],
    ["ka", "ke", "V"],
    observe="C",
)
DOSE, HOURS, DRUG = [100, 0], np.r_[0.25, 0.5, 0.75, 1:25], np.array([1.2, 0.25, 20.0])


def oral(p, t=HOURS):
    ka, ke, volume = p[:3]
    return 100 * ka / (volume * (ka - ke)) * (np.exp(-ke * t) - np.exp(-ka * t))


def maximum(loglik, start, rounds=1):
    """The positive parameters at which it is largest, and its value there."""
    logs = np.log(start)
    for _ in range(rounds):  # a fresh simplex leaves a kink on which the last one collapsed
        found = minimize(
            lambda u: -loglik(np.exp(u)), logs, method="Nelder-Mead",
            options={"xatol": 1e-4, "fatol": 1e-6},
        )  # fmt: skip
        logs = found.x
    return np.exp(logs), -found.fun


def curvature_errors(loglik, p):
    steps = 1e-3 * np.diag(p)
    hessian = [
        [
            loglik(p + a + b) - loglik(p + a - b) - loglik(p - a + b) + loglik(p - a - b)
            for a in steps
        ]
        for b in steps
    ]
    return 2e-3 * p * np.sqrt(np.diag(np.linalg.inv(-np.array(hessian))))


def assert_is_maximum(result, best, loglik):
    assert result.success, result.message
    assert result.loglik == pytest.approx(loglik, abs=2e-3)
    assert (np.abs(result.p - best[: len(result.p)]) < 0.03 * result.stderr).all()
