"""Refusing, at once, work that would not fit in memory."""

from msll_large._limits import memory_limit


def usable_memory() -> int:
    """The bytes that one piece of work may take: half of this process's limit."""
    return memory_limit() // 2


def require_memory(needed: float, choice: str, alternative: str) -> None:
    usable = usable_memory()
    if needed > usable:
        raise ValueError(
            f"{choice} needs about {_in_words(needed)} of memory for dense matrices, and "
            f"{_in_words(usable)} can be spared. Use {alternative} instead."
        )


def _in_words(size: float) -> str:
    return f"{size / 2**30:,.0f} GB" if size >= 10 * 2**30 else f"{size / 2**20:,.0f} MB"
