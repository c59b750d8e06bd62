"""How studies scale: two workers against one, and 100 experiments against 10.

Run as `python -m benchmarks.scale_out`, on a machine with two idle cores. Starting the workers,
and their first imports, are not timed.
"""

import argparse
import contextlib
import gc
import multiprocessing
import timeit
from concurrent.futures import ProcessPoolExecutor
from functools import partial

import numpy as np

import msll_large as ms
from benchmarks import workloads

# As docs/studies.md advises.
_LEAN_DASK = {
    "distributed.worker.profile.enabled": False,
    "distributed.admin.tick.interval": "500ms",
    "distributed.nanny.pre-spawn-environ.MALLOC_TRIM_THRESHOLD_": None,
}


def fastest(works, repeats: int) -> np.ndarray:
    """The best time of each. They take turns, so that a drift of the machine's speed hits all."""
    rounds = [
        [timeit.timeit(work, "gc.enable()", number=1, globals={"gc": gc}) for work in works]
        for _ in range(repeats)
    ]
    return np.min(rounds, axis=0)


@contextlib.contextmanager
def dask_client(settings: dict):
    import dask
    from distributed import Client, LocalCluster

    local = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
    with (
        dask.config.set(settings),
        LocalCluster(n_workers=2, threads_per_worker=1, **local) as cluster,
        Client(cluster) as client,
    ):
        yield client


def two_workers(starts: int, repeats: int) -> None:
    """A multistart on the chaotic Lorenz record."""
    problem = workloads.lorenz63()
    model = ms.Model(problem.rhs, 3, len(problem.p_true), observe=problem.observed)
    data = ms.Experiment(problem.t, problem.z, t0=0.0)
    bounds = 0.3 * problem.p_true, 2 * problem.p_true

    def study(executor, count=starts):
        return ms.multistart(model, data, bounds, count, executor=executor, threads=1)

    expected = [result.p for result in study(None, 4)]
    pools = {
        "processes": lambda: ProcessPoolExecutor(2, multiprocessing.get_context("spawn")),
        "Dask workers": partial(dask_client, _LEAN_DASK),
        "Dask workers with Dask's defaults": partial(dask_client, {}),
    }
    for name, start in pools.items():
        with start() as executor:
            np.testing.assert_array_equal([result.p for result in study(executor, 4)], expected)
            serial, shared = fastest([partial(study, None), partial(study, executor)], repeats)
        print(
            f"{starts} starts: {serial:.2f} s in one process, {shared:.2f} s on two {name}: "
            f"{serial / shared:.2f} times as fast"
        )


def many_experiments(repeats: int) -> None:
    """FitzHugh-Nagumo, each experiment with its own initial state and its own a."""
    problems = [workloads.fitzhugh_nagumo(seed) for seed in range(100)]
    first = problems[0]
    model = ms.Model(first.rhs, 2, ["a", "b", "c"], observe=first.observed)
    data = [ms.Experiment(each.t, each.z, t0=0.0) for each in problems]

    def in_groups_of(count: int) -> float:
        """The iterations of a joint fit, on average over the groups."""
        results = [
            ms.fit(model, data[start : start + count], 1.5 * first.p_true, local=["a"], threads=1)
            for start in range(0, len(data), count)
        ]
        assert all(result.success for result in results)
        return np.mean([result.iterations for result in results])

    works = {count: partial(in_groups_of, count) for count in (10, 100)}
    seconds = dict(zip(works, fastest(works.values(), repeats) * [0.1, 1], strict=True))
    for count, work in works.items():
        print(f"{count} experiments: {seconds[count]:.3f} s, {work():.3g} iterations")
    print(f"100 experiments cost {seconds[100] / seconds[10]:.1f} times as much as 10")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--starts", type=int, default=256)
    parser.add_argument("--repeats", type=int, default=3)
    arguments = parser.parse_args()
    many_experiments(arguments.repeats)
    two_workers(arguments.starts, arguments.repeats)


if __name__ == "__main__":
    main()
