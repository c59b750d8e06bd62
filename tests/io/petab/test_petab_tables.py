"""PEtab's tables and the problem's methods, against closed forms and SciPy."""

import math
import pickle
import shutil

import numpy as np
import pytest
from scipy import optimize, stats

import msll_large as ms

pytest.importorskip("petab")
import pandas as pd
from petab_files import MEASUREMENTS, OBSERVABLES, PARAMETERS, Sbml, write_problem

TIMES, DATA = np.array([0.0, 1.0, 2.0]), np.array([2.1, 1.1, 0.8])
OBJECTIVE = PARAMETERS + " objectivePriorType objectivePriorParameters"
INITIALIZATION = PARAMETERS + " initializationPriorType initializationPriorParameters"


def decay(k, t=TIMES):
    return 2 * np.exp(-k * t)


def loglik(k):
    return stats.norm.logpdf(DATA, decay(k), 0.1).sum()


def maximiser(function, bounds=(0.01, 5)):
    options = {"xatol": 1e-9}
    return optimize.minimize_scalar(lambda k: -function(k), bounds=bounds, options=options).x


@pytest.fixture
def read(tmp_path):
    return lambda sbml=None, **tables: ms.read_petab(write_problem(tmp_path, sbml, **tables))


def test_every_form_of_p(read):
    problem = read()
    assert problem.loglik() == pytest.approx(loglik(0.5))
    for p in {"k": 0.7}, [0.7], pd.Series({"k": 0.7}):
        assert problem.loglik(p) == pytest.approx(loglik(0.7))
    assert problem.chi2([0.7]) == pytest.approx(np.sum((DATA - decay(0.7)) ** 2) / 0.01)
    slope = np.sum((DATA - decay(0.7)) * -TIMES * decay(0.7)) / 0.01
    assert problem.gradient([0.7]) == pytest.approx([slope], rel=1e-5)
    for p, message in ({"kk": 1}, "Did you mean 'k'"), ([1, 2], "1 values"), ([np.nan], "finite"):
        with pytest.raises(ValueError, match=message):
            problem.loglik(p)


def test_mixed_scales_and_placeholders(read):
    problem = read(
        parameters=[PARAMETERS, "k log10 0.01 100 0.5 1", "s lin 0 9 1.5 0", "sd log 0.1 1 0.2 0"],
        observables=[
            OBSERVABLES + " observableTransformation",
            "y observableParameter1_y*A noiseParameter1_y+0.1*y -",
            "ln A sd log",
            "lg A noiseParameter1_lg log10",
        ],
        measurements=[
            MEASUREMENTS + " observableParameters noiseParameters",
            "y c 2 1.0 s sd",
            "lg c 1 1.3 - 0.3",
            "y c 2 0.8 1 0.4",
            "ln c 1 1.1 - -",
            "y c 2 1.2 s sd",
            "lg c 1 1.0 - 0.05",
        ],
    )

    def exact(k):
        early, late = decay(k, 1), decay(k, 2) * np.array([1.5, 1, 1.5])
        widths = np.array([0.3 * math.log(10), 0.2, 0.05 * math.log(10)])
        linear = stats.norm.logpdf([1.0, 0.8, 1.2], late, [0.2, 0.4, 0.2] + 0.1 * late)
        return linear.sum() + stats.lognorm.logpdf([1.3, 1.1, 1.0], widths, scale=early).sum()

    assert problem.loglik() == pytest.approx(exact(0.5))
    expected = decay(0.5, np.array([2, 1] * 3)) * [1.5, 1, 1, 1, 1.5, 1]
    assert problem.simulate()["simulation"].to_numpy() == pytest.approx(expected)
    result = problem.fit()
    assert result.success and result.stats["derivatives"] == "compiled"
    assert result.params["k"] == pytest.approx(maximiser(exact), rel=2e-3)
    assert result.loglik == pytest.approx(exact(result.params["k"]), abs=1e-5)


