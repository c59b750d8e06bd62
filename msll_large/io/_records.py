"""A FitResult as plain data, which files hold and workers return."""

from collections.abc import Mapping
from typing import Any

from msll_large.problem._setup import Setup
from msll_large.results._result import FitResult
from msll_large.shooting._solution import Solution, warm_start

# The fields of format version 1. This list never changes: a field that FitResult gains needs a
# new version, and a rule in `from_record` that fills it in for the older ones.
FIELDS = (
    "param_names", "state_names", "output_names", "p", "stderr", "cov", "local", "local_stderr",
    "x0", "x0_stderr", "sigma", "noise", "ssr", "loglik", "aic", "bic", "dof",
    "t", "z", "fitted", "residuals", "success", "status", "message", "warnings", "iterations",
    "fixed", "log", "at_bound", "undetermined", "undetermined_combinations", "active_constraints",
    "node_times", "nodes", "gaps", "max_gap", "backend", "scheme", "solver", "history", "stats",
)  # fmt: skip


def to_record(result: FitResult) -> dict[str, Any]:
    record: dict[str, Any] = {"fields": {name: getattr(result, name) for name in FIELDS}}
    if result._solution is not None:
        record |= {"estimates": result._solution.setup.start, "active": result._solution._active}
    return record


def from_record(record: Mapping[str, Any], setup: Setup | None = None) -> FitResult:
    """With the `setup` that was fitted, from whatever p0, the result can predict again."""
    result = FitResult(**{name: record["fields"][name] for name in FIELDS})
    if setup is not None and "estimates" in record:
        at_estimate = setup.at(record["estimates"])
        result._solution = Solution(at_estimate, warm_start(result), record["active"])
    return result
