"""The command `msll`. References are SciPy's fits of the lynx and hare, and closed forms."""

import csv
import json
import re
import shlex
import subprocess
import sys
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pytest

import msll_large as ms
from msll_large.cli import main

EXAMPLES = Path(__file__).resolve().parents[2] / "examples"
FIT = "fit model.py pelts.csv --start a=0.5,b=0.025 --start c=0.8 --start d=0.025"
DECAY = """\
import msll_large as ms

def rhs(t, x, p):
    return [-p[0] * x[0] + p[1]]

model = ms.Model(rhs, ["y"], ["k", "source"])
"""
DECAY_FIT = "fit decay.py decay.csv --start k=1 --fixed source=0"


class Run(NamedTuple):
    code: int
    out: str
    err: str

    @property
    def json(self):
        return strict_json(self.out)


def strict_json(text):
    return json.loads(text, parse_constant=lambda word: pytest.fail(f"{word} is not JSON"))


def write_decay(path, k=0.5, y0=2.0, first=0.0):
    t = np.linspace(0, 4, 9)
    rows = np.column_stack([first + t, y0 * np.exp(-k * t)])
    np.savetxt(path, rows, delimiter=",", header="t,y", comments="")


@pytest.fixture(autouse=True)
def workplace(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "path", list(sys.path))
    for name in "model.py", "pelts.csv":
        Path(name).write_bytes((EXAMPLES / name).read_bytes())
    Path("decay.py").write_text(DECAY)
    write_decay("decay.csv")


@pytest.fixture
def msll(capsys):
    return lambda line: Run(main(shlex.split(line)), *capsys.readouterr())


def in_a_process(line, *python_flags):
    command = [sys.executable, *python_flags, "-m", "msll_large", *shlex.split(line)]
    done = subprocess.run(command, capture_output=True, text=True, timeout=600)
    return Run(done.returncode, done.stdout, done.stderr)


@pytest.mark.parametrize("line", ["--help", "--version", "fit --help"])
def test_help_imports_nothing_numerical(line):
    run = in_a_process(line, "-X", "importtime")
    assert run.code == 0 and "msll" in run.out and "argparse" in run.err
    assert not re.search(r"\b(numpy|numba|scipy)\b", run.err)


@pytest.mark.parametrize(
    ("flags", "ssr", "estimates"),
    [
        ("", 594.74456, [0.481199, 0.0248318, 0.926018, 0.027533]),
        ("--start 1,0.1,1,0.1", 594.74456, [0.481199, 0.0248318, 0.926018, 0.027533]),
        ("--x0 30,4", 753.71643, [0.547536, 0.0281195, 0.843171, 0.0265575]),
        ("--x0 lynx=4 --x0 hare=30", 753.71643, [0.547536, 0.0281195, 0.843171, 0.0265575]),
        ("--noise lognormal --log b,d", 2.0186612, [0.540159, 0.0271654, 0.796386, 0.0236946]),
    ],
)
def test_lynx_and_hare_match_scipy(msll, flags, ssr, estimates):
    line = "fit model.py pelts.csv" if "--start" in flags else FIT
    run = msll(f"{line} {flags} --json")
    assert run.code == 0 and run.json["success"] is True
    assert run.json["ssr"] == pytest.approx(ssr, rel=1e-5)
    assert run.json["params"] == pytest.approx(dict(zip("abcd", estimates, strict=True)), rel=1e-3)


def test_the_reference_file_gives_the_reference_errors(msll, data_dir):
    fits = json.loads((data_dir / "classic/reference.json").read_text())["lynx_hare"]["fits"]
    Path("pelts.csv").write_bytes((data_dir / "classic/lynx_hare.csv").read_bytes())
    record = msll(f"{FIT} --json").json
    errors = [*record["stderr"].values(), *record["x0_stderr"].values()]
    assert errors == pytest.approx(fits["x0_free"]["std_error"], rel=0.01)


