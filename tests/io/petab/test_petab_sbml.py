"""What the SBML reader makes of each construct, against closed forms; and what it refuses."""

import math

import numpy as np
import pytest

import msll_large as ms

pytest.importorskip("petab")
import libsbml
from petab_files import (
    MEASUREMENTS,
    OBSERVABLES,
    PARAMETERS,
    Sbml,
    formula,
    write_problem,
)

TIMES = np.array([0.0, 1.0, 2.0])
DECAY = 2 * np.exp(-0.5 * TIMES)


@pytest.fixture
def read(tmp_path):
    return lambda sbml=None, **tables: ms.read_petab(write_problem(tmp_path, sbml, **tables))


@pytest.fixture
def observe(read):
    def simulated(sbml, observable="A"):
        problem = read(sbml, observables=[OBSERVABLES, f"y {observable} 0.1"])
        return pytest.approx(problem.simulate()["simulation"].to_numpy(), rel=1e-6, abs=1e-12)

    return simulated


@pytest.mark.parametrize(
    ("text", "function"),
    [
        ("-A + 1 - k / A", lambda a: -a + 1 - 0.5 / a),
        ("A^k + sqrt(A) + root(3, A)", lambda a: 2 * a**0.5 + a ** (1 / 3)),
        ("ln(A) + log10(A) + log(2, A)", lambda a: np.log(a) + np.log10(a) + np.log2(a)),
        ("floor(A + 0.1) + 9 * ceil(A - 0.1)", lambda a: np.floor(a + 0.1) + 9 * np.ceil(a - 0.1)),
        ("rem(-7 * A, 3)", lambda a: np.fmod(-7 * a, 3)),
        ("quotient(-7 * A, 3)", lambda a: np.trunc(-7 * a / 3)),
        ("min(A, 1.5, 9) + max(A, 1) + abs(1 - A)", lambda a: min(a, 1.5) + max(a, 1) + abs(1 - a)),
        ("sec(A) + coth(A)", lambda a: 1 / np.cos(a) + 1 / np.tanh(a)),
        ("arccot(A)", lambda a: np.arctan(1 / a)),
        ("arcsinh(A) + arccosh(A + 1)", lambda a: np.arcsinh(a) + np.arccosh(a + 1)),
        ("arctanh(A / 3) + arccos(A / 3)", lambda a: np.arctanh(a / 3) + np.arccos(a / 3)),
        ("factorial(ceil(2.2 * A))", lambda a: math.factorial(math.ceil(2.2 * a))),
        ("pi * exponentiale * avogadro * 1e-23", lambda a: math.pi * math.e * 6.02214179),
        ("piecewise(1, A > 1.5, 2, A >= 1, 3)", lambda a: 1 if a > 1.5 else 2 if a >= 1 else 3),
        ("piecewise(1, 1 < A < 1.5, 0)", lambda a: 1 < a < 1.5),
        ("piecewise(1, A > 1 && !(A > 1.5) || false, 0)", lambda a: 1 < a <= 1.5),
        ("piecewise(1, xor(A > 1, A > 1.5, true), 0)", lambda a: not 1 < a <= 1.5),
        ("piecewise(1, implies(A > 1, A > 1.5) && A != 7, 0)", lambda a: not 1 < a <= 1.5),
        ("piecewise(ln(A - 1), A > 1, 0)", lambda a: np.log(a - 1) if a > 1 else 0),
    ],
)  # fmt: skip
def test_mathml(observe, text, function):
    sbml = Sbml().parameter("f").rule("AssignmentRule", "f", text)
    assert observe(sbml, "f") == [float(function(a)) for a in DECAY]


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("log(A)+log(A,2)+log10(A)", np.log(DECAY) + np.log2(DECAY) + np.log10(DECAY)),
        ("-A^2/k+sign(1-A)+exp(1)", -2 * DECAY**2 + np.sign(1 - DECAY) + math.e),
        ("piecewise(A,time<=1&&A>0,arcsinh(A))", np.where(TIMES <= 1, DECAY, np.arcsinh(DECAY))),
        ("piecewise(A,time<1,0)", np.where(TIMES < 1, DECAY, 0)),
        ("max(A,1)*abs(A-3)*time", np.maximum(DECAY, 1) * (3 - DECAY) * TIMES),
    ],
)
def test_formulas_in_tables(observe, text, expected):
    assert observe(Sbml(), text) == expected


def test_a_long_sum_is_not_too_deep(observe):
    assert observe(Sbml("cell * k * (" + " + ".join(["A / 1500"] * 1500) + ")")) == DECAY


