"""`msll compile`."""

import time
from argparse import Namespace
from typing import TextIO

from msll_large.examples._exercises import EXERCISES, quietly


def run(args: Namespace, out: TextIO) -> int:
    for purpose, exercise in EXERCISES.items():
        began = time.monotonic()
        quietly(exercise)
        print(f"{purpose}: ready after {time.monotonic() - began:.1f} s", file=out, flush=True)
    return 0
