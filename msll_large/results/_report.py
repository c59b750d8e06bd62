"""A result as a table of estimates, and as text."""

import textwrap
from typing import Any, NamedTuple

import numpy as np

from msll_large.results._result import FitResult

_MAX_ROWS = 60
_MAX_STATES = 20


class Estimate(NamedTuple):
    name: str
    value: float
    stderr: float
    lower: float
    upper: float
    note: str


def estimates(result: FitResult, level: float = 0.95) -> list[Estimate]:
    """One row for each parameter (for a local one, each experiment) and estimated initial state."""
    result = result._real
    quantile, rows = result._quantile(level), []
    notes = dict.fromkeys(result.fixed, "fixed") | dict.fromkeys(result.at_bound, "at bound")
    notes |= dict.fromkeys(result.undetermined, "undetermined")
    logs = set(result.log)

    def add(name: str, value: float, error: float, is_log: bool = False) -> None:
        reach = quantile * error * np.array([-1.0, 1.0])
        with np.errstate(all="ignore"):
            lower, upper = value * np.exp(reach / value) if is_log else value + reach
        rows.append(
            Estimate(
                name, float(value), float(error), float(lower), float(upper), notes.get(name, "")
            )
        )

    for name, value, error in zip(result.param_names, result.p, result.stderr, strict=True):
        if name in result.local:
            for e, pair in enumerate(
                zip(result.local[name], result.local_stderr[name], strict=True)
            ):
                add(f"{name}[{e}]", *pair, name in logs)
        elif name not in result.stats.get("conditions", ()):
            add(name, value, error, name in logs)
    starts, errors = np.atleast_2d(result.x0), np.atleast_2d(result.x0_stderr)
    for e in range(len(starts) if starts.shape[1] <= _MAX_STATES else 0):
        for name, value, error in zip(result.state_names, starts[e], errors[e], strict=True):
            label = f"{name}(t0)[{e}]" if len(starts) > 1 else f"{name}(t0)"
            if (error != 0 and result.stats["free_initial_states"][e]) or label in notes:
                add(label, value, error)
    return rows


def describe_sigma(sigma: Any) -> str:
    if isinstance(sigma, list):
        return "by experiment"
    values = np.atleast_1d(sigma)
    if values.size > 8:
        return f"{np.nanmin(values):.4g} to {np.nanmax(values):.4g}"
    return ", ".join(f"{value:.4g}" for value in values.ravel())


def _describe_noise(result: FitResult) -> str:
    parts = []
    counts = [noise for noise in result.noise if noise["kind"] in ("poisson", "negative_binomial")]
    others = [noise for noise in result.noise if not any(noise is each for each in counts)]
    if others or not counts:
        how = "estimated" if any(noise["estimated"] for noise in others) else "given"
        parts.append(f"sigma {describe_sigma(result.sigma)} ({how})")
    for noise in counts:
        if "k" in noise:
            how = "estimated" if noise["estimated"] else "given"
            parts.append(f"negative binomial counts with k {noise['k']:.4g} ({how})")
        else:
            parts.append("Poisson counts")
    return "; ".join(parts)


def _counted(count: int, noun: str) -> str:
    return f"{count} {noun}s" if count > 1 else f"{count} {noun}"


def summarise(result: FitResult) -> str:
    rows = estimates(result)
    width = max([len(row.name) for row in rows[:_MAX_ROWS]] + [4])
    lines = [*textwrap.wrap(result.message, 100), ""]
    lines.append(f"{'':{width}}  {'estimate':>12}  {'std. error':>10}  {'95% interval':>25}")
    for row in rows[:_MAX_ROWS]:
        spread = (
            f"{row.stderr:10.3g}  {row.lower:12.5g} {row.upper:12.5g}" if row.stderr != 0 else ""
        )
        lines.append(f"{row.name:{width}}  {row.value:12.6g}  {spread}  {row.note}".rstrip())
    if len(rows) > _MAX_ROWS:
        lines.append(f"... and {len(rows) - _MAX_ROWS} more")
    stats, size, intervals = result.stats, len(result.state_names), result.stats["intervals"]
    lines += [
        "",
        f"{_describe_noise(result)}; sum of squares {result.ssr:.7g}; "
        f"{result.dof:.6g} degrees of freedom",
        f"log likelihood {result.loglik:.7g}; AIC {result.aic:.7g}; BIC {result.bic:.7g}",
        f"{_counted(size, 'state')}; {_counted(intervals, 'interval')}; "
        f"largest gap {result.max_gap:.2g}",
        f"backend {result.backend}; scheme {result.scheme}; solver {result.solver}; "
        f"{stats['seconds']:.3g} s",
    ]
    active = [
        f"active: {name}, multiplier {value:.4g}"
        for name, value in result.active_constraints.items()
    ]
    lines += active[:_MAX_STATES]
    for warning in result.warnings:
        lines += textwrap.wrap(f"Warning: {warning}", 100)
    return "\n".join(lines)