def test_a_long_chain_of_rules_is_not_too_deep(observe):
    sbml = Sbml()
    for i in range(1200):
        sbml.parameter(f"v{i}").rule("AssignmentRule", f"v{i}", f"v{i + 1} + 1")
    assert (
        observe(sbml.parameter("v1200").rule("AssignmentRule", "v1200", "A"), "v0") == DECAY + 1200
    )


def test_a_model_without_an_ode_is_fitted(read):
    sbml = Sbml().parameter("line").rule("AssignmentRule", "line", "2 - k * time")
    sbml.model.removeReaction(0), sbml.model.removeSpecies(0)
    result = read(sbml, observables=[OBSERVABLES, "y line 0.1"]).fit()
    assert result.success
    assert result.params["k"] == pytest.approx((0.9 + 2 * 1.2) / 5, rel=1e-4)
    assert result.stderr[0] == pytest.approx(0.1 / math.sqrt(5), rel=1e-3)


def test_a_rule_that_nothing_needs_may_be_unsupported(observe):
    assert observe(Sbml().parameter("u").rule("AssignmentRule", "u", "delay(A, 1)")) == DECAY


def test_rate_of_a_concentration_in_a_growing_compartment(observe):
    sbml = Sbml().rule("RateRule", "cell", "3").function("slope", "lambda(x, rateOf(x))")
    sbml.parameter("now").rule("AssignmentRule", "now", "slope(A) + rateOf(k)")
    sbml.parameter("first").rule("InitialAssignment", "first", "rateOf(A)")
    assert observe(sbml, "now") == -DECAY / (1 + TIMES) * (0.5 + 1 / (1 + TIMES))
    assert observe(sbml, "first") == [-3, -3, -3]


def test_algebraic_rules_are_solved_in_turn(read):
    """They say v = 2 - A, and u (1 + A) = v. The first holds v also by way of a rule."""
    sbml = with_algebraic_rules("u * (1 + A) - v", "half + v / 2 + A - 2")
    sbml.parameter("half").rule("AssignmentRule", "half", "v / 2")
    problem = read(sbml, observables=[OBSERVABLES, "y u 0.1"])
    exact = (2 - DECAY) / (1 + DECAY)
    assert problem.simulate()["simulation"].to_numpy() == pytest.approx(exact, abs=1e-7)
    slopes = 3 * TIMES * DECAY / (1 + DECAY) ** 2
    assert problem.gradient() == pytest.approx([([2.1, 1.1, 0.8] - exact) @ slopes / 0.01], 1e-5)


def test_a_compartment_without_dimensions_has_a_size_in_level_3(observe):
    sbml = Sbml("k * A")
    sbml.model.getCompartment(0).setSpatialDimensions(0)
    assert observe(sbml) == 2 * np.exp(-0.5 / 3 * TIMES)


def test_submodels_from_another_file_are_flattened(observe, tmp_path):
    sbml = Sbml()
    sbml.model.setId("decay_model")
    (tmp_path / "part.xml").write_text(libsbml.writeSBMLToString(sbml.document))
    sbml.document.enablePackage(libsbml.CompExtension.getXmlnsL3V1V1(), "comp", True)
    sbml.document.setPackageRequired("comp", True)
    source = sbml.document.getPlugin("comp").createExternalModelDefinition()
    source.setId("part"), source.setSource("part.xml"), source.setModelRef("decay_model")
    submodel = sbml.model.getPlugin("comp").createSubmodel()
    submodel.setId("inner"), submodel.setModelRef("part")
    replaced = sbml.model.getSpecies(0).getPlugin("comp").createReplacedElement()
    replaced.setSubmodelRef("inner"), replaced.setIdRef("A")
    assert observe(sbml) == 2 * np.exp(-TIMES)
    empty = Sbml()
    empty.model.setId("decay_model"), empty.decay.getKineticLaw().setMath(None)
    (tmp_path / "part.xml").write_text(libsbml.writeSBMLToString(empty.document))
    submodel.setTimeConversionFactor("k")
    with pytest.raises(ValueError, match="in the model 'decay_model', has no formula"):
        observe(sbml)
    (tmp_path / "part.xml").unlink()
    with pytest.raises(ValueError, match=r"cannot be flattened.*part\.xml"):
        observe(sbml)


def test_amounts_concentrations_and_stoichiometry(observe):
    sbml = Sbml()
    sbml.species("amount", substance_only=True).setInitialConcentration(1.0)
    sbml.species("concentration").setInitialAmount(6.0)
    sbml.species("held", boundary=True).setInitialConcentration(5.0)
    sbml.reaction("make", "0.3 * held", {"held": 1}, {"amount": 2, "concentration": 1})
    assert observe(sbml, "amount") == 3 + 3 * TIMES
    assert observe(sbml, "concentration") == 2 + 0.5 * TIMES
    assert observe(sbml, "held") == [5, 5, 5]


