"""PEtab version 2: periods, priors and the mapping table, against closed forms and SciPy."""

import math
import pickle
import shutil

import numpy as np
import pytest
from scipy import optimize, stats

import msll_large as ms

pytest.importorskip("petab")
from petab_files import (
    CONDITIONS_2,
    EXPERIMENTS_2,
    MEASUREMENTS_2,
    OBSERVABLES,
    PARAMETERS_2,
    Sbml,
    write_problem_2,
)

WITH_PRIORS = PARAMETERS_2 + " priorDistribution priorParameters"


@pytest.fixture
def read(tmp_path):
    return lambda sbml=None, **tables: ms.read_petab(write_problem_2(tmp_path, sbml, **tables))


def at(*times, observable="y", experiment="e"):
    return [f"{observable} {experiment} {time} 1" for time in times]


def simulated(problem):
    return pytest.approx(problem.simulate()["simulation"].to_numpy(), rel=1e-6, abs=1e-12)


def with_gain():
    """A' = -gain k A."""
    return Sbml("cell * gain * k * A").parameter("gain", 1.0)


def test_constants_change_and_doses_add(read):
    problem = read(
        with_gain(),
        parameters=[PARAMETERS_2, "k 0.01 100 0.5 true", "up 0 9 3 true", "dose 0 9 2 true"],
        conditions=[CONDITIONS_2, "raise gain gain*up", "add A A+dose*gain", "stop gain 0"],
        experiments=[EXPERIMENTS_2, "e 3 stop", "e 0 -", "e 1 raise", "e 2 raise", "e 2 add"],
        observables=[OBSERVABLES, "y A 1", "g gain 1"],
        measurements=[
            MEASUREMENTS_2,
            *at(1, 2, 3),
            *at(0.5, 1, 2, 3, observable="g"),
            *at(3, experiment="-"),
        ],
    )

    def exact(p):
        k, up, dose = p
        dosed = 2 * math.exp(-k - k * up) + dose * up
        course = [2 * math.exp(-k), dosed, dosed * math.exp(-k * up**2)]
        return np.array([*course, 1, up, up**2, 0, 2 * math.exp(-3 * k)])

    assert simulated(problem) == exact([0.5, 3, 2])
    slopes = optimize.approx_fprime([0.5, 3, 2], lambda p: -0.5 * np.sum((exact(p) - 1) ** 2))
    assert problem.gradient() == pytest.approx(slopes, rel=1e-4)
    assert pickle.loads(pickle.dumps(problem)).loglik() == problem.loglik()


def test_changes_outlast_a_preequilibration_and_constants_are_worked_out_once(read):
    """A rests at (supply + extra) / k, where extra is the first supply."""
    sbml = Sbml("cell * (k * A - supply - extra)").parameter("supply", 9.0).parameter("extra")
    problem = read(
        sbml.rule("InitialAssignment", "extra", "supply"),
        conditions=[CONDITIONS_2, "low supply 1", "high supply 2*supply", "add A A+1"],
        experiments=[EXPERIMENTS_2, "e -inf low", "e 5 add", "f -inf low", "f 0 high"],
        measurements=[MEASUREMENTS_2, *at(5, 7), *at(0, 2, "inf", experiment="f")],
    )
    assert simulated(problem) == [5, 4 + math.exp(-1), 4, 6 - 2 * math.exp(-1), 6]


def test_initial_values_see_the_start_of_their_experiment(read):
    problem = read(
        Sbml().rule("InitialAssignment", "A", "10 + time"),
        conditions=[CONDITIONS_2, "c A k*time"],
        experiments=[EXPERIMENTS_2, "e -2 -", "f 4 -", "g 6 c"],
        measurements=[MEASUREMENTS_2, *at(0), *at(4, experiment="f"), *at(6, experiment="g")],
    )
    assert simulated(problem) == [8 * math.exp(-1), 14, 3]


def test_a_boundary_species_and_a_compartment_are_set_on_the_way(read):
    sbml = Sbml("-L")
    sbml.species("L", boundary=True).setInitialConcentration(0.0)
    problem = read(
        sbml,
        conditions=[CONDITIONS_2, "on L 6", "grow cell 6"],
        experiments=[EXPERIMENTS_2, "e 0 -", "e 1 on", "e 2 grow"],
        measurements=[MEASUREMENTS_2, *at(1, 2, 3)],
    )
    assert simulated(problem) == [2, 4, 5]


def test_an_algebraic_rule_sees_a_change(read):
    sbml = with_gain().parameter("u").rule("AlgebraicRule", "", "u - 2 * gain")
    sbml.model.getParameter("gain").setConstant(True)
    problem = read(sbml, observables=[OBSERVABLES, "y u 1"], **later("gain 4"))
    assert simulated(problem) == [2, 8, 8]


