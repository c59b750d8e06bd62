"""Compile the kernels into numba's cache, so that later processes neither wait nor time it.

Two processes share the work. Each loads what the other has finished.
"""

import subprocess
import sys

from msll_large.examples._exercises import EXERCISES, quietly


def main() -> None:
    exercises = list(EXERCISES.values())
    if sys.argv[1:]:
        for exercise in reversed(exercises[len(exercises) // 2 :]):
            quietly(exercise)
        return
    quietly(exercises[0])  # all the others need it
    with subprocess.Popen([sys.executable, "-m", __spec__.name, "second half"]) as other:
        for exercise in exercises[1 : len(exercises) // 2]:
            quietly(exercise)
    sys.exit(other.returncode)


if __name__ == "__main__":
    main()
