"""Keeping standard output for the result alone, so that it can be piped."""

import contextlib
import io
import os
import sys
from collections.abc import Iterator
from typing import TextIO

_STDOUT, _STDERR = 1, 2


@contextlib.contextmanager
def reserved_stdout() -> Iterator[TextIO]:
    """The stream for the result. Whatever else is printed meanwhile goes to standard error."""
    stdout = sys.stdout
    with contextlib.redirect_stdout(sys.stderr):
        if not _is_process_stdout(stdout):
            yield stdout
            return
        # Compiled code and child processes write to the descriptor, past sys.stdout.
        stdout.flush()
        with open(os.dup(_STDOUT), "w", encoding=stdout.encoding, errors="backslashreplace") as out:
            os.dup2(_STDERR, _STDOUT)
            try:
                yield out
            finally:
                stdout.flush()
                _flush_c_streams()
                os.dup2(out.fileno(), _STDOUT)


def _is_process_stdout(stream: TextIO) -> bool:
    try:
        return stream.fileno() == _STDOUT
    except (AttributeError, io.UnsupportedOperation):
        return False


def _flush_c_streams() -> None:
    if os.name == "posix":
        import ctypes

        ctypes.CDLL(None).fflush(None)
