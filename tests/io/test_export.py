import csv
import io
from xml.etree import ElementTree

import numpy as np
import pytest

import msll_large as ms
from msll_large.io._export import write_estimates

NAMES = ["=1+1", '<b>"a", & b</b>']
T = np.arange(8.0)
Z = 1 + 2 * T + np.random.default_rng(0).standard_normal(8)


@pytest.fixture(scope="module")
def line():
    model = ms.Model(lambda t, x, p: [p[0] + p[1]], ["y"], NAMES)
    return ms.fit(model, ms.Experiment(T, Z), [1, 0], fixed=NAMES[1:])


def test_the_frame_holds_a_straight_lines_regression(line):
    pytest.importorskip("pandas")
    estimates, covariance = np.polyfit(T, Z, 1, cov=True)
    frame = line.to_frame()
    assert list(frame.index) == ["'=1+1", NAMES[1], "y(t0)"]
    assert list(frame.note) == ["", "fixed", ""]
    free = frame[frame.note == ""]
    assert free.estimate.to_numpy() == pytest.approx(estimates, rel=1e-4)
    assert free.stderr.to_numpy() == pytest.approx(np.sqrt(covariance.diagonal()), rel=1e-4)
    student_at_6 = 2.446912
    assert ((free.upper - free.lower) / free.stderr).to_numpy() == pytest.approx(2 * student_at_6)


def test_no_name_becomes_a_formula(line, tmp_path):
    openpyxl = pytest.importorskip("openpyxl")
    line.to_frame().to_excel(tmp_path / "fit.xlsx")
    assert {
        cell.data_type for cell in openpyxl.load_workbook(tmp_path / "fit.xlsx").active["A"]
    } == {"s"}
    write_estimates(text := io.StringIO(), line)
    rows = list(csv.DictReader(text.getvalue().splitlines()))
    assert [row["name"] for row in rows] == ["'=1+1", NAMES[1], "y(t0)"]
    assert float(rows[0]["estimate"]) == line.p[0]


def test_names_stay_text_in_html(line):
    page = ElementTree.fromstring(line._repr_html_())
    assert [cell.text for cell in page.findall(".//tbody//th")] == [*NAMES, "y(t0)"]
    assert page.find(".//b") is None
