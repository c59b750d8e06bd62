"""Placeholders that have another number in each row of the measurement table."""

import numpy as np
import pytest
from scipy import optimize, stats

import msll_large as ms

pytest.importorskip("petab")
from petab_files import MEASUREMENTS, OBSERVABLES, PARAMETERS, write_problem

ROWS = 510
LAYOUTS = {
    "distinct times": (np.linspace(0, 4, ROWS), 1),
    "replicates": (np.repeat(np.linspace(0.5, 4, ROWS // 3), 3), 3),
    "times that differ by rounding": (np.r_[np.linspace(0, 3, ROWS - 1), np.nextafter(3, 4)], 2),
}


def read(folder, times, noise, conditions="c"):
    """The problem, and its log-likelihood in closed form. Its rows are in no order."""
    random = np.random.default_rng(0)
    times = random.permutation(times)
    scales, factors = random.uniform(0.5, 2, (2, len(times)))
    condition = np.resize(list(conditions), len(times))
    start = np.where(condition == "c", 2.0, 3.0)
    data = start * scales * np.exp(-0.7 * times) + 0.05 * factors * random.normal(size=len(times))
    rows = zip(condition, times, data, scales, factors, strict=True)
    path = write_problem(
        folder,
        parameters=[PARAMETERS, "k log10 0.01 100 0.5 1", "sd log10 0.001 10 0.1 1"],
        conditions=["conditionId A", "c 2", "d 3"],
        observables=[
            OBSERVABLES,
            f"y observableParameter1_y*A {noise}*noiseParameter1_y",
            "u sd 1",
        ],
        measurements=[
            MEASUREMENTS + " observableParameters noiseParameters",
            *(" ".join(map(str, ("y", *row))) for row in rows),
        ],
    )

    def loglik(p):
        sigma = factors * (p[1] if noise == "sd" else float(noise))
        return stats.norm.logpdf(data, start * scales * np.exp(-p[0] * times), sigma).sum()

    return ms.read_petab(path), loglik


@pytest.mark.parametrize("noise", ["sd", "0.1"])
@pytest.mark.parametrize(("times", "outputs"), LAYOUTS.values(), ids=LAYOUTS)
def test_outputs_do_not_grow_with_the_rows(tmp_path, times, outputs, noise):
    problem, loglik = read(tmp_path, times, noise)
    assert len(problem.model.outputs) == outputs
    assert problem.loglik() == pytest.approx(loglik([0.5, 0.1]), rel=1e-6)
    slopes = optimize.approx_fprime([0.5, 0.1], loglik, 1e-8)
    assert problem.gradient() == pytest.approx(slopes, rel=1e-4)


@pytest.mark.parametrize("intervals", [1, 3])
def test_a_fit_over_two_conditions(tmp_path, intervals):
    problem, loglik = read(tmp_path, LAYOUTS["replicates"][0], "sd", "cd")
    best = optimize.minimize(lambda u: -loglik(np.exp(u)), np.log([0.7, 0.05]))
    result = problem.fit(intervals=intervals)
    assert [result.params["k"], result.params["sd"]] == pytest.approx(np.exp(best.x), rel=1e-3)
    assert result.loglik == pytest.approx(-best.fun, abs=1e-2)


def test_a_few_numbers_keep_an_output_each(tmp_path):
    assert read(tmp_path, [0, 1, 2], "sd")[0].model.outputs == ("y.1", "y.2", "y.3")


def test_files_with_an_output_for_each_row_still_open(tmp_path, monkeypatch):
    monkeypatch.setattr("msll_large.io.petab._outputs._MOST_OUTPUTS", 10)
    problem, loglik = read(tmp_path, np.linspace(0, 4, 20), "sd")
    earlier = type(problem)(next(tmp_path.glob("*.yaml")), _is_compact=False)
    assert (len(problem.model.outputs), len(earlier.model.outputs)) == (1, 20)
    with pytest.warns(ms.FitWarning, match="max_iter"):
        begun = earlier.fit(checkpoint=tmp_path / "search", max_iter=2)
    result = problem.fit(checkpoint=tmp_path / "search")
    assert result.success
    assert result.history[2]["ssr"] == begun.history[2]["ssr"]
    assert problem.loglik(result) == pytest.approx(loglik(result.p), abs=1e-4)
    result.save(tmp_path / "result")
    loaded = ms.load(tmp_path / "result", problem.model, problem.experiments)
    assert loaded.predict([1.0])[0] == pytest.approx(result.predict([1.0])[0], rel=1e-4)
    with pytest.raises(ValueError, match="different problem"):
        problem.fit({"k": 0.9}, checkpoint=tmp_path / "search")
