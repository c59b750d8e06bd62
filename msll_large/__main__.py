"""`python -m msll_large` is the command `msll`."""

from msll_large.cli import main

if __name__ == "__main__":
    raise SystemExit(main())
