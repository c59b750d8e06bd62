"""Dates, time spans and rows of totals in tables. The times are right by construction."""

import datetime
import tracemalloc

import numpy as np
import openpyxl
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

from msll_large.io._tables import TableError, TableWarning, read_frame, read_table

pytestmark = pytest.mark.filterwarnings("error::msll_large.io._tables.TableWarning")

START = datetime.datetime(2023, 12, 30)
DAYS = [0, 1, 3, 16, 62]
DATES = [START + datetime.timedelta(days=day) for day in DAYS]


@pytest.fixture
def read(tmp_path):
    def read(content, **options):
        (tmp_path / "data.csv").write_text(content)
        return read_table(tmp_path / "data.csv", ["y"], **options)

    return read


def table(heading, *cells):
    return "\n".join([f"{heading},y", *(f"{cell},{7 + i % 2}" for i, cell in enumerate(cells))])


@pytest.mark.parametrize(
    "form",
    [
        *("%Y-%m-%d", "%Y/%m/%d", "%Y%m%d", "%d/%m/%Y", "%m/%d/%Y", "%d.%m.%Y", "%d.%m.%y"),
        *("%m/%d/%y", "%d-%b-%y", "%d %B %Y", '"%b %d, %Y"', '"%A, %B %d, %Y"', "%d%b%Y"),
        *("%Y-%m-%dT%H:%M:%SZ", "%Y-%m-%d %H:%M:%S.%f+01:00", "%m/%d/%Y %I:%M %p", "%G-W%V-%u"),
    ],
)
@pytest.mark.parametrize("heading", ["date", "Time", ""])
def test_every_spelling_of_dates_gives_the_same_times(read, form, heading):
    if form == "%Y%m%d" and not heading:
        heading = "onset_date"
    content = table(heading, *(date.strftime(form) for date in DATES))
    assert_array_equal(read(content, time_unit="day")[0].t, DAYS)


@given(
    st.lists(
        st.datetimes(datetime.datetime(1900, 1, 1), datetime.datetime(2200, 1, 1)), min_size=2
    ),
    st.sampled_from([("%d/%m/%Y", "dmy"), ("%m-%d-%Y", "mdy"), ("%d %b %Y", None)]),
)
def test_differences_are_those_of_the_calendar(stamps, form):
    texts = [stamp.strftime(form[0] + " %H:%M:%S.%f") for stamp in stamps]
    [found] = read_frame({"t": texts, "y": [1] * len(texts)}, time_unit="s", date_order=form[1])
    assert_allclose(found.t, [(stamp - min(stamps)).total_seconds() for stamp in stamps], 1e-12)


@pytest.mark.parametrize(
    "content",
    [
        table("time", "0:00:00", "0:30:00", "25:00:00"),
        table("time (hh:mm)", "0:00", "0:30", "25:00"),
        table("time (mm:ss)", "00:00", "30:00", "1500:00"),
        table("time", "0", "30 min", "1 day 1 h"),
        table("time", "PT0S", "PT30M", "P1DT1H"),
        table("time", "0 days 00:00:00", "0 days 00:30:00", '"1 day, 1:00:00"'),
        table("date,time", "31/12/2023,11:45 PM", "01/01/2024,12:15 AM", "02/01/2024,12:45 AM"),
        table("time", "2024-03-31 01:45+01:00", "2024-03-31 03:15+02:00", "2024-04-01T01:45Z"),
        table("timestamp", 1704672000, 1704673800, 1704762000),
        table("date", *(45299 + minutes / 1440 for minutes in (0, 30, 1500))),
        table("power,timestamp", "5,2024-01-08 00:00", "0,2024-01-08 00:30", "3,2024-01-09 01:00"),
    ],
)
def test_spans_and_stamps(read, content):
    assert_allclose(read(content, time_unit="minute")[0].t, [0, 30, 1500])


def test_dates_in_a_workbook_and_a_frame(tmp_path):
    book = openpyxl.Workbook()
    for row in [("date", "time", "y"), *((date, datetime.time(6, 30), 1) for date in DATES)]:
        book.active.append(row)
    book.save(tmp_path / "data.xlsx")
    assert_array_equal(read_table(tmp_path / "data.xlsx", time_unit="day")[0].t, DAYS)
    for index in pd.DatetimeIndex(DATES), pd.to_timedelta(DAYS, "D").rename("time"):
        assert_array_equal(read_frame(pd.DataFrame({"y": 1.0}, index), time_unit="d")[0].t, DAYS)


def test_day_and_month_are_not_guessed(read):
    content = table("date", "01/02/2024", "01/03/2024")
    with pytest.raises(TableError, match=r"row 2.*2024-02-01 or 2024-01-02.*date_order='dmy'"):
        read(content, time_unit="day")
    assert read(content, time_unit="day", date_order="dmy")[0].t[1] == 29
    assert read(content, time_unit="day", date_order="mdy")[0].t[1] == 1


