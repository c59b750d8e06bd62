"""SBML events against closed forms: their semantics, their derivatives, and what is refused."""

import math
import pickle

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.optimize import least_squares

import msll_large as ms

pytest.importorskip("petab")
from petab_files import MEASUREMENTS, OBSERVABLES, PARAMETERS, Sbml, write_problem


def problem_in(folder, sbml, observable, times, measured=None, **tables):
    rows = zip(times, [0] * len(times) if measured is None else measured, strict=True)
    defaults = {
        "observables": [OBSERVABLES, f"y {observable} 1"],
        "measurements": [MEASUREMENTS, *(f"y c {t} {z}" for t, z in rows)],
    }
    return ms.read_petab(write_problem(folder, sbml, **defaults | tables))


@pytest.fixture
def read(tmp_path):
    return lambda *arguments, **tables: problem_in(tmp_path, *arguments, **tables)


def simulated(problem, p=None):
    return pytest.approx(problem.simulate(p)["simulation"].to_numpy(), rel=1e-6, abs=1e-20)


def counter(law="cell * k * A"):
    """With a count n, and a state s = sin t."""
    return Sbml(law).parameter("n", 0.0).parameter("s", 0.0).rule("RateRule", "s", "cos(time)")


@pytest.mark.parametrize(
    ("trigger", "options", "counts"),
    [
        ("time >= 2", {}, [0, 1, 1, 1]),
        ("time > 2", {}, [0, 0, 1, 1]),
        ("time == 2", {}, [0, 1, 1, 1]),
        ("time >= 10", {}, [0, 0, 0, 1]),
        ("time > 0", {}, [0, 1, 1, 1]),
        ("time >= 0", {}, [0, 0, 0, 0]),
        ("time >= 0", {"starts_true": False}, [1, 1, 1, 1]),
        ("A > 1", {"starts_true": False}, [1, 1, 1, 1]),
        ("k * time >= 1", {}, [0, 1, 1, 1]),
        ("s > 0", {}, [0, 1, 1, 2]),
        ("s > 0.9999", {}, [0, 1, 1, 2]),
        ("s == 0.5", {}, [0, 1, 2, 4]),
        ("s >= 0.5 && s <= 0.5", {}, [0, 1, 2, 4]),
        ("s > 0.5 || s < 0.5", {}, [0, 1, 2, 4]),
        ("s > 0.5 || s <= 0.5", {}, [0, 0, 0, 0]),
        ("xor(s > 0.5, A < 1)", {}, [0, 1, 2, 3]),
        ("rem(time, 3) < 1", {}, [0, 0, 1, 3]),
        ("rem(time, 3) == 0", {}, [0, 0, 1, 3]),
        ("floor(4 * s) == 2", {}, [0, 1, 2, 4]),
        ("time >= 0.25 * (n + 1)", {}, [0, 8, 20, 40]),
        ("s > 0.5", {"delay": "7"}, [0, 0, 0, 1]),
        ("s > 0.5", {"delay": "2"}, [0, 0, 1, 2]),
        ("s > 0.5", {"delay": "2.2", "persists": False}, [0, 0, 0, 0]),
        ("s > 0.5", {"delay": "0"}, [0, 1, 1, 2]),
        ("sin(5 * time) > 0.5", {"delay": "4.8", "early": False}, [0, 0, 1, 5]),
        ("sin(5 * time) > 0.5", {"delay": "4.8"}, [0, 0, 1, 2]),
    ],
)
def test_how_often_an_event_has_acted(read, trigger, options, counts):
    problem = read(counter().event(trigger, n="n + 1", **options), "n", [0, 2, 5, 10])
    assert simulated(problem) == counts


@pytest.mark.parametrize(
    ("first", "second", "result"),
    [
        ({"priority": "1"}, {"priority": "2"}, 2),  # 5, then 1, which triggers it again
        ({"priority": "1", "early": False}, {"priority": "2"}, 6),
        ({"priority": "2"}, {"priority": "1", "early": False}, 7),
        ({"priority": "1", "persists": False}, {"priority": "2"}, 5),
        ({"priority": "3 * A", "early": False}, {"priority": "4"}, 6),
    ],
)
def test_priorities_order_simultaneous_events(read, first, second, result):
    sbml = counter().event("time >= 1 && n < 3", n="n + 1", **first)
    sbml.event("time >= 0.5", delay="0.5", n="2 * n + 5", **second)
    assert simulated(read(sbml, "n", [1])) == [result]


