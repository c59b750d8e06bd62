"""What the SBML reader makes of each construct, against closed forms; and what it refuses."""

import math

import numpy as np
import pytest

import msll_large as ms

pytest.importorskip("petab")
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


def test_an_estimated_switching_time_is_simulated_but_not_fitted(read):
    problem = read(
        Sbml("piecewise(cell * k * A, time > on, 0)").parameter("on", 1.0),
        parameters=[PARAMETERS, "on lin 0 9 1 1", "k lin 0 9 0.5 1"],
    )
    assert problem.simulate({"on": 1.5})["simulation"][2] == pytest.approx(2 * math.exp(-0.25))
    for call in problem.fit, problem.gradient:
        with pytest.raises(ValueError, match=r"time at which a piecewise switches.*on sets one"):
            call()
    assert problem.fit(fixed=["on"]).params["k"] == pytest.approx(math.log(2 / 0.8), rel=1e-3)


def test_a_switch_on_a_state_warns(read):
    with pytest.warns(UserWarning, match="switch on a state"):
        read(Sbml("piecewise(cell * k * A, A > 0, 0)"))


def with_event():
    sbml = Sbml()
    event = sbml.model.createEvent()
    event.setId("refill"), event.setUseValuesFromTriggerTime(True)
    trigger = event.createTrigger()
    trigger.setMath(formula("A < 1")), trigger.setPersistent(True), trigger.setInitialValue(True)
    return sbml


def with_fast_reaction():
    sbml = Sbml(level=(3, 1))
    sbml.decay.setFast(True)
    return sbml


def with_package():
    sbml = Sbml(level=(3, 1))
    sbml.document.enablePackage(
        "http://www.sbml.org/sbml/level3/version1/comp/version1", "comp", True
    )
    sbml.document.setPackageRequired("comp", True)
    return sbml


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (with_event, "events are not supported: refill"),
        (with_fast_reaction, "fast reactions are not supported: decay"),
        (with_package, "packages are not supported: comp"),
        (lambda: Sbml().rule("AlgebraicRule", "", "A - 1"), "algebraic rules .*: 0 = A - 1"),
        (lambda: Sbml("delay(A, 1)"), "kinetic law of 'decay': the function 'delay'"),
        (lambda: Sbml("rateOf(A)"), "the function 'rateOf'"),
        (lambda: Sbml("factorial(A)"), "the function 'factorial'"),
        (lambda: Sbml("piecewise(1, sin(time) > 0, 0)"), "not linear in time"),
        (lambda: Sbml("floor(time)"), "floor"),
        (lambda: Sbml("q * A"), "'q' is neither in the model nor in the parameter table"),
        (lambda: Sbml("q * A").parameter("q"), "'q' has no value"),
        (lambda: Sbml("f(A)"), "no function 'f'"),
        (lambda: Sbml("f(A)").function("f", "lambda(x, f(x))"), "calls itself"),
        (lambda: Sbml("q").parameter("q").rule("AssignmentRule", "q", "q + 1"), "terms of itself"),
        (lambda: Sbml().rule("AssignmentRule", "k", "1"), "'k' is set by a table, and also"),
    ],
)
def test_refusals(read, build, message):
    with pytest.raises(ValueError, match=message):
        read(build())
