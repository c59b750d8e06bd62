"""The rows of `benchmarks.compare`. Each runs its trials, and returns their figures as plain data.

A row that has a target says in "met" whether it holds. tables.py turns the figures into text.
"""

import io
import re
import shutil
import subprocess
import sys
import tarfile
import tempfile
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import NamedTuple

import numpy as np

from benchmarks import large_models, petab_peers, zoo
from benchmarks.petab_peers import PEER
from benchmarks.runner import Runner, distance
from benchmarks.storage import ROOT, cached, data_folder
from benchmarks.trials import MATRICES, OURS, UNDETERMINED

_ZOO_SECONDS = 60.0  # at which either fit is stopped
_LONGEST_FIT = 300.0  # seconds, for a fit that has no peer
_TIGHT = {"rtol": 1e-8}
_TRUTH_WITHIN, _NOISE_WITHIN = 4.5, 0.25  # standard errors; of the true sigma
_SAME_ACCURACY = 3.0  # our error may be this many times AMICI's
_BEST_WITHIN = 0.01  # of the best log-posterior that is known
# Peers run as loosely as usually counts. One that ends too far off gets these options.
_SECOND_TRY = {
    "scipy_expert": {"rtol": 1e-5},
    "sundials_expert": {"rtol": 2e-6},
    "diffrax_single": {"rtol": 1e-6},
    "casadi_cvodes": {"rtol": 1e-6},
    "casadi_multiple": {"step": 0.025},
    "ida_expert": {"rtol": 1e-5},
}
PEERS = [*_SECOND_TRY, "scipy_single", "scipy_plain", "rkc_expert", "etdrk4_expert"]


class Row(NamedTuple):
    table: str  # the name of its markers on the page
    label: str
    measure: Callable[[Runner], dict]
    threads: int = 1


def _speeds(ours: dict, peers: dict[str, dict], key="seconds") -> dict[str, float]:
    return {name: peer[key] / ours[key] for name, peer in peers.items() if peer["counts"]}


def race(
    run: Runner, workload, targets, peers=(), slow=(), reference=None, tight=None, limit=None
) -> dict:
    """`targets` holds the least speed over some peers. `reference` has the same optimum."""
    states = run.trial("describe", workload=workload)["states"]
    optimum = run.optimum(reference or workload, tight)
    ours, others = run.fit(workload, OURS, optimum, limit=limit), {}
    for peer in run.peers([*targets, *peers], list(slow)):
        report = run.fit(workload, peer, optimum)
        if "p" in report and not report["counts"] and peer in _SECOND_TRY:
            report = run.fit(workload, peer, optimum, options=_SECOND_TRY[peer])
        others[peer] = report
    speeds = _speeds(ours, others)
    met = ours["counts"] and all(speed >= targets.get(peer, 0) for peer, speed in speeds.items())
    return {"states": states, "ours": ours, "peers": others, "speeds": speeds, "met": met}


def zoo_race(run: Runner, name) -> dict:
    """SciPy is charged its time wherever it ends, so the ratio never gains by its failure."""
    states = run.trial("describe", workload=[name])["states"]
    optimum = None if name in UNDETERMINED else run.optimum([name], _TIGHT)
    outcome = {"states": states, "ours": run.fit([name], OURS, optimum, limit=_ZOO_SECONDS)}
    if run.peers(["scipy_plain"], []):
        peer = outcome["peer"] = run.fit([name], "scipy_plain", optimum, limit=_ZOO_SECONDS)
        if outcome["ours"]["counts"] and "seconds" in peer:
            outcome["speed"] = min(peer["seconds"], _ZOO_SECONDS) / outcome["ours"]["seconds"]
        outcome["met"] = outcome.get("speed", 0) >= 2
    return outcome


def find_truth(run: Runner, workload, largest_gap=np.inf) -> dict:
    known = run.trial("describe", workload=workload)
    ours = run.fit(workload, OURS, None, limit=_LONGEST_FIT)
    off = distance(ours["p"], known["truth"], ours["stderr"])
    met = ours["counts"] and off <= _TRUTH_WITHIN and abs(ours["noise"] - 1) <= _NOISE_WITHIN
    met = met and ours["gap"] < largest_gap
    return {"states": known["states"], "ours": ours, "off": off, "met": met}


def two_threads(run: Runner, workload) -> dict:
    optimum, alone = run.optimum(workload), Runner(run.settings, run.cores[:1])
    one, two = (each.fit(workload, OURS, optimum, wall=True) for each in (alone, run))
    gain = one["seconds"] / two["seconds"]
    return {"one": one, "two": two, "met": one["counts"] and two["counts"] and gain >= 1.5}