def test_method_flags_reach_the_fit(msll):
    flags = "--backend krylov --scheme exprb43 --solver sparse --intervals 4 --threads 1"
    run = msll(f"{FIT} {flags} --sigma lynx=2,hare=5 --x0 hare=30")
    assert run.code == 0 and "backend krylov; scheme exprb43; solver sparse" in run.out
    assert "4 intervals" in run.out and "sigma 5, 2 (given)" in run.out
    assert "lynx(t0)" in run.out and "hare(t0)" not in run.out


def test_negative_values_and_flags_before_files(msll):
    write_decay("decay.csv", k=-0.25, y0=-2.0, first=-3.0)
    line = "fit --start -1e-1,0 decay.py --fixed source --t0 -3e0 --x0 -2 decay.csv --json"
    assert msll(f"{line} --bounds k=-1:").json["params"]["k"] == pytest.approx(-0.25, rel=1e-5)
    record = msll(f"{line} --bounds k=-0.2:0").json
    assert (record["params"]["k"], record["at_bound"]) == (-0.2, ["k"])


def test_several_files_with_a_local_parameter(msll):
    write_decay("fast.csv", k=1.5)
    record = msll(f"{DECAY_FIT} fast.csv --local k --json").json
    assert record["params"]["k"] == pytest.approx([0.5, 1.5], rel=1e-5)
    assert record["experiments"] == ["decay.csv", "fast.csv"]


def test_x0_may_be_a_function_from_a_neighbouring_module(msll):
    Path("neighbour_of_decay.py").write_text("def initial(p):\n    return [4 * p[0]]\n")
    Path("decay.py").write_text(DECAY + "from neighbour_of_decay import initial\n")
    assert msll(f"{DECAY_FIT} --x0 initial --json").json["x0"]["y"] == pytest.approx(2, rel=1e-5)


def test_multistart_needs_bounds_instead_of_a_start(msll):
    run = msll("fit decay.py decay.csv --fixed source=0 --bounds k=0.1:3 --multistart 3")
    assert run.code == 0 and "3 of 3 starts converged" in run.out and "k=0.5" in run.out


def test_not_converged_is_exit_code_1(msll):
    run = msll(f"{FIT} --max-iter 1 --json --plot")
    assert (run.code, run.json["success"]) == (1, False)
    assert "Raise --max-iter" in run.err and Path("plot.png").exists()


def test_an_infinite_error_is_null(msll):
    Path("decay.py").write_text(DECAY.replace(" + p[1]", ""))
    run = msll("fit decay.py decay.csv --start 1,1 --sigma 0.1 --json")
    assert run.json["stderr"]["source"] is None and run.json["undetermined"] == ["source"]


def test_json_is_alone_on_stdout_whatever_the_model_prints():
    noisy = DECAY.replace("    return", "    print('in rhs')\n    return")
    Path("decay.py").write_text(noisy + "import os\nprint('loading')\nos.write(1, b'from C')\n")
    run = in_a_process(f"{DECAY_FIT} --json --progress")
    assert run.code == 0 and run.json["params"]["k"] == pytest.approx(0.5, rel=1e-5)
    assert all(text in run.err for text in ("in rhs", "loading", "from C", "fit 1 "))


def test_out_chooses_its_format_by_extension(msll):
    for name in "fit.csv", "fit.json", "fit.html", "fit.msll":
        assert msll(f"{DECAY_FIT} --out {name}").code == 0
    row = next(csv.DictReader(Path("fit.csv").read_text().splitlines()))
    stored = strict_json(Path("fit.json").read_text())["params"]["k"], ms.load("fit.msll").p[0]
    assert [float(row["estimate"]), *stored] == pytest.approx([0.5] * 3, rel=1e-5)
    assert "<td>0.5</td>" in Path("fit.html").read_text()


