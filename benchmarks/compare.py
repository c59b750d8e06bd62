"""Run msll_large and its peers in turn, and print times, peak memory and ratios.

Every measurement is a process of its own, held to the stated number of cores.
docs/benchmarks.md describes the method.
"""

import argparse
import fnmatch
import json
import os
import platform
import statistics
import subprocess
import sys
import tempfile
import time
from functools import partial
from importlib import metadata

import numpy as np

from benchmarks.storage import ROOT
from benchmarks.trials import MATRICES, OURS

_COUNTS_WITHIN = 0.5  # standard errors of the converged optimum
_THREAD_SETTINGS = "OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "NUMBA_NUM_THREADS"
_PACKAGES = "numpy", "scipy", "numba", "casadi", "scikit-sundae", "jax", "diffrax"
# Peers run as loosely as usually counts. One that ends too far off gets these options.
_SECOND_TRY = {
    "scipy_expert": {"rtol": 1e-5},
    "sundials_expert": {"rtol": 2e-6},
    "diffrax_single": {"rtol": 1e-6},
    "casadi_cvodes": {"rtol": 1e-6},
    "casadi_multiple": {"step": 0.025},
}


class TrialError(Exception):
    pass


class Runner:
    """Starts trials on a number of cores, and prints what they report."""

    def __init__(self, settings: argparse.Namespace, threads: int) -> None:
        self.settings, self.threads = settings, threads

    def _pin(self) -> None:
        if hasattr(os, "sched_setaffinity"):
            os.sched_setaffinity(0, sorted(os.sched_getaffinity(0))[: self.threads])

    def trial(self, trial: str, /, environment: dict | None = None, **arguments) -> dict:
        command = [sys.executable, "-m", "benchmarks.trials", json.dumps([trial, arguments])]
        limits = dict.fromkeys(_THREAD_SETTINGS, str(self.threads))
        started = time.perf_counter()
        try:
            done = subprocess.run(
                command, cwd=ROOT, env=os.environ | limits | (environment or {}), text=True,
                capture_output=True, preexec_fn=self._pin, timeout=self.settings.timeout,
            )  # fmt: skip
        except subprocess.TimeoutExpired:
            raise TrialError(f"stopped after {self.settings.timeout:g} s") from None
        if done.returncode:
            raise TrialError((done.stderr.splitlines() or [f"exit status {done.returncode}"])[-1])
        return json.loads(done.stdout.splitlines()[-1]) | {"wall": time.perf_counter() - started}

    def optimum(self, workload: list, options: dict | None = None) -> dict:
        return self.trial("optimum", workload=workload, options=options or {})

    def peers(self, usual: list[str], slow: list[str]) -> list[str]:
        if self.settings.peers is not None:
            return [peer for peer in usual + slow if peer in self.settings.peers]
        return usual + slow if self.settings.full else usual

    def fit(self, workload: list, who: str, optimum: dict | None, **arguments) -> dict:
        """A fit's report, with `counts`. A peer that fails does not end the row."""
        label = f"{who} {workload[0]}({', '.join(map(str, workload[1:]))})"
        if who == OURS:
            arguments["options"] = arguments.get("options", {}) | {"threads": self.threads}
        try:
            report = self.trial("fit", workload=workload, who=who, **arguments)
        except TrialError as error:
            if who == OURS:
                raise
            print(f"  {label:42} failed: {error}")
            return {"counts": False}
        report["counts"], off = report["success"], ""
        if optimum:
            distance = _distance(report["p"], optimum["p"], optimum["stderr"])
            report["counts"] &= distance <= _COUNTS_WITHIN
            off = f"{distance:6.2f} s.e. off"
        print(
            f"  {label:42}{report['seconds']:9.4f} s  set-up {report['setup']:5.2f} s "
            f"{report['peak']:6.0f} MB {off}  {report.get('how', '')}"
            + ("" if report["counts"] else "  DOES NOT COUNT")
        )
        return report


def _distance(p, centre, scale) -> float:
    return float(np.max(np.abs(np.subtract(p, centre) / scale)))


def _verdict(figure: str, target: str | None, met: bool) -> str:
    return f"{figure} (target: {target}; {'met' if met else 'MISSED'})" if target else figure


def _speed_up(ours: dict, peers: dict[str, dict], target: float | None, key="seconds") -> str:
    if not ours["counts"]:
        return "our result does not count (MISSED)"
    ratios = {name: peer[key] / ours[key] for name, peer in peers.items() if peer["counts"]}
    if not ratios:
        return f"{ours[key]:.3g} s; no peer's result counts"
    listed = ", ".join(f"{ratios[name]:.2f} x {name}" for name in sorted(ratios, key=ratios.get))
    met = min(ratios.values()) >= (target or 0)
    return _verdict(f"{ours[key]:.3g} s; speed {listed}", target and f"{target} x", met)


