"""Matrix exponentials and phi functions, behind one backend interface. Knows matrices only."""

from msll_large.expm._backends import Backend, available_backends, get_backend, register_backend
from msll_large.expm._functions import expm, expmv, phimv

__all__ = [
    "Backend",
    "available_backends",
    "expm",
    "expmv",
    "get_backend",
    "phimv",
    "register_backend",
]