def test_an_event_that_lands_on_a_threshold_sets_off_only_a_closed_trigger(read):
    sbml = counter().event("time >= 1", A="5").event("A >= 5", n="n + 1").event("A > 5", n="9")
    assert simulated(read(sbml, "n", [2])) == [1]


def test_resizing_keeps_amounts(read):
    problem = read(Sbml().event("time >= 1", cell="2 * cell"), "A", [0, 1, 2])
    assert simulated(problem) == [2, math.exp(-0.5), math.exp(-1)]


@pytest.mark.parametrize("size", [1.0, 1e-12])
def test_a_value_that_events_set_stays_exact_in_a_stiff_model(read, size):
    sbml = Sbml("piecewise(cell * k * A, n == 0, 0)").parameter("n", 0.0).parameter("B", 0.0)
    sbml.rule("InitialAssignment", "A", f"{size}").rule(
        "RateRule", "B", f"1e7 * (A + {size} * n - B)"
    )
    problem = read(sbml.event(f"A < {size / 4} && n == 0", n="1"), f"B/{size}", [2, 9])
    assert simulated(problem) == [math.exp(-1), 1.25]


def refilled(t, k, level, lag):
    """A falls from 2, and is set to 2 again `lag` after it has passed `level`."""
    return 2 * np.exp(-k * (t % (math.log(2 / level) / k + lag)))


def refilling(folder, times, measured=None):
    sbml = (
        Sbml().parameter("level", 1.0).parameter("lag", 1.0).event("A < level", delay="lag", A="2")
    )
    table = [PARAMETERS, "k log10 0.01 9 0.5 1", "level lin 0.1 1.9 1 1", "lag lin 0 9 0.4 1"]
    return problem_in(folder, sbml, "A", times, measured, parameters=table)


@pytest.fixture(scope="module")
def refills(tmp_path_factory):
    return refilling(tmp_path_factory.mktemp("refills"), [math.e, 2 * math.pi, 3 * math.pi])


@settings(max_examples=15, deadline=None)
@given(seed=st.integers(0, 1000))
def test_gradient_across_a_threshold_and_a_delay(refills, seed):
    p = np.random.default_rng(seed).uniform([0.2, 0.3, 0.05], [2, 1.7, 2])
    t = refills.experiments[0].t

    def loglik(p):
        return -0.5 * np.sum(refilled(t, *p) ** 2)

    assert simulated(refills, p) == refilled(t, *p)
    slopes = [(loglik(p + step) - loglik(p - step)) / 2e-7 for step in 1e-7 * np.eye(3)]
    assert refills.gradient(p) == pytest.approx(slopes, rel=1e-4, abs=1e-5)


def test_equal_estimated_times_have_their_own_derivatives(read):
    sbml = Sbml().parameter("a", 1.0).parameter("b", 1.0)
    sbml.event("time >= a", early=False, A="A + 1").event("time >= b", early=False, A="A + 3")
    table = [PARAMETERS, "k lin 0 9 0.5 0", "a lin 0 9 1 1", "b lin 0 9 1 1"]
    problem = read(sbml, "A", [3], parameters=table)
    value = 2 * math.exp(-1.5) + 4 / math.e
    assert problem.gradient() == pytest.approx(-value * 0.5 / math.e * np.array([1, 3]), rel=1e-5)


