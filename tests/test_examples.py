import runpy
from pathlib import Path

import numpy as np
import pytest
from matplotlib import pyplot
from scipy.stats import norm

from msll_large.cli import main
from msll_large.examples import lynx_hare, neural_mass, reaction_diffusion

GALLERY = Path(__file__).resolve().parents[1] / "examples/gallery"


def assert_recovers(result, truth, precision):
    expected, count = np.array(list(truth.values())), len(truth)
    assert result.success and result.backend == "krylov" and not result.warnings
    assert (np.abs(result.p[:count] - expected) < 4 * result.stderr[:count]).all()
    assert (result.stderr[:count] < precision * expected).all()


def test_lynx_and_hare_match_scipy():
    assert lynx_hare.run().ssr == pytest.approx(594.74456, rel=1e-6)


def test_reaction_diffusion_recovers_its_parameters():
    assert_recovers(reaction_diffusion.run(grid=16), reaction_diffusion.TRUTH, 0.02)


def test_a_thousand_neural_states_give_up_their_coupling_and_gain():
    result = neural_mass.run(duration=0.5)
    assert len(result.state_names) >= 1000
    assert_recovers(result, neural_mass.TRUTH, 0.01)


def test_the_demo_prints_both_summaries_and_its_progress(capsys):
    assert main(["demo", "--grid", "10"]) == 0
    out, err = capsys.readouterr()
    assert out.count("Converged") == 2 and "200 states" in out and "backend krylov" in out
    assert "fit 1 " in err


@pytest.fixture
def run_script(tmp_path, monkeypatch):
    """Returns the variables that a script of the gallery leaves."""

    def run(name):
        variables = runpy.run_path(str(GALLERY / f"{name}.py"))
        assert (tmp_path / f"{name}.png").exists()
        return variables

    monkeypatch.chdir(tmp_path)
    pyplot.switch_backend("agg")
    yield run
    pyplot.close("all")


@pytest.mark.parametrize(
    ("name", "scheme", "precision"),
    [
        ("epidemic", "lldp45", 0.2),
        ("drug", "lldp45", 0.15),
        ("flame", "etdrk4", 0.01),
        ("plate", "radau", 0.03),
        ("network", "lldp45", 0.001),
    ],
)
def test_the_gallery_recovers_its_parameters(run_script, name, scheme, precision):
    variables = run_script(name)
    result, truth = variables["result"], np.array(list(variables["TRUTH"].values()))
    assert result.success and not result.warnings and result.scheme == scheme
    assert (np.abs(result.p - truth) < 3 * result.stderr).all()
    assert (result.stderr < precision * truth).all()


def test_the_sampled_posterior_is_that_of_the_closed_form(run_script):
    variables = run_script("posterior")

    def loglik(rate, capacity):
        curves = capacity / (1 + (capacity / 0.5 - 1) * np.exp(-rate * variables["t"]))
        return norm.logpdf(variables["z"], curves, 0.25).sum(axis=-1)

    sampler = variables["sampler"]
    visited = sampler.get_chain(flat=True).T[..., None]
    np.testing.assert_allclose(sampler.get_log_prob(flat=True), loglik(*visited), atol=1e-4)

    # The chain holds some 200 independent draws, and the last digit of its start makes them others.
    levels = np.array([0.1, 0.5, 0.9])
    errors = np.sqrt(levels * (1 - levels) / 200)
    axes = np.linspace(variables["LOWER"], variables["UPPER"], 400).T
    density = np.exp(loglik(axes[0][:, None, None], axes[1][:, None]))
    for j, (values, draws) in enumerate(zip(axes, variables["draws"].T, strict=True)):
        shares = density.sum(axis=1 - j) / density.sum()
        reached = np.interp(np.quantile(draws, levels), values, shares.cumsum() - shares / 2)
        assert (np.abs(reached - levels) < 4 * errors).all()