def test_the_unit_is_announced_and_t0_may_be_a_date(read):
    content = table("date,subject", "2024-01-01,a", "2024-01-03,a", "2024-01-08,b", "2024-01-09,b")
    with pytest.warns(TableWarning, match="time_unit='day'"):
        assert [each.t[0] for each in read(content)] == [0, 7]
    with pytest.warns(TableWarning, match="begin on different dates"):
        read(content, time_unit="day", t0=0)
    first, _ = read(content, time_unit="week", t0="2023-12-25")
    assert (first.arguments["t0"], first.t[0]) == (0, 1)


def test_a_number_beside_the_dates_is_the_time_until_a_unit_is_asked_for(read):
    content = table("date,day", "2024-03-01,1", "2024-03-02,2", "2024-03-04,4")
    assert_array_equal(read(content)[0].t, [1, 2, 4])
    assert_array_equal(read(content, time_unit="hour")[0].t, [0, 24, 72])


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (table("power", 0, 97, 64), "row 4, column 'power'.*does not increase.*time='power'"),
        (table("dose", 5, 5, 5), "does not increase"),
        (table("born", "1990-01-01", "1985-01-01", "1999-01-01"), "does not increase"),
        (table("date,day", "2024-03-31,31", "2024-04-01,1"), "not in step.*time='date'"),
        (table("start_date,end_date", "2024-03-01,2024-03-02", "2024-03-03,2024-03-04"), "time="),
        (table("date,power", "1 mars 2024,1", "5 mars 2024,2"), "cannot be read as a date"),
        (table("time", "23:00", "23:30", "00:00"), "row 4.*clock goes back"),
        (table("date", "2023-02-28", "2023-02-29"), "row 3.*'2023-02-29' is not a date"),
        (table("date", "13/01/2024", "01/14/2024"), "row 3.*not a date"),
        (table("date", "2024-01-01 10:00Z", "2024-01-01 11:00"), "row 3.*without a time zone"),
        (table("date", "13/03/24", "14/03/24"), "date_order='dmy'.*date_order='ymd'"),
    ],
)
def test_doubtful_times_are_refused(read, content, message):
    with pytest.raises(TableError, match=message):
        read(content)


def test_hours_beside_dates_are_not_dropped(read):
    content = table("date,hour", "2024-03-01,0", "2024-03-01,12", "2024-03-02,0")
    with pytest.raises(TableError, match="several values of 'hour'"):
        read(content, time_unit="hour")


COUNTS = "date,day,y\n" + "".join(f"2024-03-0{day},{day},{50 - day**2}\n" for day in range(1, 6))


@pytest.mark.parametrize(
    "last", ["Total,15,195", "TOTAL:,,195", "Grand total,15,195", "Mean,3,39", ",15,195"]
)
@pytest.mark.parametrize("options", [{}, {"time_unit": "day"}])
def test_a_row_of_totals_is_never_data(read, last, options):
    with pytest.raises(TableError, match=r"row 7.*skip_rows="):
        read(COUNTS + last, **options)
    assert len(read(COUNTS + last, skip_rows=[7], **options)[0].t) == 5


def test_subtotals_and_a_series_of_totals(read):
    with pytest.raises(TableError, match=r"skip_rows=\[4, 7\]"):
        read("subject,t,y\na,1,1\na,2,1\na Total,3,2\nb,1,1\nb,2,1\nb Total,3,2")
    content = "subject,t,y\n" + "".join(f"{s},{t},1\n" for s in ("N", "S", "Total") for t in (0, 1))
    with pytest.raises(TableError, match=r"ignore=\['Total'\]"):
        read(content)
    assert [each.name for each in read(content, ignore=["Total"])] == ["N", "S"]


@pytest.mark.parametrize(
    "content",
    [
        "t,y\n0,0\n1,2\n2,4\n3,6\n6,12",
        "statistic,t,y\nmean,0,1\nmean,1,2",
        "t,y,weather\n0,1,fine\n1,2,average\n2,3,fine",
        "subject,t,y\nfree,0,1\nfree,1,1\ntotal,0,2\ntotal,1,2",
    ],
)
def test_data_that_resemble_totals_are_kept(read, content):
    assert sum(len(each.t) for each in read(content)) == content.count("\n")


def test_a_column_of_limits_is_not_overlooked():
    with pytest.raises(TableError, match=r"column 'b': 'BLQ' does not say"):
        read_frame({"t": [0, 1], "a": [1, 2], "b": ["<0.1", "BLQ"]})


def peak_memory(action):
    tracemalloc.start()
    try:
        action()
        return tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()


def test_memory_grows_with_the_file(tmp_path):
    path, peaks, sizes = tmp_path / "data.csv", [], []
    for rows in 10_000, 20_000:
        path.write_text("t,a,b\n" + "".join(f"{i},{i % 97}.5,{i % 89}.5\n" for i in range(rows)))
        peaks.append(peak_memory(lambda: read_table(path)))
        sizes.append(path.stat().st_size)
    assert np.diff(peaks) < 10 * np.diff(sizes)


def test_a_stray_cell_does_not_widen_every_row(tmp_path):
    book = openpyxl.Workbook()
    for row in [("t", "y"), *((i, 1.5) for i in range(200))]:
        book.active.append(row)
    book.active["XFD2"] = "note"
    book.save(tmp_path / "data.xlsx")
    assert peak_memory(lambda: read_table(tmp_path / "data.xlsx")) < 5_000_000
