"""Compile the kernels into numba's cache, so that later processes neither wait nor time it."""

import numpy as np

from benchmarks import ours, workloads
from msll_large.expm import expmv


def main() -> None:
    ours.fit(workloads.rikitake(), max_iter=2)
    ours.fit(workloads.brusselator(32), max_iter=1)
    ours.fit(workloads.lorenz96(300, end=0.3))
    for v in np.ones(3), np.eye(3):
        expmv(-np.eye(3), v)


if __name__ == "__main__":
    main()
