"""`likelihood`, against closed forms; and its adjoint gradients against matrix exponentials."""

import pickle

import numpy as np
import pytest
import scipy.sparse as sp
from scipy.linalg import expm, expm_frechet
from scipy.stats import norm

import msll_large as ms

T = np.linspace(0.5, 5, 10)
Z = 3 * np.exp(-0.4 * T) + 0.05 * np.random.default_rng(0).standard_normal(len(T))


def decay(t, x, p):
    return p[1] - p[0] * x


MODEL = ms.Model(decay, ["x"], ["k", "source"])


def exact(k, source, x0, sigma=0.05):
    errors = Z - source / k - (x0 - source / k) * np.exp(-k * T)
    return norm.logpdf(errors, scale=sigma or np.sqrt(np.mean(errors**2))).sum()


def slopes(function, point):
    return [
        (function(*(point + d)) - function(*(point - d))) / 2e-6 for d in 1e-6 * np.eye(len(point))
    ]


@pytest.mark.parametrize("sigma", [0.05, None])
def test_value_and_gradient_by_parameters_and_initial_states(sigma):
    function = ms.likelihood(MODEL, ms.Experiment(T, Z, t0=0, sigma=sigma))
    assert function.estimated == ("k", "source", "x(t0)")
    for point in np.array([[0.5, 0.1, 2.5], [0.3, 0.0, 3.2]]):
        assert function.loglik(point) == pytest.approx(exact(*point, sigma), abs=1e-5)
        expected = slopes(lambda *q: exact(*q, sigma), point)
        np.testing.assert_allclose(function.gradient(point), expected, rtol=1e-5)


def test_fixed_values_come_from_p0_or_from_the_call():
    data = ms.Experiment(T, Z, t0=0, x0=[3], sigma=0.05)
    function = ms.likelihood(MODEL, data, fixed=["source"], p0=[0.4, 0.2])
    assert function.estimated == ("k",)
    assert function.loglik() == pytest.approx(exact(0.4, 0.2, 3))
    assert function.loglik({"source": 0.1}) == pytest.approx(exact(0.4, 0.1, 3))
    assert pickle.loads(pickle.dumps(function)).loglik([0.5]) == pytest.approx(exact(0.5, 0.2, 3))
    with pytest.raises(ValueError, match="lacks a value for source"):
        ms.likelihood(MODEL, data, fixed=["source"]).loglik([0.5])


def test_a_fit_is_at_its_maximum():
    data = [ms.Experiment(T, Z, t0=0), ms.Experiment(T, Z**2 / 3, t0=0)]
    result = ms.fit(MODEL, data, [0.5, 0.1], local=["k"])
    function = ms.likelihood(MODEL, data, local=["k"])
    assert function.estimated == ("k[0]", "k[1]", "source", "x(t0)[0]", "x(t0)[1]")
    assert function.loglik(result) == pytest.approx(result.loglik, abs=1e-3)
    assert np.abs(function.gradient(result)).max() < 0.2


@pytest.mark.parametrize(
    ("call", "complaint"),
    [
        (lambda data: ms.likelihood(MODEL, data, priors={}), "priors"),
        (lambda data: ms.likelihood(MODEL, data).loglik([1, 1]), r"lacks a value for x\(t0\)"),
        (lambda data: ms.likelihood(MODEL, data).loglik([1]), "must hold 3 values"),
        (lambda data: ms.likelihood(MODEL, data).loglik({"kk": 1}), "kk"),
    ],
)
def test_mistakes_are_named(call, complaint):
    with pytest.raises(ValueError, match=complaint):
        call(ms.Experiment(T, Z))


@pytest.mark.parametrize(("decades", "has_mass"), [(0.3, False), (5, False), (5, True)])
def test_the_gradient_by_hundreds_of_rates(decades, has_mass):
    size, count, random = 40, 400, np.random.default_rng(1)
    sources, targets = random.integers(size, size=(2, count))
    rates = 0.1 * 10 ** random.uniform(0, decades, count)
    stoichiometry = sp.csr_array(np.eye(size)[:, targets] - np.eye(size)[:, sources])
    mass = np.eye(size) + (0.3 * np.eye(size, k=1) if has_mass else 0)
    model = ms.Model(
        lambda t, x, p: stoichiometry @ (p * x[sources]), size, count, observe=[3],
        mass=mass if has_mass else None,
    )  # fmt: skip
    x0, t = random.random(size), [0.01, 0.5, 2.0]
    data = ms.Experiment(t, [1.0, 0, 2], t0=0, x0=x0, sigma=1.0, doses=[(0.0, 5, 2.0)])
    x0[5] += 2

    def matrix(p):
        return np.linalg.solve(mass, stoichiometry @ (p[:, None] * np.eye(size)[sources]))

    direction = rates * random.standard_normal(count)
    expected = sum(
        (z - (expm(s * matrix(rates)) @ x0)[3])
        * (expm_frechet(s * matrix(rates), s * matrix(direction))[1] @ x0)[3]
        for s, z in zip(t, data.z, strict=True)
    )
    function = ms.likelihood(model, data)
    assert function.gradient(rates) @ direction == pytest.approx(expected, rel=1e-4)
    assert not function._evaluator._explicit  # no column was integrated for each


def test_the_gradient_at_a_steady_state_with_a_conserved_total():
    size = 300
    model = ms.Model(lambda t, x, p: np.roll(p * x**2, 1) - p * x**2, size, size, observe=[0])
    data = ms.Experiment([0.0], [5.0], x0=ms.SteadyState(np.ones(size)), sigma=1.0)
    p = np.random.default_rng(0).uniform(0.5, 2, size)
    shares = p**-0.5 / np.sum(p**-0.5)
    expected = (5 - size * shares[0]) * size * shares[0] * (shares - np.eye(size)[0]) / (2 * p)
    function = ms.likelihood(model, data)
    np.testing.assert_allclose(function.gradient(p), expected, rtol=1e-6)
    assert not function._evaluator._explicit
