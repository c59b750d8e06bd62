"""Whether `rhs` jumps where no guard says so, as when it is not traced.

Such a jump may be stepped over, and the sensitivities do not allow for it. Along a line in t or in
x, a second difference of `rhs` shrinks with its spacing, unless it straddles a jump. So the part
with the largest one is halved until that has faded, or persists.
"""

import contextlib
from collections.abc import Callable

import numpy as np

from msll_large._interrupts import reraise_interrupt
from msll_large._typing import Array
from msll_large.integrate.flow import NO_TIMES, IntegrationError
from msll_large.shooting._objective import Objective
from msll_large.shooting._point import Point
from msll_large.shooting._shot import Piece, Shot

_LINES = 32  # in all experiments together
_LEAST_TIMES, _TIMES, _SUSPECTS = 200, 2000, 3
_GOLDEN = (5**0.5 - 1) / 2
_HALVINGS = 30
_LEAST_JUMP = 0.01  # of the largest value of that entry of rhs
_NEGLIGIBLE = 1e-8  # of the largest value of any; an entry so small may be all roundoff


def time_of_jump(objective: Objective, point: Point) -> float | None:
    """About when the fitted trajectory meets such a jump, if it is seen to."""
    dynamics = objective.engine.dynamics
    if not dynamics.may_hide_jumps:
        return None
    experiments = list(zip(objective.shots, point.pieces, strict=True))[:_LINES]
    for shot, piece in experiments:
        times = np.linspace(piece.mesh.node_times[0], shot.end, 1 + _LINES // len(experiments))
        with contextlib.suppress(IntegrationError):
            states = _states_at(shot, piece, point, np.unique(times))
            if (time := _first_jump(shot, piece, times, states)) is not None:
                return time
    return None


def _states_at(shot: Shot, piece: Piece, point: Point, times: Array) -> Array:
    columns = shot.state_alone()
    schedule = shot.schedule(piece.mesh.node_times, NO_TIMES, times)
    return shot.sweep(columns, piece.inputs, piece.nodes, schedule, point.accuracy).kept[:, :, 0]


def _first_jump(shot: Shot, piece: Piece, times: Array, states: Array) -> float | None:
    dynamics, p = shot.engine.dynamics, shot.extend(piece.inputs.p)

    def rates(t: float, x: Array) -> Array:
        try:
            return np.array(dynamics.values(t, x, p))
        except Exception as error:  # a line may leave the domain where the trajectory does not
            reraise_interrupt(error)
            return np.full(len(x), np.nan)

    sizes = np.fmax.reduce([np.abs(rates(t, x)) for t, x in zip(times, states, strict=False)])
    sizes += _NEGLIGIBLE * np.fmax.reduce(sizes) + np.finfo(float).tiny
    for t, start, end in zip(times.tolist(), states, states[1:], strict=False):
        if jumps_between(lambda x, t=t: rates(t, x) / sizes, start, end):  # type: ignore[misc]
            return t
    if not len(dynamics.program.drift):
        return None
    count = min(_TIMES, piece.work.rhs_evaluations + _LEAST_TIMES)
    x = states[len(states) // 2]
    return _jump_in_time(lambda t: rates(t, x), piece.mesh.schedule.stretches, count, sizes)


def _jump_in_time(
    rates: Callable[[float], Array], stretches: Array, count: int, sizes: Array
) -> float | None:
    """Within a stretch, from so many times in all. They are uneven, lest they miss a period."""
    span = stretches[-1, 1] - stretches[0, 0]
    for start, end in stretches[:_LINES].tolist() if span else ():
        shares = np.arange(int(count * (end - start) / span)) * _GOLDEN % 1
        times = start + (end - start) * np.sort(np.append(shares, 1.0))
        changes = np.abs(np.diff([rates(t) for t in times.tolist()], axis=0))
        units = np.fmax(sizes, changes.max(axis=0, initial=0.0))

        def scaled(t: Array, units: Array = units) -> Array:
            return rates(t.item()) / units

        for i in np.argsort(-(changes / units).max(axis=1))[:_SUSPECTS]:
            if jumps_between(scaled, times[i], times[i + 1]):
                return float(times[i])
    return None


def jumps_between(function: Callable[[Array], Array], start: Array, end: Array) -> bool:
    """Whether some entry of the function, whose values are about 1, jumps on that line."""
    points = [start, 0.5 * (start + end), end]
    values = [function(x) for x in points]
    for _ in range(_HALVINGS):
        for i in (2, 1):
            points.insert(i, 0.5 * (points[i - 1] + points[i]))
            values.insert(i, function(points[i]))
        bends = np.abs(np.diff(values, 2, axis=0))[::2].max(axis=1)  # in the two halves
        if not bends.max() > _LEAST_JUMP:
            return False
        first = 2 * int(bends.argmax())
        points, values = points[first : first + 3], values[first : first + 3]
    return True
