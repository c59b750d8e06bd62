"""What a switch or an event does to the sensitivities.

Let it take x to r(t, x, p), at the time tau where a guard g(t, x, p) reaches a bound. With v the
velocity before (-) and after (+), and g' = g_t + g_x v-,

    Y+ = r_x Y + r_p P + (r_x v- + r_t - v+) dtau,    dtau = -(g_x Y + g_p P) / g'.

The last term is what the moving time causes. Several guards at once give a sum of such terms.
"""

from typing import Any, NamedTuple

from msll_large._typing import Array

Matrix = Any  # dense or sparse
# When a jump comes, among all that happens at one time.
ON_ARRIVAL, AFTER_DOSES, AFTER_SAMPLES = range(3)


class Linear(NamedTuple):
    by_state: Matrix
    by_parameter: Matrix

    def __call__(self, y: Array, p: Array) -> Array:
        return self.by_state @ y + self.by_parameter @ p

    def pull(self, load: Array, on_p: Array) -> Array:
        """The transposes. That by p is added to `on_p`."""
        on_p += self.by_parameter.T @ load
        return self.by_state.T @ load


class Saltation(NamedTuple):
    resets: list[Any]  # r, as a sequence of maps like Linear
    kicks: Matrix  # a column for each dtau; None without delays
    delays: Linear | None

    def __call__(self, y: Array, p: Array) -> Array:
        moved = y
        for reset in self.resets:
            moved = reset(moved, p)
        return moved if self.delays is None else moved + self.kicks @ self.delays(y, p)

    def pull(self, load: Array, on_p: Array) -> Array:
        on_y = load
        for reset in reversed(self.resets):
            on_y = reset.pull(on_y, on_p)
        if self.delays is None:
            return on_y
        return on_y + self.delays.pull(self.kicks.T @ load, on_p)


class Jump(NamedTuple):
    """As a recorded sweep notes it."""

    time: float
    phase: int
    saltations: list[Saltation]
    state: Array  # afterwards
    modes: Array
