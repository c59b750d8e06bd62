"""What the search needs of a problem. It is, in the paper's notation,

    minimise |r(u, s)|^2   such that the gaps c(u, s) vanish, and the constraints hold,

for the unknowns u and the nodes s. How r and c are computed is the problem's own affair, but they
have a relative error, `rtol`, which the search chooses.
"""

import math
from typing import NamedTuple, Protocol, TypeVar

from msll_large._typing import Array, Indices


class Point(Protocol):
    """The problem, evaluated at some unknowns and nodes."""

    @property
    def u(self) -> Array: ...

    @property
    def cost(self) -> float:
        """-2 log of likelihood times prior, but for a constant. The gaps are not in it."""

    @property
    def squares(self) -> float:
        """The sum of the squared standardised errors."""

    @property
    def rtol(self) -> float: ...

    @property
    def data_norm(self) -> float:
        """The norm of the standardised data, so that the error of r is about rtol times this."""

    @property
    def gap_squares(self) -> Array:
        """For each component of a node, the sum of its squared gaps."""

    @property
    def gap_count(self) -> int: ...

    @property
    def node_sizes(self) -> Array:
        """For each component of a node, its typical range."""

    @property
    def gap_units(self) -> Array:
        """For each component, the weight at which its gap counts like an error in the data."""

    @property
    def shortfalls(self) -> Array | None:
        """By how much each constraint is missed: zero if it holds. None if there are none."""


class Step(NamedTuple):
    """A fraction a of the step changes the linearised cost by 2 a slope + a^2 curvature.

    Gaps that have weights count among the residuals. Those without, it closes in full.
    """

    u: Array
    nodes: list[Array]
    slope: float
    curvature: float
    scaled_norm: float  # of u, in scales
    restricted: bool  # whether a trust radius or damping may have shortened it
    shortfalls: Array | None = None  # of the linearised constraints, if they cannot all be met
    multipliers: Array | None = None
    active: Indices | None = None
    solved: bool = True  # False if an iterative solver ran out of iterations


class Linearization(Protocol):
    """The linearised problem at a point."""

    @property
    def norms(self) -> Array:
        """Each unknown's effect on the residuals."""

    @property
    def least_scales(self) -> Array | None:
        """Lower limits that the solver needs for the unknowns' scales."""

    @property
    def honours_radius(self) -> bool:
        """Whether `step` can find the damping that fits a radius. If not, it ignores the radius."""

    def step(
        self, damping: Array, scales: Array, radius: float, room: Array, precision: float
    ) -> Step:
        """The step of least cost when each du also costs (damping du)^2.

        It keeps |du / scales| <= radius, room[0] <= du <= room[1], and the constraints. An
        iterative solver may leave an error of `precision` in the residuals.
        """

    def error_bars(self, damping: Array) -> Array:
        """For each unknown, its standard error; or a number that changes as that does."""

    def constraint_units(self, scales: Array) -> Array:
        """For each constraint, the violation that is as hard to mend as one error in the data."""


class DirectModel(Linearization, Protocol):
    """A linearisation that honours a radius can also do these."""

    @property
    def first_common(self) -> int:
        """The unknowns from this one on are common to all experiments."""

    def gradient(self, du: Array) -> Array:
        """Half that of the linearised cost after a step, with the nodes eliminated."""

    def with_rows(self, rows: Array) -> "DirectModel":
        """For steps only, which then also cost |rows du[first_common:]|^2."""


class Precision(NamedTuple):
    """How accurately the next points are to be evaluated."""

    rtol: float
    tightening: float = 1.0  # a factor on the final rtol, after its errors were seen to matter
    fineness: float = 1.0  # a factor on the tolerance of the derivatives


class ErrorLevel(NamedTuple):
    """What an evaluation knows of its own relative error, before that is magnified."""

    estimated: float  # only ratios of it are reliable; never zero
    tolerance: float | None  # if errors that are not estimated, but follow it, may matter
    bound: float  # infinite where it may be magnified beyond what the derivatives show
    steps: float = math.inf  # of the integration; infinite if not known


P = TypeVar("P", bound=Point)


class Problem(Protocol[P]):
    """Points are values: no method changes the one that it is given."""

    @property
    def simulation_is_free(self) -> bool:
        """Whether `move` costs no more with `simulate` than without."""

    def linearize(
        self, point: P, gap_weights: Array | None, node_damping: float, constrained: bool
    ) -> Linearization:
        """Gaps count as residuals with `gap_weights`; with None they must vanish."""

    def move(
        self, point: P, step: Step, fraction: float, precision: Precision, simulate: bool
    ) -> P | None:
        """The point after a fraction of the step, or None if it cannot be evaluated.

        With `simulate`, the nodes are those at which the gaps vanish.
        """

    def extrapolate(self, point: P, step: Step, gap_share: float) -> P | None:
        """The point after a short step, to first order, with that share of its gaps left.

        None if the problem is not smooth or simple enough for that.
        """

    def with_values_of(self, point: P, trial: P) -> P:
        """The derivatives of `point` with the residuals and gaps of `trial`."""

    def recalibrate(self, point: P, moved_far: bool) -> P:
        """The same point, with the noise estimates and the scales brought up to date."""

    def sharpened(self, point: P, step_length: float) -> P | None:
        """The same point under a cost that is less smoothed, if a step so short calls for one.

        With a length of zero, None means that the cost is the final one.
        """

    def refine(self, point: P) -> P:
        """The same point, with more nodes if it needs them."""

    def reseed(self, point: P, turn: int) -> P | None:
        """With fresh nodes in the few places that are caught in a local minimum; None if none."""

    def is_stable(self, point: P) -> bool:
        """Whether errors are known to grow so little that simulated nodes stay near the point's."""

    def gap_effect(self, point: P) -> float:
        """The squared change of the residuals that closing the gaps would cause, where known."""

    def gaps_closed(self, point: P, slack: float) -> bool: ...

    def unknown_sizes(self, point: P) -> Array:
        """What the nodes say of each unknown's typical size; zero where nothing."""

    def error_levels(self, point: P) -> tuple[ErrorLevel, ErrorLevel]:
        """Of the residuals and gaps, and of their derivatives."""

    def finer(self, point: P, precision: Precision) -> Precision:
        """A precision at which both are several times lower."""