def test_a_local_parameter_is_estimated_by_its_alias(read):
    sbml = Sbml()
    local = sbml.decay.getKineticLaw().createLocalParameter()
    local.setId("k"), local.setValue(7.0)
    problem = read(
        sbml,
        parameters=[PARAMETERS_2, "rate 0 9 1 true"],
        mapping=["petabEntityId modelEntityId", "rate decay.k", "y -"],
        measurements=[MEASUREMENTS_2, *at(1)],
    )
    assert problem.fit().params["rate"] == pytest.approx(math.log(2), rel=1e-3)


def test_placeholders_other_observables_and_lognormal_noise(read):
    problem = read(
        observables=[
            OBSERVABLES + " noiseDistribution observablePlaceholders noisePlaceholders",
            "twice 2*A 1 - - -",
            "y gain*twice+shift sd log-normal shift;gain sd",
        ],
        measurements=[MEASUREMENTS_2 + " observableParameters noiseParameters", "y e 0 9 k;3 0.2"],
    )
    assert problem.loglik() == pytest.approx(stats.lognorm.logpdf(9, 0.2, scale=12.5))


@pytest.mark.parametrize(
    ("prior", "law"),
    [
        ("normal 0.8;0.05", stats.norm(0.8, 0.05)),
        ("log-normal 0;0.3", stats.lognorm(0.3)),
        ("laplace 0.8;0.05", stats.laplace(0.8, 0.05)),
        ("log-laplace 0;0.2", stats.loglaplace(5)),
        ("log-laplace 0;2", stats.loglaplace(0.5)),
        ("log-uniform 0.1;4", stats.loguniform(0.1, 4)),
        ("cauchy 0.7;0.1", stats.cauchy(0.7, 0.1)),
        ("gamma 11;0.05", stats.gamma(11, scale=0.05)),
        ("gamma 0.5;0.1", stats.gamma(0.5, scale=0.1)),
        ("chisquare 9", stats.chi2(9)),
        ("exponential 0.05", stats.expon(scale=0.05)),
        ("rayleigh 0.2", stats.rayleigh(scale=0.2)),
    ],
)
def test_priors(read, prior, law):
    def cost(k):
        errors = np.array([2.1, 1.1, 0.8]) - 2 * np.exp(-k * np.arange(3))
        return 0.5 * errors @ errors / 0.01 - law.logpdf(k)

    problem = read(parameters=[WITH_PRIORS, f"k 0.1 4 0.5 true {prior}"])
    best = optimize.minimize_scalar(cost, bounds=(0.1, 4), options={"xatol": 1e-9}).x
    results = [problem.fit(), *problem.multistart(2, seed=0)]
    assert all(result.success for result in results)
    assert [each.params["k"] for each in results] == pytest.approx([best] * 3, abs=1e-3)
    lower, upper = sorted(result.stats["p0"][0] for result in results[1:])
    assert law.cdf(lower) < law.cdf([0.1, 4]).mean() < law.cdf(upper)


def test_a_prior_without_a_mode_is_refused_by_a_fit_alone(read):
    problem = read(parameters=[WITH_PRIORS, "k 0 4 0.5 true gamma 0.5;1"])
    assert math.isfinite(problem.loglik())
    with pytest.raises(ValueError, match="prior of 'k' has no mode"):
        problem.fit()
    assert problem.fit(bounds={"k": (0.1, 4)}).success


def test_written_tables_of_version_2_read_back(read, tmp_path):
    problem = read()
    result = problem.fit()
    problem.write(result, tmp_path / "out")
    shutil.copy(tmp_path / "out/parameters.tsv", tmp_path)
    assert ms.read_petab(tmp_path / "problem.yaml").nominal == result.params


def later(*changes):
    return {
        "conditions": [CONDITIONS_2, *(f"c {change}" for change in changes)],
        "experiments": [EXPERIMENTS_2, "e 0 -", "e 1 c"],
    }