@pytest.mark.parametrize(
    ("line", "words"),
    [
        ("", "COMMAND"),
        (f"{FIT} --bound a=0:1", "Did you mean --bounds?"),
        ("fit absent.py pelts.csv", "absent.py: No such file"),
        ("fit model.py absent.csv", "absent.csv: No such file"),
        ("fit pelts.csv model.py", "Python file comes first"),
        ("fit model.py", "name a data file"),
        ("fit model.py pelts.csv --start a=1", "--start lacks a value for b, c, d"),
        ("fit model.py pelts.csv --start 1,2", "4 values in order"),
        ("fit model.py pelts.csv --start a=0,5", "decimal mark"),
        ("fit model.py pelts.csv --start a=one", "--start a needs a number"),
        ("fit model.py pelts.csv --start a=nan", "finite"),
        (f"{FIT} --start a=1", "'a' twice"),
        (f"{FIT} --fixed aa", "--fixed names 'aa'"),
        (f"{FIT} --bounds a=0,1", "NAME=LOW:HIGH"),
        (f"{FIT} --bounds a=2:1", "lower limit first"),
        (f"{FIT} --bounds a=1:2", "--start has a = 0.5, outside"),
        (f"{FIT} --x0 30", "2 values in order"),
        (f"{FIT} --x0 hares=30", "Did you mean 'hare'?"),
        (f"{FIT} --x0 initial", "a name that model.py defines"),
        (f"{FIT} --t0 1910", "--t0 = 1910"),
        (f"{FIT} --sigma 0", "--sigma must be positive"),
        (f"{FIT} --sigma hare=1", "--sigma lacks a value for lynx"),
        (f"{FIT} --backend fast", "--backend must be"),
        (f"{FIT} --intervals 2.5", "whole number"),
        (f"{FIT} --max-iter -1", "--max-iter must be"),
        (f"{FIT} --seed 1", "--multistart"),
        (f"{FIT} --out pelts.csv", "would overwrite"),
        (f"{FIT} --out absent/fit.csv", "does not exist"),
        (f"{FIT} --plot fit.doc", ".png"),
        (f"{FIT} --plot fit.png --plot-kind pie", "--plot-kind must be"),
        ("fit problem.yaml --x0 1", "--x0 does not apply"),
        ("simulate decay.py --param 1,0 --times 0:1", "--x0 lacks a value for y"),
        ("simulate decay.py --param 1,0 --x0 1 --times 0:1:0.1", "COUNT"),
        ("demo --grid 2", "--grid must be"),
    ],
)
def test_a_mistake_gets_a_sentence(msll, line, words):
    run = msll(line)
    assert (run.code, run.out) == (2, "")
    assert words in run.err and len(run.err.splitlines()) <= 2


@pytest.mark.parametrize(
    ("source", "words"),
    [
        (DECAY.replace("p[1]", "feed"), ["NameError", "line 4, in rhs", "x[0] + feed]"]),
        (DECAY.replace("p[1]", "p[2]"), ["IndexError", "line 4, in rhs"]),
        (DECAY.replace("p):", "p)"), ["SyntaxError", "line 3", "def rhs(t, x, p)"]),
        (DECAY.replace('["y"]', "0"), ["states must be", "line 6"]),
        (DECAY.replace("t, x, p", "t, x"), ["rhs", "(t, x, p)"]),
        (DECAY.replace("model =", "model = 1; ms.Model, "), ["must define model = ms.Model"]),
        (DECAY + "raise SystemExit(0)", ["exits", "line 7"]),
        ("import absent_module", ["absent_module", "line 1"]),
    ],
)
def test_an_error_in_the_model_shows_the_users_line(msll, source, words):
    Path("decay.py").write_text(source)
    run = msll(DECAY_FIT)
    assert run.code == 2 and all(each in run.err for each in words), run.err
    assert "Traceback" not in run.err and "msll_large/" not in run.err


