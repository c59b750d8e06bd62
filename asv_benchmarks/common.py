"""What the suites share."""

import os

QUICK = bool(os.environ.get("MSLL_BENCH_QUICK"))


def sizes(*values):
    """All the values of a size-like parameter; in a quick run, the first."""
    return list(values[:1] if QUICK else values)


def counted(unit):
    def mark(benchmark):
        benchmark.unit = unit
        return benchmark

    return mark


class Timed:
    """One round of a few samples, as every process must first load the kernels."""

    rounds = 1
    repeat = (2, 10, 3.0)
    warmup_time = 0
