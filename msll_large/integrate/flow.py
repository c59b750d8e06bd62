"""All that the upper layers use of `integrate`. It is not part of the public interface."""

from msll_large.integrate._accuracy import (
    Accuracy,
    absolute_tolerances,
    relative_tolerance,
    typical_sizes,
)
from msll_large.integrate._adjoint import Adjoint
from msll_large.integrate._flow import Flow
from msll_large.integrate._outcome import Failure, IntegrationError, LocalErrors, Work
from msll_large.integrate._recording import Recording
from msll_large.integrate._schedule import NO_TIMES, Schedule, build_schedule, stretch_starts
from msll_large.integrate._sweep import CHAINED, FOLLOW, SEPARATE
from msll_large.integrate._system import Equations, System
from msll_large.integrate._task import Method, Path, Task
from msll_large.integrate._worker import jacobian_matrix
from msll_large.integrate.schemes._table import SCHEMES

__all__ = [
    "CHAINED",
    "FOLLOW",
    "NO_TIMES",
    "SCHEMES",
    "SEPARATE",
    "Accuracy",
    "Adjoint",
    "Equations",
    "Failure",
    "Flow",
    "IntegrationError",
    "LocalErrors",
    "Method",
    "Path",
    "Recording",
    "Schedule",
    "System",
    "Task",
    "Work",
    "absolute_tolerances",
    "build_schedule",
    "jacobian_matrix",
    "relative_tolerance",
    "stretch_starts",
    "typical_sizes",
]
