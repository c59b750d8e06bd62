"""Users' tables: every ordinary way of saving one gives the same arrays, or a clear message."""

import re
import subprocess
import sys
import tracemalloc
from pathlib import Path

import numpy as np
import openpyxl
import pandas as pd
import pytest
from numpy.testing import assert_array_equal

from msll_large.io._tables import TableError, TableWarning, read_frame, read_table
from msll_large.io._tables._grid import MAX_BYTES

pytestmark = pytest.mark.filterwarnings("error::msll_large.io._tables.TableWarning")

ROOT = Path(__file__).parents[2]
CLEAN = "time,prey,fox\n0,30,4\n0.5,47.25,NA\n2,1200,-9.5\n"
OUTPUTS = ("prey", "fox")
T = [0, 0.5, 2]
Z = [[30, 4], [47.25, np.nan], [1200, -9.5]]
ROWS = [["time", "prey", "fox"], [0, 30, 4], [0.5, 47.25, None], [2, 1200, -9.5]]
EUROPEAN = CLEAN.replace(",", ";").replace(".", ",")
BODY = CLEAN.partition("\n")[2]


@pytest.fixture
def read(tmp_path):
    def read(content, outputs=OUTPUTS, **options):
        path = tmp_path / "data.csv"
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return read_table(path, outputs, **options)

    return read


def workbook(tmp_path, **sheets):
    book = openpyxl.Workbook()
    for title, rows in sheets.items():
        sheet = book.create_sheet(title)
        for row in rows:
            sheet.append(row)
    book.save(tmp_path / "data.xlsx")
    return tmp_path / "data.xlsx"


def assert_clean(tables):
    [table] = tables
    assert table.name is None
    assert_array_equal(table.t, T)
    assert_array_equal(table.z, Z)


SAVINGS = {
    "clean": CLEAN,
    **{name: CLEAN.encode(name) for name in ("utf-8-sig", "utf-16", "utf-16-be", "utf-32")},
    "code page": CLEAN.replace("fox", "fox (µg)").encode("cp1252"),
    "crlf": CLEAN.replace("\n", "\r\n"),
    "cr": CLEAN.replace("\n", "\r"),
    "dos end": CLEAN + "\x1a",
    "tabs": CLEAN.replace(",", "\t"),
    "spaces": CLEAN.replace(",", "   "),
    "padded": CLEAN.replace(",", " , "),
    "quoted": re.sub(r"[^,\n]+", r'"\g<0>"', CLEAN),
    "decimal commas": EUROPEAN,
    "decimal commas and spaces": EUROPEAN.replace(";", " "),
    "declared delimiter": "sep=;\n" + EUROPEAN,
    "grouped by points": EUROPEAN.replace("1200", "1.200"),
    "grouped by commas": CLEAN.replace("1200", '"1,200"'),
    "grouped by spaces": EUROPEAN.replace("1200", "1\N{NARROW NO-BREAK SPACE}200"),
    "fortran": CLEAN.replace("1200", "1.2D+03"),
    "typeset minus": CLEAN.replace("-", "\N{MINUS SIGN}"),
    "title": "Counts over time, by species\nSite,4\n\n" + CLEAN,
    "title and spaces": "Counts over time\n" + CLEAN.replace(",", " "),
    "comments": '# a 5" net\n' + CLEAN.replace("4\n", "4 # wet\n#1,2,3\n") + "% end",
    "commented header": "# " + CLEAN.replace(",", " "),
    "units row": "time,prey,fox\ndays,n,n\n" + BODY,
    "bracketed units": "time,prey,fox\n,(n),(n)\n" + BODY,
    "no unit of time": "time,prey,fox\n-,kg,kg\n" + BODY,
    "headings": " Time (h) ,P_rey,FOX [n]\n" + BODY,
    "empty rows and columns": "\n,,,\n" + re.sub(r"(.+)\n", r",\1,\n\n", CLEAN),
    "repeated header": CLEAN.replace("4\n", "4\ntime,prey,fox\n"),
    "index, order and notes": ',fox,note,t,prey\n0,4,"a,\nb",0,30\n1,,,.5,47.25\n2,-9.5,,2,1200',
    "long": "t,kind,n\n0,prey,30\n0,fox,4\n0.5,Prey,47.25\n2,fox,-9.5\n2,prey,1200",
    **{f"missing {word}": CLEAN.replace("NA", word) for word in ("", "nan", "#N/A", "-", "NULL")},
}


@pytest.mark.parametrize("content", SAVINGS.values(), ids=SAVINGS)
def test_every_saving_gives_the_same_table(read, content):
    assert_clean(read(content))


