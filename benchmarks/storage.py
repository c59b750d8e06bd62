"""Where the benchmarks find real data, and keep what is slow to generate."""

import hashlib
import inspect
import os
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

ROOT = Path(__file__).resolve().parents[1]
CACHE = Path(os.environ.get("MSLL_BENCH_CACHE", ROOT / ".bench_cache"))


class MissingData(FileNotFoundError):
    """A public data set that the repository does not hold."""


def data_folder(name: str) -> Path:
    folder = Path(os.environ.get("MSLL_DATA", ROOT.parent / "shared" / "data")) / name
    if not folder.is_dir():
        raise MissingData(f"the reference data are not at {folder}; set MSLL_DATA")
    return folder


def cached(compute: Callable[[], np.ndarray], *inputs: Any) -> np.ndarray:
    """`compute()`, kept on disk under a hash of `inputs`: functions, arrays and numbers."""
    digest = hashlib.sha256()
    for each in inputs:
        text = inspect.getsource(each).encode() if callable(each) else np.asarray(each).tobytes()
        digest.update(text)
    path = CACHE / f"{digest.hexdigest()[:20]}.npy"
    if path.exists():
        return np.load(path)
    values, partial = compute(), path.with_suffix(f".{os.getpid()}.npy")
    CACHE.mkdir(parents=True, exist_ok=True)
    np.save(partial, values)
    partial.replace(path)
    return values
