"""Refusing, at once, work that would not fit in memory."""

import functools
import os
from pathlib import Path

_ASSUMED = 16 * 2**30  # where the system does not say


@functools.cache
def usable_memory() -> int:
    """Half of the machine's memory, or of its container's limit, in bytes."""
    try:
        total = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    except (AttributeError, OSError, ValueError):
        total = _ASSUMED
    try:
        return min(total, int(Path("/sys/fs/cgroup/memory.max").read_text())) // 2
    except (OSError, ValueError):
        return total // 2


def require_memory(needed: float, choice: str, alternative: str) -> None:
    if needed > usable_memory():
        raise ValueError(
            f"{choice} needs about {needed / 2**30:,.0f} GB of memory for dense matrices, and "
            f"{usable_memory() / 2**30:.0f} GB can be spared. Use {alternative} instead."
        )
