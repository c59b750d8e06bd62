import numpy as np
import pytest

from msll_large.cli import main
from msll_large.examples import lynx_hare, neural_mass, reaction_diffusion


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
