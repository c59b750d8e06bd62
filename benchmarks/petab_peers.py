"""PEtab problems beside pyPESTO with AMICI and fides.

    python benchmarks/petab_peers.py DATA/petab/benchmarks --peer-python ENV/bin/python

ENV holds pypesto, amici and fides, and needs a C++ compiler. Each tool runs in a process of its
own, which is timed from its launch to the first likelihood: imports count, and so does AMICI's
build of the model, for which it gets every core. Our kernels are compiled once for all models, in
an untimed run. Then each tool fits on one thread, from the same sequence of starts, until its
time is spent. The peer keeps its defaults: forward sensitivities, and fides' hybrid Hessian.
"""

import argparse
import csv
import json
import logging
import math
import os
import subprocess
import sys
import tempfile
import time
import warnings
from pathlib import Path

import numpy as np

PROBLEMS = ("Boehm", "Fujita", "Zheng")
REACHED, NEAR = 0.01, 1.0  # below the best log-likelihood that is known


def ours(path):
    """The nominal log-likelihood, and fit(start, seconds), which returns the one it reaches."""
    import msll_large as ms

    problem = ms.read_petab(path)

    def fit(start, seconds):
        deadline = time.perf_counter() + seconds
        return problem.fit(
            start, threads=1, progress=False, callback=lambda _: time.perf_counter() > deadline
        ).loglik

    return problem.loglik(), fit


def peer(path):
    import pypesto.optimize
    import pypesto.petab

    importer = pypesto.petab.PetabImporter.from_yaml(str(path))
    problem = importer.create_problem()
    names = [problem.x_names[i] for i in problem.x_free_indices]

    def fit(start, seconds):
        optimizer = pypesto.optimize.FidesOptimizer(verbose=logging.ERROR)
        optimizer.set_maxtime(seconds)
        point = np.log10([start[name] for name in names])
        problem.set_x_guesses([problem.get_full_vector(point)])
        result = pypesto.optimize.minimize(problem, optimizer, n_starts=1, progress_bar=False)
        value = result.optimize_result[0].fval
        return -math.inf if value is None else -value

    return -problem.objective(np.array(importer.petab_problem.x_nominal_free_scaled)), fit


def starts(path, seed):
    """Without end, evenly between the bounds on the log scale."""
    with next(path.parent.glob("parameters*.tsv")).open() as table:
        rows = [row for row in csv.DictReader(table, delimiter="\t") if row["estimate"] == "1"]
    if any(row["parameterScale"] != "log10" for row in rows):
        raise ValueError("this benchmark is for problems whose parameters are all on a log10 scale")
    bounds = np.log10([[float(row[side]) for row in rows] for side in ("lowerBound", "upperBound")])
    names, random = [row["parameterId"] for row in rows], np.random.default_rng(seed)
    while True:
        yield dict(zip(names, 10 ** random.uniform(*bounds), strict=True))


def work(tool, path, launched, seconds, seed):
    warnings.simplefilter("ignore")
    nominal, fit = {"ours": ours, "peer": peer}[tool](Path(path))
    first, began, reached = time.time() - launched, time.perf_counter(), []
    for start in starts(Path(path), seed):
        left = began + seconds - time.perf_counter()
        if left <= 0:
            break
        reached.append(float(fit(start, left)))
    spent = time.perf_counter() - began
    record = {"first": first, "nominal": float(nominal), "reached": reached, "seconds": spent}
    Path("record.json").write_text(json.dumps(record))


def run(tool, python, path, seconds, seed):
    """In a fresh folder, so that no model built earlier is found."""
    environment = os.environ | {
        "PATH": f"{Path(python).parent}{os.pathsep}{os.environ['PATH']}",
        "OMP_NUM_THREADS": "1",
        "OPENBLAS_NUM_THREADS": "1",
        "AMICI_PARALLEL_COMPILE": str(os.cpu_count()),
    }
    with tempfile.TemporaryDirectory() as folder:
        job = json.dumps([tool, str(path), time.time(), seconds, seed])
        command = [python, "-P", str(Path(__file__).resolve()), "--job", job]
        done = subprocess.run(command, cwd=folder, env=environment, capture_output=True, text=True)
        if done.returncode:
            raise RuntimeError(f"{tool} failed on {path.stem}:\n{done.stderr[-3000:]}")
        return json.loads(Path(folder, "record.json").read_text())


def report(name, records):
    best = max(v for each in records.values() for v in [each["nominal"], *each["reached"]])
    for tool, record in records.items():
        reached = np.array(record["reached"] or [-math.inf])
        hits, near = (int((reached > best - gap).sum()) for gap in (REACHED, NEAR))
        print(
            f"| {name} | {tool} | {record['first']:.1f} | {record['nominal']:.3f} "
            f"| {len(record['reached'])} | {np.nanmax(reached):.3f} | {hits} | {near} "
            f"| {60 * hits / record['seconds']:.1f} |",
            flush=True,
        )


def main():
    if sys.argv[1:2] == ["--job"]:
        return work(*json.loads(sys.argv[2]))
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("folder", type=Path, help="holds a folder for each problem")
    parser.add_argument("--peer-python", help="an interpreter with pyPESTO; without it, only ours")
    parser.add_argument("--problems", nargs="+", default=PROBLEMS)
    parser.add_argument("--seconds", type=float, default=50, help="of fits, per tool and problem")
    parser.add_argument("--seed", type=int, default=0)
    arguments = parser.parse_args()
    tools = {"msll_large": ("ours", sys.executable)}
    if arguments.peer_python:
        tools["pyPESTO"] = "peer", os.path.abspath(arguments.peer_python)
    paths = {}
    for name in arguments.problems:
        paths[name] = next(arguments.folder.resolve().glob(f"{name}*/*.yaml"), None)
        if paths[name] is None:
            parser.error(f"{arguments.folder} holds no problem named {name}")

    run(*tools["msll_large"], paths[arguments.problems[0]], 0.1, arguments.seed)
    print(
        "| problem | tool | first likelihood, s | nominal | starts | best "
        f"| within {REACHED} | within {NEAR:g} | best optima per minute |\n" + "|---" * 9 + "|"
    )
    for name, path in paths.items():
        budget = arguments.seconds, arguments.seed
        report(name, {label: run(*tool, path, *budget) for label, tool in tools.items()})


if __name__ == "__main__":
    main()