@pytest.mark.parametrize(
    ("tables", "message"),
    [
        (later("gian 1"), "'gian' is neither"),
        (later("k 1"), "'k' is in both"),
        (later("decay 1"), "'decay' is set by a table, and also"),
        (later("gain 1", "gain 2"), "sets 'gain' twice"),
        (later("gain -"), "row 1 of the condition table"),
        (later("gain 2") | {"measurements": [MEASUREMENTS_2, *at("inf")]}, "inf is not supported"),
        (later("A A+1") | {"experiments": [EXPERIMENTS_2, "e 0 c"]}, "first period .*not 'A'"),
        (later("A 1") | {"experiments": [EXPERIMENTS_2, "e 0 c", "e 0 c"]}, "at the same time"),
        ({"experiments": [EXPERIMENTS_2, "e 0 c"]}, "'c', which is not a condition"),
        ({"experiments": [EXPERIMENTS_2, "f 0 -"]}, "'e', which is not an experiment"),
        ({"experiments": [EXPERIMENTS_2, "e soon -"]}, "time must be a number, but is 'soon'"),
        ({"experiments": [EXPERIMENTS_2, "e 1 -"]}, "row 1 .*starts at 1"),
        ({"parameters": [PARAMETERS_2, "k 0 1 1 maybe"]}, "estimate"),
        ({"parameters": [PARAMETERS_2, "k - 1 1 true"]}, "lowerBound"),
        ({"parameters": [WITH_PRIORS, "k 0 1 1 true gamma 1"]}, "no priorDistribution 'gamma'"),
        ({"observables": [OBSERVABLES + " noiseDistribution", "y A 1 cauchy"]}, "cauchy"),
        ({"observables": [OBSERVABLES + " noisePlaceholders", "y A k k"]}, "placeholder 'k'"),
        ({"observables": [OBSERVABLES, "y u 1", "u y 1"]}, "terms of itself"),
        ({"observables": [OBSERVABLES + " observableTransformation", "y A 1 log"]}, "2 has no"),
        ({"mapping": ["petabEntityId modelEntityId", "rate decay.q"]}, "no local parameter"),
        ({"measurements": [MEASUREMENTS_2 + " modelId", "y e 0 1 other"]}, "modelId 'other'"),
    ],
)
def test_refusals_in_version_2(read, tables, message):
    with pytest.raises(ValueError, match=message):
        read(with_gain(), **tables)


@pytest.mark.parametrize(
    ("changes", "after", "rate"),
    [
        (["A 1"], lambda a: 1, lambda a: 1),
        (["A 2*A"], lambda a: 2 * a, lambda a: 1),
        (["gain A"], lambda a: a, lambda a: a),
        (["A gain+2", "gain A"], lambda a: 3, lambda a: a),
    ],
)
def test_changes_that_take_an_event(read, changes, after, rate):
    def exact(k):
        a = 2 * math.exp(-k)
        return np.array([2, after(a), after(a) * math.exp(-k * rate(a))])

    problem = read(with_gain(), **later(*changes))
    assert simulated(problem) == exact(0.5)
    slopes = (exact(0.5 + 1e-6) - exact(0.5 - 1e-6)) / 2e-6
    errors = [2.1, 1.1, 0.8] - exact(0.5)
    assert problem.gradient() == pytest.approx([errors @ slopes / 0.01], rel=1e-5)


def test_each_experiment_takes_its_own_changes_after_a_preequilibration(read):
    """A rests at 2 supply."""
    problem = read(
        Sbml("cell * (k * A - supply)").parameter("supply", 1.0),
        conditions=[CONDITIONS_2, "triple A 3*A", "off supply 0", "one A 1"],
        experiments=[
            *(EXPERIMENTS_2, "e -inf -", "e 5 triple", "e 5 off", "e 7 one", "e 9 triple"),
            *("f 0 off", "f 2 triple", "g -inf -", "g 3 triple"),
        ],
        measurements=[
            *(MEASUREMENTS_2, *at(5, 6, 7, 9), *at(2, 9, experiment="f")),
            *at(3, "inf", experiment="g"),
        ],
    )
    assert simulated(problem) == [*([6, 6, 1, 3, 6, 6] * np.exp([0, -0.5, 0, -1, -1, -4.5])), 6, 2]


def test_a_switching_time_changes_on_the_way(read):
    sbml = Sbml("piecewise(cell * k, time > on, 0)").parameter("on", 9.0)
    assert simulated(read(sbml, **later("on 1.5"))) == [2, 2, 1.75]


def test_a_growing_compartment_keeps_its_concentrations_when_it_is_set(read):
    problem = read(Sbml("0").rule("RateRule", "cell", "3"), **later("cell 12"))
    assert simulated(problem) == [2, 1, 0.8]


@pytest.mark.parametrize("changes", [["size 6"], ["size 6", "gain A"]])
def test_a_size_that_follows_from_a_change_keeps_the_amounts(read, changes):
    sbml = Sbml("0").parameter("gain", 1.0).parameter("size", 3.0)
    problem = read(sbml.rule("AssignmentRule", "cell", "size"), **later(*changes))
    assert simulated(problem) == [2, 1, 1]
