"""What the functions of NumPy and SciPy record on a tape. Importing this registers every rule.

A function is traced only if it is listed in one of these modules.
"""

from msll_large.model.rules import (
    _arrays,
    _dispatch,
    _filters,
    _indexing,
    _products,
    _reductions,
    _solves,
    _transforms,
)

__all__ = [
    "_arrays",
    "_dispatch",
    "_filters",
    "_indexing",
    "_products",
    "_reductions",
    "_solves",
    "_transforms",
]
