"""The commands and their flags."""

import argparse
import difflib
import re
from collections.abc import Sequence
from typing import Any, NoReturn

from msll_large._version import __version__

_NEGATIVE = re.compile(r"-(\d|\.\d|inf)", re.IGNORECASE)
_EXIT_CODES = "exit codes: 0 converged, 1 not converged, 2 bad input"
_FIT_EXAMPLES = f"""\
examples:
  msll fit model.py data.csv --start a=2 --start b=0.5 --plot fit.png
  msll fit model.py data.xlsx --start 2,0.5 --x0 hare=30 --bounds a=0:10 --json
  msll fit problem.yaml --multistart 20 --out fitted

{_EXIT_CODES}"""
_SIMULATE_EXAMPLE = """\
example:
  msll simulate model.py --param a=2,b=0.5 --x0 30,4 --times 0:20:201 --out path.csv"""


class _Parser(argparse.ArgumentParser):
    def __init__(self, **options: Any) -> None:
        formatter = argparse.RawDescriptionHelpFormatter
        super().__init__(allow_abbrev=False, formatter_class=formatter, **options)

    def error(self, message: str) -> NoReturn:
        """One sentence, where argparse would print the whole usage."""
        if unknown := re.match(r"unrecognized arguments:.*? (--[\w-]+)", message):
            close = difflib.get_close_matches(unknown[1], list(self._option_string_actions), 1)
            message += f". Did you mean {close[0]}?" if close else ""
        self.exit(2, f"msll: error: {message}\nSee '{self.prog} --help'.\n")


def parse(argv: Sequence[str]) -> argparse.Namespace:
    """Raises SystemExit after --help or --version, or a mistake."""
    parser = _Parser(
        prog="msll",
        description="Estimate the parameters of an ODE from noisy data, by multiple shooting.",
        epilog=f"'msll COMMAND --help' lists a command's flags.\n{_EXIT_CODES}",
    )
    parser.add_argument("--version", action="version", version=f"msll {__version__}")
    commands = parser.add_subparsers(title="commands", metavar="COMMAND", required=True)
    for name, purpose, add_flags in (
        ("fit", "fit a model to data files, or a PEtab problem", _fit_flags),
        ("simulate", "integrate a model and print its trajectory", _simulate_flags),
        ("backends", "list the backends for the matrix exponential", _json_flag),
        ("compile", "compile all kernels now, as for a cluster or a container", _no_flags),
        ("demo", "fit lynx and hare counts, then a large reaction-diffusion system", _demo_flags),
    ):
        command = commands.add_parser(name, help=purpose, description=purpose)
        command.set_defaults(command=name)
        add_flags(command)
    if argv and argv[0] in commands.choices:
        # Only a command's own parser lets files and flags come in any order.
        return commands.choices[argv[0]].parse_intermixed_args(_with_negatives_attached(argv[1:]))
    return parser.parse_args(argv)


def _with_negatives_attached(argv: Sequence[str]) -> list[str]:
    """argparse takes "-1,1" and "-1e-3" for flags, unless they come as "--x0=-1,1"."""
    words: list[str] = []
    for word in argv:
        if _NEGATIVE.match(word) and words and re.fullmatch(r"--[\w-]+", words[-1]):
            words[-1] += f"={word}"
        else:
            words.append(word)
    return words


def _no_flags(parser: argparse.ArgumentParser) -> None:
    pass


def _repeated(group: Any, flags: str, metavar: str, purpose: str) -> None:
    group.add_argument(*flags.split(), action="append", default=[], metavar=metavar, help=purpose)


def _json_flag(group: Any) -> None:
    group.add_argument("--json", action="store_true", help="print JSON, and nothing else")


def _integration_flags(group: Any) -> None:
    add = group.add_argument
    add("--backend", metavar="NAME", help="auto, or a name from 'msll backends'")
    add("--scheme", metavar="NAME", help="auto, ll2, lldp45, exprb43, radau or etdrk4")
    add("--rtol", type=float, metavar="X", help="relative tolerance of the integration")
    add("--atol", type=float, metavar="X", help="absolute tolerance of the integration")


def _plot_flag(group: Any) -> None:
    purpose = "draw a picture (png, pdf, svg); by default to plot.png"
    group.add_argument("--plot", nargs="?", const="plot.png", metavar="FILE", help=purpose)


