"""How much of the machine's memory bandwidth, and of its arithmetic, the Krylov kernels use.

A product is charged what a plain three-term recurrence must move: the CSR arrays once, two panels
read and one written. Arnoldi's method moves more than that, so its share is a lower bound. A share
above 100% means that less is moved: by strips, single precision and several passes in the cache.

For arithmetic, a product is credited with one multiply-add for each entry and column, and compared
with multiply-adds in registers, in double precision. Run this module to print both shares.
"""

import sys
import timeit
from concurrent.futures import ThreadPoolExecutor

import numba
import numpy as np
import scipy.sparse as sp

from benchmarks.workloads import no_flux_line
from msll_large._native.lanes import LANES, to_block
from msll_large._native.tiles import filled_tile, tile_sum
from msll_large.expm import _action
from msll_large.expm._matrix import csr_matrix
from msll_large.expm._terms import term_table
from msll_large.expm._workspace import Workspace

_STREAM_LENGTH = 20_000_000  # 160 MB an array, far beyond any cache
# |hJ| and the sensitivities' tolerance, typical of a step on the Brusselator.
_REACH, _TOLERANCE = 100.0, 1e-4
_ROUNDS, _PER_ROUND = 2_000_000, 96  # multiply-adds in three tiles


@numba.njit(nogil=True, fastmath=True)
def _update(a, b):
    for i in range(len(a)):
        a[i] += 0.5 * b[i]


@numba.njit(nogil=True)
def _multiply_add(like):
    a, b, c = filled_tile(like, like[0]), filled_tile(like, like[1]), filled_tile(like, like[2])
    factor = like[3]
    for _ in range(_ROUNDS):
        a, b, c = a * factor + factor, b * factor + factor, c * factor + factor
    return tile_sum(a + b + c)


def _fastest(work) -> float:
    return min(timeit.repeat(work, number=1, repeat=4))


def stream(threads: int) -> float:
    """Bytes a second of a += s b, which like the recurrence reads two arrays and writes one."""
    a, b = (np.array_split(np.ones(_STREAM_LENGTH), threads) for _ in range(2))
    with ThreadPoolExecutor(threads) as pool:
        return 24 * _STREAM_LENGTH / _fastest(lambda: list(pool.map(_update, a, b)))


def peak(threads: int) -> float:
    """Multiply-adds a second."""
    starts = np.random.default_rng(0).random((threads, 4))
    with ThreadPoolExecutor(threads) as pool:
        seconds = _fastest(lambda: list(pool.map(_multiply_add, starts)))
    return threads * _ROUNDS * _PER_ROUND / seconds


def kernel_rates(run, n: int, threads: int) -> tuple[float, float]:
    """Bytes and multiply-adds a second, for phi_1 of an n-by-n grid's Laplacian on a panel."""
    J = sp.kronsum(no_flux_line(n), no_flux_line(n)).tocsr()
    matrix = csr_matrix(J.indptr, J.indices, J.data)
    labels = np.unique(J.data, return_inverse=True)[1]
    space = Workspace("krylov", matrix, LANES, threads=threads, labels=labels)
    source = to_block(np.random.default_rng(0).standard_normal((n * n, LANES)))[0]
    out, terms = np.empty_like(source), term_table((0, 1.0, 1, 1.0, 1.0))

    def apply():
        space.action.counts[_action.PRODUCTS] = 0
        if not run(space.action, _REACH / (8 * n * n), source, terms, _TOLERANCE, out):
            raise ArithmeticError("the kernel did not reach its tolerance")

    with space.helpers():
        seconds = _fastest(apply)
    moved = 12 * J.nnz + 4 * n * n + 3 * source.nbytes
    products = int(space.action.counts[_action.PRODUCTS]) / seconds
    return products * moved, products * J.nnz * LANES


def measure(threads: int, sizes: list[int]) -> dict:
    kernels = {"Chebyshev": _action.apply_once, "Arnoldi": _action.arnoldi_once}
    rates = {
        f"{name}, d = {n * n:,}": kernel_rates(run, n, threads)
        for name, run in kernels.items()
        for n in sizes
    }
    return {
        "stream": stream(threads),
        "kernels": {name: moved for name, (moved, _) in rates.items()},
        "peak": peak(threads),
        "arithmetic": {name: done for name, (_, done) in rates.items()},
    }


if __name__ == "__main__":
    found = measure(1, [int(side) for side in sys.argv[1:]] or [128, 724])
    print(f"stream {found['stream'] / 1e9:.0f} GB/s, peak {2 * found['peak'] / 1e9:.0f} Gflop/s")
    for kernel, moved in found["kernels"].items():
        shares = moved / found["stream"], found["arithmetic"][kernel] / found["peak"]
        print(f"{kernel}: {shares[0]:.0%} of the stream, {shares[1]:.0%} of the peak")
