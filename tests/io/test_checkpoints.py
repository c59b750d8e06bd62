import os
import shutil
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import pytest
from study_problems import LOGISTIC, SPRING, assert_identical, assert_same_fits, growth, swinging

import msll_large as ms
from msll_large.inference import _bootstrap, _multistart, _profile
from msll_large.io import _archive

BOX = {"r": (0.1, 3), "K": (2, 30)}
STORED = Path(__file__).parents[1] / "data"


def interrupt_at(iteration):
    def callback(entry):
        if entry["iteration"] == iteration:
            raise KeyboardInterrupt

    return callback


def count_fits(monkeypatch, module, interrupt_after=None):
    calls, solve = [], sys.modules["msll_large.fitting._solve"].solve

    def counted(*arguments, **keywords):
        if len(calls) == interrupt_after:
            raise KeyboardInterrupt
        calls.append(1)
        return solve(*arguments, **keywords)

    monkeypatch.setattr(module, "solve", counted)
    return calls


@pytest.mark.filterwarnings("ignore::msll_large.FitWarning")
@pytest.mark.parametrize(
    "problem",
    [
        (SPRING, swinging(), [1.0]),
        (LOGISTIC, [growth(noise=ms.Noise(correlation_time="estimate")), growth(1)], [0.1, 30]),
        (ms.Model(lambda t, x, p: p, 1, 1), swinging()._replace(x0=None), [1.0]),  # a misfit
    ],
)
def test_a_fit_interrupted_at_any_iteration_ends_as_an_unbroken_one(problem, tmp_path):
    unbroken = ms.fit(*problem)
    for stop in np.unique(np.linspace(1, unbroken.iterations, 5).astype(int)):
        path, seen = tmp_path / f"{stop}", []
        with pytest.raises(KeyboardInterrupt):
            ms.fit(*problem, checkpoint=path, callback=interrupt_at(stop))
        resumed = ms.fit(*problem, checkpoint=path, callback=seen.append)
        np.testing.assert_allclose(resumed.p, unbroken.p, rtol=1e-8)
        assert resumed.iterations == unbroken.iterations
        assert len(seen) < unbroken.iterations
        if unbroken.stats["attempts"] == 1:
            assert len(seen) == unbroken.iterations - stop


def test_more_iterations_continue_a_fit_and_a_finished_one_is_not_redone(tmp_path):
    path, data = tmp_path / "fit", growth()
    path.touch()
    with pytest.warns(ms.FitWarning):
        ms.fit(LOGISTIC, data, [2, 20], checkpoint=path, max_iter=2)
    finished = ms.fit(LOGISTIC, data, {"K": 20, "r": 2}, checkpoint=path, threads=1)
    assert_same_fits([finished], [ms.fit(LOGISTIC, data, [2, 20])])
    again = ms.fit(LOGISTIC, data, [2, 20], checkpoint=path, callback=pytest.fail)
    assert_identical(finished, again)
    np.testing.assert_allclose(again.band([1, 9]), finished.band([1, 9]), rtol=1e-7)


def test_fields_that_the_search_gains_or_loses_do_not_matter(tmp_path):
    path = str(tmp_path / "fit")
    with pytest.raises(KeyboardInterrupt):
        ms.fit(LOGISTIC, growth(), [2, 20], checkpoint=path, callback=interrupt_at(2))
    contents = _archive.read(path, "fit checkpoint")
    state = contents["progress"]["search"]["state"]
    state["of_another_release"] = state.pop("damping")
    _archive.write(path, "fit checkpoint", contents)
    assert ms.fit(LOGISTIC, growth(), [2, 20], checkpoint=path).success


def scaled_growth(factor, names=("r", "K")):
    return ms.Model(lambda t, x, p: factor * p[0] * x * (1 - x / p[1]), ["N"], names)