def test_conversion_factor_and_assigned_stoichiometry(observe):
    sbml = Sbml().parameter("factor", 2.0).rule("InitialAssignment", "count", "6 * k")
    sbml.model.setConversionFactor("factor")
    sbml.decay.getReactant(0).setId("count")
    assert observe(sbml) == 2 * np.exp(-3 * TIMES)


def test_stoichiometry_math_of_level_2(observe):
    sbml = Sbml(level=(2, 4))
    sbml.decay.getReactant(0).createStoichiometryMath().setMath(formula("4 * k"))
    assert observe(sbml) == 2 * np.exp(-TIMES)


@pytest.mark.parametrize(("kind", "text"), [("RateRule", "3"), ("AssignmentRule", "3 + 3 * time")])
def test_a_growing_compartment_dilutes(observe, kind, text):
    assert observe(Sbml().rule(kind, "cell", text)) == DECAY / (1 + TIMES)


def test_a_local_parameter_hides_the_global_one(observe):
    sbml = Sbml()
    local = sbml.decay.getKineticLaw().createLocalParameter()
    local.setId("k"), local.setValue(1.0)
    assert observe(sbml) == 2 * np.exp(-TIMES)


def test_functions_rules_and_reaction_ids(observe):
    sbml = Sbml("cell * product(A, k)").function("twice", "lambda(k, 2 * k)")
    sbml.function("product", "lambda(k, A, twice(k) * A / 2)")
    sbml.parameter("lost", 0.0).rule("RateRule", "lost", "decay")
    assert observe(sbml, "lost") == 3 * (2 - DECAY)


def test_initial_assignments_see_rules_and_states_at_the_start(observe):
    sbml = Sbml().parameter("ramp").parameter("total")
    sbml.rule("InitialAssignment", "total", "2 * A").rule("InitialAssignment", "A", "ramp")
    sbml.rule("AssignmentRule", "ramp", "8 * k + time")
    assert observe(sbml, "A+total") == 2 * DECAY + 8


@pytest.mark.parametrize(
    "condition",
    [
        "time > 5 && time < 5.05",
        "time - 5 >= 0 && 5.05 - time > 0",
        "time / on > 1 && -on * time > -25.25",
        "2 * time - 5 > time && time < on + 0.05",
    ],
)
def test_a_short_pulse_is_not_stepped_over(read, condition):
    sbml = Sbml(f"cell * (A - piecewise(20, {condition}, 0))").parameter("on", 5.0)
    problem = read(
        sbml.rule("InitialAssignment", "A", "0"),
        parameters=[PARAMETERS, "on lin 0 9 5 0", "k lin 0 9 1 1"],
        measurements=[MEASUREMENTS, "y c 6 0.4"],
    )
    exact = 20 * (1 - math.exp(-0.05)) * math.exp(-0.95)
    assert problem.simulate()["simulation"][0] == pytest.approx(exact, rel=1e-7)


@pytest.mark.parametrize(
    "pulse", ["max(0, 1 - abs(time - 50))", "max(0, min(time - 49, 51 - time))"]
)
def test_a_pulse_made_of_kinks_is_not_stepped_over(read, pulse):
    problem = read(Sbml(f"-cell * k * {pulse}"), measurements=[MEASUREMENTS, "y c 100 1"])
    assert problem.simulate()["simulation"][0] == pytest.approx(2.5, rel=1e-6)


@pytest.mark.parametrize(
    ("rate", "total", "slope"),
    [
        ("max(0, time - k)", 0.5 * 39.5**2, -39.5),
        ("piecewise(0, time < k, 1)", 39.5, -1),
        ("piecewise(0, 2 * k - 2 * time > 0, 1)", 39.5, -1),
        ("(time - k) / abs(time - k)", 39, -2),
        ("piecewise(1, rem(time, 24) < k, 0)", 1, 2),
        ("piecewise(1, sin(time) > k, 0)", 40 - 49 * math.pi / 6, -26 / math.sqrt(3)),
        ("floor(time / 15)", 35, 0),
        ("max(0, k^2 - (time - 30)^2)", 1 / 6, 1),
        ("piecewise(1, A < 2 + k, 2)", 79.5, -1),
    ],
)
def test_switches_in_the_rates(read, rate, total, slope):
    problem = read(
        Sbml(f"-cell * ({rate})"),
        observables=[OBSERVABLES, "y A 1"],
        measurements=[MEASUREMENTS, f"y c 40 {total + 3!r}"],
    )
    assert problem.simulate()["simulation"][0] == pytest.approx(2 + total, rel=1e-6)
    assert problem.gradient() == pytest.approx([slope], rel=1e-4)


