"""How far default fits of large models end from the true optimum, and how right their errors are.

The reference is a Gauss-Newton step from our estimate, by SciPy's integration and differences.
"""

import argparse
import time

import numpy as np

from benchmarks import large_models, ours
from benchmarks.workloads import Workload

MOST_SHIFT, MOST_ERROR = 0.3, 0.05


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


def main() -> None:
    kinds = {make.__name__: make for make in large_models.KINDS}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("kinds", nargs="*", default=list(kinds), help=", ".join(kinds))
    parser.add_argument("--seeds", type=int, default=5)
    settings = parser.parse_args()
    print("| kind | states | found the truth | shift | as reported | error bars | seconds | |")
    print("|---|---|---|---|---|---|---|---|", flush=True)
    for name in settings.kinds:
        rows = []
        for seed in range(settings.seeds):
            w, started = kinds[name](seed), time.process_time()
            result = ours.fit(w, threads=1)
            seconds, reported = time.process_time() - started, result.stats["integration_shift"]
            rows.append(
                [ours.finds_truth(result, w), *judge(w, result.p, result.stderr), reported, seconds]
            )
        found, shift, error, reported, seconds = np.array(rows).T
        met = found.all() and shift.max() <= MOST_SHIFT and error.max() <= MOST_ERROR
        print(
            f"| {name} | {len(w.x0_true)} | {found.sum():.0f} of {len(found)} | "
            f"{shift.max():.2f} | {reported.max():.2f} | {error.max():.1%} | "
            f"{np.median(seconds):.2f} | {'met' if met else 'MISSED'} |",
            flush=True,
        )


if __name__ == "__main__":
    main()