def _fit_flags(parser: argparse.ArgumentParser) -> None:
    parser.usage = (
        "msll fit MODEL.py DATA [DATA ...] --start NAME=VALUE [flags]\n"
        "       msll fit PROBLEM.yaml [flags]"
    )
    parser.epilog = _FIT_EXAMPLES
    add = parser.add_argument
    add("model", metavar="MODEL", help="a file that defines model = ms.Model(...), or PEtab YAML")
    add("data", nargs="*", default=[], metavar="DATA", help="CSV, TSV, text or xlsx tables")

    group = parser.add_argument_group("parameters (repeat a flag, or separate items with commas)")
    _repeated(group, "--start", "NAME=VALUE", "where the search begins; or all values in order")
    _repeated(group, "--bounds", "NAME=LOW:HIGH", "limits; an empty side is open, as in a=0:")
    _repeated(group, "--fixed", "NAME[=VALUE]", "hold at this value, or at its --start")
    _repeated(group, "--log", "NAME", "search on a log scale")
    _repeated(group, "--local", "NAME", "estimate separately for each experiment")

    group = parser.add_argument_group("experiment")
    _repeated(
        group,
        "--x0",
        "VALUES",
        "the known initial state: 30,4, or hare=30 with the rest estimated, or the name of an "
        "array or a function of p in MODEL.py; a value may be a heading (default: estimated)",
    )
    group.add_argument("--t0", metavar="T", help="initial time or date (default: the first)")
    _repeated(group, "--guess", "VALUES", "a rough state to start from, in the forms of --x0")
    _repeated(
        group,
        "--sigma",
        "VALUES",
        "the noise's standard deviation: a number or a heading, one for each output, or "
        "per_output (default: one value, estimated)",
    )
    purpose = "a parameter that is known: a number, or the heading of a column, which may vary"
    _repeated(group, "--condition", "NAME=VALUE", purpose)
    purpose = "hold (the default) or linear, between the rows of a varying condition"
    _repeated(group, "--interpolation", "[NAME=]KIND", purpose)
    purpose = "the column of a state's doses; or, in a table with AMT and CMT, its compartment"
    _repeated(group, "--dose", "STATE=HEADING", purpose)
    add = group.add_argument
    kinds = "normal, lognormal, proportional or laplace; for counts poisson or negative_binomial"
    add("--noise", metavar="KIND", help=kinds)
    add("--loss", metavar="NAME", help="against outliers: huber, student or laplace")
    purpose = "the k of negative binomial counts, whose variance is m + m^2/k (default: estimated)"
    add("--noise-k", type=float, metavar="K", help=purpose)
    purpose = "the data are changes since the previous sample, or --t0: of all outputs, or of these"
    add("--increments", nargs="?", const="", action="append", metavar="OUTPUT", help=purpose)
    purpose = "a column with -1 below a limit and 1 above (cells like <0.1, BLQ and CENS need none)"
    add("--censored", metavar="HEADING", help=purpose)

    group = parser.add_argument_group("method (the defaults suit most problems)")
    _integration_flags(group)
    add = group.add_argument
    add("--solver", metavar="NAME", help="auto, condensed, block_qr, sparse or matrix_free")
    add("--intervals", metavar="N", help="auto, a count (1 is single shooting), or node times")
    add("--model-error", type=float, metavar="X", help="the size of jump allowed at a node")
    add("--tol", type=float, metavar="X", help="stop at steps of this many standard errors")
    add("--max-iter", type=int, metavar="N", help="the most iterations (default: 300)")
    add("--threads", type=int, metavar="N", help="the most threads (default: one a core)")
    add("--multistart", type=int, metavar="N", help="keep the best of N starts within --bounds")
    add("--seed", type=int, metavar="N", help="seed of those starts (default: 0)")
    add("--checkpoint", metavar="FILE", help="save the work here as it goes, and resume from it")

    group = parser.add_argument_group("output")
    _json_flag(group)
    group.add_argument(
        "--out",
        metavar="FILE",
        help="write the estimates (csv, tsv, json, html), or else the whole result for "
        "ms.load; for PEtab, a name without an extension is a folder for its tables",
    )
    _plot_flag(group)
    group.add_argument(
        "--plot-kind",
        metavar="KIND",
        help="fit (the default), shooting, residuals, convergence, correlations or space_time",
    )
    group.add_argument(
        "--progress",
        action=argparse.BooleanOptionalAction,
        help="show iterations on standard error (default: for long fits, on a terminal)",
    )
    _reader_flags(parser.add_argument_group("reading the data (each is detected if not given)"))


def _reader_flags(group: Any) -> None:
    add = group.add_argument
    add("--time", metavar="HEADING", help="the column of times")
    add("--time-unit", metavar="UNIT", help="day, hour and so on, for dates and time spans")
    add("--date-order", metavar="ORDER", help="dmy, mdy or ymd, for dates like 01/02/2024")
    add("--experiment", metavar="HEADING", help="the column that tells experiments apart")
    add("--pool", action="store_true", help="take all rows of a file as one experiment")
    add("--variable", metavar="HEADING", help="in a long table, the column of output names")
    add("--value", metavar="HEADING", help="in a long table, the column of measurements")
    _repeated(group, "--column", "OUTPUT=HEADING", "an output's column; OUTPUT= if it has none")
    _repeated(group, "--ignore", "HEADING", "a column, an experiment or an output to leave out")
    _repeated(group, "--missing", "TEXT", "a further spelling of 'not measured'")
    _repeated(group, "--skip-rows", "N,N", "rows to leave out, from 1")
    add("--header", type=int, metavar="N", help="the row of the headings, or 0 for none")
    add("--delimiter", metavar="CHAR", help="one character, or tab or space")
    add("--decimal", metavar="CHAR", help="the decimal mark")
    add("--thousands", metavar="CHAR", help="the mark that groups digits")
    add("--encoding", metavar="NAME", help="such as utf-8 or cp1252")
    add("--sheet", metavar="NAME", help="a workbook's sheet, by name or by position from 0")


def _simulate_flags(parser: argparse.ArgumentParser) -> None:
    parser.usage = "msll simulate MODEL.py --param NAME=VALUE --x0 VALUES --times TIMES [flags]"
    parser.epilog = _SIMULATE_EXAMPLE
    add = parser.add_argument
    add("model", metavar="MODEL", help="a file that defines model = ms.Model(...)")
    _repeated(parser, "--param --start", "NAME=VALUE", "a parameter; or all values in order")
    _repeated(parser, "--x0", "VALUES", "the initial state: 30,4, hare=30, or a name in MODEL.py")
    add("--times", required=True, help="FIRST:LAST:COUNT, FIRST:LAST for 101, or a list 0,1,5")
    add("--t0", type=float, metavar="T", help="initial time (default: the first)")
    _integration_flags(parser)
    _json_flag(parser)
    add("--out", metavar="FILE", help="write to a csv, tsv or json file instead of printing")
    _plot_flag(parser)


def _demo_flags(parser: argparse.ArgumentParser) -> None:
    purpose = "cells along a side of the large system, which has 2 N^2 states (default: 40)"
    parser.add_argument("--grid", type=int, default=40, metavar="N", help=purpose)
