"""Constrained fits against SLSQP on the closed-form solution."""

import numpy as np
import pytest
from core_models import (
    DECAY,
    DIRECT_SOLVERS,
    OSCILLATOR,
    assert_close,
    differences,
    noisy,
    oscillator_path,
    scipy_fit,
)
from scipy.linalg import null_space
from scipy.optimize import minimize

import msll_large as ms
from benchmarks import workloads

T, TRUTH = np.linspace(0, 10, 40), np.array([2.0, 0.3, 1.0, 0.5])
Z = noisy(oscillator_path(T, TRUTH[2:], TRUTH), 0.05)
LAYOUTS = [
    {"intervals": 1},
    {},
    *(
        {"intervals": 5, "solver": s, "damping": d}
        for s in DIRECT_SOLVERS
        for d in ("auto", "natural")
    ),
]
layouts = pytest.mark.parametrize(
    "layout", LAYOUTS, ids=lambda each: "-".join(map(str, each.values()))
)

TWO_TIMES = ms.Constraint(lambda x, p: x[0, 0] * x[1, 0] - 0.3, at=[0.7, 4.6], name="product")
FLOOR = ms.Constraint(lambda x, p: x[0, 0] + 0.6, at=[2.4], kind="ineq", name="floor")
LOOSE = ms.Constraint(lambda x, p: 9 - x[:, 1] ** 2, at=[1, 5], kind="ineq", name="loose")
CASES = {
    "equality at two times": [TWO_TIMES],
    "active inequality": [FLOOR],
    "both": [TWO_TIMES, FLOOR, LOOSE],
    "inactive": [LOOSE],
    "parameters alone": [ms.Constraint(lambda x, p: p[0] * p[1] - 0.7)],
    "periodic": [ms.Constraint(lambda x, p: x[0] - x[1], at=[0, 4.5])],
    "unsorted, and after the data": [
        ms.Constraint(lambda x, p: x[0, 0] + p[1] * x[1, 1] + 0.3, at=[12, 1])
    ],
    "along the path": [
        ms.Constraint(lambda x, p: x[:, 0] + 0.6, at=np.linspace(0, 10, 51), kind="ineq")
    ],
    "untraceable": [ms.Constraint(lambda x, p: np.linalg.det(x.astype(float)) + 0.9, at=[0, 1])],
}


def residuals(q):
    return ((oscillator_path(T, q[2:], q) - Z) / 0.05).ravel()


def value(constraint, q):
    return np.ravel(constraint.fun(oscillator_path(constraint.at, q[2:], q), q[:2]))


def slsqp(constraints, shift=0.0, bounds=None):
    """The estimate and half the weighted sum of squares, if each `fun` must be `shift`."""
    found = minimize(
        lambda q: residuals(q) @ residuals(q) / 2000,
        TRUTH,
        method="SLSQP",
        jac="3-point",
        bounds=bounds,
        constraints=[
            {"type": c.kind, "fun": lambda q, c=c: value(c, q) - shift} for c in constraints
        ],
        options={"ftol": 1e-14, "maxiter": 500},
    )
    assert found.success
    return found.x.round(8), 1000 * found.fun


def fit(constraints, sigma=0.05, **options):
    data = ms.Experiment(T, Z, sigma=sigma)
    return ms.fit(OSCILLATOR, data, [1.6, 0.5], constraints=constraints, **options)


@pytest.mark.filterwarnings("ignore:The residuals")
@layouts
@pytest.mark.parametrize("case", CASES)
def test_estimates_and_covariance(case, layout):
    constraints = CASES[case]
    expected, _ = slsqp(constraints)
    result = fit(constraints, **layout)
    assert result.success, result.message
    estimate = np.r_[result.p, result.x0]
    np.testing.assert_allclose(estimate, expected, atol=3e-4)

    def values(q):
        return np.concatenate([value(each, q) for each in constraints])

    active = np.abs(values(expected)) < 1e-6
    assert np.abs(values(estimate)[active]).max(initial=0) < 1e-5
    assert len(result.active_constraints) == active.sum()
    assert result.dof == 76 + active.sum()
    free = null_space(np.vstack([differences(values, expected)[active], np.zeros(4)]), 1e-7)
    reduced = differences(residuals, expected) @ free
    cov = free @ np.linalg.inv(reduced.T @ reduced) @ free.T
    np.testing.assert_allclose(result.cov, cov[:2, :2], atol=0.01 * cov.max())
    assert_close(result.x0_stderr, np.sqrt(np.diag(cov)[2:]), 0.01)


@pytest.mark.filterwarnings("ignore:The residuals")
@layouts
@pytest.mark.parametrize("sigma", [0.05, None])
@pytest.mark.parametrize("constraint", [TWO_TIMES, FLOOR], ids=["equality", "inequality"])
def test_a_multiplier_is_the_slope_of_the_likelihood(constraint, sigma, layout):
    up, down = (slsqp([constraint], shift)[1] for shift in (1e-3, -1e-3))
    slope = (up - down if sigma else 40 * np.log(up / down)) / 2e-3
    result = fit(constraint, sigma, **layout)
    assert result.active_constraints == {constraint.name: pytest.approx(slope, rel=0.01)}
    assert constraint.name in result.summary()


