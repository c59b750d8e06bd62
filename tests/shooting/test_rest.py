"""Steady states that are easy to declare too early, and their sensitivities."""

import numpy as np
import pytest
from scipy.optimize import brentq

import msll_large as ms


def final_size(k):
    return brentq(lambda s: np.log(s / 0.99) - 2 * k * (s - 1), 1e-9, 0.9, xtol=1e-15)


CASES = {
    "a lull": (lambda t, x, k: [1e-8 * (k - x[0]), 1e3 * (1 - x[1])], [2, 2], lambda k: k),
    "a seed": (
        lambda t, x, k: [1e-2 * x[0] * (k - x[0]), 1e2 * (1e6 - x[1])], [1e-12, 2e6], lambda k: k,
    ),
    "a lull beside a state that never moves": (
        lambda t, x, k: [1e-8 * (k - x[0]) + x[1] - 1, 1e3 * (1 - x[1]), x[1] - 1], [2, 2, 0],
        lambda k: k,
    ),
    "a slow leak from a fast exchange": (
        lambda t, x, k: [1e3 * (x[1] - x[0]) + 1e-7 * (k - x[0]), 1e3 * (x[0] - x[1])], [3, 0],
        lambda k: k,
    ),
    "a late input": (lambda t, x, k: [max(0, min(1, t - 100)) - k * x[0]], [0], lambda k: 1 / k),
    "a late pulse": (lambda t, x, k: [k * max(0, 1 - abs(t - 5e3)), -x[1]], [0, 1], lambda k: k),
    "a conserved total": (
        lambda t, x, k: [x[1] - k * x[0], k * x[0] - x[1]], [1, 2], lambda k: 3 / (1 + k),
    ),
    "two ways out": (
        lambda t, x, k: [k * x[1], -(k + 1) * x[1], x[1]], [0, 1, 0], lambda k: k / (k + 1),
    ),
    "an epidemic": (
        lambda t, x, k: [-2 * k * x[0] * x[1], (2 * k * x[0] - 1) * x[1]], [0.99, 0.01], final_size,
    ),
    "a decay that is not exponential": (lambda t, x, k: [-((x[0] - k) ** 2)], [3], lambda k: k),
}  # fmt: skip


@pytest.mark.parametrize("name", CASES)
def test_the_value_and_its_slope(name):
    rates, start, exact = CASES[name]
    model = ms.Model(lambda t, x, p: rates(t, x, p[0]), len(start), 1, observe=[0])
    data = ms.Experiment([0.0], [exact(1.3) + 1], x0=ms.SteadyState(start), sigma=1.0)
    likelihood = ms.likelihood(model, data)
    error = np.sqrt(-2 * likelihood.loglik([1.3]) - np.log(2 * np.pi))
    assert error == pytest.approx(1, abs=1e-6)
    slope = (exact(1.3 + 1e-6) - exact(1.3 - 1e-6)) / 2e-6
    assert likelihood.gradient([1.3]).item() == pytest.approx(slope, rel=1e-4)


@pytest.mark.parametrize(
    "rhs",
    [lambda t, x, p: [x[1], -x[0]], lambda t, x, p: [1e-9, -x[1]], lambda t, x, p: np.sin(t) - x],
)
def test_what_never_rests_is_said_so(rhs):
    data = ms.Experiment([0.0], [[1.0, 1.0]], x0=ms.SteadyState([1, 1]), sigma=1.0)
    with pytest.raises(ms.ModelError, match="steady state"):
        ms.likelihood(ms.Model(rhs, 2, 1), data).loglik([1.0])
