"""Whole fits: time, peak memory, and work counts, which are free of noise."""

import itertools

from benchmarks import fields, ours, storage, trials, workloads, zoo

from .common import Timed, counted, sizes


class _Fits(Timed):
    """A subclass gives `params` and `case`, which turns them into a workload and options."""

    def _counts(self):
        """Fit each case once. That also compiles, which would otherwise count as peak memory."""
        counts = {}
        for values in itertools.product(*self.params):
            workload, options = self.case(*values)
            result = ours.fit(workload, **options)
            if not result.success and "callback" not in options:
                raise RuntimeError(f"{type(self).__name__}{values}: {result.message}")
            counts[values] = result.stats | {"iterations": result.iterations}
        return counts

    def setup(self, counts, *values):
        self.workload, self.options = self.case(*values)

    def time_fit(self, counts, *values):
        ours.fit(self.workload, **self.options)

    time_fit.setup = lambda *arguments: ours.fit(workloads.rikitake(), max_iter=1)

    def peakmem_fit(self, counts, *values):
        ours.fit(self.workload, **self.options)

    @counted("iterations")
    def track_iterations(self, counts, *values):
        return counts[values]["iterations"]

    @counted("steps")
    def track_steps(self, counts, *values):
        return counts[values]["steps"]

    @counted("products")
    def track_products(self, counts, *values):
        return counts[values]["products"]


# asv tells caches apart by the line that defines `setup_cache`, so each suite has its own.


class Small(_Fits):
    param_names = ("workload",)
    params = (sizes("rikitake", "henon_heiles", "fitzhugh_nagumo", "lorenz63", "lorenz96"),)

    def setup_cache(self):
        return self._counts()

    def case(self, name):
        return getattr(workloads, name)(), {}


class States(_Fits):
    param_names = ("workload", "d")
    params = (["brusselator", "plume"], sizes(288, 2048, 8192))

    def setup_cache(self):
        return self._counts()

    def case(self, name, d):
        if name == "plume":
            return fields.plume(round(d**0.5)), {}
        return workloads.brusselator(round((d / 2) ** 0.5)), {}


class Backends(_Fits):
    param_names = ("backend", "d")
    params = (["van_loan", "pade", "krylov", "rational"], sizes(9, 64))

    def setup_cache(self):
        return self._counts()

    def case(self, backend, d):
        return fields.plume(round(d**0.5)), {"backend": backend}


class Schemes(_Fits):
    param_names = ("scheme", "problem")
    params = (["ll2", "lldp45", "exprb43"], sizes("mild", "stiff"))

    def setup_cache(self):
        return self._counts()

    def case(self, scheme, problem):
        workload = workloads.fitzhugh_nagumo() if problem == "mild" else workloads.brusselator(24)
        return workload, {"scheme": scheme}


class Solvers(_Fits):
    param_names = ("solver", "d")
    params = (["condensed", "block_qr", "sparse", "matrix_free"], sizes(10, 40, 160))

    def setup_cache(self):
        return self._counts()

    def case(self, solver, d):
        return workloads.lorenz96(d, end=1), {"solver": solver}


class Intervals(_Fits):
    param_names = ("intervals",)
    params = (sizes(60, 120, 480, 1920),)

    def setup_cache(self):
        return self._counts()

    def case(self, intervals):
        return workloads.lorenz63(end=20), {"intervals": intervals}


def _published():
    try:
        storage.data_folder("pde")
    except storage.MissingData:
        return []
    return ["kdv"]


class Zoo(_Fits):
    param_names = ("model",)
    params = (sizes(*dict.fromkeys(["kuramoto_mean_field", *zoo.ZOO]), *_published()),)

    def setup_cache(self):
        return self._counts()

    def case(self, name):
        w, options = trials.build(name), {"threads": 1}
        if name in trials.UNDETERMINED:
            options["callback"] = lambda entry: trials.is_at_noise(w, entry["p"])
        return w, options
