"""The register of models, their data, and the fit by plain SciPy."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
import scipy.sparse as sp
from scipy.integrate import solve_ivp
from scipy.optimize import least_squares

from benchmarks.storage import cached
from benchmarks.workloads import Array, Workload

ZOO: dict[str, Callable[..., Workload]] = {}
METHOD: dict[str, str] = {}
_OFF = np.array([1.3, 0.75, 1.4, 0.7, 1.25, 0.6, 1.5, 0.8])  # start over truth, cyclically


def solved_by(method):
    def register(function):
        ZOO[function.__name__], METHOD[function.__name__] = function, method
        return function

    return register


def simulate(w: Workload, p: Array, rtol=1e-5, atol=1e-7, method=None) -> Array:
    """SciPy's outputs at the sample times, shaped like `w.z`; NaN if the integration fails."""
    options = w.extra.get("options", {}) if method in (None, METHOD[w.name]) else {}
    path = solve_ivp(w.rhs, (0, w.t[-1]), w.x0_true, method or METHOD[w.name], t_eval=w.t,
                     args=(p,), **{"rtol": rtol, "atol": atol, **options})  # fmt: skip
    if not path.success:
        return np.full(w.z.shape, np.nan)
    if "observe" in w.extra:
        return np.array([w.extra["observe"](t, x, p) for t, x in zip(w.t, path.y.T, strict=True)])
    return path.y[w.observed].T


def scipy_plain(w: Workload, watch: Callable[[Array], None] | None = None) -> Callable[[], Array]:
    """The peer: least_squares with differences around `simulate`, as most people write it.

    `watch` sees each set of residuals, and may stop the fit by raising.
    """

    def residuals(p):
        values = np.nan_to_num((simulate(w, p) - w.z).ravel() / w.sigma, nan=1e6)
        if watch is not None:
            watch(values)
        return values

    lower = 0 if (w.p_true > 0).all() else -np.inf  # a negative diffusion never ends
    options = {"diff_step": 1e-3, "xtol": 1e-5, "ftol": 1e-7, "x_scale": "jac", "max_nfev": 100}
    return lambda: least_squares(residuals, w.p_start, bounds=(lower, np.inf), **options).x


def workload(name, rhs, truth, x0, observed, end, count, sigma, seed, off=_OFF, **extra):
    p, t = np.array(list(truth.values()), float), np.linspace(end / count, end, count)
    w = Workload(name, rhs, p, p * np.resize(off, len(p)), x0, True, np.asarray(observed), t,
                 np.empty(0), sigma, 10, {"names": list(truth), **extra})  # fmt: skip
    # The first rate stands for the arrays that `rhs` closes over.
    inputs = ZOO[name], rhs(0.0, x0, p), x0, p, t, w.observed
    clean = cached(lambda: simulate(w, p, rtol=1e-7, atol=1e-9), *inputs)
    w.z = clean + sigma * np.random.default_rng([seed, 1]).standard_normal(clean.shape)
    return w


def evenly(count, among):
    """`count` indices spread evenly over range(among)."""
    return (np.arange(count) * among + among // 2) // count


def lattice(count, n):
    """The flat indices of count-by-count sensors on an n-by-n grid."""
    return (evenly(count, n)[:, None] * n + evenly(count, n)).ravel()


def second_difference(n):
    return sp.diags_array([1.0, -2.0, 1.0], offsets=[-1, 0, 1], shape=(n, n), format="csr")
