"""Trajectories, and their sensitivities."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from msll_large import _checks
from msll_large._memory import require_memory
from msll_large._typing import Array
from msll_large.expm._backends import Backend
from msll_large.integrate._accuracy import (
    Accuracy,
    absolute_tolerances,
    relative_tolerance,
    typical_sizes,
)
from msll_large.integrate._initial_value import InitialValueProblem, checked_start
from msll_large.integrate._stepper import BLOCKS
from msll_large.model._complex import in_real_form, joined
from msll_large.model._model import Model

_CHECKED_TIMES = 4  # at which the trace is compared with calls
_MAX_FIXED_STEPS = 1e9
_TIGHTEST_BY_DIFFERENCES = 1e-8  # for sensitivities: differences have a noise of their own


@dataclass(frozen=True, eq=False)
class Trajectory:
    """States `x` (N, d) at the times `t`; if asked, `dx_dp` (N, d, p) and `dx_dx0` (N, d, d).

    All are complex if x0 is. `dx_dx0` is then (N, d, 2 d): by the real parts of x0, and then by its
    imaginary parts.
    """

    t: Array
    x: Array
    dx_dp: Array | None
    dx_dx0: Array | None
    backend: str
    scheme: str
    stats: dict[str, Any]


def simulate(
    model: Model,
    t: ArrayLike,
    x0: ArrayLike,
    p: Any,
    *,
    t0: float | None = None,
    sensitivities: str | None = None,
    step: float | None = None,
    breakpoints: ArrayLike = (),
    backend: str | Backend = "auto",
    scheme: str = "auto",
    rtol: float | None = None,
    atol: ArrayLike | None = None,
) -> Trajectory:
    """Integrate from `x0` at `t0` (by default the least of `t`) to the times `t`, in any order.

    `sensitivities` is None, "p", "x0" or "all". `step` fixes the step size, but for the last
    step before each time. No step crosses one of the `breakpoints`. `rtol` defaults to 1e-8, and
    for a costly model up to 1e-6; `atol` by default follows each state's own size.
    Raises ModelError, a ValueError, if the integration fails.
    """
    times = np.atleast_1d(_checks.real_array(t, "t"))
    if times.ndim != 1 or not len(times):
        raise ValueError(f"t must be a non-empty list of times; its shape is {times.shape}")
    start = float(times.min()) if t0 is None else _checks.number(t0, "t0")
    if start > times.min():
        raise ValueError(f"t0 = {start} is after the time {times.min()} in t")
    if sensitivities is not None:
        _checks.choice(sensitivities, "sensitivities", ("p", "x0", "all"))
    posed = model
    model, x0 = in_real_form(model, x0)
    x0, p = checked_start(model, x0, p)
    size, (kept, order) = len(x0), np.unique(times, return_inverse=True)
    by_p = len(p) if sensitivities in ("p", "all") else 0
    by_x0 = size if sensitivities in ("x0", "all") else 0
    columns = 1 + by_p + by_x0
    needed = 8 * size * columns * (2 * len(times) + BLOCKS)
    require_memory(needed, f"sensitivities={sensitivities!r}", "fewer times or sensitivities")
    fixed = 0.0 if step is None else _checks.positive(step, "step")
    if fixed and (kept[-1] - start) / fixed > _MAX_FIXED_STEPS:
        raise ValueError(f"step = {step} would take more than {_MAX_FIXED_STEPS:.0e} steps")
    rtol, atol = (
        None if rtol is None else relative_tolerance(rtol),
        absolute_tolerances(model._in_state_order(atol, "atol"), size),
    )
    problem = InitialValueProblem(
        model, (start, x0, p), breakpoints, columns, by_p > 0, backend, scheme
    )
    dynamics, rtol = problem.flow.dynamics, rtol or problem.policy.simulation_rtol
    tightest = problem.policy.tightest_rtol if dynamics.is_exact else _TIGHTEST_BY_DIFFERENCES
    accuracy = Accuracy(rtol, max(rtol, tightest), atol, fixed, sizes=typical_sizes(x0))

    # Columns are integrated as relative changes, which is what the error norm expects.
    units = np.abs(np.concatenate([[1.0], p[:by_p], x0[:by_x0]]))
    units[units == 0] = 1.0
    seeds = np.eye(len(p), columns, 1) * units if by_p else np.zeros((len(p), columns))
    block = np.eye(size, columns, 1 + by_p) * units
    block[:, 0] = x0
    path = problem.run(start, kept[-1], kept, block, seeds, accuracy)
    checked = range(len(kept) - 1, -1, -max(len(kept) // _CHECKED_TIMES, 1))
    if not dynamics.check_against_calls((kept.item(i), path.kept[i, :, 0], p) for i in checked):
        accuracy = accuracy._replace(sensitivity_rtol=max(rtol, _TIGHTEST_BY_DIFFERENCES))
        path = problem.run(start, kept[-1], kept, block, seeds, accuracy)
    blocks = path.kept[order]
    blocks /= units
    if model is not posed:
        blocks = joined(blocks, axis=1)
    work = problem.flow.work
    return Trajectory(
        t=times,
        x=np.ascontiguousarray(blocks[:, :, 0]),
        dx_dp=blocks[:, :, 1 : 1 + by_p] if sensitivities in ("p", "all") else None,
        dx_dx0=blocks[:, :, 1 + by_p :] if by_x0 else None,
        backend=work.backend,
        scheme=work.scheme(scheme),
        stats=work.statistics() | dynamics.statistics(),
    )
