"""How far default fits of large models end from the true optimum, and how right their errors are.

The reference is a Gauss-Newton step from our estimate, by SciPy's integration and differences.
"""

import argparse
import time

import numpy as np

from benchmarks import large_models, ours
from benchmarks.workloads import Workload

MOST_SHIFT, MOST_ERROR = 0.3, 0.05
KINDS = {make.__name__: make for make in large_models.KINDS}


def judge(w: Workload, p: np.ndarray, stderr: np.ndarray) -> tuple[float, float]:
    """The largest distance from the optimum, in standard errors, and relative error of those."""
    scale = np.log if w.noise == "lognormal" else np.asarray

    def residuals(p):
        predicted = large_models.trajectory(w.rhs, w.x0_true, p, w.t)[:, w.observed]
        return (scale(predicted) - scale(w.z)).ravel()

    moves, values = np.diag(1e-5 * np.abs(p)), residuals(p)
    jacobian = np.column_stack(
        [(residuals(p + m) - residuals(p - m)) / (2 * m.sum()) for m in moves]
    )
    step, squares = np.linalg.lstsq(jacobian, -values)[:2]
    errors = np.sqrt(
        np.linalg.inv(jacobian.T @ jacobian).diagonal() * squares / (len(values) - len(p))
    )
    return float(np.abs(step / errors).max()), float(np.abs(stderr / errors - 1).max())


def measure(name: str, seeds: int) -> dict:
    """The worst over the seeds, and the median time."""
    rows = []
    for seed in range(seeds):
        w, started = KINDS[name](seed), time.process_time()
        result = ours.fit(w, threads=1)
        seconds, reported = time.process_time() - started, result.stats["integration_shift"]
        rows.append(
            [ours.finds_truth(result, w), *judge(w, result.p, result.stderr), reported, seconds]
        )
    found, shift, error, reported, seconds = np.array(rows).T
    return {
        "states": len(w.x0_true), "found": int(found.sum()), "seeds": seeds, "shift": shift.max(),
        "reported": reported.max(), "error": error.max(), "seconds": np.median(seconds),
        "met": bool(found.all() and shift.max() <= MOST_SHIFT and error.max() <= MOST_ERROR),
    }  # fmt: skip


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("kinds", nargs="*", default=list(KINDS), help=", ".join(KINDS))
    parser.add_argument("--seeds", type=int, default=5)
    settings = parser.parse_args()
    print("| kind | states | found the truth | shift | as reported | error bars | seconds | |")
    print("|---|---|---|---|---|---|---|---|", flush=True)
    for name in settings.kinds:
        m = measure(name, settings.seeds)
        print(
            f"| {name} | {m['states']} | {m['found']} of {settings.seeds} | {m['shift']:.2f} | "
            f"{m['reported']:.2f} | {m['error']:.1%} | {m['seconds']:.2f} | "
            f"{'met' if m['met'] else 'MISSED'} |",
            flush=True,
        )


if __name__ == "__main__":
    main()
