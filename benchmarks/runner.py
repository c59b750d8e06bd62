"""Starts each measurement as a process of its own, held to given cores, and judges fits."""

import argparse
import json
import os
import shutil
import subprocess
import sys
import time
from pathlib import Path

import numpy as np

from benchmarks.storage import ROOT, MissingData
from benchmarks.trials import OURS

# Standard errors from the tight optimum, within which a fit counts. The rule for peers is looser,
# so that none is made to work harder than it would choose to. The specialists' steps are tuned to
# end about half a standard error off.
_COUNTS_WITHIN = {OURS: 0.3, "rkc_expert": 1.0, "etdrk4_expert": 1.0}
_PEER_COUNTS_WITHIN = 0.5
_THREAD_SETTINGS = "OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "NUMBA_NUM_THREADS"
_PETAB_TRIALS = Path(__file__).with_name("petab_peers.py")


class TrialError(Exception):
    pass


def distance(p, centre, scale) -> float:
    return float(np.max(np.abs(np.subtract(p, centre) / scale)))


class Runner:
    """Runs the trials of one row, with a thread for each of `cores`."""

    def __init__(self, settings: argparse.Namespace, cores: list[int]) -> None:
        self.settings, self.cores = settings, cores

    def process(self, command: list, folder: Path = ROOT, **environment: str) -> tuple[str, float]:
        """What the command prints, and the seconds from its launch to its end."""
        if shutil.which("taskset"):
            command = ["taskset", "--cpu-list", ",".join(map(str, self.cores)), *command]
        limits = dict.fromkeys(_THREAD_SETTINGS, str(len(self.cores)))
        started = time.perf_counter()
        try:
            done = subprocess.run(
                command, cwd=folder, env=os.environ | limits | environment, text=True,
                capture_output=True, timeout=self.settings.timeout,
            )  # fmt: skip
        except subprocess.TimeoutExpired:
            raise TrialError(f"stopped after {self.settings.timeout:g} s") from None
        if done.returncode:
            raise TrialError((done.stderr.splitlines() or [f"exit status {done.returncode}"])[-1])
        return done.stdout, time.perf_counter() - started

    def trial(self, trial: str, /, **arguments) -> dict:
        """A function of trials.py."""
        job = json.dumps([trial, arguments])
        printed, seconds = self.process([sys.executable, "-m", "benchmarks.trials", job])
        report = json.loads(printed.splitlines()[-1])
        if "skipped" in report:
            raise MissingData(report["skipped"])
        return report | {"wall": seconds}

    def petab_trial(self, trial: str, /, is_peer: bool, **arguments) -> dict:
        """A function of petab_peers.py, in our environment or in pyPESTO's."""
        job = [str(_PETAB_TRIALS), json.dumps([trial, arguments])]
        if not is_peer:
            printed, _ = self.process([sys.executable, "-P", *job], PYTHONPATH=str(ROOT))
        elif python := self.settings.peer_python:
            self.settings.builds.mkdir(parents=True, exist_ok=True)
            path = f"{Path(python).parent}{os.pathsep}{os.environ['PATH']}"  # for SWIG and CMake
            printed, _ = self.process([python, "-P", *job], self.settings.builds, PATH=path)
        else:
            raise MissingData("there is no environment with pyPESTO; give --peer-python")
        return json.loads(printed.splitlines()[-1])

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
            arguments["options"] = arguments.get("options", {}) | {"threads": len(self.cores)}
        arguments.setdefault("wall", len(self.cores) > 1)
        try:
            report = self.trial("fit", workload=workload, who=who, **arguments)
        except TrialError as error:
            if who == OURS:
                raise
            print(f"  {label:52} failed: {error}")
            return {"counts": False, "failed": str(error)}
        report["counts"], off = report["success"], ""
        if optimum and report["p"]:
            report["off"] = distance(report["p"], optimum["p"], optimum["stderr"])
            report["counts"] &= report["off"] <= _COUNTS_WITHIN.get(who, _PEER_COUNTS_WITHIN)
            off = f"{report['off']:6.2f} s.e. off"
        print(
            f"  {label:52}{report['seconds']:9.4f} s  set-up {report['setup']:5.2f} s "
            f"{report['peak']:6.0f} MB {off}  {report.get('how', '')}"
            + ("" if report["counts"] else "  DOES NOT COUNT")
        )
        return report
