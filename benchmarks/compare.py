"""Run msll_large and its peers, and rewrite the tables of docs/benchmarks.md.

Each row's figures are saved as they come, so a run can be made in pieces and a row can be repeated.
A table is rewritten once all its rows have figures. The page describes the method.
"""

import argparse
import fcntl
import fnmatch
import json
import os
import platform
import queue
import re
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from importlib import metadata
from pathlib import Path

from benchmarks import tables
from benchmarks.rows import PEERS, ROWS
from benchmarks.runner import Runner, TrialError
from benchmarks.storage import CACHE, ROOT, MissingData

_PACKAGES = "numpy", "scipy", "numba", "casadi", "scikit-sundae", "diffrax"
_PEER_PACKAGES = "amici", "pypesto", "fides"


def load(path: Path) -> dict[str, dict]:
    return json.loads(path.read_text()) if path.exists() else {}


def save(path: Path, name: str, outcome: dict) -> None:
    """Other rows, and other runs, may be saving at the same time."""
    path.parent.mkdir(parents=True, exist_ok=True)
    with path.with_suffix(".lock").open("w") as lock:
        fcntl.flock(lock, fcntl.LOCK_EX)
        partial = path.with_suffix(".partial")
        partial.write_text(json.dumps(load(path) | {name: outcome}))
        partial.replace(path)


def _machine(peer_python: str | None) -> str:
    installed = {each.name: each.version for each in metadata.distributions()}
    versions = [f"{name} {installed[name]}" for name in _PACKAGES if name in installed]
    if peer_python:
        code = f"from importlib.metadata import version; print(*map(version, {_PEER_PACKAGES}))"
        numbers = subprocess.check_output([peer_python, "-c", code], text=True).split()
        versions += map(" ".join, zip(_PEER_PACKAGES, numbers, strict=True))
    info = Path("/proc/cpuinfo")
    model = re.search(r"model name\s*: (.*)", info.read_text() if info.exists() else "")
    gigabytes = os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE") / 2**30
    return (
        f"Measured on {os.cpu_count()} cores ({model[1] if model else platform.machine()}) with "
        f"{gigabytes:.0f} GB, with Python {platform.python_version()},\n{', '.join(versions)}."
    )


def _commit() -> str:
    command = ["git", "log", "-1", "--format=%h", "--", "msll_large"]
    return subprocess.run(command, cwd=ROOT, capture_output=True, text=True).stdout.strip()


def _verdict(outcome: dict) -> str:
    if "failed" in outcome:
        return f"FAILED: {outcome['failed']}"
    return {True: "met", False: "MISSED", None: "no target"}[outcome.get("met")]


def measure(name: str, settings: argparse.Namespace, cores: list[int], machine: str) -> None:
    row, started, commit = ROWS[name], time.perf_counter(), _commit()
    try:
        if len(cores) < row.threads:
            raise MissingData(f"it needs {row.threads} cores")
        outcome = row.measure(Runner(settings, cores))
    except MissingData as reason:
        print(f"{name}: skipped, as {reason}")
        return
    except TrialError as error:
        outcome = {"failed": str(error)}
    outcome |= {"took": time.perf_counter() - started, "commit": commit, "machine": machine}
    save(settings.results, name, outcome)
    print(f"{name}: {_verdict(outcome)} (the row took {outcome['took']:.0f} s)")


def run(names: list[str], settings: argparse.Namespace) -> None:
    """Rows of one thread run `jobs` at a time, each on its own core. The others then run alone."""
    has_affinity = hasattr(os, "sched_getaffinity")
    cores = sorted(os.sched_getaffinity(0) if has_affinity else range(os.cpu_count()))
    machine, idle = _machine(settings.peer_python), queue.SimpleQueue()
    for core in cores[: settings.jobs]:
        idle.put(core)

    def on_one_core(name: str) -> None:
        core = idle.get()
        try:
            measure(name, settings, [core], machine)
        finally:
            idle.put(core)

    with ThreadPoolExecutor(min(settings.jobs, len(cores))) as pool:
        list(pool.map(on_one_core, [name for name in names if ROWS[name].threads == 1]))
    for name in names:
        if ROWS[name].threads > 1:
            measure(name, settings, cores[: ROWS[name].threads], machine)


