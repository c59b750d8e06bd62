"""Mass matrices and DAEs, against closed forms and matrix exponentials."""

import numpy as np
import pytest
import scipy.sparse as sp
from integrate.test_events import assert_like_least_squares, differences
from scipy.linalg import expm

import msll_large as ms


def rod(n):
    mass = sp.diags_array([1.0, 4.0, 1.0], offsets=[-1, 0, 1], shape=(n, n)) / (6 * (n + 1))
    stiffness = sp.diags_array([-1.0, 2.0, -1.0], offsets=[-1, 0, 1], shape=(n, n)) * (n + 1)
    return mass.tocsr(), stiffness.tocsr()


@pytest.mark.parametrize("n", [5, 150])
@pytest.mark.parametrize(
    "options", [{}, {"scheme": "exprb43"}, {"backend": "krylov"}, {"backend": "van_loan"}]
)
def test_finite_elements(n, options):
    mass, stiffness = rod(n)
    x0, p = np.sin(np.linspace(0.1, 3, n)), [0.01, 0.5]

    def exact(p):
        return (
            expm(-p[0] * np.linalg.solve(mass.toarray(), stiffness.toarray())) @ x0 / np.exp(p[1])
        )

    model = ms.Model(lambda t, x, p: -p[0] * (stiffness @ x) - p[1] * (mass @ x), n, 2, mass=mass)
    path = ms.simulate(model, [1], x0, p, t0=0, sensitivities="p", rtol=1e-7, **options)
    np.testing.assert_allclose(path.x[0], exact(p), atol=1e-6)
    np.testing.assert_allclose(path.dx_dp[0], differences(exact, p, 1e-4), atol=1e-3)


@pytest.mark.parametrize("solver", ["auto", "condensed", "matrix_free"])
@pytest.mark.parametrize("mass", [np.diag([2.0, 1e-3]), np.array([[2.0, 1], [0.5, 3]])])
def test_a_fit_with_every_kind_of_solver(mass, solver):
    t = np.linspace(0.2, 6, 20)

    def exact(p):
        rates = np.linalg.solve(mass, [[-p[0], 0], [p[0], -p[1]]])
        return np.array([expm(s * rates)[1, 0] for s in t])

    model = ms.Model(
        lambda t, x, p: [-p[0] * x[0], p[0] * x[0] - p[1] * x[1]], 2, 2, mass=mass, observe=[1]
    )
    assert_like_least_squares(exact, [2, 1], [1.5, 0.7], 0.005, model, t, [1, 0], solver=solver)


def square_root_dae(**options):
    """x' = -k z with z^2 = c x, so that sqrt(x) falls linearly."""
    return ms.Model(
        lambda t, x, p: [-p[0] * x[1], x[1] ** 2 - p[1] * x[0]], ["x", "z"], ["k", "c"],
        mass=np.diag([1.0, 0.0]), **options,
    )  # fmt: skip


@pytest.mark.parametrize("solver", ["auto", "condensed", "block_qr", "sparse"])
@pytest.mark.parametrize("guess", [np.nan, 7.0])
def test_a_dae_is_fitted_like_its_closed_form(solver, guess):
    t = np.linspace(0, 5, 25)
    result = assert_like_least_squares(
        lambda p: np.sqrt(p[1]) * (2 - 0.5 * p[0] * np.sqrt(p[1]) * t), [0.3, 2], [0.1, 1], 0.02,
        square_root_dae(observe="z"), t, [4, guess], solver=solver,
    )  # fmt: skip
    assert result.x0[1] == pytest.approx(2 * np.sqrt(result.p[1]), rel=1e-6)
    assert result.x0_stderr[1] == pytest.approx(result.stderr[1] / np.sqrt(result.p[1]), rel=1e-3)
    np.testing.assert_allclose(result.nodes[:, 1] ** 2, result.p[1] * result.nodes[:, 0], rtol=1e-5)


def test_only_the_differential_initial_states_are_estimated():
    t = np.linspace(0, 5, 25)
    root = 2 - 0.15 * np.sqrt(2) * t
    z = np.column_stack([root**2, np.sqrt(2) * root])
    z += 0.01 * np.random.default_rng(0).standard_normal(z.shape)
    result = ms.fit(square_root_dae(), ms.Experiment(t, z), [0.1, 1])
    assert result.success and not result.warnings and result.dof == z.size - 3
    assert (np.abs(result.x0 - [4, 2 * np.sqrt(2)]) < 4 * result.x0_stderr).all()


def test_a_circuit_with_a_floating_capacitor_and_a_source():
    """A high-pass filter in nodal analysis: the source's row has no diagonal entry."""

    def rhs(t, x, p):
        source, before, after, current = x
        into = (source - before) / p[0]
        return [current - into, into, -after / p[1], source - (t > p[2])]

    mass = np.zeros((4, 4))
    mass[1:3, 1:3] = 1e-6 * np.array([[1, -1], [-1, 1]])
    t, p = np.array([0.5e-3, 2e-3, 5e-3]), [1e3, 2e3, 1e-3]

    def exact(p):
        return (t > p[2]) * p[1] / (p[0] + p[1]) * np.exp(-(t - p[2]) / (1e-6 * (p[0] + p[1])))

    model = ms.Model(rhs, 4, 3, mass=mass)
    path = ms.simulate(model, t, [np.nan, 0, 0, np.nan], p, t0=0, sensitivities="p")
    np.testing.assert_allclose(path.x[:, 2], exact(p), atol=1e-7)
    np.testing.assert_allclose(path.dx_dp[:, 2] * p, differences(exact, p) * p, atol=1e-5)


def test_robertson_as_a_dae():
    def rhs(t, x, p):
        first = -p[0] * x[0] + p[1] * x[1] * x[2]
        return [first, -first - p[2] * x[1] ** 2, x.sum() - 1]

    model = ms.Model(rhs, 3, 3, mass=np.diag([1.0, 1, 0]))
    path = ms.simulate(model, [1e11], [1, 0, np.nan], [0.04, 1e4, 3e7], t0=0, atol=1e-16)
    # The Test Set for IVP Solvers (Mazzia and Magherini).
    np.testing.assert_allclose(path.x[0], [2.083340149701255e-8, 8.333360770334713e-14, 1], 1e-5)


def test_a_dose_to_an_algebraic_state_is_refused():
    data = ms.Experiment([1, 2], [[3, 2], [2, 1]], t0=0, x0=[4, np.nan], doses=[(1, "z", 1)])
    with pytest.raises(ValueError, match="'z', which the algebraic equations determine"):
        ms.fit(square_root_dae(), data, [0.1, 1])


def test_a_higher_index_is_refused():
    def pendulum(t, s, p):
        x, y, u, v, tension = s
        return [u, v, -tension * x, -tension * y - p[0], x * x + y * y - 1]

    model = ms.Model(pendulum, 5, 1, mass=np.diag([1.0, 1, 1, 1, 0]))
    with pytest.raises(ms.ModelError, match="index over 1"):
        ms.simulate(model, [1], [1, 0, 0, 0, 0], [9.8], t0=0)


@pytest.mark.parametrize(
    ("mass", "complaint"),
    [([1, 1], "shape"), (np.eye(3), "shape"), ([[1, 0], [0, np.nan]], "mass")],
)
def test_a_faulty_matrix_is_refused(mass, complaint):
    with pytest.raises(ValueError, match=complaint):
        ms.Model(lambda t, x, p: -x, 2, 0, mass=mass)
