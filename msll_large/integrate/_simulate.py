"""Trajectories, their sensitivities, and Lyapunov exponents."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from msll_large import _checks
from msll_large._memory import require_memory
from msll_large._native.jit import available_cores
from msll_large._native.lanes import to_panels
from msll_large._typing import Array
from msll_large.expm._backends import Backend, resolve_backend
from msll_large.integrate._integrator import (
    LARGE,
    Accuracy,
    IntegrationError,
    Integrator,
    new_task,
    scheme_name,
    typical_sizes,
    work_statistics,
)
from msll_large.integrate._schedule import NO_TIMES, build_schedule, stretch_starts
from msll_large.integrate._stepper import BLOCKS, SCHEMES
from msll_large.integrate._sweep import FOLLOW, Record
from msll_large.model._function import Function
from msll_large.model._model import Model, ModelError

_MAX_FIXED_STEPS = 1e9
_MAX_RENORMALISATIONS = 10_000_000


@dataclass(frozen=True, eq=False)
class Trajectory:
    """States `x` (N, d) at the times `t`; if asked, `dx_dp` (N, d, p) and `dx_dx0` (N, d, d)."""

    t: Array
    x: Array
    dx_dp: Array | None
    dx_dx0: Array | None
    backend: str
    scheme: str
    stats: dict[str, Any]


def absolute_tolerances(atol: ArrayLike | None, size: int) -> Array | None:
    if atol is None:
        return None
    values = _checks.real_array(atol, "atol")
    if values.shape not in ((), (size,)) or (values < 0).any():
        raise ValueError(f"atol must be a number or {size} numbers, none negative")
    return np.maximum(np.broadcast_to(values, size), 1e-120)


def relative_tolerance(rtol: float) -> float:
    if _checks.positive(rtol, "rtol") >= 1:
        raise ValueError(f"rtol must be under 1, not {rtol}")
    return max(float(rtol), 1e-14)


class _Flow:
    """The checked inputs of one initial value problem, and its integrator."""

    def __init__(self, model: Model, t0: float, x0: ArrayLike, p: Any, breakpoints: Any) -> None:
        if not isinstance(model, Model):
            raise ValueError(f"model must be a Model, not {type(model).__name__}")
        self.model, self.t0, self.p = model, t0, model._parameter_values(p, "p")
        self.x0 = np.atleast_1d(_checks.real_array(x0, "x0"))
        if self.x0.shape != (len(model.states),):
            raise ValueError(
                f"x0 must hold {len(model.states)} values, but has shape {self.x0.shape}"
            )
        self.breakpoints = _checks.real_array(breakpoints, "breakpoints").ravel()

    def prepare(self, columns: int, by_p: bool, backend: Any, scheme: str) -> None:
        model, point = self.model, (self.t0, self.x0, self.p)
        backend = resolve_backend(backend, len(self.x0))
        _checks.choice(scheme, "scheme", SCHEMES)
        model._check_at(*point)
        active = np.full(len(self.p), by_p)
        dynamics = Function(model.rhs, "rhs", point, active, jac=model.jac, sparsity=model.sparsity)
        self.breakpoints = np.concatenate([self.breakpoints, dynamics.switch_times(self.p)])
        self.integrator = Integrator(dynamics, None, columns, backend, scheme, available_cores())

    def run(
        self, start: float, end: float, kept: Array, block: Array, seeds: Array, accuracy: Accuracy
    ) -> Record:
        starts = stretch_starts(start, end, self.breakpoints)
        schedule = build_schedule(starts[:1], end, starts, kept=kept)
        task = new_task(FOLLOW, self.p, block[None, :, 0].copy(), to_panels(block))
        try:
            return self.integrator.run(schedule, task, to_panels(seeds), accuracy)
        except IntegrationError as error:
            raise ModelError(
                f"the integration stopped at {self.model._describe(error.time, self.p)}: "
                f"{error.cause}. The state {self.model.states[error.state]!r} "
                f"was {error.value:.6g}."
            ) from error.__cause__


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
    from 200 states on to 1e-6; `atol` by default follows each state's own size.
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
    flow = _Flow(model, start, x0, p, breakpoints)
    size, (kept, order) = len(flow.x0), np.unique(times, return_inverse=True)
    by_p = len(flow.p) * (sensitivities in ("p", "all"))
    by_x0 = size * (sensitivities in ("x0", "all"))
    columns = 1 + by_p + by_x0
    needed = 8 * size * columns * (2 * len(times) + BLOCKS)
    require_memory(needed, f"sensitivities={sensitivities!r}", "fewer times or sensitivities")
    fixed = 0.0 if step is None else _checks.positive(step, "step")
    if fixed and (kept[-1] - start) / fixed > _MAX_FIXED_STEPS:
        raise ValueError(f"step = {step} would take more than {_MAX_FIXED_STEPS:.0e} steps")
    rtol = (1e-8 if size < LARGE else 1e-6) if rtol is None else relative_tolerance(rtol)
    accuracy = Accuracy(
        rtol, max(rtol, 1e-11), absolute_tolerances(atol, size), fixed, sizes=typical_sizes(flow.x0)
    )
    flow.prepare(columns, by_p > 0, backend, scheme)
    if not flow.integrator.dynamics.is_exact:  # differences have a noise of their own
        accuracy = accuracy._replace(sensitivity_rtol=max(rtol, 1e-8))

    # Columns are integrated as relative changes, which is what the error norm expects.
    units = np.abs(np.concatenate([[1.0], flow.p[:by_p], flow.x0[:by_x0]]))
    units[units == 0] = 1.0
    seeds = np.eye(len(flow.p), columns, 1) * (by_p > 0) * units
    block = np.eye(size, columns, 1 + by_p) * units
    block[:, 0] = flow.x0
    blocks = flow.run(start, kept[-1], kept, block, seeds, accuracy).kept[order]
    blocks /= units
    counts, dynamics = flow.integrator.counts(), flow.integrator.dynamics
    return Trajectory(
        t=times,
        x=np.ascontiguousarray(blocks[:, :, 0]),
        dx_dp=blocks[:, :, 1 : 1 + by_p] if sensitivities in ("p", "all") else None,
        dx_dx0=blocks[:, :, 1 + by_p :] if by_x0 else None,
        backend=flow.integrator.backend_name,
        scheme=scheme_name(counts, scheme),
        stats=work_statistics(counts) | dynamics.statistics(),
    )


def lyapunov(
    model: Model,
    x0: ArrayLike,
    p: Any,
    duration: float,
    *,
    count: int | None = None,
    transient: float | None = None,
    backend: str | Backend = "auto",
    rtol: float = 1e-6,
) -> Array:
    """The leading `count` Lyapunov exponents, largest first, averaged over `duration`.

    `count` defaults to all of them, and from 200 states on to 7. First the state and the
    directions settle for the time `transient`, by default a tenth of `duration`. The
    sensitivities are made orthonormal again whenever their lengths have drifted apart.
    """
    flow = _Flow(model, 0.0, x0, p, ())
    size, duration = len(flow.x0), _checks.positive(duration, "duration")
    count = (size if size < LARGE else 7) if count is None else _checks.count(count, "count")
    if count > size:
        raise ValueError(f"count = {count} exceeds the number of states, {size}")
    settle = (
        duration / 10
        if transient is None
        else transient and _checks.positive(transient, "transient")
    )
    require_memory(8 * size * count * 3 * BLOCKS, f"count={count}", "a smaller count")
    accuracy = Accuracy(relative_tolerance(rtol), relative_tolerance(rtol))
    flow.prepare(1 + count, False, backend, "auto")

    directions = np.linalg.qr(np.random.default_rng(0).standard_normal((size, count)))[0]
    block, seeds = np.column_stack([flow.x0, directions]), np.zeros((len(flow.p), 1 + count))
    total, t, span = np.zeros(count), 0.0, duration / 1000
    for _ in range(_MAX_RENORMALISATIONS):
        goal = settle if t < settle else settle + duration
        end = min(t + span, goal)
        after = flow.run(t, end, NO_TIMES, block, seeds, accuracy).ends[0]
        directions, triangle = np.linalg.qr(after[:, 1:])
        growth = np.log(np.maximum(np.abs(np.diag(triangle)), 1e-300))
        spread = max(growth.max(), 0.0) - min(growth.min(), 0.0)
        span = (end - t) * min(2.0, 4.0 / (spread + 1e-3))
        if spread < 9.0:  # else the weakest direction has lost too many digits: go back
            total += growth * (t >= settle)
            block[:, 0], block[:, 1:], t = after[:, 0], directions, end
        if t >= settle + duration:
            return np.sort(total / duration)[::-1].copy()
    raise ModelError("the exponents are too far apart for this duration; ask for a smaller count")
