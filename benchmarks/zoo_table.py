"""The zoo's table: whole fits by msll_large and by plain SciPy, in CPU time on one thread.

    python -m benchmarks.zoo_table [NAME ...]

A fit counts if it ends within 0.3 standard errors of a tight optimum. The network, whose weights
the data do not determine, counts once its residuals are down to the noise. A fit is stopped after
a minute; where SciPy's was, the ratio is a lower bound.
"""

import argparse
import contextlib
import math
import time
import warnings
from collections.abc import Callable
from dataclasses import replace

import numpy as np

import msll_large as ms
from benchmarks import zoo
from benchmarks.workloads import Array, Workload

TIME_LIMIT = 60.0  # seconds
MAX_DISTANCE = 0.3  # standard errors
_TIGHT_RTOL = 1e-8
_NOISE_LEVEL = 1.05  # times the noise's standard deviation
_UNDETERMINED = {"neural_ode"}


class _Stopped(Exception):
    pass


def fit(w: Workload, start: Array | None = None, **options) -> ms.FitResult:
    """As a user would, from the plain rhs."""
    model = ms.Model(
        w.rhs, len(w.x0_true), w.extra["names"], observe=w.extra.get("observe", w.observed)
    )
    data = ms.Experiment(w.t, w.z, t0=0.0, x0=w.x0_true, breakpoints=w.extra.get("breakpoints", ()))
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ms.FitWarning)
        start = w.p_start if start is None else start
        return ms.fit(model, data, start, threads=1, progress=False, **options)


def _deadline(limit: float) -> Callable[..., bool]:
    end = time.process_time() + limit
    return lambda *_: time.process_time() > end


def is_at_noise(w: Workload, p: Array) -> bool:
    """By SciPy's trajectory, which has no gaps to hide a misfit in."""
    return bool(np.mean((zoo.simulate(w, p) - w.z) ** 2) < (_NOISE_LEVEL * w.sigma) ** 2)


def time_ours(w: Workload, limit: float) -> tuple[float, ms.FitResult]:
    is_late = _deadline(limit)

    def is_done(entry) -> bool:
        return is_late() or (w.name in _UNDETERMINED and is_at_noise(w, entry["p"]))

    began = time.process_time()
    result = fit(w, callback=is_done)
    return time.process_time() - began, result


def time_scipy(w: Workload, limit: float) -> tuple[float, bool]:
    """The time, and whether the fit ended within it."""
    is_late = _deadline(limit)

    def rhs(t, x, p):
        if is_late():
            raise _Stopped
        return w.rhs(t, x, p)

    def watch(residuals: Array) -> None:
        if w.name in _UNDETERMINED and np.mean(residuals**2) < _NOISE_LEVEL**2:
            raise _Stopped

    began = time.process_time()
    with contextlib.suppress(_Stopped):
        zoo.scipy_plain(replace(w, rhs=rhs), watch)()
    return min(time.process_time() - began, limit), not is_late()


def counts(w: Workload, result: ms.FitResult) -> bool:
    if w.name in _UNDETERMINED:
        return is_at_noise(w, result.p)
    if not result.success:
        return False
    tight = fit(w, result.p, rtol=_TIGHT_RTOL, callback=_deadline(TIME_LIMIT))
    return bool(np.abs((result.p - tight.p) / tight.stderr).max() < MAX_DISTANCE)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("names", nargs="*", default=list(zoo.ZOO), metavar="NAME")
    parser.add_argument("--limit", type=float, default=TIME_LIMIT, help="seconds for each fit")
    arguments = parser.parse_args()
    print("| Model | States | msll_large, s | SciPy, s | Ratio |\n|---|---|---|---|---|")
    ratios = []
    for name in arguments.names:
        w = zoo.ZOO[name]()
        fit(w, max_iter=1, callback=_deadline(0.0))  # compiles what this model needs
        ours, result = time_ours(w, arguments.limit)
        theirs, has_ended = time_scipy(w, arguments.limit)
        ratios.append(theirs / ours if counts(w, result) else math.nan)
        over = "" if has_ended else "over "
        ratio = "missed" if math.isnan(ratios[-1]) else f"{over}{ratios[-1]:.3g}"
        print(
            f"| {name} | {len(w.x0_true):,} | {ours:.3g} | {over}{theirs:.3g} | {ratio} |",
            flush=True,
        )
    mean = math.exp(np.mean(np.log(ratios)))
    print(f"\nGeometric mean of the ratios: {mean:.3g}. The least: {np.min(ratios):.3g}.")


if __name__ == "__main__":
    main()