def new_process(run: Runner) -> dict:
    workload = ["rikitake"]
    optimum = run.optimum(workload)

    def median(who: str) -> dict:
        reports = [run.fit(workload, who, optimum, warm=False) for _ in range(3)]
        return sorted(reports, key=lambda report: report.get("wall", np.inf))[1]

    ours, others = median(OURS), {peer: median(peer) for peer in run.peers(["casadi_multiple"], [])}
    speeds = _speeds(ours, others, "wall").values()
    met = ours["counts"] and all(speed >= 1.5 for speed in speeds)
    peer = next((each["wall"] for each in others.values() if each["counts"]), None)
    return {"seconds": ours["wall"], "casadi": peer, "met": met}


def cold_start(run: Runner) -> dict:
    """The README's first fit in Python, from a copy of the package that has compiled nothing."""
    code = re.search(r"```python\n(.*?)```", (ROOT / "README.md").read_text(), re.DOTALL)[1]
    code = re.sub(r".*\.plot\(.*\n", "", code)

    def seconds(commit: str | None) -> float:
        with tempfile.TemporaryDirectory() as folder:
            shutil.copytree(ROOT / "examples", Path(folder, "examples"))
            if commit:
                archive = subprocess.check_output(["git", "archive", commit, OURS], cwd=ROOT)
                with tarfile.open(fileobj=io.BytesIO(archive)) as files:
                    files.extractall(folder, filter="data")
            else:
                compiled = shutil.ignore_patterns("__pycache__")
                shutil.copytree(ROOT / OURS, Path(folder, OURS), ignore=compiled)
            empty = dict.fromkeys(["NUMBA_CACHE_DIR", "XDG_CACHE_HOME"], f"{folder}/cache")
            return run.process([sys.executable, "-c", code], Path(folder), **empty)[1]

    outcome = {"seconds": seconds(None)}
    if commit := run.settings.baseline:
        outcome["baseline"] = seconds(commit)
        print(f"  cold start: {outcome['seconds']:.0f} s; at {commit}, {outcome['baseline']:.0f} s")
    return outcome | {"met": outcome["seconds"] <= outcome.get("baseline", 60)}


def expmv(run: Runner, name) -> dict:
    tools = OURS, "expm_multiply", "funm_multiply_krylov"
    ours, *others = (run.trial("expmv", name=name, who=who) for who in tools)
    speed = min(peer["seconds"] for peer in others if peer["counts"]) / ours["seconds"]
    return {"ours": ours, "peers": others, "speed": speed, "met": ours["counts"] and speed >= 2}


def scaling(run: Runner, small, large, options=({}, {}), megabytes=None, reference=None) -> dict:
    """Ten times the problem. Memory may grow like time, unless `megabytes` caps it."""
    first, second = (
        run.fit(workload, OURS, run.optimum(reference or workload, own), options=own)
        for workload, own in zip((small, large), options, strict=True)
    )
    met = first["counts"] and second["counts"] and second["seconds"] <= 15 * first["seconds"]
    met = met and second["peak"] < (megabytes or 15 * first["peak"])
    return {"first": first, "second": second, "met": met}


def model_error(run: Runner, workload) -> dict:
    truth = run.trial("describe", workload=workload)["truth"]
    ours = run.fit(workload, OURS, None, options={"model_error": 0.03})
    error = distance(ours["p"], truth, truth)
    met = ours["counts"] and error < 0.005 and ours["peak"] < 4000
    return {"ours": ours, "error": error, "met": met}


def diffusion_field(run: Runner, small, large) -> dict:
    """The small case checks the matrix-free answer against the direct one."""
    options = {"solver": "matrix_free"}
    check = run.fit(small, OURS, run.optimum(small, {"solver": "condensed"}), options=options)
    truth = run.trial("describe", workload=large)["truth"]
    ours = run.fit(large, OURS, None, options=options)
    error = float(np.linalg.norm(np.subtract(ours["p"], truth)) / np.linalg.norm(truth))
    return {"ours": ours, "error": error, "met": check["counts"] and ours["counts"] and error < 0.2}


def _petab_path(name: str) -> str:
    return str(next(data_folder("petab/benchmarks").resolve().glob(f"{name}_*/*.yaml")))


