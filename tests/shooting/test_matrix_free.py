"""The matrix-free solver against the direct ones, which share nothing of its linear algebra."""

import numpy as np
import pytest
import scipy.sparse as sp
from core_models import laplacian, noisy, path
from scipy.integrate import solve_ivp

import msll_large as ms
from benchmarks import fields, ours, workloads
from msll_large.integrate import _recording
from msll_large.shooting.jacobian import _products


def assert_same_fit(found, direct, errors=True):
    assert found.success and direct.success
    assert found.solver == "matrix_free" != direct.solver
    assert np.all(np.abs(found.p - direct.p) <= 0.02 * direct.stderr)
    assert found.loglik == pytest.approx(direct.loglik, abs=0.01)
    if errors:
        np.testing.assert_allclose(found.stderr, direct.stderr, rtol=0.01)


@pytest.mark.parametrize("options", [{}, {"model_error": 0.03}, {"intervals": 1}], ids=str)
def test_an_unknown_initial_field(options):
    w = workloads.lorenz96(12, end=1 if "intervals" not in options else 0.4)
    found, direct = ours.fit(w, solver="matrix_free", **options), ours.fit(w, **options)
    assert_same_fit(found, direct)
    assert np.all(np.abs(found.x0 - direct.x0) <= 0.02 * direct.x0_stderr)


@pytest.mark.parametrize("solver", ["condensed", "sparse", "matrix_free"])
def test_model_error_means_the_same_to_every_solver(solver):
    w = workloads.lorenz96(12, end=1)
    found, qr = (ours.fit(w, solver=each, model_error=0.03) for each in (solver, "block_qr"))
    assert found.success
    assert 1e-3 < qr.max_gap < 0.1
    np.testing.assert_allclose(found.gaps, qr.gaps, atol=0.02 * qr.max_gap)


@pytest.mark.parametrize("backend", ["van_loan", "krylov", "rational"])
def test_a_field_of_parameters_under_a_prior(backend):
    w = fields.diffusion_field(5)
    found, direct = ours.fit(w, solver="matrix_free", backend=backend), ours.fit(w)
    assert_same_fit(found, direct, errors=False)
    assert np.isnan(found.stderr).all()
    np.testing.assert_allclose(
        found.standard_errors(["p3", "p17"]), direct.stderr[[3, 17]], rtol=0.01
    )


def test_a_thousand_unknown_states_choose_it():
    w = workloads.lorenz96(1000, end=0.4)
    found = ours.fit(w)
    assert found.success and found.solver == "matrix_free"
    assert np.all(np.abs(found.p - w.p_true) < 4 * found.stderr)
    assert np.std(found.x0 - w.x0_true) < 0.7 * w.sigma


def test_iterations_on_a_chaotic_lattice_do_not_grow_with_its_size():
    for size in 500, 2000:
        found = ours.fit(workloads.lorenz96(size, end=1))
        assert found.success and found.max_gap < 1e-3
        assert found.stats["linear_iterations"] < 150


@pytest.mark.parametrize("case", ["whole", "some states known", "bounded", "sparse sensors"])
def test_a_chaotic_lattice_gives_the_direct_answer(case):
    w, size = workloads.lorenz96(210, end=0.5), 210
    observed = np.arange(0, size, 3 if case == "sparse sensors" else 1)
    known = (np.arange(size) % 5 == 0) & (case == "some states known")
    data = ms.Experiment(
        w.t, w.z[:, observed], sigma=0.3, x0=np.where(known, w.x0_true, np.nan),
        x0_prior=(noisy(w.x0_true, 0.3), 0.3) if case == "sparse sensors" else None,
    )  # fmt: skip
    bounds = {"p0": (0, 7.8), "x3": (w.x0_true[3] + 1, 20)} if case == "bounded" else None
    found, direct = (
        ms.fit(
            ms.Model(w.rhs, size, 3, observe=observed), data, [7.5, 0.9, 1.1],
            bounds=bounds, solver=solver, intervals=2, tol=0.005, rtol=1e-6,
        )
        for solver in ("matrix_free", "block_qr")
    )  # fmt: skip
    assert_same_fit(found, direct)
    assert found.at_bound == direct.at_bound
    assert found._solution.uncertainty().problem.jacobian._chain is not None


def test_two_chaotic_lattices_share_their_parameters():
    runs = [workloads.lorenz96(200, end=0.4, seed=seed) for seed in range(2)]
    model, data = ours.model_of(runs[0]), [ms.Experiment(w.t, w.z) for w in runs]
    options = {"local": ["p0"], "intervals": 2, "tol": 0.005, "rtol": 1e-6}
    found = ms.fit(model, data, runs[0].p_start, solver="matrix_free", **options)
    assert_same_fit(found, ms.fit(model, data, runs[0].p_start, solver="block_qr", **options))
    assert found._solution.uncertainty().problem.jacobian._chain is not None


