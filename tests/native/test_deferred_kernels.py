"""Subroutines that are compiled when a kernel first reaches them."""

import subprocess
import sys

SOURCE = """
import numpy as np
from msll_large._native.jit import deferred, kernel

@deferred(float, "a sum")
def total(values, scale):
    result = 0.0
    for value in values:
        result += scale * value
    return result

@deferred(bool, "a refusal")
def refuse(count):
    if count:
        raise ValueError("refused")
    return True

@kernel
def choose(values, which):
    if which == 1:
        return total(values, 2)
    return 1.0 * refuse(1) if which else -1.0
"""
USE = """
import numpy as np, pytest
from kernels import choose, refuse, total
assert choose(np.arange(4.0), 0) == -1 and not total.dispatcher.overloads
assert choose(np.arange(4.0), 1) == 12 and not refuse.dispatcher.overloads
with pytest.raises(ValueError, match="refused"):
    choose(np.arange(4.0), 2)
"""


def test_a_callee_is_compiled_when_reached_and_then_cached(tmp_path):
    (tmp_path / "kernels.py").write_text(SOURCE)
    (tmp_path / "use.py").write_text(USE)
    first, second = (
        subprocess.run([sys.executable, tmp_path / "use.py"], capture_output=True, text=True)
        for _ in range(2)
    )
    assert first.returncode == second.returncode == 0, first.stderr + second.stderr
    assert "compiling a sum" in first.stderr
    assert "compiling" not in second.stderr
