"""One Model serves fits and simulations on several threads at once."""

import math
import sys
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from study_problems import growth

import msll_large as ms


def arrays(t, x, p):
    return p[0] * x * (1 - x / p[1])


def stand_ins(t, x, p):
    rates = np.zeros(1)
    if x[0] > 0:
        rates[0] = p[0] * math.exp(math.log(x[0])) * (1 - x[0] / p[1])
    return rates


def untraceable(t, x, p):
    return arrays(t, np.frombuffer(x.tobytes()), p)


@pytest.fixture
def frequent_switches():
    before = sys.getswitchinterval()
    sys.setswitchinterval(1e-5)
    yield
    sys.setswitchinterval(before)


@pytest.mark.parametrize("rhs", [arrays, stand_ins, untraceable])
def test_concurrent_calls_give_the_results_of_calls_in_turn(rhs, frequent_switches):
    model, experiments = ms.Model(rhs, ["N"], ["r", "K"]), [growth(0), growth(1)]

    def work(item):
        result = ms.fit(model, experiments[item % 2], [1 + item / 20, 8], threads=1)
        path = ms.simulate(model, [0, 1, 5], [1 + item], result.p, sensitivities="p")
        return np.concatenate([result.p, result.stderr, path.x.ravel(), path.dx_dp.ravel()])

    with ThreadPoolExecutor(4) as pool:
        together = list(pool.map(work, range(8)))
    np.testing.assert_array_equal(together, [work(item) for item in range(8)])