@pytest.mark.parametrize("memory", ["ample", "no path", "nothing held"])
@pytest.mark.parametrize("scheme", ["auto", "ll2", "exprb43"])
@pytest.mark.parametrize("diffusivity", [0.1, 100], ids=["mild", "stiff"])
def test_sweeps_are_the_jacobian_and_its_transpose(diffusivity, scheme, memory, monkeypatch):
    """On a grid with stray links and a dense output, so that every kind of entry occurs."""
    if memory != "ample":
        monkeypatch.setattr(_products, "_PATH_BYTES", 2000)
    if memory == "nothing held":
        monkeypatch.setattr(_recording, "_MAX_HELD", 0)
    size, random, t = 37, np.random.default_rng(0), np.linspace(0, 1, 26)
    grid, links = laplacian(size), sp.random_array((size, size), density=0.02, rng=0).tocsr()

    def rhs(t, x, p):
        return p[0] * (grid @ x) + p[1] * x * (1 - x) + links @ x + p[2]

    def observe(t, x, p):
        return np.concatenate([x[:20] * p[1], [np.sum(x * x)]])

    def outputs(u):
        return np.ravel([observe(0, x, u[:3]) for x in path(rhs, t, u[3:], u[:3])])

    truth = np.r_[diffusivity, 0.8, 0.1, 0.5 + 0.3 * np.cos(np.linspace(0, np.pi, size))]
    data = ms.Experiment(t, outputs(truth).reshape(len(t), -1) + 1e-3, sigma=1.0, guess=truth[3:])
    model, options = ms.Model(rhs, size, 3, observe=observe), {"rtol": 1e-5, "max_iter": 0}
    with pytest.warns(ms.FitWarning):
        result = ms.fit(
            model, data, truth[:3],
            solver="matrix_free", intervals=1, scheme=scheme, tol=1e-9, **options,
        )  # fmt: skip
    system = result._solution.uncertainty().covariance._linearization._solver.products
    direction = truth * random.standard_normal(len(truth))
    change = system.forward(direction)[0]
    expected = (outputs(truth + 1e-4 * direction) - outputs(truth - 1e-4 * direction)) / 2e-4
    assert np.linalg.norm(change - expected) < 1e-3 * np.linalg.norm(expected)
    loads = random.standard_normal(len(change))
    assert system.backward(loads) @ direction == pytest.approx(loads @ change, rel=1e-4)
    mild = system._recordings[0]._linearize(0).mild
    assert mild.all() if diffusivity < 1 else not mild.all()


def two_compartments(t, x, p):
    return [-p[0] * x[0] + p[3], p[0] * x[0] - p[1] * x[1] / (1 + x[1])]


@pytest.mark.parametrize(
    "noise",
    [
        {"noise": "lognormal"},
        {"noise": "proportional"},
        {"noise": ms.Noise(covariance="estimate")},
        {"noise": ms.Noise(correlation_time=0.3)},
        {"noise": ms.Noise(loss="student")},
        {"sigma": lambda t, x, p: 0.03 * p[2] * (1 + x)},
    ],
    ids=["lognormal", "proportional", "covariance", "ar1", "student", "function"],
)
def test_doses_signals_and_noise_models(noise):
    """Two experiments with a local, a logarithmic and a dosed parameter, and x0 partly free."""
    random, t = np.random.default_rng(0), np.linspace(0.2, 6, 30)
    model = ms.Model(two_compartments, ["a", "b"], ["ka", "ke", "dose", "u"])
    infusion, data = ms.Signal([0, 6], [0.1, 0.4], "linear"), []
    for ke in 0.6, 0.9:

        def rhs(t, x, ke=ke):
            return two_compartments(t, x, [1.2, ke, 1.0, 0.1 + 0.05 * t])

        options = {"dense_output": True, "rtol": 1e-10, "atol": 1e-12}
        before = solve_ivp(rhs, (0, 2.5), [1, 0.5], **options).sol
        after = solve_ivp(rhs, (2.5, 6), before(2.5) + np.array([1, 0]), **options).sol
        clean = np.where(t < 2.5, before(t), after(t)).T
        z = clean * np.exp(0.05 * random.standard_normal(clean.shape))
        inputs = {"conditions": {"u": infusion}, "doses": [(2.5, "a", "dose")]}
        data.append(ms.Experiment(t, z, t0=0, x0=[1, np.nan], **inputs, **noise))
    start, options = {"ka": 1, "ke": 0.7, "dose": 0.8}, {"local": ["ke"], "log": ["ka"]}
    found = ms.fit(model, data, start, solver="matrix_free", intervals=3, **options)
    assert_same_fit(found, ms.fit(model, data, start, **options))


def test_an_active_bound_and_a_prior_on_x0():
    w = workloads.lorenz96(8, end=1)
    model = ms.Model(w.rhs, 8, 3, observe=range(0, 8, 2))
    data = ms.Experiment(w.t, w.z[:, ::2], sigma=0.3, x0_prior=(w.x0_true + 0.2, 0.5))
    fits = [
        ms.fit(model, data, [6, 0.9, 1.1], bounds={"p0": (0, 7)}, solver=solver)
        for solver in ("matrix_free", "block_qr")
    ]
    assert_same_fit(*fits)
    assert fits[0].at_bound == ("p0",)