def test_conditions_that_name_parameters_or_keep_the_models_value(read):
    problem = read(
        parameters=[PARAMETERS, "fast log10 0.01 100 2 1", "a0 lin 0 9 4 1"],
        conditions=["conditionId k A", "c fast -", "d - a0", "e 1 1", "unused nothing -"],
        measurements=[MEASUREMENTS, "y c 1 0.3", "y d 1 2", "y e 1 0.4"],
    )
    values = np.array([2, 4, 1]) * np.exp([-2, -0.5, -1])
    assert problem.simulate()["simulation"].to_numpy() == pytest.approx(values)
    slopes = ([0.3, 2] - values[:2]) / 0.01 * [-values[0], values[1] / 4]
    assert problem.gradient() == pytest.approx(slopes, rel=1e-5)


@pytest.mark.parametrize(("listed", "start"), [("NA", 5.0), ("other", 2.0)])
def test_na_is_an_empty_cell_unless_it_is_an_id(read, listed, start):
    problem = read(
        Sbml().parameter("other", 1.0),
        parameters=[PARAMETERS, "k lin 0 9 0.5 1", f"{listed} lin NA NA 5 0"],
        conditions=["conditionId A", "None NA"],
        measurements=[MEASUREMENTS, "y None 0 1"],
    )
    assert problem.simulate()["simulation"][0] == start


def test_a_spreadsheets_trailing_tabs_and_empty_rows(read):
    rows = ["y c 0 2.1 -", "y c 1 1.1 -", "- - - - -", "y c 2 0.8 -"]
    assert read(measurements=[MEASUREMENTS, *rows]).loglik() == pytest.approx(loglik(0.5))


def test_steady_state_measurements(read):
    problem = read(
        Sbml("cell * (k * A - supply)").parameter("supply", 1.0),
        conditions=["conditionId supply", "c 1", "d 3"],
        measurements=[MEASUREMENTS, "y c inf 4", "y d inf 12", "y d 0 2"],
    )
    assert problem.simulate()["simulation"].to_numpy() == pytest.approx([2, 6, 2])
    assert problem.fit().params["k"] == pytest.approx(0.25, rel=1e-4)


def test_steady_state_after_preequilibration(read):
    """A <-> B keeps A + B, which the reset of A changes."""
    sbml = Sbml("0")
    sbml.species("B").setInitialConcentration(0.0)
    sbml.reaction("swap", "cell * (k * A - back * B)", {"A": 1}, {"B": 1})
    problem = read(
        sbml.parameter("back", 1.0),
        conditions=["conditionId back A", "before 0.5 -", "c 1.5 7"],
        measurements=[MEASUREMENTS + " preequilibrationConditionId", "y c inf 6.5 before"],
    )

    def exact(k):
        return (7 + 2 * k / (k + 0.5)) * 1.5 / (k + 1.5)

    assert problem.simulate()["simulation"][0] == pytest.approx(6.0)
    slope = (exact(0.5 + 1e-6) - exact(0.5 - 1e-6)) / 2e-6
    assert problem.gradient() == pytest.approx([0.5 / 0.01 * slope], rel=1e-4)


@pytest.mark.parametrize(
    ("prior", "density"),
    [
        ("normal 0.8;0.05", stats.norm(0.8, 0.05).logpdf),
        ("laplace 0.8;0.05", stats.laplace(0.8, 0.05).logpdf),
        ("laplace 0.6;0.01", stats.laplace(0.6, 0.01).logpdf),
        ("logNormal 0;0.3", stats.lognorm(0.3).logpdf),
        ("logLaplace 0;0.2", stats.loglaplace(1 / 0.2).logpdf),
        ("logLaplace -2;0.2", stats.loglaplace(1 / 0.2, scale=math.exp(-2)).logpdf),
        ("parameterScaleNormal 0;0.1", lambda k: stats.norm(0, 0.1).logpdf(np.log10(k))),
        ("parameterScaleLaplace 0;0.1", lambda k: stats.laplace(0, 0.1).logpdf(np.log10(k))),
    ],
)
def test_objective_priors(read, prior, density):
    result = read(parameters=[OBJECTIVE, f"k log10 0.01 100 0.5 1 {prior}"]).fit()
    assert result.params["k"] == pytest.approx(
        maximiser(lambda k: loglik(k) + density(k)), abs=1e-3
    )
    assert result.loglik == pytest.approx(loglik(result.params["k"]), abs=1e-4)


