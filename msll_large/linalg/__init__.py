"""Linear least squares: constrained, and with the block structure of multiple shooting."""

from msll_large.linalg._lsei import InfeasibleError, LseiResult, lsei

__all__ = ["InfeasibleError", "LseiResult", "lsei"]