@pytest.mark.parametrize(
    ("change", "part"),
    [
        ({"model": scaled_growth(1 + 1e-6)}, "model"),
        ({"model": scaled_growth(1, ("rate", "K"))}, "names"),
        ({"data": growth(seed=1, x0=lambda p: [1])}, "data"),
        ({"data": growth(sigma=0.3, x0=lambda p: [1])}, "data"),
        ({"data": growth(x0=lambda p: [1.1])}, "functions in the data"),
        ({"p0": [1, 9]}, "p0"),
        ({"log": ["K"]}, "log="),
        ({"bounds": (0, 100)}, "bounds="),
        ({"intervals": 3}, "intervals="),
        ({"backend": "pade"}, "backend="),
        ({"priors": lambda p: p[:1] - 2}, "constraints, priors or guess"),
    ],
)
def test_a_different_problem_is_refused_and_the_file_left_alone(change, part, tmp_path):
    path = tmp_path / "fit"
    problem = {"model": scaled_growth(1), "data": growth(x0=lambda p: [1]), "p0": [1, 8]}
    problem |= {"priors": lambda p: p[:1] - 1, "checkpoint": path}
    ms.fit(**problem)
    before = path.read_bytes()
    with pytest.raises(ValueError, match=f"different problem: it differs in {part}\\."):
        ms.fit(**problem | change)
    assert path.read_bytes() == before
    assert ms.fit(**problem | {"model": LOGISTIC}).success  # the same equation, written elsewhere


def test_other_files_are_never_overwritten(tmp_path):
    (tmp_path / "data.csv").write_text("t,N\n0,1\n")
    ms.fit(LOGISTIC, growth(), [1, 8]).save(tmp_path / "result")
    for name, complaint in ("data.csv", "not a fit checkpoint"), ("result", "holds a result"):
        with pytest.raises(ValueError, match=complaint):
            ms.fit(LOGISTIC, growth(), [1, 8], checkpoint=tmp_path / name)
    with pytest.raises(FileNotFoundError, match="no directory"):
        ms.fit(LOGISTIC, growth(), [1, 8], checkpoint=tmp_path / "a" / "b", callback=pytest.fail)


def test_ctrl_c_keeps_the_finished_starts(tmp_path, monkeypatch):
    monkeypatch.setattr("msll_large.io._checkpoint._FREE_SECONDS", -1e9)  # writes only at the end
    call = {"model": LOGISTIC, "data": growth(), "bounds": BOX, "starts": 6}
    unbroken, path = ms.multistart(**call), tmp_path / "study"
    count_fits(monkeypatch, _multistart, interrupt_after=4)
    with pytest.raises(KeyboardInterrupt):
        ms.multistart(**call, checkpoint=path)
    calls = count_fits(monkeypatch, _multistart)
    assert_same_fits(ms.multistart(**call, checkpoint=path, seed=None), unbroken)
    assert len(calls) == 2
    for change in {"seed": 1}, {"starts": 7}, {"max_iter": 50}, {"data": growth(1)}:
        with pytest.raises(ValueError, match="different problem"):
            ms.multistart(**call | change, checkpoint=path)


def test_profiles_and_bootstraps_resume(tmp_path, monkeypatch):
    result = ms.fit(LOGISTIC, growth(), [1, 8])
    for module, study in [
        (_profile, lambda **keywords: ms.profile(result, "r", **keywords)),
        (_bootstrap, lambda **keywords: ms.bootstrap(result, 8, **keywords)),
    ]:
        path, whole = tmp_path / module.__name__, count_fits(monkeypatch, module)
        unbroken = study()
        count_fits(monkeypatch, module, interrupt_after=5)
        with pytest.raises(KeyboardInterrupt):
            study(checkpoint=path)
        rest = count_fits(monkeypatch, module)
        assert_identical(study(checkpoint=path), unbroken)
        assert len(rest) == len(whole) - 5
    longer = ms.bootstrap(result, 10, checkpoint=path)
    assert_identical(longer, ms.bootstrap(result, 10))


