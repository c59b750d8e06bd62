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
_EXPONENT_ERROR = 0.03
_MOST_BIAS = 0.25  # standard errors
_COVERAGE = 0.91, 0.98  # of 95% intervals
_LARGEST_GAP = 1e-5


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


def _seeds(name: str, seeds: int) -> range:
    return range(max(1, round(seeds * CASES[name][3])))


def summarise(name: str, attempts: list[dict]) -> dict:
    """Bias and coverage are over the fits that find the truth."""
    found = [each for each in attempts if each["found"]]
    summary = {
        "seeds": len(attempts),
        "missed": [seed for seed, each in enumerate(attempts) if not each["found"]],
        "share": len(found) / len(attempts),
        "iterations": float(np.median([each["iterations"] for each in attempts])),
    }
    summary["met"] = summary["share"] >= CASES[name][2]
    if not found:
        return summary
    column = {key: np.array([each[key] for each in found]) for key in found[0]}
    summary["gap"] = float(column["gap"].max())
    if name in _CALIBRATED:
        bias = np.abs(column["error"].mean(axis=0) / column["stderr"].mean(axis=0)).max()
        cover = column["covered"].mean(axis=0)
        summary |= {"bias": float(bias), "cover": [float(cover.min()), float(cover.max())]}
        least, most = _COVERAGE
        summary["met"] &= bool(bias < _MOST_BIAS and least <= cover.min() <= cover.max() <= most)
    if name == "lorenz63":
        summary["met"] &= summary["gap"] < _LARGEST_GAP
    return summary


def exponents() -> dict:
    w = workloads.lorenz63(end=1)
    values = ms.lyapunov(ours.model_of(w), w.x0_true, w.p_true, 2000)
    met = np.abs(values - _LORENZ_EXPONENTS).max() <= _EXPONENT_ERROR
    return {"exponents": values.tolist(), "met": bool(met)}


def measure(name: str, seeds: int, each=map) -> dict:
    if name == "lyapunov":
        return exponents()
    return summarise(name, list(each(partial(attempt, name), _seeds(name, seeds))))


def _figures(m: dict) -> str:
    if "exponents" in m:
        return ", ".join(f"{value:.3f}" for value in m["exponents"])
    text = f"{m['share']:.1%} of {m['seeds']} seeds, median {m['iterations']:g} iterations"
    if 0 < len(m["missed"]) <= 8:
        text += f"; misses {m['missed']}"
    if "gap" in m:
        text += f"; gaps to {m['gap']:.0e}"
    if "bias" in m:
        text += f"; bias {m['bias']:.2f} s.e.; coverage {m['cover'][0]:.1%} to {m['cover'][1]:.1%}"
    return text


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
    print("| case | measured | targets |\n|---|---|---|", flush=True)
    with ProcessPoolExecutor(settings.workers) as pool:
        for name in filter(settings.cases.__contains__, names):
            m = measure(name, settings.seeds, pool.map)
            print(f"| {name} | {_figures(m)} | {'met' if m['met'] else 'MISSED'} |", flush=True)


if __name__ == "__main__":
    main()
