"""Censored values in tables."""

import numpy as np
import pytest

import msll_large as ms

ONE = ms.Model(lambda t, x, p: -p[0] * x, ["C"], ["k"])
TWO = ms.Model(lambda t, x, p: -p[0] * x, ["a", "b"], ["k"])
DOSING = "ID,TIME,AMT,DV,{}\n1,0,100,.,{}\n1,1,.,{}\n1,2,.,{}\n"


@pytest.fixture
def read(tmp_path):
    def reader(text, model=ONE, **options):
        (tmp_path / "data.csv").write_text(text, encoding="utf-8")
        found = ms.Experiment.from_file(
            tmp_path / "data.csv", model, x0=[0] * len(model.states), **options
        )
        return found[0] if isinstance(found, list) else found

    return reader


@pytest.mark.parametrize(
    "text",
    [
        "t,a,b\n0,>5,2\n1,3,<0.1\n2,,<0.1\n",
        "t;b;a\n0;2;> 5\n1;< 0,1;3\n2;\N{LESS-THAN OR EQUAL TO}0,1;\n",
        "t,output,value\n0,a,>=5\n0,b,2\n1,b,<0.1\n1,a,3\n2,b,<1e-1\n",
        "t,output,value,CENS\n0,a,5,-1\n0,b,2,0\n1,b,0.1,1\n1,a,3,\n2,b,<0.1,1\n",
    ],
)
def test_limits_in_wide_and_long_tables(read, text):
    found = read(text, TWO)
    np.testing.assert_array_equal(found.z, [[5, 2], [3, 0.1], [np.nan, 0.1]])
    np.testing.assert_array_equal(found.censored, [[1, 0], [0, -1], [0, -1]])


@pytest.mark.parametrize(
    ("cells", "options"),
    [
        (("BLQ", "0", "4,0", "0.5,1"), {}),
        (("CENS", ".", "4,0", "0.5,1"), {"censored": "CENS"}),
        (("BQL,LLOQ", "0,.", "4,0,0.5", ".,1,0.5"), {}),
        (("BLQ,LLOQ", "0,.", "4,0,0.5", "0,1,0.5"), {}),
        (("side", "0", "4,0", "0.5,-1"), {"censored": "side"}),
        (("WT", "70", "4,70", "<0.5,70"), {}),
    ],
)
def test_a_dosing_table_marks_what_is_below_the_limit(read, cells, options):
    found = read(DOSING.format(*cells), **options)
    assert (found.z.ravel().tolist(), found.censored.ravel().tolist()) == ([4, 0.5], [0, -1])


def test_a_count_of_at_most_four_is_one_below_five(read):
    found = read("t,C\n1,<=4\n2,<5\n3,>=10\n4,>9\n", noise="poisson")
    assert found.z.ravel().tolist() == [5, 5, 9, 9]


def test_a_limit_can_still_be_left_out(read):
    found = read("t,C\n1,3\n2,<0.1\n", missing=["<0.1"])
    assert found.censored is None
    assert np.isnan(found.z[1, 0])


@pytest.mark.parametrize(
    ("text", "model", "message"),
    [
        (DOSING.format("BLQ", "0", "4,0", ".,1"), ONE, "row 4.*limit is not given"),
        (DOSING.format("BLQ", "0", "4,0", "0,1"), ONE, "row 4.*limit is not given"),
        (DOSING.format("CENS,LIMIT", "0,.", "4,0,.", "1,1,0.2"), ONE, "second limit"),
        (DOSING.format("CENS", "0", "4,0", ">1,1"), ONE, "contradicts"),
        ("t,a,b,BLQ\n0,1,2,0\n1,1,2,1\n", TWO, "not of which output"),
        ("t,C\n0,1\n1,2\n<2,1\n", ONE, "only a measurement can be censored"),
    ],
)
def test_unclear_limits_are_refused(read, text, model, message):
    with pytest.raises(ValueError, match=message):
        read(text, model)
