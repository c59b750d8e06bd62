"""`msll compile` leaves nothing to be compiled later."""

import subprocess
import sys

SCRIPT = """
import importlib, pkgutil
import msll_large
from msll_large._limits import available_cores
from msll_large._native._linking import Deferred
from msll_large.cli import main

assert main(["compile"]) == 0
missed = set()
for found in pkgutil.walk_packages(msll_large.__path__, "msll_large."):
    if found.name.split(".")[1] in ("__main__", "cli", "examples", "io", "plot"):
        continue
    for name, value in vars(importlib.import_module(found.name)).items():
        kernel = value.dispatcher if isinstance(value, Deferred) else value
        is_entry = getattr(kernel, "targetoptions", {}).get("nogil")
        if is_entry and not kernel.overloads:
            missed.add(f"{kernel.py_func.__module__}.{kernel.py_func.__name__}")
if available_cores() == 1:
    missed = {name for name in missed if ".team." not in name}
print("missed:", sorted(missed))
"""


def test_every_kernel_is_reached():
    done = subprocess.run([sys.executable, "-c", SCRIPT], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    assert "small models: ready" in done.stdout
    assert done.stdout.splitlines()[-1] == "missed: []"
