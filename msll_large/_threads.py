"""Dividing a list of items among plain threads, which end with the list."""

import threading
from collections.abc import Callable


def share(work: Callable[[int, int], None], items: range, threads: int) -> None:
    """work(item, thread) for each item. Threads take them in order, as they come free."""
    waiting, errors = iter(items), list[BaseException]()

    def serve(thread: int) -> None:
        for item in waiting:
            work(item, thread)

    def assist(thread: int) -> None:
        try:
            serve(thread)
        except BaseException as error:
            errors.append(error)

    count = min(threads, len(items))
    helpers = [threading.Thread(target=assist, args=(thread,)) for thread in range(1, count)]
    for helper in helpers:
        helper.start()
    try:
        serve(0)
    finally:
        for helper in helpers:
            helper.join()
    if errors:
        raise errors[0]
