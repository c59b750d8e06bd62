"""Columns as conditions, sigmas and doses. References are closed forms, and nlme for Theoph."""

import json

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import msll_large as ms

pytestmark = pytest.mark.filterwarnings("error::msll_large.io._tables.TableWarning")

DECAY = ms.Model(lambda t, x, p: p[1] - p[0] * x, ["C"], ["k", "u"])
ORAL = ms.Model(lambda t, x, p: [-p[0] * x[0], p[0] * x[0] - p[1] * x[1]], ["gut", "C"], 2)
SEEN = ms.Model(ORAL.rhs, ["gut", "C"], 2, observe="C")
EVENTS = "ID,TIME,AMT,EVID,DV\n1,0,100,1,.\n1,1,0,0,5\n1,2,0,0,3\n"


@pytest.fixture
def read(tmp_path):
    def read(content, model=DECAY, **options):
        (tmp_path / "data.csv").write_text(content)
        return ms.Experiment.from_file(tmp_path / "data.csv", model, **options)

    return read


def with_column(heading, *cells):
    lines = EVENTS.splitlines()
    return "\n".join(f"{line},{cell}" for line, cell in zip(lines, [heading, *cells], strict=True))


@pytest.mark.parametrize("kind", ["hold", "linear"])
def test_a_varying_column_drives_the_model(read, kind):
    t = np.arange(9.0)
    if kind == "hold":
        u, clean = 1.0 * (t >= 3), 2 * (1 - np.exp(-0.5 * np.maximum(t - 3, 0)))
    else:
        u, clean = t, 2 * t - 4 * (1 - np.exp(-0.5 * t))
    content = "time,power,C\n" + "".join(
        f"{a},{b},{c}\n" for a, b, c in zip(t, u, clean, strict=True)
    )
    data = read(content, conditions={"u": "power"}, interpolation=kind, x0=[0])
    assert ms.fit(DECAY, data, {"k": 1}).params["k"] == pytest.approx(0.5, rel=1e-5)


def test_a_constant_column_is_a_condition_or_a_start(read):
    content = "subject,time,u,start,C\na,0,2,7,1\na,1,,7,2\nb,0,3,8,1\nb,1,3,8,2"
    first, second = read(content, conditions=["u"], x0={"C": "start"})
    assert (first.conditions, second.conditions) == ({"u": 2}, {"u": 3})
    assert [each[0] for each in ms.fit(DECAY, [first, second], {"k": 1}).x0] == [7, 8]


def test_sigmas_in_the_wide_and_the_long_layout(read):
    wide = read("t,C,sd,gut\n0,1,0.1,3\n1,,,4\n", ORAL, sigma={"C": "sd", "gut": 0.5})
    long = read("t,name,y,sd\n0,C,1,0.1\n0,gut,3,0.5\n1,gut,4,0.5\n", ORAL, sigma="sd")
    for data in wide, long:
        assert_array_equal(data.z, [[3, 1], [4, np.nan]])
        assert_array_equal(data.sigma, [[0.5, 0.1], [0.5, np.nan]])


def test_a_column_of_doses_beside_the_measurements(read):
    data = read("t,C,given\n0,9,10\n1,6,\n2,,5\n3,4,0\n", doses={"C": "given"})
    assert data.doses == [(0, "C", 10), (2, "C", 5)]
    assert_array_equal(data.z[:, 0], [9, 6, np.nan, 4])
    with pytest.warns(ms.TableWarning, match=r"x0=\{'C': 'given'\}"):
        read("t,C,given\n0,9,10\n1,6,10\n", doses={"C": "given"})


@pytest.mark.parametrize("start", [0.0, 1000.0])
def test_a_sample_may_precede_or_follow_a_dose_at_the_same_time(read, start):
    def level(t, *doses):
        return 3 * np.exp(-0.5 * t) + sum(10 * np.exp(-0.5 * (t - at)) for at in doses)

    rows = [
        (0, 0, 0, level(0)),
        (0, 10, 0, "."),
        (0, 0, 0, level(0, 0)),
        (0.1, 0, 0, level(0.1, 0)),
        (0.1, 10, 2, "."),  # and again at 0.2 and, but for rounding, at 0.3
        (0.3, 0, 0, level(0.3, 0, 0.1, 0.2)),
        (2, 0, 0, level(2, 0, 0.1, 0.2, 0.3)),
    ]
    lines = [f"{start + t},{amount},{more},0.1,{value}\n" for t, amount, more, value in rows]
    data = read("TIME,AMT,ADDL,II,DV\n" + "".join(lines), x0=[3], conditions={"u": 0})
    result = ms.fit(DECAY, data, {"k": 1})
    assert result.params["k"] == pytest.approx(0.5, rel=1e-6)
    assert_allclose(result.fitted, data.z, rtol=1e-6)