def race(run: Runner, workload, target, peers, slow=()) -> str:
    optimum = run.optimum(workload)
    ours = run.fit(workload, OURS, optimum)
    others = {}
    for peer in run.peers(peers, list(slow)):
        report = run.fit(workload, peer, optimum)
        if "p" in report and not report["counts"] and peer in _SECOND_TRY:
            report = run.fit(workload, peer, optimum, options=_SECOND_TRY[peer])
        others[peer] = report
    return _speed_up(ours, others, target)


def largest(run: Runner, workload) -> str:
    """The tight fit takes minutes at this size, so it waits for --full."""
    truth = run.trial("generate", workload=workload)["truth"]
    ours = run.fit(workload, OURS, run.optimum(workload) if run.settings.full else None)
    off = _distance(ours["p"], truth, ours["stderr"])
    figure = f"{ours['seconds']:.3g} s, {ours['peak']:.0f} MB, {off:.1f} s.e. from the truth"
    met = ours["counts"] and off < 4 and ours["peak"] < 2000
    return _verdict(figure, "converges under 2 GB", met)


def new_process(run: Runner) -> str:
    workload = ["rikitake"]
    optimum = run.optimum(workload)

    def median(who: str) -> dict:
        reports = [run.fit(workload, who, optimum, warm=False) for _ in range(3)]
        return sorted(reports, key=lambda report: report.get("wall", np.inf))[1]

    others = {peer: median(peer) for peer in run.peers(["casadi_multiple"], [])}
    return _speed_up(median(OURS), others, 1.5, key="wall")


def expmv(run: Runner) -> str:
    ratios, right = [], True
    for name in MATRICES:
        reports = {}
        for who in (OURS, "expm_multiply", "funm_multiply_krylov"):
            report = reports[who] = run.trial("expmv", name=name, who=who)
            label = f"{who} {name}"
            print(f"  {label:42}{1e3 * report['seconds']:9.3f} ms  error {report['error']:.0e}")
        ours = reports.pop(OURS)
        right &= ours["counts"]
        ratios.append(min(r["seconds"] for r in reports.values() if r["counts"]) / ours["seconds"])
    mean = statistics.geometric_mean(ratios)
    listed = ", ".join(f"{name} {r:.1f} x" for name, r in zip(MATRICES, ratios, strict=True))
    met = right and min(ratios) >= 2 and mean >= 4
    return _verdict(f"{listed}; geometric mean {mean:.1f} x", "2 x each, 4 x in the mean", met)


def scaling(run: Runner, small, large, options=({}, {}), megabytes=None) -> str:
    """Ten times the problem. Memory may grow like time, unless `megabytes` caps it."""
    first, second = (
        run.fit(workload, OURS, run.optimum(workload, own), options=own)
        for workload, own in zip((small, large), options, strict=True)
    )
    ratio = second["seconds"] / first["seconds"]
    met = first["counts"] and second["counts"] and ratio <= 15
    met &= second["peak"] < (megabytes or 15 * first["peak"])
    figure = f"{ratio:.1f} x the time; {first['peak']:.0f} to {second['peak']:.0f} MB"
    return _verdict(figure, "at most 15 x" + (f", under {megabytes} MB" if megabytes else ""), met)


def model_error(run: Runner, workload) -> str:
    truth = run.trial("generate", workload=workload)["truth"]
    ours = run.fit(workload, OURS, None, options={"model_error": 0.03})
    off = _distance(ours["p"], truth, truth)
    figure = f"{ours['seconds']:.3g} s, {ours['peak']:.0f} MB, parameters within {off:.2%}"
    met = ours["counts"] and off < 0.005 and ours["peak"] < 4000
    return _verdict(figure, "0.5%, under 4 GB", met)


def diffusion_field(run: Runner, small, large) -> str:
    options = {"solver": "matrix_free"}
    check = run.fit(small, OURS, run.optimum(small, {"solver": "condensed"}), options=options)
    truth = run.trial("generate", workload=large)["truth"]
    ours = run.fit(large, OURS, None, options=options)
    error = np.linalg.norm(np.subtract(ours["p"], truth)) / np.linalg.norm(truth)
    figure = f"{ours['seconds']:.3g} s, {ours['peak']:.0f} MB, field within {error:.1%} (RMS)"
    met = check["counts"] and ours["counts"] and error < 0.2
    return _verdict(figure, "within 20%, and a small case equal to the direct answer", met)


def first_compile(run: Runner) -> str:
    with tempfile.TemporaryDirectory() as empty:
        report = run.trial("first_fits", environment={"NUMBA_CACHE_DIR": empty})
    figure = f"first fit {report['small']:.0f} s; first large fit then {report['large']:.0f} s"
    return _verdict(figure, "60 s", report["small"] <= 60)


