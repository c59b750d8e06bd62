"""`python -m msll_large.examples` is `msll demo`."""

import sys

from msll_large.cli import main

if __name__ == "__main__":
    raise SystemExit(main(["demo", *sys.argv[1:]]))
