"""The measurements behind `benchmarks.compare`. Each runs in a process of its own.

    python -m benchmarks.trials '["fit", {"workload": ["rikitake"], "who": "msll_large"}]'

Imports wait until they are needed, so that no contender pays for another's.
"""

import contextlib
import dataclasses
import importlib
import json
import math
import resource
import statistics
import sys
import tempfile
import time
from pathlib import Path

import numpy as np

from benchmarks import storage, workloads

OURS = "msll_large"
MATRICES = {"orani678": 10.0, "bcspwr10": -2.0, "gr_30_30": 2.0, "orsirr_1": 0.01}  # name: t
UNDETERMINED = {"neural_ode"}  # the data leave its weights free, so a fit ends at the noise level
_NOISE_LEVEL = 1.05  # times the noise's standard deviation
_LARGE = 200  # states
_REPEAT_SECONDS = 2.0  # a shorter fit is repeated for this long
_WORKLOADS = "workloads", "fields", "published", "zoo", "mass_matrix"
_PEERS = "peers", "zoo", "mass_matrix", "specialists"
# A small relative of each large workload: fitting it loads the kernels, which counts as set-up.
_WARM_UPS = {
    "brusselator": [16],
    "mirrored_brusselator": [1],
    "plume": [24],
    "scratch_assay": [300],
    "lorenz96": [300, 0.5],
    "diffusion_field": [4],
    "finite_elements_with_mass": [1500],
}


class _Stopped(Exception):
    """Ends a peer's fit from inside its callbacks."""


def _find(name, modules):
    for module in modules:
        if found := getattr(importlib.import_module(f"benchmarks.{module}"), name, None):
            return found
    raise LookupError(f"none of {', '.join(modules)} defines {name}")


def build(name, *arguments) -> workloads.Workload:
    return _find(name, _WORKLOADS)(*arguments)


def peak_megabytes() -> float:
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    return peak / (1e6 if sys.platform == "darwin" else 1e6 / 1024)


def timed(work, budget=0.0, clock=time.process_time):
    """The result of `work()`, and its median time over as many runs as `budget` seconds allow."""
    times = []
    while not times or sum(times) + times[-1] < budget:
        started = clock()
        result = work()
        times.append(clock() - started)
    return result, statistics.median(times)


def _deadline(seconds):
    end = time.process_time() + (math.inf if seconds is None else seconds)
    return lambda *_: time.process_time() > end


def describe(workload):
    """This also fills the cache, so that making the data adds to nobody's peak memory."""
    w = build(*workload)
    return {"states": len(w.x0_true), "truth": w.p_true.tolist()}


def optimum(workload, options):
    """The converged estimates and their errors, by a tight fit that starts from the truth."""
    w = build(*workload)
    large = len(w.x0_true) >= _LARGE
    tight = ({"rtol": 1e-6, "tol": 5e-3} if large else {"rtol": 1e-9, "tol": 1e-4}) | options

    def solve():
        from benchmarks import ours, specialists

        if w.name == "kdv":  # far cheaper, as the dispersion is exact
            return specialists.etdrk4_optimum(w)
        result = ours.fit(dataclasses.replace(w, p_start=w.p_true), **tight)
        if not result.success:
            raise RuntimeError(f"the tight fit failed: {result.message}")
        return np.array([result.p, result.standard_errors(result.param_names)])

    p, stderr = storage.cached(solve, w.name, w.rhs(0.0, w.x0_true, w.p_true), w.z, repr(tight))
    return {"p": p.tolist(), "stderr": stderr.tolist()}


def is_at_noise(w, p) -> bool:
    """By SciPy's trajectory, which has no gaps to hide a misfit in."""
    from benchmarks import zoo

    return bool(np.mean((zoo.simulate(w, p) - w.z) ** 2) < (_NOISE_LEVEL * w.sigma) ** 2)


def _prepare_ours(w, workload, options, limit, warm):
    from benchmarks import ours

    if warm and len(w.x0_true) >= _LARGE and workload[0] in _WARM_UPS:
        ours.fit(build(workload[0], *_WARM_UPS[workload[0]]), **options | {"max_iter": 2})
    elif warm:
        ours.fit(w, **options, callback=lambda _: True)

    def solve():
        if limit is None:
            return ours.fit(w, **options)
        is_late = _deadline(limit)

        def is_done(entry):
            return is_late() or (w.name in UNDETERMINED and is_at_noise(w, entry["p"]))

        return ours.fit(w, **options, callback=is_done)

    return solve


