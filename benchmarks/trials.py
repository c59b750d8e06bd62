"""The measurements behind `benchmarks.compare`. Each runs in a process of its own.

    python -m benchmarks.trials '["fit", {"workload": ["rikitake"], "who": "msll_large"}]'

Imports wait until they are needed, so that no contender pays for another's.
"""

import dataclasses
import json
import resource
import statistics
import sys
import time

import numpy as np

from benchmarks import fields, storage, workloads

OURS = "msll_large"
MATRICES = {"orani678": 10.0, "bcspwr10": -2.0, "gr_30_30": 2.0, "orsirr_1": 0.01}  # name: t
_LARGE = 200  # states
# A small relative of each large workload: fitting it loads the kernels, which counts as set-up.
_WARM_UPS = {
    "brusselator": [16],
    "plume": [24],
    "scratch_assay": [300],
    "lorenz96": [300, 0.5],
    "diffusion_field": [4],
}


def build(name, *arguments) -> workloads.Workload:
    return (getattr(workloads, name, None) or getattr(fields, name))(*arguments)


def peak_megabytes() -> float:
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    return peak / (1e6 if sys.platform == "darwin" else 1e6 / 1024)


def timed(work, budget=0.0):
    """The result of `work()`, and its median time over as many runs as `budget` seconds allow."""
    times = []
    while not times or sum(times) + times[-1] < budget:
        started = time.perf_counter()
        result = work()
        times.append(time.perf_counter() - started)
    return result, statistics.median(times)


def generate(workload):
    """Fill the cache, so that generating the data adds to nobody's peak memory."""
    return {"truth": build(*workload).p_true.tolist()}


def optimum(workload, options):
    """The converged estimates and their errors, by a tight fit that starts from the truth."""
    w = build(*workload)
    large = len(w.x0_true) >= _LARGE
    tight = {"rtol": 1e-6, "tol": 5e-3} if large else {"rtol": 1e-9, "tol": 1e-4}

    def solve():
        from benchmarks import ours

        result = ours.fit(dataclasses.replace(w, p_start=w.p_true), **options | tight)
        if not result.success:
            raise RuntimeError(f"the tight fit failed: {result.message}")
        return np.array([result.p, result.standard_errors(result.param_names)])

    p, stderr = storage.cached(solve, w.rhs, w.z, repr(options | tight))
    return {"p": p.tolist(), "stderr": stderr.tolist()}


def fit(workload, who, options=None, warm=True):
    w, options = build(*workload), options or {}

    def prepare():
        if who != OURS:
            from benchmarks import peers

            return getattr(peers, who)(w, **options)
        from benchmarks import ours

        if warm and len(w.x0_true) >= _LARGE:
            ours.fit(build(workload[0], *_WARM_UPS[workload[0]]), **options | {"max_iter": 2})
        elif warm:
            ours.fit(build("rikitake"))
        return lambda: ours.fit(w, **options)

    solve, setup = timed(prepare)
    result, seconds = timed(solve)
    report = {"setup": setup, "seconds": seconds, "peak": peak_megabytes()}
    if warm and seconds < 2:
        report["seconds"] = timed(solve, budget=2.0)[1]
    if who != OURS:
        return report | {"p": result.tolist(), "success": True}
    how = f"{result.iterations} iterations, {result.backend}, {result.scheme}, {result.solver}"
    found = {"p": result.p.tolist(), "stderr": result.stderr.tolist(), "success": result.success}
    return report | found | {"how": how if result.success else f"{result.status} after {how}"}


def first_fits():
    """The wait after installing: a small fit, then a large one. Needs an empty numba cache."""
    from benchmarks import ours

    small, large = build("rikitake"), build("brusselator", 32)
    return {
        "small": timed(lambda: ours.fit(small))[1],
        "large": timed(lambda: ours.fit(large))[1],
    }


def expmv_problem(name):
    """A, v, t and exp(tA) v for one of the Harwell-Boeing matrices."""
    from scipy.io import mmread

    folder = storage.data_folder("matrices")
    A = mmread(folder / f"{name}.mtx.gz").tocsr().astype(float)
    v = np.ones(A.shape[0])
    if name == "bcspwr10":
        v[1:-1] = 0
    return A, v, MATRICES[name], np.loadtxt(folder / f"{name}_expv.txt")


def expmv(name, who):
    """The fastest of the contender's settings that is right to 1e-9."""
    import scipy.linalg
    import scipy.sparse.linalg as sparse

    A, v, t, reference = expmv_problem(name)
    if who == OURS:
        from msll_large import expm

        ways = [lambda: expm.expmv(A, v, t, tol=1e-10)]
    elif who == "expm_multiply":
        ways = [lambda: sparse.expm_multiply(t * A, v)]
    else:
        kinds = ["general"] if (A - A.T).count_nonzero() else ["general", "hermitian"]
        ways = [
            lambda kind=kind, m=m: sparse.funm_multiply_krylov(
                scipy.linalg.expm, A, v,
                t=t, assume_a=kind, rtol=1e-10, restart_every_m=m, max_restarts=400 // m,
            )
            for m in (80, 50, 30, 20, 15, 10)
            for kind in kinds
        ]  # fmt: skip
    reports = []
    for way in ways:
        error = float(np.linalg.norm(way() - reference) / np.linalg.norm(reference))
        reports.append({"seconds": timed(way, 0.15)[1], "error": error, "counts": error < 1e-9})
        if not reports[-1]["counts"]:  # shorter restarts would only fail more slowly
            break
    return min(reports, key=lambda report: (not report["counts"], report["seconds"]))


def bandwidth(threads, sizes):
    from benchmarks.bandwidth import measure

    return measure(threads, sizes)


if __name__ == "__main__":
    trial, arguments = json.loads(sys.argv[1])
    print("\n" + json.dumps(globals()[trial](**arguments)))
