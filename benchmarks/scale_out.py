"""How studies scale: two workers against one, and 100 experiments against 10.

Run as `python -m benchmarks.scale_out`, on a machine with two idle cores. Starting the workers,
and their first imports, are not timed.
"""

import argparse
import contextlib
import multiprocessing
import timeit
from concurrent.futures import ProcessPoolExecutor

import numpy as np

import msll_large as ms
from benchmarks import workloads


def fastest(work, repeats: int) -> float:
    return min(timeit.repeat(work, number=1, repeat=repeats))


@contextlib.contextmanager
def dask_client():
    from distributed import Client, LocalCluster

    local = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
    with (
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
    serial = fastest(lambda: study(None), repeats)
    print(f"{starts} starts in one process: {serial:.2f} s")
    pools = {
        "processes": lambda: ProcessPoolExecutor(2, multiprocessing.get_context("spawn")),
        "Dask workers": dask_client,
    }
    for name, start in pools.items():
        with start() as executor:
            np.testing.assert_array_equal([result.p for result in study(executor, 4)], expected)
            seconds = fastest(lambda executor=executor: study(executor), repeats)
        print(f"on two {name}: {seconds:.2f} s, {serial / seconds:.2f} times as fast")


def many_experiments(repeats: int) -> None:
    """FitzHugh-Nagumo, each experiment with its own initial state and its own a."""
    problems = [workloads.fitzhugh_nagumo(seed) for seed in range(100)]
    first, seconds = problems[0], {}
    model = ms.Model(first.rhs, 2, ["a", "b", "c"], observe=first.observed)
    data = [ms.Experiment(each.t, each.z, t0=0.0) for each in problems]
    for count in 10, 100:

        def joint(count=count):
            return ms.fit(model, data[:count], 1.5 * first.p_true, local=["a"], threads=1)

        result = joint()
        assert result.success, result.message
        seconds[count] = fastest(joint, repeats)
        print(f"{count} experiments: {seconds[count]:.3f} s, {result.iterations} iterations")
    print(f"100 experiments cost {seconds[100] / seconds[10]:.1f} times as much as 10")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--starts", type=int, default=64)
    parser.add_argument("--repeats", type=int, default=3)
    arguments = parser.parse_args()
    many_experiments(arguments.repeats)
    two_workers(arguments.starts, arguments.repeats)


if __name__ == "__main__":
    main()
