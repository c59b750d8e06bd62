import io
import logging
from types import SimpleNamespace

import pytest

import msll_large as ms
from msll_large import _progress
from msll_large._progress import Progress


class Terminal(io.StringIO):
    def isatty(self):
        return True


class Notebook(io.StringIO):
    __module__ = "ipykernel.iostream"


@pytest.fixture
def shown(monkeypatch):
    """What three items print to a stream, if each takes so many seconds of a false clock."""

    def run(stream, enabled, seconds):
        clock = SimpleNamespace(now=0.0, monotonic=lambda: clock.now)
        monkeypatch.setattr(_progress, "time", clock)
        monkeypatch.setattr("sys.stderr", stream)
        with Progress("starts", 3, enabled) as progress:
            for text in "a long first text", "second", "third":
                clock.now += seconds
                progress.update(text)
        return "" if stream is None or stream.closed else stream.getvalue()

    return run


@pytest.mark.parametrize(
    ("stream", "enabled", "seconds"),
    [(io.StringIO, None, 9), (Terminal, None, 0.1), (Terminal, False, 9)],
)
def test_silent_when_piped_short_or_refused(shown, stream, enabled, seconds):
    assert shown(stream(), enabled, seconds) == ""


@pytest.mark.parametrize("stream", [Terminal, Notebook])
def test_long_work_overwrites_one_line(shown, stream):
    text = shown(stream(), None, 2)
    _, first, *_, last = text.split("\r")
    assert first == "starts 1/3 [2.0 s, about 4.0 s left] a long first text"
    assert last == "starts 3/3 [6.0 s] third".ljust(len(first)) + "\n" and text.count("\n") == 1


def test_plain_lines_on_request_when_piped(shown):
    assert shown(io.StringIO(), True, 2000).splitlines()[1:] == [
        "starts 2/3 [1 h 6 min, about 33 min 20 s left] second",
        "starts 3/3 [1 h 40 min] third",
    ]


def test_always_logged(shown, caplog):
    with caplog.at_level(logging.INFO, "msll_large"):
        shown(io.StringIO(), False, 0)
    assert [message.split()[-1] for message in caplog.messages] == ["text", "second", "third"]


def test_a_closed_or_absent_stream_does_not_end_the_work(shown):
    closed = io.StringIO()
    closed.close()
    assert shown(closed, True, 1) == shown(None, True, 1) == ""


@pytest.mark.parametrize(
    ("decay", "is_traced"), [(lambda x: -x, True), (lambda x: -float(str(x)), False)]
)
def test_a_slow_fit_says_once_what_was_not_traced(decay, is_traced, monkeypatch, caplog, capsys):
    monkeypatch.setattr(_progress, "_SLOW_SECONDS", 0.0)
    model = ms.Model(lambda t, x, p: [p[0] * decay(x[0])], 1, 1)
    data = ms.Experiment([1, 2, 3], [0.6, 0.37, 0.22], t0=0, x0=[1])
    reason = ms.fit(model, data, [1], progress=True).stats["derivatives_reason"]
    assert caplog.text.count(reason) == (0 if is_traced else 1)
    assert (reason in capsys.readouterr().err.splitlines()[-1]) is not is_traced