@pytest.mark.parametrize("intervals", [1, 4])
def test_a_fit_agrees_with_least_squares_on_the_closed_form(read, intervals):
    """Below `level` the decay slows, after a lag."""

    def exact(p):
        k, level = p
        switch = math.log(2 / level) / k + 0.5
        return 2 * np.exp(-k * (np.minimum(t, switch) + 0.2 * np.maximum(t - switch, 0)))

    t = np.linspace(0.1, 8, 40)
    z = exact([0.6, 0.8]) + 0.01 * np.random.default_rng(0).standard_normal(len(t))
    best = least_squares(lambda p: (exact(p) - z) / 0.01, [0.6, 0.8])
    errors = np.sqrt(np.diag(np.linalg.inv(best.jac.T @ best.jac)))
    sbml = Sbml("cell * gain * k * A").parameter("gain", 1.0).parameter("level", 1.0)
    problem = read(
        sbml.event("A < level", delay="0.5", gain="0.2"), "A", t, z,
        parameters=[PARAMETERS, "k log10 0.01 9 0.5 1", "level lin 0.1 1.9 1 1"],
        observables=[OBSERVABLES, "y A 0.01"],
    )  # fmt: skip
    result = pickle.loads(pickle.dumps(problem)).fit(intervals=intervals)
    assert result.success
    assert (np.abs(result.p[:2] - best.x) < 0.1 * errors).all()
    assert result.stderr[:2] == pytest.approx(errors, rel=0.03)


def test_triggers_outlast_a_preequilibration_and_see_the_new_condition(read):
    """A fills up to 3, where it stays on the threshold until the condition lets it go on."""
    sbml = Sbml("-cell * (flow * k + extra * (5 - A))").parameter("flow", 1.0).parameter("n", 0.0)
    sbml.parameter("extra", 0.0).event("A >= 3", flow="0", n="n + 1").event("extra > 0", n="n + 10")
    problem = read(
        sbml, "n", [],
        conditions=["conditionId extra", "before 0", "c 1"],
        measurements=[
            MEASUREMENTS + " preequilibrationConditionId",
            *(f"y c {t} 0 before" for t in (0, 1, "inf")),
        ],
    )  # fmt: skip
    assert simulated(problem) == [11, 11, 11]


def test_rest_waits_for_a_late_event(read):
    sbml = Sbml("cell * k * (A - goal)").parameter("goal", 1.0)
    assert simulated(read(sbml.event("A < 1.5", delay="1e6", goal="7"), "A", ["inf"])) == [7]


def test_a_trigger_on_an_algebraic_state(read):
    sbml = counter().parameter("u", 1.0).rule("AlgebraicRule", "", "u^2 - A")
    sbml.event("u < 1", A="9").event("u > 2", n="n + u")
    assert simulated(read(sbml, "n", [1, 2, 7])) == [0, 3, 6]


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda s: s.event("sin(9 * time) > 0", delay="99", n="1"), "pending more often.*'e1'"),
        (lambda s: s.event("time > 1", delay="-k", n="1"), "delay .* negative.*'e1'"),
        (
            lambda s: s.event("A < 1", priority="1", n="1").event("A < 1", priority="1", n="2"),
            "random order.*'e1', 'e2'",
        ),
        (lambda s: s.event("n < 1", starts_true=False, n="1").event("n > 0", n="0"), "cascade"),
    ],
)
def test_what_the_integration_refuses(read, build, message):
    with pytest.raises(ms.ModelError, match=message):
        read(build(counter()), "n", [20]).simulate()


@pytest.mark.parametrize("restitution", [0.01, 0.05, 0.5, 0.95])
def test_a_ball_that_bounces_to_rest_does_not_fall_through_the_floor(read, restitution):
    ball = counter().parameter("h", 1.0).parameter("v", 0.0)
    ball.rule("RateRule", "h", "v").rule("RateRule", "v", "-10")
    with pytest.raises(ms.ModelError, match="Zeno"):
        read(ball.event("h < 0", v=f"-{restitution} * v"), "h", [20]).simulate()


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda s: s.event("time > 1", m="1"), "not valid.*'m'"),
        (lambda s: s.event("q > 1", n="1"), "event 'e1': 'q' is neither"),
        (lambda s: s.event("delay(A, 1) > 1", n="1"), "event 'e1': the function 'delay'"),
        (lambda s: s.rule("AssignmentRule", "n", "A").event("time > 1", n="1"), "not valid"),
    ],
)
def test_what_the_reader_refuses(read, build, message):
    with pytest.raises(ValueError, match=message):
        read(build(counter()), "A", [1])
