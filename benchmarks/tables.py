"""The tables of docs/benchmarks.md, from the figures that the rows measured.

Each lies between `<!-- table: NAME -->` and `<!-- end -->`. Figures keep two digits, which is all
that the noise of a timing allows.
"""

import math
import re
import statistics
from collections.abc import Callable
from typing import NamedTuple

Lines = list[list[str]]  # each holds the cells after the label


def figure(value: float) -> str:
    """Two significant digits."""
    if not math.isfinite(value) or value == 0:
        return f"{value:g}"
    rounded = float(f"{value:.1e}")
    return f"{rounded:,.{max(0, 1 - math.floor(math.log10(abs(rounded))))}f}"


def duration(seconds: float) -> str:
    return f"{figure(1e3 * seconds)} ms" if seconds < 0.1 else f"{figure(seconds)} s"


def memory(megabytes: float) -> str:
    return f"{figure(megabytes)} MB" if megabytes < 1000 else f"{figure(megabytes / 1000)} GB"


def small(value: float) -> str:
    return re.sub(r"e([+-])0", r"e\1", f"{value:.0e}") if value else "0"


def speed(ratio: float, bound: str = "") -> str:
    """A loss stands out."""
    text = f"{bound}{figure(ratio)} times"
    return f"**{text}**" if ratio < 1 else text


def fit_time(report: dict) -> str:
    if "failed" in report:
        return "fails"
    text = duration(report["seconds"])
    if report["stopped"]:
        return f"stopped at {text}"
    if report["counts"]:
        return text
    if report["success"]:
        return f"{text}, {figure(report['off'])} standard errors off"
    return f"{text}, not converged"


def _race(m: dict) -> Lines:
    ours = [f"{m['states']:,}", fit_time(m["ours"]), memory(m["ours"]["peak"])]
    lines = []
    for name, peer in m["peers"].items():
        ratio = speed(m["speeds"][name]) if m["ours"]["counts"] and peer["counts"] else ""
        lines.append([*([""] * len(ours) if lines else ours), f"`{name}`", fit_time(peer), ratio])
    return lines or [ours]


def _small_race(m: dict) -> Lines:
    cells = [f"{m['states']:,}", fit_time(m["ours"])]
    if peer := m["peers"].get("casadi_multiple"):
        cells += [fit_time(peer), duration(peer["setup"]) if "setup" in peer else ""]
        if m["ours"]["counts"] and peer["counts"]:
            cells.append(speed(m["speeds"]["casadi_multiple"]))
    return [cells]


def _zoo(m: dict) -> Lines:
    cells = [f"{m['states']:,}", fit_time(m["ours"])]
    if peer := m.get("peer"):
        bound = "over " if peer.get("stopped") else ""
        cells += [fit_time(peer), speed(m["speed"], bound) if "speed" in m else "**none**"]
    return [cells]


def _mean_speed(outcomes: list[dict]) -> str:
    ratios = [m["speed"] for m in outcomes if "speed" in m]
    if not ratios:
        return ""
    text = (
        f"The geometric mean of the speeds is {figure(statistics.geometric_mean(ratios))}, "
        f"and the least is {figure(min(ratios))}."
    )
    left_out = len(outcomes) - len(ratios)
    return text + (f" That leaves out the {left_out} without a speed." if left_out else "")


def _truth(m: dict) -> Lines:
    ours, found = m["ours"], "yes" if m["met"] else "**no**"
    return [[f"{m['states']:,}", fit_time(ours), figure(m["off"]), small(ours["gap"]), found]]


def _threads(m: dict) -> Lines:
    gain = m["one"]["seconds"] / m["two"]["seconds"]
    return [[fit_time(m["one"]), fit_time(m["two"]), speed(gain)]]


def _bandwidth(m: dict) -> Lines:
    return [
        [f"{figure(m['stream'] / 1e9)} GB/s", kernel, f"{figure(100 * rate / m['stream'])}%"]
        for kernel, rate in m["kernels"].items()
    ]


def _waiting(m: dict) -> Lines:
    return [[duration(m["seconds"]), duration(m["casadi"]) if m.get("casadi") else ""]]


def _petab(m: dict) -> Lines:
    lines = []
    for kind in "value", "gradient":
        ours, peer = m[kind]["seconds"]
        errors = map(small, m[kind]["errors"])
        lines.append([kind, duration(ours), duration(peer), speed(peer / ours), *errors])
    return lines


def _optima_ratio(m: dict) -> float | None:
    """A peer that never reached the best optimum is credited with reaching it once."""
    ours, peer = m["ours"], m["peer"]
    if not ours["hits"] and not peer["hits"]:
        return None
    return (ours["hits"] / ours["seconds"]) / (max(peer["hits"], 1) / peer["seconds"])


def _optima(m: dict) -> Lines:
    lines, ratio = [], _optima_ratio(m)
    for tool, report in ("ours", m["ours"]), ("pyPESTO", m["peer"]):
        best = max((v for v in report["reached"] if not math.isnan(v)), default=-math.inf)
        below, rate = round(m["best"] - best, 2), 60 * report["hits"] / report["seconds"]
        starts = str(len(report["reached"]))
        lines.append([tool, duration(report["seconds"]), starts, figure(below), figure(rate)])
    bound = "" if m["peer"]["hits"] else "over "
    lines[0].append("neither solves it" if ratio is None else speed(ratio, bound))
    return lines


def _mean_optima(outcomes: list[dict]) -> str:
    ratios = [_optima_ratio(m) for m in outcomes if "best" in m]
    ratios = [ratio for ratio in ratios if ratio is not None]
    if not ratios:
        return ""
    mean = statistics.geometric_mean(ratios) if all(ratios) else 0
    return f"The geometric mean over the {len(ratios)} that either tool solves is {figure(mean)}."


