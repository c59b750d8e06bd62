"""The page of benchmarks says what was measured, losses included."""

import re

import pytest
from hypothesis import given
from hypothesis import strategies as st

from benchmarks import compare, storage, tables
from benchmarks.rows import ROWS

PAGE = (storage.ROOT / "docs/benchmarks.md").read_text(encoding="utf-8")


def fit(seconds, **changes):
    report = {"seconds": seconds, "counts": True, "success": True, "stopped": False, "peak": 200}
    return report | changes


def threads(one, two):
    return {"one": fit(one), "two": fit(two), "machine": "A machine.", "commit": "abc"}


@given(st.floats(1e-6, 1e9))
def test_a_figure_has_two_digits(value):
    text = tables.figure(value).replace(",", "")
    assert float(text) == pytest.approx(value, rel=0.05)
    assert len(text.replace(".", "").strip("0")) <= 2


def test_every_row_has_a_table_on_the_page():
    assert {row.table for row in ROWS.values()} == set(tables.TABLES)
    assert sorted(re.findall(r"<!-- table: (\w+)", PAGE)) == sorted([*tables.TABLES, "machine"])


def test_only_complete_tables_are_rewritten():
    assert compare.rewritten(PAGE, {"zoo_burgers": {"failed": "", "machine": ""}}) == PAGE
    outcomes = {"two_threads": threads(3.14159, 2.0)}
    page = compare.rewritten(PAGE, outcomes)
    assert "| 3.1 s | 2.0 s | 1.6 times |" in page
    assert compare.rewritten(page, outcomes) == page
    between_markers = re.compile(r"<!-- table: (threads|machine) .*?<!-- end -->", re.DOTALL)
    assert between_markers.sub("", page) == between_markers.sub("", PAGE)


def test_losses_failures_and_bounds_are_shown():
    stopped = fit(60.1, counts=False, stopped=True)
    text = tables.render("zoo", [
        ("lost", {"states": 9, "ours": fit(2), "peer": fit(1), "speed": 0.5}),
        ("won", {"states": 9, "ours": fit(7.5), "peer": stopped, "speed": 8}),
        ("wrong", {"states": 9, "ours": fit(1, counts=False, off=0.7), "peer": fit(1)}),
        ("broken", {"failed": "an error"}),
    ])  # fmt: skip
    for expected in (
        "**0.50 times**",
        "stopped at 60 s | over 8.0 times",
        "0.70 standard errors off",
        "| broken | **fails** |",
        "is 2.0, and the least is 0.50. That leaves out the 2 without",
    ):
        assert expected in text


@pytest.mark.parametrize(
    ("hits", "mean"), [([(8, 1), (2, 0), (0, 0)], "4.0"), ([(8, 1), (0, 1)], "0")]
)
def test_the_mean_rate_of_optima_is_over_what_either_solves(hits, mean):
    def tool(count):
        return {"hits": count, "seconds": 60, "reached": [0.0]}

    rows = [("", {"best": 0.0, "ours": tool(ours), "peer": tool(peer)}) for ours, peer in hits]
    assert tables.render("optima", rows).endswith(f"over the 2 that either tool solves is {mean}.")


def test_a_run_in_pieces_keeps_the_latest_of_each_row(tmp_path):
    results, page = tmp_path / "results.json", tmp_path / "page.md"
    page.write_text(PAGE, encoding="utf-8")
    compare.save(results, "two_threads", threads(9, 9))
    compare.save(results, "lang", {"failed": "an error", "machine": "", "commit": "abc"})
    compare.save(results, "two_threads", threads(4, 2))
    assert compare.main(["--no-run", f"--results={results}", f"--page={page}"]) == 1
    text = page.read_text(encoding="utf-8")
    assert "| 4.0 s | 2.0 s | 2.0 times |" in text
    assert "| Lang | **fails** |" in text


def test_a_row_without_its_data_is_skipped_with_the_reason(tmp_path, monkeypatch, capsys):
    monkeypatch.setenv("MSLL_DATA", str(tmp_path))
    page = tmp_path / "page.md"
    page.write_text(PAGE, encoding="utf-8")
    assert compare.main(["lang", f"--results={tmp_path / 'results.json'}", f"--page={page}"]) == 0
    assert re.search("lang: skipped.*set MSLL_DATA", capsys.readouterr().out)
