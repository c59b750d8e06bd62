"""A workload fitted by msll_large, as its user would: the plain rhs, and no aids."""

import warnings

import numpy as np

import msll_large as ms
from benchmarks.workloads import Workload


def model_of(w: Workload) -> ms.Model:
    observe = w.extra.get("observe", w.observed if w.sensors is None else w.sensors)
    mass = {"mass": w.extra["mass"]} if "mass" in w.extra else {}
    return ms.Model(w.rhs, len(w.x0_true), len(w.p_start), observe=observe, **mass)


def fit(w: Workload, *, guess=None, sigma=None, **options) -> ms.FitResult:
    """Build the model and the experiment, and fit. Callers read `success`, so nothing warns."""
    if w.priors is not None:  # a prior is weighed against the noise, which so must be stated
        sigma, options = w.sigma, {"priors": w.priors} | options
    x0 = w.x0_true if w.x0_known else None
    data = ms.Experiment(w.t, w.z, t0=0.0, x0=x0, sigma=sigma, guess=guess, noise=w.noise,
                         breakpoints=w.extra.get("breakpoints", ()))  # fmt: skip
    model = model_of(w)
    if w.positive:
        options = {"log": model.params} | options
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ms.FitWarning)
        return ms.fit(model, data, w.p_start, progress=False, **options)


def finds_truth(result: ms.FitResult, w: Workload) -> bool:
    near = np.isfinite(result.stderr) & (np.abs(result.p - w.p_true) <= 4.5 * result.stderr)
    return reaches_noise(result, w) and bool(near.all())


def reaches_noise(result: ms.FitResult, w: Workload) -> bool:
    """A fit in a wrong minimum converges too, but blames its misfit on the noise."""
    return bool(result.success and abs(result.sigma / w.sigma - 1) <= 0.25)
