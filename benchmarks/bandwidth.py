"""How much of the machine's memory bandwidth the Krylov kernels use.

A product is charged the least that a three-term recurrence must move: the CSR arrays once, two
panels read and one written. Arnoldi's method moves more than that, so its share is a lower
bound. A share above 100% means that the panels stay in cache.
"""

import timeit
from concurrent.futures import ThreadPoolExecutor

import numba
import numpy as np
import scipy.sparse as sp

from benchmarks.workloads import no_flux_line
from msll_large._native.lanes import LANES, to_block
from msll_large.expm import _action
from msll_large.expm._matrix import csr_matrix
from msll_large.expm._terms import term_table
from msll_large.expm._workspace import Workspace

_STREAM_LENGTH = 20_000_000  # 160 MB an array, far beyond any cache
_REACH = 100.0  # |hJ|, typical of a step on the Brusselator


@numba.njit(nogil=True, fastmath=True)
def _update(a, b):
    for i in range(len(a)):
        a[i] += 0.5 * b[i]


def _fastest(work) -> float:
    return min(timeit.repeat(work, number=1, repeat=4))


def stream(threads: int) -> float:
    """Bytes a second of a += s b, which like the recurrence reads two arrays and writes one."""
    a, b = (np.array_split(np.ones(_STREAM_LENGTH), threads) for _ in range(2))
    with ThreadPoolExecutor(threads) as pool:
        return 24 * _STREAM_LENGTH / _fastest(lambda: list(pool.map(_update, a, b)))


def kernel_rate(run, n: int, threads: int) -> float:
    """Bytes a second while `run` applies phi_1 of an n-by-n grid's Laplacian to a panel."""
    J = sp.kronsum(no_flux_line(n), no_flux_line(n)).tocsr()
    matrix = csr_matrix(J.indptr, J.indices, J.data)
    space = Workspace("krylov", matrix, LANES, threads=threads)
    source = to_block(np.random.default_rng(0).standard_normal((n * n, LANES)))[0]
    out, terms = np.empty_like(source), term_table((0, 1.0, 1, 1.0, 1.0))

    def apply():
        space.action.counts[_action.PRODUCTS] = 0
        if not run(space.action, _REACH / (8 * n * n), source, terms, 1e-6, out):
            raise ArithmeticError("the kernel did not reach its tolerance")

    with space.helpers():
        seconds = _fastest(apply)
    moved = 12 * J.nnz + 4 * n * n + 3 * source.nbytes
    return int(space.action.counts[_action.PRODUCTS]) * moved / seconds


def measure(threads: int, sizes: list[int]) -> dict:
    kernels = {"Chebyshev": _action.apply_once, "Arnoldi": _action.arnoldi_once}
    rates = {
        f"{name}, d = {n * n:,}": kernel_rate(run, n, threads)
        for name, run in kernels.items()
        for n in sizes
    }
    return {"stream": stream(threads), "kernels": rates}
