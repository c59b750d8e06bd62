import dataclasses
import json
import os
import pickle
import zipfile

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from hypothesis.extra import numpy as arrays
from study_problems import DECAY, LOGISTIC, assert_identical, growth

import msll_large as ms
from msll_large.io import _archive, _records


@pytest.fixture(scope="module")
def result():
    return ms.fit(LOGISTIC, growth(), [1, 8], log=["r"], bounds={"K": (1, 50), "N": (0, 5)})


@pytest.fixture
def path(tmp_path, result):
    result.save(tmp_path / "growth")
    return tmp_path / "growth"


def rewritten(path, **changes):
    with zipfile.ZipFile(path) as archive:
        members = {name: archive.read(name) for name in archive.namelist()}
    members["contents.json"] = json.dumps(json.loads(members["contents.json"]) | changes)
    with zipfile.ZipFile(path, "w") as archive:
        for name, content in members.items():
            archive.writestr(name, content)
    return path


def test_the_format_holds_every_field():
    public = {field.name for field in dataclasses.fields(ms.FitResult)} - {
        "_solution",
        "_stored_problem",
        "_parts",
    }
    assert set(_records.FIELDS) == public


def test_a_result_comes_back_whole_from_exactly_the_path_given(result, path):
    assert os.listdir(path.parent) == ["growth"]
    loaded = ms.load(path)
    assert_identical(result, loaded)
    assert loaded.summary() == result.summary()
    np.testing.assert_array_equal(loaded.confint(), result.confint())
    with pytest.raises(ValueError, match="model=model"):
        loaded.predict([1.0])


def test_with_the_model_a_result_predicts_and_can_be_studied(result, path):
    ms.load(path).save(path)  # passing through a program without the model loses nothing
    loaded, t = ms.load(path, LOGISTIC), [0.3, 5.0, 11.0]
    np.testing.assert_allclose(loaded.predict(t), result.predict(t), rtol=1e-9)
    np.testing.assert_allclose(loaded.band(t), result.band(t), rtol=1e-7)
    np.testing.assert_allclose(ms.profile(loaded, "r").interval, ms.profile(result, "r").interval)


def test_inputs_and_noise_of_several_experiments_are_stored(tmp_path):
    model = ms.Model(lambda t, x, p: p[1] - p[0] * x, ["y"], ["k", "feed"])
    t, random = np.linspace(0, 4, 15), np.random.default_rng(0)
    feed = ms.Signal([0, 2], [1.0, 0.5], "linear")
    data = [
        ms.Experiment(t, 1 + random.random(15), conditions={"feed": feed}, doses=[(1, "y", 0.5)]),
        ms.Experiment(
            t, 2 + random.random(15), x0=ms.SteadyState([1], {"feed": 3}), name="second",
            conditions={"feed": 2}, noise=ms.Noise("lognormal", correlation_time=0.3), sigma=0.2,
        ),
    ]  # fmt: skip
    result = ms.fit(model, data, {"k": 1}, local=["k"], priors={"k": (1, 2)})
    result.save(tmp_path / "two")
    loaded = ms.load(tmp_path / "two", model)
    assert_identical(result, loaded)
    np.testing.assert_allclose(loaded.band(t), result.band(t), rtol=1e-6)


def test_functions_in_the_data_must_be_given_again(tmp_path):
    data, path = growth(x0=lambda p: [p[1] / 10]), tmp_path / "fit"
    result = ms.fit(LOGISTIC, data, [1, 8])
    result.save(path)
    with pytest.raises(ValueError, match="give data="):
        ms.load(path, LOGISTIC)
    with pytest.raises(ValueError, match="functions in the data"):
        ms.load(path, LOGISTIC, growth(x0=lambda p: [p[1] / 11]))
    np.testing.assert_allclose(ms.load(path, LOGISTIC, data).predict(3.0), result.predict(3.0))


def test_what_needs_lost_constraints_is_refused(tmp_path):
    limit = ms.Constraint(lambda x, p: 9.5 - p[1], kind="ineq")
    result = ms.fit(LOGISTIC, growth(), [1, 8], constraints=limit)
    result.save(tmp_path / "fit")
    loaded = ms.load(tmp_path / "fit", LOGISTIC)
    np.testing.assert_allclose(loaded.predict(3.0), result.predict(3.0))
    for call in lambda: loaded.band([3.0]), lambda: ms.bootstrap(loaded, 5):
        with pytest.raises(ValueError, match="constraints"):
            call()


