"""One line of progress for long work, on a terminal or in a notebook, and in the log."""

import logging
import os
import sys
import threading
import time
from collections.abc import Callable
from typing import Self, TextIO

_LOG = logging.getLogger("msll_large")
_QUIET_SECONDS = 1.0  # work shorter than this shows nothing unless asked
_REDRAW_SECONDS = 0.1
_SLOW_SECONDS = 3.0
_NOTEBOOK_MODULES = ("ipykernel", "google.colab", "pyodide_kernel", "marimo")
_NOTEBOOK_WIDTH = 120


class Progress:
    """A context manager that counts finished items on standard error.

    `enabled=None` shows them on a terminal or in a notebook, once the work has lasted a second.
    True always does, as plain lines if piped. False never does. Each is logged at INFO regardless.
    """

    def __init__(self, label: str, total: int | None = None, enabled: bool | None = None) -> None:
        self.label, self.total, self.count = label, total, 0
        self._stream = sys.stderr
        self._redraws = enabled is not False and _is_interactive(self._stream)
        self._shows = self._stream is not None and (self._redraws or bool(enabled))
        self._started = time.monotonic()
        self._next_draw = self._started + (0.0 if enabled else _QUIET_SECONDS)
        self._text, self._drawn = "", 0
        self._find_cause: Callable[[], str] = str
        self._cause = ""
        self._timer: threading.Timer | None = None
        self._lock = threading.Lock()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        if self._timer is not None:
            self._timer.cancel()
            self._timer.join()
        if self._drawn:
            self._draw(end="\n")
            self._drawn = 0

    def explain_if_slow(self, find_cause: Callable[[], str]) -> None:
        """Once the work has lasted long, show and log its cause, if that is or becomes a text.

        A timer does so if even the first item takes that long.
        """
        self._find_cause = find_cause
        if find_cause():
            self._timer = threading.Timer(_SLOW_SECONDS, self._explain)
            self._timer.daemon = True
            self._timer.start()

    def _explain(self) -> None:
        with self._lock:
            if self._cause or not (cause := self._find_cause()):
                return
            self._cause = cause
            if self._drawn:
                self._write("\n")
            _LOG.warning("The %s is %s.", self.label, cause)
            if self._shows and self._redraws:
                self._draw()

    def update(self, text: str = "") -> None:
        """Count one more item, described by `text`."""
        if time.monotonic() - self._started > _SLOW_SECONDS:
            self._explain()
        with self._lock:
            self._update(text)

    def _update(self, text: str) -> None:
        self.count += 1
        self._text = text
        if _LOG.isEnabledFor(logging.INFO):
            _LOG.info("%s", self._line())
        if not self._shows:
            return
        if not self._redraws:
            self._write(self._line() + "\n")
        elif (now := time.monotonic()) >= self._next_draw:
            self._next_draw = now + _REDRAW_SECONDS
            self._draw()

    def _line(self) -> str:
        elapsed = time.monotonic() - self._started
        done, clock = str(self.count), _duration(elapsed)
        if self.total:
            done += f"/{self.total}"
            if self.count < self.total:
                clock += f", about {_duration(elapsed * (self.total / self.count - 1))} left"
        text = "; ".join(filter(None, [self._text, self._cause]))
        return f"{self.label} {done} [{clock}] {text}".rstrip()

    def _draw(self, end: str = "") -> None:
        # A line that wraps cannot be overwritten, and notebooks ignore the code that erases one.
        line = " ".join(self._line().splitlines()).ljust(self._drawn)[: _width(self._stream) - 1]
        self._drawn = len(line)
        self._write(f"\r{line}{end}")

    def _write(self, text: str) -> None:
        try:
            self._stream.write(text)
            self._stream.flush()
        except (OSError, ValueError):  # A closed terminal must not end the work.
            self._shows = False


def _is_interactive(stream: TextIO | None) -> bool:
    try:
        return type(stream).__module__.startswith(_NOTEBOOK_MODULES) or (
            stream is not None and stream.isatty()
        )
    except (AttributeError, ValueError):
        return False


def _width(stream: TextIO) -> int:
    try:
        return os.get_terminal_size(stream.fileno()).columns or _NOTEBOOK_WIDTH
    except (AttributeError, OSError, ValueError):
        return _NOTEBOOK_WIDTH


def _duration(seconds: float) -> str:
    if seconds < 60:
        return f"{seconds:.1f} s"
    minutes, rest = divmod(round(seconds), 60)
    return f"{minutes} min {rest} s" if minutes < 60 else f"{minutes // 60} h {minutes % 60} min"
