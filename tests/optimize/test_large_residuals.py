"""Costs whose curvature Gauss-Newton misjudges, and stalls that are no optimum.

The functions and their least sums of squares are those of Moré, Garbow and Hillstrom (1981).
"""

import numpy as np
import pytest

import msll_large as ms
from msll_large.optimize._trust_region import TrustRegion
from msll_large.shooting._problem import ShootingProblem

pytestmark = pytest.mark.filterwarnings("ignore::msll_large.FitWarning")


def clock(t, x, p):
    return [1.0]


def brown_dennis(t, x, p):
    s = x[0]
    return [(p[0] + s * p[1] - np.exp(s)) ** 2 + (p[2] + p[3] * np.sin(s) - np.cos(s)) ** 2]


def jennrich_sampson(t, x, p):
    return [np.exp(x[0] * p[0]) + np.exp(x[0] * p[1]) - 2 - 2 * x[0]]


BROWN_DENNIS = brown_dennis, np.arange(1, 21) / 5, [25.0, 5, -5, -1], 85822.2
JENNRICH_SAMPSON = jennrich_sampson, np.arange(1.0, 11), [0.3, 0.4], 124.362


def fit(observe, t, start, parts=1, **options):
    model = ms.Model(clock, 1, len(start), observe=observe)
    times = [t[k::parts] for k in range(parts)]
    data = [ms.Experiment(each, 0 * each, t0=0, x0=[0.0]) for each in times]
    return ms.fit(model, data, start, intervals=1, **options)  # gaps would bend the clock


@pytest.mark.parametrize("parts", [1, 3])
@pytest.mark.parametrize("problem", [BROWN_DENNIS, JENNRICH_SAMPSON], ids=lambda c: c[0].__name__)
def test_the_least_sum_of_squares_is_reached_promptly(problem, parts):
    observe, t, start, least = problem
    result = fit(observe, t, start, parts)
    assert result.success and result.iterations < 30
    assert (observe(t, [t], result.p)[0] ** 2).sum() == pytest.approx(least, rel=1e-5)


def test_a_checkpoint_keeps_the_curvature_that_was_learnt(tmp_path):
    whole, path = fit(*BROWN_DENNIS[:3]), tmp_path / "fit.checkpoint"
    stop = len(whole.history) - 4
    fit(*BROWN_DENNIS[:3], checkpoint=path, callback=lambda step: step["iteration"] == stop)
    resumed = fit(*BROWN_DENNIS[:3], checkpoint=path)
    assert resumed.iterations == whole.iterations
    np.testing.assert_allclose(resumed.p, whole.p, rtol=1e-10)


def test_a_stall_on_the_floor_of_a_narrow_valley_is_no_convergence(monkeypatch):
    t = np.linspace(1, 2, 50)
    design = np.column_stack([t, t + 1e-3 * t**2])
    z = design @ [1.0, 1.0] + 1e-5 * np.random.default_rng(0).standard_normal(len(t))
    best = np.linalg.lstsq(design, z)[0]
    _, values, axes = np.linalg.svd(design)
    start = best + 5 * 1e-5 / values[-1] * axes[-1]  # five standard errors along the valley

    def take_with_all_trials_failing(*arguments):
        monkeypatch.undo()
        with monkeypatch.context() as patch:
            patch.setattr(ShootingProblem, "move", lambda *_: None)
            return TrustRegion.take(*arguments)

    monkeypatch.setattr(TrustRegion, "take", take_with_all_trials_failing)
    model = ms.Model(lambda t, x, p: [p[0] + p[1] * (1 + 2e-3 * t)], 1, 2)
    data = ms.Experiment(t, z, t0=0, x0=[0.0])
    result = ms.fit(model, data, start, intervals=1, rtol=1e-10)
    assert result.success
    assert np.abs((result.p - best) / result.stderr).max() < 0.1