@pytest.mark.parametrize(
    ("table", "advice"),
    [
        ("t;y\n0;2,000\n1;1,000\n2;0,5e0\n3;ND\n", "--missing ND"),
        ("t;y\n0;8,000\n1;4,000\n2;2,000\n", "--decimal ','"),
        ("t,y\n0,2\n1,1\n2,0.5\nmeasured by Ann\n", "--skip-rows 5"),
        ("t,y\n0,2\n1,1\n2,0.5\nTotal,3.5\n", "--skip-rows 5"),
        ("date,y\n2024-02-28,2\n2024-02-29,1\n2024-03-01,0.5\n", "--time-unit day"),
        ("age,y\n0,2\n1,1\n2,0.5\n", "--time age"),
        ("t,y,y 2\n0,2,9\n1,1,9\n2,0.5,9\n", "--ignore 'y 2'"),
        ("t,y,run\n0,2,a\n1,1,a\n0,2,b\n1,1,b\n", "--pool"),
        ("t,y,run\n0,2,a\n1,1,a\n0,4,b\n1,2,b\n", "--experiment run"),
    ],
)
def test_the_readers_advice_names_a_flag_that_settles_it(msll, table, advice):
    Path("decay.csv").write_text(table)
    Path("decay.py").write_text(DECAY + "import warnings\nwarnings.simplefilter('ignore')\n")
    assert advice in msll(DECAY_FIT).err
    run = msll(f"{DECAY_FIT} {advice} --json")
    assert run.json["params"]["k"] == pytest.approx(np.log(2), rel=1e-5)
    assert "decay.csv" not in run.err


def test_json_holds_every_warning(msll):
    Path("decay.csv").write_text("t,variable,value\n0,y,2\n1,yy,9\n2,y,0.5\n3,y,0.3\n")
    Path("decay.py").write_text(DECAY + "import warnings\nwarnings.warn('from the model')\n")
    run = msll(f"{DECAY_FIT} --max-iter 1 --json --out fit.json")
    assert run.json == strict_json(Path("fit.json").read_text())
    assert run.json["warnings"][:3] == re.findall(r"msll: warning: (.*)", run.err)
    assert all(text in str(run.json["warnings"]) for text in ("from the model", "'yy'", "max-iter"))


def test_columns_become_inputs_doses_and_sigmas(msll):
    t = np.arange(6.0)
    y = 2 * t - 4 + 7 * np.exp(-0.5 * t) + 5 * np.exp(-0.5 * (t - 2)) * (t >= 2)
    rows = [f"0{i + 2}/03/2024,{i},{5 * (i == 2)},3,{y[i]},0.1\n" for i in range(6)]
    Path("decay.csv").write_text("date,feed,added,start,y,sd\n" + "".join(rows))
    line = (
        "fit decay.py decay.csv --start k=1 --condition source=feed --interpolation linear "
        "--dose y=added --x0 y=start --sigma y=sd --time-unit day --t0 2024-03-02 --json"
    )
    assert "--date-order dmy" in msll(line).err
    record = msll(f"{line} --date-order dmy").json
    assert record["params"]["k"] == pytest.approx(0.5, rel=1e-4) and record["warnings"] == []


def test_a_dosing_table_and_a_model_in_odeints_style(msll):
    rhs = "def rhs(y, t, k):\n    return [-k * y[0], k * y[0]]\n"
    model = "model = ms.Model(rhs, ['gut', 'blood'], ['k'], observe='blood')"
    Path("decay.py").write_text(f"import msll_large as ms\n{rhs}{model}")
    Path("decay.csv").write_text("ID,TIME,AMT,DV\n1,0,8,.\n1,1,.,4\n1,2,.,6\n1,3,.,7\n")
    run = msll("fit decay.py decay.csv --start k=1 --json")
    assert run.json["params"]["k"] == pytest.approx(np.log(2), rel=1e-5)
    assert "--dose gut=AMT" in run.err and "give --x0" in run.err
    assert "decay.csv" not in msll("fit decay.py decay.csv --start 1 --dose gut=AMT --x0 0,0").err