def test_another_model_or_other_data_are_refused(path):
    other = ms.Model(lambda t, x, p: p[0] * x * (1 - (x / p[1]) ** 2), ["N"], ["r", "K"])
    for arguments, complaint in [
        ((other,), "in its model"),
        ((DECAY,), "other states or parameters"),
        ((LOGISTIC, growth(seed=1)), "in its data"),
    ]:
        with pytest.raises(ValueError, match=complaint):
            ms.load(path, *arguments)


def test_failed_and_undetermined_fits_are_stored(tmp_path):
    product = ms.Model(lambda t, x, p: -p[0] * p[1] * x, 1, ["a", "b"])
    ending = ms.Model(lambda t, x, p: np.sqrt(p - t), 1, 1)
    with pytest.warns(ms.FitWarning):
        results = [ms.fit(product, growth(), [1, 1]), ms.fit(ending, growth(), [1])]
    assert np.isinf(results[0].stderr).all() and results[1].loglik == -np.inf
    for result in results:
        result.save(tmp_path / "fit")
        assert_identical(result, ms.load(tmp_path / "fit"))


def test_a_large_result_costs_what_its_numbers_do(result, tmp_path):
    size = 100_000
    large = dataclasses.replace(
        result,
        state_names=tuple(f"x{i}" for i in range(size)),
        nodes=np.random.default_rng(0).random((4, size)),
        cov=np.broadcast_to(np.nan, (size, size)),
    )
    large.save(tmp_path / "large")
    loaded = ms.load(tmp_path / "large")
    assert (tmp_path / "large").stat().st_size < 5e6
    assert loaded.state_names == large.state_names and loaded.cov.shape == (size, size)
    np.testing.assert_array_equal(loaded.nodes, large.nodes)


def test_truncated_and_foreign_files_are_refused(path):
    whole = path.read_bytes()
    np.savez(path.parent / "arrays.npz", p=[1.0])
    flipped = bytearray(whole)
    flipped[-400] ^= 1
    foreign = [b"t,z\n0,1\n", pickle.dumps({}), (path.parent / "arrays.npz").read_bytes(), flipped]
    for content in [whole[:size] for size in range(0, len(whole), 211)] + foreign:
        path.write_bytes(content)
        with pytest.raises(ValueError, match="truncated or damaged"):
            ms.load(path)


@pytest.mark.parametrize(
    ("change", "complaint"),
    [
        ({"version": 2}, "version 2, which is newer"),
        ({"kind": "fit checkpoint"}, "holds a fit checkpoint, not a result"),
        ({"contents": {"dict": {}}}, "damaged"),
        ({"contents": {"dict": {"fields": {"array": ["O", [1], 0]}}}}, "damaged"),
    ],
)
def test_files_that_this_release_cannot_read(path, change, complaint):
    with pytest.raises(ValueError, match=complaint):
        ms.load(rewritten(path, **change))


def test_a_failed_save_leaves_the_old_file(result, path, monkeypatch):
    def full(descriptor):
        raise OSError("no space left")

    monkeypatch.setattr(os, "fsync", full)
    with pytest.raises(OSError, match="no space"):
        dataclasses.replace(result, message="new").save(path)
    assert ms.load(path).message == result.message and os.listdir(path.parent) == ["growth"]


def test_bad_paths(result, tmp_path):
    with pytest.raises(ValueError, match="is a directory"):
        result.save(tmp_path)
    with pytest.raises(FileNotFoundError, match="no directory"):
        result.save(tmp_path / "absent" / "fit")
    with pytest.raises(FileNotFoundError):
        ms.load(tmp_path / "absent")


_SHAPES = arrays.array_shapes(min_dims=0, min_side=0)
_LEAVES = (
    st.none() | st.booleans() | st.integers(-(2**63), 2**63 - 1) | st.floats() | st.text()
    | arrays.arrays(st.sampled_from([float, np.int64, bool]), _SHAPES)
)  # fmt: skip
_KEYS = st.sampled_from(["dict", "array", "float", "κ"])


@settings(max_examples=40)
@given(
    st.recursive(
        _LEAVES,
        lambda inner: st.lists(inner) | st.tuples(inner) | st.dictionaries(_KEYS, inner),
        max_leaves=8,
    )
)
def test_any_plain_value_survives_the_container(tmp_path_factory, value):
    path = str(tmp_path_factory.getbasetemp() / "value")
    _archive.write(path, "test", {"value": value})
    assert_identical(value, _archive.read(path, "test")["value"])
