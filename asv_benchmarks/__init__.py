"""Benchmarks for asv. See docs/benchmarks.md."""

import sys
from pathlib import Path

# For the workloads. Last on the path, so that the checkout does not hide the build under test.
sys.path.append(str(Path(__file__).resolve().parents[1]))
