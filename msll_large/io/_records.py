"""A FitResult as plain data, which files hold and workers return."""

from collections.abc import Mapping
from typing import Any

from msll_large.problem._setup import Setup
from msll_large.results._result import FitResult
from msll_large.results._solution import Estimate, Solution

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
    record: dict[str, Any] = {"fields": {name: getattr(result._real, name) for name in FIELDS}}
    if result._solution is not None:
        estimate = result._solution.estimate
        record |= {"estimates": estimate.parameters, "active": estimate.active}
    return record


def from_record(
    record: Mapping[str, Any], setup: Setup | None = None, sibling: Solution | None = None
) -> FitResult:
    """With the `setup` that was fitted, from whatever p0, the result can predict again.

    It does so with the traced functions of a `sibling` from another start, if one is given.
    """
    result = FitResult(**{name: record["fields"][name] for name in FIELDS})._as_posed()
    if setup is None or "estimates" not in record:
        return result
    estimate = Estimate(record["estimates"], result._trajectory(), record["active"])
    return result._attach(
        sibling.sibling(setup, estimate) if sibling else Solution(setup, estimate)
    )