def _lang(m: dict) -> Lines:
    change, end = f"{m['nominal']:,.1f} to {m['loglik']:,.1f}", f"`{m['status']}`"
    sizes = map(str, (m["states"], m["parameters"], m["iterations"]))
    return [[*sizes, duration(m["seconds"]), change, end]]


def _network(m: dict) -> Lines:
    times = duration(m["value"]), duration(m["gradient"]), figure(m["gradient"] / m["value"])
    errors = small(m["value_error"]), small(m["gradient_error"])
    return [[f"{m['states']:,}", f"{m['parameters']:,}", *times, *errors]]


def _scaling(m: dict) -> Lines:
    first, second = m["first"], m["second"]
    growth = f"{figure(second['seconds'] / first['seconds'])} times"
    peaks = f"{memory(first['peak'])} to {memory(second['peak'])}"
    return [[f"{fit_time(first)} to {fit_time(second)}", growth, peaks]]


def _unknowns(m: dict) -> Lines:
    return [[fit_time(m["ours"]), memory(m["ours"]["peak"]), f"{figure(100 * m['error'])}%"]]


def _chaos(m: dict) -> Lines:
    found = f"{m['found']} of {m['seeds']}"
    return [[found, duration(m["seconds"]), memory(m["peak"]), small(m["gap"])]]


def _accuracy(m: dict) -> Lines:
    shifts = f"{m['shift']:.2f}", f"{m['reported']:.2f}"
    return [[f"{m['states']:,}", f"{m['found']} of {m['seeds']}", *shifts, f"{m['error']:.1%}"]]


def _expmv(m: dict) -> Lines:
    times = [
        duration(report["seconds"]) + ("" if report["counts"] else ", inaccurate")
        for report in (m["ours"], *m["peers"])
    ]
    return [[*times, speed(m["speed"])]]


def _robustness(m: dict) -> Lines:
    cells = [f"{m['seeds'] - len(m['missed'])} of {m['seeds']}"]
    cells.append(small(m["gap"]) if "gap" in m else "")
    if "bias" in m:
        cells += [f"{m['bias']:.2f}", "{:.0%} to {:.0%}".format(*m["cover"])]
    return [cells]


def _lyapunov(m: dict) -> Lines:
    return [[", ".join(f"{value:z.2f}" for value in m["exponents"])]]


class Table(NamedTuple):
    heading: str  # its cells, between bars
    lines: Callable[[dict], Lines]
    summary: Callable[[list[dict]], str] = lambda outcomes: ""


TABLES = {
    "large": Table("problem | states | ours | our memory | peer | its time | our speed", _race),
    "threads": Table("problem | one thread | two threads | gain", _threads),
    "bandwidth": Table("on | the stream | kernel | its share", _bandwidth),
    "zoo": Table("model | states | ours | `scipy_plain` | our speed", _zoo, _mean_speed),
    "published": Table("field | states | time | standard errors from the truth | largest gap"
                       " | finds the truth", _truth),
    "small": Table("workload | states | ours | `casadi_multiple`, solve alone | its set-up"
                   " | our speed", _small_race),
    "waiting": Table("wait | ours | with `casadi_multiple`", _waiting),
    "petab": Table("problem | of | ours | AMICI | our speed | our error | its error", _petab),
    "optima": Table("problem | tool | time | starts | its best, below the best known"
                    " | best optima a minute | our speed", _optima, _mean_optima),
    "lang": Table("problem | states | parameters | iterations | time | log-likelihood | ends",
                  _lang),
    "network": Table("problem | states | parameters | value | gradient | ratio | error of the value"
                     " | of the gradient", _network),
    "scaling": Table("problem | time | growth | memory", _scaling),
    "unknowns": Table("problem | time | memory | error of the parameters", _unknowns),
    "chaos": Table("system | finds the truth | time of a fit | memory | largest gap", _chaos),
    "accuracy": Table("model | states | finds the truth | standard errors from the optimum"
                      " | as reported | error of the standard errors", _accuracy),
    "expmv": Table("matrix | ours | `expm_multiply` | `funm_multiply_krylov` | our speed", _expmv,
                   _mean_speed),
    "robustness": Table("workload | finds the truth | largest gap | bias, in standard errors"
                        " | coverage of 95% intervals", _robustness),
    "lyapunov": Table("system | exponents", _lyapunov),
}  # fmt: skip


def render(name: str, rows: list[tuple[str, dict | None]]) -> str:
    """`rows` holds each label with its outcome, or with None if it was not run."""
    table = TABLES[name]
    width = table.heading.count("|") + 1
    text = [f"| {table.heading} |", "|---" * width + "|"]
    for label, outcome in rows:
        if outcome is None:
            lines = [["not run"]]
        elif "failed" in outcome:
            lines = [["**fails**"]]
        else:
            lines = table.lines(outcome)
        for index, cells in enumerate(lines):
            padded = ["" if index else label, *cells, *[""] * (width - 1 - len(cells))]
            text.append("|" + "".join(f" {cell} |" if cell else " |" for cell in padded))
    summary = table.summary([outcome or {} for _, outcome in rows])
    return "\n".join(text + (["", summary] if summary else []))


def replace(page: str, name: str, text: str) -> str:
    markers = re.compile(rf"(<!-- table: {name} -->\n).*?(<!-- end -->)", re.DOTALL)
    page, count = markers.subn(lambda match: f"{match[1]}\n{text}\n\n{match[2]}", page)
    if count != 1:
        raise ValueError(f"the page has {count} tables named {name!r}, and needs one")
    return page