def test_what_a_dosing_table_leaves_unsaid_is_announced(read):
    with pytest.warns(ms.TableWarning) as caught:
        [data] = read(EVENTS, SEEN)
    said = " ".join(str(each.message) for each in caught)
    assert "doses={'gut': 'AMT'}" in said and "zero before the first dose" in said
    assert (data.name, data.t0, data.doses, list(data.x0)) == ("1", 0, [(0, "gut", 100)], [0, 0])
    assert_array_equal(data.t, [1, 2])


def test_compartments_outputs_and_flags(read):
    content = (
        "C,ID,TIME,AMT,RATE,CMT,EVID,MDV,DV,WT\n"
        ".,7,0,100,0,1,4,1,0,70\n.,7,1,50,.,2,1,1,0,70\n.,7,2,.,.,2,0,0,5,70\n"
        ".,7,2,.,.,1,0,0,6,70\n.,7,3,.,.,2,0,1,BLQ,70\n.,7,4,.,.,2,2,1,0,71\n"
    )
    [data] = read(content, ORAL, doses={"C": 2, "gut": 1}, columns={"gut": 1, "C": 2}, x0=None)
    assert data.doses == [(0, "gut", 100), (1, "C", 50)] and data.x0 is None
    assert_array_equal(data.z, [[6, 5]])
    [data] = read("ID,TIME,AMT,CMT,DV\n1.0,0,9,2.0,\n1,1,,,2\n", SEEN, doses={"C": 2}, x0=[0, 0])
    assert (data.name, data.doses) == ("1", [(0, "C", 9)])
    named = "ID,TIME,AMT,CMT,DV\n1,0,9,gut,.\n1,1,.,C,2\n"
    assert read(named, SEEN, x0=[0, 0])[0].doses == [(0, "gut", 9)]


@pytest.mark.parametrize(
    ("headings", "cells"),
    [("RATE", "50"), ("TINF", "2"), ("RATE,DUR", "-2,2"), ("RATE,DUR", "50,2")],
)
def test_repeated_infusions(read, headings, cells):
    t = np.array([1.0, 2, 3, 5, 6, 8])
    ran = [np.clip(t - start, 0, 2) for start in (0, 5)]
    z = sum(
        -50 / 0.4 * np.expm1(-0.4 * time) * np.exp(-0.4 * (t - start - time))
        for start, time in zip((0, 5), ran, strict=True)
    )
    blanks = ",".join("." for _ in headings.split(","))
    rows = [f"1,{time},.,{level},.,.,{blanks}" for time, level in zip(t, z, strict=True)]
    content = [f"ID,TIME,AMT,DV,ADDL,II,{headings}", f"1,0,100,.,1,5,{cells}", *rows]
    [data] = read("\n".join(content), x0=[0], conditions={"u": 0})
    assert ms.fit(DECAY, data, {"k": 1}).params["k"] == pytest.approx(0.4, rel=1e-5)


@pytest.mark.parametrize(("origin", "unit"), [(0, 1e-9), (0, 1e7), (1.7e9, 1), (-4e4, 0.01)])
def test_a_trough_precedes_its_dose_at_any_size_of_the_times(read, origin, unit):
    fall = np.exp(-0.5)
    events = [
        (0, 1, "."),
        (1, ".", fall),
        (1, 1, "."),
        (1, ".", 1 + fall),
        (2, ".", fall + fall**2),
    ]
    rows = [f"1,{origin + unit * time!r},{amount},{level}" for time, amount, level in events]
    [data] = read("\n".join(["ID,TIME,AMT,DV", *rows]), x0=[0], conditions={"u": 0}, sigma=0.01)
    result = ms.fit(DECAY, data, {"k": 0.7 / unit})
    assert result.params["k"] * unit == pytest.approx(0.5, rel=1e-4)
    assert np.abs(result.residuals).max() < 1e-4


def test_doses_given_by_hand_do_not_count_twice(read):
    with pytest.warns(ms.TableWarning, match="not read as doses"):
        data = read(EVENTS, columns={"C": "DV"}, x0=[100])
    assert not data.doses


def test_doses_under_another_heading_are_asked_for(read):
    content = EVENTS.replace("AMT", "DOSE")
    with pytest.warns(ms.TableWarning, match="'EVID'.*doses="):
        read(content, columns={"C": "DV"})
    assert read(content, doses={"C": "DOSE"}, x0=[0])[0].doses == [(0, "C", 100)]