def test_a_switching_time_is_estimated(read):
    problem = read(
        Sbml("piecewise(cell * k * A, time > on, 0)").parameter("on", 1.0),
        parameters=[PARAMETERS, "on lin 0 9 0.2 1", "k lin 0 9 0.5 1"],
        measurements=[MEASUREMENTS, "y c 1 1.6", "y c 2 0.8"],
    )
    assert problem.fit().p == pytest.approx([1 - math.log2(1.25), math.log(2)], rel=1e-3)


@pytest.mark.parametrize(
    ("rules", "exact", "by_a"),
    [
        (["u^2 - A"], np.sqrt(DECAY), 0.5 / np.sqrt(DECAY)),
        (["u + v - A", "u - 3 * v"], 0.75 * DECAY, 0.75),
        (["exp(u) - A - v", "v - 1"], np.log(1 + DECAY), 1 / (1 + DECAY)),
    ],
)
def test_other_algebraic_rules_make_a_dae(read, rules, exact, by_a):
    sbml = with_algebraic_rules(*rules)
    sbml.model.getParameter("u").setValue(1.0)
    problem = read(sbml, observables=[OBSERVABLES, "y u 0.1"])
    assert problem.simulate()["simulation"].to_numpy() == pytest.approx(exact, rel=1e-6)
    slopes = -by_a * TIMES * DECAY
    assert problem.gradient() == pytest.approx([([2.1, 1.1, 0.8] - exact) @ slopes / 0.01], 1e-5)


def with_algebraic_rules(*texts):
    sbml = Sbml().parameter("u", 0.0).parameter("v", 0.0)
    for text in texts:
        sbml.rule("AlgebraicRule", "", text)
    return sbml


def with_rule_for_a_constant():
    sbml = Sbml().parameter("u", 1.0).rule("RateRule", "u", "1")
    sbml.model.getParameter("u").setConstant(True)
    return sbml


def with_fast_reaction():
    sbml = Sbml(level=(3, 1))
    sbml.decay.setFast(True)
    return sbml


def with_package():
    sbml = Sbml(level=(3, 1))
    sbml.document.enablePackage(
        "http://www.sbml.org/sbml/level3/version1/qual/version1", "qual", True
    )
    sbml.document.setPackageRequired("qual", True)
    return sbml


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (with_fast_reaction, "fast reactions are not supported: decay"),
        (with_package, "packages are not supported: qual"),
        (lambda: Sbml().rule("AlgebraicRule", "", "A - 1"), "algebraic rules .*: 0 = A - 1"),
        (lambda: with_algebraic_rules("u + v - A"), "too few to determine u, v"),
        (lambda: with_algebraic_rules("u^2 - 4").rule("InitialAssignment", "A", "u"), "on 'u'"),
        (lambda: with_algebraic_rules("u - A", "u - 1"), "algebraic rules .*: 0 = u - 1"),
        (lambda: Sbml("delay(A, 1)"), "kinetic law of 'decay': the function 'delay'"),
        (lambda: Sbml("rateOf(A)"), "terms of itself"),
        (lambda: Sbml("rateOf(q)").parameter("q").rule("AssignmentRule", "q", "1"), "not valid"),
        (lambda: Sbml("rateOf(q)"), "'q' is neither"),
        (lambda: Sbml("q * A"), "'q' is neither in the model nor in the parameter table"),
        (lambda: Sbml("q * A").parameter("q"), "'q' has no value"),
        (lambda: Sbml("f(A)"), "no function 'f'"),
        (lambda: Sbml("f(A)").function("f", "lambda(x, f(x))"), "calls itself"),
        (lambda: Sbml("q").parameter("q").rule("AssignmentRule", "q", "q + 1"), "terms of itself"),
        (lambda: Sbml().rule("AssignmentRule", "k", "1"), "'k' is set by a table, and also"),
        (lambda: Sbml().rule("AssignmentRule", "kk", "5"), "not valid.*'kk'"),
        (lambda: Sbml().rule("InitialAssignment", "kk", "5"), "not valid.*'kk'"),
        (lambda: Sbml().rule("RateRule", "A", "1"), "not valid.*'A'"),
        (lambda: Sbml().parameter("A", 1.0), "not valid.*'A'"),
        (lambda: Sbml().rule("RateRule", "cell", "1").rule("RateRule", "cell", "2"), "not valid"),
        (lambda: Sbml().parameter("u").rule("AssignmentRule", "u", "u"), "terms of itself"),
        (lambda: Sbml().parameter("u").rule("AssignmentRule", "u", "q"), "'q' is neither"),
        (with_rule_for_a_constant, "not valid.*'u'"),
    ],
)
def test_refusals(read, build, message):
    with pytest.raises(ValueError, match=message):
        read(build())