@pytest.mark.parametrize("prior", ["uniform 1;1000", "parameterScaleUniform 0;3"])
def test_uniform_priors_narrow_the_bounds(read, prior):
    problem = read(parameters=[OBJECTIVE, f"k log10 0.01 100 0.5 1 {prior}"])
    assert problem.bounds["k"] == pytest.approx((1, 100))
    assert problem.fit().params["k"] == pytest.approx(1)


@pytest.mark.parametrize(
    ("prior", "law"),
    [
        ("- -", stats.loguniform(0.01, 100)),
        ("uniform 1;3", stats.uniform(1, 2)),
        ("normal 0;1", stats.truncnorm(0.01, 100)),
        ("parameterScaleNormal 0;0.1", stats.lognorm(0.1 * math.log(10))),
    ],
)
def test_starts_are_stratified_over_their_distribution(read, prior, law):
    problem = read(parameters=[INITIALIZATION, f"k log10 0.01 100 0.5 1 {prior}"])
    results = problem.multistart(6, seed=1)
    shares = np.sort(law.cdf([result.stats["p0"][0] for result in results]))
    assert np.floor(6 * shares).tolist() == list(range(6))
    assert results[0].params["k"] == pytest.approx(maximiser(loglik), rel=1e-3)


def test_a_missing_nominal_value(read):
    problem = read(parameters=[PARAMETERS, "k log10 0.01 100 - 1"])
    with pytest.raises(ValueError, match="k: no nominal value"):
        problem.loglik()
    result = problem.fit()
    assert result.history[0]["p"][0] == pytest.approx(1.0)
    assert result.params["k"] == pytest.approx(maximiser(loglik), rel=1e-3)


@pytest.mark.parametrize(
    "options", [{"intervals": 2, "solver": "block_qr"}, {"backend": "krylov"}, {"scheme": "ll2"}]
)
def test_the_options_of_fit_apply(read, options):
    result = read().fit({"k": 3}, **options)
    assert result.params["k"] == pytest.approx(maximiser(loglik), rel=1e-3)
    assert all(getattr(result, key) == options[key] for key in options.keys() - {"intervals"})


def test_a_problem_pickles(read):
    problem = read(parameters=[OBJECTIVE, "k log10 0.01 100 0.5 1 normal 0.8;0.05"])
    assert pickle.loads(pickle.dumps(problem)).fit().p == problem.fit().p


def test_written_tables_read_back(read, tmp_path):
    problem = read()
    result = problem.fit()
    problem.write(result, tmp_path / "out" / "fit")
    table = pd.read_csv(tmp_path / "out/fit/simulations.tsv", sep="\t")
    assert list(table) == [*MEASUREMENTS.split()[:-1], "simulation"]
    assert table["simulation"].to_numpy() == pytest.approx(decay(result.params["k"]))
    shutil.copy(tmp_path / "out/fit/parameters.tsv", tmp_path)
    assert ms.read_petab(tmp_path / "problem.yaml").nominal == result.params


def test_formulas_are_never_run(read, tmp_path):
    with pytest.raises(ValueError, match="observable 'y'"):
        read(observables=[OBSERVABLES, f"y open('{tmp_path}/ran','w') 0.1"])
    assert not (tmp_path / "ran").exists()