def test_an_amount_that_is_also_a_condition_is_still_a_dose(read):
    [data] = read(EVENTS, conditions={"u": "AMT"}, x0=[0])
    assert data.doses == [(0, "C", 100)]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (with_column("RATE", -2, 0, 0), "row 2, column 'RATE'.*infusion"),
        (with_column("TINF", -0.5, ".", "."), "must be positive"),
        (with_column("RATE,DUR", "50,3", ".,.", ".,."), "not the amount over the rate"),
        (with_column("DUR (min)", 30, ".", ".").replace("TIME", "TIME (h)"), "another unit"),
        (with_column("SS", 1, 0, 0), "steady state"),
        (with_column("CENS", 0, 0, 2), "row 4, column 'CENS'.*-1, 0 or 1"),
        (with_column("ADDL", 3, 0, 0), "positive interval"),
        (with_column("ADDL", 1e12, 0, 0), "additional doses must be whole"),
        (with_column("CMT", 3, 1, 1), "compartment '3'"),
        (with_column("CMT", -1, 1, 1), "compartment '-1'"),
        (with_column("DVID", 0, 1, 2), "nothing is named 'C'.*'1', '2'"),
        (with_column("DATE", 1, 2, 3), "clock times"),
        (EVENTS + "1,3,100,4,.\n", "row 5, column 'EVID'.*reset"),
        (EVENTS + "1,3,100,101,.\n", "only the events"),
        (EVENTS + "1,3,100,0,2\n", "not marked as a dose"),
        (EVENTS + "1,3,.,1,.\n", "no amount"),
        (EVENTS + "1,0,100,1,.\n", "row 5.*time goes back"),
        (EVENTS + "1,.,100,1,.\n", "time is missing"),
        ("C,ID,TIME,AMT,DV\n.,1,0,9,.\nC,1,1,0,2\n.,1,2,0,1\n", r"skip_rows=\[3\]"),
    ],
)
def test_what_would_change_the_meaning_is_refused(read, content, message):
    with pytest.raises(ms.TableError, match=message):
        read(content, x0=[0])


@pytest.mark.parametrize(
    ("content", "options", "message"),
    [
        ("t,C,u\n0,1,2\n", {"conditions": {"u": "v"}}, "conditions= names 'v'"),
        ("t,C,u\n0,1,2\n0,1,3\n", {"conditions": ["u"]}, "row 3.*differs.*experiment="),
        ("t,C,u\n0,1,\n", {"conditions": ["u"]}, "no value in this column"),
        ("t,C,u\n0,1,2\n1,1,3\n", {"x0": {"C": "u"}}, "row 3.*one value for each experiment"),
        ("t,C,sd\n0,1,2\n1,1,0\n", {"sigma": "sd"}, "row 3, column 'sd'.*positive"),
        ("t,C,d\n0,1,2\n0,1,2\n", {"doses": {"C": "d"}}, "each dose once"),
        ("t,C,d,rate\n0,1,2,1\n", {"doses": {"C": "d"}}, "infusion"),
        ("t,C,d\n0,1,2\n", {"doses": {"D": "d"}}, "doses= names 'D'"),
    ],
)
def test_a_bad_input_column_is_located(read, content, options, message):
    with pytest.raises(ms.TableError, match=message):
        read(content, **options)


def test_theoph_as_a_dosing_table_gives_the_figures_of_nlme(read, data_dir):
    lines = ["ID,TIME,AMT,RATE,EVID,DV,WT"]
    rows = np.loadtxt(data_dir / "classic/theoph.csv", delimiter=",", skiprows=1)
    for time, subject, weight, dose, level in rows:
        lines.append(f"{subject:g},{time},0,0,0,{level},{weight}")
        if time == 0:
            lines.append(f"{subject:g},0,{dose},0,1,.,{weight}")

    def rhs(t, x, ke, ka, cl):
        return [-ka * x[0], ka * ke * x[0] / cl - ke * x[1]]

    model = ms.Model(rhs, ["gut", "C"], ["ke", "ka", "cl"], observe="C")
    data = read("\n".join(lines), model, doses={"gut": "AMT"}, x0=[0, 0])
    result = ms.fit_mixed(model, data, [0.1, 1, 0.05], ["ka", "cl"], log=["ka", "cl"])
    references = json.loads((data_dir / "classic/reference.json").read_text())
    nlme = references["theoph"]["published_nlme"]["diagonal"]
    assert result.success
    assert_allclose(np.log(result.p), nlme["fixed"], atol=0.003)
    assert_allclose(result.random_sd, nlme["sd"][1:], atol=0.003)
    assert result.sigma == pytest.approx(nlme["residual_sd"], abs=0.001)
