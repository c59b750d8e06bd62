"""Lyapunov exponents, from sensitivities that are kept orthonormal (Benettin and others 1980)."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from msll_large import _checks
from msll_large._memory import require_memory
from msll_large._typing import Array
from msll_large.expm._backends import Backend
from msll_large.integrate._accuracy import Accuracy, relative_tolerance
from msll_large.integrate._initial_value import InitialValueProblem, checked_start
from msll_large.integrate._schedule import NO_TIMES
from msll_large.integrate._stepper import BLOCKS
from msll_large.model._complex import in_real_form
from msll_large.model._model import Model, ModelError

_MAX_RENORMALISATIONS = 10_000_000
_MAX_RETREATS = 6
_MANY_STATES, _LEADING = 200, 7  # from so many on, only one panel of exponents is the default
# How far the logarithms of the directions' lengths are meant to drift apart between two
# renormalisations; and the drift at which the weakest has lost too many digits.
_AIMED_DRIFT, _MAX_DRIFT = 4.0, 9.0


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
    sensitivities are made orthonormal again whenever their lengths have drifted apart. A complex
    state counts as two.
    """
    model, x0 = in_real_form(model, x0)
    x0, p = checked_start(model, x0, p)
    size, duration = len(x0), _checks.positive(duration, "duration")
    if count is None:
        count = size if size < _MANY_STATES else _LEADING
    if (count := _checks.count(count, "count")) > size:
        raise ValueError(f"count = {count} exceeds the number of states, {size}")
    settle = (
        duration / 10
        if transient is None
        else transient and _checks.positive(transient, "transient")
    )
    require_memory(8 * size * count * 3 * BLOCKS, f"count={count}", "a smaller count")
    accuracy = Accuracy(relative_tolerance(rtol), relative_tolerance(rtol))
    problem = InitialValueProblem(model, (0.0, x0, p), (), 1 + count, False, backend, "auto")

    directions = np.linalg.qr(np.random.default_rng(0).standard_normal((size, count)))[0]
    block, seeds = np.column_stack([x0, directions]), np.zeros((len(p), 1 + count))
    total, retreats = np.zeros(count), 0
    t, span = 0.0, duration / 1000
    for _ in range(_MAX_RENORMALISATIONS):
        end = min(t + span, settle if t < settle else settle + duration)
        try:
            after = problem.run(t, end, NO_TIMES, block, seeds, accuracy).ends[0]
        except ModelError:  # over too long a span, the directions overflow
            retreats += 1
            if retreats > _MAX_RETREATS:
                raise
            span = (end - t) / 10
            continue
        directions, triangle = np.linalg.qr(after[:, 1:])
        growth = np.log(np.maximum(np.abs(np.diag(triangle)), 1e-300))
        drift = max(growth.max(), 0.0) - min(growth.min(), 0.0)
        span = (end - t) * min(2.0, _AIMED_DRIFT / (drift + 1e-3))
        if drift < _MAX_DRIFT:  # otherwise the span is tried again, shorter
            if t >= settle:
                total += growth
            block, t = np.column_stack([after[:, 0], directions]), end
        if t >= settle + duration:
            return np.sort(total / duration)[::-1].copy()
    raise ModelError("the exponents are too far apart for this duration; ask for a smaller count")