def test_columns_and_sheets_are_chosen_by_flags(msll):
    workbook = pytest.importorskip("openpyxl").Workbook()
    for sheet, factor in (workbook.active, 0.5), (workbook.create_sheet("2024"), 0.25):
        for row in [("t", "time=mass", "b"), *((t, factor**t, 1) for t in range(4))]:
            sheet.append(row)
    workbook.save("decay.xlsx")
    line = DECAY_FIT.replace(".csv", ".xlsx") + " --json"
    assert "with --sheet" in msll(line).err
    complaint = msll(f"{line} --sheet 0").err
    assert "--column y=HEADING" in complaint and "'time=mass'" in complaint
    for sheet, k in ("0", np.log(2)), ("2024", np.log(4)):
        record = msll(f"{line} --sheet {sheet} --column y=time=mass").json
        assert record["params"]["k"] == pytest.approx(k, rel=1e-5)


def test_a_missing_extra_is_named_before_the_fit(msll, monkeypatch):
    monkeypatch.setitem(sys.modules, "matplotlib.backend_bases", None)
    run = msll(f"{FIT} --plot fit.png")
    assert (run.code, run.out) == (2, "") and 'pip install ".[plot]"' in run.err


def test_our_own_fault_is_not_blamed_on_the_user(msll, monkeypatch):
    monkeypatch.setattr(ms, "fit", {}.pop)
    run = msll(FIT)
    assert run.code == 3 and "Traceback" in run.err


def test_ctrl_c_ends_quietly(msll):
    Path("decay.py").write_text("raise KeyboardInterrupt")
    assert msll(DECAY_FIT) == (130, "", "msll: interrupted\n")


def test_simulate_matches_the_closed_form_and_can_be_fitted(msll):
    Path("decay.py").write_text(DECAY.replace('"])', '"], observe=[[3.0]], outputs=["y"])'))
    line = "simulate decay.py --param k=0.5,source=1 --x0 -1 --times -1:3:9"
    t = np.linspace(-1, 3, 9)
    y = 2 - 3 * np.exp(-0.5 * (t + 1))
    heading, *rows = msll(line).out.splitlines()
    assert heading == "time,y (state),y"
    assert np.loadtxt(rows, delimiter=",") == pytest.approx(np.column_stack([t, y, 3 * y]))
    assert msll(f"{line} --json --out path.tsv --plot path.svg").json["states"]["y"] == (
        pytest.approx(y)
    )
    record = msll("fit decay.py path.tsv --start 1,2 --json").json
    assert record["params"] == pytest.approx({"k": 0.5, "source": 1}, rel=1e-5)
    assert "<svg" in Path("path.svg").read_text()


def test_backends(msll):
    assert {"auto", "krylov", "pade", "van_loan"} <= set(msll("backends --json").json)
    assert re.search(r"^krylov +\w", msll("backends").out, re.MULTILINE)


def test_petab_with_flags_over_its_tables(msll, data_dir):
    pytest.importorskip("petab")
    problem = shlex.quote(str(data_dir / "petab/test_suite/0001/_0001.yaml"))
    line = f"fit {problem} --fixed a0,b0,k2=0.5"
    run = msll(f"{line} --json --out fitted --plot")
    # A <-> B settles at A = k2 / (k1 + k2), which is measured as 0.1.
    assert run.json["params"] == pytest.approx({"a0": 1, "b0": 0, "k1": 4.5, "k2": 0.5}, rel=0.01)
    assert Path("fitted/parameters.tsv").exists() and Path("plot.png").exists()
    assert "2 of 2 starts" in msll(f"fit {problem} --fixed a0,b0,k2 --multistart 2").out


@pytest.mark.parametrize("flags", ["--noise poisson", "--noise negative-binomial --noise-k 1e9"])
def test_counts_of_increments_with_a_limit(flags, capsys):
    Path("counts.csv").write_text("t,y\n1,4\n2,7\n4,9\n5,>-1\n6,5\n")
    command = "fit decay.py counts.csv --start source=1 --fixed k=0 --x0 0 --t0 0 --increments"
    assert main(shlex.split(f"{command} {flags} --json")) == 0
    record = strict_json(capsys.readouterr().out)
    # A constant rate is the count over the time counted, which leaves out the fifth day.
    assert record["params"]["source"] == pytest.approx(25 / 5, rel=1e-3)
    assert record["stderr"]["source"] == pytest.approx(25**0.5 / 5, rel=1e-3)
