"""MathML's functions at extreme arguments, as the compiled model evaluates them."""

import math

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import msll_large as ms

pytest.importorskip("petab")
from petab_files import MEASUREMENTS, OBSERVABLES, PARAMETERS, Sbml, write_problem

from msll_large.io.petab import _elementary


@pytest.fixture
def read(tmp_path):
    def problem(text, measured=0):
        sbml = Sbml("0").parameter("f").rule("AssignmentRule", "f", text)
        path = write_problem(
            tmp_path,
            sbml,
            parameters=[PARAMETERS, "k lin -1e308 1e308 1 1"],
            observables=[OBSERVABLES, "y f 1"],
            measurements=[MEASUREMENTS, f"y c 0 {measured!r}"],
        )
        return ms.read_petab(path)

    return problem


@pytest.mark.parametrize(
    ("text", "function", "arguments"),
    [
        ("arcsinh(k)", math.asinh, [-1e200, -1e7, -1e-20, 0, 1e-9, 3, 1e9]),
        ("arccosh(k)", math.acosh, [1, 1 + 1e-15, 2, 1e200]),
        ("arctanh(k)", math.atanh, [-1 + 1e-16, 1e-20, 0.5]),
        ("arccsch(k)", lambda k: math.asinh(1 / k), [-1e-9, 1e20]),
        ("arccoth(k)", lambda k: math.atanh(1 / k), [-1e20, 2]),
        ("root(3, k)", np.cbrt, [-1e300, -8, 0, 1e-300]),
        ("log10(k)", math.log10, [1e-300, 1 + 1e-15, 7, 1e300]),
        ("floor(log10(k))", lambda k: round(math.log10(k)), [1e-3, 1e3, 1e15, 1e21]),
        ("floor(log(3, k))", lambda k: round(math.log(k, 3)), [3**5, 3**10, 3**13]),
        ("floor(root(3, k))", lambda k: round(k ** (1 / 3)), [64, 125, 1000]),
        ("tanh(k) + sech(k)", lambda k: math.copysign(1, k), [-1000, 1000]),
        ("factorial(k)", math.factorial, [0, 20, 100]),
        ("piecewise(1, k == 1.1e2, 0)", lambda k: 1, [110]),
    ],
)
def test_values(read, text, function, arguments):
    problem = read(text)
    for k in arguments:
        value = problem.simulate([k])["simulation"][0]
        assert value == pytest.approx(function(k), rel=1e-14, abs=0), k


@pytest.mark.parametrize(
    ("text", "k", "value", "slope"),
    [
        ("arcsinh(k)", 0, 0, 1),
        ("arcsinh(k)", -1e12, math.asinh(-1e12), 1e-12),
        ("arccosh(k)", 1.25, math.log(2), 4 / 3),
        ("log10(k)", 1000, 3, 1e-3 / math.log(10)),
        ("log(k, 8)", 2, 3, -1.5 / math.log(2)),
        ("root(3, k)", -8, -2, 1 / 12),
    ],
)
def test_slopes(read, text, k, value, slope):
    assert read(text, measured=value + 1).gradient([k]) == pytest.approx([slope], rel=1e-12, abs=0)


@pytest.mark.parametrize(
    "text", ["root(2, -k)", "root(4, -k)", "arccosh(-3 * k)", "factorial(k / 2)"]
)
def test_a_value_outside_the_domain_is_an_error(read, text):
    with pytest.raises(ms.ModelError, match="not finite"):
        read(text).simulate()


@given(st.floats(allow_nan=False, allow_infinity=False, allow_subnormal=False))
def test_any_root(x):
    with np.errstate(all="ignore"):
        assert _elementary.root(3, x) == pytest.approx(np.cbrt(x), rel=1e-13, abs=0)
