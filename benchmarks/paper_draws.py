"""The paper's Table 2 rests on one draw of sample times. This repeats it over many draws."""

import argparse
import dataclasses
from concurrent.futures import ProcessPoolExecutor
from contextlib import ExitStack
from unittest import mock

import numpy as np

from benchmarks import workloads
from benchmarks.paper import TABLE_2_CONVERGED, batch, paper_settings
from msll_large import _policy
from msll_large.optimize import _natural

INTERVALS = (60, 40, 30, 20)
# "inferred" is unscaled too, and has what the paper's text and figures suggest beyond that.
VARIANTS = ("scaled", "unscaled", "inferred")


def _unscaled(subproblem, step) -> np.ndarray:
    return np.concatenate([step.u, *(each[1:].ravel() for each in step.nodes)])


def _equispaced(w: workloads.Workload) -> np.ndarray:
    """The sample times that are nearest to an even grid."""
    grid = np.linspace(0, w.t[-1], w.intervals + 1)[1:-1]
    return np.unique(np.r_[0, w.t[np.abs(w.t[:, None] - grid).argmin(axis=0)]])


def converged_share(draw: int, intervals: int, fits: int, variant: str) -> float:
    w = workloads.rikitake(draw, intervals)
    options = paper_settings(w)
    with ExitStack() as patches:
        if variant != "scaled":
            patches.enter_context(mock.patch.object(_natural, "_flattened", _unscaled))
        if variant == "inferred":
            options |= {"scheme": "lldp45", "intervals": _equispaced(w)}
            bolder = dataclasses.replace(_policy.Policy(), natural_safe_fraction=0.1)
            patches.enter_context(mock.patch.object(_policy, "_DEFAULT", bolder))
        _policy.policy_for.cache_clear()
        return 100 * batch(w, fits, options, draw)[:, -2].mean()


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--draws", type=int, default=20, help="of the sample times")
    parser.add_argument("--fits", type=int, default=5, help="for each draw, with fresh noise")
    parser.add_argument("--workers", type=int, help="processes; by default one for each core")
    size = parser.parse_args()
    print("| intervals | published |", " | ".join(VARIANTS), "|\n|---|---|---|---|---|")
    with ProcessPoolExecutor(size.workers) as pool:
        for intervals in INTERVALS:
            cells = [str(intervals), f"{TABLE_2_CONVERGED[intervals]}%"]
            for variant in VARIANTS:
                jobs = [
                    pool.submit(converged_share, draw, intervals, size.fits, variant)
                    for draw in range(size.draws)
                ]
                shares = [job.result() for job in jobs]
                cells.append(f"{np.mean(shares):.0f}% ({min(shares):.0f} to {max(shares):.0f})")
            print("|", " | ".join(cells), "|", flush=True)


if __name__ == "__main__":
    main()