def _table(table: str, outcomes: dict[str, dict], names) -> str:
    rows = [(ROWS[name].label, outcomes.get(name)) for name in names if ROWS[name].table == table]
    return tables.render(table, rows)


def rewritten(page: str, outcomes: dict[str, dict], partial: bool = False) -> str:
    """The page with each table that has all its rows; if `partial`, with every table."""
    lacking = {row.table for name, row in ROWS.items() if name not in outcomes}
    ready = [table for table in tables.TABLES if partial or table not in lacking]
    for table in ready:
        page = tables.replace(page, table, _table(table, outcomes, ROWS))
    if ready and outcomes:
        page = tables.replace(
            page, "machine", max((m["machine"] for m in outcomes.values()), key=len)
        )
    return page


def _report(names: list[str], outcomes: dict[str, dict]) -> None:
    done = [name for name in names if name in outcomes]
    for table in dict.fromkeys(ROWS[name].table for name in done):
        print("\n" + _table(table, outcomes, done))
    print()
    for name in done:
        if "failed" in outcomes[name] or outcomes[name].get("met") is False:
            print(f"{name}: {_verdict(outcomes[name])}")
    commits = {outcome["commit"] for outcome in outcomes.values()}
    if len(commits) > 1:
        print(f"The saved figures are of several commits: {', '.join(sorted(commits))}")
    print(f"{len(ROWS.keys() & outcomes.keys())} of {len(ROWS)} rows have figures.")


def _settings(arguments: list[str] | None) -> argparse.Namespace:
    parser = argparse.ArgumentParser(description=__doc__, epilog="rows: " + ", ".join(ROWS))
    add = parser.add_argument
    add("rows", nargs="*", default=["*"], help="names or patterns, run in order; default: all")
    add("--skip", nargs="+", default=[], metavar="ROW", help="rows to leave out")
    add("--resume", action="store_true", help="leave out the rows that have saved figures")
    add("--no-run", action="store_true", help="only print the saved figures and write the page")
    add("--partial", action="store_true", help="write the tables that lack rows too")
    add("--jobs", type=int, default=1, help="rows to run at once, each on a core of its own")
    add("--peers", nargs="*", metavar="PEER", choices=PEERS, help="only these; with no name, none")
    add("--full", action="store_true", help="add the slow peers")
    add("--peer-python", type=os.path.abspath, help="an interpreter with pyPESTO, AMICI and fides")
    add("--builds", type=Path, default=CACHE / "amici", help="where AMICI's builds are kept")
    add("--seconds", type=float, default=60, help="of multistart, for each tool and problem")
    add("--baseline", metavar="COMMIT", help="whose cold start is the target for ours")
    add("--timeout", type=float, default=900, help="seconds for one process")
    add("--results", type=Path, default=CACHE / "results.json", help="where figures are saved")
    add("--page", type=Path, default=ROOT / "docs/benchmarks.md", help="the page to rewrite")
    settings = parser.parse_args(arguments)
    for pattern in settings.rows + settings.skip:
        if not fnmatch.filter(ROWS, pattern):
            parser.error(f"no row matches {pattern!r}; the rows are {', '.join(ROWS)}")
    if settings.jobs < 1:
        parser.error("--jobs must be at least 1")
    return settings


def _matching(patterns: list[str]) -> list[str]:
    return list(dict.fromkeys(name for each in patterns for name in fnmatch.filter(ROWS, each)))


def main(arguments: list[str] | None = None) -> int:
    settings = _settings(arguments)
    names = [name for name in _matching(settings.rows) if name not in _matching(settings.skip)]
    if not settings.no_run:
        saved = load(settings.results) if settings.resume else {}
        run([name for name in names if name not in saved], settings)
    outcomes = load(settings.results)
    _report(names, outcomes)
    page = settings.page.read_text(encoding="utf-8")
    settings.page.write_text(rewritten(page, outcomes, settings.partial), encoding="utf-8")
    return int(any("failed" in outcomes.get(name, {}) for name in names))


if __name__ == "__main__":
    sys.stdout.reconfigure(line_buffering=True)
    sys.exit(main())