@pytest.mark.filterwarnings("ignore:The residuals")
@layouts
def test_constraints_with_active_bounds_and_a_log_scale(layout):
    expected, _ = slsqp([TWO_TIMES], bounds=[(0, 9), (0.35, 9), (-9, 0.95), (-9, 9)])
    result = fit(TWO_TIMES, bounds={"c": (0.35, 9), "q": (-9, 0.95)}, log=["c", "k"], **layout)
    assert result.success
    np.testing.assert_allclose(np.r_[result.p, result.x0], expected, atol=3e-4)


@pytest.mark.filterwarnings("ignore:The residuals")
@layouts
def test_a_repeated_constraint_counts_once(layout):
    once, twice = fit(TWO_TIMES, **layout), fit([TWO_TIMES, TWO_TIMES], **layout)
    assert twice.success
    assert twice.dof == once.dof
    assert_close(twice.cov, once.cov, 1e-3)


@layouts
def test_a_conservation_law_that_the_model_already_keeps_changes_nothing(layout):
    model = ms.Model(lambda t, x, p: (p[0] * x[0] - p[1] * x[1]) * np.array([-1, 1]), 2, 2)

    def curves(p):
        second = -p[0] / p.sum() * np.expm1(-p.sum() * T)
        return np.c_[1 - second, second]

    z = noisy(curves(np.array([0.5, 0.2])), 0.02)
    total = ms.Constraint(lambda x, p: x.sum(axis=1) - 1, at=[3, 9])
    result = ms.fit(model, ms.Experiment(T, z, x0=[1, 0]), [1, 1], constraints=total, **layout)
    reference = scipy_fit(lambda p: curves(p) - z, [0.5, 0.2])
    assert result.success, result.message
    assert result.p == pytest.approx(reference.estimate, rel=1e-3)
    assert result.stderr == pytest.approx(reference.stderr, rel=0.01)


@layouts
@pytest.mark.parametrize(
    "conflict",
    [
        ms.Constraint(lambda x, p: -0.7 - x[0, 0], at=[2.4], kind="ineq", name="impossible"),
        ms.Constraint(lambda x, p: x[0, 1] ** 2 + 1, at=[5], name="impossible"),
        ms.Constraint(lambda x, p: p[0] - 7, name="impossible"),
    ],
    ids=["with another", "by itself", "with a bound"],
)
def test_infeasible_constraints_are_named(conflict, layout):
    with pytest.warns(ms.FitWarning, match="impossible"):
        result = fit([FLOOR, LOOSE, conflict], bounds=(0, 3), **layout)
    assert (result.success, result.status) == (False, "infeasible")
    assert "loose" not in result.message.replace("loosen", "")


@pytest.mark.parametrize("experiment", [None, 1])
def test_a_constraint_holds_in_each_experiment_or_in_one(experiment):
    data = [ms.Experiment(T, noisy(np.exp(-k * T), 0.05), x0=[1]) for k in (0.3, 0.4)]
    half = ms.Constraint(lambda x, p: x[0, 0] - 0.5, at=[2], experiment=experiment)
    result = ms.fit(DECAY, data, [1.0], local=["k"], constraints=half, intervals=3)
    alone = scipy_fit(lambda p: np.exp(-p[0] * T) - data[0].z, [0.3]).estimate[0]
    rate = np.log(2) / 2
    assert result.params["k"] == pytest.approx([alone if experiment else rate, rate], rel=1e-4)
    assert result.local_stderr["k"][1] < 1e-6


@pytest.mark.parametrize("solver", ["auto", "block_qr", "sparse"])
def test_constraints_on_a_chaotic_record(solver):
    """A state pinned one standard error away costs half a unit of log likelihood."""
    lorenz, at = workloads.lorenz63(end=40), [11.1, 36.3]
    model, data = ms.Model(lorenz.rhs, 3, 3), ms.Experiment(lorenz.t, lorenz.z, sigma=0.5)
    options = {"intervals": 200, "solver": solver}
    free = ms.fit(model, data, lorenz.p_start, **options)
    lower, upper = free.band(at, 0.682689, states=True)
    constraints = [
        ms.Constraint(lambda x, p: x[0, 0] - upper[0, 0], at=at[:1]),
        ms.Constraint(lambda x, p: lower[1, 2] - x[0, 2], at=at[1:], kind="ineq"),
    ]
    for chosen in constraints[:1], constraints[1:], constraints:
        result = ms.fit(model, data, lorenz.p_start, constraints=chosen, **options)
        assert result.success, result.message
        assert len(result.active_constraints) == len(chosen)
        assert result.max_gap < 1e-5
        if len(chosen) == 1:
            assert free.loglik - result.loglik == pytest.approx(0.5, abs=0.03)
    states = result.predict(at, states=True)
    assert [states[0, 0], states[1, 2]] == pytest.approx([upper[0, 0], lower[1, 2]], abs=1e-4)