@pytest.mark.parametrize(
    ("content", "message", "options"),
    [
        (CLEAN.replace("NA", "<LOQ"), "row 3, column 'fox'.*missing=", {"missing": ["<LOQ"]}),
        (CLEAN.replace("NA", "inf"), "row 3, column 'fox'.*finite", {"missing": "inf"}),
        (CLEAN + "Total,1277,5\n", "row 5, column 'time'.*skip_rows=", {"skip_rows": [5]}),
        (CLEAN + ",1,5\n", "row 5, column 'time': the time is missing", {"skip_rows": 5}),
        (CLEAN.replace("fox", "fxo"), "'fox'.*'fxo'.*columns=", {"columns": {"fox": "fxo"}}),
        (BODY, "no headings.*header=0", {"header": 0}),
        ("day,prey,fox,year\n" + BODY.replace("\n", ",1\n"), "time=", {"time": "day"}),
    ],
)
def test_the_option_in_the_message_settles_it(read, content, message, options):
    with pytest.raises(TableError, match=r"data\.csv.*" + message):
        read(content)
    assert_clean(read(content, **options))


@pytest.mark.parametrize(
    ("content", "mark"),
    [("t;y\n0;1,200\n", ","), ('t,y\n0,"1,200"\n', ","), ("t;y\n0;1.200\n", "."),
     ("t\ty\n0\t1.200\n1\t950\n", ".")],
)  # fmt: skip
def test_a_possible_thousand_is_not_guessed(read, content, mark):
    with pytest.raises(TableError, match=r"row 2, column 'y'.*decimal=.*thousands="):
        read(content, None)
    assert read(content, None, decimal=mark)[0].z[0, 0] == 1.2
    assert read(content, None, thousands=mark)[0].z[0, 0] == 1200


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "is empty"),
        ("time,prey,fox\n", "no rows of data"),
        (b"\xd0\xcf\x11\xe0\0\0\0\0\x01", "not a text table"),
        (b"PK\x03\x04 cut short", "cannot be read as an xlsx"),
        (CLEAN.replace("47.25", "47,25").replace("NA", "1"), "row 3, column 'column 4'"),
        (EUROPEAN.replace("47,25", "47.25"), "row 3, column 'prey'.*decimal mark ','"),
        (CLEAN.replace("30", "3O"), "row 2, column 'prey'"),
        (CLEAN.replace("30", "10\N{SUPERSCRIPT TWO}"), "row 2, column 'prey'"),
        (CLEAN.replace("0.5", "2024-01-02"), "row 3, column 'time'.*date"),
        (CLEAN.replace("NA", "").replace(",", " "), "row 3: there are 2 cells for 3 columns"),
        ('time,prey,fox,note\n0,1,2,"a\n1,2,3,b\n2,3,4,"c\n', "row 2: a quote opens"),
        ("time,prey,fox,fox\n0,1,2,3\n", "all fit the output 'fox'"),
        ("time,prey,fox,experiment\n0,1,2,a\n1,2,3,\n", "row 3, column 'experiment'"),
    ],
)
def test_what_cannot_be_read_is_located(read, content, message):
    with pytest.raises(TableError, match=message):
        read(content)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (CLEAN.replace(",NA", ""), "row 3: there are 2 cells"),
        (CLEAN + "Source: a survey\n", "row 5.*note below the table"),
        (CLEAN.replace("time", "age"), "time='age'"),
        ("time,prey,fox,fox.1\n" + BODY.replace("\n", ",1\n"), "named like an output"),
        (SAVINGS["long"] + "\n2,fxo,1", "row 7.*'fxo' are left out"),
    ],
)
def test_assumptions_are_announced_at_the_callers_line(read, content, message):
    with pytest.warns(TableWarning, match=message) as caught:
        assert_clean(read(content))
    assert caught[0].filename == __file__


def test_an_output_without_a_column_is_not_measured(read):
    with pytest.warns(TableWarning, match="no data for 'owl'"):
        [table] = read(CLEAN, ["owl", *OUTPUTS])
    assert np.isnan(table.z[:, 0]).all()
    assert_array_equal(read(CLEAN, ["owl", *OUTPUTS], columns={"owl": None})[0].z, table.z)


def test_an_empty_column_is_announced(read):
    with pytest.warns(TableWarning, match="no values under 'fox'"):
        read("time,prey,fox\n0,1,\n1,2,\n")


def test_a_label_that_looks_like_a_comment_is_not_dropped_silently(read):
    with pytest.warns(TableWarning, match="row 3.*taken for comments"):
        read("subject,time,y\nA,0,1\n#B,0,2\n", ["y"])


def test_a_sentinel_is_missing_however_it_is_written(read):
    assert_clean(read(CLEAN.replace("NA", "-999.0"), missing=[-999]))


def test_outputs_default_to_the_numeric_columns(read):
    tables = read(SAVINGS["index, order and notes"], None)
    assert tables[0].outputs == ("fox", "prey")


