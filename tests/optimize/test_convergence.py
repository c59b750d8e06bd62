"""Poor starts and chaotic records: a few seeds of each workload, with default settings."""

import numpy as np
import pytest
from core_models import noisy, path
from scipy.optimize import least_squares
from scipy.stats import binom

import msll_large as ms
from benchmarks import workloads


def fit(workload, **options):
    model = ms.Model(
        workload.rhs, len(workload.x0_true), len(workload.p_true), observe=workload.observed
    )
    data = ms.Experiment(
        workload.t, workload.z, t0=0, x0=workload.x0_true if workload.x0_known else None
    )
    return ms.fit(model, data, workload.p_start, **{"intervals": workload.intervals} | options)


def finds_truth(result, workload):
    return result.success and abs(result.sigma / workload.sigma - 1) < 0.25


def assert_finds_truth(result, workload):
    assert finds_truth(result, workload), result.summary()
    np.testing.assert_array_less(np.abs(result.p - workload.p_true), 4 * result.stderr)
    assert result.max_gap < (1e-5 if len(workload.x0_true) < 200 else 1e-2)


def assert_converges_at(rate, cases):
    """Allows the misses that the manual's rate of success explains, 19 times in 20."""
    missed = [seed for seed, each in enumerate(cases) if not finds_truth(fit(each), each)]
    assert len(missed) <= binom.ppf(0.95, len(cases), 1 - rate), missed


#: Cramér-Rao bounds for seed 0: of the parameters, then of x0.
BOUNDS = {
    "henon_heiles": [0.020, 0.082, 0.41, 0.025, 0.023, 0.011, 0.013],
    "fitzhugh_nagumo": [0.0060, 0.047, 0.013, 0.024, 0.022],
    "rikitake": [0.0006, 0.0011, 0.023, 0.018, 0.042],
}


@pytest.mark.parametrize("options", [{}, {"intervals": "auto"}], ids=["the paper's", "auto"])
@pytest.mark.parametrize("seed", range(5))
@pytest.mark.parametrize("name", BOUNDS)
def test_the_papers_examples_from_its_starts(name, seed, options):
    workload = getattr(workloads, name)(seed)
    result = fit(workload, **options)
    assert_finds_truth(result, workload)
    assert not result.warnings
    if seed == 0:
        assert np.r_[result.stderr, result.x0_stderr] == pytest.approx(BOUNDS[name], rel=0.35)


@pytest.mark.filterwarnings("ignore::msll_large.FitWarning")
@pytest.mark.parametrize("name", BOUNDS)
def test_the_papers_own_settings_mostly_converge(name):
    options = {"damping": "natural", "scheme": "ll2", "solver": "condensed", "rtol": 1e-3}
    cases = [getattr(workloads, name)(seed) for seed in range(3)]
    assert sum(finds_truth(fit(each, **options), each) for each in cases) >= 2


@pytest.mark.filterwarnings("ignore::msll_large.FitWarning")
@pytest.mark.parametrize(("intervals", "rate"), [(40, 0.995), (30, 0.995), (20, 0.985)])
def test_rikitake_with_fewer_intervals(intervals, rate):
    cases = [workloads.rikitake(seed, intervals) for seed in range(60)]
    assert_converges_at(rate, cases)


@pytest.mark.parametrize("name", BOUNDS)
def test_intervals_cover_the_truth(name):
    covered = []
    for seed in range(40):
        workload = getattr(workloads, name)(seed)
        lower, upper = fit(workload).confint().T
        covered.append((lower < workload.p_true) & (workload.p_true < upper))
    assert np.mean(covered) >= 0.88  # 2.5 binomial deviations under 0.95


def test_a_fit_that_misses_the_truth_warns():
    workload = workloads.rikitake(intervals=1)
    with pytest.warns(ms.FitWarning, match="more intervals"):
        assert not finds_truth(fit(workload), workload)


@pytest.fixture(scope="module")
def lorenz():
    return workloads.lorenz63()


@pytest.mark.parametrize("options", [{}, {"intervals": "auto"}, {"solver": "sparse"}], ids=str)
def test_ninety_lyapunov_times(lorenz, options):
    result = fit(lorenz, **options)
    assert_finds_truth(result, lorenz)
    assert result.solver == options.get("solver", "block_qr")
    states = path(lorenz.rhs, lorenz.t, lorenz.x0_true, lorenz.p_true)  # what the data came from
    assert np.abs(result.predict(lorenz.t) - result.fitted).max() < 1e-3
    assert np.sqrt(np.mean((result.fitted - states) ** 2)) < 0.05
    lower, upper = result.band(lorenz.t, 0.682689)
    leverages = ((upper - lower) / 2 / result.sigma) ** 2
    assert leverages.sum() == pytest.approx(6, rel=0.01)  # the number of unknowns


def test_condensing_a_long_chaotic_record_says_what_to_use():
    lorenz = workloads.lorenz63(end=50)
    with pytest.warns(ms.FitWarning, match="block_qr"):
        assert not fit(lorenz, solver="condensed", max_iter=12).success


@pytest.mark.filterwarnings("ignore::msll_large.FitWarning")
def test_lorenz_63_from_x_alone():
    cases = [workloads.lorenz63(seed, end=20) for seed in range(5)]
    for workload in cases:
        workload.observed, workload.z = [0], workload.z[:, :1]
    assert_converges_at(1.0, cases)


@pytest.mark.parametrize("options", [{}, {"intervals": "auto"}], ids=str)
def test_lorenz_96(options):
    workload = workloads.lorenz96(40)
    assert_finds_truth(fit(workload, **options), workload)


@pytest.mark.parametrize(
    ("cells", "options"),
    [
        (4, {}),
        (8, {}),
        (4, {"solver": "sparse"}),
        (4, {"backend": "pade", "intervals": 1}),
        (16, {}),
        (16, {"intervals": "auto"}),
        (16, {"backend": "rational"}),
        (16, {"scheme": "lldp45"}),
        (16, {"damping": "natural"}),
    ],
    ids=str,
)
def test_a_small_brusselator(cells, options):
    workload = workloads.brusselator(cells)
    result = fit(workload, **options)
    assert_finds_truth(result, workload)
    assert result.stats["derivatives"] == "compiled"
    if cells == 16 and not options:
        assert (result.backend, result.stats["intervals"]) == ("krylov", 10)


@pytest.mark.parametrize("seed", [1, 3, 5])
def test_a_long_valley_that_a_hidden_state_bends_is_followed_quickly(seed):
    """Robertson's kinetics hardly tell k2 from k3, while the radical goes as k2 ** -0.5."""

    def rhs(t, x, p):
        first, second = p[0] * x[0] - p[2] * x[1] * x[2], p[1] * x[1] ** 2
        return [-first, first - second, second]

    def curves(logs):
        return path(rhs, t, [1, 0, 0], np.exp(logs), method="LSODA", tol=1e-12)[:, [0, 2]]

    t, truth = np.linspace(0, 100, 30), np.array([0.04, 3e7, 1e4])
    z = noisy(curves(np.log(truth)), 6e-4, seed)
    model = ms.Model(rhs, 3, 3, observe=[0, 2])
    result = ms.fit(model, ms.Experiment(t, z, x0=[1, 0, 0]), 2 * truth, log=model.params)
    assert result.success and result.iterations < 30
    polished = least_squares(
        lambda q: (curves(q) - z).ravel(), np.log(result.p), diff_step=1e-5, max_nfev=10
    )
    assert result.ssr == pytest.approx(2 * polished.cost, rel=1e-3)
