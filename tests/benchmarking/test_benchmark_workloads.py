"""The workloads are what the page of benchmarks says they are."""

import numpy as np
import pytest
from scipy.integrate import solve_ivp
from scipy.linalg import null_space

import msll_large as ms
from benchmarks import mass_matrix, petab_peers, signalling, storage, workloads, zoo


@pytest.fixture(autouse=True)
def empty_cache(tmp_path, monkeypatch):
    monkeypatch.setattr(storage, "CACHE", tmp_path / "cache")


def test_the_mirrored_brusselator_has_the_outputs_of_one_square():
    def outputs(w):
        path = solve_ivp(w.rhs, (0, 1), w.x0_true, args=(w.p_start,), rtol=1e-9, atol=1e-9)
        return path.y[w.observed, -1]

    one, many = workloads.brusselator(9), workloads.mirrored_brusselator(4, 9)
    assert len(many.x0_true) == 16 * len(one.x0_true)
    np.testing.assert_allclose(outputs(many), outputs(one), rtol=1e-6)


def test_both_forms_of_the_finite_elements_are_one_equation():
    solved, w = zoo.finite_elements(), mass_matrix.finite_elements_with_mass()
    rate = solved.rhs(0, w.x0_true, w.p_start)
    np.testing.assert_allclose(w.extra["mass"] @ rate, w.rhs(0, w.x0_true, w.p_start), atol=1e-14)
    np.testing.assert_array_equal(w.z, solved.z)


@pytest.mark.parametrize("name", zoo.ZOO)
def test_each_model_of_the_zoo_is_traced(name, monkeypatch):
    """A faulty trace gives way to differences, which are right, so only this would show it."""
    monkeypatch.setattr(zoo._common, "cached", lambda *_: np.zeros(1))  # no data are needed
    w = zoo.ZOO[name]()
    model = ms.Model(w.rhs, len(w.x0_true), len(w.p_true))
    found = ms.simulate(model, [1e-6], w.x0_true, w.p_true, t0=0)
    assert found.stats["derivatives_reason"] == "rhs was traced"


def test_the_network_has_its_size_and_conserves_each_protein():
    full, net = signalling.network(), signalling.network(8)
    assert (len(full.x0), len(full.reactions)) == (1400, 4000)
    changes = np.zeros((len(net.reactions), len(net.x0)))
    for change, reaction in zip(changes, net.reactions, strict=True):
        np.add.at(change, list(reaction.reactants), -1)
        np.add.at(change, list(reaction.products), 1)
    totals = null_space(changes).T
    assert len(totals) == 8
    np.testing.assert_allclose(totals @ signalling.steady_state(net), totals @ net.x0, atol=1e-8)


def test_the_network_in_petab_has_the_likelihood_that_scipy_gives(tmp_path):
    pytest.importorskip("petab")
    path, expected = signalling.write_petab(signalling.network(8), tmp_path)
    parameters = petab_peers.Parameters(path)
    value = petab_peers.Ours(path, parameters).value(parameters.nominal)
    assert value == pytest.approx(expected, abs=1e-3)


def test_starts_keep_to_the_bounds_on_mixed_scales(data_dir):
    pytest.importorskip("petab")
    parameters = petab_peers.Parameters(next(data_dir.glob("petab/benchmarks/Lang*/*.yaml")))
    table, start = parameters.table, parameters.natural(next(parameters.starts(0)))
    assert set(table.parameterScale) == {"lin", "log"}
    assert ((table.lowerBound <= start) & (start <= table.upperBound)).all()
    np.testing.assert_allclose(parameters.natural(parameters.nominal), table.nominalValue)
