"""Importing the package, what that does to numba, and the disk cache of kernels."""

import importlib.util
import os
import subprocess
import sys
import zipfile
from pathlib import Path

import numba
import numpy as np
import pytest

import msll_large as ms
from msll_large._native import _cache, jit

PACKAGE = Path(ms.__file__).parent
TINY = """
from msll_large._native.jit import kernel

@kernel
def first(values):
    return values[0] + {}
"""
DTYPES = ["float64", "int64", "float32"]


def start(script, *arguments, folder, **variables):
    variables = os.environ | {"PYTHONPATH": str(PACKAGE.parent)} | variables
    command = [sys.executable, "-c", script, *arguments]
    pipes = dict.fromkeys(["stdin", "stdout", "stderr"], subprocess.PIPE)
    return subprocess.Popen(command, cwd=folder, env=variables, text=True, **pipes)


@pytest.fixture
def tiny(tmp_path, monkeypatch):
    """Gives the kernel anew, as another process would find it."""
    monkeypatch.setattr(numba.config, "CACHE_DIR", "")
    monkeypatch.setattr(sys, "dont_write_bytecode", True)

    def load(offset=1):
        (tmp_path / "tiny.py").write_text(TINY.format(offset))
        spec = importlib.util.spec_from_file_location("tiny", tmp_path / "tiny.py")
        module = importlib.util.module_from_spec(spec)
        monkeypatch.setitem(sys.modules, "tiny", module)
        jit._digest.cache_clear()
        spec.loader.exec_module(module)
        return module.first

    return load


def test_workers_that_fill_the_cache_at_once_keep_every_entry(tiny, tmp_path):
    """Each waits for the others just before its first write, where numba's index would race."""
    tiny()
    script = (
        "import os, sys, numpy as np, tiny\n"
        "replace = os.replace\n"
        "def together(*paths):\n"
        "    os.replace = replace\n"
        "    print(flush=True), input(), replace(*paths)\n"
        "os.replace = together\n"
        "assert tiny.first(np.full(1, 2, sys.argv[1])) == 3"
    )
    workers = [start(script, dtype, folder=tmp_path, NUMBA_CACHE_DIR="") for dtype in DTYPES]
    for worker in workers:
        worker.stdout.readline()
    for worker in workers:
        errors = worker.communicate("\n")[1]
        assert worker.returncode == 0, errors
    first = tiny()
    assert [first(np.full(1, 2, dtype)) for dtype in DTYPES] == [3, 3, 3]
    assert len(first.stats.cache_hits) == 3 and not first.stats.cache_misses


def test_a_damaged_or_outdated_entry_is_compiled_again(tiny, tmp_path):
    assert tiny()(np.ones(1)) == 2
    (entry,) = tmp_path.rglob("*.nbc")
    entry.write_bytes(entry.read_bytes()[:-100])
    for expected_hits in 0, 1:
        first = tiny()
        assert first(np.ones(1)) == 2 and len(first.stats.cache_hits) == expected_hits
    assert tiny(offset=5)(np.ones(1)) == 6


def test_a_full_disk_does_not_stop_a_kernel(tiny, tmp_path, monkeypatch):
    def full(*paths):
        raise OSError("no space left on device")

    monkeypatch.setattr(_cache.os, "replace", full)
    assert tiny()(np.ones(1)) == 2
    assert not list((tmp_path / "__pycache__").iterdir())


def test_the_users_numba_compiles_generated_functions_and_arithmetic():
    ms.simulate(ms.Model(lambda t, x, p: -x, 1, 0), [0, 1], [1], [])
    scope = {}  # as from sympy.lambdify, the function belongs to no module
    exec("def f(x, n): return (np.ones(n) * x + 1 - 2j).sum() / n", scope)
    scope["np"] = np
    generated = numba.njit(scope["f"])
    assert generated(2.0, 3) == 3 - 2j
    with pytest.raises(ZeroDivisionError):  # our kernels' error model is not passed on
        generated(2.0, 0)


def test_a_zip_file_can_be_imported_and_changes_nothing_in_numba(tmp_path):
    with zipfile.ZipFile(tmp_path / "package.zip", "w") as archive:
        for path in PACKAGE.rglob("*.py"):
            archive.write(path, path.relative_to(PACKAGE.parent))
    script = (
        "import os, numba, numba.core.event\n"
        "def state():\n"
        "    listeners = {k: list(v) for k, v in numba.core.event._registered.items() if v}\n"
        "    return dict(vars(numba.config)), dict(os.environ), listeners\n"
        "before = state()\n"
        "import msll_large as ms\n"
        "assert ms.fit and 'package.zip' in ms.__file__ and state() == before"
    )
    process = start(script, folder=tmp_path, PYTHONPATH=str(tmp_path / "package.zip"))
    errors = process.communicate()[1]
    assert process.returncode == 0, errors


def test_a_disabled_compiler_is_refused_in_words(tmp_path):
    process = start("from msll_large import fit", folder=tmp_path, NUMBA_DISABLE_JIT="1")
    assert "ImportError: msll_large cannot run with NUMBA_DISABLE_JIT" in process.communicate()[1]
