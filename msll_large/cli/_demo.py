"""`msll demo`."""

from argparse import Namespace
from typing import TextIO

from msll_large import _checks
from msll_large.examples import lynx_hare, reaction_diffusion

_LEAST_GRID = 8  # a cell for each sensor


def run(args: Namespace, out: TextIO) -> int:
    grid = _checks.count(args.grid, "--grid", _LEAST_GRID)
    print(
        "1. Lynx and hare pelts of the Hudson's Bay Company, 1900 to 1920\n", file=out, flush=True
    )
    small = lynx_hare.run()
    print(small.summary(), file=out)

    print(
        f"\n2. A reaction-diffusion system of {2 * grid**2:,} states, from 64 noisy sensors, "
        "by Krylov\n",
        file=out,
        flush=True,
    )
    large = reaction_diffusion.run(grid, progress=True)
    truth = ", ".join(f"{name} = {value:g}" for name, value in reaction_diffusion.TRUTH.items())
    print(f"{large.summary()}\nThe data were simulated with {truth}.", file=out)
    return 0 if small.success and large.success else 1
