"""A disk cache of kernels that any number of processes may fill at once.

numba numbers a function's entries in an index file. Two processes that compile it for different
types can take the same number, and one signature then loads the other's machine code. Here each
entry is a file named after its key and renamed into place, so there is no index, and no need for
locks, which shared file systems often lack.
"""

import contextlib
import hashlib
import os
import pickle
import uuid
from pathlib import Path
from typing import Any

import llvmlite
import numba
from numba.core import caching, serialize

_CHECKSUM_BYTES = hashlib.sha256().digest_size


class _Entries:
    """Takes the place of numba's `IndexDataCacheFile`, for one kernel."""

    def __init__(self, folder: str, kernel_name: str) -> None:
        self._folder = Path(folder)
        self._kernel_name = kernel_name

    def _path(self, key: Any) -> Path:
        """A key holds the arguments' types, the processor and a hash of the bytecode."""
        described = f"{key} {numba.__version__} {llvmlite.__version__}"
        digest = hashlib.sha256(described.encode()).hexdigest()[:16]
        return self._folder / f"{self._kernel_name}.{digest}.nbc"

    def load(self, key: Any) -> Any:
        """None, which has the kernel compiled, if the entry is missing or damaged."""
        try:
            contents = self._path(key).read_bytes()
        except OSError:
            return None
        checksum, body = contents[:_CHECKSUM_BYTES], contents[_CHECKSUM_BYTES:]
        if hashlib.sha256(body).digest() != checksum:
            return None
        stored_key, compiled = pickle.loads(body)
        return compiled if stored_key == key else None

    def save(self, key: Any, compiled: Any) -> None:
        body = serialize.dumps((key, compiled))
        temporary = self._folder / f"{uuid.uuid4().hex}.tmp"
        try:
            temporary.write_bytes(hashlib.sha256(body).digest() + body)
            os.replace(temporary, self._path(key))
        finally:
            temporary.unlink(missing_ok=True)


class _KernelCache(caching.FunctionCache):
    def __init__(self, function: Any) -> None:
        super().__init__(function)
        self._cache_file = _Entries(self.cache_path, self._impl.filename_base)

    def save_overload(self, signature: Any, compiled: Any) -> None:
        with contextlib.suppress(OSError):  # a full disk costs the next process only time
            super().save_overload(signature, compiled)


def enable(dispatcher: Any) -> None:
    """Cache a kernel in the folder that numba chooses, if it finds one that can be written.

    The function's qualified name must change with its source, since no time stamp is checked.
    """
    with contextlib.suppress(RuntimeError, OSError, ValueError):
        dispatcher._cache = _KernelCache(dispatcher.py_func)
