"""Dividing a list of items among plain threads, which end with the list."""

import threading
from collections.abc import Callable

from msll_large._interrupts import Cancellation, raise_if_cancelled

_WAKE_SECONDS = 0.1  # on Windows a signal does not end a wait


def share(work: Callable[[int, int], None], items: range, threads: int) -> None:
    """work(item, thread) for each item. Threads take them in order, as they come free.

    The caller is thread 0. If it raises, as on Ctrl-C, the others are cancelled.
    """
    waiting = iter(items)

    def serve(thread: int) -> None:
        for item in waiting:
            raise_if_cancelled()
            work(item, thread)

    count = min(threads, len(items))
    if count <= 1:
        serve(0)
        return

    cancellation = Cancellation()
    errors: list[BaseException] = []
    # Not Thread.join: once interrupted, that takes a running thread for a finished one.
    finished = threading.Semaphore(0)

    def assist(thread: int) -> None:
        try:
            with cancellation.obeyed():
                serve(thread)
        except BaseException as error:
            errors.append(error)
        finally:
            finished.release()

    helpers = [threading.Thread(target=assist, args=(thread,)) for thread in range(1, count)]
    try:
        for helper in helpers:
            helper.start()
        serve(0)
        for _ in helpers:
            while not finished.acquire(timeout=_WAKE_SECONDS):
                pass
    finally:
        cancellation.cancel()
        for helper in helpers:
            if helper.is_alive():
                helper.join()
    if errors:
        raise errors[0]


def evenly(items: range, count: int) -> list[range]:
    """So many runs of neighbours, of like lengths."""
    return [items[len(items) * i // count : len(items) * (i + 1) // count] for i in range(count)]
