"""Checkpoints: files that belong to one problem, and hold how far its solution has come."""

import os
import time
from collections.abc import Callable, Mapping
from typing import Any, Self

from msll_large.fitting._snapshot import Snapshot
from msll_large.io import _archive
from msll_large.io._identity import differences, problem_identity
from msll_large.io._records import from_record, to_record
from msll_large.problem._setup import Setup
from msll_large.results._result import FitResult

# Writing may take this long, and beyond that this share of the run.
_FREE_SECONDS, _SHARE = 0.25, 0.05


class DifferentProblem(ValueError):
    """A checkpoint is sound, but belongs to another problem."""


class Checkpoint:
    """A context manager. Whatever ends the block, the latest contents are on disk afterwards."""

    def __init__(self, path: _archive.Path, work: str, identity: Mapping[str, Any]) -> None:
        self.path, self.kind = _archive.checked_path(path, "checkpoint"), f"{work} checkpoint"
        self._identity = identity
        self._unwritten = False
        self._started = time.perf_counter()
        self._spent = 0.0  # on writing
        stored = self.stored(path, work)
        self.contents: dict[str, Any] = {}
        if stored is None:
            self._write()  # a path that cannot be written is found now, not after the work
            return
        with _archive.damage_reported(self.path, self.kind):
            self.contents = dict(stored["progress"])
            differing = differences(stored["identity"], identity)
        if differing:
            raise DifferentProblem(
                f"the checkpoint {self.path} belongs to a different problem: it differs in "
                f"{', '.join(differing)}. Delete it, or give another path, to start afresh."
            )

    @staticmethod
    def stored(path: _archive.Path, work: str) -> dict[str, Any] | None:
        """What the file holds; None if there is none, or an empty one as `tempfile` makes."""
        path = _archive.checked_path(path, "checkpoint")
        if not os.path.exists(path) or not os.path.getsize(path):
            return None
        return _archive.read(path, f"{work} checkpoint")

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        if self._unwritten:
            self._write()

    def keep(self, key: str, value: Any) -> None:
        self.contents[key] = value
        self._unwritten = True
        if self._spent <= _FREE_SECONDS + _SHARE * (time.perf_counter() - self._started):
            self._write()

    def _write(self) -> None:
        started = time.perf_counter()
        whole = {"identity": self._identity, "progress": self.contents}
        _archive.write(self.path, self.kind, whole)
        self._unwritten = False
        self._spent += time.perf_counter() - started


class FitCheckpoint(Checkpoint):
    """Holds the search after its latest iteration, and in the end the converged result."""

    def __init__(self, path: _archive.Path, setup: Setup) -> None:
        # Raising max_iter is how a fit that ran out of iterations is continued.
        super().__init__(path, "fit", problem_identity(setup, ignoring=("max_iter",)))
        self.result: FitResult | None = None
        self.snapshot: Snapshot | None = None
        with _archive.damage_reported(self.path, self.kind):
            if "result" in self.contents:
                self.result = from_record(self.contents["result"], setup)
            elif search := self.contents.get("search"):
                self.snapshot = Snapshot.from_record(search)

    def observe(self, entry: dict[str, Any], take: Callable[[], Snapshot] | None) -> None:
        if take is not None:
            self.keep("search", take().to_record())

    def finish(self, result: FitResult) -> None:
        self.contents.pop("search", None)
        self.keep("result", to_record(result))