@pytest.mark.parametrize("header", ["time,prey,fox\n", "time,y1,y2\n", "time,25,75\n", ""])
def test_default_names_match_by_position(read, header):
    assert_clean(read(header + BODY, ["y0", "y1"]))


def test_default_names_that_are_all_present_match_by_name(read):
    assert_clean(read("time,y1,y0\n" + BODY, ["y1", "y0"]))
    assert_array_equal(read("time,y1,y0\n" + BODY, ["y0", "y1"])[0].z, np.fliplr(Z))


def test_names_may_differ_only_in_case(read):
    assert_clean(read("t,T,s\n" + BODY, ["T", "S"]))
    assert_array_equal(read("t,s,S\n" + BODY, ["S", "s"])[0].z, np.fliplr(Z))


def test_experiments_keep_their_order_and_labels(read):
    content = "Subject,time,dose,y\n#2,1,5,10\n#1,0,7,20\n#2,0,5,30\n#1,1,7,40\n"
    first, second = read(content, ["y"])
    assert (first.name, first.t.tolist(), first.z.tolist()) == ("#2", [1, 0], [[10], [30]])
    assert second.name == "#1"
    content = content.replace("Subject", "rat")
    with pytest.warns(TableWarning, match="experiment='rat'"):
        read(content, ["y"])
    assert len(read(content, ["y"], experiment="rat")) == 2
    assert len(read(content, ["y"], experiment=False)) == 1


def test_long_replicates_become_further_rows(read):
    [table] = read("time,variable,value\n0,a,1\n0,a,2\n0,b,3\n1,b,4\n", None)
    assert table.outputs == ("a", "b")
    assert_array_equal(table.t, [0, 0, 1])
    assert_array_equal(table.z, [[1, 3], [2, np.nan], [np.nan, 4]])


def test_a_guessed_code_page_is_announced(read):
    content = "time,лиса\n0,1\n".encode("cp1251")
    with pytest.warns(TableWarning, match="encoding="):
        read(content, None)
    assert read(content, None, encoding="cp1251")[0].outputs == ("лиса",)


def test_an_unknown_option_is_refused(read):
    with pytest.raises(TableError, match="unknown option 'sep'"):
        read(CLEAN, sep=",")


def test_a_huge_file_is_refused(tmp_path):
    with (tmp_path / "huge.csv").open("wb") as file:
        file.truncate(MAX_BYTES + 1)
    with pytest.raises(TableError, match="limit of 200 MB"):
        read_table(tmp_path / "huge.csv")


def test_a_small_file_takes_little_memory(read):
    tracemalloc.start()
    try:
        read(CLEAN)
        assert tracemalloc.get_traced_memory()[1] < 1_000_000
    finally:
        tracemalloc.stop()


def test_the_only_sheet_with_a_table_is_read(tmp_path):
    path = workbook(tmp_path, notes=[["Counted in May"]], counts=[["Survey"], [], *ROWS])
    assert_clean(read_table(path, OUTPUTS))


def test_a_choice_of_sheets_is_left_to_the_user(tmp_path):
    path = workbook(tmp_path, first=ROWS[:2], second=ROWS)
    with pytest.raises(TableError, match="'first', 'second' with sheet="):
        read_table(path, OUTPUTS)
    assert_clean(read_table(path, OUTPUTS, sheet="second"))


def test_an_uncalculated_formula_is_not_a_gap(tmp_path):
    with pytest.raises(TableError, match=r"sheet 'counts', row 5, column 'fox'.*formula"):
        read_table(workbook(tmp_path, counts=[*ROWS, [3, 1, "=B5*2"]]), OUTPUTS)


def test_frames():
    frame = pd.DataFrame(ROWS[1:], columns=ROWS[0])
    for form in frame, frame.set_index("time"), frame.convert_dtypes(), frame.to_dict("list"):
        assert_clean(read_frame(form, OUTPUTS))
    assert_clean(read_frame(frame.melt("time"), OUTPUTS))
    named = read_frame(frame.assign(experiment=[1.0, 1.0, 2.0]))
    assert [table.name for table in named] == ["1", "2"]
    with pytest.raises(TableError, match="row 1, column 'fox'"):
        read_frame(frame.assign(fox=[1, "high", 2]), OUTPUTS)


def test_text_needs_no_extras(tmp_path):
    (tmp_path / "data.csv").write_text(CLEAN)
    code = (
        "import sys; sys.modules.update(pandas=None, openpyxl=None);"
        "from msll_large.io._tables import read_table; read_table(sys.argv[1])"
    )
    subprocess.run([sys.executable, "-c", code, tmp_path / "data.csv"], check=True, cwd=ROOT)
