"""The parts of a fit: exponentials, and single steps with sensitivities."""

import numpy as np
import scipy.sparse as sp

import msll_large as ms
from benchmarks import ours, workloads

from .common import Timed, counted, sizes


def _laplacian(d):
    line = workloads.no_flux_line(round(d**0.5))
    return sp.kronsum(line, line).tocsr() / (8 * d)  # of norm 1


class DenseExponential(Timed):
    param_names = ("backend", "d")
    params = (["van_loan", "pade", "krylov"], sizes(4, 16, 64, 256))

    def setup(self, backend, d):
        rng = np.random.default_rng(0)
        self.A, self.v = 5 * rng.standard_normal((d, d)) / d**0.5, rng.standard_normal((d, 8))
        self.time_phimv(backend, d)

    def time_phimv(self, backend, d):
        ms.expm.phimv(self.A, self.v, backend=backend)


class SparseExponential(Timed):
    param_names = ("backend", "d", "norm", "columns")
    params = (["krylov", "rational"], sizes(1024, 16_384), sizes(100, 10_000), [1, 8])

    def setup_cache(self):
        """Compile here, where it does not count as peak memory."""
        for backend in self.params[0]:
            for columns in self.params[3]:
                ms.expm.expmv(_laplacian(16), np.ones((16, columns)), backend=backend)

    def setup(self, backend, d, norm, columns):
        self.A, self.v = _laplacian(d), np.random.default_rng(0).standard_normal((d, columns))
        ms.expm.expmv(self.A, self.v, 1e-3, backend=backend)

    def time_expmv(self, backend, d, norm, columns):
        ms.expm.expmv(self.A, self.v, norm, tol=1e-8, backend=backend)

    def peakmem_expmv(self, backend, d, norm, columns):
        ms.expm.expmv(self.A, self.v, norm, tol=1e-8, backend=backend)


class Steps(Timed):
    """A hundred fixed steps in each call, which so outweigh `simulate`'s own set-up."""

    param_names = ("scheme", "d")
    params = (["ll2", "lldp45", "exprb43"], sizes(3, 128, 8192))

    def setup(self, scheme, d):
        self.w = workloads.rikitake() if d == 3 else workloads.brusselator(round((d / 2) ** 0.5))
        self.model = ours.model_of(self.w)
        self._simulate(scheme)

    def _simulate(self, scheme):
        options = {"t0": 0.0, "step": 0.002, "sensitivities": "p", "scheme": scheme}
        return ms.simulate(self.model, [0.2], self.w.x0_true, self.w.p_true, **options)

    def time_hundred_steps(self, scheme, d):
        self._simulate(scheme)

    @counted("products")
    def track_products(self, scheme, d):
        return self._simulate(scheme).stats["products"]