@pytest.mark.parametrize(
    ("tables", "message"),
    [
        (
            {"observables": [OBSERVABLES + " noiseDistribution", "y A 1 cauchy"]},
            "'cauchy' is not",
        ),
        ({"observables": [OBSERVABLES, "y B 1"]}, "'B' is neither"),
        ({"observables": [OBSERVABLES, "y A 0"]}, "standard deviation is 0"),
        ({"observables": [OBSERVABLES, "y A -"]}, "no noiseFormula"),
        ({"observables": [OBSERVABLES, "y A+ 1"]}, "Syntax error"),
        ({"observables": [OBSERVABLES, "y A noiseParameter1_y"]}, "1 noiseParameters, but gets 0"),
        ({"observables": [OBSERVABLES, "z A 1"]}, "row 1 .*'y', which is not an observable"),
        ({"observables": [OBSERVABLES, "1 A 1"]}, "'y', which is not an observable"),
        ({"observables": [OBSERVABLES, "- A 1"]}, "row 1 has no observableId"),
        ({"observables": [OBSERVABLES, "y 1/0 1"]}, "divides by zero"),
        ({"conditions": ["conditionId", "true"]}, "condition table.*'c'"),
        ({"parameters": [PARAMETERS, "k lin 0 1 1 inf"]}, "infinity"),
        ({"measurements": [MEASUREMENTS]}, "is empty"),
        ({"measurements": [MEASUREMENTS, "y d 1 1"]}, "condition table.*'d'"),
        ({"measurements": [MEASUREMENTS, "y c 1 1", "y c -1 1"]}, "row 2 .*time is -1"),
        ({"measurements": [MEASUREMENTS, "y c 1 -"]}, "measurement"),
        ({"measurements": ["observableId simulationConditionId time", "y c 1"]}, "measurement"),
        ({"conditions": ["conditionId kk", "c 1"]}, "column 'kk' is not in the model"),
        ({"conditions": ["conditionId k", "c 1"]}, "'k' is in both"),
        ({"conditions": ["conditionId A", "c 1", "c 2"]}, "unique"),
        ({"conditions": ["conditionId A", "c a0"]}, "column 'A' of the condition 'c'.*'a0'"),
        ({"parameters": [PARAMETERS, "kk lin 0 1 1 1"]}, "'kk' .* is not used"),
        ({"parameters": [PARAMETERS, "k ln 1 2 1 1"]}, "ln"),
        ({"parameters": [PARAMETERS, "k lin 2 1 1 1"]}, "lowerBound"),
        ({"parameters": [OBJECTIVE, "k lin 0 1 1 1 normal 1;0"]}, "no width"),
        ({"parameters": [OBJECTIVE, "k lin 0 1 1 1 uniform 2;3"]}, "outside its bounds"),
        ({"parameters": [OBJECTIVE, "k lin 0 1 1 1 cauchy 0;1"]}, "objectivePriorType"),
    ],
)
def test_faulty_tables(read, tables, message):
    with pytest.raises(ValueError, match=message):
        read(**tables)


@pytest.mark.parametrize(
    ("name", "old", "new", "error", "message"),
    [
        ("problem.yaml", "version: 1", "version: 3.0.0", ValueError, "version 3.0.0 is not"),
        ("problem.yaml", "version: 1", "version: 2.0.0", ValueError, "model_files must give"),
        ("measurements.tsv", "\t", ",", ValueError, "measurements.tsv: the column .* missing"),
        ("problem.yaml", "format_version", "[", ValueError, "not a YAML file"),
        ("problem.yaml", "sbml_files", "models", ValueError, "no sbml_files"),
        ("problem.yaml", "model.xml", "other.xml", FileNotFoundError, "other.xml"),
        ("model.xml", "</model>", "", ValueError, "SBML file is not valid"),
    ],
)
def test_faulty_files(tmp_path, name, old, new, error, message):
    path = write_problem(tmp_path)
    (tmp_path / name).write_text((tmp_path / name).read_text().replace(old, new))
    with pytest.raises(error, match=message):
        ms.read_petab(path)
