"""Default fits of large chaotic systems under exact continuity, each on one thread."""

import argparse
import dataclasses
import multiprocessing
import time
from concurrent.futures import ProcessPoolExecutor
from functools import partial

from benchmarks import large_models, ours, workloads
from benchmarks.trials import peak_megabytes


def lorenz96(size, end, seed=0, x0_known=False, every=1):
    w = workloads.lorenz96(size, end, seed)
    return dataclasses.replace(
        w, x0_known=x0_known, observed=w.observed[::every], z=w.z[:, ::every]
    )


# name: (workload of a seed, options, seeds)
CASES = {
    **{
        f"known_{d}": (partial(lorenz96, d, 4, x0_known=True), {}, 1) for d in (100, 110, 300, 1000)
    },
    **{f"long_{d}": (partial(lorenz96, d, 10), {}, 1) for d in (300, 1000, 10_000)},
    "long_1000_model_error": (partial(lorenz96, 1000, 10), {"model_error": 0.03}, 1),
    "half_measured_300": (partial(lorenz96, 300, 10, every=2), {}, 10),
    "kuramoto_sivashinsky": (partial(large_models.kuramoto_sivashinsky, 512, 100), {}, 1),
}
_LINE = "| {name} | {found} of {seeds} | {solver} | {gap:.0e} | {seconds:.1f} s | {peak:.0f} MB |"


def measure(name: str) -> dict:
    make, options, seeds = CASES[name]
    ours.fit(lorenz96(260, 0.4))  # loads the kernels
    found, gap, seconds = 0, 0.0, 0.0
    for seed in range(seeds):
        w = make(seed)
        started = time.process_time()
        result = ours.fit(w, threads=1, **options)
        seconds += (time.process_time() - started) / seeds
        found, gap = found + ours.finds_truth(result, w), max(gap, result.max_gap)
    return {"found": found, "seeds": seeds, "solver": result.solver, "gap": float(gap),
            "seconds": seconds, "peak": peak_megabytes()}  # fmt: skip


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="*", default=list(CASES), help=", ".join(CASES))
    settings = parser.parse_args()
    print("| case | finds the truth | last solver | largest gap | CPU time | memory |")
    print("|---|---|---|---|---|---|", flush=True)
    for name in settings.cases:
        with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
            line = _LINE.format(name=name, **pool.submit(measure, name).result())
        print(line, flush=True)


if __name__ == "__main__":
    main()
