"""What ends a call from outside: a signal's handler, or the thread that handed out the work.

Python runs signal handlers on the main thread only. When that thread gives up, it cancels the
threads that work for it, and each of those stops at its next `raise_if_cancelled`.
"""

import contextlib
import itertools
import threading
import traceback
from collections.abc import Iterator
from types import FrameType


class Cancelled(BaseException):
    """Ends a thread's work, whose result is no longer wanted."""


class _ThisThread(threading.local):
    cancellations: tuple[threading.Event, ...] = ()


_this_thread = _ThisThread()


class Cancellation:
    """Made by a thread that hands out work. If that thread is itself cancelled, so is the work."""

    def __init__(self) -> None:
        self._own = threading.Event()
        self._inherited = _this_thread.cancellations

    def cancel(self) -> None:
        self._own.set()

    @contextlib.contextmanager
    def obeyed(self) -> Iterator[None]:
        """Within this block, `cancel` ends the work of the thread that runs the block."""
        before = _this_thread.cancellations
        _this_thread.cancellations = (*self._inherited, self._own)
        try:
            yield
        finally:
            _this_thread.cancellations = before


def raise_if_cancelled() -> None:
    for cancellation in _this_thread.cancellations:
        if cancellation.is_set():
            raise Cancelled


def is_interrupt(error: BaseException) -> bool:
    """Whether `error` came from outside, and so says nothing of the code that it arose in.

    A signal's handler may raise anything, such as TimeoutError.
    """
    if isinstance(error, KeyboardInterrupt | SystemExit | Cancelled):
        return True
    frames = (frame for frame, _ in traceback.walk_tb(error.__traceback__))
    return any(itertools.starmap(_is_signal_handler, itertools.pairwise(frames)))


def reraise_interrupt(error: BaseException) -> None:
    """For a handler that is about to blame the user's code for `error`."""
    if is_interrupt(error):
        raise error


def _is_signal_handler(caller: FrameType, callee: FrameType) -> bool:
    """A handler is known by its last argument, which is the frame that it has interrupted."""
    for value in callee.f_locals.values():
        last = value[-1] if type(value) is tuple and value else value  # as in handler(*args)
        if last is caller:
            return True
    return False
