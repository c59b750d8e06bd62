"""The container of every stored format: plain values and arrays in one zip file, without pickle.

`contents.json` holds the kind of file, its version and a tree of values. Whatever JSON cannot
tell apart is an object with one key, its tag. The arrays' bytes follow each other in `arrays.bin`.
"""

import contextlib
import json
import math
import os
import stat
import time
import uuid
import zipfile
from collections.abc import Iterator, Mapping
from typing import IO, Any

import numpy as np

from msll_large._version import __version__

Path = str | os.PathLike[str]

VERSION = 1
_FORMAT = "msll_large"
_TREE, _ARRAYS = "contents.json", "arrays.bin"
_TYPES = {"f": "<f8", "i": "<i8", "u": "<i8", "b": "|b1"}
# Windows refuses to replace a file while another program, such as a virus scanner, has it open.
_RETRY_SECONDS = (0.01, 0.05, 0.2, 0.5, 1.0, 2.0) if os.name == "nt" else ()
_DAMAGE = (
    zipfile.BadZipFile, EOFError, OSError, RuntimeError, OverflowError,
    LookupError, TypeError, ValueError, AttributeError,
)  # fmt: skip


def checked_path(path: Any, argument: str) -> str:
    if not isinstance(path, str | os.PathLike) or not os.fspath(path):
        raise ValueError(f"{argument} must be the path of a file, not {path!r}")
    if os.path.isdir(path):
        raise ValueError(f"{argument} must be the path of a file, but {path} is a directory")
    return os.fspath(path)


def write(path: str, kind: str, contents: Mapping[str, Any]) -> None:
    """Whatever happens meanwhile, `path` holds either what it held before or the whole new file."""
    encoder = _Encoder()
    header = {"format": _FORMAT, "kind": kind, "version": VERSION, "written_by": __version__}
    tree = json.dumps(header | {"contents": encoder.encode(contents)}, allow_nan=False)
    with _replacing(path) as file, zipfile.ZipFile(file, "w") as archive:
        archive.writestr(zipfile.ZipInfo(_TREE), tree)
        with archive.open(zipfile.ZipInfo(_ARRAYS), "w", force_zip64=True) as member:
            for array in encoder.arrays:
                member.write(array.reshape(-1).view(np.uint8).data)


def read(path: str, kind: str) -> dict[str, Any]:
    """Raises ValueError for a file that is damaged, of another kind, or of a newer version."""
    with open(path, "rb") as file:
        with damage_reported(path, kind):
            archive = zipfile.ZipFile(file)
            _check_members(archive, os.fstat(file.fileno()).st_size)
            header = json.loads(archive.read(_TREE))  # reading checks the CRC
            if header["format"] != _FORMAT:
                raise ValueError(f"its format is {header['format']!r}")
            found, version = header["kind"], int(header["version"])
        if version > VERSION:
            raise ValueError(
                f"{path} has format version {version}, which is newer than this msll_large "
                f"({__version__}) reads: up to version {VERSION}. Upgrade msll_large."
            )
        if found != kind:
            raise ValueError(f"{path} holds a {found}, not a {kind}")
        with damage_reported(path, kind):
            return dict(_decode(header["contents"], archive.read(_ARRAYS)))


@contextlib.contextmanager
def damage_reported(path: str, kind: str) -> Iterator[None]:
    """Turn whatever goes wrong in taking a file apart into one clear error."""
    try:
        yield
    except _DAMAGE as error:
        raise ValueError(
            f"{path} is not a {kind} of msll_large, or is truncated or damaged "
            f"({type(error).__name__}: {error})"
        ) from None


def _check_members(archive: zipfile.ZipFile, file_size: int) -> None:
    """Make sure that reading takes no more memory than the file takes disk."""
    for member in map(archive.getinfo, (_TREE, _ARRAYS)):
        if member.compress_type != zipfile.ZIP_STORED:
            raise ValueError(f"{member.filename} is compressed")
        if not member.file_size == member.compress_size <= file_size:
            raise ValueError(f"the size of {member.filename} is wrong")


def _replace(source: str, target: str) -> None:
    for seconds in _RETRY_SECONDS:
        try:
            return os.replace(source, target)
        except PermissionError:
            time.sleep(seconds)
    os.replace(source, target)


@contextlib.contextmanager
def _replacing(path: str) -> Iterator[IO[bytes]]:
    target = os.path.realpath(path)  # write through a link, not over it
    folder = os.path.dirname(target)
    if not os.path.isdir(folder):
        raise FileNotFoundError(f"cannot write {path}: there is no directory {folder}")
    if os.path.exists(target) and not os.path.isfile(target):
        raise ValueError(f"cannot write {path}: it is not a regular file")
    temporary = os.path.join(folder, f".msll-{uuid.uuid4().hex}.tmp")
    try:
        with open(temporary, "xb") as file:
            yield file
            file.flush()
            os.fsync(file.fileno())
        with contextlib.suppress(OSError):
            os.chmod(temporary, stat.S_IMODE(os.stat(target).st_mode))
        _replace(temporary, target)
    finally:
        with contextlib.suppress(OSError):
            os.remove(temporary)


class _Encoder:
    def __init__(self) -> None:
        self.arrays: list[np.ndarray] = []
        self._offset = 0

    def encode(self, value: Any) -> Any:
        if isinstance(value, np.generic):
            value = value.item()
        if value is None or isinstance(value, str | int):
            return value
        if isinstance(value, float):
            return value if math.isfinite(value) else {"float": repr(value)}
        if isinstance(value, np.ndarray) and value.dtype.kind in _TYPES:
            return self._array(value)
        if isinstance(value, list | tuple):
            items = [item if type(item) is str else self.encode(item) for item in value]
            return items if isinstance(value, list) else {"tuple": items}
        if isinstance(value, Mapping) and all(isinstance(key, str) for key in value):
            return {"dict": {key: self.encode(item) for key, item in value.items()}}
        raise TypeError(f"a value of type {type(value).__name__} cannot be stored")

    def _array(self, value: np.ndarray) -> Any:
        # The covariance of a matrix-free fit is one NaN, broadcast to a size that no memory holds.
        if value.size > 1 and not any(value.strides):
            return {"filled": [self.encode(value.flat[0]), value.shape]}
        dtype, offset = _TYPES[value.dtype.kind], self._offset
        self.arrays.append(np.ascontiguousarray(value, dtype))
        self._offset += self.arrays[-1].nbytes
        return {"array": [dtype, value.shape, offset]}


def _decode(node: Any, arrays: bytes) -> Any:
    if isinstance(node, list):
        return [item if type(item) is str else _decode(item, arrays) for item in node]
    if not isinstance(node, dict):
        return node
    ((tag, body),) = node.items()
    if tag == "dict":
        return {key: _decode(item, arrays) for key, item in body.items()}
    if tag == "tuple":
        return tuple(_decode(body, arrays))
    if tag == "float":
        return float(body)
    if tag == "filled":
        return np.broadcast_to(_decode(body[0], arrays), body[1])
    if tag != "array" or body[0] not in _TYPES.values():
        raise ValueError(f"it holds an unknown kind of value, {tag!r}")
    dtype, shape, offset = body
    return np.frombuffer(arrays, dtype, math.prod(shape), offset).reshape(shape).copy()