def petab_evaluation(run: Runner, name) -> dict:
    """An error is the largest difference from the reference; a gradient's is relative."""
    path = _petab_path(name)

    def tight() -> np.ndarray:
        report = run.petab_trial("reference", is_peer=True, path=path)
        return np.r_[report["values"], report["gradient"]]

    reports = {
        who: run.petab_trial("evaluate", is_peer=who == PEER, who=who, path=path)
        for who in (PEER, OURS)
    }
    inputs = name, petab_peers.reference, petab_peers.Parameters.near_nominal
    values, gradient = np.split(cached(tight, *inputs), [len(reports[OURS]["values"])])
    outcome = {"met": True}
    for kind, key, exact, scale, target in (
        ("value", "values", values, 1.0, 1),
        ("gradient", "gradient", gradient, np.abs(gradient).max(), 2),
    ):
        seconds = [reports[who]["seconds"][kind] for who in (OURS, PEER)]
        errors = [distance(reports[who][key], exact, scale) for who in (OURS, PEER)]
        outcome[kind] = {"seconds": seconds, "errors": errors}
        outcome["met"] &= seconds[1] >= target * seconds[0]
        outcome["met"] &= errors[0] <= _SAME_ACCURACY * errors[1]
    return outcome


def petab_optima(run: Runner, name) -> dict:
    arguments = {"path": _petab_path(name), "seconds": run.settings.seconds}
    reports = {
        who: run.petab_trial("multistart", is_peer=who == PEER, who=who, **arguments)
        for who in (PEER, OURS)
    }
    best = np.nanmax([v for each in reports.values() for v in [each["nominal"], *each["reached"]]])
    for report in reports.values():
        report["hits"] = int(np.sum(np.array(report["reached"]) > best - _BEST_WITHIN))
    return {"best": float(best), "ours": reports[OURS], "peer": reports[PEER]}


def petab_fit(run: Runner, name) -> dict:
    report = run.petab_trial("fit_nominal", False, path=_petab_path(name), seconds=_LONGEST_FIT)
    return report | {"met": report["success"]}


def network_gradient(run: Runner, proteins) -> dict:
    report = run.trial("network_gradient", proteins=proteins)
    is_right = report["value_error"] < 1e-2 and report["gradient_error"] < 1e-3
    return report | {"met": is_right and report["gradient"] <= 3 * report["value"]}


def bandwidth(run: Runner) -> dict:
    return run.trial("bandwidth", threads=len(run.cores), sizes=[362, 724])


def _study(module: str, **arguments) -> Callable[[Runner], dict]:
    return lambda run: run.trial("study", module=module, **arguments)


def _brusselator(n, targets, peers=(), slow=()) -> Row:
    return Row("large", "Brusselator", partial(
        race, workload=["brusselator", n], targets=targets, peers=peers, slow=slow
    ))  # fmt: skip


_EXPLICIT = ["scipy_expert", "diffrax_single"]
_GENERAL = ["casadi_cvodes", "scipy_single"]
_SMALL = {"henon_heiles": "Hénon-Heiles", "fitzhugh_nagumo": "FitzHugh-Nagumo",
          "rikitake": "Rikitake", "lorenz96": "Lorenz-96"}  # fmt: skip
