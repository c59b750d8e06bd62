"""The container of stored files, when it is damaged and when it cannot be replaced."""

import os
import tracemalloc

import numpy as np
import pytest

from msll_large.io import _archive

VALUES = np.arange(4.0)


@pytest.fixture
def stored(tmp_path):
    path = tmp_path / "stored"
    _archive.write(str(path), "result", {"values": VALUES})
    return path


def test_any_damage_is_refused_or_harmless_and_takes_little_memory(stored):
    whole = stored.read_bytes()
    cuts = [whole[:n] for n in range(len(whole))]
    flips = [whole[:n] + bytes([whole[n] ^ 0x7F]) + whole[n + 1 :] for n in range(len(whole))]
    tracemalloc.start()
    try:
        for damaged in cuts + flips:
            stored.write_bytes(damaged)
            try:
                values = _archive.read(str(stored), "result")["values"]
            except ValueError as error:
                assert "truncated or damaged" in str(error)
            else:
                assert len(damaged) == len(whole) and (values == VALUES).all()
        assert tracemalloc.get_traced_memory()[1] < 2**22
    finally:
        tracemalloc.stop()


def refuse_to_replace(monkeypatch, times):
    """As Windows does while another program has the file open."""
    replace, refusals = os.replace, iter(range(times))

    def reluctant(source, target):
        if next(refusals, None) is not None:
            raise PermissionError("the file is being used by another process")
        replace(source, target)

    monkeypatch.setattr(_archive, "_RETRY_SECONDS", (0, 0, 0))
    monkeypatch.setattr(os, "replace", reluctant)


def test_a_file_that_is_briefly_held_open_is_replaced(stored, monkeypatch):
    refuse_to_replace(monkeypatch, 3)
    _archive.write(str(stored), "result", {"values": 1})
    assert _archive.read(str(stored), "result") == {"values": 1}


def test_a_file_that_stays_open_is_left_whole(stored, monkeypatch):
    refuse_to_replace(monkeypatch, 4)
    with pytest.raises(PermissionError):
        _archive.write(str(stored), "result", {"values": 1})
    np.testing.assert_array_equal(_archive.read(str(stored), "result")["values"], VALUES)
    assert list(stored.parent.iterdir()) == [stored]