def test_a_study_killed_at_a_random_moment_resumes_to_the_unbroken_result(tmp_path):
    path = tmp_path / "study"
    script = (
        "import sys, time, msll_large as ms; from study_problems import LOGISTIC, growth\n"
        f"ms.multistart(LOGISTIC, growth(), {BOX}, 24, checkpoint=sys.argv[1],\n"
        "              callback=lambda entry: (print(flush=True), time.sleep(0.002)))"
    )
    folders = [str(Path(__file__).parents[1]), str(Path(ms.__file__).parents[1])]
    environment = os.environ | {"PYTHONPATH": os.pathsep.join(folders)}
    random, kept = np.random.default_rng(0), [0]
    for _ in range(2):
        command = [sys.executable, "-c", script, str(path)]
        with subprocess.Popen(command, stdout=subprocess.PIPE, env=environment) as process:
            for _ in range(random.integers(25, 45)):
                assert process.stdout.readline()
            time.sleep(random.uniform(0, 0.02))
            process.kill()
        kept.append(len(_archive.read(str(path), "multistart checkpoint")["progress"]))
    assert 0 < kept[1] < kept[2]
    resumed = ms.multistart(LOGISTIC, growth(), BOX, 24, checkpoint=path)
    assert_same_fits(resumed, ms.multistart(LOGISTIC, growth(), BOX, 24))


# The files of format version 1 were written once, from these data, and are never made again.
# The least-squares line through the data is 1.02 + 1.99 t, with a sum of squares of 0.099.
RAMP = ms.Model(lambda t, x, p: [p[0]], ["y"], ["slope"])
RAMP_DATA = ms.Experiment([0, 1, 2, 3, 4], [1.1, 2.8, 5.2, 6.9, 9.0])


def test_a_result_of_version_1_opens():
    result = ms.load(STORED / "result-v1.msll", RAMP)
    assert result.params == {"slope": pytest.approx(1.99, abs=1e-3)}
    assert result.stderr[0] == pytest.approx(np.sqrt(0.099 / 3 / 10), rel=1e-3)
    np.testing.assert_allclose(result.predict([0, 10]), [1.02, 20.92], atol=1e-3)
    assert "slope" in result.summary()


def test_checkpoints_of_version_1_resume(tmp_path, monkeypatch):
    shutil.copytree(STORED, tmp_path, dirs_exist_ok=True)
    seen = []
    result = ms.fit(
        RAMP, RAMP_DATA, [40], checkpoint=tmp_path / "fit-v1.msll", callback=seen.append
    )
    assert result.p[0] == pytest.approx(1.99, abs=1e-3) and seen[0]["iteration"] == 2
    calls = count_fits(monkeypatch, _multistart)
    results = ms.multistart(RAMP, RAMP_DATA, (0, 8), 3, checkpoint=tmp_path / "multistart-v1.msll")
    assert len(calls) == 1 and [len(group) for group in results.optima] == [3]
    stored = ms.load(STORED / "result-v1.msll", RAMP)
    calls = count_fits(monkeypatch, _bootstrap)
    assert len(ms.bootstrap(stored, 4, checkpoint=tmp_path / "bootstrap-v1.msll").samples) == 4
    assert len(calls) == 2
    found = ms.profile(stored, "slope", checkpoint=tmp_path / "profile-v1.msll")
    reach = np.sqrt(0.099 / 10 * np.expm1(3.841459 / 5))
    np.testing.assert_allclose(found.interval, [1.99 - reach, 1.99 + reach], atol=1e-3)


SWING = ms.Model(lambda t, x, p: [x[1], -p[0] * x[0] - p[1] * x[1]], 2, ["k", "c"], observe=0)
SWING_T = np.arange(40) / 2
SWING_Z = np.round(np.exp(-0.05 * SWING_T) * np.cos(2 * SWING_T) + 0.03 * np.sin(SWING_T**2), 2)


@pytest.mark.parametrize(("name", "iterations"), [("relaxed", 1), ("exact", 8)])
def test_version_1_resumes_in_the_middle_of_either_stage(name, iterations, tmp_path):
    """With 13 intervals, and noise estimates among what is stored."""
    path, seen = shutil.copy(STORED / f"fit-{name}-v1.msll", tmp_path), []
    data = ms.Experiment(SWING_T, SWING_Z, noise=ms.Noise(correlation_time=0.2))
    result = ms.fit(SWING, data, [1.0, 1.0], checkpoint=path, callback=seen.append)
    assert result.success and seen[0]["iteration"] == iterations + 1
    assert np.isinf(result.history[iterations]["gap_weight"]) == (name == "exact")
    assert (abs(result.p - [4.0025, 0.1]) < 3 * result.stderr).all()
