"""PEtab's own test suite, and published problems from its benchmark collection."""

import functools
import json

import numpy as np
import pytest

import msll_large as ms

pytest.importorskip("petab")
import pandas as pd
import yaml

# At the nominal parameters, from libRoadRunner at rtol 1e-10.
LOGLIKS = {
    "Boehm_JProteomeRes2014": -138.22200,
    "Bruno_JExpBot2016": 46.68818,
    "Chen_MSB2009": -130591.75,
    "Crauste_CellSystems2017": -190.96398,
    "Elowitz_Nature2000": 63.20275,
    "Fiedler_BMCSystBiol2016": 58.58387,
    "Fujita_SciSignal2010": 53.08377,
    "Lucarelli_CellSystems2018": -1681.60598,
    "Zheng_PNAS2012": 278.33353,
}


# The rest of the collection, but for those that take seconds each.
MORE = [
    "Armistead_CellDeathDis2024",
    "Beer_MolBioSystems2014",
    "Bertozzi_PNAS2020",
    "Blasi_CellSystems2016",
    "Borghans_BiophysChem1997",
    "Brannmark_JBC2010",
    "Giordano_Nature2020",
    "Liu_IFACPapersOnLine2025",
    "Okuonghae_ChaosSolitonsFractals2020",
    "Oliveira_NatCommun2021",
    "Perelson_Science1996",
    "Rahman_MBS2016",
    "Raia_CancerResearch2011",
    "Schwen_PONE2014",
    "Sneyd_PNAS2002",
    "Weber_BMC2015",
    "Zhao_QuantBiol2020",
]
CASES = [("test_suite", f"{number:04}") for number in range(1, 21)] + [
    ("test_suite_v2", f"{number:04}") for number in range(1, 33) if number != 19
]


@pytest.fixture(scope="module")
def benchmark(data_dir):
    folder = data_dir / "petab" / "benchmarks"
    return functools.cache(lambda name: ms.read_petab(min((folder / name).glob("*.yaml"))))


@pytest.mark.parametrize(("suite", "case"), CASES)
def test_suite(data_dir, suite, case):
    folder = data_dir / "petab" / suite / case
    solution = yaml.safe_load((folder / f"_{case}_solution.yaml").read_text())
    problem = ms.read_petab(folder / f"_{case}.yaml")
    assert problem.loglik() == pytest.approx(solution["llh"], abs=solution["tol_llh"])
    assert problem.chi2() == pytest.approx(solution["chi2"], abs=solution["tol_chi2"])
    expected = pd.read_csv(folder / solution["simulation_files"][0], sep="\t")
    pd.testing.assert_frame_equal(
        problem.simulate(), expected, check_dtype=False, rtol=0, atol=solution["tol_simulations"]
    )


@pytest.mark.parametrize("name", MORE)
def test_nominal_likelihood_in_the_rest_of_the_collection(data_dir, benchmark, name):
    references = json.loads((data_dir / "petab" / "reference_collection.json").read_text())
    assert benchmark(name).loglik() == pytest.approx(references[name]["llh"], rel=1e-6)


@pytest.mark.parametrize("name", LOGLIKS)
def test_nominal_likelihood(benchmark, name):
    assert benchmark(name).loglik() == pytest.approx(LOGLIKS[name], abs=1e-3, rel=1e-6)


@pytest.mark.parametrize(
    "name", sorted(LOGLIKS.keys() - {"Chen_MSB2009"} | {"Liu_IFACPapersOnLine2025"})
)
def test_gradient_agrees_with_differences(benchmark, name):
    problem, random = benchmark(name), np.random.default_rng(0)
    p = np.array([problem.nominal[each] for each in problem.estimated])
    # Off the optimum, where the gradient vanishes. Crauste blows up a millionth away from it.
    spread, share, rtol = (1e-7, 0.01, 1e-11) if "Crauste" in name else (0.05, 0.002, 1e-7)
    p *= np.exp(spread * random.standard_normal(len(p)))
    step = share * spread * p * random.standard_normal(len(p))
    difference = (problem.loglik(p + step, rtol=rtol) - problem.loglik(p - step, rtol=rtol)) / 2
    assert problem.gradient(p, rtol=rtol) @ step == pytest.approx(difference, rel=1e-3)


@pytest.mark.filterwarnings("ignore::msll_large.FitWarning")
def test_oliveira_is_fitted_with_its_switching_times(benchmark):
    problem = benchmark("Oliveira_NatCommun2021")
    result = problem.fit()
    assert result.success and result.loglik > problem.loglik()
    assert problem.loglik(result) == pytest.approx(result.loglik, abs=1e-3)


def test_boehm_from_random_starts(benchmark):
    problem = benchmark("Boehm_JProteomeRes2014")
    best = problem.multistart(20, seed=0)[0]
    assert best.success and best.stats["derivatives"] == "compiled"
    assert best.loglik == pytest.approx(-138.222, abs=1e-3)
    assert problem.loglik(best) == pytest.approx(best.loglik, abs=1e-3)
