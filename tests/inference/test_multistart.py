import numpy as np
import pytest
from scipy.optimize import minimize_scalar
from study_problems import LOGISTIC, SPRING, assert_identical, growth, swinging

import msll_large as ms

BOX = {"r": (0.01, 100), "K": (2, 18)}


def starting_points(results):
    return np.array([r.stats["p0"] for r in sorted(results, key=lambda r: r.stats["start"])])


def test_the_global_optimum_comes_first_and_local_ones_are_grouped():
    data = swinging()
    results = ms.multistart(SPRING, data, {"w": (1, 5)}, 16, intervals=1)
    best = minimize_scalar(lambda w: np.sum((np.cos(w * data.t) - data.z) ** 2), bounds=(2.9, 3.1))
    assert results[0].p[0] == pytest.approx(best.x, abs=1e-4)
    logliks = [result.loglik for result in results if result.success]
    assert logliks == sorted(logliks, reverse=True)
    groups = [[result.p[0] for result in group] for group in results.optima]
    assert 2 < len(groups) < len(logliks) and max(map(np.ptp, groups)) < 0.02
    assert np.diff(sorted(group[0] for group in groups)).min() > 0.05
    assert f"optima: {len(groups)}" in results.summary()
    np.testing.assert_allclose(results[0].predict(data.t), np.cos(best.x * data.t), atol=1e-3)


def test_mirror_images_and_exact_data_are_grouped_rightly():
    t = np.linspace(0, 1, 10)
    data = ms.Experiment(t, np.cos(t), x0=[1, 0])
    results = ms.multistart(SPRING, data, (-2, 2), [[-1.5], [0.5], [1.4], [-0.7]])
    assert [len(group) for group in results.optima] == [2, 2]


@pytest.mark.parametrize("sampling", ["latin_hypercube", "sobol"])
def test_starts_fill_every_stratum_on_the_scale_of_the_search(sampling):
    def draw(seed):
        with pytest.warns(ms.FitWarning, match="None of the 8"):
            options = {"sampling": sampling, "seed": seed, "log": ["r"], "max_iter": 0}
            return starting_points(ms.multistart(LOGISTIC, growth(), BOX, 8, **options))

    r, K = draw(1).T
    assert sorted(np.floor(2 * (np.log10(r) + 2))) == sorted((K - 2) // 2) == list(range(8))
    assert (draw(1)[:, 0] == r).all() and (draw(2)[:, 0] != r).all()


def test_p0_gives_what_is_not_drawn():
    results = ms.multistart(LOGISTIC, growth(), {"r": (0.1, 2)}, 3, p0={"K": 10}, fixed=["K"])
    assert [result.p[1] for result in results] == [10, 10, 10]
    results = ms.multistart(LOGISTIC, growth(), None, [{"r": 1}, {"r": 2, "K": 7}], p0=[1, 9])
    np.testing.assert_array_equal(starting_points(results), [[1, 9], [2, 7]])


def test_priors_count_in_the_rank():
    t = np.linspace(0, 1, 10)
    data = ms.Experiment(t, np.cos(t), x0=[1, 0], sigma=0.01)
    # The prior drags the mirror image on its own side least; so likelihood alone would tie.
    for centre in -1.5, 1.5:
        results = ms.multistart(SPRING, data, None, [[-1], [1]], priors={"w": (centre, 0.5)})
        assert results[0].p[0] * centre > 0
        expected = results[1].loglik - 0.5 * ((results[1].p[0] - centre) / 0.5) ** 2
        assert results[1].stats["log_posterior"] == pytest.approx(expected)


def test_starts_that_fail_are_recorded_last(tmp_path):
    def rhs(t, x, p):
        if p[0] > 5:
            raise RuntimeError("the table ends at 5")
        return np.sqrt(p[0]) ** 2 * x * (1 - x / p[1])

    model = ms.Model(rhs, ["N"], ["r", "K"])
    results = ms.multistart(model, growth(), None, [[9, 9], [-1, 9], [1, 9]])
    assert [result.success for result in results] == [True, False, False]
    assert "the table ends at 5" in results[1].message and results[1].p[0] == 9
    for failed in results[1:]:
        assert failed.message[:30] in failed.summary()
        failed.save(tmp_path / "failed")
        assert_identical(failed, ms.load(tmp_path / "failed"))


@pytest.mark.parametrize(
    ("bounds", "starts", "options", "complaint"),
    [
        ({"r": (0, 1)}, 4, {}, "'K' lacks two finite bounds"),
        ((0, 9), 4, {"log": ["r"]}, "'r' lacks two finite positive bounds"),
        (BOX, 4, {"fixed": ["K"]}, "'K' is fixed"),
        (None, 4, {"p0": [1, 9]}, "all starts would be the same"),
        (BOX, 0, {}, "starts must be"),
        (BOX, [], {}, "starts must be"),
        (BOX, [1, 9], {}, "list of points"),
        (BOX, [[1, 9], [1, 99]], {}, "outside its bounds"),
        (BOX, 4, {"seed": -1}, "seed"),
        (BOX, 4, {"sampling": "grid"}, "sampling"),
        (BOX, 4, {"interval": 3}, "Did you mean 'intervals'"),
        (BOX, 4, {"executor": 2}, "executor must be"),
    ],
)
def test_bad_input(bounds, starts, options, complaint):
    with pytest.raises(ValueError, match=complaint):
        ms.multistart(LOGISTIC, growth(), bounds, starts, **options)


def test_a_mistake_that_fails_every_start_is_raised():
    with pytest.raises(ValueError, match="too few data"):
        ms.multistart(LOGISTIC, ms.Experiment([0, 1], [1, 2]), BOX, 3)