def bandwidth(run: Runner, sizes) -> str:
    report = run.trial("bandwidth", threads=run.threads, sizes=sizes)
    shares = [f"{name}: {rate / report['stream']:.0%}" for name, rate in report["kernels"].items()]
    return "; ".join([f"memory {report['stream'] / 1e9:.1f} GB/s", *shares])


_EXPERTS = ["scipy_expert", "sundials_expert", "diffrax_single"]
_GENERAL = ["casadi_cvodes", "scipy_single"]
ROWS = {
    "brusselator_2048": partial(race, workload=["brusselator", 32], target=2,
                                peers=_EXPERTS, slow=_GENERAL),
    "brusselator_8192": partial(race, workload=["brusselator", 64], target=4,
                                peers=_EXPERTS[:2], slow=_EXPERTS[2:] + _GENERAL),
    "brusselator_32768": partial(race, workload=["brusselator", 128], target=5,
                                 peers=_EXPERTS[1:2], slow=_EXPERTS[::2]),
    "brusselator_131072": partial(largest, workload=["brusselator", 256]),
    **{
        f"small_{name}": partial(race, workload=[name], target=2,
                                 peers=["casadi_multiple"], slow=["scipy_single"])
        for name in ("henon_heiles", "fitzhugh_nagumo", "rikitake", "lorenz96")
    },
    "new_process": new_process,
    "expmv": expmv,
    "scratch_assay": partial(scaling, small=["scratch_assay", 1000],
                             large=["scratch_assay", 10_000]),
    "lorenz96_states": partial(scaling, small=["lorenz96", 1000, 1],
                               large=["lorenz96", 10_000, 1], megabytes=2000),
    "lorenz96_model_error": partial(model_error, workload=["lorenz96", 10_000, 10]),
    "lorenz63_record": partial(scaling, small=["lorenz63", 0, 100], large=["lorenz63", 0, 1000],
                               options=({"intervals": 500}, {"intervals": 5000})),
    "diffusion_field": partial(diffusion_field, small=["diffusion_field", 6],
                               large=["diffusion_field", 32]),
    "plume": partial(race, workload=["plume", 90], target=None,
                     peers=_EXPERTS[:1], slow=_EXPERTS[1:]),
    "first_compile": first_compile,
    "bandwidth": partial(bandwidth, sizes=[362, 724]),
}  # fmt: skip
# These take a minute or more, and so run with the largest number of threads only.
_LONG = "brusselator_32768", "brusselator_131072", "lorenz96_model_error", "first_compile"


def _matches(name: str, patterns) -> bool:
    return any(fnmatch.fnmatch(name, pattern) for pattern in patterns)


def _settings() -> argparse.Namespace:
    parser = argparse.ArgumentParser(description=__doc__, epilog="rows: " + ", ".join(ROWS))
    parser.add_argument("rows", nargs="*", default=["*"], help="names or patterns; default: all")
    parser.add_argument("--skip", nargs="+", default=[], metavar="ROW", help="rows to leave out")
    parser.add_argument("--threads", nargs="+", type=int, default=[1, 2], metavar="N")
    parser.add_argument("--peers", nargs="*", metavar="PEER", choices=[
        *_EXPERTS, *_GENERAL, "casadi_multiple"
    ], help="only these; with no name, none")  # fmt: skip
    parser.add_argument("--full", action="store_true", help="add the slow peers, and run the "
                        "long rows with every number of threads")  # fmt: skip
    parser.add_argument("--timeout", type=float, default=900, help="seconds for one process")
    settings = parser.parse_args()
    for pattern in settings.rows + settings.skip:
        if not fnmatch.filter(ROWS, pattern):
            parser.error(f"no row matches {pattern!r}; the rows are {', '.join(ROWS)}")
    if min(settings.threads) < 1:
        parser.error("--threads must be at least 1")
    return settings


def _machine() -> str:
    installed = {each.name: each.version for each in metadata.distributions()}
    versions = ", ".join(f"{name} {installed.get(name, 'missing')}" for name in _PACKAGES)
    return (
        f"{platform.machine()}, {os.cpu_count()} cores, Python {sys.version.split()[0]}, {versions}"
    )


def main() -> int:
    settings, summary, failed = _settings(), [], False
    sys.stdout.reconfigure(line_buffering=True)
    print(_machine())
    for name, row in ROWS.items():
        if not _matches(name, settings.rows) or _matches(name, settings.skip):
            continue
        once = _matches(name, _LONG) and not settings.full
        for threads in [max(settings.threads)] if once else settings.threads:
            print(f"\n{name}, threads: {threads}")
            try:
                outcome = row(Runner(settings, threads))
            except TrialError as error:
                outcome, failed = f"FAILED: {error}", True
            print(f"  => {outcome}")
            summary.append(f"| {name} | {threads} | {outcome} |")
    print("\n| row | threads | outcome |\n|---|---|---|", *summary, sep="\n")
    return int(failed)


if __name__ == "__main__":
    sys.exit(main())
