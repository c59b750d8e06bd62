"""How often default fits find the truth from poor starts, and how honest their errors are.

A fit finds the truth if it succeeds with a sigma within 25% of the true one, and every
parameter within 4.5 standard errors, which must be finite.
"""

import argparse
import dataclasses
from concurrent.futures import ProcessPoolExecutor
from functools import partial

import numpy as np

import msll_large as ms
from benchmarks import ours, relaxation, workloads

_LORENZ_EXPONENTS = 0.906, 0.0, -14.572


def lorenz63_x_only(seed):
    w = workloads.lorenz63(seed, end=20)
    return dataclasses.replace(w, observed=w.observed[:1], z=w.z[:, :1])


# name: (workload of a seed, intervals or None for its own, least share, fraction of the seeds)
CASES = {
    "henon_heiles": (workloads.henon_heiles, None, 0.99, 1),
    "fitzhugh_nagumo": (workloads.fitzhugh_nagumo, None, 0.99, 1),
    "rikitake_60": (workloads.rikitake, 60, 0.97, 1),
    "rikitake_40": (workloads.rikitake, 40, 0.97, 1),
    "rikitake_30": (workloads.rikitake, 30, 0.97, 1),
    "rikitake_20": (workloads.rikitake, 20, 0.80, 1),
    "rikitake_10": (workloads.rikitake, 10, 0.95, 1),
    "rikitake_auto": (workloads.rikitake, "auto", 0.99, 1),
    "lorenz63": (workloads.lorenz63, None, 1.0, 0.05),
    "lorenz96": (partial(workloads.lorenz96, 40, 10), None, 1.0, 0.05),
    "lorenz63_x_only": (lorenz63_x_only, None, 0.5, 0.25),
    "oregonator": (relaxation.oregonator, "auto", 0.8, 0.25),
    "van_der_pol": (relaxation.van_der_pol, "auto", 0.8, 0.25),
}
_CALIBRATED = "henon_heiles", "fitzhugh_nagumo", "rikitake_60"


def attempt(name: str, seed: int) -> dict:
    make, intervals = CASES[name][:2]
    w = make(seed)
    result = ours.fit(w, intervals=intervals or w.intervals, threads=1)
    lower, upper = result.confint().T
    return {
        "found": ours.finds_truth(result, w),
        "error": result.p - w.p_true,
        "stderr": result.stderr,
        "covered": (lower <= w.p_true) & (w.p_true <= upper),
        "gap": result.max_gap,
        "iterations": result.iterations,
    }


def _line(name: str, figure: str, target: str, met: bool) -> None:
    print(f"| {name} | {figure} | {target} | {'met' if met else 'MISSED'} |", flush=True)


def report(name: str, attempts: list[dict]) -> None:
    found, least = [each for each in attempts if each["found"]], CASES[name][2]
    missed = [seed for seed, each in enumerate(attempts) if not each["found"]]
    share, iterations = len(found) / len(attempts), np.median([a["iterations"] for a in attempts])
    figure = f"{share:.1%} of {len(attempts)} seeds, median {iterations:g} iterations"
    figure += f"; misses {missed}" if 0 < len(missed) <= 8 else ""
    _line(f"{name}: finds the truth", figure, f"{least:.0%}", share >= least)
    if not found:
        return
    column = {key: np.array([each[key] for each in found]) for key in found[0]}
    if name in _CALIBRATED:
        bias = column["error"].mean(axis=0) / column["stderr"].mean(axis=0)
        figure = ", ".join(f"{value:+.2f}" for value in bias) + " standard errors"
        _line(f"{name}: bias", figure, "under 0.25", abs(bias).max() < 0.25)
        cover = column["covered"].mean(axis=0)
        figure = ", ".join(f"{value:.1%}" for value in cover)
        met = cover.min() >= 0.91 and cover.max() <= 0.98
        _line(f"{name}: 95% intervals cover", figure, "91 to 98%", met)
    if name == "lorenz63":
        gap = column["gap"].max()
        _line(f"{name}: largest gap", f"{gap:.1e}", "under 1e-5", gap < 1e-5)


def report_exponents() -> None:
    w = workloads.lorenz63(end=1)
    exponents = ms.lyapunov(ours.model_of(w), w.x0_true, w.p_true, 2000)
    figure = ", ".join(f"{value:.3f}" for value in exponents)
    met = np.abs(exponents - _LORENZ_EXPONENTS).max() <= 0.03
    _line("lorenz63: Lyapunov exponents", figure, f"within 0.03 of {_LORENZ_EXPONENTS}", met)


def main() -> None:
    names = [*CASES, "lyapunov"]
    parser = argparse.ArgumentParser(description=__doc__, epilog="cases: " + ", ".join(names))
    parser.add_argument("cases", nargs="*", default=names, help="by default all")
    parser.add_argument("--seeds", type=int, default=200, help="the Lorenz cases take fewer")
    parser.add_argument("--workers", type=int, help="processes; by default one for each core")
    settings = parser.parse_args()
    if unknown := set(settings.cases) - set(names):
        parser.error(f"no case is named {', '.join(unknown)}; the cases are {', '.join(names)}")
    if settings.seeds < 1:
        parser.error("--seeds must be at least 1")
    print("| case | measured | target | |\n|---|---|---|---|", flush=True)
    with ProcessPoolExecutor(settings.workers) as pool:
        for name in filter(settings.cases.__contains__, CASES):
            seeds = range(max(1, round(settings.seeds * CASES[name][3])))
            report(name, list(pool.map(partial(attempt, name), seeds)))
    if "lyapunov" in settings.cases:
        report_exponents()


if __name__ == "__main__":
    main()
