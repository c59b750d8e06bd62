"""The present form of a switched model: its modes, and the bounds within which those hold.

Where both sides of a switch push the solution back to it, the solution *slides* along it
(Filippov). The level then follows the guard within a thin layer, so that the model is stiff but
smooth there, and its sensitivities need nothing special. It leaves where the level reaches a stair.
"""

import numpy as np

from msll_large._typing import Array, Indices
from msll_large.integrate._watch import Watch
from msll_large.model import _opcodes as op
from msll_large.model._guards import Staircases


class Modes:
    """Views of the entries of a `Watch` that belong to the guards found in the trace."""

    def __init__(self, watch: Watch, staircases: Staircases, first: int, parameters: int) -> None:
        self._staircases, count = staircases, len(staircases.operations)
        own = slice(first, first + count)
        self.lower, self.upper, self.slides = watch.lower[own], watch.upper[own], watch.slides[own]
        self.all = watch.p[parameters:]
        self.levels, self.gains = self.all[1 : 1 + count], self.all[1 + count :]
        #: Those that hold a fraction until `Clock.until`.
        self.is_blended = np.zeros(count, bool)
        self._beneath = np.zeros(count)  # the lower of the two levels that a slide is between
        self.is_comparison = np.isin(staircases.operations, (op.LESS, op.LESS_EQUAL))

    def hold(self, which: Indices, levels: Array) -> None:
        self.levels[which], self.gains[which] = levels, 0.0
        self.slides[which] = self.is_blended[which] = False
        self.lower[which], self.upper[which] = self._staircases.stairs(which, levels)

    def follow(self, which: Indices, guards: Array) -> None:
        """Take the levels that the model itself has at these values of their guards."""
        self.hold(which, self._staircases.levels_at(which, guards))

    def across(self, which: Indices, directions: Array) -> Array:
        """The levels beyond the bounds in those directions."""
        after_slide = self._beneath[which] + (directions > 0)
        return np.where(self.slides[which], after_slide, self.levels[which] + directions)

    def slide(
        self, which: Indices, levels: Array, beneath: Array, guards: Array, widths: Array
    ) -> None:
        """From these levels at these values of the guards, in layers so wide."""
        self.gains[which], self.levels[which] = 1 / widths, levels - guards / widths
        self.lower[which] = guards - (levels - beneath) * widths
        self.upper[which] = self.lower[which] + widths
        self.slides[which], self._beneath[which] = True, beneath

    def blend(self, which: Indices, levels: Array) -> None:
        self.levels[which], self.is_blended[which] = levels, True
        self.lower[which], self.upper[which] = -np.inf, np.inf