def _stopped_scipy(w, limit):
    """`zoo.scipy_plain`, which gives None if it ends at the limit or at the noise level."""
    from benchmarks import zoo

    is_late = _deadline(limit)

    def rhs(t, x, p):
        if is_late():
            raise _Stopped
        return w.rhs(t, x, p)

    def watch(residuals):
        if w.name in UNDETERMINED and np.mean(residuals**2) < _NOISE_LEVEL**2:
            raise _Stopped

    with contextlib.suppress(_Stopped):
        return zoo.scipy_plain(dataclasses.replace(w, rhs=rhs), watch)()
    return None


def _compilations(who):
    """A context that records numba's compilations, if the contender is this library."""
    if who != OURS:
        return contextlib.nullcontext()
    from numba.core.event import install_recorder

    return install_recorder("numba:compile")


def fit(workload, who, options=None, limit=None, warm=True, wall=False):
    """One contender's fit. `limit` is in CPU seconds, and `wall` times it by the clock."""
    w, options = build(*workload), options or {}
    clock = time.perf_counter if wall else time.process_time

    def prepare():
        if who == OURS:
            return _prepare_ours(w, workload, options, limit, warm)
        if who == "scipy_plain":
            return lambda: _stopped_scipy(w, limit)
        return _find(who, _PEERS)(w, **options)

    solve, setup = timed(prepare, clock=time.perf_counter)  # a C compiler is another process
    with _compilations(who) as recorder:
        result, seconds = timed(solve, clock=clock)
    report = {"setup": setup, "peak": peak_megabytes()}
    has_compiled = recorder is not None and recorder.buffer  # a kernel that the warm-up missed
    if warm and (seconds < _REPEAT_SECONDS or has_compiled):
        seconds = timed(solve, _REPEAT_SECONDS, clock)[1]
    report |= {"seconds": seconds, "stopped": limit is not None and seconds >= limit}
    if who != OURS:
        p = None if result is None else result.tolist()
        return report | {"p": p, "success": not report["stopped"]}
    how = f"{result.iterations} iterations, {result.backend}, {result.scheme}, {result.solver}"
    return report | {
        "p": result.p.tolist(),
        "stderr": result.stderr.tolist(),
        "success": is_at_noise(w, result.p) if w.name in UNDETERMINED else result.success,
        "noise": float(np.max(result.sigma) / w.sigma),
        "gap": float(result.max_gap),
        "how": f"{result.status} after {how}",
    }


def network_gradient(proteins):
    """The cost of a value and of a gradient at steady state, and how right each is."""
    import msll_large as ms
    from benchmarks import signalling

    net, random, step = signalling.network(proteins), np.random.default_rng(0), 3e-4
    with tempfile.TemporaryDirectory() as folder:
        path, expected = signalling.write_petab(net, Path(folder))
        problem, setup = timed(lambda: ms.read_petab(path))
    p = np.array([problem.nominal[name] for name in problem.estimated])
    value, gradient = problem.loglik(p), problem.gradient(p) * p

    def seconds(call):
        return timed(lambda: call(p * random.lognormal(0, 0.01, len(p))), _REPEAT_SECONDS)[1]

    direction = random.standard_normal(len(p))
    ahead, behind = (problem.loglik(p * np.exp(h * direction)) for h in (step, -step))
    mismatch = (ahead - behind) / (2 * step) - gradient @ direction
    return {
        "states": len(net.x0), "parameters": len(p), "setup": setup,
        "value": seconds(problem.loglik), "gradient": seconds(problem.gradient),
        "value_error": abs(value - expected),
        "gradient_error": float(abs(mismatch) / np.linalg.norm(gradient)),
        "peak": peak_megabytes(),
    }  # fmt: skip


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


def study(module, **arguments):
    """A case of one of the studies that also run alone."""
    return importlib.import_module(f"benchmarks.{module}").measure(**arguments)


if __name__ == "__main__":
    trial, arguments = json.loads(sys.argv[1])
    try:
        answer = globals()[trial](**arguments)
    except storage.MissingData as error:
        answer = {"skipped": str(error)}
    print("\n" + json.dumps(answer))