_CHAOS = {
    "long_1000": "Lorenz-96, 1,000 states, 10 time units",
    "long_10000": "the same with 10,000 states",
    "long_1000_model_error": "the same with 1,000 states and `model_error=0.03`",
    "known_1000": "Lorenz-96, 1,000 states, 4 time units, x0 known",
    "half_measured_300": "Lorenz-96, 300 states, 10 time units, every second measured",
    "kuramoto_sivashinsky": "Kuramoto-Sivashinsky, 512 states, 100 time units",
}
_ROBUSTNESS = {
    "henon_heiles": "Hénon-Heiles, 50 intervals",
    "fitzhugh_nagumo": "FitzHugh-Nagumo, 50 intervals",
    **{f"rikitake_{n}": f"Rikitake, {n} intervals" for n in (60, 40, 30, 20, 10)},
    "rikitake_auto": "Rikitake",
    "lorenz63": "Lorenz-63, 90 Lyapunov times, 500 intervals",
    "lorenz63_x_only": "Lorenz-63, only x measured, 20 time units, 100 intervals",
    "lorenz96": "Lorenz-96, 40 states, 50 intervals",
    "oregonator": "Oregonator",
    "van_der_pol": "van der Pol, mu = 50",
}
ROWS = {
    "brusselator_2048": _brusselator(32, {"rkc_expert": 2, "sundials_expert": 2},
                                     _EXPLICIT, _GENERAL),
    "brusselator_8192": _brusselator(64, {"rkc_expert": 3, "sundials_expert": 4},
                                     slow=_EXPLICIT + _GENERAL),
    "brusselator_32768": _brusselator(128, {"rkc_expert": 3, "sundials_expert": 5}, slow=_EXPLICIT),
    "plume": Row("large", "plume", partial(
        race, workload=["plume", 90], targets={}, peers=["scipy_expert"],
        slow=["sundials_expert", "diffrax_single"])),
    "kdv": Row("large", "KdV", partial(
        race, workload=["kdv"], targets={"etdrk4_expert": 1}, limit=_ZOO_SECONDS)),
    "elements_1500": Row("large", "finite elements", partial(
        race, workload=["finite_elements_with_mass", 1500], targets={}, peers=["ida_expert"],
        reference=["finite_elements"], tight=_TIGHT)),
    "elements_20000": Row("large", "finite elements", partial(
        race, workload=["finite_elements_with_mass", 20_000], targets={}, peers=["ida_expert"])),
    "two_threads": Row("threads", "Brusselator, 32,768 states",
                       partial(two_threads, workload=["brusselator", 128]), threads=2),
    "bandwidth_1": Row("bandwidth", "one core", bandwidth),
    "bandwidth_2": Row("bandwidth", "two cores", bandwidth, threads=2),
    **{f"zoo_{name}": Row("zoo", f"`{name}`", partial(zoo_race, name=name)) for name in zoo.ZOO},
    "schroedinger": Row("published", "Schrödinger breather, complex",
                        partial(find_truth, workload=["schroedinger"])),
    "kuramoto_sivashinsky_record": Row("published", "Kuramoto-Sivashinsky, x0 unknown", partial(
        find_truth, workload=["kuramoto_sivashinsky_record"], largest_gap=1e-3)),
    **{
        f"small_{name}": Row("small", label, partial(
            race, workload=[name], targets={"casadi_multiple": 3}, slow=["scipy_single"]))
        for name, label in _SMALL.items()
    },
    "new_process": Row("waiting", "a new process imports, makes the data and fits Rikitake",
                       new_process),
    "cold_start": Row("waiting", "the README's first fit, with nothing compiled", cold_start),
    **{
        f"petab_{name.lower()}": Row("petab", name, partial(petab_evaluation, name=name))
        for name in ("Brannmark", "Bachmann", "Isensee")
    },
    **{
        f"optima_{name.lower()}": Row("optima", name, partial(petab_optima, name=name))
        for name in ("Boehm", "Fujita", "Zheng", "Bachmann", "Brannmark")
    },
    "lang": Row("lang", "Lang", partial(petab_fit, name="Lang")),
    "network": Row("network", "signalling network", partial(network_gradient, proteins=200)),
    "million": Row("scaling", "Brusselator at a fixed spacing, 101,250 to 1,036,800 states",
                   partial(scaling, small=["mirrored_brusselator", 5],
                           large=["mirrored_brusselator", 16], reference=["brusselator", 45],
                           megabytes=6000)),
    "scratch_assay": Row("scaling", "scratch assay (real data), 1,000 to 10,000 cells", partial(
        scaling, small=["scratch_assay", 1000], large=["scratch_assay", 10_000])),
    "lorenz63_record": Row("scaling", "Lorenz-63, 100 to 1,000 time units, 5 intervals in each",
                           partial(scaling, small=["lorenz63", 0, 100], large=["lorenz63", 0, 1000],
                                   options=({"intervals": 500}, {"intervals": 5000}))),
    "lorenz96_states": Row("scaling", "Lorenz-96, one time unit, 1,000 to 10,000 unknown states",
                           partial(scaling, small=["lorenz96", 1000, 1],
                                   large=["lorenz96", 10_000, 1], megabytes=2000)),
    "lorenz96_model_error": Row(
        "unknowns", "Lorenz-96, 10,000 unknown states, 10 time units, `model_error=0.03`",
        partial(model_error, workload=["lorenz96", 10_000, 10])),
    "diffusion_field": Row(
        "unknowns", 'a conductivity field of 1,024 parameters, `solver="matrix_free"`',
        partial(diffusion_field, small=["diffusion_field", 6], large=["diffusion_field", 32])),
    **{
        f"chaos_{name}": Row("chaos", label, _study("chaos", name=name))
        for name, label in _CHAOS.items()
    },
    **{
        f"accuracy_{name}": Row("accuracy", f"`{name}`", _study("accuracy", name=name, seeds=2))
        for name in (make.__name__ for make in large_models.KINDS)
    },
    **{f"expmv_{name}": Row("expmv", name, partial(expmv, name=name)) for name in MATRICES},
    **{
        f"robustness_{name}": Row("robustness", label, _study("robustness", name=name, seeds=200))
        for name, label in _ROBUSTNESS.items()
    },
    "lyapunov": Row("lyapunov", "Lorenz-63", _study("robustness", name="lyapunov", seeds=1)),
}  # fmt: skip
